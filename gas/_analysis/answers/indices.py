"""Sobol' indices as users ask for them and read them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gas._analysis.answers.distribution import student
from gas._analysis.answers.sobol import estimate_shares
from gas._analysis.predictor import PredictorRecord
from gas._base import markup
from gas._base.checks import confidence, read_only, unique_names
from gas._base.curves import is_curve, output_shares
from gas._base.text import listed, table
from gas._base.values import per_output
from gas._model.inputs.inputs import Inputs

MAX_INDICES = 2**23  # groups times outputs
_SHOWN, _SHOWN_OUTPUTS = 20, 6


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices:
    """Shares of the output's variance, by input or group. Print it for a ranked table.

    With k outputs, each array has a further last axis of k.

    Attributes
    ----------
    names : tuple of str
        The d inputs in their own order, or the groups and then the inputs that are in none.
    first : ndarray (d,)
        The share that would go, on average, if that input alone were known.
    total : ndarray (d,)
        The share that would stay if all other inputs were known, leaving noise aside.
    first_interval, total_interval : ndarray (d, 2)
        The lower and upper ends. They include the predictor's own error.
    level : float
        That of the intervals.
    overall : SobolIndices or None
        With `outputs`, those of them all, with no last axis. The points of a curve count by their
        variance, and unlike outputs equally.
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
        if is_curve(self._outputs):
            return str(self.overall).replace("indices,", "indices of all outputs together,", 1)
        lines = []
        for i, output in enumerate((self._outputs or (None,))[:_SHOWN_OUTPUTS]):
            of = "" if output is None else f" of {output}"
            lines.append(f"Sobol' indices{of}, with {100 * self.level:g}% intervals")
            lines.append(table([("", "total", "first-order"), *index_rows(self, i, _SHOWN)]))
            if len(self.names) > _SHOWN:
                lines.append(f"  and {len(self.names) - _SHOWN:,} more")
        if (more := len(self._outputs or ()) - _SHOWN_OUTPUTS) > 0:
            lines.append(f"and {more:,} more outputs")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        if self.overall is not None and is_curve(self._outputs):
            return markup.block(index_table(self.overall, 0, "all outputs together"))
        outputs = enumerate((self._outputs or (None,))[:_SHOWN_OUTPUTS])
        return markup.block("".join(index_table(self, i, name) for i, name in outputs))


def index_table(indices: SobolIndices, output: int, name: str | None) -> str:
    """One output's largest indices in HTML."""
    of, more = "" if name is None else f" of {name}", len(indices.names) - _SHOWN
    caption = f"Sobol' indices{of}, with {100 * indices.level:g}% intervals"
    rows = index_rows(indices, output, _SHOWN) + [(f"and {more:,} more", "", "")] * (more > 0)
    return markup.table(rows, caption, ("", "total", "first-order"))


def ranked(indices: SobolIndices, output: int) -> tuple[list[str], np.ndarray, np.ndarray]:
    """One output's names, total and first-order indices (d, 3: value, low, high), largest first."""
    d = len(indices.names)
    total, first = (
        np.column_stack([value.reshape(d, -1)[:, output], ends.reshape(d, 2, -1)[:, :, output]])
        for value, ends in (
            (indices.total, indices.total_interval),
            (indices.first, indices.first_interval),
        )
    )
    order = np.argsort(-np.round(np.maximum(total, first)[:, 0], 9), kind="stable")
    return [indices.names[i] for i in order], total[order], first[order]


def index_rows(indices: SobolIndices, output: int, most: int) -> list[tuple[str, str, str]]:
    """The name, total and first-order index of the largest few, as text."""
    names, total, first = ranked(indices, output)
    digits = int(np.clip(2 - np.floor(np.log10(max(total[0, 0], first[0, 0], 1e-4))), 3, 6))
    text = "{0:.{3}f} ({1:.{3}f} to {2:.{3}f})".format
    rows = zip(names[:most], total, first, strict=False)
    return [(name, text(*one, digits), text(*other, digits)) for name, one, other in rows]


def parse_groups(groups: Any, inputs: Inputs) -> dict[str, np.ndarray]:
    """The positions of each group's inputs. An input that is in no group stands alone."""
    if groups is None:
        groups = {}
        for name, group in zip(inputs.names, inputs.groups or (), strict=False):
            groups.setdefault(group, []).append(name)
    if not isinstance(groups, Mapping):
        raise TypeError(f"groups must map each name to a list of input names; got {groups!r}")
    place, found = {name: j for j, name in enumerate(inputs.names)}, []
    for name, members in groups.items():
        single = isinstance(members, str) or not isinstance(members, Iterable)
        members = [str(member) for member in ([members] if single else members)]
        if not members or (unknown := [one for one in members if one not in place]):
            cause = f"names {unknown[0]!r}, which is no input" if members else "is empty"
            raise ValueError(f"group {name!r} {cause}; the inputs are {listed(inputs.names)}")
        found.append((name, np.unique([place[member] for member in members])))
    grouped = {j for _, members in found for j in members.tolist()}
    found += [(name, np.array([j])) for name, j in place.items() if j not in grouped]
    names = unique_names("groups or lone inputs", [name for name, _ in found])
    return dict(zip(names, (members for _, members in found), strict=True))


def sobol_indices(predictor: PredictorRecord, groups: Any, level: Any) -> SobolIndices:
    level, subspace = confidence(level), predictor.reduced
    outputs = subspace.outputs
    groups, kept = parse_groups(groups, subspace.inputs), predictor.sobol_cache
    if len(groups) * np.size(predictor.unexplained) > MAX_INDICES:
        raise ValueError(
            f"{len(groups):,} inputs or groups times {np.size(predictor.unexplained):,} outputs is "
            f"over {MAX_INDICES:,} indices; pass fewer, larger groups"
        )
    if (key := tuple(members.tobytes() for members in groups.values())) not in kept:
        kept[key] = estimate_shares(predictor, subspace, list(groups.values()))
    value, least, most, error, deviations = kept[key]
    value, half = np.clip(value, 0.0, 1.0), student(level) * error
    ends = np.clip([least - half, most + half], 0.0, 1.0)
    idle = [not subspace.inputs.free[members].any() for members in groups.values()]
    value[:, idle], ends[:, :, idle] = 0.0, 0.0
    if subspace.inputs.correlation is None:  # then no first-order index passes its total
        value[0], ends[1, 0] = value.min(axis=0), ends[1].min(axis=0)
    ends = np.stack([np.minimum(ends[0], value), np.maximum(ends[1], value)], axis=2)
    overall = None
    if outputs:
        shares = output_shares(outputs, deviations)
        overall = _indices(tuple(groups), value @ shares, ends @ shares, level, None, None)
    return _indices(
        tuple(groups),
        per_output(value, outputs),
        per_output(ends, outputs),
        level,
        overall,
        outputs,
    )


def _indices(
    names: tuple[str, ...], value: np.ndarray, ends: np.ndarray, *rest: Any
) -> SobolIndices:
    (first, total), (first_ends, total_ends) = read_only(value), read_only(ends)
    return SobolIndices(names, first, total, first_ends, total_ends, *rest)
