"""The standard deviation, quantiles and probabilities, as users ask for them and read them.

`Answers` checks a question, puts it to each output's `OutputDistribution` or `Band`, and collects
the values in an `Answer`. An answer keeps a function for each interval, so any level can be asked
for later. Values too far out for the runs to check get a wider interval and a warning.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gas._answers.answer import AnswerRecord, Interval
from gas._answers.any_limit import (
    ANY_PASSED,
    Limit,
    Limits,
    any_label,
    worst_excess_predictor,
)
from gas._answers.band import Band
from gas._answers.distribution import OutputDistribution
from gas._answers.drivers import driver_rows, event_drivers, tail_drivers
from gas._answers.event import Event, event_label
from gas._answers.tail import Tail
from gas._answers.unseen import plain_unseen
from gas._base.checks import read_only, real_array
from gas._base.curves import front_heights
from gas._base.text import listed
from gas._fitting.predictor import PredictorRecord
from gas._inputs.labels import in_order

MAX_ANSWERS = 10**6  # limits or levels, times outputs
_COMPARED_LIMITS = 32  # the chance of any limit is held above that of so many likeliest ones
_TOO_RARE = (
    "{}: too near 0 or 1 for the runs to check. The value is the predictor's extrapolation, so "
    "trust only the interval. To settle it, aim runs at it with "
    "analyze(..., aim=gas.aim.probability(...)) or --aim"
)


class Entry(NamedTuple):
    """One value of an answer."""

    label: str
    value: float
    interval: Interval
    question: tuple[Any, ...]  # the output's position, and then any level or limits
    unchecked: bool = False
    tail: Tail | None = None  # the aimed runs that checked it
    drivers: Callable[[], np.ndarray] | None = None


def output_distributions(predictor: PredictorRecord) -> list[OutputDistribution]:
    """The distribution of each output. Each does its costly work only when it is first asked."""
    errors = np.atleast_1d(predictor.unexplained)
    is_sample = all(held.is_sample for held in predictor.held_out)
    unseen = [None] * len(errors) if is_sample else plain_unseen(predictor)
    by_output = {}
    for held in predictor.held_out:
        for row, i in enumerate(held.outputs.tolist()):
            if held.has_distribution:
                values, weights = predictor.distribution_sample
                found = OutputDistribution(held, row, values[i], weights, errors[i], unseen[i])
            else:
                found = OutputDistribution.of_rows(held, row, errors[i])
            by_output[i] = found
    return [by_output[i] for i in range(len(errors))]


def unexplained_with_unseen(distributions: list[OutputDistribution]) -> np.ndarray:
    """The share (k,) of each output's variance that is unexplained, with any extrapolation."""
    shares = []
    for each in distributions:
        share = each.unexplained
        if each.unseen and (extrapolated := each.unseen.mean_square):
            share += extrapolated / (extrapolated + each.values.var())
        shares.append(share)
    return np.array(shares)


def _of(outputs: tuple[str, ...] | None, i: int) -> str:
    return f" of {outputs[i]}" if outputs else ""


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_ANSWERS:
        raise ValueError(f"ask for 1 to {MAX_ANSWERS:,} values, counting outputs; got {count:,}")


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


def read_limits(above: Any, below: Any, outputs: tuple[str, ...] | None) -> Limits:
    """The separate limits of a probability with ``any=True``."""
    limits = []
    for side, given, absent in (("above", above, np.inf), ("below", below, -np.inf)):
        values = _limit(side, given, outputs, absent)
        if values.ndim > bool(outputs):
            raise ValueError(
                f"with any=True, {side} must be one number or have one for each output; got shape "
                f"{values.shape}"
            )
        values = np.broadcast_to(values, len(outputs or "y"))
        limits += [Limit(int(i), side, float(values[i])) for i in np.flatnonzero(values != absent)]
    if not limits:
        raise TypeError("give a limit that a value could pass, by above=..., below=... or both")
    if not np.isfinite([limit.value for limit in limits]).all():
        raise ValueError(
            "with any=True, above cannot be -inf, nor below inf: every value passes them"
        )
    return tuple(sorted(limits))


Combine = Callable[[Iterable[float]], float]


def _combined_interval(entries: list[Entry], combine: Combine, level: float) -> tuple[float, float]:
    lows, highs = zip(*(each.interval(level) for each in entries), strict=True)
    return combine(lows), combine(highs)


def _combined(entry: Entry, others: list[Entry], combine: Combine) -> Entry:
    """The `entry`, with its value and each of its ends combined with those of the `others`."""
    entries = [entry, *others]
    value = combine(each.value for each in entries)
    return entry._replace(value=value, interval=partial(_combined_interval, entries, combine))


@dataclass(frozen=True, eq=False)
class Answers:
    """The answers that a `predictor` gives, with the `tails` that aimed runs have checked."""

    predictor: PredictorRecord
    tails: tuple[Tail, ...] = ()

    @cached_property
    def distributions(self) -> list[OutputDistribution]:
        return output_distributions(self.predictor)

    @cached_property
    def _bands(self) -> dict[int, Band]:
        return {}

    def _new_band(self, output: int) -> Band:
        return Band(self.distributions[output], self.tails)

    def band(self, output: int) -> Band:
        """The distribution function of the output at this position."""
        if output not in self._bands:
            self._bands[output] = self._new_band(output)
        return self._bands[output]

    @property
    def _fronts(self) -> np.ndarray:
        """Each output's deviation (k,), if a front of its curve came there in one more run."""
        outputs = self.predictor.subspace.outputs
        fronts = np.zeros(np.size(self.predictor.unexplained))
        for held in self.predictor.held_out:
            names = outputs and tuple(outputs[i] for i in held.outputs)
            fronts[held.outputs] = front_heights(names, held.y[:, held.ran].T) / held.count**0.5
        return fronts

    def deviations(self) -> AnswerRecord:
        """The standard deviation of every output."""
        outputs = self.predictor.subspace.outputs
        fronts = self._fronts
        entries = []
        for i, distribution in enumerate(self.distributions):
            std = distribution.deviation()
            interval = partial(std.interval, front=fronts[i])
            entries.append(Entry(f"std{_of(outputs, i)}", std.value, interval, (i,)))
        return self._answer(entries, np.shape(self.predictor.unexplained))

    def quantiles(self, q: Any, only: int | None = None) -> AnswerRecord:
        """The quantiles of every output, or of the one at position `only`."""
        outputs = self.predictor.subspace.outputs
        levels = real_array("q", q)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(
                f"q must lie strictly between 0 and 1, such as 0.95 for 95%; got {q!r}"
            )
        _check_count(levels.size * np.size(self.predictor.unexplained))
        positions = range(len(self.distributions)) if only is None else [only]
        entries = []
        for level in levels.ravel().tolist():
            for i in positions:
                band = self.band(i)
                value, rare = band.quantile(level)
                interval = partial(band.quantile_interval, level)
                label = f"{100 * level:.10g}% quantile{_of(outputs, i)}"
                entries.append(
                    Entry(label, value, interval, (i, level), rare, band.tail_of(value, np.inf))
                )
        warning = (
            "{}: beyond what the runs can check. The value is the predictor's extrapolation, and "
            "the interval may be open on one side; to settle it, aim runs at it with "
            "analyze(..., aim=gas.aim.quantile(q)) or --aim"
        )
        shape = levels.shape + (np.shape(self.predictor.unexplained) if only is None else ())
        return self._answer(entries, shape, warning)

    def probabilities(self, above: Any, below: Any, only: int | None = None) -> AnswerRecord:
        """P(`above` < output < `below`) for every output, or for the one at position `only`."""
        outputs = self.predictor.subspace.outputs
        if above is None and below is None:
            raise TypeError("give a limit: probability(above=...), probability(below=...) or both")
        limits = _limit("above", above, outputs, -np.inf), _limit("below", below, outputs, np.inf)
        places = np.arange(len(outputs)) if outputs and only is None else np.array(only or 0)
        lows, highs, places = np.broadcast_arrays(*limits, places)
        mappings = [limit for limit in (above, below) if isinstance(limit, Mapping)]
        if outputs and len(mappings) == 2 - [above is None, below is None].count(True):
            named = np.isin(outputs, [name for limit in mappings for name in limit])
            lows = lows[..., named]
            highs = highs[..., named]
            places = places[..., named]
        if above is not None and below is not None and (lows >= highs).any():
            raise ValueError(
                "with both limits the event is above < output < below, so above must be the "
                "smaller; for the chance of lying outside them, subtract that from 1"
            )
        _check_count(lows.size)
        questions = zip(lows.flat, highs.flat, places.flat, strict=True)
        entries = [self._probability(float(low), float(high), int(i)) for low, high, i in questions]
        return self._answer(entries, lows.shape, _TOO_RARE)

    def any_probability(self, limits: Limits) -> AnswerRecord:
        """The chance that at least one of the `limits` is passed, never below that of one."""

        def share_past(limit: Limit) -> float:
            distribution = self.distributions[limit.output]
            parts = distribution.successful_y, distribution.values
            return sum(limit.event.holds(values).mean() for values in parts)

        likeliest = sorted(limits, key=share_past)[-_COMPARED_LIMITS:]
        events = [(limit.event.above, limit.event.below, limit.output) for limit in likeliest]
        singles = [self._probability(*event) for event in events]
        joint = self._any_probability(limits)
        if len(limits) == 1 and not joint.tail:
            return self._answer(singles, (), _TOO_RARE)
        answer = self._answer([_combined(joint, singles, max)], (), _TOO_RARE)
        return replace(answer, questions=())  # which are each about one output

    @cached_property
    def _worst_excesses(self) -> dict[Limits, "Answers"]:
        return {}

    def worst_excess(self, limits: Limits) -> "Answers":
        """The answers about the worst excess over these `limits`, as the only output."""
        if limits not in self._worst_excesses:
            self._worst_excesses[limits] = self._new_worst_excess(limits)
        return self._worst_excesses[limits]

    def _new_worst_excess(self, limits: Limits) -> "Answers":
        predictor = worst_excess_predictor(self.predictor, limits, self.distributions)
        aimed = [tail for tail in self.tails if tail.aim.joint_limits == limits]
        return Answers(predictor, tuple(replace(t, aim=t.aim.on_worst_excess()) for t in aimed))

    @property
    def _aimed_limits(self) -> list[Limits]:
        """The sets of limits of which runs have checked whether any is passed."""
        return [tail.aim.joint_limits for tail in self.tails]

    def _any_probability(self, limits: Limits) -> Entry:
        entry = self.worst_excess(limits).probability_entry(ANY_PASSED.above, ANY_PASSED.below, 0)
        return entry._replace(
            label=any_label(limits, self.predictor.subspace.outputs),
            question=(limits[0].output, limits),
            tail=next((tail for tail in self.tails if tail.aim.joint_limits == limits), None),
        )

    def _probability(self, above: float, below: float, output: int) -> Entry:
        """A `probability_entry`, held below the checked chance of any limit that it implies."""
        entry = self.probability_entry(above, below, output)
        for limits in self._aimed_limits:
            if [(one.output, one.event) for one in limits] == [(output, Event(above, below))]:
                return self._any_probability(limits)._replace(question=entry.question)
        bounds = [
            self._any_probability(limits)
            for limits in self._aimed_limits
            if any(limit.is_implied(output, above, below) for limit in limits)
        ]
        return _combined(entry, bounds, min) if bounds else entry

    def probability_entry(self, above: float, below: float, output: int) -> Entry:
        """P(`above` < `output` < `below`), from that output's band alone."""
        outputs = self.predictor.subspace.outputs
        band = self.band(output)
        value, is_unchecked = band.probability(above, below)
        tail = band.tail_of(above, below)
        drivers = partial(event_drivers, self.predictor, output, Event(above, below))
        if tail and tail.aim.is_asked((above, below)):
            drivers = partial(tail_drivers, tail)
        return Entry(
            event_label(outputs[output] if outputs else "output", above, below),
            value,
            partial(band.probability_interval, above, below),
            (output, above, below),
            is_unchecked,
            tail,
            drivers,
        )

    def _answer(
        self, entries: list[Entry], shape: tuple[int, ...], warning: str = ""
    ) -> AnswerRecord:
        """Collect `entries` in an answer. The labels of unchecked ones go into the `warning`."""
        labels, values, intervals, questions, unchecked, tails, drivers = zip(*entries, strict=True)
        value = read_only(np.reshape(values, shape)) if shape else float(values[0])
        named = listed([entry.label for entry in entries if entry.unchecked], 3)
        warnings = [warning.format(named)] if named else []
        remarks = []
        for tail in dict.fromkeys(filter(None, tails)):
            warnings += map(str, tail.diagnostics(tail.aim.label(self.predictor.subspace.outputs)))
            asked = (entry.question[1:] for entry in entries if entry.tail is tail)
            if any(map(tail.aim.is_asked, asked)):  # its typical inputs are those of no other limit
                remarks += driver_rows(tail, self.predictor.subspace.inputs)
        return AnswerRecord(
            value,
            labels,
            intervals,
            (*warnings,),
            (*filter(None, drivers),),
            (*remarks,),
            questions,
            self.predictor.subspace.outputs,
            unchecked,
        )
