"""One distribution function with a confidence band, from which probabilities and quantiles come.

A probability is a height of the function, and a quantile is the place where it reaches a height.
Their intervals are read from the two edges of the band in the same way. So no two answers can
contradict each other.

`OutputDistribution` estimates P(f ≤ t) at about a hundred limits t. Noise can make those estimates
fall as t rises, so they are sorted, which never makes them worse (Chernozhukov, Fernández-Val and
Galichon 2009). Between the limits, they follow the predictor's own distribution function.

The runs could all have missed a small region, so no tail is bounded by less than that region's
probability. A tail is *unchecked* if fewer than two runs lie in it, and fewer than two are expected
to. Its probability may then also be 0.

Near a limit that runs were aimed at, the band is replaced by what those runs found. Farther away it
is kept, but held on the right side of that.
"""

import bisect
import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from gas._answers.distribution import OutputDistribution, cumulative
from gas._answers.tail import Tail
from gas._answers.unseen import widened_end
from gas._base.values import spread
from gas._fitting.quadrature import student

_LEVELS = special.ndtr(np.linspace(-4.4, 4.4, 45))  # the limits are these quantiles
_MAX_MASSES = 64  # point masses that get limits of their own
_FEWEST_EVENTS = 2
_ROUGH = 0.015  # standard deviations: residuals of this size indicate an equal bias (tuned)
# So many runs measure the bias in a tail. With as few as the second number beyond a limit, all of
# that bias counts (tuned).
_OUTER_RUNS = 16
_FEW_RUNS = 6
_BIASED_POINTS = 2**14  # the most quadrature points at which an unseen bias is tried
_ROUNDING = 1e-12  # in a sum of weights
_LEAST_SHARE = 1e-9  # of the runs in the interpolation, so that each of them is a step


def _just_below(t: np.ndarray | float) -> np.ndarray:
    """The limits that turn P(f ≤ t) into P(f < t)."""
    return np.nextafter(t, -np.inf)


def _least(marks: np.ndarray, height: Callable[[np.ndarray], np.ndarray], q: float) -> float:
    """The least of the `marks` at which the rising function `height` reaches `q`, by bisection."""
    at = bisect.bisect_left(marks, q * (1 - _ROUNDING), key=lambda t: float(height(t)))
    return float(marks[at])


class Band:
    """The distribution function of one output, with its edges at any confidence level."""

    def __init__(self, distribution: OutputDistribution, tails: Sequence[Tail] = ()) -> None:
        output = distribution.held.outputs[distribution.row]
        self.tails = [tail for tail in tails if tail.aim.output == output]
        self._aimed: dict[float, list[np.ndarray]] = {}  # each tail's `cdf`, by level
        self.distribution = distribution
        held = distribution.held
        order = np.argsort(distribution.successful_y)
        self._y = distribution.successful_y[order]
        self._count = held.count
        self._shares = np.append(0.0, np.cumsum(distribution.weights[distribution.ran][order]))
        self._run_share = np.clip(distribution.unexplained, _LEAST_SHARE, 1.0)

        steps = np.r_[self._y[:2], self._y[-2:], distribution.masses.values[:_MAX_MASSES]]
        limits = [steps, _just_below(steps)]
        for values, shares in ((self._y, self._shares), distribution.ordered):
            limits += [
                values[np.searchsorted(shares[1:-1], _LEVELS)],
                _just_below(values[:1]),
                values[-1:],
            ]
        self._limits = np.unique(np.concatenate(limits))
        estimate = distribution.between(None, self._limits)
        self._quadrature = self._quadrature_variance()
        variance = np.maximum(estimate.variance, self._tail_error(estimate.value) ** 2)
        self._estimate = estimate._replace(variance=variance + self._quadrature)
        self._places = self._place(self._limits)
        self._values = np.sort(estimate.value)
        self._values[[0, -1]] = 0.0, 1.0
        self._edges: dict[float, tuple[np.ndarray, np.ndarray]] = {}  # at the limits, by level
        self._biased: dict[float, list[tuple[np.ndarray, np.ndarray]]] = {}  # by level

    def _place(self, t: np.ndarray) -> np.ndarray:
        """The scale on which the band is interpolated: a blend of two distribution functions."""
        of_runs = self._shares[np.searchsorted(self._y, t, "right")]
        if not self.distribution.held.has_distribution:
            return of_runs
        return self.distribution.predictor_cdf(t) + self._run_share * of_runs

    def _quadrature_variance(self) -> np.ndarray:
        """The variance of the predictor's own distribution function at the limits."""
        if not self.distribution.held.has_distribution:
            return np.zeros(len(self._limits))
        cells = np.searchsorted(self._limits, self.distribution.snapped[0])
        size = len(self._limits)
        pairs = zip(cells, self.distribution.quadrature_weights, strict=True)
        sums = np.cumsum([np.bincount(cell, weights, size) for cell, weights in pairs], axis=1)
        return sums.var(axis=0, ddof=1) / len(sums) + cells.size**-2.0

    def runs_beyond(self, t: np.ndarray) -> np.ndarray:
        """How many runs lie on the rarer side of each of the limits `t`."""
        below = np.searchsorted(self._y, t, "right")
        return np.minimum(below, len(self._y) - below)

    def _tail_error(self, cdf: np.ndarray) -> np.ndarray:
        """A floor for the standard error of `cdf` at the limits that few runs lie beyond.

        So few runs may all miss a part of the limit's surface where the predictor is biased. That
        happens with kinks, and not with smooth models. So the bias is taken to grow as the square
        of the outermost runs' residuals, until it reaches the error of simply counting the runs.
        """
        distribution = self.distribution
        limits = self._limits
        if not distribution.held.has_distribution:
            return np.zeros(len(limits))
        predicted = distribution.snapped[1][distribution.ran]
        squares = (distribution.successful_y - predicted)[np.argsort(predicted)] ** 2
        bias = (
            np.where(cdf < 0.5, squares[:_OUTER_RUNS].mean(), squares[-_OUTER_RUNS:].mean()) ** 0.5
        )
        bias *= bias / (_ROUGH * spread(self._y[:, None])[0] + 1e-300)
        moved = np.diff(distribution.predictor_cdf(limits + [[-1], [1]] * bias), axis=0)[0] / 2
        beyond = np.maximum(self.runs_beyond(limits), 1)
        counting = np.minimum(cdf, 1 - cdf) / beyond**0.5
        return np.minimum(moved, counting) * np.minimum(_FEW_RUNS / beyond, 1.0) ** 2

    def _aimed_cdfs(self, level: float = 0.95) -> list[np.ndarray]:
        if level not in self._aimed:  # the latest aim goes last, and so has the last word
            self._aimed[level] = [tail.cdf(level) for tail in self.tails[::-1] if tail.is_one_sided]
        return self._aimed[level]

    def _with_aimed(self, t: np.ndarray, heights: np.ndarray, row: int, level: float) -> np.ndarray:
        """Replace `heights` at `t` near any aimed limit by this `row` of its `Tail.cdf`."""
        for aimed in self._aimed_cdfs(level):
            limits = aimed[0]
            theirs = np.interp(t, aimed[0], aimed[row])
            heights = np.where(
                t < limits[0],
                np.minimum(heights, theirs),
                np.where(t > limits[-1], np.maximum(heights, theirs), theirs),
            )
        return heights

    def tail_of(self, above: float, below: float) -> Tail | None:
        """The aimed runs that checked P(`above` < f < `below`), or a probability near it."""
        for tail in self.tails:
            if tail.aim.is_asked((above, below)):
                return tail
        limits = [limit for limit in (above, below) if np.isfinite(limit)]
        one_sided = [tail for tail in self.tails if tail.is_one_sided and len(limits) == 1]
        pairs = zip(one_sided, self._aimed_cdfs()[::-1], strict=False)
        return next((tail for tail, cdf in pairs if cdf[0, 0] <= limits[0] <= cdf[0, -1]), None)

    def cdf(self, t: np.ndarray) -> np.ndarray:
        """The estimate of P(f ≤ t)."""
        return self._with_aimed(t, np.interp(self._place(t), self._places, self._values), 1, 0.95)

    def _too_few(self, events: np.ndarray, probability: np.ndarray) -> np.ndarray:
        return np.maximum(events, probability * self._count + _ROUNDING) < _FEWEST_EVENTS

    def _unchecked(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the tail f ≤ t is unchecked, and whether the tail f > t is."""
        below = np.searchsorted(self._y, t, "right")
        cdf = self.cdf(t)
        return self._too_few(below, cdf), self._too_few(len(self._y) - below, 1 - cdf)

    def missable(self, level: float) -> np.ndarray:
        """The largest probability (2,), in each tail, of a region that the runs may have missed.

        For plain rows this is Clopper and Pearson's bound. With a predictor that expects nothing
        there either, it is the one-sided bound of Jeffreys, which is half as large. A sample that
        was widened has more runs in the tails, as their small weights show.
        """
        if not self.distribution.held.has_distribution:
            return np.full(2, special.betaincinv(1, self._count, (1 + level) / 2))
        weights = np.diff(self._shares)
        outer = np.array([weights[:_FEW_RUNS].mean(), weights[-_FEW_RUNS:].mean()])
        counts = np.maximum(self._count, 1 / (outer * self.distribution.held.runs_per_group))
        return special.betaincinv(0.5, counts + 0.5, level)

    def _edges_at_limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.sort(self._estimate.interval(student(level)))
        return np.minimum(low, self._values), np.maximum(high, self._values)

    def _biased_predictions(self, level: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """Predictions less their unseen bias, as they are, and plus it. Each is as in `ordered`."""
        distribution = self.distribution
        if distribution.unseen and level not in self._biased:
            values = distribution.values.ravel()[:_BIASED_POINTS]
            weights = distribution.quadrature_weights.ravel()[:_BIASED_POINTS]
            factors = student(level) * np.array([-1, 0, 1])
            shifted = (distribution.unseen.shifted(values, factor) for factor in factors)
            snapped = map(distribution.masses.snapped, shifted)
            self._biased[level] = [cumulative(each, weights) for each in snapped]
        return self._biased.get(level, [])

    def _unseen(self, t: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """How far an unseen bias could lower P(f ≤ t), and how far it could raise it."""
        if not (biased := self._biased_predictions(level)):
            return np.zeros(np.shape(t)), np.zeros(np.shape(t))
        most, plain, least = (shares[np.searchsorted(v, t, "right")] for v, shares in biased)
        down = np.maximum(plain - least, 0.0)
        up = np.maximum(most - plain, 0.0)
        masses = self.distribution.masses.values
        if not (at_mass := np.isin(t, masses) | np.isin(t, _just_below(masses))).any():
            return down, up
        # Predictions on a plateau do not show how many of them are near its edge. So as many are
        # taken to leave it as could join it.
        either = at_mass * np.maximum(np.maximum(down, up), self._edge_error(t, level))
        return np.maximum(down, either), np.maximum(up, either)

    def _edge_error(self, t: np.ndarray, level: float) -> np.ndarray:
        """A floor for the unseen error at point masses `t`. Only a `ChangedBand` has one."""
        return np.zeros(np.shape(t))

    def edges(self, t: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the interval of P(f ≤ t)."""
        if level not in self._edges:
            self._edges[level] = self._edges_at_limits(level)
        places = self._place(t)
        low, high = (np.interp(places, self._places, edge) for edge in self._edges[level])
        left, right = self._unchecked(t)
        missable = self.missable(level)
        low = np.where(left, 0.0, np.minimum(low, 1 - missable[1]))
        high = np.where(right, 1.0, np.maximum(high, missable[0]))
        if self.distribution.unseen:
            cdf = self.cdf(t)
            down, up = self._unseen(t, level)
            low = np.maximum(widened_end(cdf, low, down, -1), 0.0)
            high = np.minimum(widened_end(cdf, high, up, 1), 1.0)
        low = self._with_aimed(t, low, 2, level)
        high = self._with_aimed(t, high, 3, level)
        return np.where(t >= np.finfo(float).max, 1.0, low), np.where(t == -np.inf, 0.0, high)

    def probability(self, above: float, below: float) -> tuple[float, bool]:
        """P(`above` < f < `below`), and whether it is too near 0 or 1 for the runs to check."""
        tail = self.tail_of(above, below)
        if tail and not tail.is_one_sided:
            return tail.asked(0.95)[0], False
        p = float(np.diff(self.cdf(np.array([above, _just_below(below)])))[0])
        inside = int(((above < self._y) & (self._y < below)).sum())
        unchecked = self._too_few(np.array([inside, len(self._y) - inside]), np.array([p, 1 - p]))
        return p, bool(unchecked.any() and not tail and np.isfinite([above, below]).any())

    def probability_interval(self, above: float, below: float, level: float) -> tuple[float, float]:
        """The interval of P(`above` < f < `below`)."""
        if (tail := self.tail_of(above, below)) and not tail.is_one_sided:
            return tail.asked(level)[1:]
        t = np.array([above, _just_below(below)])
        low, high = self.edges(t, level)
        least = max(low[1] - high[0], 0.0)
        most = min(high[1] - low[0], 1.0)
        if not np.isfinite([above, below]).all():
            return float(least), float(most)
        # The errors at two limits partly cancel, so a direct estimate has a narrower interval.
        p, unchecked = self.probability(above, below)
        direct = self.distribution.between(t[:1], t[1:])
        quadrature = np.interp(self._place(t), self._places, self._quadrature)
        direct = direct._replace(variance=direct.variance + quadrature.sum())
        start, end = (
            float(end[0] - direct.value[0]) + p for end in direct.interval(student(level))
        )
        down, up = self._unseen(t, level)
        start = float(widened_end(p, start, up[0] + down[1], -1))
        end = float(widened_end(p, end, down[0] + up[1], 1))
        if unchecked:
            missable = self.missable(level).max()
            start, end = (0.0, max(end, missable)) if p < 0.5 else (min(start, 1 - missable), 1.0)
        return min(max(start, float(least)), p), max(min(end, float(most)), p)

    @functools.cached_property
    def _marks(self) -> np.ndarray:
        """Every value at which the band has a step, between −∞ and ∞."""
        has_predictor = self.distribution.held.has_distribution
        predicted = self.distribution.ordered[0] if has_predictor else self._y
        aimed = (cdf[0] for cdf in self._aimed_cdfs())
        return np.unique(np.concatenate([[-np.inf, np.inf], predicted, self._y, *aimed]))

    def quantile(self, q: float) -> tuple[float, bool]:
        """The `q` quantile, and whether it lies too far out for the runs to check."""
        value = _least(self._marks, self.cdf, q)
        beyond = self._y >= value if q > 0.5 else self._y <= value
        unchecked = self._too_few(beyond.sum(), np.array(min(q, 1 - q)))
        return value, bool(unchecked) and not self.tail_of(value, np.inf)

    def quantile_interval(self, q: float, level: float) -> tuple[float, float]:
        """The least limits at which the upper edge of the band, and its lower edge, reach `q`."""
        least = -np.finfo(float).max  # the upper edge may reach q at every finite limit
        marks = self._marks
        if biased := self._biased_predictions(level):
            marks = functools.reduce(np.union1d, [biased[0][0], biased[2][0], marks])
        low = _least(marks, lambda t: self.edges(np.maximum(t, least), level)[1], q)
        high = _least(marks, lambda t: self.edges(t, level)[0], q)
        unseen = self.distribution.unseen
        return unseen.bounded(low, high) if unseen else (low, high)
