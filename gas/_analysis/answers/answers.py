"""How an output is spread, and how likely it is to pass a limit."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gas._analysis.answers.distribution import OutputDistribution, student
from gas._analysis.predictor import PredictorRecord
from gas._base import markup
from gas._base.checks import confidence, read_only, real_array
from gas._base.records import Wrapper, wrapper_of
from gas._base.text import listed, table, with_interval
from gas._model.inputs.labels import in_order

MAX_ANSWERS = 10**6  # limits or levels, times outputs
_SHOWN = 12

Ends = Callable[[float], tuple[float, float]]  # an interval, given its level


@dataclass(frozen=True, eq=False)
class AnswerRecord:
    """The internal form of an `Answer`."""

    value: Any
    labels: tuple[str, ...]  # this and the next have an entry for each value, in C order
    ends: tuple[Ends, ...]
    doubts: tuple[str, ...] = ()  # the warnings that come with the answer


@wrapper_of(AnswerRecord)
@dataclass(frozen=True, eq=False, repr=False)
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
        low, high = np.reshape(
            np.transpose([end(level) for end in self._record.ends]), (2, *np.shape(self.value))
        )
        return (low, high) if np.ndim(self.value) else (float(low), float(high))

    def __float__(self) -> float:
        return float(self.value)

    def _rows(self) -> list[tuple[str, str]]:
        rows = answer_rows(self._record, _SHOWN)
        return [*rows, ("...", "")] if np.size(self.value) > _SHOWN else rows

    def __repr__(self) -> str:
        lines = [line[2:] for line in table(self._rows()).splitlines()]
        return "\n".join(lines + [f"Warning: {doubt}" for doubt in self._record.doubts])

    def _repr_html_(self) -> str:
        return markup.block(markup.table(self._rows()) + markup.warnings(self._record.doubts))


def answer_rows(answer: AnswerRecord, most: int) -> list[tuple[str, str]]:
    """A label and a text for each of the first values."""
    parts = zip(answer.labels[:most], np.ravel(answer.value), answer.ends, strict=False)
    return [(label, with_interval(value, *ends(0.95))) for label, value, ends in parts]


def margins(predictor: PredictorRecord) -> list[OutputDistribution]:
    """Each output's distribution, which is worked out only when it is asked for."""
    found, errors = {}, np.atleast_1d(predictor.unexplained)
    for held in predictor.held_out:
        for row, i in enumerate(held.outputs.tolist()):
            if held.has_distribution:
                values, weights = predictor.distribution_sample
                values = values[i]
            else:
                values, weights = np.full((1, 1), np.median(held.y[row])), np.ones((1, 1))
            found[i] = OutputDistribution(held, row, values, weights, errors[i])
    return [found[i] for i in range(len(errors))]


def _answer(
    entries: Iterator[tuple[str, float, Ends, bool]], shape: tuple[int, ...], doubt: str
) -> AnswerRecord:
    labels, values, ends, rare = zip(*entries, strict=True)
    value = read_only(np.reshape(values, shape)) if shape else float(values[0])
    named = listed([label for label, flagged in zip(labels, rare, strict=True) if flagged], 3)
    return AnswerRecord(value, labels, ends, (doubt.format(named),) if named else ())


def _of(outputs: tuple[str, ...] | None, i: int) -> str:
    return f" of {outputs[i]}" if outputs else ""


def deviation_ends(value: float, below: float, above: float, level: float) -> tuple[float, float]:
    """The interval of what `OutputDistribution.deviation` gives."""
    half = student(level) / 2
    return value * np.exp(-half * below), value * np.exp(min(half * above, 700.0))


def deviations(predictor: PredictorRecord, outputs: tuple[str, ...] | None) -> AnswerRecord:
    found = enumerate(margin.deviation() for margin in margins(predictor))
    entries = (
        (f"std{_of(outputs, i)}", one[0], functools.partial(deviation_ends, *one), False)
        for i, one in found
    )
    return _answer(entries, np.shape(predictor.unexplained), "")


def _quantile_ends(
    margin: OutputDistribution, q: float, value: float, rare: bool, level: float
) -> tuple[float, float]:
    low, high = margin.quantile_ends(q, value, student(level))
    if not rare:
        return low, high
    # Only the runs are sure, and they bound such a quantile on one side.
    return (
        (min(low, margin.seen.max()), np.inf)
        if q > 0.5
        else (-np.inf, max(high, margin.seen.min()))
    )


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_ANSWERS:
        raise ValueError(f"ask for 1 to {MAX_ANSWERS:,} values, counting outputs; got {count:,}")


def quantiles(predictor: PredictorRecord, outputs: tuple[str, ...] | None, q: Any) -> AnswerRecord:
    levels = real_array("q", q)
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must lie strictly between 0 and 1, such as 0.95 for 95%; got {q!r}")
    _check_count(levels.size * np.size(predictor.unexplained))
    each = margins(predictor)

    def entries() -> Iterator[tuple[str, float, Ends, bool]]:
        for level in levels.ravel().tolist():
            for i, margin in enumerate(each):
                value, rare = margin.quantile(level)
                ends = functools.partial(_quantile_ends, margin, level, value, rare)
                yield f"{100 * level:.10g}% quantile{_of(outputs, i)}", value, ends, rare

    doubt = (
        "{}: beyond what the runs can check. The value is the predictor's extrapolation, and the "
        "interval is open on one side; more runs would bound it"
    )
    return _answer(entries(), levels.shape + np.shape(predictor.unexplained), doubt)


def _probability_ends(share: Any, rare: bool, count: float, level: float) -> tuple[float, float]:
    low, high = (float(end[0]) for end in share.ends(student(level)))
    if not rare:
        return low, high
    # Clopper and Pearson's bound, as if the runs had held one event.
    most = float(special.betaincinv(2, max(count - 1, 1), (1 + level) / 2))
    return (0.0, max(high, most)) if share.value[0] < 0.5 else (min(low, 1 - most), 1.0)


def _limit(name: str, limit: Any, outputs: tuple[str, ...] | None, none: float) -> np.ndarray:
    if limit is None:
        return np.array(none)
    if isinstance(limit, Mapping):
        if set(limit) != set(outputs or ()):
            raise ValueError(
                f"{name} must name each output ({listed(outputs or ())}); got {tuple(limit)}"
            )
        limit = [limit[output] for output in outputs or ()]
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
    predictor: PredictorRecord, outputs: tuple[str, ...] | None, above: Any, below: Any,
    only: int | None = None,
) -> AnswerRecord:  # fmt: skip
    """Those of all outputs, or `only` of the one at that position."""
    if above is None and below is None:
        raise TypeError("give a limit: probability(above=...), probability(below=...) or both")
    limits = _limit("above", above, outputs, -np.inf), _limit("below", below, outputs, np.inf)
    places = np.arange(len(outputs)) if outputs and only is None else np.array(only or 0)
    lows, highs, places = np.broadcast_arrays(*limits, places)
    if above is not None and below is not None and (lows >= highs).any():
        raise ValueError(
            "with both limits the event is above < output < below, so above must be the smaller; "
            "for the chance of lying outside them, subtract that from 1"
        )
    _check_count(lows.size)
    each = margins(predictor)

    def entries() -> Iterator[tuple[str, float, Ends, bool]]:
        for low, high, i in zip(lows.flat, highs.flat, places.flat, strict=True):
            share, rare = each[i].probability(low, high)
            rare &= bool(np.isfinite([low, high]).any())
            name = outputs[i] if outputs else "output"
            event = f"{name} > {low:.10g}" if high == np.inf else f"{name} < {high:.10g}"
            event = f"{low:.10g} < {event}" if low > -np.inf and high < np.inf else event
            ends = functools.partial(_probability_ends, share, rare, each[i].held.count)
            yield f"P({event})", float(share.value[0]), ends, rare

    doubt = (
        "{}: too near 0 or 1 for the runs to check. The value is the predictor's "
        "extrapolation, so trust only the interval, which more runs would narrow"
    )
    return _answer(entries(), lows.shape, doubt)
