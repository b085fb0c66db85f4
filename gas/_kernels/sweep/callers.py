"""Callers: small loops compiled around a user's Numba model, which the kernels call by address.

A kernel that named the model could not be cached on disk, so only the caller is compiled for each
model. With the number of inputs fixed and the model inlined, LLVM can keep a point in registers and
evaluate several points at once. Each point is built afresh, so the model may overwrite it. An
exception becomes a NaN, since it could not propagate out of a parallel loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload

from gas._kernels.intrinsics import stack_floats
from gas._kernels.marginals import clip
from gas._kernels.sweep.rows import move_row, swap_row

# Up to this many inputs the base points are read as (d, n), else as (n, d).
FEW_INPUTS = 8
# Up to this many, such a row is moved as one vector. Beyond, LLVM vectorises a plain loop well.
_MAX_VECTOR_INPUTS = 64

_FLOATS = types.CPointer(types.float64)
_REAL = (types.Boolean, types.Integer, types.Float)


def _store(out: Any, at: int, count: int, value: Any) -> None:
    """Write a number, or a sequence of `count` numbers, to `out` from position `at`.

    A value of the wrong size is written as NaN. `_store_by_type` is the implementation.
    """
    raise TypeError("only for compiled code")


@overload(_store, jit_options={"forceinline": True})
def _store_by_type(out: Any, at: int, count: int, value: Any) -> Any:
    def number(out: Any, at: int, count: int, value: Any) -> None:
        for i in range(count):
            out[at + i] = value if count == 1 else np.nan

    def sequence(out: Any, at: int, count: int, value: Any) -> None:
        values = np.asarray(value)
        for i in range(count):
            out[at + i] = values.flat[i] if values.size == count else np.nan

    if isinstance(value, types.Optional):
        value = value.type
    return number if isinstance(value, _REAL) else sequence


def _compile(loop: Any, *arguments: Any) -> Any:
    return numba.cfunc(types.void(*arguments), error_model="numpy", fastmath=False)(loop)


def _cached_per_model(make: Callable[..., Any]) -> Callable[..., Any]:
    """Cache the loops that `make` compiles.

    The key includes the model's machine code, which its ``recompile`` method replaces in place.
    """
    cached = functools.lru_cache(maxsize=128)(lambda builds, *arguments: make(*arguments))

    @functools.wraps(make)
    def find(model: Any, *arguments: Any) -> Any:
        model.get_call_template((types.float64[::1],), {})  # compiles it, if need be
        builds = tuple(build.library for build in model.overloads.values())
        return cached(builds, model, *arguments)

    return find


@functools.lru_cache(maxsize=128)
def starts_threads(caller: Any) -> bool:
    """Whether a compiled loop reaches a parallel region, however deep in its model."""
    return "numba_parallel_for" in caller.inspect_llvm()


@_cached_per_model
def swap_caller(model: Any, d: int, outputs: int) -> Any:
    """Compile ``out[j] = model(base[j] with input a set to values[j])``; a = −1 sets no input."""
    few = d <= FEW_INPUTS
    as_vector = FEW_INPUTS < d <= _MAX_VECTOR_INPUTS
    swap = swap_row(d if as_vector else 1)

    def loop(base: Any, values: Any, a: int, out: Any, n: int) -> None:
        point = stack_floats(d)
        x = numba.carray(point, d)
        for j in range(n):
            value = values[j]
            if as_vector:
                swap(point, base, j, a, value)
            else:
                for c in range(d):
                    original = base[c * n + j] if few else base[j * d + c]
                    point[c] = value if c == a else original
            try:
                _store(out, j * outputs, outputs, model(x))
            except Exception:
                _store(out, j * outputs, outputs, np.nan)

    return _compile(loop, _FLOATS, _FLOATS, types.intp, _FLOATS, types.intp)


@_cached_per_model
def line_caller(model: Any, d: int, bounded: bool) -> Any:
    """Compile ``out[j] = model(base[j] + t[j]·direction)``, clipped to `bounds` (2, d)."""
    few = d <= FEW_INPUTS
    as_vector = FEW_INPUTS < d <= _MAX_VECTOR_INPUTS
    move = move_row(d if as_vector else 1, bounded)

    def loop(base: Any, t: Any, direction: Any, bounds: Any, out: Any, n: int) -> None:
        point = stack_floats(d)
        x = numba.carray(point, d)
        # Local copies tell LLVM that writing to `out` cannot change them.
        along = stack_floats(d)
        low = stack_floats(d)
        high = stack_floats(d)
        for c in range(d):
            along[c], low[c], high[c] = direction[c], bounds[c], bounds[d + c]
        for j in range(n):
            step = t[j]
            if as_vector:
                move(point, base, j, step, along, low, high)
            else:
                for c in range(d):
                    value = (base[c * n + j] if few else base[j * d + c]) + step * along[c]
                    point[c] = clip(value, low[c], high[c]) if bounded else value
            try:
                _store(out, j, 1, model(x))
            except Exception:
                out[j] = np.nan

    return _compile(loop, _FLOATS, _FLOATS, _FLOATS, _FLOATS, _FLOATS, types.intp)
