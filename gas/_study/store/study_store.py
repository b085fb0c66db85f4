"""What a study file holds: its settings, its rounds with their points, and a log of results."""

import contextlib
import io
import json
import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.storage import archive, version1
from gas._analysis.storage.saved import read_record
from gas._base.files import pragma
from gas._base.version import __version__
from gas._fitting.ridge.reduced import ReducedFit
from gas._model.execution.repeats import Repeats
from gas._model.inputs.inputs import Inputs
from gas._study.planning.designs import Design, SampleDesign, SweepDesign
from gas._study.planning.history import Plan
from gas._study.store import database

MAX_COORDINATES = 2**29  # budget times inputs: 4 GB of points
_FLOAT, _ID = np.dtype("<f8"), np.dtype("<i8")
_ENTRY_NUMBERS = 2**22  # in one row of the log, well under SQLite's limit
_PART_BYTES = 2**26
# The fields of each role's design that the table `arrays` holds.
ARRAYS = {
    "survey": (),
    "refinement": ("frame", "shrink"),
    "sample": ("axes", "replicate_length", "widths"),
    "gamma": ("frame",),
}


def _check_size(plan: Plan) -> None:
    if plan.budget * plan.inputs.d > MAX_COORDINATES:
        raise ValueError(
            f"a study stores every point, and holds at most {MAX_COORDINATES:,} coordinates (4 GB)"
            f": with {plan.inputs.d:,} inputs the budget may be at most "
            f"{MAX_COORDINATES // plan.inputs.d:,}; got {plan.budget:,}"
        )


def create(path: Path, plan: Plan, extras: dict[str, Any]) -> None:
    """Start a study file with no rounds. `extras` are plain values to keep with the plan."""
    _check_size(plan)
    archive.write(inputs := io.BytesIO(), plan.inputs)
    settings = {"budget": plan.budget, "dim": plan.dim, "seed": str(plan.seed)}
    rows = {
        "identity": os.urandom(16).hex(),
        "finished": 0,
        "gas": __version__,
        "settings": json.dumps(settings | {"outputs": plan.outputs} | extras),
        "inputs": inputs.getvalue(),
    }
    database.create(path, rows)


def _setting(db: sqlite3.Connection, name: str) -> Any:
    return db.execute("SELECT value FROM study WHERE name = ?", (name,)).fetchone()[0]


def _arrays(db: sqlite3.Connection, number: int) -> dict[str, np.ndarray]:
    rows = db.execute("SELECT name, npy FROM arrays WHERE round = ?", (number,))
    return {name: archive.read_array(io.BytesIO(npy), len(npy)) for name, npy in rows}


def _write_design(db: sqlite3.Connection, number: int, design: Design, runs: int) -> None:
    row = (number, design.role, int(design.size), str(design.seed), runs)
    db.execute("INSERT INTO rounds VALUES (?, ?, ?, ?, ?)", row)
    for name in ARRAYS[design.role]:
        archive.write_array(npy := io.BytesIO(), np.asarray(getattr(design, name)))
        db.execute("INSERT INTO arrays VALUES (?, ?, ?)", (number, name, npy.getvalue()))


def other_version(path: Path, sign: str) -> ValueError:
    return ValueError(
        f"the study '{path}' was planned by another version of gas: in this one {sign}. "
        "Finish it with the version that began it"
    )


class StudyStore:
    """A study file and a copy in memory of all but its points, which each transaction updates.

    By id, `known` (runs,) says which runs have a result, and `values` (runs, k) is NaN for the
    others and for dropped runs. With discrete inputs a point may come again: that id is no run,
    and has the result of the first.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # the model may change the working directory
        self._lock = threading.RLock()
        with database.transaction(self.path) as db, archive.reading(self.path):
            self._identity = _setting(db, "identity")
            self._settings_text = _setting(db, "settings")
            self.settings = settings = json.loads(self._settings_text)
            inputs = read_record(archive.opened(io.BytesIO(_setting(db, "inputs"))), Inputs)
            outputs = settings["outputs"] and tuple(settings["outputs"])
            budget, dim, seed = settings["budget"], settings["dim"], int(settings["seed"])
        self.plan = Plan(inputs, outputs, budget, dim, seed)
        self.width = len(outputs or "y")
        self._forget()
        with self.current():
            pass

    def _forget(self) -> None:
        self.rounds: list[tuple[Design, slice]] = []
        self.known, self.values = np.zeros(0, bool), np.zeros((0, self.width))
        self.finished, self.entries = False, 0
        self.is_run, self._seen, self._numbers = np.zeros(0, bool), Repeats(), np.zeros(0, int)

    @contextlib.contextmanager
    def current(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        """A transaction during which the copy in memory is that of the file when it began."""
        with self._lock, database.transaction(self.path, write=write) as db:
            if _setting(db, "identity") != self._identity:
                raise ValueError(f"'{self.path}' was replaced by another study; open it again")
            try:
                self._catch_up(db)
            except BaseException:
                self._forget()
                raise
            yield db

    def _catch_up(self, db: sqlite3.Connection) -> None:
        entries, rounds = db.execute(
            "SELECT (SELECT ifnull(max(entry), 0) FROM results), (SELECT count(*) FROM rounds)"
        ).fetchone()
        if entries < self.entries or rounds < len(self.rounds):  # an older copy was put back
            self._forget()
        for number, role, size, seed, runs in db.execute(
            "SELECT * FROM rounds WHERE number >= ? ORDER BY number", (len(self.rounds),)
        ).fetchall():
            design, first = self._design(db, number, role, size, seed), len(self.known)
            self.rounds.append((design, slice(first, first + runs)))
            self.known = np.concatenate([self.known, np.zeros(runs, bool)])
            self.values = np.concatenate([self.values, np.full((runs, self.width), np.nan)])
            self.is_run = np.concatenate([self.is_run, self._new_points(db, first, runs)])
        for packed, y in db.execute(
            "SELECT ids, y FROM results WHERE entry > ? ORDER BY entry", (self.entries,)
        ):
            with archive.reading(self.path):
                self.known[ids := np.frombuffer(packed, _ID)] = y is not None
                if y is not None:
                    self.values[ids] = np.frombuffer(y, _FLOAT).reshape(len(ids), self.width)
        if not self.is_run.all():
            sources = np.flatnonzero(self.is_run)[self._numbers]
            self.known, self.values = self.known[sources], self.values[sources]
        self.finished, self.entries = bool(_setting(db, "finished")), entries
        if (text := _setting(db, "settings")) != self._settings_text:  # it has been extended
            with archive.reading(self.path):
                self.settings, self._settings_text = json.loads(text), text
                self.plan = self.plan._replace(budget=int(self.settings["budget"]))

    def _new_points(self, db: sqlite3.Connection, first: int, count: int) -> np.ndarray:
        """Which of a round's points (count,) have not come before."""
        new, inputs = np.full(count, not self.plan.inputs.varying.discrete), self.plan.inputs
        query = "SELECT first_id, x FROM points WHERE first_id >= ? AND first_id < ? ORDER BY 1"
        for start, packed in () if new.all() else db.execute(query, (first, first + count)):
            with archive.reading(self.path):
                numbers, rows = self._seen.add(np.frombuffer(packed, _FLOAT).reshape(-1, inputs.d))
            new[start - first + rows], self._numbers = True, np.append(self._numbers, numbers)
        return new

    def _design(self, db: sqlite3.Connection, number: int, role: str, size: int, seed: str) -> Any:
        with archive.reading(self.path):
            arrays, start = _arrays(db, number), (int(size), int(seed))
            if pragma(db, "user_version") == 1:
                role, arrays = version1.design(role, arrays)
            if role in ARRAYS and arrays.keys() <= set(ARRAYS[role]):
                fields: Any = {name: arrays[name] for name in ARRAYS[role]}
                if role == "sample":
                    fields["replicate_length"] = int(fields["replicate_length"])
                    return SampleDesign(*start, **fields)
                return SweepDesign(role, *start, **fields)
        raise other_version(self.path, f"no round is a {role} with {sorted(arrays)}")

    def dropped(self) -> np.ndarray:
        """The ids of the dropped runs."""
        return np.flatnonzero(self.known & self.is_run & np.isnan(self.values[:, 0]))

    def points(self, first: int, count: int) -> np.ndarray:
        """The points (count, d) from id `first` on, which must lie in one block."""
        d = self.plan.inputs.d
        with self.current() as db, archive.reading(self.path):
            row, start = db.execute(
                "SELECT rowid, first_id FROM points WHERE first_id <= ? ORDER BY first_id DESC",
                (first,),
            ).fetchone()
            with db.blobopen("points", "x", row, readonly=True) as blob:
                blob.seek((first - start) * d * _FLOAT.itemsize)
                packed = blob.read(count * d * _FLOAT.itemsize)
            return np.frombuffer(packed, _FLOAT).reshape(count, d).astype(float, copy=False)

    def blocks(self) -> list[tuple[int, int]]:
        """The first id and the count of each block of points."""
        with self.current() as db:
            return db.execute("SELECT first_id, count FROM points ORDER BY first_id").fetchall()

    def all_points(self) -> np.ndarray:
        return np.concatenate([self.points(*block) for block in self.blocks()])

    def stored_result(self, db: sqlite3.Connection) -> AnalysisRecord | ReducedFit | None:
        """What a finished study kept: its result without the runs or, in version 1, its fit."""
        with archive.reading(self.path):
            if pragma(db, "user_version") == 1:
                arrays, size = _arrays(db, len(self.rounds) - 1), self.rounds[-2][0].size
                bounded = self.plan.inputs.standard.bounded
                return version1.reduced_fit(arrays, bounded, self.plan.outputs, size)
            parts = db.execute("SELECT archive FROM analysis ORDER BY part")
            whole = b"".join(part for (part,) in parts)
            return read_record(archive.opened(io.BytesIO(whole)), AnalysisRecord) if whole else None

    def outstanding(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The ids (n,) and points (n, d) of the runs with no result, a block at a time."""
        for first, count in self.blocks():
            ids = slice(first, first + count)
            if (self.is_run[ids] & ~self.known[ids]).any():
                x = self.points(first, count)
                rows = np.flatnonzero(self.is_run[ids] & ~self.known[ids])
                yield first + rows, x[rows]

    def _reopen(self, db: sqlite3.Connection) -> None:
        """Prepare for a change, which ends any stored result and upgrades a version-1 file."""
        if pragma(db, "user_version") == 1:
            database.add_tables(db)
            db.execute("DELETE FROM rounds")
            db.execute("DELETE FROM arrays")
            for number, (design, ids) in enumerate(self.rounds):
                _write_design(db, number, design, ids.stop - ids.start)
            db.execute("INSERT INTO study VALUES ('gas', ?)", (__version__,))
        if self.finished:
            db.execute("DELETE FROM analysis")
            db.execute("UPDATE study SET value = 0 WHERE name = 'finished'")

    def set_budget(self, db: sqlite3.Connection, budget: int) -> None:
        _check_size(self.plan._replace(budget=budget))
        self._reopen(db)
        text = json.dumps(self.settings | {"budget": budget})
        db.execute("UPDATE study SET value = ? WHERE name = 'settings'", (text,))

    def add_round(self, db: sqlite3.Connection, design: Design, x: Iterable[np.ndarray]) -> None:
        """Write the next round, with its points in blocks (n, d)."""
        self._reopen(db)
        runs = 0
        for block in x:
            packed = block.astype(_FLOAT, copy=False).tobytes("C")
            row = (len(self.known) + runs, len(block), packed)
            db.execute("INSERT INTO points VALUES (?, ?, ?)", row)
            runs += len(block)
        _write_design(db, len(self.rounds), design, runs)

    def add_results(self, db: sqlite3.Connection, ids: np.ndarray, y: np.ndarray | None) -> None:
        """Log the values `y` (n, k) of runs `ids` (n,); None makes them outstanding again."""
        if len(ids):
            self._reopen(db)
        step = _ENTRY_NUMBERS // self.width
        for start in range(0, len(ids), step):
            part = slice(start, start + step)
            packed = None if y is None else y[part].astype(_FLOAT).tobytes("C")
            row = (ids[part].astype(_ID).tobytes(), packed)
            db.execute("INSERT INTO results (ids, y) VALUES (?, ?)", row)

    def finish(self, db: sqlite3.Connection, result: AnalysisRecord | None) -> None:
        """Note that no round follows, and keep the result if the runs allow one."""
        self._reopen(db)
        db.execute("UPDATE study SET value = 1 WHERE name = 'finished'")
        if result is not None:
            archive.write(stream := io.BytesIO(), result)
            whole = stream.getbuffer()
            parts = ((whole[at : at + _PART_BYTES],) for at in range(0, len(whole), _PART_BYTES))
            db.executemany("INSERT INTO analysis (archive) VALUES (?)", parts)
