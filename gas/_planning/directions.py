"""The directions and the surrogate of planned runs.

Two sources tell of the directions: the frame that the sweeps have refined, and the ridge search on
the sample. On a true ridge function the sweeps are exact to rounding. With noise, jumps or weak
further directions the search is better. This module runs the search and chooses between the two.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gas._base.algebra.frames import MAX_ACTIVE, nearest_frame
from gas._fitting.polynomial.surrogate import shown_count
from gas._fitting.ridge.candidates import Kind, Options, worthwhile
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.degree import final_fit
from gas._fitting.ridge.directions import can_move
from gas._fitting.ridge.reduced import ReducedFit, as_chaos
from gas._fitting.ridge.ridge import Penalty, Ridge
from gas._fitting.ridge.search import SearchResult, search
from gas._planning.rounds import RidgeRuns
from gas._subspace.rotation import FrameEstimate

# With under so many runs per input, one fold's search often ends in a local minimum (tuned).
_FOLDS = 5
_FOLDED_RUNS = 6
_UNSWEPT_FOLDS = 10  # as for a small table, since the search has no frame to start from
# To replace the sweeps' directions, a fit must gain so many times what noise alone would give:
# if they are exact, if they are only sharper than the fit's, and otherwise (tuned).
_OVER_EXACT = 30.0
_OVER_SHARPER = 6.0
_OVER_OTHER = 0.5
_FEW_WEIGHTS = 0.01  # per run: fitting so few weights gains too little by chance to matter
_HELD_OUT_WEIGHT = 2 / 3  # of the held-out error beside the leave-one-out one (tuned)


class Selection(NamedTuple):
    """A `frame` with `dim` active directions, and how to fit the polynomial along them."""

    frame: np.ndarray
    dim: int
    top_degree: int
    penalty: Penalty
    leverage: np.ndarray | float  # what fitting the directions added to each run's leverage
    errors_by_dim: np.ndarray  # (dimensions tried, k): the held-out error at dimension 1, 2, ...


def _beats_sweeps(fit: Ridge, leverage: np.ndarray, angle: float, swept: FrameEstimate) -> bool:
    """Whether the directions of a `fit`, with this expected error `angle`, are the better ones."""
    data = fit.data
    dim = fit.dim
    # Fitting directions lowers the loss by about this much even if they were right already.
    by_chance = (leverage * fit.residuals**2).sum()
    theirs = Ridge(data, swept.frame[:, :dim], fit.degree, Penalty.initial(data))
    gain = (theirs.residuals**2).sum() - (fit.residuals**2).sum()
    comparable = swept.active == dim or (swept.active > dim and (swept.finished or swept.exact))
    needed = _OVER_OTHER
    if comparable and swept.angle < angle:
        needed = _OVER_EXACT if swept.exact else _OVER_SHARPER
    return gain > needed * by_chance + 1e-22 * data.count


def _selection(
    data: RidgeData, found: SearchResult, frame: np.ndarray, dim: int, penalty: Penalty,
    leverage: Any,
) -> Selection:  # fmt: skip
    fitted = found.ridge.data
    if fitted is not data and np.any(leverage):  # the farthest runs were ignored
        leverage = leverage[fitted.root > 0].mean()
    return Selection(frame, dim, found.top_degree, penalty, leverage, found.errors_by_dim)


def select(
    data: RidgeData, swept: FrameEstimate, survey: np.ndarray, gap: int, dim: int | None
) -> Selection:
    """Search from the `swept` and the `survey` frames, trying at least `gap` dimensions."""
    options = Options(
        dim,
        folds=_FOLDS if data.count < _FOLDED_RUNS * len(data.z) and not data.wide else 1,
        worthwhile=worthwhile,
        frames=lambda rows: [swept.frame, survey],
        least_tried=dim or min(gap, MAX_ACTIVE),
        complete=swept.active if swept.finished else np.inf,
    )
    found = search(data, options)
    fit = found.ridge
    dim = dim or found.ridge.dim
    directions = found.frame
    penalty = found.penalty
    leverage: Any = 0.0
    if found.chosen.kind == Kind.GIVEN:
        directions = swept.frame[:, :dim]
    elif can_move(data, fit.dim):
        leverage, angle = fit.direction_leverage()
        only_noise = found.chosen.error.sum() >= data.average(data.y**2).sum()
        if only_noise or not _beats_sweeps(fit, leverage, angle, swept):
            directions = swept.frame[:, :dim]
            leverage = 0.0
            penalty = replace(Penalty.initial(data), used=penalty.used)
        elif swept.finished and fit.dim < swept.active:
            # The sweeps know the span of all that matters, far better than any fit.
            span = swept.frame[:, : swept.active]
            directions = np.linalg.qr(span @ (span.T @ fit.ordered())).Q
    return _selection(data, found, nearest_frame(directions, swept.frame), dim, penalty, leverage)


def select_without_sweeps(data: RidgeData, dim: int | None) -> Selection:
    """Search from the sample alone."""
    found = search(data, Options(dim, _UNSWEPT_FOLDS, worthwhile))
    fit = found.ridge
    leverage: Any = fit.direction_leverage()[0] if can_move(data, fit.dim) else 0.0
    frame = nearest_frame(found.frame, np.eye(len(data.z)))
    return _selection(data, found, frame, dim or fit.dim, found.penalty, leverage)


def fit_reduced(runs: RidgeRuns, chosen: Selection, several: object, seed: int) -> ReducedFit:
    """Fit the surrogate along the `chosen` frame."""
    data, scaling, y = runs
    frame, dim, top, penalty, leverage, by_dim = chosen
    ridge, radius, error, loo_error = final_fit(data, frame[:, :dim], top, penalty, leverage)
    used = penalty.used or dim
    if np.any(leverage) and used <= len(by_dim) and used * len(frame) > _FEW_WEIGHTS * data.count:
        # Leverage is a linear account of what fitting directions gains, and falls short at jumps.
        held_out = np.maximum(error, by_dim[used - 1])
        error = error ** (1 - _HELD_OUT_WEIGHT) * held_out**_HELD_OUT_WEIGHT
    pce = as_chaos(ridge, scaling, scaling.shares(loo_error), several)
    # Showing a run with the probability weight / greatest weight undoes the sample's widening.
    weights = runs.weights
    lottery = np.random.default_rng(seed).random(len(y))
    shown = np.flatnonzero(lottery * weights.max() < weights)[: shown_count(y.shape[1])]
    axes = frame[:, : max(dim, 2)]
    w = data.products.along(axes)[:, data.swept + shown].T
    w = w * scaling.deviation + scaling.centre @ axes
    error = scaling.shares(error)
    by_dim = scaling.shares(by_dim)
    return ReducedFit(pce, radius, error, by_dim, data.count, w, y[shown])
