"""The result of planned runs: the surrogate, the mean, the warnings and the predictor.

The sample is made of independently scrambled Sobol' sequences, its replicates. Their scatter gives
the standard error of the plain mean. With a predictor, the mean becomes a `corrected_mean`.
"""

import dataclasses

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.curves import front_heights, is_curve
from gas._base.errors import Diagnostic, ModelError
from gas._base.sampling import substream
from gas._base.values import count_off_median, in_blocks, per_output, spread, varies
from gas._fitting.diagnostics import fit_diagnostics
from gas._fitting.ensemble.stacking import CrossValidation
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.estimate import Estimate
from gas._fitting.fit import fit_predictor
from gas._fitting.held_out import HeldOut
from gas._fitting.mean import chosen_by_output, corrected_mean, hidden_error, plain_mean
from gas._fitting.outside import OutsideRuns
from gas._fitting.polynomial.surrogate import SurrogateRecord, moments
from gas._fitting.predictor import evaluate_predictor, quadrature_means
from gas._fitting.quadrature import MEAN_POINTS, quadrature_size
from gas._fitting.ridge.degree import RARE
from gas._fitting.ridge.directions import INPUTS_PER_RUN
from gas._fitting.ridge.reduced import ReducedFit
from gas._inputs.points import points_of
from gas._planning.rounds import PooledSample
from gas._runs.heavy_tails import is_light_tailed
from gas._subspace.subspace import SubspaceRecord

_FEWEST_EVENTS = 10  # the usual least count for a normal approximation
# A gap is no jump if it lies among the outer 1/200 of the values, or among the outer 8.
_TAIL_SHARE = 200
_TAIL_RUNS = 8
_CHECKED_RUNS = 2**14  # by which the weight of the tails is judged
# The predictor's mean takes 4 to 128 times a replicate's points. With fewer, the plain mean stays.
_LEAST_QUADRATURE = 4
_MOST_QUADRATURE = 128
# The plain mean is kept if its standard error is under this share of the corrected one's. With 6
# replicates, chance gives such a ratio in 3% of studies.
_PLAIN_LEAD = 0.4
# Each fold of the cross-validation finds worse directions than the whole sample does. It therefore
# smooths a kink more, and its residuals overcorrect the mean. The variance of this error is that of
# the residuals' mean, times the number of weights in the directions over the number of runs, times
# this factor (tuned, on kinked ridges with 4 runs for each input).
_DIRECTION_ERROR = 10.0
# The surrogate counts as being as good as the predictor if its error is at most this many times
# larger. Even on a true ridge, their estimated errors can differ by so much (tuned).
_SIMILAR_ERROR = 4.0
_TINY = 1e-100  # in place of a divisor of 0


def _whole_replicates(
    sample: PooledSample, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The known `values` (m, k) in whole replicates, with their weights and replicate numbers."""
    used = len(values) // sample.replicate_length * sample.replicate_length
    rows = np.flatnonzero(~np.isnan(values[:used, 0]))
    numbers = rows // sample.replicate_length
    if len(np.unique(numbers)) < 2:
        raise ModelError(f"only {len(rows):,} of {used:,} sample points ran, too few for a mean")
    return values[:used] if len(rows) == used else values[rows], sample.weights[rows], numbers


@in_blocks
def _jump_error(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What one run on the other side of a jump would change in the mean (k,) of `values` (n, k).

    If a jump lies near the edge of a Sobol' cell, every replicate can miss the same sliver, so this
    is a floor for the standard error. The jump is the widest gap between values, tails aside.
    """
    order = np.argsort(values, axis=0)
    tail = max(len(values) // _TAIL_SHARE, _TAIL_RUNS)
    gaps = np.diff(np.take_along_axis(values, order, axis=0), axis=0) * weights[order[1:]]
    return gaps[tail:-tail].max(axis=0, initial=0.0) / len(values)


def surrogate_result(
    subspace: SubspaceRecord, fit: ReducedFit, sample: PooledSample, y: np.ndarray,
    dim_was_chosen: bool, run_diagnostics: list[Diagnostic], seed: int,
) -> AnalysisRecord:  # fmt: skip
    """The result, without a predictor, of a study whose runs have the values `y` (n, k)."""
    outputs = subspace.outputs
    constant = ~varies(y)
    d = subspace.inputs.d
    mean_and_variance = moments(fit.pce, subspace, fit.trust_radius, substream(seed, "moments"))
    surrogate = SurrogateRecord(
        fit.pce, subspace, *mean_and_variance, per_output(fit.unexplained, outputs),
        min(fit.evaluations, len(y)), fit.shown_w, fit.shown_y, fit.trust_radius,
    )  # fmt: skip

    events = count_off_median(sample.values)
    n = len(sample.values)
    rare = ~constant & (events < min(RARE, n / _FEWEST_EVENTS))
    values, weights, numbers = _whole_replicates(sample, sample.values)
    # The sample may be too small to show the jump of a rare event, which a sweep may have met.
    ranges = (rare & (events < _FEWEST_EVENTS)) * (np.nanmax(y, axis=0) - np.nanmin(y, axis=0))
    ranges = np.maximum(ranges, front_heights(outputs, values))
    floor = np.maximum(_jump_error(values, weights), ranges / len(values))
    used = min(n // sample.replicate_length * sample.replicate_length, len(y))
    mean = dataclasses.replace(
        plain_mean(values, weights, numbers, outputs, floor), evaluations=used
    )

    checked = sample.values[:_CHECKED_RUNS], sample.weights[:_CHECKED_RUNS]
    mean_holds = not run_diagnostics and is_light_tailed(*checked, subspace.inputs)
    by_dim = fit.errors_by_dim
    deviations = spread(y) * ~constant
    diagnostics = fit_diagnostics(
        subspace, fit.unexplained, by_dim, deviations, dim_was_chosen, mean_holds
    )
    if rare.sum() > ((~constant).sum() / 2 if is_curve(outputs) else 0):
        count = events[rare.argmax()]
        of = f" of '{outputs[rare.argmax()]}'" if outputs else ""
        text = (
            f"{f'only {count}' if count else 'none'} of the {n:,} sampled values{of} differ from "
            "the rest. "
            "For so rare an event the directions, the surrogate and the error of the mean are all "
            "unreliable; raise the budget"
        )
        diagnostics = [other for other in diagnostics if other.code != "no_subspace"]
        diagnostics.append(Diagnostic("rare_event", text))
    if n * INPUTS_PER_RUN < d and not constant.all():
        text = (
            f"only {n:,} of the {len(y):,} runs are a sample of the inputs, as the rest went on "
            f"finding directions. With {d:,} inputs the intervals are then wide and rough; raise "
            f"the budget, if you can to {10 * d:,}"
        )
        diagnostics.append(Diagnostic("small_sample", text))
    return AnalysisRecord(
        subspace, surrogate, mean, len(y), by_dim, None, (*diagnostics, *run_diagnostics), None,
        dim_was_chosen,
    )  # fmt: skip


def _direction_error(surrogate: SurrogateRecord, validation: CrossValidation) -> np.ndarray:
    """The error (k,) that fitting the directions adds to a corrected mean.

    It grows with the nonlinear share of the surrogate. It shrinks if the predictor is much better
    than the surrogate, since the predictor then depends little on the directions.
    """
    n = validation.residuals.shape[1]
    pce = surrogate.pce
    squares = pce.coefficients.reshape(len(pce.exponents), -1) ** 2
    degrees = pce.exponents.sum(1)
    curved = squares[degrees > 1].sum(axis=0) / np.maximum(squares[degrees > 0].sum(axis=0), _TINY)
    ratio = surrogate.unexplained / np.maximum(validation.unexplained, _TINY)
    reliance = (_SIMILAR_ERROR / np.maximum(ratio, _SIMILAR_ERROR)) ** 2
    variances = _DIRECTION_ERROR * min(surrogate.subspace.basis.size / n, 1.0) * curved * reliance
    return spread(validation.residuals.T) * np.sqrt(variances * ratio / n)


def _sharpened_mean(
    plain: Estimate, fit_means: np.ndarray, sample: PooledSample, validation: CrossValidation,
    predicted: np.ndarray, surrogate: SurrogateRecord,
) -> Estimate:  # fmt: skip
    """Correct the predictor's own `fit_means` (r, k), unless the `plain` mean is much surer.

    The mean is that of the runs that succeed. So at a failed run, what was `predicted` (k, n) is
    taken back out of the predictor's mean.
    """
    outputs = surrogate.subspace.outputs
    residuals = fit_means.mean(axis=0) - predicted.T
    residuals[sample.ran] = validation.residuals.T
    residuals /= np.average(sample.ran, weights=sample.weights)
    residuals, weights, numbers = _whole_replicates(sample, residuals)
    least = _jump_error(residuals, weights)
    if not sample.ran.all():  # one failure more or fewer would move the mean by this much
        least = np.maximum(least, spread(sample.values) / len(weights))
    values = sample.values if sample.ran.all() else sample.values[sample.ran]
    least = np.maximum(least, front_heights(outputs, values) / len(weights))
    bias = hidden_error(
        values, validation.residuals.T, sample.weights[sample.ran], validation.tail_error
    )
    bias = np.hypot(bias, _direction_error(surrogate, validation))
    mean = corrected_mean(fit_means, residuals, weights, numbers, bias, least)
    better = plain.standard_error > _PLAIN_LEAD * mean.standard_error
    return chosen_by_output(plain, mean, better, np.ndim(plain.value))


def predictor_result(
    result: AnalysisRecord,
    sample: PooledSample,
    runs: TrainingData,
    outside: OutsideRuns | None,
    noisy: bool | None,
    seed: int,
    progress: bool | None,
) -> AnalysisRecord:
    """Fit the predictor to `runs`, which begin with the first of the `sample` that succeeded."""
    errors = np.atleast_1d(result.surrogate.unexplained)
    inputs = result.subspace.inputs
    predictor, validation = fit_predictor(runs, result.surrogate, errors, progress, outside)
    # The answers use the sample up to the first run that succeeded but was not fitted.
    count = np.append(np.flatnonzero(sample.ran), len(sample.ran))[len(runs.weights)]
    z = runs.points.z.T[:count]
    y = runs.observed
    predicted = validation.values
    if not (ran := sample.ran[:count]).all() or inputs.discrete:
        z = sample.standard_points(np.ones(count, bool)).T
        y = sample.values[:count].T.copy()
        predicted = np.empty_like(y)
        predicted[:, ran] = validation.values
        predicted[:, ~ran] = evaluate_predictor(predictor, points_of(inputs, z[~ran]))
    held_out = HeldOut.of(z, y, predicted, sample.weights[:count], seed)
    # If only other runs show that an output varies, the sample cannot check its fit at all.
    is_unchecked = varies(runs.y.T) & ~varies(runs.observed.T)
    unexplained = np.where(is_unchecked, 1.0, validation.unexplained)
    unexplained = per_output(unexplained, np.ndim(predictor.unexplained))
    predictor = dataclasses.replace(
        predictor, unexplained=unexplained, held_out=(held_out,), noisy=noisy
    )
    result = dataclasses.replace(result, predictor=predictor)

    length = sample.replicate_length
    replicates = len(result.mean.replicates)
    size = min(quadrature_size(inputs.d, MEAN_POINTS, len(y)), _MOST_QUADRATURE * length)
    rare = any(diagnostic.code == "rare_event" for diagnostic in result.diagnostics)
    all_fitted = count == len(sample.ran) and replicates == count // length
    if rare or not all_fitted or size < _LEAST_QUADRATURE * length:
        return result
    fit_means = quadrature_means(predictor, replicates, size, seed)
    mean = _sharpened_mean(result.mean, fit_means, sample, validation, predicted, result.surrogate)
    return dataclasses.replace(result, mean=mean)
