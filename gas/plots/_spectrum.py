"""The plot of the eigenvalues and Γ."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from gas._analysis.result import Analysis
from gas._base import text
from gas._base.errors import AnalysisWarning
from gas._base.records import unwrap
from gas._fitting.polynomial.surrogate import Surrogate
from gas._subspace.bootstrap import bootstrap
from gas._subspace.subspace import Subspace, SubspaceRecord
from gas.plots._canvas import axes, remark, subspace_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = 20
_MOST_SWEPT = 1000  # inputs, past which sweeping the predictor takes too long for a plot
_ROUNDING = 1e-14  # of the largest value
_RESAMPLED_DIRECTIONS = 64
_RESAMPLED_NUMBERS = 2**27  # in all resamples together, which keeps a plot to seconds


def _intervals(subspace: SubspaceRecord) -> np.ndarray | None:
    """95% intervals (at most 32, 2) for the leading eigenvalues, if B was kept."""
    quotients = subspace.survey.quotients
    columns = None if quotients is None else quotients.columns()
    if quotients is None or columns is None or columns.shape[1] < 2:
        return None
    columns *= np.sqrt(len(quotients.scales))  # outputs are summed, not averaged
    if len(columns) > _RESAMPLED_DIRECTIONS:
        # Resampling within the leading directions spares a d × d eigenproblem each time.
        ran = (~np.isnan(columns)).mean(axis=(1, 2))
        leading = subspace.survey.eigenvectors[:, :_RESAMPLED_DIRECTIONS]
        scaled = leading.T / np.sqrt(np.where(ran > 0, ran, 1.0))
        columns = np.tensordot(scaled, np.nan_to_num(columns, copy=False), 1)
    n = int(np.clip(_RESAMPLED_NUMBERS // columns.size, 40, 200))
    found = bootstrap(columns, np.eye(len(columns)), n, seed=0)
    return found.eigenvalue_intervals[: _RESAMPLED_DIRECTIONS // 2]


def _eigenvalue_label(subspace: SubspaceRecord, count: int) -> str:
    """Name the source if it makes some of `count` eigenvalues zero, whatever the model."""
    quotients = subspace.survey.quotients
    if quotients is None:
        return "eigenvalue, of the fit"
    if quotients.f0.size * quotients.counts.shape[1] >= count:
        return "eigenvalue"
    return f"eigenvalue, from {text.plural(len(quotients.f0), 'base point')}"


def _measured(subspace: SubspaceRecord) -> np.ndarray:
    """The eigenvalues, with NaN for those that are zero only for want of base points."""
    quotients, values = subspace.survey.quotients, subspace.survey.eigenvalues
    columns = len(values) if quotients is None else quotients.f0.size * quotients.counts.shape[1]
    return np.where(np.arange(len(values)) < columns, values, np.nan)


def spectrum(result: Analysis | Surrogate | Subspace, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the eigenvalues and Γ on a log scale, with the active directions shaded.

    For an `Analysis` with a predictor and up to 1,000 inputs, they are those of
    ``predictor.subspace``. Pass ``result.subspace`` for those of the model's own few sweeps.

    The first 20 directions are shown, or five more than the active ones. Values that are zero, to
    within rounding, are triangles on the bottom edge.

    Bars are 95% bootstrap intervals of the eigenvalues, where `Subspace.bootstrap` is available.
    They use a fixed seed and 200 resamples, or as few as 40 of a large B. Past 64 inputs B is
    resampled within its first 64 directions, which can narrow the bars of a flat spectrum.

    Parameters
    ----------
    result : Analysis, Surrogate or Subspace
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    subspace, ax = subspace_of(result), axes(ax)
    d = subspace.inputs.d
    if isinstance(result, Analysis) and result.predictor is not None and d <= _MOST_SWEPT:
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):  # given before
            subspace = unwrap(result.predictor.subspace.with_dim(subspace.dim))
        ax.set_title("spectrum of the predictor", fontsize="medium")
    count = min(d, max(_SHOWN, subspace.dim + 5))
    index = np.arange(1, count + 1)
    ax.set_xlim(0.5, count + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlabel("direction" if count == d else f"direction (first {count:,} of {d:,})")
    ax.set_ylabel("mean squared slope")
    kinds = (
        (_eigenvalue_label(subspace, count), _measured(subspace), "C0", "o"),
        ("Γ", subspace.gammas, "C1", "s"),
    )
    series = [(name, v[:count], colour, mark) for name, v, colour, mark in kinds if v is not None]
    every = np.concatenate([np.zeros(1), *(values for _, values, *_ in series)])
    top = every[np.isfinite(every)].max()
    if not top > 0:
        ax.set_yticks([])
        remark(ax, "every eigenvalue is zero" if series else "this method gives no spectrum")
        return ax

    zero = top * _ROUNDING
    least = every[every > zero].min()
    zeros = bool((every[1:] <= zero).any())
    bottom = least / (30 if zeros else 3)
    ax.set_yscale("log")
    ax.axvspan(0.5, subspace.dim + 0.5, color="0.5", alpha=0.15, linewidth=0, label="active")
    size = 6.0 if count <= 40 else 3.0
    for name, values, colour, marker in series:
        style: dict[str, Any] = {"color": colour, "markersize": size, "linewidth": 1}
        style["fillstyle"] = "full" if marker == "o" else "none"
        ax.plot(index, np.where(values > zero, values, np.nan), marker=marker, label=name, **style)
        if (lost := index[values <= zero]).size:
            ax.plot(lost, np.full(len(lost), bottom), "v", clip_on=False, **style)
    if zeros:
        ax.plot([], [], "v", color="0.4", label="zero, to rounding")
    if (intervals := _intervals(subspace)) is not None:
        kept = np.flatnonzero(subspace.survey.eigenvalues[: min(count, len(intervals))] > zero)
        low, high = np.maximum(intervals[kept], bottom).T
        ax.vlines(kept + 1, low, high, "C0", linewidth=4, alpha=0.45, label="95% interval")
        top = high.max(initial=top)
    ax.set_ylim(bottom, top * max(3.0, (top / bottom) ** 0.05))
    ax.legend(loc="best", fontsize="small")
    return ax
