"""An exception that leaves `analyze` carries the runs that had finished."""

import pickle
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context

import numba
import numpy as np
import pytest
from runs import INPUTS, Inline, Recorded, fails, flaky, ridge, with_gaps
from scipy import stats

import gas
from gas._model.execution import evaluation, executors
from gas._planning.history import History
from gas._study.campaign import Campaign

BUDGET = 100


@pytest.fixture(params=["memory", "checkpoint"])
def path(request, tmp_path):
    return tmp_path / "runs.study" if request.param == "checkpoint" else None


def run(path, func=ridge, inputs=INPUTS, predictor=False, **options):
    model = gas.Model(func, inputs, **options)
    return gas.analyze(model, budget=BUDGET, rng=0, checkpoint=path, predictor=predictor)


def stopped(kind, *arguments, **options):
    with pytest.raises(kind) as caught:
        run(*arguments, **options)
    return caught.value


def assert_runs(runs, x, y):
    np.testing.assert_array_equal(runs.x, x, strict=True)
    np.testing.assert_array_equal(runs.y, y, strict=True)


def raiser(kind):
    def func(*arguments, **options):
        raise kind

    return func


@pytest.mark.parametrize("executor", [None, Inline()])
def test_an_error_in_the_last_run_keeps_all_others(path, executor):
    whole = run(None).runs
    func = Recorded(error=OSError, at=len(whole.x))
    error = stopped(gas.ModelError, path, func, vectorized=False, executor=executor)
    assert_runs(error.runs, whole.x[:-1], whole.y[:-1])
    assert f"{len(whole.x) - 1} finished runs" in str(error) and "error.runs" in str(error)
    assert ("checkpoint=" in str(error)) == (path is None)
    copy = pickle.loads(pickle.dumps(error))
    assert_runs(copy.runs, error.runs.x, error.runs.y)
    assert str(copy) == str(error)


@pytest.mark.parametrize("at", [2, 7, 20, 60])
@pytest.mark.parametrize("middle", [(-1, 1), 0.25, stats.randint(0, 2)])
def test_ctrl_c_keeps_the_runs_of_a_half_finished_round(path, middle, at):
    def two(x):
        return np.stack([ridge(x), x[..., 2]], axis=-1)

    options = {"inputs": INPUTS | {"b": middle}, "outputs": 2, "vectorized": False}
    func = Recorded(two, KeyboardInterrupt, at)
    error = stopped(KeyboardInterrupt, path, func, **options)
    x = np.array(list(func.points))
    assert len(x) == at - 1
    assert_runs(error.runs, x, two(x))
    assert "error.runs" in error.__notes__[0]
    assert ("checkpoint=" in error.__notes__[0]) == (path is None)


@pytest.mark.parametrize("func", [flaky, with_gaps])
@pytest.mark.parametrize("batch_size", [None, 7])
def test_a_failed_batch_keeps_its_other_runs(path, func, batch_size):
    succeeded = []

    def model(x):
        y = func(x)
        succeeded.extend(x[np.isfinite(y)])
        return y

    error = stopped(gas.ModelError, path, model, batch_size=batch_size)
    assert_runs(error.runs, np.array(succeeded), ridge(np.array(succeeded)))


def test_dropped_runs_are_nan_and_points_not_yet_run_are_left_out(path):
    func = Recorded(with_gaps, KeyboardInterrupt, at=80)
    runs = stopped(KeyboardInterrupt, path, func, vectorized=False, on_failure="drop").runs
    assert len(runs.x) == 79 and fails(runs.x).any()
    np.testing.assert_array_equal(runs.y, with_gaps(runs.x))


def test_a_compiled_model_keeps_the_other_runs_of_its_batch(path):
    whole = run(None).runs
    bad = whole.x[50, 0]
    func = numba.njit(lambda x: np.nan if x[0] == bad else (x[0] + 0.5 * x[1]) ** 2 + 2.5)
    runs = stopped(gas.ModelError, path, func, vectorized=False).runs
    assert len(runs.x) >= 50 and bad not in runs.x
    np.testing.assert_allclose(runs.y, ridge(runs.x))


def test_ctrl_c_during_a_kernel_keeps_its_runs(path, monkeypatch):
    kernel, sizes = evaluation.call_on_points, []

    def interrupted(address, x, size, y, threads):
        kernel(address, x, size, y, threads=threads)
        sizes.append(len(y))
        if len(sizes) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(evaluation, "call_on_points", interrupted)
    runs = stopped(KeyboardInterrupt, path, numba.njit(lambda x: x[0]), vectorized=False).runs
    assert len(runs.x) == sum(sizes)
    np.testing.assert_array_equal(runs.y, runs.x[:, 0])


def test_a_value_too_large_to_square_loses_no_run(path):
    func = Recorded(lambda x: 1e200 if func.calls == 60 else ridge(x))
    runs = stopped(gas.ModelError, path, func, vectorized=False).runs
    assert len(runs.x) == func.calls and runs.y[59] == 1e200


@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError])
def test_an_exception_in_the_fit_keeps_every_run(path, kind, monkeypatch):
    whole = run(None).runs
    monkeypatch.setattr(History, "with_predictor", raiser(kind))
    assert_runs(stopped(kind, path, predictor=True).runs, whole.x, whole.y)


def test_a_warning_turned_into_an_error_keeps_every_run(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole = run(None, with_gaps, on_failure="drop").runs
        warnings.simplefilter("error")
        error = stopped(gas.AnalysisWarning, path, with_gaps, on_failure="drop")
    assert_runs(error.runs, whole.x, whole.y)


def test_the_runs_of_earlier_calls_and_of_a_failed_write_are_included(tmp_path, monkeypatch):
    whole, path = run(None).runs, tmp_path / "runs.study"
    stopped(KeyboardInterrupt, path, Recorded(error=KeyboardInterrupt, at=41), vectorized=False)
    monkeypatch.setattr(Campaign, "record", raiser(OSError))
    assert_runs(stopped(OSError, path, batch_size=5).runs, whole.x[:45], whole.y[:45])


@pytest.mark.parametrize("middle", [(-1, 1), stats.randint(0, 2)])
def test_the_runs_are_empty_if_none_has_finished(path, middle):
    error = stopped(gas.ModelError, path, raiser(OSError), INPUTS | {"b": middle})
    assert_runs(error.runs, np.empty((0, 3)), np.empty(0))
    assert "error.runs" not in str(error)


def test_the_runs_are_empty_if_the_model_cannot_be_sent(path):
    lock = threading.Lock()
    assert len(stopped(gas.ModelError, path, lambda x: lock, workers=1).runs.x) == 0


def test_runs_are_none_outside_analyze():
    with pytest.raises(gas.ModelError) as caught:
        gas.global_active_subspace(gas.Model(flaky, INPUTS), rng=0)
    assert caught.value.runs is None


def test_with_too_many_runs_to_keep_the_error_still_names_the_checkpoint(path, monkeypatch):
    monkeypatch.setattr("gas._study.loop.MAX_KEPT_NUMBERS", 2)
    error = stopped(gas.ModelError, path, flaky)
    assert error.runs is None and "error.runs" not in str(error)
    assert "checkpoint=" in str(error) if path is None else str(path) in error.__notes__[-1]


class FailsEarly:
    """Fails at the `first` point once another run has begun. Each run logs its start in a file."""

    def __init__(self, folder, first, seconds):
        self.folder, self.first, self.seconds = folder, first, seconds

    def __call__(self, x):
        if (x == self.first).all():
            while not any(self.folder.glob("began *")):
                time.sleep(0.01)
            raise ValueError("no mesh")
        (self.folder / f"began {x.tolist()}").touch()
        time.sleep(self.seconds)
        return ridge(x)


def remote_options(kind, stack):
    if kind == "workers":
        return {"workers": 2}
    if kind == "threads":
        return {"executor": stack.enter_context(ThreadPoolExecutor(2))}
    if kind == "processes":
        return {"executor": stack.enter_context(ProcessPoolExecutor(2, get_context("spawn")))}
    distributed = pytest.importorskip("distributed")
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local)
    client = distributed.Client(stack.enter_context(cluster), set_as_default=False)
    return {"executor": stack.enter_context(client)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["workers", "threads", "processes", "dask"])
def test_an_early_failure_waits_for_the_runs_under_way(path, kind, tmp_path):
    func = FailsEarly(tmp_path, run(None).runs.x[0], seconds=2 * executors._GRACE_SECONDS)
    with ExitStack() as stack:
        options = remote_options(kind, stack)
        runs = stopped(gas.ModelError, path, func, vectorized=False, **options).runs
    began = {file.name for file in tmp_path.glob("began *")}
    assert began == {f"began {x}" for x in runs.x.tolist()}
    assert kind != "workers" or len(began) == 1  # no run begins after the failure
    if path is not None:
        assert not began & {f"began {x}" for x in gas.Study(path).ask()[1].tolist()}


@pytest.mark.slow
def test_the_wait_for_a_run_under_way_ends_with_its_timeout(tmp_path):
    func = FailsEarly(tmp_path, run(None).runs.x[0], seconds=600)
    error = stopped(gas.ModelError, None, func, vectorized=False, workers=2, timeout=5)
    assert len(error.runs.x) == 0
