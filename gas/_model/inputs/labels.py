"""Matching labelled values to inputs and outputs. No table library is imported."""

from collections import Counter
from typing import Any

import numpy as np

from gas._base.checks import real_array
from gas._base.text import listed


def column_labels(table: Any) -> list[Any] | None:
    """The labels of a data frame, series, mapping or structured array; None for anything else."""
    if hasattr(type(table), "column_names"):  # pyarrow, whose `columns` are the data
        return list(table.column_names)
    if hasattr(table, "columns") or hasattr(table, "keys"):
        return list(table.columns if hasattr(table, "columns") else table.keys())
    return list(getattr(getattr(table, "dtype", None), "names", None) or ()) or None


def _columns(table: Any, names: tuple[str, ...], what: str) -> Any:
    labels, series = column_labels(table), getattr(table, "ndim", 0) == 1 and hasattr(table, "keys")
    if labels is None or (series and (getattr(table, "name", None),) == names):
        return table  # a series may be the only input's column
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
    sized = [(n, column) for n, column in zip(names, columns, strict=True) if column.ndim]
    if odd := [pair for pair in sized if pair[1].shape != sized[0][1].shape]:
        sizes = " rows and ".join(f"'{n}' has {column.size:,}" for n, column in (sized[0], odd[0]))
        raise ValueError(f"the columns of {what} must have one length, but {sizes}")
    return np.column_stack(np.broadcast_arrays(*columns))


def _order(labels: Any, names: tuple[str, ...], what: str) -> list[int] | None:
    """Where `names` stand among `labels`; None if those give no reason to reorder."""
    if getattr(getattr(labels, "dtype", None), "kind", "O") in "iuf":  # these number the rows
        return None
    texts = [str(label) for label in labels]
    counts, places, wanted = Counter(texts), {text: i for i, text in enumerate(texts)}, set(names)
    if all(counts[name] == 1 for name in names):
        return [places[name] for name in names]
    if any(text in wanted and (text,) != names[i : i + 1] for i, text in enumerate(texts)):
        raise ValueError(
            f"{what} is labelled {listed(texts, 12)}, which are only some of "
            f"{listed(names, 12)}; use those names, or a plain array to match by position"
        )
    return None


def _is_data_array(value: Any) -> bool:
    return hasattr(type(value), "isel") and hasattr(type(value), "ndim")


def _is_record(value: Any) -> bool:
    """Whether it is a named tuple or a pandas series."""
    return hasattr(type(value), "_fields") or (hasattr(type(value), "iloc") and value.ndim == 1)


def in_order(value: Any, names: tuple[str, ...], what: str) -> Any:
    """Sort records, or an axis with labels, by `names`. Labels that name none count by position."""
    if _is_data_array(value):
        for axis in value.dims:
            if (order := _order(value[axis].values, names, what)) is not None:
                return value.isel({axis: order}).transpose(..., axis).values
        return value.values
    if type(getattr(value, "dtype", None)).__name__ == "Struct":  # polars
        frame = value.struct.unnest()
        order = _order(frame.columns, names, what)
        return value if order is None else _columns(frame, names, what)
    if _is_record(value):
        order = _order(getattr(value, "_fields", value.index), names, what)
        parts = list(value)
        return value if order is None else np.stack([parts[i] for i in order], axis=-1)
    if (
        isinstance(value, list | tuple)
        and value
        and (_is_record(value[0]) or _is_data_array(value[0]))
    ):
        return [in_order(row, names, what) for row in value]
    return value


def by_name(table: Any, names: tuple[str, ...], what: str) -> Any:
    """Put anything with labels in the order of `names`; leave the rest as it is."""
    if column_labels(table) is None or _is_data_array(table):
        return in_order(table, names, what)
    return _columns(table, names, what)


def outputs_by_name(values: Any, names: tuple[str, ...], what: str) -> Any:
    """As `by_name`, but a series may also be labelled by its rows."""
    whole = hasattr(values, "columns") or isinstance(values, dict)
    return (by_name if whole else in_order)(values, names, what)
