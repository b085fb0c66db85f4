"""Reading a table of measurements, in any of the three layouts that people keep.

*wide*: a column for each output, and a row for each repeat.
*long*: a row for each measurement, with the output's name, its value and perhaps its noise.
*series*: a column of times or places, and a column for each curve of outputs.
"""

import glob
from collections import defaultdict
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from gas._base.text import listed
from gas._calibration.measurements import NUMBER_IN_NAME
from gas._cli.tables.families import normalize
from gas._cli.tables.names import fold_name
from gas._cli.tables.source import FilePath, file_error, quote
from gas._cli.tables.table import Table, read_table

_VALUE_HEADINGS = ("value", "observed", "measured", "measurement", "obsval", "obs", "y")
_NOISE_HEADINGS = ("sd", "std", "stdev", "sigma", "noise", "error", "uncertainty")

Measured = dict[str, list[float]]  # by the name of each output


def _curves(outputs: tuple[str, ...]) -> dict[tuple[str, ...], list[str]]:
    """The outputs by what is left of their names without the numbers."""
    curves = defaultdict(list)
    for name in outputs:
        curves[tuple(NUMBER_IN_NAME.split(name))].append(name)
    return curves


def _wide(table: Table, outputs: tuple[str, ...]) -> Measured:
    names = [name for name in outputs if name in table]
    return {name: table.numbers(name, allow_missing=True).tolist() for name in names}


def _long(table: Table, outputs: tuple[str, ...]) -> tuple[Measured, dict[str, float]]:
    """Also give the noise, if a column has it."""
    output_of = {fold_name(name): name for name in outputs} | {name: name for name in outputs}
    numeric = table.numeric_names
    texts = (table.words(name) for name in table.names if name not in numeric)
    names = next((cells for cells in texts if output_of.keys() & map(fold_name, cells)), None)
    if names is None:
        return {}, {}
    noises = [name for name in numeric if normalize(name) in _NOISE_HEADINGS]
    values = [name for name in numeric if normalize(name) in _VALUE_HEADINGS]
    values = values or [name for name in numeric if name not in noises]
    if len(values) != 1 or len(noises) > 1:
        problem = "head the measurements 'value', and any standard deviations 'sd'"
        raise file_error(table.path, None, problem)
    numbers = table.numbers(values[0], allow_missing=True)
    deviations = table.numbers(noises[0], allow_missing=True) if noises else np.nan * numbers
    measured = defaultdict(list)
    noise: dict[str, float] = {}
    for row, cell in enumerate(names):
        if (name := output_of.get(cell, output_of.get(fold_name(cell)))) is None:
            raise table.error(row, f"{quote(cell)} is none of the outputs {listed(outputs)}")
        measured[name].append(numbers[row])
        if deviations[row] == deviations[row] != noise.setdefault(name, deviations[row]):
            raise table.error(row, f"{quote(cell)} has two noises; give its repeats the same one")
    return measured, {name: sd for name, sd in noise.items() if not np.isnan(sd)}


def _along(table: Table, curve: list[str], others: list[str]) -> list[str]:
    """The output of the `curve` that each row is of: by a number in its name, or else in order."""
    numbers = np.array([NUMBER_IN_NAME.findall(name) for name in curve], float)
    places = max(numbers.T, key=lambda column: len(set(column)))
    name_at = dict(zip(places.tolist(), curve, strict=True))
    columns = {name: table.numbers(name, allow_missing=True).tolist() for name in others}
    for column in columns.values():
        if name_at.keys() >= set(column):
            return [name_at[place] for place in column]
    if len(table) == len(curve):
        return curve
    raise file_error(
        table.path,
        None,
        f"its {len(table):,} rows do not match the {len(curve):,} outputs {listed(curve, 3)}; "
        "give a row for each, or a column with the number in each output's name",
    )


def _series(table: Table, outputs: tuple[str, ...]) -> Measured:
    curves = {parts: names for parts, names in _curves(outputs).items() if len(parts) > 1}
    by_heading = {normalize(parts[0]): names for parts, names in curves.items()}
    by_heading |= {normalize("".join(parts)): names for parts, names in curves.items()}
    found = {}
    for name in table.numeric_names:
        without_unit = name.split("(")[0].split("[")[0]
        if curve := by_heading.get(normalize(without_unit)):
            found[name] = curve
    others = [name for name in table.numeric_names if name not in found]
    measured = defaultdict(list)
    for heading, curve in found.items():
        values = table.numbers(heading, allow_missing=True)
        for name, value in zip(_along(table, curve, others), values, strict=True):
            measured[name].append(value)
    return measured


def _by_curve(measured: Measured, outputs: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Give each curve one key, so that an unknown noise is shared along it."""
    repeats = max(map(len, measured.values()))
    observed = {}
    for parts, curve in _curves(outputs).items():
        patterns = [mark.join(map(glob.escape, parts)) for mark in ("*", "[0-9]*")]
        exact = (p for p in patterns if [n for n in outputs if fnmatchcase(n, p)] == curve)
        pattern = next(exact, None) if len(curve) > 1 else None
        for key, names in ({pattern: curve} if pattern else {n: [n] for n in curve}).items():
            values = np.full((repeats, len(names)), np.nan)
            for column, name in zip(values.T, names, strict=True):
                column[: len(measured.get(name, ()))] = measured.get(name, ())
            if not np.isnan(values).all():
                observed[key] = values
    return observed


def read_observations(
    path: FilePath, outputs: tuple[str, ...] | None, **options: Any
) -> tuple[Any, dict[str, float]]:
    """Give the argument `observed` of a posterior, and any noise that the file states."""
    table = read_table(path, **options)
    if not outputs:
        names = [name for name in table.numeric_names if normalize(name) in _VALUE_HEADINGS]
        if len(names := names or list(table.numeric_names)) != 1:
            raise file_error(table.path, None, "head the column of measurements 'value'")
        return table.numbers(names[0], allow_missing=True), {}
    measured, noise = _long(table, outputs)
    measured = measured or _wide(table, outputs) | _series(table, outputs)
    if not measured:
        raise file_error(
            table.path,
            None,
            f"neither its columns {listed([*map(quote, table.names)])} nor its rows name any of "
            f"the outputs {listed(outputs)}",
        )
    return _by_curve(measured, outputs), noise
