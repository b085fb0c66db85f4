"""The answers under a posterior, from the same estimator as the plain ones.

The result's predictor is accurate under the prior, so all outputs get an emulator that is accurate
near the posterior instead. The runs are no sample of that. So, as for changed inputs, their
residuals are moved to some of its draws, and each interval also allows for the emulator's bias.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gas._answers.answers import Answers, Entry
from gas._answers.any_limit import Limits, excesses
from gas._answers.distribution import OutputDistribution
from gas._answers.unseen import Unseen
from gas._base.curves import even_indices
from gas._calibration.calibrator import best_first, prior_coordinates
from gas._calibration.emulator import Emulator
from gas._calibration.measurements import Measurements
from gas._calibration.runs import UsableRuns, tamed
from gas._fitting.held_out import HeldOut
from gas._fitting.predictor import with_outputs
from gas._fitting.quadrature import REPLICATES
from gas._inputs.points import Points, user_points

_MOST_NUMBERS = 2**23  # draws times outputs
_MOVED_RUNS = 1024
_JUDGED_OUTPUTS = 128  # by which the emulator's form is chosen
_TOLERANCE = 1e-8  # a squared error that does not matter, over the variance of the better runs
_CHUNK = 1024  # draws that are predicted at a time


class Draws(NamedTuple):
    """k outputs at n draws of the posterior. The first three fields are (k, n)."""

    values: np.ndarray  # as predicted
    deviations: np.ndarray  # of their errors
    errors: np.ndarray  # those of a run that was left out of the fit, scaled to suit each draw
    ranges: np.ndarray  # (k, 2): the least and the greatest value of any run


def _emulated(
    u: np.ndarray, y: np.ndarray, at: np.ndarray, exact: bool
) -> tuple[Draws, np.ndarray]:
    """Fit runs `y` (n, k) at `u` (n, q), the best first, and predict them `at` other coordinates.

    Also give the residuals (k, n) of the runs, each left out, times the roots of their weights.
    """
    better = y[: max(len(y) // 2, 2)]
    level = np.median(better, axis=0)
    unit = np.abs(better - level).mean(axis=0)
    unit = np.where(unit > 0, unit, np.abs(y - level).max(axis=0))
    offsets, weights, is_far = tamed((y - level) / np.where(unit > 0, unit, 1.0), exact)
    judged = even_indices(y.shape[1], min(y.shape[1], _JUDGED_OUTPUTS))
    emulator = Emulator.fitted(
        u, offsets[:, judged], weights, is_far, _TOLERANCE * len(judged), exact
    )
    emulator = replace(emulator, y=offsets)
    parts = [emulator(part) for part in np.split(at, range(_CHUNK, len(at), _CHUNK))]
    means, variances = map(np.concatenate, zip(*parts, strict=True))
    residuals, left_out_variances = emulator.left_out
    drawn = np.random.default_rng(0).choice(len(y), len(at), p=emulator.weights)
    errors = unit * residuals[drawn] * np.sqrt(variances / left_out_variances[drawn])[:, None]
    deviations = np.outer(unit * np.linalg.norm(emulator.error_factor, axis=0), variances**0.5)
    draws = Draws((level + unit * means).T, deviations, errors.T, np.quantile(y, [0, 1], axis=0).T)
    return draws, (unit * residuals * emulator.weights[:, None] ** 0.5).T


def _better_draws(u: np.ndarray, y: np.ndarray, at: np.ndarray, exact: bool) -> Draws:
    """As `_emulated`, but a positive output is fitted as its logarithm if that is better."""
    draws, residuals = _emulated(u, y, at, exact)
    if len(positive := np.flatnonzero((y > 0).all(axis=0))):
        logs, log_residuals = _emulated(u, np.log(y[:, positive]), at, exact)
        losses = np.abs(log_residuals * y[:, positive].T).sum(axis=1)
        is_better = losses < np.abs(residuals[positive]).sum(axis=1)
        chosen = positive[is_better]
        values = np.exp(logs.values[is_better])
        draws.values[chosen] = values
        draws.deviations[chosen] = values * logs.deviations[is_better]
        draws.errors[chosen] = values * np.tanh(logs.errors[is_better])
    return draws


def forecast_draws(runs: UsableRuns, measurements: Measurements, points: Points) -> Draws:
    """All outputs at the `points`. Those that a table has in the same rows are fitted together."""
    k = runs.y.shape[1]
    n = min(points.x.shape[1], max(_MOST_NUMBERS // k, REPLICATES)) // REPLICATES * REPLICATES
    best = best_first(runs.y, measurements, runs.inputs.d)
    unmeasured = np.flatnonzero(np.isnan(runs.y[:, measurements.outputs]).any(axis=1))
    rows = np.append(best, unmeasured[: len(best)])
    at_runs = user_points(runs.inputs, runs.x[rows])
    coordinates = prior_coordinates(runs.inputs, at_runs)
    u = coordinates(at_runs).T
    at = coordinates(points.part(slice(n))).T
    y = runs.y[rows]
    draws = Draws(np.empty((k, n)), np.empty((k, n)), np.empty((k, n)), np.empty((k, 2)))
    patterns, groups = np.unique(~np.isnan(y.T), axis=0, return_inverse=True)
    for group, has_value in enumerate(patterns):
        outputs = groups.ravel() == group
        own = _better_draws(u[has_value], y[np.ix_(has_value, outputs)], at, runs.are_exact)
        for whole, part in zip(draws, own, strict=True):
            whole[outputs] = part
    return draws


def _distribution(draws: Draws, output: int, is_noise: bool) -> OutputDistribution:
    values, deviations, errors, (least, most) = (part[output] for part in draws)
    limits = (0.0 if least >= 0 else -np.inf, 0.0 if most <= 0 else np.inf)
    values = values.clip(*limits)
    m = min(len(values), _MOVED_RUNS)
    y = (values + errors)[None, :m].clip(*limits)
    held = HeldOut.of(np.zeros((m, 1)), y, values[None, :m], np.ones(m), seed=0)
    weights = np.ones(len(values))
    unseen = Unseen(
        values,
        deviations,
        extrapolation=0 * weights,
        weights=weights,
        resemblance=0.0,
        count=m,
        least=0.0,
        is_noise=is_noise,
        limits=limits,
        bounds=limits,
    )
    squares = float(np.mean(deviations**2))
    unexplained = squares / (squares + values.var() + 1e-300)
    replicates = values.reshape(REPLICATES, -1)
    shares = np.full(replicates.shape, 1 / replicates.shape[1])
    return OutputDistribution(held, 0, replicates, shares, unexplained, unseen)


@dataclass(frozen=True, eq=False)
class Forecasts(Answers):
    """The answers of some `draws`. The predictor only names the outputs."""

    draws: Draws = field(kw_only=True)

    @cached_property
    def distributions(self) -> list[OutputDistribution]:
        is_noise = bool(self.predictor.noisy)
        return [_distribution(self.draws, i, is_noise) for i in range(len(self.draws.values))]

    @property
    def _fronts(self) -> np.ndarray:
        return np.zeros(len(self.draws.values))

    def probability_entry(self, above: float, below: float, output: int) -> Entry:
        return super().probability_entry(above, below, output)._replace(drivers=None)

    def _new_worst_excess(self, limits: Limits) -> Self:
        values, deviations, errors, _ = self.draws
        positions = [limit.output for limit in limits]
        units = np.array([[self.distributions[i].unit or 1.0] for i in positions])

        def worst(y: np.ndarray) -> np.ndarray:
            return np.max(excesses(limits, y) / units, axis=0, keepdims=True)

        highest = np.max((excesses(limits, values) + deviations[positions]) / units, axis=0)
        predicted = worst(values)
        both_sides = np.array([[-1.0, 1.0]])
        draws = Draws(
            predicted, highest - predicted, worst(values + errors) - predicted, both_sides
        )
        subspace = with_outputs(self.predictor.subspace, None)
        predictor = replace(self.predictor, unexplained=0.0, subspace=subspace)
        return replace(self, predictor=predictor, draws=draws)
