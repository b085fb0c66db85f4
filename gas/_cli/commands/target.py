"""Importing the model that ``gas run`` names as ``module:name`` or ``file.py:name``."""

import dataclasses
import functools
import importlib
import importlib.util
import os
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from gas._base.records import unwrap
from gas._cli.output import console
from gas._model.model import Model


@dataclasses.dataclass(frozen=True)
class Target:
    """Where a model is defined.

    A target can replace the model's function: calling the target calls the function, and unpickling
    the target in a worker process imports the function there.
    """

    module: str
    name: str
    file: str | None  # the absolute path, if the module is imported by path rather than by name
    folder: str  # goes first on the import path, as a script's folder does

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse ``module:name`` without importing anything."""
        module, _, name = text.rpartition(":")
        if not module or not all(part.isidentifier() for part in name.split(".")):
            raise ValueError(
                f"{text!r} names no function; write module:function or file.py:function"
            )
        # A file in the current folder takes priority over a loaded module of the same name.
        file = module if module.endswith(".py") else f"{module}.py"
        if os.path.isfile(file):
            return cls(module, name, os.path.abspath(file), os.path.dirname(os.path.abspath(file)))
        if file == module or not all(part.isidentifier() for part in module.split(".")):
            raise ValueError(f"{file}: no such file; check the name and the current folder")
        return cls(module, name, None, os.getcwd())

    @functools.cached_property
    def _module(self) -> ModuleType:
        if self.folder not in sys.path[:1]:
            sys.path.insert(0, self.folder)
        try:
            return _import_file(self.file) if self.file else importlib.import_module(self.module)
        except SystemExit as error:
            raise ValueError(
                f"{self.module} exited while it was imported{self.location(error)}; put its "
                "script part under if __name__ == '__main__':"
            ) from None
        except Exception as error:
            missing = error.name if isinstance(error, ModuleNotFoundError) else None
            # Is the module itself or a parent package missing, rather than one of its imports?
            if self.file is None and f"{self.module}.".startswith(f"{missing}."):
                raise ValueError(
                    f"no module {missing!r} in the current folder or the environment; check the "
                    "name, or give the path of its .py file"
                ) from None
            cause = f"{type(error).__name__}: {error}{self.location(error)}"
            raise ValueError(f"importing {self.module} raised {cause}") from None

    def load(self) -> Any:
        """Import the function or `Model`."""
        module = self._module
        try:
            imported = functools.reduce(getattr, self.name.split("."), module)
        except AttributeError:
            defined = [
                name
                for name, value in vars(module).items()
                if isinstance(value, Model)
                or (callable(value) and getattr(value, "__module__", "") == module.__name__)
            ]
            choices = f"; it defines {', '.join(defined[:8])}" if defined else "; check the name"
            raise ValueError(f"{self.module} has no {self.name!r}{choices}") from None
        if not callable(imported):
            raise ValueError(
                f"{self.module}:{self.name} is of type {type(imported).__name__}; name a function "
                "or a gas.Model"
            )
        return imported

    def function(self) -> Any:
        imported = self.load()
        return unwrap(imported).caller.func if isinstance(imported, Model) else imported

    # What a fingerprint of the model looks at, as for any wrapper of a function.
    __wrapped__ = property(function)

    def location(self, error: BaseException | None) -> str:
        """Return `` (file, line n)`` for where `error` arose in the model's file, if it did."""
        file = self.file or getattr(sys.modules.get(self.module), "__file__", None)
        if error is None or file is None or isinstance(error, SyntaxError):
            return ""
        # The text is searched, because an error from a worker carries its traceback only as text.
        text = "".join(traceback.format_exception(error, chain=False))
        lines = re.findall(rf'File "{re.escape(file)}", line (\d+)', text)
        return f" ({os.path.basename(file)}, line {lines[-1]})" if lines else ""

    def __call__(self, x: Any) -> Any:
        return self.function()(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return _import_in_worker, dataclasses.astuple(self)


def _import_in_worker(*fields: Any) -> Any:
    console.show_warnings()
    return Target(*fields).function()


def _import_file(file: str) -> ModuleType:
    """Import a file under a module name that is not in use, so that no module is replaced."""
    name = Path(file).stem.replace(".", "_")
    while name in sys.modules:
        name += "_"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
