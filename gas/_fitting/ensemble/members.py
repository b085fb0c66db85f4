"""A fitted member of the predictor: ``link(function(coordinates(points)))``.

To add a kind of member, write a module with a frozen dataclass that follows `MemberFunction`, and a
search that fits it in a `View` and returns ``view.candidate(...)``. Then call that search from
`Fitter.candidates`, and give the class a stored name.
"""

from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import special

from gas._fitting.ensemble.coordinates import Coordinates
from gas._kernels.fitting.packed import MAX_LOGARITHM

Transform = Literal["none", "log", "logit"]  # of the outputs, which a `Link` undoes


class Variances(NamedTuple):
    """Predictive variances, in a unit of the member's choice, since only their ratios are used."""

    held_out: np.ndarray  # (m,): at the first runs, each left out of the fit
    new: np.ndarray  # (p,): at other points
    prior: float  # what `new` tends to far from all runs; infinite if it grows without bound


class MemberFunction(Protocol):
    """A regression function from q coordinates to k standardised outputs."""

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds per point. It is a formula, not a timing, so results repeat."""

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Predict (k, m) at coordinates `u` (q, m)."""

    def variances(self, u: np.ndarray, blocks: np.ndarray, m: int, new: np.ndarray) -> Variances:
        """The variances at the first `m` of the runs `u` (q, n), and at points `new` (q, p)."""


@dataclass(frozen=True, eq=False)
class Link:
    """The map from standardised values t to outputs: ``level + scale * t``, or a function of it.

    The function is an exponential for outputs of one sign, or the logistic for those in (0, 1).
    """

    sign: float  # of the outputs if they are exponentials, and otherwise 0
    level: np.ndarray  # (k, 1)
    scale: np.ndarray  # (k, 1)
    limits: np.ndarray  # (2, k, 1): t is first clipped to this range
    logistic: bool = False

    def __call__(self, t: np.ndarray) -> np.ndarray:
        values = self.level + self.scale * np.clip(t, *self.limits)
        if self.logistic:
            return special.expit(values)
        return self.sign * np.exp(np.minimum(values, MAX_LOGARITHM)) if self.sign else values

    def slope(self, t: np.ndarray) -> np.ndarray:
        """The size of the derivative at `t` (k, n), as it would be without the clipping."""
        if self.logistic:
            return self.scale * self(t) * (1 - self(t))
        return self.scale * (np.abs(self(t)) if self.sign else 1.0)

    @property
    def transform(self) -> Transform:
        return "logit" if self.logistic else "log" if self.sign else "none"


Function = TypeVar("Function", bound=MemberFunction, covariant=True)


@dataclass(frozen=True, eq=False)
class Member(Generic[Function]):
    """A regression function, with the transforms of its inputs and outputs."""

    coordinates: Coordinates
    function: Function
    link: Link
