"""The runs by which a predictor's answers are corrected, and their errors judged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_KEPT_POINTS, _KEPT_NUMBERS = (64, 2048), 2**18
_KEPT_VALUES, _KEPT_RUNS = 2**23, 128  # runs times outputs, but never fewer runs


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Some `outputs` at m runs, with what a predictor gives there without having seen them."""

    outputs: np.ndarray  # (k,)
    y: np.ndarray  # (k, m); NaN where a run failed
    predicted: np.ndarray  # (k, m)
    weights: np.ndarray  # (m,), which sum to 1
    z: np.ndarray  # (m or fewer, d): the standard points of the first runs
    relatives: float  # how many runs count as one independent run
    has_distribution: bool  # or else answers are about the rows themselves
    seed: int  # of the sums over the law

    @classmethod
    def of(
        cls, z: np.ndarray, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray,
        seed: int, relatives: float = 1.0, has_distribution: bool = True,
    ) -> Self:  # fmt: skip
        m = max(_KEPT_VALUES // len(y), _KEPT_RUNS)
        if m < len(weights):
            z, y, predicted, weights = z[:m], y[:, :m].copy(), predicted[:, :m].copy(), weights[:m]
        z = z[: int(np.clip(_KEPT_NUMBERS // z.shape[1], *_KEPT_POINTS)) * has_distribution].copy()
        shares = weights / weights.sum()
        return cls(np.arange(len(y)), y, predicted, shares, z, relatives, has_distribution, seed)

    @property
    def ran(self) -> np.ndarray:
        return ~np.isnan(self.y[0])

    @property
    def count(self) -> float:
        """How many independent runs of equal weight those that ran are worth."""
        weights = self.weights[self.ran]
        return float(weights.sum() ** 2 / (weights**2).sum() / self.relatives)
