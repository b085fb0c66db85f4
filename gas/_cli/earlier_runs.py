"""Reading the files of ``--runs``, and keeping the runs of a command that stopped early."""

import contextlib
import itertools
import tempfile
from argparse import Namespace
from itertools import compress
from pathlib import Path

import numpy as np

from gas._base.files import is_study
from gas._base.text import listed
from gas._cli import files
from gas._cli.output.paths import is_saved_analysis
from gas._cli.tables.table import read_table
from gas._cli.tables.writer import save_csv
from gas._inputs.inputs import Inputs
from gas._runs.runs import Runs
from gas._storage.saved import read_analysis
from gas._storage.study_store import StudyStore

Names = tuple[str, ...]


def _output_headings(inputs: Inputs, outputs: Names | None) -> list[str]:
    return files.unique_names(outputs or ["y"], "_", inputs.names)


def read_runs(args: Namespace, inputs: Inputs, outputs: Names | None) -> Runs | None:
    """Join the runs in the files of ``--runs``. Inputs and outputs are matched by name."""
    if not args.earlier_runs:
        return None
    parts = []
    for path in args.earlier_runs:
        if is_study(path) or is_saved_analysis(path):
            parts.append(np.hstack(_stored_runs(path, inputs, outputs)))
        else:
            parts.append(np.hstack(_table_runs(path, inputs, outputs, args)))
    # A file of kept runs also holds those that its command was given, so files may overlap.
    rows = np.concatenate(parts)
    rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    return Runs(rows[:, : inputs.d], rows[:, inputs.d :])


def _stored_runs(path: str, inputs: Inputs, outputs: Names | None) -> tuple[np.ndarray, np.ndarray]:
    """The points (n, d) and values (n, k) in a saved analysis, or in a study, finished or not."""
    if is_study(path):
        store = StudyStore(Path(path))
        ids = np.flatnonzero(store.finished_runs())
        runs = Runs(store.points(ids), store.values[ids])
        names = store.plan.inputs.names
        columns = store.plan.outputs
    else:
        result = read_analysis(path)
        if result.runs is None:
            raise ValueError(f"{path}: this analysis was saved without its runs; give its study")
        runs = result.runs
        names = result.subspace.inputs.names
        columns = result.subspace.outputs
    if extra := [name for name in names if name not in inputs.names]:
        raise ValueError(f"{path}: its runs have the input {extra[0]!r}, which this model lacks")
    y = runs.values
    if outputs and columns and set(outputs) <= set(columns):
        position = {name: j for j, name in enumerate(columns)}
        y = y[:, [position[name] for name in outputs]]
    elif (outputs and columns) or y.shape[1] != 1 or len(outputs or "y") != 1:
        theirs, ours = (listed(some or ["one without a name"]) for some in (columns, outputs))
        raise ValueError(f"{path}: its outputs are {theirs}, and this model's are {ours}")
    with files.naming_file(path):
        return inputs.points(dict(zip(names, runs.x.T, strict=True)), "it"), y


def _table_runs(
    path: str, inputs: Inputs, outputs: Names | None, args: Namespace
) -> tuple[np.ndarray, np.ndarray]:
    """The points (n, d) and values (n, k) in a table. A fixed input needs no column."""
    headings = _output_headings(inputs, outputs)
    expected = [*inputs.names, *headings]
    namer = files.namer_by_width(expected)
    table = read_table(path, expected, namer=namer, **files.read_options(args))
    given = list(compress(inputs.names, inputs.free | [name in table for name in inputs.names]))
    x = inputs.points(dict(zip(given, table.matrix(given).T, strict=True)))
    if outputs is None and headings[0] not in table:
        known = [*given, files.points_header(inputs.names, None)[0]]
        taken = {table.heading(name) for name in known if name in table}
        headings = [name for name in table.numeric_names if name not in taken]
        if len(headings) != 1:
            choices = f"{listed(headings)} could each hold" if headings else "no column holds"
            raise ValueError(f"{path}: {choices} the results; name the output with --outputs")
    return x, table.matrix(headings, allow_missing=True)


def keep_runs(runs: Runs, inputs: Inputs, outputs: Names | None, folder: str) -> str | None:
    """Write `runs` to a new file in `folder`, or else in the temporary folder. Return its name."""
    header = [*inputs.names, *_output_headings(inputs, outputs)]
    columns = [*runs.x.T, *runs.values.T]
    for place in (folder, None):
        with contextlib.suppress(OSError):  # a full disk may be the reason why the command stopped
            path = _claim_name(Path(place or tempfile.gettempdir()))
            try:
                save_csv(path, header, columns)
            except OSError:
                path.unlink()
                raise
            return path.name if place else str(path)
    return None


def _claim_name(folder: Path) -> Path:
    """Create the first of gas-runs.csv, gas-runs-2.csv and so on that does not exist."""
    for number in itertools.count(1):
        path = folder / ("gas-runs.csv" if number == 1 else f"gas-runs-{number}.csv")
        with contextlib.suppress(FileExistsError):
            path.touch(exist_ok=False)
            break
    return path
