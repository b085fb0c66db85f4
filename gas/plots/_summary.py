"""Sufficient summary plots: the runs and the surrogate against the first active coordinates."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.result import Analysis
from gas._base.checks import whole_number
from gas._base.records import unwrap
from gas._base.text import percent, plural
from gas._base.values import varies
from gas._fitting.polynomial.surrogate import (
    SHOWN_POINTS,
    Surrogate,
    SurrogateRecord,
    predict_active,
)
from gas.plots._canvas import PLAIN, axes, marker_area, output_column, remark

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.contour import ContourSet

_GRID = 121


def summary(
    result: Analysis | Surrogate,
    *,
    ax: "Axes | None" = None,
    dim: int | None = None,
    output: int | str = 0,
) -> "Axes":
    """Plot up to 2,000 of the model's runs, and the surrogate, against w1 or against w1 and w2.

    Against w1, the surrogate is a curve if it has one direction, and otherwise its prediction for
    each run. Against w1 and w2, the runs are coloured by value and the surrogate is drawn as
    contours, with any further active coordinates held at their means. Failed runs are red.

    Parameters
    ----------
    result : Analysis or Surrogate
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    dim : {1, 2}, optional
        How many coordinates to plot against. By default 2, unless only one is active.
    output : int or str
        The position or name of the output to plot, if the model has several.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(result, Analysis | Surrogate):
        raise TypeError(
            "a summary plot needs runs, so result must be a gas.Analysis or a Surrogate, such as "
            f"gas.fit_surrogate(model, subspace) returns; got {type(result).__name__}"
        )
    surrogate = unwrap(result.surrogate if isinstance(result, Analysis) else result)
    dim = min(surrogate.subspace.dim, 2) if dim is None else whole_number("dim", dim, 1, 2)
    if dim > surrogate.shown_w.shape[1]:
        raise ValueError("dim=2 needs two directions, but this result has only one; use dim=1")
    (column, name), ax = output_column(result, output), axes(ax)
    (_against_one if dim == 1 else _against_two)(ax, surrogate, column, name)
    if isinstance(result, Analysis):
        _mark_failures(ax, unwrap(result), column, dim)
    ax.set_xlabel("w1")
    if not varies(surrogate.shown_y)[column]:
        remark(ax, f"constant at {_runs(surrogate, column)[1][0]:.6g}")
    return ax


def _runs(surrogate: SurrogateRecord, column: int) -> tuple[np.ndarray, np.ndarray]:
    w, y = surrogate.shown_w, surrogate.shown_y
    has = ~np.isnan(y[:, column])
    return w[has], y[has, column]


def _mark_failures(ax: "Axes", result: AnalysisRecord, column: int, dim: int) -> None:
    """Mark failed runs where they lie, or along the bottom edge if there is no axis for that."""
    if result.runs is None:
        return
    (x, y), inputs = (result.runs.x, result.runs.y), result.subspace.inputs
    inside = ((x >= inputs.support[0]) & (x <= inputs.support[1]) & np.isfinite(x)).all(axis=1)
    if not len(failed := x[np.isnan(y.reshape(len(x), -1)[:, column]) & inside]):
        return
    w = inputs.to_standard(failed[:SHOWN_POINTS]) @ result.subspace.directions(dim)
    style: dict[str, Any] = {"color": "C3", "label": plural(len(failed), "failed run")}
    if dim == 1:
        ax.plot(w[:, 0], np.full(len(w), 0.02), "|", transform=ax.get_xaxis_transform(), **style)
    else:
        ax.plot(*w.T, "x", markersize=4, **style)
    ax.legend(loc="best", fontsize="small")


def _predicted(surrogate: SurrogateRecord, w: np.ndarray, column: int) -> np.ndarray:
    return predict_active(surrogate, w[:, : surrogate.subspace.dim])[:, column]


def _against_one(ax: "Axes", surrogate: SurrogateRecord, column: int, name: str) -> None:
    w, y = _runs(surrogate, column)
    area, dim = marker_area(len(y)), surrogate.subspace.dim
    ax.scatter(w[:, 0], y, area * 1.5, "C0", alpha=0.45, linewidths=0, label="runs")
    if dim == 1:
        grid = np.linspace(w[:, 0].min(), w[:, 0].max(), 2 * _GRID)
        ax.plot(grid, _predicted(surrogate, grid[:, None], column), "C1", label="surrogate")
    else:
        values = _predicted(surrogate, w, column)
        label = f"surrogate in {dim} directions"
        ax.scatter(w[:, 0], values, area / 3, "C1", linewidths=0, label=label)
    if not varies(y[:, None])[0]:  # or the axis would magnify rounding
        half = abs(y[0]) / 2 or 1.0
        ax.set_ylim(y[0] - half, y[0] + half)
    ax.set_ylabel(name, **PLAIN)
    left_out = percent(np.atleast_1d(surrogate.unexplained)[column])
    ax.set_title(f"the surrogate leaves {left_out} unexplained", fontsize="medium", usetex=False)
    ax.legend(loc="best", fontsize="small", markerscale=float(np.sqrt(30 / area)))


def _among(points: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Whether each of `points` (n, 2) is inside a polygon drawn tightly around the runs `w`."""
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    normals = np.array([np.cos(angles), np.sin(angles)])
    return (points @ normals <= (w @ normals).max(axis=0)).all(axis=1)


def _label(ax: "Axes", lines: "ContourSet") -> None:
    """Write the contours' values where there is room. The colour bar marks them all."""
    taken: list[np.ndarray] = []
    for text in ax.clabel(lines, fontsize="small", inline=False):
        place = np.array(text.get_position()) / ax.viewLim.size
        crowded = any((np.abs(place - other) < (0.13, 0.06)).all() for other in taken)
        if crowded or len(text.get_text()) > 7:
            text.set_visible(False)
        else:
            text.set(rotation=0, bbox={"facecolor": "w", "linewidth": 0, "pad": 1, "alpha": 0.9})
            taken.append(place)


def _against_two(ax: "Axes", surrogate: SurrogateRecord, column: int, name: str) -> None:
    from matplotlib.patheffects import withStroke
    from matplotlib.ticker import MaxNLocator

    (w, y), dim = _runs(surrogate, column), surrogate.subspace.dim
    ax.set_ylabel("w2" if dim > 1 else "w2 (inactive)")
    if not varies(y[:, None])[0]:
        ax.scatter(w[:, 0], w[:, 1], marker_area(len(y)), "0.6", linewidths=0)
        ax.set_title(name, fontsize="medium", **PLAIN)
        return
    # A few extreme runs must not take up the whole colour scale.
    low, high = np.quantile(y, [0.01, 0.99], method="nearest")
    if not varies(np.array([[low], [high]]))[0]:
        low, high = y.min(), y.max()
    dots = ax.scatter(w[:, 0], w[:, 1], 1.5 * marker_area(len(y)), y, vmin=low, vmax=high, lw=0)
    extend = ("neither", "min", "max", "both")[int(y.min() < low) + 2 * int(y.max() > high)]
    bar = ax.figure.colorbar(dots, ax=ax, extend=extend)
    bar.set_label(name, **PLAIN)

    mesh = np.meshgrid(*np.linspace(w[:, :2].min(axis=0), w[:, :2].max(axis=0), _GRID).T)
    points = np.tile(w.mean(axis=0), (_GRID**2, 1))
    points[:, :2] = np.reshape(mesh, (2, -1)).T
    # Away from the runs a polynomial means nothing.
    inside = _among(points[:, :2], w[:, :2])
    values = np.ma.masked_array(_predicted(surrogate, points, column), ~inside)
    ticks, seen = np.asarray(MaxNLocator(7).tick_values(low, high)), values.compressed()
    above, below = max(low, seen.min(initial=high)), min(high, seen.max(initial=low))
    if not (levels := ticks[(ticks > above) & (ticks < below)]).size:
        return
    limits = ax.get_xlim(), ax.get_ylim()
    lines = ax.contour(
        *mesh, values.reshape(_GRID, _GRID), levels, colors="k", linewidths=1, linestyles="solid"
    )
    ax.set(xlim=limits[0], ylim=limits[1])  # contours would crop the outermost runs
    lines.set_path_effects([withStroke(linewidth=2.2, foreground="white")])
    bar.add_lines(lines)
    _label(ax, lines)
    held = "" if dim <= 2 else " at the mean of w3" + (f" to w{dim}" if dim > 3 else "")
    ax.set_title(f"contours: surrogate{held}", fontsize="medium")
