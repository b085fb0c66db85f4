"""The law of one input, from whatever the user gave for it."""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gas._base.checks import real_array
from gas._base.errors import warn
from gas._kernels.marginals import MAX_SCORE
from gas._model.inputs.levels import Levels
from gas._model.inputs.quantiles import QuantileTable, tabulate

_Function = Callable[[np.ndarray], np.ndarray]
_RESOLUTION = 2**10  # the fewest floats across which an input may vary
_SOUND_SCORE = 5.0  # a distribution function that fails nearer in than this is faulty
_LEAST_REACH = 3.0  # in normal scores: to lose more than 0.1% of a side is refused
_NOTABLE_LOSS = 1e-4  # of a side: one run of the default budget


class _Law(NamedTuple):
    """The four functions that SciPy's old and new distributions name differently.

    `tolerance` is how closely, in probability, the quantiles are worth following.
    """

    below: _Function
    above: _Function
    lower_quantile: _Function
    upper_quantile: _Function
    tolerance: float = 1e-14

    @classmethod
    def of(cls, dist: Any) -> "_Law":
        from scipy import stats

        if not hasattr(dist, "ppf"):
            return cls(dist.cdf, dist.ccdf, dist.icdf, dist.iccdf)
        law = cls(dist.cdf, dist.sf, dist.ppf, dist.isf)
        # Without a formula SciPy searches for each quantile, often over a quadrature. That is slow,
        # and has small jumps that are not worth finding.
        formula = getattr(type(getattr(dist, "dist", dist)), "_ppf", None)
        return law._replace(tolerance=1e-10) if formula is stats.rv_continuous._ppf else law

    def value(self, scores: np.ndarray) -> np.ndarray:
        # Each side uses its own tail, where the probability keeps its digits.
        values, upper = np.empty_like(scores), scores > 0
        with np.errstate(all="ignore"):
            for side, quantile in ((upper, self.upper_quantile), (~upper, self.lower_quantile)):
                if side.any():
                    values[side] = quantile(special.ndtr(-np.abs(scores[side])))
        return values

    def score(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            scores = special.ndtri(self.below(values))
            upper = scores > 0
            if upper.any():
                scores[upper] = -special.ndtri(self.above(values[upper]))
        return scores

    def _holds_at(self, score: float, round_trip: bool) -> bool:
        scores = np.array([score - math.copysign(0.5, score), score])
        try:
            values = self.value(scores)
            sound = np.isfinite(values).all() and score * (values[1] - values[0]) >= 0
            return bool(sound and not (round_trip and abs(self.score(values)[1] - score) > 0.01))
        except (ValueError, RuntimeError, OverflowError):  # a root search gave up
            return False

    def _last_score(self, side: float) -> float:
        """How far out on one side the quantiles can be computed."""
        # A search also "finds" the point at which a faulty quadrature jumps to 0 or 1.
        faulty = self.tolerance > 1e-14 and not self._holds_at(side * _SOUND_SCORE, True)
        first, last = (_SOUND_SCORE, _LEAST_REACH) if faulty else (MAX_SCORE, _SOUND_SCORE)
        for score in np.arange(first, last - 0.1, -0.25 if faulty else -0.5):
            if self._holds_at(side * score, faulty):
                return side * score
        raise ValueError("its quantiles are not finite and increasing; check its parameters")

    def table(self) -> QuantileTable:
        def held(scores: np.ndarray) -> np.ndarray:
            distinct, places = np.unique(np.clip(scores, low, high), return_inverse=True)
            try:
                values = self.value(distinct)[places]
            except (RuntimeError, ArithmeticError) as error:
                raise ValueError(f"SciPy could not compute its quantiles: {error}") from error
            if not np.isfinite(values).all():
                raise ValueError("its quantile function returns NaN or infinity")
            return values

        low, high = self._last_score(-1.0), self._last_score(1.0)
        if (reach := min(-low, high)) >= _SOUND_SCORE:
            return tabulate(held, self.tolerance)
        table = tabulate(held, (lost := float(special.ndtr(-reach))) / 100)
        return replace(table, error=max(table.error, lost)) if lost > _NOTABLE_LOSS else table


@functools.lru_cache(maxsize=4096)
def _family(name: str, shapes: tuple[float, ...]) -> tuple[_Law, QuantileTable]:
    from scipy import stats

    law = _Law.of(getattr(stats, name)(*shapes))
    return law, law.table()


@dataclass(frozen=True, eq=False)
class Marginal:
    """An input that is ``loc + scale * X`` on [low, high], as plain data.

    X is of SciPy's named `family` with `shapes` or, when `family` is None, follows `stored`. An
    input of the family "discrete" takes its `levels` instead.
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
        """X as a function of its normal score; None if that is the identity."""
        if self.family is None or self.family in ("norm", "discrete"):
            return self.stored
        return _family(self.family, self.shapes)[1]

    def value(self, scores: np.ndarray) -> np.ndarray:
        """The input at normal `scores` (n,)."""
        return self.loc + self.scale * (scores if self.table is None else self.table.value(scores))

    def matches(self, other: "Marginal") -> bool:
        """Whether the two are one law, up to the rounding of another machine."""
        if self.levels and other.levels:
            return self.levels.matches(other.levels)
        if self.stored is not None or other.stored is not None:
            # Release 0.1.0 kept levy_stable by name, which is now kept as a table.
            alike = {self.family, other.family} <= {None, "levy_stable"}
            ours, theirs = (one.value(np.linspace(-3.0, 3.0, 60)) for one in (self, other))
            slack = (1e-8 if self.family == other.family else 1e-4) * np.ptp(ours)
            return alike and np.allclose(ours, theirs, rtol=1e-12, atol=slack)
        if self.family != other.family or len(self.shapes) != len(other.shapes):
            return False
        ours, theirs = (np.array([*m.shapes, m.loc, m.scale]) for m in (self, other))
        return np.allclose(ours, theirs, rtol=1e-14, atol=0)

    def __str__(self) -> str:
        if self.levels:
            return str(self.levels)
        if self.family is None:
            assert self.stored is not None
            return f"a distribution with median {self.stored.value(np.zeros(1))[0]:.10g}"
        if self.family == "uniform":
            return f"uniform on ({self.low!r}, {self.high!r})"
        shapes = "".join(f"{shape!r}, " for shape in self.shapes)
        return f"{self.family}({shapes}loc={self.loc!r}, scale={self.scale!r})"

    def in_words(self) -> str:
        """The law for a reader, who needs fewer digits than a comparison does."""
        if self.levels:
            return str(self.levels)
        if self.family == "uniform":
            return f"uniform from {self.low:.10g} to {self.high:.10g}"
        if self.family == "norm":
            return f"normal, with mean {self.loc:.10g} and standard deviation {self.scale:.10g}"
        low, median, high = self.value(special.ndtri([0.05, 0.5, 0.95]))
        numbers = "".join(f"{shape:.6g}, " for shape in self.shapes)
        name = f"{self.family}({numbers}loc={self.loc:.6g}, scale={self.scale:.6g})"
        spread = f"median {median:.4g}, 5% to 95% {low:.4g} to {high:.4g}"
        return f"{name if self.family else 'a tabulated law'}: {spread}"

    def score(self, values: np.ndarray) -> np.ndarray:
        """The normal scores of `values` (n,) within the support."""
        unit = (values - self.loc) / self.scale
        if self.family == "norm":
            return unit
        if self.family is None:
            assert self.stored is not None
            return self.stored.score(unit)
        scores = _family(self.family, self.shapes)[0].score(unit)
        return np.nan_to_num(scores, nan=np.nan, posinf=MAX_SCORE, neginf=-MAX_SCORE)

    def far_value(self, scores: np.ndarray) -> np.ndarray:
        """The values at `scores` (n,) beyond the table; not finite where they are unknown."""
        if self.family is None:
            return np.full_like(scores, np.nan)
        return self.loc + self.scale * _family(self.family, self.shapes)[0].value(scores)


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
    return Marginal("discrete", (), 0.0, 1.0, low, high, None, levels)


def _support(dist: Any, discrete: bool) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        low, high = dist.support()
    if np.size(low) != 1 or np.size(high) != 1:
        raise ValueError("its parameters are arrays; give each input its own distribution")
    low, high = np.asarray(low, float).item(), np.asarray(high, float).item()
    if not (low < high or (discrete and low == high)):
        raise ValueError("its distribution has invalid parameters, such as a scale of 0 or less")
    return low, high


def _named(dist: Any, low: float, high: float) -> Marginal:
    """A frozen distribution of one of SciPy's own families."""
    shapes = [name.strip() for name in (dist.dist.shapes or "").split(",") if name.strip()]
    given = {"loc": 0.0, "scale": 1.0}
    given |= dict(zip([*shapes, "loc", "scale"], dist.args, strict=False)) | dist.kwds
    value = {name: np.asarray(number, float).item() for name, number in given.items()}
    if not (math.isfinite(value["loc"]) and math.isfinite(value["scale"])):
        raise ValueError("its loc and scale must be finite")
    if dist.dist.name == "uniform":
        return _uniform(low, high)
    if value["scale"] < _RESOLUTION * np.spacing(abs(value["loc"])):
        raise ValueError("its scale is lost in the rounding of its loc; subtract the offset")
    return Marginal(
        dist.dist.name,
        tuple(value[name] for name in shapes),
        value["loc"],
        value["scale"],
        low,
        high,
    )


def _is_rebuilt(marginal: Marginal, dist: Any) -> bool:
    """Whether a name and parameters say all that the user's own frozen `dist` does."""
    from scipy import stats

    if hasattr(dist.dist, "parameterization"):  # its default may be changed for a whole process
        return False
    x = marginal.loc + marginal.scale * np.array([-1.3, 0.3, 0.8, 2.1])
    with np.errstate(all="ignore"):
        ours = getattr(stats, dist.dist.name).cdf(x, *dist.args, **dist.kwds)
        return np.allclose(ours, dist.cdf(x), rtol=0, atol=1e-12, equal_nan=True)


def _distribution(dist: Any) -> Marginal:
    from scipy import stats

    family = getattr(dist, "dist", dist)
    new_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(dist).__mro__)
    discrete = isinstance(family, stats.rv_discrete) or new_discrete
    if isinstance(dist, stats.rv_continuous | stats.rv_discrete):
        if dist.numargs:
            raise ValueError(f"stats.{dist.name} needs its parameters ({dist.shapes})")
        dist = dist()
    low, high = _support(dist, discrete)
    if discrete:
        return _discrete(Levels.of(dist, low, high))
    if isinstance(dist, stats.Uniform):
        return _uniform(low, high)
    if isinstance(dist, stats.Normal):
        return _named(stats.norm(dist.mean(), dist.standard_deviation()), low, high)
    known = type(getattr(stats, str(getattr(family, "name", "")), None)) is type(family)
    if known and _is_rebuilt(named := _named(dist, low, high), dist):
        return named
    return Marginal(None, (), 0.0, 1.0, low, high, _Law.of(dist).table())


def parse_marginal(name: str, spec: Any) -> Marginal:
    """Read a ``(low, high)`` pair, a SciPy distribution or a number; errors name the input."""
    try:
        if isinstance(spec, Marginal):
            return spec
        methods = hasattr(spec, "support") and (hasattr(spec, "ppf") or hasattr(spec, "icdf"))
        if methods and not isinstance(spec, type):
            marginal = _distribution(spec)
        elif isinstance(spec, tuple | list | np.ndarray) and np.shape(spec) == (2,):
            ends, truths = real_array("bounds", spec), np.asarray(spec).dtype == bool
            marginal = _discrete(Levels.even(ends)) if truths else _uniform(*ends.tolist())
        elif isinstance(spec, numbers.Real | np.bool_):
            marginal = _discrete(Levels.even([spec]))
        else:
            raise ValueError(
                f"expected a (low, high) pair, a SciPy distribution or a number; got {spec!r}"
            )
        table = None if marginal.family == "uniform" else marginal.table
    except ValueError as error:
        raise ValueError(f"input '{name}': {error}") from None
    if table is not None and table.error > 1e-6:
        warn(
            f"the quantiles of input '{name}' are rough, and were tabulated only to within "
            f"{table.error:.1g} in probability"
        )
    return marginal
