"""The progress bar."""

import functools
import math
import sys
import threading
import time
from typing import Any, Self

DELAY = 2.0  # seconds of work before a bar appears unasked


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    try:
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no standard error, or it is closed
        return False


@functools.cache
def _bar_class() -> Any:
    from tqdm import tqdm

    # Plain tqdm starts a thread, and makes a lock that fixes the process's start method.
    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


class Progress:
    """A bar for work that `began` at some monotonic time, with `earlier` runs done before that."""

    def __init__(self, total: int, earlier: int, began: float) -> None:
        self._earlier = earlier
        self._bar = _bar_class()(
            total=total,
            initial=earlier,
            desc="model runs",
            unit="run",
            file=sys.stderr,
            miniters=0,
            smoothing=0,
            dynamic_ncols=True,
        )
        # The time left comes from the mean rate since the work began, not since the bar did.
        if not self._bar.disable:
            self._bar.start_t -= time.monotonic() - began
            self._bar.last_print_t = self._bar.start_t

    def show(self, runs: int) -> None:
        self._bar.update(self._earlier + runs - self._bar.n)

    def close(self, *, complete: bool) -> None:
        if complete:  # the total was an upper bound
            self._bar.total = self._bar.n
        self._bar.close()


class Steps:
    """A count of pieces of work, shown if `wanted`, or by default once a watcher has waited."""

    def __init__(self, label: str, wanted: bool | None) -> None:
        self._label, self._count, self._lock = label, 0, threading.Lock()
        self._bar: Any = None
        shown = is_watched() if wanted is None else wanted
        self._due = time.monotonic() + DELAY * (wanted is None) if shown else math.inf

    def tick(self) -> None:
        with self._lock:
            self._count += 1
            if self._bar is not None:
                self._bar.update()
            elif time.monotonic() >= self._due:
                options = {"desc": self._label, "unit": " fits", "leave": False}
                self._bar = _bar_class()(initial=self._count, file=sys.stderr, **options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()
