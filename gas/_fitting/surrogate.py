"""A polynomial chaos on the active directions, and the paper's estimate of the mean from it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gas._base import text as _format
from gas._base.checks import one_of, whole_number
from gas._base.errors import ModelError, warn
from gas._base.sampling import SAMPLERS, draw_points, draw_seed, substream, widened_weights
from gas._fitting.basis import MAX_DEGREE, check_size
from gas._fitting.chaos import PolynomialChaos, unit_points
from gas._fitting.estimate import Estimate
from gas._fitting.ridge import continued
from gas._kernels.marginals import REACH
from gas._model.conditional import move_in_box
from gas._model.evaluation import Evaluator
from gas._model.model import MAX_NUMBERS, Model
from gas._subspace.checks import warn_if_biased, warn_if_wild
from gas._subspace.quotients import spread, varies
from gas._subspace.subspace import Subspace, require_match

SHOWN_POINTS = 2000
_MOMENT_POINTS = 2**14
_MOMENT_NUMBERS = 2**20  # drawn at a time
_POOLED_ENTRIES = 2**24  # of the matrix of terms at points


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A cheap stand-in for a model. Call it on points ``(n, d)`` in the user's units.

    Attributes
    ----------
    pce : PolynomialChaos
        The expansion in the active coordinates.
    subspace : Subspace
    mean, variance : float, or ndarray (k,) for k outputs
        Those of the surrogate under the law of the inputs. They are not those of `pce` if that
        is Legendre, since the active coordinates are not uniform, or if `analyze` chose a degree
        so high that the surrogate follows its tangent beyond the data.
    unexplained : float or ndarray (k,)
        E[(surrogate − f)²] / Var f, estimated out of sample. Noise in the model counts towards it.
    evaluations : int
        The model runs that it was fitted to.
    """

    pce: PolynomialChaos
    subspace: Subspace
    mean: Any
    variance: Any
    unexplained: Any
    evaluations: int
    # Some runs for plots: coordinates (m, at least 2 if d allows) along the frame, values (m, k).
    _shown_w: np.ndarray
    _shown_y: np.ndarray
    # Beyond this radius, in the basis's own variables, the polynomial gives way to its tangent.
    _reach: float = math.inf

    def __call__(self, x: Any) -> np.ndarray:
        """Predict at points `x` (n, d) in the user's units, giving (n,) or (n, k)."""
        w = self.subspace.transform(x)
        seen = np.abs(self._shown_w).max(initial=0.0)
        farthest = np.abs(w).max(initial=0.0)
        if not self.subspace._inputs.box and farthest > max(REACH, 2 * seen):
            warn(
                f"a point lies {farthest:.3g} standard deviations out along an active direction, "
                "far beyond the runs, so its prediction is extrapolated; check its units"
            )
        values = predict(self.pce, w, self._reach)
        return values if self.pce.coefficients.ndim > 1 else values[:, 0]

    def __repr__(self) -> str:
        def each(values: Any, style: Any = "{:.6g}".format) -> str:
            return ", ".join(map(style, np.atleast_1d(values)))

        rows = [
            ("mean", each(self.mean)),
            ("variance", each(self.variance)),
            ("unexplained", f"{each(self.unexplained, _format.percent)} of the model's variance"),
        ]
        return (
            f"Surrogate of degree {self.pce.degree} on "
            f"{_format.plural(self.subspace.dim, 'direction')}, from {self.evaluations:,} runs\n"
            + _format.table(rows)
        )


def predict(pce: PolynomialChaos, w: np.ndarray, reach: float) -> np.ndarray:
    """The values (n, k) at active coordinates `w` (n, dim), continued linearly past `reach`."""
    coefficients = pce.coefficients.reshape(len(pce.exponents), -1)
    return continued(pce._basis, coefficients, unit_points(w, pce.bounds), reach).T


def moments(pce: PolynomialChaos, subspace: Subspace, reach: float, seed: int) -> tuple[Any, Any]:
    """The mean and variance of a surrogate under the true law of the inputs."""
    box, basis = subspace._inputs.box, subspace.basis
    if not box and reach == math.inf:
        return pce.mean, pce.variance
    (d, dim), n = basis.shape, _MOMENT_POINTS
    if box:
        step = max(_MOMENT_NUMBERS // d, 1)
        parts = (slice(start, start + step) for start in range(0, n, step))
        w = np.hstack(
            [basis.T @ (draw_points(n, d, seed, normal=False, part=p).T - 0.5) for p in parts]
        )
        # Mirrored, whitened Sobol' points have exact moments up to the third.
        values, vectors = np.linalg.eigh(np.einsum("an,bn->ab", w, w) * (12 / n))
        w = (vectors / np.sqrt(values)) @ vectors.T @ w
        centre, weights = basis.sum(axis=0)[:, None] / 2, np.ones(n)
    else:
        # Weighted points from a wider normal reach the tails, where the variance may lie.
        widen = 1 + 1 / dim
        w = widen * draw_points(n, dim, seed, normal=True).T
        centre, weights = 0.0, widened_weights(w.T, widen)
    y = predict(pce, np.hstack([centre + w, centre - w]).T, reach)
    weights = np.tile(weights / (2 * weights.sum()), 2)
    level = y[weights.argmax()]
    mean = level + np.einsum("n,nk->k", weights, y - level)
    variance = np.einsum("n,nk->k", weights, (y - mean) ** 2)
    return (mean, variance) if pce.coefficients.ndim > 1 else (mean.item(), variance.item())


def sampled_bounds(w: np.ndarray) -> np.ndarray:
    """The range (dim, 2) of points `w` (n, dim), on which Legendre polynomials are built."""
    return np.column_stack([w.min(axis=0), w.max(axis=0)])


def _conditional_sample(
    evaluator: Evaluator, subspace: Subspace, n: int, n1: int, sampler: str, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates (n, ≥ dim) along the frame, and values (n1, n, k) that share the active ones."""
    inputs, frame, dim = evaluator.inputs, subspace.eigenvectors, subspace.dim

    def draw(copy: int) -> np.ndarray:
        stream = substream(seed, "copy", copy)
        return draw_points(n, inputs.d, stream, normal=not inputs.box, sampler=sampler)

    z = first = draw(0)
    values = np.empty((n1, n, evaluator.caller.width))
    for copy in range(n1):
        if not inputs.box:
            along = draw(copy) if copy else first
            along[:, :dim] = first[:, :dim]
            z = (frame @ along.T).T
        elif copy:
            z = move_in_box(z, subspace.basis, substream(seed, "walk", copy))
        values[copy] = evaluator.at(inputs.to_user(z))
    shown = max(dim, 2)
    return first @ frame[:, :shown] if inputs.box else first[:, :shown], values


def _fit(
    evaluator: Evaluator, subspace: Subspace, n: int, n1: int, degree: int, sampler: str, seed: int
) -> tuple[Surrogate, np.ndarray, np.ndarray]:
    """A surrogate, and the points (n, dim) and values (n, k) that it was fitted to."""
    along, values = _conditional_sample(evaluator, subspace, n, n1, sampler, seed)
    usable = ~np.isnan(values[:, :, 0]).all(axis=0)
    if usable.sum() <= (terms := math.comb(subspace.dim + degree, degree)):
        raise ModelError(f"only {usable.sum():,} of {n:,} points ran, too few for {terms:,} terms")
    along, values = along[usable], values[:, usable]
    w, y = along[:, : subspace.dim], np.nanmean(values, axis=0)
    bounds = sampled_bounds(w) if evaluator.inputs.box else None
    several = evaluator.caller.outputs is not None
    pce, residuals = PolynomialChaos._solve(w, y if several else y[:, 0], degree, bounds)

    # Each single run is compared with the fit that left out its whole group.
    runs = values.reshape(-1, y.shape[1])
    deviation = np.where(varies(runs), spread(runs), np.inf)
    unexplained = np.nanmean(((values - y + residuals) / deviation) ** 2, axis=(0, 1))
    mean, variance = moments(pce, subspace, math.inf, substream(seed, "moments"))
    shown = np.flatnonzero(~np.isnan(values[0, :, 0]))[:SHOWN_POINTS]
    share = unexplained if several else unexplained.item()
    fit = Surrogate(pce, subspace, mean, variance, share, n * n1, along[shown], values[0, shown])
    return fit, w, y


def _checked(
    model: Model, subspace: Subspace, n: Any, n1: Any, degree: Any, sampler: Any
) -> tuple[int, int, int, str]:
    d = require_match(model, subspace).n_inputs
    n = whole_number("n", n, 1, MAX_NUMBERS // d)
    n1 = whole_number("n1", n1, 1, max(MAX_NUMBERS // (n * model._caller.width), 1))
    degree = whole_number("degree", degree, 0, MAX_DEGREE)
    check_size(subspace.dim, degree, n)
    # With no inactive direction, inner samples would be one point run again and again.
    return n, n1 if subspace.dim < d else 1, degree, one_of("sampler", sampler, SAMPLERS)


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
        If the polynomial predicts worse than a constant, or is far larger than its data.
    """
    settings = _checked(model, subspace, n, n1, degree, sampler)
    seed = substream(draw_seed(rng), "surrogate")
    with model._evaluator(settings[0] * settings[1]) as evaluator:
        surrogate, _, y = _fit(evaluator, subspace, *settings, seed)
    unexplained, variance = np.atleast_1d(surrogate.unexplained, surrogate.variance)
    warn_if_wild(unexplained, variance, spread(y) ** 2)
    return surrogate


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
    """
    settings = _checked(model, subspace, n, n1, degree, sampler)
    repeats, seed = whole_number("repeats", repeats, 1, 1_000_000), draw_seed(rng)
    pooled = _pool_size(subspace.dim, settings[0], settings[2])
    with model._evaluator(repeats * settings[0] * settings[1]) as evaluator:
        means = []
        pool: list[tuple[np.ndarray, np.ndarray]] = []
        for repeat in range(repeats):
            fit, w, y = _fit(evaluator, subspace, *settings, substream(seed, "mean", repeat))
            means.append(fit.mean)
            if len(pool) < pooled:
                pool.append((w, y))
    estimate = Estimate._of(np.array(means), evaluator.runs)
    if len(pool) > 1:
        w, y = map(np.concatenate, zip(*pool, strict=True))
        bounds = sampled_bounds(w) if model._inputs.box else None
        pce = PolynomialChaos._solve(w, y, settings[2], bounds)[0]
        mean = moments(pce, subspace, math.inf, substream(seed, "moments"))[0]
        warn_if_biased(estimate, mean, spread(y))
    return estimate


def _pool_size(dim: int, n: int, degree: int) -> int:
    """How many replicates to fit together as a check on their bias; none where it is slight."""
    terms = math.comb(dim + degree, degree)
    return 0 if degree <= 3 and n >= 50 * terms else min(_POOLED_ENTRIES // (n * terms), 32)
