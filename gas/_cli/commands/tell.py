"""``gas tell`` reads tables of results into a study.

Every file is checked before anything is recorded. If a file also holds the inputs, they are
compared with the points that were asked, which catches ids that have come apart from their rows.
"""

import functools
import os
from argparse import Namespace
from collections.abc import Callable

import numpy as np

from gas._base.errors import add_sentence, warn
from gas._base.records import unwrap
from gas._base.text import listed, plural
from gas._cli.commands.ask import open_study
from gas._cli.earlier_runs import keep_runs
from gas._cli.files import namer_by_width, points_header, read_options, unique_names
from gas._cli.output import console
from gas._cli.tables.numerals import has_values
from gas._cli.tables.source import quote
from gas._cli.tables.table import Table, read_table
from gas._inputs.words import Words
from gas._study.contradiction import ContradictedRuns
from gas._study.study import Study

_SINGLE_PRECISION = 2.0**-22  # twice the epsilon of float32, in which a solver may hold its inputs
_COARSE_ROUNDING = 0.01  # rounding by more than this share of an input's range gets a warning


def tell(args: Namespace) -> None:
    options = {} if args.on_failure is None else {"on_failure": args.on_failure}
    options["failure_values"] = args.failure_values
    study = open_study(args.study, predictor=not args.no_predictor, **options)
    if args.output is not None and study.outputs not in (None, (args.output,)):
        raise ValueError(
            f"the study's outputs are {', '.join(study.outputs or ())}, and their columns are "
            "found by name; leave out --output"
        )
    asked_points = functools.cache(unwrap(study).store.all_points)  # built only if needed
    files = [_read_results(args, path, study, asked_points) for path in args.results]
    file_ids, file_values, skipped, file_columns = zip(*files, strict=True)
    ids = np.concatenate(file_ids)
    y = np.concatenate(file_values)
    try:
        study.tell(ids, y)
    except ContradictedRuns as error:
        if path := keep_runs(error.runs, unwrap(study).plan.inputs, study.outputs, os.getcwd()):
            add_sentence(error, f"{path} keeps the new runs: add --runs {path}")
        raise

    columns = list(dict.fromkeys(name for names in file_columns for name in names))
    summary = f"recorded {plural(len(np.unique(ids)), 'run')} from {_the_columns(columns)}"
    if failed := len(np.unique(ids[np.isnan(y).any(axis=1)])):
        summary += f", of which {failed:,} failed"
    if any(skipped):
        summary += f"; skipped {plural(sum(skipped), 'row')} with no result"
    console.say(f"{summary}; {unwrap(study).state()}")


def _the_columns(names: list[str]) -> str:
    return f"the {'columns' if len(names) > 1 else 'column'} {listed([*map(quote, names)])}"


def _read_results(
    args: Namespace, path: str, study: Study, asked_points: Callable[[], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, int, list[str]]:
    """Return a file's ids (n,), values (n, k), count of skipped rows, and result headings."""
    header = points_header(study.names, study.outputs)
    outputs = list(study.outputs or ([] if args.output is None else [args.output]))
    default_outputs = outputs or unique_names(["y"], "_", header)
    namer = namer_by_width([header[0], *default_outputs], header + default_outputs)
    table = read_table(path, header + outputs, namer=namer, **read_options(args))
    ids = table.integers(header[0])
    columns = _result_columns(table, header, outputs)
    y = table.matrix(columns, allow_missing=True)
    rows = _filled_rows(table, columns)

    count = len(unwrap(study).store.known)
    if len(unknown := rows[(ids[rows] < 0) | (ids[rows] >= count)]):
        raise table.error(
            unknown[0],
            f"unknown id {ids[unknown[0]]}: the study has given out the ids 0 to {count - 1}; copy "
            "the ids that gas ask wrote. Nothing was recorded",
        )
    for j, name in enumerate(study.names):
        if name in table and (words := unwrap(study).plan.inputs.words.get(j)):
            _check_words(table, name, words, rows, ids, asked_points()[:, j])
        elif name in table:
            _check_input(table, name, rows, ids, asked_points()[:, j])
    return ids[rows], y[rows], len(ids) - len(rows), columns


def _result_columns(table: Table, header: list[str], outputs: list[str]) -> list[str]:
    """Return the headings of the `outputs`, or else of the only column that could hold results.

    `header` names the ids and the inputs, whose columns cannot hold results.
    """
    columns = [table.heading(name) for name in outputs]
    taken = {table.heading(name) for name in header if name in table}
    if clashes := taken.intersection(columns):
        raise ValueError(
            f"{table.path}: the column {quote(clashes.pop())} holds ids or an input, not results; "
            "give the results a column with another name"
        )
    if columns:
        return columns
    others = [name for name in table.names if name not in taken]
    choices = [name for name in others if has_values(table.text(name))] or others
    if len(choices) == 1:
        return choices
    problem = "every column holds ids or an input; add one for the results, under a new name"
    if others:
        problem = f"{_the_columns(choices)} could each hold the results; choose with --output NAME"
    raise ValueError(f"{table.path}: {problem}")


def _filled_rows(table: Table, columns: list[str]) -> np.ndarray:
    """Return the positions of the rows with results. Empty cells mark a run still to be made."""
    empty = np.array([[not cell for cell in table.text(name)] for name in columns]).T
    if len(partial := np.flatnonzero(empty.any(axis=1) & ~empty.all(axis=1))):
        raise table.error(
            partial[0],
            f"column {columns[empty[partial[0]].argmax()]!r} is empty but other outputs are not; "
            "fill it in, with NaN if the run failed",
        )
    if empty.all():
        problem = f"no row has a result in {_the_columns(columns)}; write NaN for a failed run"
        raise ValueError(f"{table.path}: {problem}")
    return np.flatnonzero(~empty[:, 0])


def _check_words(
    table: Table, name: str, words: Words, rows: np.ndarray, ids: np.ndarray, asked: np.ndarray
) -> None:
    """Refuse an input's column of `words` if it differs from those that were `asked`."""
    given = table.positions(name, words, allow_missing=True)[rows]
    if len(wrong := rows[np.abs(given - asked[ids[rows]]) > 0]):
        raise _other_point(table, name, wrong, ids, quote(words[int(asked[ids[wrong[0]]])]))


def _other_point(
    table: Table, name: str, wrong: np.ndarray, ids: np.ndarray, asked: str
) -> ValueError:
    """Return the error for the `wrong` rows, the first of which was `asked` at another value."""
    row = wrong[0]
    return table.error(
        row,
        f"id {ids[row]} was asked at {name} = {asked}, but this row has "
        f"{quote(table.text(name)[row])} ({len(wrong):,} of {len(table):,} rows differ). Check "
        "that the ids were sorted with their rows, and that the file belongs to this study. "
        "Nothing was recorded",
    )


def _check_input(
    table: Table, name: str, rows: np.ndarray, ids: np.ndarray, asked: np.ndarray
) -> None:
    """Refuse an input's column if it differs from the asked values by more than rounding.

    `asked` holds that input's value for every id. A cell may be off by less than one unit in its
    last written digit, which allows for both rounding and truncation.
    """
    given = table.numbers(name, allow_missing=True)[rows]
    expected = asked[ids[rows]]
    errors = np.abs(given - expected) - _SINGLE_PRECISION * np.abs(expected)
    inexact = errors > 0
    if not inexact.any():
        return
    wrong = rows[inexact][errors[inexact] >= table.last_digit_units(name, rows[inexact])]
    if len(wrong):
        raise _other_point(table, name, wrong, ids, f"{asked[ids[wrong[0]]]:.15g}")
    if (largest := errors[inexact].max()) > _COARSE_ROUNDING * np.ptp(asked):
        warn(
            f"{table.path}: column {name!r} is rounded by up to {largest:.2g}, over "
            f"{_COARSE_ROUNDING:.0%} of its range; if the model ran on the rounded values, the "
            "analysis will be off"
        )
