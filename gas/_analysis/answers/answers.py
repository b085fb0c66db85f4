"""The standard deviation, quantiles and probabilities, as users ask for them and read them.

The functions here check a question, put it to each output's `OutputDistribution` or `Band`, and
collect the values in an `Answer`. An answer keeps a function for each interval, so any level can be
asked for later. Values too far out for the runs to check get a wider interval and a warning.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gas._analysis.aimed.aim import Event, event_label
from gas._analysis.aimed.tail import Tail
from gas._analysis.answers.band import Band
from gas._analysis.answers.distribution import OutputDistribution
from gas._analysis.answers.drivers import driver_rows, event_drivers, tail_drivers
from gas._analysis.predictor import PredictorRecord
from gas._analysis.quadrature import student
from gas._base import markup
from gas._base.checks import confidence, read_only, real_array
from gas._base.curves import front_heights
from gas._base.records import Wrapper, wrapper_of
from gas._base.text import listed, table, with_interval
from gas._model.inputs.labels import in_order

MAX_ANSWERS = 10**6  # limits or levels, times outputs
_SHOWN = 12
_NEARLY_CERTAIN = 0.999

Interval = Callable[[float], tuple[float, float]]  # from a level to the lower and upper ends


class Entry(NamedTuple):
    """One value of an answer."""

    label: str
    value: float
    interval: Interval
    question: tuple[Any, ...]  # the output's position, and then any level or limits
    unchecked: bool = False
    tail: Tail | None = None  # the aimed runs that checked it
    drivers: Callable[[], np.ndarray] | None = None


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
        rows = answer_rows(self._record, _SHOWN)
        return [*rows, ("...", "")] if np.size(self.value) > _SHOWN else rows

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
    value, (low, high) = np.ravel(answer.value)[i], answer.intervals[i](0.95)
    if answer.labels[i].startswith("P(") and low > _NEARLY_CERTAIN:  # digits would all be nines
        return f"1 − {with_interval(1 - value, 1 - high, 1 - low)}".replace("95%:", "95%: 1 less")
    return with_interval(value, low, high)


def entry_of(answer: AnswerRecord, i: int) -> AnswerRecord:
    """The answer that is only value i of `answer`, for printing."""
    value, original = np.ravel(answer.value)[i], answer.original and entry_of(answer.original, i)
    return AnswerRecord(
        value, answer.labels[i : i + 1], answer.intervals[i : i + 1], original=original
    )


def output_distributions(predictor: PredictorRecord) -> list[OutputDistribution]:
    """The distribution of each output. Each does its costly work only when it is first asked."""
    by_output, errors = {}, np.atleast_1d(predictor.unexplained)
    for held in predictor.held_out:
        for row, i in enumerate(held.outputs.tolist()):
            if held.has_distribution:
                values, weights = predictor.distribution_sample
                by_output[i] = OutputDistribution(held, row, values[i], weights, errors[i])
            else:
                by_output[i] = OutputDistribution.of_rows(held, row, errors[i])
    return [by_output[i] for i in range(len(errors))]


def _answer(
    predictor: PredictorRecord, entries: list[Entry], shape: tuple[int, ...], warning: str = ""
) -> AnswerRecord:
    """Collect `entries` in an answer. The labels of unchecked ones go into the `warning`."""
    labels, values, intervals, questions, unchecked, tails, drivers = zip(*entries, strict=True)
    value = read_only(np.reshape(values, shape)) if shape else float(values[0])
    named = listed([entry.label for entry in entries if entry.unchecked], 3)
    warnings, remarks = [warning.format(named)] if named else [], []
    for tail in dict.fromkeys(filter(None, tails)):
        warnings += map(str, tail.diagnostics(tail.aim.label(predictor.subspace.outputs)))
        remarks += driver_rows(tail, predictor.subspace.inputs)
    return AnswerRecord(
        value,
        labels,
        intervals,
        (*warnings,),
        (*filter(None, drivers),),
        (*remarks,),
        questions,
        predictor.subspace.outputs,
        unchecked,
    )


def _of(outputs: tuple[str, ...] | None, i: int) -> str:
    return f" of {outputs[i]}" if outputs else ""


def std_interval(
    value: float, below: float, above: float, level: float, unseen: float = 0.0
) -> tuple[float, float]:
    """The interval for the result of `OutputDistribution.deviation`, formed on a log scale.

    `unseen` is the deviation that one run would cause, if a front were to reach this output in it.
    """
    half = student(level) / 2  # the relative error of a deviation is half that of its variance
    high = value * np.exp(min(half * above, 700.0))
    return value * np.exp(-half * below), max(high, unseen * (-np.log(1 - level)) ** 0.5)


def deviations(predictor: PredictorRecord, outputs: tuple[str, ...] | None) -> AnswerRecord:
    entries, unseen = list[Entry](), np.zeros(np.size(predictor.unexplained))
    for held in predictor.held_out:
        names = outputs and tuple(outputs[i] for i in held.outputs)
        unseen[held.outputs] = front_heights(names, held.y[:, held.ran].T) / held.count**0.5
    for i, distribution in enumerate(output_distributions(predictor)):
        std = distribution.deviation()
        interval = partial(std_interval, *std, unseen=unseen[i])
        entries.append(Entry(f"std{_of(outputs, i)}", std[0], interval, (i,)))
    return _answer(predictor, entries, np.shape(predictor.unexplained))


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_ANSWERS:
        raise ValueError(f"ask for 1 to {MAX_ANSWERS:,} values, counting outputs; got {count:,}")


def quantiles(
    predictor: PredictorRecord, tails: Sequence[Tail], q: Any, only: int | None = None
) -> AnswerRecord:
    """The quantiles of every output, or of the one at position `only`."""
    outputs = predictor.subspace.outputs
    levels = real_array("q", q)
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must lie strictly between 0 and 1, such as 0.95 for 95%; got {q!r}")
    _check_count(levels.size * np.size(predictor.unexplained))
    distributions, entries = enumerate(output_distributions(predictor)), list[Entry]()
    bands = {i: Band(distribution, tails) for i, distribution in distributions if only in (None, i)}
    for level in levels.ravel().tolist():
        for i, band in bands.items():
            value, rare = band.quantile(level)
            interval = partial(band.quantile_interval, level)
            label = f"{100 * level:.10g}% quantile{_of(outputs, i)}"
            entries.append(
                Entry(label, value, interval, (i, level), rare, band.tail_of(value, np.inf))
            )
    warning = (
        "{}: beyond what the runs can check. The value is the predictor's extrapolation, and the "
        "interval may be open on one side; to settle it, aim runs at it with "
        "analyze(..., aim=gas.aim.quantile(q)) or --aim"
    )
    shape = levels.shape + (np.shape(predictor.unexplained) if only is None else ())
    return _answer(predictor, entries, shape, warning)


def _limit(name: str, limit: Any, outputs: tuple[str, ...] | None, default: float) -> np.ndarray:
    """Read the argument `name` as an array that broadcasts against the outputs."""
    if limit is None:
        return np.array(default)
    if isinstance(limit, Mapping):
        if not limit or not set(limit) <= set(outputs or ()):
            raise ValueError(
                f"{name} must name outputs ({listed(outputs or ())}); got {tuple(limit)}"
            )
        limit = [limit.get(output, default) for output in outputs or ()]
    values = real_array(name, in_order(limit, outputs, name) if outputs else limit)
    if np.isnan(values).any():
        raise ValueError(f"{name} must be a number; got {limit!r}")
    if outputs and values.shape[-1:] not in ((), (1,), (len(outputs),)):
        raise ValueError(
            f"{name} must be one number, or have a last axis of one for each of the "
            f"{len(outputs):,} outputs; got shape {values.shape}"
        )
    return values


def probabilities(
    predictor: PredictorRecord, tails: Sequence[Tail], above: Any, below: Any,
    only: int | None = None,
) -> AnswerRecord:  # fmt: skip
    """P(`above` < output < `below`) for every output, or for the one at position `only`."""
    outputs = predictor.subspace.outputs
    if above is None and below is None:
        raise TypeError("give a limit: probability(above=...), probability(below=...) or both")
    limits = _limit("above", above, outputs, -np.inf), _limit("below", below, outputs, np.inf)
    places = np.arange(len(outputs)) if outputs and only is None else np.array(only or 0)
    lows, highs, places = np.broadcast_arrays(*limits, places)
    mappings = [limit for limit in (above, below) if isinstance(limit, Mapping)]
    if outputs and len(mappings) == 2 - [above is None, below is None].count(True):
        named = np.isin(outputs, [name for limit in mappings for name in limit])
        lows, highs, places = lows[..., named], highs[..., named], places[..., named]
    if above is not None and below is not None and (lows >= highs).any():
        raise ValueError(
            "with both limits the event is above < output < below, so above must be the smaller; "
            "for the chance of lying outside them, subtract that from 1"
        )
    _check_count(lows.size)
    distributions, entries = output_distributions(predictor), list[Entry]()
    bands = {i: Band(distributions[i], tails) for i in np.unique(places)}
    for low, high, i in zip(lows.flat, highs.flat, places.flat, strict=True):
        p, rare = bands[i].probability(low, high)
        label = event_label(outputs[i] if outputs else "output", low, high)
        interval, tail = (
            partial(bands[i].probability_interval, low, high),
            bands[i].tail_of(low, high),
        )
        drivers = partial(event_drivers, predictor, int(i), Event(low, high))
        if tail and (tail.aim.above, tail.aim.below) == (low, high):
            drivers = partial(tail_drivers, tail)
        entries.append(
            Entry(label, p, interval, (int(i), float(low), float(high)), rare, tail, drivers)
        )
    warning = (
        "{}: too near 0 or 1 for the runs to check. The value is the predictor's "
        "extrapolation, so trust only the interval. To settle it, aim runs at it with "
        "analyze(..., aim=gas.aim.probability(...)) or --aim"
    )
    return _answer(predictor, entries, lows.shape, warning)
