"""The candidates of a ridge search, and the rules that choose among them.

A candidate is one kind of fit with one number of directions, judged by its squared errors at
held-out runs. A more flexible candidate is only preferred if its gain is both large enough to
matter and too large to be chance.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gas._base.algebra.frames import MAX_ACTIVE
from gas._fitting.ridge.ridge import Penalty

MIN_DIRECTION_GAIN = 0.01  # a share of the variance that always earns another direction
_SIGNIFICANT = 2.0  # standard errors of a fall in the squared errors
_SIGNIFICANT_ABSOLUTE = 1.2  # the same for the absolute errors; a fall at one run alone gives 1
_EVIDENT = 0.25  # of the variance: a fall too large to be luck
_CLEAR_LEAD = 0.03  # of its error: the lead by which a candidate displaces a preferred one (tuned)
# A direction that explains less than `MIN_DIRECTION_GAIN` of the variance still counts if it
# explains this share, and also cuts the error by over half (tuned).
_SLIGHT = 0.002
_LARGE_CUT = 0.55


class Kind(enum.IntEnum):
    """Where a candidate's directions come from, the simplest first."""

    LINEAR = 0  # ridge regression
    GIVEN = 1  # a frame that is known from sweeps or gradients
    OPTIMISED = 2  # Gauss-Newton steps


class Options(NamedTuple):
    """What the caller of `search` knows and wants."""

    dim: int | None  # the dimension, or None to choose it
    folds: int  # with 1, only the last quarter of the sample is held out
    # Gives the least fall (k,) in error that earns more directions. Its arguments are the error
    # (k,) without them, the error (k,) of the linear fit, and their number.
    worthwhile: Callable[[np.ndarray, np.ndarray, int], np.ndarray]
    # Gives the frames (d, r) that are known from the runs at some positions. The first is a
    # candidate as it is, and all are starts.
    frames: Callable[[np.ndarray], list[np.ndarray]] = lambda rows: []
    optimise: bool = True  # or else the directions must be those of the first frame
    max_linear: int = MAX_ACTIVE  # the most directions of a linear fit to many outputs
    least_tried: int = 1  # dimensions up to this one are always tried
    complete: float = np.inf  # a dimension that is known to hold all that matters


class FoldFit(NamedTuple):
    """What is kept of one fold's fit."""

    directions: np.ndarray  # (d, dim)
    function: Callable[[np.ndarray], np.ndarray]  # from coordinates along them to values (k, n)
    steepest: np.ndarray  # (d, dim): the same span, the steepest direction first
    degree: int
    penalty: Penalty


class RidgeCandidate(NamedTuple):
    """One kind and dimension of fit, with each fold's function and the held-out squared errors."""

    kind: Kind
    dim: int
    fits: list[FoldFit]
    squares: np.ndarray  # (k, held-out groups), weighted so that their mean is the error

    @property
    def error(self) -> np.ndarray:
        return self.squares.mean(axis=1)


def gains(before: np.ndarray, after: np.ndarray, least: np.ndarray | float) -> bool:
    """Whether the squared errors (k, n) fell in total, and surely by `least` for an output."""
    fall = before - after
    absolute = np.sqrt(before) - np.sqrt(after)
    size = fall.mean(axis=1)
    root = np.sqrt(fall.shape[1])
    sure = size > np.minimum(_SIGNIFICANT * fall.std(axis=1) / root, _EVIDENT)
    # A few runs decide both a fall in squares and its scatter. Absolute errors resist that.
    sure |= absolute.mean(axis=1) > _SIGNIFICANT_ABSOLUTE * absolute.std(axis=1) / root
    return bool(size.sum() > 0 and (sure & (size > least)).any())


def clearly_beats(new: RidgeCandidate, old: RidgeCandidate) -> bool:
    return gains(old.squares, new.squares, _CLEAR_LEAD * old.error + 1e-12)


def best_by_dim(candidates: list[RidgeCandidate], options: Options) -> dict[int, RidgeCandidate]:
    """The best candidate of each dimension. Only a clearly better one displaces a linear fit."""
    best: dict[int, RidgeCandidate] = {}
    for new in sorted(candidates, key=lambda candidate: (candidate.dim, candidate.kind)):
        if options.optimise or new.kind == Kind.GIVEN:
            old = best.setdefault(new.dim, new)
            is_lower = new.error.sum() < old.error.sum()
            if is_lower and (old.kind != Kind.LINEAR or clearly_beats(new, old)):
                best[new.dim] = new
    return best


def choose(candidates: list[RidgeCandidate], options: Options) -> RidgeCandidate:
    """Go up the dimensions, and take each best candidate that gains enough.

    If a dimension was asked for, each up to that one is taken unless it is clearly worse.
    """
    chosen, *wider = best_by_dim(candidates, options).values()
    linear = [candidate for candidate in candidates if candidate.kind == Kind.LINEAR]
    plane = linear[-1] if linear else chosen  # the linear fit with all its directions
    for new in wider:
        if options.dim:
            better = new.dim <= options.dim and not clearly_beats(chosen, new)
        else:
            least = options.worthwhile(chosen.error, plane.error, new.dim - chosen.dim)
            least = least + np.maximum(chosen.error - 1, 0.0)  # undoing an overfit is no gain
            allowed = new.dim <= max(MAX_ACTIVE, 0 if new.kind == Kind.OPTIMISED else plane.dim)
            better = allowed and gains(chosen.squares, new.squares, least)
        chosen = new if better else chosen
    # Gradients that disagree with the values must not give a worse fit than none would.
    return plane if not options.optimise and clearly_beats(plane, chosen) else chosen


def worthwhile(error: np.ndarray, linear_error: np.ndarray, added: int) -> np.ndarray:
    """The least fall (k,) in the `error` that earns `added` more directions."""
    return np.clip(_LARGE_CUT * error, _SLIGHT * added, MIN_DIRECTION_GAIN * added)
