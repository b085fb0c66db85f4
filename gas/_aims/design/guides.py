"""Fits of the cost and of each limit, over the design variables and uncertain inputs together.

A limit's *margin* is negative if the limit is passed. If any run has failed, that is one more
limit, whose guide is fitted to 1 at those runs and to −1 at the others.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gas._aims.aim import RunsSoFar
from gas._aims.design.space import DesignSpace
from gas._aims.guide import Guide
from gas._aims.ties import recoded
from gas._answers.any_limit import Limit, Limits
from gas._base.threads import thread_map
from gas._inputs.points import Points, points_of

_FAILURE = Limit(0, "above", 0.0)
# A poor design can miss a limit by orders of magnitude, which would spoil the fit. If the first
# sample has a margin so many times its median one, all but this share are compressed (tuned).
_FAR = 8.0
_LINEAR_SHARE = 0.25
# The held-out errors at a step are no noise, so a deviation is at most this share of its height.
_STEP_DEVIATION = 0.125
_PLATEAU_SHARE = 0.1  # of the runs, which share the safest value


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values, kind="stable"))


def _labelled(runs: RunsSoFar) -> RunsSoFar:
    """The `runs` with one output, which says whether they failed."""
    scattered = replace(runs.scattered, y=np.where(runs.scattered.ran, -1.0, 1.0)[:, None])
    return runs._replace(scattered=scattered, sweeps=runs.sweeps.part(slice(0)), outside=None)


def _continued(
    runs: RunsSoFar, limit: Limit, irrelevance: Callable, seed: int, z: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """The values `y` (n,) at `z` (n, d), with any plateau on the safe side made to slope on.

    A spill is 0 in most runs, and has a kink where it begins. So the other runs are fitted alone,
    and that fit is continued to the runs on the plateau, wherever it agrees that they are safe.
    """
    margins = limit.event.margin(y)
    is_flat = margins == margins.max()
    level = y[is_flat][0]
    others = np.count_nonzero(runs.scattered.values[runs.scattered.ran, limit.output] != level)
    if is_flat.mean() < _PLATEAU_SHARE or margins.max() < 0 or others < z.shape[1] + 2:
        return recoded(limit.event, z, y)

    def off_plateau(values: np.ndarray) -> np.ndarray:
        return np.where(values == level, np.nan, irrelevance(values))

    alone = runs._replace(sweeps=runs.sweeps.part(slice(0)), aimed=[])
    sloping = Guide(alone, limit.output, off_plateau, seed, is_draft=True)
    predicted = sloping(points_of(runs.inputs, z))
    agrees = is_flat & (limit.event.margin(predicted) > margins.max())
    return np.where(agrees, predicted, recoded(limit._replace(value=level).event, z, y))


class LimitGuide:
    """The guide of one `limit`, judged at the runs near it. They have `distances` from a design."""

    def __init__(
        self,
        runs: RunsSoFar,
        limit: Limit,
        distances: np.ndarray,
        seed: int,
        is_draft: bool,
        place: int,
    ) -> None:
        self.event = event = limit.event
        values = runs.scattered.values[runs.scattered.ran, limit.output]
        self.is_step = len(np.unique(values)) == 2
        self._step = np.ptp(values)

        def irrelevance(y: np.ndarray) -> np.ndarray:
            return _ranks(distances) + _ranks(np.abs(event.margin(y))) + 0 * y  # NaN stays NaN

        sample = runs.scattered.part(runs.scattered.has_role("sample") & runs.scattered.ran)
        sizes = np.abs(event.margin(sample.values[:, limit.output]))
        reach, typical, largest = np.quantile(sizes, [_LINEAR_SHARE, 0.5, 1.0])
        has_far_values = largest > _FAR * typical and reach > 0

        def recode(z: np.ndarray, y: np.ndarray) -> np.ndarray:
            y = y if self.is_step else _continued(runs, limit, irrelevance, seed, z, y)
            if not has_far_values:
                return y
            return limit.value + reach * np.arcsinh((y - limit.value) / reach)

        self.guide = Guide(runs, limit.output, irrelevance, seed, recode, is_draft, place)
        self.unit = self.guide.spread or 1.0

    def __call__(self, points: Points) -> np.ndarray:
        """The margins (n,), in standard deviations of the runs."""
        return self.event.margin(self.guide(points)) / self.unit

    def with_deviation(self, points: Points) -> np.ndarray:
        """The margins and their standard deviations (2, n)."""
        values, deviations = self.guide.with_deviation(points)
        if self.is_step:
            deviations = np.minimum(deviations, _STEP_DEVIATION * self._step)
        return np.array([self.event.margin(values), deviations]) / self.unit


class Guides:
    """The guides of the output `cost` and of the `limits`, at their best near a `design` (p,)."""

    def __init__(
        self,
        runs: RunsSoFar,
        space: DesignSpace,
        cost: int,
        limits: Limits,
        design: np.ndarray | None,
        seed: int,
        is_draft: bool,
    ) -> None:
        # Earlier runs outside the inputs have scores that the fitted inputs do not share.
        runs = runs._replace(inputs=space.inputs, outside=None)
        x = runs.scattered.x
        distances = np.zeros(len(x)) if design is None else space.distances(x, design)
        jobs: list[Callable] = [
            lambda: Guide(runs, cost, lambda y: distances + 0 * y, seed, is_draft=True)
        ]
        pairs = [(runs, limit) for limit in limits]
        pairs += [] if runs.scattered.ran.all() else [(_labelled(runs), _FAILURE)]
        for place, pair in enumerate(pairs, 1):
            jobs.append(functools.partial(LimitGuide, *pair, distances, seed, is_draft, place))
        fitted = thread_map(lambda job: job(), jobs)
        self.cost: Guide = fitted[0]
        self.limits: list[LimitGuide] = fitted[1:]
        self.starts = (self.cost.start, *(one.guide.start for one in self.limits))
