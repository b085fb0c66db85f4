"""Reading and writing a study file: its settings, its rounds with their points, and its results.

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
import os
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gas._aims.aim import Aim
from gas._aims.kinds import from_stored
from gas._analysis.aimed.tail import Forecast
from gas._analysis.analysis_record import AnalysisRecord
from gas._base.errors import warn
from gas._base.files import pragma
from gas._base.version import __version__
from gas._fitting.ridge.reduced import ReducedFit
from gas._model.execution.repeats import Repeats
from gas._model.inputs.inputs import Inputs
from gas._storage import archive, version1
from gas._storage.saved import read_record
from gas._study.planning.designs import Design, PointDesign, SampleDesign, SweepDesign
from gas._study.planning.history import Plan
from gas._study.planning.training import Round
from gas._study.store import checksums, database
from gas._study.store.checksums import read_rows, write_row

MAX_COORDINATES = 2**29  # budget times inputs: 4 GB of points
_FLOAT = np.dtype("<f8")
_ID = np.dtype("<i8")
# SQLite limits a row to 1 GB, so large data is split over several rows.
_ENTRY_NUMBERS = 2**22  # the most values in one entry of the log
_PART_BYTES = 2**26  # the most bytes in one part of the stored analysis
_FINGERPRINTS = 16  # of the model, that are kept besides the first and the latest
# For each role of a round, the fields of its design that are stored in the table `arrays`.
ARRAYS = {
    "survey": (),
    "refinement": ("frame", "shrink"),
    "sample": ("axes", "replicate_length", "widths"),
    "gamma": ("frame",),
} | dict.fromkeys(("repeat", "given", "wide", "aimed", "check"), ("x",))
_RECORDS = {"aim": Aim, "forecast": Forecast}  # fields that are stored as the bytes of an archive
_OPTIONAL_ARRAYS = ("forced", "noisy", "end", *_RECORDS)  # stored only if they are set


def _to_bytes(write: Callable[..., None], value: Any) -> bytes:
    write(stream := io.BytesIO(), value)
    return stream.getvalue()


def _packed(values: np.ndarray) -> bytes:
    return values.astype(_FLOAT, copy=False).tobytes("C")


def _check_size(plan: Plan) -> None:
    if plan.budget * plan.inputs.d > MAX_COORDINATES:
        raise ValueError(
            f"a study stores every point, and holds at most {MAX_COORDINATES:,} coordinates (4 GB)"
            f": with {plan.inputs.d:,} inputs the budget may be at most "
            f"{MAX_COORDINATES // plan.inputs.d:,}; got {plan.budget:,}"
        )


def _plan_settings(plan: Plan) -> dict[str, Any]:
    """The entries of the settings that a raised budget can change."""
    aim = plan.aim and plan.aim.stored()
    return {"budget": plan.budget, "aim": aim, "aimed_runs": plan.aimed_runs}


def create(path: Path, plan: Plan, extras: dict[str, Any], given: Round | None) -> None:
    """Start a study file with no rounds but the `given` one. `extras` are kept with the plan."""
    _check_size(plan)
    settings = _plan_settings(plan) | {"dim": plan.dim, "seed": str(plan.seed), "noisy": plan.noisy}
    rows = {
        "identity": os.urandom(16).hex(),
        "finished": 0,
        "gas": __version__,
        "settings": json.dumps(settings | {"outputs": plan.outputs} | extras),
        "inputs": _to_bytes(archive.write, plan.inputs),
    }

    def fill(db: sqlite3.Connection) -> None:
        if given is not None:
            design, y = given
            x = plan.inputs.with_fixed(next(design.points(plan.inputs.varying)))
            write_row(db, "points", 0, len(x), _packed(x))
            _write_design(db, 0, design, len(x))
            _write_results(db, 1, np.arange(len(x)), y, y.shape[1])

    database.create(path, rows, fill)


def _setting(db: sqlite3.Connection, name: str) -> Any:
    return read_rows(db, "study", "name = ?", name)[0][1]


def _read_arrays(db: sqlite3.Connection, number: int) -> dict[str, np.ndarray]:
    rows = read_rows(db, "arrays", "round = ?", number)
    return {name: archive.read_array(io.BytesIO(npy), len(npy)) for _, name, npy in rows}


def _is_set(value: Any) -> bool:
    return value is not None and value is not False


def _write_design(db: sqlite3.Connection, number: int, design: Design, runs: int) -> None:
    write_row(db, "rounds", number, design.role, int(design.size), str(design.seed), runs)
    optional = (name for name in _OPTIONAL_ARRAYS if _is_set(getattr(design, name, None)))
    for name in (*ARRAYS[design.role], *optional):
        value = getattr(design, name)
        if name in _RECORDS:
            value = np.frombuffer(_to_bytes(archive.write, value), np.uint8)
        write_row(db, "arrays", number, name, _to_bytes(archive.write_array, np.asarray(value)))


def _write_results(
    db: sqlite3.Connection, first_entry: int, ids: np.ndarray, y: np.ndarray | None, width: int
) -> None:
    step = _ENTRY_NUMBERS // width
    for entry, start in enumerate(range(0, len(ids), step), first_entry):
        part = slice(start, start + step)
        packed = None if y is None else _packed(y[part])
        write_row(db, "results", entry, ids[part].astype(_ID).tobytes(), packed)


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
    blocks : dict
        The size of each stored block of points, by its first id.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # the model may change the working directory
        self._lock = threading.RLock()
        with database.transaction(self.path) as db:
            with archive.reading(self.path):
                self._identity = _setting(db, "identity")
                inputs = io.BytesIO(_setting(db, "inputs"))
                self._read_settings(db, read_record(inputs, Inputs))
                # An upgrade leaves the inputs as they are, so they show which format began it.
                header = json.loads(archive.open_archive(inputs).read(archive.HEADER))
                self.first_version = header.get("version", 1)
            self._clear_cache()
            self._refresh(db)

    def _read_settings(self, db: sqlite3.Connection, inputs: Inputs) -> None:
        self._settings_text = _setting(db, "settings")
        self.settings = settings = json.loads(self._settings_text)
        outputs = settings["outputs"] and tuple(settings["outputs"])
        budget = int(settings["budget"])
        dim = settings["dim"]
        seed = int(settings["seed"])
        aim = from_stored(**settings["aim"]) if settings.get("aim") else None
        noisy = settings.get("noisy")
        aimed_runs = int(settings.get("aimed_runs", 0))
        self.plan = Plan(inputs, outputs, budget, dim, seed, noisy, aim, aimed_runs)
        self.width = len(outputs) if outputs else 1

    def _clear_cache(self) -> None:
        self.rounds: list[tuple[Design, slice]] = []
        self.blocks: dict[int, int] = {}
        self.known = np.zeros(0, bool)
        self.is_run = np.zeros(0, bool)
        self._mismatched_ids = np.zeros(0, _ID)  # of the results that failed their checksums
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
                identity = _setting(db, "identity")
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
            design = self._design(db, number, role, size, seed)
            with archive.reading(self.path):
                self._cache_round(db, design, runs)
        with archive.reading(self.path):
            query = "SELECT * FROM results WHERE entry > ? ORDER BY entry"
            for entry in db.execute(query, (self._log_entries,)):
                self._cache_results(entry, checksums.intact_runs(db, entry))
            self.finished = bool(_setting(db, "finished"))
            self._log_entries = int(entries)
            if _setting(db, "settings") != self._settings_text:  # the budget has been raised
                self._read_settings(db, self.plan.inputs)
        if not self.is_run.all():  # copy each run's result to the repeats of its point
            run_ids = np.flatnonzero(self.is_run)[self._point_numbers]
            self.known, self.values = self.known[run_ids], self.values[run_ids]

    def _cache_round(self, db: sqlite3.Connection, design: Design, runs: int) -> None:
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
        ids = np.frombuffer(entry[1], _ID)
        y = entry[2]
        self._mismatched_ids = np.append(self._mismatched_ids, ids[~intact])
        self.known[ids[intact]] = y is not None
        if y is not None:
            self.values[ids[intact]] = np.frombuffer(y, _FLOAT).reshape(-1, self.width)[intact]

    @property
    def _has_repeats(self) -> bool:
        """Whether a point may repeat an earlier one, in which case it is not run."""
        return bool(self.plan.inputs.varying.discrete)

    def _design(self, db: sqlite3.Connection, number: int, role: str, size: int, seed: str) -> Any:
        """Rebuild a round's design from its row in the table `rounds` and from its arrays."""
        with archive.reading(self.path):
            arrays = _read_arrays(db, number)
            if pragma(db, "user_version") == 1:
                role, arrays = version1.design(role, arrays)
            if role in ARRAYS and arrays.keys() <= {*ARRAYS[role], *_OPTIONAL_ARRAYS}:
                fields: Any = arrays | {name: arrays[name] for name in ARRAYS[role]}
                fields["noisy"] = bool(arrays.get("noisy"))
                for name in arrays.keys() & _RECORDS:
                    fields[name] = read_record(io.BytesIO(arrays[name].tobytes()), _RECORDS[name])
                if "x" in fields:
                    return PointDesign(role, **fields)
                if role == "sample":
                    for name in fields.keys() & {"replicate_length", "end"}:
                        fields[name] = int(fields[name])
                    return SampleDesign(int(size), int(seed), **fields)
                return SweepDesign(role, int(size), int(seed), **fields)
        raise other_version(self.path, f"no round is a {role} with {sorted(arrays)}")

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

    def generated_points(self, design: Design) -> Iterator[np.ndarray]:
        """Generate a design's points in chunks (n, d), including the fixed inputs."""
        return map(self.plan.inputs.with_fixed, design.points(self.plan.inputs.varying))

    def _read_block(self, db: sqlite3.Connection, first: int) -> np.ndarray:
        """Read the block of points (n, d) that starts at id `first`."""
        count = self.blocks[first]
        (packed,) = db.execute("SELECT x FROM points WHERE first_id = ?", (first,)).fetchone()
        if not checksums.is_intact(db, "points", (first, count, packed)):
            design, ids = next(pair for pair in self.rounds if first < pair[1].stop)
            x = np.concatenate(list(self.generated_points(design)))[first - ids.start :][:count]
            # If the generated points equal the stored ones, it is the checksum that is damaged.
            stored = packed
            packed = _packed(x)
            if packed != stored and not checksums.is_intact(db, "points", (first, count, packed)):
                raise ValueError(f"the checksum of the points from id {first} does not match")
        x = np.frombuffer(packed, _FLOAT).reshape(count, self.plan.inputs.d)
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
                arrays = _read_arrays(db, len(self.rounds) - 1)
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
                    _write_design(db, number, design, ids.stop - ids.start)
            write_row(db, "study", "gas", __version__)
            checksums.add_to_all_rows(db)
        if self.finished:
            db.execute("DELETE FROM analysis")
            write_row(db, "study", "finished", 0)

    def set_plan(self, db: sqlite3.Connection, plan: Plan) -> None:
        """Store a `plan` with a higher budget, and perhaps another aim."""
        _check_size(plan)
        self._prepare_change(db)
        write_row(db, "study", "settings", json.dumps(self.settings | _plan_settings(plan)))

    def add_round(self, db: sqlite3.Connection, design: Design, x: Iterable[np.ndarray]) -> None:
        """Write the next round, with its points in blocks (n, d)."""
        self._prepare_change(db)
        runs = 0
        for block in x:
            write_row(db, "points", len(self.known) + runs, len(block), _packed(block))
            runs += len(block)
        _write_design(db, len(self.rounds), design, runs)

    def add_results(self, db: sqlite3.Connection, ids: np.ndarray, y: np.ndarray | None) -> None:
        """Log the values `y` (n, k) of runs `ids` (n,). None makes the runs outstanding again."""
        if len(ids):
            self._prepare_change(db)
        _write_results(db, self._log_entries + 1, ids, y, self.width)

    def finish(self, db: sqlite3.Connection, result: AnalysisRecord | None) -> None:
        """Mark the study as finished, and store its `result` unless that is None."""
        self._prepare_change(db)
        write_row(db, "study", "finished", 1)
        if result is not None:
            whole = memoryview(_to_bytes(archive.write, result))
            parts = ((whole[at : at + _PART_BYTES],) for at in range(0, len(whole), _PART_BYTES))
            db.executemany("INSERT INTO analysis (archive) VALUES (?)", parts)
