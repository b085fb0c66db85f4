"""The aim at the chance that any of several limits is passed.

Each limit gets a guide of its own, as the worst of several outputs has a kink. The search then
treats the worst excess as one output, and samples around each limit separately, so that a limit
that seems unlikely at first is not lost.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gas._aims.aim import RunsSoFar, output_position
from gas._aims.guide import Guide
from gas._aims.limit_search import LimitSearch
from gas._aims.limits import LimitAim, Probability, probability_names
from gas._aims.ties import recoded
from gas._answers.answer import AnswerRecord
from gas._answers.any_limit import ANY_PASSED, Limit, Limits, any_label, excesses
from gas._answers.tail import Tail
from gas._fitting.training import FitStart
from gas._inputs.points import Points

MAX_LIMITS = 16  # each takes a fit of its own in every round


def limit_arguments(limits: Limits) -> dict[str, Any]:
    """The arguments `above` and `below` with which a user would state these `limits`."""
    sides: dict[str, Any] = {}
    for limit in limits:
        sides.setdefault(limit.side, {})[limit.output] = limit.value
    return {side: by_output.get(None, by_output) for side, by_output in sides.items()}


class _ExcessGuide:
    """The guide of one `limit`, which predicts the excess over it in standard deviations."""

    def __init__(
        self, runs: RunsSoFar, limit: Limit, seed: int, is_draft: bool, place: int
    ) -> None:
        event = limit.event
        self.guide = Guide(
            runs,
            limit.output,
            lambda y: np.abs(event.margin(y)),
            seed,
            lambda z, y: recoded(event, z, y),
            is_draft,
            place,
        )
        self._event = event
        self._unit = self.guide.spread or 1.0

    def __call__(self, points: Points) -> np.ndarray:
        return -self._event.margin(self.guide(points)) / self._unit

    def with_deviation(self, points: Points) -> np.ndarray:
        values, deviations = self.guide.with_deviation(points)
        return np.array([-self._event.margin(values), deviations]) / self._unit


class _WorstGuide:
    """Acts as the `Guide` of the worst excess over several limits."""

    def __init__(self, parts: list[_ExcessGuide]) -> None:
        self.parts = parts
        self.z = parts[0].guide.z
        self.y = parts[0].guide.y  # which only says how many runs there are, and which failed
        self.cost = sum(part.guide.cost for part in parts)
        self.spread = float(any(part.guide.spread for part in parts))

    def __call__(self, points: Points) -> np.ndarray:
        return np.max([part(points) for part in self.parts], axis=0)

    def with_deviation(self, points: Points) -> np.ndarray:
        """The excess and its deviation (2, n), for the limit that is likeliest to be passed."""
        found = np.array([part.with_deviation(points) for part in self.parts])
        likeliest = (found[:, 0] / (found[:, 1] + 1e-100)).argmax(axis=0)
        return found[likeliest, :, np.arange(len(likeliest))].T


class _AnySearch(LimitSearch):
    def __init__(self, runs: RunsSoFar, limits: Limits, seed: int) -> None:
        super().__init__(runs, 0, ANY_PASSED, seed)
        self._limits = limits

    def fitted_guide(self, is_draft: bool) -> Any:
        limits = enumerate(self._limits)
        return _WorstGuide(
            [_ExcessGuide(self.runs, one, self.seed, is_draft, i) for i, one in limits]
        )

    def starts(self) -> tuple[FitStart, ...]:
        guide: Any = self.guide
        return tuple(part.guide.start for part in guide.parts)

    def separate_guides(self) -> list[Any]:
        guide: Any = self.guide
        return [guide] if self.event.complement else guide.parts


@dataclass(frozen=True, repr=False)
class AnyLimit(LimitAim):
    """The chance that at least one of the `limits` is passed."""

    limits: Limits
    kind = "any"

    def __post_init__(self) -> None:
        object.__setattr__(self, "limits", tuple(Limit(*limit) for limit in self.limits))

    def checked(self, outputs: tuple[str, ...] | None) -> Self:
        limits = set()
        for limit in self.limits:
            named = range(len(outputs or "y")) if limit.output is None else [limit.output]
            limits |= {limit._replace(output=output_position(one, outputs)) for one in named}
        if len(limits) > MAX_LIMITS:
            raise ValueError(
                f"an aim allows at most {MAX_LIMITS} limits; got {len(limits):,}. For a curve, "
                "return its largest value as one more output, and aim at that"
            )
        return replace(self, limits=tuple(sorted(limits)))

    def selected(self, renumbered: dict[int, int]) -> Self | None:
        if not all(limit.output in renumbered for limit in self.limits):
            return None
        limits = (limit._replace(output=renumbered[limit.output]) for limit in self.limits)
        return replace(self, limits=tuple(sorted(limits)))

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"limits": [list(limit) for limit in self.limits]}

    def described(self, outputs: tuple[str, ...] | None) -> dict[str, Any]:
        limits = [
            {"output": outputs and outputs[limit.output], limit.side: limit.value}
            for limit in self.limits
        ]
        return self.stored() | {"limits": limits}

    def label(self, outputs: tuple[str, ...] | None) -> str:
        return any_label(self.limits, outputs)

    def values(self, y: np.ndarray) -> np.ndarray:
        return excesses(self.limits, y.T).max(axis=0)

    def values_name(self, outputs: tuple[str, ...] | None) -> str:
        return "worst excess over a limit"

    def _search(self, runs: RunsSoFar, seed: int) -> LimitSearch:
        return _AnySearch(runs, self.limits, seed)

    def answer(self, answers: Any) -> AnswerRecord:
        return answers.any_probability(self.limits)

    def is_asked(self, question: tuple[Any, ...]) -> bool:
        return question == (self.limits,)

    def tail_names(self, tail: Tail) -> tuple[str, str]:
        return probability_names(tail)

    @property
    def joint_limits(self) -> Limits:
        return self.limits

    def on_worst_excess(self) -> LimitAim:
        return Probability(ANY_PASSED.above, ANY_PASSED.below, output=0)

    def __repr__(self) -> str:
        parts = (f"{side}={given!r}" for side, given in limit_arguments(self.limits).items())
        tolerance = f", tolerance={self.tolerance!r}" if self.tolerance else ""
        return f"gas.aim.probability({', '.join(parts)}, any=True{tolerance})"
