"""Matrix products and Cholesky factors whose bits do not depend on any thread count.

BLAS rounds differently with each number of its threads, and an optimiser turns that into another
fit. Its threads can only be limited for the whole process, which a library must not do.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gas._kernels.jit import FUSE, kernel
from gas._kernels.rows import load_vector, repeated, vector_address

_ROWS, _WIDTH = 4, 16  # a tile of sums that stays in registers
_DEPTH = 256  # a panel of this many rows stays in the first cache
_BLOCK, _STRIP = 64, 16  # rows of a factor that are updated together, at two levels


@intrinsic
def _tile(typing: Any, a: Any, starts: Any, step: Any, panel: Any, depth: Any, out: Any) -> Any:
    """Set row r of `out` to the sum over k of ``a.flat[starts[r] + k * step] * panel[k]``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, target = (
            context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 3, 5)
        )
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


@kernel(allocates=True)
def accumulate(
    a: np.ndarray, flipped: bool, b: np.ndarray, out: np.ndarray, ranges: Any, sign: float
) -> None:
    """Add ``sign * a[i, k] * b[k, j]`` to ``out[i, j]``, or with ``a[k, i]`` if `flipped`.

    `ranges` holds the starts and stops of i, j and k.
    """
    top, bottom, left, right, first, last = ranges
    down, along = (1, a.shape[1]) if flipped else (a.shape[1], 1)
    panel, tile = np.empty((_DEPTH, _WIDTH)), np.empty((_ROWS, _WIDTH))
    for k in range(first, last, _DEPTH):
        depth = min(_DEPTH, last - k)
        for j in range(left, right, _WIDTH):
            width = min(_WIDTH, right - j)
            for row in range(depth):
                for c in range(_WIDTH):
                    panel[row, c] = b[np.uint64(k + row), np.uint64(j + c)] if c < width else 0.0
            for i in range(top, bottom, _ROWS):
                at, end = k * along + i * down, k * along + (bottom - 1) * down
                starts = at, min(at + down, end), min(at + 2 * down, end), min(at + 3 * down, end)
                _tile(a, starts, along, panel, depth, tile)
                for row in range(min(_ROWS, bottom - i)):
                    if width == _WIDTH:  # a fixed count is unrolled into vector operations
                        for c in range(_WIDTH):
                            out[np.uint64(i + row), np.uint64(j + c)] += sign * tile[row, c]
                    else:
                        for c in range(width):
                            out[i + row, j + c] += sign * tile[row, c]


@kernel(FUSE)
def _finish_row(
    upper: np.ndarray, rows: np.ndarray, top: int, i: int, left: int, right: int
) -> None:
    """Take from row i of `rows` what the rows from `top` on contribute to it."""
    target = rows[i, left:right]
    for k in range(top, i):
        source, weight = rows[k, left:right], upper[k, i]
        for j in range(len(target)):
            target[j] -= weight * source[j]


@kernel(allocates=True)
def _update(upper: np.ndarray, inverse: np.ndarray, top: int, bottom: int, first: int) -> None:
    """Take from rows `top` to `bottom` of both what the rows from `first` to `top` contribute."""
    accumulate(upper, True, upper, upper, (top, bottom, top, len(upper), first, top), -1.0)
    for j in range(0, top, _BLOCK):
        ranges = top, bottom, j, min(j + _BLOCK, top), max(j, first), top
        accumulate(upper, True, inverse, inverse, ranges, -1.0)


@kernel(allocates=True)
def whiten(matrix: np.ndarray, inverse: np.ndarray) -> bool:
    """Turn the identity `inverse` into L⁻¹, where `matrix` (n, n) is L Lᵀ and is spoilt.

    Says whether the matrix was positive definite.
    """
    n = len(matrix)
    for top in range(0, n, _BLOCK):
        bottom = min(top + _BLOCK, n)
        _update(matrix, inverse, top, bottom, 0)
        for i in range(top, bottom):
            first = i - i % _STRIP
            if i == first:
                _update(matrix, inverse, i, min(i + _STRIP, n), top)
            _finish_row(matrix, matrix, first, i, i, n)
            if not matrix[i, i] > 0.0:
                return False
            _finish_row(matrix, inverse, first, i, 0, i)
            scale, row, other = 1.0 / np.sqrt(matrix[i, i]), matrix[i, i:], inverse[i, : i + 1]
            for j in range(len(row)):
                row[j] *= scale
            for j in range(len(other)):
                other[j] *= scale
    return True


@kernel(allocates=True)
def square(lower: np.ndarray, out: np.ndarray) -> None:
    """Turn the zeros `out` (n, n) into lowerᵀ lower, for a lower triangular matrix."""
    n = len(lower)
    for top in range(0, n, _BLOCK):
        bottom = min(top + _BLOCK, n)
        accumulate(lower, True, lower, out, (top, bottom, 0, bottom, top, n), 1.0)
        for j in range(top):
            for i in range(top, bottom):
                out[j, i] = out[i, j]
