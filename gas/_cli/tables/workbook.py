"""Converting a sheet of an Excel workbook to tab-separated lines, for the text reader to parse.

openpyxl reads the workbook. It is an optional dependency, and is imported only when needed.
"""

import re
import warnings
from collections.abc import Sequence
from io import BytesIO
from itertools import islice
from typing import Any
from zipfile import BadZipFile, ZipFile

from gas._base.text import listed

MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 5_000_000  # openpyxl reads about 200,000 a second
_HEAD_ROWS = 50  # rows of each sheet that are searched for the expected names
_HEAD_BYTES = 2**18  # XML of each sheet that is searched for formulas without a value
_UNSAVED_FORMULA = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def is_workbook(data: bytes) -> bool:
    """Say whether `data` is an .xlsx file, which is a zip archive of XML files."""
    try:
        return data.startswith(b"PK") and "xl/workbook.xml" in ZipFile(BytesIO(data)).namelist()
    except BadZipFile:
        return False


def has_unsaved_formulas(data: bytes) -> bool:
    """Say whether the start of any sheet holds a formula that was saved without its value."""
    with ZipFile(BytesIO(data)) as book:
        sheets = [name for name in book.namelist() if name.startswith("xl/worksheets/")]
        return any(_UNSAVED_FORMULA.search(book.open(name).read(_HEAD_BYTES)) for name in sheets)


def _cell_text(value: Any) -> str:
    """Write a cell's value so that the text reader cannot misread it."""
    if value is None or isinstance(value, int):  # which includes True and False
        return "" if value is None else str(value)
    if isinstance(value, float):  # with an exponent, 1.234 cannot be read as 1234
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    return '"' + " ".join(str(value).replace('"', '""').split()) + '"'


def _choose_sheet(sheets: list[Any], name: str | None, expected: Sequence[str]) -> Any:
    """Give the sheet called `name`, or else the visible sheet with the most `expected` names."""
    titles = listed([repr(sheet.title) for sheet in sheets])
    if name is not None and len(sheets) > 1:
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
    rows, cell_count = [], 0
    for row in sheet.values:
        rows.append([_cell_text(value) for value in row])
        cell_count += len(row) + 1  # so that empty rows count too
        if cell_count > MAX_CELLS:
            raise ValueError(f"over {MAX_CELLS:,} cells; save the table as CSV")
    return rows


def workbook_lines(data: bytes, sheet: str | None, expected: Sequence[str]) -> list[str]:
    """Give a line for each row, without empty columns. A formula counts as its saved value."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "reading a workbook needs openpyxl; install the 'excel' extra with pip install "
            "'global-active-subspace[excel]', or save the table as CSV"
        ) from None
    if sum(member.file_size for member in ZipFile(BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
        raise ValueError("the workbook unpacks to over 1 GiB; save the table as CSV")
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of unsupported styles
            book = openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)
            rows = _read_sheet(_choose_sheet(book.worksheets, sheet, expected))
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ValueError(f"the Excel file is damaged ({error}); save the table as CSV") from None
    used = sorted({j for row in rows for j, cell in enumerate(row) if cell})
    if len(rows) * len(used) > MAX_CELLS:
        raise ValueError(f"over {MAX_CELLS:,} cells; save the table as CSV")
    # The empty last line stands for a final line end, without which a file may look cut short.
    return ["\t".join(row[j] if j < len(row) else "" for j in used) for row in rows] + [""]
