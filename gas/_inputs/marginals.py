"""The distribution of one input, read from bounds, a SciPy distribution, choices or a number.

A `Marginal` is plain data, so that it can be saved. One of SciPy's own families is kept by its name
and parameters, and any other continuous distribution as a table of its quantiles. The *score* of a
value x is Φ⁻¹(F(x)): the standard normal value that has the same quantile.
"""

import functools
import math
import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy  # which loads scipy.stats, a slow import, only on first use
from scipy import special

from gas._base.checks import real_array
from gas._base.errors import warn
from gas._inputs.choices import listed_levels
from gas._inputs.levels import Levels
from gas._inputs.quantiles import QuantileTable, tabulate
from gas._kernels.marginals import MAX_SCORE

_RESOLUTION = 2**10  # an input's width or scale must span at least this many floats
_RELIABLE_SCORE = 5.0  # quantiles that fail closer to the median than this score are unreliable
_MIN_SCORE = 3.0  # quantiles that fail before this score lose over 0.1% of a tail, and are refused
_NOTABLE_LOSS = 1e-4  # a lost tail of this probability holds one run of the default budget
# An atom is looked for at these scores, and its own scores span at least this width.
_ATOM_SCORES = np.linspace(-2.9, 2.9, 233)
_ATOM_WIDTH = 1e-3
_FORMULA_TOLERANCE = 1e-14  # in probability, to which quantiles from a formula are tabulated
_SEARCH_TOLERANCE = 1e-10  # the same, for quantiles that SciPy finds by a root search


class _Distribution:
    """One interface to SciPy's frozen distributions and to its newer ones, such as `Normal`."""

    def __init__(self, dist: Any) -> None:
        # The survival function `sf` is 1 − `cdf`. Their inverses are `isf` and `ppf`.
        if hasattr(dist, "ppf"):
            self.cdf = dist.cdf
            self.sf = dist.sf
            self.ppf = dist.ppf
            self.isf = dist.isf
        else:
            self.cdf = dist.cdf
            self.sf = dist.ccdf
            self.ppf = dist.icdf
            self.isf = dist.iccdf
        # A family with no formula for its quantiles inherits SciPy's root search.
        ppf = getattr(type(getattr(dist, "dist", dist)), "_ppf", None)
        self.root_search = ppf is scipy.stats.rv_continuous._ppf

    def value(self, scores: np.ndarray) -> np.ndarray:
        """Give the values at `scores` (n,). Each tail uses its own inverse, for precision."""
        values = np.empty_like(scores)
        upper = scores > 0
        with np.errstate(all="ignore"):
            for side, quantile in ((upper, self.isf), (~upper, self.ppf)):
                if side.any():
                    values[side] = quantile(special.ndtr(-np.abs(scores[side])))
        return values

    def score(self, values: np.ndarray) -> np.ndarray:
        """Give the scores of `values` (n,)."""
        with np.errstate(all="ignore"):
            scores = special.ndtri(self.cdf(values))
            upper = scores > 0
            if upper.any():
                scores[upper] = -special.ndtri(self.sf(values[upper]))
        return scores

    def _works_at(self, score: float, round_trip: bool) -> bool:
        """Say whether quantiles are finite and ordered at `score`, and map back if `round_trip`."""
        scores = np.array([score - math.copysign(0.5, score), score])
        try:
            values = self.value(scores)
            ordered = np.isfinite(values).all() and score * (values[1] - values[0]) >= 0
            return bool(ordered and not (round_trip and abs(self.score(values)[1] - score) > 0.01))
        except (ValueError, RuntimeError, OverflowError):  # a root search gave up
            return False

    def _furthest_score(self, sign: float) -> float:
        """Give the furthest score of this `sign` at which the quantiles can be computed."""
        # A CDF from a failed quadrature jumps to 0 or 1, and a root search then returns the place
        # of the jump. Only mapping that value back to a score reveals the failure.
        unreliable = self.root_search and not self._works_at(sign * _RELIABLE_SCORE, True)
        outer, inner = (_RELIABLE_SCORE, _MIN_SCORE) if unreliable else (MAX_SCORE, _RELIABLE_SCORE)
        for score in np.arange(outer, inner - 0.1, -0.25 if unreliable else -0.5):
            if self._works_at(sign * score, round_trip=unreliable):
                return sign * score
        raise ValueError("its quantiles are not finite and increasing; check its parameters")

    def table(self) -> QuantileTable:
        """Tabulate the quantiles, holding them constant beyond the furthest scores that work."""
        low = self._furthest_score(-1.0)
        high = self._furthest_score(1.0)

        def clipped_value(scores: np.ndarray) -> np.ndarray:
            distinct, inverse = np.unique(np.clip(scores, low, high), return_inverse=True)
            try:
                values = self.value(distinct)[inverse]
            except (RuntimeError, ArithmeticError) as error:
                raise ValueError(f"SciPy could not compute its quantiles: {error}") from error
            if not np.isfinite(values).all():
                raise ValueError("its quantile function returns NaN or infinity")
            return values

        if min(-low, high) >= _RELIABLE_SCORE:
            # A root search is slow, and its results have small jumps that are not worth resolving.
            tolerance = _SEARCH_TOLERANCE if self.root_search else _FORMULA_TOLERANCE
            return tabulate(clipped_value, tolerance)
        lost = float(special.ndtr(max(low, -high)))  # the probability of the larger lost tail
        table = tabulate(clipped_value, lost / 100)
        return replace(table, error=max(table.error, lost)) if lost > _NOTABLE_LOSS else table


@functools.lru_cache(maxsize=4096)
def _tabulated_family(name: str, shapes: tuple[float, ...]) -> tuple[_Distribution, QuantileTable]:
    """Give a SciPy family with loc 0 and scale 1, and the table of its quantiles."""
    distribution = _Distribution(getattr(scipy.stats, name)(*shapes))
    return distribution, distribution.table()


@dataclass(frozen=True, eq=False)
class Marginal:
    """An input that is ``loc + scale * X`` on [low, high], as plain data.

    X has the SciPy `family` of that name, with `shapes`. If `family` is None, X has the quantile
    table `stored`. If `family` is "discrete", the input takes one of its `levels`.
    """

    family: str | None
    shapes: tuple[float, ...]
    loc: float
    scale: float
    low: float
    high: float
    stored: QuantileTable | None = field(default=None, repr=False)
    levels: Levels | None = field(default=None, repr=False)

    @property
    def table(self) -> QuantileTable | None:
        """X as a function of its score; None for a normal or a discrete input."""
        if self.family is None or self.family in ("norm", "discrete"):
            return self.stored
        return _tabulated_family(self.family, self.shapes)[1]

    @functools.cached_property
    def is_integer(self) -> bool:
        """Whether the input was declared as integers, and so is written as one."""
        if self.levels is None or not self.levels.integers:
            return False
        return bool(((self.levels.values % 1 == 0) & (abs(self.levels.values) < 2**53)).all())

    @property
    def words(self) -> tuple[str, ...] | None:
        return self.levels.words if self.levels else None

    @functools.cached_property
    def has_atom(self) -> bool:
        """Whether a continuous input has a likely value, as a load that is mostly 0 has."""
        return len(self._atoms) > 0

    @functools.cached_property
    def _atoms(self) -> np.ndarray:
        if self.stored is None:
            return np.zeros(0)
        values = self.value(_ATOM_SCORES)
        return np.unique(values[1:][np.diff(values) == 0])

    def at_atom_medians(self, scores: np.ndarray) -> np.ndarray:
        """Move those `scores` (n,) whose value is an atom to the score of that value."""
        values = self.value(scores)
        nearest = np.minimum(np.searchsorted(self._atoms, values), len(self._atoms) - 1)
        return np.where(self._atoms[nearest] == values, self.score(self._atoms)[nearest], scores)

    def text(self, value: float, digits: int) -> str:
        """Write one of its values."""
        return self.levels.text(value, digits) if self.levels else f"{value:.{digits}g}"

    def value(self, scores: np.ndarray) -> np.ndarray:
        """Give the values of a continuous input at `scores` (n,)."""
        return self.loc + self.scale * (scores if self.table is None else self.table.value(scores))

    def matches(self, other: "Marginal") -> bool:
        """Say whether `other` is the same distribution, up to rounding on another machine."""
        if self.levels and other.levels:
            return self.levels.matches(other.levels)
        if self.stored is not None or other.stored is not None:
            # Files from release 0.1.0 hold levy_stable by name, which must match its table.
            comparable = {self.family, other.family} <= {None, "levy_stable"}
            a, b = (marginal.value(np.linspace(-3.0, 3.0, 60)) for marginal in (self, other))
            tolerance = (1e-8 if self.family == other.family else 1e-4) * np.ptp(a)
            return comparable and np.allclose(a, b, rtol=1e-12, atol=tolerance)
        if self.family != other.family or len(self.shapes) != len(other.shapes):
            return False
        a, b = (np.array([*m.shapes, m.loc, m.scale]) for m in (self, other))
        return np.allclose(a, b, rtol=1e-14, atol=0)

    def __str__(self) -> str:
        if self.levels:
            return str(self.levels)
        if self.family is None:
            return f"a distribution with median {self.value(np.zeros(1))[0]:.10g}"
        if self.family == "uniform":
            return f"uniform on ({self.low!r}, {self.high!r})"
        shapes = "".join(f"{shape!r}, " for shape in self.shapes)
        return f"{self.family}({shapes}loc={self.loc!r}, scale={self.scale!r})"

    def in_words(self) -> str:
        """Describe the distribution for a report. `str` gives every digit, to show differences."""
        if self.levels:
            return str(self.levels)
        if self.family == "uniform":
            return f"uniform from {self.low:.10g} to {self.high:.10g}"
        if self.family == "norm":
            return f"normal, with mean {self.loc:.10g} and standard deviation {self.scale:.10g}"
        low, median, high = self.value(special.ndtri([0.05, 0.5, 0.95]))
        shapes = "".join(f"{shape:.6g}, " for shape in self.shapes)
        name = f"{self.family}({shapes}loc={self.loc:.6g}, scale={self.scale:.6g})"
        spread = f"median {median:.4g}, 5% to 95% {low:.4g} to {high:.4g}"
        return f"{name if self.family else 'a tabulated distribution'}: {spread}"

    def score(self, values: np.ndarray) -> np.ndarray:
        """Give the scores of `values` (n,) within the support of an input that has a `table`."""
        unscaled = (values - self.loc) / self.scale
        if self.family is None:
            assert self.stored is not None
            if not self.has_atom:
                return self.stored.score(unscaled)
            # An atom has a range of scores, and takes their median, as a level does.
            ends = self.stored.score(unscaled), self.stored.score(np.nextafter(unscaled, np.inf))
            is_atom = ends[1] - ends[0] > _ATOM_WIDTH
            return np.where(is_atom, special.ndtri(special.ndtr(ends).mean(axis=0)), ends[0])
        scores = _tabulated_family(self.family, self.shapes)[0].score(unscaled)
        return np.nan_to_num(scores, nan=np.nan, posinf=MAX_SCORE, neginf=-MAX_SCORE)

    def tail_value(self, scores: np.ndarray) -> np.ndarray:
        """Give the values at `scores` (n,) beyond the table; not finite where they are unknown."""
        if self.family is None:
            return np.full_like(scores, np.nan)
        return self.loc + self.scale * _tabulated_family(self.family, self.shapes)[0].value(scores)


def _uniform(low: float, high: float) -> Marginal:
    if not (low < high and math.isfinite(high - low)):
        raise ValueError(f"bounds must be finite, with low below high; got ({low:g}, {high:g})")
    if high - low < _RESOLUTION * np.spacing(max(abs(low), abs(high))):
        raise ValueError(f"bounds ({low!r}, {high!r}) differ only by rounding; subtract the offset")
    return Marginal("uniform", (), low, high - low, low, high)


def _discrete(levels: Levels) -> Marginal:
    if not np.isfinite(levels.values).all():
        raise ValueError(f"its values must be finite; got {levels}")
    low, high = levels.values[[0, -1]].tolist()
    return Marginal("discrete", (), 0.0, 1.0, low, high, levels=levels)


def _support(dist: Any, discrete: bool) -> tuple[float, float]:
    """Give the ends of the support of `dist`. SciPy makes them NaN if a parameter is invalid."""
    with np.errstate(all="ignore"):
        low, high = dist.support()
    if np.size(low) != 1 or np.size(high) != 1:
        raise ValueError("its parameters are arrays; give each input its own distribution")
    low = np.asarray(low, float).item()
    high = np.asarray(high, float).item()
    if not (low < high or (discrete and low == high)):
        raise ValueError("its distribution has invalid parameters, such as a scale of 0 or less")
    return low, high


def shape_names(family: Any) -> list[str]:
    """Give the names of the shape parameters of a SciPy `family`, such as `stats.beta`."""
    return (family.shapes or "").replace(",", " ").split()


def _from_family(dist: Any, low: float, high: float) -> Marginal:
    """Describe a frozen distribution of one of SciPy's families by its name and parameters."""
    names = shape_names(dist.dist)
    positional = dict(zip([*names, "loc", "scale"], dist.args, strict=False))
    given = {"loc": 0.0, "scale": 1.0} | positional | dist.kwds
    *shapes, loc, scale = (np.asarray(given[n], float).item() for n in [*names, "loc", "scale"])
    if not (math.isfinite(loc) and math.isfinite(scale)):
        raise ValueError("its loc and scale must be finite")
    if dist.dist.name == "uniform":
        return _uniform(low, high)
    if scale < _RESOLUTION * np.spacing(abs(loc)):
        raise ValueError("its scale is lost in the rounding of its loc; subtract the offset")
    return Marginal(dist.dist.name, tuple(shapes), loc, scale, low, high)


def _can_be_rebuilt(marginal: Marginal, dist: Any) -> bool:
    """Say whether the name and parameters reproduce `dist`, which the user may have modified."""
    if hasattr(dist.dist, "parameterization"):  # a setting of levy_stable that a name leaves out
        return False
    x = marginal.loc + marginal.scale * np.array([-1.3, 0.3, 0.8, 2.1])  # arbitrary test points
    with np.errstate(all="ignore"):
        rebuilt = getattr(scipy.stats, dist.dist.name).cdf(x, *dist.args, **dist.kwds)
        return np.allclose(rebuilt, dist.cdf(x), rtol=0, atol=1e-12, equal_nan=True)


def _from_scipy(dist: Any) -> Marginal:
    """Convert any SciPy distribution: by its name if that is enough, and else as a table."""
    stats = scipy.stats
    family = getattr(dist, "dist", dist)
    # The base class of SciPy's newer discrete distributions is private.
    new_discrete = any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)
    discrete = isinstance(family, stats.rv_discrete) or new_discrete
    if isinstance(dist, stats.rv_continuous | stats.rv_discrete):  # not frozen yet
        if dist.numargs:
            raise ValueError(f"stats.{dist.name} needs its parameters ({dist.shapes})")
        dist = dist()
    low, high = _support(dist, discrete)
    if discrete:
        return _discrete(Levels.from_scipy(dist, low, high))
    if isinstance(dist, stats.Uniform):
        return _uniform(low, high)
    if isinstance(dist, stats.Normal):
        return _from_family(stats.norm(dist.mean(), dist.standard_deviation()), low, high)
    built_in = type(getattr(stats, str(getattr(family, "name", "")), None)) is type(family)
    if built_in and _can_be_rebuilt(marginal := _from_family(dist, low, high), dist):
        return marginal
    return Marginal(None, (), 0.0, 1.0, low, high, stored=_Distribution(dist).table())


def parse_marginal(name: str, spec: Any) -> Marginal:
    """Read one input's entry of a model's `inputs`. Errors name the input."""
    if isinstance(spec, Marginal):
        return spec
    try:
        has_quantiles = hasattr(spec, "ppf") or hasattr(spec, "icdf")
        if has_quantiles and hasattr(spec, "support") and not isinstance(spec, type):
            marginal = _from_scipy(spec)
        elif levels := listed_levels(spec):
            marginal = _discrete(levels)
        elif isinstance(spec, tuple | list | np.ndarray) and np.shape(spec) == (2,):
            ends = real_array("bounds", spec).tolist()
            is_boolean = np.asarray(spec).dtype == bool
            marginal = _discrete(Levels.equally_likely(ends)) if is_boolean else _uniform(*ends)
        elif isinstance(spec, numbers.Real | np.bool_):
            marginal = _discrete(Levels.equally_likely([spec]))
        else:
            raise ValueError(
                "expected a (low, high) pair, a SciPy distribution, a list of choices or a number; "
                f"got {spec!r}"
            )
        # Tabulate now, so that an error names the input. A uniform input may never need a table.
        table = None if marginal.family == "uniform" else marginal.table
    except ValueError as error:
        raise ValueError(f"input '{name}': {error}") from None
    if table is not None and table.error > 1e-6:
        warn(
            f"the quantiles of input '{name}' are rough, and were tabulated only to within "
            f"{table.error:.1g} in probability"
        )
    return marginal
