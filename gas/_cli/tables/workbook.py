"""Converting a sheet of an Excel workbook to tab-separated lines, for the text reader to parse.

openpyxl reads the values. It is an optional dependency, and is imported only when needed. It does
not tell a formula's saved value from a typed one, nor which rows are hidden, so the sheet's XML is
searched for those.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from io import BytesIO
from itertools import islice
from typing import Any
from xml.etree.ElementTree import iterparse
from zipfile import BadZipFile, ZipFile

from gas._base.text import listed

MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 5_000_000  # openpyxl reads about 200,000 a second
_HEAD_ROWS = 50  # rows of each sheet that are searched for the expected names
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")
_FORMULA_OR_HIDDEN = re.compile(rb"""[<:]f[ >/]|hidden=["'](?:1|true)""")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")

# The text of a formula that was never calculated. It is a number in a spelling that no program
# writes, so that the header and the numeric columns are found as usual. Reading it is an error.
UNCALCULATED = "+0e-000"
UNCALCULATED_ADVICE = (
    "a formula that was never calculated; open the workbook in a spreadsheet, recalculate it and "
    "save it, or write values in place of formulas"
)


def is_workbook(data: bytes) -> bool:
    """Say whether `data` is an .xlsx file, which is a zip archive of XML files."""
    try:
        return data.startswith(b"PK") and "xl/workbook.xml" in ZipFile(BytesIO(data)).namelist()
    except BadZipFile:
        return False


def _cell_text(value: Any) -> str:
    """Write a cell's value so that the text reader cannot misread it."""
    if value is None or isinstance(value, int):  # which includes True and False
        return "" if value is None else str(value)
    if isinstance(value, float):  # with an exponent, 1.234 cannot be read as 1234
        return f"{value!r}e0" if _LIKE_THOUSANDS.fullmatch(repr(value)) else repr(value)
    return '"' + " ".join(str(value).replace('"', '""').split()) + '"'


def as_heading(cell: str) -> str:
    """Remove the exponent that `_cell_text` may have added to a number."""
    return cell[:-2] if cell.endswith("e0") and _LIKE_THOUSANDS.fullmatch(cell[:-2]) else cell


def _choose_sheet(sheets: list[Any], name: str | None, expected: Sequence[str]) -> Any:
    """Give the sheet called `name`, or else the visible sheet with the most `expected` names."""
    titles = listed([repr(sheet.title) for sheet in sheets])
    if name is not None:
        for sheet in sheets:
            if sheet.title.casefold() == name.casefold():
                return sheet
        raise ValueError(f"no sheet is named {name!r}; the workbook has {titles}")
    wanted = set(map(str.casefold, expected))
    scores = {}
    for sheet in sheets:
        sheet.reset_dimensions()
        rows = islice(sheet.values, _HEAD_ROWS)
        head = [cell for row in rows for cell in row if cell is not None]
        matches = len(wanted & {str(cell).strip().casefold() for cell in head})
        has_numbers = any(isinstance(cell, int | float) for cell in head)
        scores[sheet] = sheet.sheet_state == "visible" and bool(head), matches, has_numbers
    best = [sheet for sheet in sheets if scores[sheet] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:  # a tie among empty or hidden sheets is harmless
        raise ValueError(f"the table could be on any of {titles}; choose with --sheet NAME")
    return best[0]


def _read_sheet(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    rows = []
    cell_count = 0
    for row in sheet.values:
        rows.append([_cell_text(value) for value in row])
        cell_count += len(row) + 1  # so that empty rows count too
        if cell_count > MAX_CELLS:
            raise ValueError(f"over {MAX_CELLS:,} cells; save the table as CSV")
    return rows


def _search_sheet(archive: ZipFile, path: str) -> tuple[list[tuple[int, int]], list[int]]:
    """Find the (row, column) of uncalculated formulas, and the hidden rows. Both count from 1.

    openpyxl saves a formula with no value. XlsxWriter saves 0, and asks for a recalculation on
    loading. A column of formulas that are all 0 therefore counts only if the workbook asks that.
    """
    from openpyxl.utils import coordinate_to_tuple

    if not _FORMULA_OR_HIDDEN.search(xml := archive.read(path)):
        return [], []
    unsaved = []
    hidden = []
    calculated_columns = set()
    row = 0
    zeros = defaultdict(list)
    for _, element in iterparse(BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row = int(float(element.get("r", row + 1)))
        column = 0
        if element.get("hidden") in ("1", "true"):
            hidden.append(row)
        for cell in element:
            column = coordinate_to_tuple(cell.get("r"))[1] if "r" in cell.attrib else column + 1
            if cell.find("{*}f") is None:
                continue
            value = cell.findtext("{*}v")
            if not value and cell.get("t") not in ("str", "inlineStr"):  # text may be empty
                unsaved.append((row, column))
            elif value == "0":
                zeros[column].append((row, column))
            else:
                calculated_columns.add(column)
        element.clear()
    if _RECALCULATE.search(archive.read("xl/workbook.xml")):
        unsaved += [at for column in zeros.keys() - calculated_columns for at in zeros[column]]
    return unsaved, hidden


def workbook_lines(
    data: bytes, sheet: str | None, expected: Sequence[str]
) -> tuple[list[str], list[int]]:
    """Give a line for each row, without empty columns, and the hidden rows that hold something.

    A formula counts as its saved value, or as `UNCALCULATED`.
    """
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "reading a workbook needs openpyxl; install the 'excel' extra with pip install "
            "'global-active-subspace[excel]', or save the table as CSV"
        ) from None
    archive = ZipFile(BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise ValueError("the workbook unpacks to over 1 GiB; save the table as CSV")
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of unsupported styles
            book = openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, sheet, expected)
            rows = _read_sheet(chosen)
        uncalculated, hidden = _search_sheet(archive, chosen._worksheet_path)
        for line, column in uncalculated:
            rows[line - 1][column - 1] = UNCALCULATED
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ValueError(f"the Excel file is damaged ({error}); save the table as CSV") from None
    used = sorted({j for row in rows for j, cell in enumerate(row) if cell})
    if len(rows) * len(used) > MAX_CELLS:
        raise ValueError(f"over {MAX_CELLS:,} cells; save the table as CSV")
    # The empty last line stands for a final line end, without which a file may look cut short.
    lines = ["\t".join(row[j] if j < len(row) else "" for j in used) for row in rows] + [""]
    return lines, [line for line in hidden if line <= len(rows) and any(rows[line - 1])]
