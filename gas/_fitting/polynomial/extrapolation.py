"""How a fitted polynomial is continued beyond its runs.

A polynomial of high degree grows very fast outside the region that its runs cover. So it is only
evaluated within a trust radius, and beyond that radius it is replaced by its tangent.
"""

import functools
import math

import numpy as np

from gas._fitting.polynomial.basis import Basis

# Up to this degree a polynomial grows slowly enough to be used at any distance from its runs.
SAFE_DEGREE = 3
# A polynomial has converged if it leaves under this share of the variance unexplained, which
# happens only for a smooth function.
_CONVERGED = 1e-6
# The error that extrapolation may cause, in standard deviations of the output (tuned).
_TOLERATED = 0.1
_TOLERATED_IF_CONVERGED = 10.0


def extrapolation_factor(degree: int, error: float) -> float:
    """How many times the radius of its runs a polynomial with this relative `error` is trusted.

    The first term left out is about as large as the residuals, and grows outside the runs like a
    Chebyshev polynomial. Trust ends where it reaches a tolerance. A fit that has converged gets a
    larger one, since its function may well grow fast, which a tangent would miss by far more.
    """
    if degree == 1 or error < 1e-16:
        return math.inf
    tolerated = _TOLERATED_IF_CONVERGED if error < _CONVERGED else _TOLERATED
    return math.cosh(math.acosh(max(tolerated / math.sqrt(error), 1.0)) / (degree + 1))


def expansion(
    basis: Basis, terms: np.ndarray, unit: np.ndarray, radius: float, threads: bool = False
) -> np.ndarray:
    """Evaluate (k, n) the coefficients `terms` (P, k) at `unit` (dim, n), with a trust `radius`.

    Beyond the radius, the polynomial is continued along each ray by its tangent, which is found by
    a finite difference.
    """
    polynomial = functools.partial(basis.series, terms, threads=threads)
    values = polynomial(unit)
    radii = np.sqrt(np.einsum("an,an->n", unit, unit)) / radius
    if (far := radii > 1).any():
        edge = unit[:, far] / radii[far]
        h = 1e-4
        at_edge = polynomial(edge)
        values[:, far] = at_edge + (at_edge - polynomial(edge * (1 - h))) * (radii[far] - 1) / h
    return values
