"""``gas fit``."""

import functools
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cli_support import INPUTS, cli_fixture, parsed, square, write, write_rows  # noqa: F401

import gas

X = np.random.default_rng(0).uniform([0, 1, -1], [1, 3, 1], (60, 3))
COLUMNS = dict(zip("abc", X.T, strict=True))


def test_fit_gives_what_the_library_gives_and_saves_a_surrogate(cli):
    write_rows("runs.csv", "a,Lift,b,c", X[:, 0], square(X), X[:, 1:])
    expected = gas.analyze_samples(COLUMNS, {"Lift": square(X)}, rng=0)
    assert cli("fit runs.csv --output lift --save a.gas").ok().out == f"{expected}\n"
    header, rows = parsed(cli("predict a.gas runs.csv").ok().out)
    assert header == ["a", "b", "c", "predicted_Lift"]
    np.testing.assert_allclose(rows[:, 3], square(X), rtol=1e-4)


def test_the_inputs_file_picks_the_columns_and_their_distributions(cli):
    write_rows("runs.csv", "seconds,c,b,a,u,v", square(X), X[:, ::-1], X[:, 0], 10 * X[:, 1])
    fields = cli("fit runs.csv --output v --output u --inputs inputs.csv --json").json()
    assert (fields["inputs"], fields["dim"], fields["gammas"]) == (list(INPUTS), 2, None)
    assert [output["name"] for output in fields["outputs"]] == ["v", "u"]
    assert [output["mean"] for output in fields["outputs"]] == pytest.approx([20, 0.5], rel=1e-4)


def test_each_column_or_row_that_is_left_out_gets_one_warning(cli):
    rows = [f"{i},ok,{a},{b},5,{a + b}" for i, (a, b, _) in enumerate(X)]
    rows[4] = "4,failed,0.5,2,5,#N/A"
    write("runs.csv", "\n".join(["run,status,a,b,fixed,y", *rows]))
    ran = cli("fit runs.csv --output y --json")
    assert ran.json()["evaluations"] == 59
    lines = ran.err.splitlines()
    assert all(line.startswith("gas: warning: runs.csv: ") for line in lines)
    for words in ("'status'", "'run'", "'fixed'", "missing"):
        assert sum(words in line for line in lines) == 1


def test_rows_are_named_by_their_lines(cli):
    x, y = X.copy(), X[:, 0] + X[:, 1] + 0.01 * np.sin(1000 * X[:, 2])
    x[10, 0], y[20] = 9, 15
    write_rows("runs.csv", "a,b,c,y", x, y)
    ran = cli("fit runs.csv --output y --inputs inputs.csv --json")
    for text in (ran.err, " ".join(ran.json()["warnings"])):
        assert "on line 12, 'a' is 9" in text and re.search(r"\(lines? [\d, ]*\b22\b", text)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--output z", "no column 'z' among 'a'"),
        ("--output y --output y", "given twice"),
        ("--output a --inputs inputs.csv", "also an input"),
        ("--output y --output a --output b --output c", "no other column"),
        ("--output y --exclude z*", "--exclude z*: it matches no column"),
        ("--output y --gradients c", "needs one for each of the inputs a, b"),
        ("runs.csv --output y", "adds no column"),
        ("--output y --dim 4", "at most 3"),
        ("--output y --save runs.csv", "overwrite the table of runs"),
    ],
)
def test_a_mistake_gets_one_line(cli, flags, words):
    write_rows("runs.csv", "a,b,c,y", X, square(X))
    before = Path("runs.csv").read_bytes()
    cli(f"fit runs.csv {flags}").refused(words)
    assert Path("runs.csv").read_bytes() == before


@functools.cache
def library_result():
    return gas.analyze_samples(COLUMNS, square(X), rng=0, predictor=False)


def fit_like_the_library(cli, arguments):
    """Require the directions and the mean of `square` on `X`, and return the JSON."""
    fields, expected = cli(f"fit {arguments} --json").json(), library_result()
    np.testing.assert_allclose(fields["directions"], expected.subspace.basis.T, atol=1e-6)
    assert fields["outputs"][0]["mean"] == pytest.approx(expected.mean.value)
    return fields


def write_runs_with_gradients(headings):
    """Write the derivatives by b, c and a, in that order, under these `headings`."""
    slope = 2 * (X[:, 0] + 2 * X[:, 1])
    write_rows("runs.csv", f"a,b,c,y,{headings}", X, square(X), 2 * slope, 0 * slope, slope)


def test_gradient_columns_that_are_taken_for_inputs_get_a_warning(cli):
    write_runs_with_gradients("dy_db,dy_dc,dy_da")
    assert "named like a derivative" in cli("fit runs.csv --output y").ok().err


def test_gradient_columns_name_every_input_or_are_taken_in_order(cli):
    write_runs_with_gradients("g2,g3,g1")
    assert not fit_like_the_library(cli, "runs.csv --output y --gradients g1,g2,g3")["warnings"]
    write_runs_with_gradients("g_b,g_z,g_a")
    cli("fit runs.csv --output y --gradients 'g_*'").refused("named for the input 'c'")


@pytest.mark.parametrize(
    "flags", ["--exclude 'dy_*'", "--columns a,b --columns c", "--gradients 'DY_d?'"]
)
def test_gradient_columns_can_be_excluded_or_used(cli, flags):
    write_runs_with_gradients("dy_db,dy_dc,dy_da")
    assert not fit_like_the_library(cli, f"runs.csv --output y {flags}")["warnings"]


@pytest.mark.parametrize(
    ("header", "flags"),
    [("", "--output y"), ("", "--output x4"), ("0,1,2,3", "--output y"), ("# runs", "--output y")],
)
def test_a_file_without_a_header_is_taken_in_order(cli, header, flags):
    write_rows("runs.csv", header, X, square(X))
    assert fit_like_the_library(cli, f"runs.csv {flags} --save a.gas")["evaluations"] == 60
    write_rows("points.csv", "", X)
    ran = cli("predict a.gas points.csv").ok()
    assert "taken in order as x1, x2, x3" in ran.err
    np.testing.assert_allclose(parsed(ran.out)[1][:, 3], square(X), rtol=1e-6)


def test_two_files_are_paired_by_position_or_by_their_ids(cli):
    write_rows("x.csv", "", X), write_rows("y.csv", "", square(X))
    fit_like_the_library(cli, "x.csv y.csv --output y")
    write_rows("x.csv", "id,a,b,c", np.arange(60), X)
    write_rows("y.csv", "y,id,drag", np.c_[square(X), np.arange(60), X[:, 0]][::-1])
    assert fit_like_the_library(cli, "x.csv y.csv --output y")["inputs"] == ["a", "b", "c"]
    write_rows("y.csv", "y,ID,a", np.c_[square(X), np.arange(60), X[:, 1]])
    cli("fit x.csv y.csv --output y").refused("column 'a' differs")
    pd.DataFrame(COLUMNS).to_csv("x.csv"), pd.DataFrame({"y": square(X)})[::-1].to_csv("y.csv")
    fit_like_the_library(cli, "x.csv y.csv --output y")
    write_rows("y.csv", "y", square(X)[1:])
    cli("fit x.csv y.csv --output y").refused("59 rows", "60")


def test_a_workbook_is_read_from_the_sheet_with_the_output(cli):
    book = openpyxl.Workbook()
    book.active.append(["Notes", 1])
    for title in ("Runs", "Old"):
        sheet = book.create_sheet(title)
        for row in [["A study"], [], [None, *"abcy"], *([None, *x] for x in np.c_[X, square(X)])]:
            sheet.append(row)
        book.save(f"{title}.xlsx")
    fit_like_the_library(cli, "Runs.xlsx --output y --decimal ,")
    cli("fit Old.xlsx --output y").refused("'Runs', 'Old'", "--sheet")
    fit_like_the_library(cli, "Old.xlsx --output y --sheet runs")


def test_a_column_of_true_and_false_is_an_input(cli):
    flap = X[:, 2] > 0
    pd.DataFrame({"a": X[:, 0], "flap": flap, "y": X[:, 0] + flap}).to_csv("runs.csv", index=False)
    fields = cli("fit runs.csv --output y --json").json()
    assert fields["inputs"] == ["a", "flap"] and fields["outputs"][0]["unexplained"] < 1e-12


def test_fit_can_skip_the_predictor(cli):
    write_rows("runs.csv", "a,b,c,y", X, square(X))
    cli("fit runs.csv --output y --no-predictor --save a.gas").ok()
    assert gas.load("a.gas").predictor is None


def test_labelled_statistics_below_a_table_are_left_out(cli):
    frame = pd.DataFrame(COLUMNS | {"y": square(X)})
    labels = {"mean": "Average", "std": "StDev", "min": "Min", "max": "Max"}
    pd.concat([frame, frame.agg([*labels]).rename(labels)]).to_csv("runs.csv", index_label="run")
    outcome = cli("fit runs.csv --output y --json --no-predictor")
    assert "line 62: left out 'Average', 'StDev'" in outcome.err
    assert outcome.json()["evaluations"] == 60


def test_two_files_with_default_headings_get_advice(cli):
    pd.DataFrame(X).to_csv("x.csv"), pd.DataFrame(square(X)).to_csv("y.csv")
    cli("fit x.csv y.csv --output 0").refused("only default headings", "--output y")


@pytest.mark.parametrize("flags", ["", "--exclude real_name"])
def test_two_files_are_paired_by_ids_of_which_one_is_a_word(cli, flags):
    x = np.random.default_rng(0).random((30, 2))
    ids = [*range(29), "base"]
    write(
        "par.csv",
        "real_name,k,s\n" + "".join(f"{i},{k},{s}\n" for i, (k, s) in zip(ids, x, strict=True)),
    )
    rows = [f"{i},{2 * k + s}\n" for i, (k, s) in zip(ids, x, strict=True)]
    write("obs.csv", "real_name,head\n" + "".join(rows[::-1]))
    fields = cli(f"fit par.csv obs.csv --output head --no-predictor --json {flags}").json()
    assert fields["inputs"] == ["k", "s"] and fields["outputs"][0]["unexplained"] < 1e-12


@pytest.mark.parametrize(
    ("flags", "kept"), [("", 20), ("--failure-values none", 30), ("--failure-values -1", 20)]
)
def test_a_flag_states_the_failure_markers(cli, flags, kept):
    x = np.random.default_rng(0).random(30)
    write(
        "runs.csv", "a,y\n" + "".join(f"{a},{-1 if i % 3 == 0 else a}\n" for i, a in enumerate(x))
    )
    assert (
        cli(f"fit runs.csv --output y --no-predictor --json {flags}").json()["evaluations"] == kept
    )
