"""The surrogate itself, as a member of the predictor.

The stack usually takes the surrogate's terms and fits them again, since that fit can be validated
in closed form. But a surrogate of high degree, as for a kink, owes its accuracy to penalties that
the new fit lacks. It then joins the stack unchanged, with the error that its own folds found.
"""

from dataclasses import dataclass, replace

import numpy as np

from gas._fitting.ensemble.coordinates import Coordinates
from gas._fitting.ensemble.members import Link, Member, Variances
from gas._fitting.ensemble.views import Candidate, TrainingData
from gas._fitting.polynomial.chaos import PolynomialChaos, evaluate


@dataclass(frozen=True, eq=False)
class RidgePolynomial:
    """A polynomial in the active coordinates. It follows the `MemberFunction` protocol."""

    pce: PolynomialChaos
    trust_radius: float

    @property
    def cost(self) -> float:
        return 150.0 + 2.0 * self.pce.coefficients.size

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return evaluate(self.pce, u.T, self.trust_radius).T

    def selected(self, outputs: np.ndarray) -> "RidgePolynomial":
        coefficients = self.pce.coefficients.reshape(len(self.pce.exponents), -1)
        return replace(self, pce=replace(self.pce, coefficients=coefficients[:, outputs]))

    def variances(self, u: np.ndarray, blocks: np.ndarray, m: int, new: np.ndarray) -> Variances:
        """Equal everywhere, since the penalties that would tell them apart are not kept."""
        return Variances(np.ones(m), np.ones(new.shape[1]), np.inf)


def surrogate_candidate(
    runs: TrainingData, basis: np.ndarray, polynomial: RidgePolynomial, mean_square: float
) -> Candidate:
    """The `polynomial` of one output, with its residuals scaled to a held-out `mean_square`."""
    no_inputs = np.zeros(0, int)
    ones = np.ones((basis.shape[1], 1))
    coordinates = Coordinates(no_inputs, no_inputs, np.zeros(0), basis, 0 * ones, ones, np.inf)
    identity = Link(0.0, np.zeros((1, 1)), np.ones((1, 1)), np.array([[[-np.inf]], [[np.inf]]]))
    member = Member(coordinates, polynomial, identity)

    y = runs.observed
    residuals = y - member.function(coordinates(runs.points.part(slice(y.shape[1]))))
    fitted = np.average(residuals[0] ** 2, weights=runs.weights) + 1e-300
    held_out = y - residuals * max(mean_square / fitted, 1.0) ** 0.5
    return Candidate(member, held_out, 1.0, np.zeros((1, len(runs.quadrature_weights))))
