"""The price of safety: the least cost for each risk, near a design."""

from typing import TYPE_CHECKING

import numpy as np

from gas._aims.design.answer import DesignRecord
from gas.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECADES = 3  # of risk that are shown below the design's


def price_of_safety(design: DesignRecord, *, ax: "Axes") -> "Axes":
    """Plot the fits' cheapest designs for other risks, and the design that was checked."""
    finding = design.finding
    allowed = design.question.risk
    assert allowed is not None
    low, high = finding.interval(0.95)
    least = min(high, allowed) / 10**_DECADES
    ax.plot(
        *finding.prices[finding.prices[:, 0] > least].T, "C0.-", label="best designs, by the fit"
    )
    risk, low = np.maximum([finding.risk, low], least)
    errors = [[risk - low], [max(high - risk, 0.0)]]
    ax.errorbar(risk, design.cost.value, xerr=errors, fmt="C3o", capsize=3, label="checked, 95%")
    ax.axvline(allowed, color="0.4", linewidth=1, linestyle=":", label="allowed")
    ax.set_xscale("log")
    ax.set_xlabel("risk")
    ax.set_ylabel(canvas.short_labels(design.cost.labels)[0], **canvas.LITERAL)
    canvas.set_title(ax, "the price of safety")
    canvas.add_legend(ax)
    return ax
