"""The overview figure of `Analysis.plot`, and the choice of plots that the HTML page shares."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._answers.selection import parts
from gas._base.curves import is_curve, scalar_outputs
from gas._base.errors import Diagnostic
from gas._base.records import wrap
from gas._base.values import varies
from gas._calibration.posterior_record import PosteriorRecord
from gas._fitting.predictor import can_answer
from gas._report.outputs import default_indices
from gas._report.report import Report
from gas._study.result import Analysis
from gas.plots._aim import aimed_runs, convergence
from gas.plots._answers import distribution, importance, mark_limits, predictions
from gas.plots._canvas import LITERAL, new_figure
from gas.plots._curve import curve
from gas.plots._design import price_of_safety
from gas.plots._effects import effect
from gas.plots._posterior import posterior_panels
from gas.plots._spectrum import spectrum
from gas.plots._summary import summary
from gas.plots._weights import weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANEL_SIZE = (4.8, 3.7)  # inches
_COLUMNS = 4
_SHOWN_OUTPUTS = 6
_SHOWN_WARNINGS = 6
_CHARACTERS_PER_INCH = 15  # in the warnings' font
_LINE_HEIGHT = 0.17  # inches

Panel = Callable[..., Any]  # a plot that needs only the keyword `ax`
Limits = Mapping[str, list[float]]  # to be drawn, by the name of their output; "" if it has none


def _distribution(result: Analysis, limits: list[float], output: int, ax: Any) -> Any:
    return mark_limits(distribution(result, ax=ax, output=output), limits)


def _output_rows(part: AnalysisRecord, limits: Limits) -> tuple[list[list[Panel]], list[Panel]]:
    """The rows that answer questions on a curve or on scalars, and the plots of their fits."""
    result = wrap(part)
    outputs = part.subspace.outputs
    has_indices = default_indices(part.predictor) is not None
    if is_curve(outputs):
        row = [partial(curve, result)]
        row += [
            partial(curve, result, show="importance"),
            partial(importance, result),
        ] * has_indices
        return [[*row]], [partial(curve, result, show="error")]
    rows: list[list[Panel]] = []
    fits: list[Panel] = []
    is_shown = varies(part.surrogate.shown_y)  # at a design, the cost is often a constant
    is_shown |= part.predictor is None or part.predictor.design is None or not is_shown.any()
    shown = np.flatnonzero(is_shown)[:_SHOWN_OUTPUTS].tolist()
    for i in shown:
        name = outputs[i] if outputs else ""
        if can_answer(part.predictor):
            rows.append([partial(_distribution, result, limits.get(name, []), i)])
            fits.append(partial(predictions, result, output=i))
        if has_indices:
            rows[-1] += [partial(importance, result, output=i), partial(effect, result, output=i)]
    return rows, fits + [partial(summary, result, dim=1, output=i) for i in shown]


def panels(report: Report, limits: Limits) -> tuple[list[list[Panel]], list[Panel]]:
    """Return the plots that a result allows: rows of answers, and then the plots of the method."""
    record = report.result
    result = wrap(record)
    method = list[Panel]()
    rows = [row for posterior in report.all_posteriors for row in posterior_panels(posterior)]
    for aim in record.aims:
        checks = [partial(convergence, result, tail) for tail in record.tails if tail.aim == aim]
        design = aim.design(record)
        prices = [partial(price_of_safety, design)] if design and design.probability else []
        rows.append([*prices, partial(aimed_runs, result, aim), *checks])
    for part in parts(record):
        answers, fits = _output_rows(part, limits)
        rows = rows + answers
        method = method + fits
    return rows, [partial(spectrum, result), partial(weights, result), *method]


def _warning_lines(diagnostics: Sequence[Diagnostic], width: float) -> list[str]:
    """Return the first few warnings, wrapped to `width` inches."""
    notes = [f"Warning: {diagnostic}" for diagnostic in diagnostics]
    if len(notes) > _SHOWN_WARNINGS:
        notes[_SHOWN_WARNINGS - 1 :] = [f"and {len(notes) - _SHOWN_WARNINGS + 1} more warnings"]
    characters = int(_CHARACTERS_PER_INCH * width)
    return [line for note in notes for line in textwrap.wrap(note, characters, max_lines=3)]


def overview(report: Report) -> "Figure":
    """Draw all of a result's `panels` in a new pyplot figure, with the warnings below them."""
    record = report.result
    rows, method = panels(report, {})
    count = -(-len(method) // _COLUMNS)
    rows += [
        method[i * len(method) // count : (i + 1) * len(method) // count] for i in range(count)
    ]
    title = f"Answers from {record.evaluations:,} runs"
    if (k := len(scalar_outputs(record.subspace.outputs))) > _SHOWN_OUTPUTS:
        title += f" (the first {_SHOWN_OUTPUTS} of {k:,} outputs are shown)"
    return _figure(rows, record.diagnostics, title)


def posterior_figure(posterior: PosteriorRecord) -> "Figure":
    title = f"The posterior from {posterior.result.evaluations:,} runs"
    return _figure(posterior_panels(posterior), posterior.finding.doubts, title)


def _figure(rows: list[list[Panel]], diagnostics: Sequence[Diagnostic], title: str) -> "Figure":
    width = PANEL_SIZE[0] * max(map(len, rows))
    heights = [PANEL_SIZE[1]] * len(rows)
    if lines := _warning_lines(diagnostics, width):
        heights.append(_LINE_HEIGHT * (len(lines) + 1))

    figure = new_figure((width, sum(heights) + 0.4))  # the extra height is for the title
    # Each row is a subfigure, so that long input names take no room from the plots in other rows.
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    for i, row in enumerate(rows):
        subfigure = figure.add_subfigure(grid[i])
        for column, panel in enumerate(row, 1):
            panel(ax=subfigure.add_subplot(1, len(row), column))
    if lines:
        figure.add_subfigure(grid[-1], facecolor="none")  # reserves the space
        style: dict[str, Any] = {"size": 8.5, "color": "#9a3412", "va": "bottom"} | LITERAL
        figure.text(0.01, 0.1 / figure.get_figheight(), "\n".join(lines), **style)
    figure.suptitle(title)
    return figure
