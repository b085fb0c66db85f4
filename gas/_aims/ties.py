"""Outputs that many runs share at or near a probability's limit: plateaus and rounded values.

A value that equals the limit is outside the event. A smooth fit would scatter around such values,
and put half of them inside. So they are adjusted before the guide is fitted. The checking runs are
judged by their real values, so a poor adjustment does not bias the answer.
"""

import numpy as np

from gas._answers.event import Event
from gas._base.algebra.linear import squared_distances

# An output counts as rounded if the gaps between its `_NEAREST_VALUES` values nearest to the limit
# are whole multiples of one step. `_STEP_TOLERANCE` allows for single precision. If a gap is over
# `_MOST_STEPS` steps, the rounding is too fine to matter.
_NEAREST_VALUES = 8
_STEP_TOLERANCE = 1e-3
_MOST_STEPS = 100
# The output is taken to jump at the limit if at least `_JUMP_RUNS` runs pass the limit, and each
# passes it by more than `_JUMP` times the median amount (tuned).
_JUMP = 0.25
_JUMP_RUNS = 16
_SAME_POINT = 1e-6  # a distance between standard points that is only rounding


def _plateau_depths(flat: np.ndarray, beyond: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """How far (n,) past a limit to put the runs at `flat` (n, d), whose values equal that limit.

    The runs at `beyond` (m, d) lie on its other side by `heights` (m,). If the output jumps at the
    limit, as a count does, the plateau goes as far the other way. Otherwise their slope is
    continued, since a false jump would make a smooth fit both wrong and sure near the limit.
    """
    has_gap = len(heights) >= _JUMP_RUNS and heights.min() > _JUMP * np.median(heights)
    if has_gap or (heights % 1 == 0).all():
        return np.full(len(flat), np.median(heights))
    lengths = np.sqrt(np.maximum(squared_distances(flat, beyond), 0.0))
    # A noisy model may give both kinds of value at one point, which says nothing of the slope.
    lengths = np.where(lengths > _SAME_POINT, lengths, lengths.max() + 1.0)
    return lengths.min(axis=1) * np.median(heights / lengths.min(axis=0))


def _rounding_offset(y: np.ndarray, limit: float) -> float:
    """What to add to rounded values `y` (n,) to put a `limit` midway between two possible ones.

    A solver that prints two decimals passes 10.1 where its unrounded result passes 10.105. The
    offset is 0 unless the values nearest to the limit are whole steps apart.
    """
    values = np.unique(y)
    nearest = np.sort(values[np.argsort(np.abs(values - limit), kind="stable")[:_NEAREST_VALUES]])
    if len(nearest) < _NEAREST_VALUES // 2 or not np.isfinite(limit):
        return 0.0
    step = np.diff(nearest).min()
    counts = np.diff(nearest) / step
    if np.abs(counts - np.round(counts)).max() > _STEP_TOLERANCE or counts.max() > _MOST_STEPS:
        return 0.0
    position = (limit - nearest[0]) / step
    return float(step * (position - np.floor(position + _STEP_TOLERANCE) - 0.5))


def recoded(event: Event, z: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Adjust the values `y` (n,) at `z` (n, d), so that a smooth fit finds the event's edge."""
    distances = np.abs(event.margin(y))
    inside = event.holds(y)
    if not distances.any():
        return y
    if not distances.all() and not distances[~inside].any():  # a plateau, such as a spill of 0
        depths = np.zeros(len(y))
        depths[~inside] = _plateau_depths(z[~inside], z[inside], distances[inside])
        return y + np.where(y == event.below, depths, -depths)
    limits = np.array([event.above, event.below])
    offsets = np.array([_rounding_offset(y, event.above), -_rounding_offset(-y, -event.below)])
    return y + np.interp(y, limits[np.isfinite(limits)], offsets[np.isfinite(limits)])
