"""``--plot``: the overview of a result, as a file."""

import io
from pathlib import Path

from gas._analysis.result import Analysis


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


def save_picture(result: Analysis, path: str) -> None:
    """Draw in memory first, so that a failure leaves an older picture whole."""
    from matplotlib import pyplot

    figure, drawn = result.plot(), io.BytesIO()
    try:
        figure.savefig(drawn, format=_format(path), dpi=150)
    finally:
        pyplot.close(figure)
    try:
        Path(path).write_bytes(drawn.getvalue())
    except OSError as error:  # a failed write does not name its file
        raise OSError(error.errno, error.strerror, path) from None


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()
