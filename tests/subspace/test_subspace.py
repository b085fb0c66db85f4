"""The global active subspace: exact figures, odd models, and the rules for the dimension."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import (
    BILINEAR_C,
    EBOLA_INPUTS,
    Recorder,
    assert_mean,
    bilinear,
    inputs_in,
    matrix_of,
    reproduction_number,
    sine,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import gas
from gas import global_active_subspace
from gas._base.algebra.frames import apply_rule, with_signs


def lattice(m1, d):
    return np.outer(np.arange(1, m1 + 1), np.sqrt([2, 3, 5, 7, 11, 13, 17, 19][:d])) % 1


def test_normal_figures_match_those_of_the_methods_authors():
    def f(z):
        z1, z2, z3, z4 = z.T
        return np.exp(0.5 * z1 - 0.3 * z2) + z3 * z4 + np.abs(z1 + z4)

    base = special.ndtri(lattice(64, 4))
    found = global_active_subspace(gas.Model(f, 4), base_points=base, m2=5, gamma_m2=3)
    eigenvalues = [2.08368874579, 1.53334594376, 0.495439633199, 0.0572821205112]
    first = [0.6129548189, -0.1299928511, 0.3408757852, 0.700850874]
    gammas = [1.50015310555, 0.501770240139, 0.539396393138, 0.064369110636]
    assert_allclose(found.eigenvalues, eigenvalues, rtol=1e-9)
    assert_allclose(found.eigenvectors[:, 0], first, rtol=1e-9)
    assert_allclose(found.gammas, gammas, rtol=1e-9)
    assert (found.dim, found.evaluations) == (1, 64 * (1 + 5 * 4 + 3 * 4))


def test_uniform_figures_match_those_of_the_methods_authors(ebola):
    eigenvalues = [2.82222579193, 0.421476578167, 0.128188239752, 0.0735749621926]
    eigenvalues += [0.0305849889134, 0.00971319204553, 0.0017810458142, 0.000390946613205]
    for model in (ebola, gas.Model(reproduction_number, EBOLA_INPUTS)):
        base = model.from_standard(lattice(100, 8))
        found = global_active_subspace(model, base_points=base, m2=10)
        assert_allclose(found.eigenvalues, eigenvalues, rtol=1e-9)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
@pytest.mark.parametrize("design", ["shifted-sobol", "independent"])
def test_the_matrix_estimates_the_closed_form_without_bias(design, sampler):
    options = {"m1": 256, "m2": 2, "gamma_m1": 0, "design": design, "sampler": sampler}
    found = [global_active_subspace(bilinear(), rng=seed, **options) for seed in range(100)]
    assert_mean([matrix_of(subspace) for subspace in found], BILINEAR_C, slack=1e-9)


def test_b_holds_each_base_points_quotients_together_and_gives_the_matrix():
    base = np.random.default_rng(0).normal(size=(300, 2))
    found = global_active_subspace(gas.Model(lambda x: x.prod(axis=1), 2), base_points=base, m2=3)
    assert_allclose(found.b_matrix * 30, base[:, ::-1].repeat(3, axis=0).T)
    assert_allclose(found.b_matrix @ found.b_matrix.T, matrix_of(found))


def test_b_is_dropped_past_its_limit_and_nothing_else_changes(monkeypatch):
    kept = global_active_subspace(bilinear(), m1=64, rng=0)
    monkeypatch.setattr("gas._subspace.quotients.MAX_KEPT", 639)
    dropped = global_active_subspace(bilinear(), m1=64, rng=0)
    assert dropped.b_matrix is None
    assert_array_equal(dropped.eigenvalues, kept.eigenvalues)
    with pytest.raises(ValueError, match="smaller m1"):
        dropped.bootstrap()


def test_gamma_in_the_box_is_a_ratio_of_sums_over_chords():
    func = Recorder(lambda x: np.exp(x @ [1.0, 2.0]))
    found = global_active_subspace(gas.Model(func, [(0, 1)] * 2), m1=1, gamma_m1=8, rng=0)
    base, *moved = func.points[3:].reshape(3, 8, 2)
    for axis, x in enumerate(moved):
        assert sine((x - base)[0], found.eigenvectors[:, axis]) < 1e-12
        change = func.func(x) - func.func(base)
        assert found.gammas[axis] == pytest.approx((change**2).sum() / ((x - base) ** 2).sum())


def test_runs_reused_for_gamma_give_what_fresh_runs_would():
    base = np.random.default_rng(0).normal(size=(20, 2))
    model = gas.Model(lambda x: x[:, 1] ** 2, 2)
    found = global_active_subspace(model, base_points=base, m2=2, gamma_m2=4)
    targets = special.ndtri((special.ndtr(base[:, 1:]) + np.array([0.5, 0.75, 0.25, 0.375])) % 1)
    assert_allclose(found.gammas, [np.mean((targets + base[:, 1:]) ** 2), 0])


def test_a_noisy_linear_model_of_thirty_uniform_inputs_has_one_direction_for_every_seed():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        weights = rng.normal(size=30)
        weights *= np.sqrt(12) / np.linalg.norm(weights)
        model = gas.Model(
            lambda x, w=weights, rng=rng: x @ w + rng.normal(0, 0.1, len(x)), [(0, 1)] * 30
        )
        assert global_active_subspace(model, rng=seed).dim == 1


@pytest.mark.parametrize("space", ["normal", "uniform"])
@pytest.mark.parametrize("estimator", [global_active_subspace, gas.active_subspace])
def test_a_constant_gives_zeros_a_warning_and_a_surrogate_that_returns_it(estimator, space):
    model = gas.Model(lambda x: np.full(len(x), 192.53), inputs_in(space, 3))
    with pytest.warns(gas.AnalysisWarning, match="constant"):
        subspace = estimator(model, rng=0)
    assert not subspace.eigenvalues.any()
    surrogate = gas.fit_surrogate(model, subspace, rng=0)
    assert (surrogate(model.sample(5, rng=0)) == 192.53).all()
    assert (surrogate.mean, surrogate.variance, surrogate.unexplained) == (192.53, 0, 0)
    assert gas.estimate_mean(model, subspace, degree=5, rng=0).interval() == (192.53, 192.53)
    with pytest.warns(gas.AnalysisWarning, match="constant"):
        assert gas.analyze(model, budget=500, rng=0).surrogate([0.5] * 3) == 192.53


def test_a_constant_up_to_rounding_is_constant():
    model = gas.Model(lambda x: np.sin(x[:, 0]) ** 2 + np.cos(x[:, 0]) ** 2, 2)
    with pytest.warns(gas.AnalysisWarning, match="constant"):
        assert not global_active_subspace(model, rng=0).eigenvalues.any()


def test_a_tiny_model_is_not_constant():
    model = gas.Model(lambda x: 1e-20 * x[:, 0], 3)
    subspace = global_active_subspace(model, rng=0)
    assert_allclose(subspace.eigenvalues, [1e-40, 0, 0])
    assert_allclose(gas.fit_surrogate(model, subspace, rng=0).variance, 1e-40)
    assert_allclose(gas.analyze(model, budget=500, rng=0).surrogate.variance, 1e-40)


@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_one_input_works(space):
    found = global_active_subspace(gas.Model(lambda x: 3 * x, inputs_in(space, 1)), rng=0)
    assert_allclose([found.eigenvalues, found.gammas], 9)
    assert (found.dim, found.basis.item()) == (1, 1.0)


@pytest.mark.parametrize("m1", [1, 3])
def test_fewer_base_points_than_inputs_still_give_a_whole_frame(m1):
    weights = np.arange(1.0, 21.0)
    found = global_active_subspace(gas.Model(lambda x: x @ weights, 20), m1=m1, rng=0)
    assert_allclose(found.eigenvectors.T @ found.eigenvectors, np.eye(20), atol=1e-13)
    assert_allclose(found.eigenvalues, np.eye(20)[0] * (weights @ weights), atol=1e-20)
    assert found.dim == 1 and sine(found.basis, weights) < 1e-13


@pytest.mark.parametrize("space", ["normal", "uniform"])
@pytest.mark.parametrize(
    ("weights", "expected"),
    [([0, 0.6, -0.8], [0, -0.6, 0.8]), ([0, -1, 1], [0, 1, -1] / np.sqrt(2))],
)
def test_a_direction_has_the_same_sign_for_every_seed(weights, expected, space):
    model = gas.Model(lambda x: x @ weights, inputs_in(space, 3))
    for seed in range(20):
        found = global_active_subspace(model, m1=32, rng=seed)
        assert_allclose(found.basis[:, 0], expected, atol=1e-12)


def test_units_do_not_change_the_weights():
    model = gas.Model(lambda x: x[:, 0] + x[:, 1] / 1e6, [(0, 1), (0, 1e6)])
    assert_allclose(global_active_subspace(model, rng=0).basis, np.sqrt(0.5))


@given(st.floats(-30, 30), st.floats(-100, 100), st.integers(0, 100))
def test_scaling_and_shifting_the_output_only_scales_the_eigenvalues(power, offset, seed):
    def found(scale, offset):
        model = gas.Model(lambda x: scale * (np.exp(x @ [1, 0.5, 0.2]) + offset), 3)
        return global_active_subspace(model, m1=32, rng=seed)

    plain, moved = found(1, 0), found(-(10**power), offset)
    assert_allclose(moved.eigenvalues, plain.eigenvalues * 100**power, rtol=1e-7)
    assert_allclose(moved.eigenvectors, plain.eigenvectors, atol=1e-7)


@given(st.integers(1, 9), st.integers(1, 12), st.integers(1, 3), st.booleans())
def test_the_frame_is_orthonormal_signed_and_ordered_at_every_size(d, m1, m2, box):
    model = gas.Model(lambda x: np.exp(x.mean(axis=1)), [(0, 1)] * d if box else d)
    found = global_active_subspace(model, m1=m1, m2=m2, rng=0)
    assert_allclose(found.eigenvectors.T @ found.eigenvectors, np.eye(d), atol=1e-12)
    assert_array_equal(with_signs(-found.eigenvectors), found.eigenvectors)
    assert (np.diff(found.eigenvalues) <= 0).all() and found.eigenvalues[-1] >= 0
    assert found.evaluations == 2 * m1 * (m2 * d + 1)


def test_the_seed_decides_the_result():
    def run(rng):
        return global_active_subspace(bilinear(), m1=32, rng=rng).gammas

    assert_array_equal(run(5), run(np.random.default_rng(5)))
    assert (run(5) != run(6)).all()


@pytest.mark.parametrize(
    ("rule", "dim"), [("gap", 1), ("log-gap", 2), (0.5, 1), (0.95, 2), (3, 3), (np.int64(4), 4)]
)
def test_each_rule_reads_gamma_as_documented(rule, dim):
    model = gas.Model(lambda z: 3 * z[:, 0] + z[:, 1] ** 2, 5)
    found = global_active_subspace(model, dim=rule, rng=0)
    assert found.dim == dim
    assert found.basis.shape == (5, dim) and found.transform(np.zeros((7, 5))).shape == (7, dim)


def test_the_gap_is_between_neighbours_even_where_gamma_rises():
    assert apply_rule("gap", np.array([3.0, 2.0, 5.0, 1.0])) == 3


def test_without_gamma_the_rule_reads_the_eigenvalues():
    found = global_active_subspace(gas.Model(lambda x: x[:, 0] * x[:, 1], 4), gamma_m1=0, rng=0)
    assert (found.gammas, found.dim, found.evaluations) == (None, 2, 1024 * 5)


def test_the_summary_names_the_inputs_and_the_cost():
    model = gas.Model(lambda x: 0.6 * x[:, 0] - 0.8 * x[:, 1], {"k": (0, 1), "load": (0, 1)})
    text = str(global_active_subspace(model, rng=0))
    assert "dimension 1 of 2" in text and "+0.80 load  -0.60 k" in text and "6,144 runs" in text


@pytest.mark.parametrize(
    "option",
    [
        {"m1": 0},
        {"m1": 2.5},
        {"m1": 10**400},
        {"m2": True},
        {"gamma_m1": -1},
        {"gamma_m2": 0},
        {"dim": 0},
        {"dim": 3},
        {"dim": 1.0},
        {"dim": "elbow"},
        {"design": "sobol"},
        {"sampler": "lhs"},
        {"rng": -1},
        {"base_points": [[0.0, 1.0]]},
        {"base_points": [[0.5, -1.0]]},
        {"base_points": [[0.5, np.nan]]},
        {"base_points": [[0.5, 1.0]] * 2},
        {"base_points": np.zeros((0, 2))},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_bad_option_is_refused_by_name_before_any_run(option):
    func = Recorder(lambda x: x[:, 0])
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        global_active_subspace(gas.Model(func, [(0, 1), stats.expon()]), **option)
    assert not func.batches


def test_a_bare_function_is_refused_with_the_way_out():
    with pytest.raises(TypeError, match=r"gas\.Model\(func, inputs\)"):
        global_active_subspace(np.sum)


def test_a_model_that_keeps_its_large_blocks_finds_them_unchanged():
    kept, copies = [], []

    def keeper(x):
        kept.append(x[:, :2])
        copies.append(x[:, :2].copy())
        return x[:, 0] * x[:, 1]

    gas.global_active_subspace(gas.Model(keeper, 40), m1=256, m2=4, rng=0)
    assert sum(len(x) * 40 >= 2**14 for x in kept) > 2
    assert np.array_equal(np.vstack(kept), np.vstack(copies))
