"""Checksums for the rows of a study file, since SQLite has none and would read a flipped bit.

The table `checksums` holds one for every row of the other tables, under a label such as
``rounds/2``. A row of the log of results has one for each of its runs, so that damage costs only
the runs that it touches. The stored analysis needs none, as it is a ZIP archive.

Files of format versions 1 and 2 have no checksums, and all of their rows count as intact.
"""

import sqlite3
import zlib
from typing import Any

import numpy as np

from gas._base.files import pragma

Row = tuple[Any, ...]

FIRST_VERSION = 3  # of the file format, that has checksums
# The tables that have checksums, and how many of their leading columns identify a row.
_KEY_COLUMNS = {"study": 1, "rounds": 1, "arrays": 2, "points": 1, "results": 1}
_WORD = np.dtype("<u8")


def _label(table: str, row: Row) -> str:
    return "/".join(map(str, (table, *row[: _KEY_COLUMNS[table]])))


def _run_checksums(ids: bytes, y: bytes | None) -> np.ndarray:
    """A checksum (n,) for each run of a log entry, from the 64-bit words of its id and its values.

    Each word is mapped one to one before the sum, so a change to any one word changes the checksum.
    """
    id_words = np.frombuffer(ids, _WORD)
    words = np.c_[~id_words, np.frombuffer(y or b"", _WORD).reshape(len(id_words), -1)]
    odd_factors = np.arange(1, 2 * words.shape[1], 2, dtype=_WORD)
    return ((words ^ (words >> 32)) * odd_factors).sum(axis=1, dtype=np.uint64).astype(_WORD)


def _checksum(table: str, row: Row) -> bytes:
    if table == "results":
        return _run_checksums(*row[1:]).tobytes()
    crc = 0
    for value in row:
        crc = zlib.crc32(value if isinstance(value, bytes) else str(value).encode(), crc)
    return crc.to_bytes(4, "little")


def _store_checksum(db: sqlite3.Connection, table: str, row: Row) -> None:
    db.execute("REPLACE INTO checksums VALUES (?, ?)", (_label(table, row), _checksum(table, row)))


def _stored_checksum(db: sqlite3.Connection, table: str, row: Row) -> Any:
    query = "SELECT (SELECT checksum FROM checksums WHERE label = ?)"
    return db.execute(query, (_label(table, row),)).fetchone()[0]


def write_row(db: sqlite3.Connection, table: str, *row: Any) -> None:
    """Add a row with its checksum. Only a row of the table `study` may replace an earlier one."""
    verb = "REPLACE" if table == "study" else "INSERT"
    db.execute(f"{verb} INTO {table} VALUES ({', '.join('?' * len(row))})", row)
    _store_checksum(db, table, row)


def add_to_all_rows(db: sqlite3.Connection) -> None:
    """Store the checksums of a file that has none yet."""
    for table in _KEY_COLUMNS:
        for row in db.execute(f"SELECT * FROM {table}"):
            _store_checksum(db, table, row)


def is_intact(db: sqlite3.Connection, table: str, row: Row) -> bool:
    if pragma(db, "user_version") < FIRST_VERSION:
        return True
    return _stored_checksum(db, table, row) == _checksum(table, row)


def read_rows(db: sqlite3.Connection, table: str, where: str, value: Any) -> list[Row]:
    """Read the rows that meet the condition `where` with this `value`, and verify each."""
    rows = db.execute(f"SELECT * FROM {table} WHERE {where} ORDER BY 1", (value,)).fetchall()
    for row in rows:
        if not is_intact(db, table, row):
            raise ValueError(f"the checksum of {_label(table, row)} does not match")
    return rows


def intact_runs(db: sqlite3.Connection, entry: Row) -> np.ndarray:
    """Return a mask (n,) of the runs in an `entry` of the log that match their checksums."""
    computed = _run_checksums(*entry[1:])
    if pragma(db, "user_version") < FIRST_VERSION:
        return np.ones(len(computed), bool)
    return computed == np.frombuffer(_stored_checksum(db, "results", entry), _WORD)
