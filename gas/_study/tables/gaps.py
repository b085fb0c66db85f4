"""Tables in which some rows lack some of the outputs.

Each output's mean and predictor come from its own rows. The outputs share one subspace, so for that
fit each gap is filled by the output's own surrogate.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._fitting.diagnostics import FIT_CODES
from gas._fitting.estimate import Estimate, from_replicates
from gas._fitting.fit import joined_predictor
from gas._fitting.polynomial.surrogate import predict_active
from gas._runs.tables.dataset import Dataset
from gas._runs.tables.screening import Notes, missing_patterns


def _joined_mean(means: list[Estimate], order: np.ndarray) -> Estimate:
    """Join the means of several sets of outputs, and put the outputs in this `order`.

    A set with fewer replicates is padded with its mean, and stretched to keep its scatter.
    """
    most = max(len(mean.replicates) for mean in means)
    columns = []
    for mean in means:
        offsets = mean.replicates - mean.value
        count = len(mean.replicates)
        offsets = offsets * np.sqrt(most * (most - 1) / (count * (count - 1)))
        columns.append(mean.value + np.pad(offsets, ((0, most - count), (0, 0))))
    errors = np.concatenate([mean.standard_error for mean in means])[order]
    evaluations = max(mean.evaluations for mean in means)
    return from_replicates(np.hstack(columns)[:, order], evaluations, True, errors)


def analyze_with_gaps(
    table: Dataset,
    dim: int | None,
    predict: bool,
    fit: Callable[[Dataset, int | None, bool], AnalysisRecord],
) -> AnalysisRecord:
    """Analyse a table whose values hold NaN, by a `fit` that takes complete ones."""
    patterns = missing_patterns(np.isnan(np.vstack([table.y, table.remote_y])))
    tables = [table.part(outputs) for outputs in patterns]
    parts = [fit(one, None, predict) for one in tables]
    filled = table.y.copy()
    for outputs, part in zip(patterns, parts, strict=True):
        if len(rows := np.flatnonzero(np.isnan(table.y[:, outputs[0]]))):
            w = table.z[rows] @ part.subspace.basis
            filled[np.ix_(rows, outputs)] = predict_active(part.surrogate, w)
    whole = fit(replace(table, y=filled, remote_y=filled[:0], notes=Notes()), dim, False)

    # A filled value has no residual, so add the error of the surrogate that gave it. Nor is it a
    # run, so plots must not show it.
    order = np.argsort(np.concatenate(patterns))
    lacking = np.isnan(table.y)
    own = np.concatenate([part.surrogate.unexplained for part in parts])[order]
    errors = whole.surrogate.unexplained + lacking.mean(axis=0) * own
    shown = whole.surrogate.shown_y
    surrogate = replace(
        whole.surrogate,
        unexplained=np.maximum(errors, own * lacking.any(axis=0)),
        shown_y=np.where(np.isin(shown, filled[lacking]) & lacking.any(axis=0), np.nan, shown),
    )
    found = [one for part in parts for one in part.diagnostics if one.code not in FIT_CODES]
    found += [one for one in whole.diagnostics if one.code in FIT_CODES]
    predictors = [part.predictor for part in parts if part.predictor is not None]
    return replace(
        whole,
        surrogate=surrogate,
        mean=_joined_mean([part.mean for part in parts], order),
        evaluations=len(table.y) + len(table.remote_y),
        diagnostics=tuple(dict.fromkeys(table.notes.diagnostics + found)),
        predictor=joined_predictor(predictors, patterns, whole.subspace) if predict else None,
    )
