"""Applying Householder reflections, for the factorisations in `gas._base.algebra.linear`.

A reflection is H = I − v vᵀ, where its normal v has length √2, or is zero for the identity. See
Golub and Van Loan, "Matrix Computations", sections 5.1 and 8.3.
"""

import numpy as np

from gas._kernels.jit import REORDER, kernel

_CACHED_ROWS = 16  # rows that stay in cache while all the reflections pass over them


@kernel(REORDER)
def reflect_rows(normals: np.ndarray, first: int, last: int, rows: np.ndarray) -> None:
    """Reflect each of `rows` (m, d) by `normals` (r, d), from number `last` − 1 down to `first`.

    Normal k must be zero before entry k.
    """
    d = np.uint64(rows.shape[1])
    for top in range(0, len(rows), _CACHED_ROWS):
        block = rows[top : top + _CACHED_ROWS]
        for k in range(last - 1, first - 1, -1):
            for i in range(len(block)):
                overlap = 0.0
                for j in range(np.uint64(k), d):
                    overlap += block[i, j] * normals[k, j]
                for j in range(np.uint64(k), d):
                    block[i, j] -= overlap * normals[k, j]


@kernel(REORDER)
def reflect_symmetric(upper: np.ndarray, first: int, v: np.ndarray, w: np.ndarray) -> None:
    """Replace A by HAH, where ``upper[first:, first:]`` holds the upper triangle of A.

    `v` (n,) is the normal of H, and `w` (n,) is zeros to work in.
    """
    n = len(upper)
    # HAH = A − v wᵀ − w vᵀ, with w = Av − (vᵀAv / 2) v.
    half = 0.0
    for i in range(first, n):
        weight = v[i]
        total = w[i] + upper[i, i] * weight
        for j in range(np.uint64(i + 1), np.uint64(n)):
            total += upper[i, j] * v[j]
            w[j] += upper[i, j] * weight
        w[i] = total
        half += total * weight / 2
    for i in range(n - 1, first - 1, -1):  # upwards, so that w is final from entry i on
        w[i] -= half * v[i]
        v_i, w_i = v[i], w[i]
        for j in range(np.uint64(i), np.uint64(n)):
            upper[i, j] -= v_i * w[j] + w_i * v[j]
