"""Tabulating a quantile function as a piecewise polynomial, which the kernels can evaluate.

The range of normal scores is cut into equal cells, and the function is interpolated at Chebyshev
points in each. The first `ORDER` terms of the series are kept, and the rest estimate the error. A
cell whose error is too large is halved, so each starting cell is the root of a binary tree.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from gas._kernels.marginals import CELLS, MAX_SCORE, ORDER, look_up

_NODES = 11  # Chebyshev points in each cell
_MAX_DEPTH = 40  # halvings of a cell
_MAX_PIECES = 2**17
_RELATIVE_TOLERANCE = 2e-14  # an error this small, relative to the values, is rounding
_NOISE_IN_PROBABILITY = 1e-10  # a smaller error that halving does not reduce is taken for noise


@dataclass(frozen=True, eq=False)
class QuantileTable:
    """A value as a function of its normal score, in the layout that `Maps` describes."""

    child: np.ndarray  # (nodes,): the first of a node's two children, or 0 for a leaf
    pieces: np.ndarray  # (nodes, ORDER): polynomial coefficients, highest power first
    error: float  # the largest estimated error, as a difference in probability

    def value(self, scores: np.ndarray) -> np.ndarray:
        """Give the values at `scores` (n,)."""
        values = np.array(scores, dtype=float)
        look_up(0, self.child, self.pieces, values)
        return values

    def score(self, values: np.ndarray) -> np.ndarray:
        """Give the scores of `values` (n,), by bisection."""
        scores = np.zeros(len(values))
        step = MAX_SCORE
        for _ in range(54):  # enough for the 53 bits of a float
            step /= 2
            scores += np.where(self.value(scores) < values, step, -step)
        return scores


def tabulate(quantile: Callable[[np.ndarray], np.ndarray], tolerance: float) -> QuantileTable:
    """Tabulate `quantile`, a finite function of normal scores, to a `tolerance` in probability."""
    nodes = chebyshev.chebpts2(_NODES)
    # These matrices take values to Chebyshev coefficients, and those to coefficients of powers.
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)).T
    to_powers = np.zeros((ORDER, ORDER))
    for degree, unit in enumerate(np.eye(ORDER)):
        to_powers[degree, ORDER - 1 - degree :] = chebyshev.cheb2poly(unit)[::-1]

    half_width = MAX_SCORE / CELLS
    centres = -MAX_SCORE + half_width * (2 * np.arange(CELLS) + 1)
    parent_errors = np.full(CELLS, np.inf)
    children = []
    pieces = []
    node_count = 0
    worst_error = 0.0
    for depth in range(_MAX_DEPTH + 1):
        values = quantile((centres[:, None] + half_width * nodes).ravel()).reshape(-1, _NODES)
        middle = values[:, _NODES // 2]  # subtracted first, to keep rounding out of the series
        series = (values - middle[:, None]) @ to_series
        series[:, 0] += middle
        errors = np.abs(series[:, ORDER:]).sum(axis=1)
        # An error in value becomes one in probability through the cell's density, mass / spread.
        spread = np.maximum(np.ptp(values, axis=1), np.finfo(float).tiny)
        mass = 2 * half_width * np.exp(-0.5 * centres**2) / np.sqrt(2 * np.pi)
        at_rounding_level = errors <= _RELATIVE_TOLERANCE * np.abs(values).max(axis=1)
        in_probability = np.where(at_rounding_level, 0.0, errors / spread * mass)
        split = in_probability > tolerance
        # A kink or jump affects only one half of a cell. If both halves keep a small error, the
        # function itself is noisy, and halving again would not help. In a far tail, a CDF found by
        # quadrature has no correct digits, so an error also counts as small if it is improbable.
        small = (errors < 1e-5 * spread) | (in_probability < _NOISE_IN_PROBABILITY)
        stalled = (errors > parent_errors / 4) & small
        split &= ~np.repeat(stalled[::2] & stalled[1::2], 2)
        node_count += len(centres)
        if depth == _MAX_DEPTH or node_count + 2 * split.sum() > _MAX_PIECES:
            split[:] = False
        worst_error = max(worst_error, float(in_probability[~split].max(initial=0.0)))
        children.append(np.where(split, node_count + 2 * (np.cumsum(split) - 1), 0))
        pieces.append(series[:, :ORDER] @ to_powers)
        if not split.any():
            break
        half_width /= 2
        centres = (centres[split, None] + [-half_width, half_width]).ravel()
        parent_errors = np.repeat(errors[split], 2)
    return QuantileTable(np.concatenate(children).astype(np.int64), np.vstack(pieces), worst_error)
