"""An analysis whose rounds live in a file: what checkpoints and ask/tell have in common."""

import contextlib
import itertools
import numbers
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord, announced, with_seed
from gas._base.checks import whole_number
from gas._base.errors import Message, ModelError, Option
from gas._base.sampling import draw_seed, repeatable
from gas._base.text import plural
from gas._fitting.ridge.reduced import ReducedFit
from gas._model.execution.evaluation import Simulator
from gas._study.planning.designs import Design
from gas._study.planning.history import History, Plan
from gas._study.planning.planner import DEFAULT_BUDGET, checked_plan, next_design
from gas._study.store import database, study_store

_BLOCK_NUMBERS = 2**22
_COMPARED_POINTS = 256
_TOO_LARGE = 1e140  # as are the numbers by which some programs mark a failure


def gathered(chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Join chunks of points (n, d) into large blocks, since workers idle at the end of each."""
    held: list[np.ndarray] = []
    for chunk in chunks:
        held.append(chunk)
        if sum(part.size for part in held) >= _BLOCK_NUMBERS:
            yield np.concatenate(held)
            held = []
    if held:
        yield np.concatenate(held)


def _origin(rng: Any) -> str | None:
    """What a Generator was seeded with, which stays the same as it is drawn from."""
    source = getattr(getattr(rng, "bit_generator", rng), "seed_seq", None)
    return None if source is None else str(source.generate_state(1, np.uint64)[0])


class Campaign:
    """The plan of a study file, taken forward as results arrive."""

    def __init__(self, path: Path) -> None:
        self.ledger = study_store.StudyStore(path)
        self.path = path
        self._history, self._verified = History(self.plan), 0  # the latter counts rounds
        self._planning = threading.Lock()
        self.predictor = True  # whether the result is to have one
        self.progress: bool | None = None

    @property
    def plan(self) -> Plan:
        return self.ledger.plan

    @classmethod
    def start(cls, path: Path, model: Simulator, budget: Any, dim: Any, rng: Any) -> "Campaign":
        """Open the study at `path`, or create it. A `budget` or `dim` of None is not compared."""
        seed = draw_seed(first := repeatable(rng))
        if database.is_vacant(path):
            runs = DEFAULT_BUDGET if budget is None else budget
            extras = {
                "on_failure": "drop" if model.caller.keep_going else "raise",
                "rng": str(first) if isinstance(first, numbers.Integral) else None,
                "generator": _origin(rng),
            }
            plan = checked_plan(model.inputs, model.caller.outputs, runs, dim, seed)
            study_store.create(path, plan, extras)
        campaign = cls(path)
        campaign.require(model, budget, dim, rng, seed)
        return campaign

    def require(self, model: Simulator, budget: Any, dim: Any, rng: Any, seed: int) -> None:
        """Refuse settings other than those that the file was made with."""
        plan, settings = self.plan, self.ledger.settings
        if difference := plan.inputs.difference(model.inputs):
            raise self.mismatch(f"other inputs (the file's first): {difference}")
        if plan.outputs != model.caller.outputs:
            raise self.other_setting("outputs", plan.outputs, model.caller.outputs)
        if budget is not None and budget != plan.budget:
            budgets = Message(Option("budget", plan.budget), ", not ", Option("budget", budget))
            if isinstance(budget, numbers.Real) and plan.budget < float(budget):
                extend = Option("extend", budget, python=f"gas.Study(path).extend({budget!r})")
                raise self.mismatch(budgets, Message(" raise its budget with ", extend, ","))
            note = " (extend can raise a budget, but nothing lowers one)"
            raise self.mismatch(Message(budgets, note))
        if dim is not None and dim != plan.dim:
            raise self.other_setting("dim", plan.dim, dim)
        same_generator = settings["generator"] and settings["generator"] == _origin(rng)
        if rng is not None and seed != plan.seed and not same_generator:
            first = settings["rng"]
            named = Message(" (", Option("rng", first, f"rng={first}"), ")") if first else ""
            given = Option("rng", rng, python=f"rng={rng}")
            advice = Message("; with ", Option("rng", None), " the file's seed is used")
            raise self.mismatch(Message("another seed", named, " than ", given, " gives", advice))

    def other_setting(self, name: str, stored: Any, given: Any) -> ValueError:
        """Return the error for an option whose `given` value is not the one in the file."""
        return self.mismatch(Message(Option(name, stored), ", not ", Option(name, given)))

    def mismatch(self, difference: str, way: str = "") -> ValueError:
        problem = Message(f"the study '{self.path}' was made with ", difference)
        restart = " or start a new one under another file name"
        return ValueError(Message(problem, ". Resume it with its own settings,", way, restart))

    def extend(self, budget: Any) -> None:
        with self.ledger.current(write=True) as db:
            inputs, outputs, old, dim, seed = self.plan
            if (new := whole_number("budget", budget)) < old:
                raise ValueError(
                    f"the study '{self.path}' has a budget of {old:,}, which cannot be lowered to "
                    f"{new:,}; give the new total, not the runs to add"
                )
            if new > old:
                self.ledger.set_budget(db, checked_plan(inputs, outputs, new, dim, seed).budget)

    def _caught_up(self) -> History:
        """The rounds of the file, all of which are complete. Call it inside a transaction."""
        rounds = [(design, self.ledger.values[ids].copy()) for design, ids in self.ledger.rounds]
        held = self._history.rounds
        pairs = zip(held, rounds, strict=False)
        stale = len(held) > len(rounds) or self._history.plan.budget != self.plan.budget
        if stale or any(a[1].tobytes() != b[1].tobytes() for a, b in pairs):
            self._history = History(self.plan)
        self._history.rounds = rounds
        return self._history

    def advance(self, failure: str = "") -> bool:
        """Plan the next round, or conclude, and say whether any run is outstanding.

        `failure` says where and how one run failed, if that is known.
        """
        book = self.ledger
        while True:
            with self._planning:  # planning is slow, so the file itself is not locked
                with book.current():
                    if not book.known.all():
                        return True
                    if book.finished:
                        return False
                    history, seen = (
                        self._caught_up(),
                        (len(book.rounds), book.entries, book.plan.budget),
                    )
                with self._building_on(history, rounds=1):
                    design, result = next_design(history), None
                if design is None:
                    with contextlib.suppress(ModelError):  # `result` reports it
                        result = self._completed(
                            history, history.concluded(failure or self._failure())
                        )
                with book.current(write=True) as db:
                    if (len(book.rounds), book.entries, book.plan.budget) != seen or book.finished:
                        continue  # another process was faster
                    if design is None:
                        book.finish(db, result)
                        continue
                    book.add_round(db, design, gathered(self._points(design)))
                self._verified = len(history.rounds) + 1

    def _points(self, design: Design) -> Iterator[np.ndarray]:
        return map(self.plan.inputs.widened, design.points(self.plan.inputs.varying))

    def _verify(self, count: int) -> None:
        """Refuse rounds whose stored points are not those that the plan takes them to be."""
        book = self.ledger
        for design, ids in book.rounds[self._verified : count]:
            drawn = np.concatenate(list(itertools.islice(self._points(design), 2)))
            n = min(len(drawn), dict(book.blocks())[ids.start])
            rows = slice(max(n - _COMPARED_POINTS, 0), n)
            stored = book.points(ids.start + rows.start, rows.stop - rows.start)
            slack = 1e-6 * np.ptp(drawn, axis=0) + 1e-12 * np.abs(stored)
            # Rounding on another machine can send the odd step the other way.
            if (np.abs(drawn[rows] - stored) > slack).any(axis=1).mean() > 0.25:
                raise study_store.other_version(self.path, "its seed stands for other points")
        self._verified = max(self._verified, count)

    @contextlib.contextmanager
    def _building_on(self, history: History, rounds: int) -> Iterator[None]:
        """Check `history`. With no way on, ask again for the unusable runs of its last `rounds`."""
        done = history.rounds
        try:
            self._verify(len(done))
            yield
        except ModelError as error:
            book, first = self.ledger, sum(len(values) for _, values in done[:-rounds])
            with book.current(write=True) as db:
                huge = np.flatnonzero(
                    book.known & book.is_run & (np.abs(book.values) > _TOO_LARGE).any(axis=1)
                )
                huge = huge[huge >= first]
                ids = huge if len(huge) else book.dropped()
                ids = ids[ids >= first] if len(book.rounds) == len(done) else ids[:0]
                book.add_results(db, ids, None)
            if not len(ids):
                raise
            if len(huge):
                raise ModelError(
                    f"{plural(len(huge), 'run')} gave a value too large to square, such as id "
                    f"{huge[0]} at {self.describe(huge[0])}. Such runs are outstanding again, and "
                    "all other results are kept. Mark a failed run with NaN; if the values are "
                    "real, start a new study of the rescaled output"
                ) from error
            consequence = (
                f". The study cannot go on without its last {len(ids):,} dropped runs, so they are "
                "outstanding again; all other results are kept"
            )
            raise ModelError(Message(error, consequence)) from error

    def record(self, ids: np.ndarray, y: np.ndarray) -> None:
        """Keep the values `y` (n, k) of those runs `ids` (n,) that have none yet."""
        with self.ledger.current(write=True) as db:
            new = ~self.ledger.known[ids]
            self.ledger.add_results(db, ids[new], y[new])

    def describe(self, run: int) -> str:
        """One run's point by input name."""
        return self.plan.inputs.describe(self.ledger.points(int(run), 1)[0])

    def _failure(self) -> str:
        return "".join(f"at {self.describe(run)}." for run in self.ledger.dropped()[:1])

    def _completed(self, history: History, result: AnalysisRecord) -> AnalysisRecord:
        lacking = self.predictor and result.predictor is None
        return history.with_predictor(result, self.progress) if lacking else result

    def result(self) -> AnalysisRecord:
        """The analysis of a finished study, with its warnings."""
        book = self.ledger
        with self._planning:
            with book.current() as db:
                history, stored = self._caught_up(), book.stored_result(db)
            if isinstance(stored, ReducedFit):  # of version 1, whose result had no predictor
                rounds, history = history.rounds, History(self.plan, whole_sweeps=True)
                history.rounds = rounds
                with self._building_on(history, rounds=2):
                    result = history.concluded(self._failure(), stored)
            elif stored is None or (stored.predictor is not None and not self.predictor):
                with self._building_on(history, rounds=2):
                    result = self._completed(history, history.concluded(self._failure()))
            else:
                result = self._completed(history, stored)
        rng = int(text) if (text := book.settings["rng"] or "").isdecimal() else None
        return announced(with_seed(history.delivered(result, book.all_points), rng))

    def state(self) -> str:
        """How far the study has come, in words."""
        book = self.ledger
        with book.current():
            done, dropped = int((book.known & book.is_run).sum()), len(book.dropped())
            left = int(book.is_run.sum()) - done
        return (
            f"{plural(done, 'run')} done"
            + f" ({dropped:,} dropped)" * bool(dropped)
            + f", {left:,} outstanding, budget {book.plan.budget:,}"
            + ", finished" * (book.finished and not left)
        )
