"""Turning a study's plan, designs and results into the rows of its file, and back."""

import io
import json
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gas._aims.aim import Aim
from gas._aims.kinds import from_stored
from gas._answers.tail import Forecast
from gas._base.files import pragma
from gas._base.version import __version__
from gas._inputs.inputs import Inputs
from gas._planning.designs import PointDesign, RoundDesign, SampleDesign, SweepDesign
from gas._planning.history import Plan
from gas._planning.rounds import Round
from gas._runs.runs import Runs
from gas._storage import archive, database
from gas._storage.checksums import read_rows, write_row
from gas._storage.migrations import version1
from gas._storage.saved import read_record

MAX_COORDINATES = 2**29  # budget times inputs: 4 GB of points
FLOAT = np.dtype("<f8")
ID = np.dtype("<i8")
# SQLite limits a row to 1 GB, so large data is split over several rows.
_ENTRY_NUMBERS = 2**22  # the most values in one entry of the log
# For each role of a round, the fields of its design that are stored in the table `arrays`.
ARRAYS = {
    "survey": (),
    "refinement": ("frame", "shrink"),
    "sample": ("axes", "replicate_length", "widths"),
    "gamma": ("frame",),
} | dict.fromkeys(("repeat", "given", "wide", "aimed", "check", "final"), ("x",))
# These fields are stored as the bytes of an archive.
_RECORDS = {"aim": Aim, "forecast": Forecast, "starts": tuple}
_OPTIONAL_ARRAYS = ("forced", "noisy", "end", *_RECORDS)  # stored only if they are set


def to_bytes(write: Callable[..., None], value: Any) -> bytes:
    write(stream := io.BytesIO(), value)
    return stream.getvalue()


def packed(values: np.ndarray) -> bytes:
    return values.astype(FLOAT, copy=False).tobytes("C")


def check_size(plan: Plan) -> None:
    if plan.budget * plan.inputs.d > MAX_COORDINATES:
        raise ValueError(
            f"a study stores every point, and holds at most {MAX_COORDINATES:,} coordinates (4 GB)"
            f": with {plan.inputs.d:,} inputs the budget may be at most "
            f"{MAX_COORDINATES // plan.inputs.d:,}; got {plan.budget:,}"
        )


def plan_settings(plan: Plan) -> dict[str, Any]:
    """The entries of the settings that can change later."""
    aim = plan.aim and plan.aim.stored()
    return {
        "budget": plan.budget,
        "aim": aim,
        "aimed_runs": plan.aimed_runs,
        "failure_values": plan.failure_values,
    }


def create(path: Path, plan: Plan, extras: dict[str, Any], given: Round | None) -> None:
    """Start a study file with no rounds but the `given` one. `extras` are kept with the plan."""
    check_size(plan)
    settings = plan_settings(plan) | {"dim": plan.dim, "seed": str(plan.seed), "noisy": plan.noisy}
    rows = {
        "identity": os.urandom(16).hex(),
        "finished": 0,
        "gas": __version__,
        "settings": json.dumps(settings | {"outputs": plan.outputs} | extras),
        "inputs": to_bytes(archive.write, plan.inputs),
    }
    if plan.earlier:
        rows["earlier"] = to_bytes(archive.write, plan.earlier)

    def fill(db: sqlite3.Connection) -> None:
        if given is not None:
            design, y = given
            x = plan.inputs.with_fixed(next(design.points(plan.inputs.varying)))
            write_row(db, "points", 0, len(x), packed(x))
            write_design(db, 0, design, len(x))
            write_results(db, 1, np.arange(len(x)), y, y.shape[1])

    database.create(path, rows, fill)


def setting(db: sqlite3.Connection, name: str) -> Any:
    return read_rows(db, "study", "name = ?", name)[0][1]


def read_arrays(db: sqlite3.Connection, number: int) -> dict[str, np.ndarray]:
    rows = read_rows(db, "arrays", "round = ?", number)
    return {name: archive.read_array(io.BytesIO(npy), len(npy)) for _, name, npy in rows}


def _is_set(value: Any) -> bool:
    return value is not None and value is not False


def write_design(db: sqlite3.Connection, number: int, design: RoundDesign, runs: int) -> None:
    write_row(db, "rounds", number, design.role, int(design.size), str(design.seed), runs)
    optional = (name for name in _OPTIONAL_ARRAYS if _is_set(getattr(design, name, None)))
    for name in (*ARRAYS[design.role], *optional):
        value = getattr(design, name)
        if name in _RECORDS:
            value = np.frombuffer(to_bytes(archive.write, value), np.uint8)
        write_row(db, "arrays", number, name, to_bytes(archive.write_array, np.asarray(value)))


def write_results(
    db: sqlite3.Connection, first_entry: int, ids: np.ndarray, y: np.ndarray | None, width: int
) -> None:
    step = _ENTRY_NUMBERS // width
    for entry, start in enumerate(range(0, len(ids), step), first_entry):
        part = slice(start, start + step)
        values = None if y is None else packed(y[part])
        write_row(db, "results", entry, ids[part].astype(ID).tobytes(), values)


def other_version(path: Path, symptom: str) -> ValueError:
    """Return the error for a study whose rounds this version would interpret differently."""
    return ValueError(
        f"the study '{path}' was planned by another version of gas: in this one {symptom}. "
        "Finish it with the version that began it"
    )


def read_plan(db: sqlite3.Connection, settings: dict[str, Any], inputs: Inputs) -> Plan:
    earlier = read_rows(db, "study", "name = ?", "earlier")
    # A study that an earlier release finished keeps its values, until it is extended.
    is_final = pragma(db, "user_version") < 4 and setting(db, "finished")
    stated = settings.get("failure_values", () if is_final else None)
    return Plan(
        failure_values=None if stated is None else tuple(stated),
        inputs=inputs,
        outputs=settings["outputs"] and tuple(settings["outputs"]),
        budget=int(settings["budget"]),
        dim=settings["dim"],
        seed=int(settings["seed"]),
        noisy=settings.get("noisy"),
        aim=from_stored(**settings["aim"]) if settings.get("aim") else None,
        aimed_runs=int(settings.get("aimed_runs", 0)),
        earlier=read_record(io.BytesIO(earlier[0][1]), Runs) if earlier else None,
    )


def read_design(
    path: Path, db: sqlite3.Connection, number: int, role: str, size: int, seed: str
) -> RoundDesign:
    """Rebuild a round's design from its row in the table `rounds` and from its arrays."""
    with archive.reading(path):
        arrays = read_arrays(db, number)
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
    raise other_version(path, f"no round is a {role} with {sorted(arrays)}")
