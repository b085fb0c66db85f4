"""Choosing the dimension and the frame by held-out error."""

from dataclasses import dataclass

import numpy as np

from gas._base.frames import complete, with_signs
from gas._fitting.degree import MAX_CHOSEN, final_fit, scan, top_degree
from gas._fitting.ridge import TAME_DEGREE, Ridge, Runs
from gas._subspace.rotation import MAX_ACTIVE, Bearing

WORTHWHILE = 0.01  # the share of an output's variance that earns another direction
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
    reach : float
        Where the polynomial gives way to its tangent; infinite if it never does.
    loo_error, unexplained : ndarray (k,)
        The fit's mean squared error out of sample: for these directions, and allowing for their
        having been fitted too.
    ladder : ndarray (dimensions tried, k)
        The held-out error at dimension 1, 2, ...
    """

    frame: np.ndarray
    ridge: Ridge
    reach: float
    loo_error: np.ndarray
    unexplained: np.ndarray
    ladder: np.ndarray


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


def _movable(runs: Runs, directions: np.ndarray, degree: int) -> Ridge:
    """A ridge whose directions are about to be fitted.

    At high degree, tilting them to draw in the few farthest runs would pass for a better fit.
    """
    if degree > 2 * TAME_DEGREE and len(runs) > 400:
        squares = ((directions.T @ runs.z) ** 2).sum(axis=0)
        runs = runs.part(np.flatnonzero(squares <= np.quantile(squares, 0.995)))
    return Ridge(runs, directions, degree)


def _fit_dimension(runs: Runs, starts: list[np.ndarray]) -> Ridge:
    """The best ridge that is found from any of `starts`, each (d, dim)."""
    dim = starts[0].shape[1]
    top = top_degree(dim, len(runs), _SEARCH_TERMS)
    quick = min(top, 12 if dim == 1 else 6 if dim == 2 else 3)
    directions = starts[0]
    if len(starts) > 1:
        directions = min(starts, key=lambda start: scan(runs, start, quick)[0])
    degree, before = scan(runs, directions, top)[1], -1
    # A better direction can support a higher degree, which can sharpen the direction.
    while _can_move(runs, dim) and degree > before + 1:
        before = max(degree, min(3, top))
        directions = _movable(runs, directions, before).improved(12, 0.005).directions
        degree = scan(runs, directions, top)[1] if before < top else top
    return Ridge(runs, directions, degree)


def _gains(runs: Runs, before: np.ndarray, after: np.ndarray, least: float) -> bool:
    """Whether squared errors (k, n) fell for some output by `least`, and beyond chance."""
    fall = (before - after) * runs.weights / runs.weights.mean()
    chance = 2 * fall.std(axis=1) / np.sqrt(len(runs))
    return bool((fall.mean(axis=1) > np.maximum(least, np.minimum(chance, 0.25))).any())


def _rung(
    train: Runs, held: Runs, last: Ridge, bearing: Bearing, survey: np.ndarray
) -> tuple[Ridge, np.ndarray]:
    """The best fit with one more direction than `last`, and its squared errors on `held`."""
    dim = last.dim + 1
    swept = bearing.frame[:, :dim]
    candidates = [survey[:, : 2 * dim], *(s[:, None] for s in last.suggestions())]
    starts = [swept, *(extended(last.directions, columns, dim) for columns in candidates)]
    ridge = _fit_dimension(train, starts)
    error = ridge.errors(held)
    if _can_move(train, dim) and len(train) < 20 * dim * len(survey):
        # So few runs can be fitted by chance, and the sweeps' frame may do better.
        plain = Ridge(train, swept, scan(train, swept, ridge.degree)[1])
        if _gains(held, error, plain_error := plain.errors(held), 0.0):
            return plain, plain_error
    return ridge, error


def _dimension(held: Runs, errors: list[np.ndarray]) -> int:
    """The dimension past which no other gains enough, from squared errors (k, n) at each."""
    chosen, best = 1, errors[0]
    if held.average(best).sum() > held.average(held.y**2).sum():
        best = held.y**2  # undoing an overfit is no gain
    for dim, error in enumerate(errors[1:MAX_ACTIVE], 2):
        if _gains(held, best, error, WORTHWHILE * (dim - chosen)):
            chosen, best = dim, error
    return chosen


def _climb(
    train: Runs, held: Runs, bearing: Bearing, survey: np.ndarray, least: int, fixed: bool
) -> tuple[list[Ridge], list[np.ndarray]]:
    """Fit dimensions 1 to `least`, and on while they gain, with their errors on `held`."""
    d = len(survey)
    ridges: list[Ridge] = []
    errors: list[np.ndarray] = []
    last = Ridge(train, np.zeros((d, 0)), 0)
    for dim in range(1, min(d, MAX_ACTIVE + 1, len(train) // 3) + 1):
        ridge, error = _rung(train, held, last, bearing, survey)
        if dim > 1 and _gains(held, errors[-1], error, WORTHWHILE):
            # The gain may only show that the smaller fit was stuck.
            leading = ridge.ordered()[:, :-1]
            if Ridge(train, leading, last.degree).loss < 1.1 * last.loss:
                again = _fit_dimension(train, [leading])
                if _gains(held, errors[-1], lower := again.errors(held), 0.0):
                    ridges[-1], errors[-1] = again, lower
        ridges.append(last := ridge)
        errors.append(error)
        ahead = dim - (least if fixed else _dimension(held, errors))
        spent = held.average(error).max() < WORTHWHILE or (
            bearing.finished and dim >= bearing.active
        )
        # Two directions may pay where one does not, if there are runs enough to tell.
        patience = 1 if spent or fixed or len(train) < 20 * dim * d else 2
        if dim >= least and ahead >= patience:
            break
    return ridges, errors


def _polish(runs: Runs, found: Ridge, bearing: Bearing) -> tuple[np.ndarray, np.ndarray | float]:
    """The better of the fitted and the swept directions, and the leverage that fitting added."""
    dim, n = found.dim, len(runs)
    swept = bearing.frame[:, :dim]
    if dim == len(swept):
        return found.ordered(), 0.0
    if not _can_move(runs, dim):
        return found.directions, 0.0
    fitted = _movable(runs, found.directions, found.degree)
    fitted = fitted.improved(6, 0.5 * dim * len(swept) / n)
    leverage, angle = fitted.direction_leverage()
    # Fitting directions lowers the loss by about this much even if they were right already.
    by_chance = (leverage * fitted.residuals**2).sum()
    gain = Ridge(fitted.runs, swept, found.degree).loss - fitted.loss
    swept_is_sharper = bearing.angle < angle and (
        bearing.active == dim or (bearing.active > dim and bearing.finished)
    )
    if gain <= (6 if swept_is_sharper else 0.5) * by_chance + 1e-22 * n:
        return swept, 0.0
    if len(fitted.runs) < n:
        leverage = leverage.mean()
    return fitted.ordered(), leverage


def choose(runs: Runs, bearing: Bearing, survey: np.ndarray, gap: int, dim: int | None) -> Choice:
    """Choose from `runs`, starting from the sweeps' `bearing`, `survey` frame and Γ `gap`."""
    n, d = len(runs), len(survey)
    split = min(3 * n // 4, max(2048, n // 4, 50 * d))
    train, held = runs.part(slice(split)), runs.part(slice(split, split + max(split, 4096)))
    least = min(gap, MAX_ACTIVE) if dim is None else dim
    ridges, errors = _climb(train, held, bearing, survey, least, dim is not None)
    ladder, dim = held.average(np.array(errors)), dim or _dimension(held, errors)

    top = top_degree(dim, n, _FINAL_TERMS)
    leverage: np.ndarray | float = 0.0
    if dim <= len(ridges) and ladder[dim - 1].sum() >= held.average(held.y**2).sum():
        directions, further = bearing.frame[:, :dim], []  # fitting them found only noise
    elif dim <= len(ridges):
        directions, leverage = _polish(runs, ridges[dim - 1], bearing)
        top = min(top, ridges[dim - 1].degree + (MAX_CHOSEN if dim == 1 else 2))
        further = [ridge.ordered() for ridge in ridges[dim:]]
    else:
        directions, leverage, further = *_polish(runs, ridges[-1], bearing), []
    if np.any(leverage) and bearing.finished and dim < bearing.active:
        # The sweeps know the span of all that matters, far better than any fit.
        span = bearing.frame[:, : bearing.active]
        directions = np.linalg.qr(span @ (span.T @ directions))[0]
    elif np.any(leverage):
        for more in further:
            directions = extended(directions, more, more.shape[1])
    frame = _full_frame(directions, bearing.frame)

    ridge, reach, loo_error, unexplained = final_fit(runs, frame[:, :dim], top, leverage)
    if np.any(leverage) and dim <= len(ladder) and dim * d > 0.01 * n:
        # Leverage is a linear account of what fitting directions gains, and falls short at jumps.
        unexplained = unexplained ** (1 / 3) * np.maximum(unexplained, ladder[dim - 1]) ** (2 / 3)
    return Choice(frame, ridge, reach, loo_error, unexplained, ladder)
