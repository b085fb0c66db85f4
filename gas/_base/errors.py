"""The library's exception, its warning, and the record that a result keeps of each warning.

A message that mentions an option is built as a `Message`, which remembers each `Option` in it. In
Python it is an ordinary string, and the command line spells the same options as its flags.
"""

import os
import sys
import warnings
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, NamedTuple, Self


class ModelError(RuntimeError):
    """The user's function raised, or returned the wrong shape or a non-finite value.

    Attributes
    ----------
    runs : Runs or None
        The runs that `analyze` had finished, as in `Analysis.runs`: `x` (n, d) and `y`. None if
        they hold over 2²⁴ numbers, or if the error does not come from `analyze`.
    point : ndarray (d,) or None
        The inputs that vary, with all their digits, of the failed run that the message names.
    """

    runs: Any = None
    point: Any = None


class AnalysisWarning(UserWarning):
    """A result was computed, but there is a reason to distrust it."""


class Option(NamedTuple):
    """An argument or function that a message mentions, which the command line spells differently.

    In Python it reads ``name=value``, or ``name=`` without a value, unless `python` gives the text.
    """

    name: str
    value: Any = ...
    python: str = ""

    def __str__(self) -> str:
        return self.python or f"{self.name}={'' if self.value is ... else repr(self.value)}"


class Message(str):
    """The text of an error or a warning, which keeps the `parts` that it was joined from.

    A part may be a string, an `Option`, another message, or an exception whose message is to be
    included. Formatting a message into a string loses its options, so pass it as a part instead.
    """

    parts: list[str | Option]

    def __new__(cls, *parts: str | Option | BaseException) -> Self:
        flat: list[str | Option] = []
        for part in parts:
            if isinstance(part, BaseException):
                has_options = len(part.args) == 1 and isinstance(part.args[0], Message)
                part = part.args[0] if has_options else str(part)
            flat += part.parts if isinstance(part, Message) else [part]
        message = super().__new__(cls, "".join(map(str, flat)))
        message.parts = flat
        return message


def add_sentence(error: ModelError, sentence: str) -> None:
    """Append a sentence to the message of `error`."""
    stop = "" if str(error).endswith((".", "?")) else "."
    error.args = (Message(error, f"{stop} {sentence}"),)


@dataclass(frozen=True)
class Diagnostic:
    """One reason to distrust a result.

    Attributes
    ----------
    code : str
        The kind of trouble, such as "no_subspace". Codes stay the same from release to release.
    message : str
        The text of the `AnalysisWarning`, which may be reworded.
    """

    code: str
    message: str
    # The end of the message, if that shows an example such as one failed run. The example can
    # differ between otherwise equal analyses, so summaries leave it out.
    _example: str = field(default="", compare=False, repr=False)

    _subject: str = field(default="", compare=False, repr=False)  # the one answer that it concerns

    def __str__(self) -> str:
        return self.message.removesuffix(self._example)


def subject_of(diagnostic: Diagnostic) -> str:
    """The one kind of answer that a diagnostic concerns, such as "minimum", or else ""."""
    return diagnostic._subject  # noqa: SLF001


def warn(message: str) -> None:
    """Issue an `AnalysisWarning` that points at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)
