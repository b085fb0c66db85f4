"""Reading a file as lines of text, and errors that point at one of those lines."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gas._base.encoding import WINDOWS_1252, encoding_of
from gas._base.text import listed, plural
from gas._cli.tables.workbook import is_workbook, workbook_lines

FilePath = str | os.PathLike[str]

MAX_BYTES = 256 * 2**20
MAX_LINES = 2_000_000
_TOO_LARGE = "split the file or keep fewer rows"

_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"  # zero-width marks, and DOS's end-of-file mark
_HEAD_CHARACTERS = 2**16  # how much of a file is searched for control characters
_NOT_TEXT = (
    "the file holds binary data or is damaged, so it is neither a text table nor an Excel "
    "workbook (.xlsx) without a password; save the table as CSV"
)


@dataclass(frozen=True)
class Source:
    """The decoded lines of a file."""

    path: str
    lines: list[str]
    assumed_code_page: bool = False  # whether Windows-1252 was assumed, as none was stated
    delimiter: str | None = None  # known in advance only for a workbook

    def error(self, line: int | None, message: str) -> ValueError:
        """Make an error about `line`, or about the whole file, for the caller to raise."""
        return file_error(self.path, line, message)

    def warn(self, line: int | None, message: str) -> None:
        warnings.warn(str(self.error(line, message)), stacklevel=2)

    def warn_if_garbled(self, names: Iterable[str]) -> None:
        """Warn if the spelling of a name depends on the assumed code page."""
        non_ascii = [name for name in names if not name.isascii()]
        if self.assumed_code_page and non_ascii:
            self.warn(
                None,
                f"the file is not UTF-8 and was read as Windows-1252, which gives the name "
                f"{quote(non_ascii[0])}; if that is wrong, save it as UTF-8 or state its encoding "
                "with --encoding",
            )


def file_error(path: str, line: int | None, message: str) -> ValueError:
    return ValueError(f"{path}: {message}" if line is None else f"{path}, line {line}: {message}")


def quote(text: str) -> str:
    """Show a piece of a file in a message, cut to a readable length."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_source(
    path: FilePath, expected: Sequence[str], encoding: str | None = None, sheet: str | None = None
) -> Source:
    """Read a text file, whose `encoding` matters if it is not Unicode, or a workbook's `sheet`.

    The `expected` column names help to choose a sheet if none is given.
    """
    name = os.fspath(path)
    data = _read_bytes(name)
    if is_workbook(data):
        try:
            lines, hidden = workbook_lines(data, sheet, expected)
        except ValueError as error:
            raise file_error(name, None, str(error)) from None
        source = Source(name, lines, delimiter="\t")
        if hidden:
            rows = f"{plural(len(hidden), 'hidden row')} ({listed([*map(str, hidden)])})"
            source.warn(
                None, f"the sheet is read with its {rows}; delete any that should not count"
            )
        return source
    found = encoding_of(data, encoding or WINDOWS_1252)
    lines = _split_lines(name, data.decode(found, "replace"))
    return Source(name, lines, assumed_code_page=found == WINDOWS_1252 and encoding is None)


def _split_lines(path: str, text: str) -> list[str]:
    """Split `text` at every kind of line end. Refuse binary data, or too many lines."""
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, _HEAD_CHARACTERS):
        raise file_error(path, None, _NOT_TEXT)
    for character in _INVISIBLE:
        text = text.replace(character, "")
    # A file written through two layers of newline translation ends its lines in CR CR LF.
    for line_end in ("\r\r\n", "\r\n", *"\r\x85\u2028\u2029"):
        text = text.replace(line_end, "\n")
    if text.count("\n") > MAX_LINES:
        raise file_error(path, None, f"more than {MAX_LINES:,} lines; {_TOO_LARGE}")
    return text.split("\n")


def _read_bytes(path: str) -> bytes:
    with open(path, "rb") as file:
        # A pipe reports no size, so the read is bounded as well.
        size = os.fstat(file.fileno()).st_size
        data = file.read(MAX_BYTES + 1) if size <= MAX_BYTES else b""
    if max(size, len(data)) > MAX_BYTES:
        raise file_error(path, None, f"larger than {MAX_BYTES // 2**20} MiB; {_TOO_LARGE}")
    return data
