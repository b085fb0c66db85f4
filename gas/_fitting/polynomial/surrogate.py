"""The surrogate: a polynomial chaos in the active coordinates, as in the paper.

This module evaluates a fitted surrogate, and finds its mean and variance. With normal inputs those
can be read off the coefficients. Otherwise the basis is not orthonormal under the distribution of
the active coordinates, and they come from quadrature.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gas._base.curves import MANY_OUTPUTS, principal_axes
from gas._base.errors import warn
from gas._base.records import Wrapper, wrapper_of
from gas._base.text import each_or_range, percent, plural, table
from gas._base.values import per_output
from gas._fitting.polynomial.chaos import PolynomialChaos, evaluate
from gas._inputs.inputs import Inputs
from gas._kernels.marginals import MAX_SCORE
from gas._subspace.subspace import Subspace, SubspaceRecord, active_coordinates

SHOWN_POINTS = 2000
_MOMENT_POINTS = 2**14
_CHEAP_INPUTS = 16  # up to so many, a polynomial of high degree in a box gets four times the points
_DRAWN_NUMBERS = 2**22  # points times inputs, if whole points must be drawn


def shown_count(outputs: int) -> int:
    """How many runs are kept for plots."""
    return int(np.clip(2**22 // outputs, 64, SHOWN_POINTS))


@dataclass(frozen=True, eq=False)
class SurrogateRecord:
    """The internal form of a `Surrogate`, which documents the public fields."""

    pce: PolynomialChaos
    subspace: SubspaceRecord
    mean: Any
    variance: Any
    unexplained: Any
    evaluations: int
    # Some runs for plots: coordinates (m, at least 2 if d allows) along the frame, values (m, k).
    shown_w: np.ndarray
    shown_y: np.ndarray
    # Beyond this radius in the variables of the basis, the polynomial is replaced by its tangent.
    trust_radius: float = math.inf


@wrapper_of(SurrogateRecord)
class Surrogate(Wrapper[SurrogateRecord]):
    """A polynomial approximation of a model. Call it on points ``(n, d)`` in the user's units.

    Attributes
    ----------
    pce : PolynomialChaos
        The expansion in the active coordinates.
    subspace : Subspace
    mean, variance : float, or ndarray (k,) for k outputs
        Of the surrogate, under the distribution of the inputs. They differ from those of `pce` if
        it is Legendre, since the active coordinates are not uniform, or if `analyze` chose a degree
        so high that the surrogate follows its tangent beyond the data.
    unexplained : float or ndarray (k,)
        E[(surrogate − f)²] / Var f, estimated out of sample. Noise in the model counts towards it.
    evaluations : int
        The model runs that it was fitted to.
    """

    pce: PolynomialChaos
    subspace: Subspace
    mean: Any
    variance: Any
    unexplained: Any
    evaluations: int

    def __call__(self, x: Any) -> np.ndarray:
        """Predict at points `x` (n, d) in the user's units, giving (n,) or (n, k)."""
        return predict_rows(self._record, x, None)

    def __repr__(self) -> str:
        rows = [
            ("mean", each_or_range(self.mean, "{:.6g}".format)),
            ("variance", each_or_range(self.variance, "{:.6g}".format)),
            ("unexplained", f"{each_or_range(self.unexplained, percent)} of the model's variance"),
        ]
        return (
            f"Surrogate of degree {self.pce.degree} on "
            f"{plural(self.subspace.dim, 'direction')}, from {self.evaluations:,} runs\n"
            + table(rows)
        )


def predict_rows(surrogate: SurrogateRecord, x: Any, lines: np.ndarray | None) -> np.ndarray:
    """Call `surrogate`. Messages name the `lines` of a file, if given, in place of rows."""
    inputs = surrogate.subspace.inputs
    w = active_coordinates(surrogate.subspace, x, lines)
    extent, farthest = (np.abs(part).max(initial=0.0) for part in (surrogate.shown_w, w))
    if not inputs.standard.bounded and farthest > max(MAX_SCORE, 2 * extent):
        warn(
            f"a point lies {farthest:.3g} standard deviations out along an active direction, "
            "far beyond the runs, so its prediction is extrapolated; check its units"
        )
    return per_output(predict_active(surrogate, w), surrogate.pce.coefficients.ndim > 1)


def predict_active(surrogate: SurrogateRecord, w: np.ndarray) -> np.ndarray:
    """The values (n, k) at active coordinates `w` (n, dim)."""
    return evaluate(surrogate.pce, w, surrogate.trust_radius)


def ridge_moments(
    profile: Callable, inputs: Inputs, basis: np.ndarray, n: int, seed: int, widen: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (k,) and covariance (k, k) of a ridge function, by quadrature on about 2n points.

    `profile` maps coordinates (n, dim) along `basis` (d, dim) to values (n, k). Normal coordinates
    are sampled `widen` times as widely, and weighted.
    """
    space = inputs.standard
    if inputs.varying.discrete:
        n = min(2 * n, 1 << (_DRAWN_NUMBERS // inputs.d).bit_length())
        z = inputs.at_level_medians(space.draw(n, inputs.d, seed))
        w = z @ basis
        weights = np.ones(n)
    else:
        w, weights = space.active_sample(basis, n, seed, widen)  # then add their mirror images
        w = np.hstack([w, -w]).T + space.centre * basis.sum(axis=0)
        weights = np.tile(weights, 2)
    y = profile(w)
    weights = weights / weights.sum()
    level = y[weights.argmax()]  # averaging differences keeps a constant exact
    mean = level + weights @ (y - level)
    return mean, ((y - mean).T * weights) @ (y - mean)


def moments(
    pce: PolynomialChaos, subspace: SubspaceRecord, radius: float, seed: int
) -> tuple[Any, Any]:
    """The mean and variance of `pce`, with its trust `radius`, under the inputs' distribution."""
    inputs = subspace.inputs
    several = pce.coefficients.ndim > 1
    if not (inputs.standard.bounded or inputs.varying.discrete) and radius == math.inf:
        return pce.mean, pce.variance
    widen = 1 + 1 / subspace.dim  # the variance may lie in the tails
    terms = pce.coefficients.reshape(len(pce.exponents), -1)
    mixing = None
    if terms.shape[1] > MANY_OUTPUTS and len(terms) > 1:
        # Many outputs are linear combinations of at most P polynomials, so integrate only those.
        sizes = np.abs(terms[1:]).max(axis=0)
        scaled = terms[1:] / np.where(sizes > 0, sizes, 1.0)
        axes = principal_axes(scaled, len(terms))
        few = np.vstack([0 * axes[0], scaled @ axes])
        pce = replace(pce, coefficients=few)
        mixing = axes * sizes[:, None]
    rough = inputs.standard.bounded and radius < math.inf and inputs.d <= _CHEAP_INPUTS
    n = 4 * _MOMENT_POINTS if rough else _MOMENT_POINTS
    mean, covariance = ridge_moments(
        lambda w: evaluate(pce, w, radius), inputs, subspace.basis, n, seed, widen
    )
    variance = np.diag(covariance).copy()
    if mixing is not None:
        mean = terms[0] + mixing @ mean
        variance = ((mixing @ covariance) * mixing).sum(axis=1)
    return per_output(mean, several), per_output(variance, several)
