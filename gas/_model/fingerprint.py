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
    str(Path(__file__).parents[1]),
)


def fingerprint(func: Any) -> str:
    """Return a digest of a model's function, as hexadecimal text."""
    digest = hashlib.sha256()
    try:
        _Describer(types.SimpleNamespace(write=digest.update)).dump(func)
    except Exception:  # the user's objects may raise anything when they are examined
        return os.urandom(16).hex()
    return digest.hexdigest()[:32]


def _is_users_file(file: str | None) -> bool:
    return (
        bool(file)
        and os.path.exists(str(file))
        and not any(map(Path(str(file)).is_relative_to, _LIBRARY_FOLDERS))
    )


def _is_users_module(name: str | None) -> bool:
    """Whether a module is the user's own: a script, a notebook, or a file that is not installed."""
    if (module := sys.modules.get(name or "")) is None or name == "__main__":
        return True
    places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    return any(map(_is_users_file, places))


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


def _source_files(name: str) -> list[Path]:
    """The user's own files in the module or package of `name`, found without importing it."""
    spec = importlib.util.find_spec(name.partition(".")[0]) if name else None
    if spec is None:
        return []
    folders = filter(_is_users_file, spec.submodule_search_locations or ())
    files = sorted(path for folder in folders for path in Path(folder).rglob("*.py"))
    return files or [Path(str(spec.origin))] * _is_users_file(spec.origin)


def _function_parts(func: types.FunctionType) -> Any:
    """A function's code, and all that it can reach by name."""
    instructions = _instructions(func.__code__)
    cells = [cell.cell_contents for cell in func.__closure__ or ()]
    used = {one.argval for one in instructions if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    reached = [func.__globals__.get(name) for name in sorted(used)]
    # A module that the function imports itself may not be loaded yet, so its files stand for it.
    imported = (one.argval for one in instructions if one.opname == "IMPORT_NAME")
    files = [_file_digest(path) for name in imported for path in _source_files(name)]
    return func.__code__, func.__defaults__, func.__kwdefaults__, vars(func), cells, reached, files


def _own_members(owner: Any) -> dict[str, Any]:
    """What a class or a module defines, without what Python adds."""
    return {
        name: value
        for name, value in vars(owner).items()
        if inspect.isroutine(value) or not name.startswith(("__", "_abc_"))
    }


def _is_library_wrapper(obj: Any) -> bool:
    """Whether `obj` only wraps a function, as Numba's compiled form of it or a cache does."""
    if isinstance(obj, types.FunctionType | types.MethodType | type):
        return False
    return not _is_users_module(type(obj).__module__) and callable(getattr(obj, "__wrapped__", 0))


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
        if _is_library_wrapper(obj):
            return self.persistent_id(obj.__wrapped__)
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
        return _own_members(obj) if _is_users_module(obj.__name__) else obj.__name__
    if isinstance(obj, set | frozenset):  # whose order differs between processes
        return sorted(map(fingerprint, obj))
    if isinstance(obj, types.MappingProxyType):
        return dict(obj)
    if isinstance(obj, property):
        return (obj.fget,)
    if isinstance(obj, type):
        is_own = _is_users_module(obj.__module__)
        return (obj.__bases__, _own_members(obj)) if is_own else obj.__qualname__
    if isinstance(obj, types.FunctionType):
        if _is_users_module(obj.__globals__.get("__name__")):
            return _function_parts(obj)
        return obj.__qualname__, [cell.cell_contents for cell in obj.__closure__ or ()]
    try:
        parts = obj.__reduce_ex__(5)
    except (TypeError, pickle.PicklingError, RuntimeError, ValueError):  # such as a lock or a file
        return type(obj).__qualname__
    if isinstance(parts, str):  # a library's function
        return parts
    # The items of a list or a mapping come as iterators.
    return [*parts[:3], *(items and list(items) for items in parts[3:5])]
