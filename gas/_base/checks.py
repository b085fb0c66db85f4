"""Checks of arguments that several public functions share.

Each takes the argument's name, for its error message, and returns the value in a standard form.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

MAX_INPUTS = 10_000
MAX_OUTPUTS = 100_000
MAX_VALUES = 10**8  # runs times outputs, in an analysis


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int within its range. A float such as 1e4 is accepted."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number; got {value!r}")
    number = int(value)  # type: ignore[call-overload]
    if number < least:
        raise ValueError(f"{name} must be at least {least:,}; got {number:,}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}; got {number:,}")
    return number


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def confidence(level: Any) -> float:
    """Return the `level` of an interval, if it lies between 0 and 1."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return float(level)


def one_of(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value` if it is one of the named options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def real_array(name: str, value: Any) -> np.ndarray:
    """Return `value` as float64, refusing what a plain conversion would silently alter."""
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.result_type(value, float)), np.nan)
        array = np.asarray(value)
        if array.dtype == object and hasattr(type(value), "iloc"):  # float() refuses pandas' NA
            array = np.where(value.isna(), np.nan, array)
        if array.dtype.kind in "biufO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    raise ValueError(f"{name} must be an array of real numbers; got dtype {array.dtype}")


def point_array(name: str, value: Any, labels: Sequence[str]) -> np.ndarray:
    """Return `value` as finite points (n, d). One point, or one variable, may be a flat array."""
    d = len(labels)
    points = real_array(name, value)
    if points.ndim < 2 and (d == 1 or points.size == d):
        points = points.reshape(-1, d)
    if points.ndim != 2 or points.shape[1] != d:
        raise ValueError(f"{name} must have shape (n, {d}); got {points.shape}")
    # The extremes show any NaN or infinity, and need no temporary array.
    if not np.isfinite([points.min(initial=0.0), points.max(initial=0.0)]).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise ValueError(
            f"{name} must be finite, but {labels[column]} is {points[row, column]} in row {row}"
        )
    return points


def unique_names(what: str, values: Any) -> tuple[str, ...]:
    """Return `values` as distinct strings."""
    if isinstance(values, set | frozenset):
        raise TypeError(f"{what} must be in order, which a set is not; pass a list")
    names = tuple(str(value) for value in values)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"two {what} are named {twice!r}; give each its own name")
    return names


def reordered(first: Any, second: Any) -> bool:
    """Whether two pandas indexes hold the same labels in different orders."""
    # The attribute `index` of a list or a tuple is a method.
    if any(index is None or callable(index) for index in (first, second)):
        return False
    return list(first) != list(second) and set(first) == set(second)


def read_only(array: np.ndarray) -> np.ndarray:
    """Make `array` read-only in place, so that a frozen result cannot be changed through it."""
    array.flags.writeable = False
    return array
