"""Plots of a model whose outputs form a curve or field, with the outputs along the x axis."""

from typing import TYPE_CHECKING

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._answers.answer import RANGE
from gas._answers.indices import ranked
from gas._answers.selection import parts
from gas._base.checks import one_of
from gas._base.curves import is_curve, positions
from gas._base.records import wrap
from gas._base.text import percent
from gas._fitting.predictor import thinned_predictor
from gas._report.outputs import curve_shares, default_indices, typical_curves
from gas._study.result import Analysis
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_RUNS = 3
_SHOWN_INPUTS = 6
_DENSE_OUTPUTS = 1000  # with more outputs, single runs or a thick line would hide the band


def _draw_band(ax: "Axes", result: AnalysisRecord, x: np.ndarray) -> None:
    """Draw the mean, the 5% to 95% range and a few runs against the outputs' positions `x` (k,)."""
    y, source = typical_curves(result.surrogate, result.predictor)
    quantile = np.nanquantile if np.isnan(y).any() else np.quantile  # the latter is much faster
    low, high = quantile(y, RANGE, axis=0)
    ax.fill_between(x, low, high, alpha=0.3, linewidth=0, label=f"5% to 95%{source}")
    is_dense = len(x) > _DENSE_OUTPUTS
    if not is_dense:
        runs = result.surrogate.shown_y[:_SHOWN_RUNS]
        ax.plot(x, runs.T, "0.5", linewidth=0.5)[0].set_label("some runs")
    ax.plot(x, result.mean.value, "C0", linewidth=0.4 if is_dense else 1.5, label="mean")
    canvas.set_title(ax, "the outputs")


def _draw_importance(ax: "Axes", result: AnalysisRecord, x: np.ndarray) -> None:
    """Draw the leading inputs' total Sobol' indices, with gaps where an output is constant."""
    # If there are no usual indices, the public method raises an error that says why.
    indices = default_indices(result.predictor) or wrap(result).sobol_indices()
    assert result.predictor is not None and indices.overall is not None
    x = x[thinned_predictor(result.predictor)[1]]
    labels = canvas.input_labels(result, indices.names)
    varying = indices.total_interval[:, 1].any(axis=0)
    for name in ranked(indices.overall, 0)[0][:_SHOWN_INPUTS]:
        j = indices.names.index(name)
        total = np.where(varying, indices.total[j], np.nan)
        # The space keeps a label that starts with an underscore in the legend.
        (line,) = ax.plot(x, total, linewidth=1.2, label=f" {labels[name]}")
        low, high = np.where(varying, indices.total_interval[j], np.nan)
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(ylim=(0, None), ylabel="total Sobol' index")
    canvas.set_title(ax, "what drives each output")


def _draw_error(ax: "Axes", result: AnalysisRecord, x: np.ndarray) -> None:
    """Draw the share of each output's variance that the surrogate and the predictor miss."""
    shares = curve_shares(result.surrogate)
    for name, fit in (("surrogate", result.surrogate), ("predictor", result.predictor)):
        if fit is not None:
            errors = np.where(shares > 0, np.maximum(fit.unexplained, 1e-12), np.nan)
            label = f"{name}: {percent(fit.unexplained @ shares)} in all"
            ax.plot(x, errors, linewidth=1, label=label)
    ax.set_yscale("log" if shares.max() > 0 else "linear")
    canvas.set_title(ax, "share of the variance left unexplained")


_KINDS = {"band": _draw_band, "importance": _draw_importance, "error": _draw_error}


def curve(result: Analysis, *, ax: "Axes | None" = None, show: str = "band") -> "Axes":
    """Plot along the outputs: against the numbers in their names, or else in their order.

    Parameters
    ----------
    result : Analysis
        If it has several curves or scalars, the first curve is drawn. `select` picks another.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.
    show : {"band", "importance", "error"}
        The mean and the 5% to 95% range; the six leading inputs' total Sobol' indices, at up to
        256 outputs; or what the fits leave unexplained.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draw = _KINDS[one_of("show", show, tuple(_KINDS))]
    record = canvas.analysis_of(result)
    record = next((part for part in parts(record) if is_curve(part.subspace.outputs)), record)
    if len(names := record.subspace.outputs or ()) < 2:
        raise ValueError("a curve needs several outputs, and this result has one")
    x = positions(names)
    ax = canvas.axes(ax)
    if x is None or not (np.diff(x) > 0).all():
        x = np.arange(1.0, len(names) + 1)
    if x[0] > 0 and x[-1] > 100 * x[0] and np.median(x) < x[-1] / 5:  # roughly geometric spacing
        ax.set_xscale("log")
    draw(ax, record, x)
    first, *_, last = canvas.short_labels(names)
    ax.set_xlabel(f"{first} to {last}", **canvas.LITERAL)
    for text in canvas.add_legend(ax).get_texts():
        text.set(**canvas.LITERAL)
    return ax
