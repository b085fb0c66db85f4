"""Which memory order a model's batches must have."""

import contextlib
import functools
import inspect
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numba.np.ufunc.gufunc import GUFunc

_MOST_INSPECTED = 500  # objects, nearest to the model first


def _named_by(func: Any) -> list[Any]:
    """What a callable holds or names, as far as that shows without running it."""
    if isinstance(func, functools.partial):
        return [func.func, *func.args, *func.keywords.values()]
    if inspect.ismethod(func):
        return [func.__func__, func.__self__]
    if not inspect.isfunction(func):
        held = [*getattr(func, "__dict__", {}).values()]
        return [*held, inspect.getattr_static(type(func), "__call__", None)]
    codes = [func.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    names = [name for code in codes for name in code.co_names]
    found = [*map(func.__globals__.get, names), *(func.__defaults__ or ())]
    for cell in func.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            found.append(cell.cell_contents)
    for module in [*filter(inspect.ismodule, found)]:
        found += map(vars(module).get, names)
    return found


def _is_gufunc(one: Any) -> bool:
    if isinstance(one, np.ufunc):  # as Numba's parallel ones are; NumPy's own mind their strides
        return bool(one.signature) and not getattr(one, "__module__", "").startswith("numpy")
    return isinstance(one, GUFunc)


def needs_rows(func: Any) -> bool:
    """Whether a model is compiled, or reaches one of Numba's gufuncs.

    One layout means one compilation, and a gufunc takes its rows to be contiguous unchecked.
    """
    found = [func]
    seen: set[int] = set()
    for one in found:
        if len(seen) == _MOST_INSPECTED:
            break
        if _is_gufunc(one):
            return True
        if id(one) not in seen and not (inspect.ismodule(one) or inspect.isclass(one)):
            seen.add(id(one))
            found += [] if is_jitted(one) else _named_by(one)
    return is_jitted(func)
