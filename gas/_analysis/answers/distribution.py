"""The distribution of one output, estimated from the predictor and corrected by held-out runs.

For a function h of the output f, with predictor g,

    E[h(f)] = E[h(g)] + E[h(f) − h(g)].

The first term is a sum over many quadrature points. The second is an average over the held-out
runs, and is the main source of error. This is the difference estimator of survey sampling, or a
control variate with coefficient 1. Powers for h give the standard deviation, and indicators give
probabilities. A quantile, and each end of its interval, is found by inverting the probabilities.

If the inputs' distribution is unknown, g is taken to be a constant, so that the same formulas give
the plain statistics of the rows.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gas._analysis.answers.point_masses import PointMasses
from gas._analysis.held_out import HeldOut
from gas._analysis.mean import shared_variance
from gas._analysis.predictor import REPLICATES
from gas._base.values import spread

_WINDOW = 10  # a residual is taken to be as likely this many runs higher or lower in rank (tuned)
_SYSTEMATIC = 0.5  # the net share of the errors across a limit that may go the same way (tuned)
TAIL_CORRELATION = 0.1  # of the predictor with its errors in tails that no run has reached (tuned)
_SKEW = 1.4  # widens the upper side, as unseen errors more often raise a variance (tuned)
_FEWEST_EVENTS = 2  # observed or expected among the runs, for a probability to be checked
_GRID, _ROUNDS = 16, 6  # the points in each round of the search for a quantile, and the rounds


def student(level: float) -> float:
    """Student's t quantile: the number of standard errors in half of an interval at `level`."""
    return float(special.stdtrit(REPLICATES - 1, (1 + level) / 2))


class Probability(NamedTuple):
    """Estimates of t probabilities. Each field is (t,)."""

    value: np.ndarray
    variance: np.ndarray
    step: np.ndarray  # how far one more event would move the value
    side: np.ndarray  # from −1 to 1: the direction in which unseen events would probably move it

    def interval(self, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Wilson's score interval, which is wider and off centre when there are few events."""
        centre = self.value + self.side * self.step * factor**2 / 2
        half = factor * np.sqrt(self.variance + (factor * self.step / 2) ** 2)
        return np.clip(centre - half, 0.0, 1.0), np.clip(centre + half, 0.0, 1.0)


class OutputDistribution:
    """The distribution of output `row` of the runs `held`, given that a run succeeds.

    `values` (replicates, n) are the predictions at quadrature points, which have `weights`.
    """

    def __init__(
        self, held: HeldOut, row: int, values: np.ndarray, weights: np.ndarray, unexplained: float
    ) -> None:
        self.held, self.row, self.values, self.quadrature_weights = held, row, values, weights
        self.ran, self.y, self.unexplained = held.ran, held.y[row], unexplained
        self.successful_y, self.held_out = self.y[self.ran], held.predicted[row]
        self.weights = held.weights / held.weights[self.ran].sum()
        self._predicted = self.held_out if held.has_distribution else np.full_like(self.y, values)
        # Which runs failed is partly chance. So an estimate's variance is at least this multiple of
        # the variance of the quantity that it averages.
        self._failure_noise = self.weights[~self.ran].sum() / held.count * held.has_distribution

    @classmethod
    def of_rows(cls, held: HeldOut, row: int, unexplained: float) -> "OutputDistribution":
        """The plain distribution of the runs, which makes no use of the predictor."""
        held, one = replace(held, has_distribution=False), np.ones((1, 1))
        return cls(held, row, one * np.nanmedian(held.y[row]), one, unexplained)

    def _average(self, terms: np.ndarray) -> np.ndarray:
        """The weighted average of `terms` (..., m) over the runs."""
        return np.einsum("...m,m->...", terms, self.weights)

    def _noise(self, variances: np.ndarray) -> np.ndarray:
        """The variance of an `_average` whose terms have these `variances` (..., m)."""
        return self.held.runs_per_group * np.einsum("...m,m->...", variances, self.weights**2)

    def _mean(self, values: np.ndarray, at_runs: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        """Estimate E[h(f)] and the estimate's variance. The arguments have had h applied."""
        sums = (values * self.quadrature_weights).sum(axis=1)
        # A failed run takes its prediction out of the sum, and puts the mean in its place.
        terms = np.where(self.ran, y, sums.mean()) - at_runs
        correction = self._average(terms)
        noise = self._noise((terms - correction * self.ran) ** 2)
        if self._failure_noise:
            variance = np.average((values - sums.mean()) ** 2, weights=self.quadrature_weights)
            noise = np.maximum(noise, self._failure_noise * variance)
        return sums.mean() + correction, noise + sums.var() / max(len(sums) - 1, 1)

    def deviation(self) -> tuple[float, float, float]:
        """The standard deviation, and the variance's relative standard errors down and up."""
        level, unit = np.median(self.successful_y), float(spread(self.successful_y[:, None])[0])
        if not unit:
            return 0.0, 0.0, 0.0
        values, predicted, y = ((v - level) / unit for v in (self.values, self._predicted, self.y))
        mean = self._mean(values, predicted, y)[0]
        variance, error = self._mean(*((v - mean) ** 2 for v in (values, predicted, y)))
        bessel = 1.0 if self.held.has_distribution else 1 - 1 / self.held.count
        variance = max(variance, 0.01) / bessel
        # A residual r changes a squared deviation by about 2r, which has four times its variance.
        shared = shared_variance(4 * self.unexplained, self.held.count) * self.held.has_distribution
        # Whatever `unexplained` holds beyond the held-out residuals is the error in the tails.
        at_runs = self._average(np.where(self.ran, y - predicted, 0.0) ** 2) / variance
        in_tails = max(self.unexplained - at_runs, 0.0) * self.held.has_distribution
        below = np.sqrt(error / variance**2 + shared + TAIL_CORRELATION**2 * in_tails)
        return unit * variance**0.5, below, below * (_SKEW + below)

    @functools.cached_property
    def _masses(self) -> PointMasses:
        runs = slice(None if self.held.has_distribution else 1)  # plain counts need no snapping
        return PointMasses.of(self.successful_y[runs], self._predicted[self.ran][runs])

    @functools.cached_property
    def _snapped(self) -> tuple[np.ndarray, np.ndarray]:
        """The predictions at the quadrature points and at the runs, snapped to point masses."""
        return self._masses.snapped(self.values), self._masses.snapped(self._predicted)

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The N predictions at the quadrature points in order, and cumulative weights (N + 1,)."""
        order = np.argsort(self._snapped[0], axis=None)
        shares = np.cumsum(self.quadrature_weights.ravel()[order])
        return self._snapped[0].ravel()[order], np.append(0.0, shares / shares[-1])

    def _cdf(self, t: np.ndarray, strict: bool) -> np.ndarray:
        """P(g ≤ t) for the predictor g, or P(g < t) if `strict`."""
        values, shares = self._sorted
        return shares[np.searchsorted(values, t, "left" if strict else "right")]

    @functools.cached_property
    def _windows(self) -> tuple[np.ndarray, np.ndarray]:
        """For each run, the range of `_cdf` over which its residual could as well have occurred."""
        first, last = (self._cdf(self._snapped[1], strict) for strict in (True, False))
        # Windows narrow towards the extremes, because the errors change fastest there.
        half = np.minimum(_WINDOW / len(self.y), np.minimum(last, 1 - first) + 1 / len(self.y))
        return np.maximum(first - half, 0.0), np.minimum(last + half, 1.0)

    def _corrections(self, t: np.ndarray, strict: bool) -> list[np.ndarray]:
        """The predictor's `_cdf` at limits `t`, and two versions (t, m) of each run's correction.

        The counted correction is 1[f ≤ t] − 1[g ≤ t]. It is unbiased but noisy, as it is 0 except
        for the few runs whose error crosses the limit. The smoothed correction averages the same
        difference as g moves over the run's window, with the residual held fixed.
        """
        t, is_below = t[:, None], np.less if strict else np.less_equal
        predicted, (low, high) = self._snapped[1], self._windows
        cdf, residuals = self._cdf(t, strict), np.where(self.ran, self.y - predicted, 0.0)
        moved = np.clip(self._cdf(t - residuals, strict), low, high) - np.clip(cdf, low, high)
        counted = np.where(self.ran, is_below(self.y, t), cdf) - is_below(predicted, t)
        smooth = self.ran & self.held.has_distribution
        if len(self._masses.values):  # do not smooth across a point mass, or onto one
            places = self.y, predicted, self._masses.snapped(t)
            of_run, of_prediction, of_limit = map(self._masses.segment, places)
            smooth = smooth & (of_run == of_limit) & (of_run == of_prediction) & (of_run % 2 == 0)
        return [cdf[:, 0], counted, np.where(smooth, moved / (high - low), counted)]

    def _corrected(self, cdf: np.ndarray, counted: np.ndarray, smooth: np.ndarray) -> Probability:
        """Blend the two `_corrections`, weighing the bias of smoothing against counting noise."""
        bernoulli = np.abs(smooth) * (1 - np.abs(smooth)) * self.ran  # the variance of a count
        bias, noise = (_SYSTEMATIC * self._average(bernoulli)) ** 2, self._noise(bernoulli)
        on_count = bias / (bias + noise + 1e-300)
        shift = self._average(smooth + on_count[:, None] * (counted - smooth))
        variance = self._noise((smooth - shift[:, None] * self.ran) ** 2) + on_count * noise
        crossed = self._average(np.abs(smooth))
        step = np.minimum(_SYSTEMATIC * crossed, 1 / self.held.count)
        side = shift / (crossed + 1e-300) * (1 - 2 * np.abs(shift))
        if len(self._masses.values):
            # The edge of a point mass is uncertain even if no run crossed it. The final predictor
            # also places that edge differently from the held-out fits, which doubles the variance.
            least = min(self.unexplained**0.5 * _WINDOW, 1.0) / self.held.count
            variance, step, side = 2 * variance, np.maximum(step, least), 0 * side
        return Probability(np.clip(cdf + shift, 0.0, 1.0), variance, step, np.clip(side, -1, 1))

    def _quadrature_variance(self, inside: np.ndarray) -> float:
        """The variance of the total weight of the quadrature points `inside` (replicates, n)."""
        if not self.held.has_distribution:
            return 0.0
        sums = (inside * self.quadrature_weights).sum(axis=1)
        return float(sums.var(ddof=1) / len(sums) + inside.size**-2.0)

    @functools.cached_property
    def _plain(self) -> "OutputDistribution":
        return self.of_rows(self.held, self.row, 0.0)

    def between(self, above: np.ndarray | None, below: np.ndarray, strict: bool) -> Probability:
        """P(`above` < f ≤ `below`) for t pairs of limits, or with < on the right if `strict`."""
        parts = self._corrections(below, strict)
        if above is not None:
            parts = [a - b for a, b in zip(parts, self._corrections(above, False), strict=True)]
        p = self._corrected(*parts)
        if self.ran.all() or not self.held.has_distribution:
            return p
        bernoulli = p.value * (1 - p.value)
        p = p._replace(variance=np.maximum(p.variance, self._failure_noise * bernoulli))
        # Correcting for failed runs can be noisier than simply counting the successful ones.
        plain = self._plain.between(above, below, strict)
        better = np.maximum(plain.variance, bernoulli / self.held.count) < p.variance
        return Probability(*np.where(better, plain, p))

    def probability(self, above: float, below: float) -> tuple[Probability, bool]:
        """P(`above` < f < `below`), and whether it is too near 0 or 1 for the runs to check."""
        estimate = self.between(np.array([above]), np.array([below]), True)
        inside = (above < self._snapped[0]) & (self._snapped[0] < below)
        variance = estimate.variance + self._quadrature_variance(inside)
        is_event = (above < self.successful_y) & (self.successful_y < below)
        p = float(estimate.value[0])
        rare = self._is_rare(is_event if p < 0.5 else ~is_event, p)
        return estimate._replace(variance=variance), rare

    def _is_rare(self, in_tail: np.ndarray, p: float) -> bool:
        """Whether too few runs are `in_tail`, and too few expected in a tail of p or 1 − p."""
        return bool(max(in_tail.sum(), min(p, 1 - p) * self.held.count) < _FEWEST_EVENTS)

    def _least_limit(self, reached: Callable[[Probability], np.ndarray]) -> float:
        """The least t for which P(f ≤ t) satisfies `reached`, by refining a grid of limits."""
        step = max(self.values.size // 512, 1)
        marks = np.unique(np.r_[self._sorted[0][::step], self._sorted[0][-1], self.successful_y])
        grid = marks[np.linspace(0, len(marks) - 1, _GRID).astype(int)]
        for _ in range(_ROUNDS):
            done = reached(self.between(None, grid, False))
            if done[0] or not done.any():
                return float(grid[0 if done[0] else -1])
            # A noisy estimate is not monotonic, so count the limits that fall short.
            short = max((~done).sum(), 1)
            low, high = grid[short - 1], grid[short]
            within = marks[(marks >= low) & (marks <= high)]
            if len(within) > _GRID // 2:
                grid = np.r_[low, within[np.linspace(0, len(within) - 1, _GRID).astype(int)], high]
            else:
                grid = np.linspace(low, high, _GRID)
        return float(high)

    def quantile(self, q: float) -> tuple[float, bool]:
        """The `q` quantile, and whether it lies too far out for the runs to check."""
        value = self._least_limit(lambda p: p.value >= q)
        beyond = self.successful_y >= value if q > 0.5 else self.successful_y <= value
        return value, self._is_rare(beyond, q)

    def quantile_interval(self, q: float, value: float, factor: float) -> tuple[float, float]:
        """The limits around the quantile `value` whose probability's interval contains `q`."""
        variance = self._quadrature_variance(self._snapped[0] <= value)

        def limit(end: int) -> float:
            return self._least_limit(
                lambda p: p._replace(variance=p.variance + variance).interval(factor)[end] >= q
            )

        return min(limit(1), value), max(limit(0), value)
