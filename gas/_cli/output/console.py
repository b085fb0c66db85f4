"""Standard output and standard error.

Results go to standard output. Every error, warning and remark is one line on standard error, in
which the library's Python options are spelt as flags.
"""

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
    "aim": "gas extend STUDY --budget N --aim",
    "budget": "--budget {}",
    "checkpoint": "--checkpoint",
    "dim": "--dim {}",
    "failure_values": "--failure-values {}",
    "noisy": "--noisy {}",
    "on_failure": "--on-failure {}",
    "no_predictor": "--no-predictor",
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
    "failure_marker": " (use --failure-values X, or --failure-values none)",
    "related_rows": ". Use --exclude for any column that is not an input",
}
_ASCII_SUBSTITUTES = {"±": "+/-", "−": "-", "·": "*", "×": "x", "…": "...", "≥": ">=", "≤": "<="}


def _substitute(error: UnicodeError) -> tuple[str, int]:
    """Replace a character that a stream cannot encode by ASCII text. This is a codec handler."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _ASCII_SUBSTITUTES.get(character, escaped), error.start + 1


@contextmanager
def configured() -> Iterator[None]:
    """Let the streams print any character, and call `show_warnings` for this block."""
    codecs.register_error("gas.substitute", _substitute)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # the process was started with this stream closed
            setattr(sys, name, io.StringIO())
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gas.substitute")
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
    """Write a message to standard error as one line, with control characters escaped."""
    line = re.sub(r"\s*[\n\r\v\f\x85\u2028\u2029]\s*", " ", message.strip())
    line = "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in line)
    with suppress(OSError):
        print(f"gas: {line}", file=sys.stderr, flush=True)


def warn_of(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue the warnings of a result, with advice on the flags that would help."""
    for diagnostic in diagnostics:
        warn(diagnostic.message + _ADVICE.get(diagnostic.code, ""))


def _as_flag(option: Option) -> str:
    """Spell an option, with its value, as it is typed on the command line."""
    spelling = _SPELLINGS[option.name]
    value = option.value
    if value is None:
        return f"an unset {spelling.format('').rstrip()}"
    if option.name == "noisy":
        return "--noisy" if value else "--no-noisy"
    if isinstance(value, tuple):
        value = ",".join(value)
    return spelling.format("" if value is ... else value).rstrip()


def describe(error: BaseException) -> str:
    """Return the text of an exception or a warning, with flags in place of Python's options."""
    if isinstance(error, MemoryError):
        return "out of memory; use --no-predictor, or a smaller budget or table"
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{error.filename}: no such file; check the name and the current folder"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    parts = (_as_flag(part) if isinstance(part, Option) else part for part in Message(error).parts)
    return "".join(parts) or type(error).__name__


def flush_or_discard_stdout() -> None:
    """Flush standard output. If that fails, discard it, so that it does not fail again at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "w") as devnull:
            os.dup2(devnull.fileno(), sys.stdout.fileno())


@contextmanager
def exclusive_stdout(is_entry_point: bool) -> Iterator[TextIO]:
    """Yield standard output, and send anything else that is printed to standard error.

    If the command is the process's entry point, file descriptor 1 is redirected too, which covers
    C, Fortran and child processes. That is never undone, because they may flush as late as at exit.
    """
    stream = sys.stdout
    redirect_descriptor = is_entry_point and sys.stdout is sys.__stdout__
    with redirect_stdout(sys.stderr):
        if not redirect_descriptor:
            yield stream
            return
        stream.flush()
        with open(os.dup(1), "w", encoding=stream.encoding, errors=stream.errors) as duplicate:
            os.dup2(2, 1)
            yield duplicate
