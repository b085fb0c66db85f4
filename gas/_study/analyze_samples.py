"""`analyze_samples`: the whole analysis from a table of runs that exist already."""

from typing import Any

from gas._answers.analysis_record import issue_warnings, with_seed
from gas._base.checks import flag
from gas._base.records import wrap
from gas._base.sampling import draw_seed, repeatable
from gas._runs.markers import checked_failure_values
from gas._runs.tables.dataset import read_dataset
from gas._study.result import Analysis
from gas._study.tables.conclusion import analyze_dataset


def analyze_samples(
    x: Any,
    y: Any,
    inputs: Any = None,
    *,
    gradients: Any = None,
    dim: int | None = None,
    rng: Any = None,
    predictor: bool = True,
    correlation: Any = None,
    failure_values: Any = None,
) -> Analysis:
    """Find a subspace, a surrogate, a predictor and the mean from runs that exist already.

    This is not the global active subspace estimator, which must choose its own points. It is a
    penalised polynomial ridge approximation (Hokanson and Constantine 2018), whose dimension and
    degree are chosen by cross-validation against a linear fit.

    Parameters
    ----------
    x : array (n, d), data frame or mapping of columns
        The inputs of each run: at least 8 distinct rows, and at most 500 columns. Labelled
        columns are matched by name. A column of words is an input with those choices.
    y : array (n,) or (n, k), data frame or mapping of columns
        The outputs, at most 100,000. Results have a last axis of k if `y` is labelled or k > 1.
    inputs : int, sequence or mapping, optional
        As for `Model`; means are then taken under this distribution. By default the columns are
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
    correlation : array (d, d) or mapping, optional
        Of the `inputs`, as for `Model`.
    failure_values : sequence of float, optional
        Values of `y` that mark a failed run, as for `Model`. They count as missing.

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
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(200, 5))
    >>> result = analyze_samples(x, (x[:, 0] + x[:, 1]) ** 2, 5, rng=0)
    >>> result.subspace.dim, round(result.mean.value, 6)
    (1, 2.0)
    """
    rng = repeatable(rng)
    seed = draw_seed(rng)
    predictor = flag("predictor", predictor)
    stated = checked_failure_values(failure_values)
    table = read_dataset(x, y, inputs, gradients, correlation=correlation, failure_values=stated)
    return wrap(issue_warnings(with_seed(analyze_dataset(table, dim, seed, predictor), rng)))
