"""A finished analysis as one file."""

import contextlib
import os
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from gas._analysis import archive
from gas._analysis.result import Analysis
from gas._base.checks import read_only
from gas._study.database import checked_path, is_study

FORMAT = "gas analysis"
VERSION = 1


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose bytes take the place of `path` once all of them are on the disk."""
    target = path.resolve()
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):  # a new file, or a file system without modes
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def save(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    """Write `analysis` to `path`, which afterwards holds all of it or is as it was."""
    path = checked_path(path)
    if is_study(path):
        raise FileExistsError(
            f"'{path}' is a study, and saving over it would lose its runs; choose another name"
        )
    with _replacing(path) as stream:
        archive.write(stream, {"format": FORMAT, "version": VERSION}, analysis)


def load(path: str | os.PathLike[str]) -> Analysis:
    """Read a result that `Analysis.save` wrote. It needs no model, and runs no code from the file.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Analysis

    Raises
    ------
    ValueError
        If the file is of another kind, is damaged, or comes from a newer version.
    """
    path = checked_path(path)
    if is_study(path):
        raise ValueError(
            f"'{path}' is a study, not a saved analysis; use gas.Study(path).result() to read it"
        )
    with open(path, "rb") as stream:
        if stream.read(2) != b"PK":
            what = "not a saved analysis" if stream.tell() else "empty"
            raise ValueError(f"'{path}' is {what}; gas.load reads what Analysis.save writes")
        with _reading(path):
            members = zipfile.ZipFile(stream)
            header = archive.read_header(members) if archive.HEADER in members.namelist() else {}
        if header.get("format") != FORMAT:
            raise ValueError(f"'{path}' is a ZIP archive, but not a saved analysis")
        if header.get("version") != VERSION:
            raise ValueError(
                f"'{path}' has format version {header.get('version')}, which is newer than the "
                f"version {VERSION} that this gas reads; upgrade global-active-subspace"
            )
        with _reading(path):
            analysis: Analysis = archive.read(members, header, Analysis)
    survey = analysis.subspace._survey
    for array in (survey.eigenvalues, survey.eigenvectors, *vars(analysis.mean).values()):
        if isinstance(array, np.ndarray):
            read_only(array)
    return analysis


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except archive.DAMAGE as error:
        raise ValueError(
            f"'{path}' is truncated or damaged ({error}); copy it again, or save the analysis anew"
        ) from error
