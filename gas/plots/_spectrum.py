"""The plot of the eigenvalues and Γ, from which a user judges how many directions are active.

Both come from sweeps: one-at-a-time steps from base points, whose difference quotients form the
matrix B. The eigenvalues are those of B Bᵀ, and Γ is measured along its eigenvectors.
"""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from gas._base.errors import AnalysisWarning
from gas._base.records import unwrap
from gas._base.text import plural
from gas._fitting.polynomial.surrogate import Surrogate
from gas._study.result import Analysis
from gas._subspace.bootstrap import bootstrap
from gas._subspace.subspace import Subspace, SubspaceRecord
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_DIRECTIONS = 20
_MOST_SWEPT_INPUTS = 1000  # with more, the predictor's spectrum takes too long for a plot
_ROUNDING = 1e-14  # a value below this share of the largest counts as zero
_RESAMPLED_DIRECTIONS = 64
_RESAMPLED_NUMBERS = 2**27  # entries of B in all resamples together, which takes a few seconds


def _intervals(subspace: SubspaceRecord) -> np.ndarray:
    """Return 95% intervals (m, 2) for up to 32 leading eigenvalues. If B was not kept, m is 0."""
    quotients = subspace.survey.quotients
    columns = None if quotients is None else quotients.columns()  # B as (d, base points, m2·k)
    if quotients is None or columns is None or columns.shape[1] < 2:
        return np.zeros((0, 2))
    columns *= np.sqrt(len(quotients.scales))  # outputs are summed, not averaged
    if len(columns) > _RESAMPLED_DIRECTIONS:
        # Resampling within the leading directions avoids a d × d eigenproblem each time. Failed
        # runs become zeros, so each input is scaled up by the share of its runs that succeeded.
        succeeded = (~np.isnan(columns)).mean(axis=(1, 2))
        leading = subspace.survey.eigenvectors[:, :_RESAMPLED_DIRECTIONS]
        projection = leading.T / np.sqrt(np.where(succeeded > 0, succeeded, 1.0))
        columns = np.tensordot(projection, np.nan_to_num(columns, copy=False), 1)
    n = int(np.clip(_RESAMPLED_NUMBERS // columns.size, 40, 200))
    resampled = bootstrap(columns, np.eye(len(columns)), n, 0, subspace.survey.missed)
    return resampled.eigenvalue_intervals[: _RESAMPLED_DIRECTIONS // 2]


def _eigenvalue_series(subspace: SubspaceRecord, count: int) -> tuple[str, np.ndarray]:
    """Return a label and the first `count` eigenvalues.

    Eigenvalues past the number of B's columns are zero for any model, so they become NaN.
    """
    quotients = subspace.survey.quotients
    values = subspace.survey.eigenvalues[:count]
    if quotients is None:
        return "eigenvalue, of the fit", values
    columns = quotients.f0.size * quotients.counts.shape[1]
    source = f", from {plural(len(quotients.f0), 'base point')}" if columns < count else ""
    return f"eigenvalue{source}", np.where(np.arange(count) < columns, values, np.nan)


def spectrum(result: Analysis | Surrogate | Subspace, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the eigenvalues and Γ on a log scale, with the active directions shaded.

    For an `Analysis` with a predictor and up to 1,000 inputs, they are those of
    ``predictor.subspace``. Pass ``result.subspace`` for the values from the model's runs.

    The first 20 directions are shown, or five more than the active ones. Values that are zero, to
    within rounding, are triangles on the bottom edge.

    Bars are 95% bootstrap intervals of the eigenvalues, where `Subspace.bootstrap` is available.
    They use a fixed seed and 200 resamples, or as few as 40 of a large B. Past 64 inputs B is
    resampled within its first 64 directions, which can narrow the bars of a flat spectrum.

    Parameters
    ----------
    result : Analysis, Surrogate or Subspace
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    subspace = canvas.subspace_of(result)
    ax = canvas.axes(ax)
    d = subspace.inputs.d
    if isinstance(result, Analysis) and result.predictor is not None and d <= _MOST_SWEPT_INPUTS:
        # The analysis has issued its warnings already.
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            subspace = unwrap(result.predictor.subspace.with_dim(subspace.dim))
        canvas.set_title(ax, "spectrum of the predictor")
    count = min(d, max(_SHOWN_DIRECTIONS, subspace.dim + 5))
    xlabel = "direction" if count == d else f"direction (first {count:,} of {d:,})"
    ax.set(xlim=(0.5, count + 0.5), xlabel=xlabel, ylabel="mean squared slope")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    series = [(*_eigenvalue_series(subspace, count), "C0", "o", "full")]
    if subspace.gammas is not None:
        series.append(("Γ", subspace.gammas[:count], "C1", "s", "none"))
    all_values = np.concatenate([values for _, values, *_ in series])
    top = all_values[np.isfinite(all_values)].max(initial=0.0)
    if not top > 0:
        ax.set_yticks([])
        canvas.remark(ax, "every eigenvalue is zero")
        return ax

    zero = top * _ROUNDING
    has_zeros = (all_values <= zero).any()
    bottom = all_values[all_values > zero].min() / (30 if has_zeros else 3)
    ax.set_yscale("log")
    ax.axvspan(0.5, subspace.dim + 0.5, color="0.5", alpha=0.15, linewidth=0, label="active")
    index = np.arange(1, count + 1)
    size = 6.0 if count <= 40 else 3.0
    for name, values, color, marker, fill in series:
        style: dict[str, Any] = {"color": color, "markersize": size, "lw": 1, "fillstyle": fill}
        ax.plot(index, np.where(values > zero, values, np.nan), marker=marker, label=name, **style)
        if (zeros := index[values <= zero]).size:
            ax.plot(zeros, np.full(len(zeros), bottom), "v", clip_on=False, **style)
    if has_zeros:
        ax.plot([], [], "v", color="0.4", label="zero, to rounding")  # only for the legend
    if len(intervals := _intervals(subspace)[:count]):
        nonzero = np.flatnonzero(subspace.survey.eigenvalues[: len(intervals)] > zero)
        low, high = np.maximum(intervals[nonzero], bottom).T
        ax.vlines(nonzero + 1, low, high, "C0", linewidth=4, alpha=0.45, label="95% interval")
        top = high.max(initial=top)
    ax.set_ylim(bottom, top * max(3.0, (top / bottom) ** 0.05))
    canvas.add_legend(ax)
    return ax
