"""Finding a number in a program's log, from the end and without reading all of it into memory."""

import re
from pathlib import Path

_CHUNK_BYTES, _OVERLAP_BYTES = 2**20, 2**16  # a match may be as long as the second
_TAIL_BYTES, _TAIL_LINES = 800, 8  # that an error shows
# Fortran writes D or Q for E, and leaves the letter out of an exponent of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dq]|(?=[-+]\d+$))", re.IGNORECASE)


def _text(data: bytes) -> str:
    return data.decode("utf-8", "replace").replace("\r\n", "\n")


def last_match(path: Path, pattern: re.Pattern[str]) -> str | None:
    """The group of the last match of `pattern` in a file."""
    with open(path, "rb") as file:
        for end in range(path.stat().st_size, 0, -_CHUNK_BYTES):
            file.seek(start := max(end - _CHUNK_BYTES - _OVERLAP_BYTES, 0))
            data = file.read(end - start)
            # The next chunk has the start of the first line, and all of any match in the overlap.
            if found := pattern.findall(
                _text(data[data.find(b"\n", 0, _OVERLAP_BYTES) + 1 if start else 0 :])
            ):
                return found[-1]
    return None


def parse_number(text: str) -> float:
    """Read a number as C or Fortran writes it, or raise a ValueError."""
    return float(_FORTRAN_EXPONENT.sub("e", text.strip().rstrip(",;").replace("_", "?")))


def last_lines(path: Path) -> str:
    """The end of a log, indented, with any control characters made harmless."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        lines = [line for line in _text(file.read(_TAIL_BYTES)).splitlines() if line.strip()]
    shown = (re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", line) for line in lines[-_TAIL_LINES:])
    return "".join(f"    {line}\n" for line in shown)
