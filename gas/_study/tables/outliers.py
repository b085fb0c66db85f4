"""Values and gradients that do not agree with the rest of a table.

An outlier is a run whose held-out residual is far larger than the others'. It is only left out of
the fit if that helps the other runs, since the tail of a steep function has large residuals too.
"""

import numpy as np

from gas._base.curves import MANY_OUTPUTS
from gas._base.text import row_list
from gas._fitting.ridge.candidates import Kind
from gas._runs.heavy_tails import value_diagnostics
from gas._runs.tables.screening import first_members
from gas._study.tables.problem import Problem, TableFit

# An outlier's residual passes so many robust deviations of the residuals, and of the values.
_OVER_RESIDUALS = 8
_OVER_VALUES = 2
_TAIL_SHARE = 0.2  # of a true tail run's offset from the median, which the fit predicts (tuned)
_NORMAL_DECILE = 1.28  # the 90% point of a standard normal
_ROUNDS = 3  # of leaving out runs, since large outliers can hide smaller ones
_MOST_OUTLIERS = 0.15  # of the points
# Leaving outliers out must lower the other runs' squared errors to the first share, and may raise
# the errors of all runs by no more than the second factor.
_USEFUL = 0.7
_HARMLESS = 1.05
# A point dominates if it holds this share of the variance, among at least so many points.
_DOMINANT_SHARE = 0.75
_DOMINANT_FROM = 40
_GOOD_FIT = 0.1  # an error below which the fit's slopes can check the gradients
_SLOPE_RATIOS = (0.6, 1.6)  # of the gradients to those slopes, which count as agreement


def _judged(problem: Problem) -> slice:
    """The outputs in which to look for faults. Later principal components are too rough."""
    return slice(1 if len(problem.scaling.level) > MANY_OUTPUTS else None)


def _outlying(problem: Problem, residuals: np.ndarray) -> np.ndarray:
    """Which held-out `residuals` (k, n) dwarf both the others and the output's usual spread."""
    sizes = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
    typical = np.quantile(sizes, 0.8, axis=1, keepdims=True) / _NORMAL_DECILE
    usual = np.diff(np.quantile(problem.data.y, [0.1, 0.9], axis=1), axis=0).T / 2 / _NORMAL_DECILE
    large = (sizes > np.maximum(_OVER_RESIDUALS * typical, _OVER_VALUES * usual)) & (usual > 0)
    # A run that the fit places in the same tail, only less far out, is a true tail run.
    offsets = problem.data.y - np.median(problem.data.y, axis=1, keepdims=True)
    predicted = (offsets - residuals) * np.sign(offsets)
    large &= predicted < np.maximum(_TAIL_SHARE * np.abs(offsets), _OVER_VALUES * usual)
    outlying = np.zeros_like(large)
    outlying[_judged(problem)] = large[_judged(problem)]
    return outlying


def robust_search(problem: Problem, dim: int | None) -> tuple[TableFit, np.ndarray]:
    """Search, and search again without outliers if the other runs gain much by that.

    Also says which rows (n,) of the table were left out.
    """

    def attempt(trusted: np.ndarray) -> tuple[TableFit, np.ndarray]:
        fit = problem.fitted(trusted, dim)
        return fit, problem.scaling.components(fit.residuals)

    trusted = np.ones(len(problem.order), bool)
    fit, residuals = attempt(trusted)
    for _ in range(_ROUNDS):
        outlying = _outlying(problem, residuals)
        squares = residuals**2 * trusted
        rest = trusted & ~outlying.any(axis=0)
        dominate = (squares * outlying).sum(axis=1) > squares.sum(axis=1) / 2
        if rest.mean() < 1 - _MOST_OUTLIERS or not dominate.any():
            break
        refit, after = attempt(rest)
        # An outlier drags the fit, so that sound runs can look like outliers until it is gone.
        sound = ~rest & ~_outlying(problem, after).any(axis=0)
        if sound.any():
            rest |= sound
            if (rest == trusted).all():
                break
            refit, after = attempt(rest)
        harmless = (after**2).sum() <= _HARMLESS * (residuals**2).sum()
        useful = (after[:, rest] ** 2).sum(axis=1) < _USEFUL * squares[:, rest].sum(axis=1)
        if not (harmless and useful.any()):
            break
        fit = refit
        residuals = after
        trusted = rest
    return fit, problem.by_row(~trusted)


def note_odd_values(problem: Problem, outliers: np.ndarray) -> None:
    """Note a failure marker, a heavy tail or, if no rows are `outliers` (n,), a dominant row."""
    table = problem.table
    first = first_members(table.point_of_row)
    x = table.inputs.to_user(table.z)
    y = table.y
    weights = np.ones(len(first))
    diagnostics = value_diagnostics(
        x[first], y[first], weights, table.inputs, table.outputs, table.failure_values
    )
    table.notes.diagnostics += diagnostics
    if diagnostics or outliers.any() or len(first) < _DOMINANT_FROM:
        return
    squares = problem.data.y[_judged(problem)] ** 2
    dominant = (squares > _DOMINANT_SHARE * squares.sum(axis=1, keepdims=True)).any(axis=0)
    if dominant.any():
        rows = row_list(table.rows[problem.by_row(dominant)], table.notes.lines)
        table.notes.add(
            "dominant_row",
            f"most of an output's variance comes from {rows}, so unexplained and the mean's error "
            "are rough; check the values there, or take the output's logarithm",
        )


def gradient_mismatch(problem: Problem, fit: TableFit) -> str | None:
    """Say how the given gradients differ from the slopes of the values, if they do."""
    if problem.table.gradients is None or not fit.scaling.scale.any():
        return None
    chosen = fit.found.chosen
    ridge = fit.found.ridge
    if chosen.kind == Kind.LINEAR:
        return (
            "the gradients' directions predict the values worse than a linear fit, so the "
            "subspace is that fit's"
        )
    gradients = problem.gradients(fit.scaling)[fit.trusted][: fit.data.count]
    known = gradients.any(axis=(1, 2)) if gradients.any() else slice(None)
    given = np.einsum("nkd,da->akn", gradients[known], ridge.directions)
    slopes = (ridge.slopes / ridge.penalty.outputs)[:, :, known]
    # Ripples that the polynomial misses add to the gradients, but not to this regression.
    ratios = (given * slopes).sum(axis=(0, 2)) / ((slopes**2).sum(axis=(0, 2)) + 1e-300)
    odd = (chosen.error < _GOOD_FIT) & (np.clip(ratios, *_SLOPE_RATIOS) != ratios)
    sizes = ratios[_judged(problem)][odd[_judged(problem)]]
    return (
        f"the gradients are {sizes[0]:.2g} times the slopes of the values" if len(sizes) else None
    )
