"""The runs that a calibration uses, and how much each of them matters."""

from typing import NamedTuple, Self

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._inputs.inputs import Inputs

# Runs are weighted by the rank of their misfit. The weight is 1/e at this share of them (tuned).
_JUDGED = 0.25
_LEAST_WEIGHT = 0.01
# Beyond this quantile of the runs' distances from the data, a run only shows that it fits badly.
_FAR_RUNS = 0.8


class UsableRuns(NamedTuple):
    """Distinct runs that the prior allows, in the `inputs` that vary."""

    inputs: Inputs
    x: np.ndarray  # (n, d)
    y: np.ndarray  # (n, k), NaN where a run failed
    is_check: np.ndarray  # (n,): whether it is of the last check of an aim

    @property
    def are_exact(self) -> bool:
        """Whether draws will fall on the runs themselves, whose values must then be kept."""
        is_discrete = len(self.inputs.discrete) == self.inputs.d
        return is_discrete and len(np.unique(self.x, axis=0)) == len(self.x)

    @classmethod
    def distinct(cls, inputs: Inputs, x: np.ndarray, y: np.ndarray, checks: int = 0) -> Self:
        """From runs in all `inputs`, of which the last so many are `checks`."""
        low, high = inputs.support
        is_allowed = ((low <= x) & (x <= high)).all(axis=1)
        rows = np.unique(np.c_[x, np.nan_to_num(y[:, :1])], return_index=True, axis=0)[1]
        rows = np.sort(rows[is_allowed[rows]])
        return cls(inputs.varying, x[rows][:, inputs.free], y[rows], rows >= len(x) - checks)

    @classmethod
    def of_result(cls, result: AnalysisRecord) -> Self:
        if not result.subspace.inputs.declared:
            raise ValueError(
                "a posterior needs the inputs' distributions as its prior; give them, as in "
                "analyze_samples(x, y, inputs)"
            )
        if result.runs is None:
            raise ValueError(
                "a posterior needs the runs, which this result is too large or too old to hold"
            )
        return cls.distinct(result.subspace.inputs, result.runs.x, result.runs.values)


def tamed(offsets: np.ndarray, are_exact: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cap the lengths of the runs' `offsets` (n, k), which are sorted with the best run first.

    Also give each run's weight (n,), and whether it was capped (n,). The worst runs of a wide
    prior can be off by orders of magnitude, and would otherwise spoil the fit of all others.
    """
    n = len(offsets)
    distances = np.linalg.norm(offsets, axis=1) + 1e-300
    farthest = np.quantile(distances, 1.0 if are_exact else _FAR_RUNS)
    is_far = distances > farthest
    weights = np.exp(-((np.arange(n) / (_JUDGED * n)) ** 2)) + _LEAST_WEIGHT
    return offsets * np.minimum(farthest / distances, 1.0)[:, None], weights * ~is_far, is_far
