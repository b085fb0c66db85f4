"""A fitted ridge function as the parts of a surrogate, in the user's units."""

from typing import NamedTuple

import numpy as np

from gas._fitting.polynomial.chaos import PolynomialChaos, chaos_from_coefficients
from gas._fitting.ridge.data import Scaling
from gas._fitting.ridge.ridge import Ridge


class ReducedFit(NamedTuple):
    """The parts of a surrogate that a fit decides, and the held-out errors of the search."""

    pce: PolynomialChaos
    trust_radius: float
    unexplained: np.ndarray  # (k,)
    errors_by_dim: np.ndarray  # (dimensions tried, k)
    evaluations: int
    shown_w: np.ndarray
    shown_y: np.ndarray


def as_chaos(
    ridge: Ridge, scaling: Scaling, errors: np.ndarray, several: object
) -> PolynomialChaos:
    """The polynomial in the standard active coordinates, with the held-out `errors` (k,)."""
    coefficients = scaling.outputs(ridge.refined_coefficients().T)
    bounds = None
    coefficients[0] += scaling.level
    if ridge.data.family == "legendre":
        middle = (scaling.centre @ ridge.directions)[:, None]
        bounds = middle + scaling.deviation * (ridge.centre + ridge.half * [-1.0, 1.0])
    return chaos_from_coefficients(coefficients, errors, ridge.dim, ridge.degree, bounds, several)
