"""The answers under changed inputs, from the same estimator as the plain ones.

The predictor is summed over the new inputs, and `moved_runs` correct that sum. Each interval also
allows for what those have not seen. Rare events are `carried` over from the plain answers.
"""

import functools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from gas._answers import rare
from gas._answers.answers import Answers
from gas._answers.any_limit import Limits
from gas._answers.band import Band
from gas._answers.carried import ChangedBand, Draws, Paired
from gas._answers.distribution import OutputDistribution
from gas._answers.event import LEAST_PROBABILITY, Event
from gas._answers.moved_runs import FailedRegion, moved_runs, overlap
from gas._answers.unseen import (
    Probe,
    Unseen,
    inputs_probe,
    probe,
    probe_size,
    root_mean_square,
    unseen_errors,
)
from gas._base.curves import FEW_OUTPUTS
from gas._base.sampling import substream
from gas._base.values import spread
from gas._fitting.held_out import HeldOut
from gas._fitting.predictor import evaluate_predictor
from gas._fitting.quadrature import REPLICATES, affordable, quadrature_size
from gas._inputs.changes import Change, NewMarginals
from gas._inputs.points import Points, points_of

_MOST_POINTS = 2**14  # in a replicate
_RARE_POINTS = (64, 2**13)  # their range in a replicate of an importance sample
_PLAIN_RARE_POINTS = 2**12  # that a replicate lends to a rare event of one output among many
_RARE_COST = 4  # the two sides of a change, each of which also has a search


@dataclass(frozen=True, eq=False)
class Baseline:
    """The plain `answers`, and what any change of the inputs is compared with.

    A sum over changed inputs takes up to `most` points in each replicate.
    """

    answers: Answers
    most: int = _MOST_POINTS

    @cached_property
    def probe(self) -> Probe:
        predictor = self.answers.predictor
        return inputs_probe(predictor, min(probe_size(predictor), REPLICATES * self.most))

    @cached_property
    def at_runs(self) -> dict[HeldOut, tuple[np.ndarray, FailedRegion]]:
        """For each set of runs, the predictions (k, m) at them and the region where they fail."""
        predictor = self.answers.predictor
        found = {}
        for held in predictor.held_out:
            points = points_of(predictor.subspace.inputs, held.z)
            region = FailedRegion(points.scores, held.ran[: len(held.z)])
            found[held] = evaluate_predictor(predictor, points), region
        return found


@dataclass(frozen=True, eq=False)
class WhatIf(Answers):
    """The answers of a `baseline`'s predictor under a `change` of the inputs."""

    baseline: Baseline = field(kw_only=True)
    change: Change = field(kw_only=True)

    @classmethod
    def of(cls, baseline: Baseline, change: Change) -> Self:
        return cls(baseline.answers.predictor, baseline=baseline, change=change)

    @cached_property
    def _at_moved_runs(self) -> dict[HeldOut, tuple[np.ndarray, np.ndarray | None]]:
        """For each set of runs, the predictions (k, m) at their new places, and their stand-ins."""
        found = {}
        for held, (_, region) in self.baseline.at_runs.items():
            points, _ = self.change.moved(held.z, held.weights, held.seed)
            found[held] = (
                evaluate_predictor(self.predictor, points),
                region.stand_ins(points.scores),
            )
        return found

    @property
    def runs_fail(self) -> bool:
        """Whether nearly all runs near the new inputs have failed."""
        return any(stand_ins is None for _, stand_ins in self._at_moved_runs.values())

    def overlap(self, output: int) -> float:
        """1 if the change does nothing to this output, down to 0 if it outweighs its errors."""
        original = self.baseline.answers.distributions[output]
        before = self.baseline.at_runs[original.held][0][output]
        return overlap(original, self._at_moved_runs[original.held][0][output] - before)

    @cached_property
    def distributions(self) -> list[OutputDistribution]:
        before = self.baseline.probe
        after = inputs_probe(self.predictor, len(before.weights), self.change)
        values, weights = self.predictor.sample(self.change, self.baseline.most)
        distributions = []
        for i, unseen in enumerate(unseen_errors(self.predictor, before, after)):
            original = self.baseline.answers.distributions[i]
            predicted, stand_ins = self._at_moved_runs[original.held]
            scale = root_mean_square(after.deviations[i], after.weights)
            scale /= root_mean_square(before.deviations[i], before.weights)
            held = moved_runs(
                original,
                self.baseline.at_runs[original.held][0][i],
                predicted[i],
                np.arange(predicted.shape[1]) if stand_ins is None else stand_ins,
                scale,
                unseen.limits,
            )
            # The same errors are a larger share of a smaller variance.
            narrowing = (original.unit + 1e-300) / (spread(held.y[:, held.ran].T)[0] + 1e-300)
            unexplained = original.unexplained * min(scale * narrowing, 1e100) ** 2
            unexplained = min(unexplained, max(original.unexplained, 1.0))
            distributions.append(
                OutputDistribution(
                    held, 0, values[i], weights, unexplained, unseen, original.masses
                )
            )
        return distributions

    def _new_band(self, output: int) -> Band:
        original = self.baseline.answers.band(output)
        sampler = functools.partial(self._paired, output)
        return ChangedBand(self.distributions[output], original, sampler)

    def _new_worst_excess(self, limits: Limits) -> Answers:
        plain = self.baseline.answers.worst_excess(limits)
        return WhatIf.of(Baseline(plain, self.baseline.most), self.change)

    @property
    def _aimed_limits(self) -> list[Limits]:
        return [tail.aim.joint_limits for tail in self.baseline.answers.tails]

    def _draws(self, output: int, values: np.ndarray, weights: np.ndarray, unseen: Unseen) -> Draws:
        """Give each of the predicted `values` (r, n) the residual of a run, scaled to suit it."""
        original = self.baseline.answers.distributions[output]
        residuals = (original.y - original.snapped[1])[original.ran]
        rng = np.random.default_rng(original.held.seed)
        residuals = rng.choice(residuals, values.shape, p=original.weights[original.ran])
        plain = self.baseline.probe
        typical = root_mean_square(plain.deviations[output], plain.weights)
        scales = unseen.deviations_at(values) / typical
        return Draws(values, residuals * scales, weights, original.masses, unseen)

    def _paired(self, output: int, event: Event, share: float | None) -> Paired | None:
        """Points for a rare event: an importance sample, or for many outputs the plain sample."""
        is_affordable = len(self.distributions) <= FEW_OUTPUTS
        is_aimed = bool(self.baseline.answers.band(output).tails)
        if isinstance(self.change, NewMarginals) and (is_affordable or is_aimed):
            return self._importance_sample(self.change, output, event, share)
        old = self.baseline.answers.distributions[output]
        if not old.ran.all():  # the plain sample does not say which of its points would fail
            return None
        sides = []
        for each in (old, self.distributions[output]):
            weights = each.quadrature_weights[:, :_PLAIN_RARE_POINTS]
            weights = weights / weights.sum(axis=1, keepdims=True)
            unseen = each.unseen or self._plain_unseen[output]
            sides.append(self._draws(output, each.values[:, :_PLAIN_RARE_POINTS], weights, unseen))
        return Paired(sides[0], sides[1], resolution=3 / weights.size)  # the rule of three

    @cached_property
    def _plain_unseen(self) -> list[Unseen]:
        return unseen_errors(self.predictor, self.baseline.probe, self.baseline.probe)

    def _importance_sample(
        self, change: NewMarginals, output: int, event: Event, share: float | None
    ) -> Paired:
        """Points that cover the `event` both before and after the change.

        With a `share`, the event's limit is moved until that share of the new inputs is in it.
        """
        predictor = self.predictor
        inputs = predictor.subspace.inputs
        held = self.baseline.answers.distributions[output].held
        unchanged = predictor.base

        def points(side: NewMarginals, u: np.ndarray) -> Points:
            return side.points(rare.standard_points(inputs, u))

        def margin(side: NewMarginals, limit: float, u: np.ndarray) -> np.ndarray:
            return event.margin(evaluate_predictor(predictor, points(side, u))[output]) - limit

        new_margin = functools.partial(margin, change, 0.0)
        new, limit = rare.subset_simulation(new_margin, inputs.d, held.seed, share)
        old_margin = functools.partial(margin, unchanged, limit if share else 0.0)
        old, _ = rare.subset_simulation(old_margin, inputs.d, held.seed)
        mixture = rare.Mixture.around(new, old)

        fitting = quadrature_size(inputs.d, _RARE_POINTS[1], len(self.distributions))
        n = affordable(predictor.cost * REPLICATES * _RARE_COST, _RARE_POINTS, fitting)
        parts = [mixture.draw(n, substream(held.seed, "given", i)) for i in range(REPLICATES)]
        region = self.baseline.at_runs[held][1]
        u, weights = mixture.draw(probe_size(predictor), held.seed)
        probes = [probe(predictor, points(side, u), weights) for side in (unchanged, change)]
        distributions = self.baseline.answers.distributions[output], self.distributions[output]

        sides = []
        for side, own, whole in zip((unchanged, change), probes, distributions, strict=True):
            values, weights = np.empty((2, REPLICATES, len(parts[0][1])))
            for i, (u, all_weights) in enumerate(parts):
                at = points(side, u)
                values[i] = evaluate_predictor(predictor, at)[output]
                weights[i] = all_weights * region.succeeds(at.scores)
            if region.is_known:
                weights /= np.average(whole.ran, weights=whole.held.weights)
            overall = whole.unseen or self._plain_unseen[output]
            unseen = overall.elsewhere(output, probes[0], own)
            sides.append(self._draws(output, values, weights, unseen))
        return Paired(sides[0], sides[1], resolution=LEAST_PROBABILITY / 1000)
