"""Sweeps that are run on the surrogate, when the budget is too small to run them on the model.

With a few runs for each input, each sweep would take up to a third of the budget, and its one base
point would give a poor B or Γ. So those runs go to the sample, and the surrogate gives both. It is
flat along the inactive directions, which share what it leaves unexplained.
"""

import numpy as np

from gas._base.sampling import substream
from gas._base.values import spread
from gas._fitting.polynomial.chaos import evaluate
from gas._fitting.ridge.reduced import ReducedFit
from gas._model.inputs.inputs import Inputs
from gas._study.planning.designs import SweepDesign

_BASE_POINTS = 256
_MAX_NUMBERS = 2**18  # in the sweep's values, and in the points of its active steps


def surrogate_sweep(
    inputs: Inputs, frame: np.ndarray, fit: ReducedFit, seed: int
) -> tuple[SweepDesign, np.ndarray]:
    """A sweep along `frame`, and the values (points, k) of the surrogate's `fit` at its points."""
    dim, k = fit.pce.exponents.shape[1], np.size(fit.unexplained)
    size = int(np.clip(_MAX_NUMBERS // ((inputs.d + 1) * max(k, dim + 1)), 1, _BASE_POINTS))
    design = SweepDesign("gamma", size, seed, frame)
    layout = design.layout(inputs)
    x = np.vstack([layout.x, layout.points(layout.paths, 0, layout.steps(), 0, dim)])
    w = inputs.standardize(x) @ frame[:, :dim]
    active = evaluate(fit.pce, w, fit.trust_radius).reshape(len(x), k)
    # A step along an inactive direction leaves the surrogate at its base point's value.
    return design, np.vstack([active, np.tile(active[:size], (inputs.d - dim, 1))])


def surrogate_survey(
    inputs: Inputs, frame: np.ndarray, fit: ReducedFit, y: np.ndarray, seed: int
) -> tuple[SweepDesign, np.ndarray]:
    """A sweep along the inputs' axes, and its values (points, k), for a `fit` to `y` (n, k).

    B must not seem surer than the runs allow. So the sweep has as many base points as n runs would
    pay for, and each gets a random linear trend with the variance that is unexplained.
    """
    design = SweepDesign("survey", max(len(y) // (inputs.d + 1), 2), seed)
    z = inputs.standardize(np.concatenate(list(design.points(inputs))))
    w = z @ frame[:, : fit.pce.exponents.shape[1]]
    values = evaluate(fit.pce, w, fit.trust_radius).reshape(len(z), -1)
    rng, base = np.random.default_rng(substream(seed, "slopes")), np.arange(len(z)) % design.size
    trends = ((z - z[base]) * rng.standard_normal((design.size, inputs.d))[base]).sum(axis=1)
    sizes = spread(y) * np.sqrt(fit.unexplained / (inputs.d * inputs.standard.variance))
    return design, values + np.outer(trends, sizes)
