"""Values that many runs share, such as a payoff's zero, and that a smooth fit blurs."""

from typing import NamedTuple, Self

import numpy as np

_RUNS, _SHARE = 3, 0.01  # the fewest runs, and share of them, that make an atom
_BLUR, _USUAL = 2.0, 0.9  # a blur is this many times that quantile of an atom's misses (tuned)
_ROUNDING = 1e-9  # of the outputs' range


class Atoms(NamedTuple):
    """Ascending `values` (a,), and the range of the predictions that stand for each."""

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, predicted: np.ndarray) -> Self:
        """From the first runs' values `y`, and held-out predictions."""
        distinct, counts = np.unique(y, return_counts=True)
        common = counts >= max(_RUNS, _SHARE * len(y))
        atoms, misses = distinct[common], np.abs(y - predicted[: len(y)])
        blur = np.array([_BLUR * np.quantile(misses[y == atom], _USUAL) for atom in atoms])
        low, high = (atoms + side * (blur + _ROUNDING * np.ptp(y)) for side in (-1, 1))
        # Two atoms with no run between them divide all that lies there.
        middles, adjacent = (atoms[1:] + atoms[:-1]) / 2, np.diff(np.flatnonzero(common)) == 1
        low[1:] = np.where(adjacent, middles, np.maximum(low[1:], middles))
        high[:-1] = np.where(adjacent, middles, np.minimum(high[:-1], middles))
        return cls(atoms, low, high)

    def restored(self, predicted: np.ndarray) -> np.ndarray:
        if not len(self.values):
            return predicted
        nearest = np.maximum(np.searchsorted(self.low, predicted, "right") - 1, 0)
        within = (self.low[nearest] <= predicted) & (predicted <= self.high[nearest])
        return np.where(within, self.values[nearest], predicted)

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """Number the atoms with odd numbers, and what lies around them with even ones."""
        return np.searchsorted(self.values, values) + np.searchsorted(self.values, values, "right")
