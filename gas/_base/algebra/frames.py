"""Orthonormal frames, and the rules that say how many of their directions are active."""

import numbers
from typing import Any

import numpy as np

from gas._base.algebra.linear import eigh, orthonormal, product, thin_svd
from gas._base.algebra.reflections import DENSE_INPUTS, LEADING, first_columns
from gas._base.checks import whole_number

MAX_ACTIVE = 8  # directions that are ever chosen unasked
_ROUNDING = 1e-14  # eigenvalues below this share of the first are rounding
_LOG_GAP_FLOOR = 1e-4


def with_signs(vectors: np.ndarray) -> np.ndarray:
    """Make each column's largest entry positive; of near ties, the first."""
    size = np.abs(vectors)
    leading = (size >= size.max(axis=0) * (1 - 1e-6)).argmax(axis=0)
    return vectors * np.where(vectors[leading, np.arange(len(leading))] < 0, -1.0, 1.0) + 0.0


def complete(vectors: np.ndarray) -> np.ndarray:
    """Extend independent columns (d, r) to a signed orthonormal frame (d, d), keeping order.

    Rounding in the columns does not reshuffle the rest, as it would in an eigensolver.
    """
    d, rank = vectors.shape
    if not rank:
        return np.eye(d)
    order = np.argsort(-np.round((vectors**2).sum(axis=1), 6), kind="stable")
    frame = np.empty((d, d))
    frame[order] = orthonormal(vectors[order], complete=True)
    return with_signs(frame)


def extended(
    directions: np.ndarray, candidates: np.ndarray, count: int, novelty: float
) -> np.ndarray:
    """Add to orthonormal `directions` (d, r) from the columns of `candidates`, up to `count`.

    A candidate counts if more than `novelty` of its length lies outside the span so far.
    """
    for candidate in candidates.T:
        rest = candidate - product(directions, product(candidate, directions))
        if directions.shape[1] < count and (length := np.sqrt(product(rest, rest))) > novelty:
            rest -= product(directions, product(rest, directions))
            directions = np.column_stack([directions, rest / length])
    if directions.shape[1] >= count:
        return directions
    wide = len(directions) > DENSE_INPUTS
    return first_columns(directions if wide else complete(directions), count)


def nearest_frame(leading: np.ndarray, old: np.ndarray) -> np.ndarray:
    """A frame that starts with `leading`, then keeps as near to `old` as it can."""
    rest, remaining = old.copy(), np.ones(old.shape[1], bool)
    for direction in leading.T:
        # The smallest reflection that takes the nearest remaining axis to this direction.
        overlaps = product(direction, rest) * remaining
        nearest = np.abs(overlaps).round(6).argmax()
        mirror = direction + np.copysign(1.0, overlaps[nearest]) * rest[:, nearest]
        rest -= np.outer(mirror, 2 * product(mirror, rest) / product(mirror, mirror))
        remaining[nearest] = False
    return with_signs(np.column_stack([leading, rest[:, remaining]]))


def eigenpairs(matrix: np.ndarray, b: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Descending eigenvalues (d,) and eigenvectors (d, d) of `matrix`, which is b bᵀ if given."""
    if b is None:
        values, vectors = eigh(matrix)
        values, vectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
    else:
        vectors, singular, _ = thin_svd(b)
        values = np.pad(singular**2, (0, len(matrix) - len(singular)))
    rank = int((values > _ROUNDING * values[0]).sum())
    return values, with_signs(vectors) if rank == len(values) else complete(vectors[:, :rank])


def leading_eigenpairs(b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues (d,) of b bᵀ, and as few eigenvectors (d, r) as stand for them all."""
    vectors, singular, _ = thin_svd(b)
    rank = int((singular**2 > _ROUNDING * singular[0] ** 2).sum())
    vectors = first_columns(vectors[:, :rank], max(rank, LEADING))
    return np.pad(singular**2, (0, len(b) - len(singular))), with_signs(vectors)


def check_rule(dim: Any, d: int) -> int | float | str:
    """Read the `dim` argument of an estimator."""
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
    """Choose the dimension from Γ or the eigenvalues (d,)."""
    if isinstance(rule, int):
        return rule
    if len(values) == 1 or not values.any():
        return 1
    if isinstance(rule, float):
        totals = np.cumsum(values)
        return int((totals >= rule * totals[-1]).argmax()) + 1
    if rule == "log-gap":
        # Noise lifts every Γ alike. The floor hides rounding, and what slightly tilted
        # inactive directions take from the active ones.
        values = np.log(values / values.max() + _LOG_GAP_FLOOR)
    return int(np.argmax(values[:-1] - values[1:])) + 1
