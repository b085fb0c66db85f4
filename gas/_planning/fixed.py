"""Putting the fixed inputs back into an analysis.

An input that is held at one value takes no part in an analysis, which is done in the varying inputs
alone. Afterwards the result is widened, so that it takes points in all of the user's inputs.
"""

from dataclasses import replace

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._answers.tail import Forecast
from gas._base.values import scattered
from gas._fitting.ensemble.members import Member
from gas._inputs.inputs import Inputs
from gas._subspace.fixed import with_fixed_axes


def with_fixed_inputs(result: AnalysisRecord, inputs: Inputs) -> AnalysisRecord:
    """Turn a `result` in the varying inputs into a result in all `inputs`."""
    if (free := inputs.free).all():
        return result

    def widened_member(member: Member) -> Member:
        old = member.coordinates
        columns = np.flatnonzero(free)[old.columns]
        directions = scattered(old.directions, free)
        return replace(member, coordinates=replace(old, columns=columns, directions=directions))

    def widened_forecast(old: Forecast) -> Forecast:
        assert old.drivers is not None and old.typical is not None
        return replace(
            old, drivers=scattered(old.drivers, free), typical=inputs.with_fixed(old.typical)
        )

    subspace = with_fixed_axes(result.subspace, inputs)
    predictor = result.predictor
    if predictor is not None:
        centre = inputs.standard.centre
        held = tuple(replace(h, z=scattered(h.z, free, 1, centre)) for h in predictor.held_out)
        ensembles = tuple(each.with_members(widened_member) for each in predictor.ensembles)
        own = subspace
        if predictor.design is not None:  # its design variables have marginals of its own
            fitted = iter(predictor.subspace.inputs.marginals)
            pairs = zip(inputs.marginals, free, strict=True)
            marginals = tuple(next(fitted) if is_free else one for one, is_free in pairs)
            own = replace(subspace, inputs=replace(inputs, marginals=marginals))
            predictor = replace(predictor, design=scattered(predictor.design, free, fill=np.nan))
        predictor = replace(predictor, subspace=own, ensembles=ensembles, held_out=held)
        if predictor.other_z is not None:
            predictor = replace(predictor, other_z=scattered(predictor.other_z, free, 1, centre))
    tails = tuple(replace(tail, forecast=widened_forecast(tail.forecast)) for tail in result.tails)
    surrogate = replace(result.surrogate, subspace=subspace)
    return replace(result, subspace=subspace, surrogate=surrogate, predictor=predictor, tails=tails)
