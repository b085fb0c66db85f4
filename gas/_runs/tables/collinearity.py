"""Finding the columns of a table that are collinear, to within their rounding.

They show as eigenvalues of the correlation matrix that rounding alone could explain.
"""

import numpy as np

from gas._base.algebra.linear import gram
from gas._base.values import spread
from gas._runs.tables.columns import columns_are
from gas._runs.tables.screening import Notes

_MAX_DIGITS = 10  # rounding to more digits is below the tolerance for collinearity
_MAX_ROWS = 400  # whose digits are examined


def relative_rounding(x: np.ndarray) -> np.ndarray:
    """The standard deviation (d,) of the rounding in each column of `x` (n, d), over the column's.

    Rounding to a step h adds the variance h²/12. The step is the coarsest that fits the values, out
    of single precision, a number of significant digits and a number of decimals.
    """
    sizes = np.abs(x[:_MAX_ROWS])
    powers_of_ten = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-290)))
    with np.errstate(over="ignore"):
        is_single = (sizes.astype(np.float32) == sizes).all(axis=0)
    variance = is_single * np.mean((sizes * 2.0**-23) ** 2, axis=0) / 12
    for leading_digit in (powers_of_ten, powers_of_ten.max(axis=0, keepdims=True)):
        for digits in range(_MAX_DIGITS):
            steps = leading_digit / 10.0**digits
            fits = (np.abs(sizes / steps - np.round(sizes / steps)) < 1e-5).all(axis=0)
            variance = np.maximum(variance, fits * np.mean(steps**2, axis=0) / 12)
    return np.sqrt(variance) / spread(x)


def _collinear(x: np.ndarray, rounding: np.ndarray | float) -> np.ndarray:
    """A mask (d,) of the columns of `x` (n, d) in a linear relation, up to `rounding` (d,)."""
    scaled = (x - x.mean(axis=0)) / spread(x)
    variances, vectors = np.linalg.eigh(gram(scaled.T) / len(x))
    from_rounding = (rounding**2 * vectors.T**2).sum(axis=1)
    # The upper limit is for columns of a few exact levels, which only look coarsely rounded.
    null = variances < np.clip(3 * from_rounding, 1e-10, 0.03)
    return (vectors[:, null] ** 2 > np.maximum(variances[null], 1e-6)).any(axis=1)


def note_collinearity(x: np.ndarray, z: np.ndarray, names: list[str], notes: Notes) -> np.ndarray:
    """Note if the points cannot tell the inputs apart, and return a mask (d,) of collinear columns.

    `x` (n, d) are the points in the user's units, and `z` (n, d) the same in the standard space.
    """
    n, d = z.shape
    if n <= d:
        notes.add(
            "too_few_rows",
            f"{n:,} distinct rows cannot determine the weights of {d:,} inputs, so the directions "
            "are only the simplest that fit; add runs or remove columns",
        )
        return np.zeros(d, bool)
    if (collinear := _collinear(x, relative_rounding(x)) | _collinear(z, 0.0)).any():
        notes.add(
            "collinear_columns",
            f"{columns_are(names, collinear)} collinear, so their weights cannot be told apart, "
            "and predictions hold only where they keep that relation",
        )
    return collinear
