"""The result of planned runs: sweeps, and a sample in independent replicates."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.diagnostics import fit_diagnostics
from gas._analysis.held_out import HeldOut
from gas._analysis.predictor import (
    MEAN_POINTS,
    PredictorRecord,
    evaluate_predictor,
    fit_predictor,
    points_of,
    quadrature_means,
    quadrature_size,
)
from gas._analysis.tails import is_light_tailed
from gas._base.curves import is_curve
from gas._base.errors import Diagnostic, ModelError
from gas._base.sampling import substream
from gas._base.values import departures, per_output, spread, varies
from gas._fitting.ensemble.stacking import CrossValidation
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.estimate import Estimate, from_replicates
from gas._fitting.polynomial.surrogate import SurrogateRecord, moments
from gas._fitting.ridge.degree import RARE
from gas._fitting.ridge.reduced import ReducedFit
from gas._fitting.ridge.selection import INPUTS_PER_RUN
from gas._subspace.subspace import SubspaceRecord

_FEWEST_EVENTS = 10  # the usual least count for a normal approximation, or a tenth of few runs
_TAIL_SHARE, _TAIL_RUNS = 200, 8  # gaps among the outer 1/200 of the values, or 8, are no jumps
_JUDGED_RUNS = 2**14  # for the weight of the tails
_LAW_FACTORS = (4, 128)  # times a replicate's runs: the range of the predictor's own sums
_SHARED_RUNS, _SHARED_ERROR = 2048, 0.8  # that a process interpolates; of their error (tuned)
_PLAIN_LEAD = 0.4  # chance gives this ratio of two standard errors from 6 replicates in 3%


class Sample(NamedTuple):
    """Values (n, k) and weights (n,), in replicates of one length and perhaps a shorter rest."""

    values: np.ndarray
    weights: np.ndarray
    replicate_length: int


def _replicates(sample: Sample) -> tuple[np.ndarray, np.ndarray, int]:
    """Estimates (r, k) of a sample's mean, the least standard error (k,), and the runs used."""
    values, weights, length = sample
    used = len(values) // length * length
    ran = ~np.isnan(values[:used, 0])
    weights = (weights[:used] * ran).reshape(-1, length)
    alive = weights.any(axis=1)
    if alive.sum() < 2:
        raise ModelError(f"only {ran.sum():,} of {used:,} sample points ran, too few for a mean")
    level = np.nanmedian(values[:length][ran[:length]] if alive[0] else values, axis=0)
    offsets = np.nan_to_num(values[:used] - level).reshape(*weights.shape, -1)
    sums = np.einsum("rn,rnk->rk", weights, offsets)[alive]
    # Dividing by the replicates' common total weight leaves no bias to speak of.
    totals = weights.sum(axis=1, keepdims=True)[alive]
    mean = sums.sum(axis=0) / totals.sum()
    replicates = level + mean + (sums - mean * totals) / totals.mean()
    # If a jump lies near the edge of a Sobol' cell, every replicate can miss the same sliver.
    return replicates, _largest_jump(values[:used][ran], weights.ravel()[ran]) / ran.sum(), used


def _largest_jump(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The widest gap (k,) among `values` (n, k), leaving aside the sparse tails."""
    order, tail = np.argsort(values, axis=0), max(len(values) // _TAIL_SHARE, _TAIL_RUNS)
    gaps = np.diff(np.take_along_axis(values, order, axis=0), axis=0) * weights[order[1:]]
    return gaps[tail:-tail].max(axis=0, initial=0.0)


def conclude(
    subspace: SubspaceRecord, fit: ReducedFit, sample: Sample, y: np.ndarray,
    chosen: bool, doubts: list[Diagnostic], seed: int,
) -> AnalysisRecord:  # fmt: skip
    """The result of all the values `y` (n, k). `doubts` are those about the runs themselves."""
    outputs, constant = subspace.outputs, ~varies(y)
    mean, variance = moments(fit.pce, subspace, fit.trust_radius, substream(seed, "moments"))
    surrogate = SurrogateRecord(
        fit.pce, subspace, mean, variance, per_output(fit.unexplained, outputs),
        min(fit.evaluations, len(y)),        fit.shown_w, fit.shown_y, fit.trust_radius,
    )  # fmt: skip
    count, n = departures(sample.values), len(sample.values)
    rare = ~constant & (count < min(RARE, n / _FEWEST_EVENTS))
    replicates, floor, used = _replicates(sample)
    # The sample may be too small to show the jump of a rare event.
    jumps = (rare & (count < _FEWEST_EVENTS)) * (np.nanmax(y, axis=0) - np.nanmin(y, axis=0))
    floor = np.maximum(floor, jumps / np.isfinite(sample.values[:used, 0]).sum())
    estimate = from_replicates(replicates, min(used, len(y)), outputs, floor)
    judged = sample.values[:_JUDGED_RUNS], sample.weights[:_JUDGED_RUNS]
    sound = not doubts and is_light_tailed(*judged, subspace.inputs)
    found = fit_diagnostics(
        subspace, fit.unexplained, fit.errors_by_dim, spread(y) * ~constant, chosen, sound
    )
    if rare.sum() > is_curve(outputs) * (~constant).sum() / 2:
        of = f" of '{outputs[rare.argmax()]}'" if outputs else ""
        text = (
            f"only {count[rare.argmax()]} of the {n:,} sampled values{of} differ from the rest. "
            "For so rare an event the directions, the surrogate and the error of the mean are all "
            "unreliable; raise the budget"
        )
        found = [other for other in found if other.code != "no_subspace"]
        found.append(Diagnostic("rare_event", text))
    if n * INPUTS_PER_RUN < (d := subspace.inputs.d) and not constant.all():
        text = (
            f"only {n:,} of the {len(y):,} runs are a sample of the inputs, as the rest went on "
            f"finding directions. With {d:,} inputs the errors may then be far too small; raise "
            f"the budget, if you can to {10 * d:,}"
        )
        found.append(Diagnostic("small_sample", text))
    found += doubts
    return AnalysisRecord(
        subspace, surrogate, estimate, len(y), fit.errors_by_dim, None, tuple(found), None, chosen
    )


def _corrected_mean(
    plain: Estimate,
    predictor: PredictorRecord,
    sample: Sample,
    verdict: CrossValidation,
    predicted: np.ndarray,
    size: int,
    seed: int,
) -> Estimate:
    """The predictor's own mean from sums of `size` points, plus that of its held-out residuals.

    A failed run takes what was `predicted` (k, n) there back out of the predictor's mean.
    """
    count, ran = len(sample.values) // sample.replicate_length, ~np.isnan(sample.values[:, 0])
    means = quadrature_means(predictor, count, size, seed)
    residuals = means.mean(axis=0) - predicted.T
    residuals[ran] = verdict.misses.T
    residuals /= np.average(ran, weights=sample.weights)
    replicates, floor, used = _replicates(sample._replace(values=residuals))
    replicates += means
    if not ran.all():  # one failure more or fewer would move it by this much
        floor = np.maximum(floor, spread(sample.values) / used)
    # Each residual depends on the other replicates' runs, so their scatter can be too small.
    shared = (
        np.sqrt(min(used, _SHARED_RUNS))
        / used
        * spread(verdict.misses.T * sample.weights[ran, None])
    )
    floor = np.hypot(np.maximum(floor, _SHARED_ERROR * shared), verdict.tail_error)
    error = from_replicates(replicates, used, True, floor).standard_error
    # Where the sample follows the model better than it does the residuals, nothing is gained.
    stays = plain.standard_error <= _PLAIN_LEAD * error
    replicates = np.where(stays, plain.replicates.reshape(count, -1), replicates)
    error = np.where(stays, plain.standard_error, error)
    return from_replicates(replicates, plain.evaluations, np.ndim(plain.value), error)


def with_predictor(
    result: AnalysisRecord, sample: Sample, z: np.ndarray, evidence: TrainingData, seed: int,
    progress: bool | None,
) -> AnalysisRecord:  # fmt: skip
    """Add the predictor of `evidence`, whose weighted runs are those that ran among `z`.

    `z` (m, d) are the first standard points of the `sample`.
    """
    errors = np.atleast_1d(result.surrogate.unexplained)
    predictor, verdict = fit_predictor(evidence, result.surrogate, errors, progress)
    y = sample.values[: len(z)].T.copy()
    ran, predicted = ~np.isnan(y[0]), np.empty_like(y)
    predicted[:, ran] = verdict.values
    predicted[:, ~ran] = evaluate_predictor(predictor, points_of(result.subspace.inputs, z[~ran]))
    held = HeldOut.of(z, y, predicted, sample.weights[: len(z)], seed)
    predictor = dataclasses.replace(predictor, held_out=(held,))
    result = dataclasses.replace(result, predictor=predictor)
    rare = any(found.code == "rare_event" for found in result.diagnostics)
    size = quadrature_size(len(evidence.usable), MEAN_POINTS, len(y))
    whole = (
        len(z) == len(sample.values)
        and len(result.mean.replicates) == len(z) // sample.replicate_length
    )
    if rare or not whole or size < _LAW_FACTORS[0] * sample.replicate_length:
        return result
    size = min(size, _LAW_FACTORS[1] * sample.replicate_length)
    mean = _corrected_mean(result.mean, predictor, sample, verdict, predicted, size, seed)
    return dataclasses.replace(result, mean=mean)
