"""Choosing the dimension and degree by cross-validation that refits the directions in each fold."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gas._base.algebra.frames import MAX_ACTIVE, eigenpairs, extended
from gas._fitting.ridge.fit import Fit
from gas._fitting.ridge.penalised import Penalised, Penalty, first_fit, relaxed
from gas._fitting.ridge.ridge import TrainingSet
from gas._fitting.ridge.starts import Starts, linear_fit

NOVELTY = 0.01  # of a fitted direction: the least part that must be new for it to join a frame
_DEGREES = (3, 2, 4, 5, 6, 8, 10, 12, 1)
_STEPS = 15
_MAX_TERMS = 170
_MAX_PADDED_TERMS = 1000
_FOLD_RUNS = 4000
FINAL_RUNS = 2**15
_SCORED_VALUES = 10**5


@dataclass(frozen=True, eq=False)
class Candidate:
    """One dimension and degree: each fold's fit, and the held-out squared errors (k, groups).

    A `plain` one is ridge regression, cut down to that dimension. For `tame`, see `Penalised.fit`.
    """

    dim: int
    degree: int
    plain: bool
    tame: bool
    fits: list[Fit]
    errors: np.ndarray
    penalties: tuple[Penalty, ...] = ()

    @functools.cached_property
    def error(self) -> np.ndarray:
        return self.errors.mean(axis=1)

    @property
    def log_error(self) -> float:
        return float(np.log(self.error + 1e-6 * self.error.max() + 1e-18).mean())


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The outcome of a search."""

    fit: Fit  # to all the runs
    plain: bool
    fold_fits: list[Fit]  # fit i has not seen the groups whose number is i modulo their number
    optimism: np.ndarray  # (k,): how much choosing among the candidates lowered the held-out error
    further: np.ndarray  # (d, r): the directions of the widest fit tried
    errors_by_dim: np.ndarray  # (dimensions tried, k): the held-out error at dimension 1, 2, ...


def held_out(fits: list[Fit], z: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each run's prediction (k, n) by the fold's fit that has not seen its group."""
    values, folds = np.empty((fits[0].coefficients.shape[1], z.shape[1])), groups % len(fits)
    for i, fit in enumerate(fits):
        values[:, folds == i] = fit(z[:, folds == i])
    return values


class _Fold:
    """Some of the runs, and the fits to them."""

    def __init__(self, runs: TrainingSet, gradients: np.ndarray | None, rows: np.ndarray) -> None:
        self.runs = runs.part(rows)
        self.scatter = self.runs.z @ self.runs.z.T
        self.level, self.slopes, self.strength = linear_fit(self.runs)
        self.trend = np.linalg.svd(self.slopes, full_matrices=False)[0]
        self.frame: np.ndarray | None = None
        if gradients is not None:
            b = np.nan_to_num(gradients[rows]).reshape(-1, len(runs.z))
            self.frame = eigenpairs(b.T @ b)[1]
        self.last: Penalised | None = None  # the best fit of the dimension before

    @functools.cached_property
    def starts(self) -> Starts:
        return Starts(self.runs)

    def plain(self, dim: int) -> Fit:
        return Fit.linear(self.level, self.slopes, self.trend[:, :dim])

    def begin(self, directions: np.ndarray, degree: int) -> Penalised:
        dim = directions.shape[1]
        if self.frame is not None or dim == len(directions):  # nothing moves, so α does the work
            fixed = directions if self.frame is None else self.frame[:, :dim]
            return first_fit(self.runs, fixed, degree, 0.0)
        if self.last is None:
            return first_fit(self.runs, directions, degree, min(self.strength, len(self.runs)))
        return relaxed(self.last, directions, degree)

    def settle(self, fit: Penalised) -> Penalised:
        return fit.settled(_STEPS, self.frame is None)[0]

    def best_of(self, starts: Iterable[Penalised]) -> Penalised:
        """Take two steps from each start, and go on with the most promising."""
        tried = (start.settled(2, self.frame is None) for start in starts)
        return self.settle(min(tried, key=lambda pair: pair[1])[0])

    def refitted(self, candidate: Candidate) -> Fit:
        """The fit to these runs that goes on from where the candidate's folds ended."""
        runs, degree = self.runs, candidate.degree
        if candidate.plain:
            return self.plain(candidate.dim)
        if self.frame is not None:
            return self.widened(candidate.dim, degree).fit(False, candidate.tame)
        ends = zip(candidate.fits, candidate.penalties, strict=True)
        starts = (Penalised(runs, self.scatter, fit.directions, degree, held) for fit, held in ends)
        return self.best_of(starts).fit(True, candidate.tame)

    def widened(self, dim: int, degree: int) -> Penalised:
        """The best fit with one more direction than the last."""
        d = len(self.trend)
        if self.frame is not None or dim == d:
            return self.best_of([self.begin(np.eye(d)[:, :dim], degree)])
        if self.last is None:
            known, residuals = np.zeros((d, 0)), self.runs.y - self.plain(d)(self.runs.z)
        else:
            known, residuals = self.last.directions, self.last.residuals
        trend = np.linalg.svd(self.runs.z @ residuals.T, full_matrices=False)[0][:, 0]
        vectors = [trend if known.size else self.trend[:, 0]]
        vectors += self.starts.proposals(residuals, known)
        starts: list[np.ndarray] = []
        for vector in vectors:
            start = extended(known, vector[:, None], dim, NOVELTY)
            if all(abs(start[:, -1] @ other[:, -1]) < 0.9 for other in starts):
                starts.append(start)
        return self.best_of(self.begin(start, degree) for start in starts)


def _beats(
    new: np.ndarray, old: np.ndarray, least: np.ndarray, standard_errors: float = 1.5
) -> np.ndarray:
    """Whether each output's squared errors (k, n) fell by `least` (k,), and beyond chance."""

    def clear(fall: np.ndarray, factor: float) -> np.ndarray:
        return fall.mean(axis=1) > factor * fall.std(axis=1) / math.sqrt(fall.shape[1])

    fall = old - new
    # With heavy tails one run sets both the fall and its standard error. A large fall is then
    # believed if the errors' roots or logarithms, in which the other runs have a say, bear it out.
    large = fall.mean(axis=1) > 0.3 * old.mean(axis=1)
    broad = clear(np.sqrt(old) - np.sqrt(new), 2.0) | clear(
        np.log((old + 1e-18) / (new + 1e-18)), 3.0
    )
    sure = (
        clear(fall, standard_errors) | (large & broad) | (new.mean(axis=1) < old.mean(axis=1) / 5)
    )
    return sure & (fall.mean(axis=1) > least + 1e-18)


def _pick(
    candidates: list[Candidate], rows: np.ndarray | slice, dim: int | None, gradients: bool
) -> Candidate:
    """The simplest candidate that the best does not clearly beat on `rows`.

    The linear fit comes first in `candidates`. Fitted directions must clearly beat it, and those
    of `gradients` must not lose to it. With `dim`, that dimension counts as the simplest.
    """
    errors = {candidate: candidate.errors[:, rows] for candidate in candidates}
    linear = errors[candidates[0]]
    level = linear.mean(axis=1)

    # Outputs share their directions, so an exact one may have to give up a little to the others.
    slack = 1e-4 * level.max() if len(level) > 1 else 0.0

    def eligible(c: Candidate) -> bool:
        if _beats(linear, errors[c], 0.03 * level + max(slack, 1e-12), 2.0).any():
            return False
        return c.plain or gradients or bool(_beats(errors[c], linear, 0.01 * level, 2.0).any())

    def complexity(c: Candidate) -> tuple[int, ...]:
        return c.plain and gradients, -c.dim if dim else c.dim, c.degree, not c.plain

    safe = sorted(filter(eligible, candidates), key=complexity)
    if gradients and not safe[0].plain:
        safe = [c for c in safe if not c.plain]
    best = min(safe, key=lambda c: np.log(errors[c].mean(axis=1) + slack + 1e-18).sum())
    for candidate in safe:
        error = errors[candidate].mean(axis=1)
        least = 0.03 * error
        if candidate.dim < best.dim:
            least = np.maximum(0.05 * error, np.minimum(0.002, 0.05 * level))
        if not _beats(errors[best], errors[candidate], least + slack).any():
            return candidate
    return best


def _degrees(dim: int, n: int, padded: int) -> list[int]:
    """The degrees that n runs support, in the order in which to try them."""
    return [
        degree
        for degree in _DEGREES
        if math.comb(dim + degree, dim) <= min(n / 2 if degree > 1 else n - 1, _MAX_TERMS)
        and math.comb(padded + degree, degree) <= _MAX_PADDED_TERMS
    ]


class _Search:
    """All folds go through the dimensions and degrees together."""

    def __init__(
        self, runs: TrainingSet, gradients: np.ndarray | None, groups: np.ndarray,
        trusted: np.ndarray, dim: int | None,
    ) -> None:  # fmt: skip
        k, d, n = len(runs.y), len(runs.z), groups[-1] + 1
        self.dim, self.given, rows = dim, gradients is not None, np.flatnonzero(trusted)
        # Leaving out a fifth of a small table would overstate the error of the whole.
        count = min(n, 10 if n < max(8 * d, 20) and d <= 100 else 5)
        self.folds = [
            _Fold(runs, gradients, rows[groups[rows] % count != i][:_FOLD_RUNS])
            for i in range(count)
        ]
        enough = max(_SCORED_VALUES // k, _FOLD_RUNS, np.searchsorted(groups, count))
        self.scored = runs.part(slice(enough))
        self.groups, self.trusted = groups[:enough], trusted[:enough]
        scored, self.starts = np.unique(self.groups[self.trusted], return_index=True)
        self.fold_of = scored % count
        self.candidates: list[Candidate] = []
        rank = min(k, d, dim or d)
        for size in range(rank, 0, -1):
            self.candidates.append(self.candidate([f.plain(size) for f in self.folds], plain=True))

    def candidate(self, fits: list[Fit], plain: bool = False, tame: bool = False) -> Candidate:
        misses = (self.scored.y - held_out(fits, self.scored.z, self.groups))[:, self.trusted]
        mean_size = misses.shape[1] / len(self.starts)
        errors = np.add.reduceat(misses**2, self.starts, axis=1) / mean_size
        return Candidate(fits[0].dim, fits[0].degree, plain, tame, fits, errors)

    def score(self, fits: list[Penalised]) -> float:
        """Add one fit for each fold as a candidate, and give its mean log error."""
        tame, bold = (
            self.candidate([fit.fit(not self.given, tame) for fit in fits], tame=tame)
            for tame in (True, False)
        )
        better = bold if bold.log_error < tame.log_error - 0.1 else tame
        penalties = tuple(fit.penalty for fit in fits)
        self.candidates.append(dataclasses.replace(better, penalties=penalties))
        return better.log_error

    def pick(self, rows: np.ndarray | slice = slice(None)) -> Candidate:
        return _pick(self.candidates, rows, self.dim, self.given)

    def try_degrees(self, dim: int, degrees: list[int]) -> None:
        """Raise the degree until two in a row gain nothing, and keep the best fits."""
        best = latest = [fold.widened(dim, degrees[0]) for fold in self.folds]
        least, misses = self.score(best), 0
        first = best
        for degree in degrees[1:]:
            if misses > 1 and degree > 3:
                continue
            if degree == 1 and dim > len(self.scored.y) and not self.given:
                continue
            fits = [
                fold.settle(fit.along(fit.directions, degree))
                for fold, fit in zip(self.folds, latest if degree > 3 else first, strict=True)
            ]
            error = self.score(fits)
            if degree > 3:
                latest, misses = fits, 0 if error < least - 0.02 else misses + 1
            if error < least and degree > 1:
                best, least = fits, error
        for fold, fit in zip(self.folds, best, strict=True):
            fold.last = fit

    def add_dimensions(self) -> None:
        d, n = len(self.scored.z), min(len(fold.runs) for fold in self.folds)
        top = min(self.dim or d, d, _MAX_TERMS if self.given and self.dim else MAX_ACTIVE)
        for dim in range(top if self.given and self.dim else 1, top + 1):
            if not (degrees := _degrees(dim, n, self.dim or dim)):
                break
            self.try_degrees(dim, degrees)
            chosen = self.pick()
            # Where much is unexplained, a direction may show its worth only with the next.
            patience = 1 if chosen.error.max() < 0.3 else 2
            exact = chosen.error.max() < 1e-12 and dim >= chosen.dim
            if not self.dim and (exact or dim >= chosen.dim + patience):
                break

    def drop_dimensions(self) -> None:
        """Drop the weakest direction while that does no harm: it may only have led to the rest."""
        n = min(len(fold.runs) for fold in self.folds)
        while (wide := self.pick()).dim > 1 and not wide.plain:
            dim, before = wide.dim - 1, math.inf
            ends = zip(self.folds, wide.fits, wide.penalties, strict=True)
            fits = [
                Penalised(fold.runs, fold.scatter, fit.frame[:, :dim], wide.degree, penalty)
                for fold, fit, penalty in ends
            ]
            for degree in sorted(p for p in _degrees(dim, n, dim) if p >= wide.degree):
                fits = [fit.along(fit.directions, degree).settled(_STEPS)[0] for fit in fits]
                if (error := self.score(fits)) > min(before, wide.log_error + 1) - 0.02:
                    break
                before = error
            if self.pick().dim > dim:
                break


def search(
    runs: TrainingSet, gradients: np.ndarray | None, groups: np.ndarray, trusted: np.ndarray,
    dim: int | None,
) -> SearchResult:  # fmt: skip
    """Fit the distinct `runs` that are `trusted` (n,). Their ascending `groups` (n,) are shuffled.

    With `gradients` (n, k, d), the directions are their eigenvectors and are not fitted.
    """
    state = _Search(runs, gradients, groups, trusted, dim)
    state.add_dimensions()
    if gradients is None and dim is None:
        state.drop_dimensions()
    chosen, candidates = state.pick(), state.candidates

    # Each fold scores the candidate that the other folds would choose.
    nested = np.empty_like(chosen.errors)
    for i in range(len(state.folds)):
        held = state.fold_of == i
        nested[:, held] = state.pick(~held).errors[:, held]
    # Luck explains about two standard errors at most. More is one fold's wild choice.
    luck = 2 * chosen.errors.std(axis=1) / math.sqrt(nested.shape[1])
    optimism = np.clip(nested.mean(axis=1) - chosen.error, 0.0, luck)

    whole = _Fold(runs, gradients, np.flatnonzero(trusted)[:FINAL_RUNS])
    fit = whole.refitted(chosen)
    widest = max(candidates, key=lambda c: (not c.plain, c.dim, -c.error.sum()))
    errors_by_dim = [
        min((c.error for c in candidates if c.dim == size), key=np.sum, default=chosen.error)
        for size in range(1, max(widest.dim, chosen.dim) + 1)
    ]
    errors_by_dim[chosen.dim - 1] = chosen.error
    further = widest.fits[0].frame if whole.frame is None else whole.frame
    return SearchResult(fit, chosen.plain, chosen.fits, optimism, further, np.array(errors_by_dim))
