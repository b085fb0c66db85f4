"""`gas run` keeps its finished runs when it stops, and ``--runs`` takes runs from any file."""

import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from cli_support import GAS, INPUTS, cli_fixture, parsed, square, write, write_rows  # noqa: F401

import gas

MODEL = """
import itertools, pathlib, time
count = itertools.count()

def square(x):
    return (x[0] + 2 * x[1]) ** 2

def fails(x):
    return 1 / 0 if next(count) == 12 else square(x)

def hangs(x):
    if next(count) == 12:
        pathlib.Path("hanging").touch()
        time.sleep(600)
    return square(x)
"""
FLAGS = "--per-point --inputs inputs.csv --budget 40 --no-predictor --seed 0"


def given_runs(cli, files, flags=""):
    """The runs that an analysis has beyond its budget, when it is given these files."""
    write("model.py", MODEL)
    runs = " ".join(f"--runs {file}" for file in files)
    cli(f"run model:square {FLAGS} {runs} {flags} --save new.gas").ok()
    result = gas.load("new.gas")
    count = len(result.runs.x) - result.evaluations
    return result.runs.x[:count], result.runs.y[:count].ravel()


def test_a_failure_keeps_the_finished_runs_in_a_new_file_each_time(cli):
    write("model.py", MODEL)
    write("gas-runs.csv", "mine")
    cli(f"run model:fails {FLAGS}").refused("ZeroDivisionError", "add --runs gas-runs-2.csv")
    header, rows = parsed(Path("gas-runs-2.csv").read_text())
    assert header == ["a", "b", "c", "y"] and len(rows) >= 12
    assert Path("gas-runs.csv").read_text() == "mine"
    x, y = given_runs(cli, ["gas-runs-2.csv"] * 2)
    np.testing.assert_array_equal(np.c_[x, y], rows)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_terminated_command_keeps_them_too(cli):
    write("model.py", MODEL)
    command = [*GAS, "run", "model:hangs", *FLAGS.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not os.path.exists("hanging") and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
        assert "gas-runs.csv keeps the 12 finished runs" in process.stderr.read()
    assert process.returncode == 143


@pytest.mark.slow
def test_runs_come_from_an_analysis_a_study_or_a_table_by_name(cli):
    reordered = dict(reversed(INPUTS.items()))
    options = {"budget": 30, "rng": 1, "predictor": False}
    old = gas.analyze(lambda x: square(x[:, ::-1]), reordered, checkpoint="old.study", **options)
    old.save("old.gas")
    write_rows("old.csv", "id,c,b,a,stress", np.arange(len(old.runs.y)), old.runs.x, old.runs.y)
    for file in ("old.gas", "old.study", "old.csv"):
        x, y = given_runs(cli, [file])
        np.testing.assert_array_equal(x, old.runs.x[:, ::-1])
        np.testing.assert_array_equal(y, old.runs.y)
    cli("ask new.study --inputs inputs.csv --budget 40 --runs old.csv --to points.csv").ok()
    assert gas.Study("new.study").ask()[0][0] == len(old.runs.y)


def test_an_unfinished_study_gives_the_runs_that_it_has(cli):
    study = gas.Study("old.study", INPUTS, budget=100, rng=1)
    ids, x = study.ask()
    study.tell(ids[1:3], square(x[1:3]))
    np.testing.assert_array_equal(given_runs(cli, ["old.study"])[0], x[1:3])


@pytest.mark.parametrize(
    ("header", "words"),
    [("a,b,d,e,y", "no column 'c'"), ("a,b,c,lift,drag", "lift, drag could each hold")],
)
def test_a_table_that_does_not_fit_the_model_is_refused_before_any_run(cli, header, words):
    write("model.py", MODEL)
    write_rows("old.csv", header, np.full((3, 5), 1.0))
    cli(f"run model:hangs {FLAGS} --runs old.csv").refused("old.csv", words)
