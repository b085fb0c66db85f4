"""``gas fit`` analyses a table of existing runs, as `gas.analyze_samples` does.

Most of the work is to give each column its role: output, input, derivative or none. The outputs
and derivatives are named by flags. The inputs are those of ``--inputs`` or ``--columns``, or else
the remaining columns of numbers or of recurring words.
"""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gas._answers.analysis_record import with_seed
from gas._base.errors import warn
from gas._base.sampling import draw_seed
from gas._base.text import listed, plural
from gas._cli import files
from gas._cli.output import console
from gas._cli.output.questions import check_limits
from gas._cli.output.results import ResultWriter
from gas._cli.tables.joining import aligned, text_ids
from gas._cli.tables.names import fold_name
from gas._cli.tables.source import quote
from gas._cli.tables.table import Table, read_table
from gas._inputs.marginals import parse_marginal
from gas._runs.markers import checked_failure_values
from gas._runs.tables.columns import index_columns
from gas._runs.tables.dataset import read_dataset
from gas._runs.tables.word_columns import can_be_input, column_words
from gas._study.tables.conclusion import analyze_dataset

# How a derivative's column may name its input, whose name replaces the braces.
_DERIVATIVE_PATTERNS = (
    r"(?:.*[\W_]d?|d.+d)\(?{}\)?",  # at the end, as in dy_db, grad_b, dydb or dy/d(b)
    r"d?{}[\W_].*",  # at the start, as in b_grad or db_lift
)


class _Columns:
    """The columns of one table, or of several whose rows are paired with those of the first."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = [tables[0], *(aligned(tables[0], other) for other in tables[1:])]
        self.names = list(dict.fromkeys(name for table in tables for name in table.names))
        self.numeric = {name for table in tables for name in table.numeric_names}
        self.shared_ids = {name for other in tables[1:] for name in text_ids(tables[0], other)}
        self._first_table = {name: table for table in self.tables[::-1] for name in table.names}

    def _table_of(self, name: str) -> Table:
        """Prefer an exact heading to a similar one. With neither, the last table will raise."""
        similar = (table for table in self.tables if name in table)
        return self._first_table.get(name) or next(similar, self.tables[-1])

    def __contains__(self, name: str) -> bool:
        return any(name in table for table in self.tables)

    def heading(self, name: str) -> str:
        return self._table_of(name).heading(name)

    def values(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return the columns (n,) in the order of `names`, with NaN for a missing cell."""
        values: dict[str, np.ndarray] = {}
        for table in self.tables:
            in_table = [name for name in names if self._table_of(name) is table]
            values.update(zip(in_table, table.matrix(in_table, allow_missing=True).T, strict=True))
        return {name: values[name] for name in names}

    def words(self, name: str) -> list[str]:
        return self._table_of(name).words(name)

    def could_be_input(self, name: str) -> bool:
        """Whether a column holds numbers, or words that recur."""
        if name in self.numeric:
            return True
        words = column_words(self.words(name)) or ()
        return len(words) > 1 and can_be_input(words, len(self.tables[0]))

    def inputs(self, names: Sequence[str], declared: dict[str, Any]) -> dict[str, Any]:
        """Return the columns of the inputs. A `declared` word becomes its position."""
        columns: dict[str, Any] = {}
        for name in names:
            if declared and (words := parse_marginal(name, declared[name]).words):
                columns[name] = self._table_of(name).positions(name, words, allow_missing=True)
            elif not declared and name not in self.numeric and self.could_be_input(name):
                columns[name] = self.words(name)
        columns |= self.values([name for name in names if name not in columns])
        return {name: columns[name] for name in names}

    def matching(self, flag: str, patterns: Sequence[str]) -> list[str]:
        """Return the headings that match. A pattern is a name, a glob, or several with commas."""
        headings = []
        for pattern in patterns:
            if pattern in self:
                headings.append(self.heading(pattern))
            elif "," in pattern:
                headings += self.matching(flag, [part.strip() for part in pattern.split(",")])
            elif matches := [
                name for name in self.names if fnmatchcase(fold_name(name), fold_name(pattern))
            ]:
                headings += matches
            else:
                shown = listed([*map(quote, self.names)], 20)
                raise ValueError(f"{flag} {pattern}: it matches no column among {shown}")
        return list(dict.fromkeys(headings))


def fit(args: Namespace) -> None:
    protected = {f"the table of runs {path}": path for path in args.runs}
    writer = ResultWriter(args, protected | {"the inputs file": args.inputs})
    inputs = files.declared_inputs(args, sheet=None) or {}  # --sheet applies to the runs
    if inputs and (args.columns or args.exclude):
        raise ValueError("--inputs names the columns itself; leave out --columns and --exclude")
    tables = []
    expected = [*args.output, *inputs]
    for i, path in enumerate(args.runs):
        namer = partial(_default_names, list(inputs), args.output, i == 0, i == len(args.runs) - 1)
        tables.append(read_table(path, expected, namer=namer, **files.read_options(args)))
    columns = _Columns(tables)

    outputs = []
    for text in args.output:
        is_pattern = re.search(r"[*?,]", text)
        outputs += columns.matching("--output", [text]) if is_pattern else [columns.heading(text)]
    derivatives = [columns.matching("--gradients", [pattern]) for pattern in args.gradients]
    # An input that is fixed at a number needs no column.
    names = [name for name in inputs if name in columns or not isinstance(inputs[name], Real)]
    names = names or _input_names(columns, args, set(outputs).union(*derivatives))
    for name, count in Counter([*outputs, *set(map(columns.heading, names))]).items():
        if count > 1:
            raise ValueError(
                f"--output {name} is given twice, or is also an input; give each column one role"
            )
    check_limits(args, tuple(outputs))

    x = columns.inputs(names, inputs)
    y = columns.values(outputs)
    gradients = _gradients(columns, derivatives, x, len(outputs)) if derivatives else None
    with files.naming_file(args.runs[0]):
        stated = checked_failure_values(args.failure_values)
        dataset = read_dataset(
            x, y, inputs or None, gradients, lines=tables[0].lines, failure_values=stated
        )
        result = analyze_dataset(dataset, args.dim, draw_seed(args.seed), not args.no_predictor)
        console.warn_of(result.diagnostics)
    writer.write(with_seed(result, args.seed))


def _default_names(
    inputs: list[str], outputs: list[str], is_first: bool, is_last: bool, width: int
) -> list[str] | None:
    """Name the `width` columns of a file with no header, or return None if the count is wrong.

    The first file starts with the declared `inputs`, or else x1, x2, ... The last file ends with
    the `outputs` that are not among those names.
    """
    if any(name.isdecimal() for name in outputs):  # a row of numbers may then be the header
        return None
    if is_last and not is_first and outputs == ["y*"]:
        return [f"y{i + 1}" for i in range(width)]
    numbered = [f"x{j + 1}" for j in range(width)] if is_first else []
    tail = [name for name in outputs if name not in (inputs or numbered)] if is_last else []
    head = (inputs or numbered[: width - len(tail)]) if is_first else []
    return head + tail if len(head + tail) == width and (head or not is_first) else None


def _input_names(columns: _Columns, args: Namespace, results: set[str]) -> list[str]:
    """Choose the input columns when none are declared, and warn of any that are left out.

    `results` holds the headings of the outputs and their derivatives.
    """
    path = args.runs[0]
    not_inputs = results.union(columns.matching("--exclude", args.exclude))
    chosen = columns.matching("--columns", args.columns)
    usable = [
        name for name in columns.names if name not in not_inputs and columns.could_be_input(name)
    ]
    usable = [name for name in usable if name not in columns.shared_ids]
    if not chosen and len(columns.tables) > 1:
        # The other columns of a file that holds an output are likely to be results too.
        input_tables = [table for table in columns.tables if results.isdisjoint(table.names)]
        chosen = [name for table in input_tables for name in table.names if name in usable]
    names = [name for name in chosen or usable if name not in not_inputs]
    if not names:
        raise ValueError(f"{path}: no other column holds numbers; add one for each input")
    left_out = [
        name for name in columns.names if name not in not_inputs.union(names, columns.shared_ids)
    ]
    if left_out and not args.columns:
        where = " outside the outputs' file" if chosen else ""
        shown = listed([*map(quote, left_out)])
        warn(f"{path}: left out {shown}, as only numbers or recurring words{where} can be inputs")
    return names


def _input_named_in(heading: str, inputs: list[str]) -> str | None:
    """Return the input that a derivative's heading names: the longest, then the same in case."""
    text = re.sub(r"\s*\[.*\]$", "", fold_name(heading))  # without a unit such as [m/s]
    for pattern in _DERIVATIVE_PATTERNS:
        matches = [n for n in inputs if re.fullmatch(pattern.format(re.escape(fold_name(n))), text)]
        if matches:
            return max(matches, key=lambda name: (len(name), name in heading))
    return None


def _in_input_order(headings: list[str], inputs: list[str]) -> list[str]:
    """Sort one output's derivative columns by the inputs that they name, if they name any."""
    if len(headings) != len(inputs):
        raise ValueError(
            f"--gradients matches {plural(len(headings), 'column')} ({listed(headings)}), but "
            f"needs one for each of the inputs {listed(inputs)}; to leave them out, use --exclude"
        )
    by_input = {_input_named_in(heading, inputs): heading for heading in headings}
    if not any(by_input):
        return headings
    if missing := [name for name in inputs if name not in by_input]:
        raise ValueError(
            f"--gradients: none of {listed(headings)} is named for the input {missing[0]!r}"
        )
    return [by_input[name] for name in inputs]


def _gradients(
    columns: _Columns, derivatives: list[list[str]], x: dict[str, np.ndarray], k: int
) -> dict[str, np.ndarray]:
    """Return the derivatives (n, k) by each input, given the headings for each of k outputs."""
    if len(derivatives) != k:
        raise ValueError(f"give --gradients once for each --output; got {len(derivatives)}")
    names = list(x)
    if len(derivatives[0]) < len(names):  # a row index has no derivative, and will be left out
        is_index = index_columns(np.column_stack(list(x.values())), names)
        names = [name for j, name in enumerate(names) if not is_index[j]]
    values = [[*columns.values(_in_input_order(group, names)).values()] for group in derivatives]
    return dict(zip(names, np.transpose(values, (1, 2, 0)), strict=True))  # from (k, d, n)
