"""Plots of aimed runs: where they went, and how the answer settled."""

from typing import TYPE_CHECKING

import numpy as np

from gas._aims.aim import Aim
from gas._answers.tail import Tail
from gas._study.result import Analysis
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_RUNS = 5000  # the last ones


def aimed_runs(result: Analysis, aim: Aim, *, ax: "Axes") -> "Axes":
    """Plot the runs in order, against the limit or with the best value so far."""
    record = canvas.analysis_of(result)
    canvas.set_title(
        ax, f"the runs for the {aim.label(record.subspace.outputs)}".replace("the P", "P")
    )
    ax.set_xlabel("run")
    (name,) = canvas.short_labels([aim.values_name(record.subspace.outputs)])
    ax.set_ylabel(name, **canvas.LITERAL)
    if record.runs is None:
        canvas.remark(ax, "the runs were too many to keep")
        return ax
    y = aim.values(record.runs.values[~record.runs.has_role("outside")])
    numbers = np.arange(1, len(y) + 1)
    shown = slice(-_SHOWN_RUNS, None)
    ax.scatter(numbers[shown], y[shown], canvas.marker_area(len(y)) / 2, "C0", linewidths=0)
    best = aim.best_so_far(y)
    if best is not None:
        ax.step(numbers[shown], best[shown], "C3", where="post", label="best so far")
    for tail in record.tails:
        ends = [tail.forecast.event.above, tail.forecast.event.below] if tail.aim == aim else []
        for i, limit in enumerate(filter(np.isfinite, ends)):
            ax.axhline(limit, color="C3", linewidth=1, label=None if i else "limit")
            # A wide sample can have far values, which would hide the runs near the limit.
            reach = 3 * np.nanquantile(np.abs(y - limit), 0.8)
            if 0 < reach < np.nanmax(np.abs(y - limit)) and not np.isfinite(ends).all():
                ax.set_ylim(
                    max(limit - reach, ax.get_ylim()[0]), min(limit + reach, ax.get_ylim()[1])
                )
    if ax.get_legend_handles_labels()[0]:
        canvas.add_legend(ax)
    return ax


def convergence(result: Analysis, tail: Tail, *, ax: "Axes") -> "Axes":
    """Plot the predictor's estimate before each round, and then the checked one."""
    record = canvas.analysis_of(result)
    runs, value, low, high = tail.rounds.T
    total = (
        record.evaluations if record.runs is None else int((~record.runs.has_role("outside")).sum())
    )
    ax.set_ylabel(tail.aim.tail_names(tail)[0])
    ax.set_xlabel("runs")
    canvas.set_title(ax, "the estimate, round by round")
    if not tail.value:
        canvas.remark(ax, "the limit was not reached")
        return ax
    ax.fill_between(runs, low, high, color="C0", alpha=0.25, linewidth=0, label="predictor ± 2 sd")
    ax.plot(runs, value, "C0.-", label="predictor")
    errors = np.abs(np.array(tail.interval(0.95))[:, None] - tail.value)
    ax.errorbar(total, tail.value, errors, fmt="o", color="C3", capsize=3, label="checked, 95%")
    ax.set_yscale("log", nonpositive="clip")
    ax.set_ylim(max(ax.get_ylim()[0], tail.value / 100), min(ax.get_ylim()[1], tail.value * 100))
    canvas.add_legend(ax)
    return ax
