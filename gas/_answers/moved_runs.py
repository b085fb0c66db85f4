"""The runs as they would have come out under changed inputs.

The runs are no sample of the new inputs, and weighting them would leave only a few. So each run is
moved to the point of the new inputs that corresponds to its own. Its prediction changes as the
predictor does, and it keeps its residual. The usual estimator then serves for the new inputs. If
nothing changes then nothing moves, and the answers are exactly the plain ones.
"""

from dataclasses import replace

import numpy as np

from gas._answers.distribution import OutputDistribution
from gas._answers.point_masses import PointMasses
from gas._base.algebra.linear import squared_distances
from gas._base.values import spread
from gas._fitting.held_out import HeldOut

_SIGNIFICANT = 2.5  # standard errors by which the failed runs must differ in an input
_LEAST_SHARE = 0.1  # of the runs, that must still succeed for the rest to be marked as failed


def nearer_than_others(points: np.ndarray, runs: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """How many `marked` (m,) `runs` (m, q) are nearer to each point (n, q) than all others."""
    if not marked.any():
        return np.zeros(len(points), int)
    nearest = squared_distances(points, runs[~marked]).min(axis=1, keepdims=True)
    return np.asarray((squared_distances(points, runs[marked]) < nearest).sum(axis=1))


class FailedRegion:
    """Where runs fail: near the runs that did, in the inputs in which those differ from the rest.

    `scores` (d, m) are those of the runs, and `ran` (m,) says which of them succeeded.
    """

    def __init__(self, scores: np.ndarray, ran: np.ndarray) -> None:
        self._ran = ran
        self._scales = np.zeros(len(scores))
        if ran.any() and not ran.all():
            unit = spread(scores.T) + 1e-300
            offsets = (scores.T - scores.mean(axis=1)) / unit
            # Failures may lie on one side of an input, or at both of its ends.
            features = np.array([offsets, offsets**2 / (spread(offsets**2) + 1e-300)])
            gaps = np.abs(features[:, ran].mean(axis=1) - features[:, ~ran].mean(axis=1))
            chance = _SIGNIFICANT * np.sqrt(1 / ran.sum() + 1 / (~ran).sum())
            self._scales = np.maximum(gaps.max(axis=0) - chance, 0.0) / unit
        self._runs = self._scaled(scores)
        self.is_known = bool(self._scales.any())  # else the failures look random

    def _scaled(self, scores: np.ndarray) -> np.ndarray:
        return (scores.T * self._scales)[:, self._scales > 0]

    def _nearest(self, scores: np.ndarray) -> np.ndarray:
        return squared_distances(self._scaled(scores), self._runs).argmin(axis=1)

    def succeeds(self, scores: np.ndarray) -> np.ndarray:
        """Whether a run would succeed at each of the points with these `scores` (d, n)."""
        if not self.is_known:
            return np.ones(scores.shape[1], bool)
        return self._ran[self._nearest(scores)]

    def nearest_failures(self, scores: np.ndarray) -> np.ndarray:
        """How many failed runs (n,) are nearer to each point than any run that succeeded."""
        if not self.is_known:
            return np.zeros(scores.shape[1], int)
        return nearer_than_others(self._scaled(scores), self._runs, ~self._ran)

    def stand_ins(self, scores: np.ndarray) -> np.ndarray | None:
        """For the runs moved to `scores` (d, m), the run (m,) whose outcome each of them takes.

        That is the run itself, unless it enters or leaves the region. None if nearly all fail.
        """
        own = np.arange(len(self._ran))
        has_moved = (self._scaled(scores) != self._runs).any(axis=1)
        if not has_moved.any():
            return own
        nearest = self._nearest(scores)
        chosen = np.where(has_moved & (self._ran[nearest] != self._ran), nearest, own)
        return chosen if self._ran[chosen].sum() >= _LEAST_SHARE * self._ran.sum() else None


def _moved_values(
    y: np.ndarray, before: np.ndarray, after: np.ndarray, masses: PointMasses, scale: float
) -> np.ndarray:
    """The values `y` (m,), once their predictions have moved and their residuals are scaled."""
    before = masses.snapped(before)
    after = masses.snapped(after)
    residuals = y - before
    step = after - before
    moved = y + step + (scale - 1) * residuals
    was_on_mass, predicted_on_mass, lands_on_mass = np.isin([y, before, after], masses.values)
    moved = np.where(was_on_mass, masses.snapped(moved), moved)

    # A run whose prediction moves onto a point mass takes that value. The exception is a residual
    # between two point masses, as of a count, which is a whole step and is kept.
    is_whole_step = was_on_mass & predicted_on_mass
    has_landed = lands_on_mass & (step != 0) & ~is_whole_step & ~np.isnan(y)
    moved = np.where(has_landed, after, moved)

    # A run on a point mass that the predictor missed stays there, if it moves by less than that.
    stays = was_on_mass & ~predicted_on_mass & (np.abs(step) < np.abs(residuals))
    return np.where(stays, y, moved)


def overlap(original: OutputDistribution, steps: np.ndarray) -> float:
    """Near 1 if the predictions at the runs move by `steps` less than their errors, and else 0."""
    errors = np.abs(original.y - original.held_out)[original.ran]
    if not (unit := max(errors.max(), np.abs(steps).max())):
        return 1.0
    return float(np.exp(-np.mean((steps / unit) ** 2) / (np.mean((errors / unit) ** 2) + 1e-300)))


def moved_runs(
    original: OutputDistribution,
    before: np.ndarray,
    after: np.ndarray,
    stand_ins: np.ndarray,
    scale: float,
    limits: tuple[float, float],
) -> HeldOut:
    """The runs of the `original` distribution of one output, moved to the new inputs.

    Parameters
    ----------
    before, after : ndarray (m,)
        The predictions at the runs whose points are kept, and at their new places.
    stand_ins : ndarray (m,)
        As in `FailedRegion.stand_ins`.
    scale : float
        The size of the residuals under the new inputs, over that under the old.
    limits : pair of floats
        The bounds of the output.
    """
    held = original.held
    m = len(before)
    kept = overlap(original, after - before)
    # Far from a run's own point, leaving that run out no longer changes the prediction.
    predicted = original.held_out[:m]
    predicted = predicted + (after - before) - (1 - kept) * (predicted - before)
    y = original.y[stand_ins]
    moved = _moved_values(y, original.held_out[stand_ins], predicted, original.masses, scale)
    moved = np.clip(moved, np.minimum(limits[0], y), np.maximum(limits[1], y))

    # Further runs have no stored point, so they can only count if the others have hardly moved.
    has_hardly_moved = kept > 0.5 and (stand_ins == np.arange(m)).all()
    end = len(original.y) if has_hardly_moved else m
    return replace(
        held,
        outputs=held.outputs[[original.row]],
        y=np.append(moved, original.y[m:end])[None],
        predicted=np.append(predicted, original.held_out[m:end])[None],
        weights=held.weights[:end],
    )
