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


@kernel(REORDER, inline=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel(REORDER)
def _remove(unit: np.ndarray, row: np.ndarray) -> None:
    overlap = _dot(unit, row)
    for j in range(len(row)):
        row[j] -= overlap * unit[j]


@kernel(REORDER)
def pursue(
    pool: np.ndarray, costs: np.ndarray, residual: np.ndarray, freedom: int, chosen: np.ndarray,
    evidence: np.ndarray,
) -> int:  # fmt: skip
    """Choose rows of `pool` (m, n) one by one, by their gain in log likelihood less their `costs`.

    The rows had length 1 before earlier terms were projected out, and the `residual` (n,) has
    `freedom` degrees of freedom. Fills `chosen` and its `evidence`, and gives their count. Chosen
    rows become orthonormal, and are projected out of the residual.
    """
    for step in range(len(chosen)):
        best, total = -1, _dot(residual, residual) + 1e-300
        evidence[step] = -np.inf
        for i in range(len(pool)):
            size = _dot(pool[i], pool[i])
            if costs[i] < np.inf and size > _NEW:
                left = max(1.0 - _dot(pool[i], residual) ** 2 / (size * total), 1e-15)
                gain = -0.5 * (freedom - step) * math.log(left) - costs[i]
                if gain > evidence[step]:
                    best, evidence[step] = i, gain
        if best < 0 or total < 1e-24 * len(residual):
            return step
        chosen[step], costs[best], unit = best, np.inf, pool[best]
        scale = 1.0 / math.sqrt(_dot(unit, unit))
        for j in range(len(unit)):
            unit[j] *= scale
        _remove(unit, residual)
        for i in range(len(pool)):
            if costs[i] < np.inf:
                _remove(unit, pool[i])
    return len(chosen)
