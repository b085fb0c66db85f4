"""Deciding whether a model must be given row-major batches instead of column-major ones.

A Numba gufunc may assume, without checking, that its rows are contiguous (Numba issue 9423), and
would silently misread a column-major batch. So the objects that the model refers to are searched
for one, breadth first. Only their types and dictionaries are read, because an attribute lookup on
a proxy object could run arbitrary code.
"""

import contextlib
import functools
import types
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.np.ufunc.gufunc import GUFunc

_MAX_OBJECTS = 500  # the search stops growing once it has reached this many


def _function_references(func: types.FunctionType) -> list[Any]:
    """Return the globals, defaults, closure variables and module attributes that `func` uses."""
    codes = [func.__code__]
    for code in codes:  # the list grows by the code of nested functions
        codes += [constant for constant in code.co_consts if type(constant) is types.CodeType]
    names = [name for code in codes for name in code.co_names]
    objects = [*map(func.__globals__.get, names), *(func.__defaults__ or ())]
    for cell in func.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            objects.append(cell.cell_contents)
    modules = [vars(obj) for obj in objects if type(obj) is types.ModuleType]
    return objects + [module.get(name) for module in modules for name in names]


def _references(obj: Any) -> list[Any]:
    """Return the objects that `obj` refers to, as far as can be seen without running its code."""
    if (kind := type(obj)) is types.FunctionType:
        return _function_references(obj)
    if kind is functools.partial:
        return [obj.func, *obj.args, *obj.keywords.values()]
    if kind is types.MethodType:
        return [obj.__func__, obj.__self__]
    if not issubclass(kind, type | types.ModuleType | Dispatcher):
        with contextlib.suppress(AttributeError, TypeError):
            attributes = dict.values(object.__getattribute__(obj, "__dict__"))
            return [*attributes, vars(kind).get("__call__")]
    return []


def _is_numba_gufunc(obj: Any) -> bool:
    # Numba's parallel gufuncs are plain ufuncs. NumPy's built-in gufuncs respect strides.
    if type(obj) is np.ufunc:
        return bool(obj.signature) and not str(getattr(obj, "__module__", "")).startswith("numpy")
    return issubclass(type(obj), GUFunc)


def needs_row_major(func: Any) -> bool:
    """Whether a model refers to a Numba gufunc, or is itself compiled by Numba.

    A compiled model would work with either memory order, but be compiled once for each.
    """
    objects = [func]
    seen = {id(func)}
    for obj in objects:
        new = {id(other): other for other in _references(obj) if id(other) not in seen}
        if len(objects) < _MAX_OBJECTS:
            objects += new.values()
            seen.update(new)
    return isinstance(func, Dispatcher) or any(map(_is_numba_gufunc, objects))
