"""The one loop of an analysis: plan a round, run the model at its points, and record the values.

The rounds are kept either in memory or, with a checkpoint, in a study file. Any exception that
leaves the loop carries the runs that had finished.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gas._aims.aim import Aim
from gas._answers.analysis_record import AnalysisRecord, issue_warnings, with_seed
from gas._base.checks import whole_number
from gas._base.errors import Message, Option
from gas._base.files import checked_path
from gas._base.sampling import draw_seed, repeatable
from gas._model.execution.calls import NO_RESULT
from gas._model.execution.evaluation import Evaluator, Simulator, marker_error
from gas._model.execution.repeats import Repeats
from gas._planning.designs import RoundDesign, SweepDesign
from gas._planning.history import users_runs
from gas._planning.planner import checked_plan
from gas._planning.rounds import Round
from gas._planning.steps import (
    concluded,
    delivered,
    next_design,
    settled,
    with_earlier_runs,
    with_predictor,
)
from gas._runs.runs import MAX_KEPT_NUMBERS, ROLES, Runs
from gas._study.campaign import Campaign, large_blocks
from gas._study.contradiction import ContradictedRuns, EarlierRunsCheck
from gas._study.same_model import same_model
from gas._study.settings import Settings
from gas._subspace.quotients import sweep_values

# Points in chunks (n, d), and the values (runs, k) at all of them, with `NO_RESULT` for a gap.
_PartialRuns = tuple[Iterator[np.ndarray], np.ndarray]


class _InMemory:
    """Rounds that are kept in memory. Their points are generated again when they are needed."""

    def __init__(self, model: Simulator, settings: Settings, predictor: bool) -> None:
        self._model = model
        self._predictor = predictor
        self._rng = repeatable(settings.rng)
        plan = checked_plan(settings.plan(model, draw_seed(self._rng)))
        self.plan, given = with_earlier_runs(plan, settings.runs)
        self._rounds = [given] if given else []  # with the values that the model returned
        self._history, _ = settled(self.plan, self._rounds, None)
        self._check_earlier_runs = EarlierRunsCheck()
        self.given = len(given[1]) if given else 0
        self._unfinished: list[Round] = []
        self._failure = ""

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def evaluator(self) -> Evaluator:
        evaluator = Evaluator(self._model.varying(), self.plan.budget, salvage=True)
        for design, values in self._history.with_role("given"):
            evaluator.remember(design.x, values)
        return evaluator

    def run_round(self, evaluator: Evaluator) -> bool:
        """Plan and run the next round. Return whether there was one."""
        self._failure = evaluator.first_failure or self._failure
        if (design := next_design(self._history)) is None:
            return False
        values = np.full((design.count(evaluator.inputs), evaluator.caller.width), NO_RESULT)
        self._unfinished = [(design, values)]
        _run_design(design, evaluator, values)
        self._rounds.append(self._unfinished.pop())
        self._history, marked = settled(self.plan, self._rounds, self._history)
        if len(marked := marked[marked >= self.given]):
            inputs = self.plan.inputs
            point = self._history.point(marked[0])
            if not evaluator.caller.drop_failures:
                raise marker_error(self._history.markers, inputs, point)
            self._failure = self._failure or f"at {inputs.describe(point)}."
        self._check_earlier_runs(self._history)
        return True

    def so_far(self) -> _PartialRuns:
        inputs = self._model.inputs
        rounds = self._rounds + self._unfinished
        chunks = (x for design, _ in rounds for x in design.points(inputs.varying))
        y = [np.empty((0, self._model.caller.width)), *(values for _, values in rounds)]
        return map(inputs.with_fixed, chunks), np.concatenate(y)

    def result(self) -> AnalysisRecord:
        history = self._history
        result = concluded(history, self._failure)
        if self._predictor:
            result = with_predictor(history, result, self._model.progress)
        return issue_warnings(with_seed(delivered(history, result, history.points), self._rng))


def _run_design(design: RoundDesign, evaluator: Evaluator, out: np.ndarray) -> None:
    """Run a design's points, and write their values to `out` (runs, k)."""
    chunks = design.points(evaluator.inputs)
    start = 0
    evaluator.run_repeats = design.noisy
    if evaluator.simulator.is_remote:
        chunks = large_blocks(chunks)
    elif isinstance(design, SweepDesign):  # a faster way, which does not copy the points
        sweep_values(design.layout(evaluator.inputs), evaluator, out)
        return
    for x in chunks:
        evaluator.fill(x, out[start : start + len(x)])
        start += len(x)


class _InFile:
    """Rounds that are kept in the study at `path`, which is resumed if it exists."""

    def __init__(self, model: Simulator, settings: Settings, predictor: bool, path: Path) -> None:
        self._model = model
        self._campaign = campaign = Campaign.start(path, model, settings)
        campaign.predictor = predictor
        campaign.progress = model.progress
        campaign.drop_failures = model.caller.drop_failures
        self._store = campaign.store
        self.plan = campaign.plan
        self.given = campaign.store.given
        # The ids and values of this call's runs. The file lacks any whose write failed, and forgets
        # any that it wants run again.
        self._begun: list[tuple[np.ndarray, np.ndarray]] = []

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        return same_model(self._store, self._model)

    def evaluator(self) -> Evaluator:
        done = int(self._store.finished_runs().sum()) - self.given
        return Evaluator(self._model, self.plan.budget, earlier_runs=done, salvage=True)

    def run_round(self, evaluator: Evaluator) -> bool:
        """Run what is outstanding, after planning a round if need be. Return whether any was."""
        if not self._campaign.advance(evaluator.first_failure):
            return False
        for ids, x in self._campaign.outstanding():
            values = np.full((len(x), evaluator.caller.width), NO_RESULT)
            self._begun.append((ids, values))
            evaluator.fill(x, values, functools.partial(self._save, ids))
        return True

    def _save(self, ids: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        try:
            self._campaign.record(ids[rows], values)
        except KeyboardInterrupt:  # the write was rolled back, so repeat it before stopping
            self._campaign.record(ids[rows], values)
            raise

    def so_far(self) -> _PartialRuns:
        store = self._store
        with store.transaction():
            y = np.where(store.finished_runs()[:, None], store.values, NO_RESULT)
        for ids, values in self._begun:
            y[ids] = np.where(values == NO_RESULT, y[ids], values)
        return map(store.block, list(store.blocks)), y

    def result(self) -> AnalysisRecord:
        return self._campaign.result()


def _finished_runs(model: Simulator, rounds: _InMemory | _InFile) -> Runs | None:
    """The runs among the `rounds` that have a result, unless they are too many to keep."""
    chunks, y = rounds.so_far()
    finished = y[:, 0] != NO_RESULT
    rows = np.flatnonzero(finished)
    if len(rows) * (model.inputs.d + y.shape[1]) > MAX_KEPT_NUMBERS:
        return None
    parts = [np.empty((0, model.inputs.d))]
    start = 0
    while finished[start:].any():
        chunk = next(chunks)
        parts.append(chunk[finished[start : start + len(chunk)]])
        start += len(chunk)
    roles = np.where(rows < rounds.given, ROLES.index("given"), ROLES.index("unknown"))
    runs = Runs(np.concatenate(parts), y[rows], role_numbers=roles)
    if model.inputs.varying.discrete and not model.noisy:  # a repeat has a value, but was not run
        first_rows = Repeats().add(np.hstack([runs.x, runs.y]))[1]
        if len(first_rows) == len(Repeats().add(runs.x)[1]):  # otherwise the model has proved noisy
            runs = runs.part(first_rows)
    return users_runs(runs, model.inputs, rounds.plan)


@contextlib.contextmanager
def _attaching_runs(model: Simulator, rounds: _InMemory | _InFile) -> Iterator[None]:
    """Give any exception in the block the attribute `runs`."""
    try:
        yield
    except BaseException as error:
        vars(error)["runs"] = None
        with contextlib.suppress(Exception):  # the original error matters more
            runs = _finished_runs(model, rounds)
            if runs is not None and isinstance(error, ContradictedRuns):
                runs = runs.part(~runs.has_role("given", "outside"))
            vars(error)["runs"] = runs
        raise


def run_analysis(
    model: Simulator, settings: Settings, checkpoint: Any, predictor: bool
) -> AnalysisRecord:
    """Do the work of `analyze`, on internal records."""
    if not predictor and isinstance(settings.aim, Aim) and settings.aim.needs_predictor:
        option = Option("no_predictor", python="predictor=False")
        raise ValueError(Message(f"{settings.aim!r} needs the predictor; leave out ", option))
    settings = replace(settings, budget=whole_number("budget", settings.budget), needs_dim=True)
    rounds = (
        _InMemory(model, settings, predictor)
        if checkpoint is None
        else _InFile(model, settings, predictor, checked_path(checkpoint))
    )
    with rounds.guarded(), _attaching_runs(model, rounds):
        with rounds.evaluator() as evaluator:
            while rounds.run_round(evaluator):
                pass
            evaluator.failures = 0  # the result warns of them, so the evaluator must not
        return rounds.result()
