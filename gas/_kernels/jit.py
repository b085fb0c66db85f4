"""How kernels are compiled and cached, and when they may use several threads.

Each kernel is a serial function of one block, with a thin ``prange`` driver over blocks. Block
boundaries never depend on the number of threads, so neither do results.

Compiling takes far longer than a small job, and Numba compiles a kernel again inside each one that
calls it. So for small arrays the drivers, and the `glue` between kernels, run as plain Python.
"""

import contextlib
import functools
import hashlib
import multiprocessing
import os
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

# Flags that leave NaN and infinity checks working. REORDER lets sums be vectorised.
FUSE = frozenset({"contract"})
REORDER = frozenset({"contract", "reassoc", "nsz"})

# The most numbers and rows of the arrays on which glue runs as Python, by the work that it cuts up.
BY_BLOCK, BY_ROW, BY_LINE, NEVER = (2**17, 128), (2**17, 8), (2**12, 128), (-1, -1)

_parallel_lock = threading.Lock()


@functools.cache
def _fingerprint() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside, while no other thread can compile."""
    with global_compiler_lock:
        setting, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = setting


class _Kernel(CPUDispatcher):
    """Users disable Numba to debug a model. Kernels hold intrinsics, so they must compile."""

    def compile(self, sig: Any) -> Any:
        with _jit_enabled() if numba.config.DISABLE_JIT else contextlib.nullcontext():
            return super().compile(sig)


class _Glue(_Kernel):
    small: tuple[int, int]

    def __call__(self, *args: Any) -> Any:
        numbers, rows = self.small
        for one in args:
            if type(one) is np.ndarray and (
                one.size > numbers or (one.ndim > 1 and len(one) > rows)
            ):
                return super().__call__(*args)
        return self.py_func(*args)


def _compile(func: Any, tag: str, kind: Any = _Kernel, **options: Any) -> Any:
    # Numba names a cache entry after the function and watches only its own file. The tag keeps
    # the serial and parallel builds apart, and the fingerprint notices a changed callee.
    twin = types.FunctionType(func.__code__, func.__globals__, func.__name__, func.__defaults__)
    twin.__doc__ = func.__doc__
    twin.__qualname__ = f"{func.__qualname__}_{tag}{_fingerprint()}"
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    compiled = kind(twin, targetoptions=options | {"nopython": True})
    with contextlib.suppress(RuntimeError):  # no folder is writable
        compiled.enable_caching()
    return compiled


def kernel(
    flags: frozenset[str] = frozenset(), *, inline: bool = False, allocates: bool = False
) -> Callable[[Any], Any]:
    """Compile a serial kernel on first use, with the given fast-math flags and no others.

    Unless it `allocates`, it skips reference counting, which costs an atomic for every slice. Only
    other kernels can call an `inline` one.
    """
    options = {"fastmath": set(flags) or False, "forceinline": inline, "_nrt": allocates}
    return lambda func: _compile(func, "s", no_cpython_wrapper=inline, **options)


def glue(*, allocates: bool = False, small: tuple[int, int] = BY_BLOCK) -> Callable[[Any], Any]:
    """A kernel that only cuts up arrays for others. On `small` ones Python runs it as it is."""

    def make(func: Any) -> Any:
        compiled = _compile(func, "s", _Glue, fastmath=False, _nrt=allocates)
        compiled.small = small
        return compiled

    return make


def entry_point(compiled: Any, *args: Any) -> int:
    """The address of a kernel, compiled for arguments like `args`.

    Numba optimises a kernel anew, several times over, inside a parallel loop that names it. For a
    large kernel that takes many seconds, which a call by address avoids.
    """
    result = compiled.get_compile_result(numba.void(*map(compiled.typeof_pyval, args)))
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def _is_worker_process() -> bool:
    if multiprocessing.parent_process() is not None:
        return True
    # Linux marks a process that forked without exec, even if that was before we were imported.
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, IndexError, ValueError):
        return False
    return bool(flags & 0x40)


_home_pid = None if _is_worker_process() else os.getpid()


def spare_threads() -> int:
    """How many threads a call may use: one in a worker process or thread, whose owner has more."""
    home = os.getpid() == _home_pid and multiprocessing.parent_process() is None
    if not home or threading.current_thread() is not threading.main_thread():
        return 1
    try:
        numba.threading_layer()
    except ValueError:  # asking for the count would start the threads, so nobody has set it
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


def _threads_are_safe() -> bool:
    # GNU OpenMP kills a forked child, and workqueue aborts when two threads enter it.
    if os.getpid() != _home_pid or multiprocessing.parent_process() is not None:
        return False
    if threading.current_thread() is threading.main_thread():
        return True
    try:
        return numba.threading_layer() != "workqueue"
    except ValueError:  # not started yet: leave that to the main thread
        return False


class Driver:
    """A ``prange`` loop over blocks that runs serially whenever threads are unsafe or useless."""

    def __init__(self, func: Callable[..., None], small: tuple[int, int] = BY_BLOCK) -> None:
        self.__doc__ = func.__doc__
        self.serial = glue(allocates=True, small=small)(func)
        self.parallel = _compile(func, "p", fastmath=False, parallel=True)

    def __call__(self, *args: Any, threads: bool) -> None:
        wanted = threads and numba.config.NUMBA_NUM_THREADS > 1
        if not (wanted and _threads_are_safe() and _parallel_lock.acquire(blocking=False)):
            self.serial(*args)
            return
        try:
            self.parallel(*args)
        finally:
            _parallel_lock.release()
