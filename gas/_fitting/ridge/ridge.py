"""Polynomial ridge approximation: least squares over a polynomial and its directions together.

The directions move by Gauss-Newton steps with the coefficients projected out, as in Hokanson and
Constantine (2018). Each step is solved by conjugate gradients, so its cost is linear in d.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from gas._base.algebra.linear import product
from gas._base.algebra.reflections import DENSE_INPUTS
from gas._fitting.polynomial.basis import total_degree
from gas._fitting.polynomial.extrapolation import (
    SAFE_DEGREE,
    expansion,
)
from gas._fitting.ridge.products import Products

# Points in the far tails count for at least this much in a fit, to keep it tame out there.
_LEAST_WEIGHT = 0.03
_COPIED = 2**21  # numbers: a larger part of the runs stays a view
_LANCZOS_STEPS = 12  # which find an eigenvalue that stands out from the noise (tuned)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Runs to fit: `z` (d, n), centred with unit variance; `y` (k, n); and `weights` (n,).

    The weights turn averages over the points into expectations. A `Ridge` ignores a run of none.
    """

    z: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    family: str

    def __len__(self) -> int:
        return len(self.weights)

    def part(self, rows: slice | np.ndarray) -> Self:
        z, y = self.z[:, rows], np.ascontiguousarray(self.y[:, rows])
        z = np.ascontiguousarray(z) if z.size < _COPIED else z
        return type(self)(z, y, self.weights[rows], self.family)

    def reweighted(self, weights: np.ndarray) -> Self:
        vars(other := replace(self, weights=weights))["products"] = self.products
        return other

    @functools.cached_property
    def products(self) -> Products:
        return Products(self.z)

    def average(self, values: np.ndarray) -> np.ndarray:
        """The expectation of `values` (..., n)."""
        return np.einsum("...n,n->...", values, self.weights) / self.weights.sum()


class Ridge:
    """The least-squares polynomial of a total `degree` along orthonormal `directions` (d, dim)."""

    def __init__(self, runs: TrainingSet, directions: np.ndarray, degree: int) -> None:
        self.runs, self.directions, self.degree = runs, directions, degree
        self.dim = directions.shape[1]
        self.w = w = runs.products.along(directions)
        counted = runs.weights > 0
        self.centre, self.half = np.zeros((self.dim, 1)), np.ones((self.dim, 1))
        if runs.family == "legendre":
            low, high = (end(w[:, counted], axis=1, keepdims=True) for end in (np.min, np.max))
            self.centre, self.half = (high + low) / 2, np.maximum(high - low, 1e-12) / 2
        self.unit = (w - self.centre) / self.half
        self.basis = total_degree(runs.family, self.dim, degree)
        self._sizes = [math.comb(self.dim + p, p) for p in range(degree + 1)]
        self.root = np.sqrt(np.maximum(runs.weights, _LEAST_WEIGHT)) * counted
        self.psi = self.basis.matrix(self.unit)
        self.psi *= self.root
        # Normal equations are several times faster than QR, and the search makes many fits. The
        # slight shift keeps them solvable, and `corrected` wins back the digits that they lose.
        gram = self.psi @ self.psi.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-13 * len(gram) ** 0.5
        gram[np.diag_indices_from(gram)] += 1e-30
        self.factor = np.linalg.cholesky(gram)
        self.coefficients = self.solve(runs.y * self.root)
        self.residuals = runs.y * self.root - self.coefficients.T @ self.psi
        self.loss = float((self.residuals**2).sum())

    def solve(self, weighted: np.ndarray, times: Callable = np.matmul) -> np.ndarray:
        return linalg.lapack.dpotrs(self.factor, times(self.psi, weighted.T), lower=1)[0]

    def corrected(self) -> np.ndarray:
        """The coefficients (P, k) after a step of iterative refinement."""
        return self.coefficients + self.solve(self.residuals)

    @functools.cached_property
    def radii(self) -> np.ndarray:
        """How far out each run (n,) is, in the basis's own variables."""
        return np.sqrt(np.einsum("an,an->n", self.unit, self.unit))

    def radius(self, beyond: int) -> float:
        """The radius that leaves this many runs outside, or 3% of them if that is fewer."""
        rank = len(self.radii) - 1 - min(beyond, len(self.radii) // 32)
        return float(np.partition(self.radii, rank)[rank])

    @functools.cached_property
    def data_radius(self) -> float:
        """How far out the runs pin the polynomial down."""
        return self.radius(max(12, len(self.psi) // 3))

    def errors(self, runs: TrainingSet, radius: float | None = None) -> np.ndarray:
        """The squared errors (k, n) at other runs, following the tangent past a trust `radius`."""
        unit = (runs.products.along(self.directions) - self.centre) / self.half
        if radius is None:
            radius = self.data_radius if self.degree > SAFE_DEGREE else np.inf
        return (runs.y - expansion(self.basis, self.coefficients, unit, radius)) ** 2

    @functools.cached_property
    def _whitener(self) -> np.ndarray:
        """Makes the terms orthonormal over the runs. It is triangular, so degrees stay nested."""
        # SciPy's inverse would wake a second pool of threads. An upper triangle is not pivoted.
        return np.linalg.inv(self.factor.T).T

    @functools.cached_property
    def _nested(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The residuals (k, n) and leverages (n,) of the fits of degree 0, 1, ..."""
        residuals, leverage, fits = self.runs.y * self.root, np.zeros(len(self.runs)), []
        for rows in np.split(self._whitener @ self.psi, self._sizes[:-1]):
            residuals = residuals - (residuals @ rows.T) @ rows
            leverage = leverage + np.einsum("pn,pn->n", rows, rows)
            fits.append((residuals / self.root, leverage))
        return fits

    def edge_leverage(self, radius: float) -> np.ndarray:
        """The largest leverage (degree + 1,) that a new run at this `radius` would have."""
        far = np.flatnonzero(self.radii >= self.data_radius)
        edge = self.unit[:, far] * (radius / np.maximum(self.radii[far], 1e-100))
        q = self._whitener @ self.basis.matrix(np.hstack([edge, -edge]))
        leverage = np.cumsum(q**2, axis=0)[np.array(self._sizes) - 1]
        return np.sort(leverage)[:, 9 * leverage.shape[1] // 10] * self.root[far].mean() ** 2

    def left_out(self, degree: int, extra_leverage: np.ndarray | float = 0.0) -> np.ndarray:
        """The squared leave-one-out errors (k, n) at a `degree` up to this one."""
        residuals, leverage = self._nested[degree]
        spare = np.maximum(1 - leverage, 1e-4) * np.maximum(1 - extra_leverage, 0.2)
        return (residuals / spare) ** 2

    def slopes(self) -> np.ndarray:
        """The polynomial's gradient (dim, k, n) at the runs, times their root weights."""
        h, here = 1e-5, self.basis.series(self.coefficients, self.unit)
        moved = (self.unit + h * axis[:, None] for axis in np.eye(self.dim))
        rises = np.array([self.basis.series(self.coefficients, unit) - here for unit in moved])
        return rises * (self.root / h) / self.half[:, :, None]

    def curvature(self, slopes: np.ndarray) -> np.ndarray:
        """Σ ∇g ∇gᵀ (dim, dim), kept invertible."""
        matrix = np.einsum("akn,bkn->ab", slopes, slopes)
        return matrix + (1e-10 * np.trace(matrix) + 1e-200) * np.eye(self.dim)

    def direction_leverage(self) -> tuple[np.ndarray, float]:
        """Each run's leverage (n,) through the directions, and their expected error as an angle."""
        slopes, z = self.slopes(), self.runs.z
        curvature = self.curvature(slopes)
        pull = np.einsum("ab,akn,bkn->n", np.linalg.inv(curvature), slopes, slopes, optimize=True)
        across = np.einsum("cn,cn->n", z, z) - (self.w**2).sum(axis=0)
        leverage = pull * np.maximum(across, 0.0) / len(self.runs.y)
        variance = (leverage * self.residuals**2).sum()
        return leverage, float(np.sqrt(variance / np.trace(curvature)))

    def step(self) -> np.ndarray:
        """The Gauss-Newton change (d, dim) of the directions."""
        slopes, exact, u = self.slopes(), self.runs.products, self.directions
        inverse = np.linalg.inv(self.curvature(slopes))

        def pull_back(values: np.ndarray, products: Products) -> np.ndarray:
            change = products.pulled(np.einsum("akn,kn->an", slopes, values))
            return change - u @ (u.T @ change)

        # BLAS's idle threads would halve the speed of the rough products.
        times = np.matmul if exact.rough is exact else product
        change, remainder = np.zeros_like(u), pull_back(self.residuals, exact)
        course = remainder @ inverse
        first = size = float((remainder * course).sum())
        for _ in range(20):
            if not size > 1e-3 * first:
                break
            effect = np.einsum("akn,an->kn", slopes, exact.rough.along(course))
            effect -= times(self.solve(effect, times).T, self.psi)
            length = size / max(float((effect**2).sum()), 1e-6 * size)
            change += length * course
            remainder = remainder - length * pull_back(effect, exact.rough)
            size, before = float((remainder * (remainder @ inverse)).sum()), size
            course = remainder @ inverse + size / before * course
        return change

    def improved(self, steps: int, tolerance: float) -> "Ridge":
        """Move the directions until a step gains less than `tolerance` of the loss."""
        best = self
        for _ in range(steps if self.dim < len(self.directions) else 0):
            if best.loss < 1e-22 * len(self.runs):
                break
            change = best.step()
            change /= np.maximum(np.linalg.norm(change, axis=0), 1.0)
            for length in (1.0, 0.3, 0.1):
                moved = np.linalg.qr(best.directions + length * change)[0]
                trial = Ridge(self.runs, moved, self.degree)
                if trial.loss < best.loss:
                    break
            else:
                break
            best, gain = trial, 1 - trial.loss / best.loss
            if gain < tolerance:
                break
        return best

    def ordered(self) -> np.ndarray:
        """Directions (d, dim) of the same span, the steepest first."""
        return self.directions @ np.linalg.eigh(self.curvature(self.slopes()))[1][:, ::-1]

    def suggestions(self) -> list[np.ndarray]:
        """New directions (d,) along which the residuals have a trend, or a curvature."""
        runs, u = self.runs, self.directions
        residuals = self.residuals[(self.residuals**2).sum(axis=1).argmax()]
        trends = runs.products.pulled(self.psi[: self.dim + 1] * residuals)
        trends /= np.linalg.norm(self.psi[: self.dim + 1], axis=1)
        trend = np.linalg.svd(trends - u @ (u.T @ trends), full_matrices=False)[0][:, 0]
        return [trend, _sharpest_bend(runs, residuals * self.root, u, trend)]


def _sharpest_bend(
    runs: TrainingSet, values: np.ndarray, known: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The leading eigenvector (d,) of Σ `values`·z zᵀ across the `known` directions (Li 1992).

    With many inputs that matrix is not formed: Lanczos's method begins near `start` (d,).
    """
    z, diagonal = runs.z, np.zeros((len(start), 1))
    if runs.family == "legendre":  # the square of a uniform has variance 0.8, not 2
        diagonal[:, 0] = 1.5 * np.einsum("cn,cn,n->c", z, z, values)

    def across(vectors: np.ndarray) -> np.ndarray:
        return vectors - known @ (known.T @ vectors)

    if len(z) <= DENSE_INPUTS:
        basis = np.eye(len(z))
        bends = across(across((z * values) @ z.T + basis * diagonal).T)
    else:
        rough, (basis, images) = runs.products.rough, np.empty((2, len(z), _LANCZOS_STEPS))
        vector = start + np.random.default_rng(0).normal(size=len(z)) / len(z) ** 0.5
        for k in range(_LANCZOS_STEPS):
            latest = np.linalg.qr(np.column_stack([known, basis[:, :k], vector]))[0][:, -1:]
            vector = rough.pulled(rough.along(latest) * values) + diagonal * latest
            basis[:, k], images[:, k] = latest[:, 0], vector[:, 0]
        bends = basis.T @ images
    sizes, vectors = np.linalg.eigh(bends)
    return basis @ vectors[:, np.abs(sizes).argmax()]
