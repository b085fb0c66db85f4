"""The rounds of points that an analysis asks for, as plain values.

A round says which points to run, and carries what had been concluded when it was planned. How the
points are run, here or elsewhere, is no concern of the algorithm.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gas._base.sampling import draw_points, sobol_shifts, substream, widened_weights
from gas._model.evaluation import Evaluator
from gas._model.inputs import Inputs
from gas._subspace.quotients import sweep_values
from gas._subspace.sweep import Layout, Sweep

_CHUNK_NUMBERS = 2**21


@dataclass(frozen=True, eq=False)
class Round:
    """One batch of an analysis: a sweep with m2 = 1, or a sample from the law of the inputs.

    Attributes
    ----------
    role : {"survey", "turn", "sample", "gamma"}
        Every role but "sample" is a sweep.
    size : int
        The base points of a sweep, or the points of a sample.
    seed : int
        Below 2⁶⁴.
    arrays : dict of str to ndarray
        "frame" (d, d), except for the survey; "shrink" (d,) for a turn; "length" (), the points in
        each replicate, and "widen" (d,), the deviation on each axis, for a sample; and whatever
        else later rounds need to know.
    """

    role: str
    size: int
    seed: int
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def runs(self, d: int) -> int:
        """How many points it has, for d inputs."""
        return self.size if self.role == "sample" else self.size * (d + 1)

    def layout(self, inputs: Inputs) -> Layout:
        """The sweep."""
        base = draw_points(self.size, inputs.d, self.seed, normal=not inputs.box)
        frame, shrink = self.arrays.get("frame"), self.arrays.get("shrink")
        return Layout(Sweep(base, frame, sobol_shifts(inputs.d, 1), shrink), inputs)

    def draws(self, inputs: Inputs, axes: int | None = None) -> Iterator[np.ndarray]:
        """The sample in chunks (n, d), or (n, `axes`), of coordinates along its frame.

        Each replicate is its own scrambling, with the best Sobol' coordinates on the first axes.
        """
        length, axes = int(self.arrays["length"]), axes or inputs.d
        step = max(_CHUNK_NUMBERS // inputs.d, 1)
        for replicate, first in enumerate(range(0, self.size, length)):
            seed, count = (
                substream(self.seed, "replicate", replicate),
                min(length, self.size - first),
            )
            for start in range(0, count, step):
                part = slice(start, min(start + step, count))
                along = draw_points(length, axes, seed, normal=not inputs.box, part=part)
                yield along * self.arrays["widen"][:axes]

    def standard_points(self, inputs: Inputs) -> Iterator[np.ndarray]:
        """The sample in chunks (n, d) of standard points."""
        return ((self.arrays["frame"] @ along.T).T for along in self.draws(inputs))

    def weights(self, inputs: Inputs) -> np.ndarray:
        """The ratio (size,) of the inputs' density to the sample's, at each of its points."""
        widen = self.arrays["widen"][self.arrays["widen"] != 1]
        if not len(widen):
            return np.ones(self.size)
        along = np.concatenate(list(self.draws(inputs, len(widen))))
        return widen.prod() * widened_weights(along, widen)

    def points(self, inputs: Inputs) -> Iterator[np.ndarray]:
        """Every point in the user's units and in order, in chunks (n, d)."""
        if self.role == "sample":
            yield from map(inputs.to_user, self.standard_points(inputs))
            return
        layout = self.layout(inputs)
        yield layout.x
        for _, make in layout.batches(0, layout.steps(), max(_CHUNK_NUMBERS // inputs.d, 1)):
            yield make()

    def run(self, evaluator: Evaluator) -> np.ndarray:
        """The model's values (runs, k) at `points`, NaN where a run was dropped."""
        if self.role != "sample":
            return sweep_values(self.layout(evaluator.inputs), evaluator)
        return np.concatenate([evaluator.at(x) for x in self.points(evaluator.inputs)])


# Finished rounds with their values (runs, k).
History = list[tuple[Round, np.ndarray]]
