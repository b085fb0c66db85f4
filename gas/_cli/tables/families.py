"""From a distribution's name and parameters, as an inputs file gives them, to a marginal."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from gas._model.inputs import salib


def _synonyms(groups: Mapping[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in groups.items() for word in words.split()}


# Spellings are compared by `squash`. The keys are SALib's names, or else SciPy's.
_FAMILIES = _synonyms(
    {
        "unif": "unif uniform u",
        "norm": "norm normal gaussian gauss n",
        "lognorm": "lognorm lognormal",
        "truncnorm": "truncnorm truncnormal truncatednormal truncatedgaussian",
        "triang": "triang triangular triangle",
        "logunif": "logunif loguniform",
        "weibull": "weibull",
        "expon": "exponential",
        "binom": "binomial",
        # These are our own.
        "integer": "int integer integers discreteuniform uniformint uniforminteger",
        "boolean": "bool boolean binary logical",
        "fixed": "fixed constant const",
        "choice": "choice levels discrete",
        "weighted": "weighted",
    }
)
PARAMETERS = _synonyms(
    {
        "low": "low lower min minimum lo lb lowerbound lowerlimit minvalue left from",
        "high": "high upper max maximum hi ub upperbound upperlimit maxvalue right to",
        "mean": "mean average",
        "sd": "sd std stdev stddev standarddeviation",
        "mu": "mu μ",
        "sigma": "sigma σ",
        "meanlog": "meanlog logmean",
        "sdlog": "sdlog logsd",
        "mean_x": "meanx",
        "sd_x": "sdx",
        "mode": "mode peak mostlikely",
        "shape": "shape",
        "scale": "scale",
        "loc": "loc location",
        "rate": "rate",
        "df": "df dof",
    }
)
# The names of each family's parameters, in the order of SALib's `bounds`.
_NAMED = {
    "unif": ("low", "high"),
    "logunif": ("low", "high"),
    "norm": ("mean", "sd"),
    "lognorm": ("meanlog", "sdlog"),
    "truncnorm": ("low", "high", "mean", "sd"),
    "triang": ("low", "high", "mode"),
    "weibull": ("shape", "scale", "loc"),
}
_ALSO_CALLED = {
    "unif": {"a": "low", "b": "high"},
    "logunif": {"a": "low", "b": "high"},
    "norm": {"mu": "mean", "sigma": "sd", "loc": "mean", "scale": "sd"},
    "lognorm": {"mu": "meanlog", "sigma": "sdlog"},
    "truncnorm": {"mu": "mean", "sigma": "sd"},
}
_LISTED = ("integer", "boolean", "fixed", "choice", "weighted")
_ROUNDED = 0.011  # how far chances such as 0.33 may sum from 1
_SCIPY_KEYS = {"lognorm": "s", "truncnorm": "a", "triang": "c"}


def squash(word: str) -> str:
    """Reduce a keyword to its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", word.casefold())


def is_family(word: str) -> bool:
    """Say whether `word` names a distribution."""
    return _family(word) is not None


def make_marginal(word: str, values: Sequence[float], named: Mapping[str, float]) -> Any:
    """Give a ``(low, high)`` pair, a distribution or a number, from values in order or by name."""
    family = _family(word)
    if family is None:
        close = difflib.get_close_matches(squash(word), [*_FAMILIES, *_scipy_families()], 1, 0.75)
        raise ValueError(
            f"{word!r} is not a distribution that is known here; use "
            + (f"{close[0]!r} if you meant that, or " if close else "")
            + "uniform, normal, lognormal, truncnorm, triangular, loguniform, weibull, integer, "
            "choice, fixed or the name of a family in scipy.stats"
        )
    if family in _LISTED:
        return _from_levels(family, values, named)
    if family not in _NAMED:
        return _from_scipy(family, values, named)
    if not named:
        return _from_values(family, squash(word), values)
    if values:
        raise ValueError("some parameters are named and some are not; name all of them or none")
    if squash(word) == family and _SCIPY_KEYS.get(family) in named:
        return _from_scipy(family, (), named)
    return _from_names(family, word, named)


def _family(word: str) -> str | None:
    key = squash(word).removesuffix("distribution")
    return _FAMILIES.get(key) or _scipy_families().get(key)


@cache
def _scipy_families() -> dict[str, str]:
    from scipy import stats

    kinds = stats.rv_continuous, stats.rv_discrete
    found = (name for name, value in vars(stats).items() if isinstance(value, kinds))
    return {squash(name): name for name in found}


def narrowed(marginal: Any, kind: str) -> Any:
    """A `marginal` whose row also calls it an "integer" or a "boolean"."""
    if isinstance(marginal, tuple):
        return _from_levels(kind, marginal, {})
    if isinstance(marginal, float) or hasattr(marginal, "pmf"):
        return marginal
    raise ValueError(
        f"it is called {kind}, but its distribution is continuous; use integer with low and high, "
        "or a discrete family such as poisson or binom"
    )


def kind_of(word: str) -> str:
    """ "integer" or "boolean" if a `word` says so, and otherwise nothing."""
    family = _FAMILIES.get(re.sub(r"(8|16|32|64)$", "", squash(word)), "")
    return family if family in _LISTED[:2] else ""


def _from_levels(family: str, values: Sequence[float], named: Mapping[str, float]) -> Any:
    from scipy import stats

    ends = [*values, *(named[key] for key in ("low", "high") if key in named)]
    if family == "fixed" and len(given := {*values, *named.values()}) == 1:
        return float(given.pop())
    if family == "boolean" and ends in ([], [0, 1]) and len(ends) == len(values) + len(named):
        return stats.bernoulli(0.5)
    if family == "choice" and not named and len(values) == len(set(values)) > 1:
        return stats.rv_discrete(values=(values, [1 / len(values)] * len(values)))
    levels, chances = values[::2], values[1::2]
    paired = not named and len(set(levels)) == len(levels) == len(chances) > 1
    if family == "weighted" and paired and min(chances) > 0 and abs(sum(chances) - 1) < _ROUNDED:
        return stats.rv_discrete(values=(levels, [chance / sum(chances) for chance in chances]))
    whole = len(ends) == 2 == len(values) + len(named) and all(end % 1 == 0 for end in ends)
    if family == "integer" and whole and ends[0] <= ends[1]:
        return stats.randint(int(ends[0]), int(ends[1]) + 1)
    takes = {
        "fixed": "one number",
        "boolean": "no parameters; for unequal chances write bernoulli",
        "choice": "two or more distinct numbers; for unequal chances write weighted",
        "weighted": "distinct values, each followed by its chance, and the chances must sum to 1",
        "integer": "the least and the greatest value, as whole numbers",
    }
    raise ValueError(f"{family} takes {takes[family]}; got {[*values, *named.values()]}")


def _from_values(family: str, spelling: str, values: Sequence[float]) -> Any:
    """Follow SALib's order, except under the spellings for which other orders are as common."""
    if family == "truncnorm" and spelling != family:
        raise ValueError(
            "programs differ on the order of a truncated normal's parameters; name them, as in "
            "mean=5 sd=2 low=0 high=10"
        )
    if family == "triang" and spelling != family:
        if len(values) != 3 or not values[0] <= values[1] <= values[2]:
            raise ValueError(
                f"triangular takes low, mode and high in increasing order; got {list(values)}: "
                f"reorder them, or name them as in low=1 mode=2 high=4"
            )
        return _triangular(values[0], values[2], values[1])
    if family == "triang" and len(values) == 3 and values[2] >= 1:
        raise ValueError(
            f"triang is SALib's low, high and peak as a fraction below 1; got {list(values)}: "
            f"for low, mode and high, write triangular"
        )
    return salib.marginal(family, list(values))


def _from_names(family: str, word: str, named: Mapping[str, float]) -> Any:
    p = {_ALSO_CALLED.get(family, {}).get(key, key): value for key, value in named.items()}
    if len(p) < len(named):
        raise ValueError(f"{', '.join(named)} give one parameter twice; remove one")
    if family == "unif" and p.keys() == {"loc", "scale"}:
        p = {"low": p["loc"], "high": p["loc"] + p["scale"]}
    elif family == "lognorm":
        p = _log_moments(p)
    elif family == "weibull":
        p = {"loc": 0.0, **p}
    elif family == "truncnorm" and p.keys() & {"low", "high"}:
        p = {"low": -math.inf, "high": math.inf, **p}
    if p.keys() != set(_NAMED[family]):
        bounded = family == "norm" and p.keys() > {"mean", "sd"}
        raise ValueError(
            f"{word} takes {', '.join(_NAMED[family])}, but the row gives {', '.join(named)}; "
            + (
                "remove the others, or write truncnorm for a normal with bounds"
                if bounded
                else "give just those, under their own headings or as key=value"
            )
        )
    values = [p[key] for key in _NAMED[family]]
    return _triangular(*values) if family == "triang" else salib.marginal(family, values)


def _log_moments(p: dict[str, float]) -> dict[str, float]:
    """Express a lognormal by the mean and sd of ln X."""
    if p.keys() == {"mean", "sd"}:
        if p["mean"] > 0:
            raise ValueError(
                "a lognormal's mean and sd could be those of X or of ln X; write "
                f"meanlog={p['mean']} and sdlog={p['sd']} for ln X, or mean_x= and sd_x= for X"
            )
        return {"meanlog": p["mean"], "sdlog": p["sd"]}
    if p.keys() == {"mean_x", "sd_x"}:
        if min(p.values()) <= 0:
            raise ValueError(f"mean_x and sd_x must be above 0; got {p['mean_x']}, {p['sd_x']}")
        ratio = p["sd_x"] / p["mean_x"]
        variance = math.log1p(ratio * ratio)
        return {"meanlog": math.log(p["mean_x"]) - variance / 2, "sdlog": math.sqrt(variance)}
    return p


def _triangular(low: float, high: float, mode: float) -> Any:
    if not (low <= mode <= high and low < high):
        raise ValueError(
            f"the mode must lie between low and a larger high; got low={low}, mode={mode}, "
            f"high={high}"
        )
    return salib.marginal("triang", [low, high, (mode - low) / (high - low)])


def _from_scipy(family: str, values: Sequence[float], named: Mapping[str, float]) -> Any:
    from scipy import stats

    generator = getattr(stats, family)
    shapes = (generator.shapes or "").replace(",", " ").split()
    discrete = isinstance(generator, stats.rv_discrete)
    order = [*shapes, "loc"] + ["scale"] * (not discrete)
    usage = f"{family} takes {', '.join(order)}"
    # A lone extra value is SciPy's loc, but most people mean a scale or a rate by it.
    if len(values) == len(shapes) + 1 and "scale" not in named and not discrete:
        raise ValueError(
            f"{usage}, so the last value could be meant as loc or as scale; name it, as in "
            f"scale={values[-1]}"
        )
    if family == "beta" and len(values) == 4 and values[2] != 0:
        raise ValueError(
            "the last two values could be loc and scale or low and high; name them, as in "
            f"low={values[2]} high={values[3]}"
        )
    p = dict(zip(order, values, strict=False))
    given = _in_scipy_terms(family, shapes, dict(named))
    fits = len(values) <= len(order) and given.keys() <= set(order) - p.keys()
    p |= given
    if not (fits and p and p.keys() >= set(shapes)):
        got = ", ".join([*map(str, values), *named]) or "nothing"
        raise ValueError(f"{usage}, but the row gives {got}; give those, in order or as key=value")
    frozen = generator(*(p[key] for key in shapes), **{key: p[key] for key in p.keys() - shapes})
    finite = math.isfinite(p.get("loc", 0)) and math.isfinite(p.get("scale", 1))
    if not finite or math.isnan(frozen.support()[0]):
        got = ", ".join(f"{key}={value}" for key, value in p.items())
        raise ValueError(f"{got} is outside the range of {family}; see scipy.stats.{family}")
    return frozen


def _in_scipy_terms(family: str, shapes: list[str], named: dict[str, float]) -> dict[str, float]:
    """Translate the textbook names that have just one meaning. Others stay, to be refused."""
    renames = {shape.lower(): shape for shape in shapes}
    if len(shapes) == 1:
        renames["shape"] = shapes[0]
    if family == "beta":
        renames |= {"alpha": "a", "beta": "b"}
    if family == "poisson":
        renames |= {"mean": "mu", "rate": "mu", "lambda": "mu"}
    if family == "expon" and "loc" not in named:
        renames["mean"] = "scale"
    for old, new in renames.items():
        if old in named and new not in named:
            named[new] = named.pop(old)
    if family in ("expon", "gamma") and named.get("rate") and "scale" not in named:
        named["scale"] = 1 / named.pop("rate")
    if family == "beta" and named.keys() & {"low", "high", "loc", "scale"} == {"low", "high"}:
        named["loc"] = named.pop("low")
        named["scale"] = named.pop("high") - named["loc"]
    return named
