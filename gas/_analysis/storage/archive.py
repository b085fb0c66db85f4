"""Frozen records as a ZIP archive of one JSON header and NumPy arrays, with no pickle.

`names.RECORDS` says which records may be stored, and under which names.
"""

import contextlib
import functools
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gas._analysis.storage.names import RECORDS, STORED_NAMES
from gas._base.files import checked_path, is_study, replacing
from gas._base.version import __version__
from gas._model.inputs.marginals import Marginal

FORMAT, VERSION, HEADER = "gas analysis", 2, "header.json"
# Nothing is written compressed, but users may pack a file again, and numbers shrink little.
_ALWAYS_UNPACKED, _MOST_INFLATION = 2**28, 50


def damaged(path: Path, cause: object) -> ValueError:
    return ValueError(f"'{path}' is truncated or damaged ({cause}); use a whole copy")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report as damage whatever decoding the bytes of a file can raise."""
    try:
        yield
    except (
        zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, RuntimeError,
        AttributeError, OSError,
    ) as error:  # fmt: skip
        raise damaged(path, error) from error


def write_array(stream: IO[bytes], array: np.ndarray) -> None:
    """Write in NPY format. The memory order is kept, as it decides how products round."""
    if not array.flags.forc:
        array = array.copy("K")
    np.lib.format.write_array(stream, array, allow_pickle=False)


def read_array(stream: IO[bytes], size: int) -> np.ndarray:
    """Read an NPY file of `size` bytes, which must be able to hold what it declares."""
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} cannot lie in {size:,} bytes")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def opened(stream: IO[bytes]) -> zipfile.ZipFile:
    """The archive in `stream`, unless it would unpack to far more than it holds."""
    members, size = zipfile.ZipFile(stream), stream.seek(0, os.SEEK_END)
    unpacked = sum(member.file_size for member in members.infolist())
    if unpacked > (most := max(_ALWAYS_UNPACKED, _MOST_INFLATION * size)):
        raise ValueError(f"it would unpack to {unpacked:,} bytes, and the limit is {most:,}")
    return members


def save(analysis: Any, path: str | os.PathLike[str]) -> None:
    """Write `analysis` to `path`, which afterwards holds all of it or is as it was."""
    if is_study(path := checked_path(path)):
        raise FileExistsError(
            f"'{path}' is a study, and saving over it would lose its runs; choose another name"
        )
    with replacing(path) as stream:
        write(stream, analysis, format=FORMAT)


def write(stream: IO[bytes], record: Any, **header: Any) -> None:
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
        if id(value) in places:
            return {"same": places[id(value)]}
        places[id(value)], name = place, STORED_NAMES[type(value)]
        return {"record": name} | {
            key: encode(getattr(value, field), f"{place}.{key}".lstrip("."))
            for key, field in RECORDS[name].fields.items()
        }

    with zipfile.ZipFile(stream, "w") as archive:
        header |= {"version": VERSION, "gas": __version__, "content": encode(record, "")}
        archive.writestr(_entry(HEADER), json.dumps(header, indent=1, allow_nan=False))


def _entry(name: str) -> zipfile.ZipInfo:
    """A member with a fixed date, so that equal results make equal files."""
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o644 << 16
    return entry


def read(archive: zipfile.ZipFile, content: Any) -> Any:
    """Rebuild the `content` of a header. Only the classes in `RECORDS` are ever created."""
    records: dict[str, Any] = {}

    @functools.cache  # so that no header can have one member read without end
    def array(name: str) -> np.ndarray:
        with archive.open(entry := archive.getinfo(f"{name}.npy")) as member:
            values = read_array(member, entry.file_size)
            if member.read(1):  # the checksum is only compared at the end of a member
                raise ValueError(f"array {name} is too long")
        return values

    def decode(value: Any, place: str) -> Any:
        if isinstance(value, list):
            return tuple(decode(item, f"{place}.{i}") for i, item in enumerate(value))
        if not isinstance(value, dict):
            return value
        if "record" in value:
            kind, field_of = RECORDS[value["record"]]
            fields = {
                field_of[key]: decode(item, f"{place}.{key}".lstrip("."))
                for key, item in value.items()
                if key in field_of
            }
            records[place] = _checked(kind(**fields))
            return records[place]
        if "array" in value:
            return array(value["array"])
        return records[value["same"]] if "same" in value else float(value["float"])

    return decode(content, "")


def _checked(record: Any) -> Any:
    if isinstance(record, Marginal) and record.family not in (None, "norm", "uniform", "discrete"):
        from scipy import stats

        if not isinstance(getattr(stats, str(record.family), None), stats.rv_continuous):
            raise ValueError(f"this SciPy has no distribution named {record.family!r}")
    return record
