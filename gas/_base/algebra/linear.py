"""Matrix functions that NumPy does not offer as one call."""

import numpy as np


def gram(rows: np.ndarray) -> np.ndarray:
    """Return the inner products (n, n) of `rows` (n, m)."""
    return rows @ rows.T


def symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Raise a positive definite `matrix` to a `power`: 0.5 gives its symmetric square root."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between the rows of `a` (m, d) and those of `b` (n, d), as (m, n), in one product."""
    left = np.column_stack([-2 * a, (a**2).sum(axis=1), np.ones(len(a))])
    return left @ np.column_stack([b, np.ones(len(b)), (b**2).sum(axis=1)]).T
