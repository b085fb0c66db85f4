"""The predictor of a table's rows, and the held-out predictions that its answers rest on."""

import dataclasses

import numpy as np

from gas._base.values import per_output, spread
from gas._fitting.ensemble.blocks import block_numbers
from gas._fitting.ensemble.stacking import KEPT_RUNS, MAX_RUNS, CrossValidation
from gas._fitting.fit import fit_predictor
from gas._fitting.held_out import HeldOut
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._fitting.predictor import PredictorRecord, evaluate_predictor
from gas._fitting.quadrature import quadrature_points
from gas._fitting.training import training_data
from gas._inputs.points import points_of
from gas._runs.tables.screening import first_members
from gas._study.tables.problem import Problem


def _training_points(problem: Problem, outliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions (m,) in the problem of the points to fit, and the block (m,) of each."""
    chosen = np.flatnonzero(np.isin(problem.order, problem.table.point_of_row[~outliers]))
    if not problem.related:
        chosen = chosen[:MAX_RUNS]
        return chosen, block_numbers(len(chosen), len(chosen))
    # A few runs from each of many groups teach more than all the runs of a few.
    groups = problem.data.groups
    rank = np.arange(len(chosen)) - np.searchsorted(groups[chosen], groups[chosen])
    per_group = int((np.cumsum(np.bincount(rank)) <= KEPT_RUNS).sum())
    chosen = chosen[rank < max(per_group, 1)][:MAX_RUNS]
    return chosen, np.unique(groups[chosen], return_inverse=True)[1]


def table_predictor(
    problem: Problem,
    surrogate: SurrogateRecord,
    errors: np.ndarray,
    outliers: np.ndarray,
    is_sample: bool,
    seed: int,
) -> tuple[PredictorRecord, CrossValidation]:
    """Fit the rows that are no `outliers` (n,), on which the surrogate has the `errors` (k,).

    `is_sample` says whether the rows follow declared inputs.
    """
    table = problem.table
    chosen, blocks = _training_points(problem, outliers)
    fitted = problem.order[chosen]
    n = len(chosen)
    points = points_of(table.inputs, table.mean_by_point(table.z)[fitted])
    quadrature = points.part(slice(0)), np.zeros(0)
    if is_sample:
        quadrature = quadrature_points(surrogate.subspace, seed)
    y = problem.y[chosen]
    first_rows = first_members(table.point_of_row)
    training = training_data(
        table.inputs, points, y, problem.data.weights[chosen], quadrature
    )._replace(
        observed=table.y[first_rows[fitted]].T,
        blocks=blocks,
        usable_inputs=table.free,
        related=problem.related,
    )
    predictor, validation = fit_predictor(training, surrogate, errors)

    # Every row of a point counts. Under declared inputs, the rows share that point's weight.
    positions = np.full(len(problem.order), -1)
    positions[fitted] = np.arange(n)
    rows = np.flatnonzero(positions[table.point_of_row] >= 0)
    rows = rows[np.argsort(positions[table.point_of_row[rows]], kind="stable")][:MAX_RUNS]
    at = positions[table.point_of_row[rows]]
    weights = (
        (training.weights / np.bincount(at, minlength=n).clip(1))[at]
        if table.inputs.declared
        else np.ones(len(at))
    )
    weights *= (~outliers).mean() / weights.sum()
    group_weights = np.bincount(problem.data.groups[chosen][at], weights)
    design_effect = float((group_weights**2).sum() / (weights**2).sum())
    predicted = validation.values[:, at]
    if outliers.any():  # they count in the errors and the answers, as they do for the surrogate
        divisor = problem.scaling.divisor
        theirs = evaluate_predictor(predictor, points_of(table.inputs, table.z[outliers]))
        share = predictor.unexplained * (spread(table.y[~outliers]) / divisor) ** 2 * weights.sum()
        share += (((table.y[outliers] - theirs.T) / divisor) ** 2).sum(axis=0) / len(outliers)
        predictor = dataclasses.replace(predictor, unexplained=per_output(share, table.outputs))
        rows = np.append(rows, np.flatnonzero(outliers))
        predicted = np.hstack([predicted, theirs])
        weights = np.append(weights, np.full(outliers.sum(), 1 / len(outliers)))
    y = table.y[rows]
    declared = table.inputs.declared
    if not declared:  # the answers describe every row, even those too far out to be fitted
        y = np.vstack([y, table.remote_y])
        remote = len(table.remote_y)
        predicted = np.pad(predicted, ((0, 0), (0, remote)), constant_values=np.nan)
        weights = np.append(weights, np.full(remote, 1 / len(outliers)))
    held_out = HeldOut.of(table.z[rows], y.T, predicted, weights, seed, design_effect, declared)
    held_out = dataclasses.replace(held_out, is_sample=is_sample or not declared)
    return dataclasses.replace(predictor, held_out=(held_out,)), validation
