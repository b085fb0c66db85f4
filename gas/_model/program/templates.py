"""Placeholders such as ``{{load}}`` and ``{{load:12.5e}}`` in an input deck or a command."""

import decimal
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from gas._base.encoding import encoding_of
from gas._base.errors import warn
from gas._base.text import listed
from gas._inputs.marginals import Marginal

PLACEHOLDER = re.compile(r"\{\{([^{}\r\n]+)\}\}")
MAX_TEMPLATE_BYTES = 2**28
# CalculiX reads this many characters of a number, and ignores the rest. They hold 13
# digits or more, so the solver's point is within 10⁻¹² of ours, relatively.
MAX_CHARACTERS = 20
_WIDTH_ALONE = re.compile(r"[<>^]?\d*")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")  # the start of a format, up to its width
_ROUNDING = 0.005  # of an input's standard deviation: a format that errs by more is warned of
_TESTED = special.ndtri([1e-5, *np.linspace(0.01, 0.99, 38), 1 - 1e-5])  # scores of trial values


class Numeral(NamedTuple):
    """An input's value in one run, and its text when a placeholder asks for no format."""

    value: float  # an int if the input was declared as integers
    text: str

    @classmethod
    def of(cls, value: float, marginal: Marginal) -> Self:
        if marginal.words:
            return cls(int(value), marginal.text(value, 0))
        if marginal.is_integer and value.is_integer():
            return cls(int(value), str(int(value)))
        # Fortran scales a number that has no decimal point, so 1e-05 is written as 1.0e-05.
        text = re.sub(r"^(-?\d)e", r"\1.0e", repr(value))
        if len(text) > MAX_CHARACTERS:
            text = _shortened(value, decimal.ROUND_HALF_EVEN)
            if marginal.low < marginal.high < float(text):
                text = _shortened(value, decimal.ROUND_FLOOR)
            elif marginal.high > marginal.low > float(text):
                text = _shortened(value, decimal.ROUND_CEILING)
        return cls(value, text)


def _shortened(value: float, rounding: str) -> str:
    """Write `value` with an exponent, and with as many digits as `MAX_CHARACTERS` allow."""
    decimals = MAX_CHARACTERS - len(f"{value:.0e}") - 1
    rounded = decimal.Context(decimals + 1, rounding).create_decimal(value)
    return f"{float(rounded):.{decimals}e}"


class Template(NamedTuple):
    """The text of a file, which is written back with the same bytes wherever it is not filled."""

    text: str
    encoding: str
    mode: int  # the file's permissions

    @classmethod
    def read(cls, path: Path) -> Self:
        if (status := path.stat()).st_size > MAX_TEMPLATE_BYTES:
            raise ValueError(
                f"the template '{path}' is over 256 MB; move its bulk into one of files"
            )
        data = path.read_bytes()
        # Latin-1 takes any bytes, and gives the same ones back.
        encoding = encoding_of(data, "latin_1")
        return cls(data.decode(encoding), encoding, status.st_mode)

    def write(self, path: Path, numerals: Mapping[str, Numeral]) -> None:
        path.write_bytes(filled(self.text, numerals).encode(self.encoding))
        path.chmod(self.mode | 0o200)


def _name_and_format(placeholder: str, names: Mapping[str, object]) -> tuple[str, str]:
    """Split what stands between the braces. An input's name may itself hold a colon."""
    name, _, style = placeholder.rpartition(":")
    if placeholder.strip() in names or not name:
        name = placeholder
        style = ""
    if name.strip() not in names:
        raise ValueError(f"{{{{{placeholder}}}}} is no input; the inputs are {listed([*names])}")
    return name.strip(), style.rstrip()


def _formatted(name: str, numeral: Numeral, style: str) -> str:
    """Write a value, and refuse one that would push the rest of a fixed-width line along."""
    value: Any = numeral.value
    try:
        if _WIDTH_ALONE.fullmatch(style) and not style.startswith("0"):
            text = format(numeral.text, style if style[:1] in "<>^" else f">{style}")
        else:
            text = format(int(value) if style.endswith("d") and value % 1 == 0 else value, style)
    except ValueError as error:
        raise ValueError(f"{{{{{name}:{style}}}}} cannot write {value!r}: {error}") from None
    width = match[1] if (match := _WIDTH.match(style)) else ""
    if width and len(text) > int(width):
        raise ValueError(f"{{{{{name}:{style}}}}} overflows its width with {text}")
    return text


def filled(text: str, numerals: Mapping[str, Numeral]) -> str:
    """Replace each placeholder in `text` by its input's value."""

    def value_of(match: re.Match[str]) -> str:
        name, style = _name_and_format(match[1], numerals)
        return _formatted(name, numerals[name], style)

    return PLACEHOLDER.sub(value_of, text)


def check_placeholders(text: str, marginals: Mapping[str, Marginal]) -> set[str]:
    """Try each placeholder of `text` on likely values, and return the names of the inputs used."""
    used = set()
    for placeholder in dict.fromkeys(PLACEHOLDER.findall(text)):
        name, style = _name_and_format(placeholder, marginals)
        used.add(name)
        marginal = marginals[name]
        x = marginal.levels.value(_TESTED, False) if marginal.levels else marginal.value(_TESTED)
        x = np.arange(len(marginal.words), dtype=float) if marginal.words else x
        texts = [_formatted(name, Numeral.of(value, marginal), style) for value in x.tolist()]
        if marginal.words:
            continue
        try:
            error = np.abs(np.array(texts, float) - x).max()
        except ValueError:  # such as a percentage, which the user's program may well expect
            continue
        if error > _ROUNDING * (x[1:-1].std() if marginal.low < marginal.high else abs(x[0])):
            warn(
                f"{{{{{placeholder}}}}} rounds '{name}' by up to {error:.2g}, which is enough "
                "to act as noise or to bias the answers; give its format more digits"
            )
    return used
