"""Resuming `analyze` from a checkpoint after errors, interrupts and kills.

Most of these tests skip the predictor, which takes nearly all of the time and changes no run.
"""

import contextlib
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from runs import BUDGET, INPUTS, PROBE, Inline, Recorded, assert_same, finish, flaky, ridge
from scipy import stats

import gas
from gas._model.execution import executors as _executors
from gas._planning.designs import SampleDesign, SweepDesign
from gas._storage.study_store import StudyStore
from gas._study.campaign import Campaign

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.study"


@pytest.fixture(scope="module")
def expected():
    return run(None)


def run(
    path, func=ridge, *, inputs=INPUTS, budget=BUDGET, dim=None, rng=0, predictor=False, **options
):
    model = gas.Model(func, inputs, **options)
    return gas.analyze(model, budget=budget, dim=dim, rng=rng, checkpoint=path, predictor=predictor)


def interrupted(path, at=30, **options):
    with pytest.raises(KeyboardInterrupt):
        run(path, Recorded(error=KeyboardInterrupt, at=at), vectorized=False, **options)


def query(path, sql):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return db.execute(sql).fetchone()[0]


def recorded(path):
    return query(path, "SELECT ifnull(sum(length(ids)), 0) / 8 FROM results")


@pytest.mark.parametrize("predictor", [True, False])
def test_a_checkpoint_changes_no_result_and_a_finished_one_costs_no_run(path, predictor):
    expected, func = run(None, predictor=predictor), Recorded()
    assert_same(run(path, Recorded(), predictor=predictor), expected)
    assert_same(run(path, func, predictor=predictor), expected)
    assert func.calls == 0
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize("executor", [None, Inline()])
@pytest.mark.parametrize(
    "vectorized, error, reported",
    [
        (True, KeyboardInterrupt, KeyboardInterrupt),
        (False, KeyboardInterrupt, KeyboardInterrupt),
        (False, OSError, gas.ModelError),
    ],
)
def test_no_finished_run_is_repeated_after_an_error(
    path, expected, vectorized, error, reported, executor
):
    func = Recorded(error=error, at=40)
    with pytest.raises(reported) as caught:
        run(path, func, vectorized=vectorized, executor=executor)
    assert str(path) in caught.value.__notes__[-1]
    assert_same(run(path, func, vectorized=vectorized), expected)
    assert sum(func.points.values()) == expected.evaluations


@pytest.mark.parametrize("func", [flaky, lambda x: np.where(x[:, 0] > 0.7, np.inf, ridge(x))])
def test_the_successful_runs_of_a_failed_batch_are_kept_and_the_others_retried(
    path, expected, func
):
    with pytest.raises(gas.ModelError):
        run(path, func, batch_size=1000)
    kept, repaired = recorded(path), Recorded()
    assert query(path, "SELECT sum(runs) FROM rounds") / 2 < kept
    assert_same(run(path, repaired), expected)
    assert sum(repaired.points.values()) == expected.evaluations - kept + 1  # one checks the repair


def test_an_interrupt_during_the_search_for_a_failed_point_keeps_what_was_found(path):
    outcomes = iter([OSError, None, KeyboardInterrupt])

    def model(x):
        if error := next(outcomes):
            raise error
        return ridge(x)

    with pytest.raises(KeyboardInterrupt):
        run(path, model, batch_size=10)
    assert recorded(path) == 5


def test_a_result_of_the_wrong_kind_keeps_the_runs_before_it(path):
    results = iter([1.0, 2.0, 3.0, None])
    with pytest.raises(gas.ModelError, match="returned None"):
        run(path, lambda x: next(results), vectorized=False)
    assert recorded(path) == 3


def test_an_interrupt_during_a_write_keeps_its_runs(path, monkeypatch):
    add, errors = StudyStore.add_results, [KeyboardInterrupt]

    def add_and_stop(*arguments):
        add(*arguments)
        if errors:
            raise errors.pop()

    monkeypatch.setattr(StudyStore, "add_results", add_and_stop)
    with pytest.raises(KeyboardInterrupt):
        run(path, batch_size=5)
    assert recorded(path) == 5


def test_finished_futures_are_kept_when_the_executor_breaks(path):
    class Breaking(Inline):
        submitted = 0

        def submit(self, task):
            self.submitted += 1
            if self.submitted != 3:
                return super().submit(task)
            (future := Future()).set_exception(ConnectionError())
            return future

    func = Recorded()
    with pytest.raises(gas.ModelError, match="ConnectionError"):
        run(path, func, executor=Breaking())
    assert recorded(path) == sum(func.points.values()) > 2


def test_runs_under_way_when_another_fails_are_waited_for(path, monkeypatch):
    monkeypatch.setattr(_executors, "_GRACE_SECONDS", 0.0)  # applies only to an interrupt
    together = threading.Barrier(3, timeout=60)

    def model(x):
        if func.calls <= 3 and together.wait() == 0:
            raise OSError
        time.sleep(0.1)
        return ridge(x)

    func = Recorded(model)
    with ThreadPoolExecutor(3) as pool, pytest.raises(gas.ModelError):
        run(path, func, vectorized=False, executor=pool)
    assert recorded(path) == func.calls - 1 >= 2


def test_dropped_runs_are_not_retried_and_are_reported_after_resuming(path):
    func = Recorded(flaky, KeyboardInterrupt, at=200)
    options = {"vectorized": False, "on_failure": "drop"}
    with pytest.warns(gas.AnalysisWarning) as whole:
        expected = run(None, flaky, **options)
    with pytest.raises(KeyboardInterrupt):
        run(path, func, **options)
    for _ in range(2):
        with pytest.warns(gas.AnalysisWarning) as resumed:
            assert_same(run(path, func, **options), expected)
        assert [str(w.message).split(" One")[0] for w in resumed] == [
            str(whole[0].message).split(" One")[0]
        ]
    assert sum(func.points.values()) == expected.evaluations


def test_an_outage_under_drop_does_not_ruin_the_checkpoint(path, expected):
    with pytest.raises(gas.ModelError, match="outstanding again"):
        run(path, lambda x: x[:, 0] * np.nan, on_failure="drop")
    assert_same(run(path, on_failure="drop"), expected)


def test_a_costly_per_point_model_is_recorded_run_by_run(path):
    seen = []

    def costly(x):
        seen.append(recorded(path))
        if len(seen) == 4:
            raise KeyboardInterrupt
        time.sleep(0.11)
        return ridge(x)

    with pytest.raises(KeyboardInterrupt):
        run(path, costly, vectorized=False)
    assert seen == [0, 1, 2, 3]


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_cheap_model_is_recorded_in_few_writes(path, vectorized):
    runs = run(path, budget=5000, vectorized=vectorized).evaluations
    assert runs / 100 <= query(path, "SELECT count(*) FROM results") < 150


def child(path, body):
    """Start a Python process that runs `body`, in which ``run(func)`` uses the checkpoint."""
    script = f"""
import os, resource, signal, sys
import gas
from runs import *
path = sys.argv[1]
def run(func, **options):
    model = gas.Model(func, INPUTS, vectorized=False, **options)
    return gas.analyze(model, budget=BUDGET, rng=0, checkpoint=path, predictor=False)
{body}
"""
    folders = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    threads = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", script, str(path)],
        env=os.environ | threads | {"PYTHONPATH": os.pathsep.join(folders)},
        stdout=subprocess.PIPE,
        text=True,
    )


def assert_close(result, expected):
    assert result.mean.value == pytest.approx(expected.mean.value, rel=1e-9)
    np.testing.assert_allclose(result.surrogate(PROBE), expected.surrogate(PROBE), rtol=1e-9)


@pytest.mark.slow
@posix_only
def test_after_sigkill_only_the_batch_in_flight_is_repeated(path, expected):
    body = """
func = Recorded(lambda x: os.kill(os.getpid(), 9) if func.calls == 150 else ridge(x))
run(func, batch_size=10)
"""
    with child(path, body) as process:
        assert process.wait() == -signal.SIGKILL
    func = Recorded()
    assert_close(run(path, func), expected)
    assert 0 <= 149 + sum(func.points.values()) - expected.evaluations < 10


@posix_only
def test_sigkill_in_the_middle_of_a_write_is_rolled_back(path, expected):
    interrupted(path)
    script = """
import os, sqlite3, sys
db = sqlite3.connect(sys.argv[1])
db.execute("PRAGMA cache_size = 1")
db.execute("UPDATE results SET y = zeroblob(100000)")
os.kill(os.getpid(), 9)
"""
    subprocess.run([sys.executable, "-c", script, path])
    assert Path(f"{path}-journal").exists()
    assert_same(run(path), expected)


@posix_only
@pytest.mark.slow
def test_a_full_disk_is_a_clear_error_and_the_study_resumes(path, expected):
    body = """
gas.analyze(ridge, INPUTS, budget=BUDGET, rng=0, predictor=False)
gas.Study(path, INPUTS, budget=BUDGET, rng=0)
resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(path) + 4096,) * 2)
try:
    run(ridge)
except OSError as error:
    print(error)
"""
    with child(path, body) as process:
        assert "Check the free space" in process.stdout.read()
    kept, func = recorded(path), Recorded()
    assert_close(run(path, func), expected)
    # This is another function than the child's, so one kept run is repeated to compare them.
    assert 0 < kept == expected.evaluations + 1 - sum(func.points.values())


@posix_only
@pytest.mark.slow
def test_two_processes_on_one_file_agree_even_if_the_model_is_stochastic(path):
    body = """
import time
open(f"{path}.{os.getpid()}.ready", "w").close()
while sum(name.endswith("ready") for name in os.listdir(os.path.dirname(path))) < 2:
    time.sleep(0.001)
noise = np.random.default_rng(os.getpid())
print(run(lambda x: ridge(x) + 1e-3 * noise.normal()).mean.value)
"""
    with child(path, body) as first, child(path, body) as second:
        means = [float(process.stdout.read()) for process in (first, second)]
    result = run(path)
    assert means == pytest.approx([result.mean.value] * 2, rel=1e-12)
    assert query(path, "PRAGMA integrity_check") == "ok"
    assert recorded(path) == result.evaluations


def test_a_resumed_round_runs_its_stored_points_and_is_not_planned_again(path, monkeypatch):
    monkeypatch.setattr("gas._study.same_model.fingerprint", lambda func: "unchanged")
    interrupted(path, at=150)
    stored = gas.Study(path).ask()[1]
    monkeypatch.setattr(SampleDesign, "points", None)
    monkeypatch.setattr(SweepDesign, "points", None)
    monkeypatch.setattr(Campaign, "_verify", None)
    func = Recorded(error=KeyboardInterrupt, at=len(stored))
    with pytest.raises(KeyboardInterrupt):
        run(path, func, vectorized=False)
    assert list(map(list, func.points)) == stored[:-1].tolist()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"inputs": INPUTS | {"b": (-1, 2)}}, r"'b' is uniform on \(-1.0, 1.0\) against"),
        ({"inputs": dict(reversed(INPUTS.items()))}, "input 1 is 'a' against 'c'"),
        ({"space": "normal"}, "uniform space against the normal"),
        ({"outputs": ["lift"]}, "outputs=None, not outputs=.'lift'"),
        ({"budget": 400}, "budget=300, not budget=400"),
        ({"dim": 2}, "dim=1, not dim=2"),
        ({"dim": None}, "dim=1, not dim=None"),
        ({"rng": 1}, r"another seed \(rng=0\) than rng=1"),
    ],
)
def test_a_file_from_other_settings_is_refused_by_name_and_left_alone(path, change, message):
    gas.Study(path, INPUTS, budget=BUDGET, dim=1, rng=0)
    before, func = path.read_bytes(), Recorded()
    with pytest.raises(ValueError, match=message):
        run(path, func, **{"dim": 1} | change)
    assert path.read_bytes() == before and not func.calls


def test_without_rng_the_seed_is_the_files(path, expected):
    interrupted(path)
    assert_same(run(path, rng=None), expected)


def test_a_generator_resumes_whether_or_not_it_has_been_drawn_from(path, expected):
    rng = np.random.default_rng(0)
    interrupted(path, rng=rng)
    with pytest.raises(ValueError, match=r"another seed.*rng=None"):
        run(path, rng=np.random.default_rng(1))
    interrupted(path, rng=np.random.default_rng(0))
    assert_same(run(path, rng=rng), expected)


@pytest.mark.slow
def test_outputs_correlation_and_any_marginal_pass_through_a_checkpoint(path):
    def model(x):
        return np.stack([x[..., 0] + x[..., 1], 1e6 * x[..., 2]], axis=-1)

    options = {
        "inputs": [stats.norm(1, 2), stats.lognorm(0.3), stats.exp(stats.Normal() * 0.2)],
        "outputs": ["sum", "big"],
        "correlation": [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]],
        "dim": 2,
        "budget": 100,
        "predictor": True,
    }
    with pytest.raises(KeyboardInterrupt):
        run(path, Recorded(model, KeyboardInterrupt, at=20), **options)
    with pytest.raises(ValueError, match="correlation differs"):
        run(path, model, **options | {"correlation": None})
    expected = run(None, model, **options)
    assert_same(finish(gas.Study(path), model), expected, np.abs(PROBE) + 0.1)
    assert_same(run(path, model, **options), expected, np.abs(PROBE) + 0.1)


def test_a_model_may_change_the_working_directory(tmp_path, monkeypatch, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case").mkdir()
    assert_same(run("runs? #1%20", lambda x: os.chdir(tmp_path / "case") or ridge(x)), expected)
    assert gas.Study(tmp_path / "runs? #1%20").done


@pytest.mark.parametrize(
    "name, options, error, message",
    [
        ("runs", {"inputs": 100, "budget": 10**7}, ValueError, "at most 5,368,709; got"),
        ("runs", {"budget": 10}, ValueError, "too small"),
        ("absent/runs", {}, FileNotFoundError, "folder"),
        (".", {}, IsADirectoryError, "folder"),
    ],
)
def test_an_impossible_checkpoint_is_refused_before_any_run(
    tmp_path, name, options, error, message
):
    func = Recorded()
    with pytest.raises(error, match=message):
        run(tmp_path / name, func, **options)
    assert not func.calls and not list(tmp_path.iterdir())
