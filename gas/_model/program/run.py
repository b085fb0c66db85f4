"""One run of a program: make its folder, start the command there, and read the outputs.

A run ends in one of three ways. It gives values. Or the solver failed, which raises `LostRun`. Or
gas could not do its own part, which raises `RunNotMade`, and says nothing about the model.
"""

import contextlib
import errno
import functools
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gas._base.files import unused_name
from gas._inputs.marginals import Marginal
from gas._model.execution.calls import LostRun, RunNotMade
from gas._model.program import logs
from gas._model.program.case import RUN_PREFIX, Case
from gas._model.program.templates import Numeral, filled
from gas._model.program.values import NoValue

# These files are in each run's folder.
STDOUT = "gas.stdout"
STDERR = "gas.stderr"
_PROBE_BYTES = 2**12  # one block of a disk
_BUSY_SECONDS = (0.001, 0.01, 0.1, 1.0)  # the pauses before a busy script is started again


@contextlib.contextmanager
def _own_part(what: str) -> Iterator[None]:
    """Report an error of the system in this block as gas's own failure to do `what`."""
    try:
        yield
    except RunNotMade:
        raise
    except OSError as error:
        raise RunNotMade(
            f"could not {what}: {error}. This is no failure of the model, so the run is still to "
            "be made. Check the free space, the permissions and the files"
        ) from error


def _start(words: list[str], folder: Path, variables: dict[str, str]) -> subprocess.Popen[Any]:
    """Start the command in `folder`. Windows would not look for a relative executable there."""
    with open(folder / STDOUT, "wb") as out, open(folder / STDERR, "wb") as err:
        start = functools.partial(
            subprocess.Popen,
            [str(folder / words[0]), *words[1:]],
            cwd=folder,
            env=os.environ | variables | {"PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
        )
        # A script is busy if another thread started a process while this one was copying it.
        for pause in _BUSY_SECONDS:
            try:
                return start()
            except OSError as error:
                if error.errno != errno.ETXTBSY:
                    raise
                time.sleep(pause)
        return start()


def _has_ended(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(None if seconds == math.inf else seconds)
    return process.returncode is not None


def _stamp(path: Path) -> tuple[int, int] | None:
    """What changes when a file is written to. None if there is no such file."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_mtime_ns, status.st_size


def _has_gap(result: Any) -> bool:
    """Whether the result of a `read` function holds NaN or infinity, which marks a failed run."""
    with contextlib.suppress(TypeError, ValueError):
        values = [*result.values()] if isinstance(result, Mapping) else result
        return not np.isfinite(np.asarray(values, float)).all()
    return True


@dataclass(frozen=True, repr=False)
class Job:
    """The internal form of a `Program`. With `marginals`, it is the function of a model."""

    words: list[str]
    case: Case
    read: dict[str, tuple[str, re.Pattern[str]]] | Callable[[Path], Any]
    runs_folder: Path | None
    keep: str
    copies_script: bool  # whether the case has a script that the user did not name in `files`
    marginals: dict[str, Marginal] = field(default_factory=dict)
    timeout: float | None = None
    __name__ = "Program"  # in the repr of a `Model`

    def __call__(self, x: np.ndarray) -> Any:
        """Run the program at one point (d,)."""
        from gas._model.execution.processes import ProcessTree, delete_folder

        pairs = zip(self.marginals.items(), np.asarray(x, float).tolist(), strict=True)
        numerals = {name: Numeral.of(value, marginal) for (name, marginal), value in pairs}
        is_kept = self.keep == "all"
        with _own_part("make a run's folder"):
            folder = unused_name(self.runs_folder or Path(tempfile.gettempdir()), RUN_PREFIX)
            tree = ProcessTree(None if is_kept else str(folder))
        try:
            result = self._run(folder, numerals, tree)
            is_kept |= self.keep == "failed" and _has_gap(result)
            return result
        except BaseException as error:
            tree.kill()  # a wrapper may have left its solver running
            if isinstance(error, RunNotMade) or not isinstance(error, Exception):
                raise
            is_kept = self.keep != "none"
            raise LostRun(self._failure(error, folder, is_kept)) from error
        finally:
            if not is_kept:
                delete_folder(folder)
            tree.close()

    def _run(self, folder: Path, numerals: dict[str, Numeral], tree: Any) -> Any:
        with _own_part(f"write a run's files in '{folder.parent}'"):
            folder.mkdir(mode=0o700)
            self.case.lay_out(folder, numerals)
            stamps = {place: _stamp(folder / place) for place in self._possible_results}
        self._execute(folder, [filled(word, numerals) for word in self.words], tree)
        untouched = [place for place, stamp in stamps.items() if _stamp(folder / place) == stamp]
        if callable(self.read):
            with _own_part(f"read a run's files in '{folder.parent}'"):
                for place in stamps.keys() - set(untouched):
                    self.case.drop_old_part(folder, place)
            return self._read_by_function(self.read, folder, untouched)
        values = {}
        for name, (file, pattern) in self.read.items():
            where = "its standard output" if file == STDOUT else f"the file '{file}'"
            if Path(file) in untouched or not (folder / file).is_file():
                raise LostRun(f"did not write {where}, and so gave no match for '{name}'")
            try:
                with _own_part(f"read {where}"):
                    values[name] = logs.last_value(folder / file, pattern)
            except NoValue as error:
                raise LostRun(f"{error}, for '{name}' in {where}") from None
        return values if len(values) > 1 else [*values.values()]

    @functools.cached_property
    def _possible_results(self) -> list[Path]:
        """The copied files that could be mistaken for this run's results."""
        if callable(self.read):
            return self.case.unnamed_places()
        return [Path(file) for file, _ in self.read.values() if Path(file) in self.case.sources]

    def _execute(self, folder: Path, words: list[str], tree: Any) -> None:
        with _own_part(f"start '{words[0]}' in '{folder.parent}'"):
            process = _start(words, folder, tree.variables)
        try:
            tree.adopt(process.pid)
            in_time = tree.wait(functools.partial(_has_ended, process), self.timeout)
        except BaseException:
            tree.kill()
            raise
        finally:
            process.wait()
        if process.returncode == -signal.SIGINT:  # a terminal sends Ctrl-C to the solver too
            raise KeyboardInterrupt
        # On a full disk a solver fails or, worse, its last number is cut short.
        with _own_part(f"write in '{folder.parent}' after a run"):
            probe = folder / "gas.probe"
            probe.write_bytes(bytes(_PROBE_BYTES))
            probe.unlink()
        if not in_time:
            raise LostRun(f"ran past its timeout of {self.timeout:g} s, and was killed")
        if process.returncode:
            raise LostRun(f"exited with code {process.returncode}")

    def _read_by_function(self, read: Callable, folder: Path, untouched: list[Path]) -> Any:
        """Call the user's function, with the `untouched` copies moved out of its sight."""
        if not untouched:
            return read(folder)
        aside = unused_name(folder.parent, f"{folder.name}-")
        moved = {folder / place: aside / str(number) for number, place in enumerate(untouched)}
        try:
            with _own_part(f"move files in '{folder.parent}'"):
                aside.mkdir()
                for path, hidden in moved.items():
                    path.rename(hidden)
            return read(folder)
        except FileNotFoundError as error:
            if (missing := folder / (error.filename or "")) not in moved:
                raise
            raise LostRun(
                f"did not write '{missing.relative_to(folder)}', and its copy from your folder may "
                "be an old result; if it is an input that read needs, name it among the files"
            ) from None
        finally:
            for path, hidden in moved.items():
                with contextlib.suppress(OSError):
                    hidden.rename(path)
            shutil.rmtree(aside, ignore_errors=True)

    def _failure(self, error: Exception, folder: Path, is_kept: bool) -> str:
        """Say how a run failed, how its log ends and where its folder is."""
        cause = str(error) if isinstance(error, LostRun) else f"raised {error!r}"
        paths = (folder / STDOUT, folder / STDERR)
        ending = "".join(logs.last_lines(path) for path in paths if path.is_file())
        log = f"The log ends:\n{ending}" if ending else "The log is empty. "
        advice = "It ran a copy of your script, with only the files that you named. "
        place = f"Its folder is {folder}" if is_kept else "Its folder was not kept"
        return f"{cause}. {log}{advice if self.copies_script else ''}{place}"

    def __repr__(self) -> str:
        return f"Program({shlex.join(self.words)!r})"
