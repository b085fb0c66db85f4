"""The paper's last two steps: a chaos fitted to new runs, and the mean of several such fits."""

import math
from typing import Any

import numpy as np
from scipy import special

from gas._analysis.tails import value_diagnostics
from gas._base.checks import one_of, whole_number
from gas._base.errors import ModelError, warn
from gas._base.records import wrap
from gas._base.sampling import SAMPLERS, draw_seed, substream
from gas._base.values import per_output, spread, varies
from gas._fitting.estimate import Estimate, from_replicates
from gas._fitting.polynomial.basis import MAX_DEGREE, check_size
from gas._fitting.polynomial.chaos import fit_chaos
from gas._fitting.polynomial.surrogate import SHOWN_POINTS, Surrogate, SurrogateRecord, moments
from gas._model.execution.evaluation import Evaluator, Simulator
from gas._model.model import MAX_NUMBERS, Model
from gas._subspace.subspace import Subspace, SubspaceRecord, unwrap_matching

_POOLED_ENTRIES = 2**24  # of the matrix of terms at points
_JUDGED = 2**14  # runs that are searched for markers and heavy tails
_EXACT_FIT = 1e-8  # a polynomial that leaves less of the variance out is right in the tails too


def _checked(
    simulator: Simulator, subspace: SubspaceRecord, n: Any, n1: Any, degree: Any, sampler: Any
) -> tuple[int, int, int, str]:
    d = simulator.inputs.d
    n = whole_number("n", n, 1, MAX_NUMBERS // d)
    n1 = whole_number("n1", n1, 1, max(MAX_NUMBERS // (n * simulator.caller.width), 1))
    degree = whole_number("degree", degree, 0, MAX_DEGREE)
    check_size(subspace.dim, degree, n)
    # With no inactive direction, inner samples would be one point run again and again.
    return n, n1 if subspace.dim < d else 1, degree, one_of("sampler", sampler, SAMPLERS)


def _bounds(subspace: SubspaceRecord, w: np.ndarray) -> np.ndarray | None:
    """The range (dim, 2) of points `w` (n, dim), if Legendre polynomials are to be built on it."""
    bounded = subspace.inputs.standard.bounded
    return np.column_stack([w.min(axis=0), w.max(axis=0)]) if bounded else None


def _fit(
    evaluator: Evaluator, subspace: SubspaceRecord, n: int, n1: int, degree: int, sampler: str,
    seed: int, judge: bool,
) -> tuple[SurrogateRecord, np.ndarray, np.ndarray]:  # fmt: skip
    """A surrogate, and the points (n, dim) and values (n, k) that it was fitted to.

    If it is to `judge` them, it warns of failure markers and heavy tails.
    """
    inputs, frame, dim = evaluator.inputs, subspace.eigenvectors, subspace.dim
    values, several = np.empty((n1, n, evaluator.caller.width)), evaluator.caller.outputs
    doubts = []
    for copy, z in enumerate(inputs.standard.inner_samples(frame, dim, n, n1, sampler, seed)):
        if not copy:
            along = inputs.settled(z) @ frame[:, : max(dim, 2)]
        values[copy] = evaluator.at(x := inputs.to_user(z))
        if judge and not copy and len(rows := np.flatnonzero(~np.isnan(values[0, :_JUDGED, 0]))):
            doubts = value_diagnostics(
                x[rows], values[0, rows], np.ones(len(rows)), inputs, several
            )
    ran = ~np.isnan(values[:, :, 0])
    if (usable := ran.any(axis=0)).sum() <= (terms := math.comb(dim + degree, degree)):
        raise ModelError(f"only {usable.sum():,} of {n:,} points ran, too few for {terms:,} terms")
    shown = np.flatnonzero(ran[0])[:SHOWN_POINTS]
    shown_w, shown_y, values = along[shown], values[0, shown], values[:, usable]
    w, y = along[usable, :dim], np.nanmean(values, axis=0)
    pce, residuals = fit_chaos(w, y, degree, _bounds(subspace, w), several)

    # Each single run is compared with the fit that left out its whole group.
    runs = values.reshape(-1, y.shape[1])
    deviation = np.where(varies(runs), spread(runs), np.inf)
    share = per_output(np.nanmean(((values - y + residuals) / deviation) ** 2, (0, 1)), several)
    for doubt in doubts if np.max(share) > _EXACT_FIT else ():
        warn(doubt.message)
    mean, variance = moments(pce, subspace, math.inf, substream(seed, "moments"))
    runs_used = int(ran.sum())
    return SurrogateRecord(pce, subspace, mean, variance, share, runs_used, shown_w, shown_y), w, y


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
        Found for the same inputs.
    n : int
        The number of points in the active directions; more than there are terms.
    n1 : int
        The runs averaged at each, which differ in the inactive directions only.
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
    simulator, record = unwrap_matching(model, subspace)
    settings = _checked(simulator, record, n, n1, degree, sampler)
    seed = substream(draw_seed(rng), "surrogate")
    with Evaluator(simulator, settings[0] * settings[1]) as evaluator:
        surrogate, _, y = _fit(evaluator, record, *settings, seed, True)
    unexplained, variance = np.atleast_1d(surrogate.unexplained, surrogate.variance)
    _warn_if_wild(unexplained, variance, spread(y) ** 2)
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
    simulator, record = unwrap_matching(model, subspace)
    settings = _checked(simulator, record, n, n1, degree, sampler)
    repeats, seed = whole_number("repeats", repeats, 1, 1_000_000), draw_seed(rng)
    n, terms = settings[0], math.comb(subspace.dim + settings[2], subspace.dim)
    # So many replicates are fitted together as a check on their bias; none where it is slight.
    pooled = 0 if degree <= 3 and n >= 50 * terms else min(_POOLED_ENTRIES // (n * terms), 32)
    with Evaluator(simulator, repeats * settings[0] * settings[1]) as evaluator:
        means = []
        pool: list[tuple[np.ndarray, np.ndarray]] = []
        for repeat in range(repeats):
            own = substream(seed, "mean", repeat)
            fit, w, y = _fit(evaluator, record, *settings, own, not repeat)
            means.append(fit.mean)
            if len(pool) < pooled:
                pool.append((w, y))
    estimate = from_replicates(np.reshape(means, (repeats, -1)), evaluator.runs, model.outputs)
    if len(pool) > 1:
        w, y = map(np.concatenate, zip(*pool, strict=True))
        pce = fit_chaos(w, y, settings[2], _bounds(record, w), True)[0]
        mean = moments(pce, record, math.inf, substream(seed, "moments"))[0]
        _warn_if_biased(estimate, mean, spread(y))
    return estimate


def _warn_if_wild(unexplained: np.ndarray, variance: np.ndarray, sampled: np.ndarray) -> None:
    """Warn of a poor surrogate, from its `variance` (k,) and the `sampled` one (k,) of its runs."""
    if (worst := unexplained.max()) > 1.5:
        warn(
            f"the polynomial predicts worse than a constant: its error is {worst:.3g} times the "
            "variance. Lower the degree or raise n"
        )
    elif (wild := (variance > 4 * sampled) & (unexplained > _EXACT_FIT)).any():
        warn(
            f"the polynomial has {(variance[wild] / sampled[wild]).max():.3g} times the variance "
            "of the runs it was fitted to, so it is large beyond them, and its mean, variance and "
            "unexplained share are unreliable. Lower the degree or raise n"
        )


def _warn_if_biased(estimate: Estimate, pooled: np.ndarray, deviation: np.ndarray) -> None:
    """Warn if `estimate` strays from the mean (k,) of one surrogate fitted to `pooled` runs.

    Replicates cannot show a bias that they share, but a fit to more points has less of it.
    `deviation` (k,) is that of the runs.
    """
    value, error = np.atleast_1d(estimate.value, estimate.standard_error)
    chance = special.stdtrit(len(estimate.replicates) - 1, 0.995) * error
    rounding = 1e-10 * deviation + 1e-14 * np.abs(value)
    if (biased := np.abs(value - pooled) > chance + rounding).any():
        k = biased.argmax()
        warn(
            f"the surrogates share a bias that the standard error of {error[k]:.2g} leaves out: "
            f"fitting their runs together moves the mean by {pooled[k] - value[k]:+.2g}. "
            "Lower the degree or raise n"
        )
