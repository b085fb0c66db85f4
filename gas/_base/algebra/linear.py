"""Linear algebra that gives the same bits for any number of threads."""

import numpy as np

from gas._kernels.fitting import dense


def _plain(array: np.ndarray) -> np.ndarray:
    """The one type of array that the kernels are compiled for."""
    return array if array.flags.carray else np.array(array, order="C")


def add_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Add ``a @ b`` to the row-major `out`."""
    flipped, ranges = a.flags.f_contiguous, (0, len(a), 0, b.shape[1], 0, len(b))
    dense.accumulate(_plain(a.T if flipped else a), flipped, _plain(b), out, ranges, 1.0)


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b`` for float matrices."""
    add_product(a, b, out := np.zeros((len(a), b.shape[1])))
    return out


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """L⁻¹ for a `matrix` L Lᵀ, which is spoilt; None unless that is positive definite."""
    inverse = np.eye(len(matrix))
    return inverse if dense.whiten(_plain(matrix), inverse) else None


def precision(white: np.ndarray) -> np.ndarray:
    """The inverse of the matrix that has this `inverse_cholesky`."""
    dense.square(white, out := np.zeros_like(white))
    return out
