"""Writing an analysis as the flags ask: as text or JSON, a saved file, a picture and a web page."""

import io
import json
import os
import sys
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO

from gas._answers.analysis_record import AnalysisRecord
from gas._base.errors import warn
from gas._base.files import replacing
from gas._base.records import wrap
from gas._cli.output.paths import check_destinations, has_content, is_saved_analysis
from gas._cli.output.questions import (
    asked_report,
    read_changes,
)
from gas._report.fields import json_fields
from gas._storage import archive
from gas.plots._effects import effects
from gas.plots._figure import overview
from gas.plots._page import check_page, write_page


class ResultWriter:
    """Writes a result to the destinations in `args`.

    Create the writer before the analysis: it refuses a destination that would fail afterwards, or
    that is among the `protected` files (see `check_destinations`).
    """

    def __init__(self, args: Namespace, protected: Mapping[str, str | None]) -> None:
        if args.no_predictor and (
            args.quantile or args.above or args.below or args.given or args.effects or args.observed
        ):
            raise ValueError(
                "a quantile, a limit or a what-if needs the predictor; leave out --no-predictor"
            )
        paths = {
            "--save": args.save,
            "--plot": args.plot,
            "--html": args.html,
            "--effects": args.effects,
        }
        check_destinations(paths, {**protected, "the measurements": args.observed})
        if args.save is not None:
            _check_saved_file(args.save)
        for flag in ("--plot", "--effects"):
            if paths[flag] is not None:
                _check_picture(flag, paths[flag])
        if args.html is not None:
            check_page(args.html)
        self._args = args
        self.changes = read_changes(args)
        # The paths are made absolute, because the model may change the working directory.
        self._save, self._plot, self._html, self._effects = (
            p and os.path.abspath(p) for p in paths.values()
        )

    def write(self, result: AnalysisRecord, stream: TextIO | None = None) -> None:
        """Write the files, and then print to `stream` or standard output, even if a file failed.

        In that order, neither a full disk nor a closed pipe loses the result.
        """
        stream = stream or sys.stdout
        try:
            if self._save is not None:  # with all outputs, and before a question can be refused
                archive.save(result, self._save)
        finally:
            self._show(result, stream)

    def _show(self, result: AnalysisRecord, stream: TextIO) -> None:
        args = self._args
        report = asked_report(args, result, self.changes)
        for doubt in report.doubts:
            warn(doubt)
        try:
            if self._plot is not None:
                _save_picture(overview(report), self._plot)
            if self._effects is not None:
                _save_picture(effects(wrap(report.result))[0].figure, self._effects)
            if self._html is not None:
                write_page(report, self._html, args.title)
        finally:
            if args.json:
                text = json.dumps(json_fields(report), indent=2, allow_nan=False)
            else:  # a terminal has just shown the warnings
                text = report.text(with_warnings=not stream.isatty())
            print(text, file=stream, flush=True)


def _check_saved_file(path: str) -> None:
    """Let ``--save`` replace only an empty file or a saved analysis."""
    is_empty = os.path.isfile(path) and not has_content(path)
    if is_empty or is_saved_analysis(path) or not os.path.exists(path):
        return
    raise ValueError(
        f"--save {path} would overwrite a file that is no saved analysis; choose another name, or "
        "delete it"
    )


def _check_picture(flag: str, path: str) -> None:
    """Save an empty figure to memory, to find out whether matplotlib can write this format."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError(
            f"{flag} needs matplotlib; install it with: python -m pip install matplotlib"
        ) from None
    matplotlib.use("agg")
    try:
        Figure(figsize=(1, 1)).savefig(io.BytesIO(), format=Path(path).suffix[1:] or "none")
    except (ValueError, RuntimeError, OSError):
        raise ValueError(
            f"{flag} {path}: the ending names no format that can be written; use .png, .pdf or .svg"
        ) from None


def _save_picture(figure: Any, path: str) -> None:
    """Save a figure. If that fails, an older file at `path` stays intact."""
    from matplotlib import pyplot

    pyplot.close(figure)  # pyplot forgets the figure, which can still be saved
    with replacing(Path(path)) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:], dpi=150)
