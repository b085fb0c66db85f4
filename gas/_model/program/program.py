"""`Program`: a solver that reads an input deck and writes a log, as a model of one point.

This module checks the user's arguments, before any run, and turns them into a `Job`.
"""

import os
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from gas._base.checks import one_of, unique_names
from gas._base.records import unwrap
from gas._base.text import quoted
from gas._inputs.inputs import Inputs
from gas._model.program.case import Case
from gas._model.program.command import check_interpreter, is_script, split_command, with_helpers
from gas._model.program.run import STDERR, STDOUT, Job
from gas._model.program.templates import check_placeholders

FilePath = str | os.PathLike[str]


def _listed(paths: Any) -> list[FilePath]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def _paths(what: str, paths: Any, exists: Callable[[Path], bool]) -> list[Path]:
    found = [Path(os.path.abspath(path)) for path in _listed(paths)]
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


def _own_scripts(words: list[str], templates: list[Path]) -> list[Path]:
    """The scripts of a command that belong to the case, with their helpers.

    Such a script may look for the decks beside itself, so each run needs its own copy. Any other
    script is taken for an installed program, and runs where it is.
    """
    scripts = []
    for word in words:
        path = Path(os.path.abspath(word))
        is_local = not os.path.isabs(word) and path.is_relative_to(Path.cwd())
        is_beside_deck = any(template.is_relative_to(path.parent) for template in templates)
        if (is_local or is_beside_deck) and is_script(path):
            scripts += with_helpers(path)
    return scripts


def _run_words(words: list[str], case: Case) -> list[str]:
    """The command as a run's folder needs it, with the run's own copy of each file it names."""
    translated = []
    for word in words:
        path = Path(os.path.abspath(word))
        if not os.path.isabs(word) and Path(word) in case.sources:
            translated.append(word)
        elif word and (place := case.place_of(path)):
            translated.append(os.path.join(os.curdir, place))
        else:
            translated.append(str(path) if is_script(path) else word)
    source = case.sources.get(Path(translated[0]))
    if source is None or source.is_dir():
        if (found := shutil.which(translated[0])) is None:
            raise FileNotFoundError(f"the program '{words[0]}' was not found, or is not executable")
        source = Path(os.path.abspath(found))
        translated[0] = str(source)
    elif not os.access(source, os.X_OK):
        raise PermissionError(f"the program '{words[0]}' is not executable; use chmod +x")
    check_interpreter(source)
    return translated


class Program:
    r"""An executable as the function of a `Model`, which takes its output names from `read`.

    A run fails if the command exits with a code other than 0, passes the model's `timeout`, or
    gives no number. The error then shows the end of the log, and the folder.

    Parameters
    ----------
    command : str or sequence of str
        It runs in a new folder for each run, and may hold placeholders. A string is split into
        words, and is never handed to a shell. A script that it names by a relative path, or
        that lies beside a template, is copied too.
    read : mapping, or callable
        For each output, a regular expression whose one group is the number in standard output, or
        ``(file, pattern)``. The last match counts. Or a function from the run's folder, a
        `pathlib.Path`, to the outputs that the model declares. Of a copied folder, the function
        finds only what the solver wrote, the templates, and files that are named in `files`.
    templates : sequence of paths
        Files of up to 256 MB that are written to the folder with their placeholders filled.
        ``{{name}}`` has at most 20 characters, and ``{{name:12.5e}}`` has a format of Python's.
    files : sequence of paths
        Files and folders that are copied as they are, such as ``"."`` for the current folder. Both
        they and the templates keep their relative paths. A file that a pattern reads is not copied.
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
        keep = one_of("keep", keep, ("failed", "all", "none"))
        runs_folder = None if folder is None else Path(os.path.abspath(folder))
        readers: Any = read
        if isinstance(read, Mapping) and read:
            patterns = map(_pattern, read, read.values())
            readers = dict(zip(unique_names("outputs", read), patterns, strict=True))
        elif not callable(read):
            raise TypeError(f"read must map outputs to patterns, or be a function; got {read!r}")
        words = split_command(command)
        decks = _paths("templates", templates, Path.is_file)
        files = _listed(files)
        copied = _paths("files", files, Path.exists)
        ends_in_dot = (os.path.basename(path) == os.curdir for path in files)
        unpacked = list(compress(copied, ends_in_dot))
        named = [*copied, *decks]
        scripts = [
            script
            for script in _own_scripts(words, decks)
            if not any(map(script.is_relative_to, named))
        ]
        case = Case([*copied, *scripts], decks, unpacked, runs_folder)
        results = [] if callable(readers) else [file for file, _ in readers.values()]
        for file in (STDOUT, STDERR, *results):
            case.leave_out(Path(file))
        self._record = Job(_run_words(words, case), case, readers, runs_folder, keep, bool(scripts))

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of the outputs, or None if `read` is a function."""
        return None if callable(self._record.read) else tuple(self._record.read)

    def __call__(self, x: np.ndarray) -> Any:
        raise TypeError("a Program needs its inputs: call gas.Model(program, inputs)")

    def __repr__(self) -> str:
        return repr(self._record)


def bound_program(program: Program, inputs: Inputs, timeout: float | None) -> Job:
    """The `program` as a function of one point of `inputs`, if it uses exactly those."""
    job = unwrap(program)
    marginals = dict(zip(inputs.names, inputs.marginals, strict=True))
    texts = {f"the template '{path}'": one.text for path, one in job.case.templates.items()}
    used = set()
    for where, text in (texts | {"the command": "\n".join(job.words)}).items():
        try:
            used |= check_placeholders(text, marginals)
        except ValueError as error:
            raise ValueError(f"in {where}, {error}") from None
    if unused := [name for name in inputs.names if name not in used]:
        raise ValueError(
            f"no template and no word of the command has a placeholder for {quoted(unused)}; "
            f"write {{{{{unused[0]}}}}} where its value belongs"
        )
    if job.runs_folder is not None:
        job.runs_folder.mkdir(parents=True, exist_ok=True)
    return replace(job, marginals=marginals, timeout=timeout)
