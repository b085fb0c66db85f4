"""Orthonormal polynomial bases, from their three-term recurrences."""

import numpy as np
from numba import prange

from gas._kernels.jit import FUSE, Driver, kernel

BLOCK = 256


@kernel(FUSE, allocates=True)
def _univariate(w: np.ndarray, start: int, n: int, beta: np.ndarray) -> np.ndarray:
    """Row v·len(beta) + p holds φ_p(w[v]), where w φ_p = beta[p + 1] φ_{p+1} + beta[p] φ_{p−1}."""
    size = len(beta)
    table = np.empty((len(w) * size, n))
    for v in range(len(w)):
        x, rows = w[v, start:], table[v * size :]
        rows[0].fill(1.0)
        for p in range(size - 1):
            before, down, scale = max(p - 1, 0), beta[p] if p else 0.0, 1.0 / beta[p + 1]
            for j in range(n):
                rows[p + 1, j] = (x[j] * rows[p, j] - down * rows[before, j]) * scale
    return table


@kernel(allocates=True)
def _basis_block(
    w: np.ndarray, beta: np.ndarray, recipe: np.ndarray, start: int, n: int, out: np.ndarray
) -> None:
    table = _univariate(w, start, n, beta)
    out[0, start : start + n].fill(1.0)
    for term in range(1, len(recipe)):
        row, parent = out[term, start:], out[recipe[term, 0], start:]
        factor = table[recipe[term, 1]]
        for j in range(n):
            row[j] = parent[j] * factor[j]


@Driver
def basis(w: np.ndarray, beta: np.ndarray, recipe: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (P, n) with every term at `w` (k, n).

    Term i is the earlier term ``recipe[i, 0]`` times row ``recipe[i, 1]`` of the univariate
    table, and term 0 is the constant.
    """
    n = w.shape[1]
    for block in prange((n + BLOCK - 1) // BLOCK):
        _basis_block(w, beta, recipe, block * BLOCK, min(BLOCK, n - block * BLOCK), out)


@kernel(FUSE, allocates=True)
def _series_block(
    w: np.ndarray,
    beta: np.ndarray,
    recipe: np.ndarray,
    coefficients: np.ndarray,
    start: int,
    n: int,
    out: np.ndarray,
) -> None:
    table = _univariate(w, start, n, beta)
    parents = recipe[:, 0].max() + 1
    terms, total = np.empty((parents, n)), np.empty((len(out), n))
    terms[0].fill(1.0)
    for o in range(len(out)):
        total[o].fill(coefficients[0, o])
    for term in range(1, len(recipe)):
        parent, factor = recipe[term, 0], recipe[term, 1]
        if term < parents:
            for j in range(n):
                terms[term, j] = terms[parent, j] * table[factor, j]
        for o in range(len(out)):
            coefficient = coefficients[term, o]
            for j in range(n):
                total[o, j] += coefficient * (terms[parent, j] * table[factor, j])
    for o in range(len(out)):
        for j in range(n):
            out[o, start + j] = total[o, j]


@Driver
def series(
    w: np.ndarray, beta: np.ndarray, recipe: np.ndarray, coefficients: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (m, n) with the expansions `coefficients` (P, m) at `w` (k, n)."""
    n = w.shape[1]
    for block in prange((n + BLOCK - 1) // BLOCK):
        size = min(BLOCK, n - block * BLOCK)
        _series_block(w, beta, recipe, coefficients, block * BLOCK, size, out)
