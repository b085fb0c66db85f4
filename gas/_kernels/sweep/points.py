"""The points of a sweep in the user's units, and a compiled model's values at them.

A "line" is one step number along one axis, taken from each of a block's n base points. Points are
built without fast-math, so that a model sees the same bits however it is called.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from gas._kernels.intrinsics import call_address
from gas._kernels.jit import BY_LINE, Driver, glue, kernel
from gas._kernels.marginals import column_to_user, scale_and_clip
from gas._kernels.sweep.callers import FEW_INPUTS

# The kinds of path that a step can follow.
SWAP = 0  # it replaces the value of one input
LINE = 1  # a straight line in the user's units
CURVE = 2  # a straight line in normal scores, which the marginals map to a curve


class Paths(NamedTuple):
    """What is needed to turn the steps of a sweep into points."""

    kind: int
    m2: int
    z: np.ndarray  # (d, m1): the base points in standard coordinates
    origin: np.ndarray  # (d, m1): the same in the user's units, or as scores for CURVE
    directions: np.ndarray  # (A, d): the axes in the units of `origin`; unused for SWAP
    # The fields of Maps, spelled out because a parallel loop cannot take nested tuples.
    affine: np.ndarray
    bounds: np.ndarray
    root: np.ndarray
    child: np.ndarray
    pieces: np.ndarray


@kernel()
def _add(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = a[j] + b[j]


@glue()
def _swapped(paths: Paths, a: int, start: int, t: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (n,) with the values of input `a` after the steps `t` (n,) along its axis."""
    _add(paths.z[a, start:], t, out)
    column_to_user(paths, a, out)


@kernel()
def _repeat(origin: np.ndarray, start: int, n: int, x: np.ndarray) -> None:
    """Fill `x` (d, lines·n) with copies of the n points of `origin` that begin at `start`."""
    for c in range(len(x)):
        for i in range(x.shape[1] // n):
            for j in range(n):
                x[c, np.uint64(i * n + j)] = origin[c, np.uint64(start + j)]


@kernel()
def _move(
    origin: np.ndarray, start: int, t: np.ndarray, axis: np.ndarray, x: np.ndarray, at: int
) -> None:
    """Write the points origin + t·axis to `x`, from column `at`, for the steps `t` (lines, n)."""
    lines, n = t.shape
    for c in range(len(x)):
        slope = axis[c]
        for i in range(lines):
            for j in range(n):
                x[c, np.uint64(at + i * n + j)] = origin[c, np.uint64(start + j)] + t[i, j] * slope


@glue(small=BY_LINE)
def fill_points(paths: Paths, start: int, t: np.ndarray, first: int, x: np.ndarray) -> None:
    """Fill `x` (d, lines·n) with the points of lines `first`, `first` + 1, ... of `t` (L, n)."""
    n = t.shape[1]
    m2 = paths.m2
    last = first + x.shape[1] // n
    if paths.kind == SWAP:
        _repeat(paths.origin, start, n, x)
        for line in range(first, last):
            a = line // m2
            at = (line - first) * n
            _swapped(paths, a, start, t[line], x[a, at : at + n])
        return
    for a in range(first // m2, (last + m2 - 1) // m2):
        begin = max(a * m2, first)
        end = min((a + 1) * m2, last)
        _move(paths.origin, start, t[begin:end], paths.directions[a], x, (begin - first) * n)
    for c in range(len(x)):
        row = x[c]
        low = paths.bounds[0, c]
        high = paths.bounds[1, c]
        if paths.kind == CURVE:
            column_to_user(paths, c, row)
        elif low > -np.inf:
            scale_and_clip(0.0, 1.0, low, high, row)


@kernel()
def all_finite(values: np.ndarray) -> bool:
    """Whether every one of `values` (n,) is finite."""
    bad = False
    for i in range(len(values)):
        bad |= values[i] - values[i] != 0.0  # true for NaN and infinity
    return not bad


@kernel(allocates=True)
def _pack(x: np.ndarray, start: int, n: int) -> np.ndarray:
    """Copy n points of `x` (d, m) into the layout that the callers read."""
    d = len(x)
    packed = np.empty(d * n)
    for c in range(d):
        row = x[c, start:]
        if d <= FEW_INPUTS:
            column = packed[c * n :]
            for j in range(n):
                column[j] = row[j]
        else:
            for j in range(n):
                packed[np.uint64(j * d + c)] = row[j]
    return packed


@kernel(allocates=True)
def call_on_lines(caller: int, paths: Paths, start: int, t: np.ndarray, y: np.ndarray) -> None:
    """Fill `y` (L, n) with a model's values at the steps `t` (L, n).

    `caller` is the address of its line caller for LINE, else of its swap caller.
    """
    lines, n = t.shape
    if paths.kind == CURVE:
        x = np.empty((len(paths.z), n))
        for line in range(lines):
            fill_points(paths, start, t, line, x)
            call_address(caller, (_pack(x, 0, n), t[line], np.intp(-1), y[line], n))
        return
    base = _pack(paths.origin, start, n)
    values = np.empty(n)
    for line in range(lines):
        a = line // paths.m2
        if paths.kind == SWAP:
            _swapped(paths, a, start, t[line], values)
            call_address(caller, (base, values, a, y[line], n))
        else:
            along = paths.directions[a]
            call_address(caller, (base, t[line], along, paths.bounds, y[line], n))


@kernel(allocates=True)
def _call_on_block(caller: int, x: np.ndarray, start: int, y: np.ndarray) -> None:
    """Fill `y` (n, k) with the values at the n points of `x` that begin at `start`."""
    n = len(y)
    call_address(caller, (_pack(x, start, n), x[0, start:], np.intp(-1), y, n))


@Driver
def call_on_points(caller: int, x: np.ndarray, size: int, y: np.ndarray) -> None:
    """Fill `y` (n, k) with a model's values at `x` (d, n), given its swap caller's address.

    Each block has `size` points.
    """
    for block in prange((len(y) + size - 1) // size):
        start = block * size
        _call_on_block(caller, x, start, y[start : start + size])
