"""The plot of the inputs' weights in the active directions."""

from typing import TYPE_CHECKING

import numpy as np

from gas._analysis.result import Analysis
from gas._base import text
from gas._fitting.polynomial.surrogate import Surrogate
from gas._subspace.subspace import Subspace
from gas.plots._canvas import PLAIN, axes, labels, remark, subspace_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIRECTIONS = 4


def weights(result: Analysis | Surrogate | Subspace, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each input's weight in the active directions, as bars by name.

    At most four directions are shown. Up to 20 inputs appear in their own order, or 12 with more
    than two directions; of more inputs, that many of the heaviest appear, heaviest first.

    Parameters
    ----------
    result : Analysis, Surrogate or Subspace
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    subspace = subspace_of(result)
    ax = axes(ax)
    basis = subspace.basis[:, :_DIRECTIONS]
    d, count = basis.shape
    most = 20 if count <= 2 else 12
    squares = (basis**2).mean(axis=1)
    rows = np.arange(d) if d <= most else np.argsort(-squares, kind="stable")[:most]
    places, height = np.arange(len(rows)), 0.8 / count
    for k in range(count):
        ax.barh(places + (k - (count - 1) / 2) * height, basis[rows, k], height, label=f"w{k + 1}")
    for place in places[1::2]:
        ax.axhspan(place - 0.5, place + 0.5, color="0.5", alpha=0.08, linewidth=0, zorder=0)
    ax.axvline(0, color="0.3", linewidth=0.8)
    names = labels(subspace.inputs.names)
    ax.set_yticks(places, [names[row] for row in rows], fontsize="small", **PLAIN)
    margin = 0.5 + max(4 - len(rows), 0) / 2  # keeps one or two bars from filling the axes
    ax.set_ylim(len(rows) - 1 + margin, -margin)
    limit = 1.08 * np.abs(basis[rows]).max()
    ax.set_xlim(-limit, limit)

    label = "weight in w1" if count == 1 else "weight"
    if count < subspace.dim:
        label += f" in the first {count} of {subspace.dim:,} directions"
    if d > most:
        share = text.percent(squares[rows].sum())
        label += f"\n{most} of {d:,} inputs: {share} of the squared weight"
    ax.set_xlabel(label)
    if count > 1:
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=count,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            columnspacing=1,
        )
    if not subspace.survey.eigenvalues.any():
        remark(ax, "every eigenvalue is zero,\nso the weights mean nothing")
    return ax
