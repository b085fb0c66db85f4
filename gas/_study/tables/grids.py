"""The error between the levels of an input that takes only a few values, as in a grid.

A held-out row of a grid has neighbours at each of its own levels, so its error says nothing of the
error between the levels. That is estimated by holding out whole levels. Along lines through some of
the rows, a cubic through four other levels predicts the fit's value at each level. The fit's
distance from such a cubic midway between the levels is added, since a fit can oscillate there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.errors import Diagnostic
from gas._base.records import wrap
from gas._base.values import per_output, spread
from gas._fitting.estimate import from_replicates
from gas._runs.tables.dataset import Dataset

_NODES = 4  # of a cubic
_ROWS_PER_LEVEL = 3
_MOST_LEVELS = 64
_LINES = 16
# Holding out a level doubles the gap. This share of the squared error is taken to remain with the
# real gap. It was tuned on peaks that the levels barely resolve, and is large for smooth models.
_REMAINING = 0.1
_ROUGH = 0.01  # a share of the variance that is warned of


def _coarse_columns(table: Dataset, x: np.ndarray) -> np.ndarray:
    """The positions of the continuous inputs that take few values among the rows `x` (n, d)."""
    counts = (np.diff(np.sort(x, axis=0), axis=0) > 0).sum(axis=0) + 1
    n = len(table.group_of_point)
    is_grid = np.log(counts[table.free]).sum() < np.log(2 * n)
    is_count = (np.abs(x - np.round(x)) < 1e-9).all(axis=0) & ~is_grid
    coarse = (counts > _NODES) & (counts <= min(n / _ROWS_PER_LEVEL, _MOST_LEVELS))
    return np.setdiff1d(np.flatnonzero(coarse & ~is_count & table.free), [*table.inputs.discrete])


def _cubic(nodes: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Lagrange's cubics through `values` (t, 4, m, k) at `nodes` (t, 4), evaluated `at` (t,)."""
    is_same = np.eye(_NODES, dtype=bool)
    ratios = (at[:, None] - nodes)[:, None] / (nodes[:, :, None] - nodes[:, None] + is_same)
    return np.einsum("ta,tamk->tmk", np.where(is_same, 1.0, ratios).prod(axis=2), values)


def _mean_square(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The squared error (k,) of `values` (2·l − 1, m, k) at and between `levels` (l,)."""
    at_levels = values[::2]
    count = len(levels)
    inner = np.arange(1, count - 1)[:, None]
    window = np.clip(inner - 2, 0, count - _NODES - 1) + np.arange(_NODES + 1)
    others = window[window != inner].reshape(-1, _NODES)
    held_out = at_levels[1:-1] - _cubic(levels[others], at_levels[others], levels[1:-1])
    around = np.clip(np.arange(count - 1)[:, None] - 1, 0, count - _NODES) + np.arange(_NODES)
    midway = values[1::2] - _cubic(
        levels[around], at_levels[around], (levels[1:] + levels[:-1]) / 2
    )
    return _REMAINING * (held_out**2).mean(axis=(0, 1)) + (midway**2).mean(axis=(0, 1)) / 2


def _errors(x: np.ndarray, columns: np.ndarray, fit: Callable, unit: np.ndarray) -> np.ndarray:
    """The squared errors (columns, k), in a `unit` (k,), of a `fit` to the rows `x` (n, d)."""
    bases = x[np.random.default_rng(0).permutation(len(x))[:_LINES]]
    errors = []
    for j in columns.tolist():
        levels = np.unique(x[:, j])
        steps = np.interp(np.arange(2 * len(levels) - 1) / 2, np.arange(len(levels)), levels)
        lines = np.repeat(bases[None], len(steps), axis=0)
        lines[:, :, j] = steps[:, None]
        values = fit(lines.reshape(-1, x.shape[1])).reshape(len(steps), len(bases), -1)
        errors.append(_mean_square(levels, (values - values[0, 0]) / unit))
    return np.array(errors)


def with_errors_between_levels(result: AnalysisRecord, table: Dataset) -> AnalysisRecord:
    """Add the errors between the levels of any coarse inputs to those of a table's `result`."""
    inputs = table.inputs
    outputs = table.outputs
    unit = spread(table.y) + 1e-300
    x = np.clip(inputs.to_user(table.z), *inputs.support)
    if not len(columns := _coarse_columns(table, x)):
        return result

    def raised(fit: Any, errors: np.ndarray) -> Any:
        return replace(fit, unexplained=per_output(fit.unexplained + errors.sum(axis=0), outputs))

    errors = _errors(x, columns, wrap(result.surrogate), unit)
    result = replace(result, surrogate=raised(result.surrogate, errors))
    if result.predictor is not None:
        errors = _errors(x, columns, wrap(result.predictor), unit)
        between = unit * np.sqrt(errors.sum(axis=0))
        result = replace(
            result, predictor=replace(raised(result.predictor, errors), between_levels=between)
        )
    if inputs.declared:  # the error of each gap between two levels is taken to be independent
        mean = result.mean
        gaps = np.array([len(np.unique(x[:, j])) - 1 for j in columns])
        error = np.hypot(mean.standard_error, unit * np.sqrt((errors / gaps[:, None]).sum(axis=0)))
        replicates = mean.replicates.reshape(len(mean.replicates), -1)
        result = replace(result, mean=from_replicates(replicates, mean.evaluations, outputs, error))
    if errors.max() <= _ROUGH or any(note.code == "few_levels" for note in result.diagnostics):
        return result
    j = columns[errors.max(axis=1).argmax()]
    text = (
        f"'{inputs.names[j]}' takes only {len(np.unique(x[:, j]))} values, and the output changes "
        "quickly between them, so the errors are rough; add runs between them"
    )
    return replace(result, diagnostics=(*result.diagnostics, Diagnostic("few_levels", text)))
