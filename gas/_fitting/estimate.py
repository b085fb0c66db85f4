"""An estimate of the mean E[f] from independent replicates.

The points within a Sobol' sample are not independent, so their scatter gives no error bar. Several
independently scrambled samples do, with Student's t on their averages.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gas._base.checks import confidence, read_only
from gas._base.text import listed, plural, with_error
from gas._base.values import per_output, spread

_SHOWN = 16  # outputs


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate of the model's mean, with its sampling error.

    Attributes
    ----------
    value : float, or ndarray (k,) for k outputs
        The average of the replicates.
    standard_error : float or ndarray (k,)
        From the scatter of the replicates. It is NaN if there is only one replicate.
    replicates : ndarray (repeats,) or (repeats, k)
        Independent estimates.
    evaluations : int
        The number of model runs that were used.
    """

    value: Any
    standard_error: Any
    replicates: np.ndarray
    evaluations: int

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends, floats or (k,), of Student's confidence interval."""
        level = confidence(level)
        if len(self.replicates) < 2:
            raise ValueError("an interval needs at least two replicates; use repeats=2 or more")
        factor = float(special.stdtrit(len(self.replicates) - 1, (1 + level) / 2))
        return self.value - factor * self.standard_error, self.value + factor * self.standard_error

    def __repr__(self) -> str:
        values, errors = np.atleast_1d(self.value, self.standard_error)
        texts = [*map(with_error, values[: _SHOWN + 1], errors)]
        return (
            f"Mean {listed(texts, _SHOWN)} (standard error from "
            f"{plural(len(self.replicates), 'replicate')}, {self.evaluations:,} runs)"
        )


def from_replicates(
    replicates: np.ndarray, evaluations: int, several: object, least_error: Any = 0.0
) -> Estimate:
    """The average of `replicates` (repeats, k), with a standard error of `least_error` or more."""
    count, offsets = len(replicates), replicates - replicates[0]  # which keep a constant exact
    value = replicates[0] + offsets.mean(axis=0)
    error = spread(offsets) / np.sqrt(count - 1) if count > 1 else value * np.nan
    parts = (read_only(part) for part in (value, np.maximum(error, least_error), replicates))
    value, error, replicates = (per_output(part, several) for part in parts)
    return Estimate(value, error, replicates, evaluations)
