"""The library's exception, its warning, and the record that a result keeps of each warning."""

import os
import sys
import warnings
from dataclasses import dataclass, field
from types import FrameType


class ModelError(RuntimeError):
    """The user's function raised, or returned the wrong shape or a non-finite value."""


class AnalysisWarning(UserWarning):
    """The result is computed but should not be trusted as it stands."""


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
    # An ending of the message that may differ between equal analyses, so summaries leave it out.
    _example: str = field(default="", compare=False, repr=False)

    def __str__(self) -> str:
        return self.message.removesuffix(self._example)


def warn(message: str) -> None:
    """Issue an `AnalysisWarning` that points at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)
