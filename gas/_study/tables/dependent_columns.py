"""Finding results that were left among the inputs of a table.

An output or a derivative shows by its name, or because a sparse polynomial chaos in the other
columns predicts it. This check only warns, and removes no column.
"""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy import special

from gas._base.algebra.linear import gram
from gas._base.values import spread
from gas._fitting.ensemble.sparse import fit_terms, legendre_half_widths, select_terms
from gas._runs.tables.columns import columns_are
from gas._runs.tables.dataset import Dataset
from gas._runs.tables.screening import first_members

_MAX_ROWS = 400  # rows that are examined; this and the next limit bound the cost
_MAX_FITS = 60
_MIN_ROWS = 24  # with fewer rows, no column is tested for being a function of others
_MAX_UNEXPLAINED = 0.08  # the share of a column's variance, for it to be a function of others
# Correlated inputs also predict each other, so the limit is stricter if one column has a high r².
_CORRELATED_R2 = 0.75
_MAX_UNEXPLAINED_IF_CORRELATED = 0.01
_SCREEN_LEVEL = 0.01  # the significance level of the test that decides which columns to fit
_DERIVATIVE_NAME = re.compile(
    r".*(?:∂|∇|(?<![a-z])(?:grads?|gradients?|jac|jacobian|derivs?|derivatives?)(?![a-z])).*"
    r"|d\(?\w+\)?\s*/\s*d.+|d[a-z]d[a-z]_?\d+",
    re.IGNORECASE,
)
# A gradient may also be a physical quantity, and so an input, as in "pressure_gradient".
_QUANTITY_NAME = re.compile(r"(?:[a-z]+[ _])?(?:gradient|grad)", re.IGNORECASE)


def _named_as_derivative(name: str, names: Sequence[str], outputs: Sequence[str]) -> bool:
    """Whether `name` reads like "dy/dx" or "grad_1", given the `names` of inputs and `outputs`."""
    plain = re.sub(r"[\W_]", "", name).casefold()
    if plain.startswith("d"):
        denominators = (re.sub(r"[\W_]", "", other).casefold() for other in names if other != name)
        numerators = [re.sub(r"[\W_]", "", other).casefold() for other in (*outputs[:16], "y", "f")]
        if any(plain == f"d{top}d{bottom}" for bottom in denominators for top in numerators):
            return True
    # "duct_diameter" has the form of "dT_dx", so the denominator must be the name of an input.
    if re.fullmatch(r"d[a-z]\w*_d[a-z]\w*", name, re.IGNORECASE):
        return any(name.casefold().endswith(f"_d{other}".casefold()) for other in names)
    return bool(_DERIVATIVE_NAME.fullmatch(name)) and not _QUANTITY_NAME.fullmatch(name)


def _prefixed_copies(names: Sequence[str]) -> np.ndarray:
    """A mask (d,) of names such as dA and dB beside A and B. One such name could be a quantity."""
    known = set(names)
    stems = [re.fullmatch(r"(?:d|D)[ _]?(.+)", name) for name in names]
    is_copy = np.array([stem is not None and stem[1] in known for stem in stems])
    return is_copy & (is_copy.sum() > 1)


def _unexplained(column: np.ndarray, others: np.ndarray) -> float:
    """The share of the variance of `column` (n,) that `others` (q, n) miss on held-out rows."""
    n = 3 * len(column) // 4  # the training rows
    u = np.ascontiguousarray(others[:, :n])
    y = column[:n]
    halves = legendre_half_widths(others)
    no_sweeps = np.full(n, -1)
    terms = select_terms(u, halves, y, no_sweeps)
    chaos = fit_terms(terms, halves, u, y[None], no_sweeps, np.arange(n))[0]
    return float(np.mean((chaos(others[:, n:])[0] - column[n:]) ** 2) / (column.var() or 1.0))


def _functions_of_others(z: np.ndarray) -> np.ndarray:
    """A mask (d,) of the columns of `z` (n, d) that other columns predict almost exactly.

    Each column in turn is predicted from the earlier columns that were accepted as inputs. To save
    fits, a column is tried only if it is associated with them. The association of two columns is
    the sum of the four squared correlations between their normal scores and absolute normal scores.
    If the columns are independent, n times that sum is about χ² with 4 degrees of freedom.
    """
    from scipy import stats

    n, d = z.shape
    scores = special.ndtri(stats.rankdata(z, axis=0) / (n + 1)).T
    features = np.vstack([scores, np.abs(scores)])
    features -= features.mean(axis=1, keepdims=True)
    features /= features.std(axis=1, keepdims=True) + 1e-9
    r2 = (gram(features) / n) ** 2
    association = r2.reshape(2, d, 2, d).sum(axis=(0, 2)) * (1 - np.eye(d))
    scaled = ((z - z.mean(axis=0)) / (spread(z) + 1e-300)).T

    def search(order: np.ndarray) -> np.ndarray:
        is_function = np.zeros(d, bool)
        fits = 0
        for position, j in enumerate(order[1:], 1):
            earlier = order[:position][~is_function[order[:position]]]
            chi2 = n * association[j, earlier]
            count = len(earlier)
            with_one = chi2.max() > special.chdtri(4, _SCREEN_LEVEL / count)
            with_all = chi2.sum() > special.chdtri(4 * count, _SCREEN_LEVEL)
            if (with_one or with_all) and fits < _MAX_FITS:
                fits += 1
                correlated = r2[j, earlier].max() > _CORRELATED_R2
                limit = _MAX_UNEXPLAINED_IF_CORRELATED if correlated else _MAX_UNEXPLAINED
                targets = scaled[j], features[j]  # the values, and their normal scores
                is_function[j] = any(_unexplained(y, scaled[earlier]) < limit for y in targets)
        return is_function

    # Inputs are nearly independent, so the least associated columns go first. The table's order
    # is used instead if it leaves fewer inputs.
    by_association = np.argsort(np.round(association.sum(axis=1), 9), kind="stable")
    return max(search(by_association), search(np.arange(d)), key=np.sum)


def note_dependent_columns(table: Dataset) -> None:
    """Note the columns that look like results, apart from those known to be collinear."""
    names = list(compress(table.inputs.names, table.free))
    outputs = table.outputs or ()
    unrelated = first_members(table.point_of_row)[first_members(table.group_of_point)]
    z = table.z[np.ix_(unrelated, table.free)]
    is_derivative = np.array([_named_as_derivative(name, names, outputs) for name in names])
    is_derivative |= _prefixed_copies(names)
    z = np.random.default_rng(0).permutation(z)[:_MAX_ROWS]
    # A column that is mostly one value could be predicted by luck.
    tested = ~is_derivative & (np.median(np.abs(z - np.median(z, axis=0)), axis=0) > 0)
    is_function = np.zeros_like(tested)
    if len(z) >= _MIN_ROWS and tested.sum() > 1:
        is_function[tested] = _functions_of_others(z[:, tested]) & ~table.collinear[tested]
    kinds = {"named like a derivative": is_derivative, "nearly a function of others": is_function}
    causes = [f"{columns_are(names, mask)} {kind}" for kind, mask in kinds.items() if mask.any()]
    if causes:
        table.notes.add(
            "dependent_columns",
            f"{', and '.join(causes)}. A result that is taken for an input spoils the directions; "
            "leave such columns out of the inputs, or give derivatives as gradients",
        )
