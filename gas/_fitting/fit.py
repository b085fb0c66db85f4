"""The one fit, which serves a planned analysis, a table and every aimed round.

Each group of outputs is fitted on its own: a few scalars by stacks, and a curve as a field.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gas._base.curves import FEW_OUTPUTS, output_groups
from gas._base.values import per_output, varies
from gas._fitting.ensemble.field import fit_field
from gas._fitting.ensemble.stacking import CrossValidation, Fitted, Reduction, fit_stacks
from gas._fitting.ensemble.views import EXACT, TrainingData
from gas._fitting.outside import OutsideRuns
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._fitting.predictor import PredictorRecord
from gas._fitting.training import found_reduction
from gas._model.execution.progress import Steps
from gas._subspace.subspace import SubspaceRecord

_FOLDS = 4  # of the search for directions with outside runs


def _fitted(runs: TrainingData, reduction: Reduction, tick: Callable[[], None]) -> Fitted:
    fit = fit_field if varies(runs.y.T).sum() > FEW_OUTPUTS else fit_stacks
    return fit(runs, reduction, tick)


def fit_ensembles(
    runs: TrainingData,
    reduction: Reduction,
    outside: OutsideRuns | None = None,
    tick: Callable[[], None] = lambda: None,
) -> Fitted:
    """Fit and cross-validate one group of outputs. `tick` reports progress.

    Runs `outside` the inputs can make a fit worse, as when the model is simple only inside. So the
    fit is made with them and without, and the same held-out runs choose.
    """
    plain = _fitted(runs, reduction, tick)
    if outside is None or plain[1].unexplained.max() < EXACT:
        return plain
    wide = outside.added_to(runs)
    start = np.pad(reduction.basis, [(0, len(outside.fixed_values)), (0, 0)])
    ensembles, validation = _fitted(
        wide, found_reduction(wide, start, outside.deviation, _FOLDS), tick
    )
    if np.log((validation.unexplained + EXACT) / (plain[1].unexplained + EXACT)).mean() > 0:
        return plain
    return tuple(each.with_members(outside.at_fixed_values) for each in ensembles), validation


def fit_groups(
    runs: TrainingData,
    reduction: Reduction,
    outputs: tuple[str, ...] | None,
    progress: bool | None,
    outside: OutsideRuns | None = None,
) -> Fitted:
    """Fit and cross-validate all `outputs`, one group at a time."""
    groups = output_groups(outputs)
    with Steps("fitting", progress) as steps:
        if len(groups) == 1:  # its values may be too large to copy
            return fit_ensembles(runs, reduction, outside, steps.tick)
        fits = []
        for group in groups:
            own = runs.selected(group), reduction.selected(group)
            fits.append(fit_ensembles(*own, outside and outside.selected(group), steps.tick))
    return _joined_groups(fits, groups)


def fit_predictor(
    runs: TrainingData,
    surrogate: SurrogateRecord,
    errors: np.ndarray,
    progress: bool | None = None,
    outside: OutsideRuns | None = None,
) -> tuple[PredictorRecord, CrossValidation]:
    """Fit all outputs from a `surrogate`, whose held-out errors are `errors` (k,)."""
    reduction = Reduction.of(surrogate, errors)
    ensembles, validation = fit_groups(
        runs, reduction, surrogate.subspace.outputs, progress, outside
    )
    unexplained = per_output(validation.unexplained, np.ndim(surrogate.unexplained))
    return PredictorRecord(unexplained, surrogate.subspace, ensembles), validation


def _joined_groups(fits: list[Fitted], groups: list[np.ndarray]) -> Fitted:
    pairs = zip(groups, fits, strict=True)
    ensembles = tuple(replace(e, outputs=group[e.outputs]) for group, fit in pairs for e in fit[0])
    order = np.argsort(np.concatenate(groups))
    results = zip(*(fit[1] for fit in fits), strict=True)
    return ensembles, CrossValidation(*(np.concatenate(parts)[order] for parts in results))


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
