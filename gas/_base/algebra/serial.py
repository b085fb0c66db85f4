"""Products and Cholesky factors on the calling thread, for fits that run side by side.

The predictor fits several candidates at once, each on a thread. BLAS would start its own threads
inside each of them, and can be told not to only for the whole process, which a library must not do.
The two kinds of thread then fight for the cores, and the fit takes over twice as long, as
``bench/test_scale.py`` measures. All other code uses NumPy.
"""

import numpy as np

from gas._kernels.fitting import dense


def row_major(array: np.ndarray) -> np.ndarray:
    """`array` as writeable, row-major floats: the one type that the kernels are compiled for."""
    ready = array.flags.carray and array.dtype == float
    return array if ready else np.array(array, float, order="C")


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return ``a @ b``, for two matrices."""
    out = np.zeros((len(a), b.shape[1]))
    ranges = 0, len(a), 0, b.shape[1], 0, len(b)
    transposed = a.flags.fnc, b.flags.fnc  # column-major operands are read in place
    a = row_major(a.T if transposed[0] else a)
    b = row_major(b.T if transposed[1] else b)
    dense.accumulate(a, b, transposed, out, ranges, 1.0)
    return out


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """Return L⁻¹ for a `matrix` L Lᵀ, which is overwritten; None if it is not positive definite."""
    inverse = np.eye(len(matrix))
    return inverse if dense.invert_cholesky(row_major(matrix), inverse) else None


def precision(white: np.ndarray) -> np.ndarray:
    """Return the inverse of the matrix whose `inverse_cholesky` is `white`."""
    out = np.zeros_like(white)
    dense.lower_gram(white, out)
    return out
