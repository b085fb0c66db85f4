"""Reading a table of measurements, in any of the three layouts that people keep.

*wide*: a column for each output, and a row for each repeat.
*long*: a row for each measurement, with the output's name, its value and perhaps its noise. A
curve's name and a time or place may stand for the output's name.
*series*: a column of times or places, and a column for each curve of outputs.
"""

import glob
import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from gas._base.errors import warn
from gas._base.text import listed
from gas._calibration.measurements import NUMBER_IN_NAME
from gas._cli.tables.families import normalize
from gas._cli.tables.names import fold_name
from gas._cli.tables.source import FilePath, file_error, quote
from gas._cli.tables.table import Table, read_table

_VALUE_HEADINGS = ("value", "observed", "measured", "measurement", "obsval", "obs", "y")
_ID_HEADINGS = ("id", "rep", "repeat", "replicate", "run", "index", "row", "no", "trial")
_NOISE_HEADING = re.compile(
    r"(?<![a-z])(sd|std|stdev|stddev|sigma|noise|err|error|uncertainty)(?![a-z])", re.IGNORECASE
)

Measured = dict[str, list[float]]  # by the name of each output


def _curves(outputs: tuple[str, ...]) -> dict[tuple[str, ...], list[str]]:
    """The outputs by what is left of their names without the numbers."""
    curves = defaultdict(list)
    for name in outputs:
        curves[tuple(NUMBER_IN_NAME.split(name))].append(name)
    return curves


def _curves_by_name(outputs: tuple[str, ...]) -> dict[str, list[str]]:
    """The outputs of each curve, by the plain names that people would give it."""
    curves = {parts: names for parts, names in _curves(outputs).items() if len(names) > 1}
    found = {normalize(parts[0]): names for parts, names in curves.items()}
    found |= {normalize("".join(parts)): names for parts, names in curves.items()}
    found |= {normalize(re.sub(r"\d+\D*$", "", names[0])): names for names in curves.values()}
    return found


def _by_place(curve: list[str]) -> dict[float, str]:
    """The outputs of a `curve`, by the number in their names that varies most."""
    numbers = np.array([NUMBER_IN_NAME.findall(name) for name in curve], float)
    places = max(numbers.T, key=lambda column: len(set(column)))
    return dict(zip(places.tolist(), curve, strict=True))


def _plain(heading: str) -> str:
    """A heading without its unit, case and punctuation."""
    return normalize(re.split(r"[(\[]", heading)[0])


class _Reader:
    """Collects the `measured` values and the stated `noise` of a table, by the outputs' names."""

    def __init__(self, table: Table, outputs: tuple[str, ...]) -> None:
        self._table = table
        self._outputs = outputs
        self._unused = list(table.names)
        self.measured: Measured = defaultdict(list)
        self.noise: dict[str, float] = {}

    def _error(self, problem: str) -> ValueError:
        return file_error(self._table.path, None, problem)

    def _take(self, heading: str) -> np.ndarray:
        self._unused.remove(heading)
        return self._table.numbers(heading, allow_missing=True)

    def _add(self, names: Sequence[str | None], heading: str, is_only_one: bool) -> None:
        """Add a column, whose rows are of the outputs `names`, with the column of its noise."""
        values = self._take(heading)
        own = [
            name
            for name in self._unused
            if _NOISE_HEADING.search(name) and name not in self._outputs
        ]
        own = own if is_only_one else [name for name in own if _plain(heading) in _plain(name)]
        deviations = self._take(own[0]) if len(own) == 1 else np.nan * values
        for row, name in enumerate(names):
            if name is None:
                continue
            self.measured[name].append(values[row])
            if deviations[row] >= 0 and deviations[row] != self.noise.setdefault(
                name, deviations[row]
            ):
                raise self._table.error(row, f"{quote(name)} has two noises; give its repeats one")

    def _values_heading(self) -> str:
        numeric = [name for name in self._table.numeric_names if name in self._unused]
        numeric = [name for name in numeric if not _NOISE_HEADING.search(name)]
        found = [name for name in numeric if _plain(name) in _VALUE_HEADINGS] or numeric
        if len(found) != 1:
            raise self._error("head the measurements 'value', and any standard deviations 'sd'")
        return found[0]

    def read_unnamed(self) -> None:
        self._add([""] * len(self._table), self._values_heading(), is_only_one=True)

    def read_long(self) -> None:
        table = self._table
        output_of = {fold_name(name): name for name in self._outputs}
        output_of |= {name: name for name in self._outputs}
        for heading in table.names:
            cells = table.words(heading)
            names = [output_of.get(cell, output_of.get(fold_name(cell))) for cell in cells]
            if heading in table.numeric_names:
                continue
            names = self._on_curves(cells, names)
            if not any(names):
                continue
            if None in names:
                row = names.index(None)
                problem = f"this {quote(cells[row])} is none of the outputs {listed(self._outputs)}"
                raise table.error(row, problem)
            self._add(names, self._values_heading(), is_only_one=True)
            return

    def _on_curves(self, cells: Sequence[str], names: list[str | None]) -> list[str | None]:
        """Complete the `names` of the rows whose cell names a curve, by a column of places."""
        curves = {key: _by_place(curve) for key, curve in _curves_by_name(self._outputs).items()}
        name_at = [curves.get(_plain(cell), {}) for cell in cells]
        found = {}
        for heading in self._table.names if None in names and any(name_at) else ():
            if _plain(heading) not in _VALUE_HEADINGS + _ID_HEADINGS:
                rows = zip(
                    names, name_at, self._places(heading) or [np.nan] * len(names), strict=True
                )
                found[heading] = [name or at.get(place) for name, at, place in rows]
        heading = min(found, key=lambda one: found[one].count(None), default="")
        if found.get(heading, names) == names:
            return names
        self._unused.remove(heading)
        return found[heading]

    def read_columns(self) -> None:
        """Read each column that is headed by an output's name, or by a curve's."""
        single = {normalize(name): name for name in self._outputs}
        curve_of = _curves_by_name(self._outputs)
        found: dict[str, list[str]] = {}
        for heading in self._table.names:
            name = heading if heading in self._outputs else single.get(_plain(heading))
            if name or _plain(heading) in curve_of:
                found[heading] = [name] if name else curve_of[_plain(heading)]
        others = [name for name in self._table.names if name not in found]
        others = [
            name
            for name in others
            if not (_NOISE_HEADING.search(name) or _plain(name) in _ID_HEADINGS)
        ]
        is_series = any(len(names) > 1 for names in found.values())
        for heading, names in found.items():
            rows: Sequence[str | None] = (
                self._along(names, others) if len(names) > 1 else names * len(self._table)
            )
            if is_series and len(names) == 1 and len(set(self._table.text(heading))) == 1:
                rows = names  # one measurement, which was filled down
            self._add(rows, heading, is_only_one=len(found) == 1)

    def _places(self, heading: str) -> list[float]:
        """A column's numbers, even with a unit such as 4h. Empty if it has none."""
        if heading in self._table.numeric_names:
            return self._table.numbers(heading, allow_missing=True).tolist()
        numbers = [NUMBER_IN_NAME.findall(cell) for cell in self._table.text(heading)]
        return [float(one[0]) for one in numbers] if all(len(one) == 1 for one in numbers) else []

    def _along(self, curve: list[str], others: list[str]) -> Sequence[str | None]:
        """The output of the `curve` that each row is of: by a number in its name, or in order."""
        name_at = _by_place(curve)
        columns = {heading: self._places(heading) for heading in others}
        heading = max(columns, key=lambda one: len(name_at.keys() & columns[one]), default="")
        own = set(columns.get(heading, ()))
        shared = own & name_at.keys()
        if len(name_at) == len(curve) and shared and shared in (own, name_at.keys()):
            self._unused = [name for name in self._unused if name != heading]
            if extra := sorted(own - shared):
                warn(f"{self._table.path}: left out {heading} {extra[0]:g}, which no output is for")
            return [name_at.get(place) for place in columns[heading]]
        first: list[Any] = (columns[others[0]] or self._table.text(others[0])) if others else []
        is_reversed = len(first) > 1 and first[0] > first[-1] and first == sorted(first)[::-1]
        if len(self._table) != len(curve) or 2 * len(shared) >= len(curve) or is_reversed:
            raise self._error(
                f"its {len(self._table):,} rows do not match the {len(curve):,} outputs "
                f"{listed(curve, 3)}; give a column with the number in each output's name, or "
                "one row for each output, in their order"
            )
        self._unused = [name for name in self._unused if name not in others[:1]]
        return curve

    def check_unused(self) -> None:
        """Refuse a noise that was not read, and mention any other column of numbers."""
        for name in filter(_NOISE_HEADING.search, self._unused):
            raise self._error(
                f"it is not clear whose noise the column {quote(name)} is; name it after that "
                "column, as in flow_sd, or delete it and use --noise"
            )
        numeric = (name for name in self._unused if name in self._table.numeric_names)
        if left := [quote(name) for name in numeric if _plain(name) not in _ID_HEADINGS]:
            warn(f"{self._table.path}: left out {listed(left)}, which no output is named after")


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
    reader = _Reader(table, outputs or ())
    if not outputs:
        reader.read_unnamed()
        return np.array(reader.measured[""]), reader.noise
    reader.read_long()
    if not reader.measured:
        reader.read_columns()
    if not reader.measured:
        raise file_error(
            table.path,
            None,
            f"neither its columns {listed([*map(quote, table.names)])} nor its rows name any of "
            f"the outputs {listed(outputs)}",
        )
    reader.check_unused()
    return _by_curve(reader.measured, outputs), reader.noise
