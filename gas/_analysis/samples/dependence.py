"""Finding columns of a table that follow from the others, and so may be no inputs."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import special

from gas._analysis.samples.columns import columns_are
from gas._analysis.samples.screening import Notes
from gas._base.text import quoted
from gas._base.values import spread
from gas._fitting.ensemble.sparse import fit_terms, half_ranges, select_terms

_MOST_DIGITS = 10  # beyond these, rounding is below the least tolerance
_EXACT, _LOOSEST = 1e-10, 0.03  # the variance of a relation: columns of few levels are not rounded
_ROUNDING_MARGIN = 3.0  # times the variance that rounding alone would give a relation
_JUDGED_ROWS, _FEWEST_ROWS, _MOST_FITS = 400, 24, 60
_FUNCTION = 0.08  # the share of a column's variance that the others may leave, held out
_PAIRED, _PAIRED_FUNCTION = (
    0.75,
    0.01,
)  # the same if one column has this r², as correlated inputs do
_FALSE_ALARM = 0.01  # of the screen, which only saves fits
_GRADIENT = re.compile(
    r".*(?:∂|∇|(?<![a-z])(?:grads?|gradients?|jac|jacobian|derivs?|derivatives?)(?![a-z])).*"
    r"|d\(?\w+\)?\s*/\s*d.+|d[a-z]\w*_d[a-z]\w*|d[a-z]d[a-z]_?\d+",
    re.IGNORECASE,
)
# In a gradient's plain name the word may also be a quantity, as in "pressure_gradient".
_QUANTITY = re.compile(r"(?:[a-z]+[ _])?(?:gradient|grad)", re.IGNORECASE)


def rounding_variance(x: np.ndarray) -> np.ndarray:
    """What writing each column of `x` (n, d) to its decimals or digits has added, (d,)."""
    sizes = np.abs(x[:_JUDGED_ROWS])
    leading = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-290)))
    with np.errstate(over="ignore"):
        single = (sizes.astype(np.float32) == sizes).all(axis=0)
    variance = single * np.mean((sizes * 2.0**-23) ** 2, axis=0) / 12
    for first in (leading, leading.max(axis=0, keepdims=True)):
        for digits in range(_MOST_DIGITS):
            steps = first / 10.0**digits
            whole = (np.abs(sizes / steps - np.round(sizes / steps)) < 1e-5).all(axis=0)
            variance = np.maximum(variance, whole * np.mean(steps**2, axis=0) / 12)
    return variance


def _collinear(x: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Which columns (d,) of `x` (n, d) are in a linear relation, up to a relative `noise` (d,)."""
    unit = (x - x.mean(axis=0)) / spread(x)
    values, vectors = np.linalg.eigh(unit.T @ unit / len(x))
    explained = _ROUNDING_MARGIN * (noise * vectors.T**2).sum(axis=1)
    null = values < np.clip(explained, _EXACT, _LOOSEST)
    return (vectors[:, null] ** 2 > np.maximum(values[null], 1e-6)).any(axis=1)


def _named_as_derivative(name: str, names: Sequence[str], outputs: Sequence[str]) -> bool:
    plain = re.sub(r"[\W_]", "", name).casefold()
    if plain.startswith("d"):
        below = (re.sub(r"[\W_]", "", other).casefold() for other in names if other != name)
        above = [re.sub(r"[\W_]", "", output).casefold() for output in (*outputs[:16], "y", "f")]
        if any(plain == f"d{top}d{bottom}" for bottom in below for top in above):
            return True
    if re.fullmatch(r"d[a-z]\w*_d[a-z]\w*", name, re.IGNORECASE):  # or as plain as "duct_diameter"
        return any(name.casefold().endswith(f"_d{other}".casefold()) for other in names)
    return bool(_GRADIENT.fullmatch(name)) and not _QUANTITY.fullmatch(name)


def _left(column: np.ndarray, others: np.ndarray) -> float:
    """The share of a `column` (n,) that a sparse chaos in `others` (q, n) leaves, held out."""
    train, halves = np.arange(n := 3 * len(column) // 4), half_ranges(others)
    alone, u, y = np.full(n, -1), np.ascontiguousarray(others[:, :n]), column[:n]
    chaos = fit_terms(select_terms(u, halves, y, alone), halves, u, y[None], alone, train)[0]
    return float(np.mean((chaos(others[:, n:])[0] - column[n:]) ** 2) / (column.var() or 1.0))


def _functions(z: np.ndarray) -> np.ndarray:
    """Which columns (d,) of `z` (n, d) are functions of the rest.

    Inputs are nearly independent, so the columns that most resemble the others are blamed.
    """
    from scipy import stats

    n, d = z.shape
    scores = special.ndtri(stats.rankdata(z, axis=0) / (n + 1)).T
    features = np.array([scores, np.abs(scores)])
    features -= features.mean(axis=2, keepdims=True)
    features /= features.std(axis=2, keepdims=True) + 1e-9
    flat = features.reshape(2 * d, n)
    squares = ((flat @ flat.T / n) ** 2).reshape(2, d, 2, d)
    likeness = squares.sum(axis=(0, 2)) * (1 - np.eye(d))
    raw = ((z - z.mean(axis=0)) / (spread(z) + 1e-300)).T

    def following(order: np.ndarray) -> np.ndarray:
        found, fits = np.zeros(d, bool), 0
        for place, j in enumerate(order[1:], 1):
            kept = order[:place][~found[order[:place]]]
            evidence, count = n * likeness[j, kept], len(kept)
            alone = evidence.max() > special.chdtri(4, _FALSE_ALARM / count)
            suspect = alone or evidence.sum() > special.chdtri(4 * count, _FALSE_ALARM)
            if suspect and (fits := fits + 1) <= _MOST_FITS:
                limit = _PAIRED_FUNCTION if squares[0, j, 0, kept].max() > _PAIRED else _FUNCTION
                found[j] = any(_left(form[j], raw[kept]) < limit for form in (raw, features[0]))
        return found

    # Or else the later columns are, if fewer inputs then explain the table.
    orders = np.argsort(np.round(likeness.sum(axis=1), 9), kind="stable"), np.arange(d)
    return max(map(following, orders), key=np.sum)


def note_dependence(x: np.ndarray, z: np.ndarray, names: list[str], notes: Notes) -> np.ndarray:
    """Note if points `x` (n, d), or standard ones `z`, cannot tell inputs apart; say which (d,)."""
    n, d = z.shape
    if n <= d:
        notes.add(
            "too_few_rows",
            f"{n:,} distinct rows cannot determine the weights of {d:,} inputs, so the directions "
            "are only the simplest that fit; add runs or remove columns",
        )
        return np.zeros(d, bool)
    rounding = np.sqrt(rounding_variance(x)) / spread(x)
    if (tied := _collinear(x, rounding**2) | _collinear(z, 0.0)).any():
        notes.add(
            "collinear_columns",
            f"columns {quoted([names[j] for j in np.flatnonzero(tied)])} are collinear, so their "
            "weights cannot be told apart, and predictions hold only where they keep that relation",
        )
    return tied


def note_results(
    z: np.ndarray, names: list[str], outputs: Sequence[str], tied: np.ndarray, notes: Notes
) -> None:
    """Note the columns of `z` (n, d) that look like results. Those that are `tied` are known."""
    named = np.array([_named_as_derivative(name, names, outputs) for name in names])
    rest, functions = ~named, np.zeros_like(named)
    rows = np.random.default_rng(0).permutation(len(z))[:_JUDGED_ROWS]
    # A column that is mostly one value could be predicted by luck.
    rest &= np.median(np.abs(z[rows] - np.median(z[rows], axis=0)), axis=0) > 0
    if len(z) >= _FEWEST_ROWS and rest.sum() > 1:
        functions[rest] = _functions(z[rows][:, rest])
    kinds = ((named, "named like a derivative"), (functions & ~tied, "nearly a function of others"))
    if causes := [f"{columns_are(names, which)} {kind}" for which, kind in kinds if which.any()]:
        notes.add(
            "dependent_columns",
            f"{', and '.join(causes)}. A result that is taken for an input spoils the directions; "
            "leave such columns out of the inputs, or give derivatives as gradients",
        )
