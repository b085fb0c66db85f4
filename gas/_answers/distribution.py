"""The distribution of one output, estimated from the predictor and corrected by held-out runs.

For a function h of the output f, with predictor g,

    E[h(f)] = E[h(g)] + E[h(f) − h(g)].

The first term is a sum over many quadrature points. The second is an average over the held-out
runs, and is the main source of error. This is the difference estimator of survey sampling, or a
control variate with coefficient 1. Powers for h give the standard deviation, and indicators give
probabilities. `band` joins those into one distribution function.

The same estimator serves changed inputs, with `moved_runs`. Its error then has a third part, which
is `unseen` by the runs. If the inputs' distribution is unknown, g is taken to be a constant, so
that the same formulas give the plain statistics of the rows.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gas._answers.point_masses import PointMasses
from gas._answers.unseen import Unseen, widened_end
from gas._base.values import spread
from gas._fitting.held_out import HeldOut
from gas._fitting.mean import shared_variance
from gas._fitting.quadrature import student
from gas._runs.heavy_tails import unseen_tail_errors

_WINDOW = 10  # a residual is taken to be as likely this many runs higher or lower in rank (tuned)
_SYSTEMATIC = 0.5  # the net share of the errors across a limit that may go the same way (tuned)
TAIL_CORRELATION = 0.1  # of the predictor with its errors in tails that no run has reached (tuned)
# A sum of fewer terms is uncertain by a factor of 2. That is mentioned if it is not negligible.
_FEW_TERMS = 10
_NEGLIGIBLE_ERROR = 1e-4
_UNCHECKED = 1.5  # the relative error of a variance that only the predictor shows
_SKEW = 1.4  # widens the upper side, as unseen errors more often raise a variance (tuned)


def cumulative(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `values` (n,) in ascending order, and the share (n + 1,) of the weight before each."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order])
    return values[order], np.append(0.0, shares / shares[-1])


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


class Deviation(NamedTuple):
    """An estimate of a standard deviation."""

    value: float
    below: float = 0.0  # this and the next: the variance's relative standard errors, down and up
    above: float = 0.0
    unseen: float = 0.0  # a further standard error

    def interval(self, level: float, front: float = 0.0) -> tuple[float, float]:
        """Formed on a log scale. `front` is the deviation if a front came here in one more run."""
        factor = student(level)
        # The relative error of a deviation is half that of its variance.
        low = self.value * np.exp(-factor / 2 * self.below)
        high = self.value * np.exp(min(factor / 2 * self.above, 700.0))
        low = widened_end(self.value, low, factor * self.unseen, -1)
        high = widened_end(self.value, high, factor * self.unseen, 1)
        return max(float(low), 0.0), max(float(high), front * (-np.log(1 - level)) ** 0.5)


class OutputDistribution:
    """The distribution of output `row` of the runs `held`, given that a run succeeds.

    `values` (replicates, n) are the predictions at quadrature points, which have `weights`.
    `unseen` is None if the runs are a sample of those points' distribution. The point `masses` are
    found from the runs, unless they are given.
    """

    def __init__(
        self,
        held: HeldOut,
        row: int,
        values: np.ndarray,
        weights: np.ndarray,
        unexplained: float,
        unseen: Unseen | None = None,
        masses: PointMasses | None = None,
    ) -> None:
        self.held = held
        self.row = row
        self.values = values
        self.quadrature_weights = weights
        self.unexplained = unexplained
        self.unseen = unseen
        self._masses = masses
        self.ran = held.ran
        self.y = held.y[row]
        self.successful_y = self.y[self.ran]
        self.held_out = held.predicted[row]
        self.weights = held.weights / held.weights[self.ran].sum()
        self._predicted = self.held_out if held.has_distribution else np.full_like(self.y, values)
        # Which runs failed is partly chance. So an estimate's variance is at least this multiple of
        # the variance of the quantity that it averages.
        self._failure_noise = self.weights[~self.ran].sum() / held.count * held.has_distribution

    @classmethod
    def of_rows(cls, held: HeldOut, row: int, unexplained: float) -> "OutputDistribution":
        """The plain distribution of the runs, which makes no use of the predictor."""
        held = replace(held, has_distribution=False)
        one = np.ones((1, 1))
        return cls(held, row, one * np.nanmedian(held.y[row]), one, unexplained)

    def _average(self, terms: np.ndarray) -> np.ndarray:
        """The weighted average of `terms` (..., m) over the runs."""
        return terms @ self.weights

    def _noise(self, variances: np.ndarray) -> np.ndarray:
        """The variance of an `_average` whose terms have these `variances` (..., m)."""
        return self.held.runs_per_group * (variances @ self.weights**2)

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

    @functools.cached_property
    def unit(self) -> float:
        """The plain standard deviation of the runs."""
        return float(spread(self.successful_y[:, None])[0])

    def _scaled(self) -> tuple[float, float, list[np.ndarray]]:
        """A level and a unit, and the arguments of `_mean` in those terms, which saves digits."""
        level = float(np.median(self.successful_y))
        unit = self.unit or float(np.ptp(self.values)) or 1.0
        return level, unit, [(v - level) / unit for v in (self.values, self._predicted, self.y)]

    @functools.cached_property
    def _in_tail(self) -> np.ndarray:
        """The `unseen_tail_errors` (2,)."""
        y = self.successful_y[:, None]
        residuals = y - self._predicted[self.ran, None]
        return unseen_tail_errors(y, residuals, self.weights[self.ran])[:, 0]

    def mean(self) -> tuple[float, float]:
        """The mean, and its standard error."""
        mean, error = min((each.seen_mean() for each in self._estimators), key=lambda m: m[1])
        return mean, np.hypot(error, self.unseen.mean_error if self.unseen else 0.0)

    def seen_mean(self) -> tuple[float, float]:
        """The mean, and the standard error that the runs show."""
        level, unit, (values, predicted, y) = self._scaled()
        mean, variance = self._mean(values, predicted, y)
        squares = self._average(np.where(self.ran, y - predicted, 0.0) ** 2)
        shared = shared_variance(squares, self.held.count) * self.held.has_distribution
        return level + unit * mean, np.hypot(unit * np.sqrt(variance + shared), self._in_tail[0])

    def deviation(self) -> Deviation:
        """The standard deviation."""
        found = Deviation(0.0)
        if self.unit:
            found = min((each.seen_deviation() for each in self._estimators), key=lambda d: d.below)
        elif self.unexplained >= 1 and np.ptp(self.values):  # the runs have missed a rare event
            weights = self.quadrature_weights
            variance = np.average((self.values - self.successful_y[0]) ** 2, weights=weights)
            found = Deviation(float(variance) ** 0.5, below=np.inf, above=_UNCHECKED)
        if self.unseen is None:
            return found
        _, unit, (values, *_) = self._scaled()
        offsets = values - np.average(values, weights=self.quadrature_weights)
        predicted = unit * np.average(offsets**2, weights=self.quadrature_weights) ** 0.5
        return found._replace(unseen=self.unseen.deviation_error(found.value, predicted))

    def seen_deviation(self) -> Deviation:
        """The standard deviation, with the errors that the runs show."""
        _, unit, (values, predicted, y) = self._scaled()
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
        above = np.hypot(below * (_SKEW + below), np.log1p(2 * self._in_tail[1] / variance) / 2)
        return Deviation(unit * variance**0.5, below, above)

    def unexplained_range(self) -> tuple[float, float] | None:
        """A rough 95% interval for `unexplained`, if it is a sum of only a few large terms.

        The sum is taken to have a gamma distribution, with Satterthwaite's count of its terms.
        """
        residuals = np.nan_to_num(self.y - self.held_out)
        terms = self.weights * (residuals / (np.abs(residuals).max() + 1e-300)) ** 2
        count = terms.sum() ** 2 / ((terms**2).sum() + 1e-300)
        if not 0 < count < _FEW_TERMS or self.unexplained < _NEGLIGIBLE_ERROR:
            return None
        low, high = self.unexplained * count / special.gammaincinv(count, [0.975, 0.025])
        return float(low), float(min(high, max(self.unexplained, 1.0)))

    @functools.cached_property
    def masses(self) -> PointMasses:
        if self._masses is not None:
            return self._masses
        runs = slice(None if self.held.has_distribution else 1)  # plain counts need no snapping
        return PointMasses.of(self.successful_y[runs], self._predicted[self.ran][runs])

    @functools.cached_property
    def snapped(self) -> tuple[np.ndarray, np.ndarray]:
        """The predictions at the quadrature points and at the runs, snapped to point masses."""
        return self.masses.snapped(self.values), self.masses.snapped(self._predicted)

    @functools.cached_property
    def ordered(self) -> tuple[np.ndarray, np.ndarray]:
        """The N predictions at the quadrature points in order, and cumulative weights (N + 1,)."""
        return cumulative(self.snapped[0].ravel(), self.quadrature_weights.ravel())

    def predictor_cdf(self, t: np.ndarray, strict: bool = False) -> np.ndarray:
        """P(g ≤ t) for the predictor g, or P(g < t) if `strict`."""
        values, shares = self.ordered
        return shares[np.searchsorted(values, t, "left" if strict else "right")]

    @functools.cached_property
    def _windows(self) -> tuple[np.ndarray, np.ndarray]:
        """For each run, the range of `predictor_cdf` in which its residual is as likely."""
        first, last = (self.predictor_cdf(self.snapped[1], strict) for strict in (True, False))
        # Windows narrow towards the extremes, because the errors change fastest there.
        half = np.minimum(_WINDOW / len(self.y), np.minimum(last, 1 - first) + 1 / len(self.y))
        return np.maximum(first - half, 0.0), np.minimum(last + half, 1.0)

    def _corrections(self, t: np.ndarray) -> list[np.ndarray]:
        """The `predictor_cdf` at limits `t`, and two versions (t, m) of each run's correction.

        The counted correction is 1[f ≤ t] − 1[g ≤ t]. It is unbiased but noisy, as it is 0 except
        for the few runs whose error crosses the limit. The smoothed correction averages the same
        difference as g moves over the run's window, with the residual held fixed.
        """
        t = t[:, None]
        predicted = self.snapped[1]
        low, high = self._windows
        cdf = self.predictor_cdf(t)
        residuals = np.where(self.ran, self.y - predicted, 0.0)
        moved = np.clip(self.predictor_cdf(t - residuals), low, high) - np.clip(cdf, low, high)
        counted = np.where(self.ran, self.y <= t, cdf) - (predicted <= t)
        smooth = self.ran & self.held.has_distribution
        if len(self.masses.values):  # do not smooth across a point mass, or onto one
            places = self.y, predicted, self.masses.snapped(t)
            of_run, of_prediction, of_limit = map(self.masses.segment, places)
            smooth = smooth & (of_run == of_limit) & (of_run == of_prediction) & (of_run % 2 == 0)
        return [cdf[:, 0], counted, np.where(smooth, moved / (high - low), counted)]

    def _corrected(self, cdf: np.ndarray, counted: np.ndarray, smooth: np.ndarray) -> Probability:
        """Blend the two `_corrections`, weighing the bias of smoothing against counting noise."""
        bernoulli = np.abs(smooth) * (1 - np.abs(smooth)) * self.ran  # the variance of a count
        bias = (_SYSTEMATIC * self._average(bernoulli)) ** 2
        noise = self._noise(bernoulli)
        on_count = bias / (bias + noise + 1e-300)
        shift = self._average(smooth + on_count[:, None] * (counted - smooth))
        variance = self._noise((smooth - shift[:, None] * self.ran) ** 2) + on_count * noise
        crossed = self._average(np.abs(smooth))
        step = np.minimum(_SYSTEMATIC * crossed, 1 / self.held.count)
        side = shift / (crossed + 1e-300) * (1 - 2 * np.abs(shift))
        if len(self.masses.values):
            # The edge of a point mass is uncertain even if no run crossed it. The final predictor
            # also places that edge differently from the held-out fits, which doubles the variance.
            least = min(self.unexplained**0.5 * _WINDOW, 1.0) / self.held.count
            variance = 2 * variance
            step = np.maximum(step, least)
            side = 0 * side
        return Probability(np.clip(cdf + shift, 0.0, 1.0), variance, step, np.clip(side, -1, 1))

    @functools.cached_property
    def _plain(self) -> "OutputDistribution":
        return self.of_rows(self.held, self.row, 0.0)

    @property
    def _estimators(self) -> list["OutputDistribution"]:
        """Correcting for failed runs can be noisier than simply counting the successful ones."""
        return [self] if self.ran.all() or not self.held.has_distribution else [self, self._plain]

    def between(self, above: np.ndarray | None, below: np.ndarray) -> Probability:
        """P(`above` < f ≤ `below`) for t pairs of limits, without the error of the quadrature."""
        parts = self._corrections(below)
        if above is not None:
            parts = [a - b for a, b in zip(parts, self._corrections(above), strict=True)]
        p = self._corrected(*parts)
        if len(self._estimators) == 1:
            return p
        bernoulli = p.value * (1 - p.value)
        p = p._replace(variance=np.maximum(p.variance, self._failure_noise * bernoulli))
        plain = self._plain.between(above, below)
        better = np.maximum(plain.variance, bernoulli / self.held.count) < p.variance
        return Probability(*np.where(better, plain, p))
