"""Finding the delimiter and the header of a table of runs.

The start of the file is split as delimited and as aligned text. Each time, the rows are ranked as
possible headers, by the expected names that they contain and by whether they are as wide as the
data. The reading whose header fits the data best is chosen.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gas._base.text import listed
from gas._cli.tables.names import escape, fold_name, unescape
from gas._cli.tables.numerals import has_values, is_number
from gas._cli.tables.rows import Row, candidate_delimiters, count_numeric_digits, sample_rows
from gas._cli.tables.source import Source

SAMPLE_ROWS = 200
_UNIT = re.compile(r"\[.*\]|\(.*\)|-?")

# Takes the number of columns of a file without a header, and gives their names or else None.
Namer = Callable[[int], Sequence[str] | None]


class _Attempt(NamedTuple):
    """The start of a file, as split by one delimiter. More than one header means a tie."""

    delimiter: str
    rows: list[Row]
    headers: list[Row]
    score: tuple[float, ...]  # the greatest wins, compared from left to right


def find_header(source: Source, expected: Sequence[str], namer: Namer | None) -> tuple[str, Row]:
    """Choose the delimiter and the header row. Refuse a file in which they are ambiguous.

    A header that the `namer` made is on line 0, unless it replaces a row of column numbers.
    """
    wanted = {fold_name(name) for name in expected}
    attempts = [_try_delimiter(source, mark, wanted) for mark in candidate_delimiters(source)]
    delimiter, rows, headers, _ = max(attempts, key=lambda attempt: attempt.score)
    if not rows:
        raise source.error(None, "the file is empty; it needs a header and rows of numbers")
    if not headers:
        if namer and (header := _default_header(source, rows, namer)):
            return delimiter, header
        example = f", such as {','.join(expected[:8])}" if expected else ""
        raise source.error(
            next((row for row in rows if not row.commented), rows[0]).line,
            f"no header names the columns; add a line above the numbers with a name for each "
            f"column{example}",
        )
    header = headers[0]
    if len(headers) > 1:
        message = f"either this or line {headers[1].line} could be the header; delete the other"
        raise source.error(header.line, message)
    for row in rows:
        if row.line < header.line and not row.commented and _is_run(row, header):
            raise source.error(
                row.line,
                f"a row of numbers stands above the header on line {header.line}; move it below, "
                f"or start it with # if it is not data",
            )
    return delimiter, header


def _default_header(source: Source, rows: list[Row], namer: Namer) -> Row | None:
    """Name the columns of a file without a header, and warn. Give None if `namer` cannot."""
    if not (data := [row for row in rows if not row.commented]):
        return None
    cells = data[0].cells[: max(row.width for row in data)]
    filled = [cell for cell in cells if cell]
    # pandas heads unnamed columns 0, 1, 2, ... Above rows of whole numbers, that could be data.
    numbered = filled == [*map(str, range(len(filled)))] and not all(
        cell.isdecimal() for row in data[1:] for cell in row.cells if cell
    )
    if (names := namer(len(filled if numbered else cells))) is None:
        return None
    shown = f"{listed(names)}, {names[-1]}" if len(names) > 8 else listed(names)
    source.warn(None, f"with no header, the columns were taken in order as {shown}")
    index_headings = [""] * (len(cells) - len(names))
    return Row(data[0].line if numbered else 0, [*index_headings, *map(escape, names)])


def is_units(row: Row) -> bool:
    """Say whether a row holds only units in brackets, such as ``[m] (kg)``, and dashes."""
    return all(_UNIT.fullmatch(cell) and not is_number(cell[1:-1]) for cell in row.cells)


def _try_delimiter(source: Source, delimiter: str, wanted: set[str]) -> _Attempt:
    """Split the start of the file at `delimiter`, find its header, and score the result."""
    rows = sample_rows(source, delimiter, SAMPLE_ROWS)
    data = [row for row in rows if not row.commented and has_values(row.cells)]
    headers = _best_headers(source, rows, data, wanted)
    if not headers:
        return _Attempt(delimiter, rows, [], (0, 0, 0, count_numeric_digits(data)))
    header = headers[-1]
    body = [row for row in data if row.line > header.line]
    fraction_fitting = sum(fits_header(row, header) for row in body) / max(len(body), 1)
    matches = _count_matches(header, wanted)
    quoted = source.lines[header.line - 1].lstrip().startswith('"')
    if header.width == 1 and not (matches or quoted) and re.search("[,;\t]", header.cells[0]):
        # This is a header that the wrong delimiter left unsplit, not the name of a single column.
        fraction_fitting = 0
    # A title can contain an expected name as a word, so fitting most rows comes before matches.
    evidence = (fraction_fitting > 0.5, matches, fraction_fitting, count_numeric_digits(body))
    return _Attempt(delimiter, rows, headers, (*evidence, header.width > 1, not header.commented))


def _best_headers(source: Source, rows: list[Row], data: list[Row], wanted: set[str]) -> list[Row]:
    """Give the `rows` that rank highest as the header of `data`, in file order."""
    # The later rows show the table's width best, as notes above the header can hold numbers.
    widths = Counter(row.width for row in data[len(data) // 2 :])
    typical_row = max(reversed(data), key=lambda row: widths[row.width], default=None)
    match_counts = [_count_matches(row, wanted) for row in rows]
    most_matches = max(match_counts, default=0)

    ranked: list[tuple[tuple[int, ...], Row]] = []
    seen_good_header = False
    for row, matches in zip(rows, match_counts, strict=True):
        fits = typical_row is None or fits_header(typical_row, row)
        numeric = has_values(row.cells)
        if numeric and seen_good_header and not row.commented:
            break  # the data have begun
        if (numeric and not matches) or is_units(row):
            continue
        if data and row.line > data[-1].line:
            break
        if fits or matches or not row.commented:
            ranked.append(((fits and matches > 0, matches, not row.commented, fits), row))
            seen_good_header |= fits and matches == most_matches
    if not ranked:
        return []

    best_rank = max(rank for rank, _ in ranked)
    # Identical rows are no tie. Going backwards keeps the first of them.
    distinct = {tuple(row.cells): row for rank, row in reversed(ranked) if rank == best_rank}
    tied = sorted(distinct.values())
    if typical_row is None:
        return tied[:1]
    last = tied[-1]
    if not fits_header(typical_row, last):
        return [last]  # reading the rows will report the difference in width
    # A row with a blank line between it and the last candidate is a title.
    return [row for row in tied if all(map(str.strip, source.lines[row.line : last.line]))]


def _count_matches(row: Row, wanted: set[str]) -> int:
    """Count the `wanted` names, which are folded already, among the cells of `row`."""
    return len(wanted.intersection(fold_name(unescape(cell)) for cell in row.cells))


def fits_header(row: Row, header: Row) -> bool:
    """Say whether `row` has a cell for each name, and then at most text under blank headings."""
    width = header.width
    right_width = width <= len(row.cells) and row.width <= len(header.cells)
    return right_width and not any(map(is_number, row.cells[width:]))


def _is_run(row: Row, header: Row) -> bool:
    """Tell a row of data from a title or a setting such as ``seed,42``."""
    return fits_header(row, header) and 2 * sum(map(is_number, row.cells)) > header.width
