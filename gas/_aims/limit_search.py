"""Aiming runs at the limit of a probability, or at a quantile.

Each round samples the guide by `gas._answers.rare`, both as it is and as it would be if it
erred towards the event by two standard deviations. That gives a weighted cloud of points around
the limit, from which `gas._aims.cloud` chooses the runs.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gas._aims.aim import RunsSoFar
from gas._aims.cloud import DEVIATIONS, Cloud, priority_sample
from gas._aims.guide import Guide, Recode
from gas._answers import rare
from gas._answers.event import Event
from gas._answers.tail import Forecast
from gas._base.algebra.linear import squared_distances
from gas._base.sampling import draw_points, substream
from gas._fitting.quadrature import power_of_two
from gas._fitting.training import FitStart
from gas._inputs.changes import normal_scores

_CLOUD_NUMBERS = 2**22
_REPLICATES = 16  # clouds that are summed for the forecast of a check
# Their size is in this range, and within it they take about so many nanoseconds in all.
_SUMMED_POINTS = (2**12, 2**15)
_SUMMING_TIME = 5e8
_DRAW_COST = 60.0  # nanoseconds for each input of a point
_POPULATION_PER_INPUT = 16
_WIDEST = 6.0  # a bound on the wide sample's scores, as a model may fail at absurd inputs
_BEYOND = 0.5  # standard deviations by which a late wide sample passes the limit's distance
_DIRECTIONS = 1024  # candidates, from which its points are chosen
_NEAR_FAILURE = 0.05  # the weight that a point keeps if the run nearest to it failed


class _Effort(NamedTuple):
    """The sizes of the samples of one round (tuned)."""

    population: int
    cloud: int


_LEARNING = _Effort(population=384, cloud=2**12)
_CHECKING = _Effort(population=1024, cloud=2**14)


class LimitSearch:
    """The next runs for an `event` of one `output`.

    With a `share`, the event's limit is only a guess, and moves until the event has that
    probability. `recode` is as for a `Guide`.
    """

    def __init__(
        self,
        runs: RunsSoFar,
        output: int,
        event: Event,
        seed: int,
        *,
        share: float | None = None,
        recode: Recode | None = None,
    ) -> None:
        self.runs = runs
        self.inputs = runs.inputs
        self.noisy = runs.noisy
        self.output = output
        self.event = event
        self.seed = seed
        self.share = share
        self.recode = recode

    def wide(self, size: int) -> np.ndarray:
        """Points (n, d) from a wider distribution, which may show a second way into the event."""
        d = self.inputs.d
        if chances := [one.value for one in self.runs.forecasts if one.value]:
            radius = max(_BEYOND - special.ndtri(chances[-1]), d**0.5 * rare.widening(d))
            return rare.normal_points(self.inputs, self._unexplored(size, radius)).x.T
        u = draw_points(size, d, self.seed, normal=True) * rare.widening(d)
        return rare.normal_points(self.inputs, _WIDEST * np.tanh(u / _WIDEST)).x.T

    def _unexplored(self, size: int, radius: float) -> np.ndarray:
        """Points (size, d) at this `radius`, each as far as can be from the runs before it."""
        u = draw_points(_DIRECTIONS, self.inputs.d, self.seed, normal=True)
        u = np.clip(u * radius / np.linalg.norm(u, axis=1, keepdims=True), -_WIDEST, _WIDEST)
        runs = normal_scores(self.inputs, self.inputs.standardize(self.runs.scattered.x))
        squares = squared_distances(u, runs).min(axis=1)
        chosen = []
        for _ in range(size):
            chosen.append(u[squares.argmax()])
            squares = np.minimum(squares, ((u - chosen[-1]) ** 2).sum(axis=1))
        return np.array(chosen)

    def fitted_guide(self, is_draft: bool) -> Guide:
        """The guide of all runs so far, judged near the event's limit."""
        event = self.event
        return Guide(
            self.runs,
            self.output,
            lambda y: np.abs(event.margin(y)),
            self.seed,
            self.recode,
            is_draft,
        )

    def starts(self) -> tuple[FitStart, ...]:
        return (self.guide.start,)

    def separate_guides(self) -> list[Guide]:
        """A guide for each way into the event that is known to need a sample of its own."""
        return [self.guide]

    def _margins(self, guide: Guide, u: np.ndarray, seed: int | None = None) -> np.ndarray:
        """A `guide`'s margins (n,). With a `seed`, those of a noisy model get noise."""
        points = rare.normal_points(self.inputs, u)
        if seed is None or not self.noisy:
            return self.event.margin(guide(points))
        values, deviations = guide.with_deviation(points)
        noise = np.random.default_rng(seed).normal(size=len(u))
        return self.event.margin(values + deviations * noise)

    def _hopeful_margins(self, guide: Guide, u: np.ndarray) -> np.ndarray:
        values, deviations = guide.with_deviation(rare.normal_points(self.inputs, u))
        return self.event.margin(values) - DEVIATIONS * deviations

    def _populations(self, guide: Guide, least: int) -> list[np.ndarray]:
        """Points (n, d) that are likely in the event by a `guide`, and points that may be."""
        d = self.inputs.d
        size = max(least, min(_POPULATION_PER_INPUT * d, rare.POPULATION))
        margins = functools.partial(self._margins, guide)
        seed = substream(self.seed, "likely")
        likely, reached = rare.subset_simulation(margins, d, seed, self.share, size)
        if self.share is not None:
            self._move_limit(reached)
        hopeful = functools.partial(self._hopeful_margins, guide)
        seed = substream(self.seed, "possible")
        return [likely, rare.subset_simulation(hopeful, d, seed, size=size)[0]]

    def _move_limit(self, margin: float) -> None:
        """Make the value that now has this `margin` the limit of a quantile's tail."""
        limit = self.event.above + (margin if self.event.complement else -margin)
        self.event = replace(self.event, above=float(self.guide.snapped(np.array(limit))))

    def _sample(self, effort: _Effort) -> tuple[Cloud, Forecast]:
        """Fit the guide, draw the cloud, and sum over it, or for a check over further ones."""
        d = self.inputs.d
        seed = self.seed
        share = self.share
        self.guide = self.fitted_guide(is_draft=effort is _LEARNING)
        if share is None:
            typical = self._margins(self.guide, draw_points(1024, d, seed, normal=True))
            self.event = replace(self.event, complement=bool(np.median(typical) < 0))
        guides = self.separate_guides()
        populations = [u for guide in guides for u in self._populations(guide, effort.population)]
        mixture = rare.Mixture.around(*populations)
        most = _CLOUD_NUMBERS // d
        sizes = [min(effort.cloud, most)]
        if effort is _CHECKING:
            cost = _REPLICATES * (self.guide.cost + _DRAW_COST * d)
            size = int(np.clip(power_of_two(_SUMMING_TIME / cost), *_SUMMED_POINTS))
            sizes = [min(size, most)] * _REPLICATES
        parts = []
        for replicate, size in enumerate(sizes):
            part_seed = substream(seed, "cloud", replicate)
            u, weights = mixture.draw(size, part_seed)
            parts.append((self._margins(self.guide, u, part_seed), weights))
        margins, weights = np.array(parts).swapaxes(0, 1)  # each (replicates, n)
        if share is not None:
            shift = rare.weighted_quantile(margins.ravel(), weights.ravel(), share * len(sizes))
            self._move_limit(float(shift))
            margins -= shift
        own_weights = weights[0]
        if (
            effort is _CHECKING
        ):  # its runs are chosen from a cloud of another size than those summed
            u, own_weights = mixture.draw(min(effort.cloud, most), substream(seed, "cloud", 0))
        values, deviations = self.guide.with_deviation(rare.normal_points(self.inputs, u))
        cloud = Cloud(u, own_weights, self.event.margin(values), deviations)
        forecast = cloud.forecast(self.event, margins, weights)
        if not self.guide.spread:  # the runs are all alike, so only their number bounds the chance
            forecast = replace(forecast, error=1 / len(self.guide.y))
        return cloud.resolved(self.guide.spread), forecast

    def learn(self, size: int) -> tuple[np.ndarray, Forecast]:
        """Points (n, d) that are spread over where the guide is least sure of the limit."""
        cloud, forecast = self._sample(_LEARNING)
        forecast = replace(forecast, margins=None, curve=None)
        if not self.guide.spread:
            return self.wide(size), forecast
        is_near_failure = np.zeros(len(cloud.u), bool)
        if (failed := np.isnan(self.guide.y)).any():
            z = rare.normal_points(self.inputs, cloud.u).z.T
            is_near_failure = failed[squared_distances(z, self.guide.z).argmin(axis=1)]
        u = cloud.to_learn(size, self.seed, np.log(_NEAR_FAILURE) * is_near_failure)
        # Now and then one run goes well inside the event, where the model may fail.
        if len(self.runs.forecasts) % 3 == 2 and forecast.value and size > 1:
            inside = np.log(cloud.weights * (cloud.margins < 0) + 1e-300)
            u[-1] = cloud.u[priority_sample(inside, 1, self.seed)[0][0]]
        return rare.normal_points(self.inputs, u).x.T, forecast

    def check(self, size: int) -> tuple[np.ndarray, Forecast]:
        """Random points (n, d), and the forecast that they are to correct."""
        cloud, forecast = self._sample(_CHECKING)
        expected = cloud.chances if self.noisy else cloud.margins < 0
        inside = cloud.weights * expected
        drivers = rare.mean_scores(self.inputs, cloud.u, inside)
        typical = rare.typical_values(self.inputs, cloud.u, inside)
        forecast = replace(forecast, drivers=drivers, typical=typical)
        has_failures = bool(np.isnan(self.guide.y).any())
        u, forecast = cloud.to_check(forecast, expected, size, self.seed, has_failures)
        return rare.normal_points(self.inputs, u).x.T, forecast
