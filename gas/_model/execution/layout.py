"""Which memory order a model's batches must have.

Objects are judged by their types alone, as a lookup on a proxy could run any code.
"""

import contextlib
import functools
import types
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.np.ufunc.gufunc import GUFunc

_MOST_INSPECTED = 500  # objects, nearest to the model first


def _named_in(func: types.FunctionType) -> list[Any]:
    codes = [func.__code__]
    for code in codes:
        codes += [one for one in code.co_consts if type(one) is types.CodeType]
    names = [name for code in codes for name in code.co_names]
    found = [*map(func.__globals__.get, names), *(func.__defaults__ or ())]
    for cell in func.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            found.append(cell.cell_contents)
    modules = [vars(one) for one in found if type(one) is types.ModuleType]
    return found + [module.get(name) for module in modules for name in names]


def _reached_from(one: Any) -> list[Any]:
    """What an object holds or names, as far as that shows without running it."""
    if (kind := type(one)) is types.FunctionType:
        return _named_in(one)
    if kind is functools.partial:
        return [one.func, *one.args, *one.keywords.values()]
    if kind is types.MethodType:
        return [one.__func__, one.__self__]
    if not issubclass(kind, type | types.ModuleType | Dispatcher):
        with contextlib.suppress(AttributeError, TypeError):
            held = dict.values(object.__getattribute__(one, "__dict__"))
            return [*held, vars(kind).get("__call__")]
    return []


def _is_gufunc(one: Any) -> bool:
    if type(one) is np.ufunc:  # as Numba's parallel ones are; NumPy's own mind their strides
        return bool(one.signature) and not str(getattr(one, "__module__", "")).startswith("numpy")
    return issubclass(type(one), GUFunc)


def needs_rows(func: Any) -> bool:
    """Whether a model is compiled, or reaches one of Numba's gufuncs.

    One layout means one compilation, and a gufunc takes its rows to be contiguous unchecked.
    """
    found, seen = [func], {id(func)}
    for one in found:
        new = {id(other): other for other in _reached_from(one) if id(other) not in seen}
        if len(found) < _MOST_INSPECTED:
            found += new.values()
            seen.update(new)
    return isinstance(func, Dispatcher) or any(map(_is_gufunc, found))
