"""Handing over an analysis: as text or JSON, as a saved file, as a picture and as a page."""

import dataclasses
import json
import os
import zipfile
from argparse import Namespace
from collections.abc import Mapping
from typing import TextIO

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.result import summary_text
from gas._analysis.storage import archive
from gas._base.errors import warn
from gas._cli.output.fields import fields
from gas._cli.output.paths import check_outputs, has_content
from gas._cli.output.picture import check_picture, save_picture
from gas._cli.output.questions import Asked, Questions
from gas.plots._page import check_page, write_page


@dataclasses.dataclass(frozen=True)
class Delivery:
    """What the flags ask to be done with a result."""

    as_json: bool
    save: str | None
    plot: str | None
    html: str | None
    questions: Questions

    @classmethod
    def checked(cls, args: Namespace, kept: Mapping[str, str | None]) -> "Delivery":
        """Refuse now whatever would fail after the work. `kept` is as for `check_outputs`."""
        save, plot = args.save, args.plot
        check_outputs({"--save": save, "--plot": plot, "--html": args.html}, kept)
        if save is not None and not _is_replaceable(save):
            raise ValueError(
                f"--save {save} would overwrite a file that is no saved analysis; choose another "
                "name, or delete it"
            )
        if plot is not None:
            check_picture(plot)
        if args.html is not None:
            check_page(args.html)
        # The model may change the working directory.
        save, plot, html = (path and os.path.abspath(path) for path in (save, plot, args.html))
        return cls(args.json, save, plot, html, Questions(args.quantile, args.above, args.below))

    def deliver(self, result: AnalysisRecord, stream: TextIO) -> None:
        """Neither a full disk nor a closed pipe keeps the result from the other destination."""
        asked = self.questions.answered(result)
        for doubt in asked.doubts:
            warn(doubt)
        try:
            if self.save is not None:
                archive.save(result, self.save)
            if self.plot is not None:
                save_picture(result, self.plot)
            if self.html is not None:
                write_page(result, self.html, asked.rows, asked.doubts)
        finally:
            print(self._text(result, asked, stream), file=stream, flush=True)

    def _text(self, result: AnalysisRecord, asked: Asked, stream: TextIO) -> str:
        if self.as_json:
            return json.dumps(fields(result, asked), indent=2, allow_nan=False)
        if stream.isatty():  # a terminal has just shown the warnings
            return summary_text(dataclasses.replace(result, diagnostics=()), asked.rows)
        doubts = (f"Warning: {doubt}" for doubt in asked.doubts)
        return "\n".join([summary_text(result, asked.rows), *doubts])


def _is_replaceable(path: str) -> bool:
    if not has_content(path):
        return os.path.isfile(path) or not os.path.exists(path)
    try:
        with zipfile.ZipFile(path) as members:
            return archive.HEADER in members.namelist()
    except zipfile.BadZipFile:
        return False
