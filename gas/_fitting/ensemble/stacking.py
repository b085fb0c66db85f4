"""Fitting the members for each output, and weighting them by their cross-validated errors.

This is stacked regression (Breiman 1996): the weights are non-negative, sum to 1, and minimise the
mean square of the combined held-out errors. `Fitter.candidates` decides which members are worth
fitting, from the cheapest to the costliest, and `Fitter.stack` combines them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from gas._base.threads import thread_map
from gas._base.values import count_off_median, varies
from gas._fitting.ensemble.clipping import value_limits
from gas._fitting.ensemble.conformal import ConformalIntervals
from gas._fitting.ensemble.coordinates import RAW, Coordinates, choose_forms
from gas._fitting.ensemble.members import Member, Transform
from gas._fitting.ensemble.process_search import (
    ProcessSearch,
    ProcessStart,
    distance_process,
    resumed_process,
    with_jumps,
)
from gas._fitting.ensemble.sparse import ChaosSearch, SparseChaos, fit_terms, legendre_half_widths
from gas._fitting.ensemble.stack import Ensemble, Stack
from gas._fitting.ensemble.surrogate_member import RidgePolynomial, surrogate_candidate
from gas._fitting.ensemble.views import EXACT, Candidate, Effort, TrainingData, View
from gas._fitting.polynomial.extrapolation import SAFE_DEGREE
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._fitting.ridge.penalties import AMPLE_RUNS

# These limits hold a fit to about ten seconds.
MAX_INPUTS = 100  # that members use one by one; the rest act through the surrogate's directions
_MAX_DIRECTIONS = 4  # of the surrogate, as further coordinates
MAX_RUNS = 2**15
_FEW_OUTPUTS = 2  # up to this many outputs each get the full effort
# The run limits of `Effort`. They avoid powers of two, at which a matrix would thrash the cache.
_FULL_EFFORT = (496, 1008, 2032)
_SHARED_EFFORT = (240, 496, 1008)
KEPT_RUNS = _FULL_EFFORT[-1]

_CHAOS_TIE = 10  # greedy selection can understate an error by this factor (tuned)
_HOPELESS = 1e3  # a process with this many times the error of the chaos never catches up (tuned)
_NEAR_RIDGE = 5  # try the directions of a ridge within this factor of the process's error (tuned)
_MAX_OPTIMISM = 4  # directions with more optimism are overfitted
# The optimism is capped at this value if there are over two runs for each parameter of the ridge.
# Such a ridge cannot overfit that much, so a larger value only means that one fold of the search
# for the directions had to extrapolate (tuned).
_OVERDETERMINED_OPTIMISM = 1e4
# If the runs outnumber a ridge's parameters by `_SPARE_RUNS`, its optimism is at most
# `_OVERFITTING` times what generalised cross-validation predicts. That factor is twice the largest
# seen in tests.
_SPARE_RUNS = 20
_OVERFITTING = 10.0
_NEAR_ONE = 0.8  # below this, the logit of an output in (0, 1) acts much as its logarithm does
# From this many inputs, a process that warps them can overfit scarce runs, so a process without
# warps is fitted too (tuned).
_MANY_INPUTS = 25
# With over so many inputs for each judging run, some member fits those runs by luck (tuned).
_LUCKY_INPUTS = 1.6
_CLEARLY_BEST = 0.6  # the surrogate's error over that of the best other member (tuned)
# A smaller error of the surrogate lies in tails that its folds miss, and a larger one is no use.
_TRUSTED_ERRORS = (1e-4, 0.2)
_MIN_WEIGHT = 0.04  # a member with less changes the error by under 1%, but costs as much time


class CrossValidation(NamedTuple):
    """The cross-validation result of k outputs."""

    values: np.ndarray  # (k, m): the held-out predictions of the weighted runs
    residuals: np.ndarray  # (k, m): their residuals, with the scatter inflated by the optimism
    unexplained: np.ndarray  # (k,): the mean squared error, tail errors included, over the variance
    tail_error: np.ndarray  # (k,): the mean of the tail errors over the inputs' distribution


def simplex_weights(errors: np.ndarray) -> np.ndarray:
    """The non-negative weights w (c,), of sum 1, that minimise |wᵀE| for `errors` E (c, n)."""
    norms = np.sqrt((errors**2).sum(axis=1)) + 1e-150
    kept = norms < norms.min() / _MIN_WEIGHT**2
    while True:
        # Minimise |wᵀE|² + (Σw − 1)². Rescaled to a sum of 1, that solves the constrained problem.
        system = np.vstack([errors[kept].T / norms.min(), np.ones(kept.sum())])
        target = np.append(np.zeros(errors.shape[1]), 1.0)
        weights = np.zeros(len(errors))
        weights[kept] = optimize.nnls(system, target)[0]
        weights /= weights.sum()
        if not (slight := kept & (weights < _MIN_WEIGHT)).any():
            return weights
        kept &= ~slight


class RidgeFit(NamedTuple):
    """The surrogate's polynomial, refitted to all runs of some outputs."""

    outputs: np.ndarray  # (k,)
    view: View
    chaos: SparseChaos
    left_out: np.ndarray  # (k, n): the leave-block-out predictions of ``view.t``


class Reduction(NamedTuple):
    """What the members take from a ridge function, and from any earlier fit."""

    basis: np.ndarray  # (d, dim)
    exponents: np.ndarray  # (terms, dim)
    importance: np.ndarray  # (d,): of each input, by which the leading ones are chosen
    errors: np.ndarray  # (k,): its held-out errors, as shares of the variance
    polynomial: RidgePolynomial | None = None  # of k outputs, if it may join the stack as it is
    process: ProcessStart | None = None  # of an earlier fit to one output
    searches: bool = True  # whether the structure of a process is searched for afresh, beside that

    @classmethod
    def of(cls, surrogate: SurrogateRecord, errors: np.ndarray) -> Self:
        basis = surrogate.subspace.basis
        survey = surrogate.subspace.survey
        activity = survey.eigenvectors**2 @ survey.eigenvalues[: survey.eigenvectors.shape[1]]
        importance = (basis**2).sum(axis=1) + activity / (activity.sum() or 1.0)
        polynomial = RidgePolynomial(surrogate.pce, surrogate.trust_radius)
        return cls(basis, surrogate.pce.exponents, importance, errors, polynomial)

    def selected(self, outputs: np.ndarray) -> Self:
        polynomial = self.polynomial and self.polynomial.selected(outputs)
        return self._replace(errors=self.errors[outputs], polynomial=polynomial)


class Fitter:
    """Fits stacks to the outputs of `runs`, sharing the choice of inputs and of their forms."""

    def __init__(self, runs: TrainingData, reduction: Reduction, tick: Callable[[], None]) -> None:
        self.runs = runs
        self.exponents = reduction.exponents
        self.start = reduction.process
        self.searches = reduction.searches
        self.directions = np.round(reduction.basis, 10)  # so that their last bits cannot matter
        few = varies(runs.y.T).sum() <= _FEW_OUTPUTS
        searched, polished, kept = _FULL_EFFORT if few else _SHARED_EFFORT
        if kept < len(runs.blocks):  # do not split a block
            kept = int(np.searchsorted(runs.blocks, runs.blocks[kept]))
        self.effort = Effort(searched, polished, kept, tick)

        order = np.argsort(-np.round(reduction.importance, 6), kind="stable")
        self.columns = np.sort(order[runs.usable_inputs[order]][:MAX_INPUTS])
        self.has_all_inputs = len(self.columns) == runs.usable_inputs.sum()
        sample = runs.quadrature if runs.quadrature.x.size else runs.points
        self.forms, self.power_law_forms = choose_forms(
            sample.x[self.columns], runs.points.x[self.columns]
        )

        offsets = runs.observed - self._mean(runs.observed)
        size = np.abs(offsets).max(axis=1, keepdims=True) + 1e-300  # so that no square overflows
        deviation = size * np.sqrt(self._mean((offsets / size) ** 2))
        self.deviation = np.where(varies(runs.observed.T)[:, None], deviation, np.inf)  # (k, 1)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean (k, 1) of `values` (k, m)."""
        return np.average(values, axis=-1, weights=self.runs.weights, keepdims=True)

    def _errors(self, outputs: np.ndarray, candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
        """A candidate's held-out residuals (k, m), and its errors (k, m + quadrature points).

        The errors are the residuals and tail errors, scaled so that their squares sum to the
        unexplained share of the variance.
        """
        runs = self.runs
        residuals = runs.observed[outputs] - candidate.held_out
        # Inflate only the scatter. The mean residual corrects the mean of the predictor.
        residuals += (candidate.optimism**0.5 - 1) * (residuals - self._mean(residuals))
        at_runs = residuals * np.sqrt(runs.weights / runs.weights.sum())
        in_tails = candidate.tail_errors * np.sqrt(runs.quadrature_weights)
        return residuals, np.hstack([at_runs, in_tails]) / self.deviation[outputs]

    def _unexplained(self, outputs: np.ndarray, candidate: Candidate) -> float:
        """The largest share of the variance that a candidate leaves in any of the outputs."""
        return (self._errors(outputs, candidate)[1] ** 2).sum(axis=1).max()

    def ridge(self, outputs: np.ndarray) -> RidgeFit:
        """Refit the surrogate's terms, in its directions, to some `outputs`.

        The surrogate may owe a high degree to penalties, which this fit lacks. So unless the runs
        are ample, lower degrees are tried too.
        """
        runs = self.runs
        no_inputs = self.columns[:0]
        coordinates = Coordinates.of(
            runs.points, no_inputs, no_inputs, self.directions, runs.word_counts
        )
        view = View.of(runs, runs.y[outputs], coordinates, "none", 1.0)
        no_bases = np.full_like(runs.bases, -1)  # a step changes every direction: do not difference
        half_widths = legendre_half_widths(view.u)
        terms = self.exponents
        fits = []
        while True:
            fit = fit_terms(terms, half_widths, view.u, view.t, no_bases, runs.blocks)
            fits.append(RidgeFit(outputs, view, *fit))
            lower = 3 * terms.max() // 4
            if lower < SAFE_DEGREE or len(runs.weights) > AMPLE_RUNS * len(terms):
                break
            terms = terms[terms.sum(axis=1) <= lower]
        if len(fits) == 1:
            return fits[0]
        errors = [self._unexplained(outputs, view.candidate(f.chaos, f.left_out)) for f in fits]
        return fits[int(np.argmin(errors))]

    def optimism(self, ridge: RidgeFit, surrogate_errors: np.ndarray) -> float:
        """The factor by which the surrogate's directions make a cross-validated error too small.

        It compares the `surrogate_errors` (k,), which allow for the fitting of the directions, with
        the errors of the `ridge`, which do not.
        """
        predicted = ridge.view.link(ridge.left_out[:, : len(self.runs.weights)])
        residuals = (self.runs.observed[ridge.outputs] - predicted) / self.deviation[ridge.outputs]
        ratios = (surrogate_errors + EXACT**2) / (self._mean(residuals**2)[:, 0] + EXACT**2)
        optimism = max(float(ratios.mean()), 1.0)
        if len(self.runs.weights) > 2 * (self.directions.size + len(ridge.chaos.exponents)):
            return min(optimism, _OVERDETERMINED_OPTIMISM)
        return optimism

    def _plausible_optimism(self, ridge: RidgeFit) -> float:
        """The most optimism that overfitting can explain, given the runs that the ridge has spare.

        The search on all runs may find directions that the searches on its folds missed. Their
        errors then say little about the final directions, and must not decide the weights.
        """
        runs = self.runs
        count = count_off_median(runs.observed[ridge.outputs].T).min()
        spare = count - self.directions.size - len(ridge.chaos.exponents)
        if spare < _SPARE_RUNS or runs.related:
            return np.inf
        return _OVERFITTING * (count / spare) ** 2

    def candidates(
        self, ridge: RidgeFit, optimism: float, with_process: bool
    ) -> tuple[list[Candidate], Member]:
        """The members worth stacking, and the Gaussian process that is to scale the intervals."""
        runs = self.runs
        effort = self.effort
        outputs = ridge.outputs
        y = ridge.view.y
        trusted = optimism < _MAX_OPTIMISM

        def view(transform: Transform, forms: np.ndarray, with_directions: bool) -> View:
            directions = self.directions[:, : _MAX_DIRECTIONS if with_directions else 0]
            coordinates = Coordinates.of(
                runs.points, self.columns, forms, directions, runs.word_counts
            )
            return View.of(runs, y, coordinates, transform, optimism if with_directions else 1.0)

        # The ridge polynomial comes first. Its directions represent any inputs that are left out.
        chosen = [replace(ridge.view, optimism=optimism).candidate(ridge.chaos, ridge.left_out)]
        ridge_error = self._unexplained(outputs, chosen[0])
        with_directions = trusted and not self.has_all_inputs
        views = [view("none", self.forms, with_directions)]
        if ridge_error < EXACT or np.isinf(self.deviation[outputs]).any():
            return chosen, distance_process(views[0])

        # Search for a sparse chaos in every view, and keep the best one or two.
        if one_sign := bool((y > 0).all() or (y < 0).all()):
            views.append(view("log", self.forms, with_directions))
        if y.min() > 0 and _NEAR_ONE < y.max() < 1:
            views.append(view("logit", self.forms, with_directions))
        chaos_views = views.copy()
        if (self.power_law_forms != self.forms).any():
            chaos_views.append(
                view("log" if one_sign else "none", self.power_law_forms, with_directions)
            )
        if (self.forms != RAW).any():  # a sum of skewed inputs is simplest in the user's own units
            chaos_views.append(view("none", np.full_like(self.forms, RAW), with_directions))
        chaoses = thread_map(lambda each: ChaosSearch(each, effort), chaos_views)
        best, *others = sorted(chaoses, key=lambda search: search.error)
        chosen.append(best.validated())
        if (chaos_error := self._unexplained(outputs, chosen[1])) < EXACT:
            return chosen, distance_process(views[0])
        if others and others[0].error < _CHAOS_TIE * best.error:
            chosen.append(others[0].validated())
        if not with_process:
            return chosen, distance_process(views[0])

        processes = []
        start = self.start
        if start and start.transform in [each.link.transform for each in views]:
            has_directions = start.coordinates.directions.size > 0
            factor = optimism if has_directions else 1.0
            earlier = View.of(runs, y, start.coordinates, start.transform, factor)
            if runs.is_draft and not self.searches:
                resumed = resumed_process(earlier, effort, start.covariance)
                return [*chosen, resumed], resumed.member
            search = ProcessSearch(earlier, effort, start=start.covariance)
            processes.append(search.grown().validated())

        # Start a process in each view, and grow the best one.
        searches = thread_map(lambda each: ProcessSearch(each, effort), views)
        search = min(searches, key=lambda search: search.error)
        if search.error > _HOPELESS * chaos_error:
            return chosen, distance_process(views[0])
        search = with_jumps(search)
        if search.view.is_scarce and len(self.columns) >= _MANY_INPUTS:
            # One fold cannot tell whether a plain process is better, so leave that to the weights.
            chosen.append(ProcessSearch(search.view, effort, warped=False).validated())
        # Directions are worth trying even if overfitted, when they beat the process despite that.
        without_tails = chosen[0]._replace(tail_errors=0 * chosen[0].tail_errors)
        at_runs = self._unexplained(outputs, without_tails)
        if self.has_all_inputs and at_runs < (_NEAR_RIDGE if trusted else 1) * search.error:
            ridge_view = view(search.view.link.transform, self.forms, True)
            search = min(search, ProcessSearch(ridge_view, effort), key=lambda each: each.error)
            chosen.append(ChaosSearch(ridge_view, effort).validated())
        processes.append(search.grown().validated())
        process = min(processes, key=lambda each: self._unexplained(outputs, each))
        if runs.is_ample and self._unexplained(outputs, process) > chaos_error:
            # Leave out the process, which is worse than the chaos and the slowest to evaluate.
            return chosen, distance_process(views[0])
        return [*chosen, *processes], process.member

    def stack(
        self, ridge: RidgeFit, optimism: float, with_process: bool = True,
        surrogate: Candidate | None = None,
    ) -> tuple[Stack, CrossValidation]:  # fmt: skip
        """Fit the stack for the outputs of `ridge`. They share members, but not weights.

        The `surrogate` joins them only if it is clearly best, as its errors are less well known.
        """
        runs = self.runs
        outputs = ridge.outputs
        chosen, process = self.candidates(ridge, optimism, with_process)
        least = min(self._unexplained(outputs, each) for each in chosen)
        if surrogate and self._unexplained(outputs, surrogate) < _CLEARLY_BEST * least:
            chosen.append(surrogate)
        limits = value_limits(runs.y[outputs], runs.observed[outputs])
        chosen = [each._replace(held_out=np.clip(each.held_out, *limits)) for each in chosen]
        by_member = [(c.held_out, c.tail_errors, *self._errors(outputs, c)) for c in chosen]
        parts = [np.array(part) for part in zip(*by_member, strict=True)]  # each (members, k, ...)
        # Tail errors have no known sign, so they are all positive: members cannot cancel them.
        plausible = self._plausible_optimism(ridge)
        discounts = np.sqrt([[min(plausible / each.optimism, 1.0)] for each in chosen])
        weights = np.transpose([simplex_weights(discounts * e) for e in parts[-1].swapaxes(0, 1)])
        values, tails, residuals, errors = (np.einsum("ck,ckn->kn", weights, p) for p in parts)
        # Allow for having chosen the weights on the same errors (Akaike's final prediction error).
        m = len(runs.weights)
        free = min(len(chosen) - 1, m // 2)
        unexplained = (errors**2).sum(axis=1) * (m + free) / (m - free)
        used = np.flatnonzero(weights.any(axis=1))
        intervals = ConformalIntervals.calibrate(process, runs, values, residuals)
        members = tuple(chosen[i].member for i in used)
        stack = Stack(outputs, limits, intervals, members, weights[used])
        if runs.quadrature_weights.size:
            stack, unexplained = self._revised(stack, unexplained)
        tail_error = (tails * runs.quadrature_weights).sum(axis=1)
        residuals, unexplained = self._allowing_for_luck(residuals, unexplained)
        return stack, CrossValidation(values, residuals, unexplained, tail_error)

    def _allowing_for_luck(
        self, residuals: np.ndarray, unexplained: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Inflate the errors if a few runs have chosen among many inputs, but not past a mean's."""
        scarcity = len(self.columns) / (_LUCKY_INPUTS * len(self.runs.weights))
        factors = np.maximum(np.minimum(scarcity, 1 / (unexplained + 1e-300)), 1.0)
        scatter = residuals - self._mean(residuals)
        return residuals + (factors[:, None] ** 0.5 - 1) * scatter, factors * unexplained

    def _revised(self, stack: Stack, unexplained: np.ndarray) -> tuple[Stack, np.ndarray]:
        """Revise a stack's limits and `unexplained` (k,) by its values at the quadrature points."""
        deviation = self.deviation[stack.outputs]
        weights = self.runs.quadrature_weights
        no_limits = np.full_like(stack.limits, np.inf) * [[[-1]], [[1]]]
        values = replace(stack, limits=no_limits)(self.runs.quadrature)
        # Do not clip an exact fit: if it passes a limit, then the limit is wrong.
        excess = [(stack.limits[0] - values).max(axis=1), (values - stack.limits[1]).max(axis=1)]
        wrong = (unexplained < EXACT**2) & (excess > EXACT**0.5 * deviation[:, 0])
        limits = np.where(wrong[:, :, None], no_limits, stack.limits)
        values = np.clip(values, *limits)
        # A few runs underestimate the variance of a skewed output. Use the predictor's if larger.
        offsets = (values - (values * weights).sum(axis=1, keepdims=True)) / deviation
        variance = (offsets**2 * weights).sum(axis=1) + np.minimum(unexplained, 0.5)
        return replace(stack, limits=limits), unexplained / np.maximum(variance, 1.0)


Fitted = tuple[tuple[Ensemble, ...], CrossValidation]


def joined(fits: Sequence[tuple[Ensemble, CrossValidation]]) -> Fitted:
    """Collect stacks of different outputs, with their cross-validation in the outputs' order."""
    stacks, results = zip(*fits, strict=True)
    order = np.argsort(np.concatenate([stack.outputs for stack in stacks]))
    fields = (np.concatenate(parts)[order] for parts in zip(*results, strict=True))
    return stacks, CrossValidation(*fields)


def fit_stacks(runs: TrainingData, reduction: Reduction, tick: Callable[[], None]) -> Fitted:
    """Fit a stack to each varying output, and one to all constant outputs."""
    varying = varies(runs.y.T)
    errors = reduction.errors
    fitter = Fitter(runs, reduction, tick)

    def fit(outputs: np.ndarray) -> tuple[Stack, CrossValidation]:
        ridge = fitter.ridge(outputs)
        itself = None
        first = outputs[0]
        is_trusted = varying[first] and _TRUSTED_ERRORS[0] < errors[first] < _TRUSTED_ERRORS[1]
        if reduction.polynomial and is_trusted:
            mean_square = errors[first] * fitter.deviation[first, 0] ** 2
            polynomial = reduction.polynomial.selected(outputs)
            own_runs = runs.selected(outputs)
            itself = surrogate_candidate(own_runs, reduction.basis, polynomial, mean_square)
        optimism = fitter.optimism(ridge, errors[outputs])
        stack, result = fitter.stack(ridge, optimism, surrogate=itself)
        # If a fold of the surrogate had to extrapolate, the stack will have to at new points too.
        # So its reported error must be at least the surrogate's.
        if optimism == _OVERDETERMINED_OPTIMISM:
            result = result._replace(unexplained=np.maximum(result.unexplained, errors[outputs]))
        return stack, result

    groups = [*np.flatnonzero(varying)[:, None], np.flatnonzero(~varying)]
    return joined([fit(outputs) for outputs in groups if len(outputs)])
