"""The ridge search: its parts against slow and obvious versions, and the whole on hard cases."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import sine
from numpy.testing import assert_allclose
from ridges import fresh_error

import gas
from gas._base.algebra.frames import extended, nearest_frame
from gas._fitting.polynomial.basis import total_degree
from gas._fitting.polynomial.extrapolation import expansion
from gas._fitting.ridge.candidates import Kind, Options, RidgeCandidate, choose, gains
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.degree import LeaveOneOut, top_degree
from gas._fitting.ridge.ridge import Penalty, Ridge
from gas._fitting.ridge.starts import linear_fit
from gas._inputs.spaces import SPACES
from gas._planning.directions import worthwhile

NORMAL = SPACES["normal"]


def noisy_runs(space=None, n=80, d=5, seed=0):
    """Weighted runs of two outputs at correlated points, and two directions."""
    rng = np.random.default_rng(seed)
    z = np.cumsum(rng.normal(size=(d, n)), axis=0) / np.sqrt(np.arange(1, d + 1))[:, None]
    y = np.array([z[0] * z[1] + z[2], np.sin(z[0])]) + 0.3 * rng.normal(size=(2, n))
    directions = np.linalg.qr(rng.normal(size=(d, 2)))[0]
    return RidgeData.of(z, y, rng.uniform(0.5, 2, n), space), directions


@pytest.mark.parametrize("space", [NORMAL, SPACES["uniform"], None])
def test_the_loss_is_the_weighted_squares_plus_both_penalties(space):
    data, directions = noisy_runs(space)
    inputs, degrees, outputs = np.arange(1.0, 6), np.array([0, 0, 2.0, 5]), np.array([[1.0], [3]])
    ridge = Ridge(data, directions, 3, Penalty(inputs, degrees, outputs, data.scatter))

    def fitted(z):
        return ridge.basis.series(
            ridge.coefficients, (directions.T @ z - ridge.centre) / ridge.half
        )

    steps = 1e-5 * np.eye(5)[:, :, None]
    slopes = np.array([fitted(data.z + step) - fitted(data.z - step) for step in steps]) / 2e-5
    losses = (data.y - fitted(data.z)) ** 2 @ data.weights + inputs @ data.average(slopes**2)
    losses += degrees[ridge.basis.exponents.sum(axis=1)] @ ridge.coefficients**2
    assert ridge.loss == pytest.approx(losses @ outputs[:, 0] ** 2, rel=1e-7)
    values, vectors = ridge.eigenpairs()
    matrix = data.average(np.einsum("ikn,jkn->ijn", slopes, slopes))
    assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-7)


def test_steps_at_degree_one_converge_to_ridge_regression():
    data, directions = noisy_runs()
    data = RidgeData.of(data.z, data.y[:1], np.ones(80), None)
    ridge = Ridge(data, directions[:, :1], 1, Penalty.initial(data, 30.0))
    for _ in range(30):
        ridge = Ridge(data, np.linalg.qr(ridge.directions + ridge.step())[0], 1, ridge.penalty)
    centred = data.z - data.z.mean(axis=1, keepdims=True)
    slopes = np.linalg.solve(centred @ centred.T + 30 * np.eye(5), centred @ data.y.T)
    assert sine(ridge.directions, slopes / np.linalg.norm(slopes)) < 1e-6


@pytest.mark.parametrize("n", [80, 4])
def test_the_linear_fit_is_weighted_ridge_regression(n):
    data, _ = noisy_runs(n=n)
    level, slopes, strength = linear_fit(replace(data, y=data.y[:1]))
    terms = np.vstack([np.ones(n), data.z])
    matrix = terms * data.weights @ terms.T + np.diag([0] + [strength] * 5)
    expected = np.linalg.solve(matrix, terms * data.weights @ data.y[0])
    assert_allclose(np.append(level, slopes), expected, atol=1e-8)


@pytest.mark.parametrize("degree", [1, 3])
def test_leave_one_out_errors_are_those_of_refitting_without_each_run(degree):
    data, directions = noisy_runs(NORMAL, n=30)
    penalty = replace(Penalty.initial(data), degrees=np.array([0, 1.0, 2, 3]))
    squares = LeaveOneOut(Ridge(data, directions, 3, penalty)).squares[degree]
    for run in range(30):
        ridge = Ridge(data.ignoring(np.arange(30) == run), directions, degree, penalty)
        predicted = ridge.basis.series(ridge.coefficients, ridge.unit)[:, run]
        assert_allclose(squares[:, run], (data.y[:, run] - predicted) ** 2, rtol=1e-6)


def test_the_runs_of_a_base_point_share_one_run_s_weight_for_their_level():
    data, _ = noisy_runs(n=10)
    swept = data.with_sweeps(np.zeros((5, 13)), np.zeros((2, 13)), np.repeat([7, 2], [9, 4]))
    levels = 1.0 * (swept.groups == np.array([[2], [7]]))
    assert_allclose((swept.weighted(levels) ** 2).sum(axis=1), 1)
    difference = np.eye(23)[:1] - np.eye(23)[1:2]
    assert_allclose(swept.weighted(difference), difference, atol=1e-15)


@pytest.mark.parametrize(
    "errors, dim",
    [
        ([0.1, 0.05], 2),
        ([0.1, 0.099], 1),
        ([0.1, 0.099, 0.05], 3),  # a direction may pay only together with the next
        ([0.008, 0.001], 2),  # a small gain that is most of the error
        ([3.0, 1.0], 1),  # undoing an overfit
        ([1e-4, 0.0], 1),
    ],
)
def test_a_further_direction_must_lower_the_error_usefully(errors, dim):
    candidates = [
        RidgeCandidate(Kind.OPTIMISED, size, [], np.full((1, 400), error))
        for size, error in enumerate(errors, 1)
    ]
    assert choose(candidates, Options(None, 1, worthwhile)).dim == dim


def test_a_gain_from_one_run_is_chance_unless_it_is_huge():
    before, after = np.full((2, 1, 400), 0.1)
    before[0, 0] += 400 * 0.05
    assert not gains(before, after, 0.01)
    before[0, 0] += 400 * 0.9
    assert gains(before, after, 0.01)


@given(st.integers(1, 8), st.integers(10, 5000))
def test_the_top_degree_has_fewer_terms_than_runs(dim, n):
    assert math.comb(dim + top_degree(dim, n, 250), dim) < n


def test_the_lowest_degree_that_fits_is_chosen():
    z = np.random.default_rng(0).normal(size=(1, 400))
    data = RidgeData.of(z, z**4, np.ones(400), NORMAL)
    assert LeaveOneOut(Ridge(data, np.ones((1, 1)), 8, Penalty.initial(data))).best_degree()[1] == 4


def test_a_polynomial_gives_way_to_its_tangent():
    square = np.array([[1.0], [0.0], [2**0.5]])
    values = expansion(total_degree("hermite", 1, 2), square, np.array([[1.0, 2.0, -5.0]]), 2.0)
    assert values[0] == pytest.approx([1, 4, 4 + 4 * 3], rel=1e-4)


@given(st.integers(2, 7), st.integers(0, 99))
def test_extended_frames_are_orthonormal_and_keep_their_start(d, seed):
    candidates = np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d)))[0]
    start = candidates[:, :1]
    for frame in (extended(start, candidates[:, :2], d, 0.5), nearest_frame(start, np.eye(d))):
        assert frame.T @ frame == pytest.approx(np.eye(d), abs=1e-12)
        assert abs(frame[:, 0] @ start[:, 0]) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 8), marks=pytest.mark.slow)])
def test_300_runs_find_the_maximum_of_two_planes_in_50_inputs(seeds):
    for seed in seeds:
        planes = np.random.default_rng(seed).normal(size=(50, 2)) / 50**0.5
        model = gas.Model(lambda z, planes=planes: (z @ planes).max(axis=1), 50)
        surrogate = gas.analyze(model, budget=300, rng=seed, predictor=False).surrogate
        assert fresh_error(surrogate, model) < 0.025


@pytest.mark.slow
def test_the_predictor_keeps_what_a_penalised_surrogate_of_high_degree_has_found():
    for seed in range(4):
        planes = np.random.default_rng(seed).normal(size=(50, 2)) / 50**0.5
        model = gas.Model(lambda z, planes=planes: (z @ planes).max(axis=1), 50)
        assert fresh_error(gas.analyze(model, budget=300, rng=seed).predictor, model) < 0.025
