"""`Given`: the answers of an analysis if some inputs had other distributions.

`gas._analysis.answers.scenario` computes them. This module checks each question as an analysis
does, prints its answer beside the original one, and warns if it is too unsure to use.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gas._analysis.aimed.event import LEAST_PROBABILITY, Event
from gas._analysis.analysis_record import AnalysisRecord, answers_of
from gas._analysis.answers import indices
from gas._analysis.answers.answer import Answer, AnswerRecord, Interval, answer_rows, entry_of
from gas._analysis.answers.indices import SobolIndices
from gas._analysis.answers.scenario import Scenario
from gas._analysis.answers.summary import RANGE, SHOWN_OUTPUTS, Rows
from gas._analysis.change import Change
from gas._analysis.predictor import PredictorRecord
from gas._analysis.quadrature import student
from gas._base import markup
from gas._base.curves import scalar_outputs
from gas._base.errors import warn
from gas._base.records import Wrapper, wrap, wrapper_of
from gas._base.text import listed, table
from gas._base.values import per_output, spread
from gas._fitting.estimate import Estimate, from_replicates

# An answer is too unsure if its interval is this wide, in the output's standard deviations, or for
# a probability if its upper end is this many times the lower.
_TOO_WIDE, _TOO_WIDE_RATIO = 1.0, 5.0
_ADVICE = (
    "{}: the changed inputs lie where the runs say too little, so the interval is wide. To settle "
    "it, make a new study of them with runs=result.runs"
)
_UNCHECKED = (
    "{}: beyond what the runs can check, before and after the change. Trust only the interval, or "
    "aim runs at this question first"
)


def _symmetric(value: float, error: float, least: float, level: float) -> tuple[float, float]:
    return max(value - student(level) * error, least), value + student(level) * error


def _spanning(first: Interval, second: Interval, level: float) -> tuple[float, float]:
    lows, highs = zip(first(level), second(level), strict=True)
    return min(lows), max(highs)


@dataclass(frozen=True, eq=False)
class GivenRecord:
    """The internal form of a `Given`. Each of its answers holds the original one."""

    mean: Estimate
    result: AnalysisRecord
    scenario: Scenario

    @classmethod
    def of(cls, result: AnalysisRecord, predictor: PredictorRecord, changed: Any) -> "GivenRecord":
        scenario = Scenario(predictor, Change.of(result.subspace.inputs, changed))
        replicates, errors = zip(
            *map(scenario.mean, range(np.size(result.mean.value))), strict=True
        )
        mean = from_replicates(
            np.transpose(replicates), result.evaluations, result.subspace.outputs, errors
        )
        return cls(mean, result, scenario)

    def _beside(
        self, original: AnswerRecord, found: list[tuple[float, Any]], too_wide: list[bool]
    ) -> AnswerRecord:
        """The answer that has the values and intervals `found` in place of the `original` ones.

        If the runs cannot check an original value, then they cannot check a new value within its
        interval either. The new interval then spans the original one.
        """
        values, intervals = map(list, zip(*found, strict=True))
        doubts = {label: _ADVICE for label in itertools.compress(original.labels, too_wide)}
        for i in np.flatnonzero(original.unchecked):
            low, high = original.intervals[i](0.95)
            if low <= values[i] <= high:
                intervals[i] = functools.partial(_spanning, intervals[i], original.intervals[i])
                doubts[original.labels[i]] = _UNCHECKED
        warnings = tuple(
            text.format(listed([label for label in doubts if doubts[label] == text], 3))
            for text in dict.fromkeys(doubts.values())
        )
        value = (
            np.reshape(values, np.shape(original.value)) if np.ndim(original.value) else values[0]
        )
        return AnswerRecord(value, original.labels, (*intervals,), warnings, original=original)

    def _in_units(self, original: AnswerRecord, found: list[tuple[float, Any]]) -> AnswerRecord:
        """`_beside`, for values in the units of the outputs."""
        units = np.maximum(
            spread(self.result.surrogate.shown_y), self.scenario.sample.values.std(axis=(1, 2))
        )
        pairs = zip(found, original.questions, strict=True)
        too_wide = [
            np.ptp(ends(0.95)) > _TOO_WIDE * units[asked[0]] > 1e-300 for (_, ends), asked in pairs
        ]
        return self._beside(original, found, too_wide)

    def means(self) -> AnswerRecord:
        """The `mean` as an answer."""
        outputs, answered = self.result.subspace.outputs, []
        for estimate in (self.result.mean, self.mean):
            k = range(np.size(estimate.value))
            intervals = [functools.partial(_mean_interval, estimate, i) for i in k]
            answered.append(list(zip(np.ravel(estimate.value), intervals, strict=True)))
        labels = tuple(f"mean of {name}" for name in outputs) if outputs else ("mean",)
        original = AnswerRecord(
            self.result.mean.value,
            labels,
            tuple(ends for _, ends in answered[0]),
            questions=tuple((i,) for i in k),
        )
        return self._in_units(original, answered[1])

    def deviations(self) -> AnswerRecord:
        original = answers_of(self.result, "given").deviations()
        stds = (self.scenario.deviation(output) for (output,) in original.questions)
        return self._in_units(
            original, [(std[0], functools.partial(_symmetric, *std, 0.0)) for std in stds]
        )

    def quantiles(self, q: Any, only: int | None = None) -> AnswerRecord:
        original = answers_of(self.result, "given").quantiles(q, only)
        found = [self.scenario.quantile(*asked) for asked in original.questions]
        return self._in_units(original, [(one.value, one.interval) for one in found])

    def probabilities(self, above: Any, below: Any, only: int | None = None) -> AnswerRecord:
        scenario, found, too_wide = self.scenario, [], []
        original = answers_of(self.result, "given").probabilities(above, below, only)
        unchanged = replace(scenario, change=replace(scenario.change, marginals={}))
        for output, *limits in original.questions:
            chance = scenario.probability(output, Event(*limits))
            for tail in self.result.tails:
                if tail.aim.output == output and tail.aim.is_asked((*limits,)):
                    chance = chance.checked(tail, unchanged.probability(output, Event(*limits)))
            low, high = chance.rare_interval(0.95)
            found.append((chance.value, chance.interval))
            too_wide.append(high > max(_TOO_WIDE_RATIO * low, LEAST_PROBABILITY))
        return self._beside(original, found, too_wide)

    def summary(self) -> list[AnswerRecord]:
        """The answers to any aims, and the mean, deviation and range of the first scalars."""
        found = [answer for aim in self.result.aims if (answer := aim.answer(self))]
        means, deviations = self.means(), self.deviations()
        outputs = self.result.subspace.outputs
        shown = scalar_outputs(outputs)[:SHOWN_OUTPUTS].tolist() or [np.size(self.mean.value) - 1]
        for i in shown:
            found += [
                entry_of(means, i),
                entry_of(deviations, i),
                self.quantiles(RANGE, i),
            ]
        return found


def _mean_interval(mean: Estimate, output: int, level: float) -> tuple[float, float]:
    low, high = (float(np.ravel(end)[output]) for end in mean.interval(level))
    return low, high


def given_section(given: GivenRecord, asked: list[AnswerRecord]) -> tuple[str, Rows]:
    """The title and the rows of a printed `Given`, with further answers that were `asked`."""
    rows = (row for answer in given.summary() + asked for row in answer_rows(answer, SHOWN_OUTPUTS))
    return f"Given that {given.scenario.change}", list(dict.fromkeys(rows))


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

    def probability(self, *, above: Any = None, below: Any = None) -> Answer:
        """The chance that the output is strictly above a limit, below one, or between two."""
        return _delivered(self._record.probabilities(above, below))

    def sobol_indices(self, *, groups: Any = None, level: float = 0.95) -> SobolIndices:
        """Each input's share of the output's variance."""
        scenario, sample = self._record.scenario, self._record.scenario.sample
        errors = (sample.deviations**2 + sample.extrapolation**2).mean(axis=(1, 2))
        shares = errors / (errors + sample.values.var(axis=(1, 2)) + 1e-300)
        unexplained = per_output(shares, scenario.predictor.subspace.outputs)
        changed = replace(scenario.predictor, unexplained=unexplained, change=scenario.change)
        return indices.sobol_indices(changed, groups, level)

    def __repr__(self) -> str:
        title, rows = given_section(self._record, [])
        return f"{title}\n{table(rows)}"

    def _repr_html_(self) -> str:
        title, rows = given_section(self._record, [])
        return markup.block(markup.table(rows, title))
