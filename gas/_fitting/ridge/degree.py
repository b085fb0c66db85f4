"""Choosing a ridge's degree, and how far beyond its data it is to be trusted.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

import math

import numpy as np

from gas._base.values import departures
from gas._fitting.polynomial.extrapolation import (
    SAFE_DEGREE,
    expansion,
)
from gas._fitting.ridge.ridge import Ridge, TrainingSet
from gas._model.inputs.spaces import Space

MAX_CHOSEN = 20  # past this degree the normal equations have no digits left
RARE = 30  # runs: an output that leaves one value less often than this has no shape to fit
_RUNS_PER_TERM = 1.6  # the fewest at which leave-one-out errors stay steady (tuned)
_TERM_ALLOWANCE = {2: 8, 3: 2}  # low degrees may pass the limit on terms by these factors
_NEGLIGIBLE = 1e-14  # an error at the rounding of the normal equations
_EDGE_SHARE = 0.1  # of new points, which lie near the edge of the runs (tuned)
_TIE, _TIE_RUNS = 0.002, 4  # errors this close, or within so many runs' share, are equal (tuned)
_TOLERATED = 0.1  # an error, in standard deviations, at which extrapolation stops (tuned)
_FAR_ENOUGH = 7.0  # standard deviations, which one point in 10¹¹ passes
_NEXT_TERM, _NARROWING = 30.0, 0.95  # how far it outgrows the fitted ones; a step inwards (tuned)
_RUNS_BEYOND, _RADIUS_TIE = (1, 12, 48, 192), 1.03  # the trust radii to try, and a tie (tuned)
_CONVERGED = 1e-3  # an error at which even the farthest runs are predicted (tuned)
_PROBES, _PROBE_WIDTH, _SLIGHT_SWING = 2**13, 1.5, 0.1  # a search for swings between runs (tuned)


def top_degree(dim: int, n: int, terms: int) -> int:
    """The highest degree worth trying with n points and about `terms` terms."""

    def fits(degree: int) -> bool:
        most = min(n / _RUNS_PER_TERM, terms * _TERM_ALLOWANCE.get(degree, 1))
        return math.comb(dim + degree, degree) <= most

    return max(filter(fits, range(2, MAX_CHOSEN + 1)), default=1)


def best_degree(ridge: Ridge, leverage: np.ndarray | float = 0.0) -> tuple[float, int]:
    """The lowest degree that is nearly as good as any, after its leave-one-out error."""
    # The farthest runs would veto high degrees, which give way to a tangent out there anyway.
    weights = ridge.runs.weights * (ridge.radii <= ridge.data_radius)
    # Leaving out runs cannot show that a polynomial swings in the gaps between them.
    swing = 1 + _EDGE_SHARE * np.maximum(ridge.edge_leverage(ridge.data_radius) - 1, 0.0)
    swing[: SAFE_DEGREE + 1] = 1.0
    errors = np.array([ridge.left_out(degree, leverage) @ weights for degree in range(len(swing))])
    errors = errors / weights.sum() * swing[:, None] + _NEGLIGIBLE
    good = errors <= errors.min(axis=0) * (1 + max(_TIE, _TIE_RUNS / len(weights)))
    degree = max(int(good.argmax(axis=0).max()), 1)
    return float(errors[degree].sum()), degree


def _trust_radius(ridge: Ridge, squares: np.ndarray) -> tuple[float, np.ndarray]:
    """The radius past which the tangent is safer, and the errors (k,) with it.

    `squares` (k, n) are the polynomial's own errors. Past its data it runs wild, unless it has
    converged, so take the smallest radius that costs no accuracy.
    """
    runs = ridge.runs
    own, options = runs.average(squares), []
    if ridge.degree <= SAFE_DEGREE:
        return np.inf, own
    # Past the last run, an error grows at most as Chebyshev's polynomial does.
    at_edge = np.sqrt(squares[:, ridge.radii >= ridge.data_radius].max()) + 1e-16
    if at_edge < _TOLERATED / 3:
        radius = ridge.radius(0) * np.cosh(np.arccosh(_TOLERATED / at_edge) / ridge.degree)
        # With few runs for each term it grows faster still, as the leverage shows.
        while radius > ridge.data_radius:
            squared = ridge.loss * ridge.edge_leverage(min(radius, _FAR_ENOUGH))[-1]
            if squared < _TOLERATED**2 / _NEXT_TERM:
                return radius if radius < _FAR_ENOUGH else np.inf, own
            radius = min(radius, _FAR_ENOUGH) * _NARROWING
    for beyond in _RUNS_BEYOND:
        far = np.flatnonzero(ridge.radii > (radius := ridge.radius(beyond)))
        mixed = squares.copy()
        mixed[:, far] = ridge.errors(runs.part(far), radius)
        options.append((radius, runs.average(mixed)))
    cost = np.array([error.sum() for _, error in options]) + _NEGLIGIBLE / 100
    return options[np.flatnonzero(cost <= _RADIUS_TIE * cost.min())[-1]]


def _overshoot(ridge: Ridge, radius: float, space: Space) -> np.ndarray:
    """The mean square (k,) by which the fit, at new points, goes far past the range of the runs."""
    w, weights = space.active_sample(ridge.directions, _PROBES, 0, _PROBE_WIDTH)
    unit = (w / space.variance**0.5 - ridge.centre) / ridge.half
    values = expansion(ridge.basis, ridge.coefficients, unit, radius)
    low, high = ridge.runs.y.min(axis=1, keepdims=True), ridge.runs.y.max(axis=1, keepdims=True)
    beyond = values - np.clip(values, low - (high - low) / 2, high + (high - low) / 2)
    return np.einsum("kn,n->k", beyond**2, weights) / weights.sum()


def final_fit(
    runs: TrainingSet, space: Space, directions: np.ndarray, top: int, leverage: np.ndarray | float
) -> tuple[Ridge, float, np.ndarray, np.ndarray]:
    """The fit along `directions`, its trust radius, its leave-one-out and its whole error (k,).

    `leverage` is what fitting the directions to these runs added to each.
    """
    count = departures(runs.y.T)
    if ((count > 0) & (count < min(RARE, len(runs) / 4))).any():
        top = min(top, SAFE_DEGREE)
    widest = Ridge(runs, directions, top)
    degree, fits = best_degree(widest, leverage)[1], []
    while True:
        ridge = widest if degree == top else Ridge(runs, directions, degree)
        radius, error = _trust_radius(ridge, widest.left_out(degree, leverage))
        loo_error = runs.average(widest.left_out(degree))
        trusted = degree <= SAFE_DEGREE or loo_error.max() < _CONVERGED
        overshoot = np.zeros_like(error) if trusted else _overshoot(ridge, radius, space)
        fits.append((ridge, radius, loo_error, error + overshoot))
        if (overshoot <= _SLIGHT_SWING * error).all():
            return min(fits, key=lambda fit: fit[3].sum())
        degree = max(2 * degree // 3, SAFE_DEGREE)
