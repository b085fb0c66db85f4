"""The problems on which aimed runs are measured. Each fails where its output is below a limit.

The RP problems are those of the TNO reliability challenge (Rozsas and Slobbe 2019), with the
probabilities that `otbenchmark` lists. The others are tails of models in `suite`, and of ridges.
"""

import functools
import warnings

import numpy as np
from prediction import kept, model_named
from scipy import special, stats
from suite import _rotated

import gas
from gas._answers import rare
from gas._base.records import unwrap


def _lognormal(mean: float, deviation: float):
    sigma = np.log1p((deviation / mean) ** 2) ** 0.5
    return stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2))


def _rp110(x: np.ndarray) -> np.ndarray:
    a = np.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0])
    return np.minimum(a, np.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]))


def _four_branch(x: np.ndarray) -> np.ndarray:
    curved = 3 + 0.1 * (x[0] - x[1]) ** 2 - np.abs(x[0] + x[1]) / 2**0.5
    return np.minimum(curved, 7 / 2**0.5 - np.abs(x[0] - x[1]))


_GUMBEL_SCALE = 350 * 6**0.5 / np.pi
_SHAFT = [
    (70, 80),
    stats.norm(39, 0.1),
    stats.gumbel_r(1500 - np.euler_gamma * _GUMBEL_SCALE, _GUMBEL_SCALE),
]
_SHAFT += [stats.norm(400, 0.1), stats.norm(250_000, 35_000)]
# Each is a function of the inputs as rows, those inputs, and the chance of a value below 0.
PUBLIC = {
    "RP8": (
        lambda x: np.array([1, 2, 2, 1, -5, -5]) @ x,
        [*[_lognormal(120, 12)] * 4, _lognormal(50, 10), _lognormal(40, 8)],
        7.898e-4,
    ),
    "RP14": (
        lambda x: x[0] - 32 / (np.pi * x[1] ** 3) * np.hypot(x[2] * x[3] / 4, x[4]),
        _SHAFT,
        7.7285e-4,
    ),
    "RP22": (lambda x: 2.5 - (x[0] + x[1]) / 2**0.5 + 0.1 * (x[0] - x[1]) ** 2, 2, 4.2073e-3),
    "RP25": (lambda x: np.maximum(x[0] ** 2 - 8 * x[1] + 16, -16 * x[0] + x[1] + 32), 2, 4.1486e-5),
    "RP28": (
        lambda x: x[0] * x[1] - 146.14,
        [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)],
        1.4533e-7,
    ),
    "RP31": (lambda x: 2 - x[1] + 256 * x[0] ** 4, 2, 3.2267e-3),
    "RP33": (lambda x: np.minimum(3 * 3**0.5 - x.sum(axis=0), 3 - x[2]), 3, 2.5756e-3),
    "RP35": (
        lambda x: np.minimum(
            2 - x[1] + np.exp(-0.1 * x[0] ** 2) + (0.2 * x[0]) ** 4, 4.5 - x[0] * x[1]
        ),
        2,
        3.4789e-3,
    ),
    "RP54": (lambda x: x.sum(axis=0) - 8.951, [stats.expon()] * 20, stats.gamma(20).cdf(8.951)),
    "RP63": (lambda x: 0.1 * (x[1:] ** 2).sum(axis=0) - 4.5 - x[0], 100, 3.7694e-4),
    "RP75": (lambda x: 3 - x[0] * x[1], 2, 9.8193e-3),
    "RP89": (lambda x: np.minimum(8 - x[0] ** 2 - x[1], 6 - x[0] / 5 - x[1]), 2, 5.4713e-3),
    "RP107": (lambda x: 5 * 10**0.5 - x.sum(axis=0), 10, special.ndtr(-5)),
    "RP110": (_rp110, 2, 3.196e-5),
    "RP111": (lambda x: 12.5 - np.abs(x[0] * x[1]), 2, 8.035e-7),
    "Four-branch": (_four_branch, 2, 2.2228e-3),
}
# The upper tail of each of these models is cut at about this probability.
TAILS = {
    "Borehole": 2e-4,
    "Piston": 2e-4,
    "Wing weight": 1e-5,
    "Ebola": 2e-4,
    "Damped oscillator": 1e-3,
    "Filter": 2e-4,
}
HELD_BACK = {
    "Undamped oscillator": 1e-6, "Speed reducer": 2e-4, "OTL circuit": 1e-2, "Friedman": 2e-4,
    "Sulfur": 1e-7, "Welch": 2e-4, "Sobol'-Levitan": 2e-4, "Maximum": 2e-4,
}  # fmt: skip
# Each is a function of two random coordinates w and of the inputs x, their count, and if in a box.
RIDGES = {
    "Cubic ridge": (lambda w, x: w[0] + 0.1 * w[0] ** 3 + 0.2 * w[1], 30, False),
    "Kink": (lambda w, x: np.abs(w[0]) + 0.1 * x[:, 0] * x[:, 1], 30, False),
    "Bent ridge": (lambda w, x: np.exp(0.4 * w[0]) + 0.3 * np.sin(w[1]), 50, False),
    "Saturating ridge": (lambda w, x: np.tanh(w[0] / 3) + 0.05 * w[1], 50, True),
    "Wide ridge": (lambda w, x: np.exp(0.3 * w[0]) + 0.02 * x[:, 0] ** 2, 100, False),
}


def model_of(name: str) -> gas.Model:
    """The model, with its sign changed if its upper tail is the one that is studied."""
    if name in PUBLIC:
        return gas.Model(lambda x: PUBLIC[name][0](x.T), PUBLIC[name][1])
    model = (
        _rotated(RIDGES[name][1], RIDGES[name][0], RIDGES[name][2])
        if name in RIDGES
        else model_named(name)
    )
    marginals = list(unwrap(model).inputs.marginals)
    caller = unwrap(model).caller
    if caller.vectorized:
        return gas.Model(lambda x: -caller.func(x), marginals, on_failure="drop")
    return gas.Model(lambda x: -model(x), marginals)


def in_scores(model: gas.Model, u: np.ndarray) -> np.ndarray:
    """The model's values at independent normal scores `u` (n, d)."""
    u = np.clip(u, -8, 8)
    with warnings.catch_warnings(action="ignore"):  # some models fail at absurd inputs
        y = model(model.from_standard(u if model.space == "normal" else special.ndtr(u)))
    return np.nan_to_num(y, nan=1e30)


@kept
def chance_below(name: str, limit: float) -> float:
    """By importance sampling of the model itself, at a million points."""
    model = model_of(name)
    population = rare.subset_simulation(lambda u: in_scores(model, u) - limit, model.n_inputs, 0)[0]
    draws = map(functools.partial(rare.Mixture.around(population).draw, 2**16), range(16))
    return float(np.mean([weights[in_scores(model, u) < limit].sum() for u, weights in draws]))


@kept
def limit_and_chance(name: str) -> tuple[float, float]:
    if name in PUBLIC:
        return 0.0, PUBLIC[name][2]
    model, share = model_of(name), (TAILS | HELD_BACK).get(name, 1e-4)
    limit = rare.subset_simulation(functools.partial(in_scores, model), model.n_inputs, 0, share)[1]
    return limit, chance_below(name, limit)
