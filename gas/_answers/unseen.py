"""The part of an answer's error that the runs have not seen.

Held-out residuals measure the predictor's error over the runs' own distribution. Under any other,
the predictor may also have a *bias*, which moves all its values the same way. That has two parts:

- a share of the predictor's standard deviation, which grows as fewer runs resemble the new inputs;
- an *extrapolation*, at points that are far from all runs or beyond the range that they explored.

Both are 0 if the runs are a sample of the inputs that are asked about.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gas._base.values import spread, varies
from gas._fitting.held_out import HeldOut
from gas._fitting.predictor import (
    PredictorRecord,
    conformal_half_widths,
    evaluate_predictor,
    widened_half_widths,
)
from gas._fitting.quadrature import affordable, quadrature_size
from gas._inputs.changes import Change, normal_scores
from gas._inputs.inputs import Inputs
from gas._inputs.points import Points, points_of
from gas._kernels.marginals import MAX_SCORE

_PROBE_POINTS = (64, 1024)  # their range
_PROBE_COST = 64  # of a point with its standard deviation, over the time that a prediction may take
_LEVEL = 0.9  # of the intervals from which the standard deviation is taken
_LOCAL_BIAS = 0.25  # the share of a misfit's variance that is bias in a small region (tuned)
_LEAST_WIDTH = 0.3  # standard deviations within which a run counts as at a fixed value (tuned)
_BOX_SCORE = 4.0  # of a bound of the box, whose normal score is infinite


def widened_end(value: Any, end: Any, extra: Any, side: int) -> Any:
    """Move an interval's `end` to this `side` of the `value`, to allow for an `extra` error."""
    with np.errstate(invalid="ignore"):  # an infinite end stays
        gap = np.abs(end - value)
        return end + side * np.nan_to_num(np.hypot(gap, extra) - gap)


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> float:
    """That of weighted `values` (n,), in any units. It is never quite 0."""
    unit = np.abs(values).max() + 1e-300
    return float(unit * np.average((values / unit) ** 2, weights=weights) ** 0.5) + 1e-300


class Probe(NamedTuple):
    """What a predictor of k outputs knows at n weighted points."""

    values: np.ndarray  # this and the next two are (k, n)
    deviations: np.ndarray  # the standard deviation of a run's residual
    extrapolation: np.ndarray
    scores: np.ndarray  # (d, n)
    weights: np.ndarray  # (n,)


def probe_size(predictor: PredictorRecord) -> int:
    """How many points a probe has time and memory for."""
    fitting = quadrature_size(
        predictor.subspace.inputs.d, _PROBE_POINTS[1], 4 * np.size(predictor.unexplained)
    )
    return affordable(predictor.cost * _PROBE_COST, _PROBE_POINTS, fitting)


def probe(predictor: PredictorRecord, points: Points, weights: np.ndarray) -> Probe:
    values = evaluate_predictor(predictor, points)
    half = conformal_half_widths(predictor, points, values, _LEVEL)
    wider = widened_half_widths(predictor, points, values, _LEVEL, half)
    to_deviation = 1 / special.ndtri((1 + _LEVEL) / 2)
    extrapolation = (wider - half) * to_deviation
    deviations = half * to_deviation
    for held in predictor.held_out:  # no point is less sure than if there were no fit at all
        y = held.y[:, held.ran]
        offsets = values[held.outputs] - np.median(y, axis=1, keepdims=True)
        blind = np.where(varies(y.T), spread(y.T), np.inf)[:, None] + np.abs(offsets) / 2
        deviations[held.outputs] = np.minimum(deviations[held.outputs], blind)
    return Probe(values, deviations, extrapolation, points.scores, weights)


def _nearness(inputs: Inputs, held: HeldOut, before: Probe, after: Probe) -> np.ndarray:
    """The old weights of the successful runs that have a point, and new ones (2, m).

    The new ones suit the changed inputs, and are rough: each input's scores are taken to be normal,
    both `before` and `after`.
    """

    def normal(scores: np.ndarray) -> np.ndarray:
        most = _BOX_SCORE if inputs.standard.bounded else MAX_SCORE
        return normal_scores(inputs, scores).clip(-most, most)

    ran = held.ran[: len(held.z)]
    runs = points_of(inputs, held.z[ran]).scores
    old = held.weights[: len(held.z)][ran]

    def log_density(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        mean = np.average(normal(scores), 1, weights, keepdims=True)
        variance = np.average((normal(scores) - mean) ** 2, 1, weights, keepdims=True)
        return -((normal(runs) - mean) ** 2) / (2 * variance + 2 * _LEAST_WIDTH**2)

    sampled = (before.scores, before.weights) if held.is_sample else (runs, old)
    logs = (log_density(after.scores, after.weights) - log_density(*sampled)).sum(axis=0)
    return np.array([old, old * np.exp(logs - logs.max())])


def _shortfall(residuals: np.ndarray, weights: np.ndarray, output: int, at: Probe) -> float:
    """How much larger the weighted `residuals` (m,) are than the deviations `at` a probe."""
    actual = root_mean_square(residuals, weights)
    expected = root_mean_square(at.deviations[output], at.weights)
    return actual * (1 - min(expected / actual, 1.0) ** 2) ** 0.5


@dataclass(frozen=True, eq=False)
class Unseen:
    """The possible bias of one output, at the n points of a probe."""

    values: np.ndarray  # this and the next three are (n,)
    deviations: np.ndarray
    extrapolation: np.ndarray
    weights: np.ndarray
    resemblance: float  # from 0 to 1
    count: float  # of the runs
    least: float  # the size of those errors that only a few runs show, and the deviations do not
    is_noise: bool  # whether the residuals are known to be noise, which has no local bias
    limits: tuple[float, float]  # to which predictions are clipped
    bounds: tuple[float, float]  # the same, or 0 if all runs and predictions are on one side of it

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.values)

    def _like(self, values: np.ndarray) -> np.ndarray:
        """For each of the `values`, the point of the probe that has the next larger prediction."""
        return self._order[np.searchsorted(self.values[self._order[:-1]], values)]

    def is_clipped(self, values: np.ndarray) -> np.ndarray:
        """A prediction at a bound lies mostly deep in a plateau, where an error changes nothing."""
        return (values <= self.limits[0]) | (values >= self.limits[1])

    @functools.cached_property
    def _misfit_share(self) -> float:
        """The residuals' share of the variance. It is 1 at a single point, where all is bias."""
        residual = root_mean_square(self.deviations, self.weights)
        offsets = self.values - np.average(self.values, weights=self.weights)
        return (residual / np.hypot(residual, root_mean_square(offsets, self.weights))) ** 2

    def _seen_bias(self, deviations: np.ndarray, share: float) -> np.ndarray:
        """The part of the `deviations` that is bias, in an answer about a `share` of the inputs."""
        averaged = 1 / (1 + self.count * self.resemblance * share)
        local = 0.0 if self.is_noise else max(_LOCAL_BIAS, self._misfit_share)
        parts = min(averaged + local, 1.0) ** 0.5 * deviations, averaged**0.5 * self.least
        return (1 - self.resemblance) ** 0.5 * np.hypot(*parts)

    @property
    def bias(self) -> np.ndarray:
        """The likely size (n,) of the bias, in an answer about all of the inputs."""
        return self._seen_bias(self.deviations, 1.0) + self.extrapolation

    def deviations_at(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation of the residuals of other points, which have these `values`."""
        return self.deviations[self._like(values)] * ~self.is_clipped(values)

    def shifted(self, values: np.ndarray, factor: float, share: float = 1.0) -> np.ndarray:
        """Predictions at other points, after adding `factor` times the bias of each."""
        bias = self._seen_bias(self.deviations[self._like(values)], share)
        bias *= ~self.is_clipped(values)
        bias += self.extrapolation[self._like(values)]
        return np.clip(values + factor * bias, *self.limits)

    def elsewhere(self, output: int, before: Probe, after: Probe) -> "Unseen":
        """The same at the points of other probes, such as those of a rare event.

        It leaves out any bias that the plain answer allows for already.
        """
        return replace(
            self,
            values=after.values[output],
            deviations=after.deviations[output],
            extrapolation=np.maximum(after.extrapolation - before.extrapolation, 0.0)[output],
            weights=after.weights,
        )

    @property
    def mean_error(self) -> float:
        return float(np.average(self.bias, weights=self.weights))

    def deviation_error(self, deviation: float, predicted: float) -> float:
        """The error of a standard `deviation`, which without the residuals would be `predicted`."""
        offsets = np.abs(self.values - np.average(self.values, weights=self.weights))
        leverage = self.weights * offsets if offsets.any() else self.weights
        # The residuals may be noise, which adds to the spread, or a misfit, which may not.
        misfit = 0.0 if self.is_noise else (1 - self.resemblance) * (deviation - predicted) / 2
        return float(np.hypot(np.average(self.bias, weights=leverage), misfit))

    @property
    def mean_square(self) -> float:
        """That of the extrapolation."""
        return float(np.average(self.extrapolation**2, weights=self.weights))

    def bounded(self, low: float, high: float) -> tuple[float, float]:
        """Keep the finite ends of an interval within the `bounds`."""
        return (
            max(low, self.bounds[0]) if np.isfinite(low) else low,
            min(high, self.bounds[1]) if np.isfinite(high) else high,
        )


def unseen_errors(predictor: PredictorRecord, before: Probe, after: Probe) -> list[Unseen]:
    """What is unseen of each output, given probes of one sample `before` and `after` a change."""
    limits = np.empty((2, len(after.values)))
    for ensemble in predictor.ensembles:
        limits[:, ensemble.outputs] = ensemble.limits[:, :, 0]
    by_output = {}
    for held in predictor.held_out:
        old, new = _nearness(predictor.subspace.inputs, held, before, after)
        # The effective share of the runs that is left by the new weights.
        counts = [weights.sum() ** 2 / (weights**2).sum() for weights in (new, old)]
        resemblance = min(counts[0] / counts[1], 1.0)
        count = held.count
        for row, i in enumerate(held.outputs.tolist()):
            y = held.y[row, held.ran]
            residuals = (y - held.predicted[row, held.ran])[: len(old)]
            shortfalls = _shortfall(residuals, old, i, before), _shortfall(residuals, new, i, after)
            # The plain answers' errors allow for a sample's own far points already.
            allowed = before.extrapolation[i] if held.is_sample else 0.0
            every_value = np.append(y, after.values[i])
            by_output[i] = Unseen(
                after.values[i],
                after.deviations[i],
                np.maximum(after.extrapolation[i] - allowed, 0.0),
                after.weights,
                resemblance,
                count,
                least=max(shortfalls),
                is_noise=bool(predictor.noisy),
                limits=(limits[0, i], limits[1, i]),
                bounds=(
                    max(limits[0, i], 0.0 if every_value.min() >= 0 else -np.inf),
                    min(limits[1, i], 0.0 if every_value.max() < 0 else np.inf),
                ),
            )
    return [by_output[i] for i in range(len(by_output))]


def inputs_probe(predictor: PredictorRecord, n: int, change: Change | None = None) -> Probe:
    """A probe of n points of the inputs, or of a `change` of them."""
    return probe(predictor, *predictor.quadrature("probe", 0, n, change))


def plain_unseen(predictor: PredictorRecord) -> list[Unseen]:
    """What is unseen under the declared inputs, if the rows of a table do not follow those."""
    own = inputs_probe(predictor, probe_size(predictor))
    return unseen_errors(predictor, own, own)
