"""Reading inputs from a SALib problem, without importing SALib.

A problem is a mapping with `names`, `bounds` and optionally `dists` and `groups`. Despite its name,
`bounds` holds the parameters of each distribution, as `LAYOUTS` lists them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # which loads scipy.stats, a slow import, only on first use

from gas._base.checks import MAX_INPUTS, whole_number

# What the numbers in `bounds` stand for, for each count of them that SALib accepts.
LAYOUTS: dict[str, list[tuple[str, ...]]] = {
    "unif": [("low", "high")],
    "logunif": [("low", "high")],
    "norm": [("mean", "sd")],
    "lognorm": [("mean of ln X", "sd of ln X")],
    "truncnorm": [("low", "high", "mean", "sd")],
    "triang": [("low", "high", "peak fraction"), ("high", "peak fraction")],
    "weibull": [("shape", "scale"), ("shape", "scale", "loc")],
}
_POSITIVE = ("sd", "sd of ln X", "shape", "scale")
_LARGEST_EXPONENT = 700  # exp overflows just beyond 709


class GroupedInputs(dict[str, Any]):
    """Marginals by name, and the group of each input. `groups` is None if no input has one."""

    def __init__(self, inputs: Mapping[str, Any], groups: Sequence[Any]) -> None:
        super().__init__(inputs)
        # An input without a group forms a group of its own.
        pairs = zip(inputs, groups, strict=False)
        labels = tuple(name if g in (None, "", "NA", "-") else str(g) for name, g in pairs)
        self.groups = labels if len(labels) == len(inputs) and labels != tuple(inputs) else None


def is_problem(obj: object) -> bool:
    """Tell a SALib problem from a mapping of input names to marginals.

    A marginal is a pair of numbers or a distribution, never a list of strings or of lists, so
    inputs that happen to be called "names" or "bounds" are not mistaken for a problem.
    """
    if not isinstance(obj, Mapping):
        return False
    names = _items(obj.get("names"))
    bounds = _items(obj.get("bounds"))
    return any(isinstance(name, str) for name in names) or any(_items(row) for row in bounds)


def from_problem(problem: Mapping[str, Any]) -> dict[str, Any]:
    """Map each of a SALib problem's `names` to a marginal, from its `bounds` and any `dists`."""
    names = [str(name) for name in _items(problem.get("names"))]
    if not names:
        raise ValueError(
            f"the SALib problem needs 'names', a list with one name for each input; "
            f"got {problem.get('names')!r}"
        )
    whole_number("the number of inputs", len(names), 1, MAX_INPUTS)  # before the slow part
    bounds = _items(problem.get("bounds"))
    dists = ["unif"] * len(names) if problem.get("dists") is None else _items(problem["dists"])
    for key, entries in (("bounds", bounds), ("dists", dists)):
        if len(entries) != len(names):
            raise ValueError(
                f"the SALib problem has {len(names)} names but {len(entries)} entries in {key!r}; "
                f"give {key!r} as a list with one entry for each name"
            )
    inputs: dict[str, Any] = {}
    for name, dist, row in zip(names, dists, bounds, strict=True):
        if name in inputs:
            raise ValueError(f"the SALib problem names {name!r} twice; rename one of them")
        try:
            inputs[name] = marginal(dist, row)
        except ValueError as error:
            raise ValueError(f"input {name!r} of the SALib problem: {error}") from None
    return GroupedInputs(inputs, _items(problem.get("groups")))


def marginal(dist: str, bounds: Sequence[float]) -> Any:
    """Give what SALib means by `dist` and `bounds`, as a pair or a frozen SciPy distribution."""
    p = _parameters(dist, bounds)
    if dist == "unif":
        return p["low"], p["high"]
    if dist == "logunif":
        return scipy.stats.loguniform(p["low"], p["high"])
    if dist == "norm":
        return scipy.stats.norm(p["mean"], p["sd"])
    if dist == "lognorm":
        return scipy.stats.lognorm(p["sd of ln X"], scale=math.exp(p["mean of ln X"]))
    if dist == "truncnorm":
        a, b = ((p[end] - p["mean"]) / p["sd"] for end in ("low", "high"))
        return scipy.stats.truncnorm(a, b, loc=p["mean"], scale=p["sd"])
    if dist == "triang":
        return scipy.stats.triang(p["peak fraction"], loc=p["low"], scale=p["high"] - p["low"])
    return scipy.stats.weibull_min(p["shape"], loc=p.get("loc", 0.0), scale=p["scale"])


def _parameters(dist: str, bounds: Sequence[float]) -> dict[str, float]:
    """Name the numbers in `bounds` and check their ranges, which SciPy would not."""
    if not isinstance(dist, str) or dist not in LAYOUTS:
        raise ValueError(f"SALib has no distribution {dist!r}; use one of {', '.join(LAYOUTS)}")
    try:
        values = [float(value) for value in _items(bounds)]
    except (TypeError, ValueError):
        values = []
    layout = next((names for names in LAYOUTS[dist] if len(names) == len(values)), None)
    if layout is None:
        wanted = " or ".join(f"({', '.join(names)})" for names in LAYOUTS[dist])
        raise ValueError(f"{dist} takes the numbers {wanted}; got {bounds!r}")
    p = dict(zip(layout, values, strict=True))
    if dist == "triang":
        p.setdefault("low", 0.0)

    for key, value in p.items():
        may_be_infinite = dist == "truncnorm" and key in ("low", "high")
        if math.isnan(value) or (math.isinf(value) and not may_be_infinite):
            raise ValueError(f"{key} must be a finite number; got {value}")
        if value <= 0 and (key in _POSITIVE or dist == "logunif"):
            raise ValueError(f"{key} must be above 0; got {value}")
    if "low" in p and p["low"] >= p["high"]:
        raise ValueError(f"low must be below high; got {p['low']} and {p['high']}")
    if not 0 <= p.get("peak fraction", 0) <= 1:
        raise ValueError(
            f"triang takes its peak as a fraction of the width, from 0 to 1; got "
            f"{p['peak fraction']}: give (peak - low) / (high - low)"
        )
    if abs(p.get("mean of ln X", 0)) > _LARGEST_EXPONENT:
        raise ValueError(
            f"a mean of ln X of {p['mean of ln X']} puts X beyond floating point; "
            f"give the mean and sd of ln X, not of X"
        )
    return p


def _items(value: Any) -> list[Any]:
    """List the entries of a sequence or an array-like; anything else has none."""
    if isinstance(value, Sequence):
        return [] if isinstance(value, str | bytes) else list(value)
    if hasattr(value, "__array__") and np.ndim(value) > 0:
        return list(np.asarray(value).tolist())
    return []
