"""Orthonormal frames, and the rules that say how many of their directions are active.

A frame is an orthonormal basis (d, d) of the standard space, with the most important direction in
its first column. Eigenvectors have arbitrary signs, and those of zero eigenvalues are altogether
arbitrary. The functions here fix both, so that rounding cannot change a frame by much.
"""

import numbers
from typing import Any

import numpy as np

from gas._base.algebra.reflections import DENSE_INPUTS, LEADING, first_columns
from gas._base.checks import whole_number

MAX_ACTIVE = 8  # the largest dimension that is chosen automatically
_ROUNDING = 1e-14  # an eigenvalue below this share of the largest counts as zero
# The "log-gap" rule adds this share of the largest Γ to each. That hides rounding, and the Γ that
# slightly tilted inactive directions take from the active ones.
_LOG_GAP_FLOOR = 1e-4


def with_signs(vectors: np.ndarray) -> np.ndarray:
    """Flip columns so that the largest entry of each is positive. The first wins a near tie."""
    size = np.abs(vectors)
    leading = (size >= size.max(axis=0) * (1 - 1e-6)).argmax(axis=0)
    # Adding zero turns −0.0 into 0.0.
    return vectors * np.where(vectors[leading, np.arange(len(leading))] < 0, -1.0, 1.0) + 0.0


def complete(vectors: np.ndarray) -> np.ndarray:
    """Orthonormalise independent columns (d, r) in order, and extend them to a frame (d, d).

    The added columns are near the axes of the inputs that have least weight in `vectors`. Unlike an
    eigensolver's null vectors, they barely change when `vectors` are rounded differently.
    """
    d, rank = vectors.shape
    if not rank:
        return np.eye(d)
    order = np.argsort(-np.round((vectors**2).sum(axis=1), 6), kind="stable")
    frame = np.empty((d, d))
    frame[order] = np.linalg.qr(vectors[order], "complete").Q
    return with_signs(frame)


def extended(
    directions: np.ndarray, candidates: np.ndarray, count: int, novelty: float
) -> np.ndarray:
    """Extend orthonormal `directions` (d, r) to `count` columns, by Gram-Schmidt on `candidates`.

    A candidate is used if its part outside the span so far is longer than `novelty`. If too few
    are, the remaining columns come from completing the frame.
    """
    for candidate in candidates.T:
        rest = candidate - directions @ (candidate @ directions)
        if directions.shape[1] < count and (length := np.sqrt(rest @ rest)) > novelty:
            rest -= directions @ (rest @ directions)
            directions = np.column_stack([directions, rest / length])
    if directions.shape[1] >= count:
        return directions
    wide = len(directions) > DENSE_INPUTS
    return first_columns(directions if wide else complete(directions), count)


def nearest_frame(leading: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the frame that starts with `leading` (d, r), and then stays near the frame `old`."""
    rest = old.copy()
    remaining = np.ones(old.shape[1], bool)
    for direction in leading.T:
        # The smallest reflection that takes the nearest remaining axis to this direction.
        overlaps = (direction @ rest) * remaining
        nearest = np.abs(overlaps).round(6).argmax()
        normal = direction + np.copysign(1.0, overlaps[nearest]) * rest[:, nearest]
        rest -= np.outer(normal, 2 * (normal @ rest) / (normal @ normal))
        remaining[nearest] = False
    return with_signs(np.column_stack([leading, rest[:, remaining]]))


def _rank(values: np.ndarray) -> int:
    """Count the descending eigenvalues that are more than rounding."""
    return int((values > _ROUNDING * values[0]).sum())


def eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the descending eigenvalues (d,) and the frame (d, d) of a semidefinite `matrix`."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values[::-1], 0.0)
    vectors = vectors[:, ::-1]
    rank = _rank(values)
    return values, with_signs(vectors) if rank == len(values) else complete(vectors[:, :rank])


def svd_eigenpairs(b: np.ndarray, *, short: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the `eigenpairs` of b bᵀ from the SVD of `b` (d, m), perhaps with a `short` frame."""
    vectors, singular, _ = np.linalg.svd(b, full_matrices=False)
    values = np.pad(singular**2, (0, len(b) - len(singular)))
    vectors = vectors[:, : _rank(values)]
    if short:
        return values, with_signs(first_columns(vectors, max(vectors.shape[1], LEADING)))
    return values, complete(vectors)


def check_rule(dim: Any, d: int) -> int | float | str:
    """Check an estimator's `dim` argument, and return it as a rule for `apply_rule`."""
    if isinstance(dim, str) and dim in ("gap", "log-gap"):
        return dim
    if isinstance(dim, numbers.Integral):
        return whole_number("dim", dim, 1, d)
    if isinstance(dim, numbers.Real) and 0 < float(dim) < 1:
        return float(dim)
    raise ValueError(
        f"dim must be an int from 1 to {d}, 'gap', 'log-gap' or a share between 0 and 1; "
        f"got {dim!r}"
    )


def apply_rule(rule: int | float | str, values: np.ndarray) -> int:
    """Choose the dimension from Γ or the eigenvalues (d,).

    The rule is a dimension, a share of the total to keep, "gap" for the paper's largest drop from
    one value to the next, or "log-gap" for the largest ratio.
    """
    if isinstance(rule, int):
        return rule
    if len(values) == 1 or not values.any():
        return 1
    if isinstance(rule, float):
        totals = np.cumsum(values)
        return int((totals >= rule * totals[-1]).argmax()) + 1
    if rule == "log-gap":
        values = np.log(values / values.max() + _LOG_GAP_FLOOR)
    return int(np.argmax(values[:-1] - values[1:])) + 1
