"""Reading arrays, mappings and data frames as named columns, and recognising a row index.

Tables are recognised by their attributes, so no table library is imported.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from gas._base.checks import real_array, unique_names
from gas._base.text import quoted
from gas._inputs.labels import by_name, column_labels

_INDEX_NAME = re.compile(
    r"|#|unnamed.*|id|idx|index|.*[ _.](id|idx)"
    r"|(row|run|case|sample|job|sim|design)[ _.]?(no|nr|num|number|#|id|index)?",
    re.IGNORECASE,
)
_MIN_INDEX_ROWS = 8  # fewer whole numbers could easily look like an index by chance


def columns_are(names: Sequence[str], mask: np.ndarray) -> str:
    """Start a message with "column 'a' is" or "columns 'a', 'b' are", for the masked `names`."""
    chosen = list(compress(names, mask))
    return f"column {quoted(chosen)} is" if len(chosen) == 1 else f"columns {quoted(chosen)} are"


def is_index_name(name: str) -> bool:
    """Whether `name` is blank, or is usual for a row index, such as "id" or "run_number"."""
    return bool(_INDEX_NAME.fullmatch(name.strip()))


def is_default_name(name: str) -> bool:
    """Whether pandas or polars gives this name to a column that has none."""
    return bool(re.fullmatch(r"(?:column_)?\d+", name))


def drop_default_names(table: Any, input_names: tuple[str, ...]) -> Any:
    """Turn a data frame with columns 0, 1, ... into an array, unless an input has such a name."""
    if not (hasattr(type(table), "columns") and hasattr(table, "to_numpy")):
        return table
    names = [str(label) for label in column_labels(table) or ()]
    numbered = all(name.removeprefix("column_") == str(j) for j, name in enumerate(names))
    return table.to_numpy() if names and numbered and set(names).isdisjoint(input_names) else table


def names_of(table: Any) -> tuple[str, ...] | None:
    """The column names of a data frame, mapping or structured array; None for anything else."""
    is_series = hasattr(table, "keys") and hasattr(table, "ndim") and not hasattr(table, "columns")
    labels = None if is_series else column_labels(table)
    return None if labels is None else unique_names("columns", labels)


def to_matrix(
    what: str, table: Any, names: tuple[str, ...] | None, blocks: bool = False
) -> np.ndarray:
    """Read the columns `names` of a labelled table, or all of a plain array, as (n, columns).

    With `blocks`, a mapping may hold arrays (n, k), which are put side by side.
    """
    if names is None:
        values = real_array(what, table)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not values.shape[1]:
            raise ValueError(f"{what} must have shape (n,) or (n, columns); got {values.shape}")
        return values
    if not names:
        raise ValueError(f"{what} has no columns")
    if isinstance(table, Mapping):  # `by_name` would broadcast a single number to a column
        wanted = set(names)
        for key, column in table.items():
            if str(key) in wanted and np.ndim(column) not in ((1, 2) if blocks else (1,)):
                raise ValueError(
                    f"column '{key}' of {what} must have shape (n,); got {np.shape(column)}"
                )
    return by_name(table, names, what)


def index_columns(x: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """A mask (d,) of the columns of `x` (n, d) that only number the rows, and so are not inputs.

    Such a column holds a different whole number for each distinct row. It also has a name like
    "id", or counts up or down with few gaps, or is the only permutation of consecutive numbers.
    """
    is_index, is_permutation = np.zeros((2, len(names)), bool)
    integer_columns = np.flatnonzero(((x == np.round(x)) | np.isnan(x)).all(axis=0))
    if not len(integer_columns):
        return is_index
    x = x[np.sort(np.unique(np.nan_to_num(x), axis=0, return_index=True)[1])]  # distinct rows
    for j in integer_columns.tolist():
        column = x[np.isfinite(x[:, j]), j]
        if len(column) < _MIN_INDEX_ROWS or len(np.unique(column)) < len(column):
            continue
        steps = np.diff(column)
        span = np.ptp(column) + 1
        monotonic = (steps > 0).all() or (steps < 0).all()
        is_index[j] = (monotonic and span <= 2 * len(x)) or is_index_name(names[j])
        is_permutation[j] = span == len(column)
    # Several permutations are the levels of a Latin hypercube design.
    return is_index | is_permutation if is_permutation.sum() == 1 else is_index
