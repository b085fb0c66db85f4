"""Writing CSV that spreadsheets open safely and the reader reads back exactly."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import ArrayLike

from gas._base.files import replacing
from gas._cli.tables.names import escape
from gas._cli.tables.source import FilePath

# Some reader could take any other character for a delimiter, a quote or a comment sign.
_NEEDS_NO_QUOTES = re.compile(r"\w[\w.\-/()\[\]]*")
_BLOCK_ROWS = 4096  # rows formatted at a time, to limit memory


def write_csv(stream: TextIO, names: Sequence[str], columns: Sequence[ArrayLike]) -> None:
    """Write a header and columns (n,) of numbers or words to a text stream.

    A name or word that starts like a formula is written after an apostrophe. Integers stay
    integers, and floats get the fewest digits that give the same float back.
    """
    arrays = _checked_arrays(names, columns)
    stream.write(",".join(map(_text_cell, names)) + "\n")
    for start in range(0, len(arrays[0]), _BLOCK_ROWS):
        block = [_cells(array[start : start + _BLOCK_ROWS]) for array in arrays]
        stream.write("".join(",".join(row) + "\n" for row in zip(*block, strict=True)))


def save_csv(path: FilePath, names: Sequence[str], columns: Sequence[ArrayLike]) -> None:
    """Write as `write_csv` does to a UTF-8 file, which is replaced atomically."""
    # Excel garbles UTF-8 that has no byte-order mark, but a mark trips simple parsers.
    words = (np.unique(one).tolist() for one in map(np.asarray, columns) if one.dtype.kind == "U")
    encoding = "utf-8" if all(map(str.isascii, itertools.chain(names, *words))) else "utf-8-sig"
    path = Path(path)
    is_pipe_or_device = path.exists() and not path.is_file()  # must be written to, not replaced
    opener: Any = open if is_pipe_or_device else replacing
    with opener(path, "w" if is_pipe_or_device else "x", encoding=encoding, newline="") as stream:
        write_csv(stream, names, columns)


def _cells(column: np.ndarray) -> Iterator[str]:
    return map(_text_cell if column.dtype.kind == "U" else repr, column.tolist())


def _text_cell(name: str) -> str:
    if _NEEDS_NO_QUOTES.fullmatch(name):
        return name
    return '"' + escape(name).replace('"', '""') + '"'


def _checked_arrays(names: Sequence[str], columns: Sequence[ArrayLike]) -> list[np.ndarray]:
    """Convert `columns` to arrays, and refuse a table that could not be read back."""
    arrays = [np.asarray(column) for column in columns]
    if not arrays or len(names) != len(arrays):
        raise ValueError(f"got {len(names)} names and {len(arrays)} columns; give a name for each")
    seen = set()
    for name, array in zip(names, arrays, strict=True):
        if not name.strip() or name.strip() in seen:
            raise ValueError(f"the column name {name!r} is empty or used twice; rename it")
        seen.add(name.strip())
        if array.ndim != 1 or array.shape != arrays[0].shape or array.dtype.kind not in "iufU":
            raise ValueError(
                f"column {name!r} is {array.dtype} of shape {array.shape}; give real numbers in "
                f"one-dimensional columns of one length"
            )
    return [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]
