"""Directions to start from: those of linear, quadratic and local-linear fits."""

import functools
import math

import numpy as np
from scipy import linalg

from gas._fitting.ridge.ridge import TrainingSet

_MOST_RUNS = 1200  # for the quadratic and local fits
_LOCAL_FITS = 96
_LOCAL_INPUTS = 64


def linear_fit(runs: TrainingSet) -> tuple[np.ndarray, np.ndarray, float]:
    """Ridge regression, with each output's penalty chosen by leave-one-out error.

    Returns the levels (k,), the slopes (d, k) and the least of the penalties.
    """
    n, centre, level = len(runs), runs.z.mean(axis=1), runs.y.mean(axis=1)
    y = runs.y.T - level
    left, singular, right = np.linalg.svd(runs.z.T - centre, full_matrices=False)
    strengths = n * np.array([1e-13, *np.geomspace(1e-7, 100, 28)])
    projected, squares, errors = left.T @ y, left**2, []
    for strength in strengths:
        kept = singular**2 / (singular**2 + strength)
        spare = np.maximum(1 - 1 / n - squares @ kept, 1e-15)
        errors.append(
            (((y - left @ (kept[:, None] * projected)) / spare[:, None]) ** 2).sum(axis=0)
        )
    # With no runs to spare, the error at the smallest penalties is rounding over rounding.
    first = 0 if n > len(centre) + 1 else 10
    best = strengths[first + np.argmin(errors[first:], axis=0)]
    slopes = right.T @ (projected * singular[:, None] / (singular[:, None] ** 2 + best))
    return level - centre @ slopes, slopes, float(best.min())


def _leading(matrix: np.ndarray) -> np.ndarray:
    """The eigenvectors of a symmetric matrix, by descending eigenvalue."""
    return np.linalg.eigh(matrix)[1][:, ::-1]


class _Quadratic:
    """Penalised least squares on all products of the rows of `z` (d, n), in its dual form."""

    def __init__(self, z: np.ndarray) -> None:
        self.z, products = z, z.T @ z
        kernel = (products + 1) ** 2
        kernel[np.diag_indices_from(kernel)] += np.median(np.diag(kernel)) / 2
        self.factor = linalg.cho_factor(kernel, overwrite_a=True, check_finite=False)

    def bends(self, y: np.ndarray) -> np.ndarray:
        """Σ A² (d, d) over the Hessians A of the fits to `y` (k, n)."""
        duals = linalg.cho_solve(self.factor, y.T, check_finite=False).T
        hessians = [(self.z * dual) @ self.z.T for dual in duals]
        return np.sum([hessian @ hessian for hessian in hessians], axis=0)


class Starts:
    """Proposes directions along which the residuals of a fit to `runs` still vary."""

    def __init__(self, runs: TrainingSet) -> None:
        z = runs.z[:, :_MOST_RUNS]
        self.z = z = z - z.mean(axis=1, keepdims=True)
        d, self.n = z.shape
        values, vectors = np.linalg.eigh(z @ z.T / self.n)
        # Directions that the runs hardly explore are not blown up to unit variance.
        self.whitening = (vectors / np.sqrt(np.maximum(values, 0) + 0.02 + d / self.n)) @ vectors.T
        self.white = self.whitening @ z
        self.quadratic = _Quadratic(self.white)

    @functools.cached_property
    def _local(self) -> np.ndarray:
        """Matrices (fits, d, n) that take values to the slopes of local linear fits."""
        z, d = self.white, len(self.white)
        centres = z[:, :_LOCAL_FITS]
        distances = (z**2).sum(axis=0) - 2 * centres.T @ z
        ranks = distances.argsort(axis=1).argsort(axis=1)
        weights = np.exp(-ranks / max(2 * d, self.n / 10))
        weights /= weights.sum(axis=1, keepdims=True)
        offsets = z - (weights @ z.T)[:, :, None]
        weighted = offsets * weights[:, None]
        return (np.linalg.inv(weighted @ offsets.mT + 0.05 * np.eye(d)) @ weighted).astype("f4")

    def _few_inputs(self, y: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The leading direction (d,) of a quadratic in only the likeliest inputs."""
        z, (d, n) = self.z, self.z.shape
        residual = y[(y**2).sum(axis=1).argmax()]
        pulls = (z * residual) @ z.T
        np.fill_diagonal(pulls, (z**2 - (z**2).mean(axis=1, keepdims=True)) @ residual)
        sizes = z**2 @ (z**2).T
        np.fill_diagonal(sizes, n * (z**2).var(axis=1))
        scores = pulls**2 / (sizes + 1e-6 * n)
        count = min(d, max(math.isqrt(n // 8), 2))
        likeliest = np.argsort(-np.maximum(scores.max(axis=1), 1.5 * np.diag(scores)))[:count]
        heaviest = np.argsort(-(directions**2).sum(axis=1))[: count * bool(directions.size)]
        chosen = np.union1d(likeliest, heaviest)[:, None]
        first, second = np.triu_indices(len(chosen))
        terms = np.vstack([z[chosen[first, 0]] * z[chosen[second, 0]], z[chosen[:, 0]]])
        terms -= terms.mean(axis=1, keepdims=True)
        fitted = np.linalg.solve(terms @ terms.T + 0.1 * n * np.eye(len(terms)), terms @ residual)
        hessian = np.zeros((d, d))
        hessian[chosen[first, 0], chosen[second, 0]] = fitted[: len(first)]
        across = (hessian + hessian.T) - directions @ (directions.T @ (hessian + hessian.T))
        return _leading(across @ across.T)[:, 0]

    def proposals(self, residuals: np.ndarray, directions: np.ndarray) -> list[np.ndarray]:
        """Unit vectors (d,) to add to `directions` (d, r), whose fit left `residuals` (k, n)."""
        y = residuals[np.argsort(-(residuals**2).sum(axis=1))[:4], : self.n]
        # A few wild values would otherwise choose the directions alone.
        limit = np.quantile(np.abs(y), 0.98, axis=1, keepdims=True)
        y = np.clip(y, -limit, limit) if limit.all() else y
        y = y - y.mean(axis=1, keepdims=True)
        matrices = [self.quadratic.bends(y)]
        if len(self.z) <= _LOCAL_INPUTS:
            slopes = (self._local @ y.T.astype("f4")).astype(float)
            matrices.append(np.einsum("mak,mbk->ab", slopes, slopes))
        known = np.linalg.qr(np.linalg.solve(self.whitening, directions))[0]
        rest = np.eye(len(known)) - known @ known.T
        bends, *local = (self.whitening @ _leading(rest @ matrix @ rest) for matrix in matrices)
        found = [*bends.T[:2], *(frame[:, 0] for frame in local), self._few_inputs(y, directions)]
        return [vector / np.linalg.norm(vector) for vector in found]
