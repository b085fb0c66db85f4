"""A predictor at points that take some of their inputs from other points."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gas._analysis.predictor import (
    PredictorRecord,
    evaluate_predictor,
    points_of,
)
from gas._base.algebra.linear import product
from gas._base.threads import thread_map
from gas._fitting.ensemble.coordinates import Coordinates
from gas._model.inputs.inputs import Inputs

_CHUNK = 2**11  # points that are predicted at a time
_HELD_NUMBERS = 2**22


class PickFreezeSample:
    """Standard points `a` and `b` (n, d), drawn independently, and the values (k, n) at each."""

    def __init__(
        self, predictor: PredictorRecord, inputs: Inputs, a: np.ndarray, b: np.ndarray
    ) -> None:
        self.predictor, self.inputs, self._start, self._step = predictor, inputs, a.T, (b - a).T
        self.a, self.b = points_of(inputs, a), points_of(inputs, b)
        self.at_a, self.at_b = (evaluate_predictor(predictor, one) for one in (self.a, self.b))
        members = [member for stack in predictor.stacks for member in stack.members]
        frames = {member.coordinates for member in members} if inputs.mixing is None else ()
        self._placed = {frame: (frame(self.a), frame(self.b)) for frame in frames}

    def _swapped(
        self, groups: Sequence[np.ndarray], rows: slice
    ) -> Callable[[Coordinates], np.ndarray]:
        """Only a group's own coordinates and the directions change, however many the inputs."""
        columns, sizes = np.concatenate(groups), [len(group) for group in groups]
        owners, starts = np.repeat(np.arange(len(groups)), sizes), np.cumsum([0, *sizes[:-1]])
        steps = self.b.z[columns, rows] - self.a.z[columns, rows]

        def place(frame: Coordinates) -> np.ndarray:
            (ours, theirs), m = self._placed[frame], len(frame.columns)
            u = np.repeat(ours[:, None, rows], len(groups), axis=1)
            own, column = np.nonzero(frame.columns[:, None] == columns)
            u[own, owners[column]] = theirs[own, rows]
            moves = frame.directions[columns].T[:, :, None] * steps
            u[m:] += np.add.reduceat(moves, starts, axis=1) / frame.scale[m:, None]
            return u.reshape(len(u), -1)

        return place

    def _independent(self, groups: Sequence[np.ndarray]) -> np.ndarray:
        k, n = self.at_a.shape
        chunk = min(_CHUNK, max(_HELD_NUMBERS // k // 4, 16))
        out, count = np.empty((len(groups), k, n)), max(chunk // n, 1)

        def fill(start: tuple[int, int]) -> None:
            some, rows = slice(start[0], start[0] + count), slice(start[1], start[1] + chunk)
            place = self._swapped(groups[some], rows)
            for stack in self.predictor.stacks:
                values = stack.at(place).reshape(len(stack.outputs), len(groups[some]), -1)
                out[some, stack.outputs, rows] = values.swapaxes(0, 1)

        thread_map(fill, [(g, i) for g in range(0, len(groups), count) for i in range(0, n, chunk)])
        return out

    def _moved(self, span: np.ndarray) -> np.ndarray:
        """The values at `a`, with its standard coordinates along `span` (d, r) taken from `b`."""
        basis = np.linalg.qr(span)[0]
        z = self._start + product(basis, product(basis.T, self._step))
        return evaluate_predictor(self.predictor, points_of(self.inputs, z.T))

    def values(self, groups: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Values (some groups, k, n) at two sets of points, a few groups at a time.

        The first have a group's inputs from `b`, and the others drawn given those. The second have
        the others from `a`, and the group's drawn given those. Without correlation they are one.
        """
        count, mixing = max(_HELD_NUMBERS // self.at_a.size, 1), self.inputs.mixing
        spans = () if mixing is None else (mixing, np.linalg.inv(mixing))
        for start in range(0, len(groups), count):
            some = groups[start : start + count]
            if spans:
                shared, redrawn = (np.array([self._moved(s[:, g]) for g in some]) for s in spans)
            else:
                shared = redrawn = self._independent(some)
            yield shared, redrawn
