"""The rows of a printed analysis that describe the outputs.

Each of a few outputs gets its mean, standard deviation, range, leading inputs and unexplained
variance. A curve gets one set of rows for all of its points together.
"""

import numpy as np

from gas._answers.answer import RANGE, SHOWN_OUTPUTS
from gas._answers.answers import output_distributions
from gas._answers.band import Band
from gas._answers.indices import SobolIndices, ranked, sobol_indices
from gas._base.curves import is_curve, output_shares
from gas._base.text import Rows, percent, supported_digits, with_error, with_interval
from gas._base.values import spread, varies
from gas._fitting.estimate import Estimate
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._fitting.predictor import (
    PredictorRecord,
    can_answer,
    evaluate_predictor,
    thinned_predictor,
)
from gas._fitting.quadrature import power_of_two

# A curve's band comes from a number of points in this range, with at most so many numbers: 100 MB.
_TYPICAL_POINTS = (128, 4096)
_TYPICAL_NUMBERS = 2**23
_DRIVERS = 5  # the most inputs that are named
_NEGLIGIBLE = 0.02  # an input with less than this share of the largest index is not named
_NOISE_OR_MISFIT = 0.1  # of the variance: if more could be either, indices are shown as ranges


def default_indices(predictor: PredictorRecord | None) -> SobolIndices | None:
    """The indices of the default groups, or None if unavailable. A long curve is thinned first."""
    if not can_answer(predictor) or not predictor.held_out[0].has_distribution:
        return None
    return sobol_indices(thinned_predictor(predictor)[0], None, 0.95)


def _deviations(y: np.ndarray) -> np.ndarray:
    """The standard deviations (k,) of `y` (n, k), which are exactly 0 for constant outputs."""
    return spread(y) * varies(y)


def curve_shares(surrogate: SurrogateRecord) -> np.ndarray:
    """The weight (k,) of each output in a figure for the whole curve."""
    return output_shares(surrogate.subspace.outputs or (), _deviations(surrogate.shown_y))


def typical_curves(
    surrogate: SurrogateRecord, predictor: PredictorRecord | None
) -> tuple[np.ndarray, str]:
    """A sample (n, k) of the outputs, and a remark to print if the sample is only the runs."""
    held_out = predictor.held_out if predictor is not None else ()
    complete = len(held_out) == 1 and held_out[0].has_distribution and held_out[0].ran.all()
    if predictor is None or not complete:
        return surrogate.shown_y, f" among {len(surrogate.shown_y):,} runs"
    held = held_out[0]
    inputs = surrogate.subspace.inputs
    n = power_of_two(np.clip(_TYPICAL_NUMBERS / max(len(held.y), inputs.d), *_TYPICAL_POINTS))
    z = inputs.standard.draw(n, inputs.d, held.seed)
    y = evaluate_predictor(predictor, predictor.points(z))
    # Add resampled residuals, for the noise and for whatever the predictor misses.
    runs = np.searchsorted(np.cumsum(held.weights), (np.arange(n) + 0.5) / n)
    y[held.outputs] += held.y[:, runs] - held.predicted[:, runs]
    return y.T, ""


def _mean(mean: Estimate, i: int) -> str:
    """The mean of output i, with its interval to as many digits as the mean has."""
    parts = np.atleast_1d(mean.value, mean.standard_error, *mean.interval())
    value, error, low, high = (part[i] for part in parts)
    text = with_error(value, error)
    digits = supported_digits(value, error)
    return f"{text}  (95%: {low:.{digits}g} to {high:.{digits}g})"


def _range(band: Band, deviation: float) -> str:
    """The 5% and 95% quantiles, with enough digits to tell them apart."""
    low, high = (band.quantile(level)[0] for level in RANGE)
    digits = min(3 + int(np.log10(1 + max(abs(low), abs(high)) / (deviation or np.inf))), 15)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _doubts(predictor: PredictorRecord | None) -> np.ndarray:
    """The share (k,) of each output's variance that could be either noise or misfit."""
    assert predictor is not None
    return np.atleast_1d(predictor.unexplained) * (predictor.noisy is None)


def _drivers(indices: SobolIndices, i: int, doubt: float) -> str:
    """The inputs with the largest indices for output i.

    `doubt` is the share of the variance that could be either noise or the inputs' effect.
    """
    names, total, first = ranked(indices, i)
    sizes = np.maximum(total, first)[:, 0]  # a correlated input's total index can be the smaller
    kind = "total Sobol' indices"
    if (total[:, 0] < sizes).any():
        kind = "total Sobol' indices, or first-order where larger; group the correlated inputs"
    count = int((sizes > _NEGLIGIBLE * sizes[0]).sum())
    shown = [f"{names[j]} {percent(sizes[j])}" for j in range(min(count, _DRIVERS))]
    if doubt > _NOISE_OR_MISFIT:
        ends = np.maximum(total, first)[:, 1:]
        shown = [f"{names[j]} {' to '.join(map(percent, ends[j]))}" for j in range(len(shown))]
        kind += "; the lower ends hold if what is unexplained is noise"
    more = f" and {count - _DRIVERS:,} more" if count > _DRIVERS else ""
    if not count:
        return "no input" if doubt < 1 else "none that the runs show"
    return f"{', '.join(shown)}{more}  ({kind})"


def _curve_rows(
    mean: Estimate, surrogate: SurrogateRecord, predictor: PredictorRecord | None
) -> Rows:
    names = surrogate.subspace.outputs or ()
    shares = curve_shares(surrogate)

    def extremes(values: np.ndarray) -> str:
        low = values.argmin()
        high = values.argmax()
        return f"from {values[low]:.4g} at {names[low]} to {values[high]:.4g} at {names[high]}"

    typical, among = typical_curves(surrogate, predictor)
    rows = [
        ("outputs", f"{len(names):,}, from {names[0]} to {names[-1]}"),
        ("mean", f"{extremes(mean.value)}, each ± {mean.standard_error.max():.2g} or less"),
        ("std", extremes(_deviations(typical)) + among),
    ]
    if (indices := default_indices(predictor)) is not None and indices.overall is not None:
        rows.append(("drivers", _drivers(indices.overall, 0, (_doubts(predictor) @ shares).item())))
    if predictor is None:
        return rows
    errors = predictor.unexplained
    worst = predictor.unexplained.argmax()
    rows.append(("unexplained", f"{percent((errors @ shares).item())} of the variance"))
    return [*rows, ("worst output", f"{names[worst]}, with {percent(errors[worst])} unexplained")]


def output_rows(
    mean: Estimate, surrogate: SurrogateRecord, predictor: PredictorRecord | None
) -> Rows:
    """The rows for a curve, or else for the first outputs."""
    outputs = surrogate.subspace.outputs
    rows = []
    if is_curve(outputs):
        return _curve_rows(mean, surrogate, predictor)
    distributions = output_distributions(predictor) if can_answer(predictor) else []
    indices = default_indices(predictor)
    for i in range(min(len(outputs or "y"), SHOWN_OUTPUTS)):
        of = f" of {outputs[i]}" if outputs else ""
        rows.append((f"mean{of}", _mean(mean, i)))
        if (
            distributions
            and outputs
            and not (distributions[i].unit or distributions[i].unexplained)
        ):
            rows.append((f"std{of}", "0  (the same in every run of the sample)"))
            continue
        if distributions:
            std = distributions[i].deviation()
            rows.append((f"std{of}", with_interval(std.value, *std.interval(0.95))))
            rows.append((f"5% to 95%{of}", _range(Band(distributions[i]), std.value)))
        if indices is not None:
            rows.append((f"drivers{of}", _drivers(indices, i, _doubts(predictor)[i])))
        if predictor is not None:
            left = f"{percent(np.ravel(predictor.unexplained)[i])} of the variance"
            if distributions and (ends := distributions[i].unexplained_range()):
                left += f"  (a few runs decide it: {percent(ends[0])} to {percent(ends[1])})"
            rows.append((f"unexplained{of}", left))
    more = len(outputs or ()) - SHOWN_OUTPUTS
    return [*rows, ("...", f"and {more:,} more outputs")] if more > 0 else rows
