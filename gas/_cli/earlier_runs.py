"""Reading the files of ``--runs``, and keeping the runs of a command that stopped early."""

import contextlib
import itertools
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from gas._base.files import is_study
from gas._base.text import listed
from gas._cli import files
from gas._cli.output.paths import is_saved_analysis
from gas._cli.tables.table import read_table
from gas._cli.tables.writer import save_csv
from gas._inputs.inputs import Inputs
from gas._planning.history import users_runs
from gas._runs.earlier import matched_by_name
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
        runs = Runs(store.points(ids), store.values[ids]).named(
            store.plan.inputs, store.plan.outputs
        )
        if store.plan.earlier:
            runs = users_runs(
                Runs(runs.x[store.given :], store.values[ids[store.given :]]),
                store.plan.inputs,
                store.plan,
            )
    elif (saved := read_analysis(path).runs) is None:
        raise ValueError(f"{path}: this analysis was saved without its runs; give its study")
    else:
        runs = saved
    with files.naming_file(path):
        x, y = matched_by_name(runs, inputs, outputs)
        if y.shape[1] != len(outputs or "y"):
            theirs, ours = (
                listed(some or ["one without a name"]) for some in (runs.outputs, outputs)
            )
            raise ValueError(f"its outputs are {theirs}, and this model's are {ours}")
        return inputs.points(x, "it"), y


def _table_runs(
    path: str, inputs: Inputs, outputs: Names | None, args: Namespace
) -> tuple[np.ndarray, np.ndarray]:
    """The points (n, d) and values (n, k) in a table. A fixed input needs no column."""
    headings = _output_headings(inputs, outputs)
    expected = [*inputs.names, *headings]
    namer = files.namer_by_width(expected)
    table = read_table(path, expected, namer=namer, **files.read_options(args))
    x = files.read_points(table, inputs)
    if outputs is None and headings[0] not in table:
        known = [*inputs.names, files.points_header(inputs.names, None)[0]]
        taken = {table.heading(name) for name in known if name in table}
        headings = [name for name in table.numeric_names if name not in taken]
        if len(headings) != 1:
            choices = f"{listed(headings)} could each hold" if headings else "no column holds"
            raise ValueError(f"{path}: {choices} the results; name the output with --outputs")
    return x, table.matrix(headings, allow_missing=True)


def keep_runs(runs: Runs, inputs: Inputs, outputs: Names | None, folder: str) -> str | None:
    """Write `runs` to a new file in `folder`, or else in the temporary folder. Return its name."""
    header = [*inputs.names, *_output_headings(inputs, outputs)]
    columns = [*files.point_columns(inputs, runs.x), *runs.values.T]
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
