"""Reading the choices that a user lists for one input: words, or numbers such as stock sizes."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from gas._inputs.levels import Levels
from gas._inputs.words import checked_words, reads_as_number

_MOST_UNSORTED = 16  # a longer list of numbers that is in no order is taken for measurements
_SUM_TOLERANCE = 0.011  # lets rounded chances, such as three of 0.33, pass as summing to 1
_MEASUREMENTS = (
    "these look like measurements, as they are many or repeat. Give their distribution, such as "
    "stats.rv_histogram(np.histogram(values)), or a family fitted to them by stats.fit. For just "
    "these values, map each to its chance"
)


def _weighted(chances: Mapping[Any, Any]) -> Levels:
    shares = np.array([p if isinstance(p, numbers.Real) else 0 for p in chances.values()], float)
    if not (len(shares) and shares.min() > 0 and abs(shares.sum() - 1) < _SUM_TOLERANCE):
        raise ValueError(
            "a mapping must give each choice a chance above 0, and the chances must sum to 1; got "
            f"{chances!r}"
        )
    return _levels(list(chances), shares / shares.sum())


def _levels(choices: list[Any], shares: np.ndarray) -> Levels:
    if all(isinstance(choice, str) for choice in choices):
        return Levels(np.arange(len(choices), dtype=float), shares, words=checked_words(choices))
    if not all(isinstance(choice, numbers.Real) for choice in choices):
        raise ValueError(f"its choices must be all words or all numbers; got {choices!r}")
    values = np.array(choices)
    order = np.argsort(values)
    return Levels(values[order].astype(float), shares[order], integers=values.dtype.kind != "f")


def listed_levels(spec: Any) -> Levels | None:
    """The levels that `spec` lists, or None if it lists none. Two numbers are a range."""
    if isinstance(spec, Mapping):
        return _weighted(spec)
    if isinstance(spec, str | bytes) or not hasattr(spec, "__len__"):
        return None
    choices = np.asarray(spec, object)
    if choices.ndim != 1 or not len(choices):
        return None
    if not any(isinstance(choice, str) for choice in choices):
        if len(choices) < 3 or not all(isinstance(choice, numbers.Real) for choice in choices):
            return None
        values = choices.astype(float)
        is_sorted = abs(np.sign(np.diff(values)).sum()) == len(values) - 1
        if len(set(values)) < len(values) or (len(values) > _MOST_UNSORTED and not is_sorted):
            raise ValueError(_MEASUREMENTS)
        if isinstance(spec, tuple) and len(spec) == 3:
            raise ValueError(
                f"{spec!r} could be choices or the corners of a triangle; give choices as a list, "
                "or use stats.triang. A range is a pair"
            )
    elif len(choices) == 2 and all(map(reads_as_number, choices)):
        raise ValueError(
            f"a range needs real numbers, but {spec!r} is text; if these are words, map each to "
            "its chance"
        )
    return _levels(choices.tolist(), np.full(len(choices), 1 / len(choices)))
