"""An event: the values of one output that lie beyond a limit, or between two."""

from dataclasses import dataclass

import numpy as np

LEAST_PROBABILITY = 1e-9  # below this, no model of the inputs' tails deserves belief


def event_label(name: str, above: float, below: float) -> str:
    """Write P(`above` < `name` < `below`), without a limit that is infinite."""
    event = f"{name} > {above:.10g}" if below == np.inf else f"{name} < {below:.10g}"
    return f"P({above:.10g} < {event})" if np.isfinite([above, below]).all() else f"P({event})"


@dataclass(frozen=True)
class Event:
    """The outputs with `above` < y < `below` or, as their `complement`, all other outputs."""

    above: float
    below: float
    complement: bool = False

    @property
    def limits(self) -> dict[str, float]:
        """Those of `above` and `below` that are finite, by name."""
        limits = {"above": self.above, "below": self.below}
        return {name: limit for name, limit in limits.items() if np.isfinite(limit)}

    def margin(self, y: np.ndarray) -> np.ndarray:
        """How far `y` is from the event's limit: negative inside the event."""
        outside = np.maximum(self.above - y, y - self.below)
        return -outside if self.complement else outside

    def holds(self, y: np.ndarray) -> np.ndarray:
        """Whether each of `y` is in the event. A failed run is not."""
        return ~np.isnan(y) & (((self.above < y) & (y < self.below)) != self.complement)
