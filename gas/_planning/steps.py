"""The steps that `analyze` and a study repeat and end with: the next round, and the result.

The rounds that describe the model come first, and then any that are aimed.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.sampling import substream
from gas._fitting.ridge.reduced import ReducedFit
from gas._planning.aimed_rounds import aimed_round, with_aims
from gas._planning.at_design import AtDesign
from gas._planning.designs import PointDesign, RoundDesign
from gas._planning.history import History, Plan
from gas._planning.planner import describing_round
from gas._planning.rounds import Round
from gas._runs.earlier import read_earlier_runs
from gas._runs.markers import marked_values, marker_finding


def with_earlier_runs(plan: Plan, runs: Any) -> tuple[Plan, Round | None]:
    """Check the user's earlier `runs`. Those within the inputs become a round that is free."""
    earlier = read_earlier_runs(runs, plan.inputs, plan.outputs, plan.failure_values)
    if earlier is None:
        return plan._replace(earlier=None), None
    given = earlier.part(earlier.has_role("given"))
    design = PointDesign("given", given.x[:, plan.inputs.free], noisy=True)
    plan = plan._replace(earlier=earlier if len(given) < len(earlier) else None)
    return plan, (design, given.y) if given else None


def settled(plan: Plan, rounds: list[Round], last: History | None) -> tuple[History, np.ndarray]:
    """The history of the `rounds`, in which a failure marker is NaN, and the ids of such runs.

    The `last` history has cached its fits, so it is used again if rounds have only been added.
    """
    markers = ""
    ids = np.zeros(0, int)
    if rounds:
        y = np.concatenate([values for _, values in rounds])
        if (marked := marked_values(y, plan.failure_values)) is not None:
            markers = marker_finding(y, marked, plan.outputs)
            ids = np.flatnonzero(marked.any(axis=1))
            y[ids] = np.nan
            parts = np.split(y, np.cumsum([len(values) for _, values in rounds[:-1]]))
            rounds = [(design, part) for (design, _), part in zip(rounds, parts, strict=True)]
    history = last if last is not None and last.leads_to(plan, rounds) else History(plan)
    history.rounds = list(rounds)
    history.markers = markers
    return history, ids


def next_design(history: History) -> RoundDesign | None:
    """The round after `history`, or None when the analysis is complete."""
    seed = history.plan.seed
    earlier = [design for design, _ in history.with_role("given")] or [history.plan.earlier]
    if earlier[0] is not None:  # they may come from an analysis with this seed
        seed = substream(seed, "given", zlib.crc32(earlier[0].x.tobytes()))
    seed = substream(seed, "round", len(history.rounds))
    design = describing_round(history, seed) or aimed_round(history, seed)
    if design is not None and history.noisy and history.plan.inputs.discrete:
        return replace(design, noisy=True)
    return design


def concluded(history: History, failure: str, fit: ReducedFit | None = None) -> AnalysisRecord:
    """The result of `History.concluded`, with the answers to any aims."""
    return with_aims(history, history.concluded(failure, fit))


def with_predictor(
    history: History, result: AnalysisRecord, progress: bool | None
) -> AnalysisRecord:
    """Add to a `concluded` result the predictor, and the better mean that it allows."""
    return (AtDesign.of(history, result) or history).with_predictor(result, progress)


def delivered(
    history: History, result: AnalysisRecord, points: Callable[[], np.ndarray]
) -> AnalysisRecord:
    """A result as users get it: with the fixed inputs, and with the runs at all `points`."""
    result = history.delivered(result, points)
    at_design = result.predictor and AtDesign.of(history, result)
    return at_design.with_directions(result) if at_design else result
