"""The rounds of points that an analysis asks for, as plain values.

Studies on users' disks hold these, so the points that a design stands for must never change.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gas._base.algebra.reflections import is_short, turning
from gas._base.sampling import sobol_shifts, substream, widened_weights
from gas._model.execution.evaluation import Evaluator
from gas._model.inputs.inputs import Inputs
from gas._subspace.quotients import sweep_values
from gas._subspace.sweep import Layout, ReflectedLayout, Sweep

_CHUNK_NUMBERS = 2**21


@dataclass(frozen=True, eq=False)
class SweepDesign:
    """A `Sweep` from `size` base points with m2 = 1, for a "survey", "refinement" or "gamma"."""

    role: str
    size: int
    seed: int
    frame: np.ndarray | None = None
    shrink: np.ndarray | None = None

    def layout(self, inputs: Inputs) -> Layout:
        base = inputs.standard.draw(self.size, inputs.d, self.seed)
        kind = ReflectedLayout if self.frame is not None and is_short(self.frame) else Layout
        return kind(Sweep(base, self.frame, sobol_shifts(inputs.d, 1), self.shrink), inputs)

    def points(self, inputs: Inputs) -> Iterator[np.ndarray]:
        """Every point in the user's units and in order, in chunks (n, d)."""
        layout = self.layout(inputs)
        yield layout.x
        for _, make in layout.batches(0, layout.steps(), max(_CHUNK_NUMBERS // inputs.d, 1)):
            yield make()

    def run(self, evaluator: Evaluator) -> np.ndarray:
        """The model's values (runs, k) at `points`, NaN where a run was dropped."""
        return sweep_values(self.layout(evaluator.inputs), evaluator)


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """`size` Sobol' points, scrambled anew after every `replicate_length`.

    The best Sobol' coordinates lie on the first of the `axes`, which are as for `turning`. Each
    axis is drawn `widths` (d,) times as wide as the inputs' law.
    """

    size: int
    seed: int
    axes: np.ndarray
    replicate_length: int
    widths: np.ndarray
    role = "sample"

    def _draws(self, inputs: Inputs, count: int, begin: int, end: int) -> Iterator[np.ndarray]:
        """The coordinates along the first `count` axes, in chunks (n, count)."""
        length, step = self.replicate_length, max(_CHUNK_NUMBERS // inputs.d, 1)
        wide = np.count_nonzero(self.widths != 1)
        for first in range(begin, end, length):
            seed, n = substream(self.seed, "replicate", first // length), min(length, end - first)
            for start in range(0, n, step):
                part = slice(start, min(start + step, n))
                along = inputs.standard.draw(length, count, seed, part=part)
                along[:, :wide] *= self.widths[:wide]
                yield along

    def standard_points(self, inputs: Inputs, begin: int, end: int) -> Iterator[np.ndarray]:
        """The rows from `begin`, where a replicate starts, to `end`, in chunks (n, d)."""
        turned = turning(self.axes)
        return (turned(along.T).T for along in self._draws(inputs, inputs.d, begin, end))

    def weights(self, inputs: Inputs) -> np.ndarray:
        """The ratio (size,) of the inputs' density to the sample's, at each of its points."""
        if not len(widths := self.widths[self.widths != 1]):
            return np.ones(self.size)
        along = np.concatenate(list(self._draws(inputs, len(widths), 0, self.size)))
        return widths.prod() * widened_weights(along, widths)

    def points(self, inputs: Inputs) -> Iterator[np.ndarray]:
        return map(inputs.to_user, self.standard_points(inputs, 0, self.size))

    def run(self, evaluator: Evaluator) -> np.ndarray:
        return np.concatenate([evaluator.at(x) for x in self.points(evaluator.inputs)])


Design = SweepDesign | SampleDesign
