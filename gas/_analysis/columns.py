"""Arrays, mappings and data frames as named columns. pandas is never imported."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gas._base.checks import real_array, unique_names
from gas._base.text import plural
from gas._model.inputs import by_name

_INDEX_NAME = re.compile(
    r"|#|unnamed.*|id|idx|index|(row|run|case|sample|job|sim|design)[ _.]?(no|nr|num|number|#)?"
    r"|.*[ _.](id|idx)|(row|run|case|sample|job|sim|design)[ _.]?(id|index)",
    re.IGNORECASE,
)
_LEAST_COUNTED = 8


def quoted(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - 6:,} more" if len(names) > 6 else ""
    return ", ".join(f"'{name}'" for name in names[:6]) + more


def columns_are(names: Sequence[str], which: np.ndarray) -> str:
    """The start of a sentence about those of `names` that the mask `which` selects."""
    chosen = [name for name, wanted in zip(names, which, strict=True) if wanted]
    return f"column {quoted(chosen)} is" if len(chosen) == 1 else f"columns {quoted(chosen)} are"


def row_list(rows: np.ndarray) -> str:
    """The first few positions of rows, for a message."""
    shown = ", ".join(map(str, rows[:6])) + ", ..." * (len(rows) > 6)
    return f"{plural(len(rows), 'row')} ({shown}, counting from 0)"


def labels(table: Any) -> tuple[str, ...] | None:
    """The column names of a data frame, mapping or structured array; None for anything else."""
    if hasattr(table, "columns"):
        return unique_names("columns", table.columns)
    if hasattr(table, "keys") and not hasattr(table, "ndim"):  # a series is a plain column
        return unique_names("columns", table.keys())
    return getattr(getattr(table, "dtype", None), "names", None)


def matrix(what: str, table: Any, names: tuple[str, ...] | None) -> np.ndarray:
    """The columns `names` of a labelled table, or all of a plain array, as (n, columns)."""
    if names is None:
        values = real_array(what, table)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not values.shape[1]:
            raise ValueError(f"{what} must have shape (n,) or (n, columns); got {values.shape}")
        return values
    if not names:
        raise ValueError(f"{what} has no columns")
    if not hasattr(table, "columns") and hasattr(table, "keys"):
        shapes = {str(key): np.shape(column) for key, column in table.items() if str(key) in names}
        for name, shape in shapes.items():
            first = next(iter(shapes))
            if len(shape) != 1:
                raise ValueError(f"column '{name}' of {what} must have shape (n,); got {shape}")
            if shape != shapes[first]:
                raise ValueError(
                    f"the columns of {what} must be equally long, but '{first}' has "
                    f"{shapes[first][0]:,} rows and '{name}' has {shape[0]:,}"
                )
    return by_name(table, names, what)


def require_same_rows(x: Any, other: Any, what: str) -> None:
    """Refuse two data frames or series that hold the same row labels in different orders."""
    indexes = [getattr(table, "index", None) for table in (x, other)]
    if any(index is None or callable(index) for index in indexes):
        return
    ours, theirs = (list(index) for index in indexes)  # type: ignore[arg-type]
    if ours != theirs and set(ours) == set(theirs):
        raise ValueError(
            f"x and {what} have the same row labels in different orders; pass "
            f"{what}.loc[x.index], or a plain array to pair the rows by position"
        )


def index_columns(x: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Which columns (d,) of `x` (n, d) number the rows and so are no inputs.

    Such a column holds whole numbers that tell all distinct rows apart. It also has a name like
    "id", or counts up or down with few gaps, or is the only shuffled run of consecutive numbers.
    """
    found, shuffled = np.zeros((2, len(names)), bool)
    whole = np.flatnonzero(((x == np.round(x)) | np.isnan(x)).all(axis=0))
    if not len(whole):
        return found
    x = x[np.sort(np.unique(np.nan_to_num(x), axis=0, return_index=True)[1])]
    for j in whole.tolist():
        column = x[np.isfinite(x[:, j]), j]
        if len(column) < _LEAST_COUNTED or len(np.unique(column)) < len(column):
            continue
        steps, span = np.diff(column), np.ptp(column) + 1
        counts = abs(np.sign(steps).sum()) == len(steps) and span <= 2 * len(x)
        found[j] = counts or bool(_INDEX_NAME.fullmatch(names[j].strip()))
        shuffled[j] = span == len(column)
    # Several shuffled runs are the levels of a Latin hypercube.
    return found | shuffled if shuffled.sum() == 1 else found
