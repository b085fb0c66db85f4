"""The values of a discrete input. One that is held fixed has a single one.

Behind such an input stands a continuous standard coordinate, of which each level has an interval.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

MAX_LEVELS = 2**20
_NEGLIGIBLE, _MOST_LOST = 1e-15, 1e-6  # probabilities of a tail that is left out
_ROUNDING = 1e-9  # of a level that was written to a file


@dataclass(frozen=True, eq=False)
class Levels:
    """Ascending `values` (m,), and the probability (m,) of each."""

    values: np.ndarray
    shares: np.ndarray

    @classmethod
    def even(cls, values: Any) -> Self:
        values = np.unique(np.asarray(values, float))
        return cls(values, np.full(len(values), 1 / len(values)))

    @classmethod
    def of(cls, dist: Any, low: float, high: float) -> Self:
        """From one of SciPy's discrete distributions, whose support is from `low` to `high`."""
        if hasattr(family := getattr(dist, "dist", dist), "xk"):
            values, shares = family.xk + (low - family.xk[0]), family.pk
        else:
            if not high - low < MAX_LEVELS:
                low = float((getattr(dist, "ppf", None) or dist.icdf)(_NEGLIGIBLE))
            for bits in range(8, MAX_LEVELS.bit_length(), 4):
                values = low + np.arange(min(2**bits, high - low + 1))
                if (shares := dist.pmf(values)).sum() > 1 - 1e3 * _NEGLIGIBLE:
                    break
            if not shares.sum() > 1 - _MOST_LOST:
                raise ValueError(f"it has over {MAX_LEVELS:,} levels; declare it as continuous")
        kept = shares > _NEGLIGIBLE
        return cls(np.asarray(values[kept], float), shares[kept] / shares[kept].sum())

    def _quantiles(self, part: float, bounded: bool) -> np.ndarray:
        """The standard coordinate (m,) this `part` of the way through each level's interval."""
        below = np.cumsum(self.shares) - (1 - part) * self.shares
        if bounded:
            return below
        above = np.cumsum(self.shares[::-1])[::-1] - part * self.shares
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def value(self, standard: np.ndarray, bounded: bool) -> np.ndarray:
        """The level at each `standard` coordinate, of the box if `bounded`."""
        return self.values[np.searchsorted(self._quantiles(1.0, bounded)[:-1], standard)]

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The position of the level nearest to each of `x`."""
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether each of `x` is a level."""
        return np.isclose(x, self.values[self.nearest(x)], rtol=_ROUNDING, atol=0)

    def standard(self, x: np.ndarray, bounded: bool) -> np.ndarray:
        """The median of the standard coordinate, given that the input is `x`."""
        return self._quantiles(0.5, bounded)[self.nearest(x)]

    def slopes(self, x: np.ndarray, bounded: bool) -> np.ndarray:
        """How fast the levels rise with that median."""
        if len(self.values) == 1:
            return np.zeros(len(x))
        return np.gradient(self.values, self._quantiles(0.5, bounded))[self.nearest(x)]

    def matches(self, other: "Levels") -> bool:
        pairs = (self.values, other.values), (self.shares, other.shares)
        return all(a.shape == b.shape and np.allclose(a, b, 1e-12, 1e-13) for a, b in pairs)

    def __str__(self) -> str:
        if len(self.values) == 1:
            return f"fixed at {self.values[0]:.15g}"
        if len(self.values) <= 6:
            pairs = zip(self.values, self.shares, strict=True)
            return "one of " + ", ".join(f"{value:.10g} ({share:.4g})" for value, share in pairs)
        span = f"from {self.values[0]:.10g} to {self.values[-1]:.10g}"
        return f"one of {len(self.values):,} levels {span}, of mean {self.values @ self.shares:.8g}"
