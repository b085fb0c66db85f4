"""Orthonormal polynomial bases, from their three-term recurrences."""

import numpy as np
from numba import prange

from gas._kernels.jit import FUSE, Driver, glue, kernel

BLOCK = 256


@kernel(FUSE)
def _univariate(w: np.ndarray, start: int, beta: np.ndarray, table: np.ndarray) -> None:
    """Row v·len(beta) + p gets φ_p(w[v]), where w φ_p = beta[p + 1] φ_{p+1} + beta[p] φ_{p−1}."""
    size = len(beta)
    for v in range(len(w)):
        for p in range(size - 1):
            row, down, scale = v * size + p, beta[p], 1.0 / beta[p + 1]
            before = row - 1 if p else row
            for j in range(table.shape[1]):
                x = w[v, np.uint64(start + j)]
                table[row + 1, j] = (x * table[row, j] - down * table[before, j]) * scale


@kernel()
def _terms(table: np.ndarray, recipe: np.ndarray, start: int, out: np.ndarray) -> None:
    for term in range(1, len(out)):
        parent, factor = recipe[term, 0], recipe[term, 1]
        for j in range(table.shape[1]):
            out[term, np.uint64(start + j)] = out[parent, np.uint64(start + j)] * table[factor, j]


@glue(allocates=True)
def _block(
    w: np.ndarray, beta: np.ndarray, recipe: np.ndarray, start: int, at: int, out: np.ndarray
) -> np.ndarray:
    """The univariate table of a block from `start`. Its first terms go to `out`, from `at`."""
    n = min(BLOCK, w.shape[1] - start)
    table = np.empty((len(w) * len(beta), n))
    table[:: len(beta)] = out[0, at : at + n] = 1.0
    _univariate(w, start, beta, table)
    _terms(table, recipe, at, out)
    return table


@Driver
def basis(w: np.ndarray, beta: np.ndarray, recipe: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (P, n) with every term at `w` (k, n).

    Term i is the earlier term ``recipe[i, 0]`` times row ``recipe[i, 1]`` of the univariate
    table, and term 0 is the constant.
    """
    for block in prange((w.shape[1] + BLOCK - 1) // BLOCK):
        _block(w, beta, recipe, block * BLOCK, block * BLOCK, out)


@kernel(FUSE)
def _sum(
    table: np.ndarray, terms: np.ndarray, recipe: np.ndarray, coefficients: np.ndarray, start: int,
    out: np.ndarray,
) -> None:  # fmt: skip
    for o in range(len(out)):
        for j in range(table.shape[1]):
            out[o, np.uint64(start + j)] = coefficients[0, o]
        for term in range(1, len(recipe)):
            parent, factor, coefficient = recipe[term, 0], recipe[term, 1], coefficients[term, o]
            for j in range(table.shape[1]):
                out[o, np.uint64(start + j)] += coefficient * (terms[parent, j] * table[factor, j])


@glue(allocates=True)
def _series_block(
    w: np.ndarray, beta: np.ndarray, recipe: np.ndarray, coefficients: np.ndarray, start: int,
    out: np.ndarray,
) -> None:  # fmt: skip
    parents = np.empty((recipe[:, 0].max() + 1, BLOCK))
    table = _block(w, beta, recipe, start, np.intp(0), parents)
    _sum(table, parents, recipe, coefficients, start, out)


@Driver
def series(
    w: np.ndarray, beta: np.ndarray, recipe: np.ndarray, coefficients: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (m, n) with the expansions `coefficients` (P, m) at `w` (k, n)."""
    for block in prange((w.shape[1] + BLOCK - 1) // BLOCK):
        _series_block(w, beta, recipe, coefficients, block * BLOCK, out)
