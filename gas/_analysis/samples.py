"""The whole job from a table of runs."""

import dataclasses
import math
from typing import Any

import numpy as np

from gas._analysis.columns import row_list
from gas._analysis.dataset import Table, read_table
from gas._analysis.outliers import dominated, gradient_mismatch, robust_search
from gas._analysis.problem import Problem
from gas._analysis.result import Analysis, doubts
from gas._analysis.table_mean import declared_replicates, departure, own_replicates
from gas._base.checks import read_only, whole_number
from gas._base.errors import warn
from gas._base.frames import complete, with_signs
from gas._base.sampling import draw_points, draw_seed, substream
from gas._base.text import percent
from gas._fitting.basis import total_degree
from gas._fitting.chaos import PolynomialChaos, unit_points
from gas._fitting.estimate import Estimate
from gas._fitting.fit import Fit
from gas._fitting.search import Found
from gas._fitting.starts import joined
from gas._fitting.surrogate import SHOWN_POINTS, Surrogate, moments, predict
from gas._kernels.quotients import SUMS
from gas._subspace.quotients import MAX_KEPT, Quotients, spread, varies
from gas._subspace.subspace import Subspace, Survey


def _given_survey(problem: Problem) -> Survey:
    """The eigenpairs of the mean outer product of the given gradients."""
    table = problem.table
    assert table.gradients is not None
    rows = np.flatnonzero(~np.isnan(table.gradients[:, 0, 0]))
    q = table.gradients[rows[np.unique(table.point[rows], return_index=True)[1]]]
    n, k, d = q.shape
    scales = np.ones(1) if k == 1 else 1 / np.where(problem.scale > 0, problem.scale, np.inf)
    b = (q * scales[:, None]).reshape(-1, d)
    blocks = [q.transpose(1, 2, 0)[None].copy()] if q.size <= MAX_KEPT else None
    sums, counts = np.zeros((k, SUMS, d, 1)), np.full((d, 1), float(n))
    quotients = Quotients(np.zeros((n, k)), scales, sums, counts, b.T @ b / n, blocks)
    return Survey.of(quotients, "gradient", table.outputs)


def _subspace(problem: Problem, found: Found, dim: int | None) -> Subspace:
    """The fit's directions, the steepest first, then those of wider fits, then the idle inputs."""
    table, fit, d = problem.table, found.fit, problem.table.inputs.d
    leading = joined(fit.frame, found.further, found.further.shape[1])
    frame, count = np.zeros((d, d)), int(table.free.sum())
    frame[table.free, :count] = complete(leading)
    frame[~table.free, count:] = np.eye(d - count)
    frame = with_signs(frame)
    if table.gradients is not None:
        survey = _given_survey(problem)
    else:
        # As for a sweep, one output keeps its units and several are each scaled.
        unit = problem.stretch * (problem.scale[0] if len(problem.scale) == 1 else 1.0)
        values = np.linalg.eigvalsh(fit.gradient_product(problem.runs.z))
        eigenvalues = np.pad(np.maximum(values[::-1], 0.0) * unit**2, (0, d - fit.dim))
        survey = Survey(read_only(eigenvalues), frame, "gradient", None, table.outputs)
    return Subspace(frame, None, dim or fit.dim, "samples", len(table.y), table.inputs, survey)


def _chaos(
    problem: Problem, fit: Fit, basis: np.ndarray, errors: np.ndarray, normal: bool, seed: int
) -> tuple[PolynomialChaos, float]:
    """The same polynomial in the user's units and the coordinates of `basis`, and its reach.

    It is a Hermite expansion if the rows are standard `normal`. Otherwise it is a Legendre one,
    on a box around their mean whose sides are in the proportion of their standard deviations.
    """
    z, dim = problem.table.merged(problem.table.z), basis.shape[1]
    w = z @ basis
    family, bounds = "hermite", None
    centre, half = np.zeros(dim), np.full(dim, math.sqrt(fit.degree + 1))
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
    pce = PolynomialChaos(
        problem.shaped(coefficients), terms.exponents, problem.shaped(errors), family, bounds
    )
    ratio = np.linalg.norm(unit_points(w, bounds)) / (
        np.linalg.norm(fit.radii(problem.runs.z)) or 1
    )
    return pce, float(fit.reach * (ratio or 1.0))


def analyse_table(table: Table, dim: int | None, seed: int) -> Analysis:
    """Fit a checked table. The result carries its warnings, which are not yet issued."""
    problem = Problem.of(table, seed)
    found, wild = robust_search(problem, dim)
    subspace = _subspace(problem, found, dim)

    held_out = problem.all_outputs(found.held_out(problem.runs.z).T)
    divisor = np.where(problem.scale > 0, problem.scale, np.inf)
    residuals = (table.y - problem.level) / divisor - held_out[problem.order.argsort()][table.point]
    errors = (residuals**2).mean(axis=0) + problem.all_outputs(found.optimism)
    shift, notes = departure(table) if table.declared else (0.0, [])
    normal = table.declared and not table.inputs.box and not shift
    pce, reach = _chaos(problem, found.fit, subspace.basis, errors, normal, seed)
    if table.declared:
        replicates = declared_replicates(problem, found, table.merged(residuals), shift, seed)
        mean, variance = moments(pce, subspace, reach, substream(seed, "moments"))
    else:
        replicates = own_replicates(table)
        offsets = predict(pce, table.z @ subspace.basis, reach) - problem.level
        mean = problem.shaped(problem.level + offsets.mean(axis=0))
        variance = problem.shaped(offsets.var(axis=0))

    n = len(table.y)
    shown = np.sort(np.random.default_rng(substream(seed, "shown")).permutation(n)[:SHOWN_POINTS])
    shown_w = table.z[shown] @ subspace.eigenvectors[:, : max(subspace.dim, 2)]
    surrogate = Surrogate(
        pce, subspace, mean, variance, problem.shaped(errors), n, shown_w, table.y[shown], reach
    )
    ladder = problem.all_outputs(found.ladder)
    judged = surrogate
    if wild.any():
        others = np.where(varies(table.y[~wild]), spread(table.y[~wild]), np.inf)
        share = ((residuals[~wild] * problem.scale / others) ** 2).mean(axis=0)
        judged = dataclasses.replace(surrogate, unexplained=problem.shaped(share))
        notes.append(
            f"outliers in {row_list(table.rows[wild])} were left out of the fit, but count in the "
            f"mean and in unexplained, which is {percent(share.max())} without them; remove them "
            "if they are failed runs"
        )
    else:
        notes += dominated(problem)
    notes += gradient_mismatch(problem, found)
    notes += doubts(judged, ladder, problem.scale == 0, dim is None)
    runs = n + len(table.remote_y)
    estimate = Estimate._of(problem.shaped(replicates), n if table.declared else runs)
    return Analysis(subspace, surrogate, estimate, runs, ladder, (*table.notes, *notes))


def analyze_samples(
    x: Any,
    y: Any,
    inputs: Any = None,
    *,
    gradients: Any = None,
    dim: int | None = None,
    rng: Any = None,
) -> Analysis:
    """Find a subspace, a surrogate and the mean from runs that exist already.

    This is not the global active subspace estimator, which must choose its own points. It is a
    penalised polynomial ridge approximation (Hokanson and Constantine 2018), whose dimension and
    degree are chosen by cross-validation against a linear fit.

    Parameters
    ----------
    x : array (n, d), data frame or mapping of columns
        The inputs of each run: at least 8 distinct rows, and at most 500 columns. Labelled
        columns are matched by name.
    y : array (n,) or (n, k), data frame or mapping of columns
        The outputs, at most 100. Results have a last axis of k if `y` is labelled or k > 1.
    inputs : int, sequence or mapping, optional
        As for `Model`; means are then taken under this law. By default the columns are
        standardised, and means are taken over the rows.
    gradients : array (n, d) or (n, k, d), or columns named as the inputs, optional
        In the user's units. The directions are then the eigenvectors of their mean outer product.
    dim : int, optional
        The number of active directions. By default held-out error chooses it.
    rng : seed or Generator, optional
        Deals the rows into folds.

    Returns
    -------
    Analysis

    Warns
    -----
    AnalysisWarning
        For index, constant or collinear columns; for rows that are duplicates, incomplete,
        outliers or outside `inputs`; if the rows do not follow `inputs`; and if no
        low-dimensional subspace was found.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(200, 5))
    >>> result = analyze_samples(x, (x[:, 0] + x[:, 1]) ** 2, 5, rng=0)
    >>> result.subspace.dim, round(result.mean.value, 6)
    (1, 2.0)
    """
    seed = draw_seed(rng)
    table = read_table(x, y, inputs, gradients)
    if dim is not None and (dim := whole_number("dim", dim)) > (free := int(table.free.sum())):
        raise ValueError(f"dim must be at most {free}, the number of inputs that vary; got {dim}")
    result = analyse_table(table, dim, seed)
    for note in result._notes:
        warn(note)
    return result
