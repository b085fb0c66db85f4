"""Sweeps, and the points at which they run the model.

A sweep takes one-at-a-time steps from m1 base points. For each base point z, each axis u of an
orthonormal frame and each of m2 steps t, it gives the difference quotient (f(z + t·u) − f(z)) / t.
Along the inputs' axes that is the paper's D f, with t = v − z. The B matrix, Γ, the gradient method
and refinement differ only in the frame and the steps.

A `Sweep` describes this in standard coordinates, as plain data. A `Layout` applies a sweep to a
model's inputs, and builds the steps and points one block of base points at a time.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gas._base.algebra.reflections import Reflections
from gas._base.sampling import column_seeds, sobol_directions
from gas._inputs.inputs import Inputs
from gas._kernels.marginals import to_user
from gas._kernels.sweep.points import CURVE, LINE, SWAP, Paths, fill_points
from gas._kernels.sweep.steps import Rule, steps

_CACHE_LINE = 8  # floats
_AXES_AT_ONCE = 64  # of a short frame, that are formed at a time


@dataclass(frozen=True, eq=False)
class Sweep:
    """Base points, a frame of A axes, and a rule for m2 steps along each."""

    base: np.ndarray  # (m1, d), in standard coordinates
    frame: np.ndarray | None  # (d, A), or None for the identity
    shifts: np.ndarray  # (A, m2): what is added, mod 1, to a point's quantile along each axis
    shrink: np.ndarray | None = None  # (A,): the share of the shifted step to take
    h: float = 0.0  # if positive, a fixed step that replaces the shifted one
    # For the independent design: the seed and sampler of the draws v at which the steps end.
    targets: tuple[int, str] | None = None

    @property
    def runs(self) -> int:
        return len(self.base) * (self.shifts.size + 1)


def _aligned(*shape: int) -> np.ndarray:
    """Allocate an array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.empty(size + _CACHE_LINE)
    skip = -memory.ctypes.data // 8 % _CACHE_LINE
    return memory[skip : skip + size].reshape(shape)


class Layout:
    """The steps and points of a sweep, for a model's inputs.

    A "line" is one of the A·m2 pairs of an axis and a step number. The points come in this order:
    the m1 base points, then the m1 points of each line in turn. If the user gave the base points,
    pass them as `x` (m1, d), so that the model sees exactly those values.
    """

    def __init__(self, sweep: Sweep, inputs: Inputs, x: np.ndarray | None = None) -> None:
        self.sweep = sweep
        self.inputs = inputs
        self.x = inputs.to_user(sweep.base) if x is None else x
        count, m2 = sweep.shifts.shape
        m1, d = sweep.base.shape
        axes = np.empty((0, d)) if sweep.frame is None else np.array(sweep.frame.T, order="C")
        seeds = np.empty(0, np.uint64)
        directions = np.empty((0, 0), np.uint64)
        if sweep.targets is not None:
            seeds = column_seeds(sweep.targets[0], count * m2)
            # The base points use the first d Sobol' coordinates, so the targets take the next d.
            directions = sobol_directions(2 * d, m1, sweep.targets[1])[d:].copy()
        shrink = np.ones(count) if sweep.shrink is None else np.array(sweep.shrink, dtype=float)
        shifts = np.array(sweep.shifts, order="C")
        self.rule = Rule(
            inputs.standard.bounded, axes, shifts, shrink, float(sweep.h), seeds, directions
        )

        start = self.x.T
        if columns := list(inputs.discrete):  # step in the latent variable, then snap to a level
            start = start.copy()
            start[columns] = inputs.scores(sweep.base)[columns]
        if (root := inputs.correlation_root) is not None:
            axes = root.copy() if sweep.frame is None else axes @ root
        if not len(axes):  # each step changes one input
            kind = SWAP
            origin = start
        elif (inputs.maps.root < 0).all():  # every input is an affine function of its score
            kind = LINE
            origin = start
            axes = axes * inputs.maps.affine[1]
        else:
            kind = CURVE
            origin = inputs.scores(sweep.base)
        z, origin = (np.require(array, requirements=["C", "W"]) for array in (sweep.base.T, origin))
        self.paths = Paths(kind, m2, z, origin, axes, *inputs.maps)

    def steps(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Compute the steps (lines, n) from base points `start` to `stop`."""
        n = (len(self.x) if stop is None else stop) - start
        t = _aligned(self.rule.shifts.size, n)
        steps(self.rule, self.paths.z, start, t)
        return t

    def points(self, paths: Paths, start: int, t: np.ndarray, first: int, last: int) -> np.ndarray:
        """Build the points (rows, d) of lines `first` to `last`, column-major, in the user's units.

        `t` (lines, n) holds the steps from the n base points that begin at `start`.
        """
        x = np.empty((len(paths.z), (last - first) * t.shape[1]))
        fill_points(paths, start, t, first, x)
        return self.inputs.scores_to_levels(x).T

    def batches(
        self, start: int, t: np.ndarray, rows: int
    ) -> Iterator[tuple[slice, Callable[[], np.ndarray]]]:
        """Split the points of `t` into batches of whole lines, with about `rows` points in each.

        Yields the position of each batch among those points, and a function that builds it.
        """
        paths = self.paths
        n = t.shape[1]
        size = max(rows // t.shape[1], 1)
        if size < len(t):  # every batch reads these base points, so make them contiguous
            z, origin = _aligned(2, len(paths.z), n)
            z[:], origin[:] = paths.z[:, start : start + n], paths.origin[:, start : start + n]
            paths = paths._replace(z=z, origin=origin)
            start = 0
        for first in range(0, len(t), size):
            last = min(first + size, len(t))
            build = functools.partial(self.points, paths, start, t, first, last)
            yield slice(first * n, last * n), build


class ReflectedLayout(Layout):
    """The layout of a sweep with m2 = 1 along all d axes of a short frame.

    The frame is applied as `Reflections`, so no d × d matrix is formed.
    """

    def __init__(self, sweep: Sweep, inputs: Inputs) -> None:
        assert sweep.frame is not None
        super().__init__(replace(sweep, frame=None), inputs)
        self.sweep = sweep
        self._frame = Reflections(sweep.frame)

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        """All the steps (d, m1)."""
        rule = self.rule
        z = self.paths.z
        t = np.empty(z.shape)
        if not rule.box:  # a normal step depends only on the coordinate along its axis
            steps(rule, self._frame.coordinates(z), 0, t)
            return t
        for first in range(0, len(z), _AXES_AT_ONCE):
            part = slice(first, first + _AXES_AT_ONCE)
            axes = np.array(self._frame.columns(np.arange(len(z))[part]).T, order="C")
            sliced = rule._replace(axes=axes, shifts=rule.shifts[part], shrink=rule.shrink[part])
            steps(sliced, z, 0, t[part])
        return t

    def steps(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._steps[:, start:stop].copy()

    def points(self, paths: Paths, start: int, t: np.ndarray, first: int, last: int) -> np.ndarray:
        frame = self._frame
        lengths = t[first:last].ravel()
        inputs = self.inputs
        axis, base = np.divmod(np.arange(first * t.shape[1], last * t.shape[1]), t.shape[1])
        z = np.take(paths.z, start + base, axis=1, mode="clip")  # which skips the bounds check
        # Add each step times its axis, which is a low-rank part plus a signed unit vector.
        z += frame.left @ (frame.right[:, axis] * lengths)
        z[frame.places[axis], np.arange(len(axis))] += frame.signs[axis] * lengths
        if inputs.correlation_root is not None:
            z = inputs.correlation_root @ z
        to_user(inputs.maps, z)
        return inputs.scores_to_levels(z).T
