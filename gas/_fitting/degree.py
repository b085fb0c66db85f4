"""Choosing a ridge's degree, and how far beyond its data it is to be trusted."""

import math

import numpy as np

from gas._base.sampling import draw_points, widened_weights
from gas._fitting.ridge import TAME_DEGREE, Ridge, Runs, continued

_NEGLIGIBLE = 1e-14  # an error that no higher degree need lower
_TOLERATED = 0.1  # an error, in standard deviations, at which extrapolation stops
_FAR_ENOUGH = 7.0
_MAX_LEVERAGE = 1.0
MAX_CHOSEN = 20
_PROBES = 2**13
RARE = 30  # runs: an output that leaves one value less often than this has no shape to fit


def top_degree(dim: int, n: int, terms: int) -> int:
    """The highest degree worth trying with n points and about `terms` terms."""

    def fits(degree: int) -> bool:
        size = math.comb(dim + degree, degree)
        return 3 * size <= n and size <= (
            terms if degree > 3 else 8 * terms if degree < 3 else 2 * terms
        )

    return max(filter(fits, range(2, MAX_CHOSEN + 1)), default=1)


def _best_degree(ridge: Ridge, leverage: np.ndarray | float = 0.0) -> tuple[float, int]:
    """The lowest degree that is nearly as good as any, after its leave-one-out error."""
    # The farthest runs would veto high degrees, which give way to a tangent out there anyway.
    weights = ridge.runs.weights * (ridge.radii <= ridge.reach)
    # Leaving out runs cannot show that a polynomial swings in the gaps between them.
    steady = range(max((ridge.edge_leverage() < _MAX_LEVERAGE).sum(), min(ridge.degree, 3) + 1))
    errors = np.array([ridge.left_out(degree, leverage) @ weights for degree in steady])
    errors = errors / weights.sum() + _NEGLIGIBLE
    good = errors <= errors.min(axis=0) * (1 + max(0.002, 4 / len(weights)))
    degree = max(int(good.argmax(axis=0).max()), 1)
    return float(errors[degree].sum()), degree


def scan(runs: Runs, directions: np.ndarray, top: int) -> tuple[float, int]:
    """The leave-one-out error along `directions` (d, dim), and the degree up to `top` for it."""
    return _best_degree(Ridge(runs, directions, top))


def _tamed(ridge: Ridge, squares: np.ndarray) -> tuple[float, np.ndarray]:
    """The radius past which the tangent is safer, and the errors (k,) with it.

    `squares` (k, n) are the polynomial's own errors. Past its data it runs wild, unless it has
    converged, so take the smallest radius that costs no accuracy.
    """
    runs = ridge.runs
    own, options = runs.average(squares), []
    if ridge.degree <= TAME_DEGREE:
        return np.inf, own
    # Past the last run, an error grows at most as Chebyshev's polynomial does.
    at_edge = np.sqrt(squares[:, ridge.radii >= ridge.reach].max()) + 1e-16
    if at_edge < _TOLERATED / 3:
        reach = ridge.radius(0) * np.cosh(np.arccosh(_TOLERATED / at_edge) / ridge.degree)
        return reach if reach < _FAR_ENOUGH else np.inf, own
    for beyond in (1, 12, 48, 192):
        far = np.flatnonzero(ridge.radii > (reach := ridge.radius(beyond)))
        mixed = squares.copy()
        mixed[:, far] = ridge.errors(runs.part(far), reach)
        options.append((reach, runs.average(mixed)))
    cost = np.array([error.sum() for _, error in options]) + _NEGLIGIBLE / 100
    return options[np.flatnonzero(cost <= 1.03 * cost.min())[-1]]


def departures(values: np.ndarray) -> np.ndarray:
    """How many of `values` (n, k) differ from the median, for each output (k,)."""
    return (np.abs(values - np.nanmedian(values, axis=0)) > 0).sum(axis=0)


def _overshoot(ridge: Ridge, reach: float) -> np.ndarray:
    """The mean square (k,) by which the fit, at new points, goes far past the range of the runs.

    No error on the runs can show a swing between them.
    """
    runs, (d, dim) = ridge.runs, ridge.directions.shape
    if runs.family == "hermite":
        w = 1.5 * draw_points(_PROBES, dim, 0, normal=True).T
        weights = widened_weights(w.T, 1.5)
    else:
        n = min(_PROBES, 2**22 // d)
        w = ridge.directions.T @ (draw_points(n, d, 0, normal=False).T - 0.5) * 12**0.5
        weights = np.ones(n)
    values = continued(ridge.basis, ridge.coefficients, (w - ridge.centre) / ridge.half, reach)
    low, high = runs.y.min(axis=1, keepdims=True), runs.y.max(axis=1, keepdims=True)
    beyond = values - np.clip(values, low - (high - low) / 2, high + (high - low) / 2)
    return np.einsum("kn,n->k", beyond**2, weights) / weights.sum()


def final_fit(
    runs: Runs, directions: np.ndarray, top: int, leverage: np.ndarray | float
) -> tuple[Ridge, float, np.ndarray, np.ndarray]:
    """The surrogate along `directions`: its fit, reach, leave-one-out error and whole error (k,).

    `leverage` is what fitting the directions to these runs added to each.
    """
    count = departures(runs.y.T)
    if ((count > 0) & (count < min(RARE, len(runs) / 4))).any():
        top = min(top, TAME_DEGREE)
    widest = Ridge(runs, directions, top)
    degree, fits = _best_degree(widest, leverage)[1], []
    while True:
        ridge = widest if degree == top else Ridge(runs, directions, degree)
        reach, error = _tamed(ridge, widest.left_out(degree, leverage))
        loo_error = runs.average(widest.left_out(degree))
        # A polynomial that predicts even its farthest runs may go where the model does.
        trusted = degree <= TAME_DEGREE or loo_error.max() < 1e-3
        overshoot = np.zeros_like(error) if trusted else _overshoot(ridge, reach)
        fits.append((ridge, reach, loo_error, error + overshoot))
        if (overshoot <= 0.1 * error).all():
            return min(fits, key=lambda fit: fit[3].sum())
        degree = max(2 * degree // 3, TAME_DEGREE)
