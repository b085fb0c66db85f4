"""A Gaussian process on warped inputs and on a few directions through them.

The features are each input over its own length, and the directions w. The covariance is either
one function of all of them, or the sum of one of the inputs and one of w.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gas._base.algebra.linear import add_product, inverse_cholesky, product
from gas._fitting.ensemble.blocks import BlockInverse
from gas._kernels.fitting.covariance import add_covariances, add_product_and_clear, correlations

LEAST_NUGGET = 3e-13  # of the variance: Cholesky's rounding, for a few thousand runs
_BLOCK = 2**16  # covariances at a time, which stay in cache


def _factors(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices whose product (m, n) is the squared distances of `a` (q, m) and `b` (q, n)."""
    left = np.vstack([-2 * a, (a**2).sum(axis=0), np.ones(a.shape[1])])
    return left.T, np.vstack([b, np.ones(b.shape[1]), (b**2).sum(axis=0)])


@dataclass(frozen=True, eq=False)
class Covariance:
    """The hyperparameters, for q coordinates and r directions."""

    smoothness: int
    scales: np.ndarray  # (q,): one over each length
    warps: np.ndarray  # (q,): u becomes (exp(warp·u) − 1) / warp, as in Box and Cox's family
    directions: np.ndarray  # (q, r), each over its length
    nugget: float
    ridge_variance: float  # of a separate term in w; 0 if there is one joint term

    def warped(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates `u` (q, n) after the warps, and their derivatives by the warps."""
        warps = np.where(np.abs(self.warps) < 1e-5, 1e-5, self.warps)[:, None]
        rise = np.expm1(np.minimum(warps * u, 30.0))
        return rise / warps, (u * (1 + rise) - rise / warps) / warps

    def features(self, u: np.ndarray) -> np.ndarray:
        g = self.warped(u)[0]
        return np.vstack([self.scales[:, None] * g, product(self.directions.T, g)])

    @property
    def terms(self) -> list[tuple[slice, float]]:
        """The features and the variance of each term."""
        q = len(self.scales)
        if self.ridge_variance:
            return [(slice(q), 1.0), (slice(q, None), self.ridge_variance)]
        return [(slice(None), 1.0)]

    @property
    def noise(self) -> float:
        return self.nugget + LEAST_NUGGET * (1 + self.ridge_variance)

    def between(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The covariances (m, n) of two sets of features, and each term's slope by distance²."""
        total, slopes = np.ones((a.shape[1], b.shape[1])), []  # the ones stand for an unknown level
        for rows, variance in self.terms:
            slopes.append(product(*_factors(a[rows], b[rows])))
            add_covariances(slopes[-1].ravel(), self.smoothness, variance, total.ravel())
        return total, slopes

    def factor(self, features: np.ndarray) -> tuple[np.ndarray | None, list[np.ndarray]]:
        """The whitener of runs with these features, if there is one, and the terms' slopes."""
        matrix, slopes = self.between(features, features)
        matrix.ravel()[:: len(matrix) + 1] += self.noise
        return inverse_cholesky(matrix), slopes


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The posterior, given runs with `features` (q + r, n) and dual `weights` (k, n)."""

    covariance: Covariance
    features: np.ndarray
    weights: np.ndarray

    @property
    def cost(self) -> float:
        (q, n), terms = self.features.shape, len(self.covariance.terms)
        return 15.0 * q + n * (2.0 * terms + 0.06 * (q + len(self.weights)))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The mean (k, m) at coordinates `u` (q, m)."""
        (k, n), m, kind = self.weights.shape, u.shape[1], self.covariance
        size = int(np.clip(min(_BLOCK // n, m + 15) // 16 * 16, 16, 256))
        new = np.pad(kind.features(u), ((0, 0), (0, -m % size)))
        squares, out = np.zeros((n, size)), np.zeros((new.shape[1] // size, k, size))
        for rows, variance in kind.terms:
            left, right = _factors(self.features[rows], new[rows])
            blocks = right.reshape(len(right), len(out), size).swapaxes(0, 1).copy()
            weights = np.ascontiguousarray(self.weights * variance)
            for block, values in zip(blocks, out, strict=True):
                add_product(left, block, squares)
                correlations(squares.ravel(), kind.smoothness)
                add_product_and_clear(weights, squares, values)
        return out.swapaxes(0, 1).reshape(k, -1)[:, :m] + self.weights.sum(axis=1, keepdims=True)

    @cached_property
    def white(self) -> np.ndarray:
        """The runs' whitener (n, n), which is too large to store."""
        kind = self.covariance
        while (white := kind.factor(self.features)[0]) is None:  # another machine rounds otherwise
            kind = replace(kind, nugget=10 * kind.noise)
        return white

    def variance(self, u: np.ndarray) -> np.ndarray:
        """The variance (m,) of a new run at `u` (q, m), in units of the process's own."""
        kind, parts = self.covariance, []
        for block in np.split(kind.features(u), range(512, u.shape[1], 512), axis=1):
            known = product(self.white, kind.between(self.features, block)[0])
            parts.append(2 + kind.ridge_variance - np.einsum("nm,nm->m", known, known))
        return np.maximum(np.concatenate(parts), 0.0) + kind.noise

    def left_out_variance(self, u: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """The variance (m,) at the first m runs, at `u` (q, m), each without its block."""
        n = min(u.shape[1], len(self.white))
        own = BlockInverse(self.white[:, :n], blocks).diagonal()
        return np.append(np.maximum(own, self.covariance.noise), self.variance(u[:, n:]))
