"""One output's distribution under changed inputs, from the predictor and a model of its errors.

The runs are no sample of the changed inputs, and weighting them would leave only a few. So the
output is taken to be the prediction plus two errors, both in proportion to the predictor's standard
deviation at the point:

- a *scatter*, drawn from the held-out residuals, which adds to the spread;
- an unknown *bias*, which moves all points the same way, and so gives the intervals.

The bias is the scatter over the root of the number of runs that resemble the new inputs. It grows
as those become a smaller share of all runs, and it is whole wherever no run is near.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from gas._analysis.aimed import rare
from gas._analysis.aimed.event import LEAST_PROBABILITY, Event
from gas._analysis.aimed.tail import Tail
from gas._analysis.change import Change
from gas._analysis.predictor import (
    PredictorRecord,
    conformal_half_widths,
    evaluate_predictor,
    widened_half_widths,
)
from gas._analysis.quadrature import REPLICATES, affordable, quadrature_size, student
from gas._base.sampling import substream

_POINTS = (16, 2**10)  # the range for one replicate
_RARE_POINTS, _RARE = 2**13, 0.02  # a smaller probability gets importance sampling
_INTERVAL_COST = 8  # of a point with its standard deviation, over one without
_MAX_VALUES = 2**18  # in a replicate
_LEVEL = 0.9  # of the intervals from which the standard deviation is taken
_LOCAL_BIAS = 0.25  # the share of the scatter's variance that is bias in a small region (tuned)


class OutputSample(NamedTuple):
    """k outputs at r replicates of n points. `weights` is (r, n), and the rest (k, r, n)."""

    values: np.ndarray  # the predictions
    draws: np.ndarray  # the predictions plus a random residual each
    deviations: np.ndarray  # the standard deviation of that residual
    extrapolation: np.ndarray  # what is added to that deviation far from the runs
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Scenario:
    """The outputs of a `predictor` under a `change`, from up to `most` points in a replicate."""

    predictor: PredictorRecord
    change: Change
    most: int = _POINTS[1]

    @functools.cached_property
    def _runs(self) -> np.ndarray:
        """For each output (2, k): how many runs resemble the new inputs, and their share."""
        found = np.empty((2, np.size(self.predictor.unexplained)))
        for held in self.predictor.held_out:
            ran = held.ran[: len(held.z)]
            old = held.weights[: len(held.z)][ran]
            new = old * self.change.nearness(held.z[ran])
            share = min((new.sum() ** 2 / (new**2).sum()) / (old.sum() ** 2 / (old**2).sum()), 1.0)
            found[:, held.outputs] = [[share * held.count], [share]]
        return found

    def _at(self, u: np.ndarray, seed: int) -> np.ndarray:
        """The first four fields (4, k, n) of an `OutputSample`, at normal scores `u` (n, d)."""
        points = self.change.points(rare.standard_points(self.change.inputs, u))
        values = evaluate_predictor(self.predictor, points)
        half = conformal_half_widths(self.predictor, points, values, _LEVEL)
        wider = widened_half_widths(self.predictor, points, values, _LEVEL, half)
        deviations, whole = (each / special.ndtri((1 + _LEVEL) / 2) for each in (half, wider))
        draws, rng = values.copy(), np.random.default_rng(seed)
        for held, scores in zip(
            self.predictor.held_out, self.predictor.residual_scores, strict=True
        ):
            shares = np.cumsum(held.weights[: len(held.z)][held.ran[: len(held.z)]])
            chosen = np.searchsorted(
                shares, shares[-1] * (rng.permutation(len(u)) + rng.random()) / len(u)
            )
            draws[held.outputs] += deviations[held.outputs] * scores[:, chosen]
        for ensemble in self.predictor.ensembles:
            draws[ensemble.outputs] = np.clip(draws[ensemble.outputs], *ensemble.limits)
        return np.array([values, draws, deviations, whole - deviations])

    def _sample(self, mixture: rare.Mixture, wanted: int) -> OutputSample:
        d, k = self.change.inputs.d, np.size(self.predictor.unexplained)
        cost = self.predictor.cost * _INTERVAL_COST * REPLICATES
        n = affordable(cost, (_POINTS[0], wanted), min(_MAX_VALUES / k, quadrature_size(d, wanted)))
        seeds = [substream(self.predictor.held_out[0].seed, "given", i) for i in range(REPLICATES)]
        points, weights = zip(*(mixture.draw(n, seed) for seed in seeds), strict=True)
        fields = np.stack([*map(self._at, points, seeds)], axis=2)
        return OutputSample(fields[0], fields[1], fields[2], fields[3], np.array(weights))

    @functools.cached_property
    def sample(self) -> OutputSample:
        """Sobol' points of the new inputs."""
        d = self.change.inputs.d
        return self._sample(rare.Mixture(np.zeros((1, d)), np.ones((1, d)), np.ones(1)), self.most)

    def bias(self, sample: OutputSample, output: int, share: float = 1.0) -> np.ndarray:
        """The likely size (r, n) of the bias, in an answer about this `share` of the inputs."""
        count, resembling = self._runs[:, output]
        local = 0.0 if self.predictor.noisy else _LOCAL_BIAS * (1 - resembling)
        kept = min(1 / (1 + count * share) + local, 1.0) ** 0.5
        return kept * sample.deviations[output] + sample.extrapolation[output]

    def mean(self, output: int) -> tuple[np.ndarray, float]:
        """Replicates (r,) of the mean, and its standard error."""
        replicates = self.sample.draws[output].mean(axis=1)
        sampling = replicates.std(ddof=1) / REPLICATES**0.5
        return replicates, float(np.hypot(sampling, self.bias(self.sample, output).mean()))

    def deviation(self, output: int) -> tuple[float, float]:
        """The standard deviation, and its standard error."""
        draws, bias = self.sample.draws[output], self.bias(self.sample, output)
        offsets = draws - draws.mean()
        if not (value := float(np.sqrt((offsets**2).mean()))):
            return 0.0, float(bias.mean())
        sampling = np.sqrt((offsets**2).mean(axis=1)).std(ddof=1) / REPLICATES**0.5
        # The scatter may be noise, which adds to the spread, or a misfit, which may not.
        scatter = abs(value - self.sample.values[output].std()) * (not self.predictor.noisy) / 2
        return value, float(
            np.linalg.norm([sampling, scatter, (np.abs(offsets) * bias).mean() / value])
        )

    def _rare_sample(self, output: int, event: Event, share: float | None = None) -> OutputSample:
        """A sample that covers an `event`, or the `share` of the inputs that is nearest to it."""
        inputs, seed = self.change.inputs, self.predictor.held_out[0].seed

        def margin(u: np.ndarray) -> np.ndarray:
            points = self.change.points(rare.standard_points(inputs, u))
            return event.margin(evaluate_predictor(self.predictor, points)[output])

        population = rare.subset_simulation(margin, inputs.d, seed, share)[0]
        return self._sample(rare.Mixture.around(population), _RARE_POINTS)

    def probability(self, output: int, event: Event) -> "Chance":
        """The probability of an `event`, summed over its rarer side."""
        sample = self.sample
        if (p := event.holds(sample.draws[output]).mean()) > 0.5:
            event, p = Event(event.above, event.below, not event.complement), 1 - p
        if p < _RARE and np.isfinite([event.above, event.below]).any():
            sample = self._rare_sample(output, event)
        inside = event.holds(sample.draws[output])
        margins = event.margin(sample.draws[output])
        margins = np.where(inside, np.minimum(margins, -1e-300), margins)
        bias = self.bias(sample, output, (sample.weights * inside).sum() / REPLICATES)
        return Chance(margins, bias, sample.weights, event.complement)

    def quantile(self, output: int, q: float) -> "Quantile":
        share, sample = min(q, 1 - q), self.sample
        if share < _RARE:
            sample = self._rare_sample(output, Event(0.0, np.inf, complement=q < 0.5), share)
        sign = 1.0 if q < 0.5 else -1.0  # which makes the tail the lower one
        return Quantile(
            sign * sample.draws[output],
            self.bias(sample, output, share),
            sample.weights,
            share,
            sign,
        )


class Chance(NamedTuple):
    """The weighted share of `margins` (r, n) below 0, or with `complement` that of the others."""

    margins: np.ndarray
    bias: np.ndarray
    weights: np.ndarray
    complement: bool
    # From aimed runs: the factor that corrects the predictor's probability, and its relative error.
    factor: float = 1.0
    error: float = 0.0

    def _sums(self, shift: float) -> np.ndarray:
        return self.factor * (self.weights * (self.margins < shift * self.bias)).sum(axis=1)

    @property
    def rare_value(self) -> float:
        return min(float(self._sums(0.0).mean()), 1.0)

    @property
    def value(self) -> float:
        return 1 - self.rare_value if self.complement else self.rare_value

    def rare_interval(self, level: float) -> tuple[float, float]:
        factor, value = student(level), self.rare_value
        other = factor * np.hypot(self._sums(0.0).std(ddof=1) / REPLICATES**0.5, self.error * value)
        down, up = (np.hypot(self._sums(side * factor).mean() - value, other) for side in (-1, 1))
        if value < LEAST_PROBABILITY:
            return 0.0, float(np.clip(value + up, LEAST_PROBABILITY, 1.0))
        return max(value - down, 0.0), min(value + up, 1.0)

    def interval(self, level: float) -> tuple[float, float]:
        low, high = self.rare_interval(level)
        return (1 - high, 1 - low) if self.complement else (low, high)

    def checked(self, tail: Tail, before: "Chance") -> "Chance":
        """Correct this by what a `tail` found of the same chance `before` the change."""
        if not (
            tail.value and before.rare_value and tail.forecast.event.complement == self.complement
        ):
            return self
        factor = tail.value / before.rare_value
        # The predictor's error may be another one now, so half of the correction counts as error.
        return self._replace(
            factor=factor, error=float(np.hypot(tail.error / tail.value, np.log(factor) / 2))
        )


class Quantile(NamedTuple):
    """`sign` times the value below which `draws` (r, n) have this `share` of their weight."""

    draws: np.ndarray
    bias: np.ndarray
    weights: np.ndarray
    share: float
    sign: float

    def _at(self, shift: float, rows: slice = slice(None)) -> float:
        draws, weights = (self.draws + shift * self.bias)[rows], self.weights[rows]
        return float(
            rare.weighted_quantile(
                draws.ravel(), weights.ravel(), np.array(self.share * len(draws))
            )
        )

    @property
    def value(self) -> float:
        return self.sign * self._at(0.0)

    def interval(self, level: float) -> tuple[float, float]:
        factor, value = student(level), self._at(0.0)
        replicates = [self._at(0.0, slice(i, i + 1)) for i in range(REPLICATES)]
        sampling = factor * np.std(replicates, ddof=1) / REPLICATES**0.5
        ends = (
            value + side * np.hypot(self._at(side * factor) - value, sampling) for side in (-1, 1)
        )
        low, high = sorted(self.sign * float(end) for end in ends)
        return low, high
