"""Statistics of a model's values, which inside the package are (n, k), with NaN for a failure."""

from typing import Any

import numpy as np


def varies(values: np.ndarray) -> np.ndarray:
    """Whether each column of `values` (n, k) changes by more than rounding error."""
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    return high - low > 8 * np.finfo(float).eps * np.maximum(np.abs(high), np.abs(low))


def spread(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each column of `values` (n, k), without overflow."""
    centred = values - np.nanmean(values, axis=0)
    size = np.maximum(np.nanmax(np.abs(centred), axis=0), np.finfo(float).tiny)
    return size * np.nanstd(centred / size, axis=0)


def count_off_median(values: np.ndarray) -> np.ndarray:
    """Count the `values` (n, k) that differ from their median, for each output (k,)."""
    return (np.abs(values - np.nanmedian(values, axis=0)) > 0).sum(axis=0)


def per_output(values: np.ndarray, several: object) -> Any:
    """Return `values` (..., k) for a user: without the last axis, unless there are `several`."""
    if several:
        return values
    return values[..., 0] if values.ndim > 1 else values.item()
