"""Aiming runs at the limit of a probability, or at a quantile.

Each round samples the guide by `gas._answers.rare`, both as it is and as it would be if it
erred towards the event by two standard deviations. That gives a weighted *cloud* of points around
the limit. A point's *doubt* is the chance that the guide has it on the wrong side.

A learning round draws points by weight times doubt, and runs one from each cluster of them. This
is active learning as in Echard, Gayton and Lemaire (2011), in batches. The checking round draws its
runs at random with known probabilities, which `gas._answers.tail` needs.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy import special

from gas._aims.aim import RunsSoFar
from gas._aims.guide import Guide, Recode
from gas._answers import rare
from gas._answers.event import Event
from gas._answers.tail import Forecast
from gas._base.algebra.linear import squared_distances
from gas._base.sampling import draw_points, substream

_CLOUD_POINTS = 2**15
_CLOUD_NUMBERS = 2**22
_REPLICATES = 16  # clouds that are summed for the final forecast
_CURVE_LEVELS = np.geomspace(1e-3, 1e3, 241)  # of the forecast's curve, over the probability
_DEVIATIONS = 2.0
_WIDEST = 6.0  # a bound on the wide sample's scores, as a model may fail at absurd inputs
# Past so many deviations the doubt falls as a normal tail does. Otherwise common cases, far from
# a rare event's limit, would take most runs by their weight alone.
_HEAVY_TAIL = 3.0
# The guide's deviation is taken to be at least the margin that holds this share of the event. The
# cloud has too few points to resolve less.
_RESOLUTION = 0.02
_POOL = 16  # points that are clustered, for each run of a round
_NEAR_FAILURE = 0.05  # the weight that a point keeps if the run nearest to it failed
# The share of the checking runs that is drawn from the whole event, in case the guide is sure and
# wrong. It is larger if runs have failed, since the guide knows nothing of where they do.
_INSIDE = 0.12
_INSIDE_WITH_FAILURES = 0.5


def _priority_sample(logs: np.ndarray, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw n distinct positions in proportion to exp(`logs`), and give their chances of that.

    This is the priority sampling of Duffield, Lund and Thorup (2007).
    """
    priorities = logs + np.random.default_rng(seed).exponential(size=len(logs))
    *chosen, threshold = np.argsort(-priorities, kind="stable")[: n + 1]
    return np.array(chosen), np.exp(np.minimum(logs[chosen] - priorities[threshold], 0.0))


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
        u = draw_points(size, self.inputs.d, self.seed, normal=True) * rare.widening(self.inputs.d)
        return rare.normal_points(self.inputs, _WIDEST * np.tanh(u / _WIDEST)).x.T

    def fitted_guide(self) -> Guide:
        """The guide of all runs so far, judged near the event's limit."""
        event = self.event
        return Guide(
            self.runs, self.output, lambda y: np.abs(event.margin(y)), self.seed, self.recode
        )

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
        return self.event.margin(values) - _DEVIATIONS * deviations

    def _populations(self, guide: Guide) -> list[np.ndarray]:
        """Points (n, d) that are likely in the event by a `guide`, and points that may be."""
        d = self.inputs.d
        margins = functools.partial(self._margins, guide)
        seed = substream(self.seed, "likely")
        likely, reached = rare.subset_simulation(margins, d, seed, self.share)
        if self.share is not None:
            self._move_limit(reached)
        hopeful = functools.partial(self._hopeful_margins, guide)
        return [likely, rare.subset_simulation(hopeful, d, substream(self.seed, "possible"))[0]]

    def _move_limit(self, margin: float) -> None:
        """Make the value that now has this `margin` the limit of a quantile's tail."""
        limit = self.event.above + (margin if self.event.complement else -margin)
        self.event = replace(self.event, above=float(self.guide.snapped(np.array(limit))))

    def _sample(self, replicates: int) -> Forecast:
        """Fit the guide, draw the cloud, and sum over this many clouds."""
        d = self.inputs.d
        seed = self.seed
        share = self.share
        self.guide = self.fitted_guide()
        if share is None:
            typical = self._margins(self.guide, draw_points(1024, d, seed, normal=True))
            self.event = replace(self.event, complement=bool(np.median(typical) < 0))
        populations = [u for guide in self.separate_guides() for u in self._populations(guide)]
        mixture = rare.Mixture.around(*populations)
        size = min(_CLOUD_POINTS, _CLOUD_NUMBERS // d)
        parts = []
        for replicate in range(replicates):
            self.u, self.weights = mixture.draw(
                size, part_seed := substream(seed, "cloud", replicate)
            )
            parts.append((self._margins(self.guide, self.u, part_seed), self.weights))
        margins, weights = np.array(parts).swapaxes(0, 1)  # each (replicates, n)
        if share is not None:
            shift = rare.weighted_quantile(
                margins.ravel(), weights.ravel(), np.array(share * replicates)
            )
            self._move_limit(float(shift))
            margins -= shift
        sums = (weights * (margins < 0)).sum(axis=1)
        value = float(sums.mean())
        error = float(sums.std() / max(replicates - 1, 1) ** 0.5)
        if not self.guide.spread:  # the runs are all alike, so only their number bounds the chance
            error = 1 / len(self.guide.y)
        margins = margins.ravel()
        weights = weights.ravel() / replicates

        values, deviations = self.guide.with_deviation(rare.normal_points(self.inputs, self.u))
        self.margins = self.event.margin(values)
        least = rare.weighted_quantile(np.abs(margins), weights, np.array(_RESOLUTION * value))
        self.deviations = (
            np.maximum(deviations, least * bool(value) + 1e-12 * self.guide.spread) + 1e-100
        )
        low, high = (
            self.weights[self.margins < k * deviations].sum() for k in (-_DEVIATIONS, _DEVIATIONS)
        )
        nodes = np.unique(
            np.append(rare.weighted_quantile(margins, weights, value * _CURVE_LEVELS), 0.0)
        )
        nodes = np.union1d(nodes, np.nextafter(nodes, np.inf))  # so that a step stays a step
        curve = np.cumsum(
            np.bincount(np.searchsorted(nodes, margins, "right"), weights, len(nodes))
        )
        return Forecast(self.event, value, error, low, high, nodes, curve[: len(nodes)])

    def _log_doubts(self) -> np.ndarray:
        """The logarithm of each point's weight times its doubt, for Laplace errors."""
        distances = np.minimum(np.abs(self.margins) / self.deviations, 1e100)
        logs = -(2**0.5) * distances - np.maximum(distances - _HEAVY_TAIL, 0.0) ** 2 / 2
        logs += np.log(self.weights + 1e-300)
        return np.maximum(logs - logs.max(), -700.0)

    def learn(self, size: int) -> tuple[np.ndarray, Forecast]:
        """Points (n, d) that are spread over where the guide is least sure of the limit."""
        forecast = replace(self._sample(1), margins=None, curve=None)
        logs = self._log_doubts()
        if not self.guide.spread:
            return self.wide(size), forecast
        if (failed := np.isnan(self.guide.y)).any():
            z = rare.normal_points(self.inputs, self.u).z.T
            logs += np.log(_NEAR_FAILURE) * failed[squared_distances(z, self.guide.z).argmin(1)]
        pool = self.u[_priority_sample(logs, _POOL * size, self.seed)[0]]
        members = rare.clusters(pool, size)
        centres = np.array([pool[rows].mean(axis=0) for rows in members])
        central = np.where(members, squared_distances(centres, pool), np.inf).argmin(axis=1)
        u = pool[central]
        # Now and then one run goes well inside the event, where the model may fail.
        if len(self.runs.forecasts) % 3 == 2 and forecast.value and size > 1:
            inside = np.log(self.weights * (self.margins < 0) + 1e-300)
            u[-1] = self.u[_priority_sample(inside, 1, self.seed)[0][0]]
        return rare.normal_points(self.inputs, u).x.T, forecast

    def check(self, size: int) -> tuple[np.ndarray, Forecast]:
        """Random points (n, d), and the forecast that they are to correct."""
        forecast = self._sample(_REPLICATES)
        doubtful = np.exp(self._log_doubts())
        doubts = special.ndtr(-np.abs(self.margins) / self.deviations)
        expected = special.ndtr(-self.margins / self.deviations) if self.noisy else self.margins < 0
        inside = self.weights * expected
        share = _INSIDE_WITH_FAILURES if np.isnan(self.guide.y).any() else _INSIDE
        mixed = (1 - share) * doubtful / doubtful.sum() + share * inside / (inside.sum() or 1.0)
        rows, chances = _priority_sample(np.log(mixed + 1e-300), size, self.seed)
        x = rare.normal_points(self.inputs, self.u).x.T
        return x[rows], replace(
            forecast,
            drivers=rare.mean_scores(self.inputs, self.u, inside),
            typical=rare.typical_values(self.inputs, self.u, inside),
            expected=1.0 * expected[rows],
            doubts=doubts[rows],
            weights=self.weights[rows] / chances,
        )
