"""Describing in words where some marked runs, such as the failed ones, lie among the inputs.

Three kinds of rule are tried: a few thresholds on single inputs joined by "and", the same joined by
"or", and one threshold on a linear combination of the inputs' ranks. Thresholds are chosen
greedily, as in a decision tree. A rule's score is its Matthews correlation with the marks, less a
penalty for its length. The best rule is reported if it scores more than chance would.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gas._base.text import direction
from gas._base.values import spread

_MAX_RUNS = 8192  # that are searched
_MAX_NUMBERS = 2**22  # runs × inputs that are searched
_MAX_THRESHOLDS = 3  # in one rule
_MIN_SCORE = 0.25  # of a rule that is reported
_CLEAN_SCORE = 0.9  # below this, the rule is said to hold only "mostly"
_LENGTH_PENALTY = 0.05  # the gain in score that a further threshold must bring


class Columns(NamedTuple):
    """The `names` of the inputs, and the `words` of those that have some, by position."""

    names: Sequence[str]
    words: Mapping[int, Sequence[str]] = {}


def _matthews(hits: np.ndarray, inside: np.ndarray, marked: int, n: int) -> np.ndarray:
    """Return Matthews' correlation for a region with `inside` of n runs, `hits` of them marked."""
    size = np.sqrt(inside * (n - inside) * float(marked) * (n - marked))
    return (n * hits - inside * marked) / np.maximum(size, 1.0)


def _best_threshold(
    x: np.ndarray, marked: np.ndarray, inside: np.ndarray, widen: bool
) -> tuple[float, int, bool, float, float]:
    """Find the threshold on one column that best narrows the region `inside` (n,), or widens it.

    Returns the new correlation, the column, whether the region lies above the threshold, and the
    column's values just below and just above the threshold.
    """
    rows = ~inside if widen else inside  # the runs that the threshold divides
    kept = inside & widen  # the runs that stay in the region whatever the threshold
    best = (-1.0, 0, False, 0.0, 0.0)
    if rows.sum() < 2:
        return best
    order = np.argsort(x[rows], axis=0)
    for above in (False, True):
        ranked = order[::-1] if above else order
        values = np.take_along_axis(x[rows], ranked, axis=0)
        hits = np.cumsum(marked[rows][ranked], axis=0)[:-1] + (marked & kept).sum()
        sizes = np.arange(1.0, len(ranked))[:, None] + kept.sum()
        scores = _matthews(hits, sizes, marked.sum(), len(x))
        scores[values[1:] == values[:-1]] = -1.0  # no threshold separates equal values
        i, j = np.unravel_index(scores.argmax(), scores.shape)
        low, high = sorted(values[i : i + 2, j])
        best = max(best, (scores[i, j], int(j), above, low, high))
    return best


def _between(low: float, high: float) -> str:
    """Write a number between `low` and `high` with as few digits as possible."""
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return f"{next((number for number in rounded if low < number < high), high):.15g}"


def _threshold_rule(
    x: np.ndarray, marked: np.ndarray, names: Sequence[str], widen: bool, first_word: int
) -> tuple[float, str]:
    """Return the score and text of thresholds joined by "or" if they `widen`, else by "and".

    The columns from `first_word` on are 1 where their name holds, and otherwise 0.
    """
    inside = np.full(len(x), not widen)
    score = 0.0
    parts = []
    for _ in range(_MAX_THRESHOLDS):
        new_score, j, above, low, high = _best_threshold(x, marked, inside, widen)
        if new_score < score + _LENGTH_PENALTY:
            break
        side = x[:, j] >= high if above else x[:, j] <= low
        inside = inside | side if widen else inside & side
        score = new_score
        if j >= first_word:
            parts.append(names[j] if above else f"not {names[j]}")
        else:
            parts.append(f"{names[j]} {'>' if above else '<'} {_between(low, high)}")
    return score - _LENGTH_PENALTY * (len(parts) - 1), (" or " if widen else " and ").join(parts)


def _linear_rule(x: np.ndarray, marked: np.ndarray, names: Sequence[str]) -> tuple[float, str]:
    """Return the score and text of a threshold on Fisher's discriminant of the inputs' ranks."""
    ranks = x.argsort(axis=0).argsort(axis=0) * (spread(x) > 0)
    unit = (ranks - ranks.mean(axis=0)) / len(x)
    weights = np.linalg.lstsq(unit, marked - marked.mean())[0]
    weights /= np.linalg.norm(weights) or 1.0
    score = _best_threshold((unit @ weights)[:, None], marked, np.ones(len(x), bool), False)[0]
    overfitting = x.shape[1] / min(marked.sum(), (~marked).sum()) / 4
    return score - _LENGTH_PENALTY - overfitting, f"{direction(weights, names)} is high, in ranks"


def region(x: np.ndarray, marked: np.ndarray, columns: Columns) -> str:
    """Return words such as "where x4 > 0.9" for the runs at `x` (n, d) that are `marked` (n,)."""
    n = min(_MAX_RUNS, max(_MAX_NUMBERS // x.shape[1], 64))
    x = x[:n]
    marked = marked[:n]
    if (minority := min(marked.sum(), (~marked).sum())) < 3:
        return "with too few cases to say where"
    numeric = [j for j in range(x.shape[1]) if j not in columns.words]
    words = [(j, i, word) for j, own in columns.words.items() for i, word in enumerate(own)]
    names = [columns.names[j] for j in numeric] + [f"{columns.names[j]} = {w}" for j, _, w in words]
    x = np.column_stack([x[:, numeric], *(x[:, j] == i for j, i, _ in words)])
    rules = [_threshold_rule(x, marked, names, widen, len(numeric)) for widen in (False, True)]
    if 1 < x.shape[1] < minority * 4:
        rules.append(_linear_rule(x, marked, names))
    score, rule = max(rules, key=lambda pair: pair[0])
    # The best of n·d thresholds scores about this much by chance, and more with very few marks.
    chance = max(np.sqrt(2 * np.log(x.size) / len(x)), np.sqrt(1.5 / minority))
    if score < max(_MIN_SCORE, chance + _LENGTH_PENALTY):
        return "with no pattern in the inputs"
    return f"mostly where {rule}" if score < _CLEAN_SCORE else f"where {rule}"
