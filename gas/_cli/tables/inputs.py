"""The inputs file: a name, a distribution and its parameters on each row."""

import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gas._cli.tables import entries, numerals
from gas._cli.tables.families import kind_of, make_marginal, narrowed
from gas._cli.tables.header import is_units
from gas._cli.tables.names import unescape
from gas._cli.tables.numerals import Marks
from gas._cli.tables.rows import Row, candidate_delimiters, digits_read, sample_rows, split_rows
from gas._cli.tables.source import Source, fault, quote, read_source
from gas._model.inputs.salib import Grouped

MAX_ROWS = 25_000
_MAX_CELLS_IN_ROW = 200
_SAMPLE_ROWS = 50
_HEADINGS = ("name", "distribution", "low", "high", "p1", "uniform", "normal")  # to find a sheet
_LIKE_PARAMETERS = re.compile(r"(?:[,;=(\[]|\d\s)\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*(?:[,;)\]]|$)")


def read_inputs(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, Any]:
    """Read an inputs file or a SALib parameter file, with the options and errors of `read_table`.

    Gives, for each input in file order, a ``(low, high)`` pair, a SciPy distribution or a number.
    """
    declared = None if decimal is None else Marks.declared(decimal)
    source = read_source(path, encoding, _HEADINGS, sheet)
    delimiter = max(candidate_delimiters(source), key=lambda d: _score(source, d))
    roles, rows = _locate(source.path, _read_rows(source, delimiter))

    found: dict[str, tuple[int, entries.Entry]] = {}
    kinds: dict[str, str] = {}  # what any cell of a row says of whole numbers
    for row in rows:
        cells = row.cells[roles.index("name") if roles else 0 :]
        name = unescape(cells[0]) if cells else ""
        if not name:
            raise fault(source.path, row.line, "the input has no name; give it one")
        with _blame(source.path, row.line, name):
            if name in found:
                raise ValueError(f"line {found[name][0]} has the same name; rename one of them")
            if roles:
                found[name] = row.line, entries.entry_under_header(row, roles)
            else:
                found[name] = row.line, entries.entry_without_header(row)
        others = [cell for cell in row.cells if unescape(cell) != name]
        kinds[name] = next(filter(None, map(kind_of, others)), "")

    values = (value for _, entry in found.values() for _, value in entry.parameters)
    marks = declared or Marks.seen_in(["\n".join(values)], delimiter)
    inputs = {}
    for name, (line, entry) in found.items():
        with _blame(source.path, line, name):
            inputs[name] = _marginal(entry, marks, kinds[name])
        if entry.family == entries.BARE_NUMBER:
            text = "has one number and is held fixed at it; if that is meant, write fixed before it"
            warnings.warn(f"{source.path}, line {line}: input {quote(name)} {text}", stacklevel=2)
    source.warn_if_garbled(inputs)
    return Grouped(inputs, [entry.group for _, entry in found.values()])


@contextmanager
def _blame(path: str, line: int, name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise fault(path, line, f"input {quote(name)}: {error}") from None


def _score(source: Source, delimiter: str) -> tuple[int, int]:
    """Rate a delimiter by the inputs and headings, and then the numbers, that it sets free."""
    rows = [
        row
        for row in sample_rows(source, delimiter, _SAMPLE_ROWS)
        if not row.commented
        and len(row.cells) <= _MAX_CELLS_IN_ROW
        # A first cell that still holds a delimiter shows that the row was cut in the wrong place.
        and (not re.search("[,;\t]", row.cells[0]) or '"' in source.lines[row.line - 1])
    ]
    has_header = any(map(entries.header_roles, rows))
    return sum(map(_is_input, rows)) + has_header, digits_read(rows)


def _read_rows(source: Source, delimiter: str) -> list[Row]:
    rows = []
    for row in split_rows(source, delimiter):
        if row.width <= _MAX_CELLS_IN_ROW:
            rows.append(row._replace(cells=entries.mend(row.cells[: row.width], delimiter)))
        if len(rows) > MAX_ROWS or (row.width > _MAX_CELLS_IN_ROW and not row.commented):
            raise fault(
                source.path,
                row.line,
                f"an inputs file has at most {MAX_ROWS:,} rows of {_MAX_CELLS_IN_ROW} cells; "
                f"give one row for each input, not a table of runs",
            )
    return rows


def _locate(path: str, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Give the roles of the columns, if there is a header, and the rows that hold inputs."""
    live = [row for row in rows if not row.commented]
    first = next((row for row in live if _is_input(row)), None)
    # Only the nearest header above the inputs counts, and a comment only if there is no other.
    above = rows if first is None else [row for row in reversed(rows) if row.line < first.line]
    above = sorted(above, key=lambda row: row.commented)
    header, roles = next(
        ((row, roles) for row in above if (roles := entries.header_roles(row))), (None, None)
    )
    if header is not None and roles is not None:
        body = [row for row in live if row.line > header.line and row.cells != header.cells]
        if body and is_units(body[0]):
            del body[0]
        _check_header(path, header, roles, body)
    else:
        body = live if first is None else _drop_titles(path, live, first)
    if not body:
        raise fault(path, None, "the file lists no inputs; add rows like x,uniform,0,1")
    return roles, body


def _is_input(row: Row) -> bool:
    """Tell an input, even a faulty one, from a title, a setting or a header."""
    if entries.names_family(row) and entries.header_roles(row) is None:
        return True
    return sum(map(numerals.is_number, row.cells)) >= 2 or entries.is_truth_pair(row.cells[1:])


def _drop_titles(path: str, rows: list[Row], first: Row) -> list[Row]:
    """Skip what stands above the first input of a file without a header."""
    for index, row in enumerate(rows):
        if row is first or _LIKE_PARAMETERS.search(",".join(row.cells)):
            return rows[index:]
        if row.width >= 3 and not entries.names_family(first):
            raise fault(
                path,
                row.line,
                "these headings are not known, so the numbers below could mean anything; use "
                "name,low,high or name,distribution,p1,p2, or put # before a title",
            )
    return rows


def _check_header(path: str, header: Row, roles: list[str], body: list[Row]) -> None:
    if "name" not in roles:
        raise fault(path, header.line, "no column holds the names; add one headed 'name'")
    for index, (role, heading) in enumerate(zip(roles, header.cells, strict=True)):
        if role not in ("unknown", "ignored") and roles.index(role) < index:
            other = header.cells[roles.index(role)]
            raise fault(
                path,
                header.line,
                f"the columns {quote(other)} and {quote(heading)} mean the same; keep one",
            )
        column = (row.cells[index] for row in body if index < len(row.cells))
        if role == "unknown" and any(map(numerals.is_number, column)):
            warnings.warn(
                f"{path}, line {header.line}: the numbers under {quote(heading)} are ignored; if "
                f"they are parameters, use a heading such as low, high, mean, sd or p1",
                stacklevel=4,
            )


def _marginal(entry: entries.Entry, marks: Marks, kind: str) -> Any:
    values: list[float] = []
    named: dict[str, float] = {}
    for key, cell in entry.parameters:
        truth = numerals.truth_values([cell])
        value = truth[0] if truth else float(numerals.canonical(cell, marks))
        kind = "boolean" if truth else kind
        if math.isnan(value):
            raise ValueError(f"a parameter is {quote(cell) if cell else 'empty'}; give a number")
        if key in named:
            raise ValueError(f"{key} is given twice; remove one")
        if key:
            named[key] = value
        else:
            values.append(value)
    marginal = make_marginal(entry.family, values, named)
    return narrowed(marginal, kind) if kind else marginal
