"""Products of univariate polynomials, and greedy least-squares selection among them."""

import math

import numpy as np

from gas._kernels.jit import REORDER, kernel

_NEW = 1e-7  # the least share of a term's squared length that those before it must leave


@kernel()
def multiply_rows(table: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """Multiply row i of `out` (P, n) by rows ``factors[i]`` of `table`, up to a negative one."""
    for i in range(len(out)):
        for row in factors[i]:
            if row < 0:
                break
            for j in range(out.shape[1]):
                out[i, j] *= table[row, j]


@kernel(REORDER)
def pursue(
    pool: np.ndarray, costs: np.ndarray, freedom: int, chosen: np.ndarray, evidence: np.ndarray
) -> int:
    """Choose rows of `pool` (m, n) one by one, by their gain in log likelihood less their `costs`.

    Row 0 is the residual, with `freedom` degrees of freedom. The others had length 1 before earlier
    terms were projected out. Fills `chosen` and its `evidence`, and gives their count. Chosen rows
    become orthogonal, and are projected out of the residual.
    """
    best, length, total, residual = 0, np.inf, 0.0, pool[0]
    for step in range(len(chosen) + 1):
        last, inverse, best, most = pool[best], 1.0 / length, 0, -np.inf
        for i in range(len(pool) if step < len(chosen) else 1):
            if costs[i] == np.inf:
                continue
            row, overlap, size, along = pool[i], 0.0, 0.0, 0.0
            for j in range(len(row)):
                overlap += last[j] * row[j]
            overlap *= inverse
            for j in range(len(row)):
                row[j] = value = row[j] - overlap * last[j]
                size, along = size + value * value, along + value * residual[j]
            if i == 0:
                total = size + 1e-300
            elif size > _NEW:
                left = 1.0 - along * along / (size * total)
                gain = -0.5 * (freedom - step) * math.log(left if left > 1e-15 else 1e-15)
                if gain - costs[i] > most:
                    best, length, most = i, size, gain - costs[i]
        if best == 0 or total < 1e-24 * len(residual):
            return step
        chosen[step], evidence[step], costs[best] = best, most, np.inf
    return len(chosen)
