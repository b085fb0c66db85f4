"""``--workers``: a pool of processes that ends with the command, however that ends."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Future, InvalidStateError, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from gas._cli import console

_HAS_MASKS = hasattr(signal, "pthread_sigmask")


@contextmanager
def _interrupts_held() -> Iterator[None]:
    if not _HAS_MASKS:
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class _Task(Future[Any]):
    def set_exception(self, exception: BaseException | None) -> None:
        # When a worker ends, Python 3.11 tries to fail even the tasks that were cancelled.
        with suppress(InvalidStateError):
            super().set_exception(exception)


class _Pool(ProcessPoolExecutor):
    def submit(self, *args: Any, **kwargs: Any) -> Future[Any]:
        # Workers start here, and inherit the mask: Ctrl-C must not meet them amid their imports.
        with _interrupts_held():
            future = super().submit(*args, **kwargs)
            future.__class__ = _Task
        return future


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _start_worker() -> None:
    # Unlike ignoring the signal, a handler is not inherited by a simulator that the model starts.
    signal.signal(signal.SIGINT, lambda *_: os._exit(1))
    if _HAS_MASKS:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    console.show_warnings()
    threading.Thread(target=_follow_parent, daemon=True).start()


@contextmanager
def worker_pool(count: int | None) -> Iterator[ProcessPoolExecutor | None]:
    """A pool of `count` fresh interpreters, or none. A failure does not wait for their runs."""
    if count is None:
        yield None
        return
    others = set(multiprocessing.active_children())
    # A fork would copy the locks of Numba's and the BLAS's threads.
    pool = _Pool(count, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        pool.shutdown()
