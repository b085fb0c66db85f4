"""A posterior in words and in JSON: each input beside its prior, and what stays undetermined."""

from typing import Any

import numpy as np
from scipy import special

from gas._base.curves import scalar_outputs
from gas._base.text import Rows, listed, plural, with_interval
from gas._calibration.posterior_record import PosteriorRecord
from gas._inputs.marginals import Marginal

LEVELS = (0.5, 0.025, 0.975)  # of a median and its interval
_SHOWN_INPUTS = 12
_SHOWN = 4  # forecasts, noises, combinations, the terms of one, and levels
# A quantity is undetermined if it keeps this share of its prior's standard deviation.
_UNDETERMINED = 0.8
_LEAST_TERM = 0.2  # the weight of an input in a combination, for it to be named
_NOTABLE_CORRELATION = 0.4


def narrowing(posterior: PosteriorRecord) -> np.ndarray:
    """Each varying input's standard deviation (d,) over its prior's, in normal scores."""
    return np.asarray(correlated_scores(posterior).std(axis=0))


def correlated_scores(posterior: PosteriorRecord) -> np.ndarray:
    """The normal scores (n, d) of each varying input under its own prior."""
    root = posterior.inputs.varying.correlation_root
    return posterior.finding.scores if root is None else posterior.finding.scores @ root


def undetermined_inputs(posterior: PosteriorRecord) -> list[str]:
    """Those whose posterior is about as wide as their prior, and lies in about the same place."""
    shifts = np.abs(correlated_scores(posterior).mean(axis=0))
    is_free = (narrowing(posterior) > _UNDETERMINED) & (shifts < 1 - _UNDETERMINED / 2)
    return [posterior.inputs.varying.names[j] for j in np.flatnonzero(is_free)]


def undetermined_combinations(posterior: PosteriorRecord) -> list[dict[str, float]]:
    """The weights of inputs that the data see, but that can move together without being seen."""
    inputs = posterior.inputs.varying
    covariance = np.atleast_2d(np.cov(posterior.finding.scores.T))
    with_others_known = np.diag(np.linalg.pinv(covariance)) ** -0.5
    seen = np.flatnonzero(with_others_known < _UNDETERMINED)
    variances, axes = np.linalg.eigh(covariance[np.ix_(seen, seen)])
    combinations = []
    for axis in axes.T[variances > _UNDETERMINED**2][::-1]:
        order = np.argsort(-np.abs(axis))[: max((np.abs(axis) > _LEAST_TERM).sum(), 1)]
        if len(order) > 1:
            sign = np.sign(axis[order[0]])
            combinations.append({inputs.names[seen[j]]: float(sign * axis[j]) for j in order})
    return combinations


def _prior_ends(marginal: Marginal, bounded: bool) -> np.ndarray:
    levels = np.array(LEVELS[1:])
    if marginal.levels is not None:
        return marginal.levels.value(special.ndtri(levels), bounded=False)
    if bounded:
        return marginal.low + (marginal.high - marginal.low) * levels
    return marginal.value(special.ndtri(levels))


def _word_chances(marginal: Marginal, draws: np.ndarray) -> dict[str, float]:
    words = marginal.words or ()
    chances = np.bincount(draws.astype(int), minlength=len(words)) / len(draws)
    return {words[i]: float(chances[i]) for i in np.argsort(-chances, kind="stable")}


def _input_text(marginal: Marginal, draws: np.ndarray, bounded: bool) -> str:
    if marginal.words and marginal.levels:
        prior = dict(zip(marginal.words, marginal.levels.shares, strict=True))
        chances = _word_chances(marginal, draws).items()
        return listed([f"{word} {p:.0%} (prior {prior[word]:.0%})" for word, p in chances], _SHOWN)
    low, high = _prior_ends(marginal, bounded)
    found = with_interval(*np.quantile(draws, LEVELS, method="inverted_cdf"))
    return f"{found}  prior {low:.4g} to {high:.4g}"


def _input_rows(posterior: PosteriorRecord) -> Rows:
    inputs = posterior.inputs.varying
    shown = np.sort(np.argsort(narrowing(posterior))[:_SHOWN_INPUTS])
    bounded = inputs.standard.bounded
    rows = [
        (inputs.names[j], _input_text(inputs.marginals[j], posterior.points.x[j], bounded))
        for j in shown
    ]
    if more := inputs.d - len(shown):
        rows.append(("...", f"and {plural(more, 'input')} that the data narrow less"))
    if names := undetermined_inputs(posterior):
        rows.append(("undetermined", f"{listed(names, _SHOWN_INPUTS)}  (much as in the prior)"))
    for weights in undetermined_combinations(posterior)[:_SHOWN]:
        terms = [f"{weight:+.2f} {name}" for name, weight in weights.items()]
        text = "  ".join(terms[:_SHOWN]) + "  ..." * (len(terms) > _SHOWN)
        rows.append(("undetermined", f"{text}  (moving together, in prior deviations)"))
    return rows


def _noise_rows(posterior: PosteriorRecord) -> Rows:
    measurements = posterior.measurements
    name = "relative noise" if measurements.relative else "noise"
    rows = [
        (f"{name} of {key}" if key else name, with_interval(*np.quantile(draws, LEVELS)))
        for key, draws in zip(measurements.noise_names, posterior.finding.noises.T, strict=True)
    ]
    if (correlation := posterior.finding.correlations.max(initial=0.0)) > _NOTABLE_CORRELATION:
        text = f"correlated by about {correlation:.2f} along a curve, which widens the intervals"
        return [*rows[:_SHOWN], ("errors", text)]
    return rows[:_SHOWN]


def _forecast_rows(posterior: PosteriorRecord) -> Rows:
    """The first scalar outputs that were not measured."""
    outputs = posterior.result.subspace.outputs
    shown = np.setdiff1d(scalar_outputs(outputs), posterior.measurements.outputs)[:_SHOWN]
    rows = []
    for i in shown.tolist():
        median, low, high = posterior.forecasts.quantiles(LEVELS, i).value
        rows.append((f"forecast of {(outputs or ())[i]}", with_interval(median, low, high)))
    return rows


def posterior_rows(posterior: PosteriorRecord) -> Rows:
    count = plural(int(posterior.measurements.counts.sum()), "measurement")
    heading = ("posterior", f"given {count}: medians, with 95% intervals")
    return [heading, *_input_rows(posterior), *_noise_rows(posterior), *_forecast_rows(posterior)]


def _statistics(draws: np.ndarray) -> dict[str, Any]:
    median, low, high = np.quantile(draws, LEVELS, method="inverted_cdf").tolist()
    moments = {"mean": float(draws.mean()), "std": float(draws.std())}
    return moments | {"median": median, "interval": [low, high]}


def posterior_fields(posterior: PosteriorRecord) -> dict[str, Any]:
    """The same in JSON's types, for all inputs and outputs."""
    inputs = posterior.inputs.varying
    described: dict[str, Any] = {}
    for name, marginal, draws in zip(
        inputs.names, inputs.marginals, posterior.points.x, strict=True
    ):
        if marginal.words:
            described[name] = {"chances": _word_chances(marginal, draws)}
        else:
            prior = _prior_ends(marginal, inputs.standard.bounded).tolist()
            described[name] = _statistics(draws) | {"prior_interval": prior}
    noises = zip(posterior.measurements.noise_names, posterior.finding.noises.T, strict=True)
    draws = posterior.forecasts.draws
    outputs = posterior.result.subspace.outputs or (None,)
    forecasts = zip(outputs, draws.values + draws.errors, strict=True)
    return {
        "inputs": described,
        "best": posterior.inputs.with_words(posterior.best),
        "noise": {key: _statistics(own) for key, own in noises},
        "correlations": posterior.finding.correlations.tolist(),
        "undetermined": undetermined_inputs(posterior),
        "undetermined_combinations": undetermined_combinations(posterior),
        "forecasts": [{"name": name} | _statistics(own) for name, own in forecasts],
    }
