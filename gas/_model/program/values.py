"""Reading the number that a pattern has found, or saying why the run has none.

People's patterns are seldom exact. One such as ``([\\d.]+)`` stops inside 5e-05, so the text
around a match is read too.
"""

import math
import re

from gas._model.program.iterates import MARKER

# Fortran writes D or Q for E, and leaves the letter out of an exponent of three digits.
_NUMBER = re.compile(
    r"[-+−]?(?:\d?\.\d+[-+]\d{3}(?![\d.])|(?:\d+(?:\.\d*)?|\.\d+)(?:[edq][-+]?\d+)?)",
    re.IGNORECASE,
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dq]|(?=[-+]\d+$))", re.IGNORECASE)
# Where a number can begin: not in a word or another number, nor in a row of dots or dashes.
_BOUNDARY = re.compile(r"(?<![^\W\d])(?<![-+])(?=[-+−])|(?<![\w.])(?=\.)|(?<!\d)(?<!\d\.)(?=\d)")
_LONGEST_NUMBER = 60  # characters
_FIXED_WIDTH = re.compile(r"\((?:\?P<\w+>)?(?:\.|\\\w|\[[^\]]*\])\{\d+\}\)")  # such as (.{10})
_MINUS_BEFORE_GROUP = re.compile(r"-\((?!\?[^P])")
_SKIPPED_MARKER = re.compile(rf"{MARKER}\D*$")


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
    text = match.string
    captured = match[1] or ""
    trimmed = captured.strip().rstrip(",;")
    if not trimmed:
        return trimmed
    start = match.start(1) + captured.index(trimmed)
    end = start + len(trimmed)
    if r"\D" in match.re.pattern and (
        skipped := _SKIPPED_MARKER.search(text, match.start(), start)
    ):
        return skipped[0].split()[0]  # the pattern has passed over it, to some other number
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
    if re.fullmatch(r"\.\d", after):  # two fields touch, and only the pattern knows where
        return trimmed
    if begin < start and re.search(
        r"(?<![eEdD][-+]\d)\d[-−]$", text[max(begin - 4, 0) : begin + 1]
    ):
        raise NoValue(
            f"gave {number[0]!r} right after a digit, so its minus may be a dash; put the minus "
            "in the pattern, inside or before the group"
        )
    if number[0] != trimmed and _FIXED_WIDTH.search(match.re.pattern):
        raise NoValue(
            f"gave {number[0]!r}, of which the pattern takes only {trimmed!r}; if two fields touch "
            "there, read them with a function"
        )
    has_comma = re.fullmatch(r",\d", after) and number[0].lstrip("-+").isdecimal()
    if has_comma and "," not in match.re.pattern:
        raise NoValue(
            f"gave {number[0] + after!r}, which may hold a decimal comma or be two numbers; make "
            "the solver write a point, or end the pattern with the comma"
        )
    return number[0]
