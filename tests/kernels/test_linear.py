"""The predictor's kernels and closed forms, against slow and obvious versions."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import hermite_e, legendre
from numpy.testing import assert_allclose
from scipy import linalg

from gas._fitting.ensemble import sparse
from gas._fitting.ensemble.blocks import BlockInverse
from gas._fitting.ensemble.gaussian_process import Covariance, GaussianProcess
from gas._fitting.ensemble.likelihood import Likelihood
from gas._fitting.ensemble.stacking import simplex_weights
from gas._fitting.polynomial.basis import total_degree
from gas._fitting.polynomial.least_squares import least_squares, orthonormaliser
from gas._kernels.fitting.covariance import MATERN_52, SQUARED_EXPONENTIAL
from gas._kernels.fitting.pursuit import select_forward


def test_a_basis_in_no_variables_is_the_constant():
    basis, w = total_degree("hermite", 0, 2), np.zeros((0, 5))
    assert_allclose(basis.matrix(w), np.ones((1, 5)))
    assert_allclose(basis.series(np.array([[3.0]]), w), np.full((1, 5), 3.0))


def test_least_squares_keeps_its_digits_with_nearly_dependent_terms():
    x = np.linspace(0, 1, 50)
    terms, values = x ** np.arange(5)[:, None], np.array([np.sin(3 * x), np.exp(x)])
    fit = least_squares(terms, values)
    expected = np.linalg.lstsq(terms.T, values.T)[0].T
    assert_allclose(fit.coefficients, expected, atol=1e-10)
    assert_allclose(fit.residuals, values - expected @ terms, atol=1e-12)
    assert_allclose(fit.orthonormal @ fit.orthonormal.T, np.eye(5), atol=1e-6)


@pytest.mark.parametrize("rounding", [0.0, 1e-9])
def test_dependent_and_zero_terms_can_be_orthonormalised(rounding):
    terms = np.random.default_rng(0).normal(size=(2, 30))[[0, 1, 0, 1]] * [[1], [1], [3], [0]]
    gram = terms @ terms.T
    gram[2, 2] *= 1 - rounding
    orthonormal = orthonormaliser(gram) @ terms
    assert_allclose(terms @ orthonormal.T @ orthonormal, terms, atol=1e-6)


def some_process(smoothness, ridge_variance, n=40):
    rng = np.random.default_rng(0)
    u, directions = rng.normal(size=(3, n)), rng.normal(size=(3, 2)) / 2
    scales, warps = np.array([0.3, 0.5, 0.2]), np.array([0.1, -0.2, 0.05])
    kind = Covariance(smoothness, scales, warps, directions, 1e-2, ridge_variance)
    return kind, u, np.sin(u[0] + u[1]) + u[2] / 3


def slow_covariance(kind, a, b):
    def correlation(first, second):
        r = np.linalg.norm(first[:, :, None] - second[:, None], axis=0)
        rough = (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)
        return np.exp(-(r**2) / 2) if kind.family == SQUARED_EXPONENTIAL else rough

    a, b = (np.expm1(kind.warps[:, None] * u) / kind.warps[:, None] for u in (a, b))
    own, along = (
        [m.T @ g for g in (a, b)] for m in (np.diag(kind.inverse_lengths), kind.directions)
    )
    if kind.ridge_variance:
        return 1 + correlation(*own) + kind.ridge_variance * correlation(*along)
    return 1 + correlation(*map(np.vstack, zip(own, along, strict=True)))


KINDS = pytest.mark.parametrize(
    "kind",
    [(SQUARED_EXPONENTIAL, 0.0), (MATERN_52, 0.0), (SQUARED_EXPONENTIAL, 2.0), (MATERN_52, 2.0)],
)


@KINDS
def test_a_process_has_the_textbook_mean_and_variance(kind):
    kind, u, y = some_process(*kind)
    fit, new = Likelihood(kind, u, y), np.random.default_rng(1).normal(size=(3, 9))
    process, cross = (
        GaussianProcess(kind, fit.features, fit.alpha[None]),
        slow_covariance(kind, u, new),
    )
    solved = np.linalg.solve(slow_covariance(kind, u, u) + kind.noise * np.eye(40), cross)
    assert_allclose(process(new)[0], y @ solved, atol=1e-10)
    expected = np.diag(slow_covariance(kind, new, new) - cross.T @ solved) + kind.noise
    assert_allclose(process.variance(new), expected, atol=1e-10)


@KINDS
def test_the_likelihood_s_gradient_matches_finite_differences(kind):
    fit = Likelihood(*some_process(*kind))
    gradient, information = fit.derivatives()
    steps = 1e-5 * np.eye(len(gradient))
    slopes = [(fit.moved(step).loss - fit.moved(-step).loss) / 2e-5 for step in steps]
    assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)
    assert np.linalg.eigvalsh(information)[0] > 0 and fit.optimised(10).loss < fit.loss - 10


def test_leaving_out_a_block_in_closed_form_is_refitting_without_it():
    kind, u, y = some_process(MATERN_52, 0.0, n=30)
    fit = Likelihood(kind, u, y)
    blocks = np.repeat(np.arange(5), [7, 1, 8, 8, 6])
    left_out = y - BlockInverse(fit.inverse_factor, blocks).times(fit.alpha[None])[0]
    exponents, halves, bases = np.eye(4, 3, -1, dtype=int), np.zeros(3), np.full(30, -1)
    by_chaos = sparse.fit_terms(exponents, halves, u, y[None], bases, blocks)[1][0]
    for block in (np.arange(7, 8), np.arange(8, 16), np.arange(24, 30)):
        rest = np.delete(np.arange(30), block)
        again = Likelihood(kind, u[:, rest], y[rest])
        process = GaussianProcess(kind, again.features, again.alpha[None])
        assert_allclose(left_out[block], process(u[:, block])[0], atol=1e-9)
        chaos = sparse.fit_terms(exponents, halves, u[:, rest], y[None, rest], bases[rest], rest)[0]
        assert_allclose(by_chaos[block], chaos(u[:, block])[0], atol=1e-5)


@pytest.mark.parametrize("size", [3, 70])
def test_blocks_of_any_size_are_inverted(size):
    columns = np.random.default_rng(0).normal(size=(200, 2 * size))
    inverse = BlockInverse(columns, np.repeat([0, 1], size)).times(np.eye(2 * size))
    expected = linalg.block_diag(*(np.linalg.inv(c.T @ c) for c in np.hsplit(columns, 2)))
    assert_allclose(inverse, expected, atol=1e-12)


def test_each_kind_of_member_gives_a_left_out_run_the_variance_of_a_new_point():
    covariance, u, y = some_process(MATERN_52, 2.0)
    runs, exponents = np.arange(40), np.eye(4, 3, -1, dtype=int)

    def process(u, y):
        fit = Likelihood(covariance, u, y)
        return GaussianProcess(covariance, fit.features, fit.alpha[None])

    def chaos(u, y):
        return sparse.fit_terms(exponents, np.zeros(3), u, y[None], np.full(len(y), -1), runs)[0]

    for fit in (process, chaos):
        left_out = fit(u, y).variances(u, runs, 5, u[:, :1]).held_out
        new = fit(u[:, 1:], y[1:]).variances(u[:, 1:], runs, 5, u[:, :1]).new
        assert left_out.shape == (5,) and left_out[0] == pytest.approx(new[0])


def test_a_sparse_chaos_is_a_sum_of_orthonormal_products():
    u = np.random.default_rng(0).uniform(-2, 2, size=(3, 20))
    halves, exponents = np.array([0, 2.0, 0]), np.array([[0, 0, 0], [3, 2, 0]])
    ends = np.full((2, 3, 1), [[[-1.0]], [[1.0]]])
    chaos = sparse.SparseChaos(halves, exponents, np.ones((1, 2)), ends * np.inf)
    first = hermite_e.hermeval(u[0], [0, 0, 0, 6**-0.5])
    assert_allclose(chaos(u)[0], 1 + first * legendre.legval(u[1] / 2, [0, 0, 5**0.5]))
    assert_allclose(dataclasses.replace(chaos, exponents=0 * exponents)(u), 2)
    high = dataclasses.replace(chaos, exponents=np.array([[0, 0, 0], [0, 0, 4]]), trust_range=ends)
    quartic, edge = hermite_e.HermiteE([1, 0, 0, 0, 24**-0.5]), np.clip(u[2], -1, 1)
    assert_allclose(high(u)[0], quartic(edge) + quartic.deriv()(edge) * (u[2] - edge), rtol=1e-3)


def test_forward_selection_takes_the_best_term_at_each_step():
    rng = np.random.default_rng(0)
    terms, y, expected = rng.normal(size=(25, 30)), rng.normal(size=30), []
    terms /= np.linalg.norm(terms, axis=1, keepdims=True)
    for _ in range(6):
        others = [i for i in range(25) if i not in expected]
        expected.append(min(others, key=lambda i: np.linalg.lstsq(terms[[*expected, i]].T, y)[1]))
    chosen, pool = np.zeros(6, np.int64), np.vstack([y, terms])
    assert select_forward(pool, np.zeros(26), 30, chosen, np.zeros(6)) == 6
    assert (chosen - 1).tolist() == expected
    assert pool[0] @ pool[0] == pytest.approx(np.linalg.lstsq(terms[expected].T, y)[1][0])


def test_the_terms_of_an_even_function_are_found_among_idle_inputs():
    u = np.random.default_rng(0).normal(size=(20, 150))
    y = hermite_e.hermeval(u[3], [0, 0, 2, 0, 1]) + u[5] * u[9]
    exponents = sparse.select_terms(u, np.zeros(20), y, np.full(150, -1))
    found = {tuple(np.repeat(np.arange(20), row).tolist()) for row in exponents}
    assert {(3, 3), (3, 3, 3, 3), (5, 9)} <= found and len(found) < 12


def test_independent_members_are_weighted_by_their_inverse_variances():
    errors = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 3)))[0].T * [[1], [2], [30]]
    assert_allclose(simplex_weights(errors), [0.8, 0.2, 0])  # the third is too slight to keep


@given(st.integers(0, 99))
def test_stacking_is_no_worse_than_its_best_member(seed):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(4, 4)) * 10.0 ** rng.uniform(-2, 0, (4, 1)) @ rng.normal(size=(4, 50))
    weights = simplex_weights(errors)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert np.sum((weights @ errors) ** 2) <= (errors**2).sum(axis=1).min() * (1 + 1e-9)
