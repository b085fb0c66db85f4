"""The library inside a host program: imports, threads, forks and read-only installs."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gas

HOST = """
import json, multiprocessing, os, sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

import gas

try:
    numba.get_num_threads()
except ValueError:
    print(json.dumps(None))
    sys.exit()


@numba.njit
def func(x):
    if x[0] > 100:
        raise ValueError("too hot")
    return np.exp(x[0] - x[1] / 2) + x[2] * x[3]


def job(_=None):
    model = gas.Model(func, [(0, 1)] * 4, vectorized=False)
    subspace = gas.global_active_subspace(model, m1=20_000, rng=0)
    surrogate = gas.fit_surrogate(model, subspace, n=1000, n1=2, rng=0)
    return [*subspace.eigenvalues, *subspace.gammas, *surrogate.pce.coefficients]


def failure():
    try:
        gas.global_active_subspace(gas.Model(func, [(0, 101)] * 4, vectorized=False), rng=0)
    except gas.ModelError as error:
        return str(error)


results = {"two": job(), "layer": numba.threading_layer(), "failure": failure()}
numba.set_num_threads(1)
results["one"] = job()
numba.set_num_threads(2)
with multiprocessing.get_context("fork").Pool(2) as pool:
    results["pool"] = pool.map_async(job, range(2)).get(600)
if not (child := os.fork()):
    os._exit(job() != results["two"])
results["fork"] = os.waitpid(child, 0)[1]
with ThreadPoolExecutor(3) as pool:
    others = pool.map(job, range(12))
    results["threads"] = [*map(job, range(4)), *others]
print(json.dumps(results))
"""


def python(code, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("layer", ["omp", "workqueue"])
def test_threads_and_forks_change_no_bit_of_the_result_and_lose_no_error(layer):
    if not hasattr(os, "fork"):
        pytest.skip("the host program forks")
    host = json.loads(python(HOST, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2"))
    if host is None:
        pytest.skip(f"Numba has no {layer} layer here")
    assert host["layer"] == layer
    assert host["one"] == host["two"]
    assert host["threads"] == [host["two"]] * 16
    assert host["pool"] == [host["two"]] * 2
    assert host["fork"] == 0
    assert "too hot" in host["failure"]


@pytest.mark.slow
def test_importing_compiles_nothing_and_loads_nothing_optional():
    code = """
import gc, sys
import numba
import gas, gas.examples

kernels = [item for item in gc.get_objects() if type(item) is numba.core.registry.CPUDispatcher]
assert kernels and not any(kernel.signatures for kernel in kernels)
heavy = {"matplotlib", "numpoly", "dask", "distributed", "pandas", "sklearn", "scipy.stats"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
try:
    numba.threading_layer()
except ValueError:
    print("idle")
"""
    assert python(code) == "idle\n"


@pytest.mark.slow
def test_an_install_with_nowhere_to_write_a_cache_still_works(tmp_path):
    # A file where each folder should be blocks writing even for the superuser.
    package = tmp_path / "gas"
    shutil.copytree(
        Path(gas.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in (package / "__pycache__", package / "_kernels" / "__pycache__", tmp_path / "no"):
        blocked.touch()
    nowhere = str(tmp_path / "no" / "folder")
    code = "import gas; print(gas.__file__, gas.Model(sum, [(1, 3)]).from_standard([0.5]).item())"
    out = python(code, tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere)
    assert out == f"{package.resolve() / '__init__.py'} 2.0\n"
    assert not list(tmp_path.rglob("*.nbi"))


NESTED = """
import numba, gas

@numba.njit(parallel=True)
def total(x):
    result = 0.0
    for i in numba.prange(len(x)):
        result += x[i]
    return result

@numba.njit
def between(x):
    return total(x)

model = gas.Model(numba.njit(lambda x: between(x) ** 2), 4, vectorized=False)
x = model.sample(1000, rng=0)
assert abs(model(x) - x.sum(axis=1) ** 2).max() < 1e-9
print(abs(gas.global_active_subspace(model, m1=2000, rng=0).basis).min())
"""


@pytest.mark.slow
def test_a_parallel_helper_deep_in_a_model_does_not_abort_the_process():
    assert float(python(NESTED, NUMBA_THREADING_LAYER="workqueue", NUMBA_NUM_THREADS="2")) > 0.4


@pytest.mark.slow
def test_a_model_can_be_debugged_with_numba_disabled():
    script = """
import numba, gas
model = gas.Model(numba.njit(lambda x: (x[0] + x[1]) ** 2), 3, vectorized=False)
assert abs(gas.analyze(model, budget=100, rng=0).mean.value - 2) < 1e-3 and numba.config.DISABLE_JIT
"""
    python(script, NUMBA_DISABLE_JIT="1")
