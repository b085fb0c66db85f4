"""Choosing the dimension, the frame and the degree by held-out error."""

import math
from dataclasses import dataclass

import numpy as np

from gas._directions import complete, with_signs
from gas._ridge import Ridge, Runs
from gas._turning import MAX_ACTIVE, Bearing

WORTHWHILE = 0.01  # the share of an output's variance that earns another direction
_MAX_DEGREE = 16
_SEARCH_TERMS = 100
_FINAL_TERMS = 250


@dataclass(frozen=True, eq=False)
class Choice:
    """What the runs support.

    Attributes
    ----------
    frame : ndarray (d, d)
    ridge : Ridge
        The fit along its leading columns.
    loo_error, unexplained : ndarray (k,)
        The fit's mean squared error out of sample: for these directions, and allowing for their
        having been fitted too.
    ladder : ndarray (dimensions tried, k)
        The held-out error at dimension 1, 2, ...
    """

    frame: np.ndarray
    ridge: Ridge
    loo_error: np.ndarray
    unexplained: np.ndarray
    ladder: np.ndarray


def top_degree(dim: int, n: int, terms: int) -> int:
    """The highest degree worth trying with n points and about `terms` terms."""

    def fits(degree: int) -> bool:
        size = math.comb(dim + degree, degree)
        return 3 * size <= n and size <= (
            terms if degree > 3 else 8 * terms if degree < 3 else 2 * terms
        )

    return max(filter(fits, range(2, _MAX_DEGREE + 1)), default=1)


def _best_degree(errors: np.ndarray, n: int) -> int:
    """The lowest degree that is nearly as good as any, from errors (degrees, k) on n points."""
    errors = errors + 1e-18
    return int((errors <= errors.min(axis=0) * (1 + max(0.005, 4 / n))).argmax(axis=0).max())


def _scan(runs: Runs, directions: np.ndarray, top: int) -> tuple[float, int]:
    """The least leave-one-out error along `directions`, and its degree."""
    errors = Ridge(runs, directions, top).leave_one_out()
    degree = _best_degree(errors, len(runs))
    return float(errors[degree].sum()), degree


def extended(directions: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """Add to `directions` (d, r) from the columns of `candidates`, in order, up to `count`.

    A candidate that lies mostly within the span so far is passed over.
    """
    for candidate in candidates.T:
        if directions.shape[1] == count:
            break
        rest = candidate - directions @ (directions.T @ candidate)
        if (length := np.linalg.norm(rest)) > 0.5:
            directions = np.column_stack([directions, rest / length])
    return directions if directions.shape[1] == count else complete(directions)[:, :count]


def _full_frame(leading: np.ndarray, old: np.ndarray) -> np.ndarray:
    """A frame that starts with `leading`, then keeps as near to `old` as it can."""
    rest, remaining = old.copy(), np.ones(len(old), bool)
    for direction in leading.T:
        # The smallest reflection that takes the nearest remaining axis to this direction.
        overlaps = direction @ rest * remaining
        nearest = np.abs(overlaps).round(6).argmax()
        mirror = direction + np.copysign(1.0, overlaps[nearest]) * rest[:, nearest]
        rest -= np.outer(mirror, 2 * (mirror @ rest) / (mirror @ mirror))
        remaining[nearest] = False
    return with_signs(np.column_stack([leading, rest[:, remaining]]))


def _can_move(runs: Runs, dim: int) -> bool:
    return len(runs) >= 1.5 * dim * (len(runs.z) - dim) + 8 * dim


def _fit_dimension(runs: Runs, starts: list[np.ndarray]) -> Ridge:
    """The best ridge that is found from any of `starts`, each (d, dim)."""
    dim = starts[0].shape[1]
    top = top_degree(dim, len(runs), _SEARCH_TERMS)
    quick = min(top, 12 if dim == 1 else 6 if dim == 2 else 3)
    directions = starts[0]
    if len(starts) > 1:
        directions = min(starts, key=lambda start: _scan(runs, start, quick)[0])
    degree, before = _scan(runs, directions, top)[1], -1
    # A better direction can support a higher degree, which can sharpen the direction.
    while _can_move(runs, dim) and degree > before + 1:
        before = max(degree, min(3, top))
        directions = Ridge(runs, directions, before).improved(12, 0.01).directions
        degree = _scan(runs, directions, top)[1] if before < top else top
    return Ridge(runs, directions, max(degree, 1))


def _gains(runs: Runs, before: np.ndarray, after: np.ndarray, least: float) -> bool:
    """Whether squared errors (k, n) fell for some output by `least`, and beyond chance."""
    fall = (before - after) * runs.weights / runs.weights.mean()
    chance = 2 * fall.std(axis=1) / np.sqrt(len(runs))
    return bool((fall.mean(axis=1) > np.maximum(least, np.minimum(chance, 0.25))).any())


def _climb(
    train: Runs, held: Runs, bearing: Bearing, survey: np.ndarray, least: int, fixed: bool
) -> tuple[list[Ridge], np.ndarray, int]:
    """Fit dimensions 1, 2, ... while they gain. Gives the fits, their errors and the choice."""
    d = len(survey)
    ridges: list[Ridge] = []
    errors: list[np.ndarray] = []
    last = Ridge(train, np.zeros((d, 0)), 0)
    chosen = 1
    for dim in range(1, min(d, MAX_ACTIVE + 1, len(train) // 3) + 1):
        swept = bearing.frame[:, :dim]
        if bearing.exact and dim >= bearing.active:
            top = top_degree(dim, len(train), _SEARCH_TERMS)
            ridge = Ridge(train, swept, max(_scan(train, swept, top)[1], 1))
        else:
            candidates = [survey[:, : 2 * dim], *(s[:, None] for s in last.suggestions())]
            ridge = _fit_dimension(
                train, [swept, *(extended(last.directions, c, dim) for c in candidates)]
            )
        error = ridge.errors(held)
        if not bearing.exact and _can_move(train, dim) and len(train) < 20 * dim * d:
            # So few runs can be fitted by chance, and the sweeps' frame may do better.
            plain = Ridge(train, swept, max(_scan(train, swept, ridge.degree)[1], 1))
            if _gains(held, error, plain_error := plain.errors(held), 0.0):
                ridge, error = plain, plain_error
        ridges.append(last := ridge)
        errors.append(error)
        if dim <= MAX_ACTIVE and _gains(
            held, errors[chosen - 1], error, WORTHWHILE * (dim - chosen)
        ):
            chosen = dim
        ahead = dim - (least if fixed else chosen)
        spent = held.average(error).max() < WORTHWHILE or (bearing.exact and dim >= bearing.active)
        if dim >= least and ahead >= (1 if spent or fixed else 2):
            break
    return ridges, np.array([held.average(error) for error in errors]), least if fixed else chosen


def _polish(runs: Runs, found: Ridge, bearing: Bearing) -> tuple[np.ndarray, np.ndarray | float]:
    """The better of the fitted and the swept directions, and the leverage that fitting added."""
    dim, n = found.dim, len(runs)
    swept = bearing.frame[:, :dim]
    if np.array_equal(found.directions, swept) or dim == len(swept):
        return found.ordered() if dim == len(swept) else swept, 0.0
    fitted = Ridge(runs, found.directions, found.degree).improved(8, 0.2 * dim * len(swept) / n)
    if not _can_move(runs, dim):
        fitted = Ridge(runs, found.directions, found.degree)
    leverage, angle = fitted.direction_leverage()
    # Fitting directions lowers the loss by about this much even if they were right already.
    by_chance = (leverage * fitted.residuals**2).sum()
    gain = Ridge(runs, swept, found.degree).loss - fitted.loss
    swept_is_sharper = bearing.angle < angle and bearing.active >= dim
    if gain <= (6 if swept_is_sharper else 0.5) * by_chance + 1e-22 * n:
        return swept, 0.0
    return fitted.ordered(), leverage


def choose(runs: Runs, bearing: Bearing, survey: np.ndarray, gap: int, dim: int | None) -> Choice:
    """Choose from `runs`, starting from the sweeps' `bearing`, `survey` frame and Γ `gap`."""
    n, d = len(runs), len(survey)
    split = min(3 * n // 4, max(2048, n // 4, 50 * d))
    train, held = runs.part(slice(split)), runs.part(slice(split, split + max(split, 4096)))
    least = min(gap, MAX_ACTIVE) if dim is None else dim
    ridges, ladder, dim = _climb(train, held, bearing, survey, least, dim is not None)

    top = top_degree(dim, n, _FINAL_TERMS)
    leverage: np.ndarray | float = 0.0
    if dim <= len(ridges):
        directions, leverage = _polish(runs, ridges[dim - 1], bearing)
        top = min(top, ridges[dim - 1].degree + (_MAX_DEGREE if dim == 1 else 2))
        further = [ridge.ordered() for ridge in ridges[dim:]]
    else:
        directions, leverage, further = *_polish(runs, ridges[-1], bearing), []
    if np.ndim(leverage):
        for more in further:
            directions = extended(directions, more, more.shape[1])
    frame = _full_frame(directions, bearing.frame)

    widest = Ridge(runs, frame[:, :dim], top)
    errors = widest.leave_one_out(leverage)
    degree = max(_best_degree(errors, n), 1)
    plain = widest.leave_one_out() if np.ndim(leverage) else errors
    ridge = widest if degree == top else Ridge(runs, frame[:, :dim], degree)
    return Choice(frame, ridge, plain[degree], errors[degree], ladder)
