"""A number that marks a failed run counts as NaN does, and any other number is data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import gas
from gas._runs.markers import marked_values

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")

BOX = [(0, 1)] * 3
X = np.random.default_rng(0).random((200, 3))
SMOOTH = 0.3 + 0.4 * X[:, 0] + 0.2 * X[:, 1]
FAILS = X[:, 2] > 0.8
QUICK = {"rng": 0, "predictor": False}


def failing(marker):
    return lambda x: np.where(x[:, 2] > 0.8, marker, 10 + x[:, 0] + x[:, 1])


def codes(result):
    return [diagnostic.code for diagnostic in result.diagnostics]


@pytest.mark.parametrize(
    "marker", [-999, 9999, -99999999, np.float32(-999.9), -1, 1e20, -1e30, 9.96921e36, 1.797e308]
)
def test_a_conventional_marker_in_a_table_gives_the_result_of_nan(marker):
    result = gas.analyze_samples(X, np.where(FAILS, float(marker), SMOOTH), **QUICK)
    expected = gas.analyze_samples(X, np.where(FAILS, np.nan, SMOOTH), **QUICK)
    assert result.mean.value == expected.mean.value and "failure_marker" in codes(result)
    assert_array_equal(result.runs.y, expected.runs.y)


@pytest.mark.parametrize(
    "y",
    [
        np.maximum(3 * X[:, 0] - 2, -1),
        np.maximum(40 * X[:, 0] - 20, -1),
        np.sign(X[:, 0] - 0.3),
        np.floor(12 * X[:, 0]) - 1,
        np.where(FAILS, 0, 100 + SMOOTH),
        np.minimum(1500 * X[:, 0], 999),
        np.where(FAILS, 999.0, 0.0),
        10 ** (17 + 6 * X[:, 0]),
        1e21 * SMOOTH,
    ],
)
def test_a_plateau_a_sign_a_zero_or_a_large_quantity_is_data(y):
    assert marked_values(y[:, None], None) is None


@given(st.integers(0, 10**6), st.floats(-30, 30), st.floats(0.01, 4))
def test_values_without_a_special_number_never_hold_a_marker(seed, exponent, width):
    y = 10**exponent * np.random.default_rng(seed).lognormal(0, width / 4, (30, 2))
    assert marked_values(y, None) is None


def test_stated_markers_replace_the_conventional_ones():
    y = np.where(FAILS, -9999, SMOOTH)
    assert gas.analyze_samples(X, y, failure_values=[], **QUICK).mean.value == pytest.approx(
        y.mean()
    )
    result = gas.analyze_samples(X, np.where(FAILS, 0, SMOOTH), failure_values=[0], **QUICK)
    assert result.mean.value == pytest.approx(SMOOTH[~FAILS].mean())
    assert codes(result) == ["incomplete_rows"]
    with pytest.raises(TypeError, match="failure_values must be numbers"):
        gas.Model(np.sum, BOX, failure_values="-1")


def test_a_marker_in_one_output_or_an_input_of_a_table_leaves_the_rest():
    result = gas.analyze_samples(X, np.c_[np.where(FAILS, -999, SMOOTH), X[:, 2]], **QUICK)
    assert result.mean.value == pytest.approx([SMOOTH[~FAILS].mean(), X[:, 2].mean()])
    result = gas.analyze_samples(np.c_[X, np.where(FAILS, -999, X[::-1, 0])], SMOOTH, **QUICK)
    assert result.evaluations == (~FAILS).sum()


@pytest.mark.parametrize("stated", [None, [-9999]])
@pytest.mark.parametrize("checkpoint", [None, "s.study"])
def test_a_model_s_marker_is_dropped_as_nan_is(tmp_path, checkpoint, stated):
    options = {"budget": 120, "checkpoint": checkpoint and tmp_path / checkpoint} | QUICK
    model = gas.Model(failing(-9999.0), BOX, on_failure="drop", failure_values=stated)
    result = gas.analyze(model, **options)
    assert result.mean.value == pytest.approx(11, abs=0.1) and "dropped_runs" in codes(result)
    assert_array_equal(np.isnan(result.runs.y), result.runs.x[:, 2] > 0.8)
    assert ("failure_marker" in codes(result)) == (stated is None)


def test_by_default_a_marker_stops_the_analysis_as_nan_does_and_a_checkpoint_goes_on(tmp_path):
    options = {"budget": 120, "checkpoint": tmp_path / "s"} | QUICK
    with pytest.raises(gas.ModelError, match=r"exactly -9999.*on_failure='drop'") as caught:
        gas.analyze(failing(-9999.0), BOX, **options)
    assert caught.value.point[2] > 0.8 and len(caught.value.runs.x)
    model = gas.Model(failing(-9999.0), BOX, failure_values=[])
    assert gas.analyze(model, **options).minimum().value == -9999
    assert gas.Study(tmp_path / "s", predictor=False).result().minimum().value == -9999


def test_a_marker_that_only_aimed_runs_meet_is_no_minimum():
    def func(x):
        return np.where(x.sum(axis=1) < 0.15, -9999.0, 10 + x.sum(axis=1))

    model = gas.Model(func, BOX, on_failure="drop")
    result = gas.analyze(model, budget=60, aim=gas.aim.minimum(), **QUICK)
    assert 10.15 <= result.minimum().value < 10.3 and "failure_marker" in codes(result)


def test_a_study_and_earlier_runs_treat_a_marker_as_a_failure(tmp_path):
    study = gas.Study(tmp_path / "s", BOX, budget=80, on_failure="drop", **QUICK)
    while not study.done:
        ids, x = study.ask()
        study.tell(ids, failing(1e30)(x))
    assert study.result().maximum().value < 12
    with pytest.warns(gas.AnalysisWarning, match="among the earlier runs, .* exactly -9999"):
        result = gas.analyze(failing(11), BOX, budget=30, runs=(X, failing(-9999)(X)), **QUICK)
    assert result.minimum().value > 10


def test_the_paper_s_steps_do_not_count_a_marker():
    with pytest.raises(gas.ModelError, match=r"exactly -9999.*failure_values"):
        gas.global_active_subspace(gas.Model(failing(-9999), BOX), m1=128, rng=0)
    stated = gas.Model(failing(-9999), BOX, failure_values=[-9999], on_failure="drop")
    subspace = gas.global_active_subspace(stated, m1=128, rng=0)
    assert subspace.basis[:, 0] == pytest.approx([0.5**0.5, 0.5**0.5, 0], abs=0.01)
    found = gas.Model(failing(-9999), BOX, on_failure="drop")
    assert gas.estimate_mean(found, subspace, n=256, rng=0).value == pytest.approx(11, abs=0.01)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_curve_that_ends_early_is_a_failed_run_at_a_named_point(vectorized):
    def curve(x):
        return np.ones(20 if x[0] < 0.9 else 17)

    func = (lambda x: [curve(point) for point in x]) if vectorized else curve
    model = gas.Model(func, {"k": (0, 1)}, vectorized=vectorized, outputs=20)
    with pytest.raises(gas.ModelError, match=r"k=0.95.*from 'y18' on") as caught:
        model([[0.5], [0.95]])
    assert caught.value.point == [0.95] and "outputs=" not in str(caught.value)


def test_a_result_of_another_size_names_its_point():
    model = gas.Model(
        lambda x: np.ones(2 + (x[0] > 0.9)), {"k": (0, 1)}, vectorized=False, outputs=2
    )
    with pytest.raises(gas.ModelError, match=r"shape \(3,\)\. That was at k=0.95"):
        model([[0.5], [0.95]])


@pytest.mark.parametrize(
    "y",
    [
        np.where(FAILS, -1, 300 * X[:, 0] ** 0.5),
        np.where(FAILS, -9999, 1.0),
        np.full(200, -9999.0),
    ],
)
def test_a_marker_is_found_among_large_few_or_no_other_values(y):
    assert_array_equal(marked_values(y[:, None], None)[:, 0], y < 0)


def test_a_huge_value_that_is_not_round_may_be_real():
    assert marked_values(np.c_[[3e15, 1.7e16, 2.2e19, 4.603297e24, 4.603297e24]], None) is None


def test_markers_that_fill_the_first_round_cost_what_nan_does():
    def outcome(marker):
        calls = []

        def func(x):
            calls.append(len(x))
            return np.where(x[:, 0] > 0.25, marker, 1 + x.sum(axis=1))

        result = gas.analyze(gas.Model(func, BOX, on_failure="drop"), budget=100, rng=1)
        return calls, result.mean.value

    assert outcome(-9999) == outcome(np.nan)
