"""Building a marginal from the name and the parameters of a distribution in an inputs file.

There are three kinds of family: those of SALib, those that list discrete values, and every other
family of `scipy.stats`. A row whose parameters have more than one common meaning is refused.
"""

import difflib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import scipy  # which loads scipy.stats, a slow import, only on first use

from gas._cli.tables import by_moments
from gas._cli.tables.numerals import is_number
from gas._inputs import salib
from gas._inputs.marginals import shape_names
from gas._inputs.words import GRADE


def _synonyms(**spellings: str) -> dict[str, str]:
    """Map each of the space-separated spellings to the keyword under which it is listed."""
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


# The spellings are as `normalize` gives them.
_FAMILIES = _synonyms(
    # SALib's families
    unif="unif uniform u",
    norm="norm normal gaussian gauss n",
    lognorm="lognorm lognormal",
    truncnorm="truncnorm truncnormal truncatednormal truncatedgaussian",
    triang="triang triangular triangle",
    logunif="logunif loguniform",
    weibull="weibull",
    # SciPy's families whose names are abbreviated
    expon="exponential",
    binom="binomial",
    gumbel_r="gumbel gumbelmax",
    gumbel_l="gumbelmin",
    # The families that list discrete values
    integer="int integer integers discreteuniform uniformint uniforminteger",
    boolean="bool boolean binary logical",
    fixed="fixed constant const",
    choice="choice choices levels discrete categorical",
    weighted="weighted",
)
PARAMETERS = _synonyms(
    low="low lower min minimum lo lb lowerbound lowerlimit minvalue left from",
    high="high upper max maximum hi ub upperbound upperlimit maxvalue right to",
    mean="mean average",
    sd="sd std stdev stddev standarddeviation",
    mu="mu μ",
    sigma="sigma σ",
    meanlog="meanlog logmean",
    sdlog="sdlog logsd",
    mean_x="meanx",
    sd_x="sdx",
    mode="mode peak mostlikely",
    shape="shape",
    scale="scale",
    loc="loc location",
    rate="rate",
    df="df dof",
)
# The keys that a file uses, where they differ from the names in `salib.LAYOUTS`.
_FILE_KEYS = {"mean of ln X": "meanlog", "sd of ln X": "sdlog", "peak fraction": "mode"}
_PARAMETER_ALIASES = {
    "unif": {"a": "low", "b": "high"},
    "logunif": {"a": "low", "b": "high"},
    "norm": {"mu": "mean", "sigma": "sd", "loc": "mean", "scale": "sd"},
    "lognorm": {"mu": "meanlog", "sigma": "sdlog"},
    "truncnorm": {"mu": "mean", "sigma": "sd"},
}
# What each of the discrete families takes, for error messages.
_DISCRETE_FAMILIES = {
    "fixed": "one number or word",
    "boolean": "no parameters; for unequal chances write bernoulli",
    "choice": "two or more distinct numbers or words; for unequal chances write weighted",
    "weighted": "distinct values, each followed by its chance, and the chances must sum to 1",
    "integer": "the least and the greatest value, as whole numbers",
}
LISTED = ("fixed", "choice", "weighted")  # the families whose parameters are their levels
_SUM_TOLERANCE = 0.011  # lets rounded probabilities, such as three of 0.33, pass as summing to 1
# Nobody means a mean and an sd of ln X that both pass one of these pairs.
_UNLIKELY_LOGS = ((60, 0), (15, 1), (0, 3))
# SALib and SciPy both have these names. A row that uses this key means SciPy's parameters.
_SCIPY_KEYS = {"lognorm": "s", "truncnorm": "a", "triang": "c"}


def normalize(word: str) -> str:
    """Reduce a keyword to its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", word.casefold())


def make_marginal(word: str, values: Sequence[float], named: Mapping[str, float]) -> Any:
    """Give a ``(low, high)`` pair, a distribution or a number, from values in order or by name."""
    family = find_family(word)
    if family is None:
        known = [*_FAMILIES, *_scipy_families()]
        close = difflib.get_close_matches(normalize(word), known, n=1, cutoff=0.75)
        suggestion = f"{close[0]!r} if you meant that, or " if close else ""
        raise ValueError(
            f"{word!r} is not a distribution that is known here; use {suggestion}uniform, normal, "
            "lognormal, truncnorm, triangular, loguniform, weibull, integer, choice, fixed or the "
            "name of a family in scipy.stats"
        )
    if family in _DISCRETE_FAMILIES:
        return _discrete_marginal(family, values, named)
    moments = {key.removesuffix("_x"): value for key, value in named.items()}
    if family in by_moments.FAMILIES and not values and moments.keys() == {"mean", "sd"}:
        return by_moments.with_moments(family, moments["mean"], moments["sd"])
    if family.startswith("gumbel") and values and normalize(word) in _FAMILIES:
        raise ValueError(
            "a Gumbel's numbers could be its mean and sd, or its loc and scale; name them, as in "
            "mean=50 sd=10"
        )
    if family not in salib.LAYOUTS:
        return _scipy_marginal(family, values, named)
    if not named:
        return _salib_by_position(family, normalize(word), values)
    if values:
        raise ValueError("some parameters are named and some are not; name all of them or none")
    if normalize(word) == family and _SCIPY_KEYS.get(family) in named:
        return _scipy_marginal(family, (), named)
    return _salib_by_name(family, word, named)


def word_choices(family: str, cells: Sequence[str], chance_of: Callable[[str], float]) -> Any:
    """Give the words of a "fixed", "choice" or "weighted" input, perhaps mapped to chances."""
    words = cells[::2] if family == "weighted" else cells
    is_mixed = any(map(is_number, words)) and not any(map(GRADE.fullmatch, words))
    if is_mixed or (family == "fixed" and re.match(r"\W*\d", words[0])):
        raise ValueError(
            f"{family} takes only numbers or only words; got {list(words)}. If all are names, "
            "put a letter before each number"
        )
    if family == "weighted" and len(set(cells[::2])) == len(cells) / 2:
        return dict(zip(cells[::2], map(chance_of, cells[1::2]), strict=True))
    if (
        family != "weighted"
        and len(set(cells)) == len(cells)
        and (len(cells) > 1) == (family == "choice")
    ):
        return list(cells)
    raise ValueError(f"{family} takes {_DISCRETE_FAMILIES[family]}; got {list(cells)}")


def find_family(word: str) -> str | None:
    """Give the standard name of the distribution that `word` spells, or None."""
    key = normalize(word).removesuffix("distribution")
    return _FAMILIES.get(key) or _scipy_families().get(key)


@cache
def _scipy_families() -> dict[str, str]:
    """Map the normalised name of each family in `scipy.stats` to its real name."""
    kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    members = vars(scipy.stats).items()
    return {normalize(name): name for name, member in members if isinstance(member, kinds)}


def as_discrete(marginal: Any, value_type: str) -> Any:
    """Restrict a `marginal` to the "integer" or "boolean" in its row, or give None if it cannot."""
    if isinstance(marginal, tuple):
        with suppress(ValueError):
            return _discrete_marginal(value_type, marginal, {})
    if isinstance(marginal, int | float):
        return marginal if marginal % 1 else int(marginal)
    return marginal if hasattr(marginal, "pmf") else None


def discrete_type(word: str) -> str:
    """Give "integer" or "boolean" if `word` names such a type, as int64 does, and otherwise ""."""
    family = _FAMILIES.get(re.sub(r"(8|16|32|64)$", "", normalize(word)), "")
    return family if family in ("integer", "boolean") else ""


def _discrete_marginal(family: str, values: Sequence[float], named: Mapping[str, float]) -> Any:
    """Build one of `_DISCRETE_FAMILIES`. Parameters that do not suit it lead to the last line."""
    given = [*values, *named.values()]
    bounds = [*values, *(named[key] for key in ("low", "high") if key in named)]
    only_bounds = len(bounds) == len(given)
    if family == "fixed" and len(set(given)) == 1:
        return given[0]
    if family == "boolean" and only_bounds and bounds in ([], [0, 1]):
        return scipy.stats.bernoulli(0.5)
    if family == "integer" and only_bounds and len(bounds) == 2:
        low, high = bounds
        if low % 1 == high % 1 == 0 and low <= high:
            return scipy.stats.randint(int(low), int(high) + 1)
    if family == "choice" and not named and len(values) == len(set(values)) > 1:
        return scipy.stats.rv_discrete(values=(values, [1 / len(values)] * len(values)))
    if family == "weighted" and not named:
        levels = values[::2]
        chances = values[1::2]
        paired = len(set(levels)) == len(levels) == len(chances) > 1
        if paired and min(chances) > 0 and abs(sum(chances) - 1) < _SUM_TOLERANCE:
            return scipy.stats.rv_discrete(values=(levels, [p / sum(chances) for p in chances]))
    raise ValueError(f"{family} takes {_DISCRETE_FAMILIES[family]}; got {given}")


def _salib_by_position(family: str, spelling: str, values: Sequence[float]) -> Any:
    """Build a SALib family from `values` in SALib's order.

    The triangular and the truncated normal have other common orders, so for these two SALib's
    order is used only if the `spelling` is SALib's too.
    """
    if family == "truncnorm" and spelling != family:
        raise ValueError(
            "programs differ on the order of a truncated normal's parameters; name them, as in "
            "mean=5 sd=2 low=0 high=10"
        )
    if family == "triang" and spelling != family:
        return _triangular(values)
    if family == "triang" and len(values) == 3 and values[2] >= 1:
        raise ValueError(
            f"triang is SALib's low, high and peak as a fraction below 1; got {list(values)}: "
            f"for low, mode and high, write triangular"
        )
    if family == "lognorm" and len(values) == 2 and _are_moments_of_x(*values):
        mean, sd = (f"{value:g}" for value in values)
        raise ValueError(
            f"a lognormal's numbers are the mean and sd of ln X, which would put X near e^{mean}; "
            f"write mean_x={mean} sd_x={sd} for those of X, or else meanlog={mean} sdlog={sd}"
        )
    return salib.marginal(family, list(values))


def _are_moments_of_x(mean: float, sd: float) -> bool:
    """Whether a lognormal would be too large or too wide, if these were the moments of ln X."""
    return any(mean > least_mean and sd >= least_sd for least_mean, least_sd in _UNLIKELY_LOGS)


def _salib_by_name(family: str, word: str, named: Mapping[str, float]) -> Any:
    """Build a SALib family from `named` parameters. `word` is its name as the file spells it."""
    p = {_PARAMETER_ALIASES.get(family, {}).get(key, key): value for key, value in named.items()}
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
    keys = [_FILE_KEYS.get(name, name) for name in max(salib.LAYOUTS[family], key=len)]
    if p.keys() != set(keys):
        remedy = "give just those, under their own headings or as key=value"
        if family == "norm" and p.keys() > {"mean", "sd"}:
            remedy = "remove the others, or write truncnorm for a normal with bounds"
        problem = f"{word} takes {', '.join(keys)}, but the row gives {', '.join(named)}"
        raise ValueError(f"{problem}; {remedy}")
    if family == "triang":
        return _triangular([p["low"], p["mode"], p["high"]])
    return salib.marginal(family, [p[key] for key in keys])


def _log_moments(p: dict[str, float]) -> dict[str, float]:
    """Convert a lognormal's parameters `p` to the mean and standard deviation of ln X."""
    if p.keys() == {"mean", "sd"}:
        if p["mean"] > 0:
            raise ValueError(
                "a lognormal's mean and sd could be those of X or of ln X; write "
                f"meanlog={p['mean']} and sdlog={p['sd']} for ln X, or mean_x= and sd_x= for X"
            )
        return {"meanlog": p["mean"], "sdlog": p["sd"]}  # the mean of X itself would be positive
    if p.keys() == {"mean_x", "sd_x"}:
        if min(p.values()) <= 0:
            raise ValueError(f"mean_x and sd_x must be above 0; got {p['mean_x']}, {p['sd_x']}")
        ratio = p["sd_x"] / p["mean_x"]
        variance = math.log1p(ratio * ratio)
        return {"meanlog": math.log(p["mean_x"]) - variance / 2, "sdlog": math.sqrt(variance)}
    return p


def _triangular(values: Sequence[float]) -> Any:
    """Build a triangular distribution from its low, mode and high."""
    if len(values) != 3 or not values[0] <= values[1] <= values[2] or values[0] == values[2]:
        raise ValueError(
            "triangular takes low, mode and high in increasing order, as the mode must lie between "
            f"low and a larger high; got {list(values)}: write them like low=1 mode=2 high=4"
        )
    low, mode, high = values
    return salib.marginal("triang", [low, high, (mode - low) / (high - low)])


def _scipy_marginal(family: str, values: Sequence[float], named: Mapping[str, float]) -> Any:
    """Freeze a family of `scipy.stats`, whose order is the shapes, then loc and scale."""
    generator = getattr(scipy.stats, family)
    shapes = shape_names(generator)
    discrete = isinstance(generator, scipy.stats.rv_discrete)
    order = [*shapes, "loc"] if discrete else [*shapes, "loc", "scale"]
    usage = f"{family} takes {', '.join(order)}"
    usage += " (or mean= and sd=)" if family in by_moments.FAMILIES else ""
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
    keywords = _scipy_keywords(family, shapes, dict(named))
    surplus = len(values) > len(order) or not keywords.keys() <= set(order) - p.keys()
    p |= keywords
    if surplus or not p or not p.keys() >= set(shapes):
        got = ", ".join([*map(str, values), *named]) or "nothing"
        raise ValueError(f"{usage}, but the row gives {got}; give those, in order or as key=value")
    frozen = generator(*(p[key] for key in shapes), **{key: p[key] for key in p.keys() - shapes})
    finite = math.isfinite(p.get("loc", 0)) and math.isfinite(p.get("scale", 1))
    if not finite or math.isnan(frozen.support()[0]):
        got = ", ".join(f"{key}={value}" for key, value in p.items())
        raise ValueError(f"{got} is outside the range of {family}; see scipy.stats.{family}")
    return frozen


def _scipy_keywords(family: str, shapes: list[str], named: dict[str, float]) -> dict[str, float]:
    """Rename unambiguous textbook parameters to SciPy's, in place. The caller refuses the rest."""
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
