"""Putting the fixed inputs back into an analysis of the others."""

from dataclasses import replace

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._fitting.ensemble.field import Field
from gas._fitting.ensemble.stacking import Stack
from gas._fitting.ensemble.views import Member
from gas._model.inputs.inputs import Inputs
from gas._subspace.fixed import scattered, widened


def _stack(stack: Stack | Field, free: np.ndarray) -> Stack | Field:
    def moved(member: Member) -> Member:
        old = member.coordinates
        columns, directions = np.flatnonzero(free)[old.columns], scattered(old.directions, free)
        return replace(member, coordinates=replace(old, columns=columns, directions=directions))

    return stack.with_members(moved)


def widened_analysis(result: AnalysisRecord, inputs: Inputs) -> AnalysisRecord:
    """A `result` in the varying `inputs`, as one in them all."""
    if (free := inputs.free).all():
        return result
    subspace, predictor = widened(result.subspace, inputs), result.predictor
    if predictor is not None:
        held = (
            replace(one, z=scattered(one.z, free, 1, inputs.standard.centre))
            for one in predictor.held_out
        )
        stacks = tuple(_stack(stack, free) for stack in predictor.stacks)
        predictor = replace(predictor, reduced=subspace, stacks=stacks, held_out=tuple(held))
    surrogate = replace(result.surrogate, subspace=subspace)
    return replace(result, subspace=subspace, surrogate=surrogate, predictor=predictor)
