"""Reading the number that a pattern has found, or saying why the run has none.

People's patterns are seldom exact. One such as ``([\\d.]+)`` stops inside 5e-05, and skips a last
iterate that is NaN. So the text around a match is checked, whatever the pattern.
"""

import math
import re
from itertools import accumulate

# Fortran writes D or Q for E, and leaves the letter out of an exponent of three digits.
_NUMBER = re.compile(
    r"[-+−]?(?:(?:\d+\.\d*|\.\d+)[-+]\d{3}(?![\d.])|(?:\d+(?:\.\d*)?|\.\d+)(?:[edq][-+]?\d+)?)",
    re.IGNORECASE,
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dq]|(?=[-+]\d+$))", re.IGNORECASE)
# Where a number can begin: not in a word or another number, nor in a row of dots or dashes.
_BOUNDARY = re.compile(r"(?<![^\W\d])(?<![-+])(?=[-+−])|(?<![\w.])(?=\.)|(?<!\d)(?<!\d\.)(?=\d)")
_LONGEST_NUMBER = 60  # characters
_FIXED_WIDTH = re.compile(r"\((?:\?P<\w+>)?(?:\.|\\\w|\[[^\]]*\])\{\d+\}\)")  # such as (.{10})
_MINUS_BEFORE_GROUP = re.compile(r"-\((?!\?[^P])")
# What solvers print in place of a number. Asterisks that begin a long or worded line are a banner.
_BANNER = re.compile(r"^[ \t]*(?:\*+[^\n*]*[a-zA-Z]{4}.*\*[ \t]*$|\*{26,})", re.MULTILINE)
_MARKER = (
    r"(?:[-+]?1\.#\w+|[-+]?(?<![a-z])(?:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?|n/a|undefined)(?!\w)"
    r"|\*{3,})"
)
# Numbers that a pattern for plain decimals would miss: negative ones, and those with an exponent.
_OTHER_FORM = r"(?<![\w.])(?:-[\d.]+(?:[edq][-+]?\d+)?|[\d.]+[edq][-+]?\d+)"
_INTEGER = r"(?:(?<=[=:])|(?<=[=:] ))\d+(?![\w.])"  # as C's %g writes a whole number


class NoValue(Exception):
    """A match gives no value. The message completes the sentence "The run ..."."""


def parse_number(text: str) -> float:
    """Read a finite number as C or Fortran writes it."""
    try:
        value = float(_FORTRAN_EXPONENT.sub("e", text.replace("−", "-").replace("_", "?")))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise NoValue(f"gave {text[:40]!r}, which is no number")
    return value


def whole_number(match: re.Match[str]) -> str:
    """The text of the group, widened to the whole of any number that it cuts."""
    text, captured = match.string, match[1] or ""
    trimmed = captured.strip().rstrip(",;")
    if not trimmed:
        return trimmed
    start = match.start(1) + captured.index(trimmed)
    end = start + len(trimmed)
    # A minus sign that the pattern spells out, as in "loss = -(\S+)", is left out on purpose.
    keeps_sign = not _MINUS_BEFORE_GROUP.search(match.re.pattern)
    for begin in range(max(start - _LONGEST_NUMBER, 0), start + 1):
        if begin < start and not (
            _BOUNDARY.match(text, begin) and (keeps_sign or text[begin] != "-")
        ):
            continue
        if (number := _NUMBER.match(text, begin)) and number.end() >= end:
            break
    else:
        return trimmed
    after = text[number.end() : number.end() + 2]
    if after.startswith("#"):  # as in 1.#INF
        return number[0] + "#"
    if number[0] != trimmed and _FIXED_WIDTH.search(match.re.pattern):
        raise NoValue(
            f"gave {number[0]!r}, of which the pattern takes only {trimmed!r}; if two fields touch "
            "there, read them with a function"
        )
    has_comma = re.fullmatch(r",\d", after) and number[0].lstrip("-+").isdecimal()
    if has_comma and match.end() <= number.end():
        raise NoValue(
            f"gave {number[0] + after!r}, which may hold a decimal comma or be two numbers; make "
            "the solver write a point, or end the pattern with the comma"
        )
    return number[0]


def label_of(pattern: re.Pattern[str]) -> str:
    """The longest word that a pattern spells out, such as "lift"; empty if it has none."""
    literal = re.sub(r"\\.|\[[^\]]*\]|\(\?(?:P<\w+>|[a-zA-Z]+)", " ", pattern.pattern)
    return max(re.findall(r"[^\W\d]+", literal), key=len, default="")


def missed_value(match: re.Match[str], later: str) -> str | None:
    """Find a later iterate that the pattern skips, because it is no number or has another form.

    Such values in the `later` text are replaced by that of the `match`, and the pattern is tried
    again. The first character of `later` is only context. Returns one of the values replaced.
    """
    before = match.string[max(match.start(1) - _LONGEST_NUMBER, 0) : match.start(1)]
    spaces = before[len(before.rstrip(" \t")) :]
    later = _BANNER.sub("-", later)
    expects_decimals = label_of(match.re) and "." in match[1]
    for kind in (_MARKER, f"{_OTHER_FORM}|{_INTEGER}" if expects_decimals else _OTHER_FORM):
        # The parts are text, then the spaces before a value, the value, more text, and so on.
        parts = re.split(rf"(?<![ \t])([ \t]*)({kind})", later, flags=re.IGNORECASE)
        originals = parts[2::3]
        parts[1::3] = [spaces or own for own in parts[1::3]]
        parts[2::3] = [match[1]] * len(originals)
        if again := match.re.search("".join(parts), 1):
            ends = list(accumulate(map(len, parts)))[2::3]
            pairs = zip(originals, ends, strict=True)
            if within := [text for text, end in pairs if again.start() < end <= again.end()]:
                return within[-1]
    return None
