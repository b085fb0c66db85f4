"""A fingerprint of a model, by which a study notices that the model may have been edited.

That of a function covers its code, its defaults, what it closes over and the globals that it names,
and so on through the user's own functions and classes. An installed library counts only by name.
That of a program covers its command, patterns, templates and files.

A fingerprint that differs proves nothing, and only prompts one run to find out. So whatever cannot
be examined gives a fingerprint that always differs.
"""

import dis
import hashlib
import importlib.util
import inspect
import os
import pickle
import site
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

from gas._model.program.run import Job

_PLAIN = (type(None), bool, int, float, str, bytes, tuple, list, dict, pickle.PickleBuffer)
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[1]) + os.sep,
)


def fingerprint(func: Any) -> str:
    """Return a digest of a model's function, as hexadecimal text."""
    digest = hashlib.sha256()
    try:
        if not isinstance(func, types.FunctionType | types.MethodType):
            func = inspect.unwrap(func, stop=inspect.isfunction)
        _Describer(types.SimpleNamespace(write=digest.update)).dump(func)
    except Exception:  # the user's objects may raise anything when they are examined
        return os.urandom(16).hex()
    return digest.hexdigest()[:32]


def _is_users_file(file: str | None) -> bool:
    return bool(file) and os.path.isfile(str(file)) and not str(file).startswith(_LIBRARY_FOLDERS)


def _is_users_module(name: str | None) -> bool:
    """Whether a module is the user's own: a script, a notebook, or a file that is not installed."""
    module = sys.modules.get(name or "")
    return module is None or name == "__main__" or _is_users_file(getattr(module, "__file__", None))


def _file_digest(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _job_parts(job: Job) -> Any:
    """What decides a program's values. Where its case is kept, and how it is run, do not."""
    contents = {
        place.as_posix(): job.case.templates[source].text
        if source in job.case.templates
        else _file_digest(source)
        for place, source in job.case.sources.items()
        if source in job.case.templates or source.is_file()
    }
    outside = (word for word in job.words if os.path.isabs(word) and os.path.isfile(word))
    installed = [_file_digest(word) for word in outside if os.access(word, os.R_OK)]
    integers = [marginal.is_integer for marginal in job.marginals.values()]
    return job.words, job.read, contents, installed, integers


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    """The instructions of `code`, and of the functions and comprehensions inside it."""
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*dis.get_instructions(code), *(one for part in inner for one in _instructions(part))]


def _function_parts(func: types.FunctionType) -> Any:
    """A function's code, and all that it can reach by name."""
    instructions = _instructions(func.__code__)
    names = sorted({one.argval for one in instructions if one.opcode in dis.hasname})
    cells = [cell.cell_contents for cell in func.__closure__ or ()]
    used = {one.argval for one in instructions if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    reached = [*cells, *(func.__globals__.get(name) for name in sorted(used))]
    for value in reached:  # which grows by the attributes of the user's modules, as in mesh.refine
        if isinstance(value, types.ModuleType) and _is_users_module(value.__name__):
            attributes = (vars(value)[name] for name in names if name in vars(value))
            reached += [one for one in attributes if not any(one is seen for seen in reached)]
    # A module that the function imports itself may not be loaded yet, so its file stands for it.
    imported = (one.argval.partition(".")[0] for one in instructions if one.opname == "IMPORT_NAME")
    specs = (importlib.util.find_spec(name) for name in imported if name)
    files = [
        _file_digest(str(spec.origin)) for spec in specs if spec and _is_users_file(spec.origin)
    ]
    return func.__code__, func.__defaults__, func.__kwdefaults__, reached, files


def _class_parts(kind: type) -> Any:
    """A class's bases, methods and attributes, without those that Python adds."""
    members = vars(kind).items()
    own = {name: value for name, value in members if callable(value) or not name.startswith("__")}
    own.pop("_abc_impl", None)
    return kind.__bases__, own


class _Describer(pickle.Pickler):
    """Pickles data as usual, and code by what it does, without its file name or line numbers."""

    def __init__(self, stream: Any) -> None:
        super().__init__(stream, protocol=5)
        self._numbers: dict[
            int, tuple[int, Any]
        ] = {}  # by id: the order of meeting, and the object

    def persistent_id(self, obj: Any) -> Any:
        """Return what stands for `obj`, or None if it is pickled as it is."""
        if type(obj) in _PLAIN:
            return None
        if id(obj) in self._numbers:  # which ends any cycle
            return self._numbers[id(obj)][0]
        self._numbers[id(obj)] = len(self._numbers), obj
        return _stand_in(obj)


def _stand_in(obj: Any) -> Any:
    if isinstance(obj, Job):
        return _job_parts(obj)
    if isinstance(obj, types.CodeType):
        return obj.co_code, obj.co_consts, obj.co_names
    if isinstance(obj, types.ModuleType):
        return obj.__name__
    if isinstance(obj, set | frozenset):  # whose order differs between processes
        return sorted(map(fingerprint, obj))
    if isinstance(obj, property):
        return (obj.fget,)
    if isinstance(obj, type):
        return _class_parts(obj) if _is_users_module(obj.__module__) else obj.__qualname__
    if isinstance(obj, types.FunctionType):
        if _is_users_module(obj.__globals__.get("__name__")):
            return _function_parts(obj)
        return obj.__qualname__, [cell.cell_contents for cell in obj.__closure__ or ()]
    if callable(obj) and hasattr(obj, "__wrapped__") and not isinstance(obj, types.MethodType):
        return (obj.__wrapped__,)  # a function that Numba compiles, or one with a cache
    try:
        parts = obj.__reduce_ex__(5)
    except (TypeError, pickle.PicklingError, RuntimeError, ValueError):  # such as a lock or a file
        return type(obj).__qualname__
    if isinstance(parts, str):  # a library's function
        return parts
    # The items of a list or a mapping come as iterators.
    return [*parts[:3], *(items and list(items) for items in parts[3:5])]
