"""The runs to which a ridge function is fitted, centred and scaled.

There are two kinds of run. Sample runs follow the inputs' distribution, perhaps with importance
weights, so they both train a fit and measure its error. Sweep runs are one-at-a-time steps from a
few base points. They show the model's slopes, which helps a small sample to find the directions,
but they are no sample of the inputs, so they only train.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gas._base.algebra.linear import gram
from gas._base.curves import MANY_OUTPUTS, compressed
from gas._base.values import spread, varies
from gas._fitting.polynomial.extrapolation import SAFE_DEGREE
from gas._fitting.ridge.products import Products
from gas._inputs.spaces import Space

# Runs in the far tails have at least this weight in a fit, or it would swing freely there.
_LEAST_WEIGHT = 0.03


@dataclass(frozen=True, eq=False)
class RidgeData:
    """n runs with d inputs and k outputs. Any sweep runs come first."""

    z: np.ndarray  # (d, n): the points, centred and with a variance of about 1
    y: np.ndarray  # (k, n): the values, each with unit variance, or components of total 1
    weights: np.ndarray  # (n,): turn averages over the runs into expectations; 0 for a sweep run
    root: np.ndarray  # (n,): the square roots of the least-squares weights; 0 for an ignored run
    groups: np.ndarray  # (n,): ascending labels, equal for related runs, such as one base point's
    space: Space | None  # the standard space of which the runs are a sample, if there is one
    # Whether there are too many inputs for a d × d matrix. They must then be uncorrelated.
    wide: bool = False
    swept: int = 0  # the number of sweep runs

    @classmethod
    def of(
        cls,
        z: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        space: Space | None,
        wide: bool = False,
    ) -> Self:
        """Make the data of independent sample runs."""
        root = np.sqrt(np.maximum(weights, _LEAST_WEIGHT))
        z = np.ascontiguousarray(z)
        y = np.ascontiguousarray(y)
        return cls(z, y, weights, root, np.arange(len(weights)), space, wide)

    def with_sweeps(self, z: np.ndarray, y: np.ndarray, bases: np.ndarray) -> Self:
        """Add sweep runs `z` (d, m) and `y` (k, m). `bases` (m,) labels each one's base point."""
        order = np.argsort(bases, kind="stable")
        m = len(bases)
        return replace(
            self,
            z=np.ascontiguousarray(np.hstack([z[:, order], self.z])),
            y=np.ascontiguousarray(np.hstack([y[:, order], self.y])),
            weights=np.append(np.zeros(m), self.weights),
            root=np.append(np.ones(m), self.root),
            groups=np.append(bases[order], self.groups + bases.max() + 1),
            swept=m,
        )

    @property
    def family(self) -> str:
        """That of the polynomials: "hermite" or "legendre"."""
        return "legendre" if self.space is None else self.space.family

    @property
    def safe_degree(self) -> int:
        """The highest degree to use at any distance. An unknown distribution may be skewed."""
        return 1 if self.space is None else SAFE_DEGREE

    @functools.cached_property
    def count(self) -> int:
        """The number of runs that are fitted."""
        return int(np.count_nonzero(self.root))

    @functools.cached_property
    def products(self) -> Products:
        return Products(self.z)

    @functools.cached_property
    def scatter(self) -> np.ndarray:
        """The weighted sum (d, d) of z zᵀ."""
        return gram(self.weighted(self.z))

    @functools.cached_property
    def target(self) -> np.ndarray:
        """The weighted values (k, n)."""
        return self.weighted(self.y)

    def ignoring(self, ignored: np.ndarray) -> Self:
        """The same arrays, with no weight on the runs that the mask `ignored` (n,) marks."""
        other = replace(self, weights=self.weights * ~ignored, root=self.root * ~ignored)
        vars(other)["products"] = self.products
        return other

    def part(self, rows: np.ndarray) -> Self:
        """The runs at the ascending positions `rows`."""
        if self.wide:  # a copy of the points could take gigabytes
            return self.ignoring(~np.isin(np.arange(len(self.root)), rows))
        arrays = ("z", "y", "weights", "root", "groups")
        parts = {name: getattr(self, name).take(rows, axis=-1) for name in arrays}
        return replace(self, swept=int((rows < self.swept).sum()), **parts)

    def average(self, values: np.ndarray) -> np.ndarray:
        """The expectation of `values` (..., n)."""
        return values @ self.weights / self.weights.sum()

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """`values` (m, n) as they enter the sum of squares."""
        return self.decorrelated(values * self.root)

    def decorrelated(self, values: np.ndarray) -> np.ndarray:
        """`values` (m, n), with the mean over each base point's sweep runs counted as one run.

        Those runs share most of their residual, which would otherwise count once for each input.
        This is generalised least squares with a random effect for each base point.
        """
        if not self.swept:
            return values
        starts, sizes, factors = self._base_points
        values = values.copy()
        swept = values[:, : self.swept]
        swept -= np.repeat(np.add.reduceat(swept, starts, axis=1) * factors, sizes, axis=1)
        return values

    @functools.cached_property
    def _base_points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each base point's first run, number of runs, and the share of their sum to subtract."""
        _, starts, sizes = np.unique(self.groups[: self.swept], True, return_counts=True)
        return starts, sizes, (1 - sizes**-0.5) / sizes


class Scaling(NamedTuple):
    """The map between the units of `RidgeData` and standard points and the user's outputs.

    A standard point is ``centre + deviation * z``, and the outputs are ``level + scale *
    (mixing @ y)``. With many outputs, y holds their leading principal components.
    """

    centre: np.ndarray  # (d,)
    deviation: float
    level: np.ndarray  # (k,)
    scale: np.ndarray  # (k,): 0 for a constant output
    mixing: np.ndarray  # (k, r)
    lost: np.ndarray  # (k,): the share of each output's variance that the components leave out

    @classmethod
    def of(
        cls, centre: np.ndarray, deviation: float, y: np.ndarray, weights: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """The scaling that suits values `y` (n, k) with `weights` (n,), and those values (r, n)."""
        varying = varies(y)
        level = np.where(varying, np.average(y, axis=0, weights=weights), y[0])
        size = np.where(varying, spread(y), np.inf)  # dividing by it first avoids an overflow
        variance = np.average(((y - level) / size) ** 2, axis=0, weights=weights)
        scale = np.where(varying, size, 0.0) * np.sqrt(variance)
        unit = (y - level) / np.where(varying, scale, np.inf)
        if y.shape[1] > MANY_OUTPUTS:
            scores, mixing, lost = compressed(unit)
        else:
            fitted = varying if varying.any() else ~varying
            scores = unit[:, fitted]
            mixing = np.eye(len(level))[:, fitted]
            lost = 0 * scale
        return cls(centre, deviation, level, scale, mixing, lost), scores.T

    @property
    def divisor(self) -> np.ndarray:
        """The `scale` (k,), but infinite for a constant output."""
        return np.where(self.scale > 0, self.scale, np.inf)

    def components(self, offsets: np.ndarray) -> np.ndarray:
        """The y (r, n) of outputs that lie `offsets` (n, k) above their `level`."""
        return ((offsets / self.divisor) @ (self.mixing / (self.mixing**2).sum(axis=0))).T

    def outputs(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `components`."""
        return (self.mixing @ y).T * self.scale

    def shares(self, errors: np.ndarray) -> np.ndarray:
        """Mean squared `errors` (..., r) of y as shares (..., k) of each output's variance."""
        return errors @ self.mixing.T**2 + self.lost
