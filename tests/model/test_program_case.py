"""A case folder as people keep it just works, and a run that stops leaves nothing behind."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cli_support import write
from runs import gone
from scipy import stats

import gas
from gas._model.program.templates import Template

pytestmark = pytest.mark.skipif(not shutil.which("awk"), reason="needs a POSIX shell and awk")
READ, INPUTS = {"y": r"y = (\S+)"}, {"a": (0, 1)}
DOUBLE = """awk '{ print "y =", 2 * $1 }'"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    (folder := tmp_path / "case").mkdir()
    monkeypatch.chdir(folder)
    write("system/deck", "{{a}}\n")
    return folder


def script(path, text):
    write(path, f"#!/bin/sh\n{text}\n")
    Path(path).chmod(0o755)


def values(command, x=(0.25,), model=None, **options):
    program = gas.Program(command, **{"read": READ, "templates": ["system/deck"]} | options)
    return gas.Model(program, INPUTS, **model or {})(np.array(x)[:, None]).ravel().tolist()


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize("files", [[], ["."], ["system", "other"]])
def test_templates_keep_their_folders(files):
    write("other/deck", "{{a}}\n")
    command = ["awk", '{ s += $1 } END { print "y =", s }', "system/deck", "other/deck"]
    assert values(command, templates=["system/deck", "other/deck"], files=files) == [0.5]


@pytest.mark.parametrize("name", ["deck", "system/deck", "{case}/system/deck"])
def test_a_command_may_name_a_template_by_any_of_its_paths(name, case):
    assert values(f"{DOUBLE} {name.format(case=case)}") == [0.5]


@pytest.mark.parametrize("elsewhere", [False, True])
@pytest.mark.parametrize("command", ["{}launch", "sh {}launch"])
def test_a_launcher_and_its_helper_run_in_the_run_s_folder(command, elsewhere, case, monkeypatch):
    script("launch", 'cd "$(dirname "$(readlink -f "$0")")"\nHERE=.\n$HERE/bin/solve | tee log')
    script("bin/solve", f'{DOUBLE} "$PWD/system/deck"')
    before = contents(case)
    monkeypatch.chdir("/" if elsewhere else case)
    command = command.format(f"{case}/" if elsewhere else "./")
    threads = {"executor": ThreadPoolExecutor(4)}
    assert values(command, [0.25] * 20, threads, templates=[case / "system/deck"]) == [0.5] * 20
    assert contents(case) == before


def test_a_python_script_finds_the_filled_deck_and_its_modules_beside_itself(case):
    write("lib/physics.py", "FACTOR = 2")
    deck = "float((pathlib.Path(__file__).resolve().parent / 'system/deck').read_text())"
    write(
        "solve.py", f"import pathlib, lib.physics as physics\nprint('y =', physics.FACTOR * {deck})"
    )
    assert values([sys.executable, case / "solve.py"]) == [0.5]


def test_an_installed_script_runs_where_it_is(tmp_path):
    write(tmp_path / "tool/factor", "2\n")
    script(tmp_path / "tool/run", 'echo y = $(cat "$(dirname "$(readlink -f "$0")")/factor")')
    assert values([tmp_path / "tool/run"]) == [2]
    Path("solver").symlink_to(tmp_path / "tool/run")
    assert values("./solver") == [2]


def test_the_variable_pwd_is_the_run_s_folder():
    code = "import os; print('y =', open(os.environ['PWD'] + '/system/deck').read())"
    assert values([sys.executable, "-c", code]) == [0.25]


def test_a_whole_folder_is_copied_without_its_runs_and_tooling(case, monkeypatch):
    for name in (".git/HEAD", "env/pyvenv.cfg", "runs/old/deck", "mesh/air.gas"):
        write(name, "x")
    gas.Study("beam.study", INPUTS, budget=40)
    Path("empty").mkdir()
    Path("mesh/loop").symlink_to(case)
    monkeypatch.chdir(case.parent)
    options = {"templates": ["case/system/deck"], "files": ["case/."], "folder": "case/runs"}
    assert values(f"{DOUBLE} system/deck", keep="all", **options) == [0.5]
    (run,) = Path("case/runs").glob("gas-run-*")
    found = {path.relative_to(run).as_posix() for path in contents(run)}
    assert found == {
        "system",
        "system/deck",
        "mesh",
        "mesh/air.gas",
        "empty",
        "gas.stdout",
        "gas.stderr",
    }


def read_result(folder):
    return float((folder / "result").read_text().split()[-1])


@pytest.mark.parametrize("read", [{"y": ("result", r"y = (\S+)")}, read_result])
@pytest.mark.parametrize("redirect", [">", ">>"])
def test_an_old_result_is_never_read(read, redirect):
    write("result", "y = 3.0\n")
    solver = ["awk", f'$1 < 0.8 {{ print "y =", 2 * $1 {redirect} "result" }}', "system/deck"]
    with pytest.warns(gas.AnalysisWarning, match="1 of 2 .* did not write"):
        y = values(solver, [0.9, 0.25], {"on_failure": "drop"}, read=read, files=["."], keep="none")
    np.testing.assert_array_equal(y, [np.nan, 0.5])


@pytest.mark.parametrize("read", [{"y": ("result", r"y = (\S+)")}, read_result])
def test_nor_is_an_old_result_to_which_the_solver_appends(read):
    write("result", "y = 3.0\n")
    with pytest.raises(gas.ModelError):
        values(["sh", "-c", "echo >> result"], read=read, files=["."], keep="none")


def test_a_template_that_the_solver_should_rewrite_is_not_read_as_it_was():
    with pytest.raises(gas.ModelError, match="did not write"):
        values("true", read={"y": ("system/deck", r"(\S+)")}, keep="none")


def test_a_function_may_read_an_input_that_is_named_and_a_kept_folder_is_whole():
    write("result", "3.0")
    write("mesh", "x")
    assert values("true", read=read_result, files=[".", "result"], folder="runs", keep="all") == [3]
    (run,) = Path("runs").iterdir()
    assert (run / "mesh").exists()


@pytest.mark.parametrize(
    ("start", "error", "message"),
    [
        (b"#!/bin/sh\r\n", ValueError, "Windows line ends"),
        (b"\xef\xbb\xbf#!/bin/sh\n", ValueError, "byte-order mark"),
        (b"#!/no/such/sh\n", FileNotFoundError, "interpreter '/no/such/sh'"),
    ],
)
def test_a_script_that_cannot_start_is_refused_with_the_cause(start, error, message):
    Path("run.sh").write_bytes(start + b"echo y = 1\n")
    Path("run.sh").chmod(0o755)
    with pytest.raises(error, match=message):
        gas.Program("./run.sh", read=READ)


def test_a_python_solver_that_hangs_shows_what_it_printed(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    code = "import time; print('meshing'); time.sleep(600)"
    with pytest.raises(gas.ModelError, match=r"timeout.*\n    meshing"):
        values([sys.executable, "-S", "-c", code], model={"timeout": 1}, keep="none")


@pytest.mark.parametrize("step", [(Template, "write"), (Path, "write_bytes")])
def test_a_full_disk_stops_the_analysis_and_loses_no_run(step, monkeypatch):
    original, calls = getattr(*step), iter(range(25))

    def until_full(*arguments):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(*arguments)

    program = gas.Program(f"{DOUBLE} deck", templates=["system/deck"], read=READ, folder="runs")
    model = gas.Model(program, INPUTS, on_failure="drop")
    options = {"budget": 40, "rng": 0, "checkpoint": "s.study", "predictor": False}
    with monkeypatch.context() as patch, pytest.raises(OSError, match="no failure of the model"):
        patch.setattr(*step, until_full)
        gas.analyze(model, **options)
    assert not list(Path("runs").iterdir())
    assert np.isfinite(gas.analyze(model, **options).runs.y).all()


def test_a_detached_solver_does_not_survive_the_timeout(case):
    script("launch", f"setsid sh -c 'sleep 600 & echo $! > {case}/pid'\nsleep 600")
    with pytest.raises(gas.ModelError, match="timeout"):
        values("./launch", model={"timeout": 0.5}, keep="none")
    assert gone(int(Path("pid").read_text()))


STOPPED = """
import gas
program = gas.Program("./launch", templates=["system/deck"], read={{"y": "(.)"}}, folder="runs")
gas.Model(program, {{"a": (0, 1)}}, workers={workers})([[0.5]])
"""


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", ["SIGINT", "SIGTERM", pytest.param("SIGKILL", marks=pytest.mark.slow)]
)
def test_a_stopped_script_leaves_no_solver_and_no_folder(name, workers, case):
    script("launch", f"sleep 600 & echo $! > {case}/new; mv {case}/new {case}/pid; wait")
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", code + STOPPED.format(workers=workers)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not os.path.exists("pid") and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(getattr(signal, name))
    assert gone(int(Path("pid").read_text()))
    deadline = time.monotonic() + 10
    while os.listdir("runs") and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not os.listdir("runs")


@pytest.mark.slow
def test_calculix_gives_the_closed_form_of_a_heated_bar(require):
    require(shutil.which("ccx"), "needs CalculiX")
    deck = Path(__file__).parents[2] / "examples/bar/bar.inp"
    program = gas.Program("ccx bar", templates=[deck], read={"u": ("bar.dat", r"^\s+2\s+(\S+)")})
    inputs = {"alpha": stats.norm(1.2e-5, 1e-6), "heating": (50, 150), "length": 2.0}
    result = gas.analyze(gas.Model(program, inputs), budget=80, rng=0)
    # CalculiX prints seven digits.
    np.testing.assert_allclose(result.runs.y[:, 0], result.runs.x.prod(axis=1), rtol=1e-6)
    assert result.mean.value[0] == pytest.approx(1.2e-5 * 100 * 2, rel=1e-4)
