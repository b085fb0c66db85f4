"""Splitting lines of text into rows of cells.

The standard `csv` module is not enough here: tables are also aligned with spaces, quoted in single
or curly quotes, and mixed with comments and horizontal rules.
"""

import re
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

from gas._cli.tables.numerals import SPREADSHEET_ERROR, is_number
from gas._cli.tables.source import Source

SPACES = " "  # stands for any run of white space
WIDE_SPACES = "  "  # stands for `_WIDE_GAP`, which lets a cell contain single spaces
# In order of preference, when several split a file equally well.
DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
MAX_COLUMNS = 125_000
MAX_LINE_LENGTH = 4_000_000
_MAX_QUOTED_LINES = 100  # the most lines that a row with quoted line breaks may span
_MAX_SAMPLE_CELLS = 20_000  # a sample of a wide table ends here, once it has over 10 rows

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
# A comment starts with #, //, % or !. But data may start with #N/A or ###, and a name with % or !.
_COMMENT = re.compile(
    rf"(?!{SPREADSHEET_ERROR}\s*(?:$|[,;|\t]|\s[-+\d#])|#{{3,}}[,;\t][-\d])#+"
    r"|//+|[%!]+(?=\s|\D*$)"
)
_TRAILING_COMMENT = re.compile(rf'(?<=[\d."]) +(?!{SPREADSHEET_ERROR}|###)#| # +(?=\w)')
_HORIZONTAL_RULE = re.compile(r"(?=[-=+|:,;\s]*?(?:---|===))[-=+|:,;\s]+|```\w*")
_WIDE_GAP = r"\s{2,}|\t|(?<=\d) (?=[-+]?\d)"


class Row(NamedTuple):
    """The cells of a row, unquoted and trimmed, and the line on which it starts."""

    line: int
    cells: list[str]
    commented: bool = False

    @property
    def width(self) -> int:
        """Count the cells up to the last that is not empty."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width


def candidate_delimiters(source: Source) -> tuple[str, ...]:
    """Give the delimiter that Excel's ``sep=;`` line declares, or else all the usual ones."""
    if source.delimiter:
        return (source.delimiter,)
    declared = _SEP_LINE.fullmatch(source.lines[0])
    return (declared[1],) if declared else DELIMITERS


def sample_rows(source: Source, delimiter: str, count: int) -> list[Row]:
    """Give the first `count` rows and the comments among them, to try out a `delimiter`.

    The delimiter may be wrong, so an error after the first row only ends the sample early.
    """
    rows: list[Row] = []
    cells = 0
    try:
        for row in islice(split_rows(source, delimiter, forgiving=True), 20 * count):
            rows.append(row)
            count -= 0 if row.commented else 1
            cells += len(row.cells)
            if count == 0 or (cells > _MAX_SAMPLE_CELLS and len(rows) > 10):
                break
    except ValueError:
        if not rows:
            raise
    return rows


def split_rows(
    source: Source, delimiter: str, *, after: int = 0, forgiving: bool = False
) -> Iterator[Row]:
    """Yield the rows below line `after`, with comments but without blank rows or horizontal rules.

    If `forgiving`, a line with unbalanced quotes, such as a title, is a row of one cell.
    """
    lines = source.lines
    lines_read = after or (1 if _SEP_LINE.fullmatch(lines[0]) else 0)
    while lines_read < len(lines):
        text = lines[lines_read]
        lines_read += 1
        start = lines_read
        if len(text) > MAX_LINE_LENGTH:
            raise source.error(start, f"over {MAX_LINE_LENGTH:,} characters; give each row a line")
        stripped = text.strip()
        if not stripped or (not stripped[0].isalnum() and _HORIZONTAL_RULE.fullmatch(stripped)):
            continue
        if comment := _COMMENT.match(stripped):
            text = stripped[comment.end() :]
        elif " #" in text and (remark := _TRAILING_COMMENT.search(text, text.rfind('"') + 1)):
            text = text[: remark.start()]

        cells = _split(text, delimiter)
        if cells is None and not comment:
            cells, lines_read = _split_across_lines(lines, start, delimiter)
        if cells is None:
            if not (comment or forgiving):
                raise source.error(
                    start,
                    'a quote is not closed at the end of its cell; close it, or write "" for a '
                    "quote inside quotes",
                )
            cells = [stripped]
        if len(cells) > MAX_COLUMNS and not comment:
            raise source.error(start, f"over {MAX_COLUMNS:,} columns; put each run on its own row")
        if any(cells):
            # A spreadsheet quotes a comment that contains the delimiter.
            quoted_comment = stripped.startswith('"# ') and not any(cells[1:])
            yield Row(start, cells, bool(comment) or quoted_comment)


def count_numeric_digits(rows: list[Row]) -> int:
    """Count the digits in numeric cells. A wrong delimiter gives fewer, as it joins cells."""
    numbers = (cell for row in rows if not row.commented for cell in row.cells if is_number(cell))
    return sum(map(str.isdigit, "".join(numbers)))


def _split_across_lines(
    lines: list[str], start: int, delimiter: str
) -> tuple[list[str] | None, int]:
    """Split a row with a line break inside quotes, and give the line on which it ends."""
    for end in range(start + 1, min(start + _MAX_QUOTED_LINES, len(lines)) + 1):
        if '"' in lines[end - 1]:
            cells = _split("\n".join(lines[start - 1 : end]), delimiter)
            if cells is not None:
                return cells, end
    return None, start


def _split(text: str, delimiter: str) -> list[str] | None:
    """Split one row, or give None if its quotes do not balance."""
    if delimiter in (SPACES, WIDE_SPACES):
        text = text.strip()
    # Two common cases are split quickly: no quotes at all, and double quotes around every cell.
    if '"' not in text and "'" not in text and "\u201d" not in text and "\u201c" not in text:
        if delimiter == SPACES:
            return text.split()
        pieces = re.split(_WIDE_GAP, text) if delimiter == WIDE_SPACES else text.split(delimiter)
        return list(map(str.strip, pieces))
    if text[0] == text[-1] == '"':
        pieces = text[1:-1].split(f'"{delimiter}"')
        if text.count('"') == 2 * len(pieces):
            return list(map(str.strip, pieces))

    pattern = _cell_pattern(delimiter)
    cells, position = [], 0
    while match := pattern.match(text, position):
        double, single, curly, unquoted, gap = match.groups("")
        cells.append((double.replace('""', '"') or single or curly or unquoted).strip())
        if not gap:
            return cells
        position = match.end()
    return None


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Match one cell, in double, single or curly quotes or in none, and the delimiter after it."""
    if delimiter in (SPACES, WIDE_SPACES):
        gap = r"\s+" if delimiter == SPACES else _WIDE_GAP
        pad, single, unquoted = "", "[^']*", rf"(?:(?!{gap}).)*+"
    else:
        gap = re.escape(delimiter)
        pad, single, unquoted = rf"[^\S{gap}]*+", f"[^'{gap}]*", f"[^{gap}]*+"
    cell = rf"""=?"((?:[^"]++|"")*+)"|'({single})'|[“„]([^“”]*)[”“]|(?!")({unquoted})"""
    return re.compile(rf"{pad}(?:{cell}){pad}(?:({gap})|\Z)", re.DOTALL)
