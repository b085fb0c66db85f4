"""Polynomial chaos by least squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import gas
from gas import PolynomialChaos


def points(n, dim):
    return np.random.default_rng(0).normal(size=(n, dim))


def test_hermite_terms_are_orthonormal_and_ordered_by_total_degree():
    w = points(40, 2)
    pce = PolynomialChaos.fit(w, 2 + 3 * w[:, 1] + w[:, 0] ** 2, degree=2)
    assert_array_equal(pce.exponents, [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2]])
    assert_allclose(pce.coefficients, [3, 0, 3, np.sqrt(2), 0, 0], atol=1e-13)
    assert (pce.mean, pce.variance) == pytest.approx((3, 11))


def test_legendre_moments_are_those_of_the_uniform_distribution_on_the_bounds():
    w = np.random.default_rng(0).uniform([0, -1], [2, 5], (40, 2))
    pce = PolynomialChaos.fit(w, w.prod(1), degree=2, family="legendre", bounds=[(0, 2), (-1, 5)])
    assert (pce.mean, pce.variance) == pytest.approx((2, 4 / 3 * 7 - 4))


def test_the_leave_one_out_error_is_that_of_refitting_without_each_point():
    w = points(25, 2)
    y = np.sin(w.sum(axis=1))
    residuals = [
        PolynomialChaos.fit(np.delete(w, i, 0), np.delete(y, i), degree=2)(w[i]).item() - y[i]
        for i in range(25)
    ]
    expected = np.mean(np.square(residuals)) / y.var()
    assert PolynomialChaos.fit(w, y, degree=2).loo_error == pytest.approx(expected)


def test_a_high_degree_keeps_its_digits():
    w, new = np.cos(np.linspace(0, np.pi, 300)), np.linspace(-1, 1, 77)
    pce = PolynomialChaos.fit(w, np.sin(20 * w), degree=60, family="legendre", bounds=(-1, 1))
    assert_allclose(pce(new), np.sin(20 * new), atol=1e-12)


@pytest.mark.parametrize("degree", [2, 5, 8, 12])
def test_the_fit_matches_lapack_s_however_the_terms_are_conditioned(degree):
    w = np.random.default_rng(0).uniform(-1, 2, 200)
    y, norms = np.abs(w), np.sqrt(special.factorial(np.arange(degree + 1)))
    q, r = np.linalg.qr(np.polynomial.hermite_e.hermevander(w, degree) / norms)
    residuals = (y - q @ (q.T @ y)) / (1 - (q**2).sum(axis=1))
    pce, expected = PolynomialChaos.fit(w, y, degree=degree), np.linalg.solve(r, q.T @ y)
    assert_allclose(
        pce.coefficients, expected, atol=1e-13 * np.linalg.cond(r) * abs(expected).max()
    )
    assert pce.loo_error == pytest.approx(np.mean(residuals**2) / y.var(), rel=1e-6)


@given(st.integers(1, 4), st.integers(0, 4), st.sampled_from(["hermite", "legendre"]))
def test_any_polynomial_of_the_degree_is_reproduced(dim, degree, family):
    w = np.random.default_rng(0).uniform(-2, 3, (220, dim))
    y = (1 + w @ np.linspace(0.3, -0.4, dim)) ** degree
    pce = PolynomialChaos.fit(w[20:], y[20:], degree=degree, family=family, bounds=(-2, 3))
    assert_allclose(pce(w[:20]), y[:20], atol=1e-10)


@pytest.mark.parametrize("family", ["hermite", "legendre"])
@pytest.mark.parametrize(("dim", "degree", "shape"), [(1, 0, ()), (3, 4, (2,)), (12, 2, ())])
def test_the_numpoly_export_takes_the_same_values(dim, degree, shape, family):
    rng = np.random.default_rng(0)
    w, y = rng.uniform(-1, 3, (200, dim)), rng.normal(size=(200, *shape))
    pce = PolynomialChaos.fit(w, y, degree=degree, family=family, bounds=(-1, 3))
    assert_allclose(pce.to_numpoly()(*w[:5].T).T, pce(w[:5]), atol=1e-10)


def test_points_that_leave_terms_undetermined_warn():
    w = np.tile([-1.0, 0.0, 1.0], 5)
    with pytest.warns(gas.AnalysisWarning, match="only 3 of the 5 terms"):
        assert_allclose(PolynomialChaos.fit(w, w**2, degree=4)(w), w**2, atol=1e-12)


def test_legendre_points_outside_the_bounds_warn():
    with pytest.warns(gas.AnalysisWarning, match="outside bounds"):
        PolynomialChaos.fit(points(9, 1), np.arange(9), degree=1, family="legendre")


@pytest.mark.parametrize(
    ("w", "y", "options", "cause"),
    [
        (points(9, 50), np.ones(9), {"degree": 6}, "32,468,436 terms"),
        (points(6, 2), np.ones(6), {"degree": 2}, "6 terms.*got 6"),
        (points(9, 1), np.ones(8), {"degree": 1}, r"shape \(9,\)"),
        (points(3, 1), [1, np.nan, 2], {"degree": 1}, "y must be finite"),
        ([1, np.inf, 2], np.ones(3), {"degree": 1}, "w must be finite"),
        (points(9, 1), np.ones(9), {"degree": -1}, "degree"),
        (points(9, 1), np.ones(9), {"degree": 1, "family": "jacobi"}, "family"),
        (points(9, 1), np.ones(9), {"degree": 1, "family": "legendre", "bounds": (1, 0)}, "bounds"),
        (1e100 * points(9, 1), np.ones(9), {"degree": 4}, "overflow"),
    ],
)
def test_a_fit_that_cannot_work_is_refused_with_its_cause(w, y, options, cause):
    with pytest.raises(ValueError, match=cause):
        PolynomialChaos.fit(w, y, **options)
