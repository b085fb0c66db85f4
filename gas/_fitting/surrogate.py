"""A polynomial chaos on the active directions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gas._base.errors import warn
from gas._base.text import percent, plural, table
from gas._base.values import per_output
from gas._fitting.chaos import PolynomialChaos, evaluate
from gas._kernels.marginals import MAX_SCORE
from gas._model.spaces import Space
from gas._subspace.subspace import Subspace, inputs_of

SHOWN_POINTS = 2000
_MOMENT_POINTS = 2**14


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A cheap stand-in for a model. Call it on points ``(n, d)`` in the user's units.

    Attributes
    ----------
    pce : PolynomialChaos
        The expansion in the active coordinates.
    subspace : Subspace
    mean, variance : float, or ndarray (k,) for k outputs
        Those of the surrogate under the law of the inputs. They are not those of `pce` if that
        is Legendre, since the active coordinates are not uniform, or if `analyze` chose a degree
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
    # Some runs for plots: coordinates (m, at least 2 if d allows) along the frame, values (m, k).
    _shown_w: np.ndarray
    _shown_y: np.ndarray
    # Beyond this radius, in the basis's own variables, the polynomial gives way to its tangent.
    _trust_radius: float = math.inf

    def __call__(self, x: Any) -> np.ndarray:
        """Predict at points `x` (n, d) in the user's units, giving (n,) or (n, k)."""
        return predict_rows(self, x, None)

    def __repr__(self) -> str:
        def each(values: Any, style: Any = "{:.6g}".format) -> str:
            return ", ".join(map(style, np.atleast_1d(values)))

        rows = [
            ("mean", each(self.mean)),
            ("variance", each(self.variance)),
            ("unexplained", f"{each(self.unexplained, percent)} of the model's variance"),
        ]
        return (
            f"Surrogate of degree {self.pce.degree} on "
            f"{plural(self.subspace.dim, 'direction')}, from {self.evaluations:,} runs\n"
            + table(rows)
        )


def predict_rows(surrogate: Surrogate, x: Any, lines: np.ndarray | None) -> np.ndarray:
    """Call `surrogate`. Messages name the `lines` of a file, if given, in place of rows."""
    inputs = inputs_of(surrogate.subspace)
    w = inputs.to_standard(x, lines) @ surrogate.subspace.basis
    seen, farthest = (np.abs(part).max(initial=0.0) for part in (shown_runs(surrogate)[0], w))
    if not inputs.standard.bounded and farthest > max(MAX_SCORE, 2 * seen):
        warn(
            f"a point lies {farthest:.3g} standard deviations out along an active direction, "
            "far beyond the runs, so its prediction is extrapolated; check its units"
        )
    return per_output(predict_active(surrogate, w), surrogate.pce.coefficients.ndim > 1)


def predict_active(surrogate: Surrogate, w: np.ndarray) -> np.ndarray:
    """The values (n, k) at active coordinates `w` (n, dim)."""
    return evaluate(surrogate.pce, w, surrogate._trust_radius)  # noqa: SLF001


def shown_runs(surrogate: Surrogate) -> tuple[np.ndarray, np.ndarray]:
    return surrogate._shown_w, surrogate._shown_y  # noqa: SLF001


def ridge_moments(
    profile: Callable, space: Space, basis: np.ndarray, n: int, seed: int, widen: float = 1.0
) -> np.ndarray:
    """The mean and variance (2, k) of a `profile`, from coordinates (n, dim) along `basis`."""
    w, weights = space.active_sample(basis, n, seed, widen)
    y = profile(np.hstack([w, -w]).T + space.centre * basis.sum(axis=0))
    weights = np.tile(weights / (2 * weights.sum()), 2)
    level = y[weights.argmax()]
    mean = level + np.einsum("n,nk->k", weights, y - level)
    return np.array([mean, np.einsum("n,nk->k", weights, (y - mean) ** 2)])


def moments(pce: PolynomialChaos, subspace: Subspace, radius: float, seed: int) -> tuple[Any, Any]:
    """The mean and variance under the law of the inputs, of an expansion with a trust `radius`."""
    space, several = inputs_of(subspace).standard, pce.coefficients.ndim > 1
    if not space.bounded and radius == math.inf:
        return pce.mean, pce.variance
    widen = 1 + 1 / subspace.dim  # the variance may lie in the tails
    mean, variance = ridge_moments(
        lambda w: evaluate(pce, w, radius), space, subspace.basis, _MOMENT_POINTS, seed, widen
    )
    return per_output(mean, several), per_output(variance, several)
