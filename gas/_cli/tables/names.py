"""Column names: how they are compared, and how they are kept from becoming formulas."""

import re
import unicodedata

from gas._cli.tables.numerals import plain_typography

# Apostrophes that were there already count too, so that escaping can be undone exactly.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def escape(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would evaluate."""
    return "'" + name if _FORMULA.match(name) else name


def unescape(cell: str) -> str:
    """Undo `escape`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def fold(name: str) -> str:
    """Reduce a name to what survives retyping: no letter case, spacing or comment sign."""
    text = unicodedata.normalize("NFKC", plain_typography(name)).casefold()
    return " ".join(text.lstrip("#% ").split()) or name
