"""Statistics of a model's values, which inside the package are (n, k), with NaN for a failure."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gas._base.threads import thread_map

# A block of outputs holds so many values, about 1 MB, but has at least so many outputs.
_BLOCK_VALUES = 2**17
_LEAST_BLOCK = 256


def in_blocks(func: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Make `func` take very many outputs a block at a time, so that its temporaries stay small.

    Its result and its matrix arguments must have the outputs as their last axis.
    """

    @functools.wraps(func)
    def blockwise(values: np.ndarray, *others: Any) -> np.ndarray:
        width = max(_BLOCK_VALUES // max(len(values), 1), _LEAST_BLOCK)
        if values.ndim < 2 or values.shape[1] <= width:
            return func(values, *others)

        def block(start: int) -> np.ndarray:
            columns = slice(start, start + width)
            return func(*(a[:, columns] if np.ndim(a) == 2 else a for a in (values, *others)))

        return np.concatenate(thread_map(block, range(0, values.shape[1], width)), axis=-1)

    return blockwise


def varies(values: np.ndarray) -> np.ndarray:
    """Whether each column of `values` (n, k) changes by more than rounding error."""
    high = np.fmax.reduce(values)
    low = np.fmin.reduce(values)
    return high - low > 8 * np.finfo(float).eps * np.maximum(np.abs(high), np.abs(low))


@in_blocks
def spread(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each column of `values` (n, k), without overflow."""
    centred = values - np.nanmean(values, axis=0)
    size = np.maximum(np.nanmax(np.abs(centred), axis=0), np.finfo(float).tiny)
    return size * np.nanstd(centred / size, axis=0)


@in_blocks
def count_off_median(values: np.ndarray) -> np.ndarray:
    """Count the `values` (n, k) that differ from their median, for each output (k,)."""
    return (np.abs(values - np.nanmedian(values, axis=0)) > 0).sum(axis=0)


def per_output(values: np.ndarray, several: object) -> Any:
    """Return `values` (..., k) for a user: without the last axis, unless there are `several`."""
    if several:
        return values
    return values[..., 0] if values.ndim > 1 else values.item()


def scattered(values: np.ndarray, free: np.ndarray, axis: int = 0, fill: float = 0.0) -> np.ndarray:
    """Insert `fill` into `values`, along `axis`, wherever the mask `free` is False."""
    return np.insert(values, np.cumsum(free)[~free], fill, axis=axis)
