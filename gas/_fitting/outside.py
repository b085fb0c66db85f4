"""Learning from earlier runs that lie outside the inputs.

Such runs are at another value of an input that is now fixed, or beyond a range that is now
narrower. So they are fitted in a wider space, in which the fixed inputs vary. Each member of that
fit is then held at the fixed values, and takes the same points as any other.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from gas._fitting.ensemble.members import Member
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.training import with_training_runs
from gas._inputs.changes import extended_points
from gas._inputs.inputs import Inputs
from gas._inputs.points import Points
from gas._runs.runs import Runs


class OutsideRuns(NamedTuple):
    """The `runs`, in the d inputs that vary and then e fixed inputs at which they differ."""

    runs: Runs
    points: Points  # (d + e, n); a fixed input's score is 0 at its fixed value
    fixed_values: np.ndarray  # (e,)
    deviation: float  # of a standard coordinate

    @classmethod
    def of(cls, inputs: Inputs, earlier: Runs | None) -> Self | None:
        """Those of the `earlier` runs that lie outside the `inputs`, if there are any."""
        if earlier is None or not (runs := earlier.part(earlier.has_role("outside"))):
            return None
        offsets = runs.x - inputs.support[0]
        differs = ~inputs.free & offsets.any(axis=0)
        deviation = inputs.standard.variance**0.5
        scores = offsets[:, differs].T
        scores *= deviation / np.sqrt(np.mean(scores**2, axis=1, keepdims=True))
        varying = extended_points(inputs.varying, runs.x[:, inputs.free])
        points = _stacked(varying, Points(runs.x[:, differs].T, scores, scores))
        return cls(runs, points, inputs.support[0, differs], deviation)

    def _widened(self, points: Points) -> Points:
        """Add the fixed inputs to `points` of the varying ones."""
        x = np.repeat(self.fixed_values[:, None], points.x.shape[1], axis=1)
        return _stacked(points, Points(x, 0 * x, 0 * x))

    def selected(self, outputs: np.ndarray) -> Self:
        return self._replace(runs=replace(self.runs, y=self.runs.values[:, outputs]))

    def added_to(self, inside: TrainingData) -> TrainingData:
        """The runs `inside` the inputs, and then these."""
        wide = inside._replace(
            points=self._widened(inside.points),
            quadrature=self._widened(inside.quadrature),
            word_counts=np.pad(inside.word_counts, (0, len(self.fixed_values))),
            usable_inputs=np.ones(len(self.points.x), bool),
        )
        return with_training_runs(wide, self.points, self.runs)

    def at_fixed_values(self, member: Member) -> Member:
        """A `member` of the wide fit, as one of the varying inputs alone."""
        d = len(self.points.x) - len(self.fixed_values)
        at_fixed = self._widened(Points(*np.ones((3, d, 1))))
        return replace(member, coordinates=member.coordinates.held_from(d, at_fixed))


def _stacked(upper: Points, lower: Points) -> Points:
    return Points(*map(np.vstack, zip(upper, lower, strict=True)))
