"""An aim: the question about one output that the runs of an analysis are to answer."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gas._base.text import listed

LEAST_PROBABILITY = 1e-9  # below this, no model of the inputs' tails deserves belief


def event_label(name: str, above: float, below: float) -> str:
    """Write P(`above` < `name` < `below`), without a limit that is infinite."""
    event = f"{name} > {above:.10g}" if below == np.inf else f"{name} < {below:.10g}"
    return f"P({above:.10g} < {event})" if np.isfinite([above, below]).all() else f"P({event})"


@dataclass(frozen=True, repr=False)
class Aim:
    """A question for `analyze` to aim its runs at. The functions of `gas.aim` make one."""

    kind: str  # "probability", "quantile", "minimum" or "maximum"
    output: Any = None  # a name or a position; always a position once `checked`
    above: float = -np.inf
    below: float = np.inf
    level: float = 0.0  # of a quantile

    @property
    def is_extreme(self) -> bool:
        return self.kind in ("minimum", "maximum")

    def checked(self, outputs: tuple[str, ...] | None) -> Self:
        """This aim for a model with these `outputs`, of which it must name one."""
        names, output = outputs or (), self.output
        if output is None and len(names) < 2:
            output = 0
        elif isinstance(output, str) and output in names:
            output = names.index(output)
        is_integer = isinstance(output, numbers.Integral) and not isinstance(output, bool)
        if is_integer and 0 <= output < max(len(names), 1):
            return replace(self, output=int(output))
        if not names:
            raise ValueError(
                f"the aim is for the output {output!r}, but the model names no outputs"
            )
        problem = (
            "must name its output" if output is None else f"is for {output!r}, which is no output"
        )
        raise ValueError(f"the aim {problem}; the outputs are {listed([*map(repr, names)])}")

    def label(self, outputs: tuple[str, ...] | None) -> str:
        """The name of a `checked` aim's answer, as in a summary."""
        name = outputs[self.output] if outputs else "output"
        if self.kind == "probability":
            return event_label(name, self.above, self.below)
        what = self.kind if self.is_extreme else f"{100 * self.level:.10g}% quantile"
        return f"{what} of {name}" if outputs else what

    def __repr__(self) -> str:
        limits = (("above", self.above), ("below", self.below))
        parts = [repr(self.level)] if self.level else []
        parts += [f"{name}={limit!r}" for name, limit in limits if np.isfinite(limit)]
        parts += [] if self.output is None else [f"output={self.output!r}"]
        return f"gas.aim.{self.kind}({', '.join(parts)})"


@dataclass(frozen=True)
class Event:
    """The outputs with `above` < y < `below` or, as their `complement`, all other outputs."""

    above: float
    below: float
    complement: bool = False

    def margin(self, y: np.ndarray) -> np.ndarray:
        """How far `y` is from the event's limit: negative inside the event."""
        outside = np.maximum(self.above - y, y - self.below)
        return -outside if self.complement else outside

    def holds(self, y: np.ndarray) -> np.ndarray:
        """Whether each of `y` is in the event. A failed run is not."""
        return ~np.isnan(y) & (((self.above < y) & (y < self.below)) != self.complement)
