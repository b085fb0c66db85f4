"""Frames of thousands of inputs, stored as a few Householder reflections.

A frame is either a whole array (d, d), or a "short frame": only its leading columns (d, r). A short
frame stands for the whole frame that `Reflections` completes it to, which is applied to a point in
time r·d instead of d². Study files hold short frames, so that completion must never change.
"""

import functools
from collections.abc import Callable

import numpy as np

DENSE_INPUTS = 256  # the most inputs for which `analyze` uses whole frames
LEADING = 16  # the columns of a short frame: twice the largest dimension chosen automatically


def is_short(frame: np.ndarray) -> bool:
    return frame.shape[1] < len(frame)


class Reflections:
    """The frame that starts with orthonormal `leading` (d, r), then stays near the inputs' axes.

    One reflection for each column swaps it with the nearest axis. The product of the reflections is
    the identity plus a matrix of rank r (the WY form of Bischof and Van Loan). So the frame is
    ``left @ right``, plus ``signs[a]`` in row ``places[a]`` of each column a.
    """

    def __init__(self, leading: np.ndarray) -> None:
        d, r = leading.shape
        w, normals = np.zeros((2, r, d))  # the product of the reflections so far is I − wᵀ normals
        pivots = np.zeros(r, int)
        self.signs = np.ones(d)
        for k, column in enumerate(leading.T):
            normal = column - w[:k] @ column @ normals[:k]
            pivots[k] = np.abs(normal).round(6).argmax()
            self.signs[k] = -np.sign(normal[pivots[k]])
            normal[pivots[k]] -= self.signs[k]
            image = normal - normals[:k] @ normal @ w[:k]
            w[k], normals[k] = image * (2 / (normal**2).sum()), normal
        self.places = np.append(pivots, np.delete(np.arange(d), pivots))
        self.left = np.ascontiguousarray(w.T)
        self.right = np.ascontiguousarray(normals[:, self.places] * -self.signs)

    def columns(self, which: np.ndarray) -> np.ndarray:
        """Form the columns (d, m) of the frame that have the indices `which` (m,)."""
        columns = self.left @ self.right[:, which]
        columns[self.places[which], np.arange(len(which))] += self.signs[which]
        return columns

    def turned(self, along: np.ndarray) -> np.ndarray:
        """Return the frame times `along` (d, n): the points that have those coordinates."""
        z = np.empty(along.shape)
        r = len(self.right)
        z[self.places] = along
        z[self.places[:r]] *= self.signs[:r, None]
        z += self.left @ (self.right @ along)
        return z

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        """Return the coordinates (d, n) of the points `z` (d, n): the inverse of `turned`."""
        return z[self.places] * self.signs[:, None] + self.right.T @ (self.left.T @ z)


def first_columns(frame: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` columns of a frame, completing a short frame if necessary."""
    if count <= frame.shape[1]:
        return frame[:, :count]
    return np.hstack([frame, Reflections(frame).columns(np.arange(frame.shape[1], count))])


def frame_map(axes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that maps coordinates (d, n) along `axes` to points (d, n).

    `axes` is a whole frame, a short frame, or a permutation (d,) of the inputs.
    """
    if axes.ndim == 1:
        return functools.partial(np.take, indices=np.argsort(axes), axis=0)
    return Reflections(axes).turned if is_short(axes) else functools.partial(np.matmul, axes)
