"""The penalised least-squares polynomial along given directions, and a step in the directions.

For f(z) = g(Uᵀz), the loss is the weighted sum of squared residuals plus two penalties:

    Σⱼ λⱼ mean (∂f/∂zⱼ)²  +  Σₚ α(degree of term p) cₚ²

The first shrinks the effect of each input j, and at degree 1 it is ridge regression. The second
shrinks the coefficients c of g. `penalties` estimates both from the runs.

The directions move by Gauss-Newton steps with the coefficients projected out (variable projection,
Hokanson and Constantine 2018). Each step is solved by conjugate gradients, so that it only needs
products with the points.
"""

import copy
import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gas._base.algebra.linear import gram
from gas._base.algebra.serial import precision
from gas._fitting.polynomial.basis import total_degree
from gas._fitting.polynomial.least_squares import orthonormaliser
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.products import Products

# Conjugate gradients stop after so many iterations, or at this share of the first squared residual.
_ITERATIONS = 20
_TOLERANCE = 1e-2
_PROHIBITIVE = 1e30  # a penalty that holds a coefficient at zero


@dataclass(frozen=True, eq=False)
class Penalty:
    """The strengths of the two penalties, and the weight of each output in the loss."""

    inputs: np.ndarray  # (d,): λ
    degrees: np.ndarray  # α for the degrees 0, 1, ...; higher degrees have none
    outputs: np.ndarray  # (k, 1): multiplies each output's residuals
    scatter: np.ndarray | None  # (d, d): that of the runs, or None if they are wide
    used: int | None = None  # if given, terms in any direction after so many are held at zero

    @classmethod
    def initial(cls, data: RidgeData, strength: float = 0.0) -> Self:
        """The same λ for every input, no α, and equal weights."""
        inputs = np.full(len(data.z), strength)
        outputs = np.ones((len(data.y), 1))
        return cls(inputs, np.zeros(0), outputs, None if data.wide else data.scatter)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """(Σ z zᵀ + Λ)⁻¹ (d, d): the posterior covariance of a linear fit, for unit noise."""
        assert self.scatter is not None
        return precision(orthonormaliser(self.scatter + np.diag(self.inputs)))

    @property
    def determined(self) -> np.ndarray:
        """The share (d,) of each input's weight that the runs determine, and not the penalty."""
        if self.scatter is None:
            return np.ones(len(self.inputs))
        return np.maximum(1 - self.inputs * np.diag(self.covariance), 1e-6)


@functools.lru_cache(maxsize=32)
def _derivatives(family: str, dim: int, degree: int) -> np.ndarray:
    """Matrices (dim, P, Q) that give each term's derivatives from the Q terms of lower degree."""
    exponents = total_degree(family, dim, degree).exponents.T
    lower = exponents[:, : math.comb(dim + degree - 1, dim)]
    drop = exponents[:, :, None] - lower[:, None, :]
    alone = (drop != 0).sum(axis=0) == 1
    if family == "hermite":
        return (alone & (drop == 1)) * np.sqrt(exponents)[:, :, None]
    factors = np.sqrt((2.0 * exponents[:, :, None] + 1) * (2 * lower[:, None, :] + 1))
    return (alone & (drop > 0) & (drop % 2 == 1)) * factors


def _box(data: RidgeData, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and half widths (dim, 1) by which the coordinates `w` (dim, n) are scaled."""
    if data.family == "hermite":
        return np.zeros((len(w), 1)), np.ones((len(w), 1))
    w = w[:, data.root > 0]
    low = w.min(axis=1, keepdims=True)
    high = w.max(axis=1, keepdims=True)
    if data.space is not None:
        return (high + low) / 2, (high - low) / 2 + 1e-12
    # Such runs may be skewed. A box around their mean, with sides in proportion to their
    # deviations, lets a trust radius follow the bulk of them.
    width = w.std(axis=1, keepdims=True) + 1e-12
    return 0 * width, width * max((np.maximum(high, -low) / width).max(), 1.0)


class Ridge:
    """The best polynomial of a total `degree` along orthonormal `directions` (d, dim).

    Attributes
    ----------
    unit : ndarray (dim, n)
        The runs' coordinates along the directions, less `centre` and over `half` (dim, 1). For
        Legendre polynomials they then lie in [−1, 1].
    terms : ndarray (P, n)
        The polynomials at the runs, weighted.
    coefficients : ndarray (P, k)
    residuals : ndarray (k, n)
        They are weighted too.
    loss : float
    """

    def __init__(
        self, data: RidgeData, directions: np.ndarray, degree: int, penalty: Penalty
    ) -> None:
        self.data = data
        self.directions = directions
        self.degree = degree
        self.dim = directions.shape[1]
        w = data.products.along(directions)
        self.centre, self.half = _box(data, w)
        self.unit = (w - self.centre) / self.half
        self._unweighted = total_degree(data.family, self.dim, degree).matrix(self.unit)
        self.terms = data.weighted(self._unweighted)
        self.gram = gram(self.terms)
        self.set_penalty(penalty)

    def set_penalty(self, penalty: Penalty) -> None:
        """Solve for the coefficients under this `penalty`."""
        for cached in ("slopes", "slope_gram"):
            vars(self).pop(cached, None)
        self.penalty, kind = penalty, (self.data.family, self.dim, self.degree)
        self.basis = total_degree(*kind)
        self._derivatives = _derivatives(*kind) / self.half[:, :, None]
        self.term_degrees = self.basis.exponents.sum(axis=1)
        self.alphas = np.append(penalty.degrees, np.zeros(self.degree + 1))[self.term_degrees]
        if penalty.used is not None:
            self.alphas[self.basis.exponents[:, penalty.used :].any(axis=1)] = _PROHIBITIVE
        matrix = self._input_penalty() + np.diag(self.alphas)
        self.factor = orthonormaliser(self.gram + matrix)
        self.coefficients = self.solve(self.data.target)
        self.residuals = self.data.target - self.coefficients.T @ self.terms
        self._pull = matrix @ self.coefficients
        losses = (self.residuals**2).sum(axis=1) + (self.coefficients * self._pull).sum(axis=0)
        self.loss = float((losses * penalty.outputs[:, 0] ** 2).sum())

    def _input_penalty(self) -> np.ndarray:
        """The matrix M (P, P) for which cᵀ M c is Σⱼ λⱼ mean (∂f/∂zⱼ)²."""
        if not self.penalty.inputs.any():
            return np.zeros_like(self.gram)
        _, size, lower = self._derivatives.shape
        u = self.directions
        along = np.einsum("ja,j,jb->ab", u, self.penalty.inputs, u) / self.gram[0, 0]
        left = self._derivatives.reshape(-1, lower) @ self.gram[:lower, :lower]
        right = along @ self._derivatives.mT.reshape(self.dim, -1)
        return np.hstack(np.vsplit(left, self.dim)) @ right.reshape(-1, size)

    def refitted(self, degree: int, penalty: Penalty) -> Self:
        """The fit along the same directions with another `penalty`, or a lower `degree`."""
        other = copy.copy(self)
        size = math.comb(self.dim + degree, degree)
        other.degree, other.terms, other.gram = degree, self.terms[:size], self.gram[:size, :size]
        other.set_penalty(penalty)
        return other

    def solve(self, weighted: np.ndarray) -> np.ndarray:
        """The coefficients (P, k) that fit the values `weighted` (k, n)."""
        return self.factor.T @ (self.factor @ (self.terms @ weighted.T))

    def refined_coefficients(self) -> np.ndarray:
        """The coefficients (P, k) after iterative refinement, which recovers the last digits."""
        correction = self.factor.T @ (self.factor @ self._pull)
        return self.coefficients + self.solve(self.residuals) - correction

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The polynomial's gradient (dim, k, n) at the runs, with the weights of the loss."""
        rises = np.einsum("apq,pk->akq", self._derivatives, self.coefficients)
        rises = (rises * self.penalty.outputs).reshape(-1, rises.shape[2])
        slopes = (rises @ self._unweighted[: rises.shape[1]]) * self.data.root
        return slopes.reshape(self.dim, len(self.data.y), -1)

    @functools.cached_property
    def slope_gram(self) -> np.ndarray:
        """Σ ∇g ∇gᵀ (dim, dim) over the runs and outputs, kept invertible."""
        matrix = np.einsum("akn,bkn->ab", self.slopes, self.slopes)
        return matrix + (1e-10 * np.trace(matrix) + 1e-200) * np.eye(self.dim)

    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The descending eigenvalues (dim,) and eigenvectors (d, dim) of the mean ∇f ∇fᵀ."""
        slopes = self.slopes / self.penalty.outputs
        values, vectors = np.linalg.eigh(np.einsum("akn,bkn->ab", slopes, slopes) / self.gram[0, 0])
        return np.maximum(values[::-1], 0.0), self.directions @ vectors[:, ::-1]

    def ordered(self) -> np.ndarray:
        """Directions (d, dim) of the same span, the steepest first."""
        return self.eigenpairs()[1]

    def direction_leverage(self) -> tuple[np.ndarray, float]:
        """Each run's leverage (n,) from fitting the directions, and their error as an angle."""
        z = self.data.z
        slopes = self.slopes
        shares = np.einsum("ab,akn,bkn->n", np.linalg.inv(self.slope_gram), slopes, slopes)
        along = ((self.unit * self.half + self.centre) ** 2).sum(axis=0)
        across = np.maximum(np.einsum("cn,cn->n", z, z) - along, 0.0)
        leverage = shares * across * self.penalty.determined.mean() / len(slopes[0])
        variance = (leverage * (self.residuals * self.penalty.outputs) ** 2).sum()
        return leverage, float(np.sqrt(variance / np.trace(self.slope_gram)))

    def pulled_back(self, values: np.ndarray, products: Products) -> np.ndarray:
        """Jᵀ `values` (d, dim), for the Jacobian J of the weighted fit (k, n) by the directions."""
        weights = np.einsum("akn,kn->an", self.slopes, self.data.decorrelated(values))
        return products.weighted_sums(weights)

    def _fitted_part(self, weighted: np.ndarray) -> np.ndarray:
        """The part (k, n) of the values `weighted` (k, n) that the polynomial can follow."""
        if not self.data.products.large:
            return self.solve(weighted).T @ self.terms
        # BLAS's threads would go on spinning, and halve the speed of the byte products that follow.
        sums = np.einsum("pn,kn->pk", self.terms, weighted)
        return np.einsum("pk,pn->kn", self.factor.T @ (self.factor @ sums), self.terms)

    def step(self) -> np.ndarray:
        """The Gauss-Newton change (d, dim) of the directions, by conjugate gradients."""
        u = self.directions
        penalty = self.penalty
        products = self.data.products
        strengths = penalty.inputs[:, None] / self.gram[0, 0]
        inverse = np.linalg.inv(self.slope_gram)
        stretched = u if penalty.scatter is None else penalty.scatter @ u
        dual = u @ orthonormaliser(u.T @ (stretched + penalty.inputs[:, None] * u)).T

        def preconditioned(gradient: np.ndarray) -> np.ndarray:
            """Undo the scales of the inputs and slopes, and drop any move within the span."""
            whole = gradient if penalty.scatter is None else penalty.covariance @ gradient
            return (whole - dual @ (dual.T @ gradient)) @ inverse

        remainder = self.pulled_back(self.residuals * penalty.outputs, products)
        remainder -= strengths * (u @ self.slope_gram)
        change = np.zeros_like(u)
        course = preconditioned(remainder)
        first = size = float((remainder * course).sum())
        for _ in range(_ITERATIONS):
            if not size > _TOLERANCE * first:
                break
            effect = np.einsum("akn,an->kn", self.slopes, products.rough.along(course))
            effect = self.data.decorrelated(effect)
            effect -= self._fitted_part(effect)
            image = self.pulled_back(effect, products.rough)
            image += strengths * (course @ self.slope_gram)
            length = size / max(float((course * image).sum()), 1e-6 * size)
            change += length * course
            remainder -= length * image
            descent = preconditioned(remainder)
            size, before = float((remainder * descent).sum()), size
            course = descent + size / before * course
        return change
