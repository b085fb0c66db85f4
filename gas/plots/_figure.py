"""All the plots of an analysis in one figure."""

from typing import TYPE_CHECKING

from gas._analysis.result import Analysis
from gas._base import text
from gas._fitting.surrogate import shown_runs
from gas._subspace.subspace import survey_of
from gas.plots._canvas import new_figure
from gas.plots._spectrum import spectrum
from gas.plots._summary import summary
from gas.plots._weights import weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OUTPUTS = 6


def overview(analysis: Analysis) -> "Figure":
    """The spectrum and weights, above both summary plots or one for each of several outputs."""
    subspace = analysis.subspace
    outputs = len(survey_of(subspace).outputs or "y")
    panels: list[tuple[int | None, int]] = [(None, i) for i in range(min(outputs, _OUTPUTS))]
    if outputs == 1:
        panels = [(1, 0), (2, 0)] if shown_runs(analysis.surrogate)[0].shape[1] > 1 else [(1, 0)]
    columns = len(panels) if len(panels) <= 3 else (len(panels) + 1) // 2
    rows = -(-len(panels) // columns)

    figure = new_figure((max(11, 4.4 * columns), 4.2 + 3.6 * rows))
    # Separate layouts, so that long input names take no room from the summary plots.
    halves = figure.add_gridspec(2, 1, height_ratios=[4.2, 3.6 * rows])
    upper, lower = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    spectrum(analysis, ax=upper.add_subplot(1, 2, 1))
    weights(analysis, ax=upper.add_subplot(1, 2, 2))
    grid = lower.add_gridspec(rows, columns)
    for place, (dim, output) in enumerate(panels):
        summary(analysis, ax=lower.add_subplot(grid[place]), dim=dim, output=output)
    title = (
        f"{text.plural(subspace.dim, 'active direction')} in "
        f"{text.plural(len(subspace.names), 'input')}, from {analysis.evaluations:,} runs"
    )
    if outputs > _OUTPUTS:
        title += f" (the first {_OUTPUTS} of {outputs:,} outputs are shown)"
    figure.suptitle(title)
    return figure
