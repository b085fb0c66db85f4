"""Matrix products and Cholesky factors whose bits do not depend on any thread count.

BLAS rounds differently with each number of its threads, and an optimiser turns that into another
fit. Its threads can only be limited for the whole process, which a library must not do.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gas._kernels.intrinsics import stack_floats
from gas._kernels.jit import FUSE, glue, kernel
from gas._kernels.sweep.rows import load_vector, repeated, vector_address

_ROWS, _WIDTH = 4, 16  # a tile of sums that stays in registers
_DEPTH = 256  # a panel of this many rows stays in the first cache
_PANEL, _TILE = _DEPTH * _WIDTH, _ROWS * _WIDTH
_BLOCK, _STRIP = 64, 16  # rows of a factor that are updated together, at two levels


@intrinsic
def _tile(typing: Any, a: Any, starts: Any, step: Any, panel: Any, depth: Any, out: Any) -> Any:
    """Set row r of `out` to the sum over k of ``a.flat[starts[r] + k * step] * panel[k]``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = context.make_array(signature.args[0])(context, builder, args[0]).data
        right, target = args[3], args[5]
        zero = ir.Constant(ir.VectorType(ir.DoubleType(), _WIDTH), None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(_ROWS)]
        with cgutils.for_range(builder, args[4]) as loop:
            row = load_vector(builder, right, _WIDTH, loop.index)
            for start, total in zip(cgutils.unpack_tuple(builder, args[1]), sums, strict=True):
                at = builder.add(start, builder.mul(loop.index, args[2]))
                factor = repeated(builder, builder.load(builder.gep(left, [at])), _WIDTH)
                term = builder.fmul(factor, row, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for r, total in enumerate(sums):
            place = vector_address(builder, target, _WIDTH, args[4].type(r))
            builder.store(builder.load(total), place, align=8)
        return context.get_dummy_value()

    return types.void(a, starts, types.intp, panel, types.intp, out), codegen


@intrinsic
def _least(typing: Any, a: Any, b: Any) -> Any:
    """The built-in `min` would be compiled by itself, once for each literal that it meets."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed("<", *args), *args)

    return types.intp(types.intp, types.intp), codegen


@kernel()
def accumulate(
    a: np.ndarray, flipped: bool, b: np.ndarray, out: np.ndarray, ranges: Any, sign: float
) -> None:
    """Add ``sign * a[i, k] * b[k, j]`` to ``out[i, j]``, or with ``a[k, i]`` if `flipped`.

    `ranges` holds the starts and stops of i, j and k.
    """
    top, bottom, left, right, first, last = ranges
    down, along = (1, a.shape[1]) if flipped else (a.shape[1], 1)
    panel, tile = stack_floats(_PANEL), stack_floats(_TILE)
    for k in range(first, last, _DEPTH):
        depth = _least(_DEPTH, last - k)
        for j in range(left, right, _WIDTH):
            width = _least(_WIDTH, right - j)
            for row in range(depth):
                for c in range(_WIDTH):
                    value = b[np.uint64(k + row), np.uint64(j + c)] if c < width else 0.0
                    panel[row * _WIDTH + c] = value
            for i in range(top, bottom, _ROWS):
                at, end = k * along + i * down, k * along + (bottom - 1) * down
                starts = (
                    at,
                    _least(at + down, end),
                    _least(at + 2 * down, end),
                    _least(at + 3 * down, end),
                )
                _tile(a, starts, along, panel, depth, tile)
                for row in range(_least(_ROWS, bottom - i)):
                    for c in range(_WIDTH):  # a fixed count becomes masked vector operations
                        if c < width:
                            out[np.uint64(i + row), np.uint64(j + c)] += (
                                sign * tile[row * _WIDTH + c]
                            )


@kernel(FUSE)
def _finish_strip(upper: np.ndarray, inverse: np.ndarray, first: int, last: int) -> bool:
    """Take from each of rows `first` to `last` what those before it there contribute."""
    n = np.uint64(len(upper))
    for i in range(first, last):
        for k in range(first, i):
            weight = upper[k, i]
            for j in range(np.uint64(i), n):
                upper[i, j] -= weight * upper[k, j]
            for j in range(i):
                inverse[i, j] -= weight * inverse[k, j]
        if not upper[i, i] > 0.0:
            return False
        scale = 1.0 / math.sqrt(upper[i, i])
        for j in range(np.uint64(i), n):
            upper[i, j] *= scale
        for j in range(i + 1):
            inverse[i, j] *= scale
    return True


@glue()
def _update(upper: np.ndarray, inverse: np.ndarray, top: int, bottom: int, first: int) -> None:
    """Take from rows `top` to `bottom` of both what the rows from `first` to `top` contribute."""
    accumulate(upper, np.True_, upper, upper, (top, bottom, top, len(upper), first, top), -1.0)
    for j in range(0, top, _BLOCK):
        ranges = top, bottom, j, min(j + _BLOCK, top), max(j, first), top
        accumulate(upper, np.True_, inverse, inverse, ranges, -1.0)


@glue()
def whiten(matrix: np.ndarray, inverse: np.ndarray) -> bool:
    """Turn the identity `inverse` into L⁻¹, where `matrix` (n, n) is L Lᵀ and is spoilt.

    Says whether the matrix was positive definite.
    """
    n = len(matrix)
    for first in range(0, n, _STRIP):
        top, last = first - first % _BLOCK, min(first + _STRIP, n)
        start, stop = (0, min(top + _BLOCK, n)) if first == top else (top, last)
        _update(matrix, inverse, first, stop, start)
        if not _finish_strip(matrix, inverse, first, last):
            return False
    return True


@glue()
def square(lower: np.ndarray, out: np.ndarray) -> None:
    """Turn the zeros `out` (n, n) into lowerᵀ lower, for a lower triangular matrix."""
    n = len(lower)
    for top in range(0, n, _BLOCK):
        bottom = min(top + _BLOCK, n)
        accumulate(lower, np.True_, lower, out, (top, bottom, np.intp(0), bottom, top, n), 1.0)
        _mirror(out, top, bottom)


@kernel()
def _mirror(out: np.ndarray, top: int, bottom: int) -> None:
    for j in range(top):
        for i in range(top, bottom):
            out[j, i] = out[i, j]
