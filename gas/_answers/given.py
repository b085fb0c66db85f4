"""`Given`: the answers of an analysis if some inputs had other distributions.

`gas._answers.what_if` computes them. This module prints each answer beside the original
one, and warns if it is too unsure to use.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gas._answers import indices
from gas._answers.analysis_record import AnalysisRecord, answers_of
from gas._answers.answer import (
    RANGE,
    SHOWN_OUTPUTS,
    Answer,
    AnswerRecord,
    Interval,
    answer_rows,
    entry_of,
)
from gas._answers.answers import read_limits, unexplained_with_unseen
from gas._answers.any_limit import Limits
from gas._answers.indices import SobolIndices
from gas._answers.what_if import Baseline, WhatIf
from gas._base import markup
from gas._base.checks import flag, read_only
from gas._base.curves import scalar_outputs
from gas._base.errors import warn
from gas._base.records import Wrapper, wrap, wrapper_of
from gas._base.text import Rows, listed, table
from gas._base.values import per_output
from gas._fitting.estimate import Estimate
from gas._inputs.changes import NewMarginals, read_change

# An answer is too unsure if its interval is this wide, in the output's standard deviations, or for
# a probability if its upper end is this many times the lower.
_TOO_WIDE = 1.0
_TOO_WIDE_RATIO = 5.0
_WIDER = 2.0  # but it is blamed on the change only if it is this many times as wide as it was
_ADVICE = (
    "{}: the changed inputs lie where the runs say too little, so the interval is wide. To settle "
    "it, make a new study of them with runs=result.runs"
)
_UNCHECKED = (
    "{}: beyond what the runs can check, before and after the change. Trust only the interval, or "
    "aim runs at this question first"
)
_RUNS_FAIL = (
    "the runs nearest to the changed inputs have failed, so these answers are extrapolated from "
    "runs elsewhere, and the model may have no value there"
)


@dataclass(frozen=True, eq=False, repr=False)
class BoundedEstimate(Estimate):
    """An `Estimate` whose interval keeps within `bounds` (2, k)."""

    bounds: np.ndarray

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        ends = (np.clip(end, *self.bounds) for end in super().interval(level))
        low, high = (per_output(end, np.ndim(self.value)) for end in ends)
        return low, high


def _changed_mean(plain: Estimate, what_if: WhatIf) -> Estimate:
    """The mean under the change.

    The `plain` mean knows more than a distribution does, such as the runs' replicates. What it
    adds is kept for as long as the change moves the output by less than the predictor's errors.
    """
    distributions = what_if.distributions
    after, after_error = np.transpose([each.mean() for each in distributions])
    before, before_error = np.transpose([e.mean() for e in what_if.baseline.answers.distributions])
    lost = 1 - np.array([what_if.overlap(i) for i in range(len(after))])
    shift = (after - before) - lost * (plain.value - before)
    bounds = np.transpose([each.unseen.bounds for each in distributions if each.unseen])
    bounds = np.where(lost > 0, bounds, [[-np.inf], [np.inf]])
    value = np.clip(plain.value + shift, *bounds)

    unit = np.maximum(np.maximum(before_error, after_error), plain.standard_error) + 1e-300
    own, old, new = (np.square(e / unit) for e in (plain.standard_error, before_error, after_error))
    # This is the plain variance if nothing is lost or added, and the new one if all is lost.
    variance = own + np.maximum(new - old, -lost * old) - lost * (own - old)
    error = np.where(variance == own, plain.standard_error, unit * np.sqrt(np.maximum(variance, 0)))

    several = np.ndim(plain.value)
    return BoundedEstimate(
        per_output(read_only(value), several),
        per_output(read_only(error), several),
        read_only(plain.replicates + per_output(value - plain.value, several)),
        plain.evaluations,
        bounds,
    )


def _ratio(_: int, low: float, high: float) -> float:
    """The width of a probability's interval on its rarer side, which is too wide if over 1."""
    if low + high > 1:
        low, high = 1 - high, 1 - low
    return high / (_TOO_WIDE_RATIO * low + 1e-300)


def _spanning(first: Interval, second: Interval, level: float) -> tuple[float, float]:
    lows, highs = zip(first(level), second(level), strict=True)
    return min(lows), max(highs)


@dataclass(frozen=True, eq=False)
class GivenRecord:
    """The internal form of a `Given`. Each of its answers holds the original one."""

    mean: Estimate
    result: AnalysisRecord
    what_if: WhatIf

    @classmethod
    def of(cls, result: AnalysisRecord, changed: Any, what: str) -> "GivenRecord":
        """The answers for the `changed` inputs. Errors call the question `what`."""
        baseline = Baseline(answers_of(result, what))
        what_if = WhatIf.of(baseline, read_change(baseline.answers.predictor.base, changed))
        return cls(_changed_mean(result.mean, what_if), result, what_if)

    def _beside(
        self, original: AnswerRecord, new: AnswerRecord, width: Callable[..., float]
    ) -> AnswerRecord:
        """The `new` answer, with the `original` one and with warnings.

        `width(i, low, high)` is over 1 if the interval of value i is too wide to use. If the runs
        cannot check an original value, then they cannot check a new value within its interval
        either. The new interval then spans the original one.
        """
        intervals = list(new.intervals)
        doubts = {}
        for i, (label, value) in enumerate(zip(new.labels, np.ravel(new.value), strict=True)):
            low, high = original.intervals[i](0.95)
            widest = max(_WIDER * width(i, low, high), 1.0)
            if original.unchecked[i] and low <= value <= high:
                intervals[i] = functools.partial(_spanning, intervals[i], original.intervals[i])
                doubts[label] = _UNCHECKED
            elif original.unchecked[i] and new.unchecked[i]:
                doubts[label] = _UNCHECKED
            elif width(i, *intervals[i](0.95)) > widest:
                doubts[label] = _ADVICE
        warnings = tuple(
            text.format(listed([label for label in doubts if doubts[label] == text], 3))
            for text in dict.fromkeys(doubts.values())
        )
        return AnswerRecord(
            new.value,
            new.labels,
            (*intervals,),
            warnings,
            questions=original.questions,
            original=original,
        )

    def _in_units(self, original: AnswerRecord, new: AnswerRecord) -> AnswerRecord:
        """`_beside`, for values in the units of the outputs."""

        def width(i: int, low: float, high: float) -> float:
            output = original.questions[i][0]
            before = self.what_if.baseline.answers.distributions[output]
            unit = max(before.unit, self.what_if.distributions[output].unit)
            return (high - low) / (_TOO_WIDE * unit) if unit else 0.0

        return self._beside(original, new, width)

    def means(self) -> AnswerRecord:
        """The `mean` as an answer."""
        outputs = self.result.subspace.outputs
        answer = self._in_units(
            _as_answer(self.result.mean, outputs), _as_answer(self.mean, outputs)
        )
        if self.what_if.runs_fail:
            return replace(answer, warning_texts=(_RUNS_FAIL, *answer.warning_texts))
        return answer

    def deviations(self) -> AnswerRecord:
        return self._in_units(self.what_if.baseline.answers.deviations(), self.what_if.deviations())

    def quantiles(self, q: Any, only: int | None = None) -> AnswerRecord:
        original = self.what_if.baseline.answers.quantiles(q, only)
        return self._in_units(original, self.what_if.quantiles(q, only))

    def probabilities(self, above: Any, below: Any, only: int | None = None) -> AnswerRecord:
        original = self.what_if.baseline.answers.probabilities(above, below, only)
        return self._beside(original, self.what_if.probabilities(above, below, only), _ratio)

    def any_probability(self, limits: Limits) -> AnswerRecord:
        original = self.what_if.baseline.answers.any_probability(limits)
        return self._beside(original, self.what_if.any_probability(limits), _ratio)

    def sobol_indices(self, groups: Any, level: float) -> SobolIndices:
        predictor = self.what_if.predictor
        change = self.what_if.change
        if not isinstance(change, NewMarginals):
            raise ValueError(
                "Sobol' indices need a distribution for each input, which points do not give; "
                "pass a mapping of marginals to given"
            )
        if len(change.marginals) > len(change.kept):
            shares = unexplained_with_unseen(self.what_if.distributions)
            unexplained = per_output(shares, predictor.subspace.outputs)
            change = change.without_fixed_correlations()
            subspace = replace(predictor.subspace, inputs=change.drawn_from)
            predictor = replace(
                predictor, unexplained=unexplained, subspace=subspace, change=change
            )
        return indices.sobol_indices(predictor, groups, level)

    def summary(self) -> list[AnswerRecord]:
        """The answers to any aims, and the mean, deviation and range of the first scalars."""
        found = [answer for aim in self.result.aims if (answer := aim.answer(self))]
        means = self.means()
        deviations = self.deviations()
        outputs = self.result.subspace.outputs
        shown = scalar_outputs(outputs)[:SHOWN_OUTPUTS].tolist() or [np.size(self.mean.value) - 1]
        for i in shown:
            found += [
                entry_of(means, i),
                entry_of(deviations, i),
                self.quantiles(RANGE, i),
            ]
        return found


def _as_answer(mean: Estimate, outputs: tuple[str, ...] | None) -> AnswerRecord:
    ends = functools.cache(lambda level: np.reshape(mean.interval(level), (2, -1)))

    def interval(output: int, level: float) -> tuple[float, float]:
        return float(ends(level)[0, output]), float(ends(level)[1, output])

    labels = tuple(f"mean of {name}" for name in outputs) if outputs else ("mean",)
    positions = range(len(labels))
    return AnswerRecord(
        mean.value,
        labels,
        tuple(functools.partial(interval, i) for i in positions),
        questions=tuple((i,) for i in positions),
        unchecked=(False,) * len(labels),
    )


def given_section(given: GivenRecord, asked: Sequence[AnswerRecord] = ()) -> tuple[str, Rows]:
    """The title and the rows of a printed `Given`, with further answers that were `asked`."""
    answers = [*given.summary(), *asked]
    rows = (row for answer in answers for row in answer_rows(answer, SHOWN_OUTPUTS))
    return f"Given that {given.what_if.change}", list(dict.fromkeys(rows))


def _delivered(answer: AnswerRecord) -> Answer:
    for doubt in answer.warning_texts:
        warn(doubt)
    return wrap(answer)


@wrapper_of(GivenRecord)
class Given(Wrapper[GivenRecord]):
    """The answers of an `Analysis` under changed inputs. Each prints beside the original one.

    The methods take the arguments of those of `Analysis`, and give results of the same shapes. They
    warn if the changed inputs lie so far from the runs that an interval is too wide to use.

    Attributes
    ----------
    mean : Estimate
    """

    mean: Estimate

    def std(self) -> Answer:
        """The standard deviation of the output."""
        return _delivered(self._record.deviations())

    def quantile(self, q: Any) -> Answer:
        """The value that the output stays at or below with probability `q`."""
        return _delivered(self._record.quantiles(q))

    def probability(self, *, above: Any = None, below: Any = None, any: bool = False) -> Answer:
        """The chance that the output is strictly above a limit, below one, or between two."""
        if flag("any", any):
            limits = read_limits(above, below, self._record.result.subspace.outputs)
            return _delivered(self._record.any_probability(limits))
        return _delivered(self._record.probabilities(above, below))

    def sobol_indices(self, *, groups: Any = None, level: float = 0.95) -> SobolIndices:
        """Each input's share of the output's variance."""
        return self._record.sobol_indices(groups, level)

    def __repr__(self) -> str:
        title, rows = given_section(self._record)
        return f"{title}\n{table(rows)}"

    def _repr_html_(self) -> str:
        title, rows = given_section(self._record)
        return markup.block(markup.table(rows, title))
