"""Small probabilities and far quantiles under changed inputs, carried over from the plain ones.

The moved runs are too few to check a small probability. But the real runs may have checked the same
limit, where it was commoner or where they were aimed at it. So the predictor only says by what
factor the odds of passing the limit change, and that factor multiplies the odds of the plain answer
and of both its ends. The interval also allows for the factor's sampling error and unseen bias.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gas._answers.band import Band
from gas._answers.distribution import OutputDistribution
from gas._answers.event import LEAST_PROBABILITY, Event
from gas._answers.point_masses import PointMasses
from gas._answers.rare import weighted_quantile
from gas._answers.unseen import Unseen, widened_end
from gas._fitting.quadrature import student

_SIMILAR = 2.0  # an answer that no run has checked is carried over only within this factor
_LEAST_LEVEL = 1e-15  # keeps a probability away from 0 and 1, where its odds are not finite


class Draws(NamedTuple):
    """One output at r replicates of n weighted points. The arrays are (r, n)."""

    predicted: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray  # whose sum over a region, in each replicate, is its probability
    masses: PointMasses
    unseen: Unseen

    def _values(self, predicted: np.ndarray) -> np.ndarray:
        residuals = self.residuals * ~self.unseen.is_clipped(predicted)
        values = self.masses.snapped(predicted) + residuals
        return self.masses.snapped(np.clip(values, *self.unseen.limits))

    def values(self, factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        """The output, if the predictor is off by `factor` times its bias in a small `share`."""
        return self._values(self.unseen.shifted(self.predicted, factor, share))

    def chances(self, inside: Any) -> np.ndarray:
        """Each replicate's probability (r,) of the points that are `inside`."""
        return (self.weights * inside).sum(axis=1)

    def extreme_chances(self, event: Event, factor: float, share: float) -> tuple[float, float]:
        """The least and greatest probability of an `event` that such a bias allows."""
        low, high = (self.unseen.shifted(self.predicted, k, share) for k in (-factor, factor))
        central = np.clip((event.above + event.below) / 2, low, high)
        inside = np.array([event.holds(self._values(each)) for each in (low, central, high)])
        return self.chances(inside.all(axis=0)).mean(), self.chances(inside.any(axis=0)).mean()


class Paired(NamedTuple):
    """The output at the same points, `before` and `after` a change."""

    before: Draws
    after: Draws
    resolution: float  # the points cannot tell a smaller probability from 0


# Gives points that cover an event, or the share of the new inputs that is nearest to the event.
Sampler = Callable[[Event, float | None], Paired | None]


def _times_odds(p: float, factor: float) -> float:
    """The probability whose odds are `factor` times those of `p`."""
    return min(p * factor / (1 + p * (factor - 1)), 1.0) if p < 1 else 1.0


def _odds(p: float) -> float:
    return p / max(1 - p, _LEAST_LEVEL)


def _standard_error(replicates: np.ndarray) -> float:
    return float(replicates.std(ddof=1) / len(replicates) ** 0.5)


class Chance:
    """The probability of the rare `event`, after the change that `paired` points describe."""

    def __init__(self, original: Band, event: Event, paired: Paired) -> None:
        self._original = original
        self._event = event
        self._paired = paired
        before, after = (draws.chances(event.holds(draws.values())) for draws in paired[:2])
        self._before = float(before.mean())
        self._after = float(after.mean())
        self.factor = self._factor(self._after)
        self._error = 0.0  # of the factor's logarithm
        if self._before and self._after:
            self._error = _standard_error(after / self._after - before / self._before)

        plain, self.is_unchecked = original.probability(event.above, event.below)
        self.value = self._carried(plain, self.factor)
        checked = 1 - plain if event.complement else plain
        if checked and self._before:
            # The runs corrected the predictor under the old inputs. That correction may not suit
            # the new ones, so up to half of it counts as an error.
            changed = 1 - paired.after.unseen.resemblance
            self._error = np.hypot(self._error, changed * np.log(checked / self._before) / 2)

    def _factor(self, after: float, least: float = 0.0) -> float:
        before = self._before + least
        return _odds(after + least) / _odds(before) if before else 1.0

    def _carried(self, p: float, factor: float) -> float:
        """Apply the event's `factor` to `p`, which is a probability of what was asked."""
        if self._event.complement:
            return _times_odds(p, 1 / factor) if factor else 1.0
        return _times_odds(p, factor)

    def interval(self, level: float) -> tuple[float, float]:
        event = self._event
        errors = student(level)
        least, most = self._paired.after.extreme_chances(event, errors, self._after)
        slack = np.exp(errors * self._error)
        factors = [self._factor(least) / slack, self._factor(most, self._paired.resolution) * slack]
        if event.complement:  # a likelier complement lowers the probability that was asked for
            factors.reverse()
        ends = self._original.probability_interval(event.above, event.below, level)
        low, high = map(self._carried, ends, factors)
        if self.value < LEAST_PROBABILITY:
            return 0.0, max(high, LEAST_PROBABILITY)
        if self.value > 1 - LEAST_PROBABILITY:
            return min(low, 1 - LEAST_PROBABILITY), 1.0
        return min(low, self.value), max(high, self.value)


class Quantile:
    """The far quantile at `q` after a change.

    The predictor says at which level the plain distribution has the same value. The plain quantile
    at that level then gives the runs' correction and the interval.
    """

    def __init__(self, original: Band, q: float, paired: Paired) -> None:
        self._original = original
        self._after = paired.after
        self._share = min(q, 1 - q)
        self._sign = 1.0 if q < 0.5 else -1.0  # which makes the tail the lower one
        before, after = (self._sign * draws.values() for draws in paired[:2])
        self._predicted = self._limit(after, paired.after.weights, self._share)
        self.factor = paired.before.chances(before <= self._predicted).mean()
        self.factor /= paired.after.chances(after <= self._predicted).mean() or np.nan
        share = np.clip(self._share * np.nan_to_num(self.factor), _LEAST_LEVEL, 1 - _LEAST_LEVEL)
        self._level = q + self._sign * (share - self._share)

        def shift(rows: slice) -> float:
            new = self._limit(after[rows], paired.after.weights[rows], self._share)
            return new - self._limit(before[rows], paired.before.weights[rows], share)

        self._shift = self._sign * shift(slice(None))
        self._error = _standard_error(np.array([shift(slice(i, i + 1)) for i in range(len(after))]))
        plain, self.is_unchecked = original.quantile(self._level)
        self.value = plain + self._shift

    @staticmethod
    def _limit(values: np.ndarray, weights: np.ndarray, share: float) -> float:
        total = np.array(share * len(values))
        return float(weighted_quantile(values.ravel(), weights.ravel(), total))

    def interval(self, level: float) -> tuple[float, float]:
        errors = student(level)
        ends = []
        plain = self._original.quantile_interval(self._level, level)
        for side, end in zip((-1, 1), plain, strict=True):
            biased = self._sign * self._after.values(side * errors, self._share)
            bias = self._limit(biased, self._after.weights, self._share) - self._predicted
            extra = np.hypot(bias, errors * self._error)
            ends.append(float(widened_end(self.value, end + self._shift, extra, side)))
        return self._after.unseen.bounded(*ends)


Carried = TypeVar("Carried", Chance, Quantile)


class ChangedBand(Band):
    """The band of the moved runs, except where an answer is carried over from the `original`."""

    def __init__(self, distribution: OutputDistribution, original: Band, sampler: Sampler) -> None:
        self._original = original
        super().__init__(distribution)
        self._sampler = sampler
        self._chances: dict[tuple[float, float], Chance | None] = {}
        self._quantiles: dict[float, Quantile | None] = {}

    def runs_beyond(self, t: np.ndarray) -> np.ndarray:
        """Real runs beyond a limit have checked the predictor there, wherever they move to."""
        return np.maximum(super().runs_beyond(t), self._original.runs_beyond(t))

    def missable(self, level: float) -> np.ndarray:
        return self._original.missable(level)  # moving the runs shows no more of the tails

    def _edge_error(self, t: np.ndarray, level: float) -> np.ndarray:
        """Only real runs show how well the edge of a point mass is placed, so their error stays."""
        unseen = self.distribution.unseen
        assert unseen is not None
        low, high = self._original.edges(t, level)
        new, old = (p * (1 - p) for p in (self.cdf(t), self._original.cdf(t)))
        narrowing = np.sqrt(np.minimum(new / (old + _LEAST_LEVEL), 1.0))
        return np.sqrt(1 - unseen.resemblance) * narrowing * (high - low) / 2

    def _is_carried(self, is_rare: bool, above: float, below: float) -> bool:
        """Whether real runs say more of these limits than the moved ones do."""
        original = self._original
        limits = [limit for limit in (above, below) if np.isfinite(limit)]
        if original.tail_of(above, below) or any(original.tail_of(t, np.inf) for t in limits):
            return True
        is_checked = not original.probability(above, below)[1]
        return is_rare and bool(limits) and (is_checked or bool(original.tails))

    def _carried_chance(self, above: float, below: float) -> Chance | None:
        p, is_unchecked = super().probability(above, below)
        is_rare = is_unchecked or min(p, 1 - p) < self.missable(0.95).max()
        event = Event(above, below, complement=p > 0.5)
        if self._is_carried(is_rare, above, below) and (paired := self._sampler(event, None)):
            return _if_sound(Chance(self._original, event, paired))
        return None

    def _carried_quantile(self, q: float) -> Quantile | None:
        limit, is_unchecked = super().quantile(q)
        share = min(q, 1 - q)
        is_rare = is_unchecked or share <= self.missable(0.95)[int(q > 0.5)]
        tail = Event(0.0, np.inf, complement=q < 0.5)
        if self._is_carried(is_rare, limit, np.inf) and (paired := self._sampler(tail, share)):
            return _if_sound(Quantile(self._original, q, paired))
        return None

    def _chance(self, above: float, below: float) -> Chance | None:
        if (above, below) not in self._chances:
            self._chances[above, below] = self._carried_chance(above, below)
        return self._chances[above, below]

    def _quantile(self, q: float) -> Quantile | None:
        if q not in self._quantiles:
            self._quantiles[q] = self._carried_quantile(q)
        return self._quantiles[q]

    def probability(self, above: float, below: float) -> tuple[float, bool]:
        if chance := self._chance(above, below):
            return chance.value, chance.is_unchecked
        return super().probability(above, below)

    def probability_interval(self, above: float, below: float, level: float) -> tuple[float, float]:
        if chance := self._chance(above, below):
            return chance.interval(level)
        return super().probability_interval(above, below, level)

    def quantile(self, q: float) -> tuple[float, bool]:
        if quantile := self._quantile(q):
            return quantile.value, quantile.is_unchecked
        return super().quantile(q)

    def quantile_interval(self, q: float, level: float) -> tuple[float, float]:
        if quantile := self._quantile(q):
            return quantile.interval(level)
        return super().quantile_interval(q, level)


def _if_sound(answer: Carried) -> Carried | None:
    """A plain answer that no run has checked says nothing of a much larger or smaller one."""
    is_similar = 1 / _SIMILAR < answer.factor < _SIMILAR
    return answer if is_similar or not answer.is_unchecked else None
