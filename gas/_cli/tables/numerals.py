"""Numbers as programs, spreadsheets and people spell them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from gas._cli.tables.source import quote

SPREADSHEET_ERROR = r"#(?:N/?[ADBV]\b|[^\W\d_]+(?:/0)?[!?])"

_MISSING = re.compile(
    rf"|na|n/a|n\.a\.|<na>|null|none|missing|[-.?]|--|\*+|#{{3,}}|err:\d+|{SPREADSHEET_ERROR}"
    r"|[+-]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:ind|[qs]nan|inf)\d*)",
    re.IGNORECASE,
)
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|∞)", re.IGNORECASE)
_PLAIN = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[edq]([+-]?\d+))?", re.IGNORECASE)
# Fortran drops the letter when the exponent has three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")
_TWO_READINGS = re.compile(r"^[+-]?[1-9]\d{0,2}([.,])\d{3}$", re.MULTILINE)
_TRUTHS = {"true": 1.0, "false": 0.0, ".true.": 1.0, ".false.": 0.0, "yes": 1.0, "no": 0.0}
_TYPOGRAPHY = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\uff0d", "-"),
    **dict.fromkeys("\xa0\u2007\u2009\u202f", " "),
    "\u2019": "'",
    "\uff0b": "+",
    "\uff0e": ".",
}


def _decimal_pattern(mark: str) -> re.Pattern[str]:
    """Match a line in which `mark` can only be the decimal mark."""
    return re.compile(
        rf"^[+-]?(?![1-9]\d{{0,2}}[{mark}]\d{{3}}$)[\d ']*[{mark}]\d+(?:[eEdD][+-]?\d+)?$",
        re.MULTILINE,
    )


def _grouping_pattern(mark: str, other: str) -> re.Pattern[str]:
    """Match a line in which `mark` can only separate thousands."""
    group = rf"[{mark}]\d{{3}}"
    return re.compile(
        rf"^[+-]?[1-9]\d{{0,2}}{group}(?:(?:{group})+|(?:{group})*[{other}]\d+)$", re.MULTILINE
    )


_AS_DECIMAL = {mark: _decimal_pattern(mark) for mark in ".,"}
_AS_GROUPING = {".": _grouping_pattern(".", ","), ",": _grouping_pattern(",", ".")}


@dataclass(frozen=True)
class Marks:
    """The marks that some cells prove to be in use for decimals, and for thousands."""

    decimal: frozenset[str] = frozenset()
    grouping: frozenset[str] = frozenset()

    @classmethod
    def declared(cls, decimal: str) -> "Marks":
        """Take the caller's word for the decimal mark."""
        if decimal not in (".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
        return cls(frozenset(decimal), frozenset(".,") - {decimal})

    @classmethod
    def seen_in(cls, texts: Iterable[str], delimiter: str) -> "Marks":
        """Collect the evidence from `texts`, each of which has one cell on a line."""
        decimal, grouping = set(), set()
        for text in map(plain_typography, texts):
            for mark, other in (".,", ",."):
                if mark not in text:
                    continue
                if mark not in decimal and _AS_DECIMAL[mark].search(text):
                    decimal.add(mark)
                if "," in text and _AS_GROUPING[mark].search(text):
                    grouping.add(mark)
                    decimal.add(other)
        if delimiter == "," and decimal == {"."}:
            # Where commas part the cells and points the decimals, a quoted comma groups digits.
            grouping.add(",")
        return cls(frozenset(decimal), frozenset(grouping))

    def groups(self, mark: str) -> bool | None:
        """Say whether `mark` in 1,234 or 1.234 separates thousands; None if that is open."""
        if len(self.decimal) == 2:
            return None
        if mark in self.grouping:
            return True
        if mark in self.decimal or (mark == "." and not self.decimal):
            return False
        return None


def plain_typography(text: str) -> str:
    """Replace typeset minus signs, spaces and apostrophes with their ASCII forms."""
    if not text.isascii():
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
    return text


def has_two_readings(text: str) -> bool:
    """Say whether some line of `text` is like 1,234 or 1.234."""
    # Patterns that start with a fixed character scan a long column much faster.
    possible = re.search(r"\.\d\d\d(?!\d)", text) or re.search(r",\d\d\d(?!\d)", text)
    return bool(possible and _TWO_READINGS.search(text))


def is_number(cell: str) -> bool:
    """Say whether a cell is a finite number under some decimal convention."""
    return _spell(plain_typography(cell)) is not None


def is_missing(cell: str) -> bool:
    """Say whether a cell is empty or marks a missing or infinite value."""
    cell = plain_typography(cell)
    return bool(_MISSING.fullmatch(cell) or _INFINITE.fullmatch(cell))


def truth_values(cells: list[str]) -> list[float] | None:
    """A column of truth values and missing ones as 1, 0 and NaN; None for any other column."""
    if not all(cell.casefold() in _TRUTHS or is_missing(cell) for cell in cells):
        return None
    values = [_TRUTHS.get(cell.casefold(), math.nan) for cell in cells]
    return None if all(map(math.isnan, values)) else values


def canonical(cell: str, marks: Marks) -> str:
    """Respell a cell as Python spells floats, with "nan" for a missing value."""
    text = plain_typography(cell)
    if match := _TWO_READINGS.fullmatch(text):
        mark = match[1]
        whole, fraction = text.replace(mark, ""), text.replace(mark, ".")
        groups = marks.groups(mark)
        if groups is None:
            raise ValueError(
                f"{quote(cell)} could be {fraction} or {whole}, and the file's other numbers do "
                f"not settle it; write {text}0 or {whole}, or state the decimal mark with --decimal"
            )
        return whole if groups else fraction
    if (spelled := _spell(text)) is not None:
        return spelled
    if match := _INFINITE.fullmatch(text):
        return f"{match[1]}inf"
    if _MISSING.fullmatch(text):
        return str(math.nan)
    raise ValueError(
        f"{quote(cell)} is not a number; write it like -1.5e-3, with no unit, % or brackets"
    )


def _spell(text: str) -> str | None:
    if match := _PLAIN.fullmatch(text) or _BARE_EXPONENT.fullmatch(text):
        return match[1].replace(",", ".") + (f"e{match[2]}" if match[2] else "")
    if match := _GROUPED.fullmatch(text):
        return match[1].replace(match[2], "") + (f".{match[3]}" if match[3] else "")
    return None
