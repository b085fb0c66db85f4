"""Putting the fixed inputs back into a subspace of the others, and taking them out again.

They have no weight in any direction of the others. Their own axes come last in each frame.
"""

from dataclasses import replace

import numpy as np

from gas._base.algebra.reflections import is_short
from gas._base.checks import read_only
from gas._model.inputs.inputs import Inputs
from gas._subspace.quotients import Quotients
from gas._subspace.subspace import SubspaceRecord, Survey


def scattered(values: np.ndarray, free: np.ndarray, axis: int = 0, fill: float = 0.0) -> np.ndarray:
    """`values` with a `fill` along an `axis` wherever an input is not `free` (d,)."""
    return np.insert(values, np.cumsum(free)[~free], fill, axis=axis)


def _frame(frame: np.ndarray, free: np.ndarray) -> np.ndarray:
    own = (
        [] if is_short(frame) else [1.0 * (np.arange(len(free))[:, None] == np.flatnonzero(~free))]
    )
    return read_only(np.hstack([scattered(frame, free), *own]))


def _padded(values: np.ndarray, free: np.ndarray) -> np.ndarray:
    return read_only(np.pad(values, (0, len(free) - len(values))))


def _quotients(found: Quotients, free: np.ndarray) -> Quotients:
    matrix = found.matrix
    lines = np.repeat(free, found.counts.shape[1])
    return replace(
        found,
        sums=scattered(found.sums, free, 2),
        counts=scattered(found.counts, free, fill=len(found.f0)),
        matrix=None if matrix is None else scattered(scattered(matrix, free), free, 1),
        blocks=found.blocks and [scattered(block, lines, 2) for block in found.blocks],
    )


def widened(subspace: SubspaceRecord, inputs: Inputs) -> SubspaceRecord:
    """A `subspace` of the varying `inputs`, as one of them all."""
    if (free := inputs.free).all():
        return subspace
    survey, gammas = subspace.survey, subspace.gammas
    if len(survey.eigenvalues) < len(free):  # a refined subspace has its first one's
        survey = Survey(
            _padded(survey.eigenvalues, free), _frame(survey.eigenvectors, free), survey.design,
            survey.quotients and _quotients(survey.quotients, free), survey.outputs,
        )  # fmt: skip
    return replace(
        subspace,
        frame=_frame(subspace.frame, free),
        gammas=None if gammas is None else _padded(gammas, free),
        inputs=inputs,
        survey=survey,
    )


def varying_frame(subspace: SubspaceRecord) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors and eigenvalues in the varying inputs alone."""
    if (free := subspace.inputs.free).all():
        return subspace.eigenvectors, subspace.survey.eigenvalues
    own = subspace.eigenvectors[free].any(axis=0)
    return subspace.eigenvectors[np.ix_(free, own)], subspace.survey.eigenvalues[own]
