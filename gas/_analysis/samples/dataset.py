"""Checking and cleaning a table of runs, with a note for whatever is set aside."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from gas._analysis.analysis_record import MAX_KEPT_NUMBERS, Runs
from gas._analysis.samples import screening
from gas._analysis.samples.columns import (
    columns_are,
    index_columns,
    is_default_label,
    labels,
    matrix,
    unlabelled,
)
from gas._analysis.samples.dependence import note_dependence, note_results
from gas._analysis.samples.related_rows import LEAST_GROUPS, note_few_levels, related_groups
from gas._analysis.samples.screening import LEAST_POINTS, Notes
from gas._base.checks import real_array, reordered
from gas._base.text import plural, quoted
from gas._base.values import per_output, spread, varies
from gas._model.inputs.inputs import Inputs, parse_inputs
from gas._model.inputs.labels import column_labels, in_order
from gas._model.inputs.marginals import Marginal
from gas._model.markers import marker_diagnostics
from gas._model.model import MAX_OUTPUTS, MAX_VALUES
from gas._subspace.fixed import scattered

MAX_INPUT_COLUMNS = 500
MAX_TABLE_NUMBERS = 2 * 10**7  # rows times inputs


@dataclass(frozen=True, eq=False)
class Dataset:
    """The n usable rows of a table, with d inputs and k outputs."""

    inputs: Inputs  # as declared, or else normal marginals that standardise the columns
    outputs: tuple[str, ...] | None
    z: np.ndarray  # (n, d): the standard points
    y: np.ndarray  # (n, k); NaN where a row lacks one of several outputs
    gradients: np.ndarray | None  # (n, k, d), standard; NaN throughout a row that lacks any
    free: np.ndarray  # (d,): the inputs that a direction may involve; no constant or index column
    rows: np.ndarray  # (n,): each row's position in the user's table
    point: np.ndarray  # (n,): numbers the distinct points from 0, so repeated rows share a number
    group: np.ndarray  # (points,): numbers the groups of related points from 0
    remote_y: np.ndarray  # (m, k): the values of further rows, whose inputs are too far out to fit
    runs: Runs | None
    notes: Notes

    def merged(self, values: np.ndarray) -> np.ndarray:
        """The mean (points, ...) of `values` (n, ...) over the rows of each distinct point."""
        counts = np.bincount(self.point)
        totals = np.zeros((len(counts), *values.shape[1:]))
        np.add.at(totals, self.point, values)
        return (totals.T / counts).T

    def part(self, outputs: np.ndarray) -> "Dataset":
        """The rows that have the `outputs` (m,), which all lack the same ones, without notes."""
        assert self.outputs is not None
        has, names = ~np.isnan(self.y[:, outputs[0]]), tuple(self.outputs[i] for i in outputs)
        points, point = np.unique(self.point[has], return_inverse=True)
        groups, group = np.unique(self.group[points], return_inverse=True)
        if len(points) < LEAST_POINTS or len(groups) < LEAST_GROUPS:
            raise ValueError(f"too few unrelated rows have a value of '{names[0]}'; remove it")
        gradients = None if self.gradients is None else self.gradients[has][:, outputs]
        if gradients is not None and len(np.unique(point[~np.isnan(gradients[:, 0, 0])])) < 2:
            gradients = None
        remote = self.remote_y[:, outputs]
        return Dataset(
            self.inputs, names, self.z[has], self.y[has][:, outputs], gradients,
            self.free & varies(self.z[has]), self.rows[has], point, group,
            remote[~np.isnan(remote).any(axis=1)], None, Notes(self.notes.lines),
        )  # fmt: skip


def _outputs(
    y: Any, x: np.ndarray, names: tuple[str, ...]
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """The values (n, k) and, unless there is one plain output, their names. `names` are x's."""
    outputs = labels(y)
    values = matrix("y", y, outputs)
    if len(values) != len(x):
        raise ValueError(
            f"x has {len(x):,} rows and y has {len(values):,}; give one row for each run"
        )
    numbered, taken = outputs is None and values.shape[1] > 1, set(names)
    for i, name in enumerate(outputs or [str(getattr(y, "name", None))]):
        if name not in taken:
            continue
        copied = np.array_equal(values[:, i], x[:, names.index(name)], equal_nan=True)
        if copied or not is_default_label(name):
            raise ValueError(f"'{name}' is both an output and a column of x; leave it out of x")
        numbered = outputs is not None
    if numbered:
        outputs = tuple(f"y{i + 1}" for i in range(values.shape[1]))
    return np.where(np.isinf(values), np.nan, values), outputs


def _gradients(
    gradients: Any, shape: tuple[int, int], names: tuple[str, ...], columns: tuple[str, ...]
) -> np.ndarray:
    """Read gradients as (n, k, d) for the inputs `names`, given that x has `columns`."""
    if (given := labels(gradients)) is not None:
        if missing := [name for name in names if name not in given]:
            raise ValueError(
                f"gradients has no column {quoted(missing)}. Name its columns as the inputs are "
                "named, or pass a plain array to match by position"
            )
        key_of = dict(zip(given, column_labels(gradients) or (), strict=True))
        parts = [real_array(f"column '{n}' of gradients", gradients[key_of[n]]) for n in names]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("the columns of gradients must all have the same shape")
        values = np.stack(parts, axis=-1)
    else:
        values = real_array("gradients", in_order(gradients, names, "gradients"))
        values = values[:, None] if values.ndim == 1 else values
        if tuple(name for name in columns if name in names) != names:
            raise ValueError(
                "x and inputs order their columns differently, so a plain array of gradients is "
                "ambiguous; pass the gradients as a mapping or data frame with the same names"
            )
        if values.shape[-1:] == (len(columns),):
            values = values[..., [columns.index(name) for name in names]]
    (n, k), d = shape, len(names)
    if values.shape != (n, k, d) and (k > 1 or values.shape != (n, d)):
        raise ValueError(
            f"gradients must have shape {(n, k, d) if k > 1 else (n, d)}; got {values.shape}"
        )
    return values.reshape(n, k, d)


def _standardising(x: np.ndarray, names: tuple[str, ...]) -> Inputs:
    """Normal marginals with the means and standard deviations of the columns of `x` (n, d)."""
    varying = varies(x)
    centre = np.where(varying, x.mean(axis=0), x[0])
    # A constant gets a width below rounding, so that drawn points keep its value.
    scale = np.where(varying, spread(x), 1e-18 * np.maximum(np.abs(x[0]), 1e-12))
    marginals = (
        Marginal("norm", (), loc, width, -np.inf, np.inf)
        for loc, width in zip(centre.tolist(), scale.tolist(), strict=True)
    )
    return Inputs(names, tuple(marginals), "normal", declared=False)


def _check_size(n: int, d: int, k: int) -> None:
    if n < LEAST_POINTS:
        raise ValueError(f"x has {plural(n, 'row')}; a fit needs at least {LEAST_POINTS}")
    if d > MAX_INPUT_COLUMNS or k > MAX_OUTPUTS:
        raise ValueError(
            f"the table has {plural(d, 'input')} and {plural(k, 'output')}, and the limits are "
            f"{MAX_INPUT_COLUMNS} and {MAX_OUTPUTS:,}; pass fewer columns, with a row per run"
        )
    if n > (most := min(MAX_TABLE_NUMBERS // d, MAX_VALUES // k)):
        raise ValueError(
            f"{d + k:,} columns allow at most {most:,} rows; got {n:,}. Pass a random subset"
        )


def _check_magnitude(y: np.ndarray, outputs: tuple[str, ...]) -> None:
    sizes = np.fmax.reduce(np.abs(y))
    if (bad := varies(y) & ((sizes > 1e145) | (sizes < 1e-140))).any():
        raise ValueError(
            f"the values of '{outputs[bad.argmax()]}' (up to {sizes[bad.argmax()]:.3g}) cannot be "
            "squared; rescale them or take their logarithm"
        )


def _inputs(
    x: Any, law: Inputs | None, guess: bool, notes: Notes
) -> tuple[np.ndarray, tuple[str, ...], np.ndarray]:
    """The inputs' values (n, d) and names, and which of them (d,) merely number the rows."""
    columns = labels(x)
    if law and columns is None:
        x = in_order(x, law.names, "x")
    names = columns
    if law and columns is not None:
        given = law.free | np.isin(law.names, columns)  # a fixed input needs no column
        values = matrix("x", x, tuple(compress(law.names, given)))
        values = np.where(given, scattered(values, given, 1), law.support[0])
    else:
        values = matrix("x", x, names)
    if law:
        if values.shape[1] != law.d:
            raise ValueError(
                f"x has {plural(values.shape[1], 'column')} and inputs declares {law.d}; give "
                "one column for each input, or name the columns"
            )
        if columns and (extra := ~np.isin(columns, law.names)).any():
            notes.add(
                "undeclared_columns",
                f"{columns_are(columns, extra)} not among the inputs, and so left out",
            )
        return values, law.names, np.zeros(law.d, bool)
    names = names or tuple(f"x{j + 1}" for j in range(values.shape[1]))
    index = index_columns(values, names) & guess
    if not (index.any() and varies(values[:, ~index]).any()):
        return values, names, np.zeros_like(index)
    notes.add(
        "index_columns",
        f"{columns_are(names, index)} taken for a row index and left out; to keep such a column, "
        "declare the inputs",
    )
    if columns is None:  # points given by position will have this column too
        return values, names, index
    return values[:, ~index], tuple(names[j] for j in np.flatnonzero(~index)), index[~index]


def read_dataset(
    x: Any, y: Any, inputs: Any, gradients: Any, *, guess: bool = True, lines: Any = None
) -> Dataset:
    """Read the arguments of `analyze_samples`. If it may `guess`, some columns may be no inputs."""
    notes = Notes(lines)
    law = None if inputs is None else parse_inputs(inputs)
    for what, other in (("y", y), ("gradients", gradients)):
        if reordered(getattr(x, "index", None), getattr(other, "index", None)):
            raise ValueError(
                f"x and {what} have the same row labels in different orders; pass "
                f"{what}.loc[x.index], or a plain array to pair the rows by position"
            )
    if law:
        x, gradients = unlabelled(x, law.names), unlabelled(gradients, law.names)
    points, names, index = _inputs(x, law, guess, notes)
    values, outputs = _outputs(y, points, names if labels(x) else ())
    _check_size(len(points), len(names), values.shape[1])
    if gradients is not None:
        gradients = _gradients(gradients, values.shape, names, labels(x) or names)

    runs = None
    if points.size + values.size <= MAX_KEPT_NUMBERS:
        runs = Runs(points.copy(), per_output(values.copy(), outputs))
    points = np.where(index & ~np.isfinite(points), 0.0, points)
    rows = screening.complete_rows(points, values, names + (outputs or ("y",)), notes)
    if law:
        rows = screening.supported_rows(law, points, rows, notes)
    notes.found += marker_diagnostics(points[rows], points[rows], names, names, 2)
    candidates = [names[j] for j in np.flatnonzero(~index)]
    remote = screening.remote_rows(points[rows][:, ~index], rows, candidates, notes)
    rows, remote_y = rows[~remote], values[rows[remote]]
    _check_magnitude(values[rows], outputs or ("y",))
    points = np.clip(points[rows], *law.support) if law else points[rows]
    constant = ~varies(points)
    free = ~constant & ~index
    if not free.any():
        raise ValueError("every column of x is constant, so there is nothing to fit")
    if (constant := constant & (law.free if law else True)).any():
        notes.add(
            "constant_columns",
            f"{columns_are(names, constant)} constant, so any effect is unknown and the surrogate "
            "has none",
        )
    standard = law or _standardising(points, names)
    z = standard.to_standard(points)

    point = screening.distinct_points(z[:, free])
    first = np.unique(point, return_index=True)[1]
    if len(first) < LEAST_POINTS:
        raise ValueError(
            f"the {len(rows):,} rows of x hold only {len(first)} distinct points; a fit needs at "
            f"least {LEAST_POINTS}"
        )
    if len(first) < len(rows):
        notes.add(
            "duplicate_rows",
            f"{len(rows) - len(first):,} of {len(rows):,} rows duplicate the inputs of another "
            "row; each such group counts as one point in the fit and the errors",
        )
    kept, distinct = [names[j] for j in np.flatnonzero(free)], np.ix_(first, free)
    tied = note_dependence(points[distinct], z[distinct], kept, notes)
    group = related_groups(points[distinct], z[distinct], kept, notes)
    if guess and not law:
        note_few_levels(points[distinct], notes)
        unrelated = first[np.unique(group, return_index=True)[1]]
        note_results(z[np.ix_(unrelated, free)], kept, outputs or (), tied, notes)

    if gradients is not None:
        slopes = standard.standard_gradients(z, np.ones_like(z))
        gradients = np.where((free | bool(law)), gradients[rows], 0.0) * slopes[:, None]
        gradients[np.isnan(values[rows])] = 0.0  # an output's gap is no fault of its gradients
        lacking = ~np.isfinite(gradients).all(axis=(1, 2))
        if len(np.unique(point[~lacking])) < 2:
            raise ValueError("nearly every row of gradients has a missing value; leave them out")
        if lacking.any():
            gradients[lacking] = np.nan
            notes.add(
                "incomplete_gradients",
                f"{lacking.sum():,} of {len(rows):,} rows have missing or infinite gradients, "
                "and only their values were used",
            )
    return Dataset(
        standard, outputs, z, values[rows], gradients, free, rows, point, group,
        remote_y, runs, notes,
    )  # fmt: skip
