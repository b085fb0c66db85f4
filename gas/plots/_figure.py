"""The overview figure of `Analysis.plot`, and the choice of plots that the HTML page shares."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.answers.summary import can_answer, default_indices
from gas._base.curves import is_curve
from gas._base.records import wrap
from gas._base.text import plural
from gas.plots._aim import aimed_runs, convergence
from gas.plots._answers import distribution, importance, predictions
from gas.plots._canvas import LITERAL, new_figure
from gas.plots._curve import curve
from gas.plots._spectrum import spectrum
from gas.plots._summary import summary
from gas.plots._weights import weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANEL_SIZE = (4.8, 3.7)  # inches
_SHOWN_OUTPUTS = 6
_SHOWN_WARNINGS = 6
_CHARACTERS_PER_INCH = 15  # in the warnings' font
_LINE_HEIGHT = 0.17  # inches

Panel = Callable[..., Any]  # a plot that needs only the analysis and the keyword `ax`


def panels(record: AnalysisRecord) -> list[list[Panel]]:
    """Return the plots that a result allows, in rows: any aims, the outputs, and the directions."""
    rows: list[list[Panel]] = []
    for aim in record.aims:
        plots = [aimed_runs] if aim.is_extreme else [aimed_runs, convergence]
        rows.append([partial(plot, aim=aim) for plot in plots])
    return rows + _describing_panels(record)


def _describing_panels(record: AnalysisRecord) -> list[list[Panel]]:
    outputs = record.subspace.outputs
    has_indices = default_indices(record.predictor) is not None
    last_row: list[Panel] = [spectrum, weights]
    if is_curve(outputs):
        band, error = partial(curve, show="band"), partial(curve, show="error")
        if not has_indices:
            return [[band, error], last_row]
        return [[band, partial(curve, show="importance"), importance], [error, *last_row]]

    plots: list[Panel] = [importance] if has_indices else []
    if can_answer(record.predictor):
        plots += [distribution, predictions]
    plots.append(partial(summary, dim=1))
    count = min(len(outputs), _SHOWN_OUTPUTS) if outputs else 1
    rows: list[list[Panel]] = [[partial(plot, output=i) for plot in plots] for i in range(count)]
    if count == 1:  # moving the summary down balances the two rows
        last_row.append(rows[0].pop())
    elif len(plots) == 1:  # with only a summary for each output, put three in a row
        rows = [[row[0] for row in rows[start : start + 3]] for start in range(0, count, 3)]
    return [row for row in (*rows, last_row) if row]


def _warning_lines(record: AnalysisRecord, width: float) -> list[str]:
    """Return the first few warnings, wrapped to `width` inches."""
    notes = [f"Warning: {diagnostic}" for diagnostic in record.diagnostics]
    if len(notes) > _SHOWN_WARNINGS:
        notes[_SHOWN_WARNINGS - 1 :] = [f"and {len(notes) - _SHOWN_WARNINGS + 1} more warnings"]
    characters = int(_CHARACTERS_PER_INCH * width)
    return [line for note in notes for line in textwrap.wrap(note, characters, max_lines=3)]


def overview(record: AnalysisRecord) -> "Figure":
    """Draw all of a result's `panels` in a new pyplot figure, with the warnings below them."""
    subspace, rows = record.subspace, panels(record)
    width, heights = PANEL_SIZE[0] * max(map(len, rows)), [PANEL_SIZE[1]] * len(rows)
    if lines := _warning_lines(record, width):
        heights.append(_LINE_HEIGHT * (len(lines) + 1))

    figure = new_figure((width, sum(heights) + 0.4))  # the extra height is for the title
    # Each row is a subfigure, so that long input names take no room from the plots in other rows.
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    for i, row in enumerate(rows):
        subfigure = figure.add_subfigure(grid[i])
        for column, panel in enumerate(row, 1):
            panel(wrap(record), ax=subfigure.add_subplot(1, len(row), column))
    if lines:
        figure.add_subfigure(grid[-1], facecolor="none")  # reserves the space
        style: dict[str, Any] = {"size": 8.5, "color": "#9a3412", "va": "bottom"} | LITERAL
        figure.text(0.01, 0.1 / figure.get_figheight(), "\n".join(lines), **style)
    title = f"{plural(subspace.dim, 'active direction')} in {plural(subspace.inputs.d, 'input')}"
    title += f", from {record.evaluations:,} runs"
    if (k := len(subspace.outputs or ())) > _SHOWN_OUTPUTS and not is_curve(subspace.outputs):
        title += f" (the first {_SHOWN_OUTPUTS} of {k:,} outputs are shown)"
    figure.suptitle(title)
    return figure
