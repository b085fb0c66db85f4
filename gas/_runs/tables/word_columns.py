"""Taking the columns of words in a table for inputs, when the user has declared none."""

from typing import Any

import numpy as np

from gas._inputs.labels import column_labels
from gas._inputs.words import (
    GRADE,
    MAX_WORDS,
    MISSING_WORDS,
    Words,
    reads_as_number,
    text_cells,
    word_positions,
)
from gas._runs.tables.screening import Notes

_ROWS_PER_WORD = 3  # with fewer on average, a column labels the rows


def column_words(column: Any) -> Words | None:
    """The distinct words of a `column` in alphabetical order, or None if it is mostly numbers."""
    if (cells := text_cells(column)) is None:
        return None
    texts = [cell for cell in cells.tolist() if isinstance(cell, str)]
    words = {text.strip() for text in texts if text.strip().casefold() not in MISSING_WORDS}
    has_grades = len(words) <= MAX_WORDS and any(
        GRADE.fullmatch(word) and texts.count(word) >= _ROWS_PER_WORD for word in words
    )
    if has_grades:
        words |= {str(cell).strip() for cell in cells.tolist() if reads_as_number(cell)}
    elif not words or 2 * sum(map(reads_as_number, cells.tolist())) >= len(cells):
        return None
    # Spellings that differ only in case are one word.
    spelling = {word.casefold(): word for word in sorted(words)}
    return tuple(spelling[key] for key in sorted(spelling))


def can_be_input(words: Words, rows: int) -> bool:
    return len(words) <= min(MAX_WORDS, rows / _ROWS_PER_WORD)


def without_words(x: Any, notes: Notes) -> tuple[Any, dict[str, Words]]:
    """The table `x` with positions in place of words, and the words of each column by its name.

    A column with too many words is left out. The columns of a plain array are x1, x2, ...
    """
    labels = column_labels(x)
    if labels is not None and np.ndim(x) != 1:
        columns = {label: x[label] for label in labels}
    elif labels is None and _may_hold_text(x) and (rows := np.array(x, object)).ndim == 2:
        columns = {f"x{j}": column for j, column in enumerate(rows.T, 1)}
    else:
        return x, {}
    found = {label: words for label, one in columns.items() if (words := column_words(one))}
    for label, words in found.items():
        cells = np.asarray(columns[label], object).tolist()
        texts = [str(cell) if reads_as_number(cell) else cell for cell in cells]
        columns[label] = word_positions(texts, words)
        if not can_be_input(words, len(cells)):
            del columns[label]
            notes.add(
                "index_columns",
                f"column '{label}' has {len(words):,} different words, so it was taken for a "
                "label and left out",
            )
    return columns if found else x, {str(label): words for label, words in found.items()}


def _may_hold_text(x: Any) -> bool:
    return isinstance(x, list | tuple) or getattr(getattr(x, "dtype", None), "kind", "") in (
        "O",
        "U",
    )
