"""Ensembles packed for one kernel call, for optimisers and samplers that predict point by point.

The values equal those of the ensembles themselves, but for the last bit of an exponential.
"""

from collections.abc import Sequence

import numpy as np

from gas._fitting.ensemble.field import Field
from gas._fitting.ensemble.gaussian_process import GaussianProcess
from gas._fitting.ensemble.members import Member
from gas._fitting.ensemble.sparse import SparseChaos
from gas._fitting.ensemble.stack import Ensemble, Stack
from gas._inputs.points import Points
from gas._kernels.fitting.members import SCORE
from gas._kernels.fitting.packed import CHAOS, LOGISTIC, add_members

_ARRAYS = 10  # of a member, at most: four for every kind, and six for a process with two terms


def _stacks(ensembles: Sequence[Ensemble]) -> list[Stack]:
    nested = (each.stacks if isinstance(each, Field) else [each] for each in ensembles)
    return [stack for stacks in nested for stack in stacks if isinstance(stack, Stack)]


def _arrays(member: Member, share: np.ndarray, first_row: int) -> list[np.ndarray]:
    """A member's matrices, in the order of `add_members`.

    Its `share` (k, 3) holds the limits of its stack, and its weights in that stack.
    """
    coordinates = member.coordinates
    function = member.function
    link = member.link
    if isinstance(function, SparseChaos):
        kind = CHAOS
        offsets = 0.0
        own = [*function.arrays]
    else:
        kind = function.covariance.family
        offsets = function.constant
        own = [*function.covariance.arrays, *(a for term in function.terms for a in term[1:])]
    d = len(coordinates.directions)
    sources = coordinates.columns + d * (coordinates.forms == SCORE)
    sign = LOGISTIC if link.logistic else link.sign
    columns = np.broadcast_arrays(offsets, *link.limits, link.level, link.scale, sign, share[:, :1])
    header = np.array([kind, first_row, *sources], np.int64)
    links = np.hstack([*columns, share[:, 1:]])
    arrays = [header, links, coordinates.directions, coordinates.settings, *own]
    return [*map(np.atleast_2d, arrays), *[np.zeros((0, 0))] * (_ARRAYS - len(arrays))]


class PackedEnsembles:
    """The `ensembles` of a predictor with k outputs. All their members must be `packable`."""

    def __init__(self, ensembles: Sequence[Ensemble], k: int) -> None:
        self._ensembles = ensembles
        self._k = k
        self._rows = 0
        arrays = []
        self.needs_scores = False
        for stack in (stacks := _stacks(ensembles)):
            for member, weights in zip(stack.members, stack.weights, strict=True):
                arrays += _arrays(member, np.column_stack([*stack.limits, weights]), self._rows)
                self.needs_scores |= member.coordinates.needs_scores
            self._rows += len(stack.outputs)
        self._limits = np.concatenate([stack.limits for stack in stacks], axis=1)
        starts = np.cumsum([0, *(array.size for array in arrays[:-1])])
        places = np.column_stack([starts, [array.shape for array in arrays]])
        self._places = places.reshape(-1, _ARRAYS, 3)
        self._buffer = np.concatenate([array.ravel().view(float) for array in arrays])

    @staticmethod
    def packable(ensembles: Sequence[Ensemble]) -> bool:
        functions = (member.function for stack in _stacks(ensembles) for member in stack.members)
        return all(isinstance(function, SparseChaos | GaussianProcess) for function in functions)

    def __call__(self, points: Points) -> np.ndarray:
        """Predict (k, m) at a few `points`."""
        stacked = np.ascontiguousarray(np.concatenate(points))
        values = np.zeros((self._rows, len(stacked.T)))
        out = np.empty((self._k, len(stacked.T)))
        add_members(self._buffer, self._buffer.view(np.int64), self._places, stacked, values)
        values = np.minimum(np.maximum(values, self._limits[0]), self._limits[1])
        for ensemble in self._ensembles:
            if isinstance(ensemble, Field):
                count = ensemble.loadings.shape[1]
                out[ensemble.outputs] = ensemble.from_components(values[:count])
            else:
                out[ensemble.outputs] = values[: (count := len(ensemble.outputs))]
            values = values[count:]
        return out
