"""Gaussian process regression on warped inputs and on a few directions through them.

Each of the q coordinates is first warped, which lets the function change faster at one end. The
*features* are the warped coordinates, each over its length scale, followed by their projections on
r fitted directions. The covariance is a constant, for the unknown mean, plus either one stationary
term in all features, or one term in the coordinates and a separate ridge term in the projections.

The posterior is that of Rasmussen and Williams (2006), algorithm 2.1, but with the inverse of the
Cholesky factor in place of triangular solves.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gas._base.algebra.serial import inverse_cholesky, product, row_major
from gas._fitting.ensemble.blocks import BlockInverse
from gas._fitting.ensemble.members import Variances
from gas._kernels.fitting.covariance import add_covariances
from gas._kernels.fitting.members import add_process_term, distance_factor, process_features

_JITTER = 3e-13  # of the variance: the rounding error of a Cholesky factor of a few thousand runs
_LEAST_WARP = 1e-5  # a warp of zero would be divided by
_BLOCK = 512  # points whose variances are computed at a time


def _left_factor(a: np.ndarray) -> np.ndarray:
    """The matrix that times `_right_factor(b)` gives the squared distances (m, n) of a and b."""
    factor = np.empty((len(a) + 2, a.shape[1]))
    distance_factor(row_major(a), 0, factor)
    return factor.T


def _right_factor(b: np.ndarray) -> np.ndarray:
    return row_major(np.concatenate([b, [np.ones(b.shape[1]), (b**2).sum(axis=0)]]))


def solve(inverse_factor: np.ndarray, t: np.ndarray) -> np.ndarray:
    """K⁻¹ times each row of `t` (k, n), given the inverse Cholesky factor of K."""
    return product(product(inverse_factor, t.T).T, inverse_factor)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The hyperparameters. Variances are relative to that of the first stationary term."""

    family: int  # SQUARED_EXPONENTIAL or MATERN_52
    inverse_lengths: np.ndarray  # (q,)
    warps: np.ndarray  # (q,): u becomes (exp(warp·u) − 1) / warp, as in Box and Cox's family
    directions: np.ndarray  # (q, r), each divided by its length scale
    nugget: float  # the variance of the noise
    ridge_variance: float  # of the separate ridge term; 0 if there is one joint term

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """For `process_features`: the warps and inverse lengths (2, q), and the directions."""
        warps = np.where(np.abs(self.warps) < _LEAST_WARP, _LEAST_WARP, self.warps)
        return np.array([warps, self.inverse_lengths]), row_major(self.directions)

    def warped(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Warp the coordinates `u` (q, n), and differentiate them with respect to the warps."""
        warps, inverse_lengths = self.arrays[0][:, :, None]
        g = self.features(u)[: len(u)] / inverse_lengths
        return g, (u * (1 + warps * g) - g) / warps

    def features(self, u: np.ndarray) -> np.ndarray:
        """The features (q + r, n) at coordinates `u` (q, n)."""
        out = np.zeros((sum(self.directions.shape), u.shape[1]))
        process_features(row_major(u), *self.arrays, out)
        return out

    @property
    def terms(self) -> list[tuple[slice, float]]:
        """For each stationary term, the features that it uses and its variance."""
        q = len(self.inverse_lengths)
        if self.ridge_variance:
            return [(slice(q), 1.0), (slice(q, None), self.ridge_variance)]
        return [(slice(None), 1.0)]

    @property
    def noise(self) -> float:
        """What is added to the diagonal of the covariance matrix."""
        return self.nugget + _JITTER * (1 + self.ridge_variance)

    def between(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The covariances (m, n) of two sets of features, and the *slopes* (m, n) of each term.

        A slope is the derivative of the term with respect to the squared distance.
        """
        total = np.ones((a.shape[1], b.shape[1]))
        slopes = []
        for rows, variance in self.terms:
            slopes.append(product(_left_factor(a[rows]), _right_factor(b[rows])))
            add_covariances(slopes[-1].ravel(), self.family, variance, total.ravel())
        return total, slopes

    def factor(self, features: np.ndarray) -> tuple[np.ndarray | None, list[np.ndarray]]:
        """The inverse Cholesky factor of the runs' covariance, or None, and the slopes."""
        matrix, slopes = self.between(features, features)
        matrix.ravel()[:: len(matrix) + 1] += self.noise
        return inverse_cholesky(matrix), slopes

    def factorable(self, features: np.ndarray) -> tuple["Covariance", np.ndarray]:
        """Raise the nugget until the inverse Cholesky factor exists, and return both."""
        while (inverse_factor := self.factor(features)[0]) is None:
            self = replace(self, nugget=10 * self.noise)
        return self, inverse_factor


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The posterior of k outputs, given n runs. It follows the `MemberFunction` protocol."""

    covariance: Covariance
    features: np.ndarray  # (q + r, n): of the runs
    weights: np.ndarray  # (k, n): α = K⁻¹t

    @property
    def cost(self) -> float:
        q, n = self.features.shape
        terms = len(self.covariance.terms)
        return 15.0 * q + n * (2.0 * terms + 0.06 * (q + len(self.weights)))

    @cached_property
    def terms(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """For each stationary term: its features, the runs' `_right_factor`, and its weights."""
        return [
            (rows, _right_factor(self.features[rows]), row_major(self.weights * variance))
            for rows, variance in self.covariance.terms
        ]

    @property
    def constant(self) -> np.ndarray:
        """What the covariance's constant adds (k, 1) to the posterior mean."""
        return self.weights.sum(axis=1, keepdims=True)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The posterior mean (k, m) at coordinates `u` (q, m)."""
        features = self.covariance.features(u)
        out = np.zeros((len(self.weights), u.shape[1]))
        for rows, runs, weights in self.terms:
            add_process_term(features[rows], runs, weights, self.covariance.family, out)
        return out + self.constant

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        # It is too large to save, and on another machine rounding may call for a larger nugget.
        return self.covariance.factorable(self.features)[1]

    def variance(self, u: np.ndarray) -> np.ndarray:
        """The predictive variance (m,) of a new run at `u` (q, m), including the noise."""
        covariance = self.covariance
        parts = []
        for block in np.split(covariance.features(u), range(_BLOCK, u.shape[1], _BLOCK), axis=1):
            v = product(self._inverse_factor, covariance.between(self.features, block)[0])
            parts.append(2 + covariance.ridge_variance - np.einsum("nm,nm->m", v, v))
        return np.maximum(np.concatenate(parts), 0.0) + covariance.noise

    def held_out_variance(self, u: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """The predictive variance (m,) at the first m runs `u` (q, m), each without its block."""
        n = min(u.shape[1], self.features.shape[1])  # later runs are not part of the process
        left_out = BlockInverse(self._inverse_factor[:, :n], blocks).diagonal()
        return np.append(np.maximum(left_out, self.covariance.noise), self.variance(u[:, n:]))

    def variances(self, u: np.ndarray, blocks: np.ndarray, m: int, new: np.ndarray) -> Variances:
        held_out = self.held_out_variance(u[:, :m], blocks)
        return Variances(held_out, self.variance(new), 1 + self.covariance.ridge_variance)
