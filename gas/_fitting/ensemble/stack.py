"""A fitted predictor of some outputs: the weighted mean of its members."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gas._fitting.ensemble.conformal import ConformalIntervals
from gas._fitting.ensemble.coordinates import Coordinates
from gas._fitting.ensemble.members import Member
from gas._inputs.points import Points


@dataclass(frozen=True, eq=False)
class Ensemble(ABC):
    """The predictor of k of the model's outputs."""

    outputs: np.ndarray  # (k,): their positions
    limits: np.ndarray  # (2, k, 1): predictions are clipped to this range
    intervals: ConformalIntervals

    def __call__(self, points: Points) -> np.ndarray:
        """Predict (k, n) at `points`."""
        return self.at(lambda coordinates: coordinates(points))

    @abstractmethod
    def at(self, locate: Callable[[Coordinates], np.ndarray]) -> np.ndarray:
        """Predict (k, n) at the points that `locate` gives (q, n) in each member's coordinates."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the nanoseconds per point."""

    def with_members(self, change: Callable[[Member], Member]) -> Self:
        """A copy with `change` applied to every member."""
        intervals = replace(self.intervals, process=change(self.intervals.process))
        return replace(self, intervals=intervals)


@dataclass(frozen=True, eq=False)
class Stack(Ensemble):
    """A weighted mean of members."""

    members: tuple[Member, ...]
    weights: np.ndarray  # (members, k)

    def at(self, locate: Callable[[Coordinates], np.ndarray]) -> np.ndarray:
        total = np.zeros(())
        for member, weights in zip(self.members, self.weights, strict=True):
            values = member.link(member.function(locate(member.coordinates)))
            # Clip each member separately, as was done when the weights were chosen.
            total = total + weights[:, None] * np.clip(values, *self.limits)
        return np.clip(total, *self.limits)

    @property
    def cost(self) -> float:
        return sum(member.function.cost + 10.0 * len(self.outputs) for member in self.members)

    def with_members(self, change: Callable[[Member], Member]) -> Self:
        return replace(super().with_members(change), members=tuple(map(change, self.members)))
