"""The region in which an extreme is searched for, as a unit box of *positions*.

A position is linear in the number of a level, and in the normal score of an unbounded input. For a
bounded input it is the mean of the share of its range and the share of its probability, so that a
log-uniform input is searched through all its decades, and a bell-shaped one out to its ends.

Correlated inputs must also be plausible together. Their independent standard coordinates are kept
within the same limits as the score of an unbounded input. A position beyond that is moved back.
"""

import numpy as np
from scipy import special

from gas._inputs.inputs import Inputs
from gas._inputs.points import Points, user_points
from gas._kernels.marginals import to_user

SEARCHED_TAIL = 0.001  # the probability on each side of an unbounded input that a search leaves out
_SCORE = -special.ndtri(SEARCHED_TAIL)
_KNOTS = special.ndtri(np.linspace(0, 1, 257)[1:-1])  # the scores at which positions are tabulated
_EDGE = 1e-9  # of a searched range, by which rounding may put a run outside it
_PROJECTIONS = 12  # steps that move a point back to where it is plausible
_PLAUSIBLE_SLACK = 1.05  # by which those steps may fall short


class SearchRegion:
    """The map between positions (n, d) and the inputs."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self._levels = {}
        for j, levels in inputs.discrete.items():
            # A count with a long tail, such as a Poisson one, is cut like an unbounded input.
            tails = np.minimum(np.cumsum(levels.shares), np.cumsum(levels.shares[::-1])[::-1])
            self._levels[j] = levels.values[(tails >= SEARCHED_TAIL) | (not levels.has_long_tail)]
        self._knots = {}  # of each bounded input: positions, and its values there
        for j, marginal in enumerate(inputs.marginals):
            if not marginal.levels and np.isfinite(span := marginal.high - marginal.low):
                inner = np.zeros(0) if marginal.family == "uniform" else marginal.value(_KNOTS)
                x = np.r_[marginal.low, inner, marginal.high]
                self._knots[j] = (np.linspace(0, 1, len(x)) + (x - marginal.low) / span) / 2, x

    def _values(self, v: np.ndarray) -> np.ndarray:
        """The inputs (n, d) at positions `v`, each on its own."""
        x = np.array((2 * v.T - 1) * _SCORE, order="C")
        to_user(self.inputs.maps, x)
        for j, (positions, values) in self._knots.items():
            x[j] = np.interp(v[:, j], positions, values)
        for j, values in self._levels.items():
            x[j] = values[np.minimum((v[:, j] * len(values)).astype(int), len(values) - 1)]
        return np.clip(x.T, *self.inputs.support)

    def _score_limits(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The likeliest scores (n, d) of points `x`, and the limits within which each may move.

        A bound counts as the end of the searched scores. A level stands for a range of them.
        """
        inputs = self.inputs
        scores = inputs.scores(inputs.standardize(x)).T.clip(-_SCORE, _SCORE)
        low = np.full_like(scores, -_SCORE)
        high = -low
        assert inputs.correlation is not None
        others = np.setdiff1d(np.arange(inputs.d), [*inputs.discrete])
        slopes = np.linalg.solve(
            inputs.correlation[np.ix_(others, others)], inputs.correlation[others]
        )
        expected = scores[:, others] @ slopes
        for j, levels in inputs.discrete.items():
            edges = np.r_[-_SCORE, levels.scores_at(1.0, False)[:-1].clip(-_SCORE, _SCORE), _SCORE]
            numbers = levels.nearest(x[:, j])
            low[:, j] = edges[numbers]
            high[:, j] = edges[numbers + 1]
            scores[:, j] = expected[:, j].clip(low[:, j], high[:, j])
        return scores, low, high

    def _moved_together(self, x: np.ndarray) -> np.ndarray:
        """Move the continuous inputs of points `x` (n, d) to where they are plausible together."""
        inputs = self.inputs
        before, low, high = self._score_limits(x)
        scores = before
        for _ in range(_PROJECTIONS):
            z = scores @ inputs.inverse_root
            scores = (scores - (z - z.clip(-_SCORE, _SCORE)) @ inputs.correlation_root).clip(
                low, high
            )
        moved = np.array(scores.T, order="C")
        to_user(inputs.maps, moved)
        has_moved = np.abs(scores - before) > _EDGE
        has_moved[:, [*inputs.discrete]] = False
        return np.where(has_moved, moved.T, x)

    def points(self, v: np.ndarray) -> Points:
        x = self._values(v)
        return user_points(
            self.inputs, x if self.inputs.correlation is None else self._moved_together(x)
        )

    def positions(self, z: np.ndarray) -> np.ndarray:
        """The positions of standard points `z` (n, d), moved into the box if they lie outside."""
        x = self.inputs.to_user(z)
        v = (self.inputs.scores(z).T / _SCORE + 1) / 2
        for j, (positions, values) in self._knots.items():
            v[:, j] = np.interp(x[:, j], values, positions)
        for j, values in self._levels.items():
            v[:, j] = (np.searchsorted(values, x[:, j]) + 0.5) / len(values)
        return np.clip(v, 0.0, 1.0)

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether each of the points `x` (n, d) lies in the region."""
        low, high = self._values(np.outer([0.0, 1.0], np.ones(self.inputs.d)))
        slack = _EDGE * (high - low)
        inside = np.asarray(((low - slack <= x) & (x <= high + slack)).all(axis=1))
        if self.inputs.correlation is not None:
            z = self._score_limits(x[inside])[0] @ self.inputs.inverse_root
            inside[inside] = np.abs(z).max(axis=1) <= _PLAUSIBLE_SLACK * _SCORE
        return inside
