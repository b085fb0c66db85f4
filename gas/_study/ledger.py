"""What a study file holds: its settings, its rounds with their points, and a log of results."""

import contextlib
import io
import json
import os
import sqlite3
import threading
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gas._analysis import archive
from gas._model.inputs import Inputs
from gas._study import database
from gas._study.designs import History, Round
from gas._study.planner import Plan

MAX_COORDINATES = 2**29  # budget times inputs: 4 GB of points
_FLOAT, _ID = np.dtype("<f8"), np.dtype("<i8")
_ENTRY_NUMBERS = 2**22  # in one row of the log, well under SQLite's limit


def create(path: Path, plan: Plan, extras: dict[str, Any]) -> None:
    """Start a study file with no rounds. `extras` are plain values to keep with the plan."""
    if plan.budget * plan.inputs.d > MAX_COORDINATES:
        raise ValueError(
            f"a study stores every point, and holds at most {MAX_COORDINATES:,} coordinates (4 GB)"
            f": with {plan.inputs.d:,} inputs the budget may be at most "
            f"{MAX_COORDINATES // plan.inputs.d:,}; got {plan.budget:,}"
        )
    archive.write(inputs := io.BytesIO(), {}, plan.inputs)
    settings = {
        "budget": plan.budget,
        "dim": plan.dim,
        "seed": str(plan.seed),
        "outputs": plan.outputs,
    }
    rows = {
        "identity": os.urandom(16).hex(),
        "finished": 0,
        "settings": json.dumps(settings | extras),
        "inputs": inputs.getvalue(),
    }
    database.create(path, rows)


def _setting(db: sqlite3.Connection, name: str) -> Any:
    return db.execute("SELECT value FROM study WHERE name = ?", (name,)).fetchone()[0]


def _npy(array: np.ndarray) -> bytes:
    archive.write_array(stream := io.BytesIO(), np.asarray(array))
    return stream.getvalue()


class Ledger:
    """A study file and a copy in memory of all but its points, which each transaction updates.

    Attributes
    ----------
    known : ndarray (runs,) of bool
        Which runs have a result, by id, over all rounds so far.
    values : ndarray (runs, k)
        NaN where a run was dropped or is not known.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # the model may change the working directory
        self._lock = threading.RLock()
        with database.transaction(self.path) as db, self._decoding():
            self._identity = _setting(db, "identity")
            self.settings = settings = json.loads(_setting(db, "settings"))
            members = zipfile.ZipFile(io.BytesIO(_setting(db, "inputs")))
            inputs = archive.read(members, archive.read_header(members), Inputs)
            outputs = settings["outputs"] and tuple(settings["outputs"])
            self.plan = Plan(
                inputs, outputs, settings["budget"], settings["dim"], int(settings["seed"])
            )
        self.width = len(outputs or "y")
        self._forget()

    def _forget(self) -> None:
        self.rounds: list[tuple[Round, slice]] = []
        self.known, self.values = np.zeros(0, bool), np.zeros((0, self.width))
        self.finished, self.entries = False, 0

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except archive.DAMAGE as error:
            raise database.damaged(self.path, error) from error

    @contextlib.contextmanager
    def current(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        """A transaction during which the copy in memory is that of the file when it began."""
        with self._lock, database.transaction(self.path, write=write) as db:
            if _setting(db, "identity") != self._identity:
                raise ValueError(f"'{self.path}' was replaced by another study; open it again")
            try:
                with self._decoding():
                    self._catch_up(db)
            except BaseException:
                self._forget()
                raise
            yield db

    def refresh(self) -> None:
        with self.current():
            pass

    def _catch_up(self, db: sqlite3.Connection) -> None:
        entries, rounds = db.execute(
            "SELECT (SELECT ifnull(max(entry), 0) FROM results), (SELECT count(*) FROM rounds)"
        ).fetchone()
        if entries < self.entries or rounds < len(self.rounds):  # an older copy was put back
            self._forget()
        for number, role, size, seed, runs in db.execute(
            "SELECT * FROM rounds WHERE number >= ? ORDER BY number", (len(self.rounds),)
        ).fetchall():
            rows = db.execute("SELECT name, npy FROM arrays WHERE round = ?", (number,))
            arrays = {name: archive.read_array(io.BytesIO(npy)) for name, npy in rows}
            first = len(self.known)
            self.rounds.append((Round(role, size, int(seed), arrays), slice(first, first + runs)))
            self.known = np.concatenate([self.known, np.zeros(runs, bool)])
            self.values = np.concatenate([self.values, np.full((runs, self.width), np.nan)])
        for packed, y in db.execute(
            "SELECT ids, y FROM results WHERE entry > ? ORDER BY entry", (self.entries,)
        ):
            ids = np.frombuffer(packed, _ID)
            self.known[ids] = y is not None
            if y is not None:
                self.values[ids] = np.frombuffer(y, _FLOAT).reshape(len(ids), self.width)
        self.finished, self.entries = bool(_setting(db, "finished")), entries

    def history(self) -> History:
        """The rounds so far with their values, to be read once all are known."""
        return [(round_, self.values[ids].copy()) for round_, ids in self.rounds]

    def dropped(self) -> np.ndarray:
        """The ids of the dropped runs."""
        return np.flatnonzero(self.known & np.isnan(self.values[:, 0]))

    def points(self, first: int, count: int) -> np.ndarray:
        """The points (count, d) from id `first` on, which must lie in one block."""
        d = self.plan.inputs.d
        with self.current() as db, self._decoding():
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

    def outstanding(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The ids (n,) and points (n, d) of the runs with no result, a block at a time."""
        for first, count in self.blocks():
            if not self.known[first : first + count].all():
                x = self.points(first, count)
                rows = np.flatnonzero(~self.known[first : first + count])
                yield first + rows, x[rows]

    def add_round(self, db: sqlite3.Connection, round_: Round, x: Iterable[np.ndarray]) -> None:
        """Write the next round, with its points in blocks (n, d)."""
        number, runs = len(self.rounds), 0
        for block in x:
            packed = block.astype(_FLOAT, copy=False).tobytes("C")
            row = (len(self.known) + runs, len(block), packed)
            db.execute("INSERT INTO points VALUES (?, ?, ?)", row)
            runs += len(block)
        db.execute(
            "INSERT INTO rounds VALUES (?, ?, ?, ?, ?)",
            (number, round_.role, int(round_.size), str(round_.seed), runs),
        )
        arrays = ((number, name, _npy(array)) for name, array in round_.arrays.items())
        db.executemany("INSERT INTO arrays VALUES (?, ?, ?)", arrays)

    def add_results(self, db: sqlite3.Connection, ids: np.ndarray, y: np.ndarray | None) -> None:
        """Log the values `y` (n, k) of runs `ids` (n,); None makes them outstanding again."""
        step = _ENTRY_NUMBERS // self.width
        for start in range(0, len(ids), step):
            part = slice(start, start + step)
            packed = None if y is None else y[part].astype(_FLOAT).tobytes("C")
            row = (ids[part].astype(_ID).tobytes(), packed)
            db.execute("INSERT INTO results (ids, y) VALUES (?, ?)", row)

    def finish(self, db: sqlite3.Connection) -> None:
        """Note that no round follows."""
        db.execute("UPDATE study SET value = 1 WHERE name = 'finished'")
