"""Comparing column names, and escaping names that a spreadsheet would take for formulas."""

import re
import unicodedata

from gas._cli.tables.numerals import to_ascii_symbols

# A name that already looks escaped is escaped again, so that `unescape` is an exact inverse.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def escape(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would evaluate."""
    return "'" + name if _FORMULA.match(name) else name


def unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def fold_name(name: str) -> str:
    """Normalise a name for comparison: ignore case, extra spaces and a leading # or %."""
    text = unicodedata.normalize("NFKC", to_ascii_symbols(name)).casefold()
    return " ".join(text.lstrip("#% ").split()) or name
