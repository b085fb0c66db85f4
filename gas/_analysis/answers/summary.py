"""What a summary says of each output: its mean and spread, its drivers, and the fits' errors."""

import numpy as np

from gas._analysis.answers.answers import deviation_ends, margins
from gas._analysis.answers.distribution import OutputDistribution
from gas._analysis.answers.indices import SobolIndices, ranked, sobol_indices
from gas._analysis.predictor import (
    PredictorRecord,
    evaluate_predictor,
    points_of,
    power_of_two,
    sketch,
)
from gas._base.curves import is_curve, output_shares
from gas._base.text import percent, with_error, with_interval
from gas._base.values import spread, varies
from gas._fitting.estimate import Estimate
from gas._fitting.polynomial.surrogate import SurrogateRecord

Rows = list[tuple[str, str]]

SHOWN_OUTPUTS = 12
RANGE = (0.05, 0.95)
_TYPICAL_POINTS, _TYPICAL_NUMBERS = (128, 4096), 2**23  # which bound a curve's band to 100 MB
_DRIVERS, _NEGLIGIBLE = 5, 0.02  # inputs that are named, unless under this share of the first


def can_answer(predictor: PredictorRecord | None) -> bool:
    return predictor is not None and bool(predictor.held_out)


def usual_indices(predictor: PredictorRecord | None) -> SobolIndices | None:
    """Those of the default groups, if there are any to be had. For a long curve, see `sketch`."""
    if predictor is None or not can_answer(predictor) or not predictor.held_out[0].has_distribution:
        return None
    return sobol_indices(sketch(predictor)[0], None, 0.95)


def _deviations(surrogate: SurrogateRecord) -> np.ndarray:
    return spread(y := surrogate.shown_y) * varies(y)


def curve_shares(surrogate: SurrogateRecord) -> np.ndarray:
    """Each output's part (k,) in the whole."""
    return output_shares(surrogate.subspace.outputs or (), _deviations(surrogate))


def typical_curves(
    surrogate: SurrogateRecord, predictor: PredictorRecord | None
) -> tuple[np.ndarray, str]:
    """Equally likely outputs (n, k), and words for what they are if they are only a few runs."""
    records = predictor.held_out if predictor is not None else ()
    if (
        predictor is None
        or len(records) != 1
        or not (records[0].has_distribution and records[0].ran.all())
    ):
        return (y := surrogate.shown_y), f" among {len(y):,} runs"
    held, inputs = records[0], surrogate.subspace.inputs
    n = power_of_two(np.clip(_TYPICAL_NUMBERS / max(len(held.y), inputs.d), *_TYPICAL_POINTS))
    points = points_of(inputs, inputs.standard.draw(n, inputs.d, held.seed))
    y = evaluate_predictor(predictor, points)
    runs = np.searchsorted(np.cumsum(held.weights), (np.arange(n) + 0.5) / n)
    y[held.outputs] += held.y[:, runs] - held.predicted[:, runs]  # noise, and what the fit misses
    return y.T, ""


def _mean(mean: Estimate, i: int) -> str:
    value, error, low, high = (
        np.atleast_1d(part)[i] for part in (mean.value, mean.standard_error, *mean.interval())
    )
    text = with_error(value, error)
    digits = max(sum(map(str.isdigit, text.split()[0].split("e")[0].lstrip("-0."))), 3)
    return f"{text}  (95%: {low:.{digits}g} to {high:.{digits}g})"


def _range(margin: OutputDistribution, deviation: float) -> str:
    low, high = (margin.quantile(level)[0] for level in RANGE)
    digits = min(3 + int(np.log10(1 + max(abs(low), abs(high)) / (deviation or np.inf))), 15)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _drivers(indices: SobolIndices, i: int) -> str:
    names, total, first = ranked(indices, i)
    sizes = np.maximum(total, first)[:, 0]  # a correlated input may have no total index
    kind = "total" if (total[:, 0] == sizes).all() else "the larger"
    count = int((sizes > _NEGLIGIBLE * sizes[0]).sum())
    shown = [f"{names[j]} {percent(sizes[j])}" for j in range(min(count, _DRIVERS))]
    more = f" and {count - _DRIVERS:,} more" * (count > _DRIVERS)
    return f"{', '.join(shown)}{more}  ({kind} Sobol' indices)" if count else "no input"


def _curve_rows(
    mean: Estimate, surrogate: SurrogateRecord, predictor: PredictorRecord | None
) -> Rows:
    names, shares = surrogate.subspace.outputs or (), curve_shares(surrogate)

    def extremes(values: np.ndarray) -> str:
        low, high = values.argmin(), values.argmax()
        return f"from {values[low]:.4g} at {names[low]} to {values[high]:.4g} at {names[high]}"

    typical, among = typical_curves(surrogate, predictor)
    rows = [
        ("outputs", f"{len(names):,}, from {names[0]} to {names[-1]}"),
        ("mean", f"{extremes(mean.value)}, each ± {mean.standard_error.max():.2g} or less"),
        ("std", extremes(spread(typical) * varies(typical)) + among),
    ]
    if (indices := usual_indices(predictor)) is not None and indices.overall is not None:
        rows.append(("drivers", _drivers(indices.overall, 0)))
    left = percent(surrogate.unexplained @ shares)
    if predictor is None:
        return [*rows, ("unexplained", f"{left} of the variance")]
    own, worst = percent(predictor.unexplained @ shares), predictor.unexplained.argmax()
    rows.append(("unexplained", f"{own} of the variance by the predictor, {left} by the surrogate"))
    return [
        *rows,
        (
            "worst output",
            f"{names[worst]}, with {percent(predictor.unexplained[worst])} unexplained",
        ),
    ]


def output_rows(
    mean: Estimate, surrogate: SurrogateRecord, predictor: PredictorRecord | None
) -> Rows:
    """The rows for a curve, or else for the first outputs."""
    outputs, rows = surrogate.subspace.outputs, []
    if is_curve(outputs):
        return _curve_rows(mean, surrogate, predictor)
    each = margins(predictor) if predictor is not None and can_answer(predictor) else []
    indices = usual_indices(predictor)
    for i, error in enumerate(np.atleast_1d(surrogate.unexplained)[:SHOWN_OUTPUTS]):
        of, left = f" of {outputs[i]}" if outputs else "", f"{percent(error)} of the variance"
        rows.append((f"mean{of}", _mean(mean, i)))
        if each:
            found = each[i].deviation()
            rows.append((f"std{of}", with_interval(found[0], *deviation_ends(*found, 0.95))))
            rows.append((f"5% to 95%{of}", _range(each[i], found[0])))
        if indices is not None:
            rows.append((f"drivers{of}", _drivers(indices, i)))
        if predictor is not None:
            own = percent(np.atleast_1d(predictor.unexplained)[i])
            left = f"{own} of the variance by the predictor, {percent(error)} by the surrogate"
        rows.append((f"unexplained{of}", left))
    more = len(outputs or ()) - SHOWN_OUTPUTS
    return rows + [("...", f"and {more:,} more outputs")] * (more > 0)
