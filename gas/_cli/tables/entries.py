"""Finding the distribution and its parameters in one row of an inputs file.

With a header, each column has a role that its heading gives it. Without one, a row is either
``name, distribution, parameters...`` or a row of a SALib parameter file. Parameters stay text here.
"""

import re
from typing import NamedTuple

from gas._cli.tables.families import LISTED, PARAMETERS, discrete_type, find_family, normalize
from gas._cli.tables.numerals import is_missing, is_number
from gas._cli.tables.rows import Row
from gas._cli.tables.source import quote
from gas._inputs import salib

# The headings of each role. "family" is the distribution, and "list" is all its parameters.
_ROLES = {
    "name": r"(?:input|variable|parameter|param|factor)?names?|inputs?|variables?|var|factor"
    r"|parameter|param",
    "family": r"dist(?:ribution)?(?:s|type|name)?|distr|law|family|pdf|marginal",
    "type": "(?:data|d|value|var)?type|kind",
    "list": r"parameters|params|args|arguments|bounds|range|choices|levels|values",
    "group": r"groups?",
    "ignored": r"|units?|description|comments?|notes?|label|nominal|default|baseline|id|index|no",
}
# The family of a row like x,2.5. It is read as fixed, with a warning, as it may be incomplete.
BARE_NUMBER = "(fixed)"
_NUMBERED = re.compile(r"(?:p|par|param|parameter|arg|value|b|bound)(\d)|([abcd])")
_CALL = re.compile(r"([^\W\d][\w \-]*?)\s*[(\[](.*)[)\]]")  # such as normal(0, 1)
_INFINITE = re.compile(r".?(?:inf|infinity|∞)", re.IGNORECASE)


class Entry(NamedTuple):
    """An input as it is written in the file."""

    family: str
    parameters: list[tuple[str, str]]  # (key, value), with an empty key if given by position
    group: str = ""


def _column_role(heading: str) -> str:
    """Classify a heading: a key of `_ROLES`, a parameter, a position from "1", or "unknown"."""
    word = normalize(re.sub(r"(?<=\S)\s*[(\[].*", "", heading))  # without a unit in brackets
    for name, pattern in _ROLES.items():
        if re.fullmatch(pattern, word):
            return name
    if match := _NUMBERED.fullmatch(word):
        return match[1] or str("abcd".index(match[2]) + 1)
    # A heading like "min/mean" or "max or sd" stands for the first or the second parameter.
    parts = [normalize(part) for part in re.split(r"/|\bor\b", heading)]
    if len(parts) > 1 and all(part in PARAMETERS for part in parts):
        return "1" if PARAMETERS[parts[0]] in ("low", "mean", "mu", "shape") else "2"
    return PARAMETERS.get(word, "unknown")


def header_roles(row: Row) -> list[str] | None:
    """Give the role of each column if `row` is a header, and None if it is not."""
    if any(map(is_number, row.cells)):
        return None
    if names_family(row) and _column_role(row.cells[1]) == "unknown":
        return None
    roles = [_column_role(cell) for cell in row.cells[: row.width]]
    if "type" in roles:
        roles[roles.index("type")] = "ignored" if "family" in roles else "family"
    if "name" in roles:
        # Beside a column "name", a column "parameter" holds a description or the values.
        words = [normalize(cell) for cell in row.cells]
        keep = words.index("name") if "name" in words else roles.index("name")
        roles = ["unknown" if r == "name" and i != keep else r for i, r in enumerate(roles)]
    known = [r for r in roles if r not in ("unknown", "ignored", "group")]
    # A comment may be prose, so it needs stronger evidence to count as a header.
    convincing = 2 * len(known) > row.width and any(map(_holds_parameters, roles))
    if len(known) < 2 or (row.commented and not convincing):
        return None
    if "name" not in roles and roles[0] in ("unknown", "ignored"):
        roles[0] = "name"
    return roles


def is_truth_pair(cells: list[str]) -> bool:
    """Say whether `cells` are False and True, the bounds of a boolean input."""
    return [normalize(cell) for cell in cells] == ["false", "true"]


def names_family(row: Row) -> bool:
    """Say whether the second cell of `row` is a distribution, with or without brackets."""
    return len(row.cells) > 1 and bool(find_family(re.split(r"[(\[]", row.cells[1])[0]))


def rejoin_cells(cells: list[str], delimiter: str) -> list[str]:
    """Rejoin cells that the delimiter split inside brackets or around an equals sign."""
    joined: list[str] = []
    for index, cell in enumerate(cells):
        last = joined[-1] if joined else ""
        unclosed = len(re.findall(r"[(\[]", last)) > len(re.findall(r"[)\]]", last))
        if unclosed and re.search(r"[)\]]", "".join(cells[index:])):
            joined[-1] += delimiter + cell
        elif delimiter.isspace() and last and (cell.startswith("=") or last.endswith("=")):
            joined[-1] += cell
        else:
            joined.append(cell)
    return joined


def under_header(row: Row, roles: list[str]) -> Entry:
    """Read a row by the roles of its columns. A row with few parameters may end early."""
    cells = row.cells + [""] * (len(roles) - len(row.cells))
    cell_of = dict(zip(roles, cells, strict=False))
    open_ended = roles[-1] == "list"  # a list in the last column may continue into further cells
    if not open_ended and row.width > len(roles):
        raise ValueError(
            f"the row has {row.width} cells but the header has {len(roles)}; add headings, and "
            f"put any cell that holds the delimiter in quotes"
        )
    family, parameters = _split_call(cell_of.get("family", ""))
    places = [i for i, role in enumerate(roles) if role == "list" or role.isdigit()]
    listed = [cells[i] for i in places] + cells[len(roles) :] * open_ended
    if _lists_words(family, [value for _, value in _parameters(listed)]) and not parameters:
        words = _words(listed)
        if len(words) == 1 and find_family(family) != "fixed":
            words = _parameters(listed)  # which also splits at spaces
        return Entry(family, words, cell_of.get("group", ""))
    if "list" in roles:
        start = roles.index("list")
        if not open_ended and is_number(cells[start]) and is_number(cells[start + 1]):
            raise ValueError(
                "the parameters seem to run on into the next column; put them in one pair of "
                "quotes, or write them as key=value"
            )
        parameters += _parameters(cells[start:] if open_ended else [cells[start]])
    numbered = [cell_of[role] for role in sorted(roles) if role.isdigit()]
    parameters += _parameters(numbered, allow_list=False)
    for role, cell in cell_of.items():
        if role in PARAMETERS.values() and not _is_blank(cell):
            parameters += _parameters([cell]) if "=" in cell else [(role, cell)]

    keys = [key for key, _ in parameters]
    group = cell_of.get("group", "")
    if "group" in roles and family in salib.LAYOUTS and keys == ["low", "high"]:
        # These are SALib's five columns, whose two "bounds" are positional parameters.
        return Entry(family, [("", value) for _, value in parameters], group)
    if normalize(family) in ("float", "real", "double", "continuous"):
        family = ""  # a data type, which says nothing of the distribution
    return Entry(family or _implied_family(set(keys)), parameters, group)


def without_header(row: Row) -> Entry:
    """Read ``name, distribution, parameters...`` or SALib's ``name, b1, b2, group, dist``."""
    cells = row.cells[1 : row.width]
    if not cells:
        raise ValueError("the row has only one cell; write it like x,uniform,0,1")
    if len(cells) == 1 and is_number(cells[0]):
        return Entry(BARE_NUMBER, [("", cells[0])])
    if is_truth_pair(cells):
        return Entry("boolean", [])
    if is_missing(cells[0]) or re.match(r"\W*\d", cells[0]):
        return _salib_entry(cells)
    family, parameters = _split_call(cells[0])
    rest = cells[1:]
    if _lists_words(family, [*(value for _, value in parameters), *rest]):
        return Entry(family, parameters + _words(rest))
    # Words after the parameters are a unit or a description.
    while rest and not re.search(r"=|^\W*\d", rest[-1]) and not _INFINITE.fullmatch(rest[-1]):
        if len(rest) == 1 and not parameters and not discrete_type(family):
            break  # with no other parameter, report this word as a bad number
        rest.pop()
    return Entry(family, parameters + _parameters(rest))


def _lists_words(family: str, cells: list[str]) -> bool:
    """Say whether the parameters of a `family` are words. Words after numbers may be a remark."""
    numbers = [*map(is_number, filter(None, cells))]
    is_remark = numbers[:2] == [True, True] or (
        numbers[:1] == [True] and find_family(family) == "fixed"
    )
    return find_family(family) in LISTED and not all(numbers) and not is_remark


def _words(cells: list[str]) -> list[tuple[str, str]]:
    """Give words as parameters. A single cell may list them all. Even "none" is a word here."""
    cells = [*filter(None, cells)]
    if len(cells) == 1:
        text = cells[0].strip("()[]{} ")
        cells = re.split(r"\s*[,;|]\s*", text) if re.search("[,;|]", text) else [text]
    return [("", cell) for cell in cells]


def _salib_entry(cells: list[str]) -> Entry:
    """Read the `cells` after the name in a SALib row: two bounds, a group and a distribution."""
    if not 2 <= len(cells) <= 4:
        raise ValueError(
            f"the row has {len(cells) + 1} cells and no distribution in the second; write "
            f"name,distribution,parameters or SALib's name,low,high[,group[,dist]]"
        )
    group, family = [*cells[2:], "", ""][:2]
    if discrete_type(group):  # as in n,1,3,int
        group = ""
    if not family and len(group) > 1 and find_family(group):
        raise ValueError(
            f"in a SALib file the fourth cell is a group, but {quote(group)} looks like a "
            f"distribution; put it second, or add unif as a fifth cell if it is a group"
        )
    if is_number(group) and normalize(family) not in ("unif", "norm", "lognorm", "logunif"):
        raise ValueError(
            f"the fourth cell, {quote(group)}, could be a SALib group or a third parameter; give "
            f"the group a word for a name, or write name,distribution,parameters"
        )
    return Entry(family or "uniform", [("", cells[0]), ("", cells[1])], group)


def _holds_parameters(role: str) -> bool:
    return role == "list" or role.isdigit() or role in PARAMETERS.values()


def _implied_family(keys: set[str]) -> str:
    """Infer the distribution of a row that names none from the `keys` of its parameters."""
    if keys == {"low", "high"}:
        return "uniform"
    if keys == {"mean", "sd"}:
        return "normal"
    raise ValueError("no distribution is given; name one in a column headed 'distribution'")


def _is_blank(cell: str) -> bool:
    """Say whether a cell means "does not apply". An infinity or a spreadsheet error does not."""
    return is_missing(cell) and not _INFINITE.fullmatch(cell) and not cell.startswith("#")


def _split_call(cell: str) -> tuple[str, list[tuple[str, str]]]:
    """Split ``normal(0, 1)`` into the family and the parameters. A plain name has none."""
    call = _CALL.fullmatch(cell)
    if call is None:
        return cell, []
    parameters = _parameters([call[2]])
    has_words = _lists_words(call[1], [value for _, value in parameters])
    return call[1], _words([call[2]]) if has_words and "," in call[2] else parameters


def _parameters(cells: list[str], *, allow_list: bool = True) -> list[tuple[str, str]]:
    """Split cells into (key, value) pairs. If `allow_list`, a single cell may list all values."""
    cells = list(cells)
    while cells and _is_blank(cells[-1]):
        cells.pop()
    words = []
    for cell in cells:
        is_list = "=" in cell or (allow_list and len(cells) == 1)
        words += _split_list(cell) if is_list else [cell]
    pairs = (word.rpartition("=") for word in words)
    return [(PARAMETERS.get(normalize(key), normalize(key)), value) for key, _, value in pairs]


def _split_list(cell: str) -> list[str]:
    """Split a list of parameters. Semicolons and spaces take priority, to keep decimal commas."""
    text = re.sub(r"\s*=\s*", "=", cell.strip("()[]{} "))
    if "=" in text:
        pattern = r"[,;]?\s+|;|,(?=[^\W\d]\w*=)"
    elif ";" in text:
        pattern = r"\s*;\s*"
    elif re.search(r",\s|\s,", text) or not re.search(r"\s", text):
        pattern = r"\s*,\s*"
    else:
        pattern = r"\s+"
    return re.split(pattern, text) if text else []
