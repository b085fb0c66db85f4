"""Failure markers: numbers such as −9999 that a simulator returns when a run fails.

The user may state them as `failure_values`. Otherwise they are found from the values. A marker is
one of the two lowest or highest distinct values of a column, is a number that programmers use for
failure, and stands apart from the other values. A plateau does not, since values come close to it.

Any other value that repeats far from the rest is only suspected, and is kept as data.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gas._base.curves import even_indices
from gas._base.errors import Diagnostic
from gas._base.regions import Columns, region

Stated = tuple[float, ...] | None  # the user's markers, or None if they are to be found

_NINES = re.compile(r"-?9{3,}(\.9+)?")  # such as -999 or 9999.99
_PRECISIONS = (7, 16)  # the digits of a single and of a double
_LEAST_NINES = 999.0
_HUGE = 1e20
_SINGLE_PRECISION = 2e-7  # a solver may hold a stated marker in so few digits
# The least gap from a marker to the other values, in multiples of their range. It depends on the
# marker: one of nines, a huge one, and one of any other value or among only a few values.
_GAP_OF_NINES = 0.25
_GAP_OF_HUGE = 1000.0
_WIDE_GAP = 10.0
# A huge number that is not round may be a real one of an output that spans many decades.
_GAP_OF_UNROUND = 1e12
_ROUND_DIGITS = 4
# The gap must also be this many times the widest of the outer three spacings of the other values.
# At a plateau that they approach, chance gives so wide a gap in 1 of 35 samples.
_OVER_SPACINGS = 4.0
_OUTER_SPACINGS = 3
_MANY_VALUES = 8  # an output with fewer distinct values repeats all of them
_MAX_ZERO_FRACTION = 1 / 3  # a zero that is more common is a real value, such as a payoff
_MAX_COLUMNS_SEARCHED = 500
_MAX_DIAGNOSTICS = 4

# Judges an outer value, given its count and the column's other distinct values in ascending order.
_Rule = Callable[[float, float, np.ndarray], bool]


def checked_failure_values(values: Any) -> Stated:
    """Read the user's argument: None, a number or a sequence of numbers."""
    if values is None:
        return None
    numbers = np.atleast_1d(values)
    if numbers.ndim > 1 or (numbers.size and numbers.dtype.kind not in "iuf"):
        raise TypeError(f"failure_values must be numbers, such as [-9999], or []; got {values!r}")
    return tuple(np.unique(numbers[np.isfinite(numbers)]).astype(float).tolist())


def is_stated(y: np.ndarray, stated: Sequence[float]) -> np.ndarray:
    """Whether each of the values `y` is one of the `stated` markers."""
    found = np.zeros(np.shape(y), bool)
    for marker in stated:
        found |= np.abs(y / 2 - marker / 2) <= _SINGLE_PRECISION / 2 * abs(marker)
    return found


def _gap(value: float, rest: np.ndarray) -> float:
    return float(max(rest[0] - value, value - rest[-1]))


def _is_marker(value: float, share: float, rest: np.ndarray) -> bool:
    size = np.abs(rest).max(initial=0.0)
    if abs(value) >= _HUGE:
        is_round = is_stated(np.array(value), [float(f"{value:.{_ROUND_DIGITS}g}")])
        if not is_round:
            return bool(size > 0 and abs(value) > _GAP_OF_UNROUND * size)
        return bool(abs(value) > _GAP_OF_HUGE * size)
    if value == -1:
        return bool(len(rest) >= _MANY_VALUES and rest[0] >= 0 and (rest % 1 > 0).mean() > 0.5)
    if not any(_NINES.fullmatch(f"{value:.{digits}g}") for digits in _PRECISIONS):
        return False
    if len(rest) < 2:  # a positive one could be a price or a capacity
        return bool(-value > _WIDE_GAP * size)
    outer = rest[: _OUTER_SPACINGS + 1] if value < rest[0] else rest[-_OUTER_SPACINGS - 1 :]
    least = _GAP_OF_NINES if len(rest) >= _MANY_VALUES else _WIDE_GAP
    return _gap(value, rest) > max(least * np.ptp(rest), _OVER_SPACINGS * np.diff(outer).max())


def _is_suspect(value: float, share: float, rest: np.ndarray) -> bool:
    is_common_zero = value == 0 and share > _MAX_ZERO_FRACTION
    is_far = len(rest) >= _MANY_VALUES and _gap(value, rest) > _WIDE_GAP * np.ptp(rest)
    return is_far and share > 0 and not is_common_zero


def _outer_values(column: np.ndarray, rule: _Rule) -> np.ndarray:
    """The most values at the ends of a `column` (n,), up to two at each, that all pass a `rule`."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    shares = (counts > 1) * counts / len(column)  # of the values that repeat
    for n_low, n_high in itertools.product((2, 1, 0), repeat=2):
        if n_low + n_high > max(len(values) - 1, 1):
            continue
        rest = values[n_low : len(values) - n_high]
        ends = np.r_[:n_low, -n_high:0]
        with np.errstate(over="ignore"):
            if all(rule(float(values[i]), shares[i], rest) for i in ends):
                return values[ends]
    return values[:0]


def _searched(columns: np.ndarray) -> np.ndarray:
    """The positions of some of the `columns` (k,) that are True, as sorting all would be slow."""
    positions = np.flatnonzero(columns)
    return positions[even_indices(len(positions), min(len(positions), _MAX_COLUMNS_SEARCHED))]


def marked_values(y: np.ndarray, stated: Stated) -> np.ndarray | None:
    """A mask of the markers among the values `y` (n, k), or None if there are none."""
    if stated is not None:
        return found if stated and (found := is_stated(y, stated)).any() else None
    low = np.fmin.reduce(y, initial=np.inf)
    high = np.fmax.reduce(y, initial=-np.inf)
    could_hold_one = (low == -1) | (np.maximum(-low, high) >= _LEAST_NINES)
    if low.min(initial=np.inf) < high.max(initial=-np.inf):  # or else every run may have failed
        could_hold_one &= low < high
    marked: np.ndarray | None = None
    for i in _searched(could_hold_one):
        if len(markers := _outer_values(y[:, i], _is_marker)):
            marked = np.zeros(y.shape, bool) if marked is None else marked
            rows = np.flatnonzero(np.isin(y[:, i], markers) & ~marked[:, i])
            marked[rows] |= np.isin(y[rows], markers)  # the same number, elsewhere in those runs
    return marked


def _finding(y: np.ndarray, marked: np.ndarray, labels: Sequence[str] | None, i: int) -> str:
    """Say which of the values `y` (n, k) are `marked` (n,) in column i."""
    values = " or ".join(f"{value:.15g}" for value in np.unique(y[marked, i]))
    subject = f"'{labels[i]}'" if labels else "the output"
    return f"{subject} is exactly {values} in {marked.sum():,} of {len(y):,} runs"


def marker_finding(y: np.ndarray, marked: np.ndarray, labels: Sequence[str] | None) -> str:
    """Describe the first column of `y` (n, k) that has `marked` (n, k) values."""
    i = int(marked.any(axis=0).argmax())
    return _finding(y, marked[:, i], labels, i)


def found_marker(finding: str) -> Diagnostic:
    """The warning that a value which the user did not state was taken for a marker."""
    text = (
        f"{finding}. That stands apart from all other values, so it was taken to mark a failure. "
        "If it is a real value, say so by empty failure_values"
    )
    return Diagnostic("failure_marker", text)


def suspected_markers(
    x: np.ndarray, y: np.ndarray, columns: Columns, labels: Sequence[str] | None
) -> list[Diagnostic]:
    """Report values of `y` (n, k) that repeat far from the rest, and where in `x` (n, d) they lie.

    `labels` name the outputs.
    """
    diagnostics = []
    extremes = np.array([y.min(axis=0), y.max(axis=0)])
    repeats = ((y == extremes[:, None]).sum(axis=1) > 1).any(axis=0)
    for i in _searched(repeats & (extremes[0] < extremes[1])):
        marked = np.isin(y[:, i], _outer_values(y[:, i], _is_suspect))
        if marked.any():
            rest = y[~marked, i]
            text = (
                f"{_finding(y, marked, labels, i)} ({region(x, marked, columns)}), and otherwise "
                f"between {rest.min():.4g} and {rest.max():.4g}. If that marks a failure, every "
                "answer is wrong: give it among the failure_values"
            )
            diagnostics.append(Diagnostic("failure_marker", text))
            if len(diagnostics) == _MAX_DIAGNOSTICS:
                break
    return diagnostics
