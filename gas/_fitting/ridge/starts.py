"""Directions from which to start optimising: those of linear and quadratic fits to the residuals.

The loss has many local minima, so several starts are tried for each new direction.
"""

from typing import NamedTuple

import numpy as np

from gas._base.algebra.linear import gram
from gas._base.algebra.serial import precision
from gas._fitting.polynomial.least_squares import orthonormaliser
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.products import Products
from gas._fitting.ridge.ridge import Ridge

_STRENGTHS = np.array([1e-13, *np.geomspace(1e-7, 100, 28)])  # of ridge regression, per run
# Below clip(10·d, 400, 1200) runs, plain moments are too noisy, and a kernel fit is used (tuned).
_KERNEL_RUNS_PER_INPUT = 10
_KERNEL_RUNS = (400, 1200)
_LANCZOS_STEPS = 12  # which find the eigenvalues that stand out from the noise (tuned)
_LEAST_VARIANCE = 0.02  # whitening does not magnify directions that the runs explore less than this
_CLIPPED = 0.98  # the quantile at which residuals are clipped, or a few would choose the directions


class LinearFit(NamedTuple):
    level: np.ndarray  # (k,)
    slopes: np.ndarray  # (d, k)
    strength: float  # the least of the outputs' penalties


def linear_fit(data: RidgeData) -> LinearFit:
    """Ridge regression, with each output's penalty chosen by leave-one-out error."""
    constant = data.weighted(np.ones((1, len(data.root))))[0]
    hat = constant / (constant**2).sum()
    z = data.weighted(data.z)
    y = data.target
    centre = z @ hat
    level = y @ hat
    z = z - np.outer(centre, constant)
    y = (y - np.outer(level, constant)).T
    # The squared singular values and the runs' singular vectors, from the smaller Gram matrix.
    squares, vectors = np.linalg.eigh(gram(z if len(z) < len(y) else z.T))
    squares = np.maximum(squares, 1e-16 * squares[-1] + 1e-300)[:, None]
    if len(z) < len(y):
        vectors = z.T @ vectors / np.sqrt(squares.T)
    projected = vectors.T @ y
    # With no runs to spare, the error at the smallest penalties is rounding over rounding.
    strengths = data.count * _STRENGTHS[0 if data.count > len(z) + 1 else 10 :]
    shares = squares / (squares + strengths)
    leverages = (hat * constant)[:, None] + vectors**2 @ shares
    errors = []
    for share, leverage in zip(shares.T, leverages.T, strict=True):
        residuals = y - vectors @ (share[:, None] * projected)
        errors.append(np.maximum(1 - leverage, 1e-15) ** -2 @ residuals**2)
    best = strengths[np.argmin(errors, axis=0)]
    slopes = z @ (vectors @ (projected / (squares + best)))
    return LinearFit(level - centre @ slopes, slopes, float(best.min()))


class Starts:
    """Proposes directions along which the residuals of a fit to `data` still vary.

    Unless the data is wide it works in whitened coordinates, so that correlated inputs do not
    mislead it.
    """

    def __init__(self, data: RidgeData) -> None:
        self.data = data
        self.white = data.products
        self.kernel_inverse = None
        if data.wide:
            return
        d = len(data.z)
        floor = _LEAST_VARIANCE + d / data.count
        self.covariance = data.scatter / (data.root**2).sum() + floor * np.eye(d)
        self.whitening = orthonormaliser(self.covariance)
        self.white = Products(self.whitening @ data.z)
        if data.count < np.clip(_KERNEL_RUNS_PER_INPUT * d, *_KERNEL_RUNS):
            kernel = (gram(self.white.z[:, data.swept :].T) + 1) ** 2
            kernel += np.median(np.diag(kernel)) / 2 * np.eye(len(kernel))
            self.kernel_inverse = precision(orthonormaliser(kernel))

    def proposals(self, ridge: Ridge, known: np.ndarray) -> list[np.ndarray]:
        """Unit vectors (d, 1) to add to the directions `known` (d, r), from a fit's residuals."""
        data = self.data
        residuals = ridge.residuals[(ridge.residuals**2).sum(axis=1).argmax()] * (data.weights > 0)
        if not data.wide:
            known = np.linalg.qr(self.whitening @ (self.covariance @ known)).Q
        # A new direction may show as a trend, or as a product with a known direction.
        factors = ridge.terms[: known.shape[1] + 1]
        lengths = np.linalg.norm(factors, axis=1) + 1e-300
        trends = self.white.weighted_sums(factors * residuals) / lengths
        trend = np.linalg.svd(trends - known @ (known.T @ trends), full_matrices=False).U[:, :1]
        vectors = np.hstack([trend, self._hessian_directions(residuals, known, trend)])
        if not data.wide:
            vectors = self.whitening.T @ vectors
        if self.kernel_inverse is not None:
            # Few runs blur a direction that has few inputs. Cubing keeps only its largest weights.
            vectors = np.hstack([vectors, vectors[:, :2] ** 3])
        return np.hsplit(vectors / np.linalg.norm(vectors, axis=0), vectors.shape[1])

    def _hessian_directions(
        self, residuals: np.ndarray, known: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        """The directions (d, 1 or 2), across the `known` ones, in which the `residuals` curve most.

        They are the leading eigenvectors of Σ vᵢ zᵢ zᵢᵀ. With many runs v is the residuals, which
        gives the principal Hessian directions of Li (1992). With few, v is the dual solution of
        kernel ridge regression on all quadratic terms, which is less noisy. The matrix is never
        formed: Lanczos's method finds its eigenvectors, beginning near `start` (d, 1).
        """
        data = self.data
        products = self.white.rough
        d, r = known.shape
        values = residuals * data.root
        diagonal = np.zeros((d, 1))
        if self.kernel_inverse is not None:
            sample = (residuals / data.root)[data.swept :]
            limit = np.quantile(np.abs(sample), _CLIPPED) or np.inf
            sample = np.clip(sample, -limit, limit)
            values[data.swept :] = self.kernel_inverse @ (sample - sample.mean())
        elif data.space is not None and data.space.bounded:
            # A uniform input's square has a variance of 0.8, not 2, which shrinks the diagonal.
            diagonal[:, 0] = 1.5 * np.einsum("cn,cn,n->c", self.white.z, self.white.z, values)
        basis = known
        images = []
        vector = start + np.random.default_rng(0).normal(size=(d, 1)) / d**0.5
        for _ in range(min(_LANCZOS_STEPS, d - r)):
            latest = np.linalg.qr(np.hstack([basis, vector])).Q[:, -1:]
            vector = products.weighted_sums(products.along(latest) * values) + diagonal * latest
            basis = np.hstack([basis, latest])
            images.append(vector)
        sizes, vectors = np.linalg.eigh(basis[:, r:].T @ np.hstack(images))
        count = 1 if self.kernel_inverse is None else 2
        return basis[:, r:] @ vectors[:, np.argsort(-np.abs(sizes))[:count]]
