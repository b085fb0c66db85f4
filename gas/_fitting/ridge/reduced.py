"""From a weighted sample to a polynomial along selected directions, in the user's units."""

from typing import NamedTuple, Self

import numpy as np

from gas._base.curves import MANY_OUTPUTS, compressed
from gas._base.values import spread, varies
from gas._fitting.polynomial.chaos import PolynomialChaos, assembled
from gas._fitting.polynomial.surrogate import shown_count
from gas._fitting.ridge.degree import final_fit
from gas._fitting.ridge.ridge import TrainingSet
from gas._fitting.ridge.selection import Selection
from gas._model.inputs.spaces import Space

_FEW_WEIGHTS = 0.01  # for each run: fitting so few gains too little by chance to matter
_HELD_OUT_SAY = 2 / 3  # the weight of the held-out error beside the leave-one-out one (tuned)


class Standardised(NamedTuple):
    """Runs to fit, with their values `y` (n, k), which are ``level + scale * runs.y.T``.

    Of many outputs, the runs hold components, which `mixing` (k, r) turns back but for what is
    `lost` (k,).
    """

    runs: TrainingSet
    space: Space
    y: np.ndarray
    level: np.ndarray
    scale: np.ndarray
    mixing: np.ndarray | None
    lost: np.ndarray | None

    @classmethod
    def of(cls, z: np.ndarray, y: np.ndarray, weights: np.ndarray, space: Space) -> Self:
        """From standard points `z` (d, n), which are spoilt, values (n, k) and weights (n,)."""
        varying = varies(y)
        level = np.where(varying, np.average(y, axis=0, weights=weights), y[0])
        size = np.where(varying, spread(y), 1.0)
        scale = size * np.sqrt(np.average(((y - level) / size) ** 2, axis=0, weights=weights))
        unit, mixing, lost = (y - level) / np.where(varying, scale, np.inf), None, None
        if y.shape[1] > MANY_OUTPUTS:
            unit, mixing, lost = compressed(unit)
        scaled = np.ascontiguousarray(unit.T)
        if space.bounded:
            z -= space.centre
            z *= space.variance**-0.5
        runs = TrainingSet(z, scaled, weights, space.family)
        return cls(runs, space, y, level, scale * varying, mixing, lost)

    def standard_points(self, n: int) -> np.ndarray:
        """The first n points (n, d), in the standard space."""
        return self.runs.z[:, :n].T * self.space.variance**0.5 + self.space.centre


class ReducedFit(NamedTuple):
    """The parts of a `Surrogate` and a `Selection` that a fit decides. `unexplained` is (k,)."""

    pce: PolynomialChaos
    trust_radius: float
    unexplained: np.ndarray
    errors_by_dim: np.ndarray
    evaluations: int
    shown_w: np.ndarray
    shown_y: np.ndarray


def fit_reduced(data: Standardised, chosen: Selection, several: object, seed: int) -> ReducedFit:
    """Fit the polynomial along the leading directions of the `chosen` frame."""
    (runs, space, y, level, scale, mixing, lost), (frame, dim, top, leverage, by_dim) = data, chosen
    ridge, radius, loo_error, error = final_fit(runs, space, frame[:, :dim], top, leverage)
    if np.any(leverage) and dim <= len(by_dim) and dim * len(frame) > _FEW_WEIGHTS * len(runs):
        # Leverage is a linear account of what fitting directions gains, and falls short at jumps.
        error = error ** (1 - _HELD_OUT_SAY) * np.maximum(error, by_dim[dim - 1]) ** _HELD_OUT_SAY
    terms = ridge.corrected()
    if mixing is not None:
        terms = terms @ mixing.T
        error, loo_error, by_dim = (
            part @ mixing.T**2 + lost for part in (error, loo_error, by_dim)
        )
    coefficients, deviation = terms * scale, space.variance**0.5
    coefficients[0] += level
    ends = (ridge.centre + ridge.half * [-1.0, 1.0]) * deviation
    bounds = ends + space.centre * frame[:, :dim].sum(axis=0)[:, None] if space.bounded else None
    pce = assembled(coefficients, loo_error, dim, ridge.degree, bounds, several)
    # Keeping a point with probability weight / max weight undoes the widening.
    lottery = np.random.default_rng(seed).random(len(y))
    shown = np.flatnonzero(lottery * runs.weights.max() < runs.weights)[: shown_count(y.shape[1])]
    axes = frame[:, : max(dim, 2)]
    w = runs.products.along(axes)[:, shown].T * deviation + space.centre * axes.sum(axis=0)
    return ReducedFit(pce, radius, error, by_dim, len(y), w, y[shown])
