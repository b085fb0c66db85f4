"""Arrays, mappings and data frames as named columns. pandas is never imported."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gas._base.checks import real_array, unique_names
from gas._base.text import quoted
from gas._model.inputs.labels import by_name, column_labels

_INDEX_NAME = re.compile(
    r"|#|unnamed.*|id|idx|index|(row|run|case|sample|job|sim|design)[ _.]?(no|nr|num|number|#)?"
    r"|.*[ _.](id|idx)|(row|run|case|sample|job|sim|design)[ _.]?(id|index)",
    re.IGNORECASE,
)
_LEAST_COUNTED = 8


def columns_are(names: Sequence[str], which: np.ndarray) -> str:
    """The start of a sentence about those of `names` that the mask `which` selects."""
    chosen = [name for name, wanted in zip(names, which, strict=True) if wanted]
    return f"column {quoted(chosen)} is" if len(chosen) == 1 else f"columns {quoted(chosen)} are"


def is_index_name(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name.strip()))


def is_default_label(name: str) -> bool:
    """Whether pandas or polars gives this name to a column that has none."""
    return bool(re.fullmatch(r"(?:column_)?\d+", name))


def unlabelled(table: Any, names: tuple[str, ...]) -> Any:
    """A data frame's plain values if its columns only count 0, 1, ..., and `names` do not."""
    found = [*map(str, column_labels(table) or ())] if hasattr(type(table), "columns") else []
    counted = [name.removeprefix("column_") for name in found] == [*map(str, range(len(found)))]
    plain = found and counted and not set(names) & set(found) and hasattr(table, "to_numpy")
    return table.to_numpy() if plain else table


def labels(table: Any) -> tuple[str, ...] | None:
    """The column names of a data frame, mapping or structured array; None for anything else."""
    series = hasattr(table, "keys") and hasattr(table, "ndim") and not hasattr(table, "columns")
    found = None if series else column_labels(table)
    return None if found is None else unique_names("columns", found)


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
    if isinstance(table, Mapping):  # `by_name` would stretch a number into a column
        wanted = set(names)
        for key, column in table.items():
            if str(key) in wanted and len(shape := np.shape(column)) != 1:
                raise ValueError(f"column '{key}' of {what} must have shape (n,); got {shape}")
    return by_name(table, names, what)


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
        found[j] = counts or is_index_name(names[j])
        shuffled[j] = span == len(column)
    # Several shuffled runs are the levels of a Latin hypercube.
    return found | shuffled if shuffled.sum() == 1 else found
