"""Finding the user's model from ``module:name`` or ``file.py:name``."""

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
    """Where a model is defined. It calls that model, and unpickles as the model itself.

    `file` is set if the module is known by its path. `folder` goes first on the import path, as
    a script's does.
    """

    module: str
    name: str
    file: str | None
    folder: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a target without importing it."""
        module, _, name = text.rpartition(":")
        if not module or not all(part.isidentifier() for part in name.split(".")):
            raise ValueError(
                f"{text!r} names no function; write module:function or file.py:function"
            )
        # A file here wins over a module of the same name that Python has already loaded.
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
            return importlib.import_module(self.module) if self.file is None else _run(self.file)
        except SystemExit as error:
            raise ValueError(
                f"{self.module} exited while it was imported{self.place(error)}; put its script "
                "part under if __name__ == '__main__':"
            ) from None
        except Exception as error:
            missing = error.name if isinstance(error, ModuleNotFoundError) else None
            if self.file is None and f"{self.module}.".startswith(f"{missing}."):
                raise ValueError(
                    f"no module {missing!r} in the current folder or the environment; check the "
                    "name, or give the path of its .py file"
                ) from None
            raise ValueError(
                f"importing {self.module} raised {type(error).__name__}: {error}{self.place(error)}"
            ) from None

    def load(self) -> Any:
        """Import the function or `Model`."""
        module = self._module
        try:
            found = functools.reduce(getattr, self.name.split("."), module)
        except AttributeError:
            own = [
                name
                for name, value in vars(module).items()
                if isinstance(value, Model)
                or (callable(value) and getattr(value, "__module__", "") == module.__name__)
            ]
            choices = f"; it defines {', '.join(own[:8])}" if own else "; check the name"
            raise ValueError(f"{self.module} has no {self.name!r}{choices}") from None
        if not callable(found):
            raise ValueError(
                f"{self.module}:{self.name} is of type {type(found).__name__}; name a function or "
                "a gas.Model"
            )
        return found

    def place(self, error: BaseException | None) -> str:
        """Say on which line of the model's file `error` arose, as no traceback is shown."""
        file = self.file or getattr(sys.modules.get(self.module), "__file__", None)
        if error is None or file is None or isinstance(error, SyntaxError):
            return ""
        text = "".join(traceback.format_exception(error, chain=False))
        lines = re.findall(rf'File "{re.escape(file)}", line (\d+)', text)
        return f" ({os.path.basename(file)}, line {lines[-1]})" if lines else ""

    def __call__(self, x: Any) -> Any:
        return _function(self)(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_worker, dataclasses.astuple(self)


def _function(target: Target) -> Any:
    found = target.load()
    return unwrap(found).caller.func if isinstance(found, Model) else found


def _on_worker(*fields: Any) -> Any:
    console.show_warnings()
    return _function(Target(*fields))


def _run(file: str) -> ModuleType:
    name = Path(file).stem.replace(".", "_")
    while name in sys.modules:
        name += "_"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
