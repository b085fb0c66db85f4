"""Joining tables side by side, such as a file of inputs and a file of outputs.

Rows are paired by a column of unique ids that both tables have, or else by position. Any column
that is in both tables must then agree, which catches rows that are in a different order.
"""

from collections.abc import Sequence
from itertools import starmap

import numpy as np

from gas._cli.tables.source import quote
from gas._cli.tables.table import Table
from gas._runs.tables.columns import is_default_name, is_index_name

_ROUNDING_TOLERANCE = 0.01  # two files may differ on a column by this fraction of its range


def _ids(tables: Sequence[Table], name: str) -> list[Sequence[object]]:
    """Give a column of each table as numbers if possible, so that 7 equals 7.0, or else as text."""
    try:
        return [table.numbers(name).tolist() for table in tables]
    except ValueError:
        return [table.text(name) for table in tables]


def _is_all_numbers(table: Table, name: str) -> bool:
    try:
        table.numbers(name, allow_missing=True)
    except ValueError:
        return False
    return True


def _shared_names(first: Table, other: Table) -> list[str]:
    # "ID" matches "id", but t and T are two quantities.
    return [n for n in other.names if n in first.names or (is_index_name(n) and n in first)]


def text_ids(first: Table, other: Table) -> list[str]:
    """The headings of the columns in both tables that label each row, not all by numbers."""
    shared = (first.heading(name) for name in _shared_names(first, other))
    labels = (name for name in shared if len(set(first.text(name))) == len(first))
    return [name for name in labels if not _is_all_numbers(first, name)]


def _match_rows(first_ids: Sequence[object], other_ids: Sequence[object]) -> list[int] | None:
    """Give the position of each of `first_ids` in `other_ids`, or −1 where it is absent.

    Gives None if these cannot be ids: a value repeats, or is in `other_ids` only.
    """
    row_of = {label: row for row, label in enumerate(other_ids)}
    unique = len(set(first_ids)) == len(first_ids) and len(row_of) == len(other_ids)
    are_ids = unique and row_of.keys() <= set(first_ids)
    return [row_of.get(label, -1) for label in first_ids] if are_ids else None


def _check_agreement(first: Table, other: Table, name: str) -> None:
    """Refuse tables whose column `name` differs by more than rounding. `other` may have gaps."""
    if name in other.numeric_names and all(
        _is_all_numbers(table, name) for table in (first, other)
    ):
        a, b = (table.numbers(name, allow_missing=True) for table in (first, other))
        differs = np.abs(a - b) > _ROUNDING_TOLERANCE * (np.nanmax(a) - np.nanmin(a))
    else:
        pairs = zip(first.text(name), other.text(name), strict=True)
        differs = np.array([other_cell not in (cell, "") for cell, other_cell in pairs])
    if differs.any():
        raise other.error(
            int(differs.argmax()),
            f"column {quote(name)} differs from that of {first.path}, so the rows cannot be "
            "paired; correct or rename it",
        )


def aligned(first: Table, other: Table) -> Table:
    """Give `other` with its rows in the order of `first`, paired by ids or else by position."""
    shared = _shared_names(first, other)
    if len(shared) == len(other.names):
        message = f"it adds no column to {first.path}; join further rows in one file"
        if all(map(is_default_name, other.names)):
            message = (
                f"its columns and those of {first.path} have only default headings such as "
                f"{quote(other.names[0])}, which cannot be told apart; name the columns, or for "
                "numbered ones give --output y, which takes the last file for the outputs"
            )
        raise ValueError(f"{other.path}: {message}")
    id_columns = [_ids((first, other), name) for name in shared]
    if first.row_labels and other.row_labels:
        id_columns.append([first.row_labels, other.row_labels])
    if rows := next(filter(None, starmap(_match_rows, id_columns)), None):
        other = other.take_rows(rows)
    elif len(first) != len(other):
        raise ValueError(
            f"{other.path}: it has {len(other):,} rows and {first.path} has {len(first):,}; give "
            "both the same rows, or a column of ids under one name, with every id in the first file"
        )
    for name in shared:
        _check_agreement(first, other, name)
    return other
