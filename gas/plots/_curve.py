"""Plots along the outputs of a curve or field."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.answers.indices import ranked
from gas._analysis.answers.summary import RANGE, curve_shares, typical_curves, usual_indices
from gas._analysis.predictor import sketch
from gas._analysis.result import Analysis
from gas._base.checks import one_of
from gas._base.curves import positions
from gas._base.records import unwrap, wrap
from gas._base.text import percent
from gas.plots._canvas import PLAIN, axes, labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RUNS, _INPUTS = 3, 6
_SMOOTH_OUTPUTS = 1000  # past these, single runs would hide the band


def _band(ax: "Axes", result: AnalysisRecord, x: np.ndarray) -> None:
    y, among = typical_curves(result.surrogate, result.predictor)
    low, high = (np.nanquantile if np.isnan(y).any() else np.quantile)(y, RANGE, axis=0)
    ax.fill_between(x, low, high, alpha=0.3, linewidth=0, label=f"5% to 95%{among}")
    if len(x) <= _SMOOTH_OUTPUTS:
        runs = result.surrogate.shown_y[:_RUNS]
        ax.plot(x, runs.T, "0.5", linewidth=0.5)[0].set_label("some runs")
    ax.plot(
        x,
        result.mean.value,
        "C0",
        linewidth=1.5 if len(x) <= _SMOOTH_OUTPUTS else 0.4,
        label="mean",
    )
    ax.set_title("the outputs", fontsize="medium")


def _importance(ax: "Axes", result: AnalysisRecord, x: np.ndarray) -> None:
    indices = usual_indices(result.predictor) or wrap(result).sobol_indices()
    assert result.predictor is not None and indices.overall is not None
    x, names = x[sketch(result.predictor)[1]], ranked(indices.overall, 0)[0][:_INPUTS]
    varying = indices.total_interval[:, 1].any(axis=0)
    for name, label in zip(names, labels(names), strict=True):
        total = np.where(varying, indices.total[j := indices.names.index(name)], np.nan)
        (line,) = ax.plot(x, total, linewidth=1.2, label=f" {label}")  # a leading _ would hide it
        low, high = np.where(varying, indices.total_interval[j], np.nan)
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylim(0, None)
    ax.set_ylabel("total Sobol' index")
    ax.set_title("what drives each output", fontsize="medium")


def _error(ax: "Axes", result: AnalysisRecord, x: np.ndarray) -> None:
    shares = curve_shares(result.surrogate)
    for label, fit in (("surrogate", result.surrogate), ("predictor", result.predictor)):
        if fit is not None:
            errors = np.where(shares > 0, np.maximum(fit.unexplained, 1e-12), np.nan)
            ax.plot(
                x, errors, linewidth=1, label=f"{label}: {percent(fit.unexplained @ shares)} in all"
            )
    ax.set_yscale("log" if shares.max() > 0 else "linear")
    ax.set_title("share of the variance left unexplained", fontsize="medium")


_KINDS = {"band": _band, "importance": _importance, "error": _error}


def curve(result: Analysis, *, ax: "Axes | None" = None, show: str = "band") -> "Axes":
    """Plot along the outputs: against the numbers in their names, or else in their order.

    Parameters
    ----------
    result : Analysis
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    show : {"band", "importance", "error"}
        The mean and the 5% to 95% range; the six leading inputs' total Sobol' indices, at up to
        256 outputs; or what the fits leave unexplained.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draw: Any = _KINDS[one_of("show", show, tuple(_KINDS))]
    if not isinstance(result, Analysis):
        raise TypeError(f"result must be a gas.Analysis; got {type(result).__name__}")
    if len(names := unwrap(result).subspace.outputs or ()) < 2:
        raise ValueError("a curve needs several outputs, and this result has one")
    x, ax = positions(names), axes(ax)
    if x is None or not (np.diff(x) > 0).all():
        x = np.arange(1.0, len(names) + 1)
    if x[0] > 0 and x[-1] > 100 * x[0] and np.median(x) < x[-1] / 5:  # as frequencies are spaced
        ax.set_xscale("log")
    draw(ax, unwrap(result), x)
    ax.set_xlabel(" to ".join(labels([names[0], names[-1]])), **PLAIN)
    for text in ax.legend(loc="best", fontsize="small").get_texts():
        text.set(**PLAIN)
    return ax
