"""Jumps along one input, and the surrogate as a member of the predictor."""

import numpy as np
import pytest
from scipy import special, stats

import gas
from gas._base.records import unwrap
from gas._fitting.ensemble.coordinates import JUMP
from gas._fitting.ensemble.gaussian_process import Covariance
from gas._fitting.ensemble.jumps import enclosing_jumps, likeliest_jump
from gas._fitting.ensemble.likelihood import Likelihood
from gas._fitting.ensemble.surrogate_member import RidgePolynomial

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")


def switch(x):
    return np.sin(3 * x[:, 0]) + x[:, 1] ** 2 + (x[:, 2] > 0.37) * (1 + x[:, 3])


def members(result):
    return unwrap(result.predictor).ensembles[0].members


def error(predict, x, y):
    return np.mean((predict(x) - y) ** 2) / y.var()


def test_the_likeliest_jump_is_that_of_a_plain_search():
    x = np.random.default_rng(0).random((4, 60))
    covariance = Covariance(1, np.ones(4), np.zeros(4), np.zeros((4, 0)), 0.01, 0.0)
    fit = Likelihood(covariance, x, y := switch(x.T))
    inverse, scores = fit.inverse_factor.T @ fit.inverse_factor, {}
    for j in range(4):
        for low in np.sort(x[j])[3:-4]:
            s = x[j] <= low
            scores[j, low] = (s @ inverse @ y) ** 2 / (s @ inverse @ s) / fit.variance
    best = max(scores.values())
    assert likeliest_jump(fit, np.arange(4), x, [], 0.99 * best)[:2] == max(scores, key=scores.get)
    assert likeliest_jump(fit, np.arange(4), x, [], 1.01 * best) is None


def test_a_switch_is_kept_sharp_in_predictions_indices_and_files(tmp_path):
    model = gas.Model(switch, [(0, 1)] * 6)
    result, x = gas.analyze(model, budget=200, rng=0), model.sample(8000, rng=1)
    assert any((member.coordinates.forms == JUMP).any() for member in members(result))
    found = error(result.predictor, x, y := switch(x))
    assert found < 0.015 and found < 10 * result.predictor.unexplained
    share = 0.37 * 0.63 * (1.5**2 + 1 / 12) / y.var()
    assert result.sobol_indices().total[2] == pytest.approx(share, abs=0.03)
    result.save(tmp_path / "switch.gas")
    assert np.array_equal(gas.load(tmp_path / "switch.gas").predictor(x), result.predictor(x))


@pytest.mark.slow
def test_the_predictor_of_a_kink_keeps_up_with_the_surrogate(tmp_path):
    used = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        slopes, new = rng.normal(size=(2, 50)).T / 50**0.5, rng.normal(size=(4000, 50))
        z = special.ndtri(stats.qmc.Sobol(50, rng=seed).random(512)[:300])
        result = gas.analyze_samples(z, (z @ slopes).max(axis=1), 50, rng=seed)
        result.save(tmp_path / "kink.gas")
        y, predictor = (new @ slopes).max(axis=1), gas.load(tmp_path / "kink.gas").predictor
        assert error(predictor, new, y) < 2 * error(result.surrogate, new, y)
        used += [isinstance(member.function, RidgePolynomial) for member in members(result)]
    assert any(used)


def test_the_faces_of_a_box_are_found_together_and_a_slanted_edge_has_none():
    x, columns = np.random.default_rng(0).random((6, 300)), np.arange(6)
    y = (x[1] < 0.6) * (x[4] > 0.2) * (x[4] < 0.8) * (1 + x[0])
    faces = sorted(enclosing_jumps(x, y, columns, 4))
    assert [face.column for face in faces] == [1, 4, 4]
    assert all(f.low < edge < f.high for f, edge in zip(faces, (0.6, 0.2, 0.8), strict=True))
    assert enclosing_jumps(x, y, columns, 2) == []
    assert enclosing_jumps(x, np.maximum(x[0] + x[1] - 1, 0), columns, 4) == []
    assert enclosing_jumps(x, x[0], columns, 4) == []


def test_an_output_that_is_off_outside_a_box_is_predicted_well():
    def gated(x):
        return (x[:, :3] < 0.6).all(axis=1) * np.exp(2 * x.sum(axis=1))

    model = gas.Model(gated, [(0, 1)] * 4)
    result, x = gas.analyze(model, budget=300, rng=0), model.sample(8000, rng=1)
    assert max((member.coordinates.forms == JUMP).sum() for member in members(result)) == 3
    assert error(result.predictor, x, gated(x)) < 0.15
