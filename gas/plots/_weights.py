"""The plot of the inputs' weights in the active directions."""

from typing import TYPE_CHECKING

import numpy as np

from gas._base.text import percent
from gas._fitting.polynomial.surrogate import Surrogate
from gas._study.result import Analysis
from gas._subspace.subspace import Subspace
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_DIRECTIONS = 4


def weights(result: Analysis | Surrogate | Subspace, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each input's weight in the active directions, as bars by name.

    At most four directions are shown. There is room for 20 inputs, or for 12 with more than two
    directions. If there are more inputs, those with the largest weights are shown, largest first.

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
    basis = subspace.basis[:, :_SHOWN_DIRECTIONS]
    d, count = basis.shape
    most = 20 if count <= 2 else 12
    squares = (basis**2).mean(axis=1)
    rows = np.arange(d) if d <= most else np.argsort(-squares, kind="stable")[:most]
    places = np.arange(len(rows))
    height = 0.8 / count
    for k in range(count):
        ax.barh(places + (k - (count - 1) / 2) * height, basis[rows, k], height, label=f"w{k + 1}")
    for place in places[1::2]:  # shade every other input
        ax.axhspan(place - 0.5, place + 0.5, color="0.5", alpha=0.08, linewidth=0, zorder=0)
    ax.axvline(0, color="0.3", linewidth=0.8)
    labels = canvas.short_labels(subspace.inputs.names)
    canvas.label_bars(ax, [labels[row] for row in rows], margin=0.5)
    limit = 1.08 * np.abs(basis[rows]).max()
    ax.set_xlim(-limit, limit)

    label = "weight in w1" if count == 1 else "weight"
    if count < subspace.dim:
        label += f" in the first {count} of {subspace.dim:,} directions"
    if d > most:
        label += f"\n{most} of {d:,} inputs: {percent(squares[rows].sum())} of the squared weight"
    ax.set_xlabel(label)
    if count > 1:
        above_axes = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
        canvas.add_legend(ax, ncols=count, frameon=False, columnspacing=1, **above_axes)
    if not subspace.survey.eigenvalues.any():
        canvas.remark(ax, "every eigenvalue is zero,\nso the weights mean nothing")
    return ax
