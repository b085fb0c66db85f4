"""Matrix products and Cholesky factors on one thread. `gas._base.algebra.serial` says why.

The product is blocked as in Goto and van de Geijn (2008), "Anatomy of high-performance matrix
multiplication": a piece of the right operand is copied into contiguous panels, and a small tile of
the result is summed in registers. Each entry's terms are added in order, `_DEPTH` at a time, so its
bits do not depend on the tile's shape or on the other rows and columns.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from gas._kernels.intrinsics import stack_floats
from gas._kernels.jit import ALWAYS, FUSE, glue, kernel
from gas._kernels.sweep.rows import load_vector, repeated, vector_address

# The shape of a tile. On x86 its sums fill 12 vector registers, and AVX2 has only 16.
_ROWS = 6
_WIDTH = 16 if "+avx512f" in get_host_cpu_features() else 8
_TILE_SIZE = _ROWS * _WIDTH
# The shape of the piece of the right operand that is copied at a time: 64 KB, on the stack.
_DEPTH = 256
_COLUMNS = 32
_PANELS_SIZE = _DEPTH * _COLUMNS
# The Cholesky factor is updated by blocks of rows, and within a block by strips of rows.
_BLOCK = 96
_STRIP = 12


@intrinsic
def _multiply_tile(
    typing: Any, a: Any, rows: Any, step: Any, panels: Any, panel: Any, depth: Any, tile: Any
) -> Any:
    """Fill `tile` (_ROWS, _WIDTH) with the product of some rows of `a` and one of the `panels`.

    `rows` holds the flat index in `a` of the first row, the distance between rows, and the index of
    the last row, which is repeated if there are too few. A row has `depth` entries, `step` apart.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, rows, step, panels, panel, depth, tile = args
        entries = context.make_array(signature.args[0])(context, builder, a).data
        first, stride, last = cgutils.unpack_tuple(builder, rows)
        starts = [builder.add(first, builder.mul(stride, step.type(r))) for r in range(_ROWS)]
        starts = [_smaller(builder, start, last) for start in starts]
        panel_start = builder.mul(panel, step.type(_DEPTH))
        zero = ir.Constant(ir.VectorType(ir.DoubleType(), _WIDTH), None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(_ROWS)]
        with cgutils.for_range(builder, depth) as loop:
            row = load_vector(builder, panels, _WIDTH, builder.add(panel_start, loop.index))
            for start, total in zip(starts, sums, strict=True):
                index = builder.add(start, builder.mul(loop.index, step))
                factor = repeated(builder, builder.load(builder.gep(entries, [index])), _WIDTH)
                term = builder.fmul(factor, row, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for r, total in enumerate(sums):
            address = vector_address(builder, tile, _WIDTH, step.type(r))
            builder.store(builder.load(total), address, align=8)
        return context.get_dummy_value()

    return types.void(a, rows, types.intp, panels, types.intp, types.intp, tile), codegen


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


@intrinsic
def _min(typing: Any, a: Any, b: Any) -> Any:
    """The smaller integer. Numba would compile the built-in `min` once for each literal."""
    signature = types.intp(types.intp, types.intp)
    return signature, lambda context, builder, signature, args: _smaller(builder, *args)


@kernel()
def accumulate(
    a: np.ndarray, b: np.ndarray, transposed: Any, out: np.ndarray, ranges: Any, sign: float
) -> None:
    """Add ``sign * a[i, k] * b[k, j]`` to ``out[i, j]``, for row-major arrays.

    `ranges` holds the starts and stops of i, j and k. `transposed` holds two flags, which say to
    read ``a[k, i]`` and ``b[j, k]`` instead.
    """
    top, bottom, left, right, first, last = ranges
    stride, step = (1, a.shape[1]) if transposed[0] else (a.shape[1], 1)
    panels = stack_floats(_PANELS_SIZE)
    tile = stack_floats(_TILE_SIZE)
    for k in range(first, last, _DEPTH):
        depth = _min(_DEPTH, last - k)
        for start in range(left, right, _COLUMNS):
            count = (_min(_COLUMNS, right - start) + _WIDTH - 1) // _WIDTH
            # Copy `count` panels of b, each (depth, _WIDTH), with zeros past the last column.
            # The loops follow b's order in memory, which makes a thin product twice as fast.
            for outer in range(count if transposed[1] else depth):
                for inner in range(depth if transposed[1] else count):
                    panel, row = (outer, inner) if transposed[1] else (inner, outer)
                    j = start + panel * _WIDTH
                    at = (panel * _DEPTH + row) * _WIDTH
                    for c in range(_WIDTH):
                        down = np.uint64(k + row)
                        across = np.uint64(j + c)
                        index = (across, down) if transposed[1] else (down, across)
                        panels[at + c] = b[index] if j + c < right else 0.0
            for i in range(top, bottom, _ROWS):
                rows = k * step + i * stride, stride, k * step + (bottom - 1) * stride
                for panel in range(count):
                    j = start + panel * _WIDTH
                    _multiply_tile(a, rows, step, panels, panel, depth, tile)
                    for row in range(_min(_ROWS, bottom - i)):
                        for c in range(_WIDTH):  # a fixed count becomes masked vector operations
                            if j + c < right:
                                term = sign * tile[row * _WIDTH + c]
                                out[np.uint64(i + row), np.uint64(j + c)] += term


@kernel(FUSE)
def _factor_strip(upper: np.ndarray, inverse: np.ndarray, first: int, last: int) -> bool:
    """Finish rows `first` to `last` of Lᵀ and L⁻¹, from which earlier rows are eliminated already.

    Returns False if a pivot is not positive.
    """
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


@glue(small=ALWAYS)
def _eliminate(upper: np.ndarray, inverse: np.ndarray, top: int, bottom: int, first: int) -> None:
    """Eliminate the finished rows `first` to `top` from rows `top` to `bottom` of Lᵀ and L⁻¹."""
    transposed = np.True_, np.False_
    accumulate(upper, upper, transposed, upper, (top, bottom, top, len(upper), first, top), -1.0)
    for j in range(0, top, _BLOCK):  # L⁻¹ is lower triangular, so its rows before j add nothing
        ranges = top, bottom, j, min(j + _BLOCK, top), max(j, first), top
        accumulate(upper, inverse, transposed, inverse, ranges, -1.0)


@glue(small=ALWAYS)
def invert_cholesky(matrix: np.ndarray, inverse: np.ndarray) -> bool:
    """Turn the identity `inverse` into L⁻¹, where `matrix` (n, n) is L Lᵀ and is overwritten.

    Returns whether the matrix was positive definite.
    """
    n = len(matrix)
    for first in range(0, n, _STRIP):
        block_start = first - first % _BLOCK
        last = min(first + _STRIP, n)
        if first == block_start:  # all earlier blocks, from this whole block
            _eliminate(matrix, inverse, first, min(first + _BLOCK, n), np.intp(0))
        else:  # this block's earlier strips, from this strip
            _eliminate(matrix, inverse, first, last, block_start)
        if not _factor_strip(matrix, inverse, first, last):
            return False
    return True


@glue(small=ALWAYS)
def lower_gram(lower: np.ndarray, out: np.ndarray) -> None:
    """Turn the zeros `out` (n, n) into lowerᵀ lower, for a lower triangular matrix."""
    n = len(lower)
    for top in range(0, n, _BLOCK):
        bottom = min(top + _BLOCK, n)
        ranges = top, bottom, np.intp(0), bottom, top, n
        accumulate(lower, lower, (np.True_, np.False_), out, ranges, 1.0)
        _mirror_rows(out, top, bottom)


@kernel()
def _mirror_rows(out: np.ndarray, top: int, bottom: int) -> None:
    """Copy ``out[top:bottom, :top]`` across the diagonal."""
    for j in range(top):
        for i in range(top, bottom):
            out[j, i] = out[i, j]
