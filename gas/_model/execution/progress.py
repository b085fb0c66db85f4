"""Progress bars for model runs and for fits, drawn by tqdm on standard error.

By default a bar appears only after `DELAY` seconds, and only on a terminal or in a notebook. tqdm
is not imported until then, so a quick call pays nothing for it.
"""

import functools
import math
import sys
import threading
import time
from typing import Any, Self

DELAY = 2.0


def _is_interactive() -> bool:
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
    """A context manager that counts finished work, from any thread.

    It shows a bar at once if `wanted` is True, never if False, and after the delay if None. The
    `options` are passed to tqdm.
    """

    def __init__(self, wanted: bool | None, **options: Any) -> None:
        self._wanted = wanted
        self._options = options
        self._began = time.monotonic()
        self._show_at = math.inf if wanted is False else self._began + (0 if wanted else DELAY)
        self._count = options.get("initial", 0)
        self._lock = threading.Lock()
        self._bar: Any = None

    def tick(self, count: int = 1) -> None:
        """Add `count` finished pieces of work. A count of 0 only refreshes the bar."""
        with self._lock:
            self._count += count
            if time.monotonic() >= self._show_at:
                self._show_at = math.inf
                if self._wanted or _is_interactive():
                    self._open_bar()
            if self._bar is not None:
                self._bar.update(self._count - self._bar.n)

    def _open_bar(self) -> None:
        style = {"miniters": 0, "smoothing": 0, "dynamic_ncols": True}
        self._bar = _bar_class()(file=sys.stderr, **style, **self._options)
        # Estimate the time left from the mean rate since the work began, not since the bar opened.
        if not self._bar.disable:
            self._bar.start_t -= time.monotonic() - self._began
            self._bar.last_print_t = self._bar.start_t

    def __enter__(self) -> Self:
        if self._wanted:
            self.tick(0)
        return self

    def __exit__(self, kind: Any, *error: Any) -> None:
        if self._bar is not None:
            if kind is None:  # the work is complete, and the total was only an upper bound
                self._bar.total = self._bar.n
            self._bar.close()


class Steps(Progress):
    """A count of fits, which has no known total and is erased at the end."""

    def __init__(self, label: str, wanted: bool | None) -> None:
        super().__init__(wanted, desc=label, unit=" fits", leave=False)
