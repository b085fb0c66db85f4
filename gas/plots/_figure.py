"""All the plots of an analysis in one figure."""

import functools
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.answers.summary import can_answer, usual_indices
from gas._analysis.result import Analysis
from gas._base import text
from gas._base.curves import is_curve
from gas._base.records import unwrap, wrap
from gas.plots._answers import distribution, importance, predictions
from gas.plots._canvas import PLAIN, new_figure
from gas.plots._curve import curve
from gas.plots._spectrum import spectrum
from gas.plots._summary import summary
from gas.plots._weights import weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTPUTS, PANEL = 6, (4.8, 3.7)  # that are drawn; inches
_WARNINGS, _LETTERS, _LINE = 6, 15, 0.17  # that are shown; letters to an inch; inches

Panel = Callable[..., Any]  # draws on its keyword `ax`


def _curve_panels(analysis: Analysis) -> list[list[Panel]]:
    def along(show: str) -> Panel:
        return functools.partial(curve, analysis, show=show)

    first = [along("band")]
    if usual_indices(unwrap(analysis).predictor) is not None:
        first += [along("importance"), functools.partial(importance, analysis)]
    last = [functools.partial(plot, analysis) for plot in (spectrum, weights)]
    return (
        [first, [along("error"), *last]] if len(first) > 1 else [[*first, along("error")], [*last]]
    )


def panels(analysis: AnalysisRecord) -> list[list[Panel]]:
    """The plots that a result allows, in rows: those of each output, and then the directions."""
    public = wrap(analysis)  # the panels are public plotting functions
    if is_curve(analysis.subspace.outputs):
        return _curve_panels(public)
    count = min(len(analysis.subspace.outputs or "y"), OUTPUTS)
    plots: list[Panel] = [distribution, predictions] if can_answer(analysis.predictor) else []
    if usual_indices(analysis.predictor) is not None:
        plots.insert(0, importance)
    plots.append(functools.partial(summary, dim=1))
    rows: list[list[Panel]] = [
        [functools.partial(plot, public, output=i) for plot in plots] for i in range(count)
    ]
    last: list[Panel] = [functools.partial(plot, public) for plot in (spectrum, weights)]
    if count == 1:
        last.append(rows[0].pop())
    elif len(plots) == 1:
        rows = [[row[0] for row in rows[start : start + 3]] for start in range(0, count, 3)]
    return [row for row in (*rows, last) if row]


def _warning_lines(analysis: AnalysisRecord, letters: int) -> list[str]:
    notes = [f"Warning: {found}" for found in analysis.diagnostics]
    if len(notes) > _WARNINGS:
        notes[_WARNINGS - 1 :] = [f"and {len(notes) - _WARNINGS + 1} more warnings"]
    return [line for note in notes for line in textwrap.wrap(note, letters, max_lines=3)]


def overview(analysis: AnalysisRecord) -> "Figure":
    subspace, rows = analysis.subspace, panels(analysis)
    width, heights = PANEL[0] * max(map(len, rows)), [PANEL[1]] * len(rows)
    lines = _warning_lines(analysis, int(_LETTERS * width))
    heights += [_LINE * (len(lines) + 1)] * bool(lines)

    figure = new_figure((width, sum(heights) + 0.4))
    # Separate layouts, so that long input names take no room from the plots in other rows.
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    for place, row in enumerate(rows):
        strip = figure.add_subfigure(grid[place])
        for column, panel in enumerate(row, 1):
            panel(ax=strip.add_subplot(1, len(row), column))
    if lines:
        figure.add_subfigure(grid[-1], facecolor="none")
        style: dict[str, Any] = {"size": 8.5, "color": "#9a3412", "va": "bottom"} | PLAIN
        figure.text(0.01, 0.1 / figure.get_figheight(), "\n".join(lines), **style)
    title = (
        f"{text.plural(subspace.dim, 'active direction')} in "
        f"{text.plural(subspace.inputs.d, 'input')}, from {analysis.evaluations:,} runs"
    )
    names = subspace.outputs
    if (outputs := len(names or "y")) > OUTPUTS and not is_curve(names):
        title += f" (the first {OUTPUTS} of {outputs:,} outputs are shown)"
    figure.suptitle(title)
    return figure
