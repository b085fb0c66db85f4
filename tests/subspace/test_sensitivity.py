"""The gradient method, activity scores, total indices and the bootstrap."""

import warnings

import numpy as np
import pytest
from known import BILINEAR_C, Recorder, assert_mean, bilinear, inputs_in, matrix_of, sine
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gas

OTL_INPUTS = {
    "Rb1": (50, 150),
    "Rb2": (25, 70),
    "Rf": (0.5, 3),
    "Rc1": (1.2, 2.5),
    "Rc2": (0.25, 1.2),
    "beta": (50, 300),
}


def otl(x):
    """The midpoint voltage of an output transformerless push-pull circuit."""
    rb1, rb2, rf, rc1, rc2, beta = x.T
    base, gain = 12 * rb2 / (rb1 + rb2), beta * (rc2 + 9)
    return ((base + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def otl_gradient(x):
    return np.column_stack([otl(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(6)])


def independent(model, seed, **options):
    return gas.global_active_subspace(model, design="independent", gamma_m1=0, rng=seed, **options)


@pytest.mark.parametrize("gradient", [None, otl_gradient])
def test_the_gradient_method_gives_the_published_otl_figures(gradient):
    model = gas.Model(otl, OTL_INPUTS)
    found = [gas.active_subspace(model, m1=2048, gradient=gradient, rng=s) for s in range(16)]
    # The published inputs range over [−1, 1]. The slack covers their digits and our step.
    values = np.array([4.33393, 0.172155, 0.0438373])
    scores = np.array([2.37786, 1.61903, 0.261741, 0.0752346, 1.168e-7, 6.581e-5])
    assert_mean([s.eigenvalues[:3] / 4 for s in found], values, slack=2e-5 * values)
    assert_mean([s.activity_scores(1) / 4 for s in found], scores, slack=5e-4 * scores)
    runs = 0 if gradient else 2048 * 7
    assert (found[0].method, found[0].gammas, found[0].evaluations) == ("gradient", None, runs)


@pytest.mark.parametrize("correlation", [None, 0.4 + 0.6 * np.eye(3)])
def test_a_gradient_in_the_users_units_agrees_with_differences_for_any_marginal(correlation):
    inputs = [stats.lognorm(0.5, scale=3), stats.norm(1, 2), (2, 7)]
    model = gas.Model(lambda x: x[:, 0] * x[:, 1] + x[:, 2] ** 2, inputs, correlation=correlation)
    exact = gas.active_subspace(model, gradient=lambda x: x[:, [1, 0, 2]] * [1, 1, 2], rng=0)
    assert_allclose(matrix_of(exact), matrix_of(gas.active_subspace(model, rng=0)), rtol=1e-4)


@pytest.mark.parametrize(
    ("gradient", "cause"),
    [
        (lambda x: x.T, "must return shape"),
        (lambda x: np.where(x > 1, np.nan, x), "gradient failed"),
        (lambda x: 1e200 * x, "too large"),
        (lambda x: 1e-200 * x, "too small"),
    ],
)
def test_a_bad_gradient_is_a_model_error(gradient, cause):
    with pytest.raises(gas.ModelError, match=cause):
        gas.active_subspace(gas.Model(np.sum, 3), gradient=gradient, rng=0)


@pytest.mark.parametrize("h", [0, -1e-3, 0.5, np.nan, "small", 1e-13])
def test_a_step_that_cannot_work_is_refused(h):
    with pytest.raises(ValueError, match=r"\bh\b"):
        gas.active_subspace(gas.Model(np.sum, [(1000, 1001)]), h=h)


@pytest.mark.parametrize(
    "func",
    [
        lambda x: (100 + x @ [1, 2, 3]).astype(np.float32),
        lambda x: 2e9 + x @ [1, 2, 3],
        lambda x: 1e11 + x @ [1, 2, 3],
    ],
)
def test_differences_lost_in_rounding_warn_until_the_step_is_larger(func):
    with pytest.warns(gas.AnalysisWarning, match="larger h"):
        gas.active_subspace(gas.Model(func, 3), rng=0)
    assert sine(gas.active_subspace(gas.Model(func, 3), h=0.1, rng=0).basis, [1, 2, 3]) < 1e-4


def test_activity_scores_add_up_to_the_diagonal_of_the_matrix():
    found = gas.global_active_subspace(bilinear(), rng=0)
    assert_allclose(found.activity_scores(10), (found.b_matrix**2).sum(axis=1))
    assert_allclose(found.activity_scores(), found.eigenvalues[0] * found.basis[:, 0] ** 2)
    assert_array_equal(found.with_dim(3).activity_scores(), found.activity_scores(3))


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


@pytest.mark.parametrize("space", ["uniform", "normal"])
@pytest.mark.parametrize(
    ("func", "inputs", "truth"),
    [
        (otl, OTL_INPUTS, [0.5001, 0.4117, 0.0740, 0.0218, 0, 0]),
        (ishigami, [(-np.pi, np.pi)] * 3, [0.557589, 0.442411, 0.243684]),
    ],
    ids=["otl", "ishigami"],
)
def test_total_indices_match_the_published_values(func, inputs, truth, space):
    model = gas.Model(func, inputs, space=space)
    found = [independent(model, seed, m1=4096, m2=2).total_indices() for seed in range(16)]
    # The variance is divided by m1 − 1, as for independent points.
    assert_mean(found, truth, slack=1e-4 + np.array(truth) / 4096)


@pytest.mark.parametrize("estimator", [gas.global_active_subspace, gas.active_subspace])
def test_total_indices_from_another_design_say_how_to_get_them(estimator):
    with pytest.raises(ValueError, match="design='independent'"):
        estimator(bilinear(), m1=8, rng=0).total_indices()


def dominated_share(func, space, seeds=20):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(seeds):
            independent(gas.Model(func, inputs_in(space, 6)), seed)
    return sum("dominate B" in str(warning.message) for warning in caught) / seeds


@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_jumps_and_noise_warn_that_a_few_columns_dominate(space):
    rng = np.random.default_rng(0)
    assert dominated_share(lambda x: x.sum(axis=1) + rng.normal(0, 0.1, len(x)), space) == 1
    # A jump shows only through the few short steps that cross it, so some seeds miss it.
    assert dominated_share(lambda x: x.mean(axis=1) > 0.5, space) >= 0.8


@pytest.mark.parametrize("space", ["normal", "uniform"])
@pytest.mark.parametrize(
    "func",
    [
        lambda x: x.sum(axis=1),
        lambda x: np.exp(2 * x[:, 0]),
        lambda x: np.sin(10 * x[:, 0]),
        lambda x: np.maximum(x.mean(axis=1) - 0.5, 0),
    ],
    ids=["linear", "steep", "oscillating", "kinked"],
)
def test_continuous_models_do_not_warn_of_dominant_columns(func, space):
    assert dominated_share(func, space) == 0


def test_noise_warns_even_when_b_is_too_large_to_keep(monkeypatch):
    monkeypatch.setattr("gas._subspace.quotients.MAX_KEPT", 10)
    rng = np.random.default_rng(0)
    assert dominated_share(lambda x: x[:, 0] + rng.normal(0, 0.1, len(x)), "normal", 3) == 1
    assert dominated_share(lambda x: x[:, 0], "normal", 3) == 0


def test_total_indices_stay_sound_across_a_jump():
    model = gas.Model(lambda x: (x[:, 0] > 0) + x[:, 1] / 2, 2)
    with pytest.warns(gas.AnalysisWarning, match="total indices stay sound"):
        found = [
            independent(model, s, m1=4096, sampler="random").total_indices() for s in range(20)
        ]
    assert_mean(found, [0.5, 0.5])


@pytest.mark.slow
def test_bootstrap_intervals_cover_the_true_eigenvalue_at_their_level():
    # The 8 columns of a base point are alike, so resampling them singly would cover far less.
    truth, trials, covered = np.linalg.eigvalsh(BILINEAR_C)[-1], 150, 0
    for seed in range(trials):
        found = independent(bilinear(), seed, m1=100, m2=8, sampler="random")
        low, high = found.bootstrap(100, rng=seed).eigenvalue_intervals[0]
        covered += low < truth < high
    assert abs(covered / trials - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / trials)
    assert covered < trials


def test_bootstrap_distances_estimate_the_true_error_of_the_subspace():
    truth, errors = np.linalg.eigh(BILINEAR_C)[1][:, -1], []
    for seed in range(60):
        found = independent(bilinear(), seed, m1=200, sampler="random")
        distances = found.bootstrap(40, rng=seed).subspace_distances
        errors.append(distances[0] - sine(found.basis, truth))
    assert_mean(errors, 0.0)
    assert distances[1] > 0.2 > distances[4]  # the second eigenvalue is threefold


def test_bootstrap_is_seeded_and_runs_nothing():
    func = Recorder(lambda x: x[:, 0] * x[:, 1])
    found = gas.active_subspace(gas.Model(func, 3), m1=50, rng=0)
    first, second = found.bootstrap(30, rng=1), found.bootstrap(30, rng=1)
    assert_array_equal(first.eigenvalues, second.eigenvalues)
    assert first.eigenvalues.shape == (30, 3) and len(func.points) == found.evaluations


def test_bootstrap_of_one_base_point_is_refused():
    with pytest.raises(ValueError, match="larger m1"):
        gas.global_active_subspace(bilinear(), m1=1, rng=0).bootstrap()
