"""The sampling error of a subspace, by the bootstrap.

The base points are resampled with replacement, each with all of its columns of B, and Ĉ is
decomposed again. No new runs are needed. This follows Constantine and Gleich, "Computing active
subspaces with Monte Carlo", arXiv:1408.0545, with difference quotients in place of gradients.

If B is that of a fit, then resampling cannot show the fit's own errors, so those are added.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gas._base.algebra.linear import gram
from gas._base.algebra.reflections import first_columns, is_short
from gas._base.checks import read_only
from gas._base.sampling import substream
from gas._base.text import table

MAX_DISTANCES = 64  # the largest dimension whose subspace is compared with its resamples
# The sizes of the two parts of a fit's error in an eigenvalue (tuned with ``make accuracy``).
_CORRELATED = 0.3
_OWN = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """How much the eigenvalues and the subspace move when base points are resampled.

    Attributes
    ----------
    eigenvalues : ndarray (n, d)
        The eigenvalues of each of n resamples.
    eigenvalue_intervals : ndarray (d, 2)
        The lower and upper ends of a 95% percentile interval for each eigenvalue.
    subspace_distances : ndarray (min(d, 64),)
        Entry k − 1 is the mean sine of the largest angle between the subspace of dimension k and
        its resamples: 0 for a stable subspace, and near 1 for an arbitrary one.
    """

    eigenvalues: np.ndarray
    eigenvalue_intervals: np.ndarray
    subspace_distances: np.ndarray

    def __repr__(self) -> str:
        shown = zip(self.eigenvalue_intervals, self.subspace_distances[:8], strict=False)
        rows = [
            (str(k), f"{low:.4g} to {high:.4g}", f"{distance:.2g}")
            for k, ((low, high), distance) in enumerate(shown, 1)
        ]
        heading = ("dim", "eigenvalue, 95%", "subspace distance")
        return f"Bootstrap of {len(self.eigenvalues):,} resamples\n{table([heading, *rows])}"


def _resampled_gram(columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Sum the outer products of `columns` (d, m1, repeats), each base point `counts` times."""
    chosen = np.flatnonzero(counts)
    return gram((columns[:, chosen] * np.sqrt(counts[chosen])[:, None]).reshape(len(columns), -1))


def _resampled_matrices(columns: np.ndarray, n: int, seed: int) -> Iterator[np.ndarray]:
    """Yield Ĉ for n resamples of the base points. An entry averages the runs that succeeded."""
    m1 = columns.shape[1]
    generator = np.random.default_rng(seed)
    failed = np.isnan(columns)
    present = (~failed).astype(float) if failed.any() else None
    columns = columns if present is None else np.where(failed, 0.0, columns)
    for _ in range(n):
        counts = np.bincount(generator.integers(m1, size=m1), minlength=m1)
        terms = columns[0].size if present is None else _resampled_gram(present, counts)
        yield _resampled_gram(columns, counts) / np.maximum(terms, 1)


def _with_fit_errors(values: np.ndarray, missed: float, seed: int) -> np.ndarray:
    """Add to resampled eigenvalues (n, d) what a fit's errors may do to them.

    The errors may be correlated with the fit, either way, and have quotients of their own.
    """
    draws = np.random.default_rng(substream(seed, "missed")).standard_normal((len(values), 1))
    correlated = _CORRELATED * np.sqrt(missed) * np.sqrt(values) * draws
    own = _OWN * missed * np.maximum(draws, 0.0) ** 2
    return np.maximum(values + correlated + own, 0.0)


def _fit_distances(values: np.ndarray, missed: float) -> np.ndarray:
    """How far (d,) a fit's errors may turn each subspace: their size, over the eigenvalues' gap."""
    mean = values.mean(axis=0)
    gaps = np.maximum(mean[:-1] - mean[1:], 1e-150 * missed)
    errors = _CORRELATED * np.sqrt(missed) * np.sqrt(mean[:-1] + missed)
    return np.append(errors / gaps, 0.0)


def bootstrap(
    columns: np.ndarray, frame: np.ndarray, n: int, seed: int, missed: float = 0.0
) -> Bootstrap:
    """Resample the quotients `columns` (d, m1, repeats), whose Ĉ has the eigenvectors `frame`.

    If they are those of a fit, `missed` is as for a `Survey`.
    """
    d = len(frame)
    dims = min(len(frame), MAX_DISTANCES)
    values = np.zeros((n, d))
    overlaps = np.empty((n, dims, dims))
    spanned = frame.shape[1]
    if is_short(frame):  # every resample lies in the span of the frame, so work in its coordinates
        frame = first_columns(frame, max(spanned, dims))
        shares = np.maximum((~np.isnan(columns)).mean(axis=(1, 2), keepdims=True), 1e-300)
        b = (np.nan_to_num(columns) / np.sqrt(shares)).reshape(d, -1)
        columns = (frame.T @ b).reshape(-1, *columns.shape[1:])
        frame = np.eye(len(columns))
    for i, matrix in enumerate(_resampled_matrices(columns, n, seed)):
        ascending, vectors = np.linalg.eigh(matrix)
        values[i, : len(ascending)] = np.maximum(ascending[::-1], 0.0)
        overlaps[i] = frame[:, :dims].T @ vectors[:, ::-1][:, :dims]
    # The least singular value of an overlap is the cosine of the largest principal angle.
    cosines = np.array([np.linalg.svdvals(overlaps[:, :k, :k])[:, -1] for k in range(1, dims + 1)])
    distances = np.sqrt(np.maximum(1 - cosines**2, 0.0)).mean(axis=1)
    distances[spanned:] = 1.0  # further directions are arbitrary
    if missed:
        distances = np.minimum(np.hypot(distances, _fit_distances(values, missed)[:dims]), 1.0)
        values = _with_fit_errors(values, missed, seed)
    intervals = np.quantile(values, [0.025, 0.975], axis=0).T
    return Bootstrap(read_only(values), read_only(intervals), read_only(distances))


def unbounded(eigenvalues: np.ndarray, n: int) -> Bootstrap:
    """Return the bootstrap of a single base point, whose intervals are infinite."""
    intervals = np.tile([0.0, np.inf], (len(eigenvalues), 1))
    d = len(eigenvalues)
    parts = np.tile(eigenvalues, (n, 1)), intervals, np.ones(min(d, MAX_DISTANCES))
    return Bootstrap(*map(read_only, parts))
