"""Models that work in the caller's process must work on `gas`'s workers too."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.extending import intrinsic

import gas
from gas._model.execution.workers import Worker

pytestmark = pytest.mark.slow
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork")


def python(*arguments, cwd):
    """Run Python with a piped and buffered standard output, and return what it printed."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


LARGE = """
import functools, os, time
import numpy as np

@functools.cache
def data():
    time.sleep(1.2)  # loky checks the memory once a second
    return np.ones(45_000_000)

def model(x):
    return os.getpid() * data()[0]
"""


@pytest.mark.parametrize("at_import", ["data()", ""])
def test_a_worker_that_has_loaded_much_data_is_kept(tmp_path, at_import):
    (tmp_path / "large.py").write_text(LARGE + at_import)
    script = (
        "import gas, large\n"
        "print(len(set(gas.Model(large.model, 1, vectorized=False, workers=1)([0, 1, 2]))))"
    )
    assert python("-c", script, cwd=tmp_path) == "1\n"


def slow_to_compile():
    """Return a jitted function of one point that takes over two seconds to compile."""

    @intrinsic
    def delay(context):
        time.sleep(2)
        return numba.float64(), lambda context, *_: context.get_constant(numba.float64, 0.0)

    return numba.njit(lambda x: x[0] + x[1] + delay())


def test_compiling_does_not_count_towards_the_timeout_with_a_fixed_input():
    model = gas.Model(slow_to_compile(), [(0, 1), 3.0], vectorized=False, timeout=1)
    assert gas.analyze(model, budget=30, rng=0, predictor=False).evaluations > 20


def test_the_timeout_leaves_out_a_helpers_compiling_and_nothing_else():
    helper = slow_to_compile()

    def func(x):
        value = helper(x)
        time.sleep(600 * x[0])
        return value

    model = gas.Model(func, 2, vectorized=False, timeout=1, on_failure="drop")
    with pytest.warns(gas.AnalysisWarning, match="1 of 2 .* timeout of 1 s"):
        np.testing.assert_array_equal(model([[1, 0], [0, 2]]), [np.nan, 2])


PRINTS = """
import ctypes, os, time, gas

def model(x):
    print("Python", x[0], end=";")
    ctypes.CDLL(None).printf(b"C;")
    return [lambda: 1 / 0, lambda: os._exit(1), lambda: time.sleep(600)][int(x[0])]()

for way in range(3):
    try:
        gas.Model(model, 1, vectorized=False, timeout=1)([way])
    except gas.ModelError:
        pass
"""


@posix_only
def test_what_a_run_printed_survives_its_error_crash_or_timeout(tmp_path):
    assert python("-c", PRINTS, cwd=tmp_path) == "Python 0.0;C;Python 1.0;C;Python 2.0;C;"


POOLS = """
import concurrent.futures, dataclasses, multiprocessing, gas

@dataclasses.dataclass
class Cell:
    value: float

def configure(value):
    global scale
    scale = value

def solve(cell):
    return Cell(scale * cell.value)

def model(x):
    kind = concurrent.futures.ProcessPoolExecutor if x[0] else multiprocessing.Pool
    with kind(1, initializer=configure, initargs=(10,)) as pool:
        return sum(cell.value for cell in pool.map(solve, map(Cell, x)))

if __name__ == "__main__":
    multiprocessing.set_start_method("{method}")
    print(gas.Model(model, 2, vectorized=False, workers=1)([[0, 2], [1, 2]]))
"""


@posix_only
@pytest.mark.parametrize(
    ("how", "method"), [("file", "fork"), ("text", "fork"), ("file", "spawn"), ("module", "spawn")]
)
def test_a_model_in_main_may_use_a_pool_of_its_own(tmp_path, how, method):
    (tmp_path / "job.py").write_text(script := POOLS.format(method=method))
    arguments = {"file": ["job.py"], "text": ["-c", script], "module": ["-m", "job"]}[how]
    assert python(*arguments, cwd=tmp_path) == "[20. 30.]\n"


UNGUARDED = """
import concurrent.futures, multiprocessing, gas

def model(x):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(abs, float(x[0])).result()

print(gas.Model(model, 1, vectorized=False, workers=1)([-2]))
"""


def test_a_script_without_a_guard_is_not_run_again_by_the_models_pool(tmp_path):
    (tmp_path / "job.py").write_text(UNGUARDED)
    assert python("job.py", cwd=tmp_path) == "[2.]\n"


@posix_only
def test_a_crash_is_noticed_while_a_forked_child_lives_on():
    def model(x):
        if not os.fork():
            time.sleep(600)
        os._exit(1)

    with pytest.raises(gas.ModelError, match="ended its process"):
        gas.Model(model, 1, vectorized=False, timeout=30)([0])


RAISES = """
import gas

class Plain(Exception):
    pass

class Diverged(Exception):
    def __init__(self, step):
        super().__init__(f"at step {step}")
        self.step = step

def model(x):
    raise Diverged(7) if x[0] else Plain("no mesh")

init = Diverged.__init__
for x, kind in enumerate([Plain, Diverged]):
    try:
        gas.Model(model, 1, vectorized=False, workers=1)([x])
    except gas.ModelError as error:
        print(type(cause := error.__cause__) is kind, cause)
print(cause.step, Diverged.__init__ is init)
"""


def test_an_exception_class_from_main_arrives_as_itself(tmp_path):
    assert python("-c", RAISES, cwd=tmp_path) == "True no mesh\nTrue at step 7\n7 True\n"


def test_a_local_exception_class_arrives_as_itself():
    class Local(Exception):
        pass

    def model(x):
        raise Local("no mesh")

    with pytest.raises(gas.ModelError) as caught:
        gas.Model(model, 1, vectorized=False, workers=1)([0])
    assert type(caught.value.__cause__) is Local


def test_a_stopped_worker_reports_no_timeout(tmp_path):
    worker, begun = Worker(), tmp_path / "begun"
    worker.prepare()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(worker.run, lambda: begun.touch() or time.sleep(600), None)
        while not begun.exists():
            time.sleep(0.01)
        worker._closed = True  # as `stop` does first, before the process has ended
        error = future.exception()
    worker.stop()
    assert str(error) == "the workers were stopped"
