"""Pickling a model for the workers that `gas` starts, and loading it there.

A worker does not import the user's script or notebook, so whatever the model uses from ``__main__``
is pickled by value. But plain pickle looks functions and classes up by name, as when the model
starts a ``multiprocessing.Pool`` or raises its own exception. So the worker also gets a
``__main__`` module that holds those objects under their names.
"""

import contextlib
import functools
import inspect
import io
import pickle
import sys
import types
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any

import cloudpickle

_CACHED_FUNCTION: Any = type(functools.cache(int))


def _rebuild_cached(func: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(func)


class _ModelPickler(cloudpickle.Pickler):
    """Also pickles by value the cached functions that a worker could not look up by name."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.pickled_ids: set[int] = set()

    def reducer_override(self, obj: Any) -> Any:
        self.pickled_ids.add(id(obj))
        cached = isinstance(obj, _CACHED_FUNCTION)
        if cached and (obj.__module__ == "__main__" or "<locals>" in obj.__qualname__):
            return _rebuild_cached, (obj.__wrapped__, obj.cache_parameters())
        return super().reducer_override(obj)


def _script_location(main: types.ModuleType) -> dict[str, Any]:
    """Return the attributes by which a process that the model spawns imports the user's script.

    A script with no ``__main__`` guard gets none, since importing it would repeat the analysis.
    """
    with contextlib.suppress(OSError, TypeError):  # there is no script, as in a notebook
        if "__main__" in inspect.getsource(main):
            spec = main.__spec__ and ModuleSpec(main.__spec__.name, None)
            return {"__file__": main.__file__, "__spec__": spec}
    return {}


def dump_model(func: Callable[..., Any]) -> bytes:
    """Pickle a model, and then the names of the objects that it uses from ``__main__``."""
    main = sys.modules["__main__"]
    pickler = _ModelPickler(stream := io.BytesIO())
    pickler.dump(func)
    used = {name: obj for name, obj in vars(main).copy().items() if id(obj) in pickler.pickled_ids}
    pickler.dump(used | _script_location(main))  # refers to the objects of the first pickle
    return stream.getvalue()


def load_model(pickled: bytes) -> Callable[..., Any]:
    """Unpickle a model, and replace this process's ``__main__``. Only a worker may call this."""
    main = types.ModuleType("__main__")
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    func = unpickler.load()
    vars(main).update(unpickler.load())
    sys.modules["__main__"] = sys.modules["__mp_main__"] = main  # its name in a spawned process
    return func
