"""Reading a table of runs into named columns.

Cells stay text until a column is asked for, so that a column which is not used cannot cause an
error. Each row keeps its line number for error messages.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from itertools import compress

import numpy as np

from gas._base.text import listed, plural
from gas._cli.tables import numerals
from gas._cli.tables.header import Namer, find_header, fits_header, is_units
from gas._cli.tables.names import fold_name, unescape
from gas._cli.tables.numerals import Separators
from gas._cli.tables.rows import Row, split_rows
from gas._cli.tables.source import FilePath, Source, file_error, quote, read_source
from gas._cli.tables.workbook import UNCALCULATED, UNCALCULATED_ADVICE, as_heading
from gas._inputs.words import Words, unknown_word, word_positions
from gas._runs.tables.summaries import is_summary_label, summary_advice

MAX_CELLS = 20_000_000
_MACHINE_WRITTEN_LENGTH = 7  # numbers of this many characters were probably not typed by hand
_EXPONENT = re.compile(r"[eEdD][-+]?\d\d+$")
_PANDAS_INDEX = re.compile(r"Unnamed: 0(?:\.\d+)?")


def read_table(
    path: FilePath,
    expected: Sequence[str] = (),
    *,
    decimal: str | None = None,
    namer: Namer | None = None,
    keep_summaries: bool = False,
    **options: str | None,
) -> "Table":
    """Read a text table or a workbook, detecting its encoding and delimiter.

    The `expected` names help to find the header, and need not all be there. `decimal` resolves
    cells such as 1,234, and the `options` go to `read_source`. A file with no header needs a
    `namer`. Last rows with a label such as Average are left out, unless `keep_summaries`.
    Raises `ValueError` if the file is not a table, or can be read in two ways.
    """
    declared = None if decimal is None else Separators.declared(decimal)
    source = read_source(path, expected, **options)
    delimiter, header = find_header(source, expected, namer)
    lines, cells = _read_body(source, delimiter, header)

    width = header.width
    if not keep_summaries:
        _drop_summaries(source, lines, cells, width)
    names = []
    columns = []
    row_labels = None
    for index, heading in enumerate(header.cells[:width]):
        column = cells[index::width]
        if heading == UNCALCULATED:
            raise source.error(header.line, f"a heading is {UNCALCULATED_ADVICE}")
        if heading and not _PANDAS_INDEX.fullmatch(heading):
            names.append(unescape(as_heading(heading) if source.delimiter else heading))
            columns.append(column)
        elif not names and any(column):
            row_labels = column
        elif names and not heading and any(map(numerals.is_number, column)):
            message = f"column {index + 1} holds numbers but has no name; name it or delete it"
            raise source.error(header.line, message)
    source.warn_if_garbled(name for name in names if name not in expected)
    if lines[-1] == len(source.lines) and source.lines[-1].endswith(cells[-1]):  # no last line end
        _check_not_truncated(source, cells[width - 1 :: width])
    context = header.line, delimiter, declared, frozenset(expected)
    return Table(source.path, tuple(names), np.array(lines), row_labels, columns, *context)


@dataclass(frozen=True, eq=False)
class Table:
    """The named columns of a file. Cells are converted and checked only when asked for.

    A name is matched exactly if possible, and otherwise without regard to case and spacing.
    ``name in table`` tests for a column, and ``len(table)`` counts the rows.
    """

    path: str
    names: tuple[str, ...]  # the headings in file order, without an unnamed index column
    lines: np.ndarray  # (n,): the line on which each row starts, counted from 1
    row_labels: list[str] | None  # the cells of the unnamed index column, if there is one
    _columns: list[list[str]]
    _header_line: int  # 0 if the file has no header
    _delimiter: str
    _declared: Separators | None  # from the decimal mark that the user stated
    _expected: frozenset[str]  # the names that the caller expected

    @cached_property
    def _columns_by_folded_name(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for index, name in enumerate(self.names):
            columns[fold_name(name)].append(index)
        return columns

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    @cached_property
    def numeric_names(self) -> tuple[str, ...]:
        """The names of the columns that are mostly numbers, or all truth values."""
        return tuple(compress(self.names, map(_is_numeric, self._columns)))

    def heading(self, name: str) -> str:
        """Give the entry of `names` that `name` refers to."""
        return self.names[self._index(name)]

    def text(self, name: str) -> list[str]:
        """Give a column's cells as written, without quotes or surrounding spaces."""
        cells = self._columns[self._index(name)]
        if UNCALCULATED in cells:
            message = f"column {name!r} holds {UNCALCULATED_ADVICE}"
            raise self.error(cells.index(UNCALCULATED), message)
        return cells

    def numbers(self, name: str, *, allow_missing: bool = False) -> np.ndarray:
        """Give a column as floats, shape (n,).

        Empty cells, markers such as NA or #DIV/0!, and infinities become NaN if `allow_missing`,
        and are errors otherwise. A column of True and False gives 1 and 0. Other text is an error.
        """
        cells = self.text(name)
        values = self._floats(name, cells)
        missing = ~np.isfinite(values)
        if missing.any() and not allow_missing:
            row = int(missing.argmax())
            problem = f"holds {quote(cells[row])}" if cells[row] else "is empty"
            message = f"column {name!r} {problem}; fill in a finite number or delete the row"
            raise self.error(row, message)
        values[missing] = np.nan
        return values

    def matrix(self, names: Sequence[str], *, allow_missing: bool = False) -> np.ndarray:
        """Give several columns as by `numbers`, in the order asked for, shape (n, len(names))."""
        name_of_column: dict[int, str] = {}
        values = np.empty((len(self), len(names)))
        for position, name in enumerate(names):
            other = name_of_column.setdefault(self._index(name), name)
            if other != name:
                raise self._header_error(
                    f"{other!r} and {name!r} both match the column {self.heading(name)!r}; "
                    f"give each a column with its exact name"
                )
            values[:, position] = self.numbers(name, allow_missing=allow_missing)
        return values

    def words(self, name: str) -> list[str]:
        """Give a column's cells as words, without the apostrophe that guards a spreadsheet."""
        return [*map(unescape, self.text(name))]

    def positions(self, name: str, words: Words, *, allow_missing: bool = False) -> np.ndarray:
        """Give the position (n,) of each cell among an input's `words`, or NaN if it is missing."""
        cells = self.words(name)
        positions = word_positions(cells, words)
        for row in np.flatnonzero(np.isnan(positions)).tolist():
            if not (allow_missing and numerals.is_missing(cells[row])):
                raise self.error(row, unknown_word(name, cells[row], words))
        return positions

    def integers(self, name: str) -> np.ndarray:
        """Give a column of whole numbers such as ids exactly, shape (n,). 7.0 and 7e0 count."""
        cells = self.text(name)
        separators = self._separators("\n".join(cells))
        values = np.empty(len(cells), dtype=np.int64)
        for row, cell in enumerate(cells):
            number = cell if cell.isdecimal() else self._canonical(name, row, cell, separators)
            # An extreme exponent would overflow Decimal, so the float decides such cells.
            magnitude = abs(float(number))
            exact = Decimal(number) if 0 < magnitude < 1e19 else Decimal(magnitude)
            if not (exact.is_finite() and exact == int(exact) and abs(int(exact)) < 2**63):
                raise self.error(
                    row,
                    f"column {name!r} needs a whole number of at most 18 digits, not "
                    f"{quote(cell)}; correct it or delete the row",
                )
            values[row] = int(exact)
        return values

    def last_digit_units(self, name: str, rows: Iterable[int]) -> np.ndarray:
        """Give the unit of the last digit in finite cells: 0.01 for 1.50, and 100 for 1.2e3."""
        cells = self.text(name)
        separators = self._separators("\n".join(cells))
        numbers = (Decimal(self._canonical(name, row, cells[row], separators)) for row in rows)
        return np.array([float(f"1e{number.as_tuple().exponent}") for number in numbers])

    def take_rows(self, rows: Sequence[int]) -> "Table":
        """Give a table of the `rows` in that order, where −1 stands for a row of empty cells."""
        columns = [[cells[row] if row >= 0 else "" for row in rows] for cells in self._columns]
        return replace(self, lines=self.lines[list(rows)], _columns=columns)

    def error(self, row: int, message: str) -> ValueError:
        """Make an error that names the file and the line of row `row`, for the caller to raise."""
        return file_error(self.path, int(self.lines[row]), message)

    def _header_error(self, message: str) -> ValueError:
        return file_error(self.path, self._header_line or None, message)

    def _matches(self, name: str) -> list[int]:
        """Give the positions of the columns that `name` could refer to."""
        similar = self._columns_by_folded_name.get(fold_name(name), [])
        exact = [index for index in similar if self.names[index] == name]
        if exact or name not in self._expected:
            return exact or similar
        # With inputs t and T, the column T must not be used for a missing t.
        return [index for index in similar if self.names[index] not in self._expected]

    def _index(self, name: str) -> int:
        """Give the position of the one column that `name` refers to, or raise an error."""
        matches = self._matches(name)
        if not matches:
            shown = listed([*map(quote, self.names)], 20)
            message = f"no column {name!r} among {shown}; add it, or correct the name"
            raise self._header_error(message)
        if len(matches) > 1:
            first, second = (quote(self.names[index]) for index in matches[:2])
            raise self._header_error(
                f"the columns {first} and {second} both match {name!r}; rename or delete one"
            )
        return matches[0]

    def _floats(self, name: str, cells: list[str]) -> np.ndarray:
        """Convert `cells` with Python's fast `float` where that is safe, and else one by one."""
        if truths := numerals.truth_values(cells):
            return np.array(truths)
        text = numerals.to_ascii_symbols("\n".join(cells))
        separators = self._separators(text)
        # `float` agrees with `numerals.canonical`, except on underscores and on marks that may
        # separate thousands. Such cells are spoilt or emptied here, so that `float` rejects them.
        fast_text = text.replace("_", "?").replace("D", "e").replace("d", "e")
        if separators.is_thousands(",") is False or not numerals.has_ambiguous_number(text):
            fast_text = fast_text.replace(",", ".")
        fast_cells = fast_text.split("\n")
        if len(fast_cells) != len(cells):  # some cell contains a line break
            fast_cells = [""] * len(cells)
        elif separators.is_thousands(".") is not False and "." in text:
            pairs = zip(cells, fast_cells, strict=True)
            fast_cells = ["" if "." in cell else fast_cell for cell, fast_cell in pairs]
        with suppress(ValueError):
            return np.fromiter(map(float, fast_cells), np.float64, len(cells))
        values = []
        for row, fast_cell in enumerate(fast_cells):
            try:
                values.append(float(fast_cell))
            except ValueError:
                values.append(float(self._canonical(name, row, cells[row], separators)))
        return np.array(values)

    def _canonical(self, name: str, row: int, cell: str, separators: Separators) -> str:
        try:
            return numerals.canonical(cell, separators)
        except ValueError as error:
            raise self.error(row, f"in column {name!r}, {error}") from None

    def _separators(self, column: str) -> Separators:
        """Infer the separators from a `column` of one cell a line, or else from the whole table."""
        if self._declared is not None:
            return self._declared
        if not numerals.has_ambiguous_number(numerals.to_ascii_symbols(column)):
            return Separators()
        in_column = Separators.inferred([column], self._delimiter)
        undecided = any(mark in column and in_column.is_thousands(mark) is None for mark in ".,")
        return self._table_separators if undecided or not in_column.decimal else in_column

    @cached_property
    def _table_separators(self) -> Separators:
        return Separators.inferred(map("\n".join, self._columns), self._delimiter)


def _read_body(source: Source, delimiter: str, header: Row) -> tuple[list[int], list[str]]:
    """Give the line number of each row of data, and all the cells in one flat list, row by row."""
    width = header.width
    headings = header.cells[:width]
    lines: list[int] = []
    cells: list[str] = []
    rows = split_rows(source, delimiter, after=max(header.line - 1, 0))
    if header.line:
        next(rows)  # skip the header, which may span several lines
    for row in rows:
        if row.commented or (not lines and is_units(row)):
            continue
        if len(row.cells) != width:
            if not fits_header(row, header):
                raise source.error(row.line, _width_message(row, header, delimiter))
            del row.cells[width:]
            if not any(row.cells):
                continue
        # Concatenated files repeat the header.
        if row.cells == headings and not all(map(numerals.is_number, headings)):
            continue
        lines.append(row.line)
        cells += row.cells
        if len(cells) > MAX_CELLS:
            raise source.error(row.line, f"over {MAX_CELLS:,} cells; keep fewer rows or columns")
    if not lines:
        raise source.error(header.line, "the header has no rows below it; add the data")
    return lines, cells


def _drop_summaries(source: Source, lines: list[int], cells: list[str], width: int) -> None:
    """Delete the last rows if their first filled cell is a label such as Average or Max.

    A word that recurs in its column is a level of an input instead.
    """
    dropped: list[str] = []
    while len(lines) > 1 and is_summary_label(label := next(filter(None, cells[-width:]), "")):
        if cells[cells[-width:].index(label) :: width].count(label) > 1:
            break
        dropped.insert(0, quote(label))
        line = lines.pop()
        del cells[-width:]
    if dropped:
        source.warn(line, summary_advice(listed(dropped)))


def _width_message(row: Row, header: Row, delimiter: str) -> str:
    """Explain that `row` has fewer or more cells than `header`, and how to correct that."""
    if len(row.cells) < header.width:
        count = len(row.cells)
        remedy = "complete the row, with NaN for a missing value"
    else:
        count = row.width
        remedy = "name every column, and put text with delimiters in quotes"
        if delimiter == ",":
            remedy += ", as well as numbers with decimal commas"
    other = f"the header on line {header.line}" if header.line else "the first"
    return (
        f"the row has {plural(count, 'cell')} but {other} has {header.width:,}; {remedy}, or "
        "start the line with # if it is not data"
    )


def _check_not_truncated(source: Source, last_column: list[str]) -> None:
    """Refuse a file that ends in the middle of a number, as when it is still being written.

    This shows only if a program wrote the column: the last number then lacks the exponent, or
    three or more characters, of the numbers above it.
    """
    last = last_column[-1]
    above = [cell for cell in last_column[-1000:-1] if numerals.is_number(cell)]
    long_lengths = [len(cell) for cell in above if len(cell) >= _MACHINE_WRITTEN_LENGTH]
    if not numerals.is_number(last) or len(long_lengths) <= 0.9 * len(above):
        return
    lost_exponent = all(map(_EXPONENT.search, above)) and not _EXPONENT.search(last)
    if lost_exponent or len(last) < min(long_lengths) - 2:
        raise source.error(
            len(source.lines),
            f"the file ends in {quote(last)} with no line end, so it looks cut short; wait until "
            "it is written, delete the row, or add a line end if nothing is missing",
        )


def _is_numeric(column: list[str]) -> bool:
    """Say whether a column holds truth values, or at least as many numbers as words.

    A column with a typo thus counts, and the typo is reported when the column is converted.
    """
    sample = column[:: len(column) // 1000 or 1]
    # The evenly spaced sample can miss every number of a column that is mostly empty.
    if not any(map(numerals.is_number, sample)):
        sample = [cell for cell in set(column) if not numerals.is_missing(cell)]
    numbers = sum(map(numerals.is_number, sample))
    words = len(sample) - numbers - sum(map(numerals.is_missing, sample))
    return numbers >= max(words, 1) or numerals.truth_values(column) is not None
