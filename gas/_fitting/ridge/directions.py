"""Fitting ridge functions of a given dimension to one set of runs.

Gauss-Newton steps in the directions alternate with new estimates of the penalties. The loss has
many local minima, so several starts are compared first. Better directions support a higher degree,
which in turn sharpens the directions, so the two are chosen alternately.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

import functools

import numpy as np

from gas._base.algebra.frames import extended
from gas._fitting.polynomial.extrapolation import SAFE_DEGREE
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.degree import LeaveOneOut, TrustedFit, top_degree
from gas._fitting.ridge.penalties import fit_of_degree, reestimated, relaxed
from gas._fitting.ridge.ridge import Penalty, Ridge
from gas._fitting.ridge.starts import LinearFit, Starts, linear_fit

INPUTS_PER_RUN = 4  # with more, a trend in the runs is over four fifths chance
_SEARCH_TERMS = 100  # a fit's time grows as the square of its terms
_TRIAL_DEGREES = {1: 12, 2: 6}  # by dimension: the degree at which starts are compared (tuned)
_TRIAL_STEPS = 2  # from each start, if the runs are too few for the starts to be accurate
_MOST_STEPS = 15
_STEP_GAIN = 0.004  # a step that changes the error by a smaller share is the last (tuned)
_EXACT = 1e-22  # a mean squared residual at the level of rounding
_SETTLED = 1e-10  # an error that a higher degree need not lower
_AMPLE_RUNS = 20  # per weight of the directions: they then explain under 5% of the noise by chance
_NOVELTY = 0.1  # the least part of a start that must lie outside the known directions
_ALIKE = 0.9  # the cosine at which two starts count as one
# `polished` keeps this share of the runs, if there are over so many.
_INNER_SHARE = 0.995
_TRIMMED_FROM = 400
# Wide data has no penalties, so its directions are only moved with so many runs per weight and per
# direction. With under 2 runs per weight, a step that gains under 6% fits only noise (tuned).
_RUNS_PER_WEIGHT = 1.5
_RUNS_PER_DIRECTION = 8
_OVERFIT_GAIN = 0.06


def is_scarce(data: RidgeData, dim: int) -> bool:
    """Whether the runs are so few that `dim` directions can be overfitted."""
    return data.count < _AMPLE_RUNS * dim * len(data.z)


def has_runs_for(data: RidgeData, dim: int) -> bool:
    """Whether the runs determine `dim` directions without the help of penalties."""
    return data.count >= dim * (_RUNS_PER_WEIGHT * (len(data.z) - dim) + _RUNS_PER_DIRECTION)


def can_move(data: RidgeData, dim: int) -> bool:
    """Whether there is anything to optimise in `dim` directions, and the means to do it."""
    return dim < len(data.z) and (not data.wide or has_runs_for(data, dim))


def optimised(ridge: Ridge, steps: int = _MOST_STEPS) -> tuple[Ridge, float]:
    """Move the directions until the error hardly changes. Returns the fit and that error."""
    data = ridge.data
    weights = ridge.directions.size
    # A step that gains less than half of what chance would is not worth another.
    tolerance = min(_STEP_GAIN, weights / data.count / 2)
    if data.wide and data.count < 2 * weights:
        tolerance = _OVERFIT_GAIN
    ridge, error = reestimated(ridge, moving := can_move(data, ridge.dim))
    for _ in range(steps if moving else 0):
        if ridge.loss < _EXACT * data.count:
            break
        change = ridge.step()
        change /= np.maximum(np.linalg.norm(change, axis=0), 1.0)
        for length in (1.0, 0.3, 0.1):
            moved = np.linalg.qr(ridge.directions + length * change).Q
            if (trial := Ridge(data, moved, ridge.degree, ridge.penalty)).loss < ridge.loss:
                ridge = trial
                break
        before = error
        ridge, error = reestimated(ridge, moving)
        if abs(error - before) < tolerance * before:
            break
    return ridge, error


def polished(data: RidgeData, directions: np.ndarray, degree: int, penalty: Penalty) -> Ridge:
    """Optimise `directions` that are roughly right already, at a fixed `degree`.

    At a high degree, tilting the directions to draw in the few farthest runs would pass for a
    better fit, so those runs are ignored.
    """
    if degree > 2 * SAFE_DEGREE and data.count > _TRIMMED_FROM:
        squares = (data.products.along(directions) ** 2).sum(axis=0)
        data = data.ignoring(squares > np.quantile(squares, _INNER_SHARE))
    return optimised(Ridge(data, directions, degree, penalty))[0]


class DirectionFitter:
    """Fits ridge functions to `data`. `frames`, each (d, r), are known from elsewhere."""

    def __init__(self, data: RidgeData, frames: list[np.ndarray]) -> None:
        self.data = data
        self.frames = frames

    @functools.cached_property
    def _linear(self) -> tuple[LinearFit, np.ndarray]:
        """Ridge regression, and the principal directions of its slopes."""
        fit = linear_fit(self.data)
        return fit, np.linalg.svd(fit.slopes, full_matrices=False).U

    @functools.cached_property
    def _starts(self) -> Starts:
        return Starts(self.data)

    def linear(self, dim: int) -> TrustedFit:
        """Ridge regression, cut down to `dim` directions."""
        fit, trends = self._linear
        penalty = Penalty.initial(self.data, fit.strength)
        return LeaveOneOut(Ridge(self.data, trends[:, :dim], 1, penalty)).fit(1)

    def given(self, dim: int) -> TrustedFit:
        """The best polynomial along the leading directions of the first frame."""
        return self.sharpened(self.frames[0][:, :dim], Penalty.initial(self.data), moving=False)

    def sharpened(
        self, directions: np.ndarray, penalty: Penalty, moving: bool = True
    ) -> TrustedFit:
        """Choose the degree, and optimise the directions again for as long as it rises."""
        data = self.data
        dim = directions.shape[1]
        reached = -1
        top = top_degree(dim, data.count, _SEARCH_TERMS)
        while True:
            left_out = LeaveOneOut(fit_of_degree(data, directions, top, penalty))
            error, degree = left_out.best_degree()
            if not (moving and can_move(data, dim)) or degree <= reached + 1:
                return left_out.fit(degree)
            reached = min(max(degree, 2), top)
            # Directions that suit one degree can hide what a higher one would gain. So if a high
            # degree is needed at all, and penalties make it safe, use the highest.
            if degree > SAFE_DEGREE and error > _SETTLED and is_scarce(data, dim) and not data.wide:
                reached = top
            moved = polished(data, directions, reached, left_out.ridge.penalty)
            directions = moved.directions
            penalty = moved.penalty

    def widened(self, last: Ridge | None, starts: list[np.ndarray]) -> TrustedFit:
        """The best fit with one direction more than `last`. `starts` (d, dim) are tried too."""
        data = self.data
        d = len(self.data.z)
        known = np.zeros((d, 0)) if last is None else last.directions
        if (dim := known.shape[1] + 1) == d:  # every frame then spans all inputs
            return self.sharpened(np.eye(d), Penalty.initial(data))
        vectors = [frame[:, : 2 * dim] for frame in self.frames[1:]]
        if last is None:
            last = (self.given(1) if data.wide else self.linear(1)).ridge
            vectors.append(last.directions)
        if data.count * INPUTS_PER_RUN >= d or not data.wide:
            vectors += self._starts.proposals(last, known)
        distinct: list[np.ndarray] = []
        for start in (extended(known, vector, dim, _NOVELTY) for vector in vectors):
            if all(abs(start[:, -1] @ other[:, -1]) < _ALIKE for other in distinct):
                distinct.append(start)

        degree = top_degree(dim, data.count, _SEARCH_TERMS)
        higher = _TRIAL_DEGREES if data.count >= dim * d else {}  # or any start could be overfitted
        degree = min(degree, higher.get(dim, SAFE_DEGREE))
        steps = _TRIAL_STEPS if is_scarce(data, dim) and not data.wide else 0
        trials = (
            optimised(fit_of_degree(data, start, degree, relaxed(last), rounds=0), steps)
            for start in starts + distinct + [frame[:, :dim] for frame in self.frames[:1]]
        )
        best = min(trials, key=lambda trial: trial[1])[0]
        return self.sharpened(best.directions, best.penalty)
