"""How a member transforms the inputs.

An input usually takes one of three forms: its raw value, its logarithm or its normal score. A model
is usually smooth in the value or the logarithm, but not in the normal score of a bounded input, so
the score is a last resort for heavy tails. Projections on some directions may follow as further
coordinates, and all are standardised. An input may appear again for each jump along it. That
coordinate changes from −1 to 1 halfway between the runs on either side of the jump. An input that
varied only in earlier runs is a constant. Words have no order, so each has a coordinate of its own,
which says whether the input is that word.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gas._base.algebra.serial import product
from gas._base.values import spread, varies
from gas._inputs.points import Points
from gas._kernels.fitting.members import CONSTANT, JUMP, LOGARITHM, RAW, SCORE, WORD, standardize

_MILD_SKEW = 0.2  # of a log-uniform input whose bounds differ by a factor of 1.8
_HEAVY_KURTOSIS = 10.0  # just above the 9 of an exponential distribution
_MAX_LOG_SKEW = 1.1  # of the logarithm of a uniform input whose bounds differ by a factor of 30


def _skew_and_kurtosis(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The absolute skewness and the kurtosis of each row."""
    deviation = np.where(varies(values.T), spread(values.T), np.inf)
    unit = (values - values.mean(axis=1, keepdims=True)) / deviation[:, None]
    return np.abs((unit**2 * unit).mean(axis=1)), ((unit**2) ** 2).mean(axis=1)


def choose_forms(x: np.ndarray, at_runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two choices of forms (d,), from a sample `x` (d, n) of the inputs' distribution.

    The natural forms make each input as symmetric and light-tailed as they can. The power-law forms
    also take the logarithm of every other input that allows it, which makes a power law linear.
    An input allows it if it is positive, also `at_runs` (d, m).
    """
    positive = np.minimum(x.min(axis=1), at_runs.min(axis=1)) > 0
    skew, kurtosis = _skew_and_kurtosis(x)
    log_skew, log_kurtosis = _skew_and_kurtosis(np.log(np.where(positive[:, None], x, 1.0)))
    by_chance = 2 * (6 / x.shape[1]) ** 0.5  # two standard errors of a normal sample's skewness
    logs = positive & (skew > max(_MILD_SKEW, by_chance)) & (log_skew < skew / 2)
    heavy = np.where(logs, log_kurtosis, kurtosis) > _HEAVY_KURTOSIS
    natural = np.where(heavy, SCORE, np.where(logs, LOGARITHM, RAW))
    return natural, np.where(positive & (log_skew < _MAX_LOG_SKEW) & ~heavy, LOGARITHM, natural)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map from points to q = c + r standardised coordinates: c inputs, then r directions."""

    columns: np.ndarray  # (c,): the positions of the inputs
    forms: np.ndarray  # (c,)
    floors: np.ndarray  # (c,): as for `standardize`
    directions: np.ndarray  # (d, r), in the standard space
    centre: np.ndarray  # (q, 1)
    scale: np.ndarray  # (q, 1)
    extent: float  # the largest absolute coordinate of any run

    @classmethod
    def of(
        cls,
        points: Points,
        columns: np.ndarray,
        forms: np.ndarray,
        directions: np.ndarray,
        word_counts: np.ndarray,
    ) -> Self:
        """The coordinates that have mean 0 and variance 1 over `points`.

        `word_counts` (d,) is each input's number of words, or 0.
        """
        is_unordered = word_counts[columns] > 2
        repeats = np.where(is_unordered, word_counts[columns], 1)
        columns = np.repeat(columns, repeats)
        forms = np.repeat(np.where(is_unordered, WORD, forms), repeats)
        positions = np.arange(len(columns)) - np.searchsorted(columns, columns)
        floors = np.where(forms == WORD, positions, points.x[columns].min(axis=1) / 16)
        ones = np.ones((len(columns) + directions.shape[1], 1))
        raw = cls(columns, forms, floors, directions, 0 * ones, ones, 0.0)(points)
        centre = raw.mean(axis=1, keepdims=True)
        scale = spread(raw.T)[:, None]
        scale = np.where(scale > 0, scale, 1.0)
        extent = float(np.abs((raw - centre) / scale).max())
        return cls(columns, forms, floors, directions, centre, scale, extent)

    def with_jump(self, column: int, low: float, high: float) -> Self:
        """These coordinates, with a jump of one input between `low` and `high` after the inputs."""
        c = len(self.columns)
        return replace(
            self,
            columns=np.append(self.columns, column),
            forms=np.append(self.forms, JUMP),
            floors=np.append(self.floors, 0.0),
            centre=np.insert(self.centre, c, (low + high) / 2, axis=0),
            scale=np.insert(self.scale, c, (high - low) / 2, axis=0),
        )

    def held_from(self, d: int, point: Points) -> Self:
        """These coordinates for the first d inputs, with any further ones held as at a `point`.

        The standard coordinates of those must be 0 there.
        """
        is_held = self.columns >= d
        return replace(
            self,
            columns=np.where(is_held, 0, self.columns),
            forms=np.where(is_held, CONSTANT, self.forms),
            floors=np.where(is_held, self(point)[: len(is_held), 0], self.floors),
            directions=self.directions[:d],
        )

    def unsure_sides(self, points: Points) -> np.ndarray:
        """Whether each of the `points` lies between the runs that enclose a jump, as (q, n)."""
        unsure = np.zeros((len(self.centre), points.x.shape[1]), bool)
        jumps = np.flatnonzero(self.forms == JUMP)
        offsets = points.x[self.columns[jumps]] - self.centre[jumps]
        unsure[jumps] = np.abs(offsets) < self.scale[jumps]
        return unsure

    @property
    def needs_scores(self) -> bool:
        """Whether any coordinate uses more of a point than its values in the user's units."""
        return bool(self.directions.size or (self.forms == SCORE).any())

    @cached_property
    def settings(self) -> np.ndarray:
        """The form, floor, centre and scale (4, q) of each coordinate."""
        of_inputs = np.pad([self.forms, self.floors], [(0, 0), (0, self.directions.shape[1])])
        return np.vstack([of_inputs, self.centre.T, self.scale.T])

    def __call__(self, points: Points) -> np.ndarray:
        """The coordinates (q, n) of `points`."""
        c = len(self.columns)
        scores = np.flatnonzero(self.forms == SCORE)
        u = np.empty((len(self.centre), points.x.shape[1]))
        u[:c], u[scores] = points.x[self.columns], points.scores[self.columns[scores]]
        if self.directions.size:
            u[c:] = product(self.directions.T, points.z)
        standardize(self.settings, u)
        return u
