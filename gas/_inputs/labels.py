"""Putting labelled values in the order of a model's inputs or outputs.

A table (a data frame, mapping or structured array) must have a column for every name. A record (a
named tuple, series, polars struct or xarray axis) is matched by name if it has all the names, and
otherwise by position. Objects are recognised by their attributes, so no table library is imported.
In every function, `what` names the value in error messages.
"""

from collections import Counter
from typing import Any

import numpy as np

from gas._base.checks import real_array
from gas._base.text import listed


def column_labels(table: Any) -> list[Any] | None:
    """Give the labels of a data frame, series, mapping or structured array, or else None."""
    if hasattr(type(table), "column_names"):  # pyarrow, whose `columns` are the data
        return list(table.column_names)
    if hasattr(table, "columns") or hasattr(table, "keys"):
        return list(table.columns if hasattr(table, "columns") else table.keys())
    return list(getattr(getattr(table, "dtype", None), "names", None) or ()) or None


def _stack_columns(table: Any, names: tuple[str, ...], what: str) -> Any:
    """Stack the columns of `table` that are called `names`, as (n, len(names))."""
    labels = column_labels(table)
    is_series = getattr(table, "ndim", 0) == 1 and hasattr(table, "keys")
    # A series that is named after the only input is that input's column, not one point.
    if labels is None or (is_series and (getattr(table, "name", None),) == names):
        return table
    texts = [str(label) for label in labels]
    counts = Counter(texts)
    for name in names:
        if counts[name] != 1:
            raise ValueError(
                f"{what} has {counts[name] or 'no'} columns named '{name}'. Columns are "
                f"matched by name, and it has {listed(texts, 12)}; pass a plain array to match "
                "by position"
            )
    label_of = dict(zip(texts, labels, strict=True))
    columns = [real_array(f"column '{n}' of {what}", table[label_of[n]]) for n in names]
    # A scalar is repeated in every row, but all arrays must have one length.
    arrays = [(n, column) for n, column in zip(names, columns, strict=True) if column.ndim]
    if unequal := [(n, column) for n, column in arrays if column.shape != arrays[0][1].shape]:
        sizes = " rows and ".join(f"'{n}' has {a.size:,}" for n, a in (arrays[0], unequal[0]))
        raise ValueError(f"the columns of {what} must have one length, but {sizes}")
    return np.column_stack(np.broadcast_arrays(*columns))


def _positions(labels: Any, names: tuple[str, ...], what: str) -> list[int] | None:
    """Give the position of each of `names` among `labels`, or None to match by position.

    Labels that include only some of the names are refused, unless those are in position already.
    """
    if getattr(getattr(labels, "dtype", None), "kind", "O") in "iuf":  # row numbers, not names
        return None
    texts = [str(label) for label in labels]
    counts = Counter(texts)
    wanted = set(names)
    if all(counts[name] == 1 for name in names):
        position_of = {text: i for i, text in enumerate(texts)}
        return [position_of[name] for name in names]
    if any(text in wanted and (text,) != names[i : i + 1] for i, text in enumerate(texts)):
        raise ValueError(
            f"{what} is labelled {listed(texts, 12)}, which are only some of "
            f"{listed(names, 12)}; use those names, or a plain array to match by position"
        )
    return None


def _is_data_array(value: Any) -> bool:
    """Say whether `value` is an xarray DataArray."""
    return hasattr(type(value), "isel") and hasattr(type(value), "ndim")


def _is_record(value: Any) -> bool:
    """Say whether `value` is a named tuple or a pandas series."""
    return hasattr(type(value), "_fields") or (hasattr(type(value), "iloc") and value.ndim == 1)


def in_order(value: Any, names: tuple[str, ...], what: str) -> Any:
    """Put a record, or a list of records, in the order of `names`. Leave other values alone."""
    if _is_data_array(value):
        for axis in value.dims:
            if (order := _positions(value[axis].values, names, what)) is not None:
                return value.isel({axis: order}).transpose(..., axis).values
        return value.values
    if type(getattr(value, "dtype", None)).__name__ == "Struct":  # polars
        frame = value.struct.unnest()
        order = _positions(frame.columns, names, what)
        return value if order is None else _stack_columns(frame, names, what)
    if _is_record(value):
        order = _positions(getattr(value, "_fields", value.index), names, what)
        parts = list(value)
        return value if order is None else np.stack([parts[i] for i in order], axis=-1)
    first = value[0] if isinstance(value, list | tuple) and value else None
    if _is_record(first) or _is_data_array(first):
        return [in_order(row, names, what) for row in value]
    return value


def by_name(table: Any, names: tuple[str, ...], what: str) -> Any:
    """Put a table or records in the order of `names`. Leave values without labels alone."""
    if column_labels(table) is None or _is_data_array(table):
        return in_order(table, names, what)
    return _stack_columns(table, names, what)


def outputs_by_name(values: Any, names: tuple[str, ...], what: str) -> Any:
    """Order outputs as `by_name` does, except that a series may be labelled by run instead."""
    is_table = hasattr(values, "columns") or isinstance(values, dict)
    return by_name(values, names, what) if is_table else in_order(values, names, what)
