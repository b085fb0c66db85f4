"""Choosing the dimension and the directions of a ridge function by cross-validation.

The runs are cut into folds. For each fold, ridge functions of dimension 1, 2, ... are fitted to
the other runs, directions and all, and then predict that fold. Each dimension starts from the one
before it, and has up to three kinds of candidate (see `Kind`). The simplest candidate that no other
clearly beats is refitted to all runs.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gas._base.algebra.frames import MAX_ACTIVE, extended
from gas._fitting.ridge.candidates import (
    MIN_DIRECTION_GAIN,
    FoldFit,
    Kind,
    Options,
    RidgeCandidate,
    best_by_dim,
    choose,
    clearly_beats,
)
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.degree import MAX_CHOSEN, TrustedFit, top_degree
from gas._fitting.ridge.directions import DirectionFitter, has_runs_for, is_scarce, polished
from gas._fitting.ridge.ridge import Penalty, Ridge

_POOR = 0.3  # an error at which a direction may show its worth only together with the next (tuned)
_NEAR_LOSS = 1.1  # a start whose loss is within this factor of a fit may overtake it (tuned)
_NOVELTY = 0.5  # a wider fit's direction within 30° of the span so far is passed over
_FINAL_TERMS = 250  # of the final polynomial, which is fitted only once
_PADDED_TERMS = 1000  # the same, counting those that are held at zero
_MORE_DEGREES = 4  # that the final polynomial may have beyond the search's (tuned)
# A single fold trains on at most max(2048, 50·d, n / 4) runs. More would only cost time.
_TRAINING_RUNS = 2048
_RUNS_PER_INPUT = 50
_FOLD_RUNS = 4096  # the most that judge a fold's fits, and that each of several folds trains on
_QUARTERS = 4  # a single fold is the last quarter of the sample


class SearchResult(NamedTuple):
    """The `chosen` candidate, and its refit to all runs."""

    chosen: RidgeCandidate
    ridge: Ridge  # it has fewer directions than were asked for if more only overfit
    frame: np.ndarray  # (d, r): its directions, the steepest first, then those of wider fits
    top_degree: int  # the highest that the final polynomial may have
    penalty: Penalty  # for that polynomial
    errors_by_dim: np.ndarray  # (dimensions tried, k): the held-out error at dimension 1, 2, ...
    optimism: np.ndarray  # (k,): how much choosing among the candidates lowered the held-out error
    fold_starts: np.ndarray  # the first group of each fold

    def folds(self, groups: np.ndarray) -> np.ndarray:
        """Which of several folds (n,) has a fit that has not seen each of the `groups` (n,)."""
        return np.maximum(np.searchsorted(self.fold_starts, groups, "right") - 1, 0)

    def held_out(self, z: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Predictions (k, n) at runs `z` (d, n), each by a function that has not seen its group."""
        values = np.empty((len(self.optimism), len(groups)))
        folds = self.folds(groups)
        for i, fit in enumerate(self.chosen.fits):
            values[:, folds == i] = fit.function(fit.directions.T @ z[:, folds == i])
        return values


class _CrossValidation:
    """The folds, and the candidates so far. All folds go through the dimensions together."""

    def __init__(self, data: RidgeData, options: Options) -> None:
        d, n = data.z.shape
        self.options = options
        # A fold is a stretch of the sample. A stretch of a Sobol' sequence is evenly spread, which
        # every fifth point is not.
        groups = np.unique(data.groups[data.swept :])
        parts = max(options.folds, _QUARTERS)
        self.fold_starts = groups[np.arange(parts) * len(groups) // parts][-options.folds :]
        fold_of_run = np.searchsorted(self.fold_starts, data.groups, "right") - 1
        most = _FOLD_RUNS if options.folds > 1 else max(_TRAINING_RUNS, _RUNS_PER_INPUT * d, n // 4)
        self.fitters = []
        self.held = []
        for fold in range(options.folds):
            rows = np.flatnonzero(fold_of_run != fold)[:most]
            self.fitters.append(DirectionFitter(data.part(rows), options.frames(rows)))
            held = np.flatnonzero(fold_of_run == fold)[: max(most, _FOLD_RUNS)]
            self.held.append(data.part(held))
        self.candidates: list[RidgeCandidate] = []
        self.rank = 0 if data.wide else min(len(data.y), d, options.dim or options.max_linear)
        for dim in range(1, self.rank + 1):
            self.add(Kind.LINEAR, [fitter.linear(dim) for fitter in self.fitters])

    def add(self, kind: Kind, fits: list[TrustedFit]) -> None:
        """Judge each fold's fit on its held-out runs. Related runs are judged together."""
        kept = []
        sums = []
        for fit, held in zip(fits, self.held, strict=True):
            ridge = fit.ridge
            judged = held.root > 0
            settings = ridge.ordered(), ridge.degree, ridge.penalty
            kept.append(FoldFit(ridge.directions, fit.function, *settings))
            residuals = held.y - fit.function(held.products.along(ridge.directions))
            firsts = np.unique(held.groups[judged], return_index=True)[1]
            sums.append(np.add.reduceat((residuals**2 * held.weights)[:, judged], firsts, axis=1))
        self.fold_of_group = np.repeat(np.arange(len(sums)), [part.shape[1] for part in sums])
        mean_weight = sum(held.weights.sum() for held in self.held) / len(self.fold_of_group)
        self.candidates.append(RidgeCandidate(kind, ridge.dim, kept, np.hstack(sums) / mean_weight))

    def add_dimensions(self) -> None:
        """Add the candidates of dimension 1, 2, ..., until further ones gain nothing."""
        options = self.options
        train = self.fitters[0].data
        fits: list[Ridge] = []
        last = min(len(train.z), MAX_ACTIVE + 1, max((train.count - train.swept) // 3, 1))
        # Given directions need no search, so they can also be tried in higher dimensions.
        further = set() if options.optimise else {self.rank, options.dim or 1}
        for dim in sorted(further.union(range(1, last + 1))):
            given = []
            if self.fitters[0].frames and (is_scarce(train, dim) or not options.optimise):
                self.add(Kind.GIVEN, given := [fitter.given(dim) for fitter in self.fitters])
            if options.optimise:
                fits = self._add_optimised(fits)
            best = best_by_dim(self.candidates, options)[dim]
            if best.kind == Kind.GIVEN and train.wide:  # the others have no penalty, and overfit
                fits = [fit.ridge for fit in given]
            error = best.error.max()
            # Two directions may pay where one does not, if there are runs enough to tell.
            can_tell = has_runs_for(train, dim + 2) or (error > _POOR and not train.wide)
            more_to_find = error > MIN_DIRECTION_GAIN and dim < options.complete
            patient = can_tell and more_to_find and not options.dim
            ahead = dim - (options.dim or choose(self.candidates, options).dim)
            if dim >= options.least_tried and ahead >= (2 if patient else 1):
                break

    def _add_optimised(self, narrow: list[Ridge]) -> list[Ridge]:
        """Add the fits with one direction more than the `narrow` ones, and return them."""
        pairs = itertools.zip_longest(self.fitters, narrow)
        fits = [fitter.widened(last, []) for fitter, last in pairs]
        self.add(Kind.OPTIMISED, fits)
        wider = [fit.ridge for fit in fits]
        best = best_by_dim(self.candidates, self.options)
        if not (narrow and clearly_beats(best[wider[0].dim], best[narrow[0].dim])):
            return wider
        # The gain may only show that the narrow fits were stuck in a local minimum. If the steepest
        # directions of a wider fit do nearly as well as they, start again from those.
        starts = [ridge.ordered()[:, :-1] for ridge in wider]
        if any(
            Ridge(old.data, start, old.degree, old.penalty).loss < _NEAR_LOSS * old.loss
            for old, start in zip(narrow, starts, strict=True)
        ):
            penalties = [ridge.penalty for ridge in wider]
            self.add(
                Kind.OPTIMISED,
                list(map(DirectionFitter.sharpened, self.fitters, starts, penalties)),
            )
        return wider

    def optimism(self, chosen: RidgeCandidate) -> np.ndarray:
        """The rise in error if each fold is judged by the candidate that the others choose."""
        nested = chosen.squares.copy()
        for fold in range(len(self.held) if len(self.held) > 1 else 0):
            own = self.fold_of_group == fold
            others = [one._replace(squares=one.squares[:, ~own]) for one in self.candidates]
            theirs = choose(others, self.options).fits
            nested[:, own] = next(c for c in self.candidates if c.fits is theirs).squares[:, own]
        # Luck explains about two standard errors at most. More is one fold's poor choice.
        luck = 2 * chosen.squares.std(axis=1) / np.sqrt(nested.shape[1])
        return np.clip(nested.mean(axis=1) - chosen.error, 0.0, luck)


def _refitted(whole: DirectionFitter, chosen: RidgeCandidate) -> Ridge:
    """The `chosen` candidate's fit to all runs, which starts from where the folds ended."""
    if chosen.kind != Kind.OPTIMISED:
        return (whole.linear if chosen.kind == Kind.LINEAR else whole.given)(chosen.dim).ridge
    data = whole.data
    first = chosen.fits[0]
    penalty = replace(first.penalty, scatter=Penalty.initial(data).scatter)
    if len(chosen.fits) == 1 and (data.wide or not is_scarce(data, chosen.dim)):
        return polished(data, first.directions, first.degree, penalty)
    # All runs together may find a minimum that the folds missed.
    last = Ridge(data, first.steepest[:, :-1], first.degree, penalty) if chosen.dim > 1 else None
    return whole.widened(last, [fit.directions for fit in chosen.fits]).ridge


def search(data: RidgeData, options: Options) -> SearchResult:
    """Find the ridge function that best predicts held-out runs."""
    validation = _CrossValidation(data, options)
    validation.add_dimensions()
    chosen = choose(validation.candidates, options)
    best = best_by_dim(validation.candidates, options) | {chosen.dim: chosen}
    whole = DirectionFitter(data, options.frames(np.arange(len(data.root))))
    ridge = _refitted(whole, chosen)
    dim = options.dim or chosen.dim

    frame = whole.frames[0] if chosen.kind == Kind.GIVEN else ridge.ordered()
    if dim == chosen.dim:
        for wider in range(dim + 1, max(best) + 1):
            frame = extended(frame, best.get(wider, chosen).fits[0].steepest, wider, _NOVELTY)
    # If more directions were tried and overfitted, they stay in the subspace but get no terms.
    used = chosen.dim if chosen.dim < max(best) else dim
    top = top_degree(used, data.count, _FINAL_TERMS)
    if used == chosen.dim:
        more = 0 if chosen.kind == Kind.LINEAR else MAX_CHOSEN if used == 1 else _MORE_DEGREES
        top = min(top, ridge.degree + more)
    while used < dim and top > 1 and math.comb(dim + top, dim) > _PADDED_TERMS:
        top -= 1
    penalty = replace(ridge.penalty, used=used)
    errors = np.array([best.get(size, chosen).error for size in range(1, max(best) + 1)])
    optimism = validation.optimism(chosen)
    return SearchResult(
        chosen, ridge, frame, top, penalty, errors, optimism, validation.fold_starts
    )
