"""Adding a model's fixed inputs to a subspace of its varying inputs, and removing them again.

A fixed input is left out of every sweep. In the subspace that the user gets, it has zero weight in
each direction that was found, and its axis comes at the end of the frame with eigenvalue zero.
Throughout, `free` (d,) is True for the inputs that vary.
"""

from dataclasses import replace

import numpy as np

from gas._base.algebra.reflections import is_short
from gas._base.checks import read_only
from gas._base.values import scattered
from gas._inputs.inputs import Inputs
from gas._subspace.quotients import Quotients
from gas._subspace.subspace import SubspaceRecord


def _frame(frame: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Give `frame` a zero row for each fixed input and, unless it is short, that input's axis."""
    if is_short(frame):
        return read_only(scattered(frame, free))
    fixed_axes = np.arange(len(free))[:, None] == np.flatnonzero(~free)
    return read_only(np.hstack([scattered(frame, free), fixed_axes]))


def _padded(values: np.ndarray, free: np.ndarray) -> np.ndarray:
    return read_only(np.pad(values, (0, len(free) - len(values))))


def _quotients(quotients: Quotients, free: np.ndarray) -> Quotients:
    """Give each fixed input quotients of zero, as if it had been swept."""
    matrix = quotients.matrix
    lines = np.repeat(free, quotients.counts.shape[1])
    return replace(
        quotients,
        sums=scattered(quotients.sums, free, 2),
        counts=scattered(quotients.counts, free, fill=len(quotients.f0)),
        matrix=None if matrix is None else scattered(scattered(matrix, free), free, 1),
        blocks=quotients.blocks and [scattered(block, lines, 2) for block in quotients.blocks],
    )


def with_fixed_axes(subspace: SubspaceRecord, inputs: Inputs) -> SubspaceRecord:
    """Turn a `subspace` of the varying inputs into a subspace of all the `inputs`."""
    if (free := inputs.free).all():
        return subspace
    survey = subspace.survey
    gammas = subspace.gammas
    later = subspace.later_columns
    if len(survey.eigenvalues) < len(free):  # after `refine`, the survey is widened already
        survey = replace(
            survey,
            eigenvalues=_padded(survey.eigenvalues, free),
            eigenvectors=_frame(survey.eigenvectors, free),
            quotients=survey.quotients and _quotients(survey.quotients, free),
        )
    return replace(
        subspace,
        frame=_frame(subspace.frame, free),
        gammas=None if gammas is None else _padded(gammas, free),
        inputs=inputs,
        survey=survey,
        later_columns=later if later is None or len(later) == len(free) else scattered(later, free),
    )


def varying_frame(subspace: SubspaceRecord) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvectors and eigenvalues of `subspace` without its fixed inputs."""
    if (free := subspace.inputs.free).all():
        return subspace.eigenvectors, subspace.survey.eigenvalues
    varying = subspace.eigenvectors[free].any(axis=0)
    return subspace.eigenvectors[np.ix_(free, varying)], subspace.survey.eigenvalues[varying]
