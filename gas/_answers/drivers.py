"""Which inputs drive a probability: their mean normal scores among the cases in its event.

A score of 0 means that the event says nothing of an input, on average. A score of 2 means that the
event typically needs that input two standard deviations above its median. Words have no order, so
their score says how much likelier the event makes one of them, on the same scale.
"""

import numpy as np

from gas._answers import rare
from gas._answers.event import Event
from gas._answers.tail import Tail
from gas._base.sampling import draw_points
from gas._fitting.predictor import PredictorRecord, evaluate_predictor
from gas._fitting.quadrature import quadrature_size
from gas._inputs.inputs import Inputs

# So many points are tried first, and they suffice if so many lie in the event.
_POINTS = 2**14
_FEWEST = 256
# Up to so many inputs are named, if their scores are larger than this.
_SHOWN = 5
_NEGLIGIBLE = 0.2


def event_drivers(predictor: PredictorRecord, output: int, event: Event) -> np.ndarray:
    """The mean scores (d,) by the predictor, or by the rows of a table. NaN if no case is found."""
    inputs = predictor.subspace.inputs
    held = next(held for held in predictor.held_out if output in held.outputs)
    if not held.has_distribution:
        y = held.y[held.outputs == output][0, : len(held.z)]
        return rare.mean_scores(inputs, held.z, 1.0 * event.holds(y))

    def margin(u: np.ndarray) -> np.ndarray:
        points = predictor.points(rare.standard_points(inputs, u))
        return event.margin(evaluate_predictor(predictor, points)[output])

    size = quadrature_size(inputs.d, _POINTS, np.size(predictor.unexplained))
    inside = margin(u := draw_points(size, inputs.d, held.seed, normal=True)) < 0
    if inside.sum() < _FEWEST:
        u = rare.subset_simulation(margin, inputs.d, held.seed)[0]
        inside = margin(u) < 0
    return rare.mean_scores(inputs, u, 1.0 * inside) * predictor.base.free


def tail_drivers(tail: Tail) -> np.ndarray:
    """The mean scores (d,) in the event that was aimed at, which may be the commoner side."""
    if not tail.forecast.event.complement:
        return tail.drivers
    return np.nan_to_num(tail.drivers) * -tail.value / (1 - tail.value)  # all cases average to 0


def driver_rows(tail: Tail, inputs: Inputs) -> list[tuple[str, str]]:
    """A row that names the inputs that drive a `tail`, with their typical values in it."""
    scores = tail.drivers
    x = tail.forecast.typical
    if not tail.reached or x is None or np.isnan(scores).any():
        return []
    order = [j for j in np.argsort(-np.abs(scores), kind="stable") if abs(scores[j]) > _NEGLIGIBLE]
    shown = [f"{inputs.setting(j, x[j], 4)} ({scores[j]:+.1f} sd)" for j in order[:_SHOWN]]
    more = f" and {len(order) - _SHOWN:,} more" if len(order) > _SHOWN else ""
    _, label = tail.aim.tail_names(tail)
    return [(label, ", ".join(shown) + more or "no input is high or low on average")]
