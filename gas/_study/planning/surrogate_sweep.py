"""The last sweep, run on the surrogate when the budget is too small to run it on the model.

With a few runs for each input, that sweep would take up to a third of the budget, and its one base
point would give a poor Γ. So those runs go to the sample, and the surrogate gives Γ along the
active directions. It is flat along the other directions, which share what it leaves unexplained.
"""

import numpy as np

from gas._base.algebra.linear import product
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
    w = product(inputs.standardize(x), frame[:, :dim])
    active = evaluate(fit.pce, w, fit.trust_radius).reshape(len(x), k)
    # A step along an inactive direction leaves the surrogate at its base point's value.
    return design, np.vstack([active, np.tile(active[:size], (inputs.d - dim, 1))])
