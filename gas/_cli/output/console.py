"""The standard streams: results go to one, and single lines about them to the other."""

import codecs
import io
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

# The library's messages name its keywords, for which the command line has flags.
_FLAGS = {
    r"pass vectorized=False to Model": "add --per-point",
    r"(?<=[ (])vectorized=False": "--per-point",
    r"to the study opened with on_failure=": "with on_failure=",
    r"(?<=[ (])on_failure=['\"](drop|raise)['\"]": r"--on-failure \1",
    r"(?<=with )outputs=(?=[. ]|$)": "--outputs",
    r"with rng=None the": "without --seed the",
    r"(?<=[ (])rng=(\d+)": r"--seed \1",
    r"(?:(?<=with )|(?<=, not ))(budget|dim|outputs)=None": r"an unset --\1",
    r"(?:(?<=with )|(?<=, not ))(budget|dim|outputs)=(?=[\d(])": r"--\1 ",
    r"is read by gas\.load": "is read by gas report",
    r"; gas\.load reads what Analysis\.save writes": "; give a study, or a file from --save",
    r"Repeat the call with a working executor": "Repeat the command",
    r"leave such columns out of x, or pass .* as gradients": "use --exclude or --gradients",
    r"leave out a column that only labels runs": "--exclude a column that only labels runs",
    r"fit gas\.analyze_samples\(result.*?\), | with predictor=True": "",
    r"gas\.Study\(path\)\.extend\((\d+)\)": r"gas extend STUDY --budget \1",
    r"Model\(workers=\)": "--workers",
    r"state its encoding": "state its encoding with --encoding",
    r"state the decimal mark": "state the decimal mark with --decimal",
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
        if str(message) not in seen:
            seen.add(str(message))
            complain("warning", str(message))

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = show


def say(message: str) -> None:
    """Write one line to standard error."""
    line = re.sub(r"\s*[\n\r\v\f\x85\u2028\u2029]\s*", " ", message.strip())
    line = "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in line)
    with suppress(OSError):
        print(f"gas: {line}", file=sys.stderr, flush=True)


def complain(kind: str, message: str) -> None:
    """Write an error or a warning, in the command line's own terms."""
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    say(f"{kind}: {message}")


def describe(error: BaseException) -> str:
    """Word an exception for a user."""
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller budget or table"
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{error.filename}: no such file; check the name and the current folder"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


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
