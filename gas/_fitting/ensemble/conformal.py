"""How large a predictor's errors are, and where, from its held-out ones."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from gas._fitting.ensemble.coordinates import Points
from gas._fitting.ensemble.gaussian_process import GaussianProcess
from gas._fitting.ensemble.views import Member, TrainingData

_POWERS = (0.15, 0.25, 0.35, 0.5)  # of the variance: a right process has ½, and a wrong one less
_JUDGED, _SCORES = 4096, 1000  # runs that calibrate, and quantiles that are kept
_NUMBERS, _FEWEST = 2**22, 64  # runs times outputs that calibrate, but never fewer runs
_VALUE_POWERS = (0.0, 1.0)  # errors of one size, or relative ones
_LEAST_VALUE = 1e-3  # of a typical one: errors do not vanish with the value
_TAIL_FREEDOM = 4  # of the Student law by which intervals go on past the largest held-out error


def _process(guide: Member) -> GaussianProcess:
    assert isinstance(guide.function, GaussianProcess)
    return guide.function


@dataclass(frozen=True, eq=False)
class ConformalIntervals:
    """An error is a score times a size: powers of a process's variance and of the value."""

    guide: Member
    origins: np.ndarray  # (2, k, 1): a value counts as |value − first| / second + `floors`
    floors: np.ndarray  # (k, 1)
    powers: np.ndarray  # (2, k, 1)
    scores: np.ndarray  # (k, m): held-out ones, ascending

    @classmethod
    def of(cls, guide: Member, runs: TrainingData, values: np.ndarray, errors: np.ndarray) -> Self:
        """From held-out `values` and `errors` (k, n)."""
        weights = runs.weights
        process, n = (
            _process(guide),
            min(len(weights), _JUDGED, max(_NUMBERS // len(values), _FEWEST)),
        )
        u = guide.coordinates(runs.points.part(slice(n)))
        variance = process.left_out_variance(u, runs.blocks)
        values, misses = values[:, :n], np.abs(errors[:, :n])
        shares = weights[:n] / weights[:n].sum()
        signed = np.abs(np.sign(values).sum(axis=1, keepdims=True)) == n
        origin = np.where(signed, 0.0, np.median(values, axis=1, keepdims=True))
        typical = np.abs(values - origin).mean(axis=1, keepdims=True) + 1e-300
        floors = np.where(signed, _LEAST_VALUE, 1.0)
        levels = np.abs(values - origin) / typical + floors

        # The powers under which the errors are likeliest, if they follow Laplace's law.
        tried, losses = np.array([*itertools.product(_POWERS, _VALUE_POWERS)]), []
        for of_variance, of_value in tried:
            sizes = variance**of_variance * levels**of_value
            scale = (misses / sizes * shares).sum(axis=1) + 1e-300
            losses.append(np.log(scale) + (np.log(sizes) * shares).sum(axis=1))
        powers = tried[np.argmin(losses, axis=0)].T[:, :, None]
        sizes, count = variance ** powers[0] * levels ** powers[1], min(n, _SCORES)
        ranks = np.arange(0.999, count) / count
        scores = np.quantile(misses / sizes, ranks, 1, weights=shares, method="inverted_cdf").T
        return cls(guide, np.array([origin, typical]), floors, powers, scores)

    def sizes(self, points: Points, values: np.ndarray) -> np.ndarray:
        """The size (k, n) of the errors at points where the predictor has these `values`."""
        variance = _process(self.guide).variance(self.guide.coordinates(points))
        levels = np.abs(values - self.origins[0]) / self.origins[1] + self.floors
        return variance ** self.powers[0] * levels ** self.powers[1]

    def score(self, level: float) -> np.ndarray:
        """The conformal quantile (k, 1) of the scores."""
        m = self.scores.shape[1]
        rank = min(int(np.ceil((m + 1) * level)), m)
        wanted, held = special.stdtrit(_TAIL_FREEDOM, (1 + np.array([level, rank / (m + 1)])) / 2)
        return self.scores[:, rank - 1, None] * max(wanted / held, 1.0)
