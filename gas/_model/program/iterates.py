"""Noticing a later iterate that a pattern skips.

A pattern such as ``lift = ([\\d.]+)`` does not match a last line that holds NaN, asterisks or a
negative number, so its last match is an earlier iterate. A *loosened* pattern takes those forms
too. If it matches after the pattern's own last match, the run has failed.
"""

import functools
import re

# What solvers print in place of a number.
MARKER = (
    r"(?i:[-+]?1\.#\w+|[-+]?(?<![a-z])"
    r"(?:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?|n/a|undefined)(?!\w))"
)
_NO_NUMBER = rf"{MARKER}|\*{{3,}}"
_DECIMAL = r"[-+]?(?:(?:\d+\.\d*|\.\d+)(?:[eEdD][-+]?\d+)?|\d+[eEdD][-+]?\d+)"
_INTEGER = r"[-+]?\d+"

# The parts of a pattern's own text. A numeric part is a run of digits, points, signs and exponents.
_CLASS = r"\[\^?\]?(?:\\.|[^\]\\])*\]"
_REPEAT = r"(?:[?*+]|\{[\d,]+\})?[?+]?"
_DIGITS = rf"(?:\\d|(?=\[(?!\^)[^\]]*(?:\\d|0-9)){_CLASS}){_REPEAT}"
_SIGN = rf"(?:\[[-+\\]+\]{_REPEAT}|-\?)"
_JOINT = rf"(?:(?:\\\.|\[[eEdD]+\]|[eEdD](?=[\[\\])){_REPEAT}|{_SIGN}|(?<=[eEdD])\\S\+)"
_PARTS = re.compile(
    rf"(?P<numeric>{_SIGN}?{_DIGITS}(?:{_DIGITS}|{_JOINT})*)"
    r"|(?P<gap>(?<=[=:])(?: \+?|\\s\+)(?=\())"
    rf"|(?P<group>\((?:\?P<\w+>|(?!\?)))|(?P<open>\()|(?P<close>\))|\\.|{_CLASS}"
)


def _has_label(pattern: str) -> bool:
    """Whether a pattern spells out a word, such as "lift"."""
    literal = re.sub(r"\(\?(?:P<\w+>|[a-zA-Z]+)", "", pattern)
    return any(map(str.isalpha, _PARTS.sub("", literal)))


@functools.lru_cache(maxsize=1024)
def loosened(pattern: re.Pattern[str]) -> re.Pattern[str] | None:
    """The `pattern`, with each numeric part open to other forms. None if that changes nothing."""
    in_group = _NO_NUMBER
    if _has_label(pattern.pattern):
        in_group += f"|{_DECIMAL}|{_INTEGER}"
    elif "^" in re.sub(_CLASS, "", pattern.pattern):  # a bare number could be anything in the log
        in_group += f"|{_DECIMAL}"
    brackets: list[str | None] = []  # the kinds of those that are open

    def loosen(part: re.Match[str]) -> str:
        if part.lastgroup == "gap":  # a full field leaves no space after its label
            return rf"(?:{part[0]}|)"
        if part.lastgroup == "numeric":
            # Another column may be a row number, by which the pattern picks its table.
            forms = f"{_NO_NUMBER}|{_DECIMAL}" if "." in part[0] else _NO_NUMBER
            return rf"(?:[ \t]*(?:{in_group if 'group' in brackets else forms})|{part[0]})"
        if part.lastgroup == "close":
            del brackets[-1:]
        elif part.lastgroup:
            brackets.append(part.lastgroup)
        return part[0]

    try:
        text = _PARTS.sub(loosen, pattern.pattern)
        return None if text == pattern.pattern else re.compile(text, pattern.flags)
    except re.error:  # a look-behind must keep its fixed width
        return None


def is_later_iterate(later: re.Match[str], last: re.Match[str]) -> bool:
    """Whether a match of the loosened pattern is of the same kind as the pattern's `last` one."""
    value = (later[1] or "").strip().rstrip(",;")
    if not re.fullmatch(f"{_NO_NUMBER}|{_DECIMAL}|{_INTEGER}", value):
        return False
    if later[0].strip().count("\n") != last[0].strip().count("\n"):
        return False
    # Asterisks by themselves are a banner, unless they fill the very field that the value had.
    return bool(later[0].strip("* \t\n")) or len(later[0].strip("\n")) == len(last[0].strip("\n"))
