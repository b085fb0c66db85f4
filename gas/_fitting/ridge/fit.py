"""A fitted ridge function as plain data."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gas._base.checks import read_only
from gas._fitting.polynomial.basis import Basis, total_degree
from gas._fitting.polynomial.extrapolation import (
    continued,
)


@functools.lru_cache(maxsize=64)
def derivatives(dim: int, degree: int) -> np.ndarray:
    """Matrices (dim, P, P) that give each Legendre term's partial derivatives from the terms."""
    exponents = total_degree("legendre", dim, degree).exponents
    drop = exponents.T[:, :, None] - exponents.T[:, None, :]
    alone = (drop != 0).sum(axis=0) == 1
    root = np.sqrt(2 * exponents.T + 1.0)
    return read_only((alone & (drop > 0) & (drop % 2 == 1)) * root[:, :, None] * root[:, None, :])


@dataclass(frozen=True, eq=False)
class Fit:
    """Legendre `coefficients` (P, k) in ``(directions.T @ z - centre) / half``, for centred z.

    `frame` (d, dim) spans the same directions, in the order of the result. Where the coordinates
    along it, each divided by its `width` (dim, 1), pass the `trust_radius`, the polynomial gives
    way to its tangent, as a surrogate's does.
    """

    directions: np.ndarray
    centre: np.ndarray
    half: np.ndarray
    degree: int
    coefficients: np.ndarray
    frame: np.ndarray
    width: np.ndarray
    trust_radius: float

    @classmethod
    def linear(cls, level: np.ndarray, slopes: np.ndarray, directions: np.ndarray) -> Self:
        """`level` (k,) plus the part of `slopes` (d, k) along `directions` (d, dim)."""
        ones = np.ones((directions.shape[1], 1))
        coefficients = np.vstack([level, directions.T @ slopes / math.sqrt(3)])
        return cls(directions, 0 * ones, ones, 1, coefficients, directions, ones, math.inf)

    @property
    def dim(self) -> int:
        return self.directions.shape[1]

    @property
    def basis(self) -> Basis:
        return total_degree("legendre", self.dim, self.degree)

    def _unit(self, z: np.ndarray) -> np.ndarray:
        return (self.directions.T @ z - self.centre) / self.half

    def radii(self, z: np.ndarray) -> np.ndarray:
        """How far out (n,) the points `z` (d, n) lie."""
        return np.linalg.norm(self.frame.T @ z / self.width, axis=0)

    def polynomial(self, z: np.ndarray) -> np.ndarray:
        """The polynomial (k, n) at points `z` (d, n), however far out."""
        return self.basis.series(self.coefficients, self._unit(z))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The predictions (k, n) at points `z` (d, n)."""
        return continued(self.polynomial, z, self.radii(z) / self.trust_radius)

    def gradient_product(self, z: np.ndarray) -> np.ndarray:
        """The polynomial's mean ∇g ∇gᵀ (dim, dim) over points `z` (d, n), summed over outputs."""
        psi = self.basis.matrix(self._unit(z))
        slopes = derivatives(self.dim, self.degree).mT @ self.coefficients / self.half[:, :, None]
        return np.einsum("apk,bpk->ab", psi @ psi.T @ slopes, slopes) / psi.shape[1]
