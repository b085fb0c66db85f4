"""The library's exception and warning."""

import os
import sys
import warnings
from types import FrameType


class ModelError(RuntimeError):
    """The user's function raised, or returned the wrong shape or a non-finite value."""


class AnalysisWarning(UserWarning):
    """The result is computed but should not be trusted as it stands."""


def warn(message: str) -> None:
    """Issue an `AnalysisWarning` that points at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)
