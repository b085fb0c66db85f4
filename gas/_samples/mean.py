"""The mean of the outputs, under the table's own law or under declared inputs."""

import numpy as np
from scipy import special

from gas._samples.columns import quoted
from gas._samples.table import Table

_FALSE_ALARM = 1e-3


def own_replicates(table: Table) -> np.ndarray:
    """One estimate (points, k) for each distinct point, which average to the mean of the rows."""
    counts, level = np.bincount(table.point), table.y[0]
    mean = (table.y - level).mean(axis=0)
    return level + mean + (table.merged(table.y - level) - mean) * (counts / counts.mean())[:, None]


def departure(table: Table) -> tuple[float, list[str]]:
    """How far the distinct points are from a draw of the declared inputs, and a note if they are.

    The size is about the standard deviation of the ratio of the two densities, or else 0. It is
    measured on the first four Legendre polynomials of each input's quantile, and on the products
    of the first.
    """
    z, names = table.merged(table.z), table.inputs.names
    n, d = z.shape
    unit = 2 * (z if table.inputs.box else special.ndtr(z)) - 1
    means = np.array(
        [np.sqrt(2 * p + 1) * special.eval_legendre(p, unit).mean(axis=0) for p in range(1, 5)]
    )
    alone, pairs = n * (means**2).sum(axis=0), n * np.triu(3 * unit.T @ unit / n, 1) ** 2
    count, level = d * (d - 1) // 2, _FALSE_ALARM / 3
    odd = np.flatnonzero(alone > special.chdtri(4, level / d) * (1 + 10 / n))
    if len(odd):
        cause = f"{quoted([names[j] for j in odd])} is distributed otherwise"
    elif alone.sum() > special.chdtri(4 * d, level) * (1 + 5 / n):
        cause = "the columns are distributed otherwise"
    elif count and pairs.max() > special.chdtri(1, level / count) * (1 + 5 / n):
        i, j = np.unravel_index(pairs.argmax(), pairs.shape)
        cause = f"'{names[i]}' and '{names[j]}' are correlated"
    else:
        return 0.0, []
    excess = max(alone.sum() - 4 * d, 0.0) + max(pairs.sum() - count, pairs.max())
    return float(np.sqrt(excess / n)), [
        f"the rows do not follow the declared inputs ({cause}), so the mean leans on the "
        "surrogate and has a wider error, which cannot cover regions with no runs, and "
        "unexplained holds only for points like these rows"
    ]


def declared_replicates(residuals: np.ndarray, fold_means: np.ndarray, shift: float) -> np.ndarray:
    """One estimate (points, k) for each point: a fit's exact mean plus its held-out residual.

    `fold_means` (folds, k) are the means of the fits under the declared law, and point i is held
    out of fold i modulo their number. `shift` is the `departure` of the points from that law.
    """
    n, folds = len(residuals), len(fold_means)
    replicates = fold_means[np.arange(n) % folds] + residuals
    if not shift:
        return replicates
    # The residuals then average under the wrong law. By Cauchy-Schwarz that moves their mean by
    # at most shift times their size, which is taken as two standard errors. The fits' own
    # scatter, as in a jackknife, no longer cancels either.
    centre, scatter = replicates.mean(axis=0), replicates.var(axis=0, ddof=1) / n
    doubt = (shift / 2) ** 2 * (residuals**2).mean(axis=0) + (folds - 1) * fold_means.var(axis=0)
    return centre + (replicates - centre) * np.sqrt(1 + doubt / np.maximum(scatter, 1e-300))
