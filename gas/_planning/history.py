"""The finished rounds of an analysis, and everything that follows from them.

The planner asks a `History` what the sweeps say of the directions, and the last step asks it for
the result. All of that is a function of the plan, the designs and the model's values, so a study
stores nothing else. Rounds are only ever added, so each step is computed once and cached.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gas._aims.aim import Aim
from gas._answers.analysis_record import AnalysisRecord
from gas._base.algebra.frames import MAX_ACTIVE, apply_rule
from gas._base.algebra.reflections import DENSE_INPUTS, LEADING, first_columns, frame_map
from gas._base.errors import Diagnostic
from gas._base.regions import region
from gas._base.sampling import substream
from gas._base.text import percent
from gas._base.values import varies
from gas._fitting.ensemble.stacking import KEPT_RUNS
from gas._fitting.outside import OutsideRuns
from gas._fitting.ridge.reduced import ReducedFit
from gas._inputs.inputs import Inputs
from gas._inputs.points import user_points
from gas._inputs.rare_levels import unrun_levels
from gas._model.execution.evaluation import dropped_runs
from gas._model.execution.repeats import Repeats
from gas._planning.conclusion import predictor_result, surrogate_result
from gas._planning.designs import SampleDesign, SweepDesign
from gas._planning.directions import Selection, fit_reduced, select, select_without_sweeps
from gas._planning.fitted_sweeps import FittedSweeps, surrogate_sweep
from gas._planning.fixed import with_fixed_inputs
from gas._planning.rounds import (
    PooledSample,
    RidgeRuns,
    Round,
    first_runs,
    leading_runs,
    predictor_runs,
    ridge_runs,
    round_runs,
    scattered_runs,
)
from gas._planning.sweep_reader import SweepReader
from gas._runs.heavy_tails import value_diagnostics
from gas._runs.markers import Stated, found_marker
from gas._runs.runs import MAX_KEPT_NUMBERS, Runs
from gas._subspace.quotients import tally_values
from gas._subspace.rotation import FrameEstimate, rotated, spread_evenly
from gas._subspace.subspace import SubspaceRecord, Survey

# The sample is searched for failure markers and heavy tails up to so many numbers, or so many runs.
_CHECKED_NUMBERS = 2**18
_CHECKED_RUNS = 1024
# The bootstrap of B uses this many base points of a later sweep. With more, it would understate the
# sampling error of B.
_LATER_POINTS = 1
_ROUNDING = 1e-12  # a relative difference of two runs that is no noise


class Plan(NamedTuple):
    """Everything that decides an analysis, apart from the model's values."""

    inputs: Inputs
    outputs: tuple[str, ...] | None
    budget: int
    dim: int | None
    seed: int
    noisy: bool | None = None  # as the user declared it
    aim: Aim | None = None
    aimed_runs: int = 0  # the part of the budget that is for this aim and for any earlier ones
    earlier: Runs | None = None  # all that the user gave, if some lie outside the inputs
    failure_values: Stated = None


def users_runs(runs: Runs, inputs: Inputs, plan: Plan) -> Runs:
    """The `runs` of a `plan` as users get them: with names, and after all the earlier runs."""
    if plan.earlier:
        runs = Runs.joined([plan.earlier, runs.part(~runs.has_role("given"))])
    return runs.named(inputs, plan.outputs)


class History:
    """The `rounds` of a plan so far.

    Its own `plan` and results leave out the fixed inputs, until a result is `delivered`. That
    plan's budget is only for describing the model, whereas `budget` includes the aimed runs. With
    `whole_sweeps`, B is formed from all outputs as a d × d matrix, however large. A finished study
    of format version 1 needs that to keep its numbers.
    """

    def __init__(self, plan: Plan, whole_sweeps: bool = False) -> None:
        self.plan = plan._replace(inputs=plan.inputs.varying, budget=plan.budget - plan.aimed_runs)
        self.budget = plan.budget
        self._all_inputs = plan.inputs
        self.outside = OutsideRuns.of(plan.inputs, plan.earlier)
        self.rounds: list[Round] = []
        self.markers = ""  # which failure markers the rounds had, in words
        self._whole_sweeps = whole_sweeps
        self._repeats = Repeats()
        self._is_run: list[np.ndarray] = []
        self._estimates: list[FrameEstimate] = []
        # These two are keyed by the position of the last round that they include.
        self._training_cache: dict[int, tuple[PooledSample, RidgeRuns]] = {}
        self._selections: dict[int, Selection] = {}
        self._gap = 0  # the dimension that the largest gap in Γ, or else in the eigenvalues, gives

    def leads_to(self, plan: Plan, rounds: list[Round]) -> bool:
        """Whether the `rounds` of a `plan` only add to these."""
        pairs = zip(self.rounds, rounds, strict=False)
        same = all(a is b or np.array_equal(a, b, equal_nan=True) for (_, a), (_, b) in pairs)
        is_same_plan = (self.budget, self.plan.failure_values) == (plan.budget, plan.failure_values)
        is_same_aim = plan.aim.is_same(self.plan.aim) if plan.aim else self.plan.aim is None
        return same and is_same_plan and is_same_aim and len(self.rounds) <= len(rounds)

    def first_runs(self) -> Runs:
        """The runs that were made or given, without the later ones of a huge round."""
        parts = [first_runs(self.plan.inputs, *one) for one in self.rounds]
        pairs = zip(parts, self._was_run(), strict=True)
        return Runs.joined([runs.part(was_run[: len(runs)]) for runs, was_run in pairs])

    def with_role(self, role: str) -> list[tuple[Any, np.ndarray]]:
        return [(design, values) for design, values in self.rounds if design.role == role]

    def _last_position(self, role: str, end: int | None = None) -> int:
        return max(i for i, (design, _) in enumerate(self.rounds[:end]) if design.role == role)

    @property
    def _last_survey(self) -> tuple[Any, np.ndarray]:
        """The survey that is used. The base points of any earlier one all failed."""
        return self.with_role("survey")[-1]

    @property
    def is_surveyed(self) -> bool:
        """Whether there is a survey with a base point that ran, from which to measure its steps."""
        last = self.with_role("survey")[-1:]
        return any(not np.isnan(values[: design.size]).all() for design, values in last)

    def _last_fitted(self, end: int | None) -> int:
        """The position, before `end`, of the last round whose runs the ridge search takes."""
        roles = [design.role for design, _ in self.rounds[:end]]
        return max(i for i, role in enumerate(roles) if role in ("sample", "survey"))

    @property
    def last_sample(self) -> SampleDesign:
        return self.with_role("sample")[-1][0]

    def _was_run(self) -> list[np.ndarray]:
        """For each round, which of its points were run. With discrete inputs, repeats are not."""
        for design, values in self.rounds[len(self._is_run) :]:
            parts = [np.ones(len(values), bool)]
            if self.plan.inputs.discrete:
                chunks = design.points(self.plan.inputs)
                new_rows = ((len(x), self._repeats.add(x, design.noisy)[1]) for x in chunks)
                parts = [np.isin(np.arange(n), rows) for n, rows in new_rows]
            self._is_run.append(np.concatenate(parts))
        return self._is_run

    @property
    def repeated(self) -> np.ndarray:
        """The values (points, 2, k) of the points that were run twice to test for noise."""
        pairs = [values.reshape(-1, 2, values.shape[1]) for _, values in self.with_role("repeat")]
        return np.concatenate([np.zeros((0, 2, len(self.plan.outputs or "y"))), *pairs])

    @property
    def noisy(self) -> bool | None:
        """Whether two runs at one point can differ, as declared or tested. None if unknown."""
        pairs = self.repeated[~np.isnan(self.repeated).any(axis=(1, 2))]
        if self.plan.noisy is not None or not len(pairs):
            return self.plan.noisy
        return not np.allclose(pairs[:, 0], pairs[:, 1], rtol=_ROUNDING, atol=0)

    def spent(self, aimed: bool = False) -> int:
        """The budget that the describing rounds have taken, and with `aimed` the aimed ones too.

        Repeats in the first sweeps are free, which leaves more for the sample. Later repeats count,
        or a model with few distinct points would be asked for samples without end.
        """
        total = 0
        for (design, _), is_run in zip(self.rounds, self._was_run(), strict=True):
            if design.role in ("survey", "refinement", "repeat"):
                total += int(is_run.sum())
            elif design.role in ("sample", "gamma") or (aimed and design.role != "given"):
                total += len(is_run)
        return total

    def runs_before(self) -> list[int]:
        """For each round, the number of runs in the rounds before it."""
        return np.cumsum([0, *map(np.count_nonzero, self._was_run())])[:-1].tolist()

    def failing_share(self) -> float:
        """The share of the inputs' distribution at which the model fails, by the sample."""
        sample = self._training()[0]
        return float(np.average(~sample.ran, weights=sample.weights))

    def sampled(self) -> int:
        """The number of sample points so far."""
        return sum(design.size for design, _ in self.with_role("sample"))

    @property
    def _reader(self) -> SweepReader:
        def reference() -> np.ndarray:
            return self._last_survey[1] if self.is_surveyed else self._training()[1].y

        return SweepReader(self.plan.inputs, self.plan.outputs, reference, self._whole_sweeps)

    @functools.cached_property
    def survey(self) -> Survey:
        return self._reader.survey(*self._last_survey)

    def unexplained_by_trend(self) -> float:
        """The share of the sample's variance that a linear fit leaves: 1 − adjusted R²."""
        data = self._training()[1].data
        z = data.z[:, data.swept :]
        y = data.y[:, data.swept :]
        terms = np.vstack([z, np.ones(z.shape[1])]).T
        freedom = z.shape[1] - len(z) - 1
        # If too many runs failed for a fit, a survey would mostly fail too, so report a trend.
        if freedom < 1:
            return 0.0
        squares = ((y.T - terms @ np.linalg.lstsq(terms, y.T)[0]) ** 2).sum()
        return squares / freedom / total if (total := y.var(axis=1, ddof=1).sum()) else 1.0

    def _columns(self, design: Any, values: np.ndarray) -> np.ndarray | None:
        """A sweep's quotients (d, m1, repeats) along the inputs' axes, scaled as the survey's."""
        swept, scales = self._reader.reduced(values, self.survey.scales)
        if np.isnan(swept).any() or np.shape(scales) != np.asarray(self.survey.scales).shape:
            return None  # a failed run would spoil every axis
        quotients = tally_values(design.layout(self.plan.inputs), swept, scales, matrix=False)
        if (columns := quotients.columns()) is None:
            return None
        columns = columns[:, :_LATER_POINTS]
        return frame_map(design.frame)(columns.reshape(len(columns), -1)).reshape(columns.shape)

    def frame_estimates(self) -> list[FrameEstimate]:
        """What the sweeps say of the frame: before the last refinement, if any, and now."""
        survey = self.survey
        inputs = self.plan.inputs
        dim = self.plan.dim
        if not self._estimates:
            self._gap = apply_rule("gap", survey.eigenvalues)
            active = min(dim or self._gap, MAX_ACTIVE, inputs.d)
            count = inputs.d if inputs.d <= DENSE_INPUTS else max(LEADING, dim or 0)
            frame = first_columns(survey.eigenvectors, count)
            power = spread_evenly(survey.eigenvalues, count, inputs.d)
            base_points = self._last_survey[0].size
            self._estimates = [FrameEstimate.start(frame, power, active, base_points, 1.0)]
        for design, values in self.with_role("refinement")[self._estimates[-1].passes :]:
            # The first refinement takes full steps, so it gives the paper's Γ.
            is_first = len(self._estimates) == 1
            if is_first and (gammas := self._reader.gammas(survey, design, values)) is not None:
                self._gap = apply_rule("gap", gammas)
            # Another machine or version may have planned the round a little differently.
            last = self._estimates[-1]
            before = dataclasses.replace(last, frame=design.frame, shrink=design.shrink)
            least = min(dim or self._gap, MAX_ACTIVE, max(inputs.d - 1, 1))
            swept = self._reader.reduced(values, survey.scales)
            self._estimates = [before, rotated(before, design.layout(inputs), *swept, least)]
        return self._estimates

    def _training(self, end: int | None = None) -> tuple[PooledSample, RidgeRuns]:
        """The sample of the rounds before position `end`, and the runs to fit a ridge to.

        The frame is chosen before the last sweep, which therefore has no part in the fit.
        """
        last = self._last_fitted(end)
        if last not in self._training_cache:
            inputs = self.plan.inputs
            rounds = self.rounds[: last + 1]
            samples = [(design, y) for design, y in rounds if isinstance(design, SampleDesign)]
            sample = PooledSample(inputs, samples)
            self._training_cache = {
                last: (sample, ridge_runs(inputs, sample, rounds, self.plan.dim))
            }
        return self._training_cache[last]

    def selection(self, end: int | None = None) -> Selection:
        """The directions that the sweeps and the sample before position `end` support."""
        if (last := self._last_fitted(end)) not in self._selections:
            data = self._training(end)[1].data
            dim = self.plan.dim
            if self.is_surveyed:
                swept = self.frame_estimates()[-1]
                survey = self.survey.eigenvectors
                self._selections[last] = select(data, swept, survey, self._gap, dim)
            else:
                self._selections[last] = select_without_sweeps(data, dim)
        return self._selections[last]

    def concluded(self, failure: str, fit: ReducedFit | None = None) -> AnalysisRecord:
        """The result of all rounds, without a predictor or its `runs`.

        `failure` describes one failed run, if any. The surrogate's `fit` may be known already.
        """
        inputs, outputs, _, dim, seed, *_ = self.plan
        sweeps = self.with_role("gamma")
        end = self._last_position("gamma") if sweeps else None
        # Γ is valid only for the directions that were swept, so those directions are kept.
        frame = (sweeps[-1][0] if sweeps else self.selection()).frame
        if fit is None:
            chosen = self.selection(end)._replace(frame=frame)
            if self._last_position("sample") != self._last_position("sample", end):
                # The runs since the sweep have no leverage of their own.
                chosen = chosen._replace(leverage=float(np.mean(chosen.leverage)))
            fit = fit_reduced(self._training()[1], chosen, outputs, substream(seed, "shown"))
        y, given = self._values(), sum(len(y) for _, y in self.with_role("given"))
        pairs = zip(self.rounds, self._was_run(), strict=True)
        active = fit.pce.exponents.shape[1]
        fitted = FittedSweeps(self._reader, self._training()[0], seed)
        last_sweep = sweeps[-1] if sweeps else surrogate_sweep(inputs, frame, fit, seed)
        survey = self.survey if self.is_surveyed else fitted.surrogate_survey(frame, fit)
        has_one_point = self.is_surveyed and self._last_survey[0].size == 1
        later = self._columns(*last_sweep) if has_one_point else None
        gammas = self._reader.gammas(survey, *last_sweep)
        if gammas is not None and not sweeps:
            gammas[active:] = fitted.missed(fit.unexplained, survey) / max(inputs.d - active, 1)
        if gammas is not None and not gammas.any() and varies(y).any():
            gammas = None  # the sweep missed a rare event
        swept = sum(int(is_run.sum()) for (one, _), is_run in pairs if isinstance(one, SweepDesign))
        subspace = SubspaceRecord(frame, gammas, active, "refined", swept, inputs, survey, later)
        diagnostics = self._run_diagnostics(y, failure)
        result = surrogate_result(
            subspace, fit, self._training()[0], y, dim is None, diagnostics, seed
        )
        return dataclasses.replace(result, evaluations=len(y) - given)

    def _run_diagnostics(self, y: np.ndarray, failure: str) -> list[Diagnostic]:
        """Warnings about the sample's values, and about the failures among all values `y`."""
        inputs, outputs, (sample, runs) = *self.plan[:2], self._training()
        n = max(_CHECKED_NUMBERS // inputs.d, _CHECKED_RUNS)
        x = inputs.to_user(runs.standard_points(n))
        diagnostics = value_diagnostics(
            x, runs.y[:n], runs.weights[:n], inputs, outputs, self.plan.failure_values
        )
        if self.markers and self.plan.failure_values is None:
            diagnostics.append(found_marker(self.markers))
        if inputs.discrete:
            chunks = (x for design, _ in self.rounds for x in design.points(inputs))
            ran = np.concatenate([~np.isnan(values[:, 0]) for _, values in self.rounds])
            diagnostics += unrun_levels(inputs, chunks, ran)
        if dropped := int(np.isnan(y[:, 0]).sum()):
            where = ""
            failed = ~sample.ran
            if failed.any():
                x = inputs.to_user(sample.standard_points(np.ones_like(failed[:n])).T)
                share = percent(self.failing_share())
                where = f"about {share} of all inputs fail, {region(x, failed[:n], inputs.columns)}"
            diagnostics.append(dropped_runs(dropped, len(y), failure, where))
        return diagnostics

    def with_predictor(self, result: AnalysisRecord, progress: bool | None) -> AnalysisRecord:
        """Add to a `result` the predictor of all runs, and the better mean that it allows."""
        seed = substream(self.plan.seed, "predictor")
        sample = self._training()[0]
        leading = leading_runs(self._training()[1])
        if self.plan.inputs.d > DENSE_INPUTS:  # the ridge search's points may take gigabytes
            self._training_cache.clear()
        runs = predictor_runs(leading, self.rounds, result.subspace, seed)
        result = predictor_result(result, sample, runs, self.outside, self.noisy, seed, progress)
        predictor = result.predictor
        assert predictor is not None
        if not self._whole_sweeps:
            locate = functools.partial(user_points, self.plan.inputs)
            real = self._last_survey[0].size if self.is_surveyed else 0
            sweeps = self.fitted_sweeps(sample, leading[1])
            result = sweeps.if_better(result, predictor, locate, real)
        explicit = scattered_runs(self.plan.inputs, self.rounds)
        x = explicit.x[explicit.ran][:KEPT_RUNS]
        other_z = self.plan.inputs.standardize(x) if len(x) else None
        predictor = dataclasses.replace(predictor, subspace=result.subspace, other_z=other_z)
        return dataclasses.replace(result, predictor=predictor)

    def fitted_sweeps(self, sample: PooledSample, y: np.ndarray) -> FittedSweeps:
        """Sweeps on a fit, whose outputs are scaled as the values `y` (n, k) of a `sample`."""
        return FittedSweeps(self._reader._replace(reference=lambda: y), sample, self.plan.seed)

    def _values(self) -> np.ndarray:
        """The values (runs, k) of all runs, in order."""
        pairs = zip(self.rounds, self._was_run(), strict=True)
        return np.concatenate([y if is_run.all() else y[is_run] for (_, y), is_run in pairs])

    def delivered(self, result: AnalysisRecord, points: Callable[[], np.ndarray]) -> AnalysisRecord:
        """A `result` with the fixed inputs and, unless they are too many to keep, the runs."""
        result = with_fixed_inputs(result, self._all_inputs)
        is_run = np.concatenate(self._was_run())
        if is_run.sum() * (self._all_inputs.d + len(self.plan.outputs or "y")) > MAX_KEPT_NUMBERS:
            return result
        pieces = np.split(points(), np.cumsum([len(values) for _, values in self.rounds[:-1]]))
        pairs = zip(self.rounds, pieces, strict=True)
        parts = [round_runs(self.plan.inputs, design, x, y) for (design, y), x in pairs]
        runs = Runs.joined(parts)
        runs = runs if is_run.all() else runs.part(is_run)
        return dataclasses.replace(result, runs=users_runs(runs, self._all_inputs, self.plan))

    def point(self, run: int) -> np.ndarray:
        """The point (d,) of all the inputs at this position among those of all rounds."""
        for x in (x for design, _ in self.rounds for x in design.points(self.plan.inputs)):
            if run < len(x):
                break
            run -= len(x)
        return self._all_inputs.with_fixed(x[run])

    def points(self) -> np.ndarray:
        """Every point (n, d) in the user's units."""
        chunks = [x for design, _ in self.rounds for x in design.points(self.plan.inputs)]
        return self._all_inputs.with_fixed(np.concatenate(chunks))
