"""Arranging runs for the ridge search and for the predictor, whoever chose them.

The runs that *judge* a fit come first, with their weights. For a result they are the sample, and
for an aim they are the runs that matter most to it. Any `others` follow, and only train.
"""

from dataclasses import dataclass

import numpy as np

from gas._fitting.ensemble.blocks import block_numbers
from gas._fitting.ensemble.process_search import ProcessStart
from gas._fitting.ensemble.stacking import Reduction
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.ridge.candidates import Options, worthwhile
from gas._fitting.ridge.data import RidgeData, Scaling
from gas._fitting.ridge.reduced import as_chaos
from gas._fitting.ridge.search import search
from gas._fitting.ridge.starts import linear_fit
from gas._inputs.inputs import Inputs
from gas._inputs.points import Points, user_points
from gas._runs.runs import Runs

_LEAST_RIDGE_WEIGHT = 0.1  # every run says something of the directions (tuned)


def training_data(
    inputs: Inputs,
    points: Points,
    y: np.ndarray,
    weights: np.ndarray,
    quadrature: tuple[Points, np.ndarray],
) -> TrainingData:
    """The runs with values `y` (m, k) and `weights` (m,) that judge a fit.

    `quadrature` are points of the inputs' distribution with their weights. Without weights, no
    error in the tails is looked for.
    """
    m = len(weights)
    return TrainingData(
        points=points,
        y=y.T,
        weights=weights,
        observed=y.T,
        bases=np.full(m, -1),
        blocks=block_numbers(m, m),
        usable_inputs=np.ones(len(points.x), bool),
        word_counts=np.array([len(marginal.words or ()) for marginal in inputs.marginals]),
        quadrature=quadrature[0],
        quadrature_weights=quadrature[1],
    )


def with_training_runs(runs: TrainingData, points: Points, others: Runs) -> TrainingData:
    """Add the `others`, which lie at these `points` and only train."""
    n = len(runs.bases)
    return runs._replace(
        points=runs.points.followed_by(points),
        y=np.vstack([runs.y.T, others.values]).T,
        bases=np.append(runs.bases, np.where(others.bases < 0, -1, n + others.bases)),
        blocks=block_numbers(len(runs.weights), n + len(others)),
    )


def with_others(runs: TrainingData, inputs: Inputs, others: Runs) -> TrainingData:
    """The same, for `others` that lie within the `inputs`."""
    if not len(others):
        return runs
    return with_training_runs(runs, user_points(inputs, others.x), others)


def found_reduction(
    runs: TrainingData, start: np.ndarray, deviation: float, folds: int
) -> Reduction:
    """Search for the directions of `runs` from a `start` frame.

    `deviation` is that of a standard coordinate. With no `folds` there is no search, and the
    direction is that of a linear fit.
    """
    m = len(runs.weights)
    y = runs.y.T
    weights = runs.weights + _LEAST_RIDGE_WEIGHT
    centre = runs.points.z.mean(axis=1)
    scaling, _ = Scaling.of(centre, deviation, y[:m], weights)
    z = (runs.points.z - centre[:, None]) / deviation
    unit = scaling.components(y - scaling.level)
    data = RidgeData.of(z[:, :m], unit[:, :m], weights, None)
    if len(bases := runs.bases[m:]):
        groups = np.where(bases < 0, np.arange(len(bases)), bases - m)
        data = data.with_sweeps(z[:, m:], unit[:, m:], groups)
    if not folds:
        slopes = linear_fit(data).slopes
        basis = np.linalg.svd(slopes, full_matrices=False).U[:, :1]
        return Reduction(basis, np.arange(2)[:, None], basis[:, 0] ** 2, np.ones(y.shape[1]))
    found = search(data, Options(None, folds, worthwhile, lambda rows: [start]))
    basis = found.ridge.ordered()
    errors = scaling.shares(found.chosen.error)
    exponents = as_chaos(found.ridge, scaling, errors, True).exponents
    return Reduction(basis, exponents, (basis**2).sum(axis=1), errors)


@dataclass(frozen=True, eq=False)
class FitStart:
    """What a fit to one output hands on to the next, which has more runs."""

    basis: np.ndarray  # this and the next two are of a `Reduction`
    exponents: np.ndarray
    errors: np.ndarray
    process: ProcessStart
    unexplained: float  # at the runs that judged it
    searched: int  # the number of runs when its structure was last searched for

    @property
    def reduction(self) -> Reduction:
        importance = (self.basis**2).sum(axis=1)
        return Reduction(self.basis, self.exponents, importance, self.errors, searches=False)
