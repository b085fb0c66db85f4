"""Intervals must be wide, or come with a warning, wherever the runs have seen nothing."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import special, stats

import gas
from gas._inputs.parsing import parse_inputs
from gas._inputs.rare_levels import forced_rows
from gas._planning.designs import SampleDesign

RARE = [stats.norm(), stats.norm(), stats.bernoulli(0.01)]


def holds(ends, truth):
    return (ends[0] <= truth) & (truth <= ends[1])


def with_a_rare_switch(x):
    return x[:, 0] + x[:, 1] + 30 * x[:, 2]


def test_an_exact_fit_is_not_trusted_outside_its_table():
    def func(x):
        return np.sin(3 * x[:, 0]) + x[:, 1]

    x = np.random.default_rng(0).random((80, 2))
    predictor, new = (
        gas.analyze_samples(x, func(x), rng=0).predictor,
        np.array([[2, 0.5], [-1, 0.5]]),
    )
    assert holds(predictor.interval(new), func(new)).all()
    assert np.ptp(predictor.interval([[0.5, 0.5]])) < 1e-4


def test_a_corner_of_a_wide_box_has_a_wide_interval():
    def func(x):
        return np.minimum(x.mean(axis=1), 30 * x.mean(axis=1) - 6)

    predictor, corner = (
        gas.analyze(func, [(0, 1)] * 30, budget=200, rng=0).predictor,
        np.zeros((1, 30)),
    )
    assert np.ptp(predictor.interval(corner)) > 0.5
    assert np.ptp(predictor.interval(corner + 0.5)) < 1e-3


@pytest.mark.parametrize("levels", [6, 8])
def test_the_error_between_the_levels_of_a_grid_is_counted(levels):
    def func(x):
        return 2 * np.exp(-60 * (x[:, 0] - 0.3) ** 2) + x[:, 1]

    x = np.stack(np.meshgrid(*[np.linspace(0, 1, levels)] * 2), axis=-1).reshape(-1, 2)
    with pytest.warns(gas.AnalysisWarning, match=f"'x1' takes only {levels} values"):
        predictor = gas.analyze_samples(x, func(x), rng=0).predictor
    y = func(new := np.random.default_rng(0).random((2000, 2)))
    assert 1 / 3 < predictor.unexplained / (np.mean((predictor(new) - y) ** 2) / y.var()) < 3
    assert holds(predictor.interval(new), y).mean() > 0.9


def test_a_rare_level_is_run_and_weighted(tmp_path):
    result = gas.analyze(with_a_rare_switch, RARE, budget=100, rng=0, checkpoint=tmp_path / "s")
    assert result.runs.x[:, 2].sum() >= 4
    assert holds(result.mean.interval(), 0.3) and result.mean.standard_error < 0.02
    assert result.sobol_indices().total[2] == pytest.approx(8.91 / 10.91, abs=0.02)
    assert gas.Study(tmp_path / "s").result().mean.value == result.mean.value


@pytest.mark.parametrize("correlation", [None, [[1, 0, 0.7], [0, 1, 0], [0.7, 0, 1]]])
def test_a_sample_with_forced_levels_is_unbiased(correlation):
    inputs, sums = parse_inputs(RARE, correlation=correlation), []
    for seed in range(200):
        design = SampleDesign(70, seed, np.eye(3), 16, np.ones(3), forced_rows(inputs, 64))
        x = np.concatenate(list(design.points(inputs)))
        sums.append(design.weights(inputs) @ np.c_[np.ones(70), x[:, 2], x[:, 0] * x[:, 2]] / 70)
    in_level = 0.7 * stats.norm.pdf(special.ndtri(0.99)) * (correlation is not None)
    np.testing.assert_allclose(np.mean(sums, axis=0), [1, 0.01, in_level], atol=2e-3)


@pytest.mark.slow
def test_levels_beyond_the_budget_are_named():
    inputs = {"a": stats.norm()} | {f"s{i}": stats.bernoulli(1e-4) for i in range(20)}
    with pytest.warns(gas.AnalysisWarning, match=r"no run succeeded at s\d+ = 1 \(chance 0.0001"):
        gas.analyze(lambda x: x[:, 0], inputs, budget=80, rng=0, predictor=False)


def test_a_level_that_a_table_has_once_is_uncertain():
    x = np.c_[np.random.default_rng(0).normal(size=(100, 2)), np.arange(100) == 7]
    with warnings.catch_warnings(action="ignore"):
        predictor = gas.analyze_samples(x, with_a_rare_switch(x), RARE, rng=0).predictor
    assert np.ptp(predictor.interval([[1, 1, 1]])) > 10


@pytest.mark.slow
def test_a_front_may_reach_points_that_it_reached_in_no_run():
    places = np.linspace(0, 8, 120)
    model = gas.Model(lambda x: 1.0 * (places < 3 + x[:, :1] + 0 * x[:, 1:]), 2, outputs=120)
    with warnings.catch_warnings(action="ignore"):
        result = gas.analyze(model, budget=80, rng=0)
        high = result.std().interval()[1]
    p = stats.norm.sf(places - 3)
    assert (unreached := np.ptp(result.runs.y, axis=0) == 0).any()
    assert (high >= np.sqrt(p * (1 - p)))[unreached].all()


@pytest.mark.parametrize("switches", [1, 2])
def test_indices_condition_on_the_level_of_a_correlated_switch(switches):
    correlation = np.full((switches + 1,) * 2, 0.9) + 0.1 * np.eye(switches + 1)
    inputs = [stats.norm(), *[stats.bernoulli(0.5)] * switches]
    model = gas.Model(lambda x: x[:, 0], inputs, correlation=correlation)
    indices = gas.analyze(model, budget=100, rng=0).sobol_indices()
    x = model.sample(200_000, rng=0)
    cells = (x[:, 1:] @ 2 ** np.arange(switches)).astype(int)
    within = np.var(x[:, 0] - (np.bincount(cells, x[:, 0]) / np.bincount(cells))[cells])
    assert indices.first[1] == pytest.approx(0.81 * 2 / np.pi, abs=0.015)
    assert indices.total[0] == pytest.approx(within, abs=0.015)


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
@pytest.mark.parametrize("kind", ["smooth", "noisy", "point mass", "table"])
def test_probabilities_and_quantiles_never_contradict_each_other(kind):
    rng = np.random.default_rng(0)

    def func(x):
        y = x[:, 0] + 0.3 * x[:, 1] ** 2 + (kind == "noisy") * rng.normal(size=len(x))
        return np.maximum(y, 0) if kind == "point mass" else y

    result = gas.analyze(func, 3, budget=150, rng=0)
    if kind == "table":
        result = gas.analyze_samples(result.runs.x, result.runs.y, rng=0)
    answer = result.probability(above=(limits := np.linspace(-7, 9, 161)))
    low, high = pickle.loads(pickle.dumps(answer)).interval()
    assert (np.diff([low, answer.value, high]) <= 1e-12).all()
    assert (low <= answer.value + 1e-12).all() and (answer.value <= high + 1e-12).all()
    for q in (0.001, 0.02, 0.5, 0.95, 0.999):
        least, most = result.quantile(q).interval()
        assert (high[limits >= most] <= 1 - q + 1e-9).all() and (high[limits < most] > 1 - q).all()
        assert (low[limits < least] > 1 - q).all()


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
@pytest.mark.parametrize("seed", [0, 8])
def test_a_kinked_tail_that_few_runs_reach_has_a_wide_interval(seed):
    def margin(z):
        return np.minimum(3 * 3**0.5 - z.sum(axis=1), 3 - z[:, 2])

    assert holds(
        gas.analyze(margin, 3, budget=200, rng=seed).probability(below=0).interval(), 2.5756e-3
    )


def test_a_logistic_output_is_predicted_between_0_and_1():
    model = gas.Model(lambda x: special.expit(3 * x[:, 0] + 2 * x[:, 1] * x[:, 2]), 4)
    with warnings.catch_warnings(action="ignore"):
        predictor = gas.analyze(model, budget=150, rng=0).predictor
    predicted = predictor(x := model.sample(5000, rng=1))
    assert predicted.min() >= 0 and predicted.max() <= 1
    np.testing.assert_allclose(predicted, model(x), atol=0.01)


def test_an_error_that_a_few_runs_decide_is_printed_with_its_range():
    result = gas.analyze(lambda x: x[:, 1] + 3 * (x[:, 0] > 1.8), 2, budget=150, rng=0)
    assert "a few runs decide it" in str(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_the_mean_allows_for_a_tail_beyond_the_runs():
    model = gas.Model(lambda x: x[:, 0] ** -0.6 + x[:, 1], [(0, 1)] * 3)
    ends = np.array([gas.analyze(model, budget=150, rng=seed).mean.interval() for seed in range(6)])
    assert ((ends[:, 0] < 3) & (ends[:, 1] > 3)).sum() >= 5  # the runs' scatter alone gives 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_prediction_intervals_hold_with_fewer_rows_than_inputs():
    shares = []
    for seed in range(6):
        x = np.random.default_rng(seed).random((520, 30))
        y = np.sin(3 * x[:, 0] + 2 * x[:, 1]) + np.cos(3 * x[:, 2] * x[:, 3])
        low, high = gas.analyze_samples(x[:20], y[:20], rng=seed).predictor.interval(x[20:])
        shares.append(np.mean((low <= y[20:]) & (y[20:] <= high)))
    assert np.mean(shares) > 0.92
