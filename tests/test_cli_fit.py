"""``gas fit``."""

import re
from pathlib import Path

import numpy as np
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


def test_the_inputs_file_picks_the_columns_and_the_law(cli):
    write_rows("runs.csv", "seconds,c,b,a,u,v", square(X), X[:, ::-1], X[:, 0], 10 * X[:, 1])
    fields = cli("fit runs.csv --output v --output u --inputs inputs.csv --json").json()
    assert (fields["inputs"], fields["dim"], fields["gammas"]) == (list(INPUTS), 2, None)
    assert [output["name"] for output in fields["outputs"]] == ["v", "u"]
    assert [output["mean"] for output in fields["outputs"]] == pytest.approx([20, 0.5], rel=1e-4)


def test_whatever_is_left_out_is_named_in_one_line_each(cli):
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
        ("--output y --dim 4", "at most 3"),
        ("--output y --save runs.csv", "overwrite the table of runs"),
    ],
)
def test_a_mistake_gets_one_line(cli, flags, words):
    write_rows("runs.csv", "a,b,c,y", X, square(X))
    before = Path("runs.csv").read_bytes()
    cli(f"fit runs.csv {flags}").refused(words)
    assert Path("runs.csv").read_bytes() == before
