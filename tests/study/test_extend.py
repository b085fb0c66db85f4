"""Raising the budget of a study or a checkpoint."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from data.regenerate import box_model
from runs import INPUTS, MEAN, Recorded, finish, ridge

import gas


@pytest.mark.slow
def test_a_finished_checkpoint_goes_on_and_keeps_every_run(tmp_path):
    path, model = tmp_path / "runs", Recorded(lambda x: np.abs(x[:, 0] - x[:, 1]) * x[:, 2])
    small = gas.analyze(model, INPUTS, budget=60, rng=0, checkpoint=path)
    with pytest.raises(ValueError, match=r"extend\(250\)"):
        gas.analyze(model, INPUTS, budget=250, checkpoint=path)
    gas.Study(path).extend(250)
    large = gas.analyze(model, INPUTS, budget=250, checkpoint=path)
    np.testing.assert_array_equal(large.runs.x[: small.evaluations], small.runs.x)
    assert 246 < large.evaluations == len(model.points) == model.points.total() <= 250
    assert large.surrogate.evaluations > 200 - 30 > small.evaluations
    assert large.predictor.unexplained < small.predictor.unexplained / 2


@pytest.mark.parametrize("rounds", range(4))
@pytest.mark.parametrize("budget", [81, 200])
def test_a_study_can_be_extended_in_any_round_and_by_another_process(tmp_path, rounds, budget):
    study = gas.Study(path := tmp_path / "runs", INPUTS, budget=80, rng=0)
    for _ in range(rounds):
        ids, x = study.ask()
        study.tell(ids, ridge(x))
    waiting = study.ask()[0]
    gas.Study(path).extend(budget)
    assert np.array_equal(study.ask()[0], waiting) or not len(waiting)
    result = finish(study)
    assert budget - 8 < result.evaluations <= budget
    assert result.mean.value == pytest.approx(MEAN, 1e-4)


@pytest.mark.filterwarnings("ignore:.*were dropped")
def test_a_finished_version_1_study_gains_runs_and_a_predictor(tmp_path):
    source = Path(__file__).parents[1] / "data" / "finished-v1.study"
    study = gas.Study(shutil.copyfile(source, tmp_path / "old"))
    before = study.result()
    study.extend(before.evaluations + 100)
    after = finish(study, box_model)
    assert before.predictor is None
    assert after.predictor.unexplained < after.surrogate.unexplained + 1e-9
    np.testing.assert_array_equal(after.runs.y[: before.evaluations], before.runs.y)


@pytest.mark.parametrize(
    ("budget", "words"), [(50, "cannot be lowered"), (10**9, "at most"), (99.5, "whole")]
)
def test_an_invalid_budget_changes_nothing(tmp_path, budget, words):
    study = gas.Study(path := tmp_path / "runs", INPUTS, budget=80, rng=0)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        study.extend(budget)
    study.extend(80)
    assert path.read_bytes() == before


@pytest.mark.parametrize("budgets", [(100, 120), (26, 40), (60, 61, 62, 64, 70, 85)])
def test_any_extension_is_spent(tmp_path, budgets):
    study = gas.Study(tmp_path / "runs", INPUTS, budget=budgets[0], rng=0, predictor=False)
    model = Recorded()
    for budget in budgets:
        study.extend(budget)
        result = finish(study, model)
        assert result.evaluations == len(model.points) == model.points.total() == budget
    result = gas.Study(tmp_path / "runs").result()
    assert result.predictor.unexplained < 1e-9
    assert result.mean.value == pytest.approx(MEAN, 1e-4)


def test_an_extension_too_small_for_a_sweep_improves_the_fit(tmp_path):
    weights = np.linspace(1, 0, 30)
    model = Recorded(lambda x: np.tanh(x @ weights / 3) + 0.1 * x[:, 0] * x[:, 1])
    study = gas.Study(tmp_path / "runs", 30, budget=320, rng=0, predictor=False)
    before = finish(study, model)
    study.extend(345)
    after = finish(study, model)
    assert after.surrogate.evaluations >= before.surrogate.evaluations + 25
    np.testing.assert_array_equal(after.subspace.eigenvectors, before.subspace.eigenvectors)
