"""Products with a large matrix of standard points that is kept in one byte a number.

Such a product waits for memory, so it is several times as fast as one with floats. The matrix has
a multiple of `ROWS` rows.
"""

import numpy as np
from numba import prange

from gas._kernels.jit import FUSE, REORDER, Driver, kernel
from gas._kernels.marginals import clip

UNIT = 6 / 127  # of a byte, in standard deviations: the rounding is 1.4% of one
ROWS = 4


@kernel()
def coarsen(z: np.ndarray, out: np.ndarray) -> None:
    """Fill the corner of `out` with the bytes of `z` (d, n)."""
    for c in range(len(z)):
        for j in range(z.shape[1]):
            out[c, j] = np.int8(np.rint(clip(z[c, j] * (1 / UNIT), -127.0, 127.0)))


@kernel(FUSE)
def _project(directions: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    for c in range(0, len(z), ROWS):
        z0 = z[c]
        z1 = z[c + 1]
        z2 = z[c + 2]
        z3 = z[c + 3]
        for a in range(len(out)):
            u = directions[c:, a]
            total = out[a]
            u0 = u[0]
            u1 = u[1]
            u2 = u[2]
            u3 = u[3]
            for j in range(len(total)):
                first = total[j] + u0 * np.float32(z0[j]) + u1 * np.float32(z1[j])
                total[j] = first + u2 * np.float32(z2[j]) + u3 * np.float32(z3[j])


@Driver
def project(directions: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    """Add ``directions.T @ z[b]`` to ``out[b]``, for singles (d, m) and bytes (B, d, n)."""
    for b in prange(len(z)):
        _project(directions, z[b], out[b])


@kernel(REORDER)
def _pull(z: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for c in range(0, len(z), ROWS):
        for a in range(len(values)):
            s0 = s1 = s2 = s3 = np.float32(0.0)
            for j in range(z.shape[1]):
                value = values[a, j]
                s0 = s0 + value * np.float32(z[c, j])
                s1 = s1 + value * np.float32(z[c + 1, j])
                s2 = s2 + value * np.float32(z[c + 2, j])
                s3 = s3 + value * np.float32(z[c + 3, j])
            out[c, a], out[c + 1, a], out[c + 2, a], out[c + 3, a] = s0, s1, s2, s3


@Driver
def pull(z: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out[b]`` (d, m) with ``z[b] @ values[b].T``, for bytes (B, d, n) and singles."""
    for b in prange(len(z)):
        _pull(z[b], values[b], out[b])
