"""Worker processes that `gas` starts and may kill, so that a hang or a crash loses only one run.

Each worker is a loky pool of one process, because a larger pool breaks as a whole when a process
dies. loky starts fresh interpreters, which need no ``__main__`` guard, and can send lambdas and
closures. A thread in the caller's process supervises each worker, which is the root of a
`ProcessTree`, so the programs that the model starts are killed along with it.

This module is imported only when it is needed, to keep its dependencies out of ``import gas``.
"""

import contextlib
import dataclasses
import functools
import math
import multiprocessing
import os
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any

import loky
import numpy as np
from numba.core import event

from gas._base.errors import ModelError
from gas._model.execution.calls import Caller, LostRun
from gas._model.execution.processes import ProcessTree, is_alive
from gas._model.execution.remote import Reply, Task
from gas._model.execution.shipping import dump_model, load_model

_POLL_SECONDS = 0.25  # between checks that a worker is alive and still wanted
_EXIT_SECONDS = 5.0  # how long a worker gets to exit before it is killed
_loaded_model: list[Callable[..., Any]] = []  # in a worker: the model, which is sent only once
_submit_lock = threading.Lock()  # guards the daemon flag, which all threads share


class _CompileTimer(event.Listener):
    """Reports when Numba began to compile (∞ once it ends), and the seconds it took before."""

    def __init__(self, pipe: Any) -> None:
        self._pipe = pipe
        self._pid = os.getpid()
        self._depth = 0
        self._began = 0.0
        self._seconds = 0.0

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        if self._depth == 1 and os.getpid() == self._pid:  # a forked child must not report
            self._began = time.monotonic()
            self._pipe.send((self._began, self._seconds))

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if self._depth == 0 and os.getpid() == self._pid:
            self._seconds += time.monotonic() - self._began
            self._pipe.send((math.inf, self._seconds))


def _initialise_worker(start_method: str | None, compile_pipe: Any) -> None:
    # loky takes a growth of 300 MB for a leak, and would replace a worker that has loaded its data.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf  # noqa: SLF001
    # The model's own processes must start as they would in the parent, and not in loky's way.
    multiprocessing.set_start_method(start_method, force=True)
    event.register("numba:compiler_lock", _CompileTimer(compile_pipe))
    # In a process group, the worker's children can be killed even after the worker has died.
    if hasattr(os, "setsid"):
        os.setsid()


def _load_model(model: bytes) -> None:
    """Unpickle the model in a worker, before any run's timeout starts."""
    _loaded_model[:] = [load_model(model)]


def _call_loaded_model(x: Any) -> Any:
    return _loaded_model[0](x)


def _status() -> tuple[int, bool]:
    """Return a worker's process id, and whether it has loaded the model."""
    return os.getpid(), bool(_loaded_model)


class Worker:
    """One process, which is replaced if it dies. It exits after `idle_seconds` without work."""

    def __init__(self, idle_seconds: float | None = None) -> None:
        self._idle_seconds = idle_seconds
        self._lock = threading.Lock()
        self._closed = False
        self._pool: Any = None
        self._tree: Any = None
        self._compile_reports: Any = None  # the pipe from the process's `_CompileTimer`
        self._compiling_since = math.inf
        self._compile_seconds = 0.0

    def _submit(self, *call: Any) -> Future[Any]:
        """Submit a function and its arguments, starting the process if there is none."""
        with self._lock, _submit_lock:
            if self._closed:
                raise ModelError("the workers were stopped")
            if self._pool is None:
                self._compile_reports, compile_pipe = multiprocessing.Pipe(duplex=False)
                self._compiling_since = math.inf
                self._compile_seconds = 0.0
                start_method = multiprocessing.get_start_method(allow_none=True)
                self._tree = ProcessTree()
                self._pool = loky.ProcessPoolExecutor(
                    1,
                    timeout=self._idle_seconds,
                    initializer=_initialise_worker,
                    initargs=(start_method, compile_pipe),
                    env=self._tree.variables,
                )
            # Python forbids a daemon, such as a Dask worker, to start processes, which might
            # outlive it. A worker exits with its parent, so the ban can be lifted for a moment.
            with contextlib.ExitStack() as stack:
                if (this_process := multiprocessing.current_process()).daemon:
                    this_process.daemon = False
                    stack.callback(setattr, this_process, "daemon", True)
                return self._pool.submit(*call)

    def prepare(self, model: bytes | None = None) -> None:
        """Wait until the process is running and has loaded the pickled `model`, if one is given."""
        try:
            pid, loaded = self._submit(_status).result()
        except BrokenExecutor:  # the process died between runs, so no run has failed
            self.stop()
            pid, loaded = self._submit(_status).result()
        with self._lock:
            if self._tree is not None:
                self._tree.adopt(pid)
        if model is not None and not loaded:
            self.run(functools.partial(_load_model, model), None)

    def _clock(self) -> float:
        """Return a time in seconds, which does not advance while the worker's Numba compiles."""
        while self._compile_reports.poll():
            self._compiling_since, self._compile_seconds = self._compile_reports.recv()
        return min(time.monotonic(), self._compiling_since) - self._compile_seconds

    def run(self, task: Callable[[], Any], timeout: float | None) -> Any:
        """Run a task after `prepare`. Raise `LostRun` if it times out or ends the process."""
        future = self._submit(task)
        tree = self._tree

        def is_done(seconds: float) -> bool:
            if wait([future], min(seconds, _POLL_SECONDS)).done:
                return True
            if self._closed:
                raise ModelError("the workers were stopped")
            # loky notices a death when a pipe closes, which a forked child would keep open.
            if not is_alive(tree.root):
                tree.kill()
            return False

        if not tree.wait(is_done, timeout, self._clock):
            self.stop()
            raise LostRun(f"ran past its timeout of {timeout:g} s, and was killed")
        try:
            return future.result()
        except BrokenExecutor as error:
            self.stop()
            code = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
            raise LostRun("ended its process" + (f" with {code[1]}" if code else "")) from None

    def stop(self, *, closing: bool = False, gently: bool = False) -> None:
        """End the process and its descendants. If `gently`, it may first run its exit hooks.

        The next task starts a new process, unless `closing` ends the worker for good.
        """
        with self._lock:
            self._closed |= closing
            pool = self._pool
            tree = self._tree
            self._pool = self._tree = None
            if pool is None:
                return
            if not gently:
                tree.kill()
            # Shutting down would block for ever if the model has left a thread running.
            shutdown = threading.Thread(target=pool.shutdown, args=(True, not gently))
            shutdown.start()
            shutdown.join(_EXIT_SECONDS)
            tree.kill()
            tree.close()


class WorkerPool:
    """An executor of `count` workers, started as they are needed. `timeout` is for each point."""

    def __init__(self, caller: Caller, count: int, timeout: float | None) -> None:
        try:
            self._model = dump_model(caller.func)
        except Exception as error:
            raise ModelError(
                f"the model could not be pickled and sent to the workers: {error!r}. Let it open "
                "its files and locks itself, when it is called"
            ) from error
        self._timeout = timeout
        self._failed = False  # whether a run has failed that will be raised as an error
        self._max_workers = count  # the name under which a `Dispatcher` looks for it
        self._threads = ThreadPoolExecutor(count)
        self._this_thread = threading.local()
        self._workers = [Worker() for _ in range(count)]
        self._unassigned = self._workers.copy()

    def submit(self, task: Task) -> Future[Reply]:
        return self._threads.submit(self._run, task)

    def _run(self, task: Task) -> Reply:
        """Run a task on the worker that the current thread supervises."""
        if self._failed:  # the error waits for the runs under way, so begin no more
            return Reply(np.empty((0, task.caller.width)), tried=0)
        if not hasattr(self._this_thread, "worker"):
            self._this_thread.worker = self._unassigned.pop()
        try:
            self._this_thread.worker.prepare(self._model)
        except Exception as error:
            raise ModelError(f"a worker could not start or import the model: {error!r}") from error
        task.caller = dataclasses.replace(task.caller, func=_call_loaded_model)
        failed = len(task.x) == 1  # if a larger task is lost, it is halved and sent again
        try:
            reply = self._this_thread.worker.run(
                task, self._timeout and self._timeout * len(task.x)
            )
            failed = not np.isfinite(reply.values).all()
            return reply
        finally:
            if failed and not task.caller.drop_failures:
                self._failed = True

    def close(self, *, gently: bool) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        with ThreadPoolExecutor(len(self._workers)) as pool:
            list(pool.map(lambda worker: worker.stop(closing=True, gently=gently), self._workers))
        self._threads.shutdown()
