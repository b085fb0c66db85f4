"""``gas fit``: analyse a table of runs that exist already."""

import re
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from gas._analysis.analysis_record import with_seed
from gas._analysis.samples.columns import index_columns
from gas._analysis.samples.dataset import read_dataset
from gas._analysis.samples.samples import analyze_dataset
from gas._base.errors import warn
from gas._base.sampling import draw_seed
from gas._base.text import listed, plural
from gas._cli import files
from gas._cli.output import console
from gas._cli.output.results import Delivery
from gas._cli.tables.header import Namer
from gas._cli.tables.joining import aligned
from gas._cli.tables.names import fold
from gas._cli.tables.source import fault, quote
from gas._cli.tables.table import Table, read_table


class _Columns:
    """The columns of one table, or of several side by side."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = [tables[0], *(aligned(tables[0], other) for other in tables[1:])]
        self.names = list(dict.fromkeys(name for table in tables for name in table.names))
        self._first = {name: table for table in self.tables[::-1] for name in table.names}
        self.numeric = {name for table in tables for name in table.numeric_names}

    def _owner(self, name: str) -> Table:
        similar = (table for table in self.tables if name in table)
        return self._first.get(name) or next(similar, self.tables[-1])

    def __contains__(self, name: str) -> bool:
        return any(name in table for table in self.tables)

    def heading(self, name: str) -> str:
        return self._owner(name).heading(name)

    def values(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for table in self.tables:
            own = [name for name in names if self._owner(name) is table]
            found |= dict(zip(own, table.matrix(own, allow_missing=True).T, strict=True))
        return {name: found[name] for name in names}

    def matching(self, flag: str, words: Sequence[str]) -> list[str]:
        """The columns that `words` stand for: each a name, a pattern, or several with commas."""
        found = []
        for word in words:
            if word in self:
                found.append(self.heading(word))
            elif "," in word:
                found += self.matching(flag, [part.strip() for part in word.split(",")])
            elif fits := [name for name in self.names if fnmatchcase(fold(name), fold(word))]:
                found += fits
            else:
                shown = listed([*map(quote, self.names)], 20)
                raise ValueError(f"{flag} {word}: it matches no column among {shown}")
        return list(dict.fromkeys(found))


def _namer(inputs: list[str], outputs: list[str], first: bool, last: bool) -> Namer:
    """Columns with no header are the inputs or x1, x2, ..., and then any other outputs."""

    def names(width: int) -> list[str] | None:
        if any(name.isdecimal() for name in outputs):
            return None
        if last and not first and outputs == ["y*"]:
            return [f"y{i + 1}" for i in range(width)]
        numbered = [f"x{j + 1}" for j in range(width * first)]
        tail = [name for name in outputs if name not in (inputs or numbered)] * last
        head = (inputs or numbered[: width - len(tail)]) * first
        return head + tail if len(head + tail) == width and bool(head) == first else None

    return names


def fit(args: Namespace) -> None:
    kept = {f"the table of runs {path}": path for path in args.runs}
    delivery = Delivery.checked(args, kept | {"the inputs file": args.inputs})
    inputs = files.declared_inputs(args, sheet=None)
    declared, last = list(inputs or ()), len(args.runs) - 1
    if inputs and (args.columns or args.exclude):
        raise ValueError("--inputs names the columns itself; leave out --columns and --exclude")
    columns = _Columns([
        read_table(
            path, args.output + declared, **files.reading(args),
            namer=_namer(declared, args.output, i == 0, i == last),
        )
        for i, path in enumerate(args.runs)
    ])  # fmt: skip
    outputs = []
    for word in args.output:
        plain = word in columns or not re.search(r"[*?,]", word)
        outputs += [columns.heading(word)] if plain else columns.matching("--output", [word])
    slopes = [columns.matching("--gradients", [word]) for word in args.gradients]
    declared = [
        name for name in declared if name in columns or not isinstance((inputs or {})[name], float)
    ]
    names = declared or _input_columns(
        columns, args, outputs + [name for own in slopes for name in own]
    )
    for name, count in Counter([*outputs, *set(map(columns.heading, names))]).items():
        if count > 1:
            raise ValueError(
                f"--output {name} is given twice, or is also an input; give each column one role"
            )
    delivery.questions.check(tuple(outputs))
    x, y = columns.values(names), columns.values(outputs)
    gradients = _gradients(columns, slopes, x, len(outputs)) if slopes else None
    with files.blaming(args.runs[0]):
        dataset = read_dataset(x, y, inputs, gradients, lines=columns.tables[0].lines)
        result = analyze_dataset(dataset, args.dim, draw_seed(args.seed), predict=True)
        console.announce(result.diagnostics)
    delivery.deliver(with_seed(result, args.seed), sys.stdout)


def _input_columns(columns: _Columns, args: Namespace, results: list[str]) -> list[str]:
    """The chosen columns or else every one of numbers, less the `results` and the excluded."""
    taken, path = {*results, *columns.matching("--exclude", args.exclude)}, args.runs[0]
    chosen = columns.matching("--columns", args.columns)
    if not chosen and len(columns.tables) > 1:  # the file of the outputs holds results
        own = [table for table in columns.tables if not set(table.names) & set(results)]
        chosen = [name for table in own for name in table.names if name in columns.numeric]
    others = [name for name in columns.names if name not in taken]
    names = [name for name in chosen or columns.names if name in others]
    names = names if chosen else [name for name in names if name in columns.numeric]
    if not names:
        raise fault(path, None, "no other column holds numbers; add one for each input")
    if (left := [name for name in others if name not in names]) and not args.columns:
        why = "only columns of numbers" + " outside the outputs' file" * bool(chosen)
        warn(f"{path}: left out {listed([*map(quote, left)])}, as {why} can be inputs")
    return names


def _by_input(columns: list[str], names: list[str]) -> dict[str, str]:
    """Give a column such as dy_db to the input that it names or, if none do, take them in order."""

    def named(column: str) -> str | None:
        text = re.sub(r"\s*\[.*\]$", "", fold(column))
        forms = (r"(?:.*[\W_]d?|d.+d)\(?{}\)?", r"d?{}[\W_].*")
        for form in forms:
            if fits := [n for n in names if re.fullmatch(form.format(re.escape(fold(n))), text)]:
                return max(fits, key=lambda name: (len(name), name in column))
        return None

    owners = [named(column) for column in columns]
    if set(owners) == set(names):
        return {str(name): column for name, column in zip(owners, columns, strict=True)}
    if any(owners):
        lacking = next(name for name in names if name not in owners)
        raise ValueError(
            f"--gradients: none of {listed(columns)} is named for the input {lacking!r}"
        )
    return dict(zip(names, columns, strict=True))


def _gradients(
    columns: _Columns, slopes: list[list[str]], x: dict[str, np.ndarray], outputs: int
) -> dict[str, np.ndarray]:
    """The derivatives (n, k) by each input, from a list of columns for each output."""
    if len(slopes) != outputs:
        raise ValueError(f"give --gradients once for each --output; got {len(slopes)}")
    names = list(x)
    if len(slopes[0]) < len(names):  # a row index has no derivative, and will be left out
        index = index_columns(np.column_stack(list(x.values())), names)
        names = [name for name, idle in zip(names, index, strict=True) if not idle]
    parts = []
    for own in slopes:
        if len(own) != len(names):
            raise ValueError(
                f"--gradients matches {plural(len(own), 'column')} ({listed(own)}), but needs one "
                f"for each of the inputs {listed(names)}; to leave them out, use --exclude"
            )
        order = _by_input(own, names)
        parts.append(list(columns.values([order[name] for name in names]).values()))
    return dict(zip(names, np.transpose(parts, (1, 2, 0)), strict=True))
