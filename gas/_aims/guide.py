"""The predictor that guides aimed runs, with its standard deviation at any point.

It is the same fit as the result's, with directions of its own. It differs in how its members are
judged: by their held-out errors at the runs that matter most to the aim.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from gas._aims.aim import RunsSoFar
from gas._answers.point_masses import PointMasses
from gas._answers.rare import normal_points
from gas._base.sampling import draw_points
from gas._base.threads import thread_map
from gas._base.values import spread, varies
from gas._fitting.coverage import Coverage, widened
from gas._fitting.ensemble.process_search import ProcessStart
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.fit import fit_ensembles
from gas._fitting.training import FitStart, found_reduction, training_data, with_others
from gas._inputs.points import Points, user_points

Recode = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A guide is fitted to so many runs or, if that is more, to so many for each input.
_MOST_RUNS = 480
_RUNS_PER_INPUT = 4
_JUDGED = 1 / 3  # the share of the runs, by relevance, at which their weight has fallen to 1/e
_LEAST_WEIGHT = 1e-3
# A draft searches for its structure afresh once the runs have grown by a factor: the first with few
# inputs, and the second with many, where the directions keep improving (tuned).
_GROWTH = (1.45, 1.2)
# With up to this many inputs, a Gaussian process finds its own directions. The ridge search, which
# takes longer than all the rest, is then left out (tuned).
FEW_INPUTS = 20
_POOR_FIT = 0.02  # it is run after all if the last fit left more of the variance than this (tuned)
_FOLDS = 4
_FORM_POINTS = 1024  # from which each input's form is chosen
_LEVEL = 0.9  # of the intervals from which the standard deviation is taken
_ROUNDING = 1e-7  # of an exact fit, in standard deviations of the output
_CHUNK = 2048  # points that are predicted at a time


def most_runs(d: int) -> int:
    """How many scattered runs a guide is fitted to, and how many runs of sweeps besides."""
    return max(_MOST_RUNS, _RUNS_PER_INPUT * d)


def focused_runs(
    so_far: RunsSoFar, distances: np.ndarray, seed: int
) -> tuple[TrainingData, np.ndarray]:
    """The runs to fit, and the positions among the scattered ones of those that judge the fit.

    Those weigh more the smaller their `distances` (n,) are, which are NaN for runs to leave out.
    """
    inputs = so_far.inputs
    count = min(most_runs(inputs.d), int((~np.isnan(distances)).sum()))
    ranks = np.random.default_rng(seed).permutation(count)  # so that folds are fair
    rows = np.argsort(distances, kind="stable")[ranks]
    weights = np.exp(-((ranks / (_JUDGED * count)) ** 2)) + _LEAST_WEIGHT
    judged = so_far.scattered.part(rows)
    points = user_points(inputs, judged.x)
    typical = normal_points(inputs, draw_points(_FORM_POINTS, inputs.d, 0, normal=True))
    runs = training_data(inputs, points, judged.values, weights, (typical, np.zeros(0)))
    runs = with_others(runs, inputs, so_far.sweeps)
    return runs._replace(blocks=np.arange(len(runs.blocks))), rows


class Guide:
    """A predictor of one `output` from all runs `so_far`.

    `distance` maps values to how little they matter, such as their distance from a limit. `recode`
    maps the runs' standard points and values to the values that are fitted. A draft only chooses
    further runs, so it is validated less. The fit goes on from that of the aim's last round which
    had the same `place` among its guides.

    Attributes
    ----------
    z : ndarray (n, d)
        The standard points of all runs but the sweeps', those that failed included.
    y : ndarray (n,)
        Their values, or NaN.
    start : FitStart
        For the next round.
    held_out : ndarray (n,)
        The predictions without each of them, or NaN if a run was not fitted.
    """

    def __init__(
        self,
        so_far: RunsSoFar,
        output: int,
        distance: Callable[[np.ndarray], np.ndarray],
        seed: int,
        recode: Recode | None = None,
        is_draft: bool = False,
        place: int = 0,
    ) -> None:
        self.inputs = inputs = so_far.inputs
        scattered = so_far.scattered
        self.z = inputs.standardize(scattered.x)
        self.y = scattered.y[:, output]
        runs, rows = focused_runs(so_far, distance(self.y), seed)
        runs = runs.selected(np.array([output]))
        count = len(rows)
        y = recode(runs.points.z.T, runs.y[0]) if recode else runs.y[0]
        runs = runs._replace(y=y[None], observed=y[None, :count], is_draft=is_draft)
        outside = so_far.outside and so_far.outside.selected(np.array([output]))
        last = None if outside else so_far.start(place)
        if last and is_draft and len(y) < _GROWTH[inputs.d > FEW_INPUTS] * last.searched:
            reduction = last.reduction
            searched = last.searched
        else:
            deviation = inputs.standard.variance**0.5
            is_poor = last is not None and last.unexplained > _POOR_FIT
            folds = _FOLDS if inputs.d > FEW_INPUTS else int(is_poor)
            reduction = found_reduction(runs, so_far.frame, deviation, folds)
            searched = len(y)
        reduction = reduction._replace(process=last.process if last else None)
        (stack,), validation = fit_ensembles(runs, reduction, outside)
        process = ProcessStart.of(stack.intervals.process)
        self.start = FitStart(
            reduction.basis,
            reduction.exponents,
            reduction.errors,
            process,
            float(validation.unexplained[0]),
            searched,
        )
        self.held_out = np.full(len(self.y), np.nan)
        self.held_out[rows] = validation.values[0]
        # Runs that share the best value so far are no sign that the model cannot do better.
        self._stack = replace(stack, limits=np.array([[[-np.inf]], [[np.inf]]]))
        self.cost = stack.cost  # of a prediction, in nanoseconds
        self._coverage = Coverage(inputs, reduction.basis, runs.points.z.T, count)
        self.spread = float(spread(y[:, None])[0])
        self._centre = np.median(y)
        self.spread *= bool(varies(y))
        values, counts = np.unique(y, return_counts=True)
        reach = _ROUNDING * self.spread
        self._masses = PointMasses(values := values[counts > 1], values - reach, values + reach)

    def _in_chunks(self, compute: Callable[[Points], np.ndarray], points: Points) -> np.ndarray:
        parts = [points.part(slice(i, i + _CHUNK)) for i in range(0, points.x.shape[1], _CHUNK)]
        return np.concatenate(thread_map(compute, parts), axis=-1)

    def snapped(self, values: np.ndarray) -> np.ndarray:
        """Remove the rounding error from `values` that several runs have, as counts do."""
        return self._masses.snapped(values)

    def __call__(self, points: Points) -> np.ndarray:
        """The predictions (n,)."""
        return self.snapped(self._in_chunks(self._stack, points)[0])

    def with_deviation(self, points: Points) -> np.ndarray:
        """The predictions and their standard deviations (2, n)."""

        def compute(part: Points) -> np.ndarray:
            values = self._stack(part)
            novelty = self._coverage.novelty(part.z)
            half = self._stack.intervals.half_widths(part, values, _LEVEL)
            half = widened(half, novelty, values - self._centre, np.array(self.spread), _LEVEL)
            return np.vstack([self.snapped(values), half / special.ndtri((1 + _LEVEL) / 2)])

        return self._in_chunks(compute, points)
