"""How large a predictor's errors are, and where, from its held-out ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from gas._fitting.blocks import block_inverses, block_length
from gas._fitting.coordinates import Points
from gas._fitting.process import Process
from gas._fitting.views import Member

_POWERS = (0.15, 0.25, 0.35, 0.5)  # of the variance: a right process has ½, and a wrong one less
_JUDGED, _SCORES = 4096, 1000  # runs that calibrate, and quantiles that are kept
_LEAST_SLOPE = 1e-3  # of an exponential, over its typical one: errors do not vanish with the value
_TAIL_FREEDOM = 4  # of the Student law by which intervals go on past the largest held-out error


def _felt(guide: Member, variance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A process's `variance` (n,) as it is felt (k, n) by outputs of these `values`."""
    if not guide.link.sign:
        return np.broadcast_to(variance, values.shape)
    return variance * ((values / np.exp(guide.link.level)) ** 2 + _LEAST_SLOPE**2)


def _process(guide: Member) -> Process:
    assert isinstance(guide.function, Process)
    return guide.function


@dataclass(frozen=True, eq=False)
class Calibration:
    """An error is a score times a size, which is a power of the variance of a process."""

    guide: Member
    powers: np.ndarray  # (k, 1)
    scores: np.ndarray  # (k, m): held-out ones, ascending

    @classmethod
    def of(
        cls,
        guide: Member,
        points: Points,
        values: np.ndarray,
        errors: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[Self, np.ndarray]:
        """From held-out `values` and `errors` (k, n). Also gives their mean squared size (k,)."""
        process, n = _process(guide), min(len(weights), _JUDGED)
        blocks = block_inverses(process.white[:, :n], block_length(len(weights)))
        own = np.einsum("bii->bi", blocks).ravel()[: min(len(process.white), n)]
        others = process.variance(guide.coordinates(points.part(slice(len(own), n))))
        variances = _felt(
            guide, np.append(np.maximum(own, process.covariance.noise), others), values[:, :n]
        )
        misses, shares = np.abs(errors[:, :n]), weights[:n] / weights[:n].sum()
        # The power under which the errors are likeliest, if they follow Laplace's law.
        losses = [
            np.log((misses / variances**power * shares).sum(axis=1) + 1e-300)
            + power * (np.log(variances) * shares).sum(axis=1)
            for power in _POWERS
        ]
        powers = np.array(_POWERS)[np.argmin(losses, axis=0), None]
        sizes, levels = variances**powers, np.arange(0.999, min(n, _SCORES)) / min(n, _SCORES)
        scores = np.quantile(misses / sizes, levels, 1, weights=shares, method="inverted_cdf").T
        return cls(guide, powers, scores), (sizes**2 * shares).sum(axis=1)

    def sizes(self, points: Points, values: np.ndarray) -> np.ndarray:
        """The size (k, n) of the errors at points where the predictor has these `values`."""
        variance = _process(self.guide).variance(self.guide.coordinates(points))
        return _felt(self.guide, variance, values) ** self.powers

    def score(self, level: float) -> np.ndarray:
        """The conformal quantile (k, 1) of the scores."""
        m = self.scores.shape[1]
        rank = min(int(np.ceil((m + 1) * level)), m)
        wanted, held = special.stdtrit(_TAIL_FREEDOM, (1 + np.array([level, rank / (m + 1)])) / 2)
        return self.scores[:, rank - 1, None] * max(wanted / held, 1.0)
