"""Fitting a predictor to each group of outputs, and joining predictors of different outputs."""

from dataclasses import replace

import numpy as np

from gas._analysis.predictor import PredictorRecord
from gas._base.curves import FEW_OUTPUTS, output_groups
from gas._base.values import per_output, varies
from gas._fitting.ensemble.field import fit_field
from gas._fitting.ensemble.stacking import CrossValidation, fit_stacks
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._model.execution.progress import Steps
from gas._subspace.subspace import SubspaceRecord


def fit_predictor(
    runs: TrainingData, surrogate: SurrogateRecord, errors: np.ndarray, progress: bool | None
) -> tuple[PredictorRecord, CrossValidation]:
    """Fit and cross-validate a predictor. `errors` (k,) are the surrogate's held-out errors."""
    fits = []
    groups = output_groups(surrogate.subspace.outputs)
    with Steps("fitting", progress) as steps:
        for group in groups:
            part = (
                runs
                if len(groups) == 1
                else runs._replace(y=runs.y[group], observed=runs.observed[group])
            )
            fit = fit_field if varies(part.y.T).sum() > FEW_OUTPUTS else fit_stacks
            fits.append(fit(part, surrogate, errors[group], steps.tick))
    pairs = zip(groups, fits, strict=True)
    ensembles = tuple(replace(e, outputs=group[e.outputs]) for group, fit in pairs for e in fit[0])
    order = np.argsort(np.concatenate(groups))
    results = zip(*(fit[1] for fit in fits), strict=True)
    validation = (
        fits[0][1]
        if len(fits) == 1
        else CrossValidation(*(np.concatenate(parts)[order] for parts in results))
    )
    unexplained = per_output(validation.unexplained, np.ndim(surrogate.unexplained))
    return PredictorRecord(unexplained, surrogate.subspace, ensembles), validation


def joined_predictor(
    parts: list[PredictorRecord], outputs: list[np.ndarray], subspace: SubspaceRecord
) -> PredictorRecord:
    """Join `parts` into one predictor. `outputs` holds the positions of each part's outputs."""
    ensembles = []
    held_out = []
    for part, positions in zip(parts, outputs, strict=True):
        ensembles += [replace(each, outputs=positions[each.outputs]) for each in part.ensembles]
        held_out += [replace(runs, outputs=positions[runs.outputs]) for runs in part.held_out]
    errors = np.concatenate([part.unexplained for part in parts])
    order = np.argsort(np.concatenate(outputs))
    joined = PredictorRecord(errors[order], subspace, tuple(ensembles), tuple(held_out))
    between = [0 * p.unexplained if p.between_levels is None else p.between_levels for p in parts]
    return replace(joined, between_levels=np.concatenate(between)[order])
