"""``--plot``: the overview of a result, as a file."""

import io
from contextlib import ExitStack
from pathlib import Path

from gas._analysis.analysis_record import AnalysisRecord
from gas._base.files import replacing
from gas._base.records import wrap


def check_picture(path: str) -> None:
    """Refuse a picture that could not be drawn."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError(
            "--plot needs matplotlib; install it with: python -m pip install matplotlib"
        ) from None
    matplotlib.use("agg")
    try:
        Figure(figsize=(1, 1)).savefig(io.BytesIO(), format=_format(path) or "none")
    except (ValueError, RuntimeError, OSError):
        raise ValueError(
            f"--plot {path}: the ending names no format that can be written; use .png, .pdf or .svg"
        ) from None


def save_picture(result: AnalysisRecord, path: str) -> None:
    """A failure leaves an older picture whole."""
    from matplotlib import pyplot

    with ExitStack() as stack:
        stack.callback(pyplot.close, figure := wrap(result).plot())
        figure.savefig(stack.enter_context(replacing(Path(path))), format=_format(path), dpi=150)


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()
