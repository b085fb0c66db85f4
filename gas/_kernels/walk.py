"""Sampling the unit box uniformly, given the active coordinates, by hit-and-run (Smith 1984).

Each move picks a random direction that leaves the active coordinates unchanged, and jumps to a
uniform point of the chord that the box cuts from that line. A direction involves only dim + 1
random inputs, so its chord is long and its cost does not grow with the number of inputs.
"""

import numpy as np
from numba import prange

from gas._kernels.jit import Driver, kernel
from gas._kernels.marginals import clip
from gas._kernels.sobol import GOLDEN, mix


@kernel(inline=True)
def _uniform(state: np.ndarray) -> float:
    """Advance the SplitMix64 generator `state` (1,), and return a number in (0, 1)."""
    state[0] += GOLDEN
    return ((mix(state[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel()
def _orthogonalise(rows: np.ndarray) -> None:
    """Orthonormalise `rows` by Gram-Schmidt, applied twice. A dependent row becomes zero."""
    size = rows.shape[1]
    for i in range(len(rows)):
        for _ in range(2):
            for k in range(i):
                overlap = 0.0
                for c in range(size):
                    overlap += rows[i, c] * rows[k, c]
                for c in range(size):
                    rows[i, c] -= overlap * rows[k, c]
        square = 0.0
        for c in range(size):
            square += rows[i, c] ** 2
        scale = 1.0 / np.sqrt(square) if square > 1e-28 else 0.0
        for c in range(size):
            rows[i, c] *= scale


@kernel(allocates=True)
def _walk(basis: np.ndarray, moves: int, seed: np.uint64, z: np.ndarray) -> None:
    """Make this many `moves` from the point `z` (d,), in place."""
    d, dim = basis.shape
    state = np.full(1, seed)
    order = np.arange(d)
    rows = np.empty((dim + 1, dim + 1))
    for _ in range(moves):
        # Choose the inputs by a partial shuffle. The last row becomes the direction: a random
        # vector, made orthogonal to the active directions within those inputs.
        for c in range(dim + 1):
            pick = c + int(_uniform(state) * (d - c))
            order[c], order[pick] = order[pick], order[c]
            for a in range(dim):
                rows[a, c] = basis[order[c], a]
            rows[dim, c] = _uniform(state) - 0.5
        _orthogonalise(rows)
        back, ahead = -2.0 * d, 2.0 * d  # the ends of the chord
        for c in range(dim + 1):
            if rows[dim, c] != 0.0:
                to_0 = -z[order[c]] / rows[dim, c]
                to_1 = (1.0 - z[order[c]]) / rows[dim, c]
                back = max(back, min(to_0, to_1))
                ahead = min(ahead, max(to_0, to_1))
        step = back + (ahead - back) * _uniform(state)
        for c in range(dim + 1):
            z[order[c]] = clip(z[order[c]] + step * rows[dim, c], 0.0, 1.0)


@Driver
def hit_and_run(basis: np.ndarray, moves: int, seeds: np.ndarray, z: np.ndarray) -> None:
    """Move each row of `z` (n, d) in place, keeping ``z @ basis``; `basis` is (d, dim), dim < d."""
    for row in prange(len(z)):
        _walk(basis, moves, seeds[row], z[row])
