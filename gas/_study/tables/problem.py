"""A table as the ridge search takes it, and that search.

Repeated rows are merged into distinct points, and columns that cannot matter are left out. The
points are shuffled a group at a time, so that any stretch of them is a fair fold.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gas._base.algebra.frames import eigenpairs
from gas._base.algebra.linear import gram
from gas._base.sampling import substream
from gas._fitting.ridge.candidates import Options
from gas._fitting.ridge.data import RidgeData, Scaling
from gas._fitting.ridge.search import SearchResult, search
from gas._inputs.spaces import Space
from gas._runs.tables.dataset import Dataset

_FITTED_POINTS = 2**15  # more would only cost time
_FOLDS = 5
# Holding out a fifth would overstate the error of a table with under 8 groups per input, or under
# 20 in all. It gets twice the folds, unless it has so many inputs that they would take too long.
_GROUPS_PER_INPUT = 8
_FEW_GROUPS = 20
_MANY_INPUTS = 100
# A further direction must lower the error by the first share of itself. It must also explain the
# second share of the variance, or the first share of what a linear fit leaves (tuned).
_RELATIVE_GAIN = 0.05
_ABSOLUTE_GAIN = 0.002


def _worthwhile(error: np.ndarray, linear_error: np.ndarray, added: int) -> np.ndarray:
    least = np.minimum(_ABSOLUTE_GAIN, _RELATIVE_GAIN * linear_error)
    return np.maximum(_RELATIVE_GAIN * error, least) + 1e-12


class TableFit(NamedTuple):
    """The search on some of a table's points."""

    trusted: np.ndarray  # (points,): which of the problem's points could be fitted
    data: RidgeData  # the first of those
    scaling: Scaling
    found: SearchResult
    residuals: (
        np.ndarray
    )  # (points, k): held out, at all points of the problem, in the user's units


@dataclass(frozen=True, eq=False)
class Problem:
    """The distinct points of a `table`, in shuffled `order`."""

    table: Dataset
    order: np.ndarray  # (points,): each one's number in the table
    y: np.ndarray  # (points, k): the mean of each one's rows, in the user's units
    data: RidgeData  # all of the points
    scaling: Scaling

    @classmethod
    def of(cls, table: Dataset, space: Space | None, weights: np.ndarray, seed: int) -> Self:
        """`space` is the standard space of which the points are a sample with these `weights`."""
        z = table.mean_by_point(table.z[:, table.free])
        rng = np.random.default_rng(substream(seed, "folds"))
        groups = rng.permutation(table.group_of_point.max() + 1).argsort()[table.group_of_point]
        order = np.lexsort((rng.random(len(z)), groups))
        centre = z.mean(axis=0)
        deviation = float(np.sqrt(z.var(axis=0).mean()))
        if space is not None:
            centre = np.full_like(centre, space.centre)
            deviation = space.variance**0.5
        scaling, y = Scaling.of(centre, deviation, table.y, weights[table.point_of_row])
        z = (z[order] - centre) / deviation
        y = table.mean_by_point(y.T)[order]
        data = RidgeData.of(z.T, y.T, weights[order], space)
        means = table.mean_by_point(table.y)[order]
        return cls(table, order, means, replace(data, groups=groups[order]), scaling)

    @property
    def related(self) -> bool:
        """Whether some group has several points."""
        return bool(self.data.groups[-1] + 1 < len(self.order))

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Spread `values` (points, ...) in this order over the rows (n, ...) of the table."""
        return values[self.order.argsort()][self.table.point_of_row]

    def gradients(self, scaling: Scaling) -> np.ndarray:
        """The table's gradients (points, r, d) in the units of a `scaling`; 0 where unknown."""
        table = self.table
        assert table.gradients is not None
        known = table.mean_by_point(1.0 * ~np.isnan(table.gradients[:, :1, :1]))
        merged = table.mean_by_point(np.nan_to_num(table.gradients)) / np.maximum(known, 1e-300)
        merged = merged[self.order][:, :, table.free]
        n, k, d = merged.shape
        components = scaling.components(merged.transpose(0, 2, 1).reshape(-1, k))
        return components.reshape(-1, n, d).swapaxes(0, 1) * scaling.deviation

    def fitted(self, trusted: np.ndarray, dim: int | None) -> TableFit:
        """Search for a ridge function of the points that are `trusted` (points,)."""
        table = self.table
        rows = np.flatnonzero(trusted)[:_FITTED_POINTS]
        data = self.data.part(rows)
        scaling = self.scaling
        y = self.y
        if not trusted.all():  # the others may have set the scale
            scaling, values = Scaling.of(*scaling[:2], y[rows], data.weights)
            data = replace(data, y=np.ascontiguousarray(values))
        d = len(data.z)
        groups = len(np.unique(data.groups))
        few = groups < max(_GROUPS_PER_INPUT * d, _FEW_GROUPS) and d <= _MANY_INPUTS
        options = Options(
            dim, min(groups, 2 * _FOLDS if few else _FOLDS), _worthwhile, max_linear=d
        )
        if table.gradients is not None:
            gradients = self.gradients(scaling)[rows]

            def frames(some: np.ndarray) -> list[np.ndarray]:
                return [eigenpairs(gram(gradients[some].reshape(-1, d).T))[1]]

            options = options._replace(frames=frames, optimise=False)
        found = search(data, options)
        predicted = scaling.outputs(found.held_out(self.data.z, self.data.groups))
        return TableFit(trusted, data, scaling, found, y - scaling.level - predicted)
