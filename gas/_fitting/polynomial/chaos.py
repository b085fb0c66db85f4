"""Polynomial chaos expansions, fitted by least squares.

An expansion is a sum of orthonormal polynomials, so its mean is the first coefficient and its
variance is the sum of the squares of the others. The fit is by QR: quickly from the Gram matrix if
the terms are well conditioned, and otherwise by Householder reflections, which stay accurate at any
degree. Q gives each point's leverage h, and so the leave-one-out residual r / (1 − h).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from gas._base.checks import one_of, point_array, read_only, real_array, whole_number
from gas._base.errors import warn
from gas._base.text import each_or_range, percent, plural
from gas._base.values import per_output, spread, varies
from gas._fitting.polynomial.basis import MAX_DEGREE, Basis, check_size, total_degree
from gas._fitting.polynomial.extrapolation import expansion
from gas._fitting.polynomial.least_squares import LeastSquares, least_squares

_SINGULAR = 1e-13  # singular values below this share of the largest count as zero
_LEVERAGE_ERROR = 1e-7  # the most that the quick fit may lose, summed over all points


@dataclass(frozen=True, eq=False, repr=False)
class PolynomialChaos:
    """An expansion in orthonormal polynomials. Make one with `fit`, and call it to evaluate it.

    Attributes
    ----------
    coefficients : ndarray (P,), or (P, k) for k outputs
        By total degree, the constant first.
    exponents : ndarray (P, dim)
        The degree of each term in each variable.
    loo_error : float or ndarray (k,)
        The mean squared leave-one-out residual, relative to the variance of the values.
    family : {"hermite", "legendre"}
        Orthonormal under N(0, I), or under the uniform distribution on `bounds`.
    bounds : ndarray (dim, 2) or None
        None for Hermite.
    """

    coefficients: np.ndarray
    exponents: np.ndarray
    loo_error: Any
    family: str
    bounds: np.ndarray | None

    def __post_init__(self) -> None:
        read_only(self.coefficients)

    @classmethod
    def fit(
        cls, w: Any, y: Any, *, degree: int, family: str = "hermite", bounds: Any = (0, 1)
    ) -> "PolynomialChaos":
        """Fit all terms up to a total degree by least squares.

        Parameters
        ----------
        w : array (n, dim), or (n,) for one variable
            There must be more points than terms, and at most 10,000 terms.
        y : array (n,) or (n, k)
        degree : int
        family : {"hermite", "legendre"}
        bounds : (low, high), or one such pair for each variable
            For Legendre only.

        Examples
        --------
        >>> w = np.linspace(-2, 2, 9)
        >>> pce = PolynomialChaos.fit(w, 1 + w**2, degree=2)
        >>> round(pce.mean, 9), round(pce.variance, 9)
        (2.0, 2.0)
        """
        degree = whole_number("degree", degree, 0, MAX_DEGREE)
        one_of("family", family, ("hermite", "legendre"))
        w = real_array("w", w)
        y = real_array("y", y)
        w = point_array("w", w, _labels("w", max(w.shape[1], 1) if w.ndim > 1 else 1))
        if y.ndim not in (1, 2) or len(y) != len(w) or 0 in y.shape[1:]:
            raise ValueError(f"y must have shape ({len(w)},) or ({len(w)}, k); got {y.shape}")
        check_size(w.shape[1], degree, len(w))
        point_array("y", y, _labels("y", y.shape[1]) if y.ndim > 1 else ["y"])
        limits = None if family == "hermite" else _check_bounds(bounds, w)
        return fit_chaos(w, y.reshape(len(y), -1), degree, limits, y.ndim > 1)[0]

    @property
    def degree(self) -> int:
        """The highest total degree."""
        return int(self.exponents[-1].sum())

    @property
    def mean(self) -> Any:
        """The mean, a float or (k,), under the distribution that the family is made for."""
        return self.coefficients[0] if self.coefficients.ndim > 1 else float(self.coefficients[0])

    @property
    def variance(self) -> Any:
        """The variance, a float or (k,), under the same distribution as the mean."""
        variance = (self.coefficients[1:] ** 2).sum(axis=0)
        return variance if variance.ndim else float(variance)

    def __call__(self, w: Any) -> np.ndarray:
        """Evaluate at points `w` (n, dim), giving (n,) or (n, k)."""
        w = point_array("w", w, _labels("w", self.exponents.shape[1]))
        return per_output(evaluate(self, w), self.coefficients.ndim > 1)

    def to_numpoly(self) -> Any:
        """Export as a `numpoly` polynomial in q0, q1, ..., of shape () or (k,).

        That form uses monomials, so it loses digits at high degree.
        """
        import numpoly

        exponents = self.exponents
        beta = _basis(self).beta[0]
        size = self.degree + 1
        dim = exponents.shape[1]
        centre, half = _centre_and_half(self.bounds, dim)
        position = {row.tobytes(): i for i, row in enumerate(exponents)}
        monomial = self.coefficients.reshape(len(exponents), -1).copy()
        for v in range(dim):
            # Row p holds the coefficients of φ_p in powers of variable v.
            powers = np.eye(size)
            for p in range(size - 1):
                times_unit = (np.roll(powers[p], 1) - centre[v] * powers[p]) / half[v]
                powers[p + 1] = (times_unit - beta[p] * powers[p - 1]) / beta[p + 1]
            # Each term passes its coefficient on to the terms with this and lower powers of v.
            before = monomial
            monomial = monomial * np.diag(powers)[exponents[:, v], None]
            for drop in range(1, size):
                rows = np.flatnonzero(exponents[:, v] >= drop)
                lowered = exponents[rows]
                lowered[:, v] -= drop
                factors = powers[exponents[rows, v], lowered[:, v], None]
                monomial[[position[row.tobytes()] for row in lowered]] += factors * before[rows]
        return numpoly.polynomial_from_attributes(
            exponents=exponents,
            coefficients=list(monomial.reshape(self.coefficients.shape)),
            names=[f"q{v}" for v in range(dim)],
            retain_names=True,
        )

    def __repr__(self) -> str:
        terms, dim = self.exponents.shape
        errors = each_or_range(self.loo_error, percent)
        return (
            f"{self.family.capitalize()} chaos of degree {self.degree} in "
            f"{plural(dim, 'variable')}: {plural(terms, 'term')}, "
            f"leave-one-out error {errors} of the variance"
        )


def fit_chaos(
    w: np.ndarray, y: np.ndarray, degree: int, bounds: np.ndarray | None, several: object
) -> tuple[PolynomialChaos, np.ndarray]:
    """Fit values (n, k) at checked points (n, dim). Also gives the leave-one-out residuals."""
    family = "hermite" if bounds is None else "legendre"
    varying = varies(y)
    level = np.where(varying, y.mean(axis=0), y[0])
    psi = total_degree(family, w.shape[1], degree).matrix(unit_points(w, bounds))
    coefficients, residuals = _solve(psi, ((y - level) * varying).T)
    coefficients[0] += level
    error = np.mean((residuals / np.where(varying, spread(y), 1.0)) ** 2, axis=0)
    pce = chaos_from_coefficients(coefficients, error, w.shape[1], degree, bounds, several)
    return pce, residuals


def chaos_from_coefficients(
    terms: np.ndarray, error: np.ndarray, dim: int, degree: int, bounds: Any, several: object
) -> PolynomialChaos:
    """Build an expansion from coefficients `terms` (P, k) and leave-one-out errors `error` (k,).

    It is Legendre if it has `bounds`, and keeps an axis of outputs only if there are `several`.
    """
    family = "hermite" if bounds is None else "legendre"
    terms = per_output(terms, several)
    error = per_output(error, several)
    exponents = total_degree(family, dim, degree).exponents
    return PolynomialChaos(terms, exponents, error, family, bounds)


def evaluate(pce: PolynomialChaos, w: np.ndarray, trust_radius: float = np.inf) -> np.ndarray:
    """The values (n, k) at `w` (n, dim), following the tangent past `trust_radius`."""
    coefficients = pce.coefficients.reshape(len(pce.exponents), -1)
    unit = unit_points(w, pce.bounds)
    return expansion(_basis(pce), coefficients, unit, trust_radius, threads=True).T


def _basis(pce: PolynomialChaos) -> Basis:
    return total_degree(pce.family, pce.exponents.shape[1], pce.degree)


def _labels(letter: str, count: int) -> list[str]:
    return [f"{letter}{i + 1}" for i in range(count)]


def _centre_and_half(bounds: np.ndarray | None, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The midpoint and half width (dim,) of `bounds`, or 0 and 1 if there are none."""
    if bounds is None:
        return np.zeros(dim), np.ones(dim)
    return bounds.mean(axis=1), (bounds[:, 1] - bounds[:, 0]) / 2


def unit_points(w: np.ndarray, bounds: np.ndarray | None) -> np.ndarray:
    """Points `w` (n, dim) as a basis takes them: (dim, n), with `bounds` mapped to [−1, 1]."""
    unit = np.array(w.T, order="C")
    if bounds is not None:
        centre, half = _centre_and_half(bounds, len(unit))
        unit -= centre[:, None]
        unit /= half[:, None]
    return unit


def _check_bounds(bounds: Any, w: np.ndarray) -> np.ndarray:
    """Read the user's `bounds` as (dim, 2), and warn of points `w` outside them."""
    limits = real_array("bounds", bounds)
    dim = w.shape[1]
    if limits.shape not in ((2,), (1, 2), (dim, 2)):
        raise ValueError(f"bounds must have shape (2,) or ({dim}, 2); got {limits.shape}")
    limits = np.array(np.broadcast_to(limits, (dim, 2)))
    if not (np.isfinite(limits).all() and (limits[:, 0] < limits[:, 1]).all()):
        raise ValueError(f"bounds must be finite, with low below high; got {limits.tolist()}")
    if (outside := (np.abs(unit_points(w, limits)) > 1 + 1e-9).any(axis=0)).any():
        warn(
            f"{outside.sum():,} of {len(w):,} points lie outside bounds, and the mean and variance "
            "refer to the uniform distribution on bounds; pass the bounds of your variables"
        )
    return read_only(limits)


def _solve(psi: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (P, k) and leave-one-out residuals (n, k), for terms (P, n) and `y` (k, n)."""
    with np.errstate(over="ignore"):
        norms = np.sqrt(np.einsum("pn,pn->p", psi, psi))[:, None]
    if not np.isfinite(norms).all():
        raise ValueError("the polynomials overflow at these points; standardise w first")
    norms[norms == 0] = 1.0
    psi /= norms
    fit = least_squares(psi, y)
    if abs(fit.leverages.sum() - len(psi)) > _LEVERAGE_ERROR:  # exact leverages sum to P
        del fit  # it can be large
        fit = _householder_fit(psi, y)
    return fit.coefficients.T / norms, (fit.residuals / np.maximum(1 - fit.leverages, 1e-12)).T


def _householder_fit(psi: np.ndarray, y: np.ndarray) -> LeastSquares:
    """Fit `y` (k, n) by ill-conditioned terms (P, n), and warn if they are dependent."""
    q, r = np.linalg.qr(psi.T)
    q = q.T
    along = q @ y.T
    if lapack.dtrcon(r)[0] > _SINGULAR:
        coefficients = solve_triangular(r, along)
    else:
        left, singular, right = np.linalg.svd(r)
        rank = int((singular > _SINGULAR * singular[0]).sum())
        if rank < len(r):
            warn(
                f"the points determine only {rank:,} of the {len(r):,} terms, so the coefficients, "
                "mean and variance are unreliable; lower the degree, or spread the points as the "
                "family's distribution does"
            )
        q = left[:, :rank].T @ q
        along = left[:, :rank].T @ along
        coefficients = right[:rank].T @ (along / singular[:rank, None])
    return LeastSquares(coefficients.T, y - along.T @ q, q)
