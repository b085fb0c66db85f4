"""Inputs whose levels are words, such as materials.

Inside the package, and for the user's function, a word is its position among the input's words.
"""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gas._base.text import listed
from gas._inputs.labels import column_labels

MAX_WORDS = 64  # of one input; each is a coordinate of the predictor
MISSING_WORDS = ("", "na", "n/a", "nan", "null", "<na>")  # but "none" is a common choice
GRADE = re.compile(r"\d+[A-Z]+")  # such as 316L, which may stand among grades that are numbers

Words = tuple[str, ...]


def checked_words(words: Sequence[str]) -> Words:
    if len(words) > MAX_WORDS:
        raise ValueError(f"it has {len(words):,} words, and the limit is {MAX_WORDS}")
    for word in words:
        if not word.strip() or not word.isprintable():
            raise ValueError(f"each word must be visible text on one line; got {word!r}")
        if words.count(word) > 1:
            raise ValueError(f"it lists {word!r} twice; for unequal chances, map words to chances")
    return tuple(map(str, words))


def reads_as_number(cell: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        return math.isfinite(float(cell))
    return False


def _folded(word: str) -> str:
    return " ".join(word.casefold().split())


def word_positions(cells: Sequence[Any], words: Words) -> np.ndarray:
    """The position (n,) of each of `cells` among `words`, or NaN for any other text.

    Case and spacing count only if they tell two words apart. A number is a position already.
    """
    position_of: dict[str, int] = {_folded(word): i for i, word in enumerate(words)}
    position_of = position_of if len(position_of) == len(words) else {}
    position_of |= {word: i for i, word in enumerate(words)}

    def position(cell: Any) -> float:
        if isinstance(cell, str):
            return position_of.get(cell, position_of.get(_folded(cell), math.nan))
        return float(cell) if isinstance(cell, int | float | np.number) else math.nan

    return np.fromiter(map(position, cells), float, len(cells))


def text_cells(column: Any) -> np.ndarray | None:
    """The cells (n,) of a `column` if it holds any text, and otherwise None."""
    if getattr(getattr(column, "dtype", None), "kind", "O") in "biuf":
        return None
    cells = np.atleast_1d(np.asarray(column, object))
    return cells if cells.ndim == 1 and any(isinstance(cell, str) for cell in cells) else None


def _as_positions(column: Any, name: str, words: Words) -> Any:
    if (cells := text_cells(column)) is None:
        return column
    positions = word_positions(cells.tolist(), words)
    for cell in cells[np.isnan(positions)]:
        if isinstance(cell, str) and _folded(cell) not in MISSING_WORDS:
            raise ValueError(unknown_word(name, cell, words))
    return positions.reshape(np.shape(column))


def unknown_word(name: str, word: str, words: Words) -> str:
    return f"'{name}' cannot be {word!r}: it is one of {listed([*map(repr, words)], 12)}"


def with_positions(table: Any, names: tuple[str, ...], words: Mapping[int, Words]) -> Any:
    """Replace the `words` of some inputs by their positions, in a table or in rows of points."""
    if not words:
        return table
    if isinstance(table, tuple) and hasattr(table, "_asdict"):
        return type(table)(**with_positions(table._asdict(), names, words))
    if isinstance(table, list) and table and hasattr(table[0], "_asdict"):
        return [with_positions(row, names, words) for row in table]
    if (labels := column_labels(table)) is not None:
        of_name = {names[j]: own for j, own in words.items()}
        columns = {label: table[label] for label in labels}
        for label, column in columns.items():
            if str(label) in of_name:
                columns[label] = _as_positions(column, str(label), of_name[str(label)])
        return columns
    is_text = getattr(getattr(table, "dtype", None), "kind", "") in ("O", "U")
    if not (is_text or type(table) in (list, tuple)):
        return table
    rows = np.array(table, object)
    if rows.shape[-1:] != (len(names),):
        return _as_positions(table, names[0], words[0]) if len(names) == 1 else table
    for j, own in words.items():
        rows[..., j] = _as_positions(rows[..., j], names[j], own)
    return rows
