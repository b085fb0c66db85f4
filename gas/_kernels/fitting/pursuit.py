"""Forward selection of regression terms, also known as orthogonal least squares.

Each step takes the candidate that best explains the residual, and then removes that candidate's
direction from the residual and from all other candidates by modified Gram-Schmidt (Chen, Billings
and Luo 1989).
"""

import math

import numpy as np

from gas._kernels.jit import REORDER, kernel

# A candidate with less than this share of its squared length left is a combination of the terms
# already chosen.
_LEAST_INDEPENDENT = 1e-7


@kernel(REORDER)
def select_forward(
    pool: np.ndarray, costs: np.ndarray, freedom: int, chosen: np.ndarray, gains: np.ndarray
) -> int:
    """Choose rows of `pool` (m, n) one by one, by their gain in log likelihood less their `costs`.

    Row 0 is the residual, with `freedom` degrees of freedom. The other rows are the candidates,
    which had length 1 before earlier terms were projected out. Fills `chosen` with row numbers and
    `gains` with their net gains, and returns how many rows were chosen. Afterwards the chosen rows
    are orthogonal to each other and to the residual.
    """
    residual = pool[0]
    residual_square = 0.0
    best, best_square = 0, np.inf  # an infinite length makes the first pass project nothing out
    for step in range(len(chosen) + 1):  # the extra pass only updates the residual
        last = pool[best]
        inverse_square = 1.0 / best_square
        best = 0
        best_gain = -np.inf
        for i in range(len(pool) if step < len(chosen) else 1):
            if costs[i] == np.inf:  # already chosen
                continue
            row = pool[i]
            overlap = 0.0
            square = 0.0
            along = 0.0
            for j in range(len(row)):
                overlap += last[j] * row[j]
            overlap *= inverse_square
            for j in range(len(row)):
                row[j] = value = row[j] - overlap * last[j]
                square = square + value * value
                along = along + value * residual[j]
            if i == 0:
                residual_square = square + 1e-300
            elif square > _LEAST_INDEPENDENT:
                left = 1.0 - along * along / (square * residual_square)
                gain = -0.5 * (freedom - step) * math.log(left if left > 1e-15 else 1e-15)
                if gain - costs[i] > best_gain:
                    best = i
                    best_square = square
                    best_gain = gain - costs[i]
        if best == 0 or residual_square < 1e-24 * len(residual):
            return step
        chosen[step], gains[step], costs[best] = best, best_gain, np.inf
    return len(chosen)
