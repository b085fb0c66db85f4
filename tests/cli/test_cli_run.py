"""``gas run``."""

import os
import pickle
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from cli_support import GAS, cli_fixture, spawned, square_analysis, write  # noqa: F401

import gas
from gas._base.records import unwrap

RUN = "--inputs inputs.csv --budget 200 --seed 3"
MODEL = """\
import numpy as np
import gas

def f(x):
    open("ran", "a").close()
    return (x[:, 0] + 2 * x[:, 1]) ** 2

def one(x):
    a, b, c = x.tolist()
    return (a + 2 * b) ** 2

def two(x):
    return np.column_stack([x[:, 0], 10 * x[:, 1]])

def fragile(x):
    if x[2] > 0.9:
        raise RuntimeError("no\\nconvergence")
    return one(x)

def named(a, b, c):
    return a

def leaves(x):
    raise SystemExit(0)

def constant(x):
    print("solving")
    return np.full(len(x), 7.0)

inputs = {"a": (0, 1), "b": (1, 3), "c": (-1, 1)}
whole = gas.Model(lambda x: f(x), inputs)
brittle = gas.Model(fragile, inputs, vectorized=False)
"""


@pytest.fixture(autouse=True)
def model_file(cli):
    write("model.py", MODEL)


@pytest.fixture(scope="module")
def expected():
    return square_analysis()


def assert_same(fields, result):
    assert fields["inputs"] == list(result.subspace.names)
    assert fields["evaluations"] == result.evaluations
    np.testing.assert_allclose(fields["directions"], result.subspace.basis.T, atol=1e-9)
    (output,) = fields["outputs"]
    assert output["mean"] == pytest.approx(result.mean.value, rel=1e-10)
    assert output["interval"] == pytest.approx(result.mean.interval(), rel=1e-8)


@pytest.mark.parametrize(
    "target",
    [
        f"model:f {RUN}",
        f"model.py:f {RUN}",
        f"model:one --per-point {RUN}",
        "model:whole --budget 2e2 --seed 3",
    ],
)
def test_run_gives_what_the_library_gives(cli, expected, target):
    assert_same(cli(f"run {target} --json").json(), expected)


def test_a_path_a_package_and_a_name_that_python_also_uses(cli, expected):
    write("my code/helper_of_solver.py", MODEL)
    write("my code/solver.py", "from helper_of_solver import f")
    write("pack/__init__.py", "")
    write("pack/inner.py", "from .base import f")
    write("pack/base.py", MODEL)
    write("signal.py", MODEL)
    for target in ("'my code/solver.py:f'", "pack.inner:f", "signal:f"):
        assert cli(f"run {target} {RUN}").ok().out == f"{expected}\n"
    assert sys.modules["signal"] is signal


def test_outputs_dim_save_and_plot(cli):
    ran = cli(f"run model:two {RUN} --outputs 'u, v' --dim 3 --json --save a.gas --plot a.svg")
    fields = ran.json()
    assert fields["dim"] == 3
    means = {output["name"]: output["mean"] for output in fields["outputs"]}
    assert means == pytest.approx({"u": 0.5, "v": 20}, rel=0.05)
    assert cli("report a.gas --json").json() == fields
    assert "<svg" in Path("a.svg").read_text(encoding="utf-8")


def test_warnings_and_prints_leave_the_json_whole(cli):
    ran = cli(f"run model:constant {RUN} --json")
    (warning,) = ran.json()["warnings"]
    assert [line for line in ran.err.splitlines() if line != "solving"] == [
        f"gas: warning: {warning}"
    ]


def test_a_number_that_is_not_finite_is_null(cli, expected, monkeypatch):
    expected.save("a.gas")
    monkeypatch.setattr(gas.Estimate, "interval", lambda self: (-np.inf, np.nan))
    assert cli("report a.gas --json").json()["outputs"][0]["interval"] == [None, None]


@pytest.mark.parametrize(
    "target", ["model:fragile --per-point --inputs inputs.csv", "model:brittle"]
)
def test_a_failure_names_its_line_and_the_flag_that_drops_it(cli, target):
    command = f"run {target} --budget 400 --seed 0 --checkpoint c.study"
    cli(command).refused("convergence", "model.py, line 17", "--on-failure drop", "kept in c.study")
    assert "dropped" in cli(f"{command} --on-failure drop --json").json()["warnings"][-1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (f"model {RUN}", "module:function"),
        (f"modle:f {RUN}", "no module 'modle'"),
        (f"modle.py:f {RUN}", "modle.py: no such file"),
        (f"model:g {RUN}", "it defines f, one"),
        (f"model:inputs {RUN}", "of type dict"),
        (f"model:named {RUN}", "must take one array"),
        (f"model:one {RUN}", "add --per-point"),
        (f"model:two {RUN}", "with --outputs"),
        (f"model:leaves {RUN}", "sys.exit(0) (model.py, line 24)"),
        (f"model:whole {RUN}", "settles --inputs"),
        ("model:f --budget 200", "needs --inputs"),
        ("model:f --budget 200 --inputs nope.csv", "nope.csv: no such file"),
        ("model:f --budget 10 --inputs inputs.csv", "too small"),
        (f"model:f {RUN} --dim 4", "dim"),
        (f"model:f {RUN} --save no/a.gas", "folder does not exist"),
        (f"model:f {RUN} --save .", "names a folder"),
        (f"model:f {RUN} --save ''", "names a folder"),
        (f"model:f {RUN} --save ./inputs.csv", "overwrite the inputs file"),
        (f"model:f {RUN} --save model.py", "overwrite the model's file"),
        (f"model:f {RUN} --save notes.txt", "no saved analysis"),
        (f"model:f {RUN} --save c --checkpoint ./c", "overwrite the checkpoint"),
        (f"model:f {RUN} --save a.png --plot a.png", "overwrite the file of --save"),
        (f"model:f {RUN} --plot a.docx", ".png"),
        (f"model:f {RUN} --plot a", ".png"),
        (f"model:f {RUN} --checkpoint no/c", "folder does not exist"),
        (f"model:f {RUN} --checkpoint inputs.csv", "not a study"),
    ],
)
def test_a_mistake_gets_one_line_and_costs_no_run_and_no_file(cli, arguments, words):
    def files():
        return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}

    write("notes.txt", "mine")
    before = files()
    cli(f"run {arguments}").refused(words)
    assert files() == before


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def f(x) return 1", "SyntaxError"),
        ("\nimport absent_dependency", "'absent_dependency' (broken.py, line 2)"),
        ("import sys; sys.exit()", "__main__"),
    ],
)
def test_a_module_that_does_not_import(cli, source, words):
    write("broken.py", source)
    cli(f"run broken:f {RUN}").refused(words)


def test_a_missing_plot_extra_is_found_before_the_runs(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    cli(f"run model:f {RUN} --plot a.png").refused("install matplotlib")
    assert not Path("ran").exists()


def test_a_checkpoint_is_resumed_reported_and_never_overwritten(cli, expected):
    cli(f"run model:f {RUN} --checkpoint c.png").ok()
    Path("ran").unlink()
    again = "run model:f --inputs inputs.csv --json --checkpoint c.png"
    assert_same(cli(f"{again} --budget 200").json(), expected)
    assert_same(cli("report c.png --json").json(), expected)
    cli(f"{again} --budget 300").refused("--budget 200, not --budget 300")
    cli(f"{again} --budget 200 --seed 4").refused("--seed 3", "an unset --seed")
    for flag in ("--save", "--plot"):
        cli(f"run model:f {RUN} {flag} c.png").refused("overwrite a study")
    assert not Path("ran").exists()


def test_files_go_to_the_starting_folder_even_if_the_model_changes_it(cli, tmp_path):
    write("away/mover.py", "import os\nos.chdir(os.path.dirname(__file__))\nf = lambda x: x[:, 0]")
    cli(f"run away/mover.py:f {RUN} --save a.gas --checkpoint c.study").ok()
    assert (tmp_path / "a.gas").exists() and (tmp_path / "c.study").exists()


def test_the_result_is_printed_even_if_it_cannot_be_saved(cli):
    write("out/.keep", "")
    write("m.py", "import shutil\nshutil.rmtree('out')\nf = lambda x: x[:, 0]")
    ran = cli(f"run m:f {RUN} --save out/a.gas")
    assert ran.code == 1 and "1 active direction" in ran.out and "a.gas" in ran.err


@pytest.mark.parametrize(
    ("flags", "workers", "timeout"), [("--workers 3", 3, None), ("--timeout 2.5", 1, 2.5)]
)
def test_workers_get_a_lambda_by_importing_it(cli, expected, monkeypatch, flags, workers, timeout):
    models = []

    def run_analysis(model, *settings):
        models.append(model)
        return unwrap(expected)

    monkeypatch.setattr("gas._cli.commands.run.run_analysis", run_analysis)
    cli(f"run model:whole --budget 200 {flags}").ok()
    (model,) = models
    assert (model.workers, model.timeout) == (workers, timeout)
    with warnings.catch_warnings():  # unpickling a target changes how warnings are shown
        func = pickle.loads(pickle.dumps(model.caller.func))
    assert func(np.ones((1, 3))) == 9


NOISY = """\
import atexit, os
atexit.register(os.write, 1, b"at exit\\n")
def _f(x):
    os.write(1, b"from %d\\n" % os.getpid())
    return (x[:, 0] + 2 * x[:, 1]) ** 2
f = lambda x: _f(x)
print("imported by", os.getpid(), flush=True)
"""


@pytest.mark.slow
def test_workers_run_a_lambda_and_nothing_they_print_reaches_the_json(expected):
    write("code/noisy.py", NOISY)
    ran = spawned(f"run code/noisy.py:f {RUN} --workers 2 --json")
    assert_same(ran.json(), expected)
    parent = ran.err.splitlines()[0].removeprefix("imported by ")
    assert "from " in ran.err and f"from {parent}\n" not in ran.err and "at exit" in ran.err


STALLING = """\
import os, time
def f(x):
    with open("log", "a") as log:
        log.write(".")
    if os.path.exists("stall") and os.path.getsize("log") > 100:
        os.write(1, b"stalled\\n")
        time.sleep(600)
    return (x[0] + 2 * x[1]) ** 2
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize(
    ("workers", "stop", "sent"),
    [
        ("", "killpg", signal.SIGINT),
        pytest.param("--workers 2", "killpg", signal.SIGINT, marks=pytest.mark.slow),
        pytest.param("--workers 1", "kill", signal.SIGTERM, marks=pytest.mark.slow),
    ],
)
def test_a_stopped_run_leaves_no_worker_and_resumes(cli, expected, workers, stop, sent):
    write("slow.py", STALLING)
    write("stall", "")
    command = f"run slow:f --per-point {RUN} --checkpoint c.study --json"
    with subprocess.Popen(
        GAS + f"{command} {workers}".split(),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stderr.readline() == "stalled\n"
        getattr(os, stop)(process.pid, sent)
        # The pipe stays open for as long as any worker lives.
        rest = process.communicate(timeout=300)[1].replace("stalled\n", "")
    if sent == signal.SIGINT:
        assert process.returncode == 130
        assert rest.startswith("gas: interrupted; finished runs are kept in c.study")
        assert rest.count("\n") == 1
    Path("stall").unlink()
    Path("log").unlink()
    assert_same(cli(command).json(), expected)
    assert Path("log").stat().st_size < expected.evaluations


@pytest.mark.slow
def test_an_interrupt_that_python_would_ignore_still_ends_the_command():
    write(
        "m.py", "class A:\n    def __del__(self): raise KeyboardInterrupt\nA()\nfrom model import f"
    )
    assert spawned(f"run m:f {RUN}") == (130, "", "gas: interrupted\n")
    assert not Path("ran").exists()


# The first point to arrive always crashes, and the second always hangs, whatever the seed.
FRAGILE = """\
import contextlib, os, pathlib, time
def claims(name, x):
    with contextlib.suppress(FileExistsError), open(name, "x") as file:
        file.write(str(x.tolist()))
    return pathlib.Path(name).read_text() == str(x.tolist())
def f(x):
    if claims("crashed", x):
        os._exit(3)
    if claims("hung", x):
        time.sleep(600)
    return x[0] + x[1]
"""


@pytest.mark.slow
def test_runs_that_crash_or_hang_are_dropped_and_the_study_can_grow(cli):
    write("fragile.py", FRAGILE)
    command = "run fragile:f --per-point --inputs inputs.csv --seed 0 --checkpoint c --json"
    cli(f"{command} --budget 60 --workers 2 --timeout 1 --on-failure drop").ok()
    with pytest.warns(gas.AnalysisWarning, match="dropped"):
        runs = gas.Study("c").result().runs
    failed = {str(x) for x in runs.x[np.isnan(runs.y)].tolist()}
    assert failed == {Path("crashed").read_text(), Path("hung").read_text()}
    cli(f"{command} --budget 90").refused("gas extend STUDY --budget 90")
    assert "budget 90" in cli("extend c --budget 90").ok().err
    cli("extend c --budget 30").refused("cannot be lowered")


@pytest.mark.slow
def test_outputs_take_a_range_and_a_what_if_takes_named_parameters(cli):
    write("m.py", "import numpy as np\ndef f(x):\n    return x[:, :1] * np.arange(1, 5)\n")
    flags = "--outputs 'peak,c_{08..12..2}h' --given a=normal,mean=0.5,sd=0.1"
    given = cli(f"run m.py:f --inputs inputs.csv --budget 40 --seed 0 --json {flags}").json()[
        "given"
    ]
    assert [output["name"] for output in given] == ["peak", "c_08h", "c_10h", "c_12h"]
    assert given[0]["std"]["value"] == pytest.approx(0.1, rel=0.02)
