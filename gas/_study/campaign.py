"""An analysis whose rounds are kept in a study file. Checkpoints and `Study` both use it.

Several threads or processes may share a file. Each plans the next round without locking the file,
then writes the round only if the file has not changed in the meantime, and otherwise tries again.
Planning is deterministic, so it does not matter which of them writes first.
"""

import contextlib
import itertools
import numbers
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord, issue_warnings, with_seed
from gas._base.checks import whole_number
from gas._base.errors import Message, ModelError, add_sentence, warn
from gas._base.sampling import draw_seed, repeatable
from gas._base.text import plural
from gas._fitting.ridge.reduced import ReducedFit
from gas._model.execution.evaluation import Simulator, marker_error
from gas._planning.history import History, Plan
from gas._planning.planner import checked_aim, checked_plan
from gas._planning.steps import (
    concluded,
    delivered,
    next_design,
    settled,
    with_earlier_runs,
    with_predictor,
)
from gas._runs.runs import Runs
from gas._storage import database, study_rows, study_store
from gas._study.contradiction import ContradictedRuns, EarlierRunsCheck
from gas._study.settings import Settings, generator_identity

_BLOCK_NUMBERS = 2**22  # the coordinates in a block of points: 32 MB
_COMPARED_POINTS = 256  # in each round, to check that its design still generates its points
_TOO_LARGE = 1e140  # sums of squares may overflow; some programs mark failures by such values


def large_blocks(chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Join chunks of points (n, d) into large blocks, since workers idle at the end of each."""
    pending: list[np.ndarray] = []
    for chunk in chunks:
        pending.append(chunk)
        if sum(part.size for part in pending) >= _BLOCK_NUMBERS:
            yield np.concatenate(pending)
            pending = []
    if pending:
        yield np.concatenate(pending)


def id_list(ids: np.ndarray) -> str:
    """List the first few `ids` for a message. Invalid ids need not be whole numbers."""
    shown = ", ".join(f"{run:.15g}" for run in ids[:8].tolist())
    more = f" and {len(ids) - 8:,} more" if len(ids) > 8 else ""
    return f"{'ids' if len(ids) > 1 else 'id'} {shown}{more}"


class Campaign:
    """Carries out the plan in a study file, adding rounds as the results arrive."""

    def __init__(self, path: Path) -> None:
        self.store = study_store.StudyStore(path)
        self.path = path
        self.predictor = True  # whether to fit a predictor for the result
        self.progress: bool | None = None  # whether that fit shows a progress bar
        self.drop_failures = self.store.settings["on_failure"] == "drop"
        self._history = History(self.plan)
        self._marked = np.zeros(0, int)  # the ids of that history's runs with a failure marker
        self._check_earlier_runs = EarlierRunsCheck()
        self._verified_rounds = 0
        self._planning_lock = threading.Lock()

    @property
    def plan(self) -> Plan:
        return self.store.plan

    @classmethod
    def start(cls, path: Path, model: Simulator, asked: Settings) -> "Campaign":
        """Create the study at `path`, or open it and check that it has these settings."""
        source = repeatable(asked.rng)
        seed = draw_seed(source)
        if database.is_vacant(path):
            extras = {
                "on_failure": "drop" if model.caller.drop_failures else "raise",
                "rng": str(source) if isinstance(source, numbers.Integral) else None,
                "generator": generator_identity(asked.rng),
            }
            plan, given = with_earlier_runs(checked_plan(asked.plan(model, seed)), asked.runs)
            study_rows.create(path, plan, extras, given)
        campaign = cls(path)
        campaign.resume(model, asked, seed)
        return campaign

    def resume(self, model: Simulator, asked: Settings, seed: int) -> None:
        """Check the settings against the file's. Failure values that are stated replace its own."""
        asked.check(self.path, self.store, model, seed)
        if (stated := model.caller.failure_values) not in (None, self.plan.failure_values):
            with self.store.transaction(write=True) as db:
                self.store.set_plan(db, self.plan._replace(failure_values=stated))

    def extend(self, budget: Any, aim: Any = None) -> None:
        """Raise the budget in the file to this total, and aim the new runs if there is an `aim`."""
        with self.store.transaction(write=True) as db:
            old = self.plan.budget
            if (new := whole_number("budget", budget)) < old:
                raise ValueError(
                    f"the study '{self.path}' has a budget of {old:,}, which cannot be lowered to "
                    f"{new:,}; give the new total, not the runs to add"
                )
            aim = checked_aim(aim, self.plan.outputs) or self.plan.aim
            if new > old or (aim and not aim.is_same(self.plan.aim)):
                made = int(self.store.is_run.sum()) - self.store.given
                unspent = min(old - made, self.plan.aimed_runs) if self.store.finished else 0
                stated = self.store.settings.get("failure_values")
                raised = self.plan._replace(budget=new, aim=aim, failure_values=stated)
                self.store.set_plan(db, checked_plan(raised, self.plan, unspent))

    def _current_history(self) -> History:
        """Return the history of the file's rounds, which must be complete. Needs a transaction."""
        rounds = [(design, self.store.values[ids].copy()) for design, ids in self.store.rounds]
        self._history, marked = settled(self.plan, rounds, self._history)
        self._marked = marked[self.store.is_run[marked] & (marked >= self.store.given)]
        return self._history

    def _check_values(self, history: History) -> None:
        """Raise for failure markers that may not be dropped, and for contradicted earlier runs."""
        store = self.store
        if len(self._marked) and not self.drop_failures:
            with store.transaction(write=True) as db:
                store.add_results(db, self._marked, None)
            error = marker_error(history.markers, self.plan.inputs, store.point(self._marked[0]))
            add_sentence(error, f"Those runs are outstanding again ({id_list(self._marked)})")
            raise error
        try:
            self._check_earlier_runs(history)
        except ContradictedRuns as error:
            ids = np.flatnonzero(store.finished_runs())[store.given :]
            runs = Runs(store.points(ids), store.values[ids])
            error.runs = runs.named(self.plan.inputs, self.plan.outputs)
            raise

    def advance(self, failure: str = "") -> bool:
        """Return whether runs are outstanding, after planning a round or concluding if none were.

        `failure` says where and how one run failed, if that is known. The conclusion has no
        predictor, so that a fit which fails cannot keep the study from finishing.
        """
        store = self.store
        while True:
            with self._planning_lock:
                with store.transaction():
                    if not store.known.all():
                        return True
                    if store.finished:
                        return False
                    history = self._current_history()
                    revision = store.revision()
                self._check_values(history)
                with self._using(history, retry_rounds=1):
                    design = next_design(history)
                result = None
                if design is None:
                    with contextlib.suppress(ModelError):  # the method `result` raises it again
                        result = self._conclude(history, failure)
                with store.transaction(write=True) as db:
                    if store.revision() != revision:
                        continue  # another process changed the file first
                    if design is None:
                        store.finish(db, result)
                        continue
                    store.add_round(db, design, large_blocks(store.generated_points(design)))
                self._verified_rounds = len(history.rounds) + 1

    def outstanding(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the ids and points of the runs to make, after warning of any that are repeated."""
        if len(ids := self.store.damaged()):
            warn(
                f"the study '{self.path}' holds damaged results for {id_list(ids)}. Only those "
                "runs are made again, and all other results are kept"
            )
        return self.store.outstanding()

    def _verify(self, count: int) -> None:
        """Check that the designs of the first `count` rounds still generate their stored points.

        The fits use regenerated points, which another version of a library might draw differently.
        """
        for design, ids in self.store.rounds[self._verified_rounds : count]:
            # A sweep's first chunk has only base points, so take two to include some steps.
            drawn = np.concatenate(list(itertools.islice(self.store.generated_points(design), 2)))
            stop = min(len(drawn), self.store.blocks[ids.start])
            start = max(stop - _COMPARED_POINTS, 0)
            stored = self.store.block(ids.start)[start:stop]
            tolerance = 1e-6 * np.ptp(drawn, axis=0) + 1e-12 * np.abs(stored)
            # Allow some to differ, since rounding on another machine can reverse a few steps.
            if (np.abs(drawn[start:stop] - stored) > tolerance).any(axis=1).mean() > 0.25:
                raise study_rows.other_version(self.path, "its seed generates different points")
        self._verified_rounds = max(self._verified_rounds, count)

    @contextlib.contextmanager
    def _using(self, history: History, retry_rounds: int) -> Iterator[None]:
        """Verify the points of `history`, then guard a block that plans or concludes from it.

        A `ModelError` in the block would recur for ever, because stored results are final. So the
        likely causes in the last `retry_rounds` rounds become outstanding again: the runs with
        huge values if there are any, and otherwise the dropped runs.
        """
        store = self.store
        try:
            self._verify(len(history.rounds))
            yield
        except ModelError as error:
            first_id = sum(len(values) for _, values in history.rounds[:-retry_rounds])
            with store.transaction(write=True) as db:
                huge = store.finished_runs() & (np.abs(store.values) > _TOO_LARGE).any(axis=1)
                huge[:first_id] = False
                ids = np.flatnonzero(huge) if huge.any() else store.dropped()
                ids = ids[ids >= first_id]
                if not len(ids) or len(store.rounds) != len(history.rounds):
                    raise  # there is nothing to retry, or another process has added a round
                store.add_results(db, ids, None)
            if huge.any():
                raise ModelError(
                    f"{plural(len(ids), 'run')} gave a value too large to square, such as id "
                    f"{ids[0]} at {self.describe(ids[0])}. Such runs are outstanding again, and "
                    "all other results are kept. Mark a failed run with NaN; if the values are "
                    "real, start a new study of the rescaled output"
                ) from error
            consequence = (
                f". The study cannot go on without its last {len(ids):,} dropped runs, so they are "
                "outstanding again; all other results are kept"
            )
            raise ModelError(Message(error, consequence)) from error

    def record(self, ids: np.ndarray, y: np.ndarray) -> None:
        """Store the values `y` (n, k) of the runs `ids` (n,), except where a result exists."""
        with self.store.transaction(write=True) as db:
            new = ~self.store.known[ids]
            self.store.add_results(db, ids[new], y[new])

    def describe(self, run: int) -> str:
        """Return the point of the run with this id, as text with the inputs' names."""
        return self.plan.inputs.describe(self.store.point(int(run)))

    def _conclude(
        self, history: History, failure: str = "", fit: ReducedFit | None = None
    ) -> AnalysisRecord:
        """Return the result of all rounds. The default `failure` names the first dropped run."""
        if not failure and len(dropped := np.append(self.store.dropped(), self._marked)):
            failure = f"at {self.describe(dropped[0])}."
        return concluded(history, failure, fit)

    def conclusion(self) -> tuple[History, AnalysisRecord]:
        """Return the history and the result of a finished study. A new predictor is stored."""
        store = self.store
        with self._planning_lock:
            with store.transaction() as db:
                history = self._current_history()
                revision = store.revision()
                stored = store.stored_result(db)
            if isinstance(stored, ReducedFit):  # format version 1, whose results had no predictor
                rounds = history.rounds
                history = History(self.plan, whole_sweeps=True)
                history.rounds = rounds
                with self._using(history, retry_rounds=2):
                    return history, self._conclude(history, fit=stored)
            if stored is not None and (stored.predictor is not None) == self.predictor:
                return history, stored
            with self._using(history, retry_rounds=2):
                # A predictor changes the mean, so a result without one has to be computed afresh.
                result = stored if stored and self.predictor else self._conclude(history)
                if not self.predictor:
                    return history, result
                result = with_predictor(history, result, self.progress)
            # A study that cannot be written to still gives its result.
            with contextlib.suppress(OSError), store.transaction(write=True) as db:
                if store.revision() == revision:
                    store.finish(db, result)
        return history, result

    def result(self) -> AnalysisRecord:
        """Return the analysis of a finished study, and issue its warnings."""
        history, result = self.conclusion()
        rng = self.store.settings["rng"] or ""
        result = delivered(history, result, self.store.all_points)
        return issue_warnings(with_seed(result, int(rng) if rng.isdecimal() else None))

    def state(self) -> str:
        """Describe how far the study has come, such as "20 runs done, 4 outstanding, budget 90"."""
        store = self.store
        with store.transaction():
            done = int(store.finished_runs().sum()) - store.given
            dropped = len(store.dropped())
            left = int((store.is_run & ~store.known).sum())
            damaged = store.damaged()
        note = f" ({dropped:,} dropped)" if dropped else ""
        cause = f" (damaged results for {id_list(damaged)})" if len(damaged) else ""
        budget = f"budget {self.plan.budget:,}{', finished' if store.finished and not left else ''}"
        return f"{plural(done, 'run')} done{note}, {left:,} outstanding{cause}, {budget}"
