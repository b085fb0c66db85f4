"""A weighted *cloud* of points around a limit, and the runs that are chosen from it.

A point's *doubt* is the chance that the guide has it on the wrong side. A learning round draws
points by weight times doubt, and runs one from each cluster of them. This is active learning as in
Echard, Gayton and Lemaire (2011), in batches. A checking round draws its runs at random with known
probabilities, which `gas._answers.tail` needs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gas._answers import rare
from gas._answers.event import Event
from gas._answers.tail import Forecast
from gas._base.algebra.linear import squared_distances

DEVIATIONS = 2.0  # by which a guide may plausibly err
_CURVE_LEVELS = np.geomspace(1e-3, 1e3, 241)  # of the forecast's curve, over the probability
# Past so many deviations the doubt falls as a normal tail does. Otherwise common cases, far from
# a rare event's limit, would take most runs by their weight alone.
_HEAVY_TAIL = 3.0
# The guide's deviation is taken to be at least the margin that holds this share of the event. The
# cloud has too few points to resolve less.
_RESOLUTION = 0.02
_CHECKING_POWER = 0.5  # of the doubts, which gives a check the least variance (Neyman 1934)
_POOL = 16  # points that are clustered, for each run of a round
# The share of the checking runs that is drawn from the whole event, in case the guide is sure and
# wrong. It is larger if runs have failed, since the guide knows nothing of where they do.
_INSIDE = 0.12
_INSIDE_WITH_FAILURES = 0.5


def priority_sample(logs: np.ndarray, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw n distinct positions in proportion to exp(`logs`), and give their chances of that.

    This is the priority sampling of Duffield, Lund and Thorup (2007).
    """
    priorities = logs + np.random.default_rng(seed).exponential(size=len(logs))
    *chosen, threshold = np.argsort(-priorities, kind="stable")[: n + 1]
    return np.array(chosen), np.exp(np.minimum(logs[chosen] - priorities[threshold], 0.0))


class Cloud(NamedTuple):
    """Points `u` (n, d) with `weights`, and a guide's `margins` and their `deviations` (n,)."""

    u: np.ndarray
    weights: np.ndarray
    margins: np.ndarray
    deviations: np.ndarray

    @property
    def chances(self) -> np.ndarray:
        """The chance (n,) that a run is in the event, if the deviations are noise."""
        return special.ndtr(-self.margins / (self.deviations + 1e-100))

    def resolved(self, spread: float) -> "Cloud":
        """With no deviation under what the points resolve. `spread` is that of the margins."""
        inside = self.weights[self.margins < 0].sum()
        least = rare.weighted_quantile(np.abs(self.margins), self.weights, _RESOLUTION * inside)
        floor = least * bool(inside) + 1e-12 * spread + 1e-100
        return self._replace(deviations=np.maximum(self.deviations, floor))

    def forecast(self, event: Event, margins: np.ndarray, weights: np.ndarray) -> Forecast:
        """That of further clouds, whose `margins` and `weights` are each (replicates, n)."""
        sums = (weights * (margins < 0)).sum(axis=1)
        value = float(sums.mean())
        error = float(sums.std() / max(len(sums) - 1, 1) ** 0.5)
        low = self.weights[self.margins < -DEVIATIONS * self.deviations].sum()
        high = self.weights[self.margins < DEVIATIONS * self.deviations].sum()
        margins = margins.ravel()
        weights = weights.ravel() / len(sums)
        nodes = np.union1d(rare.weighted_quantile(margins, weights, value * _CURVE_LEVELS), 0.0)
        nodes = np.union1d(nodes, np.nextafter(nodes, np.inf))  # so that a step stays a step
        bins = np.bincount(np.searchsorted(nodes, margins, "right"), weights, len(nodes))
        return Forecast(event, value, error, low, high, nodes, np.cumsum(bins)[: len(nodes)])

    def log_doubts(self, power: float = 1.0) -> np.ndarray:
        """The logarithm of each point's weight times a `power` of its doubt, for Laplace errors."""
        distances = np.minimum(np.abs(self.margins) / self.deviations, 1e100)
        logs = -power * 2**0.5 * distances - np.maximum(distances - _HEAVY_TAIL, 0.0) ** 2 / 2
        logs += np.log(self.weights + 1e-300)
        return np.maximum(logs - logs.max(), -700.0)

    def to_learn(self, size: int, seed: int, log_factors: np.ndarray | float = 0.0) -> np.ndarray:
        """Points (size, d) that are spread over where the guide is least sure of the limit."""
        pool = self.u[priority_sample(self.log_doubts() + log_factors, _POOL * size, seed)[0]]
        members = rare.clusters(pool, size)
        centres = np.array([pool[rows].mean(axis=0) for rows in members])
        return pool[np.where(members, squared_distances(centres, pool), np.inf).argmin(axis=1)]

    def _checking_shares(self, expected: np.ndarray, has_failures: bool) -> np.ndarray:
        doubtful = np.exp(self.log_doubts(_CHECKING_POWER))
        inside = self.weights * expected
        share = _INSIDE_WITH_FAILURES if has_failures else _INSIDE
        mixed = (1 - share) * doubtful / doubtful.sum() + share * inside / (inside.sum() or 1.0)
        return mixed + 1e-300

    @property
    def _doubts(self) -> np.ndarray:
        return special.ndtr(-np.abs(self.margins) / self.deviations)

    def checking_error(self, expected: np.ndarray, size: int) -> float:
        """The standard error that the guide's mistakes are likely to give so many checking runs."""
        chances = size * self._checking_shares(expected, False)
        return float(np.sqrt((self.weights**2 * self._doubts / chances).sum()))

    def to_check(
        self, forecast: Forecast, expected: np.ndarray, size: int, seed: int, has_failures: bool
    ) -> tuple[np.ndarray, Forecast]:
        """Random points (size, d), and the `forecast` with what it has `expected` (n,) there."""
        shares = self._checking_shares(expected, has_failures)
        rows, chances = priority_sample(np.log(shares), size, seed)
        return self.u[rows], replace(
            forecast,
            expected=1.0 * expected[rows],
            doubts=self._doubts[rows],
            weights=self.weights[rows] / chances,
        )
