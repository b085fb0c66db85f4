"""The Gumbel, Weibull and gamma distributions that have a given mean and standard deviation."""

import math
from typing import Any

import numpy as np
import scipy  # which loads scipy.stats, a slow import, only on first use
from scipy import optimize, special

FAMILIES = ("gumbel_r", "gumbel_l", "weibull", "weibull_min", "gamma")
_WEIBULL_SHAPES = (0.05, 1e5)  # between which one is looked for: sd over mean from 10⁻⁵ to 10⁵


def _weibull_shape(variation: float) -> float:
    def excess(shape: float) -> float:
        log_ratio = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return float(log_ratio - math.log1p(variation**2))

    if excess(_WEIBULL_SHAPES[0]) * excess(_WEIBULL_SHAPES[1]) > 0:
        raise ValueError(f"no Weibull distribution has an sd of {variation:.3g} times its mean")
    return float(optimize.brentq(excess, *_WEIBULL_SHAPES, xtol=1e-13))


def with_moments(family: str, mean: float, sd: float) -> Any:
    """One of the `FAMILIES`. The Weibull and the gamma start at 0."""
    if not (0 < sd < math.inf and math.isfinite(mean)):
        raise ValueError(f"mean must be finite, and sd above 0; got {mean} and {sd}")
    if family.startswith("gumbel"):
        scale = sd * math.sqrt(6) / math.pi
        side = 1 if family == "gumbel_r" else -1
        return getattr(scipy.stats, family)(mean - side * np.euler_gamma * scale, scale)
    if mean <= 0:
        raise ValueError(f"{family} is positive, so its mean must be above 0; got {mean}")
    if family == "gamma":
        return scipy.stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    shape = _weibull_shape(sd / mean)
    return scipy.stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
