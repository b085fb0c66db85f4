"""The chance that any of several limits is passed.

The *worst excess* is the largest amount by which an output passes its limit, in standard deviations
of that output. Some limit is passed if it is above 0. It has a kink where two limits meet, so it is
never fitted. Its predictor is put together from those of the outputs, and every estimator then
takes it as one more output.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gas._answers.distribution import OutputDistribution
from gas._answers.event import Event, event_label
from gas._answers.point_masses import PointMasses
from gas._base.values import spread
from gas._fitting.predictor import (
    PredictorRecord,
    conformal_half_widths,
    evaluate_predictor,
    with_outputs,
)
from gas._inputs.points import Points

ANY_PASSED = Event(0.0, np.inf)  # of the worst excess
_NAMED = 3  # limits in a label
_CHUNK_NUMBERS = 2**20  # predictions that are held at a time


class Limit(NamedTuple):
    """A `value` that one `output` should not go "above", or not "below"."""

    output: Any  # a position; in an aim that is not yet checked, also a name or None for all
    side: str
    value: float

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "above" else -1.0

    @property
    def event(self) -> Event:
        return Event(self.value, np.inf) if self.side == "above" else Event(-np.inf, self.value)

    def is_implied(self, output: int, above: float, below: float) -> bool:
        """Whether this limit is passed whenever `above` < `output` < `below`."""
        return output == self.output and above >= self.event.above and below <= self.event.below


Limits = tuple[Limit, ...]  # in ascending order, so that equal questions compare as equal


def any_label(limits: Limits, outputs: tuple[str, ...] | None) -> str:
    """Write P(a > 1 or b < 2)."""
    names = (outputs[limit.output] if outputs else "output" for limit in limits[:_NAMED])
    events = [limit.event for limit in limits[:_NAMED]]
    labels = [event_label(n, e.above, e.below)[2:-1] for n, e in zip(names, events, strict=True)]
    if len(limits) > _NAMED:
        labels.append(f"{len(limits) - _NAMED:,} more")
    return f"P({' or '.join(labels)})"


def excesses(limits: Sequence[Limit], values: np.ndarray) -> np.ndarray:
    """How far (limits, n) the `values` (k, n) of all outputs are past each limit."""
    outputs, _, numbers = zip(*limits, strict=True)
    signs = np.array([limit.sign for limit in limits])
    return signs[:, None] * (values[list(outputs)] - np.array(numbers)[:, None])


@dataclass(frozen=True, eq=False)
class _WorstExcess:
    """Acts as the `Ensemble` of the worst excess, and as its `intervals`."""

    predictor: PredictorRecord  # of only the outputs that have limits
    passing: Limits  # by the positions of that predictor
    units: np.ndarray  # (limits, 1)
    masses: dict[int, PointMasses]  # of those outputs that have any

    outputs = np.zeros(1, int)
    limits = np.array([[[-np.inf]], [[np.inf]]])

    @property
    def cost(self) -> float:
        return self.predictor.cost

    @property
    def intervals(self) -> "_WorstExcess":
        return self

    def scaled(self, predicted: np.ndarray) -> np.ndarray:
        """The excesses (limits, n) of `predicted` values (k, n), which are first snapped."""
        predicted = predicted.copy()
        for i, masses in self.masses.items():
            predicted[i] = masses.snapped(predicted[i])
        return excesses(self.passing, predicted) / self.units

    def _chunks(self, points: Points) -> list[Points]:
        step = max(_CHUNK_NUMBERS // len(self.passing), 1)
        return [points.part(slice(i, i + step)) for i in range(0, points.x.shape[1], step)]

    def __call__(self, points: Points) -> np.ndarray:
        parts = (evaluate_predictor(self.predictor, part) for part in self._chunks(points))
        return np.concatenate([self.scaled(values).max(axis=0) for values in parts])[None]

    def half_widths(self, points: Points, worst: np.ndarray, level: float) -> np.ndarray:
        """How far (1, n) the `worst` excess rises if every output errs towards its limit."""
        positions = [limit.output for limit in self.passing]
        highest = []
        for part in self._chunks(points):
            values = evaluate_predictor(self.predictor, part)
            half = conformal_half_widths(self.predictor, part, values, level)
            highest.append((self.scaled(values) + half[positions] / self.units).max(axis=0))
        return np.maximum(np.concatenate(highest) - worst, 0.0)


def worst_excess_predictor(
    predictor: PredictorRecord, limits: Limits, distributions: list[OutputDistribution]
) -> PredictorRecord:
    """A predictor whose one output is the worst excess over the `limits`."""
    positions, renumbered = np.unique([limit.output for limit in limits], return_inverse=True)
    if names := predictor.subspace.outputs:
        predictor = predictor.selected(positions, tuple(names[i] for i in positions))
    if len(predictor.held_out) > 1:
        raise ValueError(
            "any=True needs its outputs in the same rows, but they are missing in different ones; "
            "analyse only the rows that have them all"
        )
    held = predictor.held_out[0]
    rows = np.argsort(held.outputs)
    own = [distributions[i] for i in positions]
    worst = _WorstExcess(
        predictor,
        tuple(limit._replace(output=i) for limit, i in zip(limits, renumbered, strict=True)),
        np.array([[own[i].unit or 1.0] for i in renumbered]),
        {i: each.masses for i, each in enumerate(own) if len(each.masses.values)},
    )
    y = (excesses(worst.passing, held.y[rows]) / worst.units).max(axis=0)
    predicted = worst.scaled(held.predicted[rows]).max(axis=0)
    errors = np.nan_to_num(y - predicted)[held.ran] / (spread(y[held.ran, None])[0] or 1.0)
    ensemble: Any = worst
    return replace(
        predictor,
        unexplained=float(np.average(errors**2, weights=held.weights[held.ran])),
        subspace=with_outputs(predictor.subspace, None),
        ensembles=(ensemble,),
        held_out=(replace(held, outputs=worst.outputs, y=y[None], predicted=predicted[None]),),
        between_levels=None,
    )
