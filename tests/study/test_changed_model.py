"""A study is resumed only with a model that still gives its values."""

import functools
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
from cli_support import cli_fixture, write  # noqa: F401
from runs import INPUTS, Recorded, assert_same, finish, ridge

import gas
from gas._model.fingerprint import fingerprint


@pytest.fixture
def run(tmp_path):
    def run(func, budget=60, **options):
        model = gas.Model(func, INPUTS, **options)
        path = tmp_path / "runs.study"
        return gas.analyze(model, budget=budget, rng=0, checkpoint=path, predictor=False)

    return run


def scaled(factor, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: factor * ridge(x) + noise * rng.normal(size=len(x))


@pytest.mark.parametrize("factor", [1000, 1.01])
@pytest.mark.parametrize("budget", [60, 90])
def test_a_changed_model_is_refused_and_the_study_is_untouched(run, tmp_path, factor, budget):
    first = run(scaled(1))
    gas.Study(path := tmp_path / "runs.study").extend(budget)
    before, changed = path.read_bytes(), Recorded(scaled(factor))
    with pytest.raises(ValueError, match=r"has changed.*now gives.*start afresh"):
        run(changed, budget)
    assert changed.sizes == [1] and path.read_bytes() == before
    np.testing.assert_array_equal(run(scaled(1), budget).runs.y[:60], first.runs.y)


def test_an_edit_that_changes_no_value_costs_one_run_once(run):
    expected = run(ridge)
    for sizes in ([1], []):
        assert_same(run(edited := Recorded()), expected)
        assert edited.sizes == sizes


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [None, True])
def test_noise_is_allowed_for_and_a_change_beyond_it_is_not(run, noisy):
    expected = run(scaled(1, 0.05), noisy=noisy).mean.value
    for seed in range(1, 4):
        assert run(scaled(1, 0.05, seed), noisy=noisy).mean.value == expected
    with pytest.raises(ValueError, match="has changed"):
        run(scaled(1.3, 0.05), noisy=noisy)


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_a_constant_model_is_compared_too(run):
    run(lambda x: np.full(len(x), 2.0))
    with pytest.raises(ValueError, match=r"it gave 2, and now gives 2\.5"):
        run(lambda x: np.full(len(x), 2.5))


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_a_large_change_of_a_rough_model_is_not_taken_for_noise(run):
    run(lambda x: np.sin(40 * x.prod(axis=1)) + 2)
    with pytest.raises(ValueError, match="has changed"):
        run(lambda x: 2 * (np.sin(40 * x.prod(axis=1)) + 2))


def test_one_changed_output_among_several_is_named(run):
    def model(factor):
        return lambda x: np.c_[1e6 * ridge(x), factor * x[:, 2]]

    run(model(1), outputs=["lift", "drag"])
    with pytest.raises(ValueError, match="it gave 'drag' = "):
        run(model(2), outputs=["lift", "drag"])


def test_a_model_that_now_fails_is_refused_even_if_failures_are_dropped(run):
    run(ridge, on_failure="drop")
    with pytest.raises(gas.ModelError, match=r"has changed.*now fails"):
        run(lambda x: np.nan * x[:, 0], on_failure="drop")


def test_a_study_with_no_fingerprint_goes_on_as_before(run, tmp_path):
    expected = finish(gas.Study(tmp_path / "runs.study", INPUTS, budget=60, rng=0, predictor=False))
    assert_same(run(other := Recorded(scaled(2))), expected)
    assert not other.calls


SOURCE = """
import functools, numba, numpy as np
SCALE, TABLE, UNUSED = 2, np.array([1.5, 2.5]), 7
@numba.njit
def compiled(x): return x + 3
@functools.cache
def cached(): return 4
class Solver:
    order = 5
    def __init__(self): self.mesh = {"size": 6, "faces": {"top", "left", "right"}}
    def solve(self, x): return x * self.order + 8
solver = Solver()
def model(x, shift=9):
    return [np.sin(solver.solve(v)) for v in compiled(x)] * SCALE * TABLE * cached()  # a remark
"""


def fingerprint_of(source):
    exec(source, names := {"__name__": "__main__"})
    return fingerprint(names["model"])


@pytest.mark.parametrize(
    ("old", "new"),
    [*((digit, "1") for digit in "345689"), ("= 2,", "= 1,"), ("1.5", "1.6"), ("sin", "cos")],
)
def test_a_fingerprint_sees_all_that_a_function_uses(old, new):
    assert fingerprint_of(SOURCE.replace(old, new)) != fingerprint_of(SOURCE)


@pytest.mark.parametrize(
    "source",
    [
        "class P:\n    @classmethod\n    def k(c): return 1\ndef model(x): return P.k()",
        "def model(x): return model.k\nmodel.k = 1",
        "import types\nC = types.MappingProxyType({'k': 1})\ndef model(x): return C['k']",
        "import types\nC = types.ModuleType('c')\nC.k = 1\ndef model(x, c=C): return c.k",
        "import functools\nclass Scaled:\n    def __init__(s, f, k):\n        s.k = k\n"
        "        functools.update_wrapper(s, f)\nmodel = Scaled(abs, 1)",
    ],
)
def test_a_fingerprint_sees_data_however_it_is_held(source):
    assert fingerprint_of(source) == fingerprint_of(source)
    assert fingerprint_of(source.replace("1", "2")) != fingerprint_of(source)


def test_a_fingerprint_ignores_what_cannot_change_a_value():
    edited = "\n\n" + SOURCE.replace("7", "1").replace("a remark", "another")
    assert fingerprint_of(edited) == fingerprint_of(SOURCE)


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_another_process():
    code = f"{SOURCE}\nfrom gas._model.fingerprint import fingerprint\nprint(fingerprint(model))"
    variables = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, env=variables)
    assert printed.strip() == fingerprint_of(SOURCE)


def test_wrappers_and_objects_that_do_not_pickle_have_fingerprints():
    def forms(factor):
        lock = threading.Lock()
        plain = functools.partial(np.multiply, factor)
        return [plain, Recorded(plain), lambda x: lock and factor, numba.njit(lambda x: factor * x)]

    assert [*map(fingerprint, forms(1))] == [*map(fingerprint, forms(1))]
    assert len({*map(fingerprint, forms(1) + forms(2))}) == 8


@pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")
@pytest.mark.parametrize("edited", ["deck", "factor"])
def test_an_edited_deck_or_file_is_refused_by_the_command(cli, edited):
    write("deck", '{ print "y =", 1 * $1 * ({{a}} + {{b}} + {{c}}) }')
    write("factor", "1 ")
    command = (
        "run --command 'awk -f deck factor' --template deck --file factor --read 'y=y = (.+)' "
        "--inputs inputs.csv --budget 40 --no-predictor --checkpoint s.study"
    )
    assert cli(command).ok().out == cli(command).ok().out
    write(edited, Path(edited).read_text().replace("1 ", "1000 ", 1))
    cli(command).refused("has changed", "another file name for --checkpoint")


def test_a_module_that_the_function_imports_counts(cli):
    write("model.py", "def f(x):\n    import physics\n    return physics.FACTOR * x.sum(axis=1)\n")
    write("physics.py", "FACTOR = 1")
    command = "run model:f --inputs inputs.csv --budget 40 --no-predictor --checkpoint s.study"
    cli(command).ok()
    write("physics.py", "FACTOR = 1000")
    del sys.modules["physics"]
    cli(command).refused("has changed")
