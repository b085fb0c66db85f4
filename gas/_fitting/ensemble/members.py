"""Searching for the structure of a sparse chaos and of a process.

A number marked "tuned" has no derivation: it was set on the tuning models of ``make accuracy``.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from gas._base.algebra.frames import eigenpairs
from gas._base.algebra.linear import product
from gas._base.threads import thread_map
from gas._fitting.ensemble.blocks import BlockInverse
from gas._fitting.ensemble.gaussian_process import Covariance, GaussianProcess
from gas._fitting.ensemble.likelihood import Likelihood
from gas._fitting.ensemble.sparse import SparseChaos, fit_terms, half_ranges, select_terms
from gas._fitting.ensemble.views import Candidate, Effort, Member, View
from gas._kernels.fitting.covariance import MATERN_52, SQUARED_EXPONENTIAL

EXACT = 1e-9  # a share of the variance that is not worth lowering
_STEPS, _FEWER_STEPS = 15, 8  # from a new start, and from a nearby optimum (tuned)
_MAX_DIRECTIONS, _RUNS_PER_WEIGHT = 4, 3  # beyond these, fitted directions overfit (tuned)
_USEFUL = 0.9  # the share of the error that a move may leave, to be kept (tuned)
_MISSED = 0.25  # of the first fold's gain in likelihood: with less, a fold's search has failed
_AMPLE = 4  # times the runs that terms are chosen on: so few seen runs cannot flatter the rest
_GUIDE_RUNS = 128
# Starting values, which only decide how many steps a fit takes.
_FIRST_SCALE, _FIRST_NUGGET, _BESIDE_RIDGE = 0.5, 1e-2, 0.2
_SMOOTH_STRETCH, _DIRECTION_SCALE, _RIDGE_VARIANCE = 2.0, 1.5, 3.0
_JOINT_SHRINK = (0.6, 0.9)  # of the inputs' scales, as the first or a later direction joins them

Move = Callable[[Likelihood], Covariance]


class ChaosSearch:
    """The sparse chaos of one view. Its `error` is flattered, as the terms have seen the runs."""

    def __init__(self, view: View, effort: Effort) -> None:
        self.view, self.effort, self.halves = view, effort, half_ranges(view.u)
        self.chaos, self.t = self._fitted(np.arange(min(len(view.bases), effort.kept)))
        rows = np.arange(len(view.weights))
        self.error = view.error(self.t[:, rows], rows)

    def _fitted(self, rows: np.ndarray) -> tuple[SparseChaos, np.ndarray]:
        view, bases = self.view, self.view.bases[rows]
        if view.related:  # a group's runs share most of their residual, as a sweep's do
            bases = np.searchsorted(view.blocks, view.blocks[rows])
            bases[bases == rows] = -1
        bases = np.where(bases < 0, -1, np.searchsorted(rows, bases))
        terms = select_terms(view.u[:, rows], self.halves, view.target[rows], bases)
        self.effort.tick()
        return fit_terms(terms, self.halves, view.u, view.t, view.bases, view.blocks)

    def validated(self) -> Candidate:
        view, t, kept = self.view, self.t.copy(), self.effort.kept
        folds = view.folds(kept, kept) if t.shape[1] < _AMPLE * kept else []
        for fold, fit in zip(
            folds, thread_map(self._fitted, [one[0] for one in folds]), strict=True
        ):
            t[:, fold[1]] = view.unseen(fold, fit[1], self.t)
        return view.candidate(self.chaos, t)


def ridge_polynomial(view: View, exponents: np.ndarray) -> tuple[SparseChaos, np.ndarray]:
    """The terms `exponents` (P, q) fitted to all runs, and its left-out predictions (k, n)."""
    independent = np.full_like(view.bases, -1)  # a step changes every one of a few directions
    return fit_terms(exponents, half_ranges(view.u), view.u, view.t, independent, view.blocks)


def _first_covariance(view: View) -> Covariance:
    q, r = len(view.u), view.coordinates.directions.shape[1]
    scales = np.full(q, _FIRST_SCALE / q**0.5 * (_BESIDE_RIDGE if r else 1.0))
    scales[q - r :] = _FIRST_SCALE
    return Covariance(MATERN_52, scales, np.zeros(q), np.zeros((q, 0)), _FIRST_NUGGET, 0.0)


def posterior(kind: Covariance, view: View, n: int) -> tuple[GaussianProcess, np.ndarray]:
    """The process through the first n runs, and their predictions (k, n) without their blocks."""
    features, t = kind.features(view.u[:, :n]), view.t[:, :n]
    while (white := kind.factor(features)[0]) is None:
        kind = dataclasses.replace(kind, nugget=10 * kind.noise)
    weights = product(product(white, t.T).T, white)
    defect = t - kind.noise * weights - GaussianProcess(kind, features, weights)(view.u[:, :n])
    weights += product(product(white, defect.T).T, white)  # wins back lost digits
    process = GaussianProcess(kind, features, weights)
    # Starting from its own values at the runs counts the rounding that is left.
    exact = process(view.u[:, :n]) + kind.noise * weights
    return process, exact - BlockInverse(white, view.blocks).times(weights)


def plain_process(view: View) -> Member:
    """An unfitted process on a few runs, whose variance only says how far a point is from them."""
    process = posterior(_first_covariance(view), view, _GUIDE_RUNS)[0]
    return Member(view.coordinates, process, view.link)


def _with_smoothness(smoothness: int) -> Move:
    def move(fit: Likelihood) -> Covariance:
        old, smooth = fit.covariance, smoothness == SQUARED_EXPONENTIAL
        stretch = _SMOOTH_STRETCH if smooth else 1 / _SMOOTH_STRETCH
        return dataclasses.replace(
            old,
            smoothness=smoothness,
            scales=old.scales * stretch,
            directions=old.directions * stretch,
            nugget=10 * old.nugget + 1e-8 if smooth else old.nugget,
        )

    return move


def _with_directions(count: int, separate: bool) -> Move:
    """Add the process's own steepest directions, of those that it has not got."""

    def move(fit: Likelihood) -> Covariance:
        old, slopes = fit.covariance, fit.slopes_at_runs()
        for known in np.linalg.qr(old.directions)[0].T:
            slopes -= np.outer(known, np.einsum("q,qn->n", known, slopes))
        new, later = eigenpairs(product(slopes, slopes.T))[1][:, :count], old.directions.size > 0
        squares = np.einsum("qr,q->r", new**2, old.scales**2) + 1e-4 * (old.directions**2).sum()
        new = new * np.sqrt(squares) * (1.0 if later else _DIRECTION_SCALE)
        return dataclasses.replace(
            old,
            directions=np.hstack([old.directions, new]),
            scales=old.scales * (1.0 if separate else _JOINT_SHRINK[later]),
            ridge_variance=old.ridge_variance or _RIDGE_VARIANCE * separate,
            nugget=old.nugget + 10 * old.noise,
        )

    return move


class ProcessSearch:
    """The process of one view, grown by moves that lower its `error` on the first fold."""

    def __init__(self, view: View, effort: Effort) -> None:
        self.view, self.effort, self.target = view, effort, view.target
        self.folds = view.folds(effort.searched, effort.kept)
        self.fit = self.start = self._fitted(_first_covariance(view), self.folds[0][0], _STEPS)
        self.error = self._error(self.fit)
        self.moves: list[Move] = []

    def _fitted(self, start: Covariance, rows: np.ndarray | slice, steps: int) -> Likelihood:
        u, y = self.view.u[:, rows], self.target[rows]
        while np.isinf((fit := Likelihood(start, u, y)).loss):
            start = dataclasses.replace(start, nugget=10 * start.noise)
        self.effort.tick()
        return fit.improved(steps)

    def _error(self, fit: Likelihood) -> float:
        (train, held), view = self.folds[0], self.view
        weights = product(product(fit.white, view.t[:, train].T).T, fit.white)
        t = GaussianProcess(fit.covariance, fit.features, weights)(view.u[:, held])
        # A few runs decide a mean square, so give the others a say as well.
        return float(np.sqrt(view.error(t, held) * view.error(t, held, power=1)))

    def _tried(self, moves: list[Move], useful: float = _USEFUL) -> bool:
        """Keep the best of `moves` if it leaves less than a `useful` share of the error."""
        if self.error < EXACT:
            return False
        fits = thread_map(
            lambda move: self._fitted(move(self.fit), self.folds[0][0], _STEPS), moves
        )
        errors = [self._error(fit) for fit in fits]
        best = int(np.argmin(errors))
        if better := errors[best] < useful * self.error:
            self.fit, self.error = fits[best], errors[best]
            self.moves.append(moves[best])
        return better

    def grown(self) -> Self:
        """Choose the smoothness, add directions while they pay, and choose the smoothness again."""
        smooth, (q, n) = self._tried([_with_smoothness(SQUARED_EXPONENTIAL)], 1.0), self.fit.u.shape
        self.start, self.moves = self.fit, []
        most = min(n // (_RUNS_PER_WEIGHT * q), q, _MAX_DIRECTIONS) if q > 1 else 0
        if most:
            self._tried([_with_directions(1, separate) for separate in (False, True)])
        # Two directions may pay where one does not.
        while (r := self.fit.covariance.directions.shape[1]) < most and most > 1:
            kinds = [bool(self.fit.covariance.ridge_variance)] if r else [False, True]
            if not self._tried([_with_directions(min(most - r, 2), kind) for kind in kinds]):
                break
        if self.moves:
            self._tried([_with_smoothness(MATERN_52 if smooth else SQUARED_EXPONENTIAL)])
        return self

    def _repeated(self, rows: np.ndarray) -> Covariance:
        """The same moves on other `rows`."""
        fit = plain = self._fitted(self.start.covariance, rows, _FEWER_STEPS)
        for move in self.moves:
            fit = self._fitted(move(fit), rows, _STEPS)
        if plain.loss - fit.loss < _MISSED * (self.start.loss - self.fit.loss):
            # To miss what the first fold found says nothing of the final fit, which has found it.
            fit = self._fitted(self.fit.covariance, rows, _STEPS)
        return fit.covariance

    def validated(self) -> Candidate:
        view, kept, rows = self.view, self.effort.kept, slice(self.effort.polished)

        def fitted(train: np.ndarray | None) -> tuple[GaussianProcess, np.ndarray]:
            kind = self.fit.covariance
            if train is None:
                kind = self._fitted(kind, rows, _FEWER_STEPS).covariance
            elif train is not self.folds[0][0]:
                kind = self._repeated(train)
            return posterior(kind, view, kept)

        (process, final), *fits = thread_map(fitted, [None, *(train for train, _ in self.folds)])
        pairs = zip(self.folds, fits, strict=True)
        unseen = [view.unseen(fold, left_out, final) for fold, (_, left_out) in pairs]
        others = process(view.u[:, kept : len(view.weights)])
        return view.candidate(process, np.hstack([*unseen, others]))
