"""Reading and writing a study file: its settings, its rounds with their points, and its results.

Points are identified by ids, which count from 0 through all rounds. Results are appended to a log,
in which a later entry overrides an earlier one. To learn what other processes have written, a
reader therefore only has to read the rounds and log entries that it has not yet seen.
"""

import contextlib
import io
import json
import os
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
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
# SQLite limits a row to 1 GB, so large data is split over several rows.
_ENTRY_NUMBERS = 2**22  # the most values in one entry of the log
_PART_BYTES = 2**26  # the most bytes in one part of the stored analysis
# For each role of a round, the fields of its design that are stored in the table `arrays`.
ARRAYS = {
    "survey": (),
    "refinement": ("frame", "shrink"),
    "sample": ("axes", "replicate_length", "widths"),
    "gamma": ("frame",),
}


def _to_bytes(write: Callable[..., None], value: Any) -> bytes:
    write(stream := io.BytesIO(), value)
    return stream.getvalue()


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
    settings = {"budget": plan.budget, "dim": plan.dim, "seed": str(plan.seed)}
    rows = {
        "identity": os.urandom(16).hex(),
        "finished": 0,
        "gas": __version__,
        "settings": json.dumps(settings | {"outputs": plan.outputs} | extras),
        "inputs": _to_bytes(archive.write, plan.inputs),
    }
    database.create(path, rows)


def _setting(db: sqlite3.Connection, name: str) -> Any:
    return db.execute("SELECT value FROM study WHERE name = ?", (name,)).fetchone()[0]


def _read_arrays(db: sqlite3.Connection, number: int) -> dict[str, np.ndarray]:
    rows = db.execute("SELECT name, npy FROM arrays WHERE round = ?", (number,))
    return {name: archive.read_array(io.BytesIO(npy), len(npy)) for name, npy in rows}


def _write_design(db: sqlite3.Connection, number: int, design: Design, runs: int) -> None:
    row = (number, design.role, int(design.size), str(design.seed), runs)
    db.execute("INSERT INTO rounds VALUES (?, ?, ?, ?, ?)", row)
    for name in ARRAYS[design.role]:
        npy = _to_bytes(archive.write_array, np.asarray(getattr(design, name)))
        db.execute("INSERT INTO arrays VALUES (?, ?, ?)", (number, name, npy))


def other_version(path: Path, symptom: str) -> ValueError:
    """Return the error for a study whose rounds this version would interpret differently."""
    return ValueError(
        f"the study '{path}' was planned by another version of gas: in this one {symptom}. "
        "Finish it with the version that began it"
    )


class StudyStore:
    """A study file, with a cache of everything but its points.

    The cache is refreshed at the start of each `transaction`. The methods that take a connection
    `db` must be called inside one, and their changes reach the cache with the next.

    Attributes
    ----------
    rounds : list
        Each round's design, and the slice of its ids.
    known : ndarray (ids,) of bool
        Whether each id has a result.
    values : ndarray (ids, k)
        The results where they are known. NaN marks a dropped run.
    is_run : ndarray (ids,) of bool
        False for a point that repeats an earlier one, as happens with discrete inputs. Such a
        point is never run, and shares the earlier point's result.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # the model may change the working directory
        self._lock = threading.RLock()
        with database.transaction(self.path) as db:
            with archive.reading(self.path):
                self._identity = _setting(db, "identity")
                self._read_settings(db, read_record(io.BytesIO(_setting(db, "inputs")), Inputs))
            self._clear_cache()
            self._refresh(db)

    def _read_settings(self, db: sqlite3.Connection, inputs: Inputs) -> None:
        self._settings_text = _setting(db, "settings")
        self.settings = settings = json.loads(self._settings_text)
        outputs = settings["outputs"] and tuple(settings["outputs"])
        budget, dim, seed = int(settings["budget"]), settings["dim"], int(settings["seed"])
        self.plan = Plan(inputs, outputs, budget, dim, seed)
        self.width = len(outputs) if outputs else 1

    def _clear_cache(self) -> None:
        self.rounds: list[tuple[Design, slice]] = []
        self.known, self.is_run = np.zeros(0, bool), np.zeros(0, bool)
        self.values = np.zeros((0, self.width))
        self.finished, self._log_entries = False, 0
        # With discrete inputs: the distinct points, and for each id the number of its point.
        self._repeats, self._point_numbers = Repeats(), np.zeros(0, int)

    @contextlib.contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        """Open a transaction, during which the cache matches the file as it was at the start."""
        with self._lock, database.transaction(self.path, write=write) as db:
            if _setting(db, "identity") != self._identity:
                raise ValueError(f"'{self.path}' was replaced by another study; open it again")
            try:
                self._refresh(db)
            except BaseException:
                self._clear_cache()
                raise
            yield db

    def _refresh(self, db: sqlite3.Connection) -> None:
        """Bring the cache up to date with the file."""
        entries, rounds = db.execute(
            "SELECT (SELECT ifnull(max(entry), 0) FROM results), (SELECT count(*) FROM rounds)"
        ).fetchone()
        if entries < self._log_entries or rounds < len(self.rounds):  # a backup was restored
            self._clear_cache()
        for number, role, size, seed, runs in db.execute(
            "SELECT * FROM rounds WHERE number >= ? ORDER BY number", (len(self.rounds),)
        ).fetchall():
            design, first = self._design(db, number, role, size, seed), len(self.known)
            self.rounds.append((design, slice(first, first + runs)))
            self.known = np.concatenate([self.known, np.zeros(runs, bool)])
            self.values = np.concatenate([self.values, np.full((runs, self.width), np.nan)])
            self.is_run = np.concatenate([self.is_run, self._new_points(db, first, runs)])
        for packed, y in db.execute(
            "SELECT ids, y FROM results WHERE entry > ? ORDER BY entry", (self._log_entries,)
        ):
            with archive.reading(self.path):
                ids = np.frombuffer(packed, _ID)
                self.known[ids] = y is not None
                if y is not None:
                    self.values[ids] = np.frombuffer(y, _FLOAT).reshape(len(ids), self.width)
        if not self.is_run.all():  # copy each run's result to the repeats of its point
            run_ids = np.flatnonzero(self.is_run)[self._point_numbers]
            self.known, self.values = self.known[run_ids], self.values[run_ids]
        self.finished, self._log_entries = bool(_setting(db, "finished")), entries
        if _setting(db, "settings") != self._settings_text:  # the budget has been raised
            with archive.reading(self.path):
                self._read_settings(db, self.plan.inputs)

    def _new_points(self, db: sqlite3.Connection, first: int, count: int) -> np.ndarray:
        """Return a mask (count,) of the points from id `first` on that repeat no earlier point."""
        if not self.plan.inputs.varying.discrete:
            return np.ones(count, bool)
        new, d = np.zeros(count, bool), self.plan.inputs.d
        query = "SELECT first_id, x FROM points WHERE first_id >= ? AND first_id < ? ORDER BY 1"
        for start, packed in db.execute(query, (first, first + count)):
            with archive.reading(self.path):
                numbers, rows = self._repeats.add(np.frombuffer(packed, _FLOAT).reshape(-1, d))
            new[start - first + rows] = True
            self._point_numbers = np.append(self._point_numbers, numbers)
        return new

    def _design(self, db: sqlite3.Connection, number: int, role: str, size: int, seed: str) -> Any:
        """Rebuild a round's design from its row in the table `rounds` and from its arrays."""
        with archive.reading(self.path):
            arrays = _read_arrays(db, number)
            if pragma(db, "user_version") == 1:
                role, arrays = version1.design(role, arrays)
            if role in ARRAYS and arrays.keys() <= set(ARRAYS[role]):
                fields: Any = {name: arrays[name] for name in ARRAYS[role]}
                if role == "sample":
                    fields["replicate_length"] = int(fields["replicate_length"])
                    return SampleDesign(int(size), int(seed), **fields)
                return SweepDesign(role, int(size), int(seed), **fields)
        raise other_version(self.path, f"no round is a {role} with {sorted(arrays)}")

    def revision(self) -> tuple[int, int, int, bool]:
        """Return a value that changes whenever the file is written to."""
        return len(self.rounds), self._log_entries, self.plan.budget, self.finished

    def finished_runs(self) -> np.ndarray:
        """Return a mask (ids,) of the runs that have a result, including the dropped runs."""
        return self.known & self.is_run

    def dropped(self) -> np.ndarray:
        """Return the ids of the dropped runs."""
        return np.flatnonzero(self.finished_runs() & np.isnan(self.values[:, 0]))

    def points(self, first: int, count: int) -> np.ndarray:
        """Read the points (count, d) from id `first` on, which must lie in one block."""
        d = self.plan.inputs.d
        with self.transaction() as db, archive.reading(self.path):
            row, start = db.execute(
                "SELECT rowid, first_id FROM points WHERE first_id <= ? ORDER BY first_id DESC",
                (first,),
            ).fetchone()
            with db.blobopen("points", "x", row, readonly=True) as blob:
                blob.seek((first - start) * d * _FLOAT.itemsize)
                packed = blob.read(count * d * _FLOAT.itemsize)
            return np.frombuffer(packed, _FLOAT).reshape(count, d).astype(float, copy=False)

    def blocks(self) -> list[tuple[int, int]]:
        """Return the first id and the size of each stored block of points."""
        with self.transaction() as db:
            return db.execute("SELECT first_id, count FROM points ORDER BY first_id").fetchall()

    def all_points(self) -> np.ndarray:
        """Read the points (ids, d) of all rounds."""
        return np.concatenate([self.points(*block) for block in self.blocks()])

    def stored_result(self, db: sqlite3.Connection) -> AnalysisRecord | ReducedFit | None:
        """Read the result of a finished study, without its runs, or None if none was stored.

        Format version 1 stored only the surrogate's fit.
        """
        with archive.reading(self.path):
            if pragma(db, "user_version") == 1:
                arrays = _read_arrays(db, len(self.rounds) - 1)
                sample, bounded = self.rounds[-2][0], self.plan.inputs.standard.bounded
                return version1.reduced_fit(arrays, bounded, self.plan.outputs, sample.size)
            parts = db.execute("SELECT archive FROM analysis ORDER BY part")
            whole = b"".join(part for (part,) in parts)
            return read_record(io.BytesIO(whole), AnalysisRecord) if whole else None

    def outstanding(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the ids (n,) and points (n, d) of the runs with no result, a block at a time."""
        for first, count in self.blocks():
            ids = slice(first, first + count)
            if len(rows := np.flatnonzero(self.is_run[ids] & ~self.known[ids])):
                yield first + rows, self.points(first, count)[rows]

    def _prepare_change(self, db: sqlite3.Connection) -> None:
        """Upgrade a version-1 file, and delete any stored result, which a change would outdate."""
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
        self._prepare_change(db)
        text = json.dumps(self.settings | {"budget": budget})
        db.execute("UPDATE study SET value = ? WHERE name = 'settings'", (text,))

    def add_round(self, db: sqlite3.Connection, design: Design, x: Iterable[np.ndarray]) -> None:
        """Write the next round, with its points in blocks (n, d)."""
        self._prepare_change(db)
        runs = 0
        for block in x:
            packed = block.astype(_FLOAT, copy=False).tobytes("C")
            row = (len(self.known) + runs, len(block), packed)
            db.execute("INSERT INTO points VALUES (?, ?, ?)", row)
            runs += len(block)
        _write_design(db, len(self.rounds), design, runs)

    def add_results(self, db: sqlite3.Connection, ids: np.ndarray, y: np.ndarray | None) -> None:
        """Log the values `y` (n, k) of runs `ids` (n,). None makes the runs outstanding again."""
        if len(ids):
            self._prepare_change(db)
        step = _ENTRY_NUMBERS // self.width
        for start in range(0, len(ids), step):
            part = slice(start, start + step)
            packed = None if y is None else y[part].astype(_FLOAT).tobytes("C")
            row = (ids[part].astype(_ID).tobytes(), packed)
            db.execute("INSERT INTO results (ids, y) VALUES (?, ?)", row)

    def finish(self, db: sqlite3.Connection, result: AnalysisRecord | None) -> None:
        """Mark the study as finished, and store its `result` unless that is None."""
        self._prepare_change(db)
        db.execute("UPDATE study SET value = 1 WHERE name = 'finished'")
        if result is not None:
            whole = memoryview(_to_bytes(archive.write, result))
            parts = ((whole[at : at + _PART_BYTES],) for at in range(0, len(whole), _PART_BYTES))
            db.executemany("INSERT INTO analysis (archive) VALUES (?)", parts)
