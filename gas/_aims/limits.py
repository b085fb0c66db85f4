"""Aims at a limit: its probability, or the limit that has a given probability.

Both run points near the limit, and end with random runs that check the guide's forecast.
"""

import abc
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gas._aims.aim import Aim, Proposal, RunsSoFar
from gas._aims.limit_search import LimitSearch
from gas._aims.ties import recoded
from gas._aims.tolerance import first_sample, looks_settled, rounds_to_tolerance
from gas._answers.analysis_record import AnalysisRecord, answers_of
from gas._answers.answer import AnswerRecord, answer_rows
from gas._answers.any_limit import Limits
from gas._answers.event import Event, event_label
from gas._answers.tail import Tail
from gas._base.errors import Diagnostic
from gas._base.records import wrap
from gas._base.text import Rows
from gas._fitting.predictor import can_answer


def probability_names(tail: Tail) -> tuple[str, str]:
    """The `tail_names` of a probability, whose tail is its rarer side."""
    if tail.forecast.event.complement:
        return "1 − probability", "typical otherwise"
    return "probability", "typical beyond it"


@dataclass(frozen=True, repr=False)
class LimitAim(Aim):
    """What a probability and a quantile share."""

    # The relative half-width at which the runs stop. It does not change the question.
    tolerance: float | None = field(default=None, kw_only=True, compare=False)

    needs_predictor = True
    wants_wide_sample = True
    wide_share = 0.16  # tuned
    check_share = 0.28  # tuned

    @property
    def joint_limits(self) -> Limits:
        """The limits, if the question is whether any of several is passed."""
        return ()

    def on_worst_excess(self) -> "LimitAim":
        """The same aim, for a model whose output is the worst excess over the `joint_limits`."""
        return self

    @abc.abstractmethod
    def _search(self, runs: RunsSoFar, seed: int) -> LimitSearch: ...

    @abc.abstractmethod
    def answer(self, answers: Any) -> AnswerRecord: ...

    @abc.abstractmethod
    def is_asked(self, question: tuple[Any, ...]) -> bool:
        """Whether a `question`, such as a level or two limits, is the one that was aimed at."""

    @abc.abstractmethod
    def tail_names(self, tail: Tail) -> tuple[str, str]:
        """What to call the probability of the `tail`, and the inputs that are typical of it."""

    def short_start(self, d: int) -> int:
        return first_sample(d) if self.tolerance else 0

    def arguments(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance} if self.tolerance else {}

    def _is_within_tolerance(self, tail: Tail) -> bool:
        low, high = tail.interval(0.95)
        return not self.tolerance or high - low <= 2 * self.tolerance * tail.value

    def next_rounds(self, runs: RunsSoFar, left: int) -> list[tuple[str, int]]:
        if not self.tolerance:
            return super().next_rounds(runs, left)
        if (tail := self._tail(runs)) and self._is_within_tolerance(tail):
            return []
        return rounds_to_tolerance(runs, left)

    def propose(self, runs: RunsSoFar, role: str, size: int, seed: int) -> Proposal:
        search = self._search(runs, seed)
        if role == "wide":
            return Proposal(search.wide(size))
        x, forecast = search.check(size) if role == "check" else search.learn(size)
        if role == "aimed" and self.tolerance and looks_settled(runs, forecast, self.tolerance):
            return Proposal(x[:0])  # so that the next kind of round is tried
        return Proposal(x, forecast, search.starts())

    def _tail(self, runs: RunsSoFar) -> Tail | None:
        """What the last check found, if there has been one."""
        checks = [one for one in runs.aimed if one.role == "check"]
        if not checks:
            return None
        forecast = checks[-1].forecast
        assert forecast is not None
        rounds = [
            (one.runs_before, one.forecast.value, one.forecast.low, one.forecast.high)
            for one in runs.aimed
            if one.forecast
        ]
        every_value = np.concatenate([self.values(values) for values in runs.values])
        return Tail.checked(
            self,
            forecast,
            self.values(checks[-1].values),
            rounds=np.array(rounds),
            reached=bool(forecast.event.holds(every_value).any()),
            failing=runs.failing_share,
            sampled=runs.sampled,
        )

    def conclude(self, runs: RunsSoFar, label: str) -> tuple[list[Tail], list[Diagnostic]]:
        if not (tail := self._tail(runs)):
            return [], []
        doubts = tail.diagnostics(label)
        if not (doubts or self._is_within_tolerance(tail)):
            text = (
                f"{label}: the runs ended before it was known to within {self.tolerance:.3g} of "
                "itself. Use the interval, which a larger budget would narrow"
            )
            doubts.append(Diagnostic("aim_unsettled", text))
        return [tail], doubts

    def rows(self, result: AnalysisRecord) -> Rows:
        if not can_answer(result.predictor):
            return []
        return answer_rows(self.answer(answers_of(result, "an aim")), 1)

    def figures(self, result: AnalysisRecord) -> dict[str, Any]:
        if not can_answer(result.predictor):
            return {}
        answer = wrap(self.answer(answers_of(result, "an aim")))
        figures = {"value": answer.value, "interval": answer.interval()}
        return figures if answer.drivers is None else figures | {"drivers": answer.drivers}


@dataclass(frozen=True, repr=False)
class Probability(LimitAim):
    """The chance that `above` < output < `below`."""

    above: float = -np.inf
    below: float = np.inf
    kind = "probability"

    @property
    def limits(self) -> tuple[float, float]:
        return self.above, self.below

    def arguments(self) -> dict[str, Any]:
        return Event(*self.limits).limits | super().arguments()

    def label(self, outputs: tuple[str, ...] | None) -> str:
        return event_label(outputs[self.output] if outputs else "output", *self.limits)

    def _search(self, runs: RunsSoFar, seed: int) -> LimitSearch:
        event = Event(*self.limits)
        return LimitSearch(runs, self.output, event, seed, recode=lambda z, y: recoded(event, z, y))

    def answer(self, answers: Any) -> AnswerRecord:
        return answers.probabilities(self.above, self.below, self.output)

    def is_asked(self, question: tuple[float, ...]) -> bool:
        return question == self.limits

    def tail_names(self, tail: Tail) -> tuple[str, str]:
        return probability_names(tail)


@dataclass(frozen=True, repr=False)
class Quantile(LimitAim):
    """The value that the output stays at or below with probability `level`."""

    level: float
    kind = "quantile"

    @property
    def share(self) -> float:
        return min(self.level, 1 - self.level)

    def arguments(self) -> dict[str, Any]:
        return {"level": self.level}

    def label(self, outputs: tuple[str, ...] | None) -> str:
        name = f"{100 * self.level:.10g}% quantile"
        return f"{name} of {outputs[self.output]}" if outputs else name

    def _search(self, runs: RunsSoFar, seed: int) -> LimitSearch:
        if runs.forecasts:
            event = runs.forecasts[-1].event
        else:
            limit = float(np.nanquantile(runs.scattered.y[:, self.output], self.level))
            event = Event(limit, np.inf, complement=self.level <= 0.5)
        return LimitSearch(runs, self.output, event, seed, share=self.share)

    def answer(self, answers: Any) -> AnswerRecord:
        return answers.quantiles(self.level, self.output)

    def is_asked(self, question: tuple[float, ...]) -> bool:
        return question == (self.level,)

    def tail_names(self, tail: Tail) -> tuple[str, str]:
        return "chance beyond each round's quantile", "typical beyond it"
