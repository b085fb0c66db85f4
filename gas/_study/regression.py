"""The paper's last two steps: a surrogate on the active subspace, and the model's mean.

The surrogate is a polynomial chaos, fitted by least squares to new runs. At each of n points in the
active directions, n1 runs with different inactive coordinates are averaged to estimate the
conditional mean. The mean of the model is estimated by averaging the means of several independent
surrogates. The source is Yue and Ökten (2023), arXiv:2304.14142.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from gas._base.checks import one_of, whole_number
from gas._base.errors import ModelError, warn
from gas._base.records import wrap
from gas._base.sampling import SAMPLERS, draw_seed, substream
from gas._base.values import per_output, spread, varies
from gas._fitting.estimate import Estimate, from_replicates
from gas._fitting.polynomial.basis import MAX_DEGREE, check_size
from gas._fitting.polynomial.chaos import fit_chaos
from gas._fitting.polynomial.surrogate import SHOWN_POINTS, Surrogate, SurrogateRecord, moments
from gas._model.execution.evaluation import Evaluator
from gas._model.model import MAX_NUMBERS, Model
from gas._runs.heavy_tails import value_diagnostics
from gas._subspace.subspace import Subspace, unwrap_matching

_MAX_POOLED_ENTRIES = 2**24  # in the design matrix of the pooled fit that checks for bias: 128 MB
_CHECKED_RUNS = 2**14  # how many runs are searched for failure markers and heavy tails
_EXACT_FIT = 1e-8  # a fit that leaves a smaller share unexplained is taken to hold in the tails too


class _Regression:
    """The checked arguments that `fit_surrogate` and `estimate_mean` share, and a fit with them."""

    def __init__(
        self, model: Model, subspace: Subspace, n: Any, n1: Any, degree: Any, sampler: Any
    ) -> None:
        self.simulator, self.subspace = unwrap_matching(model, subspace)
        d = self.simulator.inputs.d
        k = self.simulator.caller.width
        self.n = whole_number("n", n, 1, MAX_NUMBERS // d)
        n1 = whole_number("n1", n1, 1, max(MAX_NUMBERS // (self.n * k), 1))
        # With no inactive direction, the n1 runs would all be at the same point.
        self.n1 = n1 if subspace.dim < d else 1
        self.degree = whole_number("degree", degree, 0, MAX_DEGREE)
        check_size(subspace.dim, self.degree, self.n)
        self.terms = math.comb(subspace.dim + self.degree, self.degree)
        self.sampler = one_of("sampler", sampler, SAMPLERS)

    def chaos(self, w: np.ndarray, y: np.ndarray, outputs: object) -> tuple[Any, np.ndarray]:
        """Fit a chaos to `y` (n, k) at `w` (n, dim). Return it and its leave-one-out residuals."""
        bounded = self.subspace.inputs.standard.bounded  # Legendre polynomials need an interval
        bounds = np.column_stack([w.min(axis=0), w.max(axis=0)]) if bounded else None
        return fit_chaos(w, y, self.degree, bounds, outputs)

    def fit(
        self, evaluator: Evaluator, seed: int, *, check_values: bool
    ) -> tuple[SurrogateRecord, np.ndarray, np.ndarray]:
        """Make n·n1 new runs. Return a surrogate, and its points (n, dim) and values (n, k).

        If `check_values`, warn of failure markers and heavy tails in the runs.
        """
        subspace = self.subspace
        inputs = evaluator.inputs
        outputs = evaluator.caller.outputs
        frame = subspace.eigenvectors
        dim = subspace.dim
        values = np.empty((self.n1, self.n, evaluator.caller.width))
        samples = inputs.standard.inner_samples(frame, dim, self.n, self.n1, self.sampler, seed)
        diagnostics = []
        for i, z in enumerate(samples):  # all have the same active coordinates
            if i == 0:  # plots need at least two coordinates
                projected = inputs.at_level_medians(z) @ frame[:, : max(dim, 2)]
            x = inputs.to_user(z)
            values[i] = evaluator.without_markers(x, evaluator.at(x))
            rows = np.flatnonzero(~np.isnan(values[i, :_CHECKED_RUNS, 0]))
            if check_values and i == 0 and len(rows):
                weights = np.ones(len(rows))
                diagnostics = value_diagnostics(
                    x[rows],
                    values[0, rows],
                    weights,
                    inputs,
                    outputs,
                    evaluator.caller.failure_values,
                )
        succeeded = ~np.isnan(values[:, :, 0])
        usable = succeeded.any(axis=0)
        if usable.sum() <= self.terms:
            raise ModelError(
                f"only {usable.sum():,} of {self.n:,} points ran, too few for {self.terms:,} terms"
            )
        shown = np.flatnonzero(succeeded[0])[:SHOWN_POINTS]
        plotted = projected[shown], values[0, shown]
        values = values[:, usable]
        w = projected[usable, :dim]
        y = np.nanmean(values, axis=0)
        pce, residuals = self.chaos(w, y, outputs)

        # The error of a single run is measured from the fit that leaves out all n1 at its point.
        runs = values.reshape(-1, y.shape[1])
        errors = (values - y + residuals) / np.where(varies(runs), spread(runs), np.inf)
        unexplained = per_output(np.nanmean(errors**2, axis=(0, 1)), outputs)
        if np.max(unexplained) > _EXACT_FIT:
            for diagnostic in diagnostics:
                warn(diagnostic.message)
        mean, variance = moments(pce, subspace, math.inf, substream(seed, "moments"))
        count = int(succeeded.sum())
        return SurrogateRecord(pce, subspace, mean, variance, unexplained, count, *plotted), w, y


def fit_surrogate(
    model: Model,
    subspace: Subspace,
    *,
    n: int = 1024,
    n1: int = 1,
    degree: int = 3,
    sampler: str = "sobol",
    rng: Any = None,
) -> Surrogate:
    """Fit a polynomial chaos to the model's conditional mean on the active directions.

    It costs n·n1 runs. The polynomials are Hermite in the normal space, and Legendre on the
    sampled range in the uniform space.

    Parameters
    ----------
    model : Model
    subspace : Subspace
        A subspace that was found for the same inputs.
    n : int
        The number of points in the active directions, which must exceed the number of terms.
    n1 : int
        The number of runs averaged at each point. They differ in the inactive directions only.
    degree : int
        The total degree.
    sampler : {"sobol", "random"}
    rng : seed or Generator, optional

    Returns
    -------
    Surrogate

    Warns
    -----
    AnalysisWarning
        If the polynomial predicts worse than a constant, or is far larger than its data; and if
        the values hold a failure marker or have a heavy tail.

    References
    ----------
    Ruilong Yue and Giray Ökten (2023). The Global Active Subspace Method. arXiv:2304.14142.
    """
    regression = _Regression(model, subspace, n, n1, degree, sampler)
    seed = substream(draw_seed(rng), "surrogate")
    with Evaluator(regression.simulator, regression.n * regression.n1) as evaluator:
        surrogate, _, y = regression.fit(evaluator, seed, check_values=True)
    _warn_if_overfitted(surrogate, spread(y) ** 2)
    return wrap(surrogate)


def estimate_mean(
    model: Model,
    subspace: Subspace,
    *,
    n: int = 1024,
    n1: int = 1,
    degree: int = 3,
    repeats: int = 8,
    sampler: str = "sobol",
    rng: Any = None,
) -> Estimate:
    """Estimate E[f] as the paper does: average the means of independently fitted surrogates.

    It costs repeats·n·n1 runs.

    Parameters
    ----------
    model, subspace, n, n1, degree, sampler, rng
        As for `fit_surrogate`.
    repeats : int
        The number of surrogates, K. A standard error needs two or more.

    Returns
    -------
    Estimate

    Warns
    -----
    AnalysisWarning
        If the surrogates share a bias, as with a high degree on a model that is not smooth.

    References
    ----------
    Ruilong Yue and Giray Ökten (2023). The Global Active Subspace Method. arXiv:2304.14142.
    """
    regression = _Regression(model, subspace, n, n1, degree, sampler)
    repeats = whole_number("repeats", repeats, 1, 1_000_000)
    seed = draw_seed(rng)
    n = regression.n
    terms = regression.terms
    # Some replicates are also fitted together to check for bias, unless that must be slight.
    slight_bias = degree <= 3 and n >= 50 * terms
    max_pooled = 0 if slight_bias else min(_MAX_POOLED_ENTRIES // (n * terms), 32)
    means = []
    pooled = []
    with Evaluator(regression.simulator, repeats * n * regression.n1) as evaluator:
        for i in range(repeats):
            fit, w, y = regression.fit(evaluator, substream(seed, "mean", i), check_values=i == 0)
            means.append(fit.mean)
            if i < max_pooled:
                pooled.append((w, y))
    estimate = from_replicates(np.reshape(means, (repeats, -1)), evaluator.runs, model.outputs)
    if len(pooled) > 1:
        w, y = map(np.concatenate, zip(*pooled, strict=True))
        pce, _ = regression.chaos(w, y, outputs=True)  # keeps the axis of outputs
        pooled_mean, _ = moments(pce, regression.subspace, math.inf, substream(seed, "moments"))
        _warn_if_biased(estimate, pooled_mean, spread(y))
    return estimate


def _warn_if_overfitted(surrogate: SurrogateRecord, data_variance: np.ndarray) -> None:
    """Warn if a surrogate predicts badly, or has a variance far above `data_variance` (k,)."""
    unexplained, variance = np.atleast_1d(surrogate.unexplained, surrogate.variance)
    if (worst := unexplained.max()) > 1.5:
        warn(
            f"the polynomial predicts worse than a constant: its error is {worst:.3g} times the "
            "variance. Lower the degree or raise n"
        )
    elif (inflated := (variance > 4 * data_variance) & (unexplained > _EXACT_FIT)).any():
        ratio = (variance[inflated] / data_variance[inflated]).max()
        warn(
            f"the polynomial has {ratio:.3g} times the variance of the runs it was fitted to, so "
            "it is large beyond them, and its mean, variance and unexplained share are unreliable. "
            "Lower the degree or raise n"
        )


def _warn_if_biased(estimate: Estimate, pooled: np.ndarray, deviation: np.ndarray) -> None:
    """Warn if `estimate` differs at the 1% level from the `pooled` mean (k,) of one larger fit.

    The scatter of the replicates cannot reveal a bias that they share, but a fit to all of their
    runs together has less bias. `deviation` (k,) is the standard deviation of the runs.
    """
    value, error = np.atleast_1d(estimate.value, estimate.standard_error)
    margin = special.stdtrit(len(estimate.replicates) - 1, 0.995) * error
    rounding = 1e-10 * deviation + 1e-14 * np.abs(value)
    if (biased := np.abs(value - pooled) > margin + rounding).any():
        k = biased.argmax()
        warn(
            f"the surrogates share a bias that the standard error of {error[k]:.2g} leaves out: "
            f"fitting their runs together moves the mean by {pooled[k] - value[k]:+.2g}. "
            "Lower the degree or raise n"
        )
