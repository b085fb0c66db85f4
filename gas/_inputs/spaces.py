"""The two standard spaces: independent standard normals (`Space`), and the unit box (`Box`).

Everything that differs between them is a member of these classes. The normal distribution is the
same along any orthonormal axes, so its active and inactive coordinates can be drawn independently.
In the box they cannot, and `conditional` samples the inactive coordinates by a random walk.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from gas._base.algebra.frames import MAX_ACTIVE
from gas._base.algebra.linear import symmetric_power
from gas._base.algebra.reflections import is_short
from gas._base.sampling import draw_points, substream, widened_weights
from gas._inputs.conditional import move_in_box, point_in_box

_DRAWN_NUMBERS = 2**20  # how many numbers are drawn at a time, to limit memory


def _whitened(w: np.ndarray, variance: float) -> np.ndarray:
    """Transform centred points (dim, n) so that their second moments are exactly `variance` · I."""
    moments = w @ w.T / (variance * w.shape[1])
    return symmetric_power(moments, -0.5) @ w


class Space:
    """The space of independent standard normals. `Box` overrides what differs in the unit box."""

    bounded = False
    family = "hermite"  # the polynomials that are orthogonal under this distribution
    centre, variance = 0.0, 1.0  # of each coordinate
    longest_step = 2.0  # the limit on the step of a finite difference

    def draw(self, n: int, d: int, seed: int, **options: Any) -> np.ndarray:
        """Draw standard points (n, d), with the options of `draw_points`."""
        return draw_points(n, d, seed, normal=not self.bounded, **options)

    def cdf(self, z: np.ndarray) -> np.ndarray:
        """Give the cumulative probability of each coordinate of `z`."""
        return special.ndtr(z)

    def given_active(self, w: np.ndarray, basis: np.ndarray, n: int, seed: int) -> np.ndarray:
        """Draw n points for each row of active coordinates `w` (m, dim), as (m·n, d)."""
        z = self.draw(len(w) * n, len(basis), seed, sampler="random")
        return z + (np.repeat(w, n, axis=0) - z @ basis) @ basis.T

    def inner_samples(
        self, frame: np.ndarray, dim: int, n: int, n1: int, sampler: str, seed: int
    ) -> Iterator[np.ndarray]:
        """Yield n1 sets of points (n, d) that share their first `dim` coordinates along `frame`."""
        for copy in range(n1):
            rotated = self.draw(n, len(frame), substream(seed, "copy", copy), sampler=sampler)
            if copy == 0:
                active = rotated[:, :dim]
            rotated[:, :dim] = active
            yield (frame @ rotated.T).T

    def active_sample(
        self, basis: np.ndarray, n: int, seed: int, widen: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw centred active coordinates (dim, n) along `basis` (d, dim), and their weights (n,).

        If `widen` is above 1, the normal space is sampled with that standard deviation, to reach
        the tails, and the weights are importance weights. Otherwise the points are whitened: along
        with their mirror images, they have exact moments up to the third.
        """
        w = widen * self.draw(n, basis.shape[1], seed).T
        return w if widen > 1 else _whitened(w, self.variance), widened_weights(w.T, widen)

    def sampling_axes(self, frame: np.ndarray, importance: np.ndarray) -> np.ndarray:
        """Give the axes along which to lay Sobol' points, whose first coordinates are most even.

        Here they are the columns of `frame`, whose `importance` (d,) decreases. The box cannot be
        rotated, so it gives an ordering (d,) of the inputs instead, with the most active first.
        """
        return frame[:, :MAX_ACTIVE] if is_short(frame) else frame


class Box(Space):
    """The space of independent uniform variables on [0, 1]."""

    bounded = True
    family = "legendre"
    centre = 0.5
    variance = 1 / 12
    longest_step = 0.5

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return z

    def given_active(self, w: np.ndarray, basis: np.ndarray, n: int, seed: int) -> np.ndarray:
        return move_in_box(np.repeat(point_in_box(w, basis), n, axis=0), basis, seed, rounds=4)

    def inner_samples(
        self, frame: np.ndarray, dim: int, n: int, n1: int, sampler: str, seed: int
    ) -> Iterator[np.ndarray]:
        z = self.draw(n, len(frame), substream(seed, "copy"), sampler=sampler)
        for copy in range(n1):
            if copy > 0:
                z = move_in_box(z, frame[:, :dim], substream(seed, "walk", copy))
            yield z

    def active_sample(
        self, basis: np.ndarray, n: int, seed: int, widen: float
    ) -> tuple[np.ndarray, np.ndarray]:
        step = max(_DRAWN_NUMBERS // len(basis), 1)
        parts = (self.draw(n, len(basis), seed, part=slice(i, i + step)) for i in range(0, n, step))
        w = np.hstack([basis.T @ (z.T - self.centre) for z in parts])
        return _whitened(w, self.variance), np.ones(n)

    def sampling_axes(self, frame: np.ndarray, importance: np.ndarray) -> np.ndarray:
        activity = frame**2 @ importance[: frame.shape[1]]
        return np.argsort(-np.round(activity / (activity.max() or 1.0), 6), kind="stable")


SPACES = {"normal": Space(), "uniform": Box()}
