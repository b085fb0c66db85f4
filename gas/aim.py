"""Aims: questions that choose the runs, as in ``analyze(model, aim=gas.aim.minimum())``.

Each has the name and the arguments of the method of `gas.Analysis` whose answer it sharpens. With
several outputs, `output` is the name or the position of one of them.
"""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from gas._aims.aim import Aim
from gas._aims.any_limit import AnyLimit
from gas._aims.calibration import Calibration
from gas._aims.design.aim import DesignAim
from gas._aims.extremes import Maximum, Minimum
from gas._aims.limits import Probability, Quantile
from gas._answers.any_limit import Limit
from gas._answers.event import LEAST_PROBABILITY
from gas._base.checks import flag

__all__ = ["design", "maximum", "minimum", "posterior", "probability", "quantile"]


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number, as an aim is one question; got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite; got {value!r}")
    return float(value)


def _limits(side: str, limits: Any, output: int | str | None) -> list[Limit]:
    """The limits on one `side`: a number for the `output` or for all, or a mapping from names."""
    if limits is None:
        return []
    if not isinstance(limits, Mapping):
        return [Limit(output, side, _number(side, limits))]
    if not limits:
        raise ValueError(f"the mapping for {side} is empty; name at least one output")
    if output is not None:
        raise ValueError(f"the mapping for {side} names the outputs itself, so leave output out")
    return [Limit(name, side, _number(f"{side}[{name!r}]", limits[name])) for name in limits]


def probability(
    *,
    above: Any = None,
    below: Any = None,
    output: int | str | None = None,
    any: bool = False,
    tolerance: float | None = None,
) -> Aim:
    """Aim at the chance that an output is strictly above a limit, below one, or between two.

    Parameters
    ----------
    above, below : float, optional
        At least one is needed. With `any`, each may be a mapping from the names of outputs.
    output : str or int, optional
    any : bool
        Aim at the chance that any of up to 16 limits is passed. A number is then a limit for every
        output, unless `output` names one.
    tolerance : float, optional
        Stop once the half-width of the 95% interval is at most this share of the chance, or of its
        complement if that is smaller. It is from 0.02 to 0.5. The budget is then only a ceiling.

    Examples
    --------
    >>> probability(above=0.02, output="drift")
    gas.aim.probability(above=0.02, output='drift')
    >>> probability(above={"drift": 0.02}, below={"reserve": 0}, any=True)
    gas.aim.probability(above={'drift': 0.02}, below={'reserve': 0.0}, any=True)
    """
    if above is None and below is None:
        raise TypeError("give a limit: probability(above=...), probability(below=...) or both")
    if tolerance is not None and not 0.02 <= (tolerance := _number("tolerance", tolerance)) <= 0.5:
        raise ValueError(f"tolerance must lie between 0.02 and 0.5, such as 0.1; got {tolerance!r}")
    if flag("any", any):
        limits = (*_limits("above", above, output), *_limits("below", below, output))
        return AnyLimit(limits, tolerance=tolerance)
    if isinstance(above, Mapping) or isinstance(below, Mapping):
        raise TypeError("an aim is one question, so a limit must be one number, unless any=True")
    low = -math.inf if above is None else _number("above", above)
    high = math.inf if below is None else _number("below", below)
    if low >= high:
        raise ValueError(
            "with both limits the event is above < output < below, so above must be the smaller"
        )
    return Probability(low, high, output=output, tolerance=tolerance)


def quantile(q: float, *, output: int | str | None = None) -> Aim:
    """Aim at the value that an output stays at or below with probability `q`.

    Parameters
    ----------
    q : float
        From 10⁻⁹ to 1 − 10⁻⁹.
    output : str or int, optional
    """
    if not LEAST_PROBABILITY <= (level := _number("q", q)) <= 1 - LEAST_PROBABILITY:
        raise ValueError(f"q must lie between 1e-9 and 1 - 1e-9, such as 0.9999; got {q!r}")
    return Quantile(level, output=output)


def minimum(*, output: int | str | None = None) -> Aim:
    """Aim at an output's least value. An unbounded input stays between its 0.1% and 99.9% points.

    Parameters
    ----------
    output : str or int, optional
    """
    return Minimum(output=output)


def maximum(*, output: int | str | None = None) -> Aim:
    """Aim at an output's greatest value, within the same ranges as `minimum`.

    Parameters
    ----------
    output : str or int, optional
    """
    return Maximum(output=output)


def posterior(
    observed: Any, *, noise: Any = None, relative: bool = False, correlated: bool | None = None
) -> Aim:
    """Aim at the inputs that agree with measurements. The inputs' distributions are the prior.

    Parameters
    ----------
    observed : mapping or array (k,)
        Values by the names of outputs, or by patterns such as "flow_*". A leading axis holds
        repeated measurements, and NaN is not measured.
    noise : float, mapping or array (k,), optional
        The standard deviation of a measurement. None means unknown: there is then one for each key
        of `observed`, or one for an array.
    relative : bool
        Whether the errors are lognormal, so that a `noise` of 0.1 is about 10%.
    correlated : bool, optional
        Whether the errors are correlated along a curve. By default the residuals decide.

    Examples
    --------
    >>> posterior({"drift": [0.021, 0.019]}, noise=0.001)
    gas.aim.posterior({'drift': ...})
    """
    return Calibration.of(observed, noise, relative, correlated)


def design(
    variables: Any,
    *,
    minimize: int | str,
    above: Any = None,
    below: Any = None,
    risk: float | None = None,
) -> Aim:
    """Aim at the cheapest design that is safe enough.

    Parameters
    ----------
    variables : str, or sequence of str
        The inputs that are yours to choose, each declared as a range or as a list of choices.
    minimize : str or int
        The output whose mean is the cost.
    above, below : mapping, optional
        From the names of outputs to limits, up to 16 in all. With none, only the cost counts.
    risk : float, optional
        The allowed chance that any limit is passed or that a run fails, from 10⁻⁹ to 0.5.

    Examples
    --------
    >>> design(["width", "depth"], minimize="mass", above={"stress": 250}, risk=0.001)
    gas.aim.design(['width', 'depth'], minimize='mass', above={'stress': 250.0}, risk=0.001)
    """
    is_one = isinstance(variables, str) or not isinstance(variables, Iterable)
    names = [variables] if is_one else list(variables)
    if isinstance(variables, Mapping) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"variables must be names of inputs, whose ranges the model declares; got {variables!r}"
        )
    if not names or len(set(names)) < len(names):
        raise ValueError(f"variables must name at least one input, each once; got {variables!r}")
    limits = (*_limits("above", above, None), *_limits("below", below, None))
    if limits and risk is None:
        raise TypeError("limits need a risk: the allowed chance of passing any, such as risk=0.001")
    if risk is not None and not limits:
        raise TypeError("a risk needs limits: give above=..., below=... or both")
    if risk is not None and not LEAST_PROBABILITY <= (risk := _number("risk", risk)) <= 0.5:
        raise ValueError(f"risk must lie between 1e-9 and 0.5, such as 0.001; got {risk!r}")
    return DesignAim(tuple(map(str, names)), limits, risk, output=minimize)
