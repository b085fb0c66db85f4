"""The analysis of some of a model's outputs, taken from the analysis of all of them.

Nothing is fitted again, and the directions stay those of all outputs together.
"""

import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.checks import read_only
from gas._base.curves import matching_outputs, output_groups
from gas._base.text import listed
from gas._base.values import per_output
from gas._fitting.predictor import with_outputs

_KEPT = 32  # selections


def output_positions(outputs: tuple[str, ...] | None, wanted: Any) -> tuple[np.ndarray, bool]:
    """The positions of the outputs that `wanted` names, and whether it is one output's name."""
    if not outputs:
        raise ValueError("this result has one unnamed output, so there is nothing to select")
    is_single = isinstance(wanted, str) or not isinstance(wanted, Iterable)
    position = {name: i for i, name in enumerate(outputs)}
    found = []
    for item in [wanted] if is_single else wanted:
        if isinstance(item, numbers.Integral) and not isinstance(item, bool):
            matches = [int(item)] if 0 <= int(item) < len(outputs) else []
        elif not isinstance(item, str):
            raise TypeError(f"select outputs by name, pattern or position; got {item!r}")
        elif item in position:
            matches = [position[item]]
        else:
            matches = matching_outputs("the selection", item, outputs).tolist()
            is_single = False
        if not matches:
            raise ValueError(
                f"{item!r} matches none of the outputs {listed([*map(repr, outputs)])}"
            )
        found += matches
    if not found:
        raise ValueError("select at least one output")
    return np.array([*dict.fromkeys(found)]), is_single


def selected(result: AnalysisRecord, positions: np.ndarray, single: bool = False) -> AnalysisRecord:
    """The analysis of the outputs at `positions`. A `single` one loses its name and its axis.

    The result keeps the last few, so that their sums and indices are computed only once.
    """
    if not single and np.array_equal(positions, np.arange(np.size(result.mean.value))):
        return result
    kept = result.derived.setdefault("selections", {})
    key = positions.tobytes(), single
    kept[key] = kept.pop(key, None) or _selected(result, positions, single)
    if len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return kept[key]


def _selected(result: AnalysisRecord, positions: np.ndarray, single: bool) -> AnalysisRecord:
    assert result.subspace.outputs is not None
    names = None if single else tuple(result.subspace.outputs[i] for i in positions)

    def part(values: np.ndarray) -> Any:
        return per_output(read_only(values[..., positions]), names)

    old = result.surrogate
    mean = result.mean
    runs = result.runs
    subspace = with_outputs(result.subspace, names)
    pce = replace(
        old.pce, coefficients=part(old.pce.coefficients), loo_error=part(old.pce.loo_error)
    )
    moments = {name: part(getattr(old, name)) for name in ("mean", "variance", "unexplained")}
    estimates = {
        name: part(getattr(mean, name)) for name in ("value", "standard_error", "replicates")
    }
    renumbered = {int(before): after for after, before in enumerate(positions)}
    tails = [(tail, tail.aim.selected(renumbered)) for tail in result.tails]
    return replace(
        result,
        subspace=subspace,
        surrogate=replace(
            old, pce=pce, subspace=subspace, shown_y=old.shown_y[:, positions], **moments
        ),
        mean=replace(mean, **estimates),
        errors_by_dim=result.errors_by_dim[:, positions],
        runs=runs and replace(runs, y=part(runs.y), outputs=names),
        predictor=result.predictor and result.predictor.selected(positions, names),
        aims=tuple(filter(None, (aim.selected(renumbered) for aim in result.aims))),
        tails=tuple(replace(tail, aim=aim) for tail, aim in tails if aim),
    )


def parts(result: AnalysisRecord) -> list[AnalysisRecord]:
    """The analysis of the scalar outputs and that of each curve, or just the `result` itself."""
    groups = output_groups(result.subspace.outputs)
    return [selected(result, group) for group in groups] if len(groups) > 1 else [result]
