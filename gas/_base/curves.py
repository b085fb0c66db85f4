"""Many outputs that make up one curve or field, and their principal components."""

import re

import numpy as np

from gas._base.algebra.linear import eigh, gram, orthonormal, product

FEW_OUTPUTS = 16  # are each fitted, judged and reported by themselves
MANY_OUTPUTS, COMPONENTS = 64, 32  # past the first, directions and the surrogate use the second
_ALWAYS_CURVE = 100  # outputs, whatever their names
_BASIS_RUNS = 2048
_ROUNDING = 1e-14  # of the first component's variance
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?(?:e[-+]?\d+)?)(\D*)")


def positions(outputs: tuple[str, ...]) -> np.ndarray | None:
    """The numbers (k,) in names such as y1, y2 or T_0.5s, if nothing else tells them apart."""
    parts = [found for name in outputs if (found := _NUMBERED.fullmatch(name))]
    if len(parts) < len(outputs) or len({(one[1], one[3]) for one in parts}) > 1:
        return None
    return np.array([float(one[2]) for one in parts])


def is_curve(outputs: tuple[str, ...] | None) -> bool:
    """Whether the outputs are to be reported as a whole."""
    if outputs is None or len(outputs) <= FEW_OUTPUTS:
        return False
    return len(outputs) > _ALWAYS_CURVE or positions(outputs) is not None


def output_shares(outputs: tuple[str, ...], deviations: np.ndarray) -> np.ndarray:
    """Each output's part (k,) in the whole: by variance along one quantity, and otherwise equal."""
    alike = is_curve(outputs) and positions(outputs) is not None
    sizes = (deviations / (deviations.max() or 1.0)) ** 2 if alike else 1.0 * (deviations > 0)
    return sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))


def evenly(k: int, count: int) -> np.ndarray:
    """Up to `count` positions, spread over k."""
    return np.unique(np.linspace(0, k - 1, count).round().astype(int))


def principal_axes(unit: np.ndarray, most: int) -> np.ndarray:
    """The leading axes (k, 1 to `most`) of centred values `unit` (n, k)."""
    unit = unit[:_BASIS_RUNS]
    wide = len(unit) < unit.shape[1]
    values, vectors = eigh(gram(unit if wide else unit.T), most)
    count = int(np.clip((values > _ROUNDING * values[-1]).sum(), 1, most))
    axes = vectors[:, : -count - 1 : -1]
    if wide:
        axes = orthonormal(product(axes.T, unit).T)
    return axes * np.sign(axes[np.abs(axes).round(9).argmax(axis=0), np.arange(count)])


def compressed(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standardised values `unit` (n, k) as scores (n, r), whose variances sum to about 1.

    Also gives the mixing (k, r) that turns them back, and the mean squares (k,) that are lost.
    """
    axes, size = principal_axes(unit, COMPONENTS), max(unit.any(axis=0).sum(), 1) ** 0.5
    scores = product(unit, axes)
    lost = unit - product(scores, axes.T)
    return scores / size, axes * size, np.einsum("nk,nk->k", lost, lost) / len(unit)
