"""A sweep as a plain value, and the points that it asks for.

For each base point z and each axis u of a frame, a sweep gives (f(z + t·u) − f(z)) / t.
The B matrix, Γ, the gradient baseline and refinement differ only in the frame and the steps t.
"""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gas._base.algebra.linear import add_product, product
from gas._base.algebra.reflections import Reflections
from gas._base.sampling import column_seeds, sobol_directions
from gas._kernels.marginals import to_user
from gas._kernels.sweep.points import CURVE, LINE, SWAP, Paths, fill_points
from gas._kernels.sweep.steps import Rule, steps
from gas._model.inputs.inputs import Inputs


@dataclass(frozen=True, eq=False)
class Sweep:
    """Base points, a frame of A axes, and a rule for m2 steps along each."""

    base: np.ndarray  # (m1, d), in standard coordinates
    frame: np.ndarray | None  # (d, A), or None for the identity
    shifts: np.ndarray  # (A, m2): what is added, mod 1, to a point's quantile along each axis
    shrink: np.ndarray | None = None  # (A,): the share of the shifted step to take
    h: float = 0.0  # if positive, step by this instead
    targets: tuple[int, str] | None = None  # the seed and sampler of independent draws to step to

    @property
    def runs(self) -> int:
        return len(self.base) * (self.shifts.size + 1)


def _aligned(*shape: int, to: int = 8) -> np.ndarray:
    """An empty array that starts at a multiple of `to` numbers, by default a cache line."""
    size = math.prod(shape)
    memory = np.empty(size + to)
    skip = -memory.ctypes.data // 8 % to
    return memory[skip : skip + size].reshape(shape)


class _Scratch:
    """Memory for one block of points after another, on one huge page where the system allows."""

    _PAGE = 2**18  # numbers

    def __init__(self) -> None:
        self._page: np.ndarray | None = None
        self._idle = 0

    def take(self, d: int, n: int) -> np.ndarray:
        """An array (d, n) that nothing else refers to."""
        if not self._PAGE // 16 <= d * n <= self._PAGE:
            return np.empty((d, n))
        if self._page is None:
            self._page = _aligned(self._PAGE, to=self._PAGE)
            self._idle = sys.getrefcount(self._page.base)
        # Every view of the page holds a reference, so this shows if the model kept its argument.
        if sys.getrefcount(self._page.base) > self._idle:
            return np.empty((d, n))
        return self._page[: d * n].reshape(d, n)


class Layout:
    """A sweep placed in a model's inputs. A line is one of the A·m2 (axis, repeat) pairs.

    Its points are the base points, then each line's steps from them in turn. `x` (m1, d) holds
    the base points in the user's units, if they were given in those.
    """

    def __init__(self, sweep: Sweep, inputs: Inputs, x: np.ndarray | None = None) -> None:
        self.sweep, self.inputs = sweep, inputs
        self.x = inputs.to_user(sweep.base) if x is None else x
        count, m2 = sweep.shifts.shape
        m1, d = sweep.base.shape
        axes = np.empty((0, d)) if sweep.frame is None else np.array(sweep.frame.T, order="C")
        seeds, directions = np.empty(0, np.uint64), np.empty((0, 0), np.uint64)
        if sweep.targets is not None:
            seeds = column_seeds(sweep.targets[0], count * m2)
            directions = sobol_directions(2 * d, m1, sweep.targets[1])[d:].copy()
        shrink = np.ones(count) if sweep.shrink is None else np.array(sweep.shrink, dtype=float)
        shifts = np.array(sweep.shifts, order="C")
        self.rule = Rule(
            inputs.standard.bounded, axes, shifts, shrink, float(sweep.h), seeds, directions
        )

        start = self.x.T
        if columns := list(inputs.discrete):  # these step as scores, and are snapped afterwards
            start = start.copy()
            start[columns] = inputs.scores(sweep.base)[columns]
        if inputs.mixing is not None:
            axes = inputs.mixing.copy() if sweep.frame is None else product(axes, inputs.mixing)
        if not len(axes):
            kind, origin = SWAP, start
        elif (inputs.maps.root < 0).all():
            kind, origin, axes = LINE, start, axes * inputs.maps.affine[1]
        else:
            kind, origin = CURVE, inputs.scores(sweep.base)
        z, origin = (np.require(array, requirements=["C", "W"]) for array in (sweep.base.T, origin))
        self.paths = Paths(kind, m2, z, origin, axes, *inputs.maps)
        self._scratch = _Scratch()

    def steps(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The steps (lines, n) from base points `start` to `stop`."""
        n = (len(self.x) if stop is None else stop) - start
        t = _aligned(self.rule.shifts.size, n)
        steps(self.rule, self.paths.z, start, t)
        return t

    def points(self, paths: Paths, start: int, t: np.ndarray, first: int, last: int) -> np.ndarray:
        """The points of lines `first` to `last` of `t`, line by line and column-major."""
        x = self._scratch.take(len(paths.z), (last - first) * t.shape[1])
        fill_points(paths, start, t, first, x)
        return self.inputs.snap(x).T

    def batches(
        self, start: int, t: np.ndarray, rows: int
    ) -> Iterator[tuple[slice, Callable[[], np.ndarray]]]:
        """Split the points of `t` into whole lines, up to `rows` at a time, each with its maker."""
        paths, n, size = self.paths, t.shape[1], max(rows // t.shape[1], 1)
        if size < len(t):  # every batch reads these base points, so put them side by side
            z, origin = _aligned(2, len(paths.z), n)
            z[:], origin[:] = paths.z[:, start : start + n], paths.origin[:, start : start + n]
            paths, start = paths._replace(z=z, origin=origin), 0
        for first in range(0, len(t), size):
            last = min(first + size, len(t))
            make = functools.partial(self.points, paths, start, t, first, last)
            yield slice(first * n, last * n), make


class ReflectedLayout(Layout):
    """A sweep with m2 = 1 along all d axes of a short frame, which is never formed whole."""

    _SLAB = 64  # axes that are formed at a time

    def __init__(self, sweep: Sweep, inputs: Inputs) -> None:
        assert sweep.frame is not None
        super().__init__(replace(sweep, frame=None), inputs)
        self.sweep, self._frame = sweep, Reflections(sweep.frame)

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        rule, z, t = self.rule, self.paths.z, np.empty(self.paths.z.shape)
        if not rule.box:
            steps(rule, self._frame.coordinates(z), 0, t)
            return t
        for first in range(0, len(z), self._SLAB):
            slab = slice(first, first + self._SLAB)
            axes = np.array(self._frame.columns(np.arange(len(z))[slab]).T, order="C")
            some = rule._replace(axes=axes, shifts=rule.shifts[slab], shrink=rule.shrink[slab])
            steps(some, z, 0, t[slab])
        return t

    def steps(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._steps[:, start:stop].copy()

    def points(self, paths: Paths, start: int, t: np.ndarray, first: int, last: int) -> np.ndarray:
        frame, lengths, inputs = self._frame, t[first:last].ravel(), self.inputs
        axis, base = np.divmod(np.arange(first * t.shape[1], last * t.shape[1]), t.shape[1])
        z = self._scratch.take(inputs.d, len(axis))
        np.take(paths.z, start + base, axis=1, out=z, mode="clip")
        add_product(frame.left, frame.right[:, axis] * lengths, z)
        z[frame.places[axis], np.arange(len(axis))] += frame.signs[axis] * lengths
        if inputs.mixing is not None:
            z = product(inputs.mixing, z)
        to_user(inputs.maps, z)
        return inputs.snap(z).T
