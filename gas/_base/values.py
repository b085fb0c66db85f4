"""A model's values. Inside the package they are always (n, k), with NaN for a failed run."""

from typing import Any

import numpy as np


def varies(values: np.ndarray) -> np.ndarray:
    """Whether each column of `values` (n, k) changes by more than its own rounding."""
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    return high - low > 8 * np.finfo(float).eps * np.maximum(np.abs(high), np.abs(low))


def spread(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each column of `values` (n, k), whatever its magnitude."""
    centred = values - np.nanmean(values, axis=0)
    size = np.maximum(np.nanmax(np.abs(centred), axis=0), np.finfo(float).tiny)
    return size * np.nanstd(centred / size, axis=0)


def departures(values: np.ndarray) -> np.ndarray:
    """How many of `values` (n, k) differ from the median, for each output (k,)."""
    return (np.abs(values - np.nanmedian(values, axis=0)) > 0).sum(axis=0)


def per_output(values: np.ndarray, several: object) -> Any:
    """`values` (..., k) as users get them: without the last axis, unless there are `several`."""
    return values if several else values[..., 0] if values.ndim > 1 else values.item()
