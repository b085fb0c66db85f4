"""``gas tell``: read results into a study."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np

from gas._base.records import unwrap
from gas._base.text import listed, plural
from gas._cli.commands.ask import open_study
from gas._cli.files import free_names, headings, in_order, reading
from gas._cli.output import console
from gas._cli.tables.numerals import is_missing, is_number
from gas._cli.tables.source import fault, quote
from gas._cli.tables.table import Table, read_table
from gas._study.study import Study

_SINGLE_PRECISION = 2.0**-22
_COARSE = 0.01  # of an input's range


def tell(args: Namespace) -> None:
    options = {} if args.on_failure is None else {"on_failure": args.on_failure}
    study = open_study(args.study, **options)
    if args.output is not None and study.outputs not in (None, (args.output,)):
        raise ValueError(
            f"the study's outputs are {', '.join(study.outputs or ())}, and their columns are "
            "found by name; leave out --output"
        )
    asked = functools.cache(unwrap(study).ledger.all_points)
    parts = [_read(args, path, study, asked) for path in args.results]
    ids, y, empty, columns = zip(*parts, strict=True)
    told, values = np.concatenate(ids), np.concatenate(y)
    study.tell(told, values)

    failed = len(np.unique(told[np.isnan(values).any(axis=1)]))
    names = list(dict.fromkeys(name for some in columns for name in some))
    console.say(
        f"recorded {plural(len(np.unique(told)), 'run')} from {_listed(names)}"
        + f", of which {failed:,} failed" * bool(failed)
        + f"; skipped {plural(sum(empty), 'row')} with no result" * any(empty)
        + f"; {unwrap(study).state()}"
    )


def _listed(names: list[str]) -> str:
    return f"the column{'s' * (len(names) > 1)} {listed([*map(quote, names)])}"


def _read(
    args: Namespace, path: str, study: Study, asked: Callable[[], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, int, list[str]]:
    """One file's ids (n,) and values (n, k), its count of empty rows, and its result columns."""
    known = headings(study.names, study.outputs)
    named = list(study.outputs or ([] if args.output is None else [args.output]))
    results = named or free_names(["y"], "_", known)
    namer = in_order([known[0], *results], known + results)
    table = read_table(path, known + named, namer=namer, **reading(args))
    ids = table.integers(known[0])
    columns = [table.heading(name) for name in named] or [_result_column(table, known)]
    if taken := set(columns) & {table.heading(name) for name in known if name in table}:
        raise fault(
            path,
            None,
            f"the column {quote(taken.pop())} holds ids or an input, not results; give the "
            "results a column with another name",
        )
    y = table.matrix(columns, allow_missing=True)

    # An empty cell is a run still to be made, as in a sheet that is filled in over days.
    empty = np.array([[not cell for cell in table.text(name)] for name in columns]).T
    if (partly := empty.any(axis=1) & ~empty.all(axis=1)).any():
        row = int(partly.argmax())
        raise table.error(
            row,
            f"column {columns[empty[row].argmax()]!r} is empty but other outputs are not; fill "
            "it in, with NaN if the run failed",
        )
    filled = ~empty[:, 0]
    if not filled.any():
        raise fault(
            path, None, f"no row has a result in {_listed(columns)}; write NaN for a failed run"
        )
    count = len(unwrap(study).ledger.known)
    if (unknown := filled & ((ids < 0) | (ids >= count))).any():
        row = int(unknown.argmax())
        raise table.error(
            row,
            f"unknown id {ids[row]}: the study has given out the ids 0 to {count - 1}; copy "
            "the ids that gas ask wrote. Nothing was recorded",
        )
    rows = np.flatnonzero(filled)
    for j, name in enumerate(study.names):
        if name in table:
            _check_input(table, name, rows, ids, asked()[:, j])
    return ids[rows], y[rows], len(ids) - len(rows), columns


def _result_column(table: Table, known: list[str]) -> str:
    """The one column that could hold the results of a study with no named outputs."""
    used = {table.heading(name) for name in known if name in table}
    others = [name for name in table.names if name not in used]
    # A column of nothing but NaN may be the results, so only words rule one out.
    possible = [
        name
        for name in others
        if any(map(is_number, cells := table.text(name))) or all(map(is_missing, cells))
    ] or others
    if len(possible) == 1:
        return possible[0]
    if possible:
        problem = f"{_listed(possible)} could each hold the results; choose with --output NAME"
    else:
        problem = "every column holds ids or an input; add one for the results, under a new name"
    raise fault(table.path, None, problem)


def _check_input(
    table: Table, name: str, rows: np.ndarray, ids: np.ndarray, asked: np.ndarray
) -> None:
    """Refuse a column that differs from the `asked` values (runs,) by more than its rounding."""
    given, wanted = table.numbers(name, allow_missing=True)[rows], asked[ids[rows]]
    gaps = np.abs(given - wanted) - _SINGLE_PRECISION * np.abs(wanted)
    off = np.flatnonzero(gaps > 0)
    if not len(off):
        return
    wrong = off[gaps[off] >= table.last_places(name, rows[off])]
    if len(wrong):
        row = int(rows[wrong[0]])
        raise table.error(
            row,
            f"id {ids[row]} was asked at {name} = {wanted[wrong[0]]:.15g}, but this row has "
            f"{quote(table.text(name)[row])} ({len(wrong):,} of {len(rows):,} rows differ). Check "
            "that the ids were sorted with their rows, and that the file belongs to this study. "
            "Nothing was recorded",
        )
    if gaps[off].max() > _COARSE * np.ptp(asked):
        warnings.warn(
            f"{table.path}: column {name!r} is rounded by up to {gaps[off].max():.2g}, over "
            f"{_COARSE:.0%} of its range; if the model ran on the rounded values, the analysis "
            "will be off",
            stacklevel=1,
        )
