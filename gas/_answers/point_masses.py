"""Point masses: output values that many runs share, such as the zero of a payoff.

A smooth predictor scatters around such a value, which would spoil probabilities and quantiles near
it. So predictions that are close enough to a point mass are snapped to it.
"""

from typing import NamedTuple, Self

import numpy as np

from gas._fitting.ensemble.clipping import point_mass_count

# Predictions are snapped within this many times this quantile of a point mass's errors (tuned).
_REACH = 2.0
_ERROR_QUANTILE = 0.9
_ROUNDING = 1e-9  # of the range of the output


class PointMasses(NamedTuple):
    """Ascending `values` (a,), and the range of the predictions that are snapped to each."""

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, predicted: np.ndarray) -> Self:
        """Find the point masses of the values `y`, given their held-out predictions."""
        distinct, counts = np.unique(y, return_counts=True)
        common = counts >= point_mass_count(len(y))
        masses = distinct[common]
        errors = np.abs(y - predicted)
        reach = np.array([_REACH * np.quantile(errors[y == v], _ERROR_QUANTILE) for v in masses])
        low, high = (masses + side * (reach + _ROUNDING * np.ptp(y)) for side in (-1, 1))
        # Ranges end at the midpoint of two masses, and meet there if no run lies between the two.
        middles = (masses[1:] + masses[:-1]) / 2
        adjacent = np.diff(np.flatnonzero(common)) == 1
        low[1:] = np.where(adjacent, middles, np.maximum(low[1:], middles))
        high[:-1] = np.where(adjacent, middles, np.minimum(high[:-1], middles))
        return cls(masses, low, high)

    def snapped(self, predicted: np.ndarray) -> np.ndarray:
        """Replace each prediction that is in the range of a point mass by that mass's value."""
        if not len(self.values):
            return predicted
        nearest = np.maximum(np.searchsorted(self.low, predicted, "right") - 1, 0)
        within = (self.low[nearest] <= predicted) & (predicted <= self.high[nearest])
        return np.where(within, self.values[nearest], predicted)

    def segment(self, values: np.ndarray) -> np.ndarray:
        """Number the point masses 1, 3, 5, ... and the gaps around them 0, 2, 4, ..."""
        return np.searchsorted(self.values, values) + np.searchsorted(self.values, values, "right")
