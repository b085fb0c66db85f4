"""The result of planned runs: sweeps, and a sample in independent replicates."""

from typing import NamedTuple

import numpy as np

from gas._analysis.diagnostics import fit_diagnostics
from gas._analysis.result import Analysis
from gas._base.errors import Diagnostic, ModelError
from gas._base.sampling import substream
from gas._base.values import departures, per_output, varies
from gas._fitting.estimate import Estimate, from_replicates
from gas._fitting.reduced import ReducedFit
from gas._fitting.surrogate import Surrogate, moments
from gas._model.evaluation import dropped_runs
from gas._subspace.subspace import Subspace, survey_of

_FEWEST_EVENTS = 10  # the usual least count for a normal approximation, or a tenth of few runs
_TAIL_SHARE, _TAIL_RUNS = 200, 8  # gaps among the outer 1/200 of the values, or 8, are no jumps


class Sample(NamedTuple):
    """Values (n, k) and weights (n,), in replicates of one length and perhaps a shorter rest."""

    values: np.ndarray
    weights: np.ndarray
    replicate_length: int


def _mean(sample: Sample, several: object, jumps: np.ndarray) -> Estimate:
    """The mean of a sample. `jumps` (k,) are ones that it may be too small to show."""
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
    floor = np.maximum(jumps, _largest_jump(values[:used][ran], weights.ravel()[ran])) / ran.sum()
    return from_replicates(replicates, used, several, floor)


def _largest_jump(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The widest gap (k,) among `values` (n, k), leaving aside the sparse tails."""
    order, tail = np.argsort(values, axis=0), max(len(values) // _TAIL_SHARE, _TAIL_RUNS)
    gaps = np.diff(np.take_along_axis(values, order, axis=0), axis=0) * weights[order[1:]]
    return gaps[tail:-tail].max(axis=0, initial=0.0)


def conclude(
    subspace: Subspace, fit: ReducedFit, sample: Sample, y: np.ndarray,
    chosen: bool, failure: str, seed: int,
) -> Analysis:  # fmt: skip
    """The result of all the values `y` (n, k). `failure` says how one run failed, if any did."""
    outputs, constant = survey_of(subspace).outputs, ~varies(y)
    mean, variance = moments(fit.pce, subspace, fit.trust_radius, substream(seed, "moments"))
    surrogate = Surrogate(
        fit.pce, subspace, mean, variance, per_output(fit.unexplained, outputs), fit.evaluations,
        fit.shown_w, fit.shown_y, fit.trust_radius,
    )  # fmt: skip
    count, n = departures(sample.values), len(sample.values)
    rare = ~constant & (count < min(_FEWEST_EVENTS, n / _FEWEST_EVENTS))
    estimate = _mean(sample, outputs, rare * (np.nanmax(y, axis=0) - np.nanmin(y, axis=0)))
    found = fit_diagnostics(subspace, fit.unexplained, fit.errors_by_dim, constant, chosen)
    if rare.any():
        of = f" of '{outputs[rare.argmax()]}'" if outputs else ""
        text = (
            f"only {count[rare.argmax()]} of the {n:,} sampled values{of} differ from the rest. "
            "For so rare an event the directions, the surrogate and the error of the mean are all "
            "unreliable; raise the budget"
        )
        found = [other for other in found if other.code != "no_subspace"]
        found.append(Diagnostic("rare_event", text))
    if dropped := int(np.isnan(y[:, 0]).sum()):
        found.append(dropped_runs(dropped, len(y), failure))
    return Analysis(subspace, surrogate, estimate, len(y), fit.errors_by_dim, None, tuple(found))
