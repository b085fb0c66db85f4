"""Sobol' indices of the model, from those of the predictor and its held-out residuals.

Write the model as f = g + r, with predictor g. The variance that a set of inputs u explains is
Vᵤ(g) + 2 Cov(gᵤ, r) + Vᵤ(r). The first term comes from quadrature, with the pick-freeze estimators
of Saltelli and others (2010) for first-order indices and of Jansen (1999) for total ones. The
held-out residuals estimate the second. The third is unknown, but lies between 0 and the variance of
r, so it widens the interval upwards.
"""

from typing import NamedTuple

import numpy as np

from gas._answers.distribution import TAIL_CORRELATION
from gas._answers.pick_freeze import PickFreezeSample
from gas._base.sampling import substream
from gas._base.values import spread, varies
from gas._fitting.held_out import HeldOut
from gas._fitting.mean import shared_variance
from gas._fitting.predictor import PredictorRecord
from gas._fitting.quadrature import affordable, power_of_two

_REPLICATES = 8
_FEW_REPLICATES = 1.25  # Student's factor for 8 replicates over that for 16, squared
# A replicate has a number of pairs in this range, and at most so many values.
_PAIRS = (16, 2**13)
_MAX_VALUES = 2**21
# More pairs help up to the first number over `unexplained`, or up to the second if that is more.
_ENOUGH = 64
_ALWAYS_USEFUL = 1024
_RUN_PAIRS = (64, 2**12)  # the range of the pairs of a run and a random point, for the covariance
_FLAT = 1e-24  # a predictor's variance below this share of the runs' variance is rounding
_SHRINKAGE = 0.5  # of the held-out covariance, which is about as large as its noise (tuned)
_FIRST_ORDER_SLACK = 0.1  # by which a first-order index of r may exceed that of g (tuned)
_KURTOSIS = (3.0, 5.0)  # of residuals that are all noise, and of those that are all misfit (tuned)
_UNCHECKED_CORRELATION = 0.3  # of r with an effect, under changed inputs (tuned)
_LEADING = 12  # of many groups, whose indices are estimated again with more pairs
_MAX_SLOWDOWN = 2.0  # many outputs may take this many times the usual time
_DRAW_COST = 100.0  # nanoseconds to draw and transform one input of a pair of points


class SobolEstimates(NamedTuple):
    """First-order and total indices (2, groups, k), with what an interval at any level needs."""

    value: np.ndarray
    least: np.ndarray  # if the group explains none of the residual
    most: np.ndarray  # if it explains as much of the residual as it plausibly can
    error: np.ndarray  # the standard error of those two
    deviations: np.ndarray  # (k,): the standard deviations of the outputs


class _Task(NamedTuple):
    """The indices that are wanted. Outputs are standardised by `level` and `unit`, both (k, 1)."""

    predictor: PredictorRecord
    groups: list[np.ndarray]
    level: np.ndarray
    unit: np.ndarray
    seed: int


def _partial_variances(task: _Task, n: int, replicate: int) -> np.ndarray:
    """The predictor's first-order, total and whole variances (3, groups, k), from n pairs."""
    predictor, groups, level, unit, seed = task
    inputs = predictor.subspace.inputs
    basis = predictor.subspace.basis
    # The most important inputs get the first, most even, coordinates of the Sobol' sequence.
    order = np.argsort(-np.round((basis**2).sum(axis=1), 6), kind="stable")
    seed = substream(seed, "indices", replicate)
    points = inputs.standard.draw(n, 2 * inputs.d, seed)
    pair = points.reshape(n, inputs.d, 2)[:, order.argsort()]
    sample = PickFreezeSample(predictor, pair[:, :, 0], pair[:, :, 1], seed)
    a = (sample.at_a - level) / unit
    b = (sample.at_b - level) / unit
    centre = (a + b).mean(axis=1, keepdims=True) / 2
    parts = []
    for values in sample.values(groups):
        for_first, for_total = ((v - level) / unit - a for v in values)
        parts.append([((b - centre) * for_first).mean(axis=2), (for_total**2).mean(axis=2) / 2])
    first, total = (np.concatenate(part) for part in zip(*parts, strict=True))
    whole = ((a - centre) ** 2 + (b - centre) ** 2).mean(axis=1) / 2
    return np.array([first, total, np.broadcast_to(whole, first.shape)])


def _covariances(task: _Task, held: HeldOut, indices: np.ndarray) -> np.ndarray:
    """Estimate 2 Cov(gᵤ − S·g, r) for the `indices` S (2, groups, k), and that estimate's variance.

    To first order, this is the change of S when r is added to g. Each held-out run is paired with a
    few random points, and pick-freeze evaluations estimate gᵤ at the run.
    """
    predictor, groups, level, unit, seed = task
    inputs = predictor.subspace.inputs
    pairs = affordable(8 * _pair_cost(task), _RUN_PAIRS)
    rows = np.flatnonzero(held.ran[: len(held.z)])[:pairs]
    draws = min(power_of_two(pairs / len(rows)), 8)
    outputs = held.outputs
    weights = held.weights[rows] / held.weights[rows].sum()
    residuals = (held.y - held.predicted)[:, rows] / unit[outputs]
    residuals -= (residuals @ weights)[:, None]
    z = np.repeat(held.z[rows], draws, axis=0)
    others = inputs.standard.draw(len(z), inputs.d, substream(seed, "checks"))

    def by_run(values: np.ndarray) -> np.ndarray:
        values = values[..., outputs, :] / unit[outputs]
        return values.reshape(*values.shape[:-1], len(rows), draws).mean(axis=-1)

    # The first sample keeps only a group's inputs from the run. The second keeps all the others.
    only, without = (PickFreezeSample(predictor, *ab, seed) for ab in ((others, z), (z, others)))
    whole = by_run(without.at_a - level)
    means = []
    variances = []
    start = 0
    for (first, _), (_, total) in zip(only.values(groups), without.values(groups), strict=True):
        share = indices[:, start : start + len(first), outputs, None]
        start = start + len(first)
        effects = np.array([by_run(first - only.at_a), by_run(without.at_a - total)])
        terms = 2 * residuals * (effects - share * whole)
        means.append(terms @ weights)
        variances.append((terms - means[-1][..., None]) ** 2 @ weights**2)
    return np.array([np.hstack(means), held.runs_per_group * np.hstack(variances)])


def _pair_cost(task: _Task) -> float:
    """The nanoseconds for one pair of points, discounted if there are many outputs."""
    inputs = task.predictor.subspace.inputs
    calls = len(task.groups) * (1 if inputs.correlation_root is None else 4) + 2
    cost = task.predictor.cost * calls + _DRAW_COST * inputs.d
    return cost / min(len(task.level) ** 0.5, _MAX_SLOWDOWN)


def _predictor_indices(task: _Task, unexplained: np.ndarray) -> tuple[np.ndarray, ...]:
    """The predictor's indices (2, groups, k), their sampling variance, and its variance (k,)."""
    useful = max(_ENOUGH / (unexplained.min() + 1e-9), _ALWAYS_USEFUL)
    most = min(_MAX_VALUES / len(unexplained), useful)
    n = affordable(_pair_cost(task) * _REPLICATES, _PAIRS, most)
    sums = np.array([_partial_variances(task, n, i) for i in range(_REPLICATES)])
    whole = sums[:, 2, 0].mean(axis=0) + _FLAT
    indices = sums[:, :2].mean(axis=0) / whole
    scatter = ((sums[:, :2] - indices * sums[:, 2:]) / whole).var(axis=0, ddof=1)
    return indices, scatter * _FEW_REPLICATES / _REPLICATES, whole


def estimate_indices(predictor: PredictorRecord, groups: list[np.ndarray]) -> SobolEstimates:
    """Estimate the indices of `groups`, each of which holds the positions of some inputs."""
    unexplained = np.minimum(np.atleast_1d(predictor.unexplained), 1.0)
    level, unit, count, mean_square, misfit = np.zeros((5, len(unexplained)))
    for held in predictor.held_out:
        y = held.y[:, held.ran]
        weights = held.weights[held.ran]
        at = held.outputs
        level[at], count[at] = np.average(y, axis=1, weights=weights), held.count
        unit[at] = np.where(varies(y.T), spread(y.T), np.inf)
        squares = ((y - held.predicted[:, held.ran]) / unit[at, None]) ** 2
        mean_square[at] = np.average(squares, axis=1, weights=weights)
        # Normal residuals may be noise, which no input explains. Heavy tails point to a misfit.
        kurtosis = np.average((squares / (mean_square[at, None] + _FLAT)) ** 2, 1, weights)
        misfit[at] = np.clip((kurtosis - _KURTOSIS[0]) / np.ptp(_KURTOSIS), 0.0, 1.0)
    if predictor.noisy is not None:
        misfit[:] = not predictor.noisy
    task = _Task(predictor, groups, level[:, None], unit[:, None], predictor.held_out[0].seed)

    # The first term, Vᵤ(g).
    indices, variance, whole = _predictor_indices(task, unexplained)
    if len(groups) > 2 * _LEADING:  # the largest indices have the largest errors
        sizes = np.round(indices.max(axis=0).mean(axis=1), 9)
        top = np.argsort(-sizes, kind="stable")[:_LEADING]
        again = task._replace(groups=[groups[i] for i in top], seed=substream(task.seed, "again"))
        indices[:, top], variance[:, top], whole = _predictor_indices(again, unexplained)
    variance *= (1 - unexplained) ** 2

    # The second term, 2 Cov(gᵤ, r). The part that shrinkage removes counts as error.
    covariances = np.zeros((2, *indices.shape))
    is_sample = not predictor.change and all(held.is_sample for held in predictor.held_out)
    for held in predictor.held_out if is_sample else ():
        covariances[..., held.outputs] = _covariances(task, held, indices)
    to_share = (1 - unexplained) / whole
    share = np.clip(indices, 0.0, 1.0)
    shift = covariances[0] * to_share
    noise = covariances[1] * to_share**2
    variance += _SHRINKAGE**2 * noise + ((1 - _SHRINKAGE) * shift) ** 2
    in_tails = TAIL_CORRELATION**2 * np.maximum(unexplained - mean_square * to_share, 0.0)
    variance += share[1] * (1 - share) * (shared_variance(4 * unexplained, count) + in_tails)
    if not is_sample:  # no runs of these inputs measure that term, so it may have any sign
        variance += (
            _UNCHECKED_CORRELATION**2
            * 4
            * unexplained
            * share[1]
            * (1 - share)
            * (not predictor.noisy)
        )
    least = indices * (1 - unexplained) + _SHRINKAGE * shift

    # The third term, Vᵤ(r). The value shares out the misfit as the predictor's variance is shared.
    # The upper bound of a total index adds all of the unexplained variance.
    value = least + unexplained * misfit * share
    first_order = np.minimum(share[0] + _FIRST_ORDER_SLACK + unexplained, 1.0)
    most = least + unexplained * np.array([first_order, np.ones_like(first_order)])
    deviations = np.where(unit < np.inf, unit, 0.0) * np.sqrt(whole + mean_square)
    return SobolEstimates(value, least, most, np.sqrt(variance), deviations)
