"""Values and gradients that do not agree with the rest of a table."""

import numpy as np

from gas._analysis.samples.problem import Problem
from gas._analysis.tails import tail_diagnostics
from gas._base.text import row_list
from gas._fitting.ridge.search import SearchResult, held_out, search
from gas._model.markers import marker_diagnostics

_WILD = 8  # robust standard deviations


def _wild(problem: Problem, residuals: np.ndarray) -> np.ndarray:
    """Which held-out `residuals` (k, n) dwarf both the others and the output's usual spread."""
    y = problem.runs.y
    sizes = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
    typical = np.quantile(sizes, 0.8, axis=1, keepdims=True) / 1.28
    bulk = np.diff(np.quantile(y, [0.1, 0.9], axis=1), axis=0).T / 2.56
    wild = np.zeros(y.shape, bool)
    wild[problem.judged] = ((sizes > np.maximum(_WILD * typical, 2 * bulk)) & (bulk > 0))[
        problem.judged
    ]
    return wild


def robust_search(problem: Problem, dim: int | None) -> tuple[SearchResult, np.ndarray]:
    """Search, and search again without wild values if the other runs gain much by that.

    Also says which rows (n,) of the table were left out.
    """
    runs = problem.runs

    def attempt(trusted: np.ndarray) -> tuple[SearchResult, np.ndarray]:
        found = search(runs, problem.gradients, problem.groups, trusted, dim)
        return found, runs.y - held_out(found.fold_fits, runs.z, problem.groups)

    trusted = np.ones(len(runs), bool)
    found, residuals = attempt(trusted)
    for _ in range(3):
        wild, old = _wild(problem, residuals), residuals**2 * trusted
        rest = trusted & ~wild.any(axis=0)
        if rest.mean() < 0.85 or not ((old * wild).sum(axis=1) > old.sum(axis=1) / 2).any():
            break
        again, after = attempt(rest)
        # A wild value drags the fit, so that sound runs can look wild until it is gone.
        if (sound := ~rest & ~_wild(problem, after).any(axis=0)).any():
            if ((rest := rest | sound) == trusted).all():
                break
            again, after = attempt(rest)
        # The tail of a steep function also looks wild, but is predicted worse once left out.
        harmless = ((after**2).sum(axis=1) <= 1.05 * (residuals**2).sum(axis=1)).all()
        gains = (after[:, rest] ** 2).sum(axis=1) < 0.7 * old[:, rest].sum(axis=1)
        if not (harmless and gains.any()):
            break
        found, residuals, trusted = again, after, rest
    return found, np.isin(problem.table.point, problem.order[~trusted])


def note_odd_values(problem: Problem, wild: np.ndarray) -> None:
    """Note a failure marker, a heavy tail or, unless some are `wild` (n,), a dominant row."""
    table = problem.table
    first = np.unique(table.point, return_index=True)[1]
    x, y = table.inputs.to_user(table.z), table.y
    found = marker_diagnostics(x, y, table.inputs.names, table.outputs, 2) or tail_diagnostics(
        x[first], y[first], np.ones(len(first)), table.inputs, table.outputs
    )
    table.notes.found += found
    if not (found or wild.any()):
        _note_dominant_row(problem)


def _note_dominant_row(problem: Problem) -> None:
    """Note if a single point holds most of an output's variance."""
    squares, table = problem.runs.y[problem.judged] ** 2, problem.table
    if len(problem.runs) >= 40 and (most := squares > 0.75 * squares.sum(axis=1)[:, None]).any():
        rows = table.rows[np.isin(table.point, problem.order[most.any(axis=0)])]
        table.notes.add(
            "dominant_row",
            f"most of an output's variance comes from {row_list(rows, table.notes.lines)}, so "
            "unexplained and the mean's error are rough; check the values there, or take the "
            "output's logarithm",
        )


def gradient_mismatch(problem: Problem, found: SearchResult) -> str | None:
    """How the given gradients differ from those of the values, if they do."""
    if problem.gradients is None or not problem.scale.any():
        return None
    if found.plain:
        return (
            "the gradients' directions predict the values worse than a linear fit, so the "
            "subspace is that fit's"
        )
    fit, h = found.fit, 1e-5
    known = problem.gradients.any(axis=(1, 2)) if problem.gradients.any() else slice(None)
    z, given = problem.runs.z[:, known], problem.gradients[known] @ fit.directions
    rises = [fit(z + h * axis[:, None]) - fit(z) for axis in fit.directions.T]
    fitted = np.transpose(rises) * (problem.stretch / h)
    # Ripples that the polynomial misses add to the gradients, but not to this regression.
    ratio = (given * fitted).sum(axis=(0, 2)) / ((fitted**2).sum(axis=(0, 2)) + 1e-300)
    odd = (found.errors_by_dim[fit.dim - 1] < 0.1) & ((ratio < 0.6) | (ratio > 1.6))
    sizes = (
        f"the gradients are {size:.2g} times the slopes of the values"
        for size in ratio[problem.judged][odd[problem.judged]]
    )
    return next(sizes, None)
