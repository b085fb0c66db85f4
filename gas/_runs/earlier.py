"""Reading the earlier runs that the user gives to a new analysis.

They may be of other distributions. A run that the new inputs could have produced has the role
"given". Any other lies "outside": at another value of a fixed input, or beyond a narrowed range.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gas._base.checks import real_array
from gas._base.errors import warn
from gas._base.text import listed, quoted
from gas._inputs.inputs import Inputs
from gas._inputs.labels import outputs_by_name
from gas._inputs.words import word_positions
from gas._runs.markers import Stated, found_marker, marked_values, marker_finding
from gas._runs.runs import ROLES, Runs

MAX_EARLIER_RUNS = 2**14  # the most that a fit uses
# Runs are taken to be in other units if, for some input, all of them lie outside its support by
# this many times their own range, and that of so many typical points.
_OTHER_UNITS = 10.0
_TYPICAL_POINTS = 64


def _is_default(names: tuple[str, ...] | None, letter: str) -> bool:
    """Whether the `names` only number the columns, and so say nothing of their meaning."""
    return names is None or names == tuple(f"{letter}{j + 1}" for j in range(len(names)))


def _with_own_words(runs: Runs, inputs: Inputs) -> Runs:
    """Give the words of `runs` their positions in the `inputs`. Runs at any other are dropped."""
    x = runs.x.copy()
    for j, words in enumerate(runs.words or ()):
        name = (runs.names or ())[j]
        if words and name in inputs.names:
            own = inputs.marginals[inputs.names.index(name)].words
            if own is None:
                raise ValueError(f"'{name}' took words in the earlier runs, and now takes numbers")
            x[:, j] = np.append(word_positions(words, own), np.nan)[
                np.nan_to_num(x[:, j], nan=-1).astype(int)
            ]
    is_complete = np.isfinite(x).all(axis=1)
    if (left_out := int((runs.ran & ~is_complete).sum())) and runs.words:
        warn(f"{left_out:,} earlier runs have a word that is no longer a choice, and were left out")
    return replace(runs, x=x).part(is_complete)


def matched_by_name(runs: Runs, inputs: Inputs, outputs: tuple[str, ...] | None) -> tuple[Any, Any]:
    """The `x` and `y` of `runs`, with the columns in the order of `inputs` and `outputs`."""
    runs = _with_own_words(runs, inputs)
    x: Any = runs.x
    y = runs.values
    if runs.names and not (_is_default(runs.names, "x") or _is_default(inputs.names, "x")):
        if extra := [name for name in runs.names if name not in inputs.names]:
            raise ValueError(
                f"the earlier runs have the input {quoted(extra)}, which this model lacks; declare "
                "it as a fixed input or, to match by position, pass (runs.x, runs.y)"
            )
        x = dict(zip(runs.names, x.T, strict=True))
    if outputs and runs.outputs and set(outputs) <= set(runs.outputs):
        position = {name: i for i, name in enumerate(runs.outputs)}
        y = y[:, [position[name] for name in outputs]]
    elif not (_is_default(runs.outputs, "y") or _is_default(outputs, "y")):
        raise ValueError(
            f"the earlier runs have the outputs {listed(runs.outputs or ())}, and this model has "
            f"{listed(outputs or ())}; to match by position, pass (runs.x, runs.y)"
        )
    return x, y


def _check_units(inputs: Inputs, x: np.ndarray) -> None:
    """Refuse runs `x` (n, d) that are nowhere near the support of an input that varies."""
    low, high = inputs.support
    gaps = np.maximum(low - x.max(axis=0), x.min(axis=0) - high)
    typical = inputs.to_user(inputs.standard.draw(_TYPICAL_POINTS, inputs.d, 0))
    ranges = np.maximum(np.ptp(x, axis=0), np.ptp(typical, axis=0))
    if (is_far := inputs.free & (gaps > _OTHER_UNITS * ranges)).any():
        raise ValueError(
            f"all {len(x):,} earlier runs lie far outside the support of "
            f"'{inputs.names[is_far.argmax()]}'; check their units and the order of their columns"
        )


def _is_outside(inputs: Inputs, x: np.ndarray) -> np.ndarray:
    """Whether the `inputs` rule out each of the points `x` (n, d)."""
    low, high = inputs.support
    outside = (x < low) | (x > high)
    for j, levels in inputs.discrete.items():
        outside[:, j] = ~levels.is_level(x[:, j])
    return np.asarray(outside.any(axis=1))


def read_earlier_runs(
    runs: Any, inputs: Inputs, outputs: tuple[str, ...] | None, failure_values: Stated
) -> Runs | None:
    """Check the user's `runs`, and return those that succeeded, if there are any."""
    if runs is None:
        return None
    if isinstance(runs, Runs):
        runs = matched_by_name(runs, inputs, outputs)
    if not isinstance(runs, tuple | list) or len(runs) != 2:
        raise TypeError(
            f"runs must be an earlier result.runs, or (x, y); got {type(runs).__name__}"
        )
    x, y = runs
    k = len(outputs or "y")
    x = inputs.points(x, "the x of runs")
    y = real_array("the y of runs", outputs_by_name(y, outputs, "y") if outputs else y)
    if y.shape != (len(x), k) and not (k == 1 and y.shape == (len(x),)):
        expected = f"({len(x)}, {k})" if outputs else f"({len(x)},)"
        raise ValueError(f"the y of runs must have shape {expected}; got {y.shape}")
    y = y.reshape(len(x), k)
    ran = np.isfinite(y).all(axis=1)
    if (marked := marked_values(y, failure_values)) is not None:
        ran &= ~marked.any(axis=1)
        if failure_values is None:
            warn(f"among the earlier runs, {found_marker(marker_finding(y, marked, outputs))}")
    if ran.sum() > MAX_EARLIER_RUNS:
        raise ValueError(f"runs may hold at most {MAX_EARLIER_RUNS:,} runs; got {ran.sum():,}")
    if not ran.any():
        return None
    x = x[ran]
    _check_units(inputs, x)
    roles = np.where(_is_outside(inputs, x), ROLES.index("outside"), ROLES.index("given"))
    return Runs(x, y[ran], inputs.names, outputs, roles)
