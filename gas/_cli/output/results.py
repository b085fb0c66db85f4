"""Writing an analysis as the flags ask: as text or JSON, a saved file, a picture and a web page."""

import dataclasses
import io
import json
import os
import sys
import zipfile
from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from gas._analysis.aimed import extremes
from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.answers.answers import MAX_ANSWERS, answer_rows
from gas._analysis.answers.summary import Rows
from gas._analysis.result import summary_text
from gas._analysis.storage import archive
from gas._base.errors import warn
from gas._base.files import replacing
from gas._cli.output.fields import json_fields
from gas._cli.output.paths import check_destinations, has_content
from gas._cli.output.questions import Question, answer_questions, answer_warnings, asked_extremes
from gas.plots._figure import overview
from gas.plots._page import check_page, write_page


class ResultWriter:
    """Writes a result to the destinations in `args`.

    Create the writer before the analysis: it refuses a destination that would fail afterwards, or
    that is among the `protected` files (see `check_destinations`).
    """

    def __init__(self, args: Namespace, protected: Mapping[str, str | None]) -> None:
        if args.no_predictor and (args.quantile or args.above or args.below):
            raise ValueError("a quantile or a limit needs the predictor; leave out --no-predictor")
        paths = {"--save": args.save, "--plot": args.plot, "--html": args.html}
        check_destinations(paths, protected)
        if args.save is not None:
            _check_saved_file(args.save)
        if args.plot is not None:
            _check_picture(args.plot)
        if args.html is not None:
            check_page(args.html)
        self._args = args
        # The paths are made absolute, because the model may change the working directory.
        self._save, self._plot, self._html = (p and os.path.abspath(p) for p in paths.values())

    def write(self, result: AnalysisRecord, stream: TextIO | None = None) -> None:
        """Write the files, and then print to `stream` or standard output, even if a file failed.

        In that order, neither a full disk nor a closed pipe loses the result.
        """
        stream, questions = stream or sys.stdout, answer_questions(self._args, result)
        rows, warnings, kinds = (
            _rows(questions),
            answer_warnings(questions),
            asked_extremes(self._args),
        )
        for kind in kinds:
            rows += extremes.extreme_table(result, kind)
            warnings += extremes.doubts(result, kind)
        warnings = [text for text in warnings if text not in map(str, result.diagnostics)]
        for warning in warnings:
            warn(warning)
        try:
            if self._save is not None:
                archive.save(result, self._save)
            if self._plot is not None:
                _save_picture(result, self._plot)
            if self._html is not None:
                write_page(result, self._html, rows, warnings)
        finally:
            if self._args.json:
                text = json.dumps(
                    json_fields(result, questions, kinds, warnings), indent=2, allow_nan=False
                )
            elif stream.isatty():  # a terminal has just shown the warnings
                text = summary_text(dataclasses.replace(result, diagnostics=()), rows)
            else:
                text = "\nWarning: ".join([summary_text(result, rows), *warnings])
            print(text, file=stream, flush=True)


def _rows(questions: list[Question]) -> Rows:
    return [row for question in questions for row in answer_rows(question.answer, MAX_ANSWERS)]


def _check_saved_file(path: str) -> None:
    """Let ``--save`` replace only an empty file or a saved analysis."""
    if has_content(path):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as members:
            if archive.HEADER in members.namelist():
                return
    elif os.path.isfile(path) or not os.path.exists(path):
        return
    raise ValueError(
        f"--save {path} would overwrite a file that is no saved analysis; choose another name, or "
        "delete it"
    )


def _check_picture(path: str) -> None:
    """Save an empty figure to memory, to find out whether matplotlib can write this format."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError(
            "--plot needs matplotlib; install it with: python -m pip install matplotlib"
        ) from None
    matplotlib.use("agg")
    try:
        Figure(figsize=(1, 1)).savefig(io.BytesIO(), format=Path(path).suffix[1:] or "none")
    except (ValueError, RuntimeError, OSError):
        raise ValueError(
            f"--plot {path}: the ending names no format that can be written; use .png, .pdf or .svg"
        ) from None


def _save_picture(result: AnalysisRecord, path: str) -> None:
    """Save the overview figure. If that fails, an older file at `path` stays intact."""
    from matplotlib import pyplot

    figure = overview(result)
    pyplot.close(figure)  # pyplot forgets the figure, which can still be saved
    with replacing(Path(path)) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:], dpi=150)
