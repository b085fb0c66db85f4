"""Putting the rows of several tables side by side."""

from collections.abc import Sequence

import numpy as np

from gas._analysis.samples.columns import is_index_name
from gas._cli.tables.source import fault, quote
from gas._cli.tables.table import Table

_ROUNDING = 0.01  # of a column's range, by which two files may differ on it


def _labels(table: Table, name: str) -> list[object]:
    """A column's cells, as numbers if they are, so that 7 is 7.0."""
    try:
        return [*table.numbers(name).tolist()]
    except ValueError:
        return [*table.text(name)]


def _rows(ours: Sequence[object], theirs: Sequence[object]) -> list[int] | None:
    """Where each of `ours` stands among `theirs`, or −1, if both label their rows."""
    rows = {label: row for row, label in enumerate(theirs)}
    labelled = len(set(ours)) == len(ours) and len(rows) == len(theirs)
    return [rows.get(one, -1) for one in ours] if labelled and rows.keys() <= set(ours) else None


def _check_agreement(first: Table, other: Table, name: str) -> None:
    if name in other.numeric_names and first.heading(name) in first.numeric_names:
        ours, theirs = (table.numbers(name, allow_missing=True) for table in (first, other))
        odd = np.abs(ours - theirs) > _ROUNDING * (np.nanmax(ours) - np.nanmin(ours))
    else:
        odd = np.array(
            [b not in (a, "") for a, b in zip(first.text(name), other.text(name), strict=True)]
        )
    if odd.any():
        raise other.error(
            int(odd.argmax()),
            f"column {quote(name)} differs from that of {first.path}, so the rows cannot be "
            "paired; correct or rename it",
        )


def aligned(first: Table, other: Table) -> Table:
    """`other`, with its rows paired to those of `first` by ids, or else by position."""
    shared = [name for name in other.names if name in first.names or _is_id(name, first)]
    if len(shared) == len(other.names):
        raise fault(
            other.path, None, f"it adds no column to {first.path}; join further rows in one file"
        )
    keys: list[tuple[Sequence[object], Sequence[object]]] = [
        (_labels(first, name), _labels(other, name)) for name in shared
    ]
    if first.row_labels and other.row_labels:
        keys.append((first.row_labels, other.row_labels))
    rows = next((found for pair in keys if (found := _rows(*pair)) is not None), None)
    if rows is None and len(first) != len(other):
        raise fault(
            other.path,
            None,
            f"it has {len(other):,} rows and {first.path} has {len(first):,}; give both the same "
            "rows, or a column of ids under one name, with every id in the first file",
        )
    other = other if rows is None else other.taken(rows)
    for name in shared:
        _check_agreement(first, other, name)
    return other


def _is_id(name: str, first: Table) -> bool:
    """An id may be spelled otherwise in each file, though t and T are two quantities."""
    return is_index_name(name) and name in first
