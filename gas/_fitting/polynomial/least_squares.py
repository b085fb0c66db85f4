"""Least squares by the normal equations.

The terms are made orthonormal with the inverse Cholesky factor of their Gram matrix (Cholesky QR).
That is fast, but squares the condition number, so one step of iterative refinement follows. It
suits the many fits of a search. `PolynomialChaos.fit` must stay accurate at any degree, so it falls
back on Householder QR.
"""

from typing import NamedTuple

import numpy as np

from gas._base.algebra.serial import inverse_cholesky, product

# Relative shifts of the diagonal, tried in turn. The first is a little above the rounding of a Gram
# matrix, and the last makes any Gram matrix of up to 10,000 terms diagonally dominant.
_SHIFTS = (1e-12, 1e-10, 1e-8, 1e-4, 1.0, 1e4)


class LeastSquares(NamedTuple):
    """The fit of k outputs by P terms at n points."""

    coefficients: np.ndarray  # (k, P)
    residuals: np.ndarray  # (k, n)
    orthonormal: np.ndarray  # (P, n): the terms made orthonormal, Q; the hat matrix is QᵀQ

    @property
    def leverages(self) -> np.ndarray:
        """The diagonal (n,) of the hat matrix."""
        return np.einsum("pn,pn->n", self.orthonormal, self.orthonormal)


def orthonormaliser(matrix: np.ndarray) -> np.ndarray:
    """The lower triangular W (P, P) with W G Wᵀ ≈ I, for a Gram `matrix` G, which is not changed.

    W is the inverse Cholesky factor of G with a slightly raised diagonal, so it exists even if the
    terms are linearly dependent. WᵀW is then a regularised inverse of G.
    """
    diagonal = np.abs(np.diag(matrix))
    for shift in _SHIFTS:
        if (factor := inverse_cholesky(matrix + np.diag(shift * diagonal + 1e-30))) is not None:
            return factor
    raise FloatingPointError("the terms of a least-squares fit are not finite")


def least_squares(terms: np.ndarray, values: np.ndarray) -> LeastSquares:
    """Fit `values` (k, n) by `terms` (P, n)."""
    factor = orthonormaliser(product(terms, terms.T))
    orthonormal = product(factor, terms)
    along = product(orthonormal, values.T).T
    along += product(orthonormal, (values - product(along, orthonormal)).T).T  # the refinement
    return LeastSquares(product(along, factor), values - product(along, orthonormal), orthonormal)
