"""The aimed rounds, which follow those that describe the model, and what they conclude."""

from dataclasses import replace

import numpy as np

from gas._aims.aim import Aim, AimedRound, RunsSoFar
from gas._aims.guide import most_runs
from gas._answers.analysis_record import AnalysisRecord
from gas._model.execution.repeats import Repeats
from gas._planning.designs import PointDesign, SampleDesign
from gas._planning.history import History
from gas._planning.rounds import scattered_runs, sweep_runs


def runs_so_far(history: History, aim: Aim) -> RunsSoFar:
    """What an `aim` is told of a `history`."""
    inputs = history.plan.inputs
    directions = history.frame_estimates()[-1] if history.is_surveyed else history.selection()
    aimed = [
        AimedRound(design.role, design.x, design.forecast, values, before, design.starts or ())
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
        has_wide_sample=bool(history.with_role("wide")),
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
    for role, size in aim.next_rounds(runs, left):
        if size > 0:
            x, forecast, starts = aim.propose(runs, role, size, seed)
            x = _unrun(history, x) if role == "aimed" and not history.noisy else x
            if len(x):
                return PointDesign(role, x, aim=aim, forecast=forecast, starts=starts or None)
    return None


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
