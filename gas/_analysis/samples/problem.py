"""A table in the units and the order in which it is fitted."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gas._analysis.samples.dataset import Dataset
from gas._base.curves import MANY_OUTPUTS, compressed
from gas._base.sampling import substream
from gas._base.values import spread, varies
from gas._fitting.ridge.ridge import TrainingSet


@dataclass(frozen=True, eq=False)
class Problem:
    """A table's distinct points as `runs`: shuffled by `order`, centred, and without idle columns.

    An output is ``level + scale * runs.y``, and only the `varying` ones are among the runs. Of
    many, the runs hold components, which `mixing` (varying, r) turns back.
    """

    table: Dataset
    runs: TrainingSet
    gradients: np.ndarray | None
    order: np.ndarray
    groups: np.ndarray  # of related runs, numbered in ascending order
    centre: np.ndarray
    stretch: float
    level: np.ndarray
    scale: np.ndarray
    varying: np.ndarray
    mixing: np.ndarray | None

    @classmethod
    def of(cls, table: Dataset, seed: int) -> Self:
        z, varying = table.merged(table.z[:, table.free]), varies(table.y)
        rng = np.random.default_rng(substream(seed, "folds"))
        groups = rng.permutation(table.group.max() + 1).argsort()[table.group]
        order = np.lexsort((rng.random(len(z)), groups))
        level = np.where(varying, table.y.mean(axis=0), table.y[0])
        scale = spread(table.y) * varying
        divisor = np.where(varying, scale, np.inf)
        varying = varying if varying.any() else ~varying
        y = table.merged((table.y - level) / divisor)[order][:, varying]
        mixing = None
        if y.shape[1] > MANY_OUTPUTS:
            y, mixing, _ = compressed(y)
        centre, stretch = z.mean(axis=0), 1 / math.sqrt(z.var(axis=0).mean())
        z = (z[order] - centre) * stretch
        runs = TrainingSet(z.T.copy(), y.T.copy(), np.ones(len(z)), "legendre")
        gradients = table.gradients
        if gradients is not None:
            gradients = table.merged(np.nan_to_num(gradients) / divisor[:, None])
            gradients = gradients[order][:, varying][:, :, table.free]
            gradients = gradients if mixing is None else np.linalg.pinv(mixing) @ gradients
        return cls(
            table,
            runs,
            gradients,
            order,
            groups[order],
            centre,
            stretch,
            level,
            scale,
            varying,
            mixing,
        )

    @property
    def related(self) -> bool:
        return bool(self.groups[-1] + 1 < len(self.groups))

    @property
    def judged(self) -> slice:
        """The outputs of the runs in which to look for faults: later components are too rough."""
        return slice(None if self.mixing is None else 1)

    def points(self, z: np.ndarray) -> np.ndarray:
        """Standard points (n, d) as the fits take them."""
        return ((z[:, self.table.free] - self.centre) * self.stretch).T

    def all_outputs(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Widen the last axis of `values` to all k outputs. Squared errors have `power` 2."""
        out = np.zeros((*values.shape[:-1], len(self.varying)))
        out[..., self.varying] = values if self.mixing is None else values @ self.mixing.T**power
        return out
