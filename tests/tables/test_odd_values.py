"""Heavy tails, means that do not exist, and numbers that stand for failures."""

import numpy as np
import pytest
from scipy import stats

import gas
from gas._base.regions import Columns, region

X = np.random.default_rng(0).random((400, 4))
NAMES = Columns(("x1", "x2", "x3", "x4"))
BOX = [(0, 1)] * 4


def diagnosed(call, *args, **options):
    """The messages of an analysis by code. The checks need only the values, so the fit is small."""
    with pytest.warns(gas.AnalysisWarning):
        result = call(*args, **{"rng": 0, "dim": 1, "predictor": False} | options)
    return {diagnostic.code: diagnostic.message for diagnostic in result.diagnostics}


def marked(x, marker=-9999.0):
    return np.where(x[:, 3] > 0.9, marker, x[:, 0] + 2 * x[:, 1])


def product(x):
    return x.prod(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1.5, 2.0])
def test_a_product_of_wide_lognormals_is_flagged_in_every_seed(sigma):
    inputs = [stats.lognorm(sigma)] * 4
    for seed in range(4):
        assert "heavy_tail" in diagnosed(gas.analyze, product, inputs, budget=1000, rng=seed)
    x = gas.Model(product, inputs).sample(1000, rng=0)
    assert "heavy_tail" in diagnosed(gas.analyze_samples, x, product(x), inputs)


@pytest.mark.parametrize("distribution", [stats.pareto(0.8), stats.cauchy()])
def test_an_input_without_a_mean_is_named(distribution):
    inputs = {"u": (0, 1), "v": distribution}
    for seed in range(4):
        messages = diagnosed(gas.analyze, lambda x: x.sum(axis=1), inputs, budget=300, rng=seed)
        assert "input 'v' has none" in messages["no_mean"]


@pytest.mark.parametrize(("distribution", "valid"), [((0, 1), True), (stats.cauchy(), False)])
def test_without_a_subspace_the_mean_is_called_valid_only_if_it_exists(distribution, valid):
    inputs = [(0, 1), distribution]
    messages = diagnosed(gas.analyze, lambda x: x[:, 1] * np.sin(200 * x[:, 0]), inputs, budget=300)
    assert ("The mean is still valid" in messages["no_subspace"]) == valid


@pytest.mark.parametrize(
    ("func", "inputs"),
    [
        (lambda z: np.exp(0.3 * z.sum(axis=1)), 10),
        (lambda z: np.exp(0.3 * z.sum(axis=1)), 20),
        (lambda x: np.arctan(x[:, 0]) + x[:, 1] ** 2, [stats.cauchy(), stats.norm()]),
        (lambda x: np.log1p(np.abs(x[:, 0])) + x[:, 1], [stats.cauchy(), (0, 1)]),
        (lambda x: np.logaddexp(0, 40 * (x[:, 0] - 0.93)), BOX),
        (lambda z: np.maximum(np.exp(0.3 * z[:, 0]) - 1.2, 0), 3),
        (lambda x: np.where(x[:, 0] > 0.5, 100 + x[:, 1], 0.0), BOX),
    ],
)
def test_mild_tails_damped_inputs_and_payoffs_get_no_warning(func, inputs):
    for seed in range(3):
        assert not gas.analyze(func, inputs, budget=1000, rng=seed, predictor=False).diagnostics


def test_an_unusual_value_that_may_be_a_marker_is_named_with_its_region():
    model = diagnosed(gas.analyze, lambda x: marked(x, 123.0), BOX, budget=400)
    table = diagnosed(gas.analyze_samples, X, marked(X, 123.0))
    for messages in (model, table):
        assert "exactly 123 in" in messages["failure_marker"]
        assert "(where x4 > 0.9" in messages["failure_marker"]


@pytest.mark.parametrize(
    ("marks", "words"),
    [
        (X[:, 1] < 0.3, ["where x2 < 0.3"]),
        ((X[:, 0] > 0.6) & (X[:, 2] < 0.5), ["x1 > 0.6", " and ", "x3 < 0.5"]),
        ((X[:, 0] > 0.9) | (X[:, 2] < 0.1), ["x1 > 0.9", " or ", "x3 < 0.1"]),
        (X[:, 0] - X[:, 1] + X[:, 2] > 0.7, ["-0.60 x2  +0.58 x1  +0.55 x3", "is high"]),
        (np.random.default_rng(1).random(400) < 0.2, ["no pattern"]),
    ],
)
def test_a_region_is_described_by_limits_or_a_direction(marks, words):
    assert all(word in region(X, marks, NAMES) for word in words), region(X, marks, NAMES)
