"""Total-degree bases of orthonormal Hermite or Legendre polynomials."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from gas._base.checks import read_only
from gas._kernels.fitting import polynomials

MAX_DEGREE = 100
MAX_TERMS = 10_000
_MAX_ENTRIES = 2**28  # of the matrix of terms at points: 2 GB
_PARALLEL_ENTRIES = 2**22


def check_size(dim: int, degree: int, n: int) -> None:
    """Refuse a fit that is too large, or has too few points, before anything is allocated."""
    terms = math.comb(dim + degree, dim)
    size = f"degree {degree} in {dim} dimension{'s' * (dim > 1)} has {terms:,} terms"
    if terms > MAX_TERMS:
        raise ValueError(f"{size}, and the limit is {MAX_TERMS:,}; lower the degree or dimension")
    if n <= terms:
        raise ValueError(
            f"{size}, and needs more points than that; got {n:,}. Add points or lower the degree"
        )
    if n * terms > _MAX_ENTRIES:
        raise ValueError(
            f"{size}, which allows at most {_MAX_ENTRIES // terms:,} points; got {n:,}"
        )


@dataclass(frozen=True, eq=False)
class Basis:
    """Hermite polynomials, orthonormal under N(0, I), or Legendre ones, on [−1, 1]."""

    exponents: np.ndarray  # (P, dim): each term's degrees, by total degree, the constant first
    beta: np.ndarray  # (degree + 1,): w φ_p = beta[p + 1] φ_{p+1} + beta[p] φ_{p−1}
    recipe: np.ndarray  # (P, 2): how the kernels build each term from an earlier one

    def matrix(self, w: np.ndarray) -> np.ndarray:
        """Every term (P, n) at points `w` (dim, n)."""
        out = np.empty((len(self.recipe), w.shape[1]))
        # Serial: a BLAS call follows, and the two pools of threads would slow each other.
        polynomials.basis(
            np.require(w, requirements=["C", "W"]), self.beta, self.recipe, out, threads=False
        )
        return out

    def series(self, coefficients: np.ndarray, w: np.ndarray, threads: bool = False) -> np.ndarray:
        """The expansions `coefficients` (P, m) at points `w` (dim, n), as (m, n).

        A fit asks for no `threads`, since they would fight BLAS's own.
        """
        out = np.empty((coefficients.shape[1], w.shape[1]))
        w, coefficients = (
            np.require(array, requirements=["C", "W"]) for array in (w, coefficients)
        )
        threads &= out.size * len(coefficients) >= _PARALLEL_ENTRIES
        polynomials.series(w, self.beta, self.recipe, coefficients, out, threads=threads)
        return out


@functools.lru_cache(maxsize=256)
def total_degree(family: str, dim: int, degree: int) -> Basis:
    """The basis of all terms up to `degree` in `dim` variables."""
    terms = [
        variables
        for total in range(degree + 1)
        for variables in itertools.combinations_with_replacement(range(dim), total)
    ]
    position = {variables: i for i, variables in enumerate(terms)}
    exponents, recipe = np.zeros((len(terms), dim), np.int64), np.zeros((len(terms), 2), np.int64)
    for i, variables in enumerate(terms[1:], 1):
        last, power = variables[-1], variables.count(variables[-1])
        recipe[i] = position[variables[:-power]], last * (degree + 1) + power
        exponents[i] = exponents[recipe[i, 0]]
        exponents[i, last] = power
    p = np.arange(1.0, degree + 1)
    beta = np.sqrt(p) if family == "hermite" else p / np.sqrt(4 * p**2 - 1)
    return Basis(read_only(exponents), np.append(0.0, beta), recipe)
