"""The runs and their cross-validated predictions, which a predictor keeps for its answers.

An answer is first computed from the predictor. The residuals of these runs then correct its bias
and give its interval, so the answer holds even if the predictor is poor.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

# The number of rows of `z` is in this range, and within it `z` has at most so many entries.
_KEPT_POINTS = (64, 2048)
_KEPT_NUMBERS = 2**18
# `y` has at most so many entries, unless that would leave fewer than so many runs.
_MAX_VALUES = 2**23
_MIN_RUNS = 128


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Some `outputs` at m runs, with the predictions made without those runs."""

    outputs: np.ndarray  # (k,)
    y: np.ndarray  # (k, m); NaN where a run failed
    predicted: np.ndarray  # (k, m)
    weights: np.ndarray  # (m,), which sum to 1
    z: np.ndarray  # (m or fewer, d): the standard points of the first runs
    runs_per_group: float  # the mean size of a group of related runs, which is held out as a whole
    has_distribution: bool  # of the inputs; without one, answers describe the table's rows
    seed: int  # of the quadrature points
    is_sample: bool = True  # False if a table's rows do not follow the declared inputs

    @classmethod
    def of(
        cls, z: np.ndarray, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray,
        seed: int, runs_per_group: float = 1.0, has_distribution: bool = True,
    ) -> Self:  # fmt: skip
        """Keep as many of the runs as the size limits allow."""
        m = max(_MAX_VALUES // len(y), _MIN_RUNS)
        if m < len(weights):
            z = z[:m]
            y = y[:, :m].copy()
            predicted = predicted[:, :m].copy()
            weights = weights[:m]
        points = int(np.clip(_KEPT_NUMBERS // z.shape[1], *_KEPT_POINTS))
        z = z[:points].copy()
        shares = weights / weights.sum()
        outputs = np.arange(len(y))
        return cls(outputs, y, predicted, shares, z, runs_per_group, has_distribution, seed)

    @property
    def ran(self) -> np.ndarray:
        """Whether each run (m,) succeeded."""
        return ~np.isnan(self.y[0])

    @property
    def count(self) -> float:
        """The effective number of successful runs: Kish's formula, divided by `runs_per_group`."""
        weights = self.weights[self.ran]
        return float(weights.sum() ** 2 / (weights**2).sum() / self.runs_per_group)
