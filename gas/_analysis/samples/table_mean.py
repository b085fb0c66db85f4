"""The mean of a table's outputs, over its rows or under declared inputs.

Without declared inputs it is the average of the rows. With them it is a `corrected_mean`: that of
the surrogate, or that of the predictor where the predictor does better. Either needs the rows to be
a sample of those inputs, which `distribution_shift` tests.
"""

import numpy as np
from scipy import special

from gas._analysis.mean import chosen_by_output, corrected_mean, hidden_error, replicate_means
from gas._analysis.predictor import PredictorRecord, quadrature_means
from gas._analysis.samples.dataset import Dataset
from gas._analysis.samples.problem import Problem, TableFit
from gas._analysis.samples.screening import first_members
from gas._base.algebra.linear import gram, product
from gas._base.sampling import substream
from gas._base.text import quoted
from gas._base.values import spread
from gas._fitting.ensemble.stacking import CrossValidation
from gas._fitting.estimate import Estimate, from_replicates
from gas._fitting.polynomial.surrogate import ridge_moments
from gas._fitting.ridge.candidates import FoldFit

_FALSE_ALARM = 1e-3  # the chance that a true sample of the inputs is called shifted
_FOLD_POINTS = 2**14  # for the mean of each fold's ridge function
_SUMS, _SUM_POINTS = 16, 2**12  # for the predictor's own mean
_AGREEMENT = 2.5  # standard errors, which chance passes in about one table of 80
_ROUNDING = 1e-11  # of a fit to exact data, in standard deviations of the output


def mean_of_rows(table: Dataset) -> Estimate:
    """The average of all rows, even those too far out to fit, with a replicate for each group."""
    remote = table.group_of_point.max() + 1 + np.arange(len(table.remote_y))
    groups = np.append(table.group_of_point[table.point_of_row], remote)
    y = np.vstack([table.y, table.remote_y])
    return from_replicates(replicate_means(y, np.ones(len(y)), groups), len(y), table.outputs)


def distribution_shift(table: Dataset) -> float:
    """How far the unrelated points are from a draw of the declared inputs. A gap is noted.

    The size is about the standard deviation of the ratio of the two densities, or else 0. It is
    measured on the first four Legendre polynomials of each input's quantile, and on the products
    of the first.
    """
    rng = np.random.default_rng(0)
    shuffled = rng.permutation(len(table.group_of_point))
    one_of_each_group = shuffled[first_members(table.group_of_point[shuffled])]
    z = table.mean_by_point(table.z)[one_of_each_group]
    names = table.inputs.names
    n, d = z.shape
    unit, x = 2 * table.inputs.standard.cdf(z) - 1, table.inputs.to_user(z)
    for j, levels in table.inputs.discrete.items():  # spread over its level's interval
        unit[:, j] += levels.shares[levels.nearest(x[:, j])] * rng.uniform(-1, 1, n)
    means = np.array(
        [np.sqrt(2 * p + 1) * special.eval_legendre(p, unit).mean(axis=0) for p in range(1, 5)]
    )
    alone, pairs = n * (means**2).sum(axis=0), n * np.triu(3 * gram(unit.T) / n, 1) ** 2
    count, level = d * (d - 1) // 2, _FALSE_ALARM / 3
    odd = np.flatnonzero(alone > special.chdtri(4, level / d) * (1 + 10 / n))
    if len(odd):
        verb = "is" if len(odd) == 1 else "are"
        cause = f"{quoted([names[j] for j in odd])} {verb} distributed otherwise"
    elif alone.sum() > special.chdtri(4 * d, level) * (1 + 5 / n):
        cause = "the columns are distributed otherwise"
    elif count and pairs.max() > special.chdtri(1, level / count) * (1 + 5 / n):
        i, j = np.unravel_index(pairs.argmax(), pairs.shape)
        cause = f"'{names[i]}' and '{names[j]}' are correlated"
    else:
        return 0.0
    excess = max(alone.sum() - 4 * d, 0.0) + max(pairs.sum() - count, pairs.max())
    table.notes.add(
        "other_distribution",
        f"the rows do not follow the declared inputs ({cause}), so the mean leans on the "
        "surrogate and has a wider error, which cannot cover regions with no runs, and "
        "unexplained holds only for points like these rows",
    )
    return float(np.sqrt(excess / n))


def _corrected(
    problem: Problem, fit_means: np.ndarray, residuals: np.ndarray, unseen: np.ndarray
) -> Estimate:
    """The `corrected_mean` from the `residuals` (points, k) of all points of the problem."""
    weights, least = problem.data.weights, _ROUNDING * problem.scaling.scale
    bias = hidden_error(residuals, weights, unseen)
    return corrected_mean(fit_means, residuals, weights, problem.data.groups, bias, least)


def _function_mean(table: Dataset, fit: TableFit, fold: FoldFit, seed: int) -> np.ndarray:
    """A quasi-Monte Carlo estimate (k,) of a fold's mean under the declared inputs."""
    scaling, basis = fit.scaling, np.zeros((table.inputs.d, fold.directions.shape[1]))
    basis[table.free], middle = fold.directions, product(scaling.centre, fold.directions)

    def profile(w: np.ndarray) -> np.ndarray:
        return fold.function((w - middle).T / scaling.deviation).T

    mean = ridge_moments(profile, table.inputs, basis, _FOLD_POINTS, seed)[0]
    return scaling.level + scaling.outputs(mean[:, None])[0]


def surrogate_mean(problem: Problem, fit: TableFit, shift: float, seed: int) -> Estimate:
    """The mean of the folds' ridge functions, corrected by their residuals.

    `shift` is the table's `distribution_shift`.
    """
    table, folds, groups = problem.table, fit.found.chosen.fits, problem.data.groups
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
