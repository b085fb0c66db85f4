"""Prediction intervals from held-out errors, by normalised conformal prediction.

Each held-out error is divided by a local scale, which gives a score. The interval at a new point is
the prediction ± a quantile of the scores times the scale there (Lei and others 2018, section 5.2).
The scale is a power of a Gaussian process's variance, which grows away from the runs, times a power
of the prediction's magnitude, which allows for relative errors.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from gas._fitting.ensemble.gaussian_process import GaussianProcess
from gas._fitting.ensemble.members import Member
from gas._fitting.ensemble.views import TrainingData
from gas._inputs.points import Points

_VARIANCE_POWERS = (0.15, 0.25, 0.35, 0.5)  # ½ if the process is right, and less if it is not
_MAGNITUDE_POWERS = (0.0, 1.0)  # for absolute errors, and for relative ones
# The intervals are calibrated on between so many runs and so many.
_MIN_RUNS = 64
_MAX_RUNS = 4096
# The members and their weights were chosen on the same held-out errors, which are therefore too
# small. That costs as much as fitting so many numbers, and so many more for each input (tuned).
_CHOICES = 6.0
_CHOICES_PER_INPUT = 0.35
_MAX_VALUES = 2**22  # calibration runs times outputs
_MAX_SCORES = 1000  # quantiles of the scores that are stored
_LEAST_MAGNITUDE = 1e-3  # relative to a typical one: the error does not vanish with the output
_TAIL_FREEDOM = 4  # of the Student's t that extrapolates beyond the largest score


@dataclass(frozen=True, eq=False)
class ConformalIntervals:
    """The scores of k outputs, and what is needed to compute the local scale."""

    process: Member[GaussianProcess]  # only its variance is used
    origins: np.ndarray  # (2, k, 1): a magnitude is |value − origins[0]| / origins[1] + floors
    floors: np.ndarray  # (k, 1)
    powers: np.ndarray  # (2, k, 1): of the variance and of the magnitude
    scores: np.ndarray  # (k, count), ascending

    @classmethod
    def calibrate(
        cls, process: Member, runs: TrainingData, values: np.ndarray, residuals: np.ndarray
    ) -> Self:
        """Calibrate on held-out predictions `values` and their `residuals`, both (k, m)."""
        n = min(len(runs.weights), _MAX_RUNS, max(_MAX_VALUES // len(values), _MIN_RUNS))
        u = process.coordinates(runs.points.part(slice(n)))
        variance = process.function.held_out_variance(u, runs.blocks)
        values = values[:, :n]
        errors = np.abs(residuals[:, :n])
        weights = runs.weights[:n] / runs.weights[:n].sum()
        # An output of one sign is measured from zero, and any other from its median.
        one_sign = np.abs(np.sign(values).sum(axis=1, keepdims=True)) == n
        origin = np.where(one_sign, 0.0, np.median(values, axis=1, keepdims=True))
        typical = np.abs(values - origin).mean(axis=1, keepdims=True) + 1e-300
        floors = np.where(one_sign, _LEAST_MAGNITUDE, 1.0)
        magnitudes = np.abs(values - origin) / typical + floors

        # Choose the powers by maximum likelihood, taking the scores to have a Laplace distribution.
        pairs = np.array([*itertools.product(_VARIANCE_POWERS, _MAGNITUDE_POWERS)])
        losses = []
        for of_variance, of_magnitude in pairs:
            scales = variance**of_variance * magnitudes**of_magnitude
            mean_score = (errors / scales * weights).sum(axis=1) + 1e-300
            losses.append(np.log(mean_score) + (np.log(scales) * weights).sum(axis=1))
        powers = pairs[np.argmin(losses, axis=0)].T[:, :, None]
        scales = variance ** powers[0] * magnitudes ** powers[1]
        count = min(n, _MAX_SCORES)
        levels = np.arange(0.999, count) / count  # just under 1/count, 2/count, ..., 1
        scores = np.quantile(errors / scales, levels, 1, weights=weights, method="inverted_cdf").T
        independent = runs.blocks[n - 1] + 1 if runs.related else len(runs.weights)
        scores *= 1 + (_CHOICES + _CHOICES_PER_INPUT * len(u)) / independent
        return cls(process, np.array([origin, typical]), floors, powers, scores)

    def selected(self, rows: np.ndarray) -> Self:
        """The intervals of some of the outputs."""
        by_output = {
            name: getattr(self, name)[..., rows, :]
            for name in ("origins", "floors", "powers", "scores")
        }
        return replace(self, **by_output)

    def half_widths(self, points: Points, values: np.ndarray, level: float) -> np.ndarray:
        """Half the width (k, n) of the intervals around the predictions `values` at `points`."""
        variance = self.process.function.variance(self.process.coordinates(points))
        magnitudes = np.abs(values - self.origins[0]) / self.origins[1] + self.floors
        count = self.scores.shape[1]
        rank = min(int(np.ceil((count + 1) * level)), count)
        # If even the largest score covers less than `level`, stretch it as Student's t would.
        levels = np.array([level, rank / (count + 1)])
        wanted, covered = special.stdtrit(_TAIL_FREEDOM, (1 + levels) / 2)
        score = self.scores[:, rank - 1, None] * max(wanted / covered, 1.0)
        return variance ** self.powers[0] * magnitudes ** self.powers[1] * score
