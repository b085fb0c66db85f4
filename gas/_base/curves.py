"""Many outputs that make up one curve or field, and their principal components.

Outputs named like y1, y2, ... or T_0.5s, T_1s, ... are taken to sample one quantity, and are
fitted and reported as a whole, apart from any other outputs. Many outputs are fitted through a few
principal components, which come from the eigenvectors of the smaller of the two Gram matrices of
the values.
"""

import functools
import re
from collections import defaultdict
from fnmatch import fnmatchcase

import numpy as np

from gas._base.algebra.linear import gram
from gas._base.text import listed
from gas._base.values import in_blocks

FEW_OUTPUTS = 16  # up to this many outputs are fitted, judged and reported one by one
MANY_OUTPUTS = 64  # beyond this many, the subspace and the surrogate use principal components
COMPONENTS = 32  # the most principal components that they use
_ALWAYS_CURVE = 100  # beyond this many outputs are a curve, whatever their names
_MOST_CURVES = 8  # more are taken for one field
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_BASIS_RUNS = 2048  # the most runs from which principal axes are computed
_ROUNDING = 1e-14  # a component with less than this share of the first's variance is dropped
# A front changes a point by over this share of its range, in no more than this many runs.
_FRONT_HEIGHT = 0.1
_FRONT_RUNS = 5
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?(?:e[-+]?\d+)?)(\D*)")  # prefix, number, suffix


def positions(outputs: tuple[str, ...]) -> np.ndarray | None:
    """Return the numbers (k,) in names such as T_0.5s, or None if the names differ otherwise."""
    matches = [match for name in outputs if (match := _NUMBERED.fullmatch(name))]
    if len(matches) < len(outputs) or len({(match[1], match[3]) for match in matches}) > 1:
        return None
    return np.array([float(match[2]) for match in matches])


@functools.lru_cache(maxsize=8)
def _curves(outputs: tuple[str, ...]) -> list[np.ndarray]:
    """The positions of each curve: many outputs whose names differ only in their numbers."""
    families = defaultdict(list)
    for i, name in enumerate(outputs):
        families[_NUMBER.sub("#", name)].append(i)
    curves = [np.array(family) for family in families.values() if len(family) > FEW_OUTPUTS]
    others = np.setdiff1d(np.arange(len(outputs)), np.concatenate([[], *curves]))
    curves += [others] if len(others) > _ALWAYS_CURVE else []
    return curves if len(curves) <= _MOST_CURVES else [np.sort(np.concatenate(curves))]


def is_curve(outputs: tuple[str, ...] | None) -> bool:
    """Whether the outputs hold a curve, and so are too many to be reported one by one."""
    return outputs is not None and bool(_curves(outputs))


def scalar_outputs(outputs: tuple[str, ...] | None) -> np.ndarray:
    """The positions of the outputs that are no part of a curve."""
    in_curves = np.concatenate([[], *_curves(outputs or ())])
    return np.setdiff1d(np.arange(len(outputs or "y")), in_curves)


def output_groups(outputs: tuple[str, ...] | None) -> list[np.ndarray]:
    """The positions of the scalar outputs, if there are any, and then those of each curve."""
    return [group for group in (scalar_outputs(outputs), *_curves(outputs or ())) if len(group)]


def output_shares(outputs: tuple[str, ...], deviations: np.ndarray) -> np.ndarray:
    """Return weights (k,) that sum to 1, for averaging a figure over the outputs.

    Each scalar that varies has the same weight as each curve. The numbered outputs of a curve share
    their units, so they divide its weight by their variance.
    """
    sizes = 1.0 * (deviations > 0)
    for curve in _curves(outputs):
        if positions(tuple(outputs[i] for i in curve)) is not None:
            sizes[curve] = (deviations[curve] / (deviations[curve].max() or 1.0)) ** 2
        sizes[curve] /= sizes[curve].sum() or 1.0
    return sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))


def matching_outputs(what: str, pattern: str, outputs: tuple[str, ...]) -> np.ndarray:
    """The positions of the `outputs` that a name, or a `pattern` such as "T_*", stands for."""
    if pattern in outputs:  # a name may hold brackets, which a pattern would misread
        return np.array([outputs.index(pattern)])
    if matches := [i for i, name in enumerate(outputs) if fnmatchcase(name, pattern)]:
        return np.array(matches)
    raise ValueError(
        f"in {what}, {pattern!r} matches none of the outputs {listed([*map(repr, outputs)])}"
    )


def even_indices(k: int, count: int) -> np.ndarray:
    """Return up to `count` evenly spaced indices below k."""
    return np.unique(np.linspace(0, k - 1, count).round().astype(int))


def principal_axes(unit: np.ndarray, most: int) -> np.ndarray:
    """Return from 1 to `most` leading principal axes (k, r) of centred values `unit` (n, k)."""
    unit = unit[:_BASIS_RUNS]
    wide = len(unit) < unit.shape[1]
    values, vectors = np.linalg.eigh(gram(unit if wide else unit.T))
    count = int(np.clip((values > _ROUNDING * values[-1]).sum(), 1, most))
    axes = vectors[:, : -count - 1 : -1]
    if wide:
        axes = np.linalg.qr((axes.T @ unit).T).Q
    return axes * np.sign(axes[np.abs(axes).round(9).argmax(axis=0), np.arange(count)])


def compressed(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compress standardised values `unit` (n, k) to their principal components.

    Returns the scores (n, r), whose variances sum to about 1; the loadings (k, r), for which
    ``scores @ loadings.T`` approximates `unit`; and the mean squared error (k,) of doing so.
    """
    axes = principal_axes(unit, COMPONENTS)
    size = max(unit.any(axis=0).sum(), 1) ** 0.5  # the root of the total variance
    scores = unit @ axes
    lost = unit - scores @ axes.T
    return scores / size, axes * size, np.einsum("nk,nk->k", lost, lost) / len(unit)


@in_blocks
def _changing_runs(y: np.ndarray) -> np.ndarray:
    """How many (k,) of the runs `y` (n, k) are far from the median, for the output's range."""
    return (np.abs(y - np.median(y, axis=0)) > _FRONT_HEIGHT * np.ptp(y, axis=0)).sum(axis=0)


def _front_heights(y: np.ndarray) -> np.ndarray:
    """How much (k,) each point of a curve could change if a moving front reached it, or else 0.

    A front shows in the runs `y` (n, k) as points that hardly any run changes, but those by much.
    It could as well reach the whole stretch around them in which no more runs change.
    """
    ranges = np.ptp(y, axis=0)
    quiet = _changing_runs(y) <= min(_FRONT_RUNS, len(y) // 10)
    stretches = np.cumsum(~quiet)
    heights = np.zeros(len(ranges) + 1)
    np.maximum.at(heights, stretches, ranges * quiet)
    return np.where(
        quiet & (heights[stretches] > _FRONT_HEIGHT * ranges.max()), heights[stretches], 0.0
    )


def front_heights(outputs: tuple[str, ...] | None, y: np.ndarray) -> np.ndarray:
    """The `_front_heights` (k,) of each curve among the `outputs`, and 0 for a scalar."""
    heights = np.zeros(y.shape[1])
    for curve in _curves(outputs or ()):
        heights[curve] = _front_heights(y if len(curve) == y.shape[1] else y[:, curve])
    return heights
