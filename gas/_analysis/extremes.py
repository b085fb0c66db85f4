"""The least and the greatest of the runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._base.checks import read_only
from gas._base.text import table
from gas._base.values import per_output

SEARCHED_TAIL = 0.001  # the probability on each side of an unbounded input that a search leaves out
_SHOWN_OUTPUTS, _SHOWN_INPUTS = 6, 12


@dataclass(frozen=True, eq=False, repr=False)
class Extreme:
    """The run with the least or the greatest value.

    Attributes
    ----------
    value : float, or ndarray (k,) for k outputs
    x : ndarray (d,), or (d, k)
        The inputs of that run, in the user's units.
    """

    value: Any
    x: np.ndarray
    _record: tuple[tuple[str, str], ...]  # the rows that are printed

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return "\n".join(line[2:] for line in table(self._record).splitlines())


def is_aimed(result: AnalysisRecord, kind: str, output: int | None = None) -> bool:
    """Whether runs were aimed at this `kind` of extreme, of one `output` or of any."""
    return any(aim.kind == kind and output in (None, aim.output) for aim in result.aims)


def best_runs(result: AnalysisRecord, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """The value (k,) and the inputs (d, k) of each output's "minimum" or "maximum" run."""
    if result.runs is None:
        raise ValueError(
            f"{kind} needs the runs, which this result is too large or too old to hold"
        )
    y = result.runs.y.reshape(len(result.runs.y), -1)
    # Runs that the user gave may lie outside these inputs.
    low, high = result.subspace.inputs.support
    allowed = ((low <= result.runs.x) & (result.runs.x <= high)).all(axis=1, keepdims=True)
    rows = (np.nanargmin if kind == "minimum" else np.nanargmax)(
        np.where(allowed, y, np.nan), axis=0
    )
    return y[rows, np.arange(len(rows))], result.runs.x[rows].T


def extreme_rows(result: AnalysisRecord, kind: str, output: int) -> list[tuple[str, str]]:
    """The rows of a summary that give one output's extreme, and say how it was found."""
    (values, x), inputs, names = (
        best_runs(result, kind),
        result.subspace.inputs,
        result.subspace.outputs,
    )
    shown = np.flatnonzero(inputs.free)
    place = ", ".join(f"{inputs.names[j]} = {x[j, output]:.5g}" for j in shown[:_SHOWN_INPUTS])
    more = f" and {len(shown) - _SHOWN_INPUTS:,} more" if len(shown) > _SHOWN_INPUTS else ""
    how = (
        "the best run of a search"
        if is_aimed(result, kind, output)
        else "the best run; none was aimed"
    )
    label = f"{kind} of {names[output]}" if names else kind
    rows = [(label, f"{values[output]:.5g}  ({how})"), ("at", place + more)]
    if is_aimed(result, kind, output) and not np.isfinite(inputs.support).all():
        ends = f"{SEARCHED_TAIL:.1%} and {1 - SEARCHED_TAIL:.1%}"
        rows.append(("searched", f"each unbounded input between its {ends} points"))
    return rows


def extreme_table(result: AnalysisRecord, kind: str) -> list[tuple[str, str]]:
    """The `extreme_rows` of the first few outputs, with any that were aimed at first."""
    count = len(result.subspace.outputs or "y")
    order = sorted(range(count), key=lambda i: not is_aimed(result, kind, i))[:_SHOWN_OUTPUTS]
    return [row for i in order for row in extreme_rows(result, kind, i)]


def extreme(result: AnalysisRecord, kind: str) -> Extreme:
    """The "minimum" or the "maximum" of every output."""
    values, x = (per_output(read_only(v), result.subspace.outputs) for v in best_runs(result, kind))
    return Extreme(values, x, tuple(extreme_table(result, kind)))


def doubts(result: AnalysisRecord, kind: str) -> list[str]:
    """The warnings that go with a "minimum" or a "maximum"."""
    if is_aimed(result, kind):
        return [note.message for note in result.diagnostics if note.message.startswith(kind)]
    return [
        f"no run was aimed at the {kind}, so this is only the best of the runs, and the model may "
        f"go far beyond it; search for it with analyze(..., aim=gas.aim.{kind}()) or --aim"
    ]
