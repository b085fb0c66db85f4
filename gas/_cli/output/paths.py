"""Checks, made before any work, that a command can write its files without losing other data."""

import os
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from gas._base.files import is_study, unused_name
from gas._storage import archive


def check_destinations(
    paths: Mapping[str, str | None], protected: Mapping[str, str | None]
) -> None:
    """Refuse a path that cannot be written, or would replace a study or another of these files.

    `paths` maps each flag to its value. `protected` maps a description to each file that the
    command reads or updates. None stands for a flag that was not given.
    """
    others = {description: path for description, path in protected.items() if path is not None}
    for flag, path in paths.items():
        if path is None:
            continue
        clashes = [description for description, other in others.items() if _same_file(path, other)]
        if clashes or (has_content(path) and is_study(path)):
            lost = clashes[0] if clashes else "a study or checkpoint"
            raise ValueError(f"{flag} {path} would overwrite {lost}; choose another name")
        check_writable(flag, path)
        others[f"the file of {flag}"] = path


def check_writable(label: str, path: str) -> None:
    """Refuse a path at which no file can be made or replaced."""
    if os.path.isdir(path) or not os.path.basename(path):
        raise ValueError(f"{label} {path!r} names a folder; give a file name")
    try:
        if Path(path).exists():
            if not os.access(path, os.W_OK):
                raise ValueError(f"{label} {path} is read-only; choose another name")
            if not os.path.isfile(path):  # a pipe or a device, which is written in place
                return
        # A regular file is replaced by renaming a temporary file, so the folder must be writable.
        probe = unused_name(Path(path).resolve().parent, ".gas")
        probe.touch(exist_ok=False)
        probe.unlink()
    except FileNotFoundError:
        raise ValueError(f"{label} {path}: its folder does not exist; create it first") from None
    except OSError as error:
        raise ValueError(
            f"{label} {path} cannot be written ({error.strerror}); choose another place"
        ) from None


def has_content(path: str) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


def is_saved_analysis(path: str) -> bool:
    if has_content(path):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as members:
            return archive.HEADER in members.namelist()
    return False


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    # Names that differ only in case are one file on Windows and macOS.
    return os.path.realpath(first).casefold() == os.path.realpath(second).casefold()
