"""Sobol' indices as users ask for them and read them.

This module reads the groups of inputs, turns the estimates of `sobol` into intervals at the user's
level, and prints them as ranked tables.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gas._answers.answers import output_distributions, unexplained_with_unseen
from gas._answers.sobol import estimate_indices
from gas._base import markup
from gas._base.checks import confidence, read_only, unique_names
from gas._base.curves import is_curve, output_shares, scalar_outputs
from gas._base.text import listed, table
from gas._base.values import per_output
from gas._fitting.predictor import PredictorRecord
from gas._fitting.quadrature import student
from gas._inputs.inputs import Inputs

MAX_INDICES = 2**23  # groups times outputs
# So many groups, and so many outputs, are printed.
_SHOWN = 20
_SHOWN_OUTPUTS = 6
_HEADER = ("", "total", "first-order")


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices:
    """Shares of the output's variance, by input or group. Print it for a ranked table.

    With k outputs, each array has a further last axis of k.

    Attributes
    ----------
    names : tuple of str
        The d inputs in the model's order, or the groups and then the inputs that are in no group.
    first : ndarray (d,)
        The share of the variance that knowing this input alone would remove, on average.
    total : ndarray (d,)
        The share that would remain if all other inputs were known, not counting noise.
    first_interval, total_interval : ndarray (d, 2)
        The lower and upper ends. They include the predictor's error.
    level : float
        The confidence level of the intervals.
    overall : SobolIndices or None
        With several outputs, the indices of all outputs together, with no last axis. The points of
        a curve are weighted by their variance, and other outputs equally.
    """

    names: tuple[str, ...]
    first: np.ndarray
    total: np.ndarray
    first_interval: np.ndarray
    total_interval: np.ndarray
    level: float
    overall: "SobolIndices | None"
    _outputs: tuple[str, ...] | None

    def __repr__(self) -> str:
        lines = []
        scalars = scalar_outputs(self._outputs).tolist()
        for i in scalars[:_SHOWN_OUTPUTS]:
            lines += [
                _caption(self, self._outputs[i] if self._outputs else None),
                table([_HEADER, *_rows(self, i)]),
            ]
            if len(self.names) > _SHOWN:
                lines.append(f"  and {len(self.names) - _SHOWN:,} more")
        if (more := len(scalars) - _SHOWN_OUTPUTS) > 0:
            lines.append(f"and {more:,} more outputs")
        if is_curve(self._outputs):
            lines.append(
                str(self.overall).replace("indices,", "indices of all outputs together,", 1)
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return markup.block(
            index_tables(self, self._outputs, _SHOWN_OUTPUTS, "all outputs together")
        )


def index_tables(
    indices: SobolIndices, outputs: tuple[str, ...] | None, most: int, whole: str
) -> str:
    """HTML tables for up to `most` scalar outputs and, with a curve, one that is called `whole`."""
    shown = scalar_outputs(outputs)[:most].tolist()
    tables = [index_table(indices, i, outputs[i] if outputs else None) for i in shown]
    if indices.overall is not None and is_curve(outputs):
        tables.append(index_table(indices.overall, 0, whole))
    return "".join(tables)


def _caption(indices: SobolIndices, name: str | None) -> str:
    of = "" if name is None else f" of {name}"
    return f"Sobol' indices{of}, with {100 * indices.level:g}% intervals"


def index_table(indices: SobolIndices, output: int, name: str | None) -> str:
    """An HTML table of one output's largest indices."""
    rows = _rows(indices, output)
    if (more := len(indices.names) - _SHOWN) > 0:
        rows.append((f"and {more:,} more", "", ""))
    return markup.table(rows, _caption(indices, name), _HEADER)


def ranked(indices: SobolIndices, output: int) -> tuple[list[str], np.ndarray, np.ndarray]:
    """One output's names, total and first-order indices (d, 3: value, low, high), largest first."""

    def columns(value: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.atleast_3d(np.hstack([value[:, None], ends]))[..., output]

    total = columns(indices.total, indices.total_interval)
    first = columns(indices.first, indices.first_interval)
    order = np.argsort(-np.round(np.maximum(total, first)[:, 0], 9), kind="stable")
    return [indices.names[i] for i in order], total[order], first[order]


def _rows(indices: SobolIndices, output: int) -> list[tuple[str, str, str]]:
    """The name, total index and first-order index of the leading groups, as text."""
    names, total, first = ranked(indices, output)
    digits = int(np.clip(2 - np.floor(np.log10(max(total[0, 0], first[0, 0], 1e-4))), 3, 6))
    text = "{0:.{3}f} ({1:.{3}f} to {2:.{3}f})".format
    rows = zip(names[:_SHOWN], total, first, strict=False)
    return [(name, text(*t, digits), text(*f, digits)) for name, t, f in rows]


def parse_groups(groups: Any, inputs: Inputs) -> dict[str, np.ndarray]:
    """The positions of each group's inputs. An input in no group forms a group by itself."""
    if groups is None:
        groups = {}
        for name, group in zip(inputs.names, inputs.groups or (), strict=False):
            groups.setdefault(group, []).append(name)
    if not isinstance(groups, Mapping):
        raise TypeError(f"groups must map each name to a list of input names; got {groups!r}")
    position = {name: j for j, name in enumerate(inputs.names)}
    pairs = []
    for name, members in groups.items():
        single = isinstance(members, str) or not isinstance(members, Iterable)
        members = [str(member) for member in ([members] if single else members)]
        unknown = [member for member in members if member not in position]
        if unknown or not members:
            cause = f"names {unknown[0]!r}, which is no input" if unknown else "is empty"
            raise ValueError(f"group {name!r} {cause}; the inputs are {listed(inputs.names)}")
        pairs.append((name, np.unique([position[member] for member in members])))
    grouped = {j for _, members in pairs for j in members.tolist()}
    pairs += [(name, np.array([j])) for name, j in position.items() if j not in grouped]
    names = unique_names("groups or lone inputs", [name for name, _ in pairs])
    return dict(zip(names, (members for _, members in pairs), strict=True))


def sobol_indices(predictor: PredictorRecord, groups: Any, level: Any) -> SobolIndices:
    level = confidence(level)
    inputs = predictor.subspace.inputs
    outputs = predictor.subspace.outputs
    groups = parse_groups(groups, inputs)
    cache = predictor.sobol_cache
    if len(groups) * np.size(predictor.unexplained) > MAX_INDICES:
        raise ValueError(
            f"{len(groups):,} inputs or groups times {np.size(predictor.unexplained):,} outputs is "
            f"over {MAX_INDICES:,} indices; pass fewer, larger groups"
        )
    if (key := tuple(members.tobytes() for members in groups.values())) not in cache:
        if not predictor.change and not all(held.is_sample for held in predictor.held_out):
            shares = unexplained_with_unseen(output_distributions(predictor))
            predictor = replace(predictor, unexplained=per_output(shares, outputs))
        cache[key] = estimate_indices(predictor, list(groups.values()))
    value, least, most, error, deviations = cache[key]
    value = np.clip(value, 0.0, 1.0)
    half = student(level) * error
    ends = np.clip([least - half, most + half], 0.0, 1.0)
    free = (predictor.change or predictor.base).free
    fixed = [not free[members].any() for members in groups.values()]
    value[:, fixed] = 0.0
    ends[:, :, fixed] = 0.0
    if inputs.correlation is None:  # then no first-order index exceeds its total index
        value[0], ends[1, 0] = value.min(axis=0), ends[1].min(axis=0)
    ends = np.stack([np.minimum(ends[0], value), np.maximum(ends[1], value)], axis=2)

    def result(value: np.ndarray, ends: np.ndarray, overall: Any, outputs: Any) -> SobolIndices:
        first, total = read_only(value)
        of_first, of_total = read_only(ends)
        return SobolIndices((*groups,), first, total, of_first, of_total, level, overall, outputs)

    if not outputs:
        return result(value[..., 0], ends[..., 0], None, None)
    shares = output_shares(outputs, deviations)
    overall = result((value * shares).sum(axis=-1), (ends * shares).sum(axis=-1), None, None)
    return result(value, ends, overall, outputs)
