"""Linear algebra that gives the same bits for any number of threads.

BLAS and LAPACK share out large arrays among their threads, and then round differently with each
thread count. In OpenBLAS 0.3.31 that was seen from these sizes on:

- a dot product or `numpy.linalg.norm` of a whole array: over 10,000 entries;
- a matrix times a vector: 460,000 entries; a product of matrices: 520,000 multiplications;
- `svd`: 49 columns; `eigh`: 81; `inv` and `solve`: 100; `cholesky`, `qr` and `lstsq`: 128; and
  fewer columns if the matrix is tall enough for its products to pass the sizes above;
- a triangular solve with several right-hand sides: 25 rows.

So products come from a serial Numba kernel or from `numpy.einsum`, which calls no BLAS unless it
is told to optimise. Factorisations use LAPACK where they are well below those sizes. Larger ones
are built on Householder reflections, as in Golub and Van Loan, "Matrix Computations", sections
5.1, 5.2 and 8.3.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from gas._kernels.fitting import dense, householder

# The largest factorisation that is left to LAPACK: its short side, long side and multiplications.
_SERIAL_COLUMNS = 25
_SERIAL_ROWS = 10_000
_SERIAL_WORK = 2**18
_MAX_BAND_SOLVER = 128  # rows, beyond which it is quicker to reduce to tridiagonal form first
_BLOCK = 96  # rows of a Gram matrix that are computed at a time


def row_major(array: np.ndarray) -> np.ndarray:
    """`array` as writeable, row-major floats: the one type that the kernels are compiled for."""
    ready = array.flags.carray and array.dtype == float
    return array if ready else np.array(array, float, order="C")


def add_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Add ``a @ b`` to the row-major `out`."""
    ranges = 0, len(a), 0, b.shape[1], 0, len(b)
    transposed = a.flags.fnc, b.flags.fnc  # column-major operands are read in place
    a = row_major(a.T if transposed[0] else a)
    b = row_major(b.T if transposed[1] else b)
    dense.accumulate(a, b, transposed, out, ranges, 1.0)


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return ``a @ b``, for matrices or vectors.

    With two matrices, an entry's bits depend only on its row of `a` and its column of `b`.
    """
    if a.ndim == 1:
        return np.einsum("k,k...->...", a, b)
    if b.ndim == 1:
        return np.einsum("ik,k->i", a, b)
    out = np.zeros((len(a), b.shape[1]))
    add_product(a, b, out)
    return out


def gram(rows: np.ndarray) -> np.ndarray:
    """Return ``rows @ rows.T``, with about half the work of `product`."""
    n, depth = rows.shape
    transposed = rows.flags.fnc, not rows.flags.fnc
    rows = row_major(rows.T if transposed[0] else rows)
    out = np.zeros((n, n))
    for top in range(0, n, _BLOCK):
        bottom = min(top + _BLOCK, n)
        dense.accumulate(rows, rows, transposed, out, (top, bottom, 0, bottom, 0, depth), 1.0)
        out[:top, top:bottom] = out[top:bottom, :top].T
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


def _is_serial(*shape: int) -> bool:
    """Whether LAPACK factorises a matrix of this shape without sharing out work among threads."""
    short, long = sorted(shape)
    return short <= _SERIAL_COLUMNS and long <= _SERIAL_ROWS and long * short**2 <= _SERIAL_WORK


def _householder(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Return v and β such that the reflection I − v vᵀ takes `x` to (β, 0, ..., 0)."""
    beta, tail, tau = lapack.dlarfg(len(x), x[0], x[1:])
    return np.sqrt(tau) * np.concatenate([[1.0], tail]), beta


def orthonormal(columns: np.ndarray, *, complete: bool = False) -> np.ndarray:
    """Return Q (d, min(d, r)) of the QR factorisation of `columns` (d, r), with NumPy's signs.

    The `complete` Q is (d, d).
    """
    d, r = columns.shape
    if _is_serial(d, max(d, r) if complete else r):
        return np.linalg.qr(columns, "complete" if complete else "reduced")[0]
    # Each row is reflected until its turn comes, and is then replaced by its reflection's normal.
    rows = np.array(columns.T[:d], float, order="C")
    for k, row in enumerate(rows):
        row[:k] = 0.0
        row[k:], _ = _householder(row[k:])
        householder.reflect_rows(rows, k, k + 1, rows[k + 1 :])
    q = np.eye(d if complete else len(rows), d)
    householder.reflect_rows(rows, 0, len(rows), q)
    return q.T


def _tridiagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reduce the symmetric `matrix` (n, n) to tridiagonal form, reading its lower triangle.

    Returns the diagonal (n,), the subdiagonal (n − 1,) and the reflections' normals (n, n).
    """
    n, upper = len(matrix), np.array(matrix.T, float, order="C")
    subdiagonal, normals = np.empty(n - 1), np.zeros((n, n))
    for k in range(1, n):
        normals[k, k:], subdiagonal[k - 1] = _householder(upper[k - 1, k:])
        householder.reflect_symmetric(upper, k, normals[k], np.zeros(n))
    return upper.diagonal().copy(), subdiagonal, normals


def eigh(matrix: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending eigenvalues (n,) and eigenvectors (n, n), like `numpy.linalg.eigh`.

    Only the lower triangle is read. With a `count`, only the largest eigenpairs are returned.
    """
    n = len(matrix)
    largest = slice(0 if count is None else max(n - count, 0), n)
    if _is_serial(n, n) or not np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        return values[largest], vectors[:, largest]
    if n <= _MAX_BAND_SOLVER:  # it uses plane rotations alone
        rows, columns = np.tril_indices(n)
        bands = np.zeros((n, n), order="F")
        bands[rows - columns, columns] = matrix[rows, columns]
        values, vectors, failed = lapack.dsbev(bands, lower=1)
        if not failed:
            return values[largest], vectors[:, largest]
    diagonal, subdiagonal, normals = _tridiagonal(matrix)
    try:  # of the tridiagonal solvers, only divide and conquer multiplies matrices
        values, vectors = eigh_tridiagonal(diagonal, subdiagonal, lapack_driver="stemr")
    except np.linalg.LinAlgError:  # the quick solver fails on rare clusters of eigenvalues
        values, vectors = eigh_tridiagonal(diagonal, subdiagonal, lapack_driver="stev")
    rows = row_major(vectors[:, largest].T)
    householder.reflect_rows(normals, 0, n, rows)
    return values[largest], rows.T


def symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Raise a positive definite `matrix` to a `power`: 0.5 gives its symmetric square root."""
    values, vectors = eigh(matrix)
    return product(vectors * values**power, vectors.T)


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return U, the descending singular values and Vᵀ, like ``svd(full_matrices=False)``."""
    if _is_serial(*matrix.shape):
        return np.linalg.svd(matrix, full_matrices=False)
    if len(matrix) < (r := matrix.shape[1]):
        right, singular, left = thin_svd(matrix.T)
        return left.T, singular, right.T
    q = orthonormal(matrix)
    square = product(q.T, matrix)
    if _is_serial(r, r):
        left, singular, right = np.linalg.svd(square)
        return product(q, left), singular, right
    # [[0, Sᵀ], [S, 0]] has the eigenpairs σ and (v, u) / √2. Unlike SᵀS, it keeps small σ accurate.
    # Where σ is nearly zero the halves v are not orthogonal by themselves, so QR makes them so.
    values, vectors = eigh(np.pad(square, ((r, 0), (0, r))), r)
    right = orthonormal(vectors[:r, ::-1])
    images = product(square, right)
    left = orthonormal(images)
    left *= np.where((left * images).sum(axis=0) < 0, -1.0, 1.0)
    return product(q, left), np.maximum(values[::-1], 0.0), right.T
