"""Frozen records as a ZIP archive of one JSON header and NumPy arrays, with no pickle."""

import dataclasses
import json
import math
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from gas._analysis.result import Analysis
from gas._fitting.chaos import PolynomialChaos
from gas._fitting.estimate import Estimate
from gas._fitting.surrogate import Surrogate
from gas._model.inputs import Inputs
from gas._model.marginals import Marginal
from gas._model.quantiles import QuantileTable
from gas._subspace.quotients import Quotients
from gas._subspace.subspace import Subspace, Survey

HEADER = "header.json"
# Their fields are the file format: a new one needs a default, any other change a new version.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Analysis, Subspace, Survey, Quotients, Surrogate, PolynomialChaos, Estimate, Inputs,
        Marginal, QuantileTable,
    )
}  # fmt: skip
# What reading damaged bytes can raise.
DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, RuntimeError,
    AttributeError, OSError,
)  # fmt: skip


def write_array(stream: IO[bytes], array: np.ndarray) -> None:
    """Write in NPY format. The memory order is kept, as it decides how products round."""
    if not array.flags.forc:
        array = array.copy("K")
    np.lib.format.write_array(stream, array, allow_pickle=False)


def read_array(stream: IO[bytes]) -> np.ndarray:
    return np.lib.format.read_array(stream, allow_pickle=False)


def write(stream: IO[bytes], header: dict[str, Any], record: Any) -> None:
    """Write `record`, with the plain entries of `header` beside it."""
    places: dict[int, str] = {}

    def encode(value: Any, place: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, tuple | list):
            return [encode(item, f"{place}.{i}") for i, item in enumerate(value)]
        if isinstance(value, np.ndarray):
            with archive.open(_entry(f"{place}.npy"), "w", force_zip64=True) as member:
                write_array(member, value)
            return {"array": place}
        if RECORDS.get(name := type(value).__name__) is not type(value):
            raise TypeError(f"a {name}, found at {place}, has no place in the file format")
        if id(value) in places:
            return {"same": places[id(value)]}
        places[id(value)] = place
        return {"record": name} | {
            key: encode(getattr(value, field), f"{place}.{key}".lstrip("."))
            for key, field in keys(type(value)).items()
        }

    with zipfile.ZipFile(stream, "w") as archive:
        header = header | {"content": encode(record, "")}
        archive.writestr(_entry(HEADER), json.dumps(header, indent=1, allow_nan=False))


def _entry(name: str) -> zipfile.ZipInfo:
    """A member with a fixed date, so that equal results make equal files."""
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o644 << 16
    return entry


def keys(kind: Any) -> dict[str, str]:
    """The keys of a kind of record in the file, each with the field that it holds."""
    return {field.name.lstrip("_"): field.name for field in dataclasses.fields(kind) if field.init}


def read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    return dict(json.loads(archive.read(HEADER)))


def read(archive: zipfile.ZipFile, header: dict[str, Any], expected: type) -> Any:
    """Rebuild the record of an archive. Damage raises one of `DAMAGE`."""
    records: dict[str, Any] = {}

    def decode(value: Any, place: str) -> Any:
        if isinstance(value, list):
            return tuple(decode(item, f"{place}.{i}") for i, item in enumerate(value))
        if not isinstance(value, dict):
            return value
        if "record" in value:
            kind = RECORDS[value["record"]]
            fields = {
                field: decode(value[key], f"{place}.{key}".lstrip("."))
                for key, field in keys(kind).items()
                if key in value
            }
            records[place] = _checked(kind(**fields))
            return records[place]
        if "array" in value:
            with archive.open(f"{value['array']}.npy") as member:
                array = read_array(member)
                if member.read(1):  # the checksum is only compared at the end of a member
                    raise ValueError(f"array {place} is too long")
            return array
        return records[value["same"]] if "same" in value else float(value["float"])

    if not isinstance(record := decode(header["content"], ""), expected):
        raise ValueError(f"it holds no {expected.__name__}")
    return record


def _checked(record: Any) -> Any:
    if isinstance(record, Marginal) and record.family not in (None, "norm", "uniform"):
        from scipy import stats

        if not isinstance(getattr(stats, str(record.family), None), stats.rv_continuous):
            raise ValueError(f"this SciPy has no distribution named {record.family!r}")
    return record
