"""Cutting points into tasks for an executor, with a bound on those in flight."""

import collections
import contextlib
import queue
import sys
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import numpy as np

from gas._base.errors import Message, ModelError, Option
from gas._model.execution import dask
from gas._model.execution.calls import Caller, LostRun, Outcome
from gas._model.execution.remote import Reply, Task
from gas._model.execution.workers import WorkerPool

_CALLS = 2000  # that a vectorized model's points are cut into, whatever the number of workers
_TICK = 0.25  # seconds between looks at the cluster and the progress bar
_POOL_COST, _DASK_COST = 0.002, 0.01  # seconds that one task can take to send and collect
_LONGEST_BUNDLE = 4.0  # seconds of runs that are put into one task to save that cost
_LEAST_GUESS, _MOST_GUESS = 32, 2048  # tasks in flight when the number of workers is unknown
_GRACE = 1.0  # seconds to wait for running tasks after an interrupt

# Finished tasks, each with the row of its first point.
Finished = list[tuple[int, Outcome]]


class Dispatcher:
    """Runs points on an executor. It only submits and cancels, and never shuts anything down."""

    def __init__(self, executor: Any, caller: Caller, batch_size: int | None) -> None:
        self._caller, self._batch_size = caller, batch_size
        self._owned = isinstance(executor, WorkerPool)
        client = dask.client_of(executor)
        self._cluster = None if client is None else dask.Cluster(client)
        self._executor = client.get_executor(pure=False) if client is executor else executor
        workers = getattr(executor, "_max_workers", None)
        self._workers = workers if isinstance(workers, int) else None
        self._guess = _LEAST_GUESS
        # The points and seconds of the latest task, and the seconds of the longest.
        self._tried, self._took, self._longest = 0, 0.0, 0.0
        self._pause = 0.0  # seconds that the latest delivery took, as for a checkpoint's write
        self._flying: dict[Any, tuple[range, float]] = {}
        self._waiting: collections.deque[range] = collections.deque()
        self._suspects: list[range] = []  # rows whose Dask worker died
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def _window(self) -> int:
        """The most tasks in flight: one running and one ready for each worker."""
        if self._cluster is not None:
            return max(2 * self._cluster.threads(), 4)
        return 2 * self._workers if self._workers else self._guess

    def run(
        self,
        x: np.ndarray,
        most: int,
        deliver: Callable[[Finished], None],
        salvage: Callable[[Finished], Any] | None,
    ) -> None:
        """Run `x` (n, d) in tasks of at most `most` points, and `deliver` them as they finish.

        `deliver` gets an empty list now and then while nothing does. If the work is cut short,
        `salvage` gets whatever else has finished.
        """
        # The model's calls are fixed by the points alone. Only their grouping follows the clock.
        step = 1
        if self._caller.vectorized:
            step = self._batch_size or min(-(-len(x) // _CALLS), most)
        self._waiting = collections.deque([range(len(x))] if len(x) else [])
        self._flying, self._landed, self._suspects = {}, queue.SimpleQueue(), []
        delivering = False
        try:
            while self._waiting or self._flying:
                self._submit(x, step, most)
                futures = self._collect()
                finished = [done for future in futures for done in self._read(future)]
                delivering, began = True, time.monotonic()
                deliver(finished)
                delivering, self._pause = False, time.monotonic() - began
                for future in futures:
                    del self._flying[future]
        except BaseException as error:
            # When it is only a run that failed, the other workers are sound and worth waiting for.
            patience = 2 * self._longest if delivering and isinstance(error, ModelError) else 0.0
            self._abandon(self._may_break(error), patience, salvage)
            raise

    def _submit(self, x: np.ndarray, step: int, most: int) -> None:
        window = self._window()
        # Tasks grow until they outlast a delivery and the sending of a whole window, as long as
        # all workers get some.
        cost = _POOL_COST if self._cluster is None else _DASK_COST
        seconds = min(cost * max(window, 16) + 2 * self._pause, _LONGEST_BUNDLE)
        affordable = int(self._tried * min(seconds / max(self._took, 1e-9), 8))
        size = max(min(affordable, -(-len(x) // window), most) // step, 1) * step
        shields = self._cluster is not None and self._caller.keep_going
        if self._owned or (
            shields and self._cluster is not None and self._cluster.has_lost_workers
        ):
            size = step  # a crash would take a task's other calls with it
        while self._waiting and len(self._flying) < window:
            rows = self._waiting.popleft()
            if rows[size:]:
                self._waiting.appendleft(rows[size:])
            rows = rows[:size]
            task: Any = Task(self._caller, x[rows.start : rows.stop], step, 2 * seconds)
            if shields and self._cluster is not None:
                task = self._cluster.shielded(task)
            sent = time.monotonic()
            try:
                future = self._executor.submit(task)
            except Exception as error:
                raise _explained(error) from error
            self._flying[future] = rows, sent
            # A future that cannot call back is simply waited for in its turn.
            getattr(future, "add_done_callback", lambda put, it=future: put(it))(self._landed.put)
            if time.monotonic() > sent + _TICK and not self._landed.empty():
                return  # an executor that works inside submit has a result to keep

    def _collect(self) -> list[Any]:
        try:
            futures = [self._landed.get(timeout=_TICK)]
        except queue.Empty:
            self._guess = min(2 * self._guess, _MOST_GUESS)
            return []
        while not self._landed.empty() and hasattr(futures[0], "add_done_callback"):
            futures.append(self._landed.get())
        return futures

    def _read(self, future: Any) -> Finished:
        rows, sent = self._flying[future]
        try:
            reply: Reply = future.result()
        except LostRun as error:
            if len(rows) > 1:
                self._waiting += rows[: len(rows) // 2], rows[len(rows) // 2 :]
                return []
            return [(rows.start, Outcome(np.full((1, self._caller.width), np.nan), 1, error, 0))]
        except Exception as error:
            if not (self._cluster and dask.killed_its_worker(error) and self._caller.keep_going):
                raise _explained(error) from error
            if self._suspects.count(rows) > 1:  # something else is killing the workers
                raise _explained(error) from error
            self._cluster.has_lost_workers = True
            self._suspects.append(rows)
            self._waiting.append(rows)
            return []
        outcome = reply.outcome
        self._tried, self._took = outcome.tried, reply.seconds
        self._longest = max(self._longest, reply.seconds)
        if time.monotonic() - sent < 1.5 * reply.seconds:  # it found an idle worker
            self._guess = min(self._guess + 1, _MOST_GUESS)
        if outcome.row_major:
            self._caller = self._caller.with_rows()
        if rows[outcome.tried :]:
            self._waiting.appendleft(rows[outcome.tried :])
        if not isinstance(outcome.stopped, Exception | KeyboardInterrupt | None):
            outcome.stopped = ModelError(f"the model raised {outcome.stopped!r} on a worker")
        return [(rows.start, outcome)]

    def _may_break(self, error: BaseException) -> bool:
        """Whether the pool may be failing its futures, and would trip over a cancelled one."""
        if isinstance(error, KeyboardInterrupt) and sys.version_info < (3, 12):
            from concurrent.futures import ProcessPoolExecutor

            return isinstance(self._executor, ProcessPoolExecutor)  # Ctrl-C kills idle workers
        return isinstance(error.__cause__, BrokenExecutor)

    def _abandon(
        self, broken: bool, patience: float, salvage: Callable[[Finished], Any] | None
    ) -> None:
        """Cancel what has not begun and, if it can be kept, wait a little for what has."""
        # Dask discards even a running task, so there cancelling comes last.
        try:
            if not broken and self._cluster is None:
                self._cancel()
            if salvage is not None:
                self._drain(time.monotonic() + _GRACE + patience, salvage)
        finally:
            if self._cluster is not None:
                self._cancel()

    def _cancel(self) -> None:
        for future in reversed(self._flying):
            with contextlib.suppress(Exception):
                future.cancel()

    def _drain(self, deadline: float, salvage: Callable[[Finished], Any]) -> None:
        flying = {f: rows for f, (rows, _) in self._flying.items() if hasattr(f, "done")}
        while True:
            finished = []
            for future in [future for future in flying if future.done()]:
                start = flying.pop(future).start
                with contextlib.suppress(BaseException):  # a worker's own Ctrl-C included
                    finished.append((start, future.result().outcome))
            try:
                salvage(finished)
            except OSError:  # the first error is the one to report
                return
            if not flying or time.monotonic() > deadline:
                return
            self._collect()


def _explained(error: Exception) -> ModelError:
    """Say why an executor failed. The model's own exceptions never come this way."""
    if isinstance(error, ModelError):
        return ModelError(*error.args)
    text = repr(error)
    if "pickl" in text.lower() or "serializ" in text.lower():
        return ModelError(
            f"the model could not be pickled and sent to the executor's workers: {text}. Define it "
            "at the top level of a module that they can import, with no open files or locks; or "
            "use a ThreadPoolExecutor, or for a lambda a Dask Client"
        )
    if isinstance(error, BrokenExecutor) or dask.killed_its_worker(error):
        problem = (
            f"a worker died: {text}. The model may have crashed it or run out of memory, or the "
            "worker could not import the model. Try again with a working executor; to make a crash "
            "an ordinary failed run, replace the executor by "
        )
        return ModelError(Message(problem, Option("workers", python="Model(workers=)")))
    cause = "a task was cancelled" if isinstance(error, CancelledError) else text
    return ModelError(
        f"the executor could not run the model: {cause}. Check that it has not been shut down, "
        "and that its workers can import the model"
    )
