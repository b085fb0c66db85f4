"""How kernels are compiled and cached, and when they may use several threads.

There are three kinds of compiled function.

- A `kernel` is a serial loop over one block of data.
- A `glue` function only slices arrays and calls kernels.
- A `Driver` is a ``prange`` loop over blocks. Block boundaries never depend on the number of
  threads, so neither do results.

Compiling takes far longer than a small job, and Numba optimises a kernel again inside each function
that calls it. So for small arrays, glue functions and drivers run as plain Python.
"""

import contextlib
import functools
import hashlib
import multiprocessing
import os
import sys
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

# Fast-math flags that leave NaN and infinity checks working.
FUSE = frozenset({"contract"})  # fused multiply-adds
REORDER = frozenset({"contract", "reassoc", "nsz"})  # also reordered sums, which can be vectorised

# A glue function runs as Python while no array has more than these (entries, rows). The limits
# depend on how much work it gives to each call of a kernel.
BY_BLOCK = (2**17, 128)  # a whole block
BY_ROW = (2**63, 16)  # one row, which is one input of many points
BY_LINE = (2**13, 128)  # one line of a sweep, which is short
# For this many calls, a `BY_LINE` function has the limits `BY_BLOCK`. A small job then never
# compiles it, which would take far longer than those calls do.
_EARLY_CALLS = 64
NEVER = (-1, -1)  # always compiled
ALWAYS = (2**63, 2**63)  # compiled only as a part of another kernel

_FORKED_WITHOUT_EXEC = 0x40  # Linux's process flag PF_FORKNOEXEC
_parallel_lock = threading.Lock()  # held by the one driver that is using Numba's threads


@functools.cache
def _fingerprint() -> str:
    """Hash the source of all kernels, so that editing any of them invalidates the disk cache."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Ignore NUMBA_DISABLE_JIT briefly, under Numba's lock so that no other thread compiles."""
    with global_compiler_lock:
        setting = numba.config.DISABLE_JIT
        numba.config.DISABLE_JIT = 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = setting


def _package_is_writable() -> bool:
    """Try a write. Numba's own trial hangs on Windows in a folder that denies writing."""
    probe = Path(__file__).with_name(f".probe{os.urandom(6).hex()}")
    try:
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


class _CachePlaces(CompileResultCacheImpl):
    """Numba's places for a cache, less the one beside the source if that cannot be written."""

    _locator_classes = tuple(
        locator
        for locator in CompileResultCacheImpl._locator_classes  # noqa: SLF001
        if "InTree" not in locator.__name__ or sys.platform != "win32" or _package_is_writable()
    )


class _OptionalCache(FunctionCache):
    """Numba's disk cache, except that a full disk or an unreadable entry only costs a compile."""

    _impl_class = _CachePlaces

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _Kernel(CPUDispatcher):
    """A function that compiles even under NUMBA_DISABLE_JIT.

    Users set that to debug a model, but kernels contain intrinsics, which Python cannot run.
    """

    def compile(self, sig: Any) -> Any:
        with _jit_enabled() if numba.config.DISABLE_JIT else contextlib.nullcontext():
            return super().compile(sig)


class _Glue(_Kernel):
    """A compiled function that runs as Python if all its arrays are `small`."""

    small: tuple[int, int]
    calls = 0

    def __call__(self, *args: Any) -> Any:
        self.calls += 1
        is_early = self.small == BY_LINE and self.calls <= _EARLY_CALLS
        size, rows = BY_BLOCK if is_early else self.small
        for arg in args:
            if type(arg) is np.ndarray and (arg.size > size or (arg.ndim > 1 and len(arg) > rows)):
                return super().__call__(*args)
        return self.py_func(*args)


def _compile(func: Any, tag: str, kind: Any = _Kernel, **options: Any) -> Any:
    """Wrap `func` in a dispatcher of this `kind`, which compiles on first use and caches."""
    # Numba names a cache entry after the function and watches only its own file. The tag keeps
    # the serial and parallel builds apart, and the fingerprint notices a changed callee.
    renamed = types.FunctionType(func.__code__, func.__globals__, func.__name__, func.__defaults__)
    renamed.__doc__ = func.__doc__
    renamed.__qualname__ = f"{func.__qualname__}_{tag}{_fingerprint()}"
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    compiled = kind(renamed, targetoptions=options | {"nopython": True})
    with contextlib.suppress(RuntimeError):  # no folder is writable
        compiled._cache = _OptionalCache(renamed)  # noqa: SLF001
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
    """Compile a function that only slices arrays for kernels, unless the arrays are `small`."""

    def make(func: Any) -> Any:
        compiled = _compile(func, "s", _Glue, fastmath=False, _nrt=allocates)
        compiled.small = small
        return compiled

    return make


def entry_point(compiled: Any, *args: Any) -> int:
    """Return the address of a kernel, compiled for arguments like `args`.

    Numba optimises a kernel anew, several times over, inside a parallel loop that names it. For a
    large kernel that takes many seconds, which a call by address avoids.
    """
    result = compiled.get_compile_result(numba.void(*map(compiled.typeof_pyval, args)))
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def _is_worker_process() -> bool:
    """Whether this process was started by `multiprocessing`, or forked from another."""
    if multiprocessing.parent_process() is not None:
        return True
    # Linux marks a process that forked without exec, even if that was before we were imported.
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, IndexError, ValueError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC)


_main_pid = None if _is_worker_process() else os.getpid()


def _in_main_process() -> bool:
    return os.getpid() == _main_pid and multiprocessing.parent_process() is None


def _threading_layer() -> str | None:
    """Return the name of Numba's threading layer, or None if its threads have not started."""
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def spare_threads() -> int:
    """Return how many threads a call may use: 1 in a worker, whose pool already fills the cores."""
    if not _in_main_process() or threading.current_thread() is not threading.main_thread():
        return 1
    # Asking Numba for the count would start its threads. Until then, nobody can have changed it.
    return numba.get_num_threads() if _threading_layer() else numba.config.NUMBA_NUM_THREADS


def _threads_are_safe() -> bool:
    """Whether this thread may run a parallel loop.

    GNU OpenMP kills a forked child that does, and the workqueue layer aborts when two threads do.
    Only the main thread may start the layer.
    """
    on_main_thread = threading.current_thread() is threading.main_thread()
    return _in_main_process() and (on_main_thread or _threading_layer() not in (None, "workqueue"))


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
