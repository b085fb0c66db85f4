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
from gas._fitting.polynomial.surrogate import SurrogateRecord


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

    def variances(self, u: np.ndarray, blocks: np.ndarray, m: int, new: np.ndarray) -> Variances:
        """Equal everywhere, since the penalties that would tell them apart are not kept."""
        return Variances(np.ones(m), np.ones(new.shape[1]), np.inf)


def surrogate_candidate(
    runs: TrainingData, surrogate: SurrogateRecord, output: int, mean_square: float
) -> Candidate:
    """One `output` of the surrogate, with its residuals scaled to a held-out `mean_square`."""
    pce = surrogate.pce
    basis = surrogate.subspace.basis
    no_inputs = np.zeros(0, int)
    pce = replace(pce, coefficients=pce.coefficients.reshape(len(pce.exponents), -1)[:, [output]])
    ones = np.ones((basis.shape[1], 1))
    coordinates = Coordinates(no_inputs, no_inputs, np.zeros(0), basis, 0 * ones, ones, np.inf)
    identity = Link(0.0, np.zeros((1, 1)), np.ones((1, 1)), np.array([[[-np.inf]], [[np.inf]]]))
    member = Member(coordinates, RidgePolynomial(pce, surrogate.trust_radius), identity)

    y = runs.observed[[output]]
    residuals = y - member.function(coordinates(runs.points.part(slice(y.shape[1]))))
    fitted = np.average(residuals[0] ** 2, weights=runs.weights) + 1e-300
    held_out = y - residuals * max(mean_square / fitted, 1.0) ** 0.5
    return Candidate(member, held_out, 1.0, np.zeros((1, len(runs.quadrature_weights))))
