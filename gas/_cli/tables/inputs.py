"""Reading an inputs file, in which each row gives a name, a distribution and its parameters.

This module chooses the delimiter and separates the inputs from titles and the header. `entries`
then finds the distribution and the parameters in each row, and `families` builds the marginal.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat
from typing import Any

from gas._base.checks import MAX_INPUTS
from gas._cli.tables import entries, numerals
from gas._cli.tables.families import (
    LISTED,
    as_discrete,
    discrete_type,
    find_family,
    make_marginal,
    word_choices,
)
from gas._cli.tables.header import is_units
from gas._cli.tables.names import unescape
from gas._cli.tables.numerals import Separators
from gas._cli.tables.rows import (
    Row,
    candidate_delimiters,
    count_numeric_digits,
    sample_rows,
    split_rows,
)
from gas._cli.tables.source import FilePath, Source, quote, read_source
from gas._cli.tables.workbook import UNCALCULATED, UNCALCULATED_ADVICE
from gas._inputs.choices import listed_levels
from gas._inputs.salib import GroupedInputs

MAX_ROWS = 25_000
_MAX_CELLS_IN_ROW = 200
_SAMPLE_ROWS = 50
_UNREAD = ("unknown", "ignored")  # the roles of the columns that have no effect
# Words by which the sheet of inputs is recognised in a workbook.
_TYPICAL_WORDS = ("name", "distribution", "low", "high", "p1", "uniform", "normal")
# A number placed like a parameter, which marks a row as a faulty input rather than a title.
_LIKE_PARAMETERS = re.compile(r"(?:[,;=(\[]|\d\s)\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*(?:[,;)\]]|$)")


def read_inputs(path: FilePath, *, decimal: str | None = None, **options: Any) -> dict[str, Any]:
    """Read an inputs file or a SALib parameter file, with the options and errors of `read_table`.

    Gives, for each input in file order, a ``(low, high)`` pair, a SciPy distribution or a number.
    """
    return parse_inputs_file(read_source(path, _TYPICAL_WORDS, **options), decimal)


def parse_inputs_file(source: Source, decimal: str | None = None) -> dict[str, Any]:
    """Do the work of `read_inputs` on the lines of a file."""
    declared = None if decimal is None else Separators.declared(decimal)
    delimiter = max(candidate_delimiters(source), key=lambda mark: _score_delimiter(source, mark))
    roles, rows = _find_inputs(source, _read_rows(source, delimiter))
    if len(rows) > MAX_INPUTS:
        raise source.error(None, f"it lists {len(rows):,} inputs, and the limit is {MAX_INPUTS:,}")

    parsed: dict[str, tuple[Row, entries.Entry]] = {}
    name_column = roles.index("name") if roles else 0
    for row in rows:
        name = unescape(row.cells[name_column]) if name_column < len(row.cells) else ""
        if not name:
            raise source.error(row.line, "the input has no name; give it one")
        with _locate_errors(source, row, name):
            read = zip(row.cells, roles or repeat(""), strict=False)
            if any(cell == UNCALCULATED and role not in _UNREAD for cell, role in read):
                raise ValueError(f"its row holds {UNCALCULATED_ADVICE}")
            if name in parsed:
                earlier, _ = parsed[name]
                raise ValueError(f"line {earlier.line} has the same name; rename one of them")
            entry = entries.under_header(row, roles) if roles else entries.without_header(row)
        parsed[name] = row, entry

    # Numbers are converted in a second pass, since any of them may reveal the decimal mark.
    values = (value for _, entry in parsed.values() for _, value in entry.parameters)
    separators = declared or Separators.inferred(["\n".join(values)], delimiter)
    inputs = {}
    for name, (row, entry) in parsed.items():
        # Any cell but the name may say that the input is an integer or a boolean.
        types = (discrete_type(cell) for cell in row.cells if unescape(cell) != name)
        with _locate_errors(source, row, name):
            marginal, value_type = _marginal(entry, separators, next(filter(None, types), ""))
        inputs[name] = as_discrete(marginal, value_type) if value_type else marginal
        if inputs[name] is None:
            inputs[name] = marginal
            source.warn(
                row.line,
                f"input {quote(name)} is called {value_type}, but stays continuous as its "
                "distribution says; use whole bounds, or a discrete family such as poisson",
            )
        if entry.family == entries.BARE_NUMBER:
            text = "has one number and is held fixed at it; if that is meant, write fixed before it"
            source.warn(row.line, f"input {quote(name)} {text}")
    source.warn_if_garbled(inputs)
    return GroupedInputs(inputs, [entry.group for _, entry in parsed.values()])


@contextmanager
def _locate_errors(source: Source, row: Row, name: str) -> Iterator[None]:
    """Add the file, the line and the input's name to any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise source.error(row.line, f"input {quote(name)}: {error}") from None


def _score_delimiter(source: Source, delimiter: str) -> tuple[int, int]:
    """Rate a delimiter by the inputs and the header that it reveals, then by the numbers."""
    rows = [
        row
        for row in sample_rows(source, delimiter, _SAMPLE_ROWS)
        if not row.commented
        and len(row.cells) <= _MAX_CELLS_IN_ROW
        # A first cell that still holds a delimiter shows that the row was cut in the wrong place.
        and (not re.search("[,;\t]", row.cells[0]) or '"' in source.lines[row.line - 1])
    ]
    has_header = any(map(entries.header_roles, rows))
    return sum(map(_is_input, rows)) + has_header, count_numeric_digits(rows)


def _read_rows(source: Source, delimiter: str) -> list[Row]:
    """Split the whole file into rows, and refuse one that is too large to be an inputs file."""
    rows = []
    for row in split_rows(source, delimiter):
        if row.width <= _MAX_CELLS_IN_ROW:
            rows.append(row._replace(cells=entries.rejoin_cells(row.cells[: row.width], delimiter)))
        if len(rows) > MAX_ROWS or (row.width > _MAX_CELLS_IN_ROW and not row.commented):
            raise source.error(
                row.line,
                f"an inputs file has at most {MAX_ROWS:,} rows of {_MAX_CELLS_IN_ROW} cells; "
                f"give one row for each input, not a table of runs",
            )
    return rows


def _find_inputs(source: Source, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Give the roles of the columns, if there is a header, and the rows that hold inputs."""
    body = [row for row in rows if not row.commented]
    first = next(filter(_is_input, body), None)
    # Only the nearest header above the inputs counts, and a comment only if there is no other.
    above = rows if first is None else [row for row in reversed(rows) if row.line < first.line]
    header = next(filter(entries.header_roles, sorted(above, key=lambda row: row.commented)), None)
    roles = entries.header_roles(header) if header else None
    if header and roles:
        body = [row for row in body if row.line > header.line and row.cells != header.cells]
        if body and is_units(body[0]):
            del body[0]
        _check_header(source, header, roles, body)
    elif first:
        body = _drop_titles(source, body, first)
    if not body:
        raise source.error(None, "the file lists no inputs; add rows like x,uniform,0,1")
    return roles, body


def _is_input(row: Row) -> bool:
    """Tell an input, even a faulty one, from a title, a setting or a header."""
    if entries.names_family(row) and entries.header_roles(row) is None:
        return True
    return sum(map(numerals.is_number, row.cells)) >= 2 or entries.is_truth_pair(row.cells[1:])


def _drop_titles(source: Source, rows: list[Row], first: Row) -> list[Row]:
    """Skip the titles above the `first` recognised input of a file without a header."""
    for index, row in enumerate(rows):
        if row is first or _LIKE_PARAMETERS.search(",".join(row.cells)):
            return rows[index:]
        if row.width >= 3 and not entries.names_family(first):
            raise source.error(
                row.line,
                "these headings are not known, so the numbers below could mean anything; use "
                "name,low,high or name,distribution,p1,p2, or put # before a title",
            )
    return rows


def _check_header(source: Source, header: Row, roles: list[str], body: list[Row]) -> None:
    """Refuse a header with no names or a repeated role, and warn of numbers that are ignored."""
    if "name" not in roles:
        raise source.error(header.line, "no column holds the names; add one headed 'name'")
    for index, (role, heading) in enumerate(zip(roles, header.cells, strict=True)):
        if role not in _UNREAD and roles.index(role) < index:
            both = f"{quote(header.cells[roles.index(role)])} and {quote(heading)}"
            raise source.error(header.line, f"the columns {both} mean the same; keep one")
        column = (row.cells[index] for row in body if index < len(row.cells))
        if role == "unknown" and any(map(numerals.is_number, column)):
            source.warn(
                header.line,
                f"the numbers under {quote(heading)} are ignored; if they are parameters, use a "
                "heading such as low, high, mean, sd or p1",
            )


def _is_word(cell: str) -> bool:
    """Whether a `cell` is text, and neither a truth value nor a number."""
    return bool(re.search(r"[^\W\d_]", cell)) and not (
        numerals.is_number(cell) or numerals.truth_values([cell])
    )


def _marginal(entry: entries.Entry, separators: Separators, value_type: str) -> tuple[Any, str]:
    """Build the marginal. Also give its `value_type`, which True or False turn to "boolean"."""
    family = find_family(entry.family)
    cells = [cell for _, cell in entry.parameters]
    if family is None and any(map(_is_word, cells)):
        make_marginal(entry.family, (), {})  # which says that it is unknown
    if family in LISTED and any(map(_is_word, cells)):
        words = [unescape(cell.strip("'\"")) for cell in cells]
        choices = word_choices(
            family, words, lambda cell: float(numerals.canonical(cell, separators))
        )
        listed_levels(choices)  # so that an error names the line
        return choices, ""
    positional: list[float] = []
    named: dict[str, float] = {}
    for key, cell in entry.parameters:
        truth = numerals.truth_values([cell])
        text = f"{truth[0]:.0f}" if truth else numerals.canonical(cell, separators)
        # Levels are integers only if they are written so: a deck gets 24 and 24.0 as they are.
        is_integer = family in LISTED and text.lstrip("+-").isdecimal()
        value = int(text) if is_integer and len(text) < 16 else float(text)
        value_type = "boolean" if truth else value_type
        if math.isnan(value):
            raise ValueError(f"a parameter is {quote(cell) if cell else 'empty'}; give a number")
        if key in named:
            raise ValueError(f"{key} is given twice; remove one")
        if key:
            named[key] = value
        else:
            positional.append(value)
    return make_marginal(entry.family, positional, named), value_type
