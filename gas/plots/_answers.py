"""Plots of the predictor's answers, and of how well it predicts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gas._analysis.answers.answers import margins
from gas._analysis.answers.indices import ranked
from gas._analysis.answers.summary import RANGE, usual_indices
from gas._analysis.predictor import PredictorRecord
from gas._analysis.result import Analysis, answering
from gas._base.curves import is_curve
from gas._base.records import unwrap
from gas._base.text import percent
from gas._base.values import varies
from gas._fitting.polynomial.surrogate import SHOWN_POINTS
from gas.plots._canvas import PLAIN, axes, labels, marker_area, output_column, remark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INPUTS, _BINS = 12, 60
_CROPPED = 0.005  # of each tail, unless runs lie just beyond
_FAIR_PREDICTOR = 0.1  # unexplained: a poorer one's own values say little of the output's


def _chosen(result: Any, output: Any, plot: str) -> tuple[PredictorRecord, int, str]:
    if not isinstance(result, Analysis):
        raise TypeError(f"result must be a gas.Analysis; got {type(result).__name__}")
    column, name = output_column(result, 0 if output is None else output)
    return answering(unwrap(result), f"plots.{plot}"), column, name


def _title(ax: "Axes", text: str) -> None:
    ax.set_title(text, fontsize="medium", **PLAIN)


def importance(
    result: Analysis, *, ax: "Axes | None" = None, output: int | str | None = None
) -> "Axes":
    """Plot the 12 largest total and first-order Sobol' indices, with 95% intervals.

    Parameters
    ----------
    result : Analysis
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    output : int or str, optional
        The position or name of the output to plot. By default the first, or the whole of a curve.

    Returns
    -------
    matplotlib.axes.Axes
    """
    predictor, column, name = _chosen(result, output, "importance")
    whole = output is None and is_curve(predictor.reduced.outputs)
    indices = usual_indices(predictor)
    if indices is None or (not whole and np.size(indices.total[0]) < np.size(result.mean.value)):
        indices = result.sobol_indices()
    if whole and indices.overall is not None:
        indices, name = indices.overall, "all outputs together"
    (names, total, first), ax = ranked(indices, column), axes(ax)
    places = np.arange(count := min(len(names), _INPUTS))
    for label, values, offset in (("total", total, -0.2), ("first-order", first, 0.2)):
        sizes, errors = values[:count, 0], np.abs(values[:count, 1:] - values[:count, :1]).T
        ax.barh(places + offset, sizes, 0.4, xerr=errors, label=label, error_kw={"lw": 1})
    ax.set_yticks(places, labels(names)[:count], fontsize="small", **PLAIN)
    margin = 0.6 + max(4 - count, 0) / 2
    ax.set_ylim(count - 1 + margin, -margin)
    ax.set_xlim(0, 1.05 * max(total[:count].max(), first[:count].max()) or 1.0)
    of = f"\n{count} of {len(names):,} inputs" * (count < len(names))
    ax.set_xlabel(f"share of the variance, with 95% intervals{of}", usetex=False)
    _title(ax, f"what drives {'the output' if name == 'output' else name}")
    ax.legend(loc="lower right", fontsize="small")
    if not total.any():
        remark(ax, "no input has any effect")
    return ax


def predictions(result: Analysis, *, ax: "Axes | None" = None, output: int | str = 0) -> "Axes":
    """Plot what the predictor gives for up to 2,000 runs, each held out, against their values.

    Parameters
    ----------
    result, ax, output
        As for `summary`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    (predictor, column, name), ax = _chosen(result, output, "predictions"), axes(ax)
    margin = margins(predictor)[column]
    actual, predicted = margin.seen[:SHOWN_POINTS], margin.held_out[margin.ran][:SHOWN_POINTS]
    area = marker_area(len(actual))
    ax.scatter(actual, predicted, area, "C0", alpha=0.5, linewidths=0, label="held-out runs")
    ends = [actual.min(), actual.max()]
    ax.plot(ends, ends, "0.3", linewidth=0.8, label="exact")
    ax.set_xlabel(f"actual {name}", **PLAIN)
    ax.set_ylabel("predicted, held out")
    ax.locator_params(nbins=5)
    _title(ax, f"the predictor leaves {percent(margin.unexplained)} unexplained")
    if not varies(actual[:, None])[0]:
        remark(ax, f"constant at {actual[0]:.6g}")
    return ax


def distribution(result: Analysis, *, ax: "Axes | None" = None, output: int | str = 0) -> "Axes":
    """Plot the output's density, by the predictor and by the runs, with its mean and 90% range.

    Parameters
    ----------
    result, ax, output
        As for `summary`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    (predictor, column, name), ax = _chosen(result, output, "distribution"), axes(ax)
    margin = margins(predictor)[column]
    ax.set_xlabel(name, **PLAIN)
    ax.set_yticks([])
    ax.set_ylabel("density")
    _title(ax, f"how {'the output' if name == 'output' else name} is spread")
    if not varies((seen := margin.seen)[:, None])[0]:
        remark(ax, f"constant at {seen[0]:.6g}")
        return ax
    low, high = (margin.quantile(level)[0] for level in (_CROPPED, 1 - _CROPPED))
    slack = (high - low) / 5 or np.inf
    low, high = np.clip(seen.min(), low - slack, low), np.clip(seen.max(), high, high + slack)
    edges = np.linspace(low, high, int(np.clip(1.5 * margin.held.count**0.5, 8, _BINS)) + 1)
    counts = np.histogram(seen, edges, weights=margin.weights[margin.ran])[0]
    ax.stairs(counts / np.diff(edges), edges, fill=True, color="C0", alpha=0.4, label="runs")
    if margin.held.has_distribution and margin.ran.all() and margin.unexplained < _FAIR_PREDICTOR:
        edges = np.linspace(low, high, _BINS + 1)
        shares = np.histogram(margin.values, edges, weights=margin.law_weights)[0]
        density = shares / len(margin.values) / np.diff(edges)
        ax.plot((edges[1:] + edges[:-1]) / 2, density, "C1", label="predictor")
    ax.axvline(np.atleast_1d(result.mean.value)[column], color="k", linewidth=1, label="mean")
    for level, label in zip(RANGE, ("5% and 95%", None), strict=True):
        ax.axvline(margin.quantile(level)[0], color="0.3", linewidth=1, linestyle=":", label=label)
    ax.locator_params(axis="x", nbins=5)
    ax.legend(loc="best", fontsize="small")
    return ax
