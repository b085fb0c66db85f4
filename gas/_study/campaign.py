"""An analysis whose rounds live in a file: what checkpoints and ask/tell have in common."""

import contextlib
import dataclasses
import itertools
import numbers
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gas._analysis.result import Analysis, conclude
from gas._base.errors import ModelError, warn
from gas._base.sampling import draw_seed
from gas._base.text import plural
from gas._model.evaluation import dropped_note
from gas._model.model import Model
from gas._study import database, ledger
from gas._study.designs import History
from gas._study.planner import Plan

DEFAULT_BUDGET = 10_000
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


def concluded(plan: Plan, history: History, dropped: int) -> Analysis:
    """The result of a complete `history`, whose summary says how many runs were dropped."""
    result = conclude(plan, history)
    if not dropped:
        return result
    note = dropped_note(dropped, result.evaluations)
    return dataclasses.replace(result, _notes=(*result._notes, note))


def _origin(rng: Any) -> str | None:
    """What a Generator was seeded with, which stays the same as it is drawn from."""
    source = getattr(getattr(rng, "bit_generator", rng), "seed_seq", None)
    return None if source is None else str(source.generate_state(1, np.uint64)[0])


class Campaign:
    """The plan of a study file, taken forward as results arrive."""

    def __init__(self, path: Path) -> None:
        self.ledger = ledger.Ledger(path)
        self.path, self.plan = path, self.ledger.plan
        self._verified = 0  # rounds

    @classmethod
    def start(cls, path: Path, model: Model, budget: Any, dim: Any, rng: Any) -> "Campaign":
        """Open the study at `path`, or create it. A `budget` or `dim` of None is not compared."""
        seed = draw_seed(rng)
        if database.is_vacant(path):
            runs = DEFAULT_BUDGET if budget is None else budget
            extras = {
                "on_failure": "drop" if model._caller.keep_going else "raise",
                "rng": str(rng) if isinstance(rng, numbers.Integral) else None,
                "generator": _origin(rng),
            }
            ledger.create(path, Plan.checked(model._inputs, model.outputs, runs, dim, seed), extras)
        campaign = cls(path)
        campaign.require(model, budget, dim, rng, seed)
        return campaign

    def require(self, model: Model, budget: Any, dim: Any, rng: Any, seed: int) -> None:
        """Refuse settings other than those that the file was made with."""
        plan, settings = self.plan, self.ledger.settings
        if difference := plan.inputs.difference(model._inputs):
            raise self.mismatch(f"other inputs (the file's first): {difference}")
        if plan.outputs != model.outputs:
            raise self.mismatch(f"outputs={plan.outputs}, not outputs={model.outputs}")
        for name, stored, given in (("budget", plan.budget, budget), ("dim", plan.dim, dim)):
            if given is not None and given != stored:
                raise self.mismatch(f"{name}={stored}, not {name}={given!r}")
        same_generator = settings["generator"] and settings["generator"] == _origin(rng)
        if rng is not None and seed != plan.seed and not same_generator:
            named = f" (rng={settings['rng']})" if settings["rng"] else ""
            raise self.mismatch(
                f"another seed{named} than rng={rng} gives; with rng=None the file's seed is used"
            )

    def mismatch(self, difference: str) -> ValueError:
        return ValueError(
            f"the study '{self.path}' was made with {difference}. Resume it with its own settings, "
            "or start a new one under another file name"
        )

    def advance(self) -> bool:
        """Plan the next round if the last is complete, and say whether any run is outstanding."""
        book = self.ledger
        while True:
            with book.current():
                if not book.known.all():
                    return True
                if book.finished:
                    return False
                history = book.history()
            with self._building_on(history, rounds=1):
                round_ = self.plan.next_round(history)  # slow, so the file is not locked
            with book.current(write=True) as db:
                if len(book.rounds) > len(history) or not book.known.all():
                    continue  # another process was faster
                if round_ is None:
                    book.finish(db)
                    continue
                book.add_round(db, round_, gathered(round_.points(self.plan.inputs)))
            self._verified = len(history) + 1

    def _verify(self, count: int) -> None:
        """Refuse rounds whose stored points are not those that the plan takes them to be."""
        inputs, book = self.plan.inputs, self.ledger
        for round_, ids in book.rounds[self._verified : count]:
            drawn = np.concatenate(list(itertools.islice(round_.points(inputs), 2)))
            n = min(len(drawn), dict(book.blocks())[ids.start])
            rows = slice(max(n - _COMPARED_POINTS, 0), n)
            stored = book.points(ids.start + rows.start, rows.stop - rows.start)
            slack = 1e-6 * np.ptp(drawn, axis=0) + 1e-12 * np.abs(stored)
            # Rounding on another machine can send the odd step the other way.
            if (np.abs(drawn[rows] - stored) > slack).any(axis=1).mean() > 0.25:
                raise self._other_version("its seed stands for other points")
        self._verified = max(self._verified, count)

    def _other_version(self, sign: str) -> ValueError:
        return ValueError(
            f"the study '{self.path}' was planned by another version of gas: in this one {sign}. "
            "Finish it with the version that began it"
        )

    @contextlib.contextmanager
    def _building_on(self, history: History, rounds: int) -> Iterator[None]:
        """Check `history`. With no way on, ask again for the unusable runs of its last `rounds`."""
        try:
            self._verify(len(history))
            yield
        except KeyError as error:
            raise self._other_version(f"a round needs the array {error}") from error
        except ModelError as error:
            book, first = self.ledger, sum(len(values) for _, values in history[:-rounds])
            with book.current(write=True) as db:
                huge = np.flatnonzero(book.known & (np.abs(book.values) > _TOO_LARGE).any(axis=1))
                huge = huge[huge >= first]
                ids = huge if len(huge) else book.dropped()
                ids = ids[ids >= first] if len(book.rounds) == len(history) else ids[:0]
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
            raise ModelError(
                f"{error}. The study cannot go on without its last {len(ids):,} dropped runs, so "
                "they are outstanding again; all other results are kept"
            ) from error

    def record(self, ids: np.ndarray, y: np.ndarray) -> None:
        """Keep the values `y` (n, k) of those runs `ids` (n,) that have none yet."""
        with self.ledger.current(write=True) as db:
            new = ~self.ledger.known[ids]
            self.ledger.add_results(db, ids[new], y[new])

    def describe(self, run: int) -> str:
        """One run's point by input name."""
        return self.plan.inputs.describe(self.ledger.points(int(run), 1)[0])

    def result(self, failure: str = "") -> Analysis:
        """The analysis of a finished study. `failure` says where and how one run failed."""
        with self.ledger.current():
            history, dropped = self.ledger.history(), self.ledger.dropped()
        with self._building_on(history, rounds=2):
            result = concluded(self.plan, history, len(dropped))
        if len(dropped):
            failure = failure or f"at {self.describe(dropped[0])}."
            warn(f"{dropped_note(len(dropped), result.evaluations)}. One failed {failure}")
        return result
