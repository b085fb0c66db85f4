"""Worker processes that `gas` starts: hangs, crashes, and what is left afterwards."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from runs import INPUTS, assert_same, gone, ridge

import gas

X = np.arange(6.0)[:, None]


@pytest.mark.slow
def test_a_hang_and_a_crash_cost_only_their_own_runs_and_leave_no_process(tmp_path):
    def model(x):
        pids = [os.getpid()]
        if x[0, 0] in (1, 4):
            sleeper = [sys.executable, "-c", "import time; time.sleep(600)"]
            pids += [subprocess.Popen(sleeper, start_new_session=new).pid for new in (False, True)]
        with open(tmp_path / "log", "a") as log:
            print(x[0, 0], *pids, file=log)
        time.sleep({1: 600, 4: 0.5}.get(x[0, 0], 0))
        return os.abort() if x[0, 0] == 4 else 2 * x[:, 0]

    with pytest.warns(gas.AnalysisWarning, match=r"2 of 6 .* at x1=[14]\.0, where it (ran|ended)"):
        y = gas.Model(model, 1, workers=2, timeout=2, on_failure="drop")(X)
    np.testing.assert_array_equal(y, [0, np.nan, 4, 6, np.nan, 10])
    lines = [line.split() for line in (tmp_path / "log").read_text().splitlines()]
    assert sorted(float(line[0]) for line in lines) == [*range(6)]
    assert all(gone(int(pid)) for line in lines for pid in line[1:])


@pytest.mark.slow
def test_by_default_a_hang_is_an_error_that_names_its_point():
    model = gas.Model(
        lambda x: time.sleep(600 * (x[0] == 2)) or 1.0, 1, vectorized=False, timeout=0.5
    )
    with pytest.raises(gas.ModelError, match=r"x1=2\.0, where it ran past its timeout of 0\.5 s"):
        model(X)


@pytest.mark.slow
def test_by_default_a_crash_is_an_error_that_names_its_point():
    model = gas.Model(lambda x: os._exit(3) if x[0] == 2 else 1.0, 1, vectorized=False, workers=1)
    with pytest.raises(gas.ModelError, match=r"x1=2\.0, where it ended its process"):
        model(X[:3])


@pytest.mark.slow
def test_workers_give_the_result_of_the_callers_own_process():
    options = {"budget": 60, "rng": 0, "predictor": False}
    remote = gas.analyze(gas.Model(ridge, INPUTS, workers=2), **options)
    assert_same(remote, gas.analyze(ridge, INPUTS, **options))


@pytest.mark.slow
def test_a_script_may_cache_what_each_worker_loads():
    script = (
        "import functools, itertools, gas\n"
        "counter = functools.cache(lambda: itertools.count())\n"
        "print(gas.Model(lambda x: next(counter()), 1, vectorized=False, workers=1)([[0], [1]]))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[0. 1.]\n"


def test_a_model_that_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(gas.ModelError, match="could not be pickled"):
        gas.Model(lambda x: lock and x[:, 0], 1, workers=1)(X)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"timeout": 1, "executor": ThreadPoolExecutor()}, "cannot be enforced"),
        ({"workers": 1, "executor": ThreadPoolExecutor()}, "not both"),
        ({"workers": 0}, "at least 1"),
        ({"timeout": 0}, "above 0"),
        ({"timeout": "1"}, "number of seconds"),
    ],
)
def test_invalid_worker_options_are_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gas.Model(ridge, INPUTS, **options)


ABANDONED = """
import os, subprocess, time, gas

def model(x):
    stray = "sleep 600 > /dev/null 2>&1 & echo $!"
    pids = [os.getpid(), int(subprocess.check_output(stray, shell=True, env={}))]
    pids.append(int(subprocess.check_output(stray, shell=True, start_new_session=True)))
    print(*pids, flush=True)
    time.sleep(600)

gas.Model(model, 1, vectorized=False, workers=1)([0])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
def test_a_killed_script_leaves_no_worker_and_no_stray_child():
    with subprocess.Popen([sys.executable, "-c", ABANDONED], stdout=subprocess.PIPE) as script:
        pids = [*map(int, script.stdout.readline().split())]
        script.kill()
    assert len(pids) == 3 and all(map(gone, pids))
