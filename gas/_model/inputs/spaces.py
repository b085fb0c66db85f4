"""The two standard spaces, as two objects with the same methods."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from gas._base.algebra.frames import MAX_ACTIVE
from gas._base.algebra.reflections import is_short
from gas._base.sampling import draw_points, substream, widened_weights
from gas._model.inputs.conditional import move_in_box, point_in_box

_DRAWN_NUMBERS = 2**20  # at a time


def _whitened(w: np.ndarray, variance: float) -> np.ndarray:
    """Points (dim, n) that, with their mirror images, have exact moments up to the third."""
    values, vectors = np.linalg.eigh(np.einsum("an,bn->ab", w, w) / (variance * w.shape[1]))
    return (vectors / np.sqrt(values)) @ vectors.T @ w


class Space:
    """Independent standard normals, whose law is the same in any frame. `Box` is the other."""

    bounded, family, centre, variance, longest_step = False, "hermite", 0.0, 1.0, 2.0

    def draw(self, n: int, d: int, seed: int, **options: Any) -> np.ndarray:
        """Points (n, d), with the options of `draw_points`."""
        return draw_points(n, d, seed, normal=not self.bounded, **options)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        return special.ndtr(z)

    def given_active(self, w: np.ndarray, basis: np.ndarray, n: int, seed: int) -> np.ndarray:
        """Draw n points for each row of active coordinates `w` (m, dim), as (m·n, d)."""
        z = self.draw(len(w) * n, len(basis), seed, sampler="random")
        return z + (np.repeat(w, n, axis=0) - z @ basis) @ basis.T

    def inner_samples(
        self, frame: np.ndarray, dim: int, n: int, n1: int, sampler: str, seed: int
    ) -> Iterator[np.ndarray]:
        """n1 sets of points (n, d), which agree in their first `dim` coordinates along `frame`."""
        for copy in range(n1):
            along = self.draw(n, len(frame), substream(seed, "copy", copy), sampler=sampler)
            if not copy:
                active = along[:, :dim]
            along[:, :dim] = active
            yield (frame @ along.T).T

    def active_sample(
        self, basis: np.ndarray, n: int, seed: int, widen: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Centred coordinates (dim, n) along `basis` (d, dim), and their weights (n,).

        Where there are tails, points drawn `widen` times too wide find more of them.
        """
        w = widen * self.draw(n, basis.shape[1], seed).T
        return w if widen > 1 else _whitened(w, self.variance), widened_weights(w.T, widen)

    def sampling_axes(self, frame: np.ndarray, importance: np.ndarray) -> np.ndarray:
        """The axes that keep the law and best follow a `frame` of this `importance` (d,)."""
        return frame[:, :MAX_ACTIVE] if is_short(frame) else frame


class Box(Space):
    """The unit box, which cannot be turned."""

    bounded, family, centre, variance, longest_step = True, "legendre", 0.5, 1 / 12, 0.5

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        return z

    def given_active(self, w: np.ndarray, basis: np.ndarray, n: int, seed: int) -> np.ndarray:
        return move_in_box(np.repeat(point_in_box(w, basis), n, axis=0), basis, seed, rounds=4)

    def inner_samples(
        self, frame: np.ndarray, dim: int, n: int, n1: int, sampler: str, seed: int
    ) -> Iterator[np.ndarray]:
        yield (z := self.draw(n, len(frame), substream(seed, "copy"), sampler=sampler))
        for copy in range(1, n1):
            yield (z := move_in_box(z, frame[:, :dim], substream(seed, "walk", copy)))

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
