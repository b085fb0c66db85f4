"""Processes that `gas` owns, so that a run which hangs or crashes costs only itself.

Each worker is a loky pool of one process, since a larger pool breaks as a whole. loky starts fresh
interpreters, which need no ``__main__`` guard, and sends lambdas and closures too.
"""

import contextlib
import dataclasses
import functools
import io
import math
import multiprocessing
import os
import re
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any

import numba
from numba.extending import is_jitted

from gas._base.errors import ModelError
from gas._model.execution.calls import Caller, LostRun
from gas._model.execution.remote import Reply, Task

_WATCH_SECONDS = (0.05, 1.0)  # the range of the pauses between looks at a run's child processes
_EXIT_SECONDS = 5.0
_resident: list[Callable[..., Any]] = []  # in a worker: the model, which is sent only once
_starting = threading.Lock()
_CACHED: Any = type(functools.cache(int))


def _follow(parent: int) -> None:
    """End this worker and all that it started once its owner is gone, however that ended."""
    import psutil

    while os.getppid() == parent and psutil.pid_exists(parent):
        time.sleep(_WATCH_SECONDS[1] / 4)
    _kill(psutil.Process().children(recursive=True), os.getpid())
    os._exit(1)


def _settle(parent: int) -> None:
    if hasattr(os, "setsid"):  # its children can then be found even after it has died
        os.setsid()
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _kill(processes: list[Any], group: int) -> None:
    import psutil

    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    with contextlib.suppress(OSError, AttributeError):  # it is gone already, or this is Windows
        os.killpg(group, signal.SIGKILL)


def _cached(func: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(func)


def _pickled(model: Callable[..., Any]) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            # A cached function is pickled by name, and a script's names mean nothing in a worker.
            if isinstance(obj, _CACHED) and (
                obj.__module__ == "__main__" or "<locals>" in obj.__qualname__
            ):
                return _cached, (obj.__wrapped__, obj.cache_parameters())
            return super().reducer_override(obj)

    Pickler(stream := io.BytesIO()).dump(model)
    return stream.getvalue()


def _load(model: bytes, vectorized: bool) -> None:
    """Import and compile the model, which must not count towards any run's time."""
    import cloudpickle

    _resident[:] = [func := cloudpickle.loads(model)]
    if is_jitted(func):
        with contextlib.suppress(Exception):  # the first run will report it
            func.compile((numba.float64[:, ::1] if vectorized else numba.float64[::1],))


def _call_resident(x: Any) -> Any:
    return _resident[0](x)


def _status() -> tuple[int, bool]:
    return os.getpid(), bool(_resident)


class Worker:
    """One process, which is replaced when it is lost. It ends after `idle` seconds without work."""

    def __init__(self, idle: float | None = None) -> None:
        self._idle, self._lock, self._closed = idle, threading.Lock(), False
        self._pool: Any = None
        self._process: Any = None
        self._family: set[Any] = set()

    def _submit(self, *call: Any) -> Future[Any]:
        import loky

        with self._lock, _starting:
            if self._closed:
                raise ModelError("the workers were stopped")
            if self._pool is None:
                self._pool = loky.ProcessPoolExecutor(
                    1, timeout=self._idle, initializer=_settle, initargs=(os.getpid(),)
                )
            # Python forbids a daemon, such as a Dask worker, children that could outlive it.
            daemon = (own := multiprocessing.current_process()).daemon
            with contextlib.ExitStack() as stack:
                if daemon:
                    own.daemon = False
                    stack.callback(setattr, own, "daemon", True)
                return self._pool.submit(*call)

    def prepare(self, model: bytes | None = None, vectorized: bool = False) -> None:
        """Wait until the process is up and, if a pickled `model` is given, has it."""
        import psutil

        try:
            pid, loaded = self._submit(_status).result()
        except BrokenExecutor:  # it died between runs, which is no run's fault
            self.stop()
            pid, loaded = self._submit(_status).result()
        if self._process is None or self._process.pid != pid:
            self._process = psutil.Process(pid)
        if model is not None and not loaded:
            self._submit(_load, model, vectorized).result()

    def _watch(self) -> None:
        import psutil

        with contextlib.suppress(psutil.Error, AttributeError):
            found = self._process.children(recursive=True)
            self._family = {one for one in self._family if one.is_running()} | set(found)

    def run(self, task: Task, timeout: float | None) -> Reply:
        """Run a task in a process that is prepared, or raise `LostRun`."""
        future, pause = self._submit(task), _WATCH_SECONDS[0]
        deadline = time.monotonic() + (timeout or math.inf)
        while not wait([future], max(min(pause, deadline - time.monotonic()), 0)).done:
            if self._closed or time.monotonic() >= deadline:
                self.stop()
                raise LostRun(f"ran past its timeout of {timeout or 0:g} s, and was killed")
            self._watch()
            pause = min(2 * pause, _WATCH_SECONDS[1])
        try:
            return future.result()
        except BrokenExecutor as error:
            self.stop()
            code = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
            raise LostRun(f"ended its process{f' with {code[1]}' if code else ''}") from None

    def stop(self, *, for_good: bool = False, gently: bool = False) -> None:
        """End the process and all that it started. If `gently`, it may first run its exit hooks."""
        with self._lock:
            self._closed |= for_good
            self._watch()
            pool, process, family = self._pool, self._process, [*self._family]
            self._pool, self._process, self._family = None, None, set()
            if pool is not None:
                ending = threading.Thread(target=pool.shutdown, args=(True, not gently))
                ending.start()
                ending.join(_EXIT_SECONDS)  # a thread that the model left would hold it for ever
            if process is not None:
                _kill([process, *family], process.pid)


class WorkerPool:
    """An executor of `count` workers, started as they are needed. `timeout` is for each point."""

    def __init__(self, caller: Caller, count: int, timeout: float | None) -> None:
        try:
            self._model = _pickled(caller.func)
        except Exception as error:
            raise ModelError(
                f"the model could not be pickled and sent to the workers: {error!r}. Let it open "
                "its files and locks itself, when it is called"
            ) from error
        self._max_workers, self._timeout = count, timeout
        self._threads, self._own = ThreadPoolExecutor(count), threading.local()
        self._workers = [Worker() for _ in range(count)]
        self._unused = self._workers.copy()

    def submit(self, task: Task) -> Future[Reply]:
        return self._threads.submit(self._run, task)

    def _run(self, task: Task) -> Reply:
        if not hasattr(self._own, "worker"):
            self._own.worker = self._unused.pop()
        try:
            self._own.worker.prepare(self._model, task.caller.vectorized)
        except Exception as error:
            raise ModelError(f"a worker could not start or import the model: {error!r}") from error
        task.caller = dataclasses.replace(task.caller, func=_call_resident)
        return self._own.worker.run(task, self._timeout and self._timeout * len(task.x))

    def close(self, *, gently: bool) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        with ThreadPoolExecutor(len(self._workers)) as closers:
            list(closers.map(lambda one: one.stop(for_good=True, gently=gently), self._workers))
        self._threads.shutdown()
