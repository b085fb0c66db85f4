"""Marginals, the two standard spaces, and the maps between them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import Recorder, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import gas
from gas._inputs.quantiles import tabulate


def first(x):
    return x[:, 0]


class Wedge(stats.rv_continuous):
    def _cdf(self, x):
        return x**2


DISTRIBUTIONS = {
    "norm": stats.norm(3, 0.5),
    "uniform": stats.uniform(-1, 3),
    "lognorm": stats.lognorm(2.0, scale=5),
    "keywords": stats.gamma(a=0.5, scale=2, loc=1),
    "cauchy": stats.cauchy(),
    "triang": stats.triang(0.3),
    "beta": stats.beta(0.7, 2),
    "truncnorm": stats.truncnorm(8, 9),
    "loguniform": stats.loguniform(1e-12, 1e3),
    "unfrozen": stats.expon,
    "histogram": stats.rv_histogram(([3, 0, 1, 7], [0, 1, 2, 2.5, 4]), density=False),
    "subclass": Wedge(a=0, b=1),
    "new normal": stats.Normal(mu=1, sigma=2),
    "new uniform": stats.Uniform(a=1, b=4),
    "new transformed": stats.exp(stats.Normal()),
    "mixture": stats.Mixture([stats.Normal(mu=-3), stats.Normal(mu=4)], weights=[0.3, 0.7]),
}


@pytest.mark.parametrize("dist", DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
def test_any_marginal_maps_normal_scores_to_its_quantiles_and_back(dist):
    model = pickle.loads(pickle.dumps(gas.Model(first, [dist], space="normal")))
    z = np.random.default_rng(0).uniform(-3, 3, (200, 1))
    x = model.from_standard(z)
    assert_allclose(dist.cdf(x), special.ndtr(z), rtol=0, atol=1e-10)
    assert_allclose(model.to_standard(x), z, atol=1e-7)
    ends = model.from_standard([[-12.0], [-8.4], [8.4], [12.0]])
    assert np.isfinite(ends).all()
    assert dist.support()[0] <= ends.min() and ends.max() <= dist.support()[1]


@pytest.mark.slow
def test_a_stable_distribution_keeps_its_parameterization():
    dist = stats.levy_stable(1.8, -0.5)
    dist.parameterization = "S0"
    median = gas.Model(np.sum, [dist]).from_standard([[0.0]])
    assert_allclose(median, dist.median(), atol=1e-6)


def test_a_modified_distribution_is_not_rebuilt_from_its_name():
    shifted = stats.gamma(2)
    shifted.dist._cdf = lambda x, a: special.gammainc(a + 1, x)
    shifted.dist._ppf = lambda q, a: special.gammaincinv(a + 1, q)
    assert_allclose(gas.Model(np.sum, [shifted]).from_standard([[-1.0]]), shifted.ppf(0.158655254))


def test_a_cdf_that_jumps_to_0_and_1_is_tabulated_up_to_the_jumps():
    class Clipped(stats.rv_continuous):
        def _cdf(self, x):
            return np.where(np.abs(x) < 3.3, special.ndtr(x), x > 0)

    with pytest.warns(gas.AnalysisWarning, match="input 'x1' .* 0.0006 in probability"):
        model = gas.Model(np.sum, [Clipped()()])
    assert_allclose(model.from_standard([[1.0], [5.0]]), [[1.0], [3.25]], atol=1e-5)


def test_far_tails_keep_their_precision():
    z = np.array([-20, -8.4, 8.4, 20])
    assert_allclose(gas.Model(first, [stats.lognorm(1)]).from_standard(z)[:, 0], np.exp(z), 1e-11)


def test_a_table_follows_a_kink_and_inverts_itself():
    def kinked(z):
        return np.exp(z / 3) + np.maximum(z - 0.123, 0)

    table = tabulate(kinked, 1e-14)
    z = np.random.default_rng(0).normal(0.123, [[1], [1e-3]], (2, 500))
    assert_allclose(table.value(z.ravel()), kinked(z.ravel()), rtol=1e-11)
    assert_allclose(table.score(kinked(z.ravel())), z.ravel(), atol=1e-10)


def test_a_table_is_not_refined_for_noise_in_an_improbable_tail():
    rng = np.random.default_rng(0)
    table = tabulate(lambda z: z + (z > 6.2) * rng.random(len(z)), 1e-14)
    assert len(table.child) < 1000


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.floats(0, 1))
def test_the_unit_box_maps_inside_any_bounds_and_back(low, width, z):
    model = gas.Model(first, [(low, low + width)])
    x = model.from_standard([z])
    assert low <= x.item() <= low + width
    assert model.to_standard(x).item() == pytest.approx(z, abs=1e-6)


@pytest.mark.parametrize(
    ("inputs", "options", "space"),
    [
        (2, {}, "normal"),
        ([(0, 1), stats.uniform(2, 3), stats.Uniform(a=0, b=2)], {}, "uniform"),
        (np.array([[0, 1], [2, 3], [4, 5]]), {}, "uniform"),
        ([(0, 1), stats.norm()], {}, "normal"),
        ([(0, 1)] * 2, {"space": "normal"}, "normal"),
        ([(0, 1)] * 2, {"correlation": [[1, 0.5], [0.5, 1]]}, "normal"),
        ([(0, 1)] * 2, {"correlation": np.eye(2)}, "uniform"),
    ],
)
def test_the_box_is_chosen_for_independent_uniform_inputs_only(inputs, options, space):
    assert gas.Model(first, inputs, **options).space == space


def test_the_box_is_refused_for_an_input_that_is_not_uniform():
    with pytest.raises(ValueError, match="'load' is not uniform"):
        gas.Model(first, {"k": (0, 1), "load": stats.norm()}, space="uniform")


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ((1.5, 1.5), "low below high"),
        ((10, 1), "low below high"),
        ((0, np.inf), "finite"),
        ((0, np.nan), "finite"),
        ((1e9, 1e9 + 1e-6), "rounding"),
        (stats.norm(1e9, 1e-8), "rounding"),
        ((0, 1, 2), "pair"),
        (np.nan, "finite"),
        (("0", "1"), "real numbers"),
        (stats.norm(0, -1), "invalid parameters"),
        (stats.gamma(-1), "invalid parameters"),
        (stats.Normal(mu=0, sigma=-1), "invalid parameters"),
        (stats.norm([0, 1]), "arrays"),
        (stats.gamma, "needs its parameters"),
        (stats.poisson(-3), "invalid parameters"),
        (stats.randint(0, 10**7), "levels"),
        (stats.multivariate_normal([0, 0]), "pair"),
    ],
)
def test_a_bad_marginal_is_refused_by_name_before_any_run(spec, cause):
    func = Recorder(first)
    with pytest.raises(ValueError, match=f"input 'load'.*{cause}"):
        gas.analyze(func, {"k": (0, 1), "load": spec})
    assert not func.batches


@pytest.mark.parametrize(
    "inputs", [0, 2.5, 10_001, True, [], "ab", {(0, 1)}, None, pd.DataFrame([[0, 1], [2, 3]])]
)
def test_inputs_of_the_wrong_kind_are_refused(inputs):
    with pytest.raises((TypeError, ValueError), match="inputs"):
        gas.Model(first, inputs)


def test_twelve_or_more_inputs_keep_their_order():
    weights = np.arange(1.0, 14.0)
    model = gas.Model(lambda x: x @ weights, [(i, i + 1) for i in range(13)])
    subspace = gas.global_active_subspace(model, m1=8, rng=0)
    assert subspace.names == tuple(f"x{i}" for i in range(1, 14))
    assert_allclose(subspace.basis[:, 0], weights / np.linalg.norm(weights))
    assert_array_equal(np.floor(model.sample(1, rng=0)[0]), np.arange(13))


def test_samples_follow_the_marginals_and_the_seed():
    dists = [stats.gamma(2), stats.uniform(1, 2)]
    model = gas.Model(first, dists)
    x = model.sample(5000, rng=0)
    assert min(stats.kstest(c, dist.cdf).pvalue for c, dist in zip(x.T, dists, strict=True)) > 1e-4
    assert_array_equal(model.sample(5000, rng=0), x)
    generator = np.random.default_rng(0)
    assert (model.sample(3, rng=generator) != model.sample(3, rng=generator)).all()


def test_a_point_outside_the_support_is_named():
    with pytest.raises(ValueError, match="'load' is -1"):
        gas.Model(first, {"load": stats.lognorm(1)}).to_standard([-1.0])
    with pytest.warns(gas.AnalysisWarning, match="'k' is 3.*extrapolated"):
        assert gas.Model(first, {"k": (0, 2)}).to_standard([3.0]).item() == 1.5


def test_correlated_normals_have_the_variance_of_their_sum():
    model = gas.Model(lambda x: x.sum(axis=1), 2, correlation=[[1, 0.8], [0.8, 1]])
    subspace = gas.global_active_subspace(model, m1=16, rng=0)
    assert_allclose(subspace.eigenvalues, [3.6, 0], atol=1e-12)
    surrogate = gas.fit_surrogate(model, subspace, rng=0)
    assert surrogate.variance == pytest.approx(3.6)
    assert_allclose(surrogate([[1.0, -3.0]]), [-2.0])
    result = gas.analyze(model, budget=500, predictor=False, rng=0)
    assert result.surrogate.variance == pytest.approx(3.6)


CORRELATION = np.array([[1, 0.7, -0.2], [0.7, 1, 0.1], [-0.2, 0.1, 1]])


def test_the_correlation_is_that_of_the_normal_scores():
    dists = [stats.lognorm(1), stats.uniform(0, 2), stats.norm(5, 3)]
    model = gas.Model(first, dists, correlation=CORRELATION)
    x = model.sample(20_000, rng=0)
    scores = special.ndtri(
        np.column_stack([dist.cdf(c) for dist, c in zip(dists, x.T, strict=True)])
    )
    assert_mean(scores[:, :, None] * scores[:, None], CORRELATION)
    assert_allclose(model.from_standard(model.to_standard(x[:50])), x[:50], rtol=1e-9)


def test_reordering_correlated_inputs_only_reorders_the_result():
    def subspace_in(order):
        model = gas.Model(
            lambda x: np.tanh(x @ np.array([1.0, -2.0, 0.5])[order]),
            3,
            correlation=CORRELATION[np.ix_(order, order)],
        )
        return gas.global_active_subspace(model, base_points=base[:, order])

    base = np.random.default_rng(0).normal(size=(50, 3))
    plain, moved = subspace_in([0, 1, 2]), subspace_in([2, 0, 1])
    assert_allclose(moved.eigenvalues, plain.eigenvalues)
    assert_allclose(moved.activity_scores(), plain.activity_scores()[[2, 0, 1]])


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 1], [1, 1]], "positive definite"),
        ([[1, 1.2], [1.2, 1]], "positive definite"),
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[1, np.inf], [np.inf, 1]], "finite"),
        ([[4, 0.5], [0.5, 1]], "covariance"),
        (np.eye(3), r"shape \(2, 2\)"),
    ],
)
def test_a_matrix_that_is_not_a_correlation_is_refused(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        gas.Model(first, 2, correlation=matrix)


def test_a_salib_problem_serves_as_inputs():
    problem = {
        "num_vars": 2,
        "names": ["a", "b"],
        "bounds": [[1, 3], [5, 2]],
        "dists": ["unif", "norm"],
    }
    result = gas.analyze(lambda x: 3 * x[:, 1], problem, budget=500, predictor=False, rng=0)
    assert result.subspace.names == ("a", "b")
    assert (result.surrogate.mean, result.surrogate.variance) == pytest.approx((15, 36))


def test_pandas_columns_are_matched_by_name_everywhere():
    model = gas.Model(lambda x: x[:, 0] - 2 * x[:, 1], {"a": (0, 1), "b": (2, 4)})
    x = model.sample(20, rng=0)
    frame = pd.DataFrame({"note": "text", "b": x[:, 1], "a": x[:, 0]}, index=range(20, 0, -1))
    subspace = gas.global_active_subspace(model, base_points=frame)
    assert_allclose(subspace.eigenvalues[0], 17)
    surrogate = gas.fit_surrogate(model, subspace, rng=0)
    for call in (model, model.to_standard, subspace.transform, surrogate):
        assert_allclose(call(frame), call(x))
        assert_allclose(call(frame.iloc[3]), call(x[3]))
        assert_allclose(call(frame.to_dict("list")), call(x))
        assert_allclose(call(frame.to_records()), call(x))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (pd.DataFrame([[0.5, 0.5]]), "no columns named 'a'"),
        (pd.DataFrame([[0.5] * 3], columns=["a", "b", "b"]), "2 columns named 'b'"),
        (pd.DataFrame({"a": [0.5], "b": pd.array([None], "Float64")}), "b is nan|column 'b'"),
        ({"a": [0.5, 0.5], "b": [0.5]}, "one length"),
        (np.zeros((2, 3)), r"shape \(n, 2\)"),
    ],
)
def test_a_table_that_does_not_fit_the_inputs_is_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        gas.Model(first, {"a": (0, 1), "b": (0, 1)})(table)


def test_a_pandas_series_of_marginals_keeps_its_names():
    assert gas.Model(first, pd.Series({"b": (0, 1), "a": stats.norm()})).names == ("b", "a")
    assert gas.Model(first, pd.Series([(0, 1), (2, 3)])).names == ("x1", "x2")


def test_a_pandas_correlation_is_matched_by_name():
    names, z = ["x1", "x2", "x3"], np.eye(3)
    frame = pd.DataFrame(CORRELATION, names, names).iloc[[1, 2, 0], [2, 0, 1]]
    assert_allclose(
        gas.Model(first, 3, correlation=frame).from_standard(z),
        gas.Model(first, 3, correlation=CORRELATION).from_standard(z),
    )


def test_correlation_can_be_given_by_name():
    pairs = {("x1", "x2", "x4"): 0.5, ("x3", "x4"): -0.2, ("x2", "x1"): 0.5}
    matrix = [[1, 0.5, 0, 0.5], [0.5, 1, 0, 0.5], [0, 0, 1, -0.2], [0.5, 0.5, -0.2, 1]]
    named, plain = (gas.Model(np.sum, 4, correlation=each) for each in (pairs, matrix))
    assert (named.sample(5, rng=0) == plain.sample(5, rng=0)).all()


@pytest.mark.parametrize(
    "pairs, cause",
    [
        ({"x1": 0.5}, "tuple of two or more"),
        ({("x1", "x1"): 0.5}, "different names"),
        ({("x1", "y"): 0.5}, "'y', which is no input"),
        ({("x1", "x2"): float("nan")}, "must be in"),
        ({("x1", "x2"): 0.5, ("x2", "x3", "x1"): 0.4}, "two values"),
        ({("x1", "x2", "x3"): -0.9}, "positive definite"),
    ],
)
def test_a_wrong_correlation_by_name_is_refused(pairs, cause):
    with pytest.raises(ValueError, match=cause):
        gas.Model(np.sum, 3, correlation=pairs)
