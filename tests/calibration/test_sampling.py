"""The likelihood, the emulator and the sampler, each against a slow or an exact version."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gas._calibration.emulator import Emulator
from gas._calibration.likelihood import CORRELATIONS, BlockLikelihood, Components, Residuals
from gas._calibration.measurements import Measurements
from gas._calibration.sampler import Effort, tempered_stages
from gas._kernels.likelihood import metropolis


@settings(deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.integers(0, len(CORRELATIONS) - 1))
def test_the_likelihood_is_that_of_a_dense_normal_distribution(seed, choice):
    rng = np.random.default_rng(seed)
    places = np.sort(rng.choice(40, 12, replace=False))
    names = tuple(f"y{place}" for place in places)
    measurements = Measurements.read(rng.normal(size=12), 1.0, False, True, names)
    y = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 12))
    residuals = Residuals(measurements, y)
    (block,) = measurements.blocks()
    components = Components.of(block, residuals(y), np.ones(30))
    factor = rng.normal(size=(5, 3))
    variances, noises = rng.uniform(0.1, 2, (2, 30))
    found = np.zeros(30)
    BlockLikelihood(components, factor, residuals).add_to(
        found, components.scores(residuals(y)), variances, noises, np.full(30, choice)
    )

    lags = np.abs(places - places[:, None]) / np.median(np.diff(places))
    errors = factor @ components.axes
    for value, r, variance, noise in zip(found, residuals(y), variances, noises, strict=True):
        covariance = noise**2 * CORRELATIONS[choice] ** lags + variance * errors.T @ errors
        expected = stats.multivariate_normal(cov=covariance).logpdf(r) + 6 * np.log(2 * np.pi)
        assert value == pytest.approx(expected)


def test_the_metropolis_kernel_matches_plain_numpy():
    rng = np.random.default_rng(0)
    particles, proposed = rng.normal(size=(2, 200, 3))
    logs, new_logs, thresholds = rng.normal(size=(3, 200))
    gains = 0.3 * (new_logs - logs) + ((particles**2 - proposed**2) / 2).sum(axis=1)
    moves = gains > thresholds
    expected = np.where(moves[:, None], proposed, particles), np.where(moves, new_logs, logs)
    assert metropolis(particles, logs, proposed, new_logs, thresholds, 0.3) == moves.sum()
    assert_array_equal(particles, expected[0])
    assert_array_equal(logs, expected[1])


def test_the_sampler_weighs_two_modes_of_different_widths():
    modes = [stats.norm(-1, 0.02), stats.norm(1.5, 0.1)]

    def log_likelihood(u):
        return np.logaddexp(*(mode.logpdf(u[:, 0]) for mode in modes))

    u = tempered_stages(log_likelihood, 3, 4000, Effort(0.2, 60), 0)[-1].particles
    masses = stats.norm.pdf([-1, 1.5], scale=np.hypot(1, [0.02, 0.1]))
    assert (u[:, 0] < 0).mean() == pytest.approx(masses[0] / masses.sum(), abs=0.03)
    assert u[u[:, 0] < 0, 0].std() == pytest.approx(0.02, rel=0.1)
    assert stats.kstest(u[:, 1], "norm").statistic < 0.03


def test_left_out_residuals_are_those_of_fitting_again():
    u = np.random.default_rng(0).normal(size=(25, 2))
    y = np.c_[np.sin(u[:, 0]), u[:, 0] * u[:, 1]]
    emulator = Emulator(u, y, np.full(25, 0.04), np.zeros(25, bool), 0.0, np.eye(2), nugget=1e-3)
    matrix = emulator.covariances(u, u) + 1e-3 * np.eye(25)
    offsets = y - y.mean(axis=0)
    predicted = matrix[0, 1:] @ np.linalg.solve(matrix[1:, 1:], offsets[1:])
    assert_allclose(emulator.left_out[0][0], offsets[0] - predicted, rtol=1e-6)
