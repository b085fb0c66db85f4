"""Storing a record as a ZIP archive of one JSON header and NumPy arrays, with no pickle.

The header holds the tree of records. Each value has a *location*, its dotted path from the root,
such as ``subspace.gammas``. Values that JSON cannot hold are written as objects with a tag:

- ``{"record": name, ...}`` is a record with its fields, as listed in `names.RECORDS`.
- ``{"same": location}`` is a record that was already written elsewhere in the tree.
- ``{"array": location}`` is the array in the member ``location.npy``.
- ``{"float": "nan"}`` is NaN or an infinity.
"""

import contextlib
import functools
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gas._aims.aim import Aim
from gas._aims.kinds import from_stored
from gas._base.files import checked_path, is_study, replacing
from gas._base.version import __version__
from gas._inputs.marginals import Marginal
from gas._storage.names import RECORDS, STORED_NAMES

FORMAT = "gas analysis"
VERSION = 4
HEADER = "header.json"
# gas does not compress, but a user may. To guard against ZIP bombs, an archive that unpacks to more
# than this many bytes may expand by at most this ratio, which is generous for floats.
_SAFE_BYTES = 2**28
_MAX_EXPANSION = 50


def damaged(path: Path, cause: object) -> ValueError:
    return ValueError(f"'{path}' is truncated or damaged ({cause}); use a whole copy")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report any exception that decoding can raise as damage to the file at `path`."""
    try:
        yield
    except (
        zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, RuntimeError,
        AttributeError, OSError, ArithmeticError, SyntaxError, tokenize.TokenError,
    ) as error:  # fmt: skip
        raise damaged(path, error) from error


def write_array(stream: IO[bytes], array: np.ndarray) -> None:
    """Write in NPY format. The memory order is kept, since it affects rounding in products."""
    if not array.flags.forc:
        array = array.copy("K")
    np.lib.format.write_array(stream, array, allow_pickle=False)


def read_array(stream: IO[bytes], size: int) -> np.ndarray:
    """Read an NPY file of `size` bytes, refusing a larger declared shape before allocating it."""
    npy = np.lib.format
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} cannot lie in {size:,} bytes")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def open_archive(stream: IO[bytes]) -> zipfile.ZipFile:
    """Open the archive in `stream`, unless it would unpack to far more than its size."""
    members = zipfile.ZipFile(stream)
    size = stream.seek(0, os.SEEK_END)
    unpacked = sum(member.file_size for member in members.infolist())
    if unpacked > (limit := max(_SAFE_BYTES, _MAX_EXPANSION * size)):
        raise ValueError(f"it would unpack to {unpacked:,} bytes, and the limit is {limit:,}")
    return members


def save(analysis: Any, path: str | os.PathLike[str]) -> None:
    """Write `analysis` to `path` atomically: a failure leaves any earlier file unchanged."""
    if is_study(path := checked_path(path)):
        raise FileExistsError(
            f"'{path}' is a study, and saving over it would lose its runs; choose another name"
        )
    with replacing(path) as stream:
        write(stream, analysis, format=FORMAT)


def write(stream: IO[bytes], record: Any, **header: Any) -> None:
    """Write `record` as an archive, adding the entries of `header` to its JSON header."""
    locations: dict[int, str] = {}  # of the records written so far, by their ids

    def encode(value: Any, location: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, tuple | list):
            return [encode(item, f"{location}.{i}") for i, item in enumerate(value)]
        if isinstance(value, np.ndarray):
            with archive.open(_member_info(f"{location}.npy"), "w", force_zip64=True) as member:
                write_array(member, value)
            return {"array": location}
        if id(value) in locations:
            return {"same": locations[id(value)]}
        locations[id(value)] = location
        name, keys = _stored_form(value)
        encoded = {key: encode(item, f"{location}.{key}".lstrip(".")) for key, item in keys.items()}
        return {"record": name} | encoded

    with zipfile.ZipFile(stream, "w") as archive:
        header |= {"version": VERSION, "gas": __version__, "content": encode(record, "")}
        archive.writestr(_member_info(HEADER), json.dumps(header, indent=1, allow_nan=False))


def _stored_form(record: Any) -> tuple[str, dict[str, Any]]:
    """The stored name of a record's class, and its values by their stored keys."""
    if isinstance(record, Aim):
        return "Aim", record.stored()
    name = STORED_NAMES[type(record)]
    return name, {key: getattr(record, field) for key, field in RECORDS[name].fields.items()}


def _member_info(name: str) -> zipfile.ZipInfo:
    """Describe a member with a fixed date, so that equal results make identical files."""
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o644 << 16  # the permissions rw-r--r--
    return entry


def read(archive: zipfile.ZipFile, content: Any) -> Any:
    """Rebuild the `content` of a header. Only the classes in `RECORDS` are ever created."""
    records: dict[str, Any] = {}

    @functools.cache  # a header that names one member many times must not multiply the memory used
    def array(name: str) -> np.ndarray:
        with archive.open(entry := archive.getinfo(f"{name}.npy")) as member:
            return read_array(member, entry.file_size)

    def decode(value: Any, location: str) -> Any:
        if isinstance(value, list):
            return tuple(decode(item, f"{location}.{i}") for i, item in enumerate(value))
        if not isinstance(value, dict):
            return value
        if value.get("record") == "Aim":
            keys = {k: decode(item, f"{location}.{k}".lstrip(".")) for k, item in value.items()}
            records[location] = from_stored(**keys)
            return records[location]
        if "record" in value:
            kind, field_of = RECORDS[value["record"]]
            fields = {
                field_of[key]: decode(item, f"{location}.{key}".lstrip("."))
                for key, item in value.items()
                if key in field_of
            }
            records[location] = record = kind(**fields)
            if isinstance(record, Marginal):
                _check_family(record.family)
            return record
        if "array" in value:
            return array(value["array"])
        return records[value["same"]] if "same" in value else float(value["float"])

    return decode(content, "")


def _check_family(family: object) -> None:
    """Refuse a stored name that is not a SciPy distribution, so a file cannot call other code."""
    if family not in (None, "norm", "uniform", "discrete"):  # these avoid the slow import
        from scipy import stats

        if not isinstance(getattr(stats, str(family), None), stats.rv_continuous):
            raise ValueError(f"this SciPy has no distribution named {family!r}")
