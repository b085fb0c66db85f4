"""The possible values, or levels, of a discrete input. A fixed input has a single level.

A discrete input has a latent continuous variable: its score in the standard space. Each level
corresponds to an interval of scores that has the level's probability. In the methods below,
`bounded` says that the score is uniform on [0, 1], and not standard normal.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy  # which loads scipy.stats, a slow import, only on first use
from scipy import special

MAX_LEVELS = 2**20
_NEGLIGIBLE = 1e-15  # a level with no more probability than this is dropped
_MAX_LOST = 1e-6  # the most probability that may lie beyond the first MAX_LEVELS levels
_ROUNDING = 1e-9  # the relative error allowed in a level, which may have been read from a file


def _fractional_loc(dist: Any) -> float:
    """Give the `loc` of a frozen SciPy distribution, or 0 if it is whole or there is none."""
    if not hasattr(dist, "kwds"):
        return 0.0
    loc = dist.kwds.get("loc", sum(dist.args[dist.dist.numargs :]))
    return float(loc) if loc % 1 else 0.0


@dataclass(frozen=True, eq=False)
class Levels:
    """Ascending `values` (m,), and their probabilities `shares` (m,)."""

    values: np.ndarray
    shares: np.ndarray
    # False if the user wrote the levels as floats, such as 24.0. A deck then gets them as floats.
    integers: bool = True
    words: tuple[str, ...] | None = None  # if the levels are words, whose positions are the values

    @classmethod
    def equally_likely(cls, values: Any) -> Self:
        distinct = np.unique(np.asarray(values, float))
        shares = np.full(len(distinct), 1 / len(distinct))
        return cls(distinct, shares, integers=np.asarray(values).dtype.kind != "f")

    @classmethod
    def from_scipy(cls, dist: Any, low: float, high: float) -> Self:
        """List the levels of a discrete SciPy distribution whose support is `low` to `high`."""
        family = getattr(dist, "dist", dist)
        if hasattr(family, "xk"):  # made by rv_discrete(values=...), and perhaps shifted by a loc
            values = family.xk + (low - family.xk[0])
            shares = family.pk
        elif shift := _fractional_loc(dist):  # SciPy's pmf would find no level at k + loc − loc
            shapes = {name: value for name, value in dist.kwds.items() if name != "loc"}
            unshifted = family(*dist.args[: family.numargs], **shapes)
            levels = cls.from_scipy(unshifted, *unshifted.support())
            values = levels.values + shift
            shares = levels.shares
        else:
            if not high - low < MAX_LEVELS:
                low = float((getattr(dist, "ppf", None) or dist.icdf)(_NEGLIGIBLE))
            # Take 16 times as many levels each time, until they hold all the probability.
            for bits in range(8, MAX_LEVELS.bit_length(), 4):
                values = low + np.arange(min(2**bits, high - low + 1))
                shares = dist.pmf(values)
                if shares.sum() > 1 - 1e3 * _NEGLIGIBLE:
                    break
            if not shares.sum() > 1 - _MAX_LOST:
                raise ValueError(f"it has over {MAX_LEVELS:,} levels; declare it as continuous")
        kept = shares > _NEGLIGIBLE
        integers = not hasattr(family, "xk") or family.xk.dtype.kind != "f"
        return cls(np.asarray(values[kept], float), shares[kept] / shares[kept].sum(), integers)

    @property
    def has_long_tail(self) -> bool:
        """Whether the levels go on until they are negligible, as those of a Poisson count do."""
        return len(self.shares) > 2 and bool(self.shares.min() < 1e3 * _NEGLIGIBLE)

    def scores_at(self, fraction: float, bounded: bool) -> np.ndarray:
        """Give the score (m,) at this `fraction` of each level's interval, by probability."""
        below = np.cumsum(self.shares) - (1 - fraction) * self.shares
        if bounded:
            return below
        # Summing from the top keeps the precision of small probabilities in the upper tail.
        above = np.cumsum(self.shares[::-1])[::-1] - fraction * self.shares
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def scores_within(self, numbers: np.ndarray, mean: Any, sd: float, u: np.ndarray) -> np.ndarray:
        """Give the `u` quantiles of a normal score with this `mean` and `sd`, given its level."""
        edges = np.concatenate([[-np.inf], self.scores_at(1.0, False)[:-1], [np.inf]])
        low, high = ((edges[numbers + side] - mean) / sd for side in (0, 1))
        return mean + sd * scipy.stats.truncnorm.ppf(np.clip(u, 1e-9, 1 - 1e-9), low, high)

    def value(self, scores: np.ndarray, bounded: bool) -> np.ndarray:
        """Give the level at each of `scores`."""
        return self.values[np.searchsorted(self.scores_at(1.0, bounded)[:-1], scores)]

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """Give the index of the level nearest to each of `x`."""
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)

    def is_level(self, x: np.ndarray) -> np.ndarray:
        """Say whether each of `x` is a level, up to rounding."""
        return np.isclose(x, self.values[self.nearest(x)], rtol=_ROUNDING, atol=0)

    def standard(self, x: np.ndarray, bounded: bool) -> np.ndarray:
        """Give the median score of each of the levels `x`."""
        return self.scores_at(0.5, bounded)[self.nearest(x)]

    def slopes(self, scores: np.ndarray, bounded: bool) -> np.ndarray:
        """Estimate d(value)/d(score) at `scores`, by differences between neighbouring levels."""
        if len(self.values) == 1:
            return np.zeros(len(scores))
        slope_by_level = np.gradient(self.values, self.scores_at(0.5, bounded))
        return slope_by_level[self.nearest(self.value(scores, bounded))]

    def matches(self, other: "Levels") -> bool:
        """Say whether `other` has the same levels and probabilities, up to rounding."""
        pairs = (self.values, other.values), (self.shares, other.shares)
        same = all(a.shape == b.shape and np.allclose(a, b, 1e-12, 1e-13) for a, b in pairs)
        return same and self.words == other.words

    def text(self, value: float, digits: int = 10) -> str:
        """Write one of the `values`, as its word if it has one."""
        is_word = self.words and value in range(len(self.words))
        return self.words[int(value)] if self.words and is_word else f"{value:.{digits}g}"

    def __str__(self) -> str:
        if len(self.values) == 1:
            return f"fixed at {self.text(self.values[0], 15)}"
        if len(self.values) <= 6 or self.words:
            pairs = zip(self.values, self.shares, strict=True)
            return "one of " + ", ".join(
                f"{self.text(value)} ({share:.4g})" for value, share in pairs
            )
        span = f"from {self.values[0]:.10g} to {self.values[-1]:.10g}"
        mean = (self.values * self.shares).sum()
        return f"one of {len(self.values):,} levels {span}, of mean {mean:.8g}"
