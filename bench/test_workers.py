"""How much faster eight workers are than one, on a model that sleeps for 20 ms."""

import contextlib
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import gas

BUDGET, INPUTS, TARGET = 1000, 7, 7.0


def sleepy(x):
    time.sleep(0.02)
    return (x[0] + x[1]) ** 2


@contextlib.contextmanager
def dask(workers):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(exec, "import gas")
        yield client


@contextlib.contextmanager
def processes(workers):
    context = multiprocessing.get_context("spawn")
    ready = context.Barrier(workers)
    with ProcessPoolExecutor(workers, context, initializer=arrive, initargs=(ready,)) as pool:
        list(pool.map(abs, range(workers)))
        yield pool


def arrive(ready):
    """Unpickling this imports gas, so no worker's start is timed."""
    ready.wait()


@pytest.mark.parametrize(
    "pool, checkpoint",
    [(ThreadPoolExecutor, False), (ThreadPoolExecutor, True), (processes, False), (dask, False)],
)
def test_eight_workers_against_one(benchmark, capsys, tmp_path, pool, checkpoint):
    gas.analyze(lambda x: (x[:, 0] + x[:, 1]) ** 2, INPUTS, budget=BUDGET, rng=0)  # compile

    def seconds(executor, name):
        model = gas.Model(sleepy, INPUTS, vectorized=False, executor=executor, progress=False)
        began = time.perf_counter()
        gas.analyze(model, budget=BUDGET, rng=0, checkpoint=tmp_path / name if checkpoint else None)
        return time.perf_counter() - began

    with pool(1) as executor:
        one = seconds(executor, "one")
    with pool(8) as executor:
        eight = benchmark.pedantic(seconds, (executor, "eight"), rounds=1)
    benchmark.extra_info["ratio"] = one / eight
    with capsys.disabled():
        print(
            f"\n{pool.__name__}{' with a checkpoint' * checkpoint}: 1 worker {one:.1f} s, "
            f"8 workers {eight:.2f} s, ratio {one / eight:.2f} (target {TARGET:g})"
        )
