"""Choosing the dimension and the frame by held-out error.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

from typing import Any, NamedTuple

import numpy as np

from gas._base.algebra.frames import MAX_ACTIVE, extended, nearest_frame
from gas._base.algebra.reflections import DENSE_INPUTS
from gas._fitting.polynomial.extrapolation import (
    SAFE_DEGREE,
)
from gas._fitting.ridge.degree import MAX_CHOSEN, best_degree, top_degree
from gas._fitting.ridge.ridge import Ridge, TrainingSet
from gas._fitting.ridge.starts import Starts
from gas._subspace.rotation import FrameEstimate

WORTHWHILE = 0.01  # the share of an output's variance that earns another direction
_SLIGHT, _LARGE_CUT = 0.002, 0.55  # so does this share, if it cuts the error by over half (tuned)
INPUTS_PER_RUN = 4  # with more, a trend in the runs is over four fifths chance
_SIGNIFICANT, _EVIDENT = 2.0, 0.25  # standard errors of a gain, or a gain too large to be luck
_SIGNIFICANT_ROOTS = 1.2  # mild, as a needless direction predicts worse; one run alone gives 1
_SEARCH_TERMS, _FINAL_TERMS = 100, 250  # a fit's time grows as the square of its terms
_QUICK_DEGREES = {1: 12, 2: 6}  # by dimension: enough to rank starting points (tuned)
_SEARCH_STEPS, _FINAL_STEPS, _STEP_GAIN = 12, 6, 0.005  # when Gauss-Newton stops (tuned)
# With many inputs and under 2 runs a weight, steps that fit only noise gain this much (tuned).
_SCARCE_RUNS, _OVERFIT_GAIN = 2, 0.06
_SETTLED = 1e-10  # an error that no choice of dimension depends on, and that polishing lowers
_RUNS_PER_WEIGHT, _RUNS_PER_DIRECTION = 1.5, 8  # the fewest that determine directions (tuned)
_AMPLE_RUNS = 20  # for each weight: fitting then explains under 5% of the noise by chance
_INNER_SHARE, _TRIMMED_FROM = 0.995, 400  # trimming then drops two runs or more
_NOVELTY = 0.5  # a candidate within 30° of the span so far is passed over
_NEAR_LOSS = 1.1  # a start whose loss is within this factor of a fit may overtake it (tuned)
# The chance gains that a fit must pass to replace exact, sharper or other swept directions (tuned).
_OVER_EXACT, _OVER_SWEEPS, _OVER_CHANCE = 30.0, 6.0, 0.5
_FEW_RUNS = 400  # with fewer, residuals' moments are too noisy to suggest a direction (tuned)
_MORE_DEGREES = 4  # that all runs may support beyond what the training runs did (tuned)
_TRAINING_RUNS, _HELD_RUNS, _RUNS_PER_INPUT = 2048, 4096, 50  # more would only cost time


class Selection(NamedTuple):
    """What the runs support: a `frame` with `dim` active directions, and a top degree.

    `leverage` is what fitting the directions added to each run's, and `errors_by_dim`
    (dimensions tried, k) holds the held-out error at dimension 1, 2, ...
    """

    frame: np.ndarray
    dim: int
    top_degree: int
    leverage: np.ndarray | float
    errors_by_dim: np.ndarray


def can_fit_directions(n: int, d: int, dim: int) -> bool:
    return n >= dim * (_RUNS_PER_WEIGHT * (d - dim) + _RUNS_PER_DIRECTION)


def _movable(runs: TrainingSet, directions: np.ndarray, degree: int) -> Ridge:
    """A ridge whose directions are about to be fitted.

    At high degree, tilting them to draw in the few farthest runs would pass for a better fit.
    """
    if degree > 2 * SAFE_DEGREE and len(runs) > _TRIMMED_FROM:
        squares = (runs.products.along(directions) ** 2).sum(axis=0)
        runs = runs.reweighted(runs.weights * (squares <= np.quantile(squares, _INNER_SHARE)))
    return Ridge(runs, directions, degree)


def _fit_dimension(runs: TrainingSet, starts: list[np.ndarray]) -> Ridge:
    """The best ridge that is found from any of `starts`, each (d, dim)."""
    directions, (d, dim) = starts[0], starts[0].shape
    top = top_degree(dim, len(runs), _SEARCH_TERMS)
    quick = min(top, _QUICK_DEGREES.get(dim, SAFE_DEGREE))
    if len(starts) > 1:
        directions = min(starts, key=lambda start: best_degree(Ridge(runs, start, quick))[0])
    (error, degree), before = best_degree(Ridge(runs, directions, top)), -1
    scarce = d > DENSE_INPUTS and len(runs) < _SCARCE_RUNS * dim * d
    least = _OVERFIT_GAIN if scarce else _STEP_GAIN
    # A better direction can support a higher degree, which can sharpen the direction.
    while error > _SETTLED and can_fit_directions(len(runs), d, dim) and degree > before + 1:
        before = max(degree, min(SAFE_DEGREE, top))
        moved = _movable(runs, directions, before).improved(_SEARCH_STEPS, least)
        directions = moved.directions
        degree = best_degree(Ridge(runs, directions, top))[1] if before < top else top
    return Ridge(runs, directions, degree)


def gains(runs: TrainingSet, before: np.ndarray, after: np.ndarray, least: Any) -> bool:
    """Whether squared errors (k, n) fell for some output by `least`, and beyond chance."""
    weights = runs.weights / runs.weights.mean()
    fall, in_roots = (before - after) * weights, (np.sqrt(before) - np.sqrt(after)) * weights
    size, root = fall.mean(axis=1), np.sqrt(len(runs))
    # A few runs decide both a fall in squares and its scatter. In the roots, all have a say.
    sure = size > np.minimum(_SIGNIFICANT * fall.std(axis=1) / root, _EVIDENT)
    sure |= in_roots.mean(axis=1) > _SIGNIFICANT_ROOTS * in_roots.std(axis=1) / root
    return bool((sure & (size > least)).any())


def chosen_dimension(held: TrainingSet, errors: list[np.ndarray]) -> int:
    """The dimension past which no other gains enough, from squared errors (k, n) at each."""
    chosen, best = 1, errors[0]
    if held.average(best).sum() > held.average(held.y**2).sum():
        best = held.y**2  # undoing an overfit is no gain
    for dim, error in enumerate(errors[1:MAX_ACTIVE], 2):
        bounds = _SLIGHT * (dim - chosen), WORTHWHILE * (dim - chosen)
        if gains(held, best, error, np.clip(_LARGE_CUT * held.average(best), *bounds)):
            chosen, best = dim, error
    return chosen


def _widened(
    train: TrainingSet,
    held: TrainingSet,
    last: Ridge,
    swept: np.ndarray,
    survey: np.ndarray,
    more: Starts | None,
) -> tuple[Ridge, np.ndarray]:
    """The best fit with one more direction than `last`, and its squared errors on `held`."""
    d, dim = swept.shape
    candidates = [survey[:, : 2 * dim]]
    if len(train) * INPUTS_PER_RUN >= d:
        candidates += [direction[:, None] for direction in last.suggestions()]
    if more is not None and last.dim:
        proposed = more.proposals(last.residuals / last.root, last.directions)
        candidates += [direction[:, None] for direction in proposed]
    starts = [swept, *(extended(last.directions, some, dim, _NOVELTY) for some in candidates)]
    ridge = _fit_dimension(train, starts)
    error = ridge.errors(held)
    if can_fit_directions(len(train), d, dim) and len(train) < _AMPLE_RUNS * dim * d:
        # So few runs can be fitted by chance, and the sweeps' frame may do better.
        plain = Ridge(train, swept, best_degree(Ridge(train, swept, ridge.degree))[1])
        if gains(held, error, plain_error := plain.errors(held), 0.0):
            return plain, plain_error
    return ridge, error


def _fit_dimensions(
    runs: TrainingSet, swept: FrameEstimate, survey: np.ndarray, least: int, fixed: bool
) -> tuple[list[Ridge], list[np.ndarray], TrainingSet]:
    """Fits of dimension 1 to `least`, and on while they gain, with their errors on held runs."""
    n, d = len(runs), len(survey)
    split = min(3 * n // 4, max(_TRAINING_RUNS, n // 4, _RUNS_PER_INPUT * d))
    train, held = runs.part(slice(split)), runs.part(slice(split, split + max(split, _HELD_RUNS)))
    ridges: list[Ridge] = []
    errors: list[np.ndarray] = []
    few = len(train) < _FEW_RUNS and can_fit_directions(len(train), d, 2)
    more = Starts(train) if few else None
    last = Ridge(train, np.zeros((d, 0)), 0)
    for dim in range(1, min(d, MAX_ACTIVE + 1, len(train) // 3) + 1):
        ridge, error = _widened(train, held, last, swept.frame[:, :dim], survey, more)
        if dim > 1 and gains(held, errors[-1], error, WORTHWHILE):
            # The gain may only show that the smaller fit was stuck.
            leading = ridge.ordered()[:, :-1]
            if Ridge(train, leading, last.degree).loss < _NEAR_LOSS * last.loss:
                again = _fit_dimension(train, [leading])
                if gains(held, errors[-1], lower := again.errors(held), 0.0):
                    ridges[-1], errors[-1] = again, lower
        ridges.append(last := ridge)
        errors.append(error)
        ahead = dim - (least if fixed else chosen_dimension(held, errors))
        spent = held.average(error).max() < WORTHWHILE or (swept.finished and dim >= swept.active)
        # Two directions may pay where one does not, if there are runs enough to tell.
        patience = 1 if spent or fixed or not can_fit_directions(len(train), d, dim + 2) else 2
        if dim >= least and ahead >= patience:
            break
    return ridges, errors, held


def _polish(
    runs: TrainingSet, found: Ridge, swept: FrameEstimate
) -> tuple[np.ndarray, np.ndarray | float]:
    """The better of the fitted and the swept directions, and the leverage that fitting added."""
    (d, dim), n = found.directions.shape, len(runs)
    if dim == d:
        return found.ordered(), 0.0
    if not can_fit_directions(n, d, dim):
        return found.directions, 0.0
    # A step that gains less than half of what chance would is the last.
    fitted = _movable(runs, found.directions, found.degree).improved(_FINAL_STEPS, dim * d / n / 2)
    leverage, angle = fitted.direction_leverage()
    # Fitting directions lowers the loss by about this much even if they were right already.
    by_chance = (leverage * fitted.residuals**2).sum()
    gain = Ridge(fitted.runs, swept.frame[:, :dim], found.degree).loss - fitted.loss
    comparable = swept.active == dim or (swept.active > dim and (swept.finished or swept.exact))
    needed = _OVER_CHANCE
    if comparable and swept.angle < angle:
        needed = _OVER_EXACT if swept.exact else _OVER_SWEEPS
    if gain <= needed * by_chance + 1e-22 * n:
        return swept.frame[:, :dim], 0.0
    return fitted.ordered(), leverage if fitted.runs is runs else leverage[fitted.root > 0].mean()


def select(
    runs: TrainingSet, swept: FrameEstimate, survey: np.ndarray, gap: int, dim: int | None
) -> Selection:
    """Choose from `runs`, starting from the `swept` frame, the `survey` frame and the Γ `gap`."""
    least = dim or min(gap, MAX_ACTIVE)
    ridges, errors, held = _fit_dimensions(runs, swept, survey, least, dim is not None)
    by_dim, dim = held.average(np.array(errors)), dim or chosen_dimension(held, errors)
    top, tried = top_degree(dim, len(runs), _FINAL_TERMS), dim <= len(ridges)
    if tried and by_dim[dim - 1].sum() >= held.average(held.y**2).sum():  # fits found only noise
        return Selection(nearest_frame(swept.frame[:, :dim], swept.frame), dim, top, 0.0, by_dim)
    directions, leverage = _polish(runs, ridges[:dim][-1], swept)
    if tried:
        top = min(top, ridges[dim - 1].degree + (MAX_CHOSEN if dim == 1 else _MORE_DEGREES))
    if np.any(leverage) and swept.finished and dim < swept.active:
        # The sweeps know the span of all that matters, far better than any fit.
        span = swept.frame[:, : swept.active]
        directions = np.linalg.qr(span @ (span.T @ directions))[0]
    elif np.any(leverage):
        for wider in ridges[dim:]:
            directions = extended(directions, wider.ordered(), wider.dim, _NOVELTY)
    return Selection(nearest_frame(directions, swept.frame), dim, top, leverage, by_dim)
