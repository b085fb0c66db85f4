"""Turning the user's table of runs into a checked and cleaned `Dataset`.

`read_dataset` reads the columns (`columns`), sets aside unusable rows (`screening`), maps the rest
to the standard space, and looks for repeated and related rows (`related_rows`) and for columns that
depend on others (`collinearity`). Whatever is set aside or looks doubtful gets a diagnostic.
"""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from gas._base.checks import MAX_OUTPUTS, MAX_VALUES, real_array, reordered
from gas._base.regions import Columns
from gas._base.text import plural
from gas._base.values import scattered, spread, varies
from gas._inputs.inputs import Inputs
from gas._inputs.labels import in_order
from gas._inputs.marginals import Marginal, parse_marginal
from gas._inputs.parsing import parse_inputs
from gas._inputs.words import Words, with_positions
from gas._runs.markers import Stated, suspected_markers
from gas._runs.runs import MAX_KEPT_NUMBERS, ROLES, Runs
from gas._runs.tables import collinearity, columns, related_rows, screening
from gas._runs.tables.screening import MIN_POINTS, Notes, first_members
from gas._runs.tables.summaries import summary_rows
from gas._runs.tables.word_columns import without_words

MAX_INPUT_COLUMNS = 500
MAX_TABLE_NUMBERS = 2 * 10**7  # rows times inputs


@dataclass(frozen=True, eq=False)
class Dataset:
    """The n usable rows of a table, with d inputs and k outputs."""

    inputs: Inputs  # as declared, or else normal marginals that standardise the columns
    outputs: tuple[str, ...] | None  # None for a single output without a name
    z: np.ndarray  # (n, d): the points in the standard space
    y: np.ndarray  # (n, k); NaN where a row lacks one of several outputs
    gradients: np.ndarray | None  # (n, k, d), with respect to z; all NaN in a row that lacks any
    free: np.ndarray  # (d,): a mask of the inputs that are neither constant nor a row index
    rows: np.ndarray  # (n,): each row's position in the user's table
    point_of_row: np.ndarray  # (n,): the number of each row's distinct point, from 0
    group_of_point: np.ndarray  # (points,): the number of each one's group of relatives, from 0
    remote_y: np.ndarray  # (m, k): the outputs of further rows, whose inputs are too far out to fit
    runs: Runs | None  # the whole table as given, unless it is too large to keep
    notes: Notes
    collinear: np.ndarray  # a mask over the `free` inputs
    failure_values: Stated
    is_guessed: bool = False  # whether the user has not said which columns are inputs

    def mean_by_point(self, values: np.ndarray) -> np.ndarray:
        """The mean (points, ...) of `values` (n, ...) over the rows of each distinct point."""
        counts = np.bincount(self.point_of_row)
        totals = np.zeros((len(counts), *values.shape[1:]))
        np.add.at(totals, self.point_of_row, values)
        return (totals.T / counts).T

    def part(self, outputs: np.ndarray) -> "Dataset":
        """Select some `outputs` that all lack the same rows, and drop those rows and the notes."""
        assert self.outputs is not None
        names = tuple(self.outputs[i] for i in outputs)
        kept = ~np.isnan(self.y[:, outputs[0]])
        points, point = np.unique(self.point_of_row[kept], return_inverse=True)
        groups, group = np.unique(self.group_of_point[points], return_inverse=True)
        if len(points) < MIN_POINTS or len(groups) < related_rows.MIN_GROUPS:
            raise ValueError(f"too few unrelated rows have a value of '{names[0]}'; remove it")
        gradients = None if self.gradients is None else self.gradients[kept][:, outputs]
        if gradients is not None and len(np.unique(point[~np.isnan(gradients[:, 0, 0])])) < 2:
            gradients = None
        remote_y = self.remote_y[:, outputs]
        return replace(
            self,
            outputs=names,
            z=self.z[kept],
            y=self.y[kept][:, outputs],
            gradients=gradients,
            free=self.free & varies(self.z[kept]),
            rows=self.rows[kept],
            point_of_row=point,
            group_of_point=group,
            remote_y=remote_y[~np.isnan(remote_y).any(axis=1)],
            runs=None,
            notes=Notes(self.notes.lines),
        )


def _read_declared_inputs(x: Any, inputs: Inputs, notes: Notes) -> np.ndarray:
    """Read `x` as (n, d), with its columns in the order of `inputs`."""
    x_names = columns.names_of(x)
    if x_names is None:
        values = columns.to_matrix("x", in_order(x, inputs.names, "x"), None)
        if values.shape[1] != inputs.d:
            raise ValueError(
                f"x has {plural(values.shape[1], 'column')} and inputs declares {inputs.d}; give "
                "one column for each input, or name the columns"
            )
        return values
    if (extra := ~np.isin(x_names, inputs.names)).any():
        subject = columns.columns_are(x_names, extra)
        notes.add("undeclared_columns", f"{subject} not among the inputs, and so left out")
    given = inputs.free | np.isin(inputs.names, x_names)  # a fixed input needs no column
    values = columns.to_matrix("x", x, tuple(compress(inputs.names, given)))
    return np.where(given, scattered(values, given, 1), inputs.support[0])


def _read_undeclared_inputs(
    x: Any, guess: bool, notes: Notes
) -> tuple[np.ndarray, tuple[str, ...], np.ndarray]:
    """Read `x` as values (n, d), their names, and a mask (d,) of the columns that are a row index.

    An index column with a name is removed. One without stays, because the points that the user
    later passes by position will have it too.
    """
    x_names = columns.names_of(x)
    values = columns.to_matrix("x", x, x_names)
    names = x_names or tuple(f"x{j + 1}" for j in range(values.shape[1]))
    is_index = columns.index_columns(values, names)
    if not (guess and is_index.any() and varies(values[:, ~is_index]).any()):
        return values, names, np.zeros_like(is_index)
    notes.add(
        "index_columns",
        f"{columns.columns_are(names, is_index)} taken for a row index and left out; to keep such "
        "a column, declare the inputs",
    )
    if x_names is None:
        return values, names, is_index
    return values[:, ~is_index], tuple(compress(names, ~is_index)), is_index[~is_index]


def _read_outputs(
    y: Any, x: np.ndarray, x_names: tuple[str, ...]
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Read `y` as values (n, k) and names, which are None for a single output without a name."""
    names = columns.names_of(y)
    values = columns.to_matrix("y", y, names)
    if len(values) != len(x):
        raise ValueError(f"x has {len(x):,} rows and y has {len(values):,}; give a row per run")
    needs_names = names is None and values.shape[1] > 1
    taken = set(x_names)
    for i, name in enumerate(names or [str(getattr(y, "name", None))]):  # a series has a name
        if name in taken:
            # Two data frames without names both call a column "0", which is no mistake.
            is_copy = np.array_equal(values[:, i], x[:, x_names.index(name)], equal_nan=True)
            if is_copy or not columns.is_default_name(name):
                raise ValueError(f"'{name}' is both an output and a column of x; leave it out of x")
            needs_names = names is not None
    if needs_names:
        names = tuple(f"y{i + 1}" for i in range(values.shape[1]))
    return np.where(np.isinf(values), np.nan, values), names


def _read_gradients(
    gradients: Any, y_shape: tuple[int, ...], names: tuple[str, ...], x_names: tuple[str, ...]
) -> np.ndarray:
    """Read `gradients` as (n, k, d) for the inputs `names`. `x_names` are all the columns of x."""
    n, k = y_shape
    d = len(names)
    if columns.names_of(gradients) is not None:
        values = columns.to_matrix("gradients", gradients, names, blocks=True)
        if values.shape[1] > d:  # each input has a block (n, k)
            values = np.stack(np.hsplit(values, d), axis=-1)
    else:
        values = real_array("gradients", in_order(gradients, names, "gradients"))
        values = values[:, None] if values.ndim == 1 else values
        if tuple(name for name in x_names if name in names) != names:
            raise ValueError(
                "x and inputs order their columns differently, so a plain array of gradients is "
                "ambiguous; pass the gradients as a mapping or data frame with the same names"
            )
        if values.shape[-1:] == (len(x_names),):
            values = values[..., [x_names.index(name) for name in names]]
    expected = (n, k, d) if k > 1 else (n, d)
    if values.shape not in (expected, (n, k, d)):
        raise ValueError(f"gradients must have shape {expected}; got {values.shape}")
    return values.reshape(n, k, d)


def _standardising_inputs(x: np.ndarray, names: tuple[str, ...], words: dict[int, Words]) -> Inputs:
    """Normal marginals with the means and standard deviations of the columns of `x` (n, d).

    A column of `words` has levels instead, each as likely as it is common.
    """
    varying = varies(x)
    means = np.where(varying, x.mean(axis=0), x[0]).tolist()
    # A constant gets a deviation below rounding, so that drawn points keep its value.
    deviations = np.where(varying, spread(x), 1e-18 * np.maximum(np.abs(x[0]), 1e-12)).tolist()
    moments = zip(means, deviations, strict=True)
    marginals = [Marginal("norm", (), mean, sd, -np.inf, np.inf) for mean, sd in moments]
    for j, own in words.items():
        counts = np.bincount(x[:, j].astype(int), minlength=len(own)).clip(min=1)
        marginals[j] = parse_marginal(names[j], dict(zip(own, counts / counts.sum(), strict=True)))
    return Inputs(names, tuple(marginals), "normal", declared=False)


def _check_size(n: int, d: int, k: int) -> None:
    if n < MIN_POINTS:
        raise ValueError(f"x has {plural(n, 'row')}; a fit needs at least {MIN_POINTS}")
    if d > MAX_INPUT_COLUMNS or k > MAX_OUTPUTS:
        raise ValueError(
            f"the table has {plural(d, 'input')} and {plural(k, 'output')}, and the limits are "
            f"{MAX_INPUT_COLUMNS} and {MAX_OUTPUTS:,}; pass fewer columns, with a row per run"
        )
    if n > (max_rows := min(MAX_TABLE_NUMBERS // d, MAX_VALUES // k)):
        raise ValueError(
            f"{d + k:,} columns allow at most {max_rows:,} rows; got {n:,}. Pass a random subset"
        )


def _check_magnitude(y: np.ndarray, outputs: tuple[str, ...]) -> None:
    """Refuse an output in `y` (n, k) whose sums of squares could overflow or underflow."""
    sizes = np.fmax.reduce(np.abs(y))
    if (extreme := varies(y) & ((sizes > 1e145) | (sizes < 1e-140))).any():
        raise ValueError(
            f"the values of '{outputs[extreme.argmax()]}' (up to {sizes[extreme.argmax()]:.3g}) "
            "cannot be squared; rescale them or take their logarithm"
        )


def _number_points(z: np.ndarray, notes: Notes) -> np.ndarray:
    """Give each row of `z` (n, d) the number of its distinct point, and note any duplicates."""
    point = screening.distinct_points(z)
    n = len(z)
    count = point.max() + 1
    if count < MIN_POINTS:
        raise ValueError(
            f"the {n:,} rows of x hold only {count} distinct points; a fit needs at least "
            f"{MIN_POINTS}"
        )
    if count < n:
        notes.add(
            "duplicate_rows",
            f"{n - count:,} of {n:,} rows duplicate the inputs of another row; such rows are "
            "averaged for the fit, and held out together",
        )
    return point


def read_dataset(
    x: Any,
    y: Any,
    inputs: Any,
    gradients: Any,
    *,
    guess: bool = True,
    lines: Any = None,
    correlation: Any = None,
    space: str = "auto",
    failure_values: Stated = None,
) -> Dataset:
    """Read, check and clean the arguments of `analyze_samples`.

    With `guess` and no `inputs`, look for columns that are not inputs, such as a row index. `lines`
    are the rows' line numbers, for messages, if the table came from a file.
    """
    notes = Notes(lines)
    if inputs is None and correlation is not None:
        raise TypeError("a correlation needs the inputs' distributions; give inputs too")
    declared = None if inputs is None else parse_inputs(inputs, space, correlation)
    labels = getattr(x, "index", None)
    for what, table in (("y", y), ("gradients", gradients)):
        if reordered(labels, getattr(table, "index", None)):
            raise ValueError(
                f"x and {what} have the same row labels in different orders; pass "
                f"{what}.loc[x.index], or a plain array to pair the rows by position"
            )

    # Read the arguments as arrays.
    if declared:
        names = declared.names
        is_index = np.zeros(declared.d, bool)
        x, gradients = (columns.drop_default_names(table, names) for table in (x, gradients))
        words = declared.words
        x = with_positions(x, names, words)
        points = _read_declared_inputs(x, declared, notes)
    else:
        x, words_by_name = without_words(x, notes)
        points, names, is_index = _read_undeclared_inputs(x, guess, notes)
        words = {j: words_by_name[name] for j, name in enumerate(names) if name in words_by_name}
        points = screening.without_markers(
            points, names, None if failure_values != () else (), notes
        )
    x_names = columns.names_of(x)
    y, outputs = _read_outputs(y, points, names if x_names else ())
    y = screening.without_markers(y, outputs, failure_values, notes)
    _check_size(len(points), len(names), y.shape[1])
    if gradients is not None:
        gradients = _read_gradients(gradients, y.shape, names, x_names or names)
    fits_in_result = points.size + y.size <= MAX_KEPT_NUMBERS
    runs = None
    if fits_in_result:
        runs = Runs(points.copy(), y.copy(), role_numbers=ROLES.index("table"))

    # Set aside the rows that cannot be fitted. A gap in an index column does not count.
    points = np.where(is_index & ~np.isfinite(points), 0.0, points)
    count = len(points) - (summary_rows(points, y, labels, notes) if guess else 0)
    every_column = Columns(names + (outputs or ("y",)), words)
    rows = screening.complete_rows(points[:count], y[:count], every_column, notes)
    if declared:
        rows = screening.supported_rows(declared, points, rows, notes)
    if failure_values is None:
        notes.diagnostics += suspected_markers(points[rows], points[rows], every_column, names)
    input_names = list(compress(names, ~is_index))
    remote = screening.remote_rows(points[rows][:, ~is_index], rows, input_names, notes)
    rows, remote_y = rows[~remote], y[rows[remote]]
    points = points[rows]
    y = y[rows]
    _check_magnitude(y, outputs or ("y",))

    # Map the points to the standard space.
    points = np.clip(points, *declared.support) if declared else points
    free = varies(points) & ~is_index
    if not free.any():
        raise ValueError("every column of x is constant, so there is nothing to fit")
    if (constant := ~varies(points) & (declared.free if declared else True)).any():
        notes.add(
            "constant_columns",
            f"{columns.columns_are(names, constant)} constant, so any effect is unknown and the "
            "surrogate has none",
        )
    inputs = declared or _standardising_inputs(points, names, words)
    runs = runs and runs.named(inputs, outputs)
    z = inputs.to_standard(points)

    # Look for dependence between the rows, and between the columns.
    point = _number_points(z[:, free], notes)
    distinct = np.ix_(first_members(point), free)
    distinct_x = points[distinct]
    distinct_z = z[distinct]
    free_names = list(compress(names, free))
    collinear = collinearity.note_collinearity(distinct_x, distinct_z, free_names, notes)
    group = related_rows.related_groups(distinct_x, distinct_z, free_names, notes)
    if guess and not declared:
        related_rows.note_few_levels(distinct_x, notes)

    if gradients is not None:
        gradients = gradients[rows] if declared else np.where(free, gradients[rows], 0.0)
        gradients = gradients * inputs.standard_gradients(z, np.ones_like(z))[:, None]  # chain rule
        gradients[np.isnan(y)] = 0.0  # a missing output needs no gradient
        incomplete = ~np.isfinite(gradients).all(axis=(1, 2))
        if len(np.unique(point[~incomplete])) < 2:
            raise ValueError("nearly every row of gradients has a missing value; leave them out")
        if incomplete.any():
            gradients[incomplete] = np.nan
            notes.add(
                "incomplete_gradients",
                f"{incomplete.sum():,} of {len(rows):,} rows have missing or infinite gradients, "
                "and only their values were used",
            )
    return Dataset(
        inputs,
        outputs,
        z,
        y,
        gradients,
        free,
        rows,
        point,
        group,
        remote_y,
        runs,
        notes,
        collinear,
        failure_values,
        is_guessed=guess and not declared,
    )
