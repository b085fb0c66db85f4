"""``--workers``: a pool of processes that ends with the command, however that ends."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from gas._cli import console

_HAS_MASKS = hasattr(signal, "pthread_sigmask")


class _Pool(ProcessPoolExecutor):
    def submit(self, *args: Any, **kwargs: Any) -> Future[Any]:
        # Workers start here, and inherit the mask: Ctrl-C must not meet them amid their imports.
        if not _HAS_MASKS:
            return super().submit(*args, **kwargs)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().submit(*args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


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
