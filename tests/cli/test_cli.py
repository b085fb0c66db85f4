"""What all commands share: help, messages, streams, and the demo."""

import argparse
import io
import os
import re
import shlex
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
from cli_support import (  # noqa: F401
    GAS,
    cli_fixture,
    parsed,
    spawned,
    square,
    square_analysis,
    write,
)

import gas
from gas._cli.commands import demo
from gas._cli.parser import build_parser
from gas._model.execution.evaluation import Evaluator

REFERENCE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
COMMANDS = next(
    action.choices
    for action in build_parser()._actions
    if isinstance(action, argparse._SubParsersAction)
)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_shows_examples_that_parse(cli, command):
    examples = cli(f"{command} --help").ok().out.split("example:\n")[1].splitlines()
    assert examples
    for example in examples:
        assert example.strip().startswith(f"gas {command}")
        build_parser().parse_args(shlex.split(example)[1:])


def test_no_arguments_give_the_help(cli):
    assert cli("").ok().out == cli("--help").out


def test_version(cli):
    assert cli("--version").ok().out == f"gas {metadata.version('global-active-subspace')}\n"


def test_the_reference_lists_every_flag_with_its_commands():
    rows = re.findall(r"^\| `(--[\w-]+).*?` \| ([a-z, ]+) \|", REFERENCE, re.MULTILINE)
    listed = {(flag, name) for flag, names in rows for name in names.split(", ")}
    assert listed == {
        (flag, name)
        for name, parser in COMMANDS.items()
        for flag in parser._option_string_actions
        if flag not in ("-h", "--help")
    }


def test_the_reference_lists_every_json_field(cli):
    square_analysis().save("saved.gas")
    fields = cli("report saved.gas --json").json()
    listed = re.findall(r"^\| `(.+?)`", REFERENCE.split("## JSON")[1], re.MULTILINE)
    assert set(listed) == {*fields, *(f"outputs[].{key}" for key in fields["outputs"][0])}


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("analyse", "invalid choice"),
        ("demo piston", "heston"),
        ("run m:f --inputs inputs.csv", "--budget"),
        ("run m:f --budget 1.5", "whole number"),
        ("run m:f --budget 100 --workers 0", "from 1 to"),
        ("run m:f --budget 100 --seed -1", "0 or more"),
        ("run m:f --budget 100 --outputs a,a", "distinct names"),
        ("run m:f --budget 100 --check x", "--check x; see 'gas run --help'"),
        ("ask s --encoding klingon", "unknown encoding"),
        ("fit runs.csv", "--output"),
    ],
)
def test_misuse_gets_one_line(cli, command, words):
    cli(command).refused(words, code=2)


def test_control_characters_in_a_name_do_not_break_the_line(cli):
    cli("report 'two\nlines\x1b[31m'").refused(r"two lines\x1b[31m: no such file")


@pytest.mark.slow
def test_the_default_demo_finds_the_mean_and_the_main_input_of_ebola(cli, monkeypatch):
    monkeypatch.setattr(demo, "_BUDGET", 1000)  # the packaging test runs the full budget
    ran = cli("demo").ok()
    assert ran.err == ""
    assert re.search(r"w1 +\+0\.\d+ psi", ran.out)
    assert float(re.search(r"mean +(\S+)", ran.out)[1]) == pytest.approx(1.4332, abs=1e-3)


@pytest.fixture
def demo_calls(monkeypatch):
    """Replace the demo's costly analysis by a small one, and record each model and seed."""
    calls = []

    def analyze(model, budget, rng):
        calls.append((model, rng))
        return square_analysis()

    monkeypatch.setattr(demo, "analyze", analyze)
    return calls


def test_the_default_demo_is_ebola_in_liberia_and_is_seeded(cli, demo_calls):
    assert "Liberia" in cli("demo").ok().out
    cli("demo ebola").ok()
    (default, seed), (ebola, same_seed) = demo_calls
    assert not default._inputs.difference(ebola._inputs)
    assert isinstance(seed, int) and seed == same_seed


def test_each_demo_analyses_a_different_compiled_model(cli, demo_calls):
    for name in ("ebola", "ebola-sierra-leone", "quadratic", "heston", "ridge"):
        cli(f"demo {name}").ok()
    models = [model for model, _ in demo_calls]
    assert all(Evaluator(model._simulator, 1).compiled for model in models)
    assert len({model._simulator.caller.func for model in models}) == 4
    assert "gamma1" in models[0]._inputs.difference(models[1]._inputs)


def test_demo_draws_a_picture(cli, demo_calls):
    cli("demo --plot Ebola.PNG").ok()
    assert Path("Ebola.PNG").read_bytes().startswith(b"\x89PNG")


def test_only_a_terminal_is_told_of_compiling(cli, demo_calls, monkeypatch):
    assert cli("demo").ok().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "compiles" in cli("demo").ok().err


@pytest.fixture
def non_ascii_analysis(cli):
    gas.analyze(square, {"β": (0, 1), "größe": (1, 3)}, budget=60, rng=0).save("saved.gas")


def test_an_ascii_stream_gets_a_readable_summary(cli, non_ascii_analysis, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
        cli("report saved.gas").ok()
    summary = stream.buffer.getvalue().decode("ascii")
    assert "+/-" in summary and r"\u03b2" in summary


@pytest.mark.slow
def test_an_ascii_locale_gets_exact_csv(non_ascii_analysis):
    write("points.csv", "β,größe\n0.5,2\n")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
    header, _ = parsed(spawned("predict saved.gas points.csv", **locale).ok().out)
    assert header == ["β", "größe", "predicted"]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_ends_quietly_and_loses_no_file(cli):
    write("model.py", "def f(x): return x[:, 0]")
    reading, writing = os.pipe()
    os.close(reading)
    for command in (
        "ask s.study --inputs inputs.csv --budget 200",
        "run model:f --inputs inputs.csv --budget 200 --save saved.gas",
    ):
        done = subprocess.run(GAS + command.split(), stdout=writing, stderr=subprocess.PIPE)
        assert (done.returncode, done.stderr) == (141, b"")
    os.close(writing)
    assert gas.load("saved.gas").subspace.dim == 1
