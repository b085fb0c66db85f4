"""Writing files atomically, and recognising study files.

A study is an SQLite database, and is only ever opened through SQLite. On POSIX, closing any other
handle on the file would release the locks that other threads of this process hold on it.
"""

import contextlib
import os
import shutil
import sqlite3
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import IO, Any
from urllib.parse import quote

APPLICATION_ID = int.from_bytes(b"GASs")  # marks an SQLite file as a study
LOCK_SECONDS = 120.0  # how long to wait for another process to release a study


def checked_path(path: Any) -> Path:
    """Return `path` if it names a regular file, or does not exist yet."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a file name must be a str or a path; got {path!r}")
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"'{path}' is a folder; give the name of a file")
    if path.exists() and not path.is_file():
        raise ValueError(f"'{path}' is not a regular file")
    return path


def check_version(file: str, version: Any, newest: int) -> None:
    """Refuse a format version that is not one of 1 to `newest`."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{file} is damaged: its format version is {version!r}; use a whole copy")
    if version > newest:
        raise ValueError(
            f"{file} has format version {version}, which is newer than the version {newest} that "
            "this gas reads; upgrade global-active-subspace"
        )


def unused_name(folder: Path, prefix: str) -> Path:
    """Return a random name in `folder`, for a file or a folder that is about to be made.

    On Windows, `tempfile` would retry almost for ever in a folder that denies writing.
    """
    return folder / f"{prefix}{os.urandom(6).hex()}"


@contextlib.contextmanager
def replacing(path: Path, mode: str = "xb", **options: Any) -> Iterator[IO[Any]]:
    """Open a temporary file, which replaces `path` once it is completely written to disk."""
    target = path.resolve()
    draft = unused_name(target.parent, f".{target.name[:40]}.tmp")
    try:
        with open(draft, mode, **options) as stream:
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


def sqlite_uri(path: PurePath) -> str:
    """Spell an absolute path as SQLite takes it: a network share's server is no host to it."""
    name = path.as_posix()
    return "file://" + quote(os.fsencode(name if name.startswith("/") else f"/{name}"), safe="/:")


def connect(path: Path, mode: str) -> contextlib.closing[sqlite3.Connection]:
    """Open a study in autocommit mode. `mode` is SQLite's: "ro", "rw" or "rwc"."""
    uri = f"{sqlite_uri(path.absolute())}?mode={mode}"
    return contextlib.closing(
        sqlite3.connect(uri, uri=True, timeout=LOCK_SECONDS, isolation_level=None)
    )


def pragma(db: sqlite3.Connection, name: str) -> int:
    return db.execute(f"PRAGMA {name}").fetchone()[0]


def error_code(error: sqlite3.Error) -> int:
    """Return SQLite's primary result code, which is the low byte of the extended one."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_study(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a study. A damaged or locked SQLite file is taken to be one."""
    try:
        with connect(Path(path), "rw") as db:
            return pragma(db, "application_id") == APPLICATION_ID
    except sqlite3.Error as error:
        return error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_BUSY)
