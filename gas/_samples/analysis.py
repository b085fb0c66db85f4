"""The whole job from a table of runs."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gas._analysis import Analysis, doubts
from gas._basis import total_degree
from gas._chaos import PolynomialChaos, unit_points
from gas._checks import read_only, whole_number
from gas._directions import complete, with_signs
from gas._errors import warn
from gas._estimate import Estimate
from gas._format import plural
from gas._kernels.quotients import SUMS
from gas._quotients import MAX_KEPT, Quotients, spread, varies
from gas._ridge import Runs
from gas._samples.fit import Fit
from gas._samples.mean import declared_replicates, departure, own_replicates
from gas._samples.search import Found, search
from gas._samples.starts import joined
from gas._samples.table import Table, read_table
from gas._sampling import draw_points, draw_seed, substream
from gas._subspace import Subspace, Survey
from gas._surrogate import SHOWN_POINTS, Surrogate, moments, predict

_WILD = 8  # robust standard deviations
_LAW_POINTS = 2**13


@dataclass(frozen=True, eq=False)
class _Problem:
    """A table's distinct points as `runs`: shuffled by `order`, centred, and without idle columns.

    An output is ``level + scale * runs.y``, and only the `varying` ones are among the runs.
    """

    table: Table
    runs: Runs
    gradients: np.ndarray | None
    order: np.ndarray
    centre: np.ndarray
    stretch: float
    level: np.ndarray
    scale: np.ndarray
    varying: np.ndarray

    @classmethod
    def of(cls, table: Table, seed: int) -> Self:
        z, varying = table.merged(table.z[:, table.free]), varies(table.y)
        order = np.random.default_rng(substream(seed, "folds")).permutation(len(z))
        level = np.where(varying, table.y.mean(axis=0), table.y[0])
        scale = spread(table.y) * varying
        divisor = np.where(varying, scale, np.inf)
        varying = varying if varying.any() else ~varying
        y = table.merged((table.y - level) / divisor)[order][:, varying]
        centre, stretch = z.mean(axis=0), 1 / math.sqrt(z.var(axis=0).mean())
        z = (z[order] - centre) * stretch
        runs = Runs(z.T.copy(), y.T.copy(), np.ones(len(z)), "legendre")
        gradients = table.gradients
        if gradients is not None:
            gradients = table.merged(np.nan_to_num(gradients) / divisor[:, None])
            gradients = gradients[order][:, varying][:, :, table.free]
        return cls(table, runs, gradients, order, centre, stretch, level, scale, varying)

    def points(self, z: np.ndarray) -> np.ndarray:
        """Standard points (n, d) as the fits take them."""
        return ((z[:, self.table.free] - self.centre) * self.stretch).T

    def all_outputs(self, values: np.ndarray) -> np.ndarray:
        """Widen the last axis of `values` from the varying outputs to all k, with zeros."""
        out = np.zeros((*values.shape[:-1], len(self.varying)))
        out[..., self.varying] = values
        return out

    def shaped(self, values: np.ndarray) -> Any:
        """Drop the last axis of `values` (..., k) unless the outputs have names."""
        if self.table.outputs:
            return values
        return values[..., 0] if values.ndim > 1 else values.item()


def _robust_search(problem: _Problem, dim: int | None) -> tuple[Found, list[str]]:
    """Search, and search again without wild values if the other runs gain much by that."""
    runs, table = problem.runs, problem.table
    trusted = np.ones(len(runs), bool)
    found = search(runs, problem.gradients, trusted, dim)
    residuals = runs.y - found.held_out(runs.z)
    for _ in range(3):
        sizes = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
        typical = np.quantile(sizes, 0.8, axis=1, keepdims=True) / 1.28
        bulk = np.diff(np.quantile(runs.y, [0.1, 0.9], axis=1), axis=0).T / 2.56
        wild = (sizes > np.maximum(_WILD * typical, 2 * bulk)) & (bulk > 0)
        rest = trusted & ~wild.any(axis=0)
        squares = sizes**2 * trusted
        if rest.mean() < 0.9 or not ((squares * wild).sum(axis=1) > squares.sum(axis=1) / 2).any():
            break
        again = search(runs, problem.gradients, rest, dim)
        after = runs.y - again.held_out(runs.z)
        old, new = residuals**2, after**2
        # The tail of a steep function also looks wild, but is predicted worse once left out.
        harmless = (new.sum(axis=1) <= 1.05 * old.sum(axis=1)).all()
        if not (harmless and (new[:, rest].sum(axis=1) < 0.7 * old[:, rest].sum(axis=1)).any()):
            break
        found, residuals, trusted = again, after, rest
    if trusted.all():
        return found, []
    rows = table.rows[np.isin(table.point, problem.order[~trusted])]
    return found, [
        f"outliers in {plural(len(rows), 'row')} ({', '.join(map(str, rows[:6]))}"
        f"{', ...' * (len(rows) > 6)}, counting from 0) were left out of the fit, but count in "
        "the mean and in unexplained; remove them if they are failed runs"
    ]


def _given_survey(problem: _Problem) -> Survey:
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


def _subspace(problem: _Problem, found: Found, dim: int | None) -> Subspace:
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
    problem: _Problem, fit: Fit, basis: np.ndarray, errors: np.ndarray, normal: bool, seed: int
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


def _fold_means(problem: _Problem, found: Found, seed: int) -> np.ndarray:
    """The mean (folds, k) of each fold's fit under the declared inputs, in scaled units."""
    inputs, means = problem.table.inputs, []
    for i, fit in enumerate(found.fold_fits):
        basis = np.zeros((inputs.d, fit.dim))
        basis[problem.table.free] = fit.directions
        stream = substream(seed, "fold mean", i)
        if inputs.box:
            w = (draw_points(_LAW_POINTS, inputs.d, stream, normal=False) - 0.5) @ basis
        else:
            w = draw_points(_LAW_POINTS, fit.dim, stream, normal=True)
        # Mirrored, whitened points have exact moments up to the third.
        values, vectors = np.linalg.eigh(w.T @ w / len(w) * (12 if inputs.box else 1))
        offsets = w @ (vectors / np.sqrt(values)) @ vectors.T @ basis.T
        z = np.vstack([offsets, -offsets]) + 0.5 * inputs.box
        means.append(fit(problem.points(z)).mean(axis=1))
    return problem.all_outputs(np.array(means))


def analyse_table(table: Table, dim: int | None, seed: int) -> Analysis:
    """Fit a checked table. The result carries its warnings, which are not yet issued."""
    problem = _Problem.of(table, seed)
    found, notes = _robust_search(problem, dim)
    subspace = _subspace(problem, found, dim)

    held_out = problem.all_outputs(found.held_out(problem.runs.z).T)
    divisor = np.where(problem.scale > 0, problem.scale, np.inf)
    residuals = (table.y - problem.level) / divisor - held_out[problem.order.argsort()][table.point]
    errors = (residuals**2).mean(axis=0) + problem.all_outputs(found.optimism)
    shift, remarks = departure(table) if table.declared else (0.0, [])
    notes += remarks
    normal = table.declared and not table.inputs.box and not shift
    pce, reach = _chaos(problem, found.fit, subspace.basis, errors, normal, seed)
    if table.declared:
        means = _fold_means(problem, found, seed)
        scaled = declared_replicates(table.merged(residuals)[problem.order], means, shift)
        replicates = problem.level + problem.scale * scaled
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
    if table.gradients is not None and found.plain:
        notes.append(
            "the gradients' directions predict the values worse than a linear fit does, so the "
            "subspace is the linear fit's; check the gradients' units and column order"
        )
    notes = [*table.notes, *notes, *doubts(surrogate, ladder, problem.scale == 0, dim is None)]
    estimate = Estimate._of(problem.shaped(replicates), n)
    return Analysis(subspace, surrogate, estimate, n, ladder, tuple(notes))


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
