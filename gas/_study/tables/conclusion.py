"""The whole analysis from a table of runs that exist already.

The table is cleaned (`dataset`), and a ridge function is fitted to it without any outliers
(`problem`, `outliers`). Its directions are the subspace, and its polynomial is the surrogate. The
predictor and the mean follow. Rows that lack some outputs are
dealt with in `gaps`.
"""

import functools
from dataclasses import replace

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.algebra.frames import complete, with_signs
from gas._base.checks import read_only, whole_number
from gas._base.sampling import substream
from gas._base.text import percent, row_list
from gas._base.values import per_output
from gas._fitting.diagnostics import fit_diagnostics
from gas._fitting.polynomial.chaos import evaluate
from gas._fitting.polynomial.surrogate import SurrogateRecord, moments, shown_count
from gas._fitting.ridge.degree import LeaveOneOut, TrustedFit, final_fit
from gas._fitting.ridge.reduced import as_chaos
from gas._inputs.rare_levels import FEW_LEVELS, unrun_levels
from gas._runs.runs import Runs
from gas._runs.tables.dataset import Dataset
from gas._runs.tables.screening import first_members
from gas._runs.tables.shift import sampling_weights
from gas._study.tables.dependent_columns import note_dependent_columns
from gas._study.tables.gaps import analyze_with_gaps
from gas._study.tables.grids import with_errors_between_levels
from gas._study.tables.mean import (
    mean_of_rows,
    sharpened_mean,
    surrogate_mean,
    with_unseen_error,
)
from gas._study.tables.outliers import gradient_mismatch, note_odd_values, robust_search
from gas._study.tables.predictor import table_predictor
from gas._study.tables.problem import Problem, TableFit
from gas._subspace.quotients import gradient_quotients
from gas._subspace.subspace import SubspaceRecord, Survey


def _gradient_survey(table: Dataset, gradients: np.ndarray, divisor: np.ndarray) -> Survey:
    """The eigenpairs of the mean outer product of the given `gradients` (n, k, d)."""
    rows = np.flatnonzero(~np.isnan(gradients[:, 0, 0]))
    distinct = gradients[rows[first_members(table.point_of_row[rows])]]
    scales = np.ones(1) if len(divisor) == 1 else 1 / divisor
    return Survey.of(gradient_quotients(distinct, scales), "gradient", table.outputs)


def _subspace(problem: Problem, fit: TableFit, dim: int | None) -> SubspaceRecord:
    """The fit's directions, the steepest first, then those of wider fits, then the idle inputs."""
    table = problem.table
    scaling = fit.scaling
    found = fit.found
    d = table.inputs.d
    count = int(table.free.sum())
    dim = dim or found.ridge.dim
    frame = np.zeros((d, d))
    frame[table.free, :count] = complete(found.frame)
    frame[~table.free, count:] = np.eye(d - count)
    frame = with_signs(frame)
    if table.gradients is not None:
        survey = _gradient_survey(table, table.gradients, problem.scaling.divisor)
    else:
        # As for a sweep, one output keeps its units and several are each scaled.
        single = len(scaling.scale) == 1
        unit = scaling.scale[0] if single else np.hypot.reduce(scaling.mixing[:, 0])
        unit /= scaling.deviation
        eigenvalues = np.pad(found.ridge.eigenpairs()[0] * unit**2, (0, d - found.ridge.dim))
        survey = Survey(read_only(eigenvalues), frame, "gradient", None, table.outputs)
    return SubspaceRecord(frame, None, dim, "samples", len(table.y), table.inputs, survey)


def _held_out_errors(
    problem: Problem, fit: TableFit, final: TrustedFit, rows: np.ndarray, divisor: np.ndarray
) -> np.ndarray:
    """The mean squared held-out error (k,) over the `rows` (n,), in units of `divisor` (k,).

    The folds' polynomials may have had fewer or more terms than the `final` one. Leave-one-out
    errors on all points measure the difference that this makes.
    """
    table = problem.table
    found = fit.found
    scaling = fit.scaling
    before = after = scaling.shares(final.loo_error) + 1e-300
    if len(final.ridge.terms) != len(found.ridge.terms):
        before = scaling.shares(LeaveOneOut(found.ridge).fit(found.ridge.degree).loo_error) + 1e-300
    factors = np.where(fit.trusted[:, None], np.sqrt(np.minimum(after / before, 1.0)), 1.0)
    # Repeated rows differ from their point's mean, and that scatter is unexplained too.
    residuals = problem.by_row(fit.residuals * factors) + table.y - problem.by_row(problem.y)
    further = np.maximum(after - before, 0.0) + scaling.shares(found.optimism) - scaling.lost
    weights = problem.by_row(problem.data.weights)[rows]
    measured = np.average((residuals[rows] / divisor) ** 2, axis=0, weights=weights)
    return measured + further * (scaling.scale / divisor) ** 2


def _surrogate(
    problem: Problem, fit: TableFit, final: TrustedFit, subspace: SubspaceRecord,
    errors: np.ndarray, seed: int,
) -> SurrogateRecord:  # fmt: skip
    """The `final` polynomial as a surrogate, which has the held-out `errors` (k,)."""
    table = problem.table
    outputs = problem.table.outputs
    pce = as_chaos(final.ridge, fit.scaling, errors, outputs)
    radius = final.trust_radius
    w = table.z @ subspace.frame[:, : max(subspace.dim, 2)]
    if table.inputs.declared:
        mean, variance = moments(pce, subspace, radius, substream(seed, "moments"))
    else:
        offsets = evaluate(pce, w[:, : subspace.dim], radius) - fit.scaling.level
        mean = per_output(fit.scaling.level + offsets.mean(axis=0), outputs)
        variance = per_output(offsets.var(axis=0), outputs)
    shuffled = np.random.default_rng(substream(seed, "shown")).permutation(len(w))
    shown = np.sort(shuffled[: shown_count(len(errors))])
    fitted = int(np.isin(table.point_of_row, problem.order[fit.trusted][: fit.data.count]).sum())
    unexplained = per_output(errors, outputs)
    return SurrogateRecord(
        pce, subspace, mean, variance, unexplained, fitted, w[shown], table.y[shown], radius
    )


def _weighted_runs(table: Dataset, weights: np.ndarray, shift: float) -> Runs | None:
    """The whole table, in which the rows that were used share their point's `weights`."""
    if table.runs is None or shift:
        return table.runs
    shared = weights / np.bincount(table.point_of_row)
    by_row = np.zeros(len(table.runs))
    by_row[table.rows] = shared[table.point_of_row] if table.inputs.declared else 1.0
    return replace(table.runs, weights=by_row)


def analyze_dataset(table: Dataset, dim: int | None, seed: int, predict: bool) -> AnalysisRecord:
    """Fit a checked table. The result carries its warnings, which are not yet issued."""
    if dim is not None and (dim := whole_number("dim", dim)) > (free := int(table.free.sum())):
        raise ValueError(f"dim must be at most {free}, the number of inputs that vary; got {dim}")
    if table.is_guessed:
        note_dependent_columns(table)
    fit = functools.partial(_analyze_complete, seed=seed)
    gaps = np.isnan(table.y).any() or np.isnan(table.remote_y).any()
    return analyze_with_gaps(table, dim, predict, fit) if gaps else fit(table, dim, predict)


def _analyze_complete(table: Dataset, dim: int | None, predict: bool, seed: int) -> AnalysisRecord:
    """Analyse a table in which every row has every output."""
    notes = table.notes
    declared = table.inputs.declared
    weights, shift = (
        sampling_weights(table) if declared else (np.ones(len(table.group_of_point)), 0.0)
    )
    is_sample = declared and not shift
    problem = Problem.of(table, table.inputs.standard if is_sample else None, weights, seed)
    fit, outliers = robust_search(problem, dim)
    subspace = _subspace(problem, fit, dim)

    basis = subspace.basis[table.free]
    found = fit.found
    final = final_fit(fit.data, basis, found.top_degree, found.penalty)
    errors = _held_out_errors(problem, fit, final, np.ones_like(outliers), problem.scaling.divisor)
    surrogate = _surrogate(problem, fit, final, subspace, errors, seed)
    mean = surrogate_mean(problem, fit, shift, seed) if declared else mean_of_rows(table)

    if outliers.any():
        errors = _held_out_errors(problem, fit, final, ~outliers, fit.scaling.divisor)
        notes.add(
            "outliers",
            f"outliers in {row_list(table.rows[outliers], notes.lines)} were left out of the fit, "
            f"but count in the mean and in unexplained, which is {percent(errors.max())} without "
            "them; remove them if they are failed runs",
        )
    note_odd_values(problem, outliers)
    if table.inputs.discrete:
        x = table.inputs.to_user(table.z)
        every_row = np.ones(len(table.z), bool)
        notes.diagnostics += unrun_levels(table.inputs, [x], every_row, FEW_LEVELS)
    if mismatch := gradient_mismatch(problem, fit):
        advice = "check that the gradients are in the units of x and y, and in the order of the"
        notes.add("gradient_mismatch", f"{mismatch}; {advice} columns")
    by_dim = fit.scaling.shares(found.errors_by_dim)
    notes.diagnostics += fit_diagnostics(
        subspace, errors, by_dim, problem.scaling.scale, dim is None
    )

    predictor = None
    seed = substream(seed, "predictor")
    if predict:
        predictor, validation = table_predictor(
            problem, surrogate, errors, outliers, is_sample, seed
        )
        if is_sample and validation.values.shape[1] == len(problem.order):
            mean = sharpened_mean(mean, problem, predictor, validation, seed)
        if shift:
            mean = with_unseen_error(mean, predictor)
    runs = len(table.y) + len(table.remote_y)
    diagnostics = tuple(notes.diagnostics)
    result = AnalysisRecord(
        subspace,
        surrogate,
        mean,
        runs,
        by_dim,
        _weighted_runs(table, weights, shift),
        diagnostics,
        predictor,
        dim is None,
    )
    return with_errors_between_levels(result, table)
