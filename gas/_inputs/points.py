"""Points in the three representations that a predictor takes."""

from typing import NamedTuple

import numpy as np

from gas._inputs.inputs import Inputs


class Points(NamedTuple):
    """The same n points in three representations, each (d, n)."""

    x: np.ndarray  # in the user's units
    scores: np.ndarray  # each input standardised by its marginal; correlated if the inputs are
    z: np.ndarray  # independent standard coordinates

    def part(self, rows: slice | np.ndarray) -> "Points":
        return Points(*(values[:, rows] for values in self))

    def followed_by(self, others: "Points") -> "Points":
        return Points(*map(np.hstack, zip(self, others, strict=True)))


def points_of(inputs: Inputs, z: np.ndarray) -> Points:
    """The `Points` at standard coordinates `z` (n, d)."""
    z = inputs.at_level_medians(z)
    return user_points(inputs, inputs.to_user(z), z)


def user_points(inputs: Inputs, x: np.ndarray, z: np.ndarray | None = None) -> Points:
    """The `Points` at `x` (n, d), within the support. Their standard coordinates may be known."""
    z = inputs.standardize(x) if z is None else z
    root = inputs.correlation_root
    return Points(x.T, z.T if root is None else root @ z.T, z.T)
