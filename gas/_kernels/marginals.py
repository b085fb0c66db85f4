"""The map from scores to the user's units, one input at a time.

An input's score is its standard coordinate, after any correlation has been applied. A normal or
uniform input is an affine function of its score. For any other distribution, the quantile function
is looked up in a table of polynomial pieces, which is far quicker than SciPy's ``ppf``.
"""

from typing import NamedTuple

import numpy as np

from gas._kernels.jit import BY_ROW, FUSE, glue, kernel

MAX_SCORE = 8.5  # tables cover normal scores in [−MAX_SCORE, MAX_SCORE]
CELLS = 68  # equal cells of a table, each a quarter of a standard deviation wide
ORDER = 8  # coefficients of each polynomial piece


class Maps(NamedTuple):
    """The maps of d inputs.

    Input c is ``affine[0, c] + affine[1, c] * g(score)``, held within ``bounds[:, c]``.

    g is the identity where ``root[c]`` is negative. Otherwise it is piecewise polynomial: cell i
    of `CELLS` equal ones is node ``root[c] + i``; a node with a non-zero `child` is split in two
    at its middle, into nodes `child` and `child` + 1; and a leaf holds a polynomial on [−1, 1],
    highest power first.
    """

    affine: np.ndarray  # (2, d)
    bounds: np.ndarray  # (2, d)
    root: np.ndarray  # (d,) int64
    child: np.ndarray  # (nodes,) int64
    pieces: np.ndarray  # (nodes, ORDER)


@kernel(inline=True)
def clip(value: float, low: float, high: float) -> float:
    value = value if value > low else low
    return value if value < high else high


@kernel(FUSE)
def look_up(root: int, child: np.ndarray, pieces: np.ndarray, values: np.ndarray) -> None:
    """Replace the scores `values` (n,) by their values in the table that starts at node `root`."""
    for i in range(len(values)):
        position = clip((values[i] + MAX_SCORE) * (CELLS / (2 * MAX_SCORE)), 0.0, CELLS - 1e-13)
        cell = np.int64(position)
        node = np.uint64(root + cell)
        x = 2.0 * (position - cell) - 1.0
        while child[node]:
            upper = x >= 0.0
            node = np.uint64(child[node] + upper)
            x = 2.0 * x + (1.0 - 2.0 * upper)
        total = pieces[node, 0]
        for power in range(1, ORDER):
            total = total * x + pieces[node, power]
        values[i] = total


@kernel()
def scale_and_clip(loc: float, scale: float, low: float, high: float, values: np.ndarray) -> None:
    """Scale and shift `values` (n,), and clip them between `low` and `high`."""
    for i in range(len(values)):
        values[i] = clip(loc + scale * values[i], low, high)


@glue()
def column_to_user(maps: Maps, column: int, values: np.ndarray) -> None:
    """Replace the scores `values` (n,) of one input by its values."""
    if maps.root[column] >= 0:
        look_up(maps.root[column], maps.child, maps.pieces, values)
    loc = maps.affine[0, column]
    scale = maps.affine[1, column]
    scale_and_clip(loc, scale, maps.bounds[0, column], maps.bounds[1, column], values)


@glue(small=BY_ROW)
def to_user(maps: Maps, values: np.ndarray) -> None:
    """Replace the scores `values` (d, n) by points in the user's units."""
    for column in range(len(values)):
        column_to_user(maps, column, values[column])
