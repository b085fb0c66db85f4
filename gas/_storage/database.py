"""Transactions on a study's SQLite file, with errors that a user can act on.

Every transaction opens a new connection and checks that the file is a complete study. No file
handle stays open in between, so threads and processes can share a study.
"""

import contextlib
import errno
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gas._base.errors import Message, Option
from gas._base.files import APPLICATION_ID, LOCK_SECONDS, check_version, connect, error_code, pragma
from gas._storage.archive import damaged
from gas._storage.checksums import write_row

VERSION = 4

_TABLES = (
    "study (name TEXT PRIMARY KEY, value)",
    "rounds (number INTEGER PRIMARY KEY, role TEXT, size INTEGER, seed TEXT, runs INTEGER)",
    "arrays (round INTEGER, name TEXT, npy BLOB, PRIMARY KEY (round, name))",
    "points (first_id INTEGER PRIMARY KEY, count INTEGER, x BLOB)",
    "results (entry INTEGER PRIMARY KEY, ids BLOB, y BLOB)",
    "analysis (part INTEGER PRIMARY KEY, archive BLOB)",
    "checksums (label TEXT PRIMARY KEY, checksum BLOB) WITHOUT ROWID",
)


def _not_a_study(path: Path) -> ValueError:
    problem = (
        f"'{path}' is not a study, or only the first bytes of one, and was left as it is. A new "
        "study needs a new name; a saved analysis is read by "
    )
    return ValueError(Message(problem, Option("load", python="gas.load")))


def _translate(path: Path, error: sqlite3.Error) -> Exception:
    """Translate an error of SQLite's into a built-in exception that says what to do."""
    code = error_code(error)
    if code == sqlite3.SQLITE_NOTADB:
        return _not_a_study(path)
    # Python gives no code of SQLite's to the error for text that cannot be decoded.
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT, 0):
        return damaged(path, error)
    if code == sqlite3.SQLITE_BUSY:
        return TimeoutError(
            f"another process has kept the study '{path}' locked for {LOCK_SECONDS:g} seconds; "
            "try again once it has finished"
        )
    if not path.absolute().parent.is_dir():
        return FileNotFoundError(f"the folder of '{path}' does not exist; create it first")
    message = (
        f"could not use the study '{path}': {error}. What it held is safe. Check the free space, "
        "and that the file and its folder exist and are writable; then repeat the call"
    )
    return OSError(errno.ENOSPC, message) if code == sqlite3.SQLITE_FULL else OSError(message)


def _check_file(db: sqlite3.Connection, path: Path) -> None:
    """Refuse a file that is not a study, is of a newer version, or is truncated."""
    if pragma(db, "application_id") != APPLICATION_ID:
        raise _not_a_study(path)
    check_version(f"the study '{path}'", pragma(db, "user_version"), VERSION)
    if db.execute("PRAGMA journal_mode").fetchone()[0] == "wal":
        return  # another program chose this mode; new pages are in a second file, so sizes differ
    # SQLite would silently read a truncated last page as if it ended in zeros.
    if (missing := pragma(db, "page_count") * pragma(db, "page_size") - path.stat().st_size) > 0:
        raise damaged(path, f"{missing:,} bytes are missing")


@contextlib.contextmanager
def _connection(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    """Open a connection, which on exit is closed and rolls back any uncommitted change."""
    try:
        with connect(path, mode) as db:
            yield db
    except sqlite3.Error as error:
        raise _translate(path, error) from error


def is_vacant(path: Path) -> bool:
    """Whether the file is missing or empty, after rolling back an interrupted creation."""
    if not path.exists() or not path.stat().st_size:
        return True
    with _connection(path, "rw") as db:
        db.execute("BEGIN")
        pragma(db, "application_id")  # the first read triggers the rollback
        return not path.stat().st_size


@contextlib.contextmanager
def transaction(path: Path, *, write: bool = False) -> Iterator[sqlite3.Connection]:
    """Open a consistent view of an existing study. Changes are made in full or not at all."""
    with _connection(path, "rw") as db:
        db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        _check_file(db, path)
        yield db
        db.execute("COMMIT")


def add_tables(db: sqlite3.Connection) -> None:
    """Create any missing tables, and mark the file with the current format version."""
    db.execute(f"PRAGMA user_version = {VERSION}")
    for table in _TABLES:
        db.execute(f"CREATE TABLE IF NOT EXISTS {table}")


def create(
    path: Path, settings: dict[str, Any], fill: Callable[[sqlite3.Connection], None]
) -> None:
    """Create and `fill` a study in a missing or empty file, unless another process is first."""
    with _connection(path, "rwc") as db:
        db.execute("BEGIN IMMEDIATE")
        # On a FAT drive under macOS, SQLite writes one byte to an empty file when it opens it.
        if path.stat().st_size > 1:
            return
        db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        add_tables(db)
        for name, value in settings.items():
            write_row(db, "study", name, value)
        fill(db)
        db.execute("COMMIT")
