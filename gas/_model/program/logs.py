"""Searching a program's log for its last value, in bounded memory.

A log of up to `MAX_WHOLE_BYTES` is searched whole. A longer one is searched from its start, a piece
at a time, and a match counts only if the piece goes on well beyond it. That gives the same matches,
unless a pattern can span any number of lines. Such a pattern is refused for so long a log.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from gas._base.encoding import encoding_of
from gas._model.execution.calls import RunNotMade
from gas._model.program import iterates, values

Match = re.Match[str]

MAX_WHOLE_BYTES = 2**24
_PIECE = 2**20  # characters that are read at a time
_MARGIN = 2**16  # characters on each side of a piece, and so the longest match in a long log
_HEAD_BYTES = 2**16  # that show the encoding
# An error shows at most so many bytes, and so many lines, of the end of a log.
_TAIL_BYTES = 1600
_TAIL_LINES = 8
# What may cross many lines: a dot that takes line ends, a class that takes them along with more
# than white space, and a group that repeats without a small limit.
_FAR_REACHING = re.compile(
    r"\(\?[a-zA-Z]*s"
    r"|\\[DW]|\[\^(?![^\]]*\\[ns])|\[(?!\^)[^\]]*\\[ns]"
    r"|(?<!\\)\)(?:[*+]|\{\d*,\}|\{[\d,]*\d{3})"
)


def _open(path: Path) -> TextIO:
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    if len(head) == _HEAD_BYTES:  # end near a line end, and so between two characters
        head = head[: head.rfind(b"\n") // 4 * 4] or head
    return open(path, encoding=encoding_of(head), errors="replace")


def _visible(text: str) -> str:
    """Drop byte-order marks, and the zero bytes with which Fortran pads its strings."""
    return text.replace("\0", "").replace("\ufeff", "")


def _pieces(path: Path, pattern: re.Pattern[str]) -> Iterator[tuple[str, bool]]:
    """Yield the text of a log in pieces of whole lines, each with whether it is the last."""
    with _open(path) as stream:
        if path.stat().st_size <= MAX_WHOLE_BYTES:
            yield _visible(stream.read()), True
            return
        too_long = f"'{path.name}' is over {MAX_WHOLE_BYTES // 2**20} MiB, and cannot be searched"
        if pattern.flags & re.DOTALL or _FAR_REACHING.search(pattern.pattern):
            raise RunNotMade(
                f"{too_long} for '{pattern.pattern}', which may span any number of lines. Keep the "
                "pattern within a few lines, without (?s), \\D, \\W or a repeated group, and with "
                "\\n in any [^...]; or read the file with a function"
            )
        while piece := stream.read(_PIECE):
            rest_of_line = stream.readline(MAX_WHOLE_BYTES)
            if len(rest_of_line) == MAX_WHOLE_BYTES:
                raise RunNotMade(f"a line of {too_long}; read the file with a function")
            yield _visible(piece + rest_of_line), False
        yield "", True


def _last_matches(path: Path, pattern: re.Pattern[str]) -> tuple[Match | None, Match | None]:
    """The last match in a file, and any later iterate that the pattern skips."""
    loose = iterates.loosened(pattern)
    last = skipped = None
    text = ""
    position = 0  # in `text`: how far the search has come
    for piece, is_last in _pieces(path, pattern):
        dropped = max(position - _MARGIN, 0)
        text = text[dropped:] + piece
        position -= dropped
        limit = len(text) + 1 if is_last else text.rfind("\n", 0, max(len(text) - _MARGIN, 0)) + 1
        for match in pattern.finditer(text, position):
            if match.start() >= limit:
                break
            last = match
            skipped = None
            position = match.end()
        if last and loose and not skipped:
            later = (match for match in loose.finditer(text, position) if match.start() < limit)
            skipped = next((one for one in later if iterates.is_later_iterate(one, last)), None)
        position = max(position, limit)
    return last, skipped


def last_value(path: Path, pattern: re.Pattern[str]) -> float:
    """The number in the last match of `pattern` in a file, or else raise `values.NoValue`."""
    last, skipped = _last_matches(path, pattern)
    if last is None:
        raise values.NoValue(f"gave no match of '{pattern.pattern}'")
    if skipped is not None:
        raise values.NoValue(
            f"later gave {skipped[0].strip()[-60:]!r}, which '{pattern.pattern}' does not match"
        )
    return values.parse_number(values.whole_number(last))


def last_lines(path: Path) -> str:
    """The end of a log, indented, with any control characters made harmless."""
    with _open(path) as stream:
        stream.buffer.seek(max(path.stat().st_size - _TAIL_BYTES, 0) // 4 * 4)
        lines = [line for line in _visible(stream.read(_TAIL_BYTES)).splitlines() if line.strip()]
    shown = (re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", line) for line in lines[-_TAIL_LINES:])
    return "".join(f"    {line}\n" for line in shown)
