"""`Program`: a solver that reads an input deck and writes a log, as a model of one point.

Each run makes a folder, fills the templates into it, runs the command there and reads the outputs.
A program enforces the model's timeout itself, so that it can still show its log and tidy up.
"""

import contextlib
import copy
import functools
import math
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from gas._base.checks import one_of, unique_names
from gas._base.files import unused_name
from gas._base.text import quoted
from gas._model.execution import processes
from gas._model.execution.calls import LostRun
from gas._model.inputs.inputs import Inputs
from gas._model.program import logs
from gas._model.program.templates import PLACEHOLDER, Template, check_placeholders, filled, is_whole

FilePath = str | os.PathLike[str]
STDOUT, STDERR = "gas.stdout", "gas.stderr"  # in each run's folder


def _words(command: Any) -> list[str]:
    """Split a command as a POSIX shell would, but keep each placeholder within one word."""
    if isinstance(command, str):
        masked = PLACEHOLDER.sub(lambda match: match[0].replace(" ", "\0"), command)
        lexed = shlex.split(masked.replace("\\", "\\\\") if os.name == "nt" else masked)
        if {"|", "<", ">", ">>", "2>&1", "&&", ";"} & {*masked.split()} & {*lexed}:
            raise ValueError(
                f"the command {command!r} needs a shell, which is never used; put it in a script"
            )
        command = [word.replace("\0", " ") for word in lexed]
    if isinstance(command, os.PathLike):
        command = [command]
    if not isinstance(command, Sequence) or not command:
        raise ValueError(f"command must be a string or a list of words; got {command!r}")
    return [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]


def _paths(what: str, paths: Any, exists: Callable[[Path], bool]) -> list[Path]:
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    found = [Path(os.path.abspath(path)) for path in paths]
    if missing := [str(path) for path in found if not exists(path)]:
        raise FileNotFoundError(f"{what}: there is no file {quoted(missing)}")
    return found


def _pattern(name: str, spec: Any) -> tuple[str, re.Pattern[str]]:
    """The file in which to look for an output, and its pattern."""
    file, pattern = spec if isinstance(spec, tuple | list) and len(spec) == 2 else (STDOUT, spec)
    try:
        compiled = pattern if isinstance(pattern, re.Pattern) else re.compile(pattern, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise ValueError(f"the pattern for '{name}' is no regular expression: {error}") from None
    if compiled.groups != 1 or not isinstance(compiled.pattern, str):
        raise ValueError(
            f"the pattern for '{name}' must be text with one group in brackets, around the "
            f"number, as in 'gain = (\\S+)'; it has {compiled.groups}"
        )
    if os.path.isabs(file) or ".." in Path(file).parts:
        raise ValueError(f"the file for '{name}' must lie in the run's own folder; got '{file}'")
    return os.fspath(file), compiled


def _has_gap(result: Any) -> bool:
    """Whether the result of a `read` function holds NaN or infinity, which marks a failed run."""
    with contextlib.suppress(TypeError, ValueError):
        values = [*result.values()] if isinstance(result, Mapping) else result
        return not np.isfinite(np.asarray(values, float)).all()
    return True


def _has_ended(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(None if seconds == math.inf else seconds)
    return process.returncode is not None


class Program:
    r"""An executable as the function of a `Model`, which takes its output names from `read`.

    A run fails if the command exits with a code other than 0, passes the model's `timeout`, or
    gives no number. The error then shows the end of the log, and the folder.

    Parameters
    ----------
    command : str or sequence of str
        It runs in a new folder for each run, and may hold placeholders. A string is split into
        words, and is never handed to a shell.
    read : mapping, or callable
        For each output, a regular expression whose one group is the number in standard output, or
        ``(file, pattern)``. The last match counts. Or a function from the run's folder, a
        `pathlib.Path`, to the outputs that the model declares.
    templates : sequence of paths
        Files of up to 256 MB that are written to the folder with their placeholders filled.
        ``{{name}}`` has all digits, and ``{{name:12.5e}}`` has a format of Python's.
    files : sequence of paths
        Files and folders that are copied as they are. A template may lie inside such a folder.
    folder : str or path, optional
        Where the runs' folders are made. By default the system's temporary folder.
    keep : {"failed", "all", "none"}
        Which runs' folders stay. Nothing else is ever deleted.

    Examples
    --------
    >>> import sys, gas
    >>> command = [sys.executable, "-c", "print('y =', {{a}} * 2)"]
    >>> gas.Model(Program(command, read={"y": r"y = (\S+)"}), {"a": (0, 1)})([[0.25]])
    array([[0.5]])
    """

    def __init__(
        self,
        command: str | Sequence[Any],
        *,
        read: Mapping[str, Any] | Callable[[Path], Any],
        templates: Sequence[FilePath] = (),
        files: Sequence[FilePath] = (),
        folder: FilePath | None = None,
        keep: str = "failed",
    ) -> None:
        self._keep = one_of("keep", keep, ("failed", "all", "none"))
        self._folder = None if folder is None else Path(os.path.abspath(folder))
        self._read: Any = read
        if isinstance(read, Mapping) and read:
            self._read = dict(
                zip(unique_names("outputs", read), map(_pattern, read, read.values()), strict=True)
            )
        elif not callable(read):
            raise TypeError(f"read must map outputs to patterns, or be a function; got {read!r}")
        self._files = _paths("files", files, Path.exists)
        if self._folder and any(self._folder.is_relative_to(path) for path in self._files):
            raise ValueError("folder must not lie inside one of the files, which each run copies")
        paths = _paths("templates", templates, Path.is_file)
        self._templates = {self._place(path): Template.read(path) for path in paths}
        places = [self._place(path) for path in dict.fromkeys(self._files + paths)]
        unique_names("files or templates", [*places, STDOUT, STDERR])

        self._words = _words(command)
        executable = self._words[0]
        if os.path.normpath(executable) in places or Path(executable).parts[:1] in [
            (p.name,) for p in self._files
        ]:
            self._words[0] = os.path.join(os.curdir, executable)  # each run has its own copy
        elif (found := shutil.which(executable)) is None:
            raise FileNotFoundError(
                f"the program '{executable}' was not found, or is not executable"
            )
        else:
            self._words[0] = os.path.abspath(found)
        self._whole: dict[str, bool] = {}  # by the name of each input, once bound to a model
        self._timeout: float | None = None

    def _place(self, path: Path) -> str:
        """Where in a run's folder a file goes."""
        root = next((root for root in self._files if path.is_relative_to(root)), path)
        return str(path.relative_to(root.parent))

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of the outputs, or None if `read` is a function."""
        return None if callable(self._read) else tuple(self._read)

    def _bound(self, inputs: Inputs, timeout: float | None) -> Self:
        """A copy that is a function of these `inputs`, if it uses exactly those."""
        marginals, used = dict(zip(inputs.names, inputs.marginals, strict=True)), set()
        texts = {f"the template '{place}'": one.text for place, one in self._templates.items()}
        for where, text in (texts | {"the command": "\n".join(self._words)}).items():
            try:
                used |= check_placeholders(text, marginals)
            except ValueError as error:
                raise ValueError(f"in {where}, {error}") from None
        if unused := [name for name in inputs.names if name not in used]:
            raise ValueError(
                f"no template and no word of the command has a placeholder for {quoted(unused)}; "
                f"write {{{{{unused[0]}}}}} where its value belongs"
            )
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
        bound = copy.copy(self)
        whole = {name: is_whole(marginal) for name, marginal in marginals.items()}
        vars(bound).update(_whole=whole, _timeout=timeout)
        return bound

    def _execute(self, folder: Path, tree: Any, values: dict[str, float]) -> None:
        for path in self._files:
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        if self._files:
            processes.make_writable(folder)
        for place, template in self._templates.items():
            template.write(folder / place, values)
        words = [filled(word, values) for word in self._words]
        if not os.path.isabs(words[0]):  # Windows does not look for it in the run's folder
            words[0] = str(folder / words[0])
        with open(folder / STDOUT, "wb") as out, open(folder / STDERR, "wb") as err:
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            environment = os.environ | tree.variables
            process = subprocess.Popen(words, cwd=folder, env=environment, **streams)
        try:
            tree.adopt(process.pid)
            in_time = tree.wait(functools.partial(_has_ended, process), self._timeout)
        except BaseException:
            tree.kill()
            raise
        finally:
            process.wait()
        if not in_time:
            raise LostRun(f"ran past its timeout of {self._timeout:g} s, and was killed")
        if process.returncode:
            raise LostRun(f"exited with code {process.returncode}")

    def _values(self, folder: Path) -> Any:
        if callable(self._read):
            return self._read(folder)
        values = {}
        for name, (file, pattern) in self._read.items():
            where = "its standard output" if file == STDOUT else f"the file '{file}'"
            text = logs.last_match(folder / file, pattern) if (folder / file).is_file() else None
            if text is None:
                raise LostRun(f"gave no match of '{pattern.pattern}' for '{name}' in {where}")
            with contextlib.suppress(ValueError):
                values[name] = logs.parse_number(text)
            if not math.isfinite(values.get(name, math.nan)):
                raise LostRun(f"gave {text[:40]!r} for '{name}' in {where}, which is no number")
        return values if len(values) > 1 else [*values.values()]

    def __call__(self, x: np.ndarray) -> Any:
        """Run the program at one point (d,). Only the copy that a `Model` holds can do so."""
        if not self._whole:
            raise TypeError("a Program needs its inputs: call gas.Model(program, inputs)")
        pairs = zip(self._whole.items(), np.asarray(x, float).tolist(), strict=True)
        values = {name: int(v) if whole and v.is_integer() else v for (name, whole), v in pairs}
        folder = unused_name(self._folder or Path(tempfile.gettempdir()), "gas-run-")
        is_kept = self._keep == "all"
        folder.mkdir(mode=0o700)
        tree = processes.ProcessTree(None if is_kept else str(folder))
        try:
            self._execute(folder, tree, values)
            result = self._values(folder)
            is_kept |= self._keep == "failed" and _has_gap(result)
            return result
        except Exception as error:
            is_kept = self._keep != "none"
            cause = str(error) if isinstance(error, LostRun) else f"raised {error!r}"
            ending = "".join(
                logs.last_lines(folder / f) for f in (STDOUT, STDERR) if (folder / f).is_file()
            )
            log = f"The log ends:\n{ending}" if ending else "The log is empty. "
            place = f"Its folder is {folder}" if is_kept else "Its folder was not kept"
            raise LostRun(f"{cause}. {log}{place}") from error
        finally:
            if not is_kept:
                processes.delete_folder(folder)
            tree.close()

    def __repr__(self) -> str:
        return f"Program({shlex.join(self._words)!r})"


def bound_program(program: Program, inputs: Inputs, timeout: float | None) -> Program:
    """The `program` as a function of `inputs`."""
    return program._bound(inputs, timeout)  # noqa: SLF001
