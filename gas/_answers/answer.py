"""An answer as users get it: values with their intervals, and how they are printed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gas._base import markup
from gas._base.checks import confidence, read_only
from gas._base.records import Wrapper, wrapper_of
from gas._base.text import table, with_interval

SHOWN_OUTPUTS = 12
RANGE = (0.05, 0.95)  # the quantiles that a summary shows
_NEARLY_CERTAIN = 0.999

Interval = Callable[[float], tuple[float, float]]  # from a level to the lower and upper ends


@dataclass(frozen=True, eq=False)
class AnswerRecord:
    """The internal form of an `Answer`."""

    value: Any
    labels: tuple[str, ...]  # this and the next have an entry for each value, in C order
    intervals: tuple[Interval, ...]
    warning_texts: tuple[str, ...] = ()
    drivers: tuple[Callable[[], np.ndarray], ...] = ()  # for each value of a probability
    remarks: tuple[tuple[str, str], ...] = ()  # further rows to print
    questions: tuple[tuple[Any, ...], ...] = ()  # for each value, as in an `Entry`
    outputs: tuple[str, ...] | None = None  # the names that the questions' positions refer to
    unchecked: tuple[bool, ...] = ()  # for each value, whether it lies beyond all runs
    original: "AnswerRecord | None" = None  # the same answer, before the inputs were changed


@wrapper_of(AnswerRecord)
class Answer(Wrapper[AnswerRecord]):
    """A standard deviation, quantile or probability, with its uncertainty.

    Attributes
    ----------
    value : float or ndarray
        It has the shape of the levels or limits asked for, and a last axis of k for k outputs.
    """

    value: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends, each shaped as `value`. They include the predictor's error."""
        level = confidence(level)
        ends = np.transpose([interval(level) for interval in self._record.intervals])
        low, high = ends.reshape(2, *np.shape(self.value))
        return (low, high) if np.ndim(self.value) else (float(low), float(high))

    @cached_property
    def drivers(self) -> np.ndarray | None:
        """Of a probability, each input's mean normal score (d,) among the cases beyond the limit.

        It has the further axes of `value`, and is NaN if no such case is found. Other answers
        have None.
        """
        if not self._record.drivers:
            return None
        scores = np.transpose([drivers() for drivers in self._record.drivers])
        return read_only(scores.reshape(-1, *np.shape(self.value)))

    def __float__(self) -> float:
        return float(self.value)

    def _rows(self) -> list[tuple[str, str]]:
        rows = answer_rows(self._record, SHOWN_OUTPUTS)
        return [*rows, ("...", "")] if np.size(self.value) > SHOWN_OUTPUTS else rows

    def __repr__(self) -> str:
        lines = [line[2:] for line in table(self._rows()).splitlines()]
        return "\n".join(lines + [f"Warning: {doubt}" for doubt in self._record.warning_texts])

    def _repr_html_(self) -> str:
        warnings = markup.warnings(self._record.warning_texts)
        return markup.block(markup.table(self._rows()) + warnings)


def answer_rows(answer: AnswerRecord, most: int) -> list[tuple[str, str]]:
    """The label and the text, with its 95% interval, of up to `most` values."""
    rows = []
    for i, label in enumerate(answer.labels[:most]):
        text = _text(answer, i)
        before = answer.original and _text(answer.original, i).partition("  (")[0]
        rows.append((label, f"{text}  was {before}" if before else text))
    return [*rows, *answer.remarks]


def _text(answer: AnswerRecord, i: int) -> str:
    value = np.ravel(answer.value)[i]
    low, high = answer.intervals[i](0.95)
    if answer.labels[i].startswith("P(") and low > _NEARLY_CERTAIN:  # digits would all be nines
        return f"1 − {with_interval(1 - value, 1 - high, 1 - low)}".replace("95%:", "95%: 1 less")
    return with_interval(value, low, high)


def entry_of(answer: AnswerRecord, i: int) -> AnswerRecord:
    """The answer that is only value i of `answer`, for printing."""
    value = np.ravel(answer.value)[i]
    original = answer.original and entry_of(answer.original, i)
    return AnswerRecord(
        value, answer.labels[i : i + 1], answer.intervals[i : i + 1], original=original
    )
