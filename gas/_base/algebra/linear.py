"""Two matrix functions that NumPy does not offer as one call."""

import numpy as np


def gram(rows: np.ndarray) -> np.ndarray:
    """Return the inner products (n, n) of `rows` (n, m)."""
    return rows @ rows.T


def symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Raise a positive definite `matrix` to a `power`: 0.5 gives its symmetric square root."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T
