"""From model values to difference quotients, the sums behind Γ, and BBᵀ.

For a compiled model, `FusedSweep` does all the work on a block in one kernel while its data are in
cache: the steps, the points, the model, the quotients and their sums.
"""

import functools

import numpy as np
from numba import prange

from gas._kernels.intrinsics import call_kernel
from gas._kernels.jit import NEVER, REORDER, Driver, entry_point, kernel
from gas._kernels.sweep.points import Paths, call_on_lines
from gas._kernels.sweep.steps import Rule, steps

# The rows of a table of sums, which has a column for each line. They hold the sums of squares of
# the quotients, the differences, the steps, and the quotients of short steps.
QUOTIENTS = 0
DIFFERENCES = 1
STEPS = 2
SHORT = 3
SUMS = 4


@kernel(REORDER)
def divide(y: np.ndarray, f0: np.ndarray, t: np.ndarray, box: bool, sums: np.ndarray) -> None:
    """Turn the values `y` (L, n) into the quotients (y − f0) / t, and fill `sums` (SUMS, L)."""
    # Two independent uniform or normal draws are closer than this with probability 2%.
    short = 0.01 if box else 0.0355
    for line in range(len(y)):
        quotients = differences = lengths = shorts = 0.0
        for j in range(y.shape[1]):
            step = t[line, j]
            difference = y[line, j] - f0[j]
            quotient = difference / step
            y[line, j] = quotient
            quotients += quotient * quotient
            differences += difference * difference
            lengths += step * step
            shorts += quotient * quotient if abs(step) < short else 0.0
        sums[QUOTIENTS, line], sums[DIFFERENCES, line] = quotients, differences
        sums[STEPS, line], sums[SHORT, line] = lengths, shorts


@kernel(REORDER)
def gram(q: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (A, A) with q qᵀ for `q` (A, n), in 4 × 4 tiles that stay in registers.

    A parallel loop calls this, and must not start the threads of BLAS. Tiles at the edge repeat
    the last row.
    """
    last = len(q) - 1
    for i in range(0, len(q), 4):
        i1 = min(i + 1, last)
        i2 = min(i + 2, last)
        i3 = min(i + 3, last)
        for k in range(0, i + 4, 4):
            k1 = min(k + 1, last)
            k2 = min(k + 2, last)
            k3 = min(k + 3, last)
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0.0
            s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
            for j in range(q.shape[1]):
                a0 = q[i, j]
                a1 = q[i1, j]
                a2 = q[i2, j]
                a3 = q[i3, j]
                b0 = q[k, j]
                b1 = q[k1, j]
                b2 = q[k2, j]
                b3 = q[k3, j]
                s00 = s00 + a0 * b0
                s01 = s01 + a0 * b1
                s02 = s02 + a0 * b2
                s03 = s03 + a0 * b3
                s10 = s10 + a1 * b0
                s11 = s11 + a1 * b1
                s12 = s12 + a1 * b2
                s13 = s13 + a1 * b3
                s20 = s20 + a2 * b0
                s21 = s21 + a2 * b1
                s22 = s22 + a2 * b2
                s23 = s23 + a2 * b3
                s30 = s30 + a3 * b0
                s31 = s31 + a3 * b1
                s32 = s32 + a3 * b2
                s33 = s33 + a3 * b3
            out[i, k], out[i, k1], out[i, k2], out[i, k3] = s00, s01, s02, s03
            out[i1, k], out[i1, k1], out[i1, k2], out[i1, k3] = s10, s11, s12, s13
            out[i2, k], out[i2, k1], out[i2, k2], out[i2, k3] = s20, s21, s22, s23
            out[i3, k], out[i3, k1], out[i3, k2], out[i3, k3] = s30, s31, s32, s33
    for i in range(len(q)):
        for k in range(i):
            out[k, i] = out[i, k]


@kernel()
def add_in_order(parts: np.ndarray, total: np.ndarray) -> None:
    """Add `parts` (G, a, b) to `total` (a, b) one by one, so that grouping cannot matter."""
    for part in parts:
        for i in range(part.shape[0]):
            for j in range(part.shape[1]):
                total[i, j] += part[i, j]


@kernel(allocates=True)
def _fused_block(
    caller: int,
    rule: Rule,
    paths: Paths,
    f0: np.ndarray,
    start: int,
    kept: np.ndarray,
    sums: np.ndarray,
    product: np.ndarray,
    failures: np.ndarray,
) -> None:
    """Sweep one block. The last four arguments are its entries of the arrays of `FusedSweep`."""
    t = np.empty((sums.shape[1], kept.shape[1]))
    q = kept if len(kept) else np.empty_like(t)
    steps(rule, paths.z, start, t)
    call_on_lines(caller, paths, start, t, q)
    divide(q, f0[start:], t, rule.box, sums)
    if len(product):
        gram(q.reshape(len(product), q.size // len(product)), product)
    for line in range(len(q)):
        if np.isfinite(sums[QUOTIENTS, line]):
            continue
        for j in range(q.shape[1]):
            if not np.isfinite(q[line, j]):
                failures[0], failures[1], failures[2] = failures[0] + 1, line, j
                failures[3] = q[line, j] * t[line, j]


@functools.partial(Driver, small=NEVER)  # Python cannot call an address
def _blocks(
    block: int,
    caller: int,
    rule: Rule,
    paths: Paths,
    f0: np.ndarray,
    start: int,
    q: np.ndarray,
    sums: np.ndarray,
    products: np.ndarray,
    failures: np.ndarray,
) -> None:
    """Call `_fused_block`, whose address is `block`, for each block. A count of −1 is an error."""
    for g in prange(len(q)):
        at = np.intp(start + g * q.shape[2])
        if not call_kernel(
            block, (caller, rule, paths, f0, at, q[g], sums[g], products[g], failures[g])
        ):
            failures[g, 0] = -1


class FusedSweep:
    """A sweep of a compiled model, given its caller's address and the base values `f0`."""

    def __init__(self, caller: int, rule: Rule, paths: Paths, f0: np.ndarray) -> None:
        matrix = np.empty((0, 0))  # only the types of these arguments matter
        block = entry_point(_fused_block, caller, rule, paths, f0, 0, matrix, matrix, matrix, f0)
        self._common = block, caller, rule, paths, f0

    def __call__(
        self, start: int, q: np.ndarray, sums: np.ndarray, products: np.ndarray, *, threads: bool
    ) -> np.ndarray:
        """Sweep G blocks of n base points from `start`.

        Fills the quotients `q` (G, L, n), `sums` (G, SUMS, L) and `products` (G, A, A), all
        contiguous. To skip the first or last, pass (G, 0, n) or (G, 0, 0). Returns (G, 4): each
        block's count of values that are not finite, and the line, base point and value of one
        of them.
        """
        failures = np.zeros((len(q), 4))
        _blocks(*self._common, start, q, sums, products, failures, threads=threads)
        if failures[:, 0].min() < 0:
            raise MemoryError("no memory was left for a block of the sweep")
        return failures
