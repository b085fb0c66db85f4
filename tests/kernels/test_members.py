"""The kernels that evaluate the predictor's members, against plain NumPy."""

import numpy as np
import pytest
from numpy.polynomial import hermite_e
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from gas._fitting.ensemble.gaussian_process import Covariance, GaussianProcess
from gas._fitting.ensemble.sparse import SparseChaos
from gas._kernels.fitting import covariance, members


def test_coordinates_are_logarithms_with_a_tangent_or_signs_or_plain():
    u = np.array([[0.5, 3.0], [0.05, 3.0], [0.5, 3.0]])
    forms = [members.RAW, members.LOGARITHM, members.JUMP]
    members.standardize(np.array([forms, [0, 0.1, 0], [1, 1, 1], [2, 2, 2]], float), u)
    logs = (np.array([np.log(0.1) - 0.5, np.log(3)]) - 1) / 2
    assert_allclose(u, [[-0.25, 1], logs, [-1, 1]])


@pytest.mark.parametrize("m", [1, 7, 300])
def test_a_sparse_chaos_is_its_polynomials_inside_its_range_and_their_tangents_outside(m):
    rng = np.random.default_rng(m)
    exponents, weights = rng.integers(0, 5, (9, 3)) * [1, 0, 1], rng.normal(size=(2, 9))
    chaos = SparseChaos(np.zeros(3), exponents, weights, np.tile([[[-1.0]], [[1.0]]], (1, 3, 1)))
    u = 1.5 * rng.normal(size=(3, m))

    def factor(x, p):
        polynomial = hermite_e.HermiteE.basis(p) / np.sqrt(special.factorial(p))
        return polynomial(x.clip(-1, 1)) + (x - x.clip(-1, 1)) * polynomial.deriv()(x.clip(-1, 1))

    terms = np.array([np.prod([*map(factor, u, term)], axis=0) for term in exponents])
    assert_allclose(chaos.terms(u), terms, rtol=5e-3, atol=5e-3)  # a tangent is a difference
    assert_allclose(chaos(u), weights @ chaos.terms(u), atol=1e-10)
    assert_array_equal(chaos(u[:, :1]), chaos(u)[:, :1])


@pytest.mark.parametrize("k", [1, 2])
def test_terms_of_any_number_of_variables_are_summed_with_the_same_bits_for_one_point(k):
    rng = np.random.default_rng(k)
    exponents = rng.permuted(np.tri(7, 6, -1, int) * rng.integers(1, 4, (7, 6)), axis=1)
    wide = np.tile([[[-9.0]], [[9.0]]], (1, 6, 1))
    chaos = SparseChaos(np.zeros(6), exponents, rng.normal(size=(k, 7)), wide)
    u = rng.normal(size=(6, 40))
    assert_allclose(chaos(u), chaos.coefficients @ chaos.terms(u), atol=1e-10)
    assert_array_equal(chaos(u[:, :1]), chaos(u)[:, :1])


@pytest.mark.parametrize("m", [1, 7, 700])
@pytest.mark.parametrize("ridge_variance", [0.0, 2.0])
def test_a_process_is_a_weighted_sum_of_covariances(m, ridge_variance):
    rng = np.random.default_rng(m)
    scales, warps, directions = rng.random(3), np.array([1e-4, -0.1, 0.9]), rng.normal(size=(3, 2))
    kind = Covariance(covariance.SQUARED_EXPONENTIAL, scales, warps, directions, 0, ridge_variance)
    process = GaussianProcess(kind, rng.normal(size=(5, 211)), rng.normal(size=(2, 211)))
    u = rng.normal(size=(3, m))
    warped = np.expm1(warps[:, None] * u) / warps[:, None]
    features = np.vstack([scales[:, None] * warped, directions.T @ warped])
    assert_allclose(kind.features(u), features, atol=1e-13)
    squares = (process.features[:, :, None] - features[:, None]) ** 2
    terms = [variance * np.exp(-squares[rows].sum(axis=0) / 2) for rows, variance in kind.terms]
    assert_allclose(process(u), process.weights @ (1 + sum(terms)), atol=1e-11)
    assert_array_equal(process(u[:, :1]), process(u)[:, :1])
