"""A marginal's quantile function as a table of polynomial pieces that kernels can read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from gas._kernels.marginals import CELLS, MAX_SCORE, ORDER, look_up

_NODES = 11
_MAX_DEPTH = 40
_MAX_PIECES = 2**17
_RELATIVE_TOLERANCE = 2e-14
_NOISE_IN_PROBABILITY = 1e-10


@dataclass(frozen=True, eq=False)
class QuantileTable:
    """A value as a function of its normal score, laid out as `Maps` describes, from node 0.

    `error` is the largest error that was estimated, as a difference in probability.
    """

    child: np.ndarray
    pieces: np.ndarray
    error: float

    def value(self, scores: np.ndarray) -> np.ndarray:
        values = np.array(scores, dtype=float)
        look_up(0, self.child, self.pieces, values)
        return values

    def score(self, values: np.ndarray) -> np.ndarray:
        """Invert the table by bisection."""
        scores, step = np.zeros(len(values)), MAX_SCORE
        for _ in range(54):
            step /= 2
            scores += np.where(self.value(scores) < values, step, -step)
        return scores


def tabulate(
    quantile: Callable[[np.ndarray], np.ndarray], tolerance: float = 1e-14
) -> QuantileTable:
    """Tabulate `quantile`, a finite function of normal scores, to a `tolerance` in probability."""
    nodes = chebyshev.chebpts2(_NODES)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)).T
    to_powers = np.zeros((ORDER, ORDER))
    for degree, unit in enumerate(np.eye(ORDER)):
        to_powers[degree, ORDER - 1 - degree :] = chebyshev.cheb2poly(unit)[::-1]

    half = MAX_SCORE / CELLS
    centres = -MAX_SCORE + half * (2 * np.arange(CELLS) + 1)
    parent_errors = np.full(CELLS, np.inf)
    children, pieces, count, worst = [], [], 0, 0.0
    for depth in range(_MAX_DEPTH + 1):
        values = quantile((centres[:, None] + half * nodes).ravel()).reshape(-1, _NODES)
        middle = values[:, _NODES // 2]
        series = (values - middle[:, None]) @ to_series
        series[:, 0] += middle
        errors = np.abs(series[:, ORDER:]).sum(axis=1)
        spread = np.maximum(np.ptp(values, axis=1), np.finfo(float).tiny)
        mass = 2 * half * np.exp(-0.5 * centres**2) / np.sqrt(2 * np.pi)
        exact = errors <= _RELATIVE_TOLERANCE * np.abs(values).max(axis=1)
        in_probability = np.where(exact, 0.0, errors / spread * mass)
        split = in_probability > tolerance
        # A kink or jump spoils one half of a cell. If both stay slightly wrong, the function
        # itself is that noisy, and halving again would not help. Far out, where a distribution
        # function found by quadrature has no digits left, slight means improbable.
        slight = (errors < 1e-5 * spread) | (in_probability < _NOISE_IN_PROBABILITY)
        stalled = (errors > parent_errors / 4) & slight
        split &= ~np.repeat(stalled[::2] & stalled[1::2], 2)
        count += len(centres)
        if depth == _MAX_DEPTH or count + 2 * split.sum() > _MAX_PIECES:
            split[:] = False
        worst = max(worst, in_probability[~split].max(initial=0.0))
        children.append(np.where(split, count + 2 * (np.cumsum(split) - 1), 0))
        pieces.append(series[:, :ORDER] @ to_powers)
        if not split.any():
            break
        half /= 2
        centres = (centres[split, None] + [-half, half]).ravel()
        parent_errors = np.repeat(errors[split], 2)
    return QuantileTable(np.concatenate(children).astype(np.int64), np.vstack(pieces), float(worst))
