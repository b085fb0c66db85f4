"""Choosing a ridge polynomial's degree, and the radius beyond which it follows its tangent.

Both are chosen by leave-one-out error. The terms are ordered by degree, so one Cholesky factor
gives those errors for every degree up to the highest. Leaving out runs cannot show how a polynomial
swings between and beyond them, so that is judged by the leverage of new points.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gas._base.values import count_off_median
from gas._fitting.polynomial.extrapolation import SAFE_DEGREE, expansion
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.penalties import fit_of_degree
from gas._fitting.ridge.ridge import Penalty, Ridge
from gas._inputs.spaces import Space

MAX_CHOSEN = 20  # past this degree the normal equations have no digits left
RARE = 30  # runs: an output that leaves one value less often than this has no shape to fit
_RUNS_PER_TERM = 1.6  # the fewest at which leave-one-out errors stay steady (tuned)
_TERM_ALLOWANCE = {2: 8, 3: 2}  # low degrees may pass the limit on terms by these factors
_NEGLIGIBLE = 1e-14  # an error at the rounding of the normal equations
_EDGE_SHARE = 0.1  # of new points, which lie near the edge of the runs (tuned)
# Two errors count as equal if they differ by this share, or by that of so many runs (tuned).
_TIE = 0.002
_TIE_RUNS = 4
_COST_OF_ALPHA = 4  # runs' share of the error: twice Akaike's cost of a parameter (tuned)
_TOLERATED = 0.1  # the error, in standard deviations, at which extrapolation stops (tuned)
_FAR_ENOUGH = 7.0  # in units of `Ridge.unit`: one normal point in 10¹¹ lies farther out
# These multiples of the farthest run's radius are tried for the `trust_radius` (tuned).
_JUST_BEYOND = 1.2
_WELL_BEYOND = 1.5
_RUNS_BEYOND = (1, 4, 12, 48, 192)  # the trust radii that are tried leave so many runs outside
# A smaller radius is taken if its error is within the first factor or, since runs of an unknown
# distribution may have long tails, within the second (tuned).
_RADIUS_TIE = 1.03
_SKEWED_RADIUS_TIE = 1.1
# So many runs, or this share of them, lie beyond the well-determined part of a fit (tuned).
_OUTER_RUNS = 12
_OUTER_SHARE = 1 / 32
_TANGENT_SHARE = 1 / 10  # the most runs that a trust radius leaves outside (tuned)
_CONVERGED = 1e-3  # an error at which even the farthest runs are predicted (tuned)
# Overshoots are looked for at so many points, drawn so much wider than the inputs.
_NEW_POINTS = 2**13
_NEW_WIDTH = 1.5
_SLIGHT_OVERSHOOT = 0.1  # of the error (tuned)


def top_degree(dim: int, n: int, terms: int) -> int:
    """The highest degree worth trying with n runs and about `terms` terms."""

    def fits(degree: int) -> bool:
        most = min(n / _RUNS_PER_TERM, terms * _TERM_ALLOWANCE.get(degree, 1))
        return math.comb(dim + degree, degree) <= most

    return max(filter(fits, range(2, MAX_CHOSEN + 1)), default=1)


class LeaveOneOut:
    """The squared leave-one-out errors of a `ridge`, at each degree up to its own.

    `extra_leverage` (n,) is what fitting the directions added to each run's leverage. Related runs
    are left out together, which is approximated by giving each the leverage of its whole group.
    """

    def __init__(self, ridge: Ridge, extra_leverage: np.ndarray | float = 0.0) -> None:
        self.ridge = ridge
        data = ridge.data
        # How far out each sample run is, and the radius within which they determine the polynomial.
        self.radii = np.sqrt(np.einsum("an,an->n", ridge.unit, ridge.unit)) * (data.weights > 0)
        share = _OUTER_SHARE if data.space else 2 * _OUTER_SHARE  # the runs may then be skewed
        self.data_radius = self.radius_leaving(max(_OUTER_RUNS, len(ridge.terms) // 3), share)
        self.inflation = np.maximum(1 - extra_leverage, 0.2) ** -2.0
        self._ends = np.cumsum(np.bincount(ridge.term_degrees))
        self.squares: list[np.ndarray] = []  # (k, n) for each degree, without the inflation
        orthonormal = ridge.factor @ ridge.terms
        residuals = data.target
        leverage = np.zeros(len(data.root))
        root = np.where(data.root > 0, data.root, np.inf)
        for rows in np.split(orthonormal, self._ends[:-1]):
            residuals = residuals - (rows @ data.target.T).T @ rows
            leverage += np.einsum("pn,pn->n", rows, rows)
            spare = np.maximum(1 - np.bincount(data.groups, leverage)[data.groups], 1e-4)
            self.squares.append((residuals / (root * spare)) ** 2)

    def radius_leaving(self, beyond: int, share: float = _TANGENT_SHARE) -> float:
        """The radius that leaves this many runs outside, but no more than a `share` of them."""
        rank = len(self.radii) - 1 - min(beyond, int(share * np.count_nonzero(self.radii)))
        return float(np.partition(self.radii, rank)[rank])

    def edge_leverage(self, radius: float) -> np.ndarray:
        """A high quantile (degree + 1,) of the leverage that new runs at this `radius` have."""
        ridge = self.ridge
        far = np.flatnonzero(self.radii >= max(self.data_radius, 1e-100))
        if not len(far):
            return np.zeros(ridge.degree + 1)
        edge = ridge.unit[:, far] * (radius / self.radii[far])
        orthonormal = ridge.factor @ ridge.basis.matrix(np.hstack([edge, -edge]))
        leverage = np.cumsum(orthonormal**2, axis=0)[self._ends - 1]
        return np.sort(leverage)[:, 9 * leverage.shape[1] // 10] * ridge.data.root[far].mean() ** 2

    def best_degree(self) -> tuple[float, int]:
        """Return the error and the degree of the lowest degree that is nearly as good as any."""
        # The farthest runs would rule out high degrees, though a tangent is used out there.
        weights = self.ridge.data.weights * (self.radii <= self.data_radius)
        swing = 1 + _EDGE_SHARE * np.maximum(self.edge_leverage(self.data_radius) - 1, 0.0)
        swing[: SAFE_DEGREE + 1] = 1.0
        errors = self.squares @ (weights * self.inflation) / weights.sum()
        # Each α was fitted to these runs, which lowers their errors as any parameter would.
        fitted = np.minimum(np.arange(len(swing)), len(self.ridge.penalty.degrees))
        swing *= 1 + _COST_OF_ALPHA * fitted / self.ridge.data.count
        errors = errors * swing[:, None] + _NEGLIGIBLE
        good = errors <= errors.min(axis=0) * (1 + max(_TIE, _TIE_RUNS / self.ridge.data.count))
        degree = max(int(good.argmax(axis=0).max()), 1)
        return float(errors[degree].sum()), degree

    def trust_radius(self, ridge: Ridge) -> tuple[float, np.ndarray]:
        """The radius past which the tangent is safer, and the mean squared errors (k,) with it.

        `ridge` is this fit, cut down to some degree. Unless it has converged, it is unreliable
        beyond its runs, so the smallest radius that costs no accuracy is taken. At a low degree
        the largest such radius is taken.
        """
        data = ridge.data
        squares = self.squares[ridge.degree] * self.inflation
        if ridge.degree <= data.safe_degree or not self.radii.any():
            return np.inf, data.average(squares)
        if squares[:, self.radii >= self.data_radius].max() < (_TOLERATED / 3) ** 2:
            # It has converged, and is trusted as far out as its leverage keeps the error small.
            radius = _FAR_ENOUGH
            loss = (ridge.residuals**2).sum()
            while radius > self.data_radius:
                if loss * self.edge_leverage(radius)[ridge.degree] < _TOLERATED**2:
                    return radius if radius < _FAR_ENOUGH else np.inf, data.average(squares)
                radius *= 0.9
        # About one new point in n lies beyond all runs. There a tangent is only as good as its
        # slope, whose variance the leverage of some such points gives.
        outer = self.radii >= max(self.data_radius, 1e-100)
        options = []
        farthest = float(self.radii.max())
        beyond = ridge.unit[:, outer] * (_JUST_BEYOND * farthest / self.radii[outer])
        beyond = np.hstack([beyond, -beyond])
        noise = (ridge.residuals**2).mean(axis=1)
        for radius in (_WELL_BEYOND * farthest, *map(self.radius_leaving, _RUNS_BEYOND)):
            far = self.radii > radius
            mixed = squares.copy()
            tangent = expansion(ridge.basis, ridge.coefficients, ridge.unit[:, far], radius)
            mixed[:, far] = (data.y[:, far] - tangent) ** 2
            leverage = (expansion(ridge.basis, ridge.factor.T, beyond, radius) ** 2).sum()
            share = data.weights[outer].mean() / data.weights.sum() / beyond.shape[1]
            options.append((radius, data.average(mixed) + share * noise * leverage))
        cost = np.array([error.sum() for _, error in options]) + _NEGLIGIBLE / 100
        tie = _RADIUS_TIE if data.space else _SKEWED_RADIUS_TIE
        good = np.flatnonzero(cost <= tie * cost.min())
        return options[good[0 if ridge.degree <= SAFE_DEGREE else -1]]

    def fit(self, degree: int) -> "TrustedFit":
        """The fit of a `degree` up to this one's, with its trust radius and errors."""
        ridge = self.ridge.refitted(degree, self.ridge.penalty)
        loo_error = ridge.data.average(self.squares[degree])
        return TrustedFit(ridge, *self.trust_radius(ridge), loo_error)


class TrustedFit(NamedTuple):
    """A polynomial that follows its tangent beyond a radius, and its mean squared errors (k,)."""

    ridge: Ridge
    trust_radius: float
    error: np.ndarray  # with the tangent, the directions' leverage and any overshoot
    loo_error: np.ndarray  # of the polynomial alone, as if the directions were known

    @property
    def function(self) -> Callable[[np.ndarray], np.ndarray]:
        """The map from coordinates (dim, n) to values (k, n). It does not keep the runs alive."""
        basis = self.ridge.basis
        coefficients = self.ridge.coefficients
        radius = self.trust_radius
        centre = self.ridge.centre
        half = self.ridge.half
        return lambda w: expansion(basis, coefficients, (w - centre) / half, radius)


def _overshoot(fit: TrustedFit, space: Space) -> np.ndarray:
    """The mean square (k,) by which a `fit`, at new points, goes far past the range of the runs."""
    w, weights = space.active_sample(fit.ridge.directions, _NEW_POINTS, 0, _NEW_WIDTH)
    values = fit.function(w / space.variance**0.5)
    y = fit.ridge.data.y
    low = y.min(axis=1, keepdims=True)
    high = y.max(axis=1, keepdims=True)
    beyond = values - np.clip(values, low - (high - low) / 2, high + (high - low) / 2)
    return beyond**2 @ weights / weights.sum()


def final_fit(
    data: RidgeData, directions: np.ndarray, top: int, penalty: Penalty, leverage: Any = 0.0
) -> TrustedFit:
    """Fit the best polynomial up to the degree `top` along `directions` (d, dim).

    `leverage` is what fitting the directions added to each run's. If the runs are a sample of a
    standard space, the degree is lowered while the fit overshoots at new points of that space.
    """
    count = count_off_median(data.y.T)
    if ((count > 0) & (count < min(RARE, data.count / 4))).any():
        top = min(top, SAFE_DEGREE)
    left_out = LeaveOneOut(fit_of_degree(data, directions, top, penalty), leverage)
    degree = left_out.best_degree()[1]
    fits = []
    while True:
        fit = left_out.fit(degree)
        overshoot = np.zeros(len(data.y))
        if data.space is not None and degree > SAFE_DEGREE and fit.loo_error.max() >= _CONVERGED:
            overshoot = _overshoot(fit, data.space)
        fits.append(fit._replace(error=fit.error + overshoot))
        if not (overshoot > _SLIGHT_OVERSHOOT * fit.error).any():
            return min(fits, key=lambda fit: fit.error.sum())
        degree = max(2 * degree // 3, SAFE_DEGREE)
