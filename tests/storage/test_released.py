"""What release 0.1.0 stored, and what its seeded calls gave."""

import contextlib
import json
import shutil
import sqlite3
import warnings

import numpy as np
import pytest
from data.write_v1 import BUDGET, FOLDER, ROUNDS, STUDIES, paper_models, paper_steps, recorded
from runs import Recorded, finish
from scipy import stats

import gas
from gas._storage import study_store

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ANALYSES = [name for name in EXPECTED if name.endswith(".gas")]
FINISHED = [name for name in EXPECTED if name.endswith("-finished.study")]
pytestmark = pytest.mark.filterwarnings("ignore:.*were dropped:gas.AnalysisWarning")


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copyfile(FOLDER / name, tmp_path / name)


def assert_numbers(actual, expected, rtol=1e-9):
    for key, value in actual.items():
        np.testing.assert_allclose(value, expected[key], rtol=rtol, atol=1e-12, err_msg=key)


def format_version(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def summary_warnings(text):
    return [line for line in text.splitlines() if line.startswith("Warning: ")]


@pytest.mark.parametrize("name", ["box", "curved"])
def test_the_paper_s_steps_keep_their_seeded_numbers(name):
    assert_numbers(paper_steps(paper_models()[name]), EXPECTED[f"paper-{name}"], rtol=1e-7)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_saved_analysis_opens_with_its_numbers_and_survives_another_save(name, tmp_path):
    gas.load(FOLDER / name).save(tmp_path / name)
    for result in (gas.load(FOLDER / name), gas.load(tmp_path / name)):
        assert_numbers(recorded(result), EXPECTED[name])
        assert summary_warnings(str(result)) == summary_warnings(EXPECTED[name]["summary"])


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_study_gives_its_numbers_and_is_not_rewritten(name, copy):
    study = gas.Study(path := copy(name))
    assert study.done and not len(study.ask()[0])
    with warnings.catch_warnings(action="ignore"):
        result = study.result()
    assert_numbers(recorded(result), EXPECTED[name])
    # A study's warnings are regenerated in today's words, so compare how they begin.
    new, old = (summary_warnings(text) for text in (str(result), EXPECTED[name]["summary"]))
    assert [line[:45] for line in new] == [line[:45] for line in old]
    assert path.read_bytes() == (FOLDER / name).read_bytes()


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("role", ROUNDS)
@pytest.mark.parametrize("model", ["box", "curved"])
def test_a_study_stopped_in_any_round_finishes_within_its_budget(model, role, checkpoint, copy):
    name, (func, inputs, options) = f"{model}-{role}.study", STUDIES[model]
    study, counted = gas.Study(path := copy(name)), Recorded(func)
    ids, x = study.ask()
    assert {"ids": ids.tolist(), "x": x.tolist()} == EXPECTED[name]
    assert path.read_bytes() == (FOLDER / name).read_bytes()
    if checkpoint:
        model_object = gas.Model(counted, inputs, **options)
        result = gas.analyze(model_object, budget=BUDGET, rng=2, checkpoint=path)
    else:
        result = finish(study, counted)
    assert set(map(tuple, x.tolist())) <= set(counted.points)
    assert max(counted.points.values()) == 1
    assert ids[-1] + 1 - len(ids) + len(counted.points) >= result.evaluations - 1
    assert len(np.unique(result.runs.x, axis=0)) == result.evaluations
    np.testing.assert_allclose(result.runs.y, func(result.runs.x), atol=1e-12)
    assert format_version(path) == 4
    assert result.evaluations <= BUDGET
    whole = EXPECTED[f"{model}-finished.study"]
    mean, error = np.array(whole["mean"][:2])
    assert (
        np.abs(result.mean.value - mean) < 5 * np.hypot(error, result.mean.standard_error)
    ).all()
    np.testing.assert_allclose(recorded(result)["predictions"], whole["predictions"], atol=1e-6)


@pytest.mark.parametrize(
    "name, codes",
    [
        ("curved", []),
        ("dropped", ["dropped_runs"]),
        ("sphere", ["no_subspace"]),
        ("samples", ["incomplete_rows", "duplicate_rows"]),
    ],
)
def test_the_warnings_of_an_old_analysis_get_their_codes_and_it_has_no_runs(name, codes):
    result = gas.load(FOLDER / f"{name}.gas")
    assert [diagnostic.code for diagnostic in result.diagnostics] == codes
    assert result.runs is None


def test_an_old_finished_study_has_its_runs_and_ignores_values_told_again(copy):
    study = gas.Study(path := copy("kink-finished.study"))
    runs = study.result().runs
    np.testing.assert_allclose(runs.y, STUDIES["kink"][0](runs.x))
    study.tell(np.arange(len(runs.y)), runs.y)
    assert path.read_bytes() == (FOLDER / path.name).read_bytes()


def test_an_upgrade_that_is_cut_short_leaves_the_old_file(copy, monkeypatch):
    def fail(*arguments):
        raise KeyboardInterrupt

    study = gas.Study(path := copy("box-sample.study"))
    ids, _ = study.ask()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(study_store, "write_design", fail)
        study.tell(ids[0], 1.0)
    assert path.read_bytes() == (FOLDER / path.name).read_bytes()
    study.tell(ids[0], 1.0)
    assert format_version(path) == 4 and gas.Study(path).ask()[0].tolist() == ids[1:].tolist()


def test_a_finished_study_of_many_outputs_keeps_its_spectrum(copy):
    subspace = gas.Study(copy("wave.study")).result().subspace
    expected = json.loads((FOLDER / "wave.json").read_text())
    assert_numbers({key: getattr(subspace, key) for key in expected}, expected)


def test_a_study_goes_on_with_inputs_that_have_since_become_discrete(copy):
    func, inputs, options = STUDIES["box"]
    model = gas.Model(func, inputs | {"a": stats.randint(0, 3)}, **options)
    with pytest.warns(gas.AnalysisWarning, match="goes on with a as continuous"):
        result = gas.analyze(model, budget=BUDGET, rng=2, checkpoint=copy("box-sample.study"))
    assert len(np.unique(result.runs.x[:, 0])) > 50
    other = gas.Model(func, inputs | {"a": stats.randint(0, 4)}, **options)
    with pytest.raises(ValueError, match="other inputs"):
        gas.analyze(other, budget=BUDGET, rng=2, checkpoint=copy("box-sample.study"))
