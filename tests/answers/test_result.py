"""What a result keeps beside its numbers: runs, diagnostics and true counts."""

import re
import warnings
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from known import Recorder
from runs import BUDGET, INPUTS, assert_same, finish, ridge, with_gaps

import gas
from gas._planning import history

ROOT = Path(__file__).parents[2]
X = gas.Model(ridge, INPUTS).sample(80, rng=0)


def with_warnings(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(), [str(warning.message) for warning in caught]


def test_the_version_is_that_of_the_distribution():
    assert gas.__version__ == metadata.version("global-active-subspace")


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_runs_are_what_the_model_saw_and_gave_also_after_saving(tmp_path, checkpoint):
    func, path = Recorder(with_gaps), tmp_path / "study" if checkpoint else None
    model = gas.Model(func, INPUTS, on_failure="drop")
    (result := gas.analyze(model, budget=BUDGET, rng=0, checkpoint=path)).save(tmp_path / "saved")
    for runs in (result.runs, gas.load(tmp_path / "saved").runs):
        np.testing.assert_array_equal(runs.x, func.points)
        np.testing.assert_array_equal(runs.y, with_gaps(func.points))
        assert np.isnan(runs.y).any() and not (runs.x.flags.writeable or runs.y.flags.writeable)


def test_runs_of_a_table_are_a_copy_of_all_its_rows():
    x, y = X.copy(), {"p": ridge(X), "q": np.where(np.arange(80) == 3, np.inf, X[:, 0])}
    result, _ = with_warnings(lambda: gas.analyze_samples(x, y, dim=1, rng=0, predictor=False))
    x[:] = 0
    np.testing.assert_array_equal(result.runs.x, X)
    assert result.runs.y.shape == (80, 2)
    assert np.argwhere(np.isnan(result.runs.y)).tolist() == [[3, 1]]


def test_runs_past_the_stated_size_are_not_kept(monkeypatch):
    monkeypatch.setattr(history, "MAX_KEPT_NUMBERS", 4 * BUDGET - 1)
    assert gas.analyze(ridge, INPUTS, budget=BUDGET, rng=0).runs is None


def gaps():
    return gas.analyze(gas.Model(with_gaps, INPUTS, on_failure="drop"), budget=BUDGET, rng=0)


@pytest.mark.parametrize(
    "call, codes",
    [
        (lambda: gas.analyze(ridge, INPUTS, budget=BUDGET, rng=0), []),
        (gaps, ["dropped_runs"]),
        (lambda: gas.analyze(lambda x: 0 * x[:, 0], 3, budget=BUDGET, rng=0), ["constant_model"]),
        (lambda: gas.analyze(lambda x: (x**2).sum(1), 3, budget=BUDGET, rng=0), ["no_subspace"]),
        (lambda: gas.analyze(lambda x: x.sum(1) > 6.5, 9, budget=BUDGET, rng=0), ["rare_event"]),
        (
            lambda: gas.analyze_samples(
                np.c_[X, np.ones(80)][[*range(80), 0]], ridge(X)[[*range(80), 0]], rng=0
            ),
            ["constant_columns", "duplicate_rows"],
        ),
    ],
)
def test_each_warning_is_a_diagnostic_with_a_code(call, codes, tmp_path):
    result, messages = with_warnings(call)
    assert [diagnostic.code for diagnostic in result.diagnostics] == codes
    assert [diagnostic.message for diagnostic in result.diagnostics] == messages
    result.save(tmp_path / "saved")
    assert gas.load(tmp_path / "saved").diagnostics == result.diagnostics


def test_the_manual_says_what_to_do_about_every_code():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "gas").rglob("*.py"))
    codes = set(re.findall(r'(?:Diagnostic|notes\.add)\(\s*"(\w+)"', source))
    codes |= set(re.findall(r'"code": "(\w+)"', source))
    page = (ROOT / "docs/diagnostics.md").read_text("utf-8")
    assert codes == set(re.findall(r"^\| `(\w+)` \| [^|]+ \| [^|]+ \|$", page, re.M))


@pytest.mark.slow
def test_a_surrogate_fitted_to_part_of_a_large_budget_counts_only_that_part():
    result = gas.analyze(ridge, INPUTS, budget=100_000, rng=0, predictor=False)
    assert result.surrogate.evaluations == 2**16


def test_a_surrogate_counts_the_runs_that_it_was_fitted_to():
    result, _ = with_warnings(gaps)
    assert result.surrogate.evaluations <= np.isfinite(result.runs.y).sum()
    with_outlier = np.where(np.arange(80) == 5, 50.0, ridge(X))
    result, _ = with_warnings(lambda: gas.analyze_samples(X, with_outlier, rng=0))
    assert (result.evaluations, result.surrogate.evaluations) == (80, 79)


def test_a_finished_study_keeps_its_result_whatever_a_later_fit_would_give(tmp_path, monkeypatch):
    result = finish(gas.Study(path := tmp_path / "study", INPUTS, budget=BUDGET, rng=0))
    before = path.read_bytes()
    monkeypatch.setattr(history.History, "concluded", None)
    assert_same(gas.Study(path).result(), result)
    assert path.read_bytes() == before


def test_a_fault_in_the_planner_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(history.History, "frame_estimates", lambda self: {}["fault"])
    with pytest.raises(KeyError, match="fault"):
        finish(gas.Study(tmp_path / "study", INPUTS, budget=BUDGET, rng=0))
