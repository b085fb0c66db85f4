"""The whole job from a table of runs."""

import dataclasses
import functools
from typing import Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord, announced, with_seed
from gas._analysis.diagnostics import fit_diagnostics
from gas._analysis.held_out import HeldOut
from gas._analysis.predictor import (
    PredictorRecord,
    evaluate_predictor,
    fit_predictor,
    points_of,
    quadrature_points,
)
from gas._analysis.result import Analysis
from gas._analysis.samples.dataset import Dataset, read_dataset
from gas._analysis.samples.gaps import analyze_with_gaps
from gas._analysis.samples.outliers import gradient_mismatch, note_odd_values, robust_search
from gas._analysis.samples.problem import Problem
from gas._analysis.samples.table_mean import (
    by_group,
    declared_replicates,
    distribution_shift,
    own_replicates,
    predicted_replicates,
    sharper,
)
from gas._base.algebra.frames import complete, extended, with_signs
from gas._base.checks import flag, read_only, whole_number
from gas._base.records import wrap
from gas._base.sampling import draw_points, draw_seed, repeatable, substream
from gas._base.text import percent, row_list
from gas._base.values import per_output, spread, varies
from gas._fitting.ensemble.blocks import stretches
from gas._fitting.ensemble.stacking import KEPT_RUNS, MAX_RUNS
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.estimate import from_replicates
from gas._fitting.polynomial.basis import total_degree
from gas._fitting.polynomial.chaos import PolynomialChaos, assembled, evaluate, unit_points
from gas._fitting.polynomial.surrogate import SurrogateRecord, moments, shown_count
from gas._fitting.ridge.fit import Fit
from gas._fitting.ridge.search import FINAL_RUNS, NOVELTY, SearchResult, held_out
from gas._subspace.quotients import gradient_quotients
from gas._subspace.subspace import SubspaceRecord, Survey


def _given_survey(problem: Problem, gradients: np.ndarray) -> Survey:
    """The eigenpairs of the mean outer product of the given `gradients` (n, k, d)."""
    table, scale, rows = problem.table, problem.scale, np.flatnonzero(~np.isnan(gradients[:, 0, 0]))
    q = gradients[rows[np.unique(table.point[rows], return_index=True)[1]]]
    scales = np.ones(1) if len(scale) == 1 else 1 / np.where(scale > 0, scale, np.inf)
    return Survey.of(gradient_quotients(q, scales), "gradient", table.outputs)


def _subspace(problem: Problem, found: SearchResult, dim: int | None) -> SubspaceRecord:
    """The fit's directions, the steepest first, then those of wider fits, then the idle inputs."""
    table, fit, d = problem.table, found.fit, problem.table.inputs.d
    leading = extended(fit.frame, found.further, found.further.shape[1], NOVELTY)
    frame, count = np.zeros((d, d)), int(table.free.sum())
    frame[table.free, :count] = complete(leading)
    frame[~table.free, count:] = np.eye(d - count)
    frame = with_signs(frame)
    if table.gradients is not None:
        survey = _given_survey(problem, table.gradients)
    else:
        # As for a sweep, one output keeps its units and several are each scaled.
        unit = problem.stretch * (problem.scale[0] if len(problem.scale) == 1 else 1.0)
        values = np.linalg.eigvalsh(fit.gradient_product(problem.runs.z))
        eigenvalues = np.pad(np.maximum(values[::-1], 0.0) * unit**2, (0, d - fit.dim))
        survey = Survey(read_only(eigenvalues), frame, "gradient", None, table.outputs)
    return SubspaceRecord(
        frame, None, dim or fit.dim, "samples", len(table.y), table.inputs, survey
    )


def _chaos(
    problem: Problem, fit: Fit, basis: np.ndarray, errors: np.ndarray, normal: bool, seed: int
) -> tuple[PolynomialChaos, float]:
    """The same polynomial in the user's units and along `basis`, and its trust radius.

    It is a Hermite expansion if the rows are standard `normal`. Otherwise it is a Legendre one,
    on a box around their mean whose sides are in the proportion of their standard deviations.
    """
    z, dim = problem.table.merged(problem.table.z), basis.shape[1]
    w = z @ basis
    family, bounds, centre, half = "hermite", None, np.zeros(dim), np.sqrt(fit.degree + 1)
    if not normal:
        centre, width = w.mean(axis=0), w.std(axis=0) + 1e-6 / problem.stretch
        half = width * max(np.abs((w - centre) / width).max(), 1.0)
        family, bounds = "legendre", np.column_stack([centre - half, centre + half])
    # Least squares at Chebyshev-distributed nodes reproduces a polynomial to rounding.
    terms = total_degree(family, dim, fit.degree)
    size = 4 * len(terms.exponents) + 16
    angles = np.pi * draw_points(size, dim, substream(seed, "nodes"), normal=False)
    nodes = centre + half * np.cos(angles)
    values = fit.polynomial(problem.points(nodes @ basis.T))
    solved = np.linalg.lstsq(terms.matrix(unit_points(nodes, bounds)).T, values.T)[0]
    coefficients = problem.all_outputs(solved) * problem.scale
    coefficients[0] += problem.level
    pce = assembled(coefficients, errors, dim, fit.degree, bounds, problem.table.outputs)
    ratio = np.linalg.norm(unit_points(w, bounds)) / (
        np.linalg.norm(fit.radii(problem.runs.z)) or 1
    )
    return pce, float(fit.trust_radius * (ratio or 1.0))


def _predictor_runs(problem: Problem, wild: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions (m,) in the problem of the runs for a predictor, and their blocks (m,)."""
    chosen = np.flatnonzero(np.isin(problem.order, problem.table.point[~wild]))
    if not problem.related:
        return chosen[:MAX_RUNS], stretches(n := min(len(chosen), MAX_RUNS), n)
    # A few runs from each of many groups teach more than all the runs of a few.
    rank = np.arange(len(chosen)) - np.searchsorted(problem.groups[chosen], problem.groups[chosen])
    limit = int((np.cumsum(np.bincount(rank)) <= KEPT_RUNS).sum())
    chosen = chosen[rank < max(limit, 1)][:MAX_RUNS]
    return chosen, np.unique(problem.groups[chosen], return_inverse=True)[1]


def _predictor(
    problem: Problem,
    surrogate: SurrogateRecord,
    errors: np.ndarray,
    wild: np.ndarray,
    lawful: bool,
    seed: int,
) -> tuple[PredictorRecord, np.ndarray | None]:
    """The predictor of the rows that are not `wild` (n,), and replicates of the mean if it has any.

    `errors` (k,) are the surrogate's on those rows, which are `lawful` if they follow the inputs.
    """
    table, order = problem.table, problem.order
    chosen, blocks = _predictor_runs(problem, wild)
    sound = order[chosen]
    y, single = table.merged(table.y)[sound], table.y[np.unique(table.point, return_index=True)[1]]
    points, n = points_of(table.inputs, table.merged(table.z)[sound]), len(sound)
    probes = (
        quadrature_points(surrogate.subspace, seed)
        if lawful
        else (points.part(slice(0)), np.zeros(0))
    )
    layout, (there, odds) = (np.full(n, -1), blocks, table.free), probes
    runs = TrainingData(
        points, y.T, np.ones(n), single[sound].T, *layout, there, odds, problem.related
    )
    predictor, verdict = fit_predictor(runs, surrogate, errors, None)
    # Every row of a point counts. Under a declared law, they share its weight.
    places = np.full(len(order), -1)
    places[sound] = np.arange(n)
    rows = np.flatnonzero(places[table.point] >= 0)
    rows = rows[np.argsort(places[table.point[rows]], kind="stable")][:MAX_RUNS]
    at = places[table.point[rows]]
    shares = 1 / np.bincount(at)[at] if table.inputs.declared else np.ones(len(at))
    shares *= (~wild).mean() / shares.sum()
    held = [(table.z[rows], table.y[rows].T, verdict.values[:, at], shares)]
    if wild.any():  # they count, as they do for the surrogate
        scale = np.where(problem.scale > 0, problem.scale, np.inf)
        values = evaluate_predictor(predictor, points_of(table.inputs, table.z[wild]))
        others = predictor.unexplained * (spread(table.y[~wild]) / scale) ** 2 * (~wild).mean()
        share = others + (((table.y[wild] - values.T) / scale) ** 2).sum(axis=0) / len(wild)
        predictor = dataclasses.replace(predictor, unexplained=per_output(share, table.outputs))
        held.append((table.z[wild], table.y[wild].T, values, np.full(wild.sum(), 1 / len(wild))))
    z, ys, seen, weights = zip(*held, strict=True)
    together = np.bincount(problem.groups[chosen][at], shares)
    relatives = float((together**2).sum() / (shares**2).sum())
    record = HeldOut.of(
        np.vstack(z),
        np.hstack(ys),
        np.hstack(seen),
        np.hstack(weights),
        seed,
        relatives,
        table.inputs.declared,
    )
    predictor = dataclasses.replace(predictor, held_out=(record,))
    if not lawful or n < len(order):
        return predictor, None
    misses, tails = by_group(verdict.misses.T, problem.groups), verdict.tail_error
    return predictor, predicted_replicates(predictor, misses, tails, problem.scale, seed)


def analyze_dataset(table: Dataset, dim: int | None, seed: int, predict: bool) -> AnalysisRecord:
    """Fit a checked table. The result carries its warnings, which are not yet issued."""
    if dim is not None and (dim := whole_number("dim", dim)) > (free := int(table.free.sum())):
        raise ValueError(f"dim must be at most {free}, the number of inputs that vary; got {dim}")
    fit = functools.partial(_analyze_complete, seed=seed)
    gaps = np.isnan(table.y).any() or np.isnan(table.remote_y).any()
    return analyze_with_gaps(table, dim, predict, fit) if gaps else fit(table, dim, predict)


def _analyze_complete(table: Dataset, dim: int | None, predict: bool, seed: int) -> AnalysisRecord:
    problem, notes, outputs = Problem.of(table, seed), table.notes, table.outputs
    found, wild = robust_search(problem, dim)
    subspace = _subspace(problem, found, dim)

    unseen = problem.all_outputs(held_out(found.fold_fits, problem.runs.z, problem.groups).T)
    divisor = np.where(problem.scale > 0, problem.scale, np.inf)
    residuals = (table.y - problem.level) / divisor - unseen[problem.order.argsort()][table.point]
    errors = (residuals**2).mean(axis=0) + problem.all_outputs(found.optimism, 2)
    shift = distribution_shift(table) if table.inputs.declared else 0.0
    normal = table.inputs.declared and not table.inputs.standard.bounded and not shift
    pce, radius = _chaos(problem, found.fit, subspace.basis, errors, normal, seed)
    if table.inputs.declared:
        replicates = declared_replicates(problem, found, table.merged(residuals), shift, seed)
        mean, variance = moments(pce, subspace, radius, substream(seed, "moments"))
    else:
        replicates = own_replicates(table)
        offsets = evaluate(pce, table.z @ subspace.basis, radius) - problem.level
        mean = per_output(problem.level + offsets.mean(axis=0), outputs)
        variance = per_output(offsets.var(axis=0), outputs)

    n, sound = len(table.y), problem.order[np.isin(problem.order, table.point[~wild])]
    shown = np.sort(
        np.random.default_rng(substream(seed, "shown")).permutation(n)[: shown_count(len(errors))]
    )
    fitted = int(np.isin(table.point, sound[:FINAL_RUNS]).sum())
    surrogate = SurrogateRecord(
        pce, subspace, mean, variance, per_output(errors, outputs), fitted,
        table.z[shown] @ subspace.eigenvectors[:, : max(subspace.dim, 2)], table.y[shown], radius,
    )  # fmt: skip
    if wild.any():
        others = np.where(varies(table.y[~wild]), spread(table.y[~wild]), np.inf)
        errors = ((residuals[~wild] * problem.scale / others) ** 2).mean(axis=0)
        notes.add(
            "outliers",
            f"outliers in {row_list(table.rows[wild], notes.lines)} were left out of the fit, but "
            f"count in the mean and in unexplained, which is {percent(errors.max())} without them; "
            "remove them if they are failed runs",
        )
    note_odd_values(problem, wild)
    if mismatch := gradient_mismatch(problem, found):
        advice = "check that the gradients are in the units of x and y, and in the order of the"
        notes.add("gradient_mismatch", f"{mismatch}; {advice} columns")
    by_dim, runs = problem.all_outputs(found.errors_by_dim, 2), n + len(table.remote_y)
    notes.found += fit_diagnostics(subspace, errors, by_dim, problem.scale, dim is None)
    predictor, lawful, seed = (
        None,
        table.inputs.declared and not shift,
        substream(seed, "predictor"),
    )
    if predict:
        predictor, better = _predictor(problem, surrogate, errors, wild, lawful, seed)
        if better is not None:
            replicates = sharper(replicates, better)
    mean = from_replicates(replicates, n if table.inputs.declared else runs, outputs)
    diagnostics = tuple(notes.found)
    return AnalysisRecord(
        subspace, surrogate, mean, runs, by_dim, table.runs, diagnostics, predictor, dim is None
    )


def analyze_samples(
    x: Any,
    y: Any,
    inputs: Any = None,
    *,
    gradients: Any = None,
    dim: int | None = None,
    rng: Any = None,
    predictor: bool = True,
) -> Analysis:
    """Find a subspace, stand-ins and the mean from runs that exist already.

    This is not the global active subspace estimator, which must choose its own points. It is a
    penalised polynomial ridge approximation (Hokanson and Constantine 2018), whose dimension and
    degree are chosen by cross-validation against a linear fit.

    Parameters
    ----------
    x : array (n, d), data frame or mapping of columns
        The inputs of each run: at least 8 distinct rows, and at most 500 columns. Labelled
        columns are matched by name.
    y : array (n,) or (n, k), data frame or mapping of columns
        The outputs, at most 100,000. Results have a last axis of k if `y` is labelled or k > 1.
    inputs : int, sequence or mapping, optional
        As for `Model`; means are then taken under this law. By default the columns are
        standardised, and means are taken over the rows.
    gradients : array (n, d) or (n, k, d), or columns named as the inputs, optional
        In the user's units. The directions are then the eigenvectors of their mean outer product.
    dim : int, optional
        The number of active directions. By default held-out error chooses it.
    rng : seed or Generator, optional
        Deals the rows into folds.
    predictor : bool
        Whether to fit `Analysis.predictor`, which takes seconds and, with `inputs`, sharpens the
        mean.

    Returns
    -------
    Analysis

    Warns
    -----
    AnalysisWarning
        For columns that are an index, constant, collinear or likely results; for rows that are
        duplicates, related, incomplete, outliers or outside `inputs`; for failure markers and heavy
        tails; if the rows do not follow `inputs`; and if no low-dimensional subspace was found.

    References
    ----------
    J. M. Hokanson and P. G. Constantine (2018). Data-driven polynomial ridge approximation using
    variable projection. SIAM J. Sci. Comput. 40, A1566–A1589.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(200, 5))
    >>> result = analyze_samples(x, (x[:, 0] + x[:, 1]) ** 2, 5, rng=0)
    >>> result.subspace.dim, round(result.mean.value, 6)
    (1, 2.0)
    """
    seed, predictor = draw_seed(rng := repeatable(rng)), flag("predictor", predictor)
    table = read_dataset(x, y, inputs, gradients)
    return wrap(announced(with_seed(analyze_dataset(table, dim, seed, predictor), rng)))
