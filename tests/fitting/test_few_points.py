"""A few points take a quicker path through the predictor, which must give the same values."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import gas
from gas._base.records import unwrap

TIMES = np.linspace(0, 1, 21)
MIXED = [(1, 2), stats.lognorm(0.3), stats.t(4.5), stats.poisson(3), 2.0]
MODELS = {
    "logarithm": gas.Model(lambda x: np.exp(np.sin(3 * x[:, 0] * x[:, 1])), [(0, 1)] * 2),
    "logistic": gas.Model(lambda x: special.expit(3 * x[:, 0] + x[:, 1] ** 2), 2),
    "ridge": gas.Model(lambda x: np.sin(x.sum(axis=1)) + 0.1 * np.abs(x[:, 0]), 4),
    "jump": gas.Model(lambda x: (x[:, 0] > 0.4) + np.sin(4 * x[:, 1]), [(0, 1)] * 2),
    "mixed": gas.Model(
        lambda x: np.c_[np.tanh(x[:, 2]) * x[:, 1], x[:, 0] * x[:, 3], x[:, 4]], MIXED, outputs=3
    ),
    "curve": gas.Model(
        lambda x: np.exp(-x[:, :1] * TIMES) / (2 + x[:, 1:] ** 2 * TIMES), 2,
        correlation=[[1, 0.5], [0.5, 1]], outputs=21,
    ),
}  # fmt: skip
pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")


def assert_same_alone(predictor, x):
    together = predictor(x)
    for size in (1, 4):
        alone = np.concatenate([predictor(part) for part in np.split(x, len(x) // size)])
        np.testing.assert_allclose(alone, together, rtol=1e-13, atol=1e-13 * np.abs(together).max())


@pytest.mark.parametrize("name", MODELS)
def test_points_have_the_same_values_alone_as_together(name):
    predictor = gas.analyze(MODELS[name], budget=90, rng=0).predictor
    x = MODELS[name].sample(40, rng=1)
    assert_same_alone(predictor, x)
    assert_same_alone(pickle.loads(pickle.dumps(predictor)), x)
    assert predictor(x[0]).shape == predictor(x[:1]).shape and not len(predictor(x[:0]))


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_saved_predictors_take_the_quick_path_too(version):
    results = map(gas.load, sorted((Path(__file__).parents[1] / "data" / version).glob("*.gas")))
    packed = [r for r in results if r.predictor and r.runs and unwrap(r.predictor).packed]
    assert packed
    for result in packed:
        x = result.runs.x[np.isfinite(result.runs.x).all(axis=1)]
        assert_same_alone(result.predictor, x[:20])


def test_one_bad_point_is_refused_or_warned_of_as_many_are():
    model = gas.Model(
        lambda x: x[:, 0] * x[:, 1] + x[:, 2], [stats.lognorm(0.3), stats.norm(), stats.poisson(3)]
    )
    predictor = gas.analyze(model, budget=60, rng=0).predictor
    for point, message in (
        ([1, np.nan, 2], "finite"),
        ([-1, 0, 2], "support"),
        ([1, 0, 2.5], "support"),
    ):
        with pytest.raises(ValueError, match=message):
            predictor(np.array(point, float))
    with pytest.warns(gas.AnalysisWarning, match="standard deviations out"):
        predictor(np.array([1.0, 100.0, 2.0]))
