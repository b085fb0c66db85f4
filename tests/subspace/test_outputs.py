"""Models with several outputs."""

import numba
import numpy as np
import pandas as pd
import pytest
from known import assert_mean, inputs_in, sine
from numpy.testing import assert_allclose

import gas


def three(x):
    return np.column_stack([x[:, 0], 2 * x[:, 1], np.full(len(x), 7)])


def curved(x):
    return np.column_stack([np.exp(x[:, 0] / 2 + x[:, 1] / 4), x[:, 1] * x[:, 2]])


@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_outputs_share_a_subspace_and_a_constant_one_is_flagged(space):
    model = gas.Model(three, inputs_in(space, 5), outputs=["a", "b", "flat"])
    centre, variance = (0, 1) if space == "normal" else (0.5, 1 / 12)
    means, x = [centre, 2 * centre, 7], model.sample(6, rng=0)
    with pytest.warns(gas.AnalysisWarning, match="'flat' was constant"):
        subspace = gas.global_active_subspace(model, rng=0)
    with pytest.warns(gas.AnalysisWarning, match="'flat' is constant"):
        result = gas.analyze(model, budget=2000, rng=0, predictor=False)
    for surrogate in (gas.fit_surrogate(model, subspace, rng=0), result.surrogate):
        assert surrogate.subspace.dim == 2
        assert_allclose(surrogate(x), three(x), atol=1e-9)
        assert_allclose(surrogate.mean, means, atol=1e-9)
        assert_allclose(surrogate.variance, [variance, 4 * variance, 0], atol=1e-9)
        assert_allclose(surrogate.unexplained, [0, 0, 0], atol=1e-12)
    estimate = gas.estimate_mean(model, subspace, degree=4, rng=0)
    assert_allclose(estimate.interval(), [means, means], atol=1e-9)
    assert_mean(result.mean.replicates, means)


def test_analyze_keeps_both_of_two_inputs_that_drive_an_output_each():
    model = gas.Model(lambda x: three(x)[:, :2], 2, outputs=2)
    assert gas.analyze(model, budget=1000, rng=0, predictor=False).subspace.dim == 2


@pytest.mark.parametrize("estimator", [gas.global_active_subspace, gas.active_subspace])
def test_the_units_of_outputs_do_not_matter(estimator):
    plain = estimator(gas.Model(curved, 3, outputs=2), rng=0)
    scaled = estimator(gas.Model(lambda x: curved(x) * [1e-60, -1e60], 3, outputs=2), rng=0)
    assert_allclose(scaled.eigenvalues, plain.eigenvalues, rtol=1e-6)
    assert_allclose(scaled.eigenvectors, plain.eigenvectors, atol=1e-6)


def test_an_output_too_small_to_square_is_refused_among_others():
    model = gas.Model(lambda x: x[:, :2] * [1e-170, 1], 3, outputs=2)
    with pytest.raises(gas.ModelError, match="too small"):
        gas.global_active_subspace(model, rng=0)


def test_b_and_its_bootstrap_are_on_the_scale_of_the_eigenvalues():
    subspace = gas.global_active_subspace(gas.Model(curved, 3, outputs=2), m2=2, rng=0)
    assert subspace.b_matrix.shape == (3, 1024 * 2 * 2)
    assert_allclose(np.linalg.svdvals(subspace.b_matrix) ** 2, subspace.eigenvalues)
    assert_mean(subspace.bootstrap(rng=0).eigenvalues.sum(axis=1), subspace.eigenvalues.sum())


def test_total_indices_are_per_output():
    model = gas.Model(lambda x: x @ [[1, 0], [2, 0], [0, 9]], 3, outputs=2)
    options = {"design": "independent", "sampler": "random", "gamma_m1": 0}
    found = [gas.global_active_subspace(model, rng=s, **options).total_indices() for s in range(20)]
    assert_mean(found, [[0.2, 0], [0.8, 0], [0, 1]])


def test_one_declared_output_keeps_its_axis():
    model = gas.Model(lambda x: x[:, 0], 2, outputs=1)
    result, x = gas.analyze(model, budget=500, rng=0), np.zeros((4, 2))
    surrogate = gas.fit_surrogate(model, result.subspace, rng=0)
    estimate = gas.estimate_mean(model, result.subspace, rng=0)
    assert model(x).shape == surrogate(x).shape == result.surrogate(x).shape == (4, 1)
    assert surrogate.mean.shape == estimate.value.shape == result.mean.value.shape == (1,)


@pytest.mark.parametrize(
    "func",
    [
        lambda x: (np.exp(x[0] / 2 + x[1] / 4), x[1] * x[2]),
        lambda x: np.array([np.exp(x[0] / 2 + x[1] / 4), x[1] * x[2]]),
    ],
    ids=["tuple", "array"],
)
def test_compiled_and_per_point_models_give_several_outputs_too(func):
    expected = gas.global_active_subspace(gas.Model(curved, 3, outputs=2), m1=300, rng=0)
    for form in (func, numba.njit(func)):
        model = gas.Model(form, 3, vectorized=False, outputs=2)
        found = gas.global_active_subspace(model, m1=300, rng=0)
        assert_allclose(found.gammas, expected.gammas)
        assert sine(found.basis, expected.basis) < 1e-10
    with pytest.raises(gas.ModelError, match="must return 3 numbers"):
        gas.Model(form, 3, vectorized=False, outputs=3)(np.zeros(3))


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_labelled_results_are_matched_by_name(table):
    model = gas.Model(lambda x: table({"b": x[:, 1], "a": x[:, 0]}), 2, outputs=["a", "b"])
    x = model.sample(5, rng=0)
    assert_allclose(model(x), x)


@pytest.mark.parametrize("n", [2, 3, 10])
def test_a_transposed_result_is_caught_even_when_square(n):
    with pytest.raises(gas.ModelError, match="must return shape"):
        gas.Model(lambda x: curved(x).T, 3, outputs=2)(np.ones((n, 3)))
