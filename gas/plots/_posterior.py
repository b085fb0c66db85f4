"""Plots of a posterior: the fit to the measurements, each input, and the strongest pairs."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from gas._calibration.posterior_record import PosteriorRecord
from gas._calibration.summary import LEVELS, correlated_scores, narrowing
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_A_ROW = 3
_SHOWN_INPUTS = 20
_SHOWN_DRAWS = 1500
_NAMED_TICKS = 12


def fitted_band(posterior: PosteriorRecord, key: str, *, ax: "Axes") -> "Axes":
    """Plot the measurements of one `key` against the model's 95% band, and that with noise."""
    measurements = posterior.measurements
    rows = measurements.keys[key]
    draws = posterior.forecasts.draws
    outputs = measurements.outputs[rows]
    middle, low, high = np.quantile(draws.values[outputs] + draws.errors[outputs], LEVELS, axis=1)
    noise = special.ndtri(LEVELS[2]) * posterior.deviations[rows]
    noise_below = -middle * np.expm1(-noise) if measurements.relative else noise
    noise_above = middle * np.expm1(noise) if measurements.relative else noise
    outer = (
        middle - np.hypot(middle - low, noise_below),
        middle + np.hypot(high - middle, noise_above),
    )
    places = outputs - outputs[0]
    is_curve = len(rows) > _NAMED_TICKS
    for ends, alpha, label in ((outer, 0.15, "with noise"), ((low, high), 0.5, "model, 95%")):
        style: dict[str, Any] = {"color": "C0", "alpha": alpha, "label": label}
        if is_curve:
            ax.fill_between(places, *ends, linewidth=0, **style)
        else:
            ax.vlines(places, *ends, linewidth=8, **style)
    values = measurements.values[:, rows]
    ax.scatter(np.resize(places, values.size), values.ravel(), 9, "C3", label="measured", zorder=3)
    ticks = np.linspace(0, len(rows) - 1, 4 if is_curve else len(rows)).astype(int)
    names = canvas.short_labels([measurements.names[row] for row in rows[ticks]])
    ax.set_xticks(places[ticks], names, rotation=0 if len(ticks) < 5 else 60, **canvas.LITERAL)
    canvas.set_title(ax, f"the fit to {key or 'the measurements'}")
    canvas.add_legend(ax)
    return ax


def against_priors(posterior: PosteriorRecord, *, ax: "Axes") -> "Axes":
    """Plot each input's 95% interval within its prior's, on the scale of the prior's quantiles."""
    shown = np.sort(np.argsort(narrowing(posterior))[:_SHOWN_INPUTS])
    scores = np.quantile(correlated_scores(posterior)[:, shown], LEVELS, axis=0)
    middle, low, high = 100 * special.ndtr(scores)
    places = np.arange(len(shown))
    ax.barh(places, 95, 0.7, left=2.5, color="0.88", label="prior")
    ax.hlines(places, low, high, "C0", linewidth=5, label="posterior")
    ax.plot(middle, places, "k|")
    names = canvas.short_labels([posterior.inputs.varying.names[j] for j in shown])
    ax.set_yticks(places, names, **canvas.LITERAL)
    ax.set_ylim(len(shown) - 0.5, -0.6 - len(shown) / 7)
    ax.set_xlabel("percentile of the prior")
    canvas.set_title(ax, "95% intervals of the inputs")
    canvas.add_legend(ax, loc="upper center", ncols=2)
    return ax


def pair(posterior: PosteriorRecord, first: int, second: int, *, ax: "Axes") -> "Axes":
    """Plot the draws of two inputs against each other."""
    inputs = posterior.inputs.varying
    x = posterior.points.x[[first, second]]
    ax.scatter(x[0, :_SHOWN_DRAWS], x[1, :_SHOWN_DRAWS], 4, "C0", alpha=0.4, linewidths=0)
    for axis, j in ((ax.xaxis, first), (ax.yaxis, second)):
        axis.set_label_text(canvas.short_labels([inputs.names[j]])[0], **canvas.LITERAL)
        if words := inputs.words.get(j):
            axis.set_ticks(range(len(words)), canvas.short_labels(words), **canvas.LITERAL)
    correlation = np.corrcoef(correlated_scores(posterior)[:, [first, second]].T)[0, 1]
    canvas.set_title(ax, f"correlation {correlation:.2f}")
    return ax


def posterior_panels(posterior: PosteriorRecord) -> list[list[Callable[..., Any]]]:
    """A row with the largest sets of measurements and the inputs, and a row of pairs."""
    keys = posterior.measurements.keys
    largest = sorted(keys, key=lambda key: -len(keys[key]))[:_IN_A_ROW]
    fits = [partial(fitted_band, posterior, key) for key in largest]
    rows: list[list[Callable[..., Any]]] = [[*fits, partial(against_priors, posterior)]]
    firsts, seconds = np.triu_indices(posterior.inputs.varying.d, 1)
    if len(firsts):
        sizes = np.abs(np.corrcoef(correlated_scores(posterior).T))[firsts, seconds]
        strongest = np.argsort(-sizes)[:_IN_A_ROW]
        rows.append([partial(pair, posterior, firsts[i], seconds[i]) for i in strongest])
    return rows
