"""Estimating a ridge fit's penalties from the runs, by empirical Bayes.

Each penalty is the noise variance over the variance of a normal prior. The priors are fitted to the
runs, so the penalties vanish for exact or ample data, and grow with the noise. The penalty on each
degree follows MacKay's (1992) fixed-point update. The inputs' weights share one prior, a mixture of
normals of many scales (Stephens 2017), which suits a few large weights as well as many alike.
"""

import math
from dataclasses import replace

import numpy as np

from gas._base.algebra.serial import precision
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.ridge import Penalty, Ridge

# The range of a penalty, per run. The lower end keeps collinear inputs solvable.
_WEAKEST = 1e-12
_STRONGEST = 100.0
_PRIOR_SCALES = 16  # normals in the mixture
_PRIOR_ROUNDS = 20  # of expectation maximisation, which fits their proportions
_RELAXED = 0.1  # per run: the largest λ with which the search for a new direction starts
# α starts at this value for degree 2, and doubles with each degree (tuned). From zero its estimate
# would stay near zero, because an unpenalised fit of high degree has huge coefficients.
_FIRST_ALPHA = 0.075
# α is updated up to so many times, while each time lowers the error by this factor.
_MOST_ROUNDS = 8
_USEFUL_ROUND = 0.8
AMPLE_RUNS = 20  # per term: α could then lower the error by 5% at most, so there is none
_PRECISION_RATIO = 1e6  # the most by which one output's squared residuals outweigh another's


def _signal_shares(squares: np.ndarray, noise: np.ndarray, dim: int) -> np.ndarray:
    """The posterior share (d,) of each input's estimated weights that is signal.

    `squares` (d,) are the sums of `dim` squared estimates, each with the variance `noise` (d,).
    """
    smallest = 0.01 * noise.min()
    scales = np.geomspace(smallest, max((squares / dim - noise).max(), smallest) * 2, _PRIOR_SCALES)
    total = noise[:, None] + scales
    logs = -0.5 * (dim * np.log(total) + squares[:, None] / total)
    likelihood = np.exp(logs - logs.max(axis=1, keepdims=True))
    prior = np.ones(_PRIOR_SCALES)
    for _ in range(_PRIOR_ROUNDS + 1):
        posterior = likelihood * prior
        posterior /= posterior.sum(axis=1, keepdims=True)
        prior = posterior.sum(axis=0) + 1 / _PRIOR_SCALES
    return (posterior * scales / total).sum(axis=1)


def _input_penalties(ridge: Ridge, noise: float) -> np.ndarray:
    """New λ (d,), from what each input's weights would be without that input's own penalty."""
    penalty = ridge.penalty
    n = ridge.data.count
    values, vectors = np.linalg.eigh(ridge.slope_gram / ridge.gram[0, 0])
    if not values[-1] > 1e-30:
        return penalty.inputs
    # The directions times their root mean squared slopes are the weights of a linear model.
    slopes = np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    pull = ridge.pulled_back(ridge.residuals * penalty.outputs, ridge.data.products)
    moments = ridge.data.scatter @ (ridge.directions @ (vectors * slopes))
    weights = penalty.covariance @ (moments + pull @ (vectors / slopes))
    squares = (weights**2).sum(axis=1) / penalty.determined**2
    variance = np.diag(penalty.covariance) / penalty.determined
    signal = _signal_shares(squares, noise * variance, ridge.dim)
    return np.clip((1 - signal) / (signal * variance), _WEAKEST * n, _STRONGEST * n)


def reestimated(ridge: Ridge, moving: bool) -> tuple[Ridge, float]:
    """Refit with new penalties, and give the generalised cross-validation error of `ridge`.

    That error is a geometric mean over the outputs. λ is only estimated if the directions are
    `moving`. Wide data is never penalised, and gives its loss in place of that error.
    """
    old = ridge.penalty
    n = ridge.data.count
    k = len(ridge.data.y)
    if ridge.data.wide:
        return ridge, ridge.loss
    covariance = precision(ridge.factor)
    parameters = float((covariance * ridge.gram).sum())
    if moving:  # the outputs share the directions' free weights
        parameters += ridge.dim * max(old.determined.sum() - ridge.dim, 0.0) / k
    spare = max(n - parameters, 0.1 * n)
    errors = (ridge.residuals**2).sum(axis=1, keepdims=True) / spare + 1e-28
    noise = float((errors * old.outputs**2).mean())
    if parameters > n / 2:  # the residuals then vanish whatever the noise, but the loss does not
        noise = ridge.loss / (k * n) + 1e-28

    determined = np.bincount(ridge.term_degrees, 1 - ridge.alphas * np.diag(covariance))
    squares = ((ridge.coefficients * old.outputs.T) ** 2).mean(axis=1)
    sizes = np.bincount(ridge.term_degrees, squares)
    degrees = np.minimum(noise * np.maximum(determined, 1e-3) / (sizes + 1e-200), _STRONGEST * n)
    degrees[: 2 if moving else 1] = 0.0  # the constant is free, and λ shrinks the linear terms
    inputs = _input_penalties(ridge, noise) if moving else old.inputs
    # Weighting each output by its precision keeps a noisy one from blurring another's directions.
    outputs = np.sqrt(errors.max() / (errors + errors.max() / _PRECISION_RATIO))
    penalty = replace(old, inputs=inputs, degrees=degrees, outputs=outputs)
    return ridge.refitted(ridge.degree, penalty), float(np.exp(np.log(errors).mean())) * n / spare


def fit_of_degree(
    data: RidgeData,
    directions: np.ndarray,
    degree: int,
    penalty: Penalty,
    rounds: int = _MOST_ROUNDS,
) -> Ridge:
    """The fit of a new `degree`, with α estimated afresh in up to so many `rounds`."""
    terms = math.comb(directions.shape[1] + degree, degree)
    if data.wide or data.count > AMPLE_RUNS * terms:
        return Ridge(data, directions, degree, replace(penalty, degrees=np.zeros(0)))
    alphas = np.append([0.0, 0.0], _FIRST_ALPHA * 2.0 ** np.arange(degree - 1))
    ridge = Ridge(data, directions, degree, replace(penalty, degrees=alphas))
    error = np.inf
    for _ in range(rounds):
        before = error
        ridge, error = reestimated(ridge, moving=False)
        if error > _USEFUL_ROUND * before:
            break
    return ridge


def relaxed(ridge: Ridge) -> Penalty:
    """The penalty of `ridge` with each large λ lowered, as a new direction may need that input."""
    inputs = np.minimum(ridge.penalty.inputs, _RELAXED * ridge.data.count)
    return replace(ridge.penalty, inputs=inputs)
