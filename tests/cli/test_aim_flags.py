"""Searching for a design, and aiming at several limits, from the command line."""

import pytest
from cli_support import cli_fixture, write  # noqa: F401

MODEL = """
import numpy as np

def f(x):
    return np.c_[x[:, 0], x[:, 1] + x[:, 2] - 2 * x[:, 0]]
"""
INPUTS = "t,uniform,0,3\np,normal,1,0.3\nq,normal,0,0.4\n"
RUN = "run m.py:f --inputs in.csv --outputs mass,sag --budget 60 --seed 0"


def test_the_design_is_in_the_json_and_in_the_saved_result(cli):
    write("m.py", MODEL)
    write("in.csv", INPUTS)
    flags = "--design t --minimize mass --above sag=0 --risk 2.275% --json --save a.gas"
    found = cli(f"{RUN} {flags}").json()
    (design,) = found["aims"]
    assert design["passes"] is True and found["warnings"] == []
    assert 1 < design["x"]["t"] == design["cost"]["value"] < 1.01
    assert design["active_limits"] == {"sag > 0": 1} and design["active_bounds"] == {}
    assert cli("report a.gas --json").json()["aims"] == [design]
    assert "P(sag > 0)" in cli("report a.gas --given t=1.1").ok().out.split("Given that")[1]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--design t --minimize mass --above sag=0", "--risk"),
        ("--design t --above sag=0 --risk 0.1", "--minimize"),
        ("--design p --minimize mass", "has a distribution"),
        ("--design t --minimize mass --above 0 --risk 0.1", "NAME=X"),
        ("--minimize mass", "--design"),
    ],
)
def test_bad_flags_are_refused_before_any_run(cli, flags, words):
    write("m.py", "def f(x):\n    raise SystemExit\n")
    write("in.csv", INPUTS)
    cli(f"{RUN} {flags}").refused(words)


@pytest.mark.slow
def test_several_limits_are_aimed_at_together_to_a_tolerance(cli):
    write("m.py", "def f(x):\n    return x[:, 1:]\n")
    write("in.csv", INPUTS)
    flags = "--budget 200 --aim --any --above mass=1.9 --below sag=-1.2 --tolerance 10% --json"
    found = cli(f"{RUN} {flags}").json()
    assert found["evaluations"] < 50 and found["aims"][0]["tolerance"] == 0.1
    assert found["any"]["value"] == pytest.approx(0.0027, rel=0.05)
    cli(f"{RUN} --above mass=2 --tolerance 0.1").refused("--aim")
