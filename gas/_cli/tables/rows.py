"""Splitting lines of text into rows of cells.

CleverCSV finds the delimiter, and `csv` splits the cells. This module adds what tables of runs have
and CSV does not: comments, horizontal rules, and columns that are aligned with spaces.
"""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from gas._cli.tables.numerals import SPREADSHEET_ERROR, is_number
from gas._cli.tables.source import Source

SPACES = " "  # stands for any run of white space
WIDE_SPACES = "  "  # stands for `_WIDE_GAP`, which lets a cell contain single spaces
MAX_COLUMNS = 125_000
MAX_LINE_LENGTH = 4_000_000
_MAX_QUOTED_LINES = 100  # the most lines that a row with quoted line breaks may span
_MAX_SAMPLE_CELLS = 20_000  # a sample of a wide table ends here, once it has over 10 rows
# The delimiter is found from the start of the first lines. More only costs time.
_SNIFFED_LINES = 100
_SNIFFED_CHARACTERS = 500

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
# A comment starts with #, //, % or !. But data may start with #N/A or ###, and a name with % or !.
_COMMENT = re.compile(
    rf"(?!{SPREADSHEET_ERROR}\s*(?:$|[,;|\t]|\s[-+\d#])|#{{3,}}[,;\t][-\d])#+"
    r"|//+|[%!]+(?=\s|\D*$)"
)
_TRAILING_COMMENT = re.compile(rf'(?<=[\d."]) +(?!{SPREADSHEET_ERROR}|###)#| # +(?=\w)')
_HORIZONTAL_RULE = re.compile(r"(?=[-=+|:,;\s]*?(?:---|===))[-=+|:,;\s]+|```\w*")
_WIDE_GAP = re.compile(r"\s{2,}|\t|(?<=\d) (?=[-+]?\d)")
_OTHER_QUOTES = re.compile(r"(?<![^\s,;|])(?:'([^']*)'|[“„]([^“”]*)[”“])(?![^\s,;|])")
_OPEN_QUOTE = (
    "a quote is not closed at the end of its cell, or a cell is far too long; close it, or write "
    '"" for a quote inside quotes'
)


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
    """Give the delimiter that the file seems to have, CSV's two, and the two ways of aligning.

    Decimal commas and titles can mislead the detection, so the caller chooses by whether the names
    and numbers make sense. Excel's ``sep=;`` line leaves no choice.
    """
    from clevercsv import Detector

    if source.delimiter:
        return (source.delimiter,)
    if declared := _SEP_LINE.fullmatch(source.lines[0]):
        return (declared[1],)
    lines = (line for line in source.lines if line.strip() and not _COMMENT.match(line))
    sample = [line[:_SNIFFED_CHARACTERS] for line in islice(lines, _SNIFFED_LINES)]
    dialect = Detector().detect("\n".join(sample), delimiters="\t;,|")
    found = (dialect and dialect.delimiter) or ","
    return tuple(dict.fromkeys([found, ";", ",", SPACES, WIDE_SPACES]))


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

        may_go_on = text.count('"') % 2 and not comment
        following = lines[start : start + _MAX_QUOTED_LINES] if may_go_on else []
        try:
            cells, spanned = _split([text, *following], delimiter)
            lines_read += spanned - 1
        except csv.Error:
            if not (comment or forgiving):
                raise source.error(start, _OPEN_QUOTE) from None
            cells = [stripped]
        if len(cells) > MAX_COLUMNS and not comment:
            raise source.error(start, f"over {MAX_COLUMNS:,} columns; put each run on its own row")
        if any(cells):
            # A spreadsheet quotes a comment that contains the delimiter.
            quoted_comment = stripped.startswith('"# ') and not any(cells[1:])
            yield Row(start, cells, bool(comment) or quoted_comment)


def _split(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """Split the row with which `lines` begin into trimmed cells, and count the lines it spans."""
    first = lines[0]
    if '"' not in first and ("'" in first or not first.isascii()):
        lines = [_OTHER_QUOTES.sub(r'"\1\2"', first)]
    if delimiter == SPACES:
        lines = [re.sub(r"[^\S ]", " ", line.strip()) for line in lines]
    elif delimiter == WIDE_SPACES:
        lines = [_WIDE_GAP.sub("\t", line.strip()) for line in lines]
        delimiter = "\t"
    # Being strict stops a stray quote from swallowing the rows below it.
    ended = [line + "\n" for line in lines]
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=len(lines) > 1)
    return list(map(str.strip, next(reader))), reader.line_num


def count_numeric_digits(rows: list[Row]) -> int:
    """Count the digits in numeric cells. A wrong delimiter gives fewer, as it joins cells."""
    numbers = (cell for row in rows if not row.commented for cell in row.cells if is_number(cell))
    return sum(map(str.isdigit, "".join(numbers)))
