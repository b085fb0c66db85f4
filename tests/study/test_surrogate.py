"""Surrogates on a subspace, and the mean that is estimated from them."""

import warnings

import numpy as np
import pytest
from known import (
    EBOLA_INPUTS,
    EBOLA_MEAN,
    Recorder,
    along,
    assert_mean,
    inputs_in,
    reproduction_number,
)
from numpy.testing import assert_allclose
from scipy import stats

import gas
from gas._base.text import with_error


def test_a_narrow_input_far_from_zero_keeps_its_moments_at_degree_six():
    model = gas.Model(lambda x: x, [stats.norm(10, 0.1)])
    surrogate = gas.fit_surrogate(model, gas.global_active_subspace(model, rng=0), degree=6, rng=0)
    assert_allclose([surrogate.mean, np.sqrt(surrogate.variance)], [10, 0.1], rtol=0, atol=1e-8)


def test_moments_in_the_box_are_under_the_distribution_of_the_inputs():
    model = gas.Model(lambda x: x.sum(axis=1) ** 2, [(0, 1)] * 3)
    fits = [gas.fit_surrogate(model, along([1, 1, 1], [(0, 1)] * 3), rng=s) for s in range(12)]
    assert_allclose([surrogate.mean for surrogate in fits], 2.5)
    assert_mean([surrogate.variance for surrogate in fits], 8.6 - 2.5**2)
    assert all(surrogate.pce.variance > 2 * surrogate.variance for surrogate in fits)


@pytest.mark.parametrize("n1", [1, 3])
def test_the_mean_of_ebola_comes_from_inside_its_bounds(n1):
    low, high = np.array(list(EBOLA_INPUTS.values())).T

    def strict(x):
        assert ((low <= x) & (x <= high)).all()
        return reproduction_number(x)

    model = gas.Model(strict, EBOLA_INPUTS)
    subspace = gas.global_active_subspace(model, rng=0)
    estimate = gas.estimate_mean(model, subspace, n1=n1, repeats=16, rng=0)
    assert_mean(estimate.replicates, EBOLA_MEAN, slack=5e-6)
    assert estimate.standard_error < 0.6 / np.sqrt(16 * 1024)  # that of plain Monte Carlo


@pytest.mark.parametrize("n1", [1, 4])
@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_unexplained_is_the_error_on_new_points(space, n1):
    model = gas.Model(lambda x: x[:, 0] + x[:, 1] ** 2 / 2, inputs_in(space, 3))
    subspace, errors = along([1, 0, 0], inputs_in(space, 3)), []
    for seed in range(30):
        fit = gas.fit_surrogate(model, subspace, n=400, n1=n1, degree=2, sampler="random", rng=seed)
        x = model.sample(5000, rng=seed)
        errors.append(fit.unexplained - np.mean((fit(x) - model(x)) ** 2) / model(x).var())
    assert_mean(errors, 0.0)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
@pytest.mark.slow
def test_the_interval_covers_the_mean_at_its_level(sampler):
    model = gas.Model(lambda x: np.tanh(x[:, 0]) + x[:, 1] * x[:, 2] + 2, 3)
    subspace, trials, covered = along([1, 0, 0], 3), 150, 0
    for seed in range(trials):
        options = {"n": 128, "degree": 1, "repeats": 3, "sampler": sampler, "rng": seed}
        low, high = gas.estimate_mean(model, subspace, **options).interval(0.8)
        covered += low < 2 < high
    assert abs(covered / trials - 0.8) < 3.5 * np.sqrt(0.8 * 0.2 / trials)


def test_an_estimate_is_students_summary_of_its_replicates():
    model = gas.Model(lambda x: x[:, 0] + x[:, 1] ** 2, 2)
    estimate = gas.estimate_mean(model, along([1, 0], 2), repeats=5, rng=0)
    value, error = estimate.replicates.mean(), stats.sem(estimate.replicates)
    assert_allclose([estimate.value, estimate.standard_error], [value, error])
    assert_allclose(estimate.interval(0.9), stats.t.interval(0.9, 4, value, error))
    with pytest.raises(ValueError, match="level"):
        estimate.interval(95)


def test_one_replicate_claims_no_error_bar():
    estimate = gas.estimate_mean(
        gas.Model(lambda x: x[:, 0], 2), along([1, 0], 2), repeats=1, rng=0
    )
    assert np.isnan(estimate.standard_error)
    with pytest.raises(ValueError, match="repeats=2"):
        estimate.interval()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1.433283, 0.0012, "1.4333 ± 0.0012"), (123.4, 12.0, "123 ± 12"), (7.0, 0.0, "7")],
)
def test_a_value_is_printed_to_the_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


def results_that_warn(text, step, model, **options):
    """Run `step` along the first input with 8 seeds. Return the results that warned with `text`."""
    results = []
    for seed in range(8):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = step(model, along([1, 0], 2), rng=seed, **options)
        if any(w.category is gas.AnalysisWarning and text in str(w.message) for w in caught):
            results.append(result)
    return results


def test_a_bias_that_all_replicates_share_warns():
    model = gas.Model(lambda x: np.abs(x[:, 0]), 2)
    estimates = results_that_warn("share a bias", gas.estimate_mean, model, degree=15)
    assert len(estimates) >= 7
    assert all(estimate.interval(0.99)[0] > np.sqrt(2 / np.pi) for estimate in estimates)


def test_an_exact_fit_of_high_degree_does_not_warn():
    model, subspace = gas.Model(lambda x: x[:, 0] ** 8, 2), along([1, 0], 2)
    assert gas.estimate_mean(model, subspace, degree=8, rng=0).value == pytest.approx(105)
    assert gas.fit_surrogate(model, subspace, degree=8, rng=0).mean == pytest.approx(105)


def test_a_polynomial_that_is_large_beyond_its_points_warns():
    model = gas.Model(lambda x: np.tanh(x[:, 0]), 2)
    fits = results_that_warn("times the variance of the runs", gas.fit_surrogate, model, degree=14)
    assert len(fits) >= 7
    assert all(fit.variance > 1 for fit in fits)  # although |tanh| is below 1


def test_a_polynomial_worse_than_a_constant_warns():
    model = gas.Model(lambda x: x[:, 1], 2)
    fits = results_that_warn("worse than a constant", gas.fit_surrogate, model, n=9, degree=6)
    assert len(fits) >= 7


@pytest.mark.parametrize("step", [gas.fit_surrogate, gas.estimate_mean])
@pytest.mark.parametrize(
    ("dim", "options", "cause"),
    [
        (50, {"degree": 6}, "degree 6 in 50 dimensions has 32,468,436 terms"),
        (2, {"n": 10}, "10 terms.*got 10"),
        (1, {"n": 10**12}, "n must be at most"),
        (1, {"n1": 0}, "n1"),
        (1, {"sampler": "grid"}, "sampler"),
    ],
)
def test_a_fit_that_cannot_work_is_refused_before_any_run(step, dim, options, cause):
    func = Recorder(lambda x: x[:, 0])
    with pytest.raises(ValueError, match=cause):
        step(gas.Model(func, 50), along(np.ones(50), 50).with_dim(dim), **options)
    assert not func.batches


@pytest.mark.parametrize(
    ("inputs", "options", "cause"),
    [
        ([(0, 1)] * 3, {}, "3 inputs against 2"),
        ({"x2": (0, 1), "x1": (0, 1)}, {}, "'x2' against 'x1'"),
        ([(0, 1), (0, 2)], {}, "'x2' is uniform"),
        ([(0, 1)] * 2, {"space": "normal"}, "normal space"),
    ],
)
def test_a_subspace_of_other_inputs_is_refused(inputs, options, cause):
    with pytest.raises(ValueError, match=cause):
        gas.fit_surrogate(gas.Model(np.sum, inputs, **options), along([1, 1], [(0, 1)] * 2))


def test_a_prediction_far_beyond_the_runs_comes_with_a_warning():
    surrogate = gas.analyze(lambda x: x[:, 0], 2, budget=200, rng=0, predictor=False).surrogate
    assert surrogate([[5.0, 0.0]]) == pytest.approx([5])
    with pytest.warns(gas.AnalysisWarning, match="1e\\+03 standard deviations"):
        surrogate([[1000.0, 0.0]])
