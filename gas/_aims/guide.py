"""The predictor that guides aimed runs, with its standard deviation at any point.

It has the members of the result's predictor, and fits the ridge's directions afresh. It differs in
how they are judged: by their held-out errors at the runs that matter most to the aim.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from gas._aims.aim import RunsSoFar
from gas._analysis.aimed.rare import normal_points
from gas._analysis.answers.point_masses import PointMasses
from gas._analysis.coverage import Coverage, widened
from gas._analysis.quadrature import points_of
from gas._base.sampling import draw_points
from gas._base.threads import thread_map
from gas._base.values import spread, varies
from gas._fitting.ensemble.blocks import block_numbers
from gas._fitting.ensemble.coordinates import Points
from gas._fitting.ensemble.stacking import Fitter, Reduction
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.ridge.candidates import Options, worthwhile
from gas._fitting.ridge.data import RidgeData, Scaling
from gas._fitting.ridge.reduced import as_chaos
from gas._fitting.ridge.search import search

Recode = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MOST_RUNS, _RUNS_PER_INPUT = 480, 4  # that are fitted, whichever is more
_JUDGED = 1 / 3  # the share of the runs, by relevance, at which their weight has fallen to 1/e
_LEAST_WEIGHT, _LEAST_RIDGE_WEIGHT = 1e-3, 0.1  # every run says something of the directions (tuned)
_FOLDS = 4
_FORM_POINTS = 1024  # from which each input's form is chosen
_LEVEL = 0.9  # of the intervals from which the standard deviation is taken
_ROUNDING = 1e-7  # of an exact fit, in standard deviations of the output
_CHUNK = 2048  # points that are predicted at a time


def most_runs(d: int) -> int:
    """How many scattered runs a guide is fitted to, and how many runs of sweeps besides."""
    return max(_MOST_RUNS, _RUNS_PER_INPUT * d)


def _reduction(so_far: RunsSoFar, runs: TrainingData) -> tuple[Reduction, np.ndarray]:
    """The ridge function of one output's `runs`, and its held-out error (1,)."""
    z = runs.points.z
    y = runs.y.T
    m = len(runs.weights)
    centre = z.mean(axis=1)
    deviation = so_far.inputs.standard.variance**0.5
    scaling, _ = Scaling.of(centre, deviation, y[:m], runs.weights + _LEAST_RIDGE_WEIGHT)
    z = (z - centre[:, None]) / deviation
    unit = scaling.components(y - scaling.level)
    data = RidgeData.of(z[:, :m], unit[:, :m], runs.weights + _LEAST_RIDGE_WEIGHT, None)
    if len(bases := runs.bases[m:]):
        groups = np.where(bases < 0, np.arange(len(bases)), bases - m)
        data = data.with_sweeps(z[:, m:], unit[:, m:], groups)
    found = search(data, Options(None, _FOLDS, worthwhile, lambda rows: [so_far.frame]))
    basis = found.ridge.ordered()
    errors = scaling.shares(found.chosen.error)
    exponents = as_chaos(found.ridge, scaling, errors, None).exponents
    return Reduction(basis, exponents, (basis**2).sum(axis=1)), errors


class Guide:
    """A predictor of one `output` from all runs `so_far`.

    `distance` maps values to how little they matter, such as their distance from a limit. `recode`
    maps the runs' standard points and values to the values that are fitted.

    Attributes
    ----------
    z : ndarray (n, d)
        The standard points of all runs but the sweeps', those that failed included.
    y : ndarray (n,)
        Their values, or NaN.
    """

    def __init__(
        self,
        so_far: RunsSoFar,
        output: int,
        distance: Callable[[np.ndarray], np.ndarray],
        seed: int,
        recode: Recode | None = None,
    ) -> None:
        self.inputs = inputs = so_far.inputs
        self.z = inputs.standardize(so_far.x)
        self.y = so_far.y[:, output]
        count = min(most_runs(inputs.d), (~np.isnan(self.y)).sum())
        ranked = np.argsort(distance(self.y), kind="stable")[:count]
        ranks = np.random.default_rng(seed).permutation(len(ranked))  # so that folds are fair
        weights = np.exp(-((ranks / (_JUDGED * len(ranks))) ** 2)) + _LEAST_WEIGHT
        fitted = ranked[ranks]
        x = so_far.x[fitted]
        y = self.y[fitted]
        bases = np.full(len(fitted), -1)
        if so_far.sweeps:
            swept_x, swept_y, swept_bases = so_far.sweeps
            x = np.vstack([x, swept_x])
            y = np.append(y, swept_y[:, output])
            bases = np.append(bases, np.where(swept_bases < 0, -1, len(fitted) + swept_bases))
        points = points_of(inputs, inputs.standardize(x), x)
        if recode is not None:
            y = recode(points.z.T, y)
        typical = normal_points(inputs, draw_points(_FORM_POINTS, inputs.d, 0, normal=True))
        runs = TrainingData(
            points, y[None], weights, y[None, : len(ranks)], bases, block_numbers(1, len(y)),
            np.ones(inputs.d, bool), typical, np.zeros(0),
        )  # fmt: skip
        reduction, errors = _reduction(so_far, runs)
        fitter = Fitter(runs, reduction, lambda: None)
        ridge = fitter.ridge(np.arange(1))
        stack = fitter.stack(ridge, fitter.optimism(ridge, errors))[0]
        # Runs that share the best value so far are no sign that the model cannot do better.
        self._stack = replace(stack, limits=np.array([[[-np.inf]], [[np.inf]]]))
        self._coverage = Coverage(inputs, reduction.basis, points.z.T, len(ranks))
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
