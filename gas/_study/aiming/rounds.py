"""How the aimed part of a budget is divided into rounds, and what those rounds conclude.

The aimed rounds follow those that describe the model. For a limit, a **wide** sample comes first,
then up to ten batches of **aimed** runs, and last the **check**. An extreme has only the batches.
A budget that is raised after the check starts the batches again, and gets a new check.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gas._analysis.aimed.aim import Aim
from gas._analysis.aimed.tail import Tail
from gas._analysis.analysis_record import AnalysisRecord
from gas._base.errors import Diagnostic
from gas._model.execution.repeats import Repeats
from gas._study.aiming.extreme import ExtremeStrategy
from gas._study.aiming.limit import LimitStrategy
from gas._study.planning.designs import PointDesign
from gas._study.planning.history import History

# A strategy has a `wide_share` and a `check_share` of the aimed runs, and the methods `wide`,
# `learn` and `check` for the rounds that it has.
STRATEGIES: dict[str, Any] = {
    "probability": LimitStrategy,
    "quantile": LimitStrategy,
    "minimum": ExtremeStrategy,
    "maximum": ExtremeStrategy,
}
_BATCHES = 10
_LEAST_BATCH = 4
_STILL_IMPROVING = 0.05  # of an extreme's distance from the median, if the last batch gains that


def _unrun(history: History, x: np.ndarray) -> np.ndarray:
    """The points of `x` (n, d) that no round has had, each once."""
    seen = Repeats()
    for design, _ in history.rounds:
        for chunk in design.points(history.plan.inputs):
            seen.add(chunk)
    return x[seen.add(x)[1]]


def aimed_round(history: History, seed: int) -> PointDesign | None:
    """The next aimed round, or None if the budget is spent or no new point is worth a run."""
    aim, left = history.plan.aim, history.budget - history.spent(aimed=True)
    if aim is None or left <= 0:
        return None
    kind, done = STRATEGIES[aim.kind], 0  # the runs of this aim since its last check
    for design, _ in history.aimed_rounds(aim):
        done = 0 if design.role == "check" else done + design.size
    total, strategy = done + left, kind(history, aim, seed)
    wide, check = (round(share * total) for share in (kind.wide_share, kind.check_share))
    if wide and not history.with_role("wide") and left > check + wide:
        return PointDesign("wide", strategy.wide(wide), aim=aim)
    if left > check:
        batch = max(math.ceil((total - wide - check) / _BATCHES), _LEAST_BATCH)
        x, forecast = strategy.learn(min(batch, left - check))
        if len(x := x if history.noisy else _unrun(history, x)):
            return PointDesign("aimed", x, aim=aim, forecast=forecast)
    if not kind.check_share:
        return None
    x, forecast = strategy.check(left)
    return PointDesign("check", x, aim=aim, forecast=forecast)


def _tail(history: History, aim: Aim) -> Tail | None:
    """The probability that the last check of an `aim` gives, if there was one."""
    checks = [pair for pair in history.aimed_rounds(aim) if pair[0].role == "check"]
    if not checks:
        return None
    (design, values), y = checks[-1], np.concatenate([y[:, aim.output] for _, y in history.rounds])
    assert design.forecast is not None
    rounds = np.array([(n, f.value, f.low, f.high) for n, f in history.forecasts(aim)])
    reached = bool(design.forecast.event.holds(y).any())
    failing = history.failing_share(), history.sampled()
    return Tail.checked(aim, design.forecast, values[:, aim.output], rounds, reached, *failing)


def _search_diagnostics(history: History, aim: Aim, label: str) -> list[Diagnostic]:
    """The reasons to doubt an extreme."""
    if not (rounds := history.aimed_rounds(aim)):  # every point had been run already
        return []
    sign, last = 1 if aim.kind == "minimum" else -1, rounds[-1][1]
    y = sign * np.concatenate([y[:, aim.output] for _, y in history.rounds if y is not last])
    gain = np.nanmin(y) - np.fmin.reduce(sign * last[:, aim.output])
    if history.noisy:
        text = f"{label}: the model is noisy, so the best run owes some of its value to luck"
    elif gain > _STILL_IMPROVING * (np.nanmax(y) - np.nanmin(y)):
        text = f"{label}: the last round still gained {gain:.3g}, so more runs may well gain more"
    else:
        return []
    return [Diagnostic("aim_unsettled", text)]


def with_aims(history: History, result: AnalysisRecord) -> AnalysisRecord:
    """Add to a `result` the answers to all of its aims, the latest first, and their warnings."""
    designs = (design for design, _ in reversed(history.rounds) if isinstance(design, PointDesign))
    aims = tuple(filter(None, dict.fromkeys([history.plan.aim, *(one.aim for one in designs)])))
    tails, diagnostics = [], []
    for aim in aims:
        label = aim.label(history.plan.outputs)
        if aim.is_extreme:
            diagnostics += _search_diagnostics(history, aim, label)
        elif tail := _tail(history, aim):
            tails.append(tail)
            diagnostics += tail.diagnostics(label)
    diagnostics += result.diagnostics
    return replace(result, aims=aims, tails=tuple(tails), diagnostics=tuple(diagnostics))
