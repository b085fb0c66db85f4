"""The mean of a table's outputs, over its rows or under declared inputs.

Without declared inputs it is the average of the rows. With them it is a `corrected_mean`: that of
the surrogate, or that of the predictor where the predictor does better. Either needs the rows to be
a sample of those inputs, which `shift` tests.
"""

import numpy as np

from gas._answers.unseen import plain_unseen
from gas._base.sampling import substream
from gas._base.values import spread
from gas._fitting.ensemble.stacking import CrossValidation
from gas._fitting.estimate import Estimate, from_replicates
from gas._fitting.mean import chosen_by_output, corrected_mean, hidden_error, plain_mean
from gas._fitting.polynomial.surrogate import ridge_moments
from gas._fitting.predictor import PredictorRecord, quadrature_means
from gas._fitting.ridge.candidates import FoldFit
from gas._runs.tables.dataset import Dataset
from gas._study.tables.problem import Problem, TableFit

_FOLD_POINTS = 2**14  # for the mean of each fold's ridge function
# The predictor's own mean comes from so many sums, each over so many points.
_SUMS = 16
_SUM_POINTS = 2**12
_AGREEMENT = 2.5  # standard errors, which chance passes in about one table of 80
_ROUNDING = 1e-11  # of a fit to exact data, in standard deviations of the output


def mean_of_rows(table: Dataset) -> Estimate:
    """The average of all rows, even those too far out to fit, with a replicate for each group."""
    remote = table.group_of_point.max() + 1 + np.arange(len(table.remote_y))
    groups = np.append(table.group_of_point[table.point_of_row], remote)
    y = np.vstack([table.y, table.remote_y])
    return plain_mean(y, np.ones(len(y)), groups, table.outputs)


def _corrected(
    problem: Problem, fit_means: np.ndarray, residuals: np.ndarray, unseen: np.ndarray
) -> Estimate:
    """The `corrected_mean` from the `residuals` (points, k) of all points of the problem."""
    weights = problem.data.weights
    least = _ROUNDING * problem.scaling.scale
    bias = hidden_error(problem.y, residuals, weights, unseen)
    return corrected_mean(fit_means, residuals, weights, problem.data.groups, bias, least)


def _function_mean(table: Dataset, fit: TableFit, fold: FoldFit, seed: int) -> np.ndarray:
    """A quasi-Monte Carlo estimate (k,) of a fold's mean under the declared inputs."""
    scaling = fit.scaling
    basis = np.zeros((table.inputs.d, fold.directions.shape[1]))
    basis[table.free], middle = fold.directions, scaling.centre @ fold.directions

    def profile(w: np.ndarray) -> np.ndarray:
        return fold.function((w - middle).T / scaling.deviation).T

    mean = ridge_moments(profile, table.inputs, basis, _FOLD_POINTS, seed)[0]
    return scaling.level + scaling.outputs(mean[:, None])[0]


def surrogate_mean(problem: Problem, fit: TableFit, shift: float, seed: int) -> Estimate:
    """The mean of the folds' ridge functions, corrected by their residuals.

    `shift` is the table's distance from a sample of the inputs, as in `sampling_weights`.
    """
    table = problem.table
    folds = fit.found.chosen.fits
    groups = problem.data.groups
    seeds = (substream(seed, "law", i) for i in range(len(folds)))
    means = np.array([_function_mean(table, fit, *pair) for pair in zip(folds, seeds, strict=True)])
    # The fits also differ where no residual can correct them, in the tails beyond the runs. Their
    # scatter enters the error as that of the quadrature too, which errs on the safe side.
    unseen = spread(means)
    if shift:
        # The residuals then average under the wrong distribution. By Cauchy-Schwarz that moves
        # their mean by at most `shift` times their size, which is taken as two standard errors. Nor
        # do they cancel the error of the fits' means, which the jackknife measures.
        size = np.hypot(spread(fit.residuals), fit.residuals.mean(axis=0))
        unseen = np.hypot(shift / 2 * size, np.sqrt(len(means) - 1) * unseen)
    residuals = fit.residuals + (means - means.mean(axis=0))[fit.found.folds(groups)]
    mean = _corrected(problem, means, residuals, unseen)
    return from_replicates(mean.replicates, len(table.y), table.outputs, mean.standard_error)


def sharpened_mean(
    mean: Estimate,
    problem: Problem,
    predictor: PredictorRecord,
    validation: CrossValidation,
    seed: int,
) -> Estimate:
    """The predictor's corrected mean where it is surer than the surrogate's `mean`, and agrees.

    Where the two disagree, one fit is wrong beyond the rows, and the simpler one is safer.
    """
    fit_means = quadrature_means(predictor, _SUMS, _SUM_POINTS, seed)
    other = _corrected(problem, fit_means, validation.residuals.T, validation.tail_error)
    agrees = np.abs(other.value - mean.value) < _AGREEMENT * mean.standard_error
    better = agrees & (other.standard_error < mean.standard_error)
    return chosen_by_output(mean, other, better, problem.table.outputs)


def with_unseen_error(mean: Estimate, predictor: PredictorRecord) -> Estimate:
    """Widen the `mean` of rows that do not follow the inputs, for the regions that they lack."""
    unseen = [each.mean_error for each in plain_unseen(predictor)]
    errors = np.hypot(mean.standard_error, unseen)
    replicates = mean.replicates.reshape(len(mean.replicates), -1)
    return from_replicates(replicates, mean.evaluations, predictor.subspace.outputs, errors)
