"""The probability of a rare event: a predictor's forecast, corrected by the runs that check it.

The checking runs are drawn with known probabilities, mostly where the predictor may have a point on
the wrong side of the limit. Each mistake counts with the probability that its run stands for
(Horvitz and Thompson 1952). So the corrected estimate is unbiased however poor the predictor is,
and the mistakes give its interval. See Auffray, Barbillon and Marin (arXiv:1105.0871).
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import special

from gas._answers.event import LEAST_PROBABILITY, Event
from gas._base.errors import Diagnostic
from gas._fitting.quadrature import student

if TYPE_CHECKING:
    from gas._aims.limits import LimitAim

_UNSETTLED = 1.5  # an upper end of the interval over the value, which is warned of
# The forecast serves other limits whose probability is within this factor of the aimed one. Its
# relative error there is taken to grow by the second number for each factor of e.
_NEARBY = 10.0
_DRIFT = 0.05
_UNSEEN = 0.005  # a relative error that a few dozen runs cannot show, even with no mistake (tuned)
_ALPHA = 0.025  # the chance that a 95% interval ends below the truth
_NODES = 4096


@dataclass(frozen=True, eq=False)
class Forecast:
    """What the predictor says of the rarer side of an aim's limit, before a round is run."""

    event: Event
    value: float
    error: float  # the standard error of the sum that gave the value
    low: float  # this and the next: the value if every prediction is off by two deviations
    high: float
    # The rest is set before the check only.
    margins: np.ndarray | None = None  # (m,), ascending
    curve: np.ndarray | None = None  # (m,): the probability of a margin below each of those
    drivers: np.ndarray | None = None  # (d,): each input's mean normal score in the event
    typical: np.ndarray | None = None  # (d,): and its median there, in the user's units
    expected: np.ndarray | None = None  # (n,): the predicted chance of the event at each run
    doubts: np.ndarray | None = None  # (n,): and that of a mistake, by the predictor's error
    weights: np.ndarray | None = None  # (n,): the probability that each run stands for


def whole_error(forecast: Forecast, value: float, of_mistakes: float) -> float:
    """The standard error of a checked `value`, given the part that is due to mistakes."""
    return math.hypot(of_mistakes, forecast.error, _UNSEEN * min(value, 1 - value))


def _corrected(forecast: Forecast, outcomes: np.ndarray, ran: np.ndarray) -> tuple[float, float]:
    """The probability and its standard error, given whether each checking run was in the event."""
    weights = forecast.weights
    doubts = forecast.doubts
    assert weights is not None and doubts is not None
    mistakes = outcomes - forecast.expected
    # A few mistakes give a poor variance. So it is at least what the predictor's errors imply,
    # scaled by the ratio of the mistakes that were made to those that were expected.
    ratio = ((mistakes[ran] ** 2).sum() + 1) / (doubts[ran].sum() + 1)
    variance = max(((weights * mistakes) ** 2).sum(), ratio * (weights**2 * doubts).sum())
    value = np.clip(forecast.value + (weights * mistakes).sum(), 0.0, 1.0)
    return float(value), whole_error(forecast, float(value), variance**0.5)


def _ends(value: np.ndarray | float, error: np.ndarray | float, level: float) -> np.ndarray:
    """An interval (2, ...) that reaches farther up than down, as that of a small count does."""
    half = student(level) * error
    skew = np.minimum(error / np.maximum(value, 1e-300), 1.0)
    return np.clip([value - half / (1 + skew), value + half * (1 + skew)], 0.0, 1.0)


def upper_end(value: float, error: float) -> float:
    """That of a 95% interval."""
    return float(_ends(value, error, 0.95)[1])


@dataclass(frozen=True, eq=False)
class Tail:
    """The checked probability of the rarer side of an `aim`'s limit."""

    aim: "LimitAim"
    forecast: Forecast
    value: float  # among the runs that succeed
    error: float
    rounds: np.ndarray  # (r, 4): the runs so far, and the forecast's value, low and high
    reached: bool  # whether any run was in the event
    # If runs failed: the value and the error if those near the limit count as in the event, and the
    # share of all inputs that fail.
    with_failures: tuple[float, float, float] | None = None

    @classmethod
    def checked(
        cls, aim: "LimitAim", forecast: Forecast, y: np.ndarray, rounds: np.ndarray, reached: bool,
        failing: float, sampled: int, tries: int = 1,
    ) -> Self:  # fmt: skip
        """From the checking runs' values `y` (n,), and the share `failing` of so many `sampled`.

        If checks are repeated until one succeeds, each of the `tries` is a further chance to do so
        by luck. So the interval widens (Bonferroni).
        """
        ran = ~np.isnan(y)
        inside = forecast.event.holds(y)
        value, error = (part / (1 - failing) for part in _corrected(forecast, inside, ran))
        # The share is uncertain, and so is the chance that a failure near the limit was missed.
        error = float(np.hypot(error, value * (failing / min(sampled, len(y))) ** 0.5))
        error *= float(special.ndtri(_ALPHA / tries) / special.ndtri(_ALPHA))
        other = (*_corrected(forecast, inside | ~ran, ran), failing)
        other_way = other if failing or not ran.all() else None
        return cls(aim, forecast, min(value, 1.0), error, rounds, reached, other_way)

    def interval(self, level: float) -> tuple[float, float]:
        """That of `value`. It allows for either reading of the runs that failed near the limit."""
        low, high = _ends(self.value, self.error, level)
        if self.with_failures is not None:
            high = max(high, _ends(*self.with_failures[:2], level)[1])
        if not self.reached or self.value < LEAST_PROBABILITY:
            low = 0.0
            high = max(high, LEAST_PROBABILITY)
        return float(low), float(high)

    def asked(self, level: float) -> tuple[float, float, float]:
        """The probability that was aimed at, and the ends of its interval."""
        value = self.value
        low, high = self.interval(level)
        return (
            (1 - value, 1 - high, 1 - low) if self.forecast.event.complement else (value, low, high)
        )

    @property
    def drivers(self) -> np.ndarray:
        """Each input's mean normal score (d,) on the rarer side of the limit."""
        assert self.forecast.drivers is not None
        return self.forecast.drivers

    @property
    def is_one_sided(self) -> bool:
        return not np.isfinite([self.forecast.event.above, self.forecast.event.below]).all()

    def cdf(self, level: float) -> np.ndarray:
        """Limits t near the aimed one, with P(f ≤ t) and the ends of its interval, as (4, m)."""
        event = self.forecast.event
        margins = self.forecast.margins
        curve = self.forecast.curve
        assert margins is not None and curve is not None
        limit = event.above if np.isfinite(event.above) else event.below
        is_upper = bool(np.isfinite(event.above)) != event.complement
        # P(f < limit) is the distribution function just below the limit.
        limit = limit if np.isfinite(event.above) else np.nextafter(limit, -np.inf)
        limits = np.array([limit])
        ratios = np.ones(1)
        if self.reached and (at_limit := np.interp(0.0, margins, curve)) > 0:
            near = margins[(curve > at_limit / _NEARBY) & (curve < at_limit * _NEARBY)]
            offsets = np.linspace(near.min(initial=0.0), near.max(initial=0.0), _NODES)
            offsets = np.append(offsets, np.spacing(limit) * np.array([-1, 1]))
            limits = np.append(limits, limit - offsets if is_upper else limit + offsets)
            ratios = np.append(ratios, np.interp(offsets, margins, curve) / at_limit)
        limits, first = np.unique(limits, return_index=True)
        ratios = np.maximum(ratios[first], 1 / _NEARBY)
        low, high = self.interval(level)
        slack = np.exp(2 * _DRIFT * np.abs(np.log(ratios)))
        tails = np.minimum(ratios * [0 * slack + self.value, low / slack, high * slack], 1.0)
        return np.vstack([limits, 1 - tails[[0, 2, 1]] if is_upper else tails])

    def diagnostics(self, label: str) -> list[Diagnostic]:
        """The reasons to doubt this answer, which is called `label`."""
        found = []
        _, high = self.interval(0.95)
        side = "outside" if self.forecast.event.complement else "beyond"
        if not self.reached or high <= LEAST_PROBABILITY:
            cause = f"no run came {side} the limit, although the runs were aimed at it"
            text = (
                f"{label}: {cause if not self.reached else 'the limit lies very far out'}. As far "
                f"as the runs show, the chance of that is under {high:.2g}, and may be 0"
            )
            found.append(Diagnostic("limit_not_reached", text))
        elif upper_end(self.value, self.error) > _UNSETTLED * self.value:
            text = (
                f"{label}: the checking runs found the predictor too unsure near the limit to "
                "settle this. Use the interval, which a larger budget would narrow"
            )
            found.append(Diagnostic("aim_unsettled", text))
        if self.with_failures is not None:
            near, _, failing = self.with_failures
            either = max(near, failing + self.value * (1 - failing))
            text = (
                f"{label}: some runs failed. The chance of a value {side} the limit is "
                f"{self.value:.3g} among the runs that succeed, and {either:.3g} if a failed run "
                "counts as one too"
            )
            found.append(Diagnostic("failures_near_limit", text))
        return found
