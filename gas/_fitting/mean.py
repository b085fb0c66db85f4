"""The mean of an output, as a fit's mean corrected by the fit's held-out residuals.

For any function g, E[f] = E[g] + E[f − g]. The first term is a sum over many points that need no
model run. The second is estimated from the runs, and has little variance if g is good. This is a
control variate, and it holds however poor g is, provided that each residual is that of a fit which
has not seen its run.

Planned samples and tables differ only in which runs form an independent replicate: one scrambled
Sobol' sequence in a sample, and one group of related rows in a table.
"""

from typing import Any

import numpy as np
from scipy import special

from gas._base.values import in_blocks, spread
from gas._fitting.estimate import Estimate, from_replicates
from gas._runs.heavy_tails import unseen_tail_errors

# Held-out residuals all depend on nearly the same fit, so part of their error is shared and does
# not show in their scatter. It is taken as this many standard errors of their mean, which made the
# intervals of ``make accuracy`` hold.
_SHARED_ERROR = 0.5
# A fit depends closely on at most this many runs, so n runs share √(2048/n) of that error.
_INTERPOLATED_RUNS = 2048


def shared_variance(residual_variance: Any, count: Any) -> Any:
    """The variance that the fit which they share adds to a mean of `count` held-out residuals."""
    return _SHARED_ERROR**2 * residual_variance * np.minimum(count, _INTERPOLATED_RUNS) / count**2


def hidden_error(
    y: np.ndarray, residuals: np.ndarray, weights: np.ndarray, unseen: np.ndarray
) -> np.ndarray:
    """The error (k,) of a corrected mean that the scatter of its `residuals` (n, k) does not show.

    It is their shared error or, if larger, the size (k,) of the fit's errors that are `unseen` by
    any run. A heavy tail of the values `y` (n, k) adds to it.
    """
    deviation = spread(residuals * (weights / weights.mean())[:, None])
    error = np.maximum(deviation * np.sqrt(shared_variance(1.0, len(residuals))), unseen)
    return np.hypot(error, unseen_tail_errors(y, residuals, weights)[0])


def plain_mean(
    y: np.ndarray, weights: np.ndarray, groups: np.ndarray, several: object, least_error: Any = 0.0
) -> Estimate:
    """The mean of `y` (n, k) without any fit. The arguments are as for `replicate_means`."""
    in_tail = unseen_tail_errors(y, y - y.mean(axis=0), weights)[0]
    replicates = replicate_means(y, weights, groups)
    return from_replicates(replicates, len(y), several, np.maximum(least_error, in_tail))


@in_blocks
def replicate_means(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """One estimate (r, k) of the weighted mean of `values` (n, k) for each of their `groups` (n,).

    The estimates average to that mean, and their scatter gives its standard error. Groups may
    differ in their total weight, so each estimate is the linearisation of a ratio estimator.
    """
    level = np.median(values[: len(values) // 8 + 1], axis=0)  # subtracting it saves digits
    order = np.argsort(groups, kind="stable")
    starts = np.unique(groups[order], return_index=True)[1]
    sums = np.add.reduceat(((values - level) * weights[:, None])[order], starts)
    totals = np.add.reduceat(weights[order], starts)[:, None]
    mean = sums.sum(axis=0) / totals.sum()
    return level + mean + (sums - mean * totals) / totals.mean()


def corrected_mean(
    fit_means: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    hidden: np.ndarray,
    error_floor: np.ndarray,
) -> Estimate:
    """A fit's mean plus that of its held-out residuals, with a last axis of k.

    Parameters
    ----------
    fit_means : ndarray (q, k)
        Independent estimates of the fit's own mean.
    residuals : ndarray (n, k)
    weights, groups : ndarray (n,)
        As for `replicate_means`.
    hidden : ndarray (k,)
        The likely size of the error that the residuals' scatter does not show: see `hidden_error`.
    error_floor : ndarray (k,)
        A floor for the standard error of the residuals' mean.
    """
    replicates = replicate_means(residuals, weights, groups)
    count = len(replicates)
    q = len(fit_means)
    scatter = np.maximum(spread(replicates) / np.sqrt(count - 1), error_floor)
    # The interval uses Student's factor for the replicates, so fewer means need a wider error.
    widening = special.stdtrit(min(q, count) - 1, 0.975) / special.stdtrit(count - 1, 0.975)
    quadrature = widening * spread(fit_means) / np.sqrt(q - 1)
    error = np.hypot(np.hypot(scatter, quadrature), hidden)
    return from_replicates(fit_means.mean(axis=0) + replicates, len(residuals), True, error)


def chosen_by_output(
    first: Estimate, second: Estimate, take_second: np.ndarray, several: object
) -> Estimate:
    """The `first` estimate, or the `second` for the outputs that `take_second` (k,) marks."""
    replicates = (one.replicates.reshape(len(one.replicates), -1) for one in (second, first))
    error = np.where(take_second, second.standard_error, first.standard_error)
    return from_replicates(np.where(take_second, *replicates), first.evaluations, several, error)
