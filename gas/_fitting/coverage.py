"""How far a point lies from what the runs have covered, and the prediction interval that follows.

Held-out errors describe points like the runs. They can be tiny for a fit that is far wrong outside
a table, in the corner of a wide box, or at a level that was run once. A Gaussian process's variance
does not show this either, since a fit that looks exact has very long length scales.

So a point's *novelty* is measured without any fit, in standard deviations of the inputs. It is the
distance to the nearest run or, if larger, the widest gap to the runs along one input or active
direction. From each is subtracted what nearly all runs have when they are left out, so the novelty
is 0 at ordinary points. As it grows, the interval widens to one that takes nothing from the fit
but its rough size.

Beyond an input's range a model may also change its regime, as when a part yields. So the interval
opens at once there, and steeply.
"""

import functools

import numpy as np
from scipy import special

from gas._base.values import spread
from gas._inputs.inputs import Inputs
from gas._inputs.rare_levels import MANY_LEVELS

_HIGH = 0.99  # a distance is ordinary up to twice as far above the median as this quantile is
_BLIND = 1.5  # the novelty at which held-out errors no longer count (tuned)
_MAX_NOVELTY = 1e6
# The error beyond the range, in the output's standard deviations for each of the input's. A 95%
# interval then allows for a slope that is about ten times that of the output within the range.
_STEEPNESS = 4.0


class Coverage:
    """The region covered by runs at standard points `z` (m, d). The first `sampled` are random.

    `is_sample` says whether those follow the inputs, and so stand for their whole range.
    """

    def __init__(
        self, inputs: Inputs, basis: np.ndarray, z: np.ndarray, sampled: int, is_sample: bool = True
    ) -> None:
        self._z = z
        self._sampled = sampled
        self._is_sample = is_sample
        self._inputs = inputs
        self._basis = basis
        self._unit = inputs.standard.variance**0.5
        self._runs = inputs.at_level_medians(z).T / self._unit
        axes = self._axes(self._runs)
        self._sorted = np.pad(np.sort(axes, axis=1), ((0, 0), (3, 3)), constant_values=np.inf)
        self._sorted[:, :3] = -np.inf
        few = [j for j, levels in inputs.discrete.items() if len(levels.values) <= MANY_LEVELS]
        few += inputs.words
        self._has_few_levels = np.isin(np.arange(len(axes)), few)
        left_out = self._distances(self._runs[:, :sampled], skipped=1)[:2]
        median, high = np.quantile(left_out, [0.5, _HIGH], axis=1, method="lower", keepdims=True)
        self._ordinary = 2 * high - median

    def _axes(self, u: np.ndarray) -> np.ndarray:
        """Each input's score, and the active coordinates, of scaled standard points `u` (d, n)."""
        return np.vstack([self._inputs.scores(u.T), self._basis.T @ u])

    def _distances(self, u: np.ndarray, skipped: int) -> np.ndarray:
        """Three distances (3, n) from points `u` (d, n) to the runs, but the nearest if `skipped`.

        They are to the nearest run, and the widest gaps along continuous and discrete axes. A gap
        reaches to the second nearest run, since a fit cannot be checked on a single one.
        """
        squares = u.T @ (-2 * self._runs)
        squares += (self._runs**2).sum(axis=0)
        if skipped:
            squares[np.arange(len(squares)), squares.argmin(axis=1)] = np.inf
        nearest = squares.min(axis=1) + (u**2).sum(axis=0)
        gaps = self._axes(u)
        for values, runs in zip(gaps, self._sorted, strict=True):
            # The nearest runs are consecutive, so the gap is the least reach of such a stretch.
            firsts = np.searchsorted(runs, values) + np.arange(-2 - skipped, 1)[:, None]
            ends = runs[firsts + 1 + skipped]
            values[:] = np.maximum(values - runs[firsts], ends - values).min(axis=0)
        widest = (
            gaps[rows].max(axis=0, initial=0.0)
            for rows in (~self._has_few_levels, self._has_few_levels)
        )
        return np.array([np.sqrt(np.maximum(nearest, 0.0)), *widest])

    @functools.cached_property
    def _range_and_deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """The explored range (2, d) and the inputs' standard deviations (d,), in their units."""
        x = self._inputs.to_user(self._z)
        deviations = spread(x[: self._sampled])
        if self._is_sample:
            x = np.vstack([x, self._inputs.support])
        explored = np.array([x.min(axis=0), x.max(axis=0)])
        return explored, np.where(deviations > 0, deviations, np.inf)

    def beyond(self, x: np.ndarray) -> np.ndarray:
        """How far (n,) points `x` (d, n) lie outside the explored range, in standard deviations."""
        explored, deviations = self._range_and_deviations
        outside = np.abs(x.T - np.clip(x.T, *explored))
        return np.minimum((outside / deviations).max(axis=1), _MAX_NOVELTY)

    def novelty(self, z: np.ndarray) -> np.ndarray:
        """The novelty (n,) of standard points `z` (d, n). An unseen level counts as blind."""
        distances = self._distances(z / self._unit, skipped=0)
        at_new_level = _BLIND * (distances[2] > 1e-9)
        novelty = np.maximum((distances[:2] - self._ordinary).max(axis=0), at_new_level)
        return np.minimum(novelty, _MAX_NOVELTY)


def widened(
    half: np.ndarray, novelty: np.ndarray, offsets: np.ndarray, deviation: np.ndarray, level: float
) -> np.ndarray:
    """Widen the `half` widths (k, n) of intervals at `level`, for points of this `novelty` (n,).

    At a blind point, the output may have changed by its standard `deviation` (k, 1) for each unit
    of novelty, and half of the prediction's `offsets` (k, n) from the mean may be wrong.
    """
    blind = special.ndtri((1 + level) / 2) * (deviation * novelty + np.abs(offsets) / 2)
    weight = np.minimum(novelty / _BLIND, 1.0) ** 2
    return np.maximum(half, half ** (1 - weight) * blind**weight)


def opened(beyond: np.ndarray, deviation: np.ndarray, level: float) -> np.ndarray:
    """What to add to the half widths (k, n), at points that lie so far `beyond` (n,) the range."""
    return special.ndtri((1 + level) / 2) * _STEEPNESS * deviation * beyond
