"""The coordinates in which a predictor sees the inputs."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gas._base.algebra.linear import product
from gas._base.values import spread

OWN, LOGARITHM, SCORE = 0, 1, 2
_MILD_SKEW = 0.2  # that of a log-uniform input whose ends differ by a factor of 1.8
_HEAVY_KURTOSIS = 10.0  # just past an exponential's 9
_LOG_SKEW = 1.1  # of the logarithm of a uniform input whose ends differ by a factor of 30


class Points(NamedTuple):
    """The same n points three ways, each (d, n)."""

    x: np.ndarray  # in the user's units
    scores: np.ndarray  # each input's own standard value
    z: np.ndarray  # independent standard coordinates

    def part(self, rows: slice | np.ndarray) -> "Points":
        return Points(*(values[:, rows] for values in self))


def _shape(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size of the skewness, and the kurtosis, of each row."""
    unit = (values - values.mean(axis=1, keepdims=True)) / (spread(values.T)[:, None] + 1e-300)
    return np.abs((unit**2 * unit).mean(axis=1)), ((unit**2) ** 2).mean(axis=1)


def natural_forms(x: np.ndarray) -> np.ndarray:
    """For each input of a sample `x` (d, n) of the law, the form (d,) in which it is most even.

    A model is smooth in an input's own value or logarithm, but not in the normal score of a bounded
    one. The score is the last resort, for heavy tails.
    """
    positive = x.min(axis=1) > 0
    skew, tails = _shape(x)
    log_skew, log_tails = _shape(np.log(np.where(positive[:, None], x, 1.0)))
    chance = 2 * (6 / x.shape[1]) ** 0.5  # two standard errors of a normal sample's skewness
    logs = positive & (skew > max(_MILD_SKEW, chance)) & (log_skew < skew / 2)
    heavy = np.where(logs, log_tails, tails) > _HEAVY_KURTOSIS
    return np.where(heavy, SCORE, np.where(logs, LOGARITHM, OWN))


def power_law_forms(x: np.ndarray, forms: np.ndarray) -> np.ndarray:
    """`forms` with every input that allows it as a logarithm, which makes power laws linear."""
    positive = x.min(axis=1) > 0
    even = _shape(np.log(np.where(positive[:, None], x, 1.0)))[0] < _LOG_SKEW
    return np.where(positive & even & (forms == OWN), LOGARITHM, forms)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Some inputs, each in one form, and some directions; centred and scaled."""

    columns: np.ndarray  # (m,): which inputs
    forms: np.ndarray  # (m,)
    floors: np.ndarray  # (m,): below these a logarithm follows its tangent
    directions: np.ndarray  # (d, r), in the standard space
    centre: np.ndarray  # (m + r, 1)
    scale: np.ndarray  # (m + r, 1)
    extent: float  # the largest coordinate of any run

    @classmethod
    def of(
        cls, points: Points, columns: np.ndarray, forms: np.ndarray, directions: np.ndarray
    ) -> Self:
        floors = points.x[columns].min(axis=1) / 16
        raw = cls(columns, forms, floors, directions, np.zeros(1), np.ones(1), 0.0)(points)
        centre, scale = raw.mean(axis=1, keepdims=True), spread(raw.T)[:, None]
        scale = np.where(scale > 0, scale, 1.0)
        extent = float(np.abs((raw - centre) / scale).max())
        return cls(columns, forms, floors, directions, centre, scale, extent)

    def __call__(self, points: Points) -> np.ndarray:
        """The coordinates (m + r, n)."""
        u, logs, scores = points.x[self.columns], self.forms == LOGARITHM, self.forms == SCORE
        held = np.maximum(u[logs], self.floors[logs, None])
        u[logs] = np.log(held) + (u[logs] - held) / held
        u[scores] = points.scores[self.columns[scores]]
        if self.directions.size:
            u = np.vstack([u, product(self.directions.T, points.z)])
        return np.ascontiguousarray((u - self.centre) / self.scale)
