"""An open study file: its rounds with their points, and which of those have results.

Points are identified by ids, which count from 0 through all rounds. Results are appended to a log,
in which a later entry overrides an earlier one. To learn what other processes have written, a
reader therefore only has to read the rounds and log entries that it has not yet seen.

Damage to the file costs as little as possible. A damaged result counts as missing, so its run is
outstanding again. Damaged points are generated again from their design, and a damaged analysis is
computed again. Any other damage raises a `ValueError`.
"""

import contextlib
import io
import json
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.errors import warn
from gas._base.files import pragma
from gas._base.version import __version__
from gas._fitting.ridge.reduced import ReducedFit
from gas._inputs.inputs import Inputs
from gas._model.execution.repeats import Repeats
from gas._planning.designs import RoundDesign
from gas._planning.history import Plan
from gas._storage import archive, checksums, database
from gas._storage.checksums import read_rows, write_row
from gas._storage.migrations import version1
from gas._storage.saved import read_record
from gas._storage.study_rows import (
    FLOAT,
    ID,
    check_size,
    packed,
    plan_settings,
    read_arrays,
    read_design,
    read_plan,
    setting,
    to_bytes,
    write_design,
    write_results,
)

# SQLite limits a row to 1 GB, so a large analysis is split over several rows.
_PART_BYTES = 2**26  # the most bytes in one part of the stored analysis
_FINGERPRINTS = 16  # of the model, that are kept besides the first and the latest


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
    blocks : dict
        The size of each stored block of points, by its first id.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # the model may change the working directory
        self._lock = threading.RLock()
        with database.transaction(self.path) as db:
            with archive.reading(self.path):
                self._identity = setting(db, "identity")
                inputs = io.BytesIO(setting(db, "inputs"))
                self._read_settings(db, read_record(inputs, Inputs))
                # An upgrade leaves the inputs as they are, so they show which format began it.
                header = json.loads(archive.open_archive(inputs).read(archive.HEADER))
                self.first_version = header.get("version", 1)
            self._clear_cache()
            self._refresh(db)

    def _read_settings(self, db: sqlite3.Connection, inputs: Inputs) -> None:
        self._settings_text = setting(db, "settings")
        self.settings = json.loads(self._settings_text)
        self.plan = read_plan(db, self.settings, inputs)
        self.width = len(self.plan.outputs or "y")

    def _clear_cache(self) -> None:
        self.rounds: list[tuple[RoundDesign, slice]] = []
        self.blocks: dict[int, int] = {}
        self.known = np.zeros(0, bool)
        self.is_run = np.zeros(0, bool)
        self._mismatched_ids = np.zeros(0, ID)  # of the results that failed their checksums
        self.values = np.zeros((0, self.width))
        self.finished = False
        self._log_entries = 0
        # With discrete inputs: the distinct points, and for each id the number of its point.
        self._repeats = Repeats()
        self._point_numbers = np.zeros(0, int)

    @contextlib.contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        """Open a transaction, during which the cache matches the file as it was at the start."""
        with self._lock, database.transaction(self.path, write=write) as db:
            with archive.reading(self.path):
                identity = setting(db, "identity")
            if identity != self._identity:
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
        with archive.reading(self.path):
            new_rounds = read_rows(db, "rounds", "number >= ?", len(self.rounds))
        for number, role, size, seed, runs in new_rounds:
            design = read_design(self.path, db, number, role, size, seed)
            with archive.reading(self.path):
                self._cache_round(db, design, runs)
        with archive.reading(self.path):
            query = "SELECT * FROM results WHERE entry > ? ORDER BY entry"
            for entry in db.execute(query, (self._log_entries,)):
                self._cache_results(entry, checksums.intact_runs(db, entry))
            self.finished = bool(setting(db, "finished"))
            self._log_entries = int(entries)
            if setting(db, "settings") != self._settings_text:  # the budget has been raised
                self._read_settings(db, self.plan.inputs)
        if not self.is_run.all():  # copy each run's result to the repeats of its point
            run_ids = np.flatnonzero(self.is_run)[self._point_numbers]
            self.known, self.values = self.known[run_ids], self.values[run_ids]

    def _cache_round(self, db: sqlite3.Connection, design: RoundDesign, runs: int) -> None:
        """Add the next round to the cache, with no results yet."""
        first = end = len(self.known)
        self.rounds.append((design, slice(first, first + runs)))
        self.known = np.concatenate([self.known, np.zeros(runs, bool)])
        self.values = np.concatenate([self.values, np.full((runs, self.width), np.nan)])
        self.is_run = np.concatenate([self.is_run, np.full(runs, not self._has_repeats)])
        while end < first + runs:
            (count,) = db.execute("SELECT count FROM points WHERE first_id = ?", (end,)).fetchone()
            if not 0 < count <= first + runs - end:
                raise ValueError(f"a block of {count} points does not fit its round")
            self.blocks[end] = count
            if self._has_repeats:
                numbers, new_rows = self._repeats.add(self._read_block(db, end), design.noisy)
                self.is_run[end + new_rows] = True
                self._point_numbers = np.append(self._point_numbers, numbers)
            end += count

    def _cache_results(self, entry: checksums.Row, intact: np.ndarray) -> None:
        """Apply the `intact` runs (n,) of one entry of the log to the cache."""
        ids = np.frombuffer(entry[1], ID)
        y = entry[2]
        self._mismatched_ids = np.append(self._mismatched_ids, ids[~intact])
        self.known[ids[intact]] = y is not None
        if y is not None:
            self.values[ids[intact]] = np.frombuffer(y, FLOAT).reshape(-1, self.width)[intact]

    @property
    def _has_repeats(self) -> bool:
        """Whether a point may repeat an earlier one, in which case it is not run."""
        return bool(self.plan.inputs.varying.discrete)

    @property
    def given(self) -> int:
        """The number of earlier runs that the user gave. They have the first ids."""
        return sum(design.size for design, _ in self.rounds[:1] if design.role == "given")

    def revision(self) -> tuple[int, int, int, bool]:
        """Return a value that changes whenever the file is written to."""
        return len(self.rounds), self._log_entries, self.plan.budget, self.finished

    def finished_runs(self) -> np.ndarray:
        """Return a mask (ids,) of the runs that have a result, including the dropped runs."""
        return self.known & self.is_run

    def dropped(self) -> np.ndarray:
        """Return the ids of the dropped runs."""
        return np.flatnonzero(self.finished_runs() & np.isnan(self.values[:, 0]))

    def damaged(self) -> np.ndarray:
        """Return the ids of the runs that are outstanding because their results were damaged."""
        # An id may itself be damaged. Its run shows as a gap among rounds that were complete.
        complete = len(self.known) if self.finished or not self.rounds else self.rounds[-1][1].start
        missing = np.flatnonzero(self.is_run & ~self.known)
        was_complete = (missing < complete) & (len(self._mismatched_ids) > 0)
        return missing[was_complete | np.isin(missing, self._mismatched_ids)]

    def generated_points(self, design: RoundDesign) -> Iterator[np.ndarray]:
        """Generate a design's points in chunks (n, d), including the fixed inputs."""
        return map(self.plan.inputs.with_fixed, design.points(self.plan.inputs.varying))

    def _read_block(self, db: sqlite3.Connection, first: int) -> np.ndarray:
        """Read the block of points (n, d) that starts at id `first`."""
        count = self.blocks[first]
        (data,) = db.execute("SELECT x FROM points WHERE first_id = ?", (first,)).fetchone()
        if not checksums.is_intact(db, "points", (first, count, data)):
            design, ids = next(pair for pair in self.rounds if first < pair[1].stop)
            x = np.concatenate(list(self.generated_points(design)))[first - ids.start :][:count]
            # If the generated points equal the stored ones, it is the checksum that is damaged.
            stored = data
            data = packed(x)
            if data != stored and not checksums.is_intact(db, "points", (first, count, data)):
                raise ValueError(f"the checksum of the points from id {first} does not match")
        x = np.frombuffer(data, FLOAT).reshape(count, self.plan.inputs.d)
        return x.astype(float, copy=False)

    def block(self, first: int) -> np.ndarray:
        """Return the block of points (n, d) that starts at id `first`."""
        with self.transaction() as db, archive.reading(self.path):
            return self._read_block(db, first)

    def point(self, run: int) -> np.ndarray:
        """Return the point (d,) with the id `run`."""
        return self.points(np.array([run]))[0]

    def points(self, ids: np.ndarray) -> np.ndarray:
        """Return the points (n, d) with the ascending `ids`."""
        parts = [np.empty((0, self.plan.inputs.d))]
        for first, count in list(self.blocks.items()):
            if len(rows := ids[(first <= ids) & (ids < first + count)] - first):
                parts.append(self.block(first)[rows])
        return np.concatenate(parts)

    def fingerprints(self, db: sqlite3.Connection) -> list[str]:
        """Return the fingerprints of the model that made the runs. Many studies have none."""
        with archive.reading(self.path):
            rows = read_rows(db, "study", "name = ?", "model")
        return rows[0][1].split() if rows else []

    def add_fingerprint(self, db: sqlite3.Connection, fingerprint: str) -> None:
        """Store one more fingerprint of the model. With no runs yet, it replaces any others."""
        has_runs = self.finished_runs()[self.given :].any()
        if fingerprint in (known := self.fingerprints(db) if has_runs else []):
            return
        if not self.finished:
            self._prepare_change(db)
        # The first is kept for good, since it is what a new process starts with.
        write_row(
            db, "study", "model", " ".join([*known[:1], *known[1:][-_FINGERPRINTS:], fingerprint])
        )

    def all_points(self) -> np.ndarray:
        """Return the points (ids, d) of all rounds."""
        return np.concatenate([self.block(first) for first in list(self.blocks)])

    def has_result(self) -> bool:
        """Whether the file holds an analysis. Format version 1 had no table for one."""
        with self.transaction() as db:
            has_table = pragma(db, "user_version") > 1
            return has_table and bool(db.execute("SELECT count(*) FROM analysis").fetchone()[0])

    def stored_result(self, db: sqlite3.Connection) -> AnalysisRecord | ReducedFit | None:
        """Read the result of a finished study, without its runs, or None if none was stored.

        Format version 1 stored only the surrogate's fit.
        """
        if pragma(db, "user_version") == 1:
            with archive.reading(self.path):
                arrays = read_arrays(db, len(self.rounds) - 1)
                sample = self.rounds[-2][0]
                bounded = self.plan.inputs.standard.bounded
                return version1.reduced_fit(arrays, bounded, self.plan.outputs, sample.size)
        parts = db.execute("SELECT archive FROM analysis ORDER BY part").fetchall()
        try:
            with archive.reading(self.path):
                whole = b"".join(part for (part,) in parts)
                return read_record(io.BytesIO(whole), AnalysisRecord) if whole else None
        except ValueError:
            warn(f"the analysis in '{self.path}' is damaged, so it is computed again from the runs")
            return None

    def outstanding(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the ids (n,) and points (n, d) of the runs with no result, a block at a time."""
        with self.transaction():
            blocks = list(self.blocks.items())
        for first, count in blocks:
            ids = slice(first, first + count)
            if len(rows := np.flatnonzero(self.is_run[ids] & ~self.known[ids])):
                yield first + rows, self.block(first)[rows]

    def _prepare_change(self, db: sqlite3.Connection) -> None:
        """Upgrade an older file, and delete any stored result, which a change would outdate."""
        if (version := pragma(db, "user_version")) < database.VERSION:
            database.add_tables(db)
            if version == 1:
                db.execute("DELETE FROM rounds")
                db.execute("DELETE FROM arrays")
                for number, (design, ids) in enumerate(self.rounds):
                    write_design(db, number, design, ids.stop - ids.start)
            write_row(db, "study", "gas", __version__)
            if version < checksums.FIRST_VERSION:  # later ones must go on showing any damage
                checksums.add_to_all_rows(db)
        if self.finished:
            db.execute("DELETE FROM analysis")
            write_row(db, "study", "finished", 0)

    def set_plan(self, db: sqlite3.Connection, plan: Plan) -> None:
        """Store a `plan` with a higher budget, another aim or other failure values."""
        check_size(plan)
        self._prepare_change(db)
        write_row(db, "study", "settings", json.dumps(self.settings | plan_settings(plan)))

    def add_round(
        self, db: sqlite3.Connection, design: RoundDesign, x: Iterable[np.ndarray]
    ) -> None:
        """Write the next round, with its points in blocks (n, d)."""
        self._prepare_change(db)
        runs = 0
        for block in x:
            write_row(db, "points", len(self.known) + runs, len(block), packed(block))
            runs += len(block)
        write_design(db, len(self.rounds), design, runs)

    def add_results(self, db: sqlite3.Connection, ids: np.ndarray, y: np.ndarray | None) -> None:
        """Log the values `y` (n, k) of runs `ids` (n,). None makes the runs outstanding again."""
        if len(ids):
            self._prepare_change(db)
        write_results(db, self._log_entries + 1, ids, y, self.width)

    def finish(self, db: sqlite3.Connection, result: AnalysisRecord | None) -> None:
        """Mark the study as finished, and store its `result` unless that is None."""
        self._prepare_change(db)
        write_row(db, "study", "finished", 1)
        if result is not None:
            whole = memoryview(to_bytes(archive.write, result))
            parts = ((whole[at : at + _PART_BYTES],) for at in range(0, len(whole), _PART_BYTES))
            db.executemany("INSERT INTO analysis (archive) VALUES (?)", parts)
