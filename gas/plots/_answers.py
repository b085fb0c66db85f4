"""Plots that need the predictor: Sobol' indices, held-out predictions and the output's density."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gas._answers.analysis_record import require_predictor
from gas._answers.answer import RANGE
from gas._answers.answers import output_distributions
from gas._answers.band import Band
from gas._answers.distribution import OutputDistribution
from gas._answers.indices import ranked
from gas._base.curves import is_curve
from gas._base.records import unwrap
from gas._base.text import percent
from gas._base.values import varies
from gas._fitting.polynomial.surrogate import SHOWN_POINTS
from gas._report.outputs import default_indices
from gas._study.result import Analysis
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_INPUTS = 12
_MOST_BINS = 60
_CROPPED_TAIL = 0.005  # the probability on each side that the density plot may leave out
# A predictor that leaves more than this share unexplained would give a misleading density.
_POOR_PREDICTOR = 0.1


def _select_output(result: Any, output: Any, plot: str) -> tuple[OutputDistribution, int, str]:
    """Return an output's distribution, position and label. `plot` names the caller."""
    record = canvas.analysis_of(result)
    column, name = canvas.output_column(result, 0 if output is None else output)
    return output_distributions(require_predictor(record, f"plots.{plot}"))[column], column, name


def importance(
    result: Analysis, *, ax: "Axes | None" = None, output: int | str | None = None
) -> "Axes":
    """Plot the 12 largest total and first-order Sobol' indices, with 95% intervals.

    Parameters
    ----------
    result : Analysis
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.
    output : int or str, optional
        The position or name of the output to plot. By default the first, or the whole of a curve.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = canvas.analysis_of(result)
    column, name = canvas.output_column(result, 0 if output is None else output)
    whole_curve = output is None and is_curve(record.subspace.outputs)
    indices = default_indices(require_predictor(record, "plots.importance"))
    # The usual indices of a long curve cover only some of its outputs.
    if indices is None or (not whole_curve and indices.total[0].size < np.size(result.mean.value)):
        indices = result.sobol_indices()
    if whole_curve and indices.overall is not None:
        indices = indices.overall
        name = "all outputs together"
    names, total, first = ranked(indices, column)
    ax = canvas.axes(ax)
    count = min(len(names), _SHOWN_INPUTS)
    for label, values, offset in (("total", total, -0.2), ("first-order", first, 0.2)):
        sizes = values[:count, 0]
        errors = np.abs(values[:count, 1:] - values[:count, :1]).T
        ax.barh(np.arange(count) + offset, sizes, 0.4, xerr=errors, label=label, error_kw={"lw": 1})
    labels = canvas.input_labels(record, indices.names)
    canvas.label_bars(ax, [labels[group] for group in names[:count]], margin=0.6)
    ax.set_xlim(0, 1.05 * max(total[:count].max(), first[:count].max()) or 1.0)
    shown = f"\n{count} of {len(names):,} inputs" if count < len(names) else ""
    ax.set_xlabel(f"share of the variance, with 95% intervals{shown}", usetex=False)
    canvas.set_title(ax, f"what drives {'the output' if name == 'output' else name}")
    canvas.add_legend(ax, loc="lower right")
    if not total.any():
        canvas.remark(ax, "no input has any effect")
    return ax


def predictions(result: Analysis, *, ax: "Axes | None" = None, output: int | str = 0) -> "Axes":
    """Plot the predictor's held-out predictions against the actual values of up to 2,000 runs.

    Parameters
    ----------
    result, ax, output
        As for `summary`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    dist, _, name = _select_output(result, output, "predictions")
    actual = dist.successful_y[:SHOWN_POINTS]
    predicted = dist.held_out[dist.ran][:SHOWN_POINTS]
    ax = canvas.axes(ax)
    area = canvas.marker_area(len(actual))
    ax.scatter(actual, predicted, area, "C0", alpha=0.5, linewidths=0, label="held-out runs")
    ends = [actual.min(), actual.max()]
    ax.plot(ends, ends, "0.3", linewidth=0.8, label="exact")
    ax.set_xlabel(f"actual {name}", **canvas.LITERAL)
    ax.set_ylabel("predicted, held out")
    ax.locator_params(nbins=5)
    canvas.set_title(ax, f"the predictor leaves {percent(dist.unexplained)} unexplained")
    if not varies(actual):
        canvas.remark(ax, f"constant at {actual[0]:.6g}")
    return ax


def distribution(result: Analysis, *, ax: "Axes | None" = None, output: int | str = 0) -> "Axes":
    """Plot the output's density, by the predictor and by the runs, with its mean and 90% range.

    The limit of an aim is drawn too.

    Parameters
    ----------
    result, ax, output
        As for `summary`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    dist, column, name = _select_output(result, output, "distribution")
    ax = canvas.axes(ax)
    y = dist.successful_y
    ax.set_xlabel(name, **canvas.LITERAL)
    ax.set(yticks=[], ylabel="density")
    canvas.set_title(ax, f"how {'the output' if name == 'output' else name} is spread")
    if not varies(y):
        canvas.remark(ax, f"constant at {y[0]:.6g}")
        return ax
    # Crop the tails, but widen the range by up to a fifth on each side to take in more runs.
    band = Band(dist)
    low, high = (band.quantile(level)[0] for level in (_CROPPED_TAIL, 1 - _CROPPED_TAIL))
    slack = (high - low) / 5 or np.inf
    low = np.clip(y.min(), low - slack, low)
    high = np.clip(y.max(), high, high + slack)
    edges = np.linspace(low, high, int(np.clip(1.5 * dist.held.count**0.5, 8, _MOST_BINS)) + 1)
    shares = np.histogram(y, edges, weights=dist.weights[dist.ran])[0]
    ax.stairs(shares / np.diff(edges), edges, fill=True, color="C0", alpha=0.4, label="runs")
    if dist.held.has_distribution and dist.ran.all() and dist.unexplained < _POOR_PREDICTOR:
        edges = np.linspace(low, high, _MOST_BINS + 1)
        shares = np.histogram(dist.values, edges, weights=dist.quadrature_weights)[0]
        density = shares / len(dist.values) / np.diff(edges)  # averaged over the replicates
        ax.plot((edges[1:] + edges[:-1]) / 2, density, "C1", label="predictor")
    ax.axvline(np.atleast_1d(result.mean.value)[column], color="k", linewidth=1, label="mean")
    for level, label in zip(RANGE, ("5% and 95%", None), strict=True):
        ax.axvline(band.quantile(level)[0], color="0.3", linewidth=1, linestyle=":", label=label)
    ax.locator_params(axis="x", nbins=5)
    events = (tail.forecast.event for tail in unwrap(result).tails if tail.aim.output == column)
    return mark_limits(ax, [limit for event in events for limit in (event.above, event.below)])


def mark_limits(ax: "Axes", limits: list[float]) -> "Axes":
    """Draw the finite `limits` on a plot of a distribution, and give it a legend."""
    for limit in filter(np.isfinite, dict.fromkeys(limits)):
        is_labelled = "limit" in ax.get_legend_handles_labels()[1]
        ax.axvline(limit, color="C3", linewidth=1.5, label=None if is_labelled else "limit")
    if ax.get_legend_handles_labels()[1]:
        canvas.add_legend(ax)
    return ax
