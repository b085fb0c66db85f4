"""Detecting failure markers: numbers such as −9999 that a simulator returns when a run fails.

A marker is one of the two lowest or highest distinct values of a column, and lies far from all the
other values. It must also repeat exactly, or look like a number that programmers use for failure.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from gas._base.curves import even_indices
from gas._base.errors import Diagnostic
from gas._base.regions import region

# The usual markers, as `repr` writes them: -999.0, 9999.99, 1e+30 or 9.99e+37.
_USUAL_MARKER = re.compile(r"-?9{3,}(\.9+|\.0)?|-?(1|9\.9+)e\+[2-9]\d")
_MIN_GAP = 10.0  # from a marker to the other values, in multiples of their range
_MIN_GAP_IF_USUAL = 0.25  # the same, for a value that matches `_USUAL_MARKER`
_MIN_OTHER_VALUES = 8  # an output with fewer distinct values repeats all of them
_MAX_ZERO_FRACTION = 1 / 3  # a zero that is more common is a real value, such as a payoff
_MAX_COLUMNS_SEARCHED = 500
_MAX_DIAGNOSTICS = 4


def _find_markers(column: np.ndarray, min_count: int) -> np.ndarray:
    """Give the markers in a `column` (n,), trying two, one and no values at each end."""
    values, counts = np.unique(column, return_counts=True)
    for n_low, n_high in itertools.product((2, 1, 0), repeat=2):
        rest = values[n_low : len(values) - n_high]
        ends = np.r_[:n_low, -n_high:0]
        if len(rest) < _MIN_OTHER_VALUES or not len(ends):
            continue
        candidates = values[ends]
        count = counts[ends]
        gaps = np.maximum(rest[0] - candidates, candidates - rest[-1]) / np.ptp(rest)
        usual = np.array([bool(_USUAL_MARKER.fullmatch(repr(v))) for v in candidates.tolist()])
        common_zero = (candidates == 0) & (count > _MAX_ZERO_FRACTION * len(column))
        repeated = (count > 1) & (gaps > _MIN_GAP) & ~common_zero
        if (repeated | (usual & (count >= min_count) & (gaps > _MIN_GAP_IF_USUAL))).all():
            return candidates
    return values[:0]


def marker_diagnostics(
    x: np.ndarray, y: np.ndarray, names: Sequence[str], labels: Sequence[str] | None, least: int = 1
) -> list[Diagnostic]:
    """Report markers in the columns of `y` (n, k), and where among the points `x` (n, d) they lie.

    `names` and `labels` name the columns of `x` and `y`. A usual marker such as −9999 must occur
    at least `least` times, and any other value at least twice.
    """
    diagnostics: list[Diagnostic] = []
    # To save sorting every column, search only where an extreme repeats or could be a usual marker.
    extremes = np.array([y.min(axis=0), y.max(axis=0)])
    is_suspect = ((y == extremes[:, None]).sum(axis=1) > 1) | (np.abs(extremes) >= 999)
    suspects = np.flatnonzero(is_suspect.any(axis=0) & (extremes[0] < extremes[1]))
    searched = even_indices(len(suspects), min(len(suspects), _MAX_COLUMNS_SEARCHED))
    for i in suspects[searched]:
        if len(markers := _find_markers(y[:, i], least)):
            subject = f"'{labels[i]}'" if labels else "the output"
            marked = np.isin(y[:, i], markers)
            rest = y[~marked, i]
            text = (
                f"{subject} is exactly {' or '.join(f'{value:.15g}' for value in markers)} in "
                f"{marked.sum():,} of {len(y):,} runs ({region(x, marked, names)}), and otherwise "
                f"between {rest.min():.4g} and {rest.max():.4g}. If that marks a failure, every "
                "answer is wrong: give NaN in its place"
            )
            diagnostics.append(Diagnostic("failure_marker", text))
            if len(diagnostics) == _MAX_DIAGNOSTICS:
                break
    return diagnostics
