"""The layouts of an inputs file: which cells hold a name, a distribution and its parameters."""

import re
from typing import NamedTuple

from gas._cli.tables.families import PARAMETERS, is_family, kind_of, squash
from gas._cli.tables.numerals import is_missing, is_number
from gas._cli.tables.rows import Row
from gas._cli.tables.source import quote
from gas._model.inputs import salib

_ROLES = {
    "name": r"(?:input|variable|parameter|param|factor)?names?|inputs?|variables?|var|factor"
    r"|parameter|param",
    "family": r"dist(?:ribution)?(?:s|type|name)?|distr|law|family|pdf|marginal",
    "type": "(?:data|d|value|var)?type|kind",
    "list": r"parameters|params|args|arguments|bounds|range",
    "group": r"groups?",
    "ignored": r"|units?|description|comments?|notes?|label|nominal|default|baseline|id|index|no",
}
BARE_NUMBER = "(fixed)"  # the family of a row that may also have been cut short
_NUMBERED = re.compile(r"(?:p|par|param|parameter|arg|value|b|bound)(\d)|([abcd])")
_CALL = re.compile(r"([^\W\d][\w \-]*?)\s*[(\[](.*)[)\]]")
_INFINITE = re.compile(r".?(?:inf|infinity|∞)", re.IGNORECASE)


class Entry(NamedTuple):
    """An input as written. Each parameter is a key, empty if it goes by position, and a value."""

    family: str
    parameters: list[tuple[str, str]]
    group: str = ""


def role(heading: str) -> str:
    """Classify a heading: a key of `_ROLES`, a parameter, a position from "1", or "unknown"."""
    word = squash(re.sub(r"(?<=\S)\s*[(\[].*", "", heading))
    for name, pattern in _ROLES.items():
        if re.fullmatch(pattern, word):
            return name
    if match := _NUMBERED.fullmatch(word):
        return match[1] or str("abcd".index(match[2]) + 1)
    parts = [squash(part) for part in re.split(r"/|\bor\b", heading)]
    if len(parts) > 1 and all(part in PARAMETERS for part in parts):
        return "1" if PARAMETERS[parts[0]] in ("low", "mean", "mu", "shape") else "2"
    return PARAMETERS.get(word, "unknown")


def header_roles(row: Row) -> list[str] | None:
    """Give the role of each column if `row` is a header, and None if it is not."""
    if any(map(is_number, row.cells)) or (names_family(row) and role(row.cells[1]) == "unknown"):
        return None
    roles = [role(cell) for cell in row.cells[: row.width]]
    if "type" in roles:
        roles[roles.index("type")] = "ignored" if "family" in roles else "family"
    if "name" in roles:
        # Beside a column "name", a column "parameter" holds a description or the values.
        words = [squash(cell) for cell in row.cells]
        keep = words.index("name") if "name" in words else roles.index("name")
        roles = ["unknown" if r == "name" and i != keep else r for i, r in enumerate(roles)]
    known = [r for r in roles if r not in ("unknown", "ignored", "group")]
    if len(known) < 2 or (row.commented and 2 * len(known) <= row.width):
        return None
    if row.commented and not any(map(_holds_parameters, roles)):
        return None
    if "name" not in roles and roles[0] in ("unknown", "ignored"):
        roles[0] = "name"
    return roles


def is_truth_pair(cells: list[str]) -> bool:
    return [squash(cell) for cell in cells] == ["false", "true"]


def names_family(row: Row) -> bool:
    """Say whether the second cell of `row` is a distribution, with or without brackets."""
    return len(row.cells) > 1 and is_family(re.split(r"[(\[]", row.cells[1])[0])


def mend(cells: list[str], delimiter: str) -> list[str]:
    """Rejoin what the delimiter cut inside brackets or around an equals sign."""
    mended: list[str] = []
    for index, cell in enumerate(cells):
        last = mended[-1] if mended else ""
        unclosed = len(re.findall(r"[(\[]", last)) > len(re.findall(r"[)\]]", last))
        if unclosed and re.search(r"[)\]]", "".join(cells[index:])):
            mended[-1] += delimiter + cell
        elif delimiter.isspace() and last and (cell.startswith("=") or last.endswith("=")):
            mended[-1] += cell
        else:
            mended.append(cell)
    return mended


def entry_under_header(row: Row, roles: list[str]) -> Entry:
    """Read a row by the roles of its columns. It may stop short, as families differ in length."""
    cells = row.cells + [""] * (len(roles) - len(row.cells))
    spills = roles[-1] == "list"
    if not spills and row.width > len(roles):
        raise ValueError(
            f"the row has {row.width} cells but the header has {len(roles)}; add headings, and "
            f"put any cell that holds the delimiter in quotes"
        )
    family, parameters = _split_call(cells[roles.index("family")] if "family" in roles else "")
    if "list" in roles:
        start = roles.index("list")
        if not spills and is_number(cells[start]) and is_number(cells[start + 1]):
            raise ValueError(
                "the parameters seem to run on into the next column; put them in one pair of "
                "quotes, or write them as key=value"
            )
        parameters += _parameters(cells[start:] if spills else [cells[start]])
    numbered = sorted((name, index) for index, name in enumerate(roles) if name.isdigit())
    parameters += _parameters([cells[index] for _, index in numbered], lists=False)
    for name, cell in zip(roles, cells, strict=False):
        if name in PARAMETERS.values() and not _is_blank(cell):
            parameters += _parameters([cell]) if "=" in cell else [(name, cell)]

    keys = [key for key, _ in parameters]
    group = cells[roles.index("group")] if "group" in roles else ""
    if "group" in roles and family in salib.DISTS and keys == ["low", "high"]:
        # SALib's own five columns, in which the two "bounds" mean what the distribution says.
        return Entry(family, [("", value) for _, value in parameters], group)
    if squash(family) in ("float", "real", "double", "continuous"):
        family = ""
    return Entry(family or _implied_family(set(keys)), parameters, group)


def entry_without_header(row: Row) -> Entry:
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
    # Words after the parameters are a unit or a description.
    while rest and not re.search(r"=|^\W*\d", rest[-1]) and not _INFINITE.fullmatch(rest[-1]):
        if len(rest) == 1 and not parameters and not kind_of(family):
            break
        rest.pop()
    return Entry(family, parameters + _parameters(rest))


def _salib_entry(cells: list[str]) -> Entry:
    if not 2 <= len(cells) <= 4:
        raise ValueError(
            f"the row has {len(cells) + 1} cells and no distribution in the second; write "
            f"name,distribution,parameters or SALib's name,low,high[,group[,dist]]"
        )
    group, family = [*cells[2:], "", ""][:2]
    if kind_of(group):
        return Entry(family or "uniform", [("", cells[0]), ("", cells[1])])
    if not family and len(group) > 1 and is_family(group):
        raise ValueError(
            f"in a SALib file the fourth cell is a group, but {quote(group)} looks like a "
            f"distribution; put it second, or add unif as a fifth cell if it is a group"
        )
    if is_number(group) and squash(family) not in ("unif", "norm", "lognorm", "logunif"):
        raise ValueError(
            f"the fourth cell, {quote(group)}, could be a SALib group or a third parameter; give "
            f"the group a word for a name, or write name,distribution,parameters"
        )
    return Entry(family or "uniform", [("", cells[0]), ("", cells[1])], group)


def _holds_parameters(name: str) -> bool:
    return name == "list" or name.isdigit() or name in PARAMETERS.values()


def _implied_family(keys: set[str]) -> str:
    if keys == {"low", "high"}:
        return "uniform"
    if keys == {"mean", "sd"}:
        return "normal"
    raise ValueError("no distribution is given; name one in a column headed 'distribution'")


def _is_blank(cell: str) -> bool:
    return is_missing(cell) and not _INFINITE.fullmatch(cell) and not cell.startswith("#")


def _split_call(cell: str) -> tuple[str, list[tuple[str, str]]]:
    """Take ``normal(0, 1)`` apart."""
    call = _CALL.fullmatch(cell)
    return (call[1], _parameters([call[2]])) if call else (cell, [])


def _parameters(cells: list[str], *, lists: bool = True) -> list[tuple[str, str]]:
    """Split cells into parameters. If `lists`, a cell that stands alone may hold them all."""
    cells = list(cells)
    while cells and _is_blank(cells[-1]):
        cells.pop()
    words = []
    for cell in cells:
        if "=" in cell or (lists and len(cells) == 1):
            words += _split_list(cell)
        else:
            words.append(cell)
    pairs = (word.rpartition("=") for word in words)
    return [(PARAMETERS.get(squash(key), squash(key)), value) for key, _, value in pairs]


def _split_list(cell: str) -> list[str]:
    """Split at the widest separator in use, which leaves decimal commas whole."""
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
