"""`Report`: a result with whatever was asked of it, in the order in which a reader gets it.

The printout, a notebook's cell, the command line's JSON and the web page are all written from it.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from gas._aims.extremes import Extreme
from gas._answers.analysis_record import AnalysisRecord
from gas._answers.answer import Answer, AnswerRecord, answer_rows
from gas._answers.answers import MAX_ANSWERS
from gas._answers.given import Given, GivenRecord, given_section
from gas._answers.selection import parts
from gas._base import markup
from gas._base.records import unwrap
from gas._base.text import Rows, table
from gas._calibration.posterior import Posterior
from gas._calibration.posterior_record import PosteriorRecord
from gas._calibration.summary import posterior_rows
from gas._report.directions import directions_section
from gas._report.outputs import output_rows

_SHOWN_WARNINGS = 5  # about the answers that were asked for
_REPORTED_VALUES = 50  # of each answer that is passed to `Analysis.report`


class Section(NamedTuple):
    title: str
    rows: Rows

    def __str__(self) -> str:
        return f"{self.title}\n{table(self.rows)}"


class Changed(NamedTuple):
    """Changed inputs, and the `answers` that were asked for under them."""

    given: GivenRecord
    answers: Sequence[AnswerRecord] = ()


class Calibrated(NamedTuple):
    """A posterior, and the `answers` that were asked for under it."""

    posterior: PosteriorRecord
    answers: Sequence[AnswerRecord] = ()


@dataclass(frozen=True, eq=False)
class Report:
    """A `result`, and the answers that were asked for. Each shows up to `most_values` values."""

    result: AnalysisRecord
    answers: Sequence[AnswerRecord] = ()
    extremes: Sequence[Extreme] = ()
    what_ifs: Sequence[Changed] = ()
    posteriors: Sequence[Calibrated] = ()
    most_values: int = MAX_ANSWERS

    @classmethod
    def of(cls, result: AnalysisRecord, asked: Any) -> Self:
        """Read the argument of `Analysis.report`."""
        asked = [asked] if isinstance(asked, Answer | Extreme | Given | Posterior) else list(asked)
        for one in asked:
            if not isinstance(one, Answer | Extreme | Given | Posterior):
                raise TypeError(
                    f"answers must hold results such as result.probability(...); got {one!r}"
                )
        return cls(
            result,
            answers=[unwrap(one) for one in asked if isinstance(one, Answer)],
            extremes=[one for one in asked if isinstance(one, Extreme)],
            what_ifs=[Changed(unwrap(one)) for one in asked if isinstance(one, Given)],
            posteriors=[Calibrated(unwrap(one)) for one in asked if isinstance(one, Posterior)],
            most_values=_REPORTED_VALUES,
        )

    @functools.cached_property
    def leading(self) -> Rows:
        """The answers to any aims, and then those that were asked for."""
        aimed = [row for aim in self.result.aims for row in aim.rows(self.result)]
        asked = [row for one in self.answers for row in answer_rows(one, self.most_values)]
        asked += [row for one in self.extremes for row in unwrap(one).rows]
        return aimed + [row for row in asked if row not in aimed]

    @property
    def outputs(self) -> Section:
        """What describes each output: its mean, spread and drivers."""
        rows = []
        for part in parts(self.result):
            rows += output_rows(part.mean, part.surrogate, part.predictor)
        return Section(f"Answers from {self.result.evaluations:,} runs", rows)

    @property
    def directions(self) -> Section:
        return Section(*directions_section(self.result))

    @property
    def changes(self) -> list[Section]:
        """The answers under other distributions of the inputs, but for those that lead."""
        sections = [Section(*given_section(*what_if)) for what_if in self.what_ifs]
        for posterior, answers in self.posteriors:
            rows = posterior_rows(posterior)
            rows = [] if set(rows) <= set(self.leading) else rows
            rows += [row for one in answers for row in answer_rows(one, self.most_values)]
            if rows:
                sections.append(Section("Given the measurements", rows))
        return sections

    @property
    def all_posteriors(self) -> list[PosteriorRecord]:
        """Those that were asked for, and those of any aims."""
        aimed = (aim.posterior(self.result) for aim in self.result.aims)
        return [*dict.fromkeys([*(one.posterior for one in self.posteriors), *filter(None, aimed)])]

    @functools.cached_property
    def doubts(self) -> list[str]:
        """The warnings about what was asked, beyond the result's own diagnostics."""
        doubts = [text for answer in self.answers for text in answer.warning_texts]
        if (more := len(doubts) - _SHOWN_WARNINGS) > 1:
            doubts[_SHOWN_WARNINGS:] = [f"{more:,} more answers are beyond what the runs can check"]
        doubts += [text for one in self.extremes for text in unwrap(one).doubts]
        for given, answers in self.what_ifs:
            for answer in (given.means(), *given.summary(), *answers):
                doubts += answer.warning_texts
        doubts += [str(note) for one in self.posteriors for note in one.posterior.finding.doubts]
        known = [*map(str, self.result.diagnostics)]
        return [text for text in dict.fromkeys(doubts) if text not in known]

    @property
    def warnings(self) -> list[str]:
        return [*map(str, self.result.diagnostics), *self.doubts]

    def _sections(self) -> list[Section]:
        title, rows = self.outputs
        return [Section(title, self.leading + rows), self.directions, *self.changes]

    def text(self, with_warnings: bool = True) -> str:
        lines = [*map(str, self._sections())]
        if with_warnings:
            lines += [f"Warning: {text}" for text in self.warnings]
        return "\n".join(lines)

    def html(self) -> str:
        """The same for a notebook."""
        tables = "".join(markup.table(rows, title) for title, rows in self._sections())
        return markup.block(markup.warnings(self.warnings) + tables)
