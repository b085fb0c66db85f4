"""Judging whether an output's tail is too heavy for its mean and variance to be estimated.

In a tail of shape ξ, the chance of exceeding t falls as t^(−1/ξ), and 1/ξ is the tail index. There
is no variance from ξ = 0.5, and no mean from ξ = 1. An input's shape is read from its distribution.
An output's shape is estimated from its most extreme runs, by the method of B. M. Hill (1975), A
simple general approach to inference about the tail of a distribution, Ann. Statist. 3, 1163–1174.

A lognormal has ξ = 0 in the limit, yet can be too skewed for any affordable sample. So the estimate
is also expressed as the σ of a lognormal that would look as heavy in a sample of this size.
"""

from typing import Any

import numpy as np
from scipy import special

from gas._base.curves import MANY_OUTPUTS
from gas._base.errors import Diagnostic
from gas._base.text import quoted
from gas._base.values import in_blocks, spread
from gas._inputs.inputs import Inputs
from gas._runs.markers import Stated, suspected_markers

_HEAVY_SIGMA = 1.7  # above the estimates that a few hundred runs give for a lognormal with σ = 1.3
_INHERITED_SHAPE = 0.45  # above the estimates for an exponential tail
# These two are 0.5 and 1, with room for rounding.
_NO_VARIANCE_SHAPE = 0.495
_NO_MEAN_SHAPE = 0.99
_LIGHT_SIGMA = 1.0  # below this, a tail adds nothing that the runs' scatter does not show
_SKEWED = 3.5  # standard deviations, which the outermost run of a heavy tail exceeds
# A tail is continued with at most this σ, for two normal scores beyond the outermost run. More
# would make the intervals of a narrow but bounded peak useless (tuned).
_MOST_SIGMA = 2.5
_SCORE_STEP = 0.1
_SCORE_STEPS = 20
_OUTER_SLACK = 2.5  # the factor by which the outer quarter of a tail may seem lighter by chance
_MIN_TAIL_RUNS = 8
_MAX_JUDGED_OUTPUTS = 8
_EXTREME_RUNS = 3  # stand for the far end of a tail
_EXTREME_QUANTILE = 0.97  # an input is blamed if it lies beyond this in one of those runs
_FAR_SCORES = np.array([4.5, 5.0, 5.5])  # the normal scores at which an input's shape is measured


def _hill(sizes: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Hill's estimate of ξ (k,) from the first `counts` (k,) of the descending `sizes` (m, k).

    The estimate is a weighted sum of the spacings of the log sizes. The largest term is left out,
    so that a jump or a single outlier does not look like a heavy tail.
    """
    in_tail = np.arange(len(sizes) - 1)[:, None] < counts
    tail_weights = weights[:-1] * in_tail
    terms = np.cumsum(tail_weights, axis=0) * -np.diff(np.log(sizes + 1e-300), axis=0) * in_tail
    # The terms are exponential variables, so the largest is expected to be this share of the sum.
    largest_share = (np.log(counts) + np.euler_gamma) / counts
    total = (terms.sum(axis=0) - terms.max(axis=0, initial=0.0)) / (1 - largest_share)
    return total / (tail_weights.sum(axis=0) + 1e-300)


def _output_shapes(
    y: np.ndarray, weights: np.ndarray, fewest: int = _MIN_TAIL_RUNS
) -> tuple[np.ndarray, ...]:
    """The shapes ξ (k,) of `y` (n, k), each lognormal σ (k,), and that σ's standard error (k,).

    All are 0 unless the outer fifth of the runs holds the `fewest` that are needed.
    """
    sizes = np.abs(y - np.median(y, axis=0))
    max_count = int(min(max(len(y) / 10, _MIN_TAIL_RUNS), len(y) / 5, 3 * len(y) ** 0.5))
    available = np.minimum(max_count, (sizes > 0).sum(axis=0) // 5)
    counts = np.maximum(available, fewest)
    order = np.argsort(-sizes, axis=0)[: max_count + 1]
    top_sizes = np.take_along_axis(sizes, order, axis=0)
    top_weights = weights[order]
    # A ramp that starts from nearly zero also looks heavy, except in its tail's outer quarter.
    outer = _hill(
        top_sizes, top_weights, np.clip(counts // 4, np.minimum(counts, _MIN_TAIL_RUNS), None)
    )
    shapes = np.minimum(_hill(top_sizes, top_weights, counts), _OUTER_SLACK * outer)
    shapes[available < fewest] = 0.0
    # For a lognormal, Hill's estimate is σ times a normal's mean excess over the same quantile.
    in_tail = np.arange(len(order))[:, None] < counts
    tail_share = np.clip((top_weights * in_tail).sum(axis=0) / weights.sum(), 1e-12, 0.5)
    score = -special.ndtri(tail_share)
    mean_excess = np.exp(-(score**2) / 2) / (2 * np.pi) ** 0.5 / tail_share - score
    sigmas = shapes / mean_excess
    return shapes, sigmas, sigmas / counts**0.5


@in_blocks
def unseen_tail_errors(y: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The error of a mean and the relative error of a variance (2, k), from beyond all runs.

    `y` (n, k) are the runs' values, with `weights` (n,), and `residuals` are those of a fit that
    has not seen them. A heavy tail is continued as a lognormal one. The fit is taken to miss the
    share of it that it missed at the outermost runs, and more farther out.
    """
    errors = np.zeros((2, y.shape[1]))
    is_skewed = np.abs(y - y.mean(axis=0)).max(axis=0) > _SKEWED * spread(y)
    if not is_skewed.any():
        return errors
    y = y[:, is_skewed]
    offsets = y - np.median(y, axis=0)
    outer = np.argsort(-np.abs(offsets), axis=0)[:_EXTREME_RUNS]
    offsets = np.take_along_axis(offsets, outer, axis=0)
    residuals = np.take_along_axis(residuals[:, is_skewed], outer, axis=0)
    missed = (residuals / np.where(offsets == 0, np.inf, offsets)).max(axis=0).clip(0.0, 1.0)
    _, sigmas, sigma_errors = _output_shapes(y, weights, _EXTREME_RUNS)
    sigmas = np.minimum(sigmas + sigma_errors, _MOST_SIGMA)

    steps = _SCORE_STEP * np.arange(0.5, _SCORE_STEPS)[:, None]
    scores = steps - special.ndtri(np.clip(weights[outer[0]] / weights.sum(), 1e-12, 0.5))
    chances = _SCORE_STEP * np.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5
    growth = np.exp(sigmas * steps)  # of the offset, from that of the outermost run
    misses = chances * np.minimum(missed * growth**2, 1.0) * (growth - 1) * (sigmas > _LIGHT_SIGMA)
    largest = np.abs(offsets[0])
    errors[0, is_skewed] = largest * misses.sum(axis=0)
    errors[1, is_skewed] = (largest / (spread(y) + 1e-300)) ** 2 * (misses * (growth + 1)).sum(
        axis=0
    )
    return errors


def _input_shapes(inputs: Inputs) -> np.ndarray:
    """The shape ξ (d,) of each input's heavier tail: the log-log slope of its far quantiles."""
    shapes = np.zeros(inputs.d)
    log_chance_steps = -np.diff(special.log_ndtr(-_FAR_SCORES))
    for j in np.flatnonzero(inputs.maps.root >= 0):  # the others are normal, discrete or in a box
        quantile = inputs.marginals[j].value
        for side in (-1.0, 1.0):
            sizes = np.abs(quantile(side * _FAR_SCORES) - quantile(np.zeros(1))) + 1e-300
            shapes[j] = max(shapes[j], (np.diff(np.log(sizes)) / log_chance_steps).max())
    return shapes


def _outputs_to_judge(y: np.ndarray) -> np.ndarray:
    """The positions of all outputs in `y` (n, k), or of a few if there are many.

    The few are a systematic sample, with chances in proportion to their standard deviations.
    """
    if y.shape[1] <= MANY_OUTPUTS:
        return np.arange(y.shape[1])
    deviations = spread(y[:256])  # rough values are enough
    totals = np.cumsum(deviations / (deviations.max() or 1.0))
    fractions = np.arange(0.5, _MAX_JUDGED_OUTPUTS) / _MAX_JUDGED_OUTPUTS
    return np.unique(np.searchsorted(totals, fractions * totals[-1]))


def is_light_tailed(y: np.ndarray, weights: np.ndarray, inputs: Inputs) -> bool:
    """Whether neither the inputs nor the values `y` (n, k) give any reason to doubt the mean."""
    _, sigmas, errors = _output_shapes(y[:, _outputs_to_judge(y)], weights)
    is_light = (sigmas - errors).max() < _LIGHT_SIGMA
    return bool(_input_shapes(inputs).max() < _NO_VARIANCE_SHAPE and is_light)


def tail_diagnostics(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, inputs: Inputs, outputs: Any
) -> list[Diagnostic]:
    """Report the heavy tails among the values `y` (n, k) at `x` (n, d), with `weights` (n,).

    A tail is heavy if its σ is large, or if it is fairly heavy and its most extreme runs are also
    extreme in an input that has no variance.
    """
    judged = _outputs_to_judge(y)
    shapes, sigmas, errors = _output_shapes(y[:, judged], weights)
    sigmas -= errors
    input_shapes = _input_shapes(inputs)
    heavy_inputs = np.flatnonzero(input_shapes > _NO_VARIANCE_SHAPE)
    sizes = np.abs(x[:, heavy_inputs] - np.median(x[:, heavy_inputs], axis=0))
    input_is_extreme = sizes >= np.quantile(sizes, _EXTREME_QUANTILE, axis=0)
    diagnostics = []
    for i in np.sort(np.argsort(-sigmas)[:_MAX_JUDGED_OUTPUTS]):
        values = y[:, judged[i]]
        extreme = np.argsort(-np.abs(values - np.median(values)))[:_EXTREME_RUNS]
        is_blamed = input_is_extreme[extreme].any(axis=0) & (shapes[i] > _INHERITED_SHAPE)
        blamed = heavy_inputs[is_blamed]
        # Half of a lognormal's variance lies beyond the normal score 2σ, which enough runs reach.
        score_reached = -special.ndtri(weights[extreme].sum() / weights.sum())
        if len(blamed) or sigmas[i] > max(_HEAVY_SIGMA, score_reached / 2):
            output = f"'{outputs[judged[i]]}'" if outputs else "the output"
            without_mean = [inputs.names[j] for j in blamed if input_shapes[j] > _NO_MEAN_SHAPE]
            diagnostics.append(_heavy_tail_diagnostic(output, shapes[i], without_mean))
    return diagnostics


def _heavy_tail_diagnostic(output: str, shape: float, inputs_without_mean: list[str]) -> Diagnostic:
    finding = f"{output} has a heavy tail, of index about {1 / shape:.2g}"
    advice = "Analyse its logarithm, or rely on quantiles and probabilities"
    if inputs_without_mean:
        text = (
            f"the mean probably does not exist: input {quoted(inputs_without_mean)} has none, and "
            f"{finding}. The mean, variances and their errors then say nothing. {advice}"
        )
        return Diagnostic("no_mean", text)
    text = (
        f"{finding}; up to 2 there is no variance, and up to 1 no mean. Rarer runs than these may "
        f"decide both, so their intervals are wide and unexplained is rough. {advice}"
    )
    return Diagnostic("heavy_tail", text)


def value_diagnostics(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, inputs: Inputs, outputs: Any, stated: Stated
) -> list[Diagnostic]:
    """Report suspected failure markers unless some are `stated`, or else any heavy tails."""
    markers = suspected_markers(x, y, inputs.columns, outputs) if stated is None else []
    return markers or tail_diagnostics(x, y, weights, inputs, outputs)
