"""From the bytes of a file to its lines of text."""

import codecs
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gas._cli.tables.workbook import has_unsaved_formulas, is_workbook, workbook_lines

MAX_BYTES = 256 * 2**20
MAX_LINES = 2_000_000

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
# The UTF-32 marks come first because the little-endian one starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "mac_roman", "cp850", "cp437"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_PROBE_BYTES = 2**16


@dataclass(frozen=True)
class Source:
    """The lines of a file, and whether its code page had to be assumed."""

    path: str
    lines: list[str]
    assumed_code_page: bool
    delimiter: str | None = None  # if it is known

    def warn_if_garbled(self, names: Iterable[str]) -> None:
        """Warn about names whose spelling rests on the assumed code page."""
        unsure = [name for name in names if not name.isascii()]
        if self.assumed_code_page and unsure:
            warnings.warn(
                f"{self.path} is not UTF-8 and was read as Windows-1252, which gives the name "
                f"{quote(unsure[0])}; if that is wrong, save the file as UTF-8 or state "
                f"its encoding with --encoding",
                stacklevel=3,
            )


def fault(path: str, line: int | None, message: str) -> ValueError:
    """Make the error for a fault in a file, at a line if there is one to blame."""
    return ValueError(f"{path}: {message}" if line is None else f"{path}, line {line}: {message}")


def quote(text: str) -> str:
    """Show a piece of a file in a message, cut to a readable length."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_source(
    path: str | os.PathLike[str],
    encoding: str | None,
    expected: Sequence[str] = (),
    sheet: str | None = None,
) -> Source:
    """Read and decode a file. The `expected` names tell code pages or sheets apart."""
    name = os.fspath(path)
    if is_workbook(data := _read_bytes(name)):
        try:
            lines = workbook_lines(data, sheet, expected)
        except ValueError as error:
            raise fault(name, None, str(error)) from None
        if has_unsaved_formulas(data):
            text = "some formulas have no saved value and count as empty; save it in a spreadsheet"
            warnings.warn(f"{name}: {text}", stacklevel=1)
        return Source(name, lines, False, "\t")
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise fault(name, None, f"this is {kind}, not a text table; save the table as CSV")
    data = data.removeprefix(codecs.BOM_UTF8)
    encoding = _wide_encoding(data) or encoding
    assumed = False
    if encoding is None:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            page = _code_page(data, expected)
            assumed = page is None
            text = _decode_mixed(data) if page is None else _decode(name, data, page)
    else:
        text = _decode(name, data, encoding)

    for character in _INVISIBLE:
        text = text.replace(character, "")
    if "\r" in text:
        # A file written through two layers of newline translation ends its lines in CR CR LF.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for separator in "\x85\u2028\u2029":
        text = text.replace(separator, "\n")
    control = _CONTROL.search(text, 0, _PROBE_BYTES)
    position = control.start() if control else text.find("\0")
    if position >= 0:
        raise fault(
            name,
            text.count("\n", 0, position) + 1,
            "the file holds binary data, so it is damaged or not text; save the table as CSV",
        )
    if text.count("\n") > MAX_LINES:
        raise fault(name, None, f"more than {MAX_LINES:,} lines; split the file or keep fewer rows")
    return Source(name, text.split("\n"), assumed)


def _read_bytes(path: str) -> bytes:
    with open(path, "rb") as file:
        # A pipe reports no size, so the read is bounded as well.
        size = os.fstat(file.fileno()).st_size
        data = file.read(MAX_BYTES + 1) if size <= MAX_BYTES else b""
    if max(size, len(data)) > MAX_BYTES:
        raise fault(
            path, None, f"larger than {MAX_BYTES // 2**20} MiB; split the file or keep fewer rows"
        )
    return data


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or by where ASCII leaves zero bytes."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:_PROBE_BYTES]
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
    """Find the code page under which the file spells the most of the expected names."""
    wanted = [name.casefold() for name in expected if not name.isascii()][:100]

    def hits(page: str) -> int:
        head = data[:_PROBE_BYTES].decode(page, "replace").casefold()
        return sum(name in head for name in wanted)

    best = max(_CODE_PAGES, key=hits)
    return best if hits(best) else None


def _decode(path: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; give one such as 'cp1250'") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise fault(
            path, line, f"not valid {encoding} text, or cut short; save the file again as UTF-8"
        ) from None


def _decode_mixed(data: bytes) -> str:
    """Keep whatever is valid UTF-8, since a Windows program may have added to a UTF-8 file."""
    high = bytes(range(128, 256))
    escapes = high.decode("ascii", "surrogateescape")
    windows = str.maketrans(escapes, high.decode("cp1252", "replace"))
    return data.decode("utf-8", "surrogateescape").translate(windows)
