"""Converting cells to numbers, in the notations of programs, spreadsheets and locales.

Most cells have one meaning. Only a cell like 1,234 or 1.234 is ambiguous, since its mark could be a
decimal mark or a thousands separator. `Separators` resolves that from the other cells.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from gas._cli.tables.source import quote

SPREADSHEET_ERROR = r"#(?:N/?[ADBV]\b|[^\W\d_]+(?:/0)?[!?])"  # #N/A or #DIV/0!, in any language

_MISSING = re.compile(
    rf"|na|n/a|n\.a\.|<na>|null|none|missing|[-.?]|--|\*+|#{{3,}}|err:\d+|{SPREADSHEET_ERROR}"
    r"|[+-]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:ind|[qs]nan|inf)\d*)",
    re.IGNORECASE,
)
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|∞)", re.IGNORECASE)
_PLAIN = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[edq]([+-]?\d+))?", re.IGNORECASE)
# Fortran drops the letter when the exponent has three digits, as in 1.0-100.
_FORTRAN_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")
# A number with thousands separators. It captures the integer part, the separator and the decimals.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")
_AMBIGUOUS = re.compile(r"^[+-]?[1-9]\d{0,2}([.,])\d{3}$", re.MULTILINE)
_TRUTH_VALUES = {"true": 1.0, "false": 0.0, ".true.": 1.0, ".false.": 0.0, "yes": 1.0, "no": 0.0}
_ASCII_SYMBOLS = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\uff0d", "-"),
    **dict.fromkeys("\xa0\u2007\u2009\u202f", " "),
    "\u2019": "'",
    "\uff0b": "+",
    "\uff0e": ".",
}
# For each mark, a line in which it can only be the decimal mark, such as 0,5 or 1234,567.
_PROVES_DECIMAL = {
    mark: re.compile(
        rf"(?m)^[+-]?(?![1-9]\d{{0,2}}[{mark}]\d{{3}}$)[\d ']*[{mark}]\d+(?:[eEdD][+-]?\d+)?$"
    )
    for mark in ".,"
}
# For each mark, a line in which it can only separate thousands, such as 1,234,567 or 1,234.5.
_PROVES_THOUSANDS = {
    ",": re.compile(r"(?m)^[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:,\d{3}|\.\d+)$"),
    ".": re.compile(r"(?m)^[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:\.\d{3}|,\d+)$"),
}


@dataclass(frozen=True)
class Separators:
    """Which of "." and "," are known to be used as decimal marks, and as thousands separators."""

    decimal: frozenset[str] = frozenset()
    thousands: frozenset[str] = frozenset()

    @classmethod
    def declared(cls, decimal: str) -> "Separators":
        """Use the `decimal` mark that the user stated. The other mark separates thousands."""
        if decimal not in (".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
        return cls(frozenset(decimal), frozenset(".,") - {decimal})

    @classmethod
    def inferred(cls, texts: Iterable[str], delimiter: str) -> "Separators":
        """Infer the separators from the unambiguous cells in `texts`, which have a cell a line."""
        decimal = set()
        thousands = set()
        for text in map(to_ascii_symbols, texts):
            for mark, other in (".,", ",."):
                if mark not in text:
                    continue
                if mark not in decimal and _PROVES_DECIMAL[mark].search(text):
                    decimal.add(mark)
                if "," in text and _PROVES_THOUSANDS[mark].search(text):
                    thousands.add(mark)
                    decimal.add(other)
        if delimiter == "," and decimal == {"."}:
            # In a comma-delimited file with decimal points, a quoted comma separates thousands.
            thousands.add(",")
        return cls(frozenset(decimal), frozenset(thousands))

    def is_thousands(self, mark: str) -> bool | None:
        """Say whether `mark` in 1,234 or 1.234 separates thousands; None if that is unknown."""
        if len(self.decimal) == 2:
            return None
        if mark in self.thousands:
            return True
        if mark in self.decimal or (mark == "." and not self.decimal):
            return False
        return None


def to_ascii_symbols(text: str) -> str:
    """Replace typeset minus signs, spaces and apostrophes with their ASCII forms."""
    if not text.isascii():
        for typeset, plain in _ASCII_SYMBOLS.items():
            text = text.replace(typeset, plain)
    return text


def has_ambiguous_number(text: str) -> bool:
    """Say whether some line of `text` is like 1,234 or 1.234."""
    # Patterns that start with a fixed character scan a long column much faster.
    possible = re.search(r"\.\d\d\d(?!\d)", text) or re.search(r",\d\d\d(?!\d)", text)
    return bool(possible and _AMBIGUOUS.search(text))


def is_number(cell: str) -> bool:
    """Say whether a cell is a finite number under some decimal convention."""
    return _python_notation(to_ascii_symbols(cell)) is not None


def is_missing(cell: str) -> bool:
    """Say whether a cell is empty or marks a missing or infinite value."""
    cell = to_ascii_symbols(cell)
    return bool(_MISSING.fullmatch(cell) or _INFINITE.fullmatch(cell))


def has_values(cells: list[str]) -> bool:
    """Tell data, even if every value is missing, from cells that are only words."""
    return any(map(is_number, cells)) or all(map(is_missing, cells))


def truth_values(cells: list[str]) -> list[float] | None:
    """Convert true, false and missing cells to 1, 0 and NaN. Give None for any other column."""
    if not all(cell.casefold() in _TRUTH_VALUES or is_missing(cell) for cell in cells):
        return None
    values = [_TRUTH_VALUES.get(cell.casefold(), math.nan) for cell in cells]
    return None if all(map(math.isnan, values)) else values


def canonical(cell: str, separators: Separators) -> str:
    """Rewrite a cell in Python's notation for floats, with "nan" for a missing value."""
    text = to_ascii_symbols(cell)
    if match := _AMBIGUOUS.fullmatch(text):
        mark = match[1]
        whole = text.replace(mark, "")
        fraction = text.replace(mark, ".")
        is_thousands = separators.is_thousands(mark)
        if is_thousands is None:
            raise ValueError(
                f"{quote(cell)} could be {fraction} or {whole}, and the file's other numbers do "
                f"not settle it; write {text}0 or {whole}, or state the decimal mark with --decimal"
            )
        return whole if is_thousands else fraction
    if number := _python_notation(text):
        return number
    if match := _INFINITE.fullmatch(text):
        return f"{match[1]}inf"
    if _MISSING.fullmatch(text):
        return "nan"
    raise ValueError(
        f"{quote(cell)} is not a number; write it like -1.5e-3, with no unit, % or brackets"
    )


def _python_notation(text: str) -> str | None:
    """Rewrite a finite number for `float`, or give None. A single comma is a decimal mark."""
    if match := _PLAIN.fullmatch(text) or _FORTRAN_EXPONENT.fullmatch(text):
        return match[1].replace(",", ".") + (f"e{match[2]}" if match[2] else "")
    if match := _GROUPED.fullmatch(text):
        return match[1].replace(match[2], "") + (f".{match[3]}" if match[3] else "")
    return None
