"""Sobol' indices of a predictor, corrected by its held-out runs.

With f = g + r, the variance that a set of inputs u explains is Vᵤ(g) + 2 Cov(gᵤ, r) + Vᵤ(r). The
first term is a sum over the law, by the estimators of Saltelli and others (2010) and of Jansen
(1999). Held-out residuals estimate the second. The third lies between 0 and the variance of r.

A number marked "tuned" has no derivation: it was set on the tuning models of ``make accuracy``.
"""

from typing import NamedTuple

import numpy as np

from gas._analysis.answers.distribution import TAIL_OVERLAP
from gas._analysis.answers.pick_freeze import PickFreezeSample
from gas._analysis.held_out import HeldOut
from gas._analysis.predictor import (
    PredictorRecord,
    affordable,
    point_cost,
    power_of_two,
)
from gas._base.sampling import substream
from gas._base.values import spread, varies
from gas._model.inputs.inputs import Inputs
from gas._subspace.subspace import SubspaceRecord

_REPLICATES, _POINTS, _MOST_NUMBERS = 8, (16, 2**13), 2**21  # the range of a replicate's points
_CHECKED = (64, 2**12)  # the range of the pairs of a run and a draw
_FEW_SUMS = 1.25  # Student's factor for 8 replicates, squared, over that for 16
_FLAT = 1e-24  # a predictor's variance, over the runs', that is only rounding
_TRUST = 0.5  # in the held-out covariance, which is about as large as its own noise (tuned)
_SHARED = 0.3  # times the error of a mean of the residuals, for what they have in common (tuned)
_LONE_ERROR = 0.1  # the share of the residual that may be one input's alone, beyond its own (tuned)
_ENOUGH, _ALWAYS_USEFUL = 64, 1024  # points times `unexplained` that suffice; and the least points
_KURTOSIS = (3.0, 5.0)  # of residuals that are all noise, and all misfit (tuned)
_LEADING = 12  # of many groups, which are summed again with more points
_MOST_PATIENCE = 2.0  # times the usual time, for many outputs
_DRAW_COST = 100.0  # nanoseconds to draw and place one input of a pair of points


class SobolEstimates(NamedTuple):
    """First-order and total indices (2, groups, k) with their errors, for any level."""

    value: np.ndarray
    least: np.ndarray  # if no error of the predictor is due to the group
    most: np.ndarray  # if as much as can be is
    error: np.ndarray
    deviations: np.ndarray  # (k,): the outputs' own


class _Task(NamedTuple):
    """The indices that are wanted, and each output's `level` and `unit` (k, 1)."""

    predictor: PredictorRecord
    inputs: Inputs
    groups: list[np.ndarray]
    level: np.ndarray
    unit: np.ndarray
    seed: int


def _partial_variances(task: _Task, n: int, replicate: int, order: np.ndarray) -> np.ndarray:
    """The predictor's first-order, total and whole variance (3, groups, k), in squared units.

    The n pairs of points are most even along the inputs that come first in `order` (d,).
    """
    predictor, inputs, groups, level, unit, seed = task
    points = inputs.standard.draw(n, 2 * inputs.d, substream(seed, "indices", replicate))
    pair = points.reshape(n, inputs.d, 2)[:, order.argsort()]
    swaps = PickFreezeSample(predictor, inputs, pair[:, :, 0], pair[:, :, 1])
    a, b = (swaps.at_a - level) / unit, (swaps.at_b - level) / unit
    centre, parts = (a + b).mean(axis=1, keepdims=True) / 2, []
    for values in swaps.values(groups):
        shared, redrawn = ((one - level) / unit - a for one in values)
        parts.append([((b - centre) * shared).mean(axis=2), (redrawn**2).mean(axis=2) / 2])
    first, total = (np.concatenate(part) for part in zip(*parts, strict=True))
    whole = ((a - centre) ** 2 + (b - centre) ** 2).mean(axis=1) / 2
    return np.array([first, total, np.broadcast_to(whole, first.shape)])


def _covariances(task: _Task, held: HeldOut, own: np.ndarray, pairs: int) -> np.ndarray:
    """2 Cov(gᵤ − S·g, r) for indices S = `own` (2, groups, k), and that estimate's variance."""
    predictor, inputs, groups, level, unit, seed = task
    rows = np.flatnonzero(held.ran[: len(held.z)])[:pairs]
    draws, outputs = min(power_of_two(pairs / len(rows)), 8), held.outputs
    weights = held.weights[rows] / held.weights[rows].sum()
    misses = (held.y - held.predicted)[:, rows] / unit[outputs]
    misses -= np.einsum("km,m->k", misses, weights)[:, None]
    z = np.repeat(held.z[rows], draws, axis=0)
    others = inputs.standard.draw(len(z), inputs.d, substream(seed, "checks"))

    def by_run(values: np.ndarray) -> np.ndarray:
        values = values[..., outputs, :] / unit[outputs]
        return values.reshape(*values.shape[:-1], len(rows), draws).mean(axis=-1)

    onto, away = (
        PickFreezeSample(predictor, inputs, others, z),
        PickFreezeSample(predictor, inputs, z, others),
    )
    whole = by_run(away.at_a - level)
    means, variances, start = [], [], 0
    for (shared, _), (_, redrawn) in zip(onto.values(groups), away.values(groups), strict=True):
        share, start = own[:, start : start + len(shared), outputs, None], start + len(shared)
        parts = np.array([by_run(shared - onto.at_a), by_run(away.at_a - redrawn)])
        terms = 2 * misses * (parts - share * whole)
        means.append(np.einsum("...m,m->...", terms, weights))
        variances.append(np.einsum("...m,m->...", (terms - means[-1][..., None]) ** 2, weights**2))
    return np.array([np.hstack(means), held.relatives * np.hstack(variances)])


def _cost(task: _Task) -> float:
    """The nanoseconds for one pair of points, less an allowance for many outputs."""
    calls = len(task.groups) * (1 if task.inputs.mixing is None else 4) + 2
    cost = point_cost(task.predictor) * calls + _DRAW_COST * task.inputs.d
    return cost / min(len(task.level) ** 0.5, _MOST_PATIENCE)


def _sums(task: _Task, order: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, ...]:
    """The predictor's own indices (2, groups, k), their variance, and its whole variance (k,)."""
    useful = max(_ENOUGH / (left.min() + 1e-9), _ALWAYS_USEFUL)
    most = power_of_two(min(_MOST_NUMBERS / len(left), useful, _POINTS[1]))
    n = affordable(_cost(task) * _REPLICATES, (_POINTS[0], max(most, _POINTS[0])))
    sums = np.array([_partial_variances(task, n, i, order) for i in range(_REPLICATES)])
    whole = sums[:, 2, 0].mean(axis=0) + _FLAT
    own = sums[:, :2].mean(axis=0) / whole
    scatter = ((sums[:, :2] - own * sums[:, 2:]) / whole).var(axis=0, ddof=1)
    return own, scatter * _FEW_SUMS / _REPLICATES, whole


def estimate_shares(
    predictor: PredictorRecord, subspace: SubspaceRecord, groups: list[np.ndarray]
) -> SobolEstimates:
    """The indices of `groups`, each of which holds the positions of some inputs."""
    inputs, records = subspace.inputs, predictor.held_out
    left = np.minimum(np.atleast_1d(predictor.unexplained), 1.0)
    level, unit, count, seen, peaked = np.zeros((5, len(left)))
    for held in records:
        y, weights, at = held.y[:, held.ran], held.weights[held.ran], held.outputs
        level[at], count[at] = np.average(y, axis=1, weights=weights), held.count
        unit[at] = np.where(varies(y.T), spread(y.T), np.inf)
        misses = (y - held.predicted[:, held.ran]) / unit[at, None]
        seen[at] = np.average(misses**2, axis=1, weights=weights)
        # Normal residuals may be noise, which no input owns. A misfit is large in few places.
        kurtosis = np.average((misses**2 / (seen[at, None] + _FLAT)) ** 2, axis=1, weights=weights)
        peaked[at] = np.clip((kurtosis - _KURTOSIS[0]) / np.ptp(_KURTOSIS), 0.0, 1.0)
    task = _Task(predictor, inputs, groups, level[:, None], unit[:, None], records[0].seed)

    order = np.argsort(-np.round((subspace.basis**2).sum(axis=1), 6), kind="stable")
    own, variance, whole = _sums(task, order, left)
    if len(groups) > 2 * _LEADING:  # the largest indices have the largest errors
        sizes = np.round(own.max(axis=0).mean(axis=1), 9)
        top = np.argsort(-sizes, kind="stable")[:_LEADING]
        again = task._replace(groups=[groups[i] for i in top], seed=substream(task.seed, "again"))
        own[:, top], variance[:, top], whole = _sums(again, order, left)
    variance *= (1 - left) ** 2

    found = np.zeros((2, *own.shape))
    for held in records:
        found[..., held.outputs] = _covariances(
            task, held, own, affordable(8 * _cost(task), _CHECKED)
        )
    factor, share = (1 - left) / whole, np.clip(own, 0.0, 1.0)
    shift, noise = found[0] * factor, found[1] * factor**2
    variance += _TRUST**2 * noise + ((1 - _TRUST) * shift) ** 2
    unmet = TAIL_OVERLAP**2 * np.maximum(left - seen * factor, 0.0)
    variance += share[1] * (1 - share) * (4 * _SHARED**2 * left / count + unmet)
    least = own * (1 - left) + _TRUST * shift
    most_error = np.array([np.minimum(share[0] + _LONE_ERROR + left, 1.0), np.ones_like(share[1])])
    deviations = np.where(unit < np.inf, unit, 0.0) * np.sqrt(whole + seen)
    value = least + left * peaked * share
    return SobolEstimates(value, least, least + left * most_error, np.sqrt(variance), deviations)
