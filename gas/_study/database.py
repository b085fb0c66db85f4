"""Transactions on a study's SQLite file, with errors that a user can act on.

A study is only ever opened through SQLite: closing any other handle on the file would release the
locks that other threads of this process hold on it.
"""

import contextlib
import errno
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

APPLICATION_ID = int.from_bytes(b"GASs")
VERSION = 1
_LOCK_SECONDS = 120.0

_TABLES = (
    "study (name TEXT PRIMARY KEY, value)",
    "rounds (number INTEGER PRIMARY KEY, role TEXT, size INTEGER, seed TEXT, runs INTEGER)",
    "arrays (round INTEGER, name TEXT, npy BLOB, PRIMARY KEY (round, name))",
    "points (first_id INTEGER PRIMARY KEY, count INTEGER, x BLOB)",
    "results (entry INTEGER PRIMARY KEY, ids BLOB, y BLOB)",
)


def checked_path(path: Any) -> Path:
    """Return `path` if it names a regular file, or nothing yet."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a file name must be a str or a path; got {path!r}")
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"'{path}' is a folder; give the name of a file")
    if path.exists() and not path.is_file():
        raise ValueError(f"'{path}' is not a regular file")
    return path


def _connect(path: Path, mode: str) -> contextlib.closing[sqlite3.Connection]:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return contextlib.closing(
        sqlite3.connect(uri, uri=True, timeout=_LOCK_SECONDS, isolation_level=None)
    )


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return db.execute(f"PRAGMA {name}").fetchone()[0]


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_study(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a study, sound or not, rather than another kind of file or none."""
    try:
        with _connect(Path(path), "rw") as db:
            return _pragma(db, "application_id") == APPLICATION_ID
    except sqlite3.Error as error:
        return _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_BUSY)


def damaged(path: Path, cause: object) -> ValueError:
    return ValueError(f"the study '{path}' is truncated or damaged ({cause}); use a whole copy")


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"'{path}' is not a study, or only the first bytes of one, and was left as it is. A new "
        "study needs a new name; a saved analysis is read by gas.load"
    )


def _explained(path: Path, error: sqlite3.Error) -> Exception:
    code = _code(error)
    if code == sqlite3.SQLITE_NOTADB:
        return _foreign(path)
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
        return damaged(path, error)
    if code == sqlite3.SQLITE_BUSY:
        return TimeoutError(
            f"another process has kept the study '{path}' locked for {_LOCK_SECONDS:g} seconds; "
            "try again once it has finished"
        )
    if not path.absolute().parent.is_dir():
        return FileNotFoundError(f"the folder of '{path}' does not exist; create it first")
    message = (
        f"could not use the study '{path}': {error}. What it held is safe. Check the free space, "
        "and that the file and its folder exist and are writable; then repeat the call"
    )
    return OSError(errno.ENOSPC, message) if code == sqlite3.SQLITE_FULL else OSError(message)


def _check(db: sqlite3.Connection, path: Path) -> None:
    if _pragma(db, "application_id") != APPLICATION_ID:
        raise _foreign(path)
    if (version := _pragma(db, "user_version")) != VERSION:
        raise ValueError(
            f"the study '{path}' has format version {version}, which is newer than the version "
            f"{VERSION} that this gas reads; upgrade global-active-subspace"
        )
    # SQLite itself reads a last page that was cut short as if it ended in zeros.
    if (missing := _pragma(db, "page_count") * _pragma(db, "page_size") - path.stat().st_size) > 0:
        raise damaged(path, f"{missing:,} bytes are missing")


@contextlib.contextmanager
def _connection(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    """Closing it rolls back whatever was not committed."""
    try:
        with _connect(path, mode) as db:
            yield db
    except sqlite3.Error as error:
        raise _explained(path, error) from error


def is_vacant(path: Path) -> bool:
    """Whether the file is missing or empty, after undoing a creation that was cut short."""
    if not path.exists():
        return True
    with _connection(path, "rw") as db:
        db.execute("BEGIN")
        _pragma(db, "application_id")
        return not path.stat().st_size


@contextlib.contextmanager
def transaction(path: Path, *, write: bool = False) -> Iterator[sqlite3.Connection]:
    """One consistent view of an existing study. Its changes are made in full or not at all."""
    with _connection(path, "rw") as db:
        db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        _check(db, path)
        yield db
        db.execute("COMMIT")


def create(path: Path, settings: dict[str, Any]) -> None:
    """Make a study in a vacant file, unless another process gets there first."""
    with _connection(path, "rwc") as db:
        db.execute("BEGIN IMMEDIATE")
        if path.stat().st_size:
            return
        db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {VERSION}")
        for table in _TABLES:
            db.execute(f"CREATE TABLE {table}")
        db.executemany("INSERT INTO study VALUES (?, ?)", settings.items())
        db.execute("COMMIT")
