"""Orthonormal polynomials from their three-term recurrence, and products of them.

`univariate` tabulates every degree of every variable, and `products` multiplies rows of that table
into the terms of a basis. The dense bases and the sparse chaos both use these two kernels. `series`
sums an expansion block by block, without storing its terms.
"""

import functools

import numpy as np
from numba import prange

from gas._kernels.jit import ALWAYS, FUSE, Driver, glue, kernel

BLOCK = 256  # points at a time, so that their table stays in cache
# Up to this many entries and rows, `series` takes a few milliseconds even without being compiled.
_SMALL_SERIES = (2**19, 2**10)


@kernel(FUSE)
def univariate(w: np.ndarray, start: int, beta: np.ndarray, table: np.ndarray) -> None:
    """Set ``table[v, p, j]`` to φ_p(``w[v, start + j]``), for a `table` (dim, degree + 1, m).

    The recurrence is φ_0 = 1 and w φ_p = ``beta[v, p + 1]`` φ_{p+1} + ``beta[v, p]`` φ_{p−1}.
    """
    dim, size, m = table.shape
    for v in range(dim):
        for j in range(m):
            table[v, 0, j] = 1.0
        for p in range(size - 1):
            down = beta[v, p]
            scale = 1.0 / beta[v, p + 1]
            below = p - 1 if p else p  # beta[v, 0] is 0, so any row serves as φ_{−1}
            for j in range(m):
                x = w[v, np.uint64(start + j)]
                table[v, p + 1, j] = (x * table[v, p, j] - down * table[v, below, j]) * scale


@kernel()
def products(table: np.ndarray, exponents: np.ndarray, start: int, out: np.ndarray) -> None:
    """Set ``out[i, start + j]`` to the product over v of ``table[v, exponents[i, v], j]``."""
    dim, _, m = table.shape
    for i in range(len(exponents)):
        for j in range(m):
            out[i, np.uint64(start + j)] = 1.0
        for v in range(dim):
            p = exponents[i, v]
            if p > 0:
                for j in range(m):
                    out[i, np.uint64(start + j)] *= table[v, p, j]


@glue(allocates=True, small=ALWAYS)
def _block_table(w: np.ndarray, start: int, beta: np.ndarray) -> np.ndarray:
    """The `univariate` table of the block of points that begins at `start`."""
    table = np.empty((len(w), beta.shape[1], min(BLOCK, w.shape[1] - start)))
    univariate(w, start, beta, table)
    return table


@glue(allocates=True)
def basis(w: np.ndarray, beta: np.ndarray, exponents: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (P, n) with the terms that have `exponents` (P, dim), at `w` (dim, n)."""
    for start in range(0, w.shape[1], BLOCK):
        products(_block_table(w, start, beta), exponents, start, out)


@kernel(FUSE)
def _sum(
    table: np.ndarray, prefixes: np.ndarray, recipe: np.ndarray, coefficients: np.ndarray,
    start: int, out: np.ndarray,
) -> None:  # fmt: skip
    """Sum the expansions over one block, given its `table` and the values of its `prefixes`."""
    for o in range(len(out)):
        for j in range(table.shape[2]):
            out[o, np.uint64(start + j)] = coefficients[0, o]
        for i in range(1, len(recipe)):
            prefix = recipe[i, 0]
            v = recipe[i, 1]
            p = recipe[i, 2]
            weight = coefficients[i, o]
            for j in range(table.shape[2]):
                out[o, np.uint64(start + j)] += weight * (prefixes[prefix, j] * table[v, p, j])


@glue(allocates=True, small=ALWAYS)
def _series_block(
    w: np.ndarray, beta: np.ndarray, prefixes: np.ndarray, recipe: np.ndarray,
    coefficients: np.ndarray, start: int, out: np.ndarray,
) -> None:  # fmt: skip
    table = _block_table(w, start, beta)
    values = np.empty((len(prefixes), BLOCK))
    products(table, prefixes, np.intp(0), values)
    _sum(table, values, recipe, coefficients, start, out)


@functools.partial(Driver, small=_SMALL_SERIES)
def series(
    w: np.ndarray, beta: np.ndarray, prefixes: np.ndarray, recipe: np.ndarray,
    coefficients: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Fill `out` (m, n) with the expansions `coefficients` (P, m) at `w` (dim, n).

    Term 0 is the constant. With ``recipe[i] = (r, v, p)``, term i is φ_p of variable v times the
    product that has exponents ``prefixes[r]``. Many terms share a prefix, so each term costs about
    one multiplication.
    """
    for block in prange((w.shape[1] + BLOCK - 1) // BLOCK):
        _series_block(w, beta, prefixes, recipe, coefficients, block * BLOCK, out)
