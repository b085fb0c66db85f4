"""The finished rounds of an analysis, and what follows from them.

All of it is a function of the plan, the designs and the values, so a study stores nothing else.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gas._analysis.analysis_record import MAX_KEPT_NUMBERS, AnalysisRecord, Runs
from gas._analysis.predictor import points_of, quadrature_points
from gas._analysis.tails import value_diagnostics
from gas._base.algebra.frames import MAX_ACTIVE, apply_rule
from gas._base.algebra.reflections import DENSE_INPUTS, LEADING, first_columns
from gas._base.curves import COMPONENTS, MANY_OUTPUTS, principal_axes
from gas._base.errors import Diagnostic, ModelError
from gas._base.regions import region
from gas._base.sampling import substream
from gas._base.text import percent
from gas._base.values import per_output, spread, varies
from gas._fitting.ensemble.blocks import stretches
from gas._fitting.ensemble.coordinates import Points
from gas._fitting.ensemble.stacking import MAX_RUNS
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.ridge.reduced import ReducedFit, Standardised, fit_reduced
from gas._fitting.ridge.selection import Selection, select
from gas._model.execution.evaluation import dropped_runs
from gas._model.execution.repeats import Repeats
from gas._model.inputs.inputs import Inputs
from gas._study.conclusion import Sample, conclude, with_predictor
from gas._study.fixed import widened_analysis
from gas._study.planning.designs import Design, SampleDesign
from gas._subspace.quotients import measured_gammas, tally_values, unsquarable
from gas._subspace.rotation import FrameEstimate, rotated, spread_evenly
from gas._subspace.subspace import SubspaceRecord, Survey

_MAX_FIT_POINTS, _MAX_FIT_NUMBERS = 2**16, 2**24  # which hold a fit to seconds and 128 MB
_FIT_POINTS_PER_INPUT = 8  # are fitted even past that size, or no direction could be
_RUNS_WITH_SWEEPS = 2**14  # past this many runs, a predictor gains nothing from sweeps
_JUDGED_NUMBERS, _JUDGED_RUNS = 2**18, 1024  # that are searched for markers and heavy tails
_TOO_LARGE = 1e150  # to be squared
_FEWEST_FITTED, _FITTED_PER_DIRECTION = 9, 3  # half of what the planner asks for


class Plan(NamedTuple):
    """Everything that decides an analysis, apart from the model's values."""

    inputs: Inputs
    outputs: tuple[str, ...] | None
    budget: int
    dim: int | None
    seed: int


class History:
    """Designs with their values (runs, k). Rounds are only added, so each step is taken once.

    Its plan and its results leave out the fixed inputs, until a result is `delivered`. A finished
    study of version 1 keeps its numbers by `whole_sweeps`, with all outputs and a d × d matrix.
    """

    def __init__(self, plan: Plan, whole_sweeps: bool = False) -> None:
        self._whole_sweeps = whole_sweeps
        self.plan, self._whole = plan._replace(inputs=plan.inputs.varying), plan.inputs
        self._seen = Repeats()
        self._firsts: list[np.ndarray] = []
        self.rounds: list[tuple[Design, np.ndarray]] = []
        self._estimates: list[FrameEstimate] = []
        self._gap = 0

    def _with_role(self, role: str) -> list[tuple[Any, np.ndarray]]:
        return [(design, values) for design, values in self.rounds if design.role == role]

    @property
    def _last_survey(self) -> tuple[Any, np.ndarray]:
        """The one that counts, as the base points of any before it all failed."""
        return self._with_role("survey")[-1]

    def _runs(self) -> list[np.ndarray]:
        """For each round, which of its points are runs, and repeat no earlier one."""
        for design, values in self.rounds[len(self._firsts) :]:
            parts = [np.ones(len(values), bool)]
            if self.plan.inputs.discrete:
                chunks = design.points(self.plan.inputs)
                parts = [np.isin(np.arange(len(x)), self._seen.add(x)[1]) for x in chunks]
            self._firsts.append(np.concatenate(parts))
        return self._firsts

    def spent(self) -> int:
        """The budget that the rounds have taken. What early sweeps save goes to the sample."""
        pairs = zip(self.rounds, self._runs(), strict=True)
        return sum(
            len(own) if one.role in ("sample", "gamma") else int(own.sum())
            for (one, _), own in pairs
        )

    def sampled(self) -> int:
        return sum(design.size for design, _ in self._with_role("sample"))

    def _swept(self, values: np.ndarray, scales: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """A sweep's `values` with the outputs' `scales`, or their components if they are many.

        Turning the outputs leaves Ĉ as it is.
        """
        ran = ~np.isnan(values[:, 0])
        if self._whole_sweeps or values.shape[1] <= MANY_OUTPUTS or not ran.any():
            return values, scales
        first = self._last_survey[1]
        unit = (values - values[ran].mean(axis=0)) / np.where(varies(first), spread(first), np.inf)
        scores = unit @ principal_axes(unit[ran], COMPONENTS)
        return scores, np.ones(scores.shape[1])

    @functools.cached_property
    def survey(self) -> Survey:
        """The paper's B."""
        design, values = self._last_survey
        layout = design.layout(self.plan.inputs)
        dense = self._whole_sweeps or self.plan.inputs.d <= DENSE_INPUTS
        quotients = tally_values(layout, *self._swept(values, None), matrix=dense)
        return Survey.of(quotients, "shifted-sobol", self.plan.outputs)

    def _gammas(self, role: str) -> np.ndarray | None:
        design, values = self._with_role(role)[-1 if role == "gamma" else 0]
        return measured_gammas(
            design.layout(self.plan.inputs), *self._swept(values, self.survey.scales)
        )

    def frame_estimates(self) -> list[FrameEstimate]:
        """What the sweeps say of the frame: before the last refinement, if any, and now."""
        survey, (inputs, _, _, dim, _) = self.survey, self.plan
        if not self._estimates:
            self._gap = apply_rule("gap", survey.eigenvalues)
            active, columns = min(dim or self._gap, MAX_ACTIVE, inputs.d), self._last_survey[0].size
            count = inputs.d if inputs.d <= DENSE_INPUTS else max(LEADING, dim or 0)
            frame = first_columns(survey.eigenvectors, count)
            power = spread_evenly(survey.eigenvalues, count, inputs.d)
            self._estimates = [FrameEstimate.start(frame, power, active, columns, 1.0)]
        for design, values in self._with_role("refinement")[self._estimates[-1].passes :]:
            # The first takes full steps, so it gives the paper's Γ.
            if len(self._estimates) == 1 and (gammas := self._gammas("refinement")) is not None:
                self._gap = apply_rule("gap", gammas)
            # Another machine or version may have planned the round a little differently.
            last = self._estimates[-1]
            before = dataclasses.replace(last, frame=design.frame, shrink=design.shrink)
            least = min(dim or self._gap, MAX_ACTIVE, max(inputs.d - 1, 1))
            swept = self._swept(values, survey.scales)
            after = rotated(before, design.layout(inputs), *swept, least)
            self._estimates = [before, after]
        return self._estimates

    def _pieces(self) -> list[tuple[SampleDesign, np.ndarray, slice]]:
        """The samples' rows, with their values: whole replicates, the longest first, then the rest.

        Cut at the longest length, these make independent estimates, however the budget grew.
        """
        samples = sorted(self._with_role("sample"), key=lambda one: -one[0].replicate_length)
        ends = [
            design.size // design.replicate_length * design.replicate_length
            for design, _ in samples
        ]
        whole = [(*one, slice(0, end)) for one, end in zip(samples, ends, strict=True)]
        return whole + [
            (*one, slice(end, one[0].size)) for one, end in zip(samples, ends, strict=True)
        ]

    @functools.cached_property
    def _sample(self) -> Sample:
        pieces, inputs = self._pieces(), self.plan.inputs
        weights = {design: design.weights(inputs) for design, _ in self._with_role("sample")}
        # One sample is in this order already, and may be too large to copy.
        values = (
            np.concatenate([y[rows] for _, y, rows in pieces]) if len(weights) > 1 else pieces[0][1]
        )
        joined = np.concatenate([weights[design][rows] for design, _, rows in pieces])
        return Sample(values, joined, pieces[0][0].replicate_length)

    def _sample_points(self, wanted: int, kept: np.ndarray | None = None) -> np.ndarray:
        """The sample's first standard points (d, wanted), or those of them that are `kept`."""
        kept = np.ones(wanted, bool) if kept is None else kept
        z, seen, filled = np.empty((self.plan.inputs.d, kept.sum())), 0, 0
        for design, _, rows in self._pieces():
            stop = min(rows.stop, rows.start + wanted - seen)
            for chunk in design.standard_points(self.plan.inputs, rows.start, stop):
                own, seen = kept[seen : seen + len(chunk)], seen + len(chunk)
                z[:, filled : (filled := filled + own.sum())] = (
                    chunk if own.all() else chunk[own]
                ).T
        return z

    @functools.cached_property
    def _training(self) -> Standardised:
        inputs, values = self.plan.inputs, self._sample.values
        most = max(_MAX_FIT_NUMBERS // inputs.d, _FIT_POINTS_PER_INPUT * inputs.d)
        wanted = min(_MAX_FIT_POINTS, most, len(values))
        ran = ~np.isnan(values[:wanted, 0])
        if ran.sum() < max(_FEWEST_FITTED, _FITTED_PER_DIRECTION * (self.plan.dim or 0)):
            raise ModelError(f"only {ran.sum():,} of {wanted:,} sample points ran, too few to fit")
        if np.nanmax(np.abs(values)) > _TOO_LARGE:
            raise unsquarable("large")
        z, weights = self._sample_points(wanted, ran), self._sample.weights[:wanted][ran]
        z = inputs.settled(z.T).T
        return Standardised.of(z, values[:wanted][ran], weights, inputs.standard)

    @functools.cached_property
    def selection(self) -> Selection:
        """The directions that the sweeps and the sample support."""
        swept, survey = self.frame_estimates()[-1], self.survey.eigenvectors
        return select(self._training.runs, swept, survey, self._gap, self.plan.dim)

    def concluded(self, failure: str, fit: ReducedFit | None = None) -> AnalysisRecord:
        """The result of all rounds, without its `runs`. The `fit` may be known already."""
        inputs, outputs, _, dim, seed = self.plan
        frame = self._with_role("gamma")[-1][0].frame  # Γ holds for this frame and no other
        if fit is None:
            chosen = self.selection._replace(frame=frame)
            fit = fit_reduced(self._training, chosen, outputs, substream(seed, "shown"))
        y, gammas = self._values(), self._gammas("gamma")
        if gammas is not None and not gammas.any() and varies(y).any():
            gammas = None  # the sweep missed a rare event
        pairs, active = zip(self.rounds, self._runs(), strict=True), fit.pce.exponents.shape[1]
        swept = sum(int(own.sum()) for (design, _), own in pairs if design.role != "sample")
        subspace = SubspaceRecord(frame, gammas, active, "refined", swept, inputs, self.survey)
        return conclude(subspace, fit, self._sample, y, dim is None, self._doubts(y, failure), seed)

    def _doubts(self, y: np.ndarray, failure: str) -> list[Diagnostic]:
        """What the sample's values, and the failures among all values `y` (n, k), call in doubt."""
        (inputs, outputs, *_), data = self.plan, self._training
        n = max(_JUDGED_NUMBERS // inputs.d, _JUDGED_RUNS)
        x = inputs.to_user(data.standard_points(n))
        found = value_diagnostics(x, data.y[:n], data.runs.weights[:n], inputs, outputs)
        if dropped := int(np.isnan(y[:, 0]).sum()):
            values, weights, _ = self._sample
            failed, x = (
                np.isnan(values[:, 0]),
                inputs.to_user(self._sample_points(min(n, len(values))).T),
            )
            share = percent(np.average(failed, weights=weights))
            where = f"about {share} of all inputs fail, {region(x, failed[:n], inputs.names)}"
            found.append(dropped_runs(dropped, len(y), failure, where * bool(failed.any())))
        return found

    def _evidence(self, subspace: SubspaceRecord, seed: int) -> TrainingData:
        """The runs of the sample and, unless that is ample, those of the sweeps."""
        inputs, data = self.plan.inputs, self._training
        n = min(len(data.y), MAX_RUNS, max(_MAX_FIT_NUMBERS // inputs.d, 1))
        z = data.standard_points(n)
        parts, y, bases = [points_of(inputs, z)], [data.y[:n]], np.full(n, -1)
        for design, values in self.rounds:
            ran, total = np.abs(values).max(axis=1) < _TOO_LARGE, len(bases) + len(values)
            if design.role != "sample" and ran.any() and total <= _RUNS_WITH_SWEEPS:
                x = np.concatenate(list(design.points(inputs)))[ran]
                parts.append(points_of(inputs, inputs.to_standard(x), x))
                y.append(values[ran])
                base = np.arange(len(ran)) % design.size
                step = (base < np.arange(len(ran))) & ran[base]
                bases = np.append(
                    bases, np.where(step, len(bases) - 1 + np.cumsum(ran)[base], -1)[ran]
                )
        points, probes = (
            Points(*map(np.hstack, zip(*parts, strict=True))),
            quadrature_points(subspace, seed),
        )
        weights, usable = data.runs.weights[:n], np.ones(inputs.d, bool)
        blocks = stretches(n, len(bases))
        return TrainingData(points, np.vstack(y).T, weights, y[0].T, bases, blocks, usable, *probes)

    def with_predictor(self, result: AnalysisRecord, progress: bool | None) -> AnalysisRecord:
        """Add to a `result` the predictor of all runs, and the mean that it allows."""
        seed = substream(self.plan.seed, "predictor")
        evidence = self._evidence(result.subspace, seed)
        ran = np.flatnonzero(~np.isnan(self._sample.values[:, 0]))
        fitted = len(evidence.weights)
        z = self._sample_points(ran[fitted] if fitted < len(ran) else len(self._sample.values))
        return with_predictor(result, self._sample, z.T, evidence, seed, progress)

    def _values(self) -> np.ndarray:
        """Those (runs, k) of the runs."""
        pairs = zip(self.rounds, self._runs(), strict=True)
        return np.concatenate([values if own.all() else values[own] for (_, values), own in pairs])

    def delivered(self, result: AnalysisRecord, points: Callable[[], np.ndarray]) -> AnalysisRecord:
        """A `result` with the fixed inputs and, unless they are too many to keep, the runs."""
        result, own = widened_analysis(result, self._whole), np.concatenate(self._runs())
        if own.sum() * (self._whole.d + len(self.plan.outputs or "y")) > MAX_KEPT_NUMBERS:
            return result
        y = per_output(self._values(), self.plan.outputs)
        return dataclasses.replace(result, runs=Runs(points()[own], y))

    def points(self) -> np.ndarray:
        """Every point (n, d) in the user's units."""
        chunks = [x for one, _ in self.rounds for x in one.points(self.plan.inputs)]
        return self._whole.widened(np.concatenate(chunks))
