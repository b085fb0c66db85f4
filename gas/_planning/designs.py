"""Designs: the few numbers and arrays from which the points of a round are generated.

Study files on users' disks store designs, so the points that a design generates must never change.

With discrete inputs a point may repeat an earlier one. It is run again only if its design is
marked `noisy`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gas._aims.aim import Aim
from gas._answers.tail import Forecast
from gas._base.algebra.reflections import frame_map, is_short
from gas._base.sampling import sobol_shifts, substream, widened_weights
from gas._fitting.training import FitStart
from gas._inputs.inputs import Inputs
from gas._inputs.rare_levels import force_levels, mixture_weights
from gas._subspace.sweep import Layout, ReflectedLayout, Sweep

_CHUNK_NUMBERS = 2**21  # the coordinates that are generated at a time: 16 MB
# The points of a scrambled Sobol' sequence depend on the length that is asked for. Rounds that
# continue one sequence therefore all ask for at least this length.
_SEQUENCE_POINTS = 2**10


@dataclass(frozen=True, eq=False)
class SweepDesign:
    """A sweep: `size` base points, and one step from each of them along every axis of a frame."""

    role: str  # "survey", "refinement" or "gamma"; the planner explains each
    size: int
    seed: int
    # The axes (d, d), or only the leading axes (d, r) of a frame that reflections complete. None
    # stands for the axes of the inputs.
    frame: np.ndarray | None = None
    shrink: np.ndarray | None = None  # (d,): the fraction of the full step to take along each axis
    noisy: bool = False

    def count(self, inputs: Inputs) -> int:
        """The number of points."""
        return self.size * (inputs.d + 1)

    def layout(self, inputs: Inputs) -> Layout:
        """Draw the base points, and return the object that builds the steps from them."""
        base = inputs.standard.draw(self.size, inputs.d, self.seed)
        kind = ReflectedLayout if self.frame is not None and is_short(self.frame) else Layout
        return kind(Sweep(base, self.frame, sobol_shifts(inputs.d, 1), self.shrink), inputs)

    def points(self, inputs: Inputs) -> Iterator[np.ndarray]:
        """Yield the base points and then the steps, in the user's units, in chunks (n, d)."""
        layout = self.layout(inputs)
        yield layout.x
        for _, make in layout.batches(0, layout.steps(), max(_CHUNK_NUMBERS // inputs.d, 1)):
            yield make()


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """`size` Sobol' points, in independently scrambled replicates of `replicate_length` points.

    The first Sobol' coordinates, which are the most uniform, are placed along the first of the
    `axes`: the columns of a frame, or the inputs (d,) in some order. For importance sampling, the
    spread along each axis is `widths` (d,) times that of the inputs' distribution. Only leading
    axes have a width other than 1.

    Alternatively, some rows are `forced` to a rare level of a discrete input. Its whole replicates
    are then a mixture, of the inputs' distribution and of that distribution given each such level.

    With an `end`, the points are instead those of one long sequence that come before that position.
    With a few runs for each input, they determine a trend much better than short replicates do.
    Stretches of them still serve as replicates, whose scatter then overstates the mean's error.
    """

    size: int
    seed: int
    axes: np.ndarray
    replicate_length: int
    widths: np.ndarray
    forced: np.ndarray | None = None  # (c, 3): a row, an input, and the number of its level
    noisy: bool = False
    end: int | None = None
    role = "sample"

    def count(self, inputs: Inputs) -> int:
        return self.size

    def _draws(self, inputs: Inputs, count: int, begin: int, end: int) -> Iterator[np.ndarray]:
        """Yield rows `begin` to `end` along the first `count` axes, in chunks (n, count)."""
        length = self.replicate_length
        chunk_size = max(_CHUNK_NUMBERS // inputs.d, 1)
        widened = np.count_nonzero(self.widths != 1)
        for first in range(begin, end, length):
            seed = substream(self.seed, "replicate", first // length)
            n = min(length, end - first)
            total = length
            skipped = 0
            if self.end is not None:
                seed = self.seed
                total = max(self.end, _SEQUENCE_POINTS)
                skipped = self.end - self.size + first
            for start in range(skipped, skipped + n, chunk_size):
                part = slice(start, min(start + chunk_size, skipped + n))
                coordinates = inputs.standard.draw(total, count, seed, part=part)
                coordinates[:, :widened] *= self.widths[:widened]
                yield coordinates

    def standard_points(self, inputs: Inputs, begin: int, end: int) -> Iterator[np.ndarray]:
        """Yield rows `begin` to `end` in chunks (n, d). A replicate must start at `begin`."""
        rotate = frame_map(self.axes)
        for chunk in self._draws(inputs, inputs.d, begin, end):
            z = rotate(chunk.T).T
            if self.forced is not None:
                here = self.forced[
                    (begin <= self.forced[:, 0]) & (self.forced[:, 0] < begin + len(z))
                ]
                force_levels(inputs, z, here[:, 0] - begin, here[:, 1], here[:, 2])
            begin += len(z)
            yield z

    def weights(self, inputs: Inputs) -> np.ndarray:
        """Return the importance weights (size,): the inputs' density over the sample's density."""
        if self.forced is not None:
            whole = self.size // self.replicate_length * self.replicate_length
            chunks = map(inputs.to_user, self.standard_points(inputs, 0, whole))
            weights = [mixture_weights(inputs, x, self.forced[:, 1:], whole) for x in chunks]
            return np.concatenate([*weights, np.ones(self.size - whole)])
        if not len(widths := self.widths[self.widths != 1]):
            return np.ones(self.size)
        coordinates = np.concatenate(list(self._draws(inputs, len(widths), 0, self.size)))
        return widths.prod() * widened_weights(coordinates, widths)

    def points(self, inputs: Inputs) -> Iterator[np.ndarray]:
        """Yield every point in the user's units, in chunks (n, d)."""
        return map(inputs.to_user, self.standard_points(inputs, 0, self.size))


@dataclass(frozen=True, eq=False)
class PointDesign:
    """Explicit points `x` (n, d), in the user's units. They are no sample of the inputs."""

    role: str  # "given" by the user, "repeat", or with an aim "wide", "aimed", "check" or "final"
    x: np.ndarray
    noisy: bool = False
    aim: Aim | None = None
    forecast: Forecast | None = None  # what the predictor that chose the points said of the aim
    starts: tuple[FitStart, ...] | None = None  # from which the next round's fits go on
    seed = 0

    @property
    def size(self) -> int:
        return len(self.x)

    def count(self, inputs: Inputs) -> int:
        return self.size

    def points(self, inputs: Inputs) -> Iterator[np.ndarray]:
        yield self.x


RoundDesign = SweepDesign | SampleDesign | PointDesign
