"""Decoding a file into lines of text, and errors that point at one of those lines.

UTF-16 and UTF-32 are recognised by a byte-order mark or by their zero bytes. Otherwise the encoding
is the first that applies: the stated one, UTF-8, a code page in which an expected name appears, or
Windows-1252. Binary files are refused, except for Excel workbooks.
"""

import codecs
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gas._base.text import listed, plural
from gas._cli.tables.workbook import is_workbook, workbook_lines

FilePath = str | os.PathLike[str]

MAX_BYTES = 256 * 2**20
MAX_LINES = 2_000_000
_TOO_LARGE = "split the file or keep fewer rows"

# The first bytes of other formats that are mistaken for a text table.
_SIGNATURES = {
    b"PK\x03\x04": "an OpenDocument workbook, a zip archive or a damaged Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array file",
    b"\x89HDF": "an HDF5 file",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3": "an SQLite database",
    b"MATLAB 5.0": "a MATLAB file",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
    b"<?xml": "an XML document",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "mac_roman", "cp850", "cp437"),
)
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"  # zero-width marks, and DOS's end-of-file mark
_HEAD_BYTES = 2**16  # how much of a file is examined to recognise its encoding


@dataclass(frozen=True)
class Source:
    """The decoded lines of a file."""

    path: str
    lines: list[str]
    assumed_code_page: bool  # whether Windows-1252 was assumed, for lack of evidence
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

    The `expected` column names help to choose a code page or a sheet if none is given.
    """
    name = os.fspath(path)
    data = _read_bytes(name)
    if is_workbook(data):
        try:
            lines, hidden = workbook_lines(data, sheet, expected)
        except ValueError as error:
            raise file_error(name, None, str(error)) from None
        source = Source(name, lines, assumed_code_page=False, delimiter="\t")
        if hidden:
            rows = f"{plural(len(hidden), 'hidden row')} ({listed([*map(str, hidden)])})"
            source.warn(
                None, f"the sheet is read with its {rows}; delete any that should not count"
            )
        return source
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise file_error(name, None, f"this is {kind}, not a text table; save the table as CSV")
    data = data.removeprefix(codecs.BOM_UTF8)
    encoding = _wide_encoding(data) or encoding
    try:
        text = data.decode("utf-8") if encoding is None else _decode(name, data, encoding)
    except UnicodeDecodeError:
        code_page = _code_page(data, expected)
        text = _decode_mixed(data) if code_page is None else _decode(name, data, code_page)
        return Source(name, _split_lines(name, text), assumed_code_page=code_page is None)
    return Source(name, _split_lines(name, text), assumed_code_page=False)


def _split_lines(path: str, text: str) -> list[str]:
    """Split `text` at every kind of line end. Refuse binary data, or too many lines."""
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if "\r" in text:  # much faster than the searches for several characters
        # A file written through two layers of newline translation ends its lines in CR CR LF.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    for line_end in "\r\x85\u2028\u2029":
        text = text.replace(line_end, "\n")
    control = _CONTROL_CHARACTER.search(text, 0, _HEAD_BYTES)
    position = control.start() if control else text.find("\0")
    if position >= 0:
        message = "the file holds binary data, so it is damaged or not text; save the table as CSV"
        raise file_error(path, text.count("\n", 0, position) + 1, message)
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


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by a byte-order mark, or by the zero bytes that pad ASCII."""
    # UTF-32 comes first, because its little-endian mark starts with the mark of UTF-16.
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    head = data[:_HEAD_BYTES]
    # The fraction of bytes that are zero, at each offset within a group of four.
    zeros = [head[i::4].count(0) / max(len(head[i::4]), 1) for i in range(4)]
    if min(zeros[2], zeros[3]) > 0.9 and zeros[0] < 0.1:
        return "utf-32-le"
    if min(zeros[0], zeros[1]) > 0.9 and zeros[3] < 0.1:
        return "utf-32-be"
    even, odd = (zeros[0] + zeros[2]) / 2, (zeros[1] + zeros[3]) / 2
    if max(even, odd) > 0.3 and min(even, odd) < 0.1:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes, expected: Sequence[str]) -> str | None:
    """Find the code page in which most of the `expected` non-ASCII names appear, if any do."""
    wanted = [name.casefold() for name in expected if not name.isascii()][:100]

    def count_names(code_page: str) -> int:
        head = data[:_HEAD_BYTES].decode(code_page, "replace").casefold()
        return sum(name in head for name in wanted)

    best = max(_CODE_PAGES, key=count_names)
    return best if count_names(best) else None


def _decode(path: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; give one such as 'cp1250'") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise file_error(
            path, line, f"not valid {encoding} text, or cut short; save the file again as UTF-8"
        ) from None


def _decode_mixed(data: bytes) -> str:
    """Decode as UTF-8 where valid and else as Windows-1252: a file may have been edited in both."""
    high = bytes(range(128, 256))
    escapes = high.decode("ascii", "surrogateescape")
    windows = str.maketrans(escapes, high.decode("cp1252", "replace"))
    return data.decode("utf-8", "surrogateescape").translate(windows)
