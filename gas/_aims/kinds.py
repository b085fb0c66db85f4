"""The kinds of aim, by the names that files store."""

import dataclasses
from typing import Any

from gas._aims.aim import Aim
from gas._aims.any_limit import AnyLimit
from gas._aims.calibration import Calibration
from gas._aims.design.aim import DesignAim
from gas._aims.extremes import Maximum, Minimum
from gas._aims.limits import Probability, Quantile

KINDS: dict[str, type[Aim]] = {
    one.kind: one
    for one in (Probability, AnyLimit, Quantile, Minimum, Maximum, Calibration, DesignAim)
}


def from_stored(kind: str, **keys: Any) -> Aim:
    """Rebuild an aim from `Aim.stored`. Format 3 also holds the keys of the other kinds."""
    own = {field.name for field in dataclasses.fields(KINDS[kind])}
    return KINDS[kind](**{key: value for key, value in keys.items() if key in own})
