"""Aiming runs at a minimum or a maximum.

Each run of a round minimises the guide less some of its standard deviations, within some distance
of the best run so far. Wide bounds and long distances explore, as in Bayesian optimisation by
confidence bounds. Short distances sharpen the best run, as in a trust-region method.

The search is in the unit box of a `SearchRegion`'s positions.
"""

import numpy as np

from gas._aims.aim import RunsSoFar
from gas._aims.guide import Guide
from gas._aims.search_region import SearchRegion
from gas._base.algebra.linear import squared_distances

# The standard deviations that a run subtracts, and the half-width of the box that it stays in. A
# round takes as many as it has runs, and then starts again with narrower boxes (tuned).
_TASKS = np.array(
    [
        (0, 1),
        (0, 0.15),
        (2, 1),
        (1, 0.3),
        (0, 0.04),
        (1, 1),
        (2, 0.08),
        (0, 0.4),
        (3, 0.5),
        (2, 0.02),
    ]
)
_NARROWING = 0.7
_CANDIDATES = 128  # random points for each search, of which the best is its start
# A search takes so many steps, over which its differences shrink between these shares of its box.
_STEPS = 24
_FIRST_STEP = 0.25
_LAST_STEP = 1e-3
_LENGTHS = 2.0 ** np.arange(-7, 4)  # of a trial step, relative to the box
_FEW_INPUTS = 64  # with more, a search takes half the steps
_DISTINCT = 1e-4  # in some position, for a point to be worth a run


class ExtremeSearch:
    """The next runs for the least value of `sign` times one `output`."""

    def __init__(self, runs: RunsSoFar, output: int, sign: int, seed: int) -> None:
        self.sign = sign
        self.rng = np.random.default_rng(seed)
        self.guide = Guide(runs, output, lambda y: sign * y, seed, is_draft=True)
        self.region = SearchRegion(runs.inputs)
        self.is_inside = self.region.holds(runs.scattered.x)
        self.runs = self.region.positions(self.guide.z)
        self.failed = np.isnan(self.guide.y)

    def _bound(self, v: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The bounds (s, m) at positions `v` (s, m, d), for s searches with these `widths` (s,)."""
        bounds = np.empty(v.shape[:2])
        unsure = widths > 0
        if (~unsure).any():
            values = self.guide(self.region.points(np.concatenate(v[~unsure])))
            bounds[~unsure] = self.sign * values.reshape(-1, v.shape[1])
        if unsure.any():
            both = self.guide.with_deviation(self.region.points(np.concatenate(v[unsure])))
            values, deviations = both.reshape(2, -1, v.shape[1])
            bounds[unsure] = self.sign * values - widths[unsure, None] * deviations
        if self.failed.any():  # a point is taken to fail if the run nearest to it did
            nearest = squared_distances(np.concatenate(v), self.runs).argmin(axis=1)
            bounds += 10 * self.guide.spread * self.failed[nearest].reshape(bounds.shape)
        return bounds

    def _minimised(
        self, widths: np.ndarray, low: np.ndarray, high: np.ndarray, best: np.ndarray
    ) -> np.ndarray:
        """Minimise the bounds in s boxes from `low` to `high` (s, 1, d), all at once.

        Each step takes central differences. It then tries those points, and several lengths along
        the gradient, along Newton's step for the diagonal of the Hessian, and along the last moves.
        """
        s, _, d = low.shape
        size = high - low

        # With many inputs the differences are most of the work, so they leave out the deviations.
        of_differences = widths * (d <= _FEW_INPUTS)

        def best_of(v: np.ndarray, widths: np.ndarray = widths) -> tuple[np.ndarray, np.ndarray]:
            bounds = self._bound(v := np.clip(v, low, high), widths)
            return v[np.arange(s), bounds.argmin(axis=1), None], bounds

        starts = low + size * self.rng.random((s, _CANDIDATES, d))
        starts[:, 0] = best
        path = [best_of(starts)[0]] * 3
        for step in np.geomspace(
            _FIRST_STEP, _LAST_STEP, _STEPS if d <= _FEW_INPUTS else _STEPS // 2
        ):
            v = path[-1]
            moves = step * size * np.eye(d)
            nearby, bounds = best_of(np.hstack([v + moves, v - moves, v]), of_differences)
            up, down, here = np.split(bounds, [d, 2 * d], axis=1)
            slope = (up - down)[:, None] * ~(
                (up >= here) & (down >= here) & ((v <= low) | (v >= high))[:, 0]
            )[:, None]
            curvature = (
                np.maximum((up + down - 2 * here)[:, None], 2 * step * np.abs(slope)) + 1e-300
            )
            gradient = size * slope / (np.abs(slope).max(axis=2, keepdims=True) + 1e-300)
            lines = (-gradient, -step * size * slope / (2 * curvature), 8 * (v - path[-3]))
            path.append(
                best_of(np.hstack([v, nearby, *(v + _LENGTHS[:, None] * line for line in lines)]))[
                    0
                ]
            )
        return path[-1][:, 0]

    def learn(self, size: int) -> np.ndarray:
        """Points (n, d) that may beat the best run."""
        turns, tasks = np.divmod(np.arange(size), len(_TASKS))
        widths = _TASKS[tasks, 0]
        radii = (_TASKS[tasks, 1] * _NARROWING**turns)[:, None, None]
        best = self.runs[np.nanargmin(self.sign * self.guide.y)]
        low = np.maximum(best - radii, 0.0)
        high = np.minimum(best + radii, 1.0)
        unordered = [*self.region.inputs.words]  # no word is nearer to the best one than any other
        low[..., unordered] = 0.0
        high[..., unordered] = 1.0
        v = self._minimised(widths, low, high, best)
        known = self.runs[self.is_inside]  # a run outside the box does not stand for its edge
        for i in range(size):
            distance = np.abs(known - self._as_run(v[i])).max(axis=1).min(initial=np.inf)
            if distance < _DISTINCT:  # the point is known, so change a few of its inputs at random
                changed = self.rng.permutation(len(best))[: 1 + i % 3]
                v[i, changed] = self.rng.uniform(low[i, 0], high[i, 0])[changed]
            known = np.vstack([known, self._as_run(v[i])])
        return self.region.points(v).x.T

    def _as_run(self, v: np.ndarray) -> np.ndarray:
        """The position (1, d) of the point that would be run for the position `v` (d,)."""
        return self.region.positions(self.region.points(v[None]).z.T)
