"""The most accurate stand-in that some runs allow: members, weighted by their held-out errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from gas._base.linear import product
from gas._base.threads import mapped
from gas._base.values import spread, varies
from gas._fitting.calibration import Calibration
from gas._fitting.coordinates import Coordinates, Points, natural_forms, power_law_forms
from gas._fitting.members import EXACT, ChaosSearch, ProcessSearch, plain_process
from gas._fitting.surrogate import Surrogate, predict_active
from gas._fitting.views import Candidate, Effort, Evidence, Member, View

# These limits hold a fit to about ten seconds.
MAX_INPUTS = 100  # that members see one by one; the rest act through the active directions
_MAX_DIRECTIONS = 4  # of the surrogate's, as coordinates
_MAX_RUNS, _MAX_VALUES = 2**15, 2**22
_FEW_GROUPS, _MAX_GROUPS = 2, 8  # of outputs
_FULL_EFFORT, _SHARED_EFFORT = (496, 1008, 2032), (240, 496, 1008)  # 2ⁿ would thrash a cache
_SAME_GROUP = 0.995  # a correlation at which an output needs no structure of its own

_CHAOS_TIE = 10  # the factor by which greedy selection can flatter an error (tuned)
_HOPELESS = 1e3  # a process this far behind the chaos does not catch up (tuned)
_NEAR_RIDGE = 5  # a surrogate within this factor of the process lends it its directions (tuned)
_MOST_OPTIMISM = 4  # past this, a surrogate's own estimate is rounding or outliers
_LEAST_WEIGHT = 0.04  # a member with less changes the error by under 1%, and costs as much time
_ATOM_RUNS, _ATOM_SHARE = 3, 0.01  # that share the least or greatest value, which is then a bound
_DECADE, _SKEWED = 10, 2  # the greatest value over the least, and over the median


@dataclass(frozen=True, eq=False)
class Stack:
    """The predictor of some `outputs`: the surrogate and the `members`, in proportions."""

    outputs: np.ndarray  # (k,)
    members: tuple[Member, ...]
    weights: np.ndarray  # (1 + members, k)
    limits: np.ndarray  # (2, k, 1): what no value passes
    calibration: Calibration

    def __call__(self, points: Points, reduced: np.ndarray) -> np.ndarray:
        """The values (k, n), given those (all outputs, n) of the surrogate."""
        return np.clip(self.unlimited(points, reduced), *self.limits)

    def unlimited(self, points: Points, reduced: np.ndarray) -> np.ndarray:
        total = self.weights[0, :, None] * reduced[self.outputs]
        for member, weights in zip(self.members, self.weights[1:], strict=True):
            total += weights[:, None] * member(points)
        return total


def most_runs(outputs: int) -> int:
    """How many runs a predictor is fitted to."""
    return min(_MAX_RUNS, _MAX_VALUES // outputs)


def reduced_values(surrogate: Surrogate, points: Points) -> np.ndarray:
    return predict_active(surrogate, product(surrogate.subspace.basis.T, points.z).T).T


def output_groups(y: np.ndarray) -> list[np.ndarray]:
    """The outputs of `y` (k, n) that share a structure: each alone or, of many, the most alike."""
    varying = np.flatnonzero(varies(y.T))
    constant = [np.setdiff1d(np.arange(len(y)), varying)] * (len(varying) < len(y))
    if len(varying) <= _MAX_GROUPS:
        return [*varying[:, None], *constant]
    unit = y[varying] - y[varying].mean(axis=1, keepdims=True)
    unit /= spread(unit.T)[:, None] * unit.shape[1] ** 0.5
    likeness = np.abs(product(unit, unit[:1].T))
    while likeness.shape[1] < _MAX_GROUPS and (best := likeness.max(axis=1)).min() < _SAME_GROUP:
        likeness = np.hstack([likeness, np.abs(product(unit, unit[best.argmin(), :, None]))])
    nearest = likeness.argmax(axis=1)
    return [*(varying[nearest == group] for group in np.unique(nearest)), *constant]


def value_limits(y: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """What predictions are held to (2, k, 1): a value that many runs share, or else the sign."""
    limits = []
    for values, some in ((y, sampled), (-y, -sampled)):
        least, most = values.min(axis=1), values.max(axis=1)
        atom = (some == least[:, None]).sum(axis=1) >= max(_ATOM_RUNS, _ATOM_SHARE * some.shape[1])
        skewed = (most > _SKEWED * np.median(values, axis=1)) & (most > _DECADE * least)
        positive = (least > 0) & (skewed | (most > _DECADE**2 * least))
        limits.append(np.where(atom, least, np.where(positive, least / _DECADE**2, -np.inf)))
    return np.array([limits[0], -limits[1]])[:, :, None]


def simplex_weights(errors: np.ndarray) -> np.ndarray:
    """The non-negative weights (m,), of sum 1, with the least mean square of `errors` (m, n)."""
    sizes = np.sqrt((errors**2).sum(axis=1)) + 1e-150
    kept = sizes < sizes.min() / _LEAST_WEIGHT**2
    while True:
        # The solution of this problem, scaled to a sum of 1, solves the constrained one.
        system = np.vstack([errors[kept].T / sizes.min(), np.ones(kept.sum())])
        weights = np.zeros(len(errors))
        weights[kept] = optimize.nnls(system, np.eye(1, len(system), len(system) - 1)[0])[0]
        weights /= weights.sum()
        if not (slight := kept & (weights < _LEAST_WEIGHT)).any():
            return weights
        kept &= ~slight


class _Fitter:
    """What the groups of outputs have in common. `errors` (k,) are the surrogate's, held out."""

    def __init__(
        self, runs: Evidence, surrogate: Surrogate, errors: np.ndarray, effort: Effort
    ) -> None:
        self.runs, self.surrogate, self.effort, subspace = (
            runs,
            surrogate,
            effort,
            surrogate.subspace,
        )
        activity = subspace.activity_scores(len(runs.usable))
        importance = (subspace.basis**2).sum(axis=1) + activity / (activity.sum() or 1.0)
        order = np.argsort(-np.round(importance, 6), kind="stable")
        self.columns = np.sort(order[runs.usable[order]][:MAX_INPUTS])
        self.complete = len(self.columns) == runs.usable.sum()
        law = (runs.probes[0] if runs.probes else runs.points).x[self.columns]
        self.forms = natural_forms(law)
        self.power_forms = power_law_forms(law, self.forms)

        offsets = runs.observed - self._average(runs.observed)[:, None]
        size = np.abs(offsets).max(axis=1, keepdims=True) + 1e-300
        deviation = size * np.sqrt(self._average((offsets / size) ** 2))[:, None]
        self.deviation = np.where(varies(runs.observed.T)[:, None], deviation, np.inf)
        self.reduced = reduced_values(surrogate, runs.points.part(slice(len(runs.weights))))
        # The surrogate has seen the runs, so its residuals are enlarged to its held-out error.
        seen = self._average(((runs.observed - self.reduced) / self.deviation) ** 2)
        self.errors = np.maximum(errors, seen)
        self.optimism = np.divide(self.errors, seen, out=np.ones_like(seen), where=seen > 1e-200)

    def _average(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=-1, weights=self.runs.weights)

    def _view(self, outputs: np.ndarray, log: bool, forms: np.ndarray, ridge: bool = False) -> View:
        count = _MAX_DIRECTIONS if ridge or not self.complete else 0
        basis = np.round(self.surrogate.subspace.basis[:, :count], 8)  # which drops BLAS's rounding
        optimism = min(float(self.optimism[outputs].mean()), _MOST_OPTIMISM) if count else 1.0
        coordinates = Coordinates.of(self.runs.points, self.columns, forms, basis)
        return View.of(self.runs, self.runs.y[outputs], coordinates, log, optimism)

    def _misses(self, outputs: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        return (self.runs.observed[outputs] - held_out) / self.deviation[outputs]

    def _candidates(self, outputs: np.ndarray) -> tuple[list[Candidate], Member]:
        """The members worth stacking, and the process that is to guide the intervals."""
        y, reduced, effort = self.runs.y[outputs], self.errors[outputs].max(), self.effort
        views = [self._view(outputs, False, self.forms)]
        signed = bool((y > 0).all() or (y < 0).all())
        # A polynomial can follow an exponential among the runs, and be far off in the tails.
        if (
            (reduced < EXACT and not signed)
            or reduced < EXACT**2
            or np.isinf(self.deviation[outputs]).any()
        ):
            return [], plain_process(views[0])
        if signed:
            views.append(self._view(outputs, True, self.forms))
        power_law = (self.power_forms != self.forms).any()
        more = [self._view(outputs, signed, self.power_forms)] if power_law else []
        chaoses = mapped(lambda view: ChaosSearch(view, effort), views + more)
        best, *others = sorted(chaoses, key=lambda search: search.error)
        found = [best.validated()]
        error = self._average(self._misses(outputs, found[0].held_out) ** 2).max()
        if min(error, reduced) < EXACT:
            return found, plain_process(views[0])
        found += [one.validated() for one in others[:1] if one.error < _CHAOS_TIE * best.error]

        searches = mapped(lambda view: ProcessSearch(view, effort), views)
        search = min(searches, key=lambda one: one.error)
        if search.error > _HOPELESS * error:
            return found, plain_process(views[0])
        if self.complete and reduced < _NEAR_RIDGE * search.error:
            ridge = self._view(outputs, bool(search.view.link.sign), self.forms, ridge=True)
            search = min(search, ProcessSearch(ridge, effort), key=lambda one: one.error)
            found.append(ChaosSearch(ridge, effort).validated())
        process = search.grown().validated()
        return [*found, process], process.member

    def stack(self, outputs: np.ndarray) -> tuple[Stack, np.ndarray, np.ndarray]:
        """The stack, its held-out values (k, m) at the weighted runs, and its errors (k,)."""
        runs, (found, guide) = self.runs, self._candidates(outputs)
        limits = value_limits(runs.y[outputs], runs.observed[outputs])
        held = np.clip([self.reduced[outputs], *(one.held_out for one in found)], *limits)
        optimism = np.broadcast_arrays(self.optimism[outputs], *(one.optimism for one in found))
        misses = self._misses(outputs, held) * np.sqrt(optimism)[:, :, None]
        by_output = (misses * np.sqrt(runs.weights)).transpose(1, 0, 2)
        weights = np.transpose([simplex_weights(errors) for errors in by_output])
        values, misses = (np.einsum("mk,mkn->kn", weights, part) for part in (held, misses))
        used = np.append(True, weights[1:].any(axis=1))
        members = tuple(one.member for one, wanted in zip(found, used[1:], strict=True) if wanted)

        deviation, error = self.deviation[outputs], self._average(misses**2)
        in_units = misses * np.nan_to_num(deviation, posinf=0.0)
        calibration = Calibration.of(guide, runs.points, values, in_units, runs.weights)
        stack = Stack(outputs, members, weights[used], limits, calibration)
        if runs.probes is not None:
            stack, error = self._probed(stack, error, *runs.probes)
        return stack, values, error

    def _probed(
        self, stack: Stack, error: np.ndarray, probes: Points, weights: np.ndarray
    ) -> tuple[Stack, np.ndarray]:
        """Revise a stack and its `error` (k,) by many points, which find what a few runs miss."""
        deviation, shares = self.deviation[stack.outputs], weights / weights.sum()
        there = stack.unlimited(probes, reduced_values(self.surrogate, probes))
        # A fit that is exact to rounding knows better than the runs where the output ends.
        excess = [(stack.limits[0] - there).max(axis=1), (there - stack.limits[1]).max(axis=1)]
        lifted = (error < EXACT**2) & (excess / deviation[:, 0] > EXACT)
        limits = np.where(lifted[:, :, None], [[[-np.inf]], [[np.inf]]], stack.limits)
        there = np.clip(there, *limits)
        # Few runs understate the variance of a skewed output.
        offsets = (there - (there * shares).sum(axis=1, keepdims=True)) / deviation
        variance = (offsets**2 * shares).sum(axis=1) + np.minimum(error, 0.5)
        return replace(stack, limits=limits), error / np.maximum(variance, 1.0)


def fit_stacks(
    runs: Evidence, surrogate: Surrogate, errors: np.ndarray, tick: Callable[[], None]
) -> tuple[tuple[Stack, ...], np.ndarray, np.ndarray]:
    """Stacks for all outputs, their held-out values (k, m) and their errors (k,).

    `errors` (k,) are the held-out ones of the `surrogate`.
    """
    groups = output_groups(runs.y)
    effort = Effort(*(_FULL_EFFORT if len(groups) <= _FEW_GROUPS else _SHARED_EFFORT), tick)
    fitter, stacks = _Fitter(runs, surrogate, errors, effort), []
    held_out, unexplained = np.empty(runs.observed.shape), np.empty(len(runs.y))
    for outputs in groups:
        stack, held_out[outputs], unexplained[outputs] = fitter.stack(outputs)
        stacks.append(stack)
    return tuple(stacks), held_out, unexplained
