"""The mean output against each leading input, in the user's units."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from gas._answers.analysis_record import AnalysisRecord, answers_of, require_predictor
from gas._answers.indices import ranked, sobol_indices
from gas._answers.selection import selected
from gas._answers.what_if import Baseline, WhatIf
from gas._base.curves import even_indices, scalar_outputs
from gas._base.values import varies
from gas._fitting.quadrature import student
from gas._inputs.changes import read_change
from gas._study.result import Analysis
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# So many inputs are drawn, in so many columns of panels, which have this size in inches.
_SHOWN_INPUTS = 6
_COLUMNS = 3
_PANEL_SIZE = (3.6, 2.9)
_NEGLIGIBLE = 0.01  # of the largest index
# An input takes so many values, which leave out this probability on each unbounded side.
_VALUES = 15
_TAIL = 0.005
_LEVEL_TEXT = 30  # characters of words that fit side by side
_POINTS = 32  # in each replicate. Every value gets the same ones, so the curve is smooth.


def _one_output(result: Analysis, output: Any) -> tuple[AnalysisRecord, str]:
    record = canvas.analysis_of(result)
    if output is None:
        output = int(np.append(scalar_outputs(record.subspace.outputs), 0)[0])
    column, name = canvas.output_column(result, output)
    # This refuses a table without declared inputs.
    read_change(require_predictor(record, "plots.effects").base, {})
    return selected(record, np.array([column])) if record.subspace.outputs else record, name


def _leading_inputs(record: AnalysisRecord, most: int) -> list[int]:
    """The positions of up to `most` inputs with the largest total indices of the first output."""
    inputs = record.subspace.inputs
    names, total, _ = ranked(sobol_indices(require_predictor(record, "plots.effects"), {}, 0.95), 0)
    kept = [
        name
        for name, size in zip(names, total[:, 0], strict=True)
        if size >= _NEGLIGIBLE * total[:, 0].max()
    ]
    return [j for j in map(inputs.names.index, kept) if inputs.free[j]][:most]


def _draw(ax: "Axes", record: AnalysisRecord, baseline: Baseline, j: int, name: str) -> None:
    inputs = record.subspace.inputs
    marginal = inputs.marginals[j]
    if marginal.levels:
        x = marginal.levels.values[marginal.levels.shares > _TAIL / 100]
        x = x if marginal.words else x[even_indices(len(x), _VALUES)]
    else:
        ends = marginal.value(special.ndtri([_TAIL, 1 - _TAIL]))
        x = np.linspace(ends[0], ends[1], _VALUES)
    changes = (
        read_change(baseline.answers.predictor.base, {inputs.names[j]: value})
        for value in x.tolist()
    )
    found = [WhatIf.of(baseline, change).distributions[0].mean() for change in changes]
    means, errors = np.transpose(found)
    half = student(0.95) * errors
    if not varies(record.surrogate.shown_y).any():
        canvas.remark(ax, "no input has any effect")
    if marginal.levels:
        ax.errorbar(x, means, half, fmt="o", capsize=3)
    else:
        ax.fill_between(x, means - half, means + half, alpha=0.3, linewidth=0)
        ax.plot(x, means, "C0")
    ax.axhline(np.ravel(record.mean.value)[0], color="0.5", linewidth=0.8, linestyle=":")
    ax.set_xlabel(canvas.short_labels(inputs.names)[j], **canvas.LITERAL)
    ax.set_ylabel(f"mean {name}", **canvas.LITERAL)
    ax.locator_params(nbins=5)
    if marginal.words:
        labels = canvas.short_labels([marginal.text(value, 0) for value in x])
        slant: Any = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > _LEVEL_TEXT else {}
        ax.set_xticks(x, labels, **slant, **canvas.LITERAL)


def effect(result: Analysis, *, ax: "Axes", output: int) -> "Axes":
    """Plot the effect of the most important input, as a panel of an overview."""
    (ax,) = effects(result, ax=ax, output=output)
    canvas.set_title(ax, f"if {ax.get_xlabel()} is held fixed")
    return ax


def effects(result: Analysis, *, ax: Any = None, output: int | str | None = None) -> np.ndarray:
    """Plot the mean output if each leading input is held at a value, with a 95% band.

    The other inputs keep their distributions, even if they are correlated with that one.

    Parameters
    ----------
    result : Analysis
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each input, the most important first. By default a new figure shows up to six.
    output : int or str, optional
        The position or name of the output to plot. By default the first that is no part of a curve.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
    """
    record, name = _one_output(result, output)
    axes = [] if ax is None else [canvas.axes(one) for one in np.ravel(ax)]
    leading = _leading_inputs(record, len(axes) or _SHOWN_INPUTS)
    if not axes:
        columns = min(len(leading), _COLUMNS)
        rows = -(-len(leading) // _COLUMNS)
        figure = canvas.new_figure((_PANEL_SIZE[0] * columns, _PANEL_SIZE[1] * rows))
        for number in range(1, len(leading) + 1):
            axes.append(figure.add_subplot(rows, columns, number, sharey=axes[0] if axes else None))
    baseline = Baseline(answers_of(record, "plots.effects"), _POINTS)
    for one, j in zip(axes, leading, strict=False):
        _draw(one, record, baseline, j, name)
    return np.array(axes[: len(leading)])
