"""A fitted ridge function as plain data."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gas._basis import Basis, total_degree
from gas._checks import read_only
from gas._ridge import continued


@functools.lru_cache(maxsize=64)
def derivatives(dim: int, degree: int) -> np.ndarray:
    """Matrices (dim, P, P) that give each Legendre term's partial derivatives from the terms."""
    exponents = total_degree("legendre", dim, degree).exponents
    drop = exponents.T[:, :, None] - exponents.T[:, None, :]
    alone = (drop != 0).sum(axis=0) == 1
    root = np.sqrt(2 * exponents.T + 1.0)
    return read_only((alone & (drop > 0) & (drop % 2 == 1)) * root[:, :, None] * root[:, None, :])


def extent(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and half-width, each (dim, 1), of points `w` (dim, n)."""
    low, high = w.min(axis=1, keepdims=True), w.max(axis=1, keepdims=True)
    return (high + low) / 2, np.maximum(high - low, 1e-6) / 2


def overreach(degree: int, error: float) -> float:
    """How many times the radius of its runs a polynomial with this relative `error` is trusted.

    The first term left out is about as large as the residuals, and grows outside the runs like a
    Chebyshev polynomial. Trust ends where it reaches a tenth of the output's standard deviation.
    """
    if degree == 1 or error < 1e-16:
        return math.inf
    return math.cosh(math.acosh(max(0.1 / math.sqrt(error), 1.0)) / (degree + 1))


@dataclass(frozen=True, eq=False)
class Fit:
    """Legendre `coefficients` (P, k) in ``(directions.T @ z - centre) / half``.

    Past the radius `reach` the polynomial gives way to its tangent.
    """

    directions: np.ndarray
    centre: np.ndarray
    half: np.ndarray
    degree: int
    coefficients: np.ndarray
    reach: float

    @classmethod
    def linear(cls, level: np.ndarray, slopes: np.ndarray, directions: np.ndarray) -> Self:
        """`level` (k,) plus the part of `slopes` (d, k) along `directions` (d, dim)."""
        dim = directions.shape[1]
        coefficients = np.vstack([level, directions.T @ slopes / math.sqrt(3)])
        return cls(directions, np.zeros((dim, 1)), np.ones((dim, 1)), 1, coefficients, math.inf)

    @property
    def dim(self) -> int:
        return self.directions.shape[1]

    @property
    def basis(self) -> Basis:
        return total_degree("legendre", self.dim, self.degree)

    def unit(self, z: np.ndarray) -> np.ndarray:
        """The basis's own variables (dim, n) at points `z` (d, n)."""
        return (self.directions.T @ z - self.centre) / self.half

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The values (k, n) at points `z` (d, n)."""
        return continued(self.basis, self.coefficients, self.unit(z), self.reach)

    def gradient_product(self, z: np.ndarray) -> np.ndarray:
        """The mean of ∇g ∇gᵀ (dim, dim) over points `z` (d, n), summed over the outputs."""
        psi = self.basis.matrix(self.unit(z))
        slopes = derivatives(self.dim, self.degree).mT @ self.coefficients / self.half[:, :, None]
        return np.einsum("apk,bpk->ab", psi @ psi.T @ slopes, slopes) / psi.shape[1]
