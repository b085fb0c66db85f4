"""The tables that commands read and write."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gas._base.errors import Message
from gas._cli.output.paths import has_content
from gas._cli.tables.header import Namer
from gas._cli.tables.inputs import read_inputs
from gas._cli.tables.names import fold
from gas._cli.tables.writer import save_csv, write_csv
from gas._model.inputs.inputs import Inputs


def reading(args: Namespace) -> dict[str, Any]:
    """The options on how files are read."""
    return {"decimal": args.decimal, "encoding": args.encoding, "sheet": args.sheet}


def declared_inputs(args: Namespace, **options: Any) -> dict[str, Any] | None:
    return None if args.inputs is None else read_inputs(args.inputs, **reading(args) | options)


def in_order(*layouts: Sequence[str]) -> Namer:
    """Name the columns of a file with no header by the first of `layouts` that fits."""
    return lambda width: next((names for names in layouts if len(names) == width), None)


def free_names(names: Sequence[str], prefix: str, taken: Sequence[str]) -> list[str]:
    """Put `prefix` before each name until the reader could not take it for any other."""
    folded, found = set(map(fold, taken)), []
    for name in names:
        while fold(name) in folded:
            name = prefix + name
        folded.add(fold(name))
        found.append(name)
    return found


def headings(names: tuple[str, ...], outputs: tuple[str, ...] | None) -> list[str]:
    """The header of a file of points: the heading of the ids, then the inputs."""
    return [*free_names(["id"], "run_", names + (outputs or ())), *names]


def input_columns(x: np.ndarray, inputs: Inputs) -> list[np.ndarray]:
    """The columns of `x` (n, d), as integers where all of an input's levels are."""
    columns = list(x.T)
    for j, levels in inputs.discrete.items():
        if ((levels.values % 1 == 0) & (np.abs(levels.values) < 2**53)).all():
            columns[j] = np.round(columns[j]).astype(np.int64)
    return columns


def check_replaceable(path: str | None, names: Sequence[str]) -> None:
    """Let ``--to`` replace only a table of the same columns, not one with results added."""
    if path is not None and path.lower().endswith((".xlsx", ".xls", ".ods")):
        raise ValueError(f"--to {path}: the table is written as CSV; end the name in .csv")
    if path is None or not has_content(path):
        return
    write_csv(header := io.StringIO(), names, [np.zeros(0)] * len(names))
    expected = header.getvalue()
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        if file.read(len(expected)) != expected:
            raise ValueError(
                f"--to {path} would overwrite a file with other columns than this command writes; "
                "choose another name, or delete it"
            )


def write_table(path: str | None, names: Sequence[str], columns: Sequence[np.ndarray]) -> None:
    """Write CSV to a file or to standard output, in UTF-8 whatever the locale."""
    if path is not None:
        save_csv(path, names, columns)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    write_csv(sys.stdout, names, columns)
    sys.stdout.flush()


@contextmanager
def blaming(path: str) -> Iterator[None]:
    """Make the library's errors and warnings about a table name its file."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(Message(f"{path}: ", error)) from None
    for warning in caught:
        warnings.warn(Message(f"{path}: ", warning.message), warning.category, stacklevel=1)
