"""How the aimed part of a budget is divided into rounds, and what those rounds conclude.

The aimed rounds follow those that describe the model. If the aim wants one, a **wide** sample comes
first. Up to ten batches of **aimed** runs follow, and last, if the aim wants one, the **check**.
A budget that is raised after the check starts the batches again, and gets a new check.
"""

import math
from dataclasses import replace

import numpy as np

from gas._aims.aim import Aim, AimedRound, RunsSoFar
from gas._aims.guide import most_runs
from gas._answers.analysis_record import AnalysisRecord
from gas._model.execution.repeats import Repeats
from gas._planning.designs import PointDesign, SampleDesign
from gas._planning.history import History
from gas._planning.rounds import scattered_runs, sweep_runs

_BATCHES = 10
_LEAST_BATCH = 4


def runs_so_far(history: History, aim: Aim) -> RunsSoFar:
    """What an `aim` is told of a `history`."""
    inputs = history.plan.inputs
    directions = history.frame_estimates()[-1] if history.is_surveyed else history.selection()
    aimed = [
        AimedRound(design.role, design.forecast, values, before)
        for (design, values), before in zip(history.rounds, history.runs_before(), strict=True)
        if isinstance(design, PointDesign) and design.aim == aim
    ]
    return RunsSoFar(
        inputs=inputs,
        noisy=history.noisy,
        scattered=scattered_runs(inputs, history.rounds, PointDesign | SampleDesign),
        outside=history.outside,
        sweeps=sweep_runs(inputs, history.rounds, most_runs(inputs.d)),
        frame=directions.frame,
        values=[values for _, values in history.rounds],
        aimed=aimed,
        failing_share=history.failing_share(),
        sampled=history.sampled(),
    )


def _unrun(history: History, x: np.ndarray) -> np.ndarray:
    """The points of `x` (n, d) that no round has had, each once."""
    seen = Repeats()
    for design, _ in history.rounds:
        for chunk in design.points(history.plan.inputs):
            seen.add(chunk)
    return x[seen.add(x)[1]]


def aimed_round(history: History, seed: int) -> PointDesign | None:
    """The next aimed round, or None if the budget is spent or no new point is worth a run."""
    aim = history.plan.aim
    left = history.budget - history.spent(aimed=True)
    if aim is None or left <= 0:
        return None
    runs = runs_so_far(history, aim)
    done = 0  # the runs of this aim since its last check
    for one in runs.aimed:
        done = 0 if one.role == "check" else done + len(one.values)
    total = done + left
    wide = round(aim.wide_share * total)
    check = round(aim.check_share * total)

    def proposed(role: str, size: int) -> PointDesign:
        x, forecast = aim.propose(runs, role, size, seed)
        return PointDesign(role, x, aim=aim, forecast=forecast)

    if wide and not history.with_role("wide") and left > check + wide:
        return proposed("wide", wide)
    if left > check:
        batch = max(math.ceil((total - wide - check) / _BATCHES), _LEAST_BATCH)
        design = proposed("aimed", min(batch, left - check))
        if not history.noisy:
            design = replace(design, x=_unrun(history, design.x))
        if design.size:
            return design
    return proposed("check", left) if aim.check_share else None


def with_aims(history: History, result: AnalysisRecord) -> AnalysisRecord:
    """Add to a `result` the answers to all of its aims, the latest first, and their warnings."""
    designs = (design for design, _ in reversed(history.rounds) if isinstance(design, PointDesign))
    aims = []
    tails = []
    diagnostics = []
    for aim in filter(None, dict.fromkeys([history.plan.aim, *(one.aim for one in designs)])):
        runs = runs_so_far(history, aim)
        aims.append(aim.with_finding(runs))
        checked, doubts = aims[-1].conclude(runs, aim.label(history.plan.outputs))
        tails += checked
        diagnostics += doubts
    diagnostics += result.diagnostics
    return replace(result, aims=tuple(aims), tails=tuple(tails), diagnostics=tuple(diagnostics))
