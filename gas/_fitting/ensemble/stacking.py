"""The most accurate stand-in that some runs allow: members, weighted by their held-out errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from gas._base.threads import thread_map
from gas._base.values import varies
from gas._fitting.ensemble.conformal import ConformalIntervals
from gas._fitting.ensemble.coordinates import Coordinates, Points, natural_forms, power_law_forms
from gas._fitting.ensemble.members import (
    EXACT,
    ChaosSearch,
    ProcessSearch,
    plain_process,
    ridge_polynomial,
)
from gas._fitting.ensemble.views import Candidate, Effort, Member, TrainingData, View
from gas._fitting.polynomial.surrogate import Surrogate

# These limits hold a fit to about ten seconds.
MAX_INPUTS = 100  # that members see one by one; the rest act through the active directions
_MAX_DIRECTIONS = 4  # of the surrogate's, as coordinates
MAX_RUNS = 2**15
_FEW_OUTPUTS = 2  # that each get the full effort
_FULL_EFFORT, _SHARED_EFFORT = (496, 1008, 2032), (240, 496, 1008)  # 2ⁿ would thrash a cache
KEPT_RUNS = _FULL_EFFORT[-1]

_CHAOS_TIE = 10  # the factor by which greedy selection can flatter an error (tuned)
_HOPELESS = 1e3  # a process this far behind the chaos does not catch up (tuned)
_NEAR_RIDGE = 5  # a surrogate within this factor of the process lends it its directions (tuned)
_MOST_OPTIMISM = 4  # directions that flatter an error by more have learnt the runs by heart
_LEAST_WEIGHT = 0.04  # a member with less changes the error by under 1%, and costs as much time
_ATOM_RUNS, _ATOM_SHARE = 3, 0.01  # that share the least or greatest value, which is then a bound
_DECADE, _SKEWED = 10, 2  # the greatest value over the least, and over the median


@dataclass(frozen=True, eq=False)
class Stack:
    """The predictor of some `outputs`: its `members`, in proportions."""

    outputs: np.ndarray  # (k,)
    members: tuple[Member, ...]
    weights: np.ndarray  # (members, k)
    limits: np.ndarray  # (2, k, 1): what no value passes
    calibration: ConformalIntervals

    def __call__(self, points: Points) -> np.ndarray:
        """The values (k, n)."""
        return self.at(lambda coordinates: coordinates(points))

    def at(self, place: Callable[[Coordinates], np.ndarray]) -> np.ndarray:
        """The values (k, n) at the points that `place` gives in each member's coordinates."""
        parts = (one.link(one.function(place(one.coordinates))) for one in self.members)
        # Each member is held to the limits by itself, as it was when it was judged.
        pairs = zip(self.weights[:, :, None], parts, strict=True)
        values = sum(weights * np.clip(part, *self.limits) for weights, part in pairs)
        return np.clip(values, *self.limits)

    def with_members(self, change: Callable[[Member], Member]) -> Self:
        calibration = replace(self.calibration, guide=change(self.calibration.guide))
        return replace(self, members=tuple(map(change, self.members)), calibration=calibration)

    @property
    def cost(self) -> float:
        """Roughly how many nanoseconds a point takes. It is never timed, so that results repeat."""
        return sum(member.function.cost + 10.0 * len(self.outputs) for member in self.members)


class CrossValidation(NamedTuple):
    """What held-out runs and probes say of the predictions of k outputs."""

    values: np.ndarray  # (k, m): the predictions at the weighted runs, had they not been seen
    misses: np.ndarray  # (k, m): their residuals, widened where fitted directions flatter them
    unexplained: np.ndarray  # (k,)
    tail_error: np.ndarray  # (k,): the mean size of the errors that no run can show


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


class Fitter:
    """What the fits of all outputs have in common.

    `errors` (k,) are the surrogate's, held out; or else one number, the factor by which its
    directions flatter an error.
    """

    def __init__(
        self,
        runs: TrainingData,
        surrogate: Surrogate,
        errors: np.ndarray | float,
        tick: Callable[[], None],
    ) -> None:
        few = varies(runs.y.T).sum() <= _FEW_OUTPUTS
        searched, polished, kept = _FULL_EFFORT if few else _SHARED_EFFORT
        if kept < len(runs.blocks):  # a run beyond those kept must have no relative among them
            kept = int(np.searchsorted(runs.blocks, runs.blocks[kept]))
        self.runs, self.surrogate, self.effort = (
            runs,
            surrogate,
            Effort(searched, polished, kept, tick),
        )
        subspace = surrogate.subspace
        activity = subspace.activity_scores(len(runs.usable))
        importance = (subspace.basis**2).sum(axis=1) + activity / (activity.sum() or 1.0)
        order = np.argsort(-np.round(importance, 6), kind="stable")
        self.columns = np.sort(order[runs.usable[order]][:MAX_INPUTS])
        self.complete = len(self.columns) == runs.usable.sum()
        law = (runs.probes if runs.probes.x.size else runs.points).x[self.columns]
        self.forms = natural_forms(law)
        self.power_forms = power_law_forms(law, self.forms)

        offsets = runs.observed - self._average(runs.observed)[:, None]
        size = np.abs(offsets).max(axis=1, keepdims=True) + 1e-300
        deviation = size * np.sqrt(self._average((offsets / size) ** 2))[:, None]
        self.deviation = np.where(varies(runs.observed.T)[:, None], deviation, np.inf)
        self.errors, self.basis = errors, np.round(subspace.basis, 10)  # without BLAS's rounding

    def _average(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=-1, weights=self.runs.weights)

    def _view(
        self, outputs: np.ndarray, log: bool, forms: np.ndarray, optimism: float = np.inf
    ) -> View:
        """A view of the inputs and, unless their `optimism` is too great, of the directions."""
        count = _MAX_DIRECTIONS if optimism < _MOST_OPTIMISM else 0
        coordinates = Coordinates.of(self.runs.points, self.columns, forms, self.basis[:, :count])
        return View.of(
            self.runs, self.runs.y[outputs], coordinates, log, optimism if count else 1.0
        )

    def _misses(self, outputs: np.ndarray, held_out: np.ndarray, optimism: float) -> np.ndarray:
        """Only their scatter is flattered. Their mean corrects the predictor's, and must stay."""
        misses = self.runs.observed[outputs] - held_out
        return misses + (optimism**0.5 - 1) * (misses - self._average(misses)[:, None])

    def _rooted(self, outputs: np.ndarray, misses: np.ndarray, tails: np.ndarray) -> np.ndarray:
        """The terms (..., k, m + probes) whose squares sum to a share of the variance."""
        shares = self.runs.weights / self.runs.weights.sum()
        parts = misses * np.sqrt(shares), tails * np.sqrt(self.runs.probe_weights)
        return np.concatenate(parts, axis=-1) / self.deviation[outputs]

    def _error(self, outputs: np.ndarray, one: Candidate) -> float:
        misses = self._misses(outputs, one.held_out, one.optimism)
        return (self._rooted(outputs, misses, one.tails) ** 2).sum(axis=1).max()

    def ridge(self, outputs: np.ndarray) -> tuple[Candidate, float]:
        """The surrogate's terms refitted to all runs, and how much its directions flatter them."""
        none, runs = self.columns[:0], self.runs
        coordinates = Coordinates.of(runs.points, none, none, self.basis)
        view = View.of(runs, runs.y[outputs], coordinates, False, 1.0)
        chaos, t = ridge_polynomial(view, self.surrogate.pce.exponents)
        misses = runs.observed[outputs] - view.link(t[:, : len(runs.weights)])
        seen = self._average((misses / self.deviation[outputs]) ** 2)
        if isinstance(optimism := self.errors, np.ndarray):
            optimism = max(float(((optimism[outputs] + EXACT**2) / (seen + EXACT**2)).mean()), 1.0)
        return view._replace(optimism=optimism).candidate(chaos, t), optimism

    def _candidates(self, outputs: np.ndarray, process: bool) -> tuple[list[Candidate], Member]:
        """The members worth stacking, and the process that is to guide the intervals."""
        y, effort, (ridge, optimism) = self.runs.y[outputs], self.effort, self.ridge(outputs)
        lent = np.inf if self.complete else optimism
        views, reduced = [self._view(outputs, False, self.forms, lent)], self._error(outputs, ridge)
        if reduced < EXACT or np.isinf(self.deviation[outputs]).any():
            return [ridge], plain_process(views[0])
        if signed := bool((y > 0).all() or (y < 0).all()):
            views.append(self._view(outputs, True, self.forms, lent))
        power_law = (self.power_forms != self.forms).any()
        more = [self._view(outputs, signed, self.power_forms, lent)] if power_law else []
        chaoses = thread_map(lambda view: ChaosSearch(view, effort), views + more)
        best, *others = sorted(chaoses, key=lambda search: search.error)
        found = [ridge, best.validated()]
        if (error := self._error(outputs, found[1])) < EXACT:
            return found, plain_process(views[0])
        found += [one.validated() for one in others[:1] if one.error < _CHAOS_TIE * best.error]

        if not process:
            return found, plain_process(views[0])
        searches = thread_map(lambda view: ProcessSearch(view, effort), views)
        search = min(searches, key=lambda one: one.error)
        if search.error > _HOPELESS * error:
            return found, plain_process(views[0])
        if self.complete and optimism < _MOST_OPTIMISM and reduced < _NEAR_RIDGE * search.error:
            view = self._view(outputs, bool(search.view.link.sign), self.forms, optimism)
            search = min(search, ProcessSearch(view, effort), key=lambda one: one.error)
            found.append(ChaosSearch(view, effort).validated())
        grown = search.grown().validated()
        return [*found, grown], grown.member

    def stack(self, outputs: np.ndarray, process: bool = True) -> tuple[Stack, CrossValidation]:
        """The predictor of some `outputs`, which share one structure, with a `process` or not."""
        runs, (found, guide) = self.runs, self._candidates(outputs, process)
        limits = value_limits(runs.y[outputs], runs.observed[outputs])
        held = [np.clip(one.held_out, *limits) for one in found]
        misses = [self._misses(outputs, held[i], one.optimism) for i, one in enumerate(found)]
        tails = [one.tails for one in found]
        # Errors in the tails may well have one sign, so they are taken to add up.
        rooted = self._rooted(outputs, np.array(misses), np.array(tails))
        weights = np.transpose([simplex_weights(errors) for errors in rooted.transpose(1, 0, 2)])
        value, miss, tail, rooted = (
            np.einsum("mk,mkn->kn", weights, part) for part in (held, misses, tails, rooted)
        )
        # The weights were chosen on the same errors (Akaike's final prediction error).
        n, choices = len(runs.weights), min(len(found) - 1, len(runs.weights) // 2)
        error = (rooted**2).sum(axis=1) * (n + choices) / (n - choices)
        used = np.flatnonzero(weights.any(axis=1))
        members = tuple(found[i].member for i in used)
        calibration = ConformalIntervals.of(guide, runs, value, miss)
        stack = Stack(outputs, members, weights[used], limits, calibration)
        if runs.probes.x.size:
            stack, error = self._probed(stack, error)
        return stack, CrossValidation(value, miss, error, (tail * runs.probe_weights).sum(axis=1))

    def _probed(self, stack: Stack, error: np.ndarray) -> tuple[Stack, np.ndarray]:
        """Revise a stack's limits and its `error` (k,) by its values at the probes."""
        deviation, shares = self.deviation[stack.outputs], self.runs.probe_weights
        free = np.full_like(stack.limits, np.inf) * [[[-1]], [[1]]]
        there = replace(stack, limits=free)(self.runs.probes)
        # A fit that is exact to rounding knows better than the runs where the output ends.
        excess = [(stack.limits[0] - there).max(axis=1), (there - stack.limits[1]).max(axis=1)]
        lifted = (error < EXACT**2) & (excess / deviation[:, 0] > EXACT**0.5)
        limits = np.where(lifted[:, :, None], free, stack.limits)
        there = np.clip(there, *limits)
        # Few runs understate the variance of a skewed output.
        offsets = (there - (there * shares).sum(axis=1, keepdims=True)) / deviation
        variance = (offsets**2 * shares).sum(axis=1) + np.minimum(error, 0.5)
        return replace(stack, limits=limits), error / np.maximum(variance, 1.0)


def fit_stacks(
    runs: TrainingData, surrogate: Surrogate, errors: np.ndarray, tick: Callable[[], None]
) -> tuple[tuple[Stack, ...], CrossValidation]:
    """A stack for each output, and what is known of them. `errors` (k,) are the surrogate's."""
    varying, fitter = varies(runs.y.T), Fitter(runs, surrogate, errors, tick)
    groups = [*np.flatnonzero(varying)[:, None], *[np.flatnonzero(~varying)] * (not varying.all())]
    stacks, verdicts = zip(*map(fitter.stack, groups), strict=True)
    order = np.argsort(np.concatenate(groups))
    return stacks, CrossValidation(
        *(np.concatenate(parts)[order] for parts in zip(*verdicts, strict=True))
    )
