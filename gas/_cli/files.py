"""What the commands share for reading and writing tables. The file formats are in `tables`."""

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
from gas._cli.tables.names import fold_name
from gas._cli.tables.table import Table
from gas._cli.tables.writer import save_csv, write_csv
from gas._inputs.inputs import Inputs


def read_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords for `read_table` and `read_inputs`."""
    return {"decimal": args.decimal, "encoding": args.encoding, "sheet": args.sheet}


def declared_inputs(args: Namespace, **options: Any) -> dict[str, Any] | None:
    """Read the file of ``--inputs``, if there is one. The `options` override the flags."""
    return None if args.inputs is None else read_inputs(args.inputs, **read_options(args) | options)


def namer_by_width(*layouts: Sequence[str]) -> Namer:
    """Name the columns of a file with no header by the first of `layouts` with as many names."""
    return lambda width: next((names for names in layouts if len(names) == width), None)


def unique_names(names: Sequence[str], prefix: str, taken: Sequence[str]) -> list[str]:
    """Repeat `prefix` before each name until it differs from all others, ignoring letter case."""
    used = set(map(fold_name, taken))
    unique = []
    for name in names:
        while fold_name(name) in used:
            name = prefix + name
        used.add(fold_name(name))
        unique.append(name)
    return unique


def points_header(names: tuple[str, ...], outputs: tuple[str, ...] | None) -> list[str]:
    """Return the header of a file of points: the heading of the ids, then the input `names`."""
    return [*unique_names(["id"], "run_", names + (outputs or ())), *names]


def point_columns(inputs: Inputs, x: np.ndarray) -> list[np.ndarray]:
    """Return the columns to write for points `x` (n, d): words, integers or floats."""
    columns = list(x.T)
    for j, marginal in enumerate(inputs.marginals):
        if marginal.words:
            columns[j] = np.array(marginal.words)[columns[j].astype(int)]
        elif marginal.is_integer and not (columns[j] % 1).any():  # a solver may need 3, not 3.0
            columns[j] = columns[j].astype(np.int64)
    return columns


def read_points(table: Table, inputs: Inputs) -> np.ndarray:
    """Return the points (n, d) in a table. A fixed input needs no column."""
    given = [j for j, name in enumerate(inputs.names) if inputs.free[j] or name in table]
    numeric = [inputs.names[j] for j in given if j not in inputs.words]
    columns = dict(zip(numeric, table.matrix(numeric).T, strict=True))
    for j in inputs.words.keys() & given:
        columns[inputs.names[j]] = table.positions(inputs.names[j], inputs.words[j])
    return inputs.points(columns)


def check_replaceable(path: str | None, names: Sequence[str]) -> None:
    """Let ``--to`` replace only a table with the same header, so that added results are safe."""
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
def naming_file(path: str) -> Iterator[None]:
    """Put `path` before each warning and `ValueError` that the library raises in this block."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(Message(f"{path}: ", error)) from None
    for warning in caught:
        warnings.warn(Message(f"{path}: ", warning.message), warning.category, stacklevel=1)
