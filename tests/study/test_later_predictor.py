"""A study finishes before its predictor is fitted, and keeps a predictor that is fitted later."""

import pytest
from runs import INPUTS, assert_same, finish, ridge

import gas
from gas._planning.history import History


def forbid_fitting(monkeypatch, error):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(History, "with_predictor", fail)


def tell_all(study):
    while len((asked := study.ask())[0]):
        study.tell(asked[0], ridge(asked[1]))


def test_a_fit_that_runs_out_of_memory_leaves_the_study_finished(tmp_path, monkeypatch):
    forbid_fitting(monkeypatch, MemoryError)
    with pytest.warns(gas.AnalysisWarning, match="predictor=False"):
        tell_all(gas.Study(path := tmp_path / "runs", INPUTS, budget=60, rng=0))
    assert gas.Study(path).done
    assert gas.Study(path, predictor=False).result().evaluations == 60


def test_an_interrupted_fit_leaves_the_study_finished(tmp_path, monkeypatch):
    forbid_fitting(monkeypatch, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        tell_all(study := gas.Study(tmp_path / "runs", INPUTS, budget=60, rng=0))
    assert "finished" in repr(study)


def test_a_predictor_that_is_fitted_later_is_the_usual_one_and_is_stored(tmp_path, monkeypatch):
    path, expected = tmp_path / "runs", gas.analyze(ridge, INPUTS, budget=60, rng=0)
    with monkeypatch.context() as patch:
        forbid_fitting(patch, AssertionError)
        assert finish(gas.Study(path, INPUTS, budget=60, rng=0, predictor=False)).predictor is None
    assert_same(gas.Study(path).result(), expected)
    forbid_fitting(monkeypatch, AssertionError)
    assert_same(gas.Study(path).result(), expected)
    assert gas.Study(path, predictor=False).result().predictor is None
