"""The standard streams: results go to one, and single lines about them to the other."""

import codecs
import io
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from gas._base.errors import Diagnostic, Message, Option, warn

# How the command line spells each `Option` of the library's messages. The value, if the message has
# one, replaces the braces. Advice that has no counterpart here is spelt as nothing.
_SPELLINGS = {
    "budget": "--budget {}",
    "dim": "--dim {}",
    "on_failure": "--on-failure {}",
    "outputs": "--outputs {}",
    "rng": "--seed {}",
    "vectorized": "--per-point",
    "workers": "--workers",
    "extend": "gas extend STUDY --budget {}",
    "load": "gas report",
    "save": "a study, or a file from --save",
    "analyze_samples": "",
    "predictor": "",
}
# A diagnostic is stored as plain text, so advice on flags is added according to its code.
_ADVICE = {
    "dependent_columns": " (use --exclude or --gradients)",
    "related_rows": ". Use --exclude for any column that is not an input",
}
_IN_ASCII = {"±": "+/-", "−": "-", "·": "*", "×": "x", "…": "...", "≥": ">=", "≤": "<="}


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Stand in for characters that a stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _IN_ASCII.get(character, escaped), error.start + 1


@contextmanager
def prepared() -> Iterator[None]:
    """Make the streams safe for any name, and show each distinct warning once, as one line."""
    codecs.register_error("gas.spell", _spell)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # closed by the caller
            setattr(sys, name, io.StringIO())
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gas.spell")
    with warnings.catch_warnings():
        show_warnings()
        yield


def show_warnings() -> None:
    """From now on, show each distinct warning once, as one line."""
    seen = set()

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        text = describe(message) if isinstance(message, Warning) else message
        if text not in seen:
            seen.add(text)
            say(f"warning: {text}")

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = show


def say(message: str) -> None:
    """Write one line to standard error."""
    line = re.sub(r"\s*[\n\r\v\f\x85\u2028\u2029]\s*", " ", message.strip())
    line = "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in line)
    with suppress(OSError):
        print(f"gas: {line}", file=sys.stderr, flush=True)


def announce(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue the warnings of a result, with advice on the flags that would help."""
    for diagnostic in diagnostics:
        warn(diagnostic.message + _ADVICE.get(diagnostic.code, ""))


def _as_flag(option: Option) -> str:
    """Spell an option, with its value, as it is typed on the command line."""
    spelling, value = _SPELLINGS[option.name], option.value
    if value is None:
        return f"an unset {spelling.format('').rstrip()}"
    if isinstance(value, tuple):
        value = ",".join(value)
    return spelling.format("" if value is ... else value).rstrip()


def describe(error: BaseException) -> str:
    """Word an exception or a warning for a user, with flags in place of Python's options."""
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller budget or table"
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{error.filename}: no such file; check the name and the current folder"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    parts = (_as_flag(part) if isinstance(part, Option) else part for part in Message(error).parts)
    return "".join(parts) or type(error).__name__


def abandon_output() -> None:
    """Drop what standard output cannot take, or Python would complain of it again at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextmanager
def reserved_output(own_process: bool) -> Iterator[TextIO]:
    """Give standard output to the caller alone; whatever else prints goes to standard error.

    In the command's own process this covers C, Fortran and child processes, and is never undone,
    because their buffers may be emptied as late as at exit.
    """
    stream, original = sys.stdout, sys.stdout is sys.__stdout__
    with redirect_stdout(sys.stderr):
        if not (own_process and original):
            yield stream
            return
        stream.flush()
        with open(os.dup(1), "w", encoding=stream.encoding, errors=stream.errors) as reserved:
            os.dup2(2, 1)
            yield reserved
