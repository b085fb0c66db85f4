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

from gas._analysis.change import Change, normal_scores
from gas._analysis.held_out import HeldOut
from gas._analysis.predictor import (
    PredictorRecord,
    conformal_half_widths,
    evaluate_predictor,
    widened_half_widths,
)
from gas._analysis.quadrature import affordable, points_of, quadrature_size
from gas._base.values import spread
from gas._fitting.ensemble.coordinates import Points
from gas._model.inputs.inputs import Inputs

_PROBE_POINTS = (64, 1024)  # their range
_PROBE_COST = 64  # of a point with its standard deviation, over the time that a prediction may take
_LEVEL = 0.9  # of the intervals from which the standard deviation is taken
_LOCAL_BIAS = 0.25  # the share of a misfit's variance that is bias in a small region (tuned)
_LEAST_WIDTH = (
    0.3  # in standard deviations: runs this near a fixed value count as runs at it (tuned)
)
_MAX_SCORE = 4.0  # of a bound of the box, whose normal score is infinite


def widened_end(value: Any, end: Any, extra: Any, side: int) -> Any:
    """Move an interval's `end` to this `side` of the `value`, to allow for an `extra` error."""
    with np.errstate(invalid="ignore"):  # an infinite end stays
        gap = np.abs(end - value)
        return end + side * np.nan_to_num(np.hypot(gap, extra) - gap)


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
        blind = spread(y.T)[:, None] + np.abs(offsets) / 2
        deviations[held.outputs] = np.minimum(deviations[held.outputs], blind)
    return Probe(values, deviations, extrapolation, points.scores, weights)


def _resemblance(inputs: Inputs, held: HeldOut, before: Probe, after: Probe) -> float:
    """The effective share of the runs that is left if they are weighted to suit the new inputs.

    The weights are rough: each input's scores are taken to be normal, `before` and `after`.
    """

    def normal(scores: np.ndarray) -> np.ndarray:
        return normal_scores(inputs, scores).clip(-_MAX_SCORE, _MAX_SCORE)

    ran = held.ran[: len(held.z)]
    runs = points_of(inputs, held.z[ran]).scores
    old = held.weights[: len(held.z)][ran]

    def log_density(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        mean = np.average(normal(scores), 1, weights, keepdims=True)
        variance = np.average((normal(scores) - mean) ** 2, 1, weights, keepdims=True)
        return -((normal(runs) - mean) ** 2) / (2 * variance + 2 * _LEAST_WIDTH**2)

    sampled = (before.scores, before.weights) if held.is_sample else (runs, old)
    logs = (log_density(after.scores, after.weights) - log_density(*sampled)).sum(axis=0)
    new = old * np.exp(logs - logs.max())
    counts = [weights.sum() ** 2 / (weights**2).sum() for weights in (new, old)]
    return min(counts[0] / counts[1], 1.0)


@dataclass(frozen=True, eq=False)
class Unseen:
    """The possible bias of one output, at the n points of a probe."""

    values: np.ndarray  # this and the next three are (n,)
    deviations: np.ndarray
    extrapolation: np.ndarray
    weights: np.ndarray
    resemblance: float  # from 0 to 1
    count: float  # of the runs
    is_noise: bool  # whether the residuals are known to be noise, which has no local bias
    limits: tuple[float, float]  # to which predictions are clipped
    sign: float  # 1 or −1 if all runs and predictions have that sign, and otherwise 0

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.values)

    def _like(self, values: np.ndarray) -> np.ndarray:
        """For each of the `values`, the point of the probe that has the next larger prediction."""
        return self._order[np.searchsorted(self.values[self._order[:-1]], values)]

    def _is_clipped(self, values: np.ndarray) -> np.ndarray:
        """A prediction at a bound lies mostly deep in a plateau, where an error changes nothing."""
        return (values <= self.limits[0]) | (values >= self.limits[1])

    def _kept(self, share: float) -> float:
        """The part of the deviation that is bias, in an answer about this `share` of the inputs."""
        averaged = 1 / (1 + self.count * self.resemblance * share)
        local = 0.0 if self.is_noise else _LOCAL_BIAS
        return min((1 - self.resemblance) * (averaged + local), 1.0) ** 0.5

    @property
    def bias(self) -> np.ndarray:
        """The likely size (n,) of the bias, in an answer about all of the inputs."""
        return self._kept(1.0) * self.deviations + self.extrapolation

    def deviations_at(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation of the residuals of other points, which have these `values`."""
        return self.deviations[self._like(values)] * ~self._is_clipped(values)

    def shifted(self, values: np.ndarray, factor: float, share: float = 1.0) -> np.ndarray:
        """Predictions at other points, after adding `factor` times the bias of each."""
        bias = self._kept(share) * self.deviations_at(values)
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

    def with_sign(self, low: float, high: float) -> tuple[float, float]:
        """Keep the finite ends of an interval on the side of 0 of all runs and predictions."""
        if self.sign > 0 and np.isfinite(low):
            return max(low, 0.0), high
        if self.sign < 0 and np.isfinite(high):
            return low, min(high, 0.0)
        return low, high


def unseen_errors(predictor: PredictorRecord, before: Probe, after: Probe) -> list[Unseen]:
    """What is unseen of each output, given probes of one sample `before` and `after` a change."""
    limits = np.empty((2, len(after.values)))
    for ensemble in predictor.ensembles:
        limits[:, ensemble.outputs] = ensemble.limits[:, :, 0]
    by_output = {}
    for held in predictor.held_out:
        resemblance = _resemblance(predictor.subspace.inputs, held, before, after)
        count = held.count
        for y, i in zip(held.y[:, held.ran], held.outputs.tolist(), strict=True):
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
                is_noise=bool(predictor.noisy),
                limits=(limits[0, i], limits[1, i]),
                sign=float(every_value.min() >= 0) - float(every_value.max() <= 0),
            )
    return [by_output[i] for i in range(len(by_output))]


def inputs_probe(predictor: PredictorRecord, n: int, change: Change | None = None) -> Probe:
    """A probe of n points of the inputs, or of a `change` of them."""
    return probe(predictor, *predictor.quadrature("probe", 0, n, change))


def plain_unseen(predictor: PredictorRecord) -> list[Unseen]:
    """What is unseen under the declared inputs, if the rows of a table do not follow those."""
    own = inputs_probe(predictor, probe_size(predictor))
    return unseen_errors(predictor, own, own)
