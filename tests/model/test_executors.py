"""Running a model on the user's executor: results, task sizes, errors and cancellation."""

import functools
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numba
import numpy as np
import pytest
from runs import BUDGET, INPUTS, Inline, Recorded, assert_same, fails, flaky, ridge

import gas

X = gas.Model(ridge, INPUTS).sample(400, rng=0)
both_conventions = pytest.mark.parametrize("vectorized", [True, False])


def analyze(model):
    return gas.analyze(model, budget=BUDGET, rng=0, predictor=False)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@both_conventions
@pytest.mark.parametrize("pool", ["threads", "processes"])
def test_an_executor_gives_the_result_of_the_callers_own_process(request, pool, vectorized):
    executor = request.getfixturevalue(pool)
    model = gas.Model(ridge, INPUTS, vectorized=vectorized, executor=executor)
    assert_same(analyze(model), analyze(gas.Model(ridge, INPUTS)))
    assert executor.submit(abs, -1).result() == 1  # it was not shut down


def test_every_step_runs_on_the_executor_and_nowhere_else(threads):
    seen = set()

    def model(x):
        seen.add(threading.get_ident())
        return ridge(x)

    def steps(model):
        subspace = gas.global_active_subspace(model, m1=32, rng=0)
        refined = gas.refine(model, subspace, m1=16, passes=2, rng=0)
        mean = gas.estimate_mean(model, refined, n=32, repeats=2, rng=0)
        return [*subspace.gammas, *refined.basis[:, 0], mean.value]

    remote = steps(gas.Model(model, INPUTS, executor=threads))
    np.testing.assert_allclose(remote, steps(gas.Model(ridge, INPUTS)), atol=1e-12)
    assert seen and threading.get_ident() not in seen


def test_the_calls_of_a_vectorized_model_do_not_depend_on_the_number_of_workers():
    x = gas.Model(ridge, INPUTS).sample(9001, rng=0)

    def calls(workers):
        seen = []
        with ThreadPoolExecutor(workers) as pool:
            gas.Model(lambda x: seen.append(x.tobytes()) or ridge(x), INPUTS, executor=pool)(x)
        return sorted(seen)

    assert calls(1) == calls(7)


class Opaque:
    """An executor that does not tell how many workers it has."""

    def __init__(self, pool):
        self.submit = pool.submit


@both_conventions
@pytest.mark.parametrize("workers, wrap", [(8, None), (200, None), (100, Opaque)])
def test_default_tasks_reach_every_worker_at_once(workers, wrap, vectorized):
    everyone = threading.Barrier(workers, timeout=60)

    def model(x):
        everyone.wait()
        return ridge(x)

    with ThreadPoolExecutor(workers) as pool:
        executor = wrap(pool) if wrap else pool
        values = gas.Model(model, INPUTS, vectorized=vectorized, executor=executor)(X[:workers])
    np.testing.assert_array_equal(values, ridge(X[:workers]))


class Watched(ThreadPoolExecutor):
    """Records the size of each task, and the most tasks that were ever in flight."""

    def __init__(self, workers):
        super().__init__(workers)
        self.futures, self.sizes, self.peak = [], [], 0

    def submit(self, task):
        self.futures.append(super().submit(task))
        self.sizes.append(len(task.x))
        self.peak = max(self.peak, sum(not future.done() for future in self.futures))
        return self.futures[-1]


def test_work_in_flight_is_bounded():
    def slow(x):
        time.sleep(0.002)
        return ridge(x)

    with Watched(2) as pool:
        gas.Model(slow, INPUTS, vectorized=False, executor=pool, batch_size=1)(X[:100])
    assert len(pool.futures) == 100
    assert pool.peak <= 4


@both_conventions
def test_cheap_runs_share_tasks(vectorized):
    with Watched(2) as pool:
        gas.Model(ridge, INPUTS, vectorized=vectorized, executor=pool)(X)
    assert len(pool.futures) < len(X) / 2


@both_conventions
def test_no_task_exceeds_batch_size(vectorized):
    with Watched(2) as pool:
        model = gas.Model(ridge, INPUTS, vectorized=vectorized, executor=pool, batch_size=7)
        analyze(model)
    assert max(pool.sizes) <= 7


@pytest.mark.parametrize("executor", [None, Inline()])
def test_batch_size_bounds_every_call_and_changes_no_result(executor):
    func = Recorded()
    model = gas.Model(func, INPUTS, batch_size=5, executor=executor)
    subspace = gas.global_active_subspace(model, m1=200, m2=2, rng=0)
    expected = gas.global_active_subspace(gas.Model(ridge, INPUTS), m1=200, m2=2, rng=0)
    np.testing.assert_array_equal(subspace.gammas, expected.gammas)
    gas.fit_surrogate(model, subspace, n=64, rng=0)
    analyze(model)
    assert max(func.sizes) == 5


def test_a_task_that_turns_slow_hands_back_its_other_points():
    def uneven(x):
        if x[0] in X[200:202, 0]:
            time.sleep(0.15)
        return ridge(x)

    func = Recorded(uneven)
    with Watched(1) as pool:
        values = gas.Model(func, INPUTS, vectorized=False, executor=pool)(X)
    np.testing.assert_array_equal(values, ridge(X))
    assert sum(func.points.values()) == len(X) < sum(pool.sizes)


def test_futures_need_only_result_and_cancel():
    class Lazy:
        def __init__(self, task):
            self.result, self.cancel = task, lambda: True

    class Minimal:
        submit = Lazy

    np.testing.assert_array_equal(gas.Model(ridge, INPUTS, executor=Minimal())(X), ridge(X))


@both_conventions
def test_a_model_may_overwrite_its_argument_and_reuse_its_result(vectorized):
    x, out = X.copy(), np.empty(1)

    def model(x):
        out[:] = ridge(x)
        x[...] = 0
        return out

    values = gas.Model(model, INPUTS, vectorized=vectorized, executor=Inline())(x)
    np.testing.assert_array_equal(values, ridge(X))
    np.testing.assert_array_equal(x, X)


@pytest.mark.parametrize("executor", [None, Inline()])
def test_a_model_that_refuses_column_major_arrays_runs_each_point_once(executor):
    func, refusals = Recorded(), []

    def strict(x):
        if not x.flags.c_contiguous:
            refusals.append(len(x))
            raise ValueError("ndarray is not C-contiguous")
        return func(x)

    values = gas.Model(strict, INPUTS, executor=executor, batch_size=4)(X)
    np.testing.assert_array_equal(values, ridge(X))
    assert func.sizes == [4] * 100
    assert 0 < len(refusals) <= 32  # only the tasks sent before the first reply


def test_a_compiled_model_runs_on_an_executor(processes):
    compiled = numba.njit(lambda x: x[0] * x[1])
    values = gas.Model(compiled, INPUTS, vectorized=False, executor=processes)(X)
    np.testing.assert_array_equal(values, X[:, 0] * X[:, 1])


def test_a_model_that_does_not_compile_is_an_error_even_under_drop():
    broken = numba.njit(lambda x: x.no_such_attribute)
    model = gas.Model(broken, INPUTS, vectorized=False, executor=Inline(), on_failure="drop")
    with pytest.raises(gas.ModelError, match="could not compile"):
        model(X)


class TwoArguments(Exception):
    def __init__(self, code, text):
        super().__init__(f"{text} (code {code})")


def raises(kind, x):
    if kind == "exit":
        sys.exit(3)
    error = TwoArguments(7, "mesh tangled") if kind == "init" else KeyError("mesh tangled")
    if kind == "lock":
        error.lock = threading.Lock()
    raise error


@pytest.mark.parametrize("kind", ["plain", "init", "lock"])
def test_an_exception_on_a_worker_is_reported_even_if_it_does_not_pickle(processes, kind):
    model = gas.Model(functools.partial(raises, kind), INPUTS, vectorized=False, executor=processes)
    with pytest.raises(gas.ModelError, match=r"at a=.*mesh tangled") as caught:
        model(X)
    cause = caught.value.__cause__
    assert isinstance(cause, KeyError) == (kind == "plain")
    assert "in raises" in cause.__notes__[0]
    assert processes.submit(abs, -1).result() == 1


def test_a_model_that_exits_on_a_worker_does_not_end_the_caller(processes):
    with pytest.raises(gas.ModelError, match=r"SystemExit\(3\)"):
        gas.Model(functools.partial(raises, "exit"), INPUTS, executor=processes)(X)


def test_a_result_of_the_wrong_shape_is_reported_from_a_worker(processes):
    with pytest.raises(gas.ModelError, match="must return shape"):
        gas.Model(np.sum, INPUTS, executor=processes, on_failure="drop")(X)


@pytest.mark.parametrize("on_failure", ["raise", "drop"])
def test_an_unpicklable_model_is_an_error(processes, on_failure):
    model = gas.Model(lambda x: x[:, 0], INPUTS, executor=processes, on_failure=on_failure)
    with pytest.raises(gas.ModelError, match=r"could not be pickled.*top level"):
        model(X)


def crash(x):
    os._exit(1)


@pytest.mark.slow
def test_a_dead_pool_is_an_error_now_and_later():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        for func in (crash, ridge):
            with pytest.raises(gas.ModelError, match="a worker died"):
                gas.Model(func, INPUTS, executor=pool, on_failure="drop")(X)


def test_a_pool_that_was_shut_down_is_an_error(threads):
    threads.shutdown()
    with pytest.raises(gas.ModelError, match="shut down"):
        gas.Model(ridge, INPUTS, executor=threads)(X)


def test_a_failure_cancels_the_tasks_that_have_not_begun():
    waiting = []

    class Stalled(Inline):
        def submit(self, task):
            waiting.append(Future() if waiting else super().submit(task))
            return waiting[-1]

    with pytest.raises(gas.ModelError, match="returned nan"):
        gas.Model(lambda x: np.nan, INPUTS, vectorized=False, executor=Stalled())(X)
    assert len(waiting) > 1 and all(future.cancelled() for future in waiting[1:])


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="later pools allow for cancelled futures")
def test_ctrl_c_cancels_nothing_on_a_process_pool_that_it_may_have_broken():
    waiting = []

    class Interrupted(ProcessPoolExecutor):
        def submit(self, task):
            if waiting:
                raise KeyboardInterrupt
            waiting.append(Future())
            return waiting[0]

    pool = Interrupted(2, mp_context=multiprocessing.get_context("spawn"))
    with pool, pytest.raises(KeyboardInterrupt):
        gas.Model(ridge, INPUTS, executor=pool)(X)
    assert not waiting[0].cancelled()


@both_conventions
def test_drop_on_workers_marks_just_the_failed_points(processes, vectorized):
    options = {"vectorized": vectorized, "on_failure": "drop", "batch_size": 50}
    with pytest.warns(gas.AnalysisWarning, match=f"{fails(X).sum()} of 400 .*no convergence"):
        values = gas.Model(flaky, INPUTS, executor=processes, **options)(X)
    np.testing.assert_array_equal(values, np.where(fails(X), np.nan, ridge(X)))


@pytest.mark.parametrize("executor", [8, ThreadPoolExecutor])
def test_an_object_that_is_not_an_executor_is_refused(executor):
    with pytest.raises(TypeError, match="executor must be"):
        gas.Model(ridge, INPUTS, executor=executor)
