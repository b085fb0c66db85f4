"""Running a model on a local Dask cluster, including workers that die."""

import contextlib
import os
import threading
import time

import numpy as np
import pytest
from runs import BUDGET, INPUTS, assert_same, ridge

import gas
from gas._model.execution import dask as _dask
from gas._model.execution import executors as _executors

distributed = pytest.importorskip("distributed")

X = gas.Model(ridge, INPUTS).sample(40, rng=0)


@contextlib.contextmanager
def started(threads=1, **options):
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    # Without this the scheduler serves HTTP on port 8787 of every interface.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 1}
    with (
        distributed.LocalCluster(
            threads_per_worker=threads, scheduler_kwargs=scheduler, **local, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cluster():
    with started(n_workers=2) as client:
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=120)
    cluster.run(exec, "import gas")  # so that neither worker is seconds behind the other
    return cluster


def test_a_lambda_gives_the_result_of_the_callers_own_process(client, tmp_path):
    model = gas.Model(lambda x: np.square(x[:, 0] + 0.5 * x[:, 1]) + 2.5, INPUTS, executor=client)
    assert_same(
        gas.analyze(model, budget=BUDGET, rng=0, predictor=False, checkpoint=tmp_path / "runs"),
        gas.analyze(ridge, INPUTS, budget=BUDGET, rng=0, predictor=False),
    )


def test_both_workers_take_part(client):
    model = gas.Model(
        lambda x: time.sleep(0.01) or os.getpid(), INPUTS, vectorized=False, executor=client
    )
    assert set(model(X)) == set(client.run(os.getpid).values())


@pytest.mark.parametrize("merging", [False, True])
def test_equal_calls_of_a_stochastic_model_are_all_run(client, merging):
    executor = client.get_executor(pure=True) if merging else client
    model = gas.Model(
        lambda x: np.random.default_rng().random(len(x)), INPUTS, executor=executor, batch_size=1
    )
    assert len(set(model(np.tile(X[0], (30, 1))))) == 30


def test_a_worker_killed_mid_run_loses_nothing(client, tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()

    def model(x):
        if (x == X[20]).all() and fuse.exists():
            fuse.unlink()
            os.kill(os.getpid(), 9)
        return x[0]

    values = gas.Model(model, INPUTS, vectorized=False, executor=client)(X)
    np.testing.assert_array_equal(values, X[:, 0])
    assert not fuse.exists()


@pytest.mark.slow
def test_a_point_that_always_kills_its_worker_can_be_dropped(client):
    model = gas.Model(lambda x: os._exit(1), INPUTS, executor=client, on_failure="drop")
    with pytest.warns(gas.AnalysisWarning, match="1 of 1 .*KilledWorker"):
        assert np.isnan(model(X[:1])).all()


@pytest.mark.slow
def test_crashing_points_are_dropped_and_no_other_is_blamed():
    def model(x):
        time.sleep(0.05)
        return os._exit(1) if x[0] % 5 == 2 else x[0]

    x = np.arange(10.0)[:, None]
    with started(n_workers=1, threads=2) as client, pytest.warns(gas.AnalysisWarning, match="2 of"):
        y = gas.Model(model, 1, vectorized=False, executor=client, on_failure="drop")(x)
    np.testing.assert_array_equal(y, np.where(x % 5 == 2, np.nan, x)[:, 0])


def test_runs_under_way_when_another_fails_reach_the_checkpoint(client, tmp_path, monkeypatch):
    monkeypatch.setattr(_executors, "_GRACE_SECONDS", 60.0)
    first = gas.Study(tmp_path / "runs", INPUTS, budget=BUDGET, rng=0).ask()[1][0]

    def model(x):
        time.sleep(0.05)
        if (x == first).all():
            raise ValueError("no mesh")
        (tmp_path / f"ran {x.tolist()}").touch()
        return x[0]

    model = gas.Model(model, INPUTS, vectorized=False, executor=client)
    with pytest.raises(gas.ModelError, match="no mesh"):
        gas.analyze(model, budget=BUDGET, checkpoint=tmp_path / "runs")
    left = gas.Study(tmp_path / "runs").ask()[1].tolist()
    ran = {path.name for path in tmp_path.glob("ran *")}
    assert len(ran) > 1 and not ran & {f"ran {x}" for x in left}


def test_an_unpicklable_model_is_an_error(client):
    lock = threading.Lock()
    with pytest.raises(gas.ModelError, match="could not be pickled"):
        gas.Model(lambda x: lock and x[:, 0], INPUTS, executor=client)(X)


def test_a_cluster_without_workers_is_an_error(monkeypatch):
    monkeypatch.setattr(_dask, "_NO_WORKER_SECONDS", 0.1)
    with started(n_workers=0) as client, pytest.raises(gas.ModelError, match="no workers"):
        gas.Model(ridge, INPUTS, executor=client)(X)


def test_an_adaptive_cluster_is_waited_for(monkeypatch):
    monkeypatch.setattr(_dask, "_NO_WORKER_SECONDS", 0.0)
    monkeypatch.setattr(_dask, "_CHECK_SECONDS", 0.0)
    with started(n_workers=0, processes=False, protocol="tcp") as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="1s")
        np.testing.assert_array_equal(gas.Model(ridge, INPUTS, executor=client)(X), ridge(X))


@pytest.mark.parametrize("part", ["client", "cluster"])
def test_closing_while_tasks_wait_is_an_error_now_and_later(part):
    with started(n_workers=0) as client:
        closer = threading.Timer(0.3, (client if part == "client" else client.cluster).close)
        closer.start()
        for _ in range(2):
            with pytest.raises(gas.ModelError, match=r"closed|shut down|does not answer"):
                gas.Model(ridge, INPUTS, executor=client)(X)
            closer.join()
