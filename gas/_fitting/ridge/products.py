"""The two products by which a fit sees its standard points."""

import functools

import numpy as np

from gas._base.algebra.reflections import DENSE_INPUTS
from gas._base.threads import thread_map
from gas._kernels.fitting import coarse

_STRETCH = 1024  # points whose sums stay in the first cache
_COARSE_FROM = 2**22  # numbers, which no longer stay in the last cache


class Products:
    """Of points `z` (d, n)."""

    def __init__(self, z: np.ndarray) -> None:
        self.z = z

    def along(self, directions: np.ndarray) -> np.ndarray:
        """The coordinates (dim, n) along `directions` (d, dim)."""
        return directions.T @ self.z

    def pulled(self, values: np.ndarray) -> np.ndarray:
        """The sums (d, m) of the points times each row of `values` (m, n)."""
        return self.z @ values.T

    @functools.cached_property
    def _coarse(self) -> "Products":
        return _Coarse(self.z)

    @property
    def rough(self) -> "Products":
        """Products that are right to 2%, which is enough for the inner steps of a search."""
        return self if self.z.size < _COARSE_FROM or len(self.z) <= DENSE_INPUTS else self._coarse


class _Coarse(Products):
    def __init__(self, z: np.ndarray) -> None:
        self.d, self.n = z.shape
        blocks = -(-self.n // _STRETCH)
        self.z = np.zeros((blocks, self.d + -self.d % coarse.ROWS, _STRETCH), np.int8)
        parts = np.split(z, range(_STRETCH, self.n, _STRETCH), axis=1)
        thread_map(lambda pair: coarse.coarsen(*pair), [*zip(parts, self.z, strict=True)])

    def along(self, directions: np.ndarray) -> np.ndarray:
        (blocks, rows, _), m = self.z.shape, directions.shape[1]
        singles, out = np.zeros((rows, m), "f4"), np.zeros((blocks, m, _STRETCH), "f4")
        singles[: self.d] = directions * coarse.UNIT
        coarse.project(singles, self.z, out, threads=True)
        return out.swapaxes(0, 1).reshape(m, -1)[:, : self.n].astype(float)

    def pulled(self, values: np.ndarray) -> np.ndarray:
        (blocks, rows, _), m = self.z.shape, len(values)
        padded = np.pad(values, ((0, 0), (0, -self.n % _STRETCH))).reshape(m, blocks, -1)
        singles, out = np.array(padded.swapaxes(0, 1), "f4", order="C"), np.empty((blocks, rows, m))
        coarse.pull(self.z, singles, out, threads=True)
        return out.sum(axis=0)[: self.d] * coarse.UNIT
