"""Placeholders such as ``{{load}}`` and ``{{load:12.5e}}`` in an input deck or a command."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from gas._base.encoding import encoding_of
from gas._base.errors import warn
from gas._base.text import listed
from gas._model.inputs.marginals import Marginal

PLACEHOLDER = re.compile(r"\{\{([^{}\r\n]+)\}\}")
MAX_TEMPLATE_BYTES = 2**28
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")  # the start of a format, up to its width
_ROUNDING = 0.005  # of an input's standard deviation: a format that errs by more is warned of
_TESTED = special.ndtri([1e-5, *np.linspace(0.01, 0.99, 38), 1 - 1e-5])  # scores of trial values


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

    def write(self, path: Path, values: Mapping[str, float]) -> None:
        path.write_bytes(filled(self.text, values).encode(self.encoding))
        path.chmod(self.mode | 0o200)


def _name_and_format(placeholder: str, names: Mapping[str, object]) -> tuple[str, str]:
    """Split what stands between the braces. An input's name may itself hold a colon."""
    name, _, style = placeholder.rpartition(":")
    if placeholder.strip() in names or not name:
        name, style = placeholder, ""
    if name.strip() not in names:
        raise ValueError(f"{{{{{placeholder}}}}} is no input; the inputs are {listed([*names])}")
    return name.strip(), style.rstrip()


def _formatted(name: str, value: float, style: str) -> str:
    """Write a value, and refuse one that would push the rest of a fixed-width line along."""
    try:
        text = format(value, style)
    except ValueError as error:
        raise ValueError(f"{{{{{name}:{style}}}}} cannot write {value!r}: {error}") from None
    width = match[1] if (match := _WIDTH.match(style)) else ""
    if width and len(text) > int(width):
        raise ValueError(f"{{{{{name}:{style}}}}} overflows its width with {text}")
    return text


def filled(text: str, values: Mapping[str, float]) -> str:
    """Replace each placeholder in `text` by its input's value."""

    def value_of(match: re.Match[str]) -> str:
        name, style = _name_and_format(match[1], values)
        return _formatted(name, values[name], style)

    return PLACEHOLDER.sub(value_of, text)


def is_whole(marginal: Marginal) -> bool:
    """Whether an input takes only whole numbers, which are then written as integers."""
    levels = marginal.levels
    return levels is not None and bool(
        ((levels.values % 1 == 0) & (abs(levels.values) < 2**53)).all()
    )


def check_placeholders(text: str, marginals: Mapping[str, Marginal]) -> set[str]:
    """Try each placeholder of `text` on likely values, and return the names of the inputs used."""
    used = set()
    for placeholder in dict.fromkeys(PLACEHOLDER.findall(text)):
        name, style = _name_and_format(placeholder, marginals)
        used.add(name)
        marginal = marginals[name]
        x = marginal.levels.value(_TESTED, False) if marginal.levels else marginal.value(_TESTED)
        texts = [
            _formatted(name, v, style)
            for v in (x.astype(int) if is_whole(marginal) else x).tolist()
        ]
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
