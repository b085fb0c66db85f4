"""Sufficient summary plots: the runs and the surrogate against the first active coordinates.

If the runs lie close to one curve or surface, those coordinates suffice to explain the output. See
R. D. Cook (1998), Regression Graphics, Wiley.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.checks import whole_number
from gas._base.curves import even_indices
from gas._base.records import unwrap
from gas._base.text import percent, plural
from gas._base.values import varies
from gas._fitting.polynomial.surrogate import (
    SHOWN_POINTS,
    Surrogate,
    SurrogateRecord,
    predict_active,
)
from gas._inputs.inputs import Inputs
from gas._runs.runs import Runs
from gas._study.result import Analysis
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.contour import ContourSet

_GRID = 121  # points along each axis, at which the surrogate is evaluated for its contours
_LABEL_SPACING = (0.13, 0.06)  # between contour labels, as shares of the axes' width and height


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
        By default, the axes of a new figure.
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
    column, name = canvas.output_column(result, output)
    w, y, label = _shown_runs(
        surrogate, unwrap(result).runs if isinstance(result, Analysis) else None, column
    )
    ax = canvas.axes(ax)
    draw = _draw_against_w1 if dim == 1 else _draw_against_w1_and_w2
    draw(ax, surrogate, w, y, column, name)
    if isinstance(result, Analysis):
        _mark_failures(ax, unwrap(result), column, dim)
    ax.set_xlabel(f"w1{label}")
    if not varies(y):
        canvas.remark(ax, f"constant at {y[0]:.6g}")
    return ax


def _are_possible(runs: Runs, inputs: Inputs) -> np.ndarray:
    """Whether each run is of these `inputs`, and so not of other ones or at another design."""
    at_fixed_values = (runs.x == inputs.support[0])[:, ~inputs.free].all(axis=1)
    return at_fixed_values & ~runs.has_role("outside")


def _shown_runs(
    surrogate: SurrogateRecord, runs: Runs | None, column: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """The coordinates and values of the runs to draw, and a remark if those are not all of them."""
    subspace = surrogate.subspace
    w = surrogate.shown_w
    y = surrogate.shown_y[:, column]
    total = surrogate.evaluations
    if (
        runs is not None and subspace.method != "samples"
    ):  # a table may have rows that were not used
        y = runs.values[:, column]
        rows = np.flatnonzero(~np.isnan(y) & _are_possible(runs, subspace.inputs))
        # Evenly spaced ranks keep the lowest and the highest run.
        total = len(rows)
        rows = rows[np.argsort(y[rows])[even_indices(len(rows), SHOWN_POINTS)]]
        w = subspace.inputs.standardize(runs.x[rows]) @ subspace.directions(w.shape[1])
        y = y[rows]
    w = w[~np.isnan(y)]
    y = y[~np.isnan(y)]
    return w, y, f"  ({len(y):,} of {total:,} runs)" if len(y) < total else ""


def _mark_failures(ax: "Axes", result: AnalysisRecord, column: int, dim: int) -> None:
    """Mark failed runs along the bottom edge if `dim` is 1, and otherwise at their w1 and w2."""
    if result.runs is None:
        return
    x = result.runs.x
    inputs = result.subspace.inputs
    # Only points inside the inputs' support have standard coordinates.
    inside = ((x >= inputs.support[0]) & (x <= inputs.support[1]) & np.isfinite(x)).all(axis=1)
    if not len(failed := x[np.isnan(result.runs.values[:, column]) & inside]):
        return
    w = inputs.to_standard(failed[:SHOWN_POINTS]) @ result.subspace.directions(dim)
    style: dict[str, Any] = {"color": "C3", "label": plural(len(failed), "failed run")}
    if dim == 1:
        ax.plot(w[:, 0], np.full(len(w), 0.02), "|", transform=ax.get_xaxis_transform(), **style)
    else:
        ax.plot(*w.T, "x", markersize=4, **style)
    canvas.add_legend(ax)


def _predicted(surrogate: SurrogateRecord, w: np.ndarray, column: int) -> np.ndarray:
    return predict_active(surrogate, w[:, : surrogate.subspace.dim])[:, column]


def _draw_against_w1(
    ax: "Axes", surrogate: SurrogateRecord, w: np.ndarray, y: np.ndarray, column: int, name: str
) -> None:
    """Draw the runs' values `y` (n,), and the surrogate, against the first column of `w`."""
    area = canvas.marker_area(len(y))
    dim = surrogate.subspace.dim
    ax.scatter(w[:, 0], y, area * 1.5, "C0", alpha=0.45, linewidths=0, label="runs")
    if dim == 1:
        grid = np.linspace(w[:, 0].min(), w[:, 0].max(), 2 * _GRID)
        ax.plot(grid, _predicted(surrogate, grid[:, None], column), "C1", label="surrogate")
    else:
        values = _predicted(surrogate, w, column)
        label = f"surrogate in {dim} directions"
        ax.scatter(w[:, 0], values, area / 3, "C1", linewidths=0, label=label)
    if not varies(y):  # automatic limits would magnify rounding errors
        half = abs(y[0]) / 2 or 1.0
        ax.set_ylim(y[0] - half, y[0] + half)
    ax.set_ylabel(name, **canvas.LITERAL)
    unexplained = percent(np.atleast_1d(surrogate.unexplained)[column])
    canvas.set_title(ax, f"the surrogate leaves {unexplained} unexplained")
    canvas.add_legend(ax, markerscale=float(np.sqrt(30 / area)))


def _inside_hull(points: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return whether each of `points` (n, 2) is in the convex hull of `w`, taken as a 48-gon."""
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    normals = np.array([np.cos(angles), np.sin(angles)])
    return (points @ normals <= (w @ normals).max(axis=0)).all(axis=1)


def _label_contours(ax: "Axes", lines: "ContourSet") -> None:
    """Write the contours' values where there is room. The colour bar marks them all."""
    placed: list[np.ndarray] = []
    for text in ax.clabel(lines, fontsize="small", inline=False):
        position = np.array(text.get_position()) / ax.viewLim.size
        crowded = any((np.abs(position - other) < _LABEL_SPACING).all() for other in placed)
        if crowded or len(text.get_text()) > 7:
            text.set_visible(False)
        else:
            text.set(rotation=0, bbox={"facecolor": "w", "linewidth": 0, "pad": 1, "alpha": 0.9})
            placed.append(position)


def _draw_against_w1_and_w2(
    ax: "Axes", surrogate: SurrogateRecord, w: np.ndarray, y: np.ndarray, column: int, name: str
) -> None:
    """Draw the runs at `w`, coloured by their values `y` (n,), and the surrogate's contours."""
    from matplotlib.patheffects import withStroke
    from matplotlib.ticker import MaxNLocator

    area = canvas.marker_area(len(y))
    dim = surrogate.subspace.dim
    ax.set_ylabel("w2" if dim > 1 else "w2 (inactive)")
    if not varies(y):
        ax.scatter(w[:, 0], w[:, 1], area, "0.6", linewidths=0)
        canvas.set_title(ax, name)
        return
    # A few extreme runs must not take up the whole colour scale.
    low, high = np.quantile(y, [0.01, 0.99], method="nearest")
    if not varies(np.array([low, high])):
        low = y.min()
        high = y.max()
    dots = ax.scatter(w[:, 0], w[:, 1], 1.5 * area, y, vmin=low, vmax=high, lw=0)
    extend = ("neither", "min", "max", "both")[int(y.min() < low) + 2 * int(y.max() > high)]
    bar = ax.figure.colorbar(dots, ax=ax, extend=extend)
    bar.set_label(name, **canvas.LITERAL)

    mesh = np.meshgrid(*np.linspace(w[:, :2].min(axis=0), w[:, :2].max(axis=0), _GRID).T)
    points = np.tile(w.mean(axis=0), (_GRID**2, 1))
    points[:, :2] = np.reshape(mesh, (2, -1)).T
    # The polynomial is not drawn where it would extrapolate.
    inside = _inside_hull(points[:, :2], w[:, :2])
    values = np.ma.masked_array(_predicted(surrogate, points, column), ~inside).reshape(_GRID, -1)
    ticks = np.asarray(MaxNLocator(7).tick_values(low, high))
    visible = values.compressed()
    lowest = max(low, visible.min(initial=high))
    highest = min(high, visible.max(initial=low))
    if not (levels := ticks[(ticks > lowest) & (ticks < highest)]).size:
        return
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # or the contours would crop the outermost runs
    lines = ax.contour(*mesh, values, levels, colors="k", linewidths=1, linestyles="solid")
    lines.set_path_effects([withStroke(linewidth=2.2, foreground="white")])
    bar.add_lines(lines)
    _label_contours(ax, lines)
    fixed = "" if dim <= 2 else " at the mean of w3" + (f" to w{dim}" if dim > 3 else "")
    canvas.set_title(ax, f"contours: surrogate{fixed}")
