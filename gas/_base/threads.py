"""Running independent tasks on threads. Each is serial, so the thread count changes no result."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from gas._kernels.jit import spare_threads

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def thread_map(func: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Return `func` of each item, in order, using as many threads as Numba is allowed."""
    if (count := min(spare_threads(), len(items))) < 2:
        return [func(item) for item in items]
    with ThreadPoolExecutor(count) as pool:  # on an error, `map` cancels the tasks that are waiting
        return list(pool.map(func, items))
