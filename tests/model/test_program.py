"""`gas.Program`, with small shell scripts for solvers."""

import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from cli_support import cli_fixture, write  # noqa: F401
from scipy import stats

import gas

pytestmark = pytest.mark.skipif(not shutil.which("awk"), reason="needs a POSIX shell and awk")
INPUTS, READ = {"a": (0, 1), "b": (1, 3)}, {"y": r"y = (\S+)"}
SUM = ["awk", '{ s += $2 } END { printf "y = %.17g\\n", s }', "deck"]


@pytest.fixture(autouse=True)
def deck(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("deck", "a {{a}}\nb {{ b }}\n")


def script(text, **options):
    """A model that runs a shell script, whose arguments are the two inputs."""
    program = {"read": READ, "folder": "runs"} | options.pop("program", {})
    return gas.Model(
        gas.Program(["sh", "-c", text, "sh", "{{a}}", "{{b}}"], **program), INPUTS, **options
    )


@pytest.mark.slow
def test_a_program_gives_the_analysis_of_the_same_function():
    model = gas.Model(
        gas.Program(SUM, templates="deck", read=READ, folder="runs"), INPUTS, workers=2
    )
    result = gas.analyze(model, budget=40, rng=0, checkpoint="s.study")
    np.testing.assert_array_equal(result.runs.y[:, 0], result.runs.x.sum(axis=1))
    assert model.outputs == ("y",) and not list(Path("runs").iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_a_template_keeps_every_other_byte(encoding):
    text = "* é {x} {{{größe}}}\r\n{{n}},{{n:3d}},{{a:b:12.5e}}\r{{1,2},{3}}\n"
    Path("deck").write_bytes(text.encode(encoding))
    program = gas.Program("echo y = 1", templates=["deck"], read=READ, folder="runs", keep="all")
    gas.Model(program, {"größe": (0, 1), "n": stats.randint(1, 9), "a:b": (-2, 2)})(
        [[0.1 + 0.2, 4, -1.5]]
    )
    expected = "* é {x} {0.30000000000000004}\r\n4,  4,-1.50000e+00\r{{1,2},{3}}\n"
    assert next(Path("runs").glob("*/deck")).read_bytes() == expected.encode(encoding)


def test_a_value_stays_one_word_and_no_shell_is_used():
    program = gas.Program(
        "printf 'y = %s|%s|' {{wind 1:24}} $HOME",
        read=lambda f: len((f / "gas.stdout").read_text()),
    )
    assert gas.Model(program, {"wind 1": (0, 1)})([[0.5]]) == len("y = |$HOME|") + 24


def test_files_and_folders_are_copied_and_a_script_among_them_runs():
    Path("case/system").mkdir(parents=True)
    write("case/system/deck", "a {{a}}\nb {{b}}\n")
    write("run.sh", "#!/bin/sh\nawk '{ s += $2 } END { print s }' case/system/deck > out\n")
    Path("run.sh").chmod(0o755)
    options = {"templates": ["case/system/deck"], "files": ["case", "run.sh"]}
    program = gas.Program("./run.sh", read={"y": ("out", r"^(\S+)$")}, **options)
    assert gas.Model(program, INPUTS)([[0.25, 2]]).tolist() == [[2.25]]
    assert "{{a}}" in Path("case/system/deck").read_text()


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"command": "no-such-solver deck"}, FileNotFoundError, "'no-such-solver' was not found"),
        ({"command": "cat deck > out"}, ValueError, "needs a shell"),
        ({"templates": ["other"]}, FileNotFoundError, "there is no file .*other"),
        ({"files": ["mesh"]}, FileNotFoundError, "there is no file .*mesh"),
        ({"command": "echo {{c}}"}, ValueError, r"in the command, \{\{c\}\} is no input"),
        ({"command": "echo {{a}}", "templates": []}, ValueError, "placeholder for 'b'"),
        ({"command": "echo {{a:4.5f}}"}, ValueError, "overflows its width"),
        ({"command": "echo {{a:d}}"}, ValueError, "cannot write"),
        ({"read": {"y": r"y = \S+"}}, ValueError, "one group"),
        ({"read": {"y": "y = ("}}, ValueError, "no regular expression"),
        ({"read": {"y": ("../out", "(.)")}}, ValueError, "own folder"),
        ({"keep": "some"}, ValueError, "keep must be"),
    ],
)
def test_a_mistake_is_refused_before_any_run(options, error, message):
    with pytest.raises(error, match=message):
        gas.Model(
            gas.Program(**{"command": SUM, "templates": ["deck"], "read": READ} | options), INPUTS
        )


def test_a_format_that_rounds_too_much_is_warned_of():
    with pytest.warns(gas.AnalysisWarning, match="rounds 'a' by up to 0.004"):
        gas.Model(gas.Program("echo {{a:.2f}} {{b:12.5e}}", read=READ), INPUTS)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("echo singular matrix >&2; exit 3", "exited with code 3"),
        ("echo singular matrix", "gave no match"),
        ("echo singular matrix; echo 'y = *****'", "which is no number"),
        ("echo singular matrix; sleep 60 & echo $! > child; wait", "past its timeout of 0.5 s"),
    ],
)
def test_a_failed_run_shows_its_log_and_keeps_its_folder(text, cause):
    with ThreadPoolExecutor(1) as executor, pytest.raises(gas.ModelError, match=cause) as caught:
        script(text, timeout=0.5, executor=executor)([[0.5, 2]])
    (folder,) = Path("runs").absolute().iterdir()
    assert "    singular matrix\n" in str(caught.value) and str(folder) in str(caught.value)
    for child in folder.glob("child"):
        time.sleep(0.1)
        pid = int(child.read_text())
        assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_nothing_outside_a_run_s_folder_is_deleted():
    (
        Path("runs").mkdir(),
        write("runs/notes", "mine"),
        Path("data").mkdir(),
        write("data/mesh", "mine"),
    )
    model = script(
        f"ln -s {Path('data').absolute()} link; exit 1", program={"keep": "none"}, on_failure="drop"
    )
    with pytest.warns(gas.AnalysisWarning, match="folder was not kept"):
        assert np.isnan(model([[0.5, 2]])).all()
    assert [path.name for path in Path("runs").iterdir()] == ["notes"] and Path(
        "data/mesh"
    ).exists()


def test_the_command_line_runs_a_program(cli):
    write("two.csv", "a,0,1\nb,1,3\n")
    write("solve", "#!/bin/sh\nawk '{ s += $2 } END { printf \"y=%.17g\\n\", s }' deck | tee out\n")
    Path("solve").chmod(0o755)
    command = "run --command ./solve --template deck --inputs two.csv --budget 30 --seed 0"
    outputs = cli(f"{command} --read p=y=(.+) --read q@out=y=(.+) --json").json()["outputs"]
    assert [(one["name"], round(one["mean"], 3)) for one in outputs] == [("p", 2.5), ("q", 2.5)]
    cli(command).refused("--read NAME=PATTERN")
    cli(f"{command} --read y=z=(.+)").refused("gave no match", "Its folder is")


@pytest.mark.slow
def test_a_program_runs_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        program = gas.Program(SUM, templates=["deck"], read=READ)
        model = gas.Model(program, INPUTS, executor=client, timeout=30)
        assert model([[0.25, 2], [0.5, 1]]).tolist() == [[2.25], [1.5]]


@pytest.mark.slow
def test_the_filter_example_runs_ngspice(require):
    require(shutil.which("ngspice"), "needs ngspice")
    example = Path(gas.__file__).parents[1] / "examples/filter/run.sh"
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    printed = subprocess.check_output(["sh", example], encoding="utf-8", env=os.environ | path)
    assert float(re.search(r"P\(peak > 4.2\) +(\S+)", printed)[1]) == pytest.approx(
        0.00674, rel=0.05
    )
