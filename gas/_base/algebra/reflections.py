"""Frames of thousands of inputs, as a few reflections.

A frame is an array (d, d), or only its leading columns (d, r). Those stand for the frame that
`Reflections` completes them to, which turns a point in time r·d. Studies hold such frames, so that
completion must never change.
"""

import functools
from collections.abc import Callable

import numpy as np

from gas._base.algebra.linear import add_product, product

DENSE_INPUTS = 256  # up to here, whole frames cost less than the fits
LEADING = 16  # columns of a wider frame: twice the directions that are ever chosen unasked


def is_short(frame: np.ndarray) -> bool:
    return frame.shape[1] < len(frame)


class Reflections:
    """The frame that starts with orthonormal `leading` (d, r), then keeps near the inputs' axes.

    Each column takes the place of the nearest axis by Householder's reflection. The frame is then
    ``left @ right``, plus ``signs[a]`` in row ``places[a]`` of each column a.
    """

    def __init__(self, leading: np.ndarray) -> None:
        d, r = leading.shape
        turned, mirrors = np.zeros((2, r, d))
        pivots, self.signs = np.zeros(r, int), np.ones(d)
        for k, column in enumerate(leading.T):
            mirror = column - np.einsum("kd,k->d", mirrors[:k], _dots(turned[:k], column))
            pivots[k] = np.abs(mirror).round(6).argmax()
            self.signs[k] = -np.sign(mirror[pivots[k]])
            mirror[pivots[k]] -= self.signs[k]
            image = mirror - np.einsum("kd,k->d", turned[:k], _dots(mirrors[:k], mirror))
            turned[k], mirrors[k] = image * (2 / (mirror**2).sum()), mirror
        self.places = np.append(pivots, np.delete(np.arange(d), pivots))
        self.left = np.ascontiguousarray(turned.T)
        self.right = np.ascontiguousarray(mirrors[:, self.places] * -self.signs)

    def columns(self, which: np.ndarray) -> np.ndarray:
        """Some columns (d, m) of the frame."""
        found = product(self.left, self.right[:, which])
        found[self.places[which], np.arange(len(which))] += self.signs[which]
        return found

    def turned(self, along: np.ndarray) -> np.ndarray:
        """The points (d, n) that have the coordinates `along` (d, n) the frame."""
        z, r = np.empty(along.shape), len(self.right)
        z[self.places] = along
        z[self.places[:r]] *= self.signs[:r, None]
        add_product(self.left, product(self.right, along), z)
        return z

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        """The inverse of `turned`."""
        return z[self.places] * self.signs[:, None] + product(self.right.T, product(self.left.T, z))


def _dots(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("kd,d->k", rows, vector)


def first_columns(frame: np.ndarray, count: int) -> np.ndarray:
    """The first `count` columns of a frame, however many it holds."""
    if count <= frame.shape[1]:
        return frame[:, :count]
    return np.hstack([frame, Reflections(frame).columns(np.arange(frame.shape[1], count))])


def turning(
    axes: np.ndarray, times: Callable[..., np.ndarray] = product
) -> Callable[[np.ndarray], np.ndarray]:
    """The map from coordinates (d, n) along `axes`: a frame, or the inputs (d,) in some order."""
    if axes.ndim == 1:
        return functools.partial(np.take, indices=np.argsort(axes), axis=0)
    return Reflections(axes).turned if is_short(axes) else functools.partial(times, axes)
