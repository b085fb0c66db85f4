"""Judging whether an output's tail is too heavy for its mean and variance to be estimated.

A tail of shape ξ falls as t^(−1/ξ). There is no variance from ξ = 0.5, and no mean from 1.
"""

from typing import Any

import numpy as np
from scipy import special

from gas._base.curves import MANY_OUTPUTS
from gas._base.errors import Diagnostic
from gas._base.text import quoted
from gas._base.values import spread
from gas._model.inputs.inputs import Inputs
from gas._model.markers import marker_diagnostics

_HEAVY = 1.7  # the σ of a lognormal tail: past the estimates for 1.3 from a few hundred runs
_INHERITED = (
    0.45  # the shape of a tail that follows a heavy input's: past an exponential's estimates
)
_FAR_SLACK = 2.5  # the factor by which the outer quarter of a tail may seem lighter by chance
_MOST_JUDGED, _SIZED_RUNS = 8, 256  # outputs, and the runs by which they are chosen
_NO_VARIANCE, _NO_MEAN = 0.495, 0.99  # shapes, with room for rounding
_EXTREME_RUNS, _EXTREME_QUANTILE = 3, 0.97  # of an output, and of an input that is to blame
_LEAST_TAIL = 8
_FAR_SCORES = np.array([4.5, 5.0, 5.5])


def _hill(sizes: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Hill's estimate (k,) from the first `counts` (k,) of descending `sizes` (m, k).

    The widest gap is left out, as a jump or one wild value makes no tail.
    """
    inside = np.arange(len(sizes) - 1)[:, None] < counts
    shares, gaps = weights[:-1] * inside, -np.diff(np.log(sizes + 1e-300), axis=0)
    terms = np.cumsum(shares, axis=0) * gaps * inside
    # The terms are exponential, so the greatest is expected to hold this much of their sum.
    greatest = (np.log(counts) + np.euler_gamma) / counts
    kept = (terms.sum(axis=0) - terms.max(axis=0, initial=0.0)) / (1 - greatest)
    return kept / (shares.sum(axis=0) + 1e-300)


def tail_shapes(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape (k,) for `y` (n, k), and the σ (k,) of a lognormal as heavy, less its error."""
    sizes = np.abs(y - np.median(y, axis=0))
    most = int(min(max(len(y) / 10, _LEAST_TAIL), len(y) / 5, 3 * len(y) ** 0.5))
    usable = np.minimum(most, (sizes > 0).sum(axis=0) // 5)
    order, counts = np.argsort(-sizes, axis=0)[: most + 1], np.maximum(usable, _LEAST_TAIL)
    top = np.take_along_axis(sizes, order, axis=0), weights[order]
    # A ramp that starts from nearly zero looks heavy too, but not at its very end.
    far = _FAR_SLACK * _hill(*top, np.maximum(counts // 4, _LEAST_TAIL))
    shapes = np.minimum(_hill(*top, counts), far) * (usable >= _LEAST_TAIL)
    # A lognormal's estimate is its σ times the normal's mean excess over the same quantile.
    inside = np.arange(len(order))[:, None] < counts
    share = np.clip((top[1] * inside).sum(axis=0) / weights.sum(), 1e-12, 0.5)
    score = -special.ndtri(share)
    excess = np.exp(-(score**2) / 2) / (2 * np.pi) ** 0.5 / share - score
    return shapes, shapes * (1 - counts**-0.5) / excess


def input_shapes(inputs: Inputs) -> np.ndarray:
    """The shape (d,) of each input's heavier tail, from its far quantiles."""
    shapes, falls = np.zeros(inputs.d), -np.diff(special.log_ndtr(-_FAR_SCORES))
    for j in np.flatnonzero(inputs.maps.root >= 0):
        law = inputs.marginals[j]
        for side in (-1.0, 1.0):
            sizes = np.abs(law.value(side * _FAR_SCORES) - law.value(np.zeros(1))) + 1e-300
            shapes[j] = max(shapes[j], (np.diff(np.log(sizes)) / falls).max())
    return shapes


def _judged(y: np.ndarray) -> np.ndarray:
    """The outputs to judge. Of many, these are a few with much of the variance."""
    if y.shape[1] <= MANY_OUTPUTS:
        return np.arange(y.shape[1])
    totals = np.cumsum((sizes := spread(y[:_SIZED_RUNS])) / (sizes.max() or 1.0))
    return np.unique(
        np.searchsorted(totals, np.arange(0.5, _MOST_JUDGED) / _MOST_JUDGED * totals[-1])
    )


def is_light_tailed(y: np.ndarray, weights: np.ndarray, inputs: Inputs) -> bool:
    """Whether neither the inputs nor the values `y` (n, k) give any reason to doubt the mean."""
    y = y[:, _judged(y)]
    return bool(input_shapes(inputs).max() < _NO_VARIANCE and tail_shapes(y, weights)[1].max() < 1)


def tail_diagnostics(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, inputs: Inputs, outputs: Any
) -> list[Diagnostic]:
    """Judge the values `y` (n, k) of a sample at `x` (n, d), with `weights` (n,)."""
    if y.shape[1] > MANY_OUTPUTS:
        y, outputs = y[:, (some := _judged(y))], [outputs[i] for i in some]
    (shapes, sigmas), theirs = tail_shapes(y, weights), input_shapes(inputs)
    heavy, found = np.flatnonzero(theirs > _NO_VARIANCE), {}
    sizes = np.abs(x[:, heavy] - np.median(x[:, heavy], axis=0))
    outer = sizes >= np.quantile(sizes, _EXTREME_QUANTILE, axis=0)
    for i in np.argsort(-sigmas)[:_MOST_JUDGED].tolist():
        extreme = np.argsort(-np.abs(y[:, i] - np.median(y[:, i])))[:_EXTREME_RUNS]
        blamed = heavy[outer[extreme].any(axis=0) & (shapes[i] > _INHERITED)]
        # Half of a lognormal's variance lies beyond 2σ, which enough runs reach.
        reach = -special.ndtri(weights[extreme].sum() / weights.sum())
        if len(blamed) or sigmas[i] > max(_HEAVY, reach / 2):
            culprits = [inputs.names[j] for j in blamed if theirs[j] > _NO_MEAN]
            found[i] = _diagnostic(
                f"'{outputs[i]}'" if outputs else "the output", shapes[i], culprits
            )
    return [found[i] for i in sorted(found)]


def _diagnostic(what: str, shape: float, meanless: list[str]) -> Diagnostic:
    seen = f"{what} has a heavy tail, of index about {1 / shape:.2g}"
    advice = "Analyse its logarithm, or rely on quantiles and probabilities"
    if meanless:
        text = (
            f"the mean probably does not exist: input {quoted(meanless)} has none, and {seen}. The "
            f"mean, variances and their errors then say nothing. {advice}"
        )
        return Diagnostic("no_mean", text)
    text = (
        f"{seen}; up to 2 there is no variance, and up to 1 no mean. Rarer runs than these may "
        f"decide both, so the mean's error and unexplained can be far too small. {advice}"
    )
    return Diagnostic("heavy_tail", text)


def value_diagnostics(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, inputs: Inputs, outputs: Any
) -> list[Diagnostic]:
    """Judge a model's sample as `tail_diagnostics` does, unless it holds failure markers."""
    markers = marker_diagnostics(x, y, inputs.names, outputs)
    return markers or tail_diagnostics(x, y, weights, inputs, outputs)
