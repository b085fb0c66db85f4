"""Finding where an output jumps along one input, as it does at a switch in a model.

A smooth fit spreads the error of a jump over all its surroundings. So each jump becomes a further
coordinate of a view, which is −1 on one side and 1 on the other. A Gaussian process then learns
from that coordinate's length scale how much the two sides have in common.

A jump is sought between each pair of runs that are neighbours along an input. Its score is the
squared t statistic of its indicator s as a regressor of the process: (sᵀK⁻¹y)² / sᵀK⁻¹s, over the
overall variance. Cumulative sums in the order of the input give the scores of all places at once.
The best place may be a few runs off, so it is then moved to where the likelihood is highest.
"""

from typing import NamedTuple

import numpy as np

from gas._base.algebra.serial import precision
from gas._fitting.ensemble.likelihood import Likelihood

_SEARCHED_INPUTS = 8  # those with the shortest length scales, which a jump shortens
_LEAST_SIDE = 4  # runs; fewer are more likely outliers than a jump
_MOVES = (16, 8, 4, 2, 1)  # `settled` tries moving a jump past this many runs, each way


class Jump(NamedTuple):
    """A jump along one input, somewhere between two of its values in the user's units."""

    column: int
    low: float
    high: float


def likeliest_jump(
    fit: Likelihood, columns: np.ndarray, x: np.ndarray, known: list[Jump], threshold: float
) -> Jump | None:
    """The jump that would improve `fit` most, or None if no score exceeds `threshold`.

    The `known` jumps are passed over. The first coordinates of the fit are the inputs at
    `columns`, and `x` (d, n) holds its runs.
    """
    inverse = precision(fit.inverse_factor)
    best = threshold
    found = None
    inverse_lengths = fit.covariance.inverse_lengths[: len(columns)]
    leading = columns[np.argsort(-inverse_lengths, kind="stable")[:_SEARCHED_INPUTS]]
    for column in dict.fromkeys([*leading.tolist(), *(jump.column for jump in known)]):
        order = np.argsort(x[column], kind="stable")
        values = x[column, order]
        ordered = inverse[np.ix_(order, order)]
        norms = np.cumsum(2 * np.tril(ordered).sum(axis=1) - np.diag(ordered))
        scores = np.cumsum(fit.alpha[order]) ** 2 / np.maximum(norms * fit.variance, 1e-300)
        allowed = np.append(np.diff(values) > 0, False) & (norms > 0)
        allowed[: _LEAST_SIDE - 1] = allowed[-_LEAST_SIDE:] = False
        allowed &= ~np.isin(values, [jump.low for jump in known if jump.column == column])
        if (scores := scores * allowed).max() > best:
            best = scores.max()
            place = scores.argmax()
            found = Jump(column, values[place], values[place + 1])
    return found


def settled(jump: Jump, fit: Likelihood, row: int, x: np.ndarray) -> Jump:
    """The nearby place of a `jump` that is likeliest, for a `fit` with it as coordinate `row`."""
    values = np.unique(x[jump.column])
    place = int(np.searchsorted(values, jump.low))
    loss = fit.loss
    for move in np.repeat(_MOVES, 2) * np.resize([1, -1], 2 * len(_MOVES)):
        if 0 <= place + move < len(values) - 1:
            u = fit.u.copy()
            u[row] = np.where(x[jump.column] > values[place + move], 1.0, -1.0)
            if (moved := Likelihood(fit.covariance, u, fit.y).loss) < loss:
                place = place + move
                loss = moved
    return Jump(jump.column, values[place], values[place + 1])


def enclosing_jumps(x: np.ndarray, y: np.ndarray, columns: np.ndarray, most: int) -> list[Jump]:
    """The faces of a box, outside which `y` (n,) has one value that it never has inside.

    Such an output is constant, often zero, unless several inputs are each within a limit. No one of
    those limits explains much, so `likeliest_jump` would miss some. The result is empty if it would
    take over `most` faces to separate the runs `x` (d, n).
    """
    levels, counts = np.unique(y, return_counts=True)
    outside = y == levels[counts.argmax()]
    if min(outside.sum(), (~outside).sum()) < _LEAST_SIDE:
        return []
    # Each input has two faces, which are upper limits of the input and of its negative.
    signed = np.vstack([x[columns], -x[columns]])
    limits = signed[:, ~outside].max(axis=1)
    beyond = (signed > limits[:, None]) & outside
    faces: list[int] = []
    while (left := outside & ~beyond[faces].any(axis=0)).any():
        excluded = (beyond & left).sum(axis=1)
        if len(faces) == most or excluded.max() < _LEAST_SIDE:
            return []
        faces.append(int(excluded.argmax()))
    jumps = []
    for face in faces:
        # Only a run that no other face excludes shows how far out this one may lie.
        alone = beyond[face] & (beyond[faces].sum(axis=0) == 1)
        ends = np.array([limits[face], signed[face, alone if alone.any() else beyond[face]].min()])
        ends = ends if face < len(columns) else -ends[::-1]
        jumps.append(Jump(columns[face % len(columns)], *ends))
    return jumps
