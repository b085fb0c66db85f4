"""Splitting points into tasks for an executor, and collecting the tasks as they finish.

Only a window of tasks is in flight at a time, which bounds both the memory in use and the work that
an error wastes. The first tasks are small. Later tasks bundle more runs if the runs prove cheap,
and a task that takes too long returns the rest of its points to the queue.
"""

import collections
import contextlib
import math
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

_CALLS = 2000  # a vectorized model gets a block in about this many calls, for any number of workers
_POLL_SECONDS = 0.25  # between checks of the cluster and updates of the progress bar
# The seconds that it can take to send one task and collect its result.
_POOL_OVERHEAD = 0.002
_DASK_OVERHEAD = 0.01
_MAX_TASK_SECONDS = 4.0  # no more runs than take this long are bundled into one task
# The range of the window when the executor does not reveal how many workers it has.
_MIN_WINDOW = 32
_MAX_WINDOW = 2048
_GRACE_SECONDS = 1.0  # how long to wait for running tasks after an interrupt

# The outcomes of finished tasks, each with the row of its first point.
Finished = list[tuple[int, Outcome]]
Receiver = Callable[[Finished], Any]


class Dispatcher:
    """Runs points on an executor. It only submits and cancels, and never shuts anything down.

    Unless it may `bundle` them, each call of the model is a task of its own.
    """

    def __init__(self, executor: Any, caller: Caller, batch_size: int | None, bundle: bool) -> None:
        self._caller = caller
        self._batch_size = batch_size
        self._bundle = bundle
        client = dask.client_of(executor)
        self._cluster = None if client is None else dask.Cluster(client)
        # The cluster again, if runs that crash its workers are to be dropped.
        self._shield = self._cluster if caller.drop_failures else None
        self._executor = client.get_executor(pure=False) if client is executor else executor
        self._guessed_window = _MIN_WINDOW
        self._last_task_points = 0
        self._last_task_seconds = 0.0
        self._delivery_seconds = 0.0  # of the latest delivery, which may write a checkpoint

    def run(
        self, x: np.ndarray, max_size: int, deliver: Receiver, salvage: Receiver | None
    ) -> None:
        """Run `x` (n, d) in tasks of at most `max_size` points, and `deliver` them as they finish.

        While no task finishes, `deliver` is called regularly with an empty list. If an exception
        ends the work, `salvage` gets the tasks that were under way, as they finish.
        """
        # The calls of the model depend only on the points, so that results are reproducible.
        # Timing decides only how many calls share a task.
        call_size = 1
        if self._caller.vectorized:
            call_size = self._batch_size or min(-(-len(x) // _CALLS), max_size)
        self._unsent = collections.deque([range(len(x))] if len(x) else [])
        self._in_flight: dict[Any, tuple[range, float]] = {}  # each future's rows and time sent
        self._completed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._retried: list[range] = []  # rows that were sent again after their Dask worker died
        try:
            while self._unsent or self._in_flight:
                self._submit(x, call_size, max_size)
                futures = self._wait()
                finished = [task for future in futures for task in self._read(future)]
                began = time.monotonic()
                deliver(finished)
                self._delivery_seconds = time.monotonic() - began
                for future in futures:
                    del self._in_flight[future]
        except BaseException as error:
            self._abandon(error, salvage)
            raise

    def _window(self) -> int:
        """The most tasks to have in flight: one running and one queued for each worker."""
        if self._cluster is not None:
            return max(2 * self._cluster.threads(), 4)
        workers = getattr(self._executor, "_max_workers", None)
        return 2 * workers if isinstance(workers, int) and workers else self._guessed_window

    def _submit(self, x: np.ndarray, call_size: int, max_size: int) -> None:
        """Fill the window with tasks made from the unsent rows of `x` (n, d)."""
        window = self._window()
        shield = self._shield
        # A task should last as long as it takes to send a whole window and to make two deliveries.
        # Tasks grow towards that length, but only while every worker still gets some points.
        overhead = _POOL_OVERHEAD if self._cluster is None else _DASK_OVERHEAD
        seconds = min(overhead * max(window, 16) + 2 * self._delivery_seconds, _MAX_TASK_SECONDS)
        growth = min(seconds / max(self._last_task_seconds, 1e-9), 8)
        size = min(int(self._last_task_points * growth), -(-len(x) // window), max_size)
        size = max(size // call_size, 1) * call_size
        if not self._bundle or (shield and shield.lost_workers):
            size = call_size  # a crash would lose the other calls of its task
        while self._unsent and len(self._in_flight) < window:
            rows = self._unsent.popleft()
            if rows[size:]:
                self._unsent.appendleft(rows[size:])
            rows = rows[:size]
            task = Task(self._caller, x[rows.start : rows.stop], call_size, 2 * seconds)
            sent = time.monotonic()
            try:
                future = self._executor.submit(shield.shielded(task) if shield else task)
            except Exception as error:
                raise _executor_error(error) from error
            self._in_flight[future] = rows, sent
            if hasattr(future, "add_done_callback"):
                future.add_done_callback(self._completed.put)
            else:  # `_read` will block on this future when its turn comes
                self._completed.put(future)
            if time.monotonic() > sent + _POLL_SECONDS and not self._completed.empty():
                return  # the executor runs tasks inside `submit`, so deliver this result first

    def _wait(self) -> list[Any]:
        """Return the futures that have completed, after waiting briefly for the first."""
        try:
            futures = [self._completed.get(timeout=_POLL_SECONDS)]
        except queue.Empty:  # tasks are slow, so a larger window costs little
            self._guessed_window = min(2 * self._guessed_window, _MAX_WINDOW)
            return []
        while not self._completed.empty() and hasattr(futures[0], "add_done_callback"):
            futures.append(self._completed.get())
        return futures

    def _read(self, future: Any) -> Finished:
        """Return the outcome of a completed future, or nothing if its rows must be sent again."""
        rows, sent = self._in_flight[future]
        try:
            outcome: Reply = future.result()
        except LostRun as error:
            if len(rows) > 1:  # bisect, to find the point that hangs or crashes
                self._unsent += rows[: len(rows) // 2], rows[len(rows) // 2 :]
                return []
            return [(rows.start, Outcome(np.full((1, self._caller.width), np.nan), 1, error, 0))]
        except Exception as error:
            # Retries run in child processes. If workers still die, the model is not the cause.
            if not (self._shield and dask.killed_worker(error)) or self._retried.count(rows) > 1:
                raise _executor_error(error) from error
            self._shield.lost_workers = True
            self._retried.append(rows)
            self._unsent.append(rows)
            return []
        self._last_task_points = outcome.tried
        self._last_task_seconds = outcome.seconds
        if time.monotonic() - sent < 1.5 * outcome.seconds:  # it hardly queued: a worker was idle
            self._guessed_window = min(self._guessed_window + 1, _MAX_WINDOW)
        if outcome.row_major:
            self._caller = self._caller.with_row_major()
        if rows[outcome.tried :]:
            self._unsent.appendleft(rows[outcome.tried :])
        # A worker's SystemExit must not end the caller's process.
        if not isinstance(outcome.interruption, Exception | KeyboardInterrupt | None):
            problem = f"the model raised {outcome.interruption!r} on a worker"
            outcome.interruption = ModelError(problem)
        return [(rows.start, outcome)]

    def _may_be_broken(self, error: BaseException) -> bool:
        """Whether the pool may be marking its futures as failed, which a cancelled one disrupts."""
        if isinstance(error, KeyboardInterrupt) and sys.version_info < (3, 12):
            from concurrent.futures import ProcessPoolExecutor

            return isinstance(self._executor, ProcessPoolExecutor)  # Ctrl-C kills idle workers
        return isinstance(error.__cause__, BrokenExecutor)

    def _abandon(self, error: BaseException, salvage: Receiver | None) -> None:
        """Cancel the queued tasks after an `error`, and wait to `salvage` the running tasks.

        After an interrupt the wait is short. Otherwise it lasts until the tasks end or time out.
        """
        seconds = math.inf if isinstance(error, Exception) else _GRACE_SECONDS
        try:
            if self._cluster is None and not self._may_be_broken(error):
                self._cancel()
            if salvage is not None:
                self._drain(time.monotonic() + seconds, salvage)
        finally:
            if self._cluster is not None:  # Dask discards even a running task, so cancel last
                self._cancel()

    def _cancel(self) -> None:
        for future in reversed(self._in_flight):
            with contextlib.suppress(Exception):
                future.cancel()

    def _drain(self, deadline: float, salvage: Receiver) -> None:
        """Pass to `salvage` every task in flight that finishes before the `deadline`."""
        pending = [future for future in self._in_flight if hasattr(future, "done")]
        while True:
            finished = []
            for future in [future for future in pending if future.done()]:
                pending.remove(future)
                with contextlib.suppress(BaseException):  # including Ctrl-C on a worker
                    finished.append((self._in_flight[future][0].start, future.result()))
            if finished:
                with contextlib.suppress(Exception):  # report the first error, not a failed write
                    salvage(finished)
            if not pending or time.monotonic() > deadline:
                return
            try:
                self._window()
            except ModelError:  # the Dask cluster is gone, so its tasks will never finish
                return
            self._wait()


def _executor_error(error: Exception) -> ModelError:
    """Explain why an executor failed. Exceptions from the model arrive in a `Reply` instead."""
    if isinstance(error, ModelError):
        return ModelError(*error.args)
    text = repr(error)
    if "pickl" in text.lower() or "serializ" in text.lower():
        return ModelError(
            f"the model could not be pickled and sent to the executor's workers: {text}. Define it "
            "at the top level of a module that they can import, with no open files or locks; or "
            "use a ThreadPoolExecutor, or for a lambda a Dask Client"
        )
    if isinstance(error, BrokenExecutor) or dask.killed_worker(error):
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
