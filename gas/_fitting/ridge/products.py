"""The two matrix products through which a ridge fit uses its points.

With thousands of inputs the points take gigabytes, and these products spend their time waiting for
memory. The inner iterations of a Gauss-Newton step need them only roughly, so they use a copy with
one byte for each number. ``bench/test_scale.py`` measures what that gains.
"""

import functools

import numpy as np

from gas._base.algebra.reflections import DENSE_INPUTS
from gas._base.threads import thread_map
from gas._kernels.fitting import coarse

_BLOCK = 1024  # points whose sums stay in the first-level cache
_LARGE = 2**22  # numbers, which no longer stay in the last-level cache


class Products:
    """Exact products with the points `z` (d, n)."""

    def __init__(self, z: np.ndarray) -> None:
        self.z = z
        self.large = z.size >= _LARGE and len(z) > DENSE_INPUTS

    def along(self, directions: np.ndarray) -> np.ndarray:
        """The points' coordinates (dim, n) along `directions` (d, dim)."""
        return directions.T @ self.z

    def weighted_sums(self, values: np.ndarray) -> np.ndarray:
        """The sums (d, m) of the points, weighted by each row of `values` (m, n)."""
        return self.z @ values.T

    @functools.cached_property
    def _bytes(self) -> "Products":
        return _ByteProducts(self.z)

    @property
    def rough(self) -> "Products":
        """Products that are right to about 2%, and faster if the points are many."""
        return self._bytes if self.large else self


class _ByteProducts(Products):
    """The same products with the points rounded to bytes, and laid out in blocks of points."""

    def __init__(self, z: np.ndarray) -> None:
        self.d, self.n = z.shape
        blocks = -(-self.n // _BLOCK)
        self.z = np.zeros((blocks, self.d + -self.d % coarse.ROWS, _BLOCK), np.int8)
        parts = np.split(z, range(_BLOCK, self.n, _BLOCK), axis=1)
        thread_map(lambda pair: coarse.coarsen(*pair), [*zip(parts, self.z, strict=True)])

    def along(self, directions: np.ndarray) -> np.ndarray:
        blocks, rows, _ = self.z.shape
        m = directions.shape[1]
        singles = np.zeros((rows, m), "f4")
        out = np.zeros((blocks, m, _BLOCK), "f4")
        singles[: self.d] = directions * coarse.UNIT
        coarse.project(singles, self.z, out, threads=True)
        return out.swapaxes(0, 1).reshape(m, -1)[:, : self.n].astype(float)

    def weighted_sums(self, values: np.ndarray) -> np.ndarray:
        blocks, rows, _ = self.z.shape
        m = len(values)
        padded = np.pad(values, ((0, 0), (0, -self.n % _BLOCK))).reshape(m, blocks, -1)
        singles = np.array(padded.swapaxes(0, 1), "f4", order="C")
        out = np.empty((blocks, rows, m))
        coarse.pull(self.z, singles, out, threads=True)
        return out.sum(axis=0)[: self.d] * coarse.UNIT
