"""Orthonormal Hermite and Legendre polynomials, and bases of their products.

Both families follow a three-term recurrence (Gautschi 2004), whose coefficients `recurrence` gives.
A term in several variables is a product of one polynomial of each, and is named by its exponents:
the degree in each variable. `total_degree` gives the dense basis of all terms up to a degree. The
sparse chaos picks terms freely, with `polynomial_table` and `term_values`.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from gas._base.checks import read_only
from gas._base.text import plural
from gas._kernels.fitting import polynomials

MAX_DEGREE = 100
MAX_TERMS = 10_000
_MAX_ENTRIES = 2**28  # of the matrix of terms at points: 2 GB
_PARALLEL_ENTRIES = 2**27  # terms times values, from which threads repay compiling their loop


def check_size(dim: int, degree: int, n: int) -> None:
    """Refuse a fit that is too large, or has too few points, before anything is allocated."""
    terms = math.comb(dim + degree, dim)
    size = f"degree {degree} in {plural(dim, 'dimension')} has {terms:,} terms"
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


def _for_kernel(array: np.ndarray) -> np.ndarray:
    """`array` as a row-major, writable one, so that each kernel is compiled only once."""
    return array if array.flags.carray else np.array(array, order="C")


def recurrence(half_widths: np.ndarray, degree: int) -> np.ndarray:
    """The coefficients β (dim, degree + 1) of w φ_p = β_{p+1} φ_{p+1} + β_p φ_{p−1}.

    Variable v has Legendre polynomials, orthonormal under the uniform distribution on
    ±``half_widths[v]``. Where that is 0 it has Hermite polynomials, orthonormal under N(0, 1).
    """
    p = np.arange(degree + 1.0)
    half = half_widths[:, None]
    return np.where(half > 0, half * p / np.sqrt(np.abs(4 * p**2 - 1)), np.sqrt(p))


def polynomial_table(w: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The polynomials (dim, degree + 1, n) of the `recurrence` `beta`, at points `w` (dim, n)."""
    table = np.empty((*beta.shape, w.shape[1]))
    polynomials.univariate(_for_kernel(w), 0, beta, table)
    return table


def term_values(table: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """The values (P, n) of the terms with `exponents` (P, dim), from a `polynomial_table`."""
    out = np.empty((len(exponents), table.shape[2]))
    polynomials.products(table, _for_kernel(exponents), 0, out)
    return out


@dataclass(frozen=True, eq=False)
class Basis:
    """All P terms up to a total degree: Hermite for N(0, I), or Legendre on [−1, 1]."""

    exponents: np.ndarray  # (P, dim): in order of total degree, the constant first
    beta: np.ndarray  # (dim, degree + 1): see `recurrence`
    prefixes: np.ndarray  # (r, dim): the distinct exponents that are left without the last factor
    recipe: np.ndarray  # (P, 3): each term's prefix, and the variable and degree of its last factor

    def matrix(self, w: np.ndarray) -> np.ndarray:
        """The values (P, n) of every term at points `w` (dim, n)."""
        out = np.empty((len(self.exponents), w.shape[1]))
        polynomials.basis(_for_kernel(w), self.beta, _for_kernel(self.exponents), out)
        return out

    def series(self, coefficients: np.ndarray, w: np.ndarray, threads: bool = False) -> np.ndarray:
        """The values (m, n) of the expansions `coefficients` (P, m) at points `w` (dim, n).

        Leave `threads` off inside a fit, where they would compete with the threads of BLAS.
        """
        out = np.empty((coefficients.shape[1], w.shape[1]))
        w = _for_kernel(w)
        coefficients = _for_kernel(coefficients)
        threads &= out.size * len(coefficients) >= _PARALLEL_ENTRIES
        polynomials.series(
            w, self.beta, self.prefixes, self.recipe, coefficients, out, threads=threads
        )
        return out


@functools.lru_cache(maxsize=256)
def total_degree(family: str, dim: int, degree: int) -> Basis:
    """The basis of all terms up to `degree` in `dim` variables."""
    # A term is listed as its variables with repeats: w₀²w₂ is (0, 0, 2).
    terms = [
        variables
        for total in range(degree + 1)
        for variables in itertools.combinations_with_replacement(range(dim), total)
    ]
    position = {variables: i for i, variables in enumerate(terms)}
    exponents = np.zeros((len(terms), dim), np.int64)
    recipe = np.zeros((len(terms), 3), np.int64)
    for i, variables in enumerate(terms[1:], 1):
        last = variables[-1]
        power = variables.count(variables[-1])
        recipe[i] = position[variables[:-power]], last, power
        exponents[i] = exponents[recipe[i, 0]]
        exponents[i, last] = power
    prefix_terms, recipe[:, 0] = np.unique(recipe[:, 0], return_inverse=True)
    beta = recurrence(np.full(dim, 0.0 if family == "hermite" else 1.0), degree)
    return Basis(read_only(exponents), beta, exponents[prefix_terms], recipe)
