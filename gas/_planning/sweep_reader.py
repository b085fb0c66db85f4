"""The paper's B and Γ, from the values at the points of a planned sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gas._base.algebra.reflections import DENSE_INPUTS
from gas._base.curves import COMPONENTS, MANY_OUTPUTS, principal_axes
from gas._base.values import spread, varies
from gas._inputs.inputs import Inputs
from gas._planning.designs import SweepDesign
from gas._subspace.quotients import measured_gammas, tally_values
from gas._subspace.subspace import Survey


class SweepReader(NamedTuple):
    """Reads the sweeps of one analysis, so that all of them weigh its outputs alike."""

    inputs: Inputs
    outputs: tuple[str, ...] | None
    reference: Callable[[], np.ndarray]  # gives values (n, k) by whose spread many are scaled
    whole_sweeps: bool = False  # as for a `History`

    def reduced(self, values: np.ndarray, scales: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """A sweep's `values` and the outputs' `scales`, or principal components of many outputs.

        An orthogonal change of the scaled outputs leaves Ĉ as it is.
        """
        ran = ~np.isnan(values[:, 0])
        if self.whole_sweeps or values.shape[1] <= MANY_OUTPUTS or not ran.any():
            return values, scales
        first = self.reference()
        unit = (values - values[ran].mean(axis=0)) / np.where(varies(first), spread(first), np.inf)
        scores = unit @ principal_axes(unit[ran], COMPONENTS)
        return scores, np.ones(scores.shape[1])

    def survey(self, design: SweepDesign, values: np.ndarray) -> Survey:
        """The paper's B, from a sweep along the inputs' own axes."""
        layout = design.layout(self.inputs)
        dense = self.whole_sweeps or self.inputs.d <= DENSE_INPUTS
        quotients = tally_values(layout, *self.reduced(values, None), matrix=dense)
        return Survey.of(quotients, "shifted-sobol", self.outputs)

    def gammas(self, survey: Survey, design: SweepDesign, values: np.ndarray) -> np.ndarray | None:
        """Γ (d,) along the frame of a sweep with full steps, scaled as the `survey`."""
        return measured_gammas(design.layout(self.inputs), *self.reduced(values, survey.scales))
