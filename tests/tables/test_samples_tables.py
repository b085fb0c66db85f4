"""What `analyze_samples` makes of untidy tables."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gas
from gas._runs.tables.columns import index_columns
from gas._runs.tables.dataset import read_dataset

X = np.random.default_rng(0).uniform(size=(60, 3))
Y = X[:, 0] + 2 * X[:, 1]
COLUMNS = dict(zip("abc", X.T, strict=True))
BOX = {name: (0, 1) for name in "abc"}


def fit(x, y, *args, words, **options):
    with pytest.warns(gas.AnalysisWarning, match=words):
        return gas.analyze_samples(x, y, *args, rng=0, **options)


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@pytest.mark.parametrize(
    "kind", [dict, pd.DataFrame, pa.table, lambda c: pd.DataFrame(c).to_records(False)]
)
def test_columns_are_matched_by_name(kind):
    backwards = kind({name: COLUMNS[name] for name in "cba"})
    gradients = kind({"b": 2 + 0 * Y, "c": 0 * Y, "a": 1 + 0 * Y})
    result = gas.analyze_samples(backwards, Y, BOX, gradients=gradients, rng=0)
    assert result.subspace.names == ("a", "b", "c")
    np.testing.assert_allclose(result.subspace.eigenvalues[0], 5)
    np.testing.assert_allclose([result.surrogate(backwards), result.surrogate(X)], [Y, Y])


def test_named_gradients_of_several_outputs_are_those_of_an_array():
    slopes = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, 3.0]])
    gradients = np.tile(slopes, (60, 1, 1))
    named = {name: gradients[..., j] for j, name in reversed(list(enumerate("abc")))}
    table = read_dataset(COLUMNS, X @ slopes.T, BOX, named)
    np.testing.assert_allclose(table.gradients, gradients)


@pytest.mark.parametrize(
    ("column", "words"), [(np.full(60, 7.0), "'x1' is constant"), (np.arange(60), "row index")]
)
def test_a_constant_or_index_column_gets_no_weight_and_the_surrogate_still_takes_it(column, words):
    order = np.argsort(Y)  # sorted by the output, so that the index would predict it
    x = np.c_[column, X[order]]
    result = fit(x, Y[order], words=words)
    assert not result.subspace.basis[0].any()
    np.testing.assert_allclose(result.surrogate(changed(x, np.s_[:, 0], 1e3)), Y[order])


def test_a_named_index_is_not_needed_for_predictions_and_a_constant_is_drawn_as_it_is():
    x = COLUMNS | {"run_id": 7 * np.arange(60)[::-1], "g": np.full(60, 9.81)}
    with pytest.warns(gas.AnalysisWarning, match="'run_id' is taken for a row index|'g' is const"):
        result = gas.analyze_samples(x, Y, rng=0)
    assert [note.code for note in result.diagnostics] == ["index_columns", "constant_columns"]
    assert result.subspace.names == ("a", "b", "c", "g")
    np.testing.assert_allclose(result.surrogate(x), Y)
    assert (result.subspace.inverse_transform([[0.0]], n=5, rng=0)[:, 3] == 9.81).all()


def test_whole_numbers_that_are_inputs_are_not_taken_for_an_index():
    rng = np.random.default_rng(0)
    levels = np.c_[rng.permutation(30), rng.permutation(30), rng.integers(5, size=30)]
    assert not index_columns(levels.astype(float), "abc").any()
    assert index_columns(levels[:, 1:].astype(float), "bc").tolist() == [True, False]
    sweep = np.arange(30)
    assert gas.analyze_samples(sweep, sweep**2, rng=0).surrogate([2.5]) == pytest.approx(6.25)


@pytest.mark.filterwarnings("ignore:no low-dimensional subspace")
@pytest.mark.parametrize("jitter", [0.0, 1e-8])
def test_duplicates_neither_leak_across_folds_nor_shrink_the_error(jitter):
    rng = np.random.default_rng(1)
    x, noise = X[:20], rng.normal(size=20)
    once = gas.analyze_samples(x, noise, dim=1, rng=0, predictor=False)
    copies = np.tile(x, (5, 1)) + jitter * rng.normal(size=(100, 3))
    often = fit(copies, np.tile(noise, 5), dim=1, predictor=False, words="80 of 100 rows duplicate")
    assert often.surrogate.unexplained == pytest.approx(once.surrogate.unexplained, rel=1e-4)
    assert often.mean.standard_error == pytest.approx(once.mean.standard_error)


def test_repeats_count_in_the_mean_and_their_scatter_in_unexplained():
    x, y = np.vstack([X, X[:30]]), np.append(Y, Y[:30])
    y[:30] += 0.1
    y[60:] -= 0.1
    result = fit(x, y, words="duplicate")
    assert result.mean.value == pytest.approx(y.mean())
    assert result.surrogate.unexplained == pytest.approx(0.01 * 60 / 90 / y.var())


def test_incomplete_rows_are_left_out():
    x = COLUMNS | {"b": changed(X[:, 1], [0, 1], np.nan)}
    result = fit(x, {"f": changed(Y, 2, np.inf)}, words=r"3 of 60 rows .* \(in 'b', 'f'\)")
    assert result.evaluations == 57
    assert result.mean.value == pytest.approx([Y[3:].mean()])


def test_a_row_without_gradients_keeps_its_value():
    gradients = changed(0 * X + [1, 2, 0], (4, 1), np.nan)
    result = fit(X, Y, [(0, 1)] * 3, gradients=gradients, words="1 of 60 rows .* gradients")
    assert (result.evaluations, result.subspace.eigenvalues[0]) == (60, pytest.approx(5))


def test_rows_outside_the_inputs_are_left_out():
    result = fit(changed(X, (5, 1), 1.5), Y, BOX, words="in row 5, 'b' is 1.5")
    assert (result.evaluations, result.mean.value) == (59, pytest.approx(1.5))


def test_an_undeclared_column_is_named():
    result = fit(COLUMNS | {"d": Y**2}, Y, BOX, words="'d' is not among the inputs")
    assert result.subspace.names == ("a", "b", "c")


def test_collinear_columns_are_named():
    x = np.c_[X, X[:, 0] - X[:, 2]]
    result = fit(x, Y, words="'x1', 'x3', 'x4' are collinear")
    np.testing.assert_allclose(result.surrogate(x), Y)


@pytest.mark.parametrize("style", ["%.2f", "%.3f", "%.6f", "%.3g"])
def test_fractions_are_collinear_to_the_digits_written(style):
    fractions = np.char.mod(style, X / X.sum(axis=1, keepdims=True)).astype(float)
    x = np.c_[fractions, np.random.default_rng(1).integers(2, size=60)]
    fit(x, x[:, 0], words="columns 'x1', 'x2', 'x3' are collinear", predictor=False)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"dy_da": np.sin(99 * Y), "d(y)/d(b)": np.cos(99 * Y)}, r"'dy_da', 'd.*' are named like"),
        ({"grad_1": np.sin(99 * Y)}, "'grad_1' is named like a derivative"),
        ({"drag": np.exp(X[:, 0] * X[:, 1] + X[:, 2])}, "'drag' is nearly a function"),
    ],
)
def test_results_among_the_inputs_are_named(extra, words):
    fit(extra | COLUMNS, Y, words=words, predictor=False)


def test_quantities_that_only_sound_like_derivatives_are_not_named():
    x = dict(zip(["duct_diameter", "pressure_gradient", "grade"], X.T, strict=True))
    assert not gas.analyze_samples(x, Y, rng=0, predictor=False).diagnostics


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_without_names_are_taken_as_arrays(frame):
    result = gas.analyze_samples(frame(X), frame(Y), rng=0)
    np.testing.assert_allclose(result.predictor(frame(X))[:, 0], Y)


def test_a_frame_without_names_follows_the_declared_inputs():
    result = gas.analyze_samples(pd.DataFrame(X), Y, BOX, rng=0)
    np.testing.assert_allclose(result.surrogate(X), Y)


@pytest.mark.slow
def test_a_gap_in_one_output_costs_the_others_no_row(tmp_path):
    y = {"u": changed(np.exp(Y), np.s_[::3], np.nan), "v": Y, "w": changed(Y**2, 1, np.inf)}
    fit(X, y, words="used for the other outputs").save(tmp_path / "a.gas")
    result, whole = gas.load(tmp_path / "a.gas"), np.c_[np.exp(Y), Y, Y**2]
    values = np.ma.masked_invalid(np.column_stack(list(y.values())))
    assert result.evaluations == 60
    np.testing.assert_allclose(result.mean.value, values.mean(axis=0))
    errors = values.std(axis=0, ddof=1) / values.count(axis=0) ** 0.5
    np.testing.assert_allclose(result.mean.standard_error, errors)
    np.testing.assert_allclose([result.predictor(X), result.surrogate(X)], [whole] * 2, atol=0.05)


@pytest.mark.parametrize("value", [40.0, -7000.0])
def test_an_outlying_value_is_named_and_spoils_only_the_figures_that_count_it(value):
    y = changed(Y, 20, value)
    result = fit(X, y, words=r"outliers in 1 row \(20, counting")
    np.testing.assert_allclose(result.surrogate(X), Y)
    assert result.mean.value == pytest.approx(y.mean())
    assert result.surrogate.unexplained == pytest.approx(np.mean((y - Y) ** 2) / y.var())


def test_an_outlying_input_is_named_and_its_row_still_counts_in_the_mean():
    result = fit(changed(X, (9, 0), 800), Y, words=r"'x1' is far out in 1 row \(9,")
    np.testing.assert_allclose(result.surrogate(X), Y)
    assert result.mean.value == pytest.approx(Y.mean())


def test_the_tail_of_a_steep_function_is_not_taken_for_outliers():
    x = np.random.default_rng(0).normal(size=(300, 2))
    y = np.exp(x[:, 0])
    result = gas.analyze_samples(x, y, rng=0)
    assert result.surrogate(x)[y.argmax()] == pytest.approx(y.max(), rel=0.01)


def test_a_constant_output_is_named():
    result = fit(X, np.full(60, 3.0), words="constant")
    assert (result.mean.value, result.mean.standard_error, *result.surrogate(X[0])) == (3, 0, 3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y": Y[1:]}, "x has 60 rows and y has 59"),
        ({"x": X[:5], "y": Y[:5]}, "at least 8"),
        ({"x": X.round()[:, :2]}, "only 4 distinct points"),
        ({"x": 0 * X}, "every column of x is constant"),
        ({"x": np.ones((60, 501))}, "limits are 500"),
        ({"x": COLUMNS | {"b": Y[1:]}}, "'a' has 60 rows and 'b' has 59"),
        ({"x": COLUMNS | {"b": np.nan * Y}}, "remove 'b'"),
        ({"x": COLUMNS | {"b": ["1", "2", "x"] * 20}}, "column 'b' of x must be an array of real"),
        ({"x": COLUMNS, "y": {"a": Y}}, "'a' is both an output and a column of x"),
        ({"x": COLUMNS, "inputs": 3}, "no columns named 'x1'"),
        ({"x": pd.DataFrame(COLUMNS), "y": pd.Series(Y)[::-1]}, "different orders"),
        ({"y": 1e200 * Y}, "cannot be squared"),
        ({"inputs": 2}, "x has 3 columns and inputs declares 2"),
        ({"inputs": [(5, 6)] * 3}, "60 of 60 rows lie outside"),
        ({"gradients": X[:, :2]}, r"gradients must have shape \(60, 3\)"),
        ({"x": COLUMNS, "gradients": {"a": Y}}, "gradients has no columns named 'b'"),
        ({"x": COLUMNS, "gradients": COLUMNS | {"c": 1.0}}, "'c' of gradients must have shape"),
        ({"x": dict(reversed(COLUMNS.items())), "inputs": BOX, "gradients": X}, "ambiguous"),
        ({"dim": 4}, "dim must be at most 3"),
    ],
)
def test_a_table_that_cannot_be_fitted_is_refused_with_the_cause(arguments, words):
    with pytest.raises(ValueError, match=words):
        gas.analyze_samples(**{"x": X, "y": Y} | arguments)


def _linear_table(n=60):
    x = np.random.default_rng(0).uniform(1, 2, (n, 3))
    return x, x @ [1, 2, 3] + x[:, 0] ** 2


def test_far_out_rows_count_in_every_answer_about_the_rows():
    x, _ = _linear_table(100)
    x[:3, 0] += 45
    with pytest.warns(gas.AnalysisWarning, match="far out"):
        result = gas.analyze_samples(x, y := x.sum(axis=1), rng=0)
    assert result.mean.value == pytest.approx(y.mean())
    assert result.std().value == pytest.approx(y.std(ddof=1))
    assert result.probability(above=10).value == pytest.approx(0.03)


@pytest.mark.parametrize("digits", [3, 15])
@pytest.mark.parametrize("count", [1, 4])
def test_rows_of_statistics_are_left_out(count, digits):
    table = np.column_stack(_linear_table())
    statistics = [
        table.mean(axis=0),
        table.std(axis=0, ddof=1),
        table.min(axis=0),
        table.max(axis=0),
    ]
    whole = np.vstack([table, np.round(statistics[:count], digits)])
    with pytest.warns(gas.AnalysisWarning, match="60.*summary of the other rows"):
        result = gas.analyze_samples(whole[:, :3], whole[:, 3], rng=0, predictor=False)
    assert result.evaluations == 60


def test_a_centre_point_is_no_summary():
    x = np.array([*itertools.product([0.0, 1.0], repeat=4), [0.5] * 4])
    assert gas.analyze_samples(x, x @ [1, 2, 3, 5], rng=0, predictor=False).evaluations == 17


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_two_rows_in_other_units_are_named_in_a_short_table(factor):
    x, y = _linear_table(16)
    x[[2, 9], 1] *= factor
    with pytest.warns(gas.AnalysisWarning, match="'x2' is far out in 2 rows"):
        assert gas.analyze_samples(x, y, rng=0, predictor=False).surrogate.unexplained < 0.01


def test_columns_named_as_differentials_are_taken_for_gradients():
    x, y = _linear_table()
    columns = {"A": x[:, 0], "B": x[:, 1], "dA": 1 + 2 * x[:, 0] * x[:, 1], "dB": np.exp(x[:, 0])}
    with pytest.warns(gas.AnalysisWarning) as caught:
        gas.analyze_samples(columns, y, rng=0, predictor=False)
    assert any("'dA', 'dB' are named like a derivative." in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore:.*groups of related runs")
@pytest.mark.parametrize("d, correlation", [(5, None), (20, None), (3, np.eye(3) / 2 + 0.5)])
@pytest.mark.slow
def test_the_runs_of_analyze_follow_their_inputs(d, correlation):
    model = gas.Model(lambda x: np.exp(0.7 * x[:, 0]) + np.abs(x[:, 1]), d, correlation=correlation)
    planned = gas.analyze(model, budget=300, rng=0)
    table = gas.analyze_samples(planned.runs.x, planned.runs.y, d, correlation=correlation, rng=0)
    assert {note.code for note in table.diagnostics} <= {"related_rows"}
    assert table.mean.standard_error < 4 * planned.mean.standard_error
    truth = np.exp(0.49 / 2) + (2 / np.pi) ** 0.5
    assert abs(table.mean.value - truth) < 3 * table.mean.standard_error


def test_a_correlation_needs_inputs():
    with pytest.raises(TypeError, match="give inputs too"):
        gas.analyze_samples(*_linear_table(), correlation=np.eye(3))
