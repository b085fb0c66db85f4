"""The mean of the outputs, under the table's own law or under declared inputs."""

import itertools

import numpy as np
from scipy import special

from gas._analysis.predictor import PredictorRecord, quadrature_means
from gas._analysis.samples.dataset import Dataset
from gas._analysis.samples.problem import Problem
from gas._base.sampling import substream
from gas._base.text import quoted
from gas._base.values import spread
from gas._fitting.polynomial.surrogate import ridge_moments
from gas._fitting.ridge.fit import Fit
from gas._fitting.ridge.search import SearchResult

_FALSE_ALARM = 1e-3
_LAW_POINTS = 2**12
_DRAWS = 4
_SUMS, _SUM_POINTS = 16, 2**12  # for the predictor's own mean
_FEW_SUMS = 1.5  # so few skewed sums can understate their variance (tuned)
_AGREEMENT = 2.5  # standard errors, which chance passes in about one table of 80
_SHARED_FIT = 0.3  # of the residuals' variance (tuned)
_ROUNDING = 1e-11  # of a fit to exact data, in standard deviations of the output


def by_group(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """One estimate (groups, k) of the mean of `values` (n, k) for each of their `groups` (n,)."""
    mean, counts = values.mean(axis=0), np.bincount(groups)
    totals = np.zeros((len(counts), values.shape[1]))
    np.add.at(totals, groups, values - mean)
    return mean + totals / counts.mean()


def own_replicates(table: Dataset) -> np.ndarray:
    """Estimates (groups, k) that average to the mean of the rows."""
    level, remote = table.y[0], table.group.max() + 1 + np.arange(len(table.remote_y))
    groups = np.append(table.group[table.point], remote)
    return level + by_group(np.vstack([table.y, table.remote_y]) - level, groups)


def distribution_shift(table: Dataset) -> float:
    """How far the unrelated points are from a draw of the declared inputs. A gap is noted.

    The size is about the standard deviation of the ratio of the two densities, or else 0. It is
    measured on the first four Legendre polynomials of each input's quantile, and on the products
    of the first.
    """
    rng = np.random.default_rng(0)
    drawn = rng.permutation(len(table.group))  # one point from each group
    z = table.merged(table.z)[drawn[np.unique(table.group[drawn], return_index=True)[1]]]
    names = table.inputs.names
    n, d = z.shape
    unit, x = 2 * table.inputs.standard.quantiles(z) - 1, table.inputs.to_user(z)
    for j, levels in table.inputs.discrete.items():  # spread over its level's interval
        unit[:, j] += levels.shares[levels.nearest(x[:, j])] * rng.uniform(-1, 1, n)
    means = np.array(
        [np.sqrt(2 * p + 1) * special.eval_legendre(p, unit).mean(axis=0) for p in range(1, 5)]
    )
    alone, pairs = n * (means**2).sum(axis=0), n * np.triu(3 * unit.T @ unit / n, 1) ** 2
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


def _law_mean(problem: Problem, fit: Fit, seed: int) -> np.ndarray:
    """A quasi-Monte Carlo estimate (k,) of a fit's mean under the declared inputs."""
    space, basis = problem.table.inputs.standard, np.zeros((problem.table.inputs.d, fit.dim))
    basis[problem.table.free] = fit.directions

    def profile(w: np.ndarray) -> np.ndarray:
        return fit(problem.points(space.centre + (w - space.centre * basis.sum(0)) @ basis.T)).T

    return problem.all_outputs(
        ridge_moments(profile, problem.table.inputs, basis, _LAW_POINTS, seed)[0]
    )


def declared_replicates(
    problem: Problem, found: SearchResult, residuals: np.ndarray, shift: float, seed: int
) -> np.ndarray:
    """One estimate (groups, k) for each group: a fit's mean plus its held-out residuals there.

    `residuals` (points, k) are in scaled units, and `shift` is the `distribution_shift`.
    """
    folds = len(found.fold_fits)
    seeds = (substream(seed, "law", i) for i in itertools.count())
    draws = np.array(
        [[_law_mean(problem, fit, next(seeds)) for _ in range(_DRAWS)] for fit in found.fold_fits]
    )
    means = draws.mean(axis=1)
    replicates = by_group(means[problem.groups % folds] + residuals[problem.order], problem.groups)
    shared = draws.var(axis=1, ddof=1).mean(axis=0) / (_DRAWS * folds) + _ROUNDING**2
    # The fits also differ where no residual can correct them, in the tails beyond the runs.
    shared += means.var(axis=0)
    if shift:
        # The residuals then average under the wrong law. By Cauchy-Schwarz that moves their mean
        # by at most shift times their size, which is taken as two standard errors. Nor do they
        # cancel the error of the fits' means, which a jackknife measures.
        shared += (shift / 2) ** 2 * (residuals**2).mean(axis=0) + (folds - 2) * means.var(axis=0)
    return problem.level + problem.scale * _widened(replicates, shared)


def predicted_replicates(
    predictor: PredictorRecord,
    residuals: np.ndarray,
    tails: np.ndarray,
    scale: np.ndarray,
    seed: int,
) -> np.ndarray:
    """One estimate (groups, k) for each group: the predictor's mean plus its `residuals` there.

    `tails` (k,) is the size of the errors that no residual can show.
    """
    means = quadrature_means(predictor, _SUMS, _SUM_POINTS, seed)
    divisor = np.where(scale > 0, scale, np.inf)
    shared = _FEW_SUMS * ((means - means[0]) / divisor).var(axis=0, ddof=1) / _SUMS + _ROUNDING**2
    # The residuals all depend on the same fit, which their scatter leaves out.
    shared += _SHARED_FIT * ((residuals / divisor) ** 2).mean(axis=0) / len(residuals)
    shared += (tails / divisor) ** 2
    return means.mean(axis=0) + scale * _widened(residuals / divisor, shared)


def sharper(plain: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The predictor's replicates (n, k) if they scatter less, and agree with the `plain` ones.

    Where the two disagree, one fit is wrong beyond the rows, and the simpler one is safer.
    """
    gap = np.abs(predicted.mean(axis=0) - plain.mean(axis=0)) * len(plain) ** 0.5
    trusted = (spread(predicted) < spread(plain)) & (gap < _AGREEMENT * spread(plain))
    return np.where(trusted, predicted, plain)


def _widened(replicates: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Spread `replicates` (n, k) out until their scatter also covers a `shared` variance (k,)."""
    centre, n = replicates.mean(axis=0), len(replicates)
    offsets = replicates - centre + _ROUNDING * np.linspace(-1, 1, n)[:, None]
    offsets *= np.sqrt(1 + shared * n / offsets.var(axis=0, ddof=1))
    return centre + offsets
