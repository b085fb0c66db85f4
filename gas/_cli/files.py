"""The tables that commands read and write."""

import io
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gas._cli import tables as _tables
from gas._cli.paths import has_content
from gas._cli.tables import Table
from gas._cli.tables.names import fold


def read_table(args: Namespace, path: str, expected: Sequence[str]) -> Table:
    return _tables.read_table(path, expected, decimal=args.decimal, encoding=args.encoding)


def read_inputs(args: Namespace) -> dict[str, Any] | None:
    if args.inputs is None:
        return None
    return _tables.read_inputs(args.inputs, decimal=args.decimal, encoding=args.encoding)


def free_name(name: str, prefix: str, taken: Sequence[str]) -> str:
    """Put `prefix` before `name` until the reader could not take it for one of `taken`."""
    folded = set(map(fold, taken))
    while fold(name) in folded:
        name = prefix + name
    return name


def id_name(names: Sequence[str]) -> str:
    """The heading of the ids beside inputs and outputs of these `names`."""
    return free_name("id", "run_", names)


def check_replaceable(path: str | None, names: Sequence[str]) -> None:
    """Let ``--to`` replace only a table of the same columns, not one with results added."""
    if path is None or not has_content(path):
        return
    _tables.write_csv(header := io.StringIO(), names, [np.zeros(0)] * len(names))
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
        _tables.save_csv(path, names, columns)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    _tables.write_csv(sys.stdout, names, columns)
    sys.stdout.flush()


def with_lines(message: str, table: Table) -> str:
    """Turn the library's row numbers, which count from 0, into the lines of a file."""

    def lines(rows: str) -> str:
        return re.sub(r"\d+", lambda row: str(table.lines[int(row[0])]), rows)

    message = re.sub(r"\bin row (\d+)(?=,)", lambda found: f"on line {lines(found[1])}", message)
    return re.sub(
        r"\((?:rows? )?([\d, .]+), counting from 0\)",
        lambda found: f"(line{'s' * (',' in found[1])} {lines(found[1])})",
        message,
    )


@contextmanager
def blaming(table: Table) -> Iterator[None]:
    """Make the library's errors and warnings about a table's rows name its file and lines."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(f"{table.path}: {with_lines(str(error), table)}") from None
    for warning in caught:
        message = with_lines(str(warning.message), table)
        warnings.warn(f"{table.path}: {message}", warning.category, stacklevel=1)
