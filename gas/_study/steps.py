"""The two steps that `analyze` and a study repeat and end with: the next round, and the result.

The rounds that describe the model come first, and then any that are aimed.
"""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord, Runs
from gas._base.checks import real_array
from gas._base.errors import warn
from gas._base.sampling import substream
from gas._fitting.ridge.reduced import ReducedFit
from gas._model.inputs.inputs import Inputs
from gas._model.inputs.labels import outputs_by_name
from gas._study.aimed_rounds import aimed_round, with_aims
from gas._study.planning.designs import Design, PointDesign
from gas._study.planning.history import History, Plan
from gas._study.planning.planner import describing_round
from gas._study.planning.training import Round

MAX_GIVEN_RUNS = 2**14  # the most that a fit uses
_BEYOND_BOX = 0.75  # of its width: runs this far outside the box still help a fit inside it


def _usable(inputs: Inputs, x: np.ndarray) -> np.ndarray:
    """Which earlier runs `x` (n, d) a fit can use. They may be of other distributions."""
    low, high = inputs.support
    slack = _BEYOND_BOX * (high - low) if inputs.standard.bounded else 0.0
    outside = (x < low - slack) | (x > high + slack)
    for j, levels in inputs.discrete.items():
        outside[:, j] = ~levels.is_level(x[:, j])
    if outside.any():
        problem = (
            f"{outside.any(axis=1).sum():,} of the {len(x):,} earlier runs lie outside the "
            f"support of '{inputs.names[outside.sum(axis=0).argmax()]}' or of other inputs"
        )
        if outside[:, inputs.free].any(axis=1).all():
            raise ValueError(f"{problem}; check their units and the order of their columns")
        warn(f"{problem}, and were left out")
    return ~outside.any(axis=1)


def given_round(runs: Any, plan: Plan) -> Round | None:
    """Check the user's earlier `runs`, and make those that succeeded a round that costs nothing."""
    if runs is None:
        return None
    if not isinstance(runs, Runs) and not (isinstance(runs, tuple | list) and len(runs) == 2):
        raise TypeError(
            f"runs must be an earlier result.runs, or (x, y); got {type(runs).__name__}"
        )
    x, y = (runs.x, runs.y) if isinstance(runs, Runs) else runs
    inputs = plan.inputs
    k = len(plan.outputs or "y")
    x = inputs.points(x, "the x of runs")
    y = real_array("the y of runs", outputs_by_name(y, plan.outputs, "y") if plan.outputs else y)
    if y.shape != (len(x), k) and not (k == 1 and y.shape == (len(x),)):
        expected = f"({len(x)}, {k})" if plan.outputs else f"({len(x)},)"
        raise ValueError(f"the y of runs must have shape {expected}; got {y.shape}")
    y = y.reshape(len(x), k)
    rows = np.flatnonzero(np.isfinite(y).all(axis=1) & _usable(inputs, x))
    x = x[:, inputs.free]
    if len(rows) > MAX_GIVEN_RUNS:
        raise ValueError(f"runs may hold at most {MAX_GIVEN_RUNS:,} runs; got {len(rows):,}")
    return (PointDesign("given", x[rows], noisy=True), y[rows]) if len(rows) else None


def next_design(history: History) -> Design | None:
    """The round after `history`, or None when the analysis is complete."""
    seed = history.plan.seed
    for given, _ in history.with_role("given"):  # they may come from an analysis with this seed
        seed = substream(seed, "given", zlib.crc32(given.x.tobytes()))
    seed = substream(seed, "round", len(history.rounds))
    design = describing_round(history, seed) or aimed_round(history, seed)
    if design is not None and history.noisy and history.plan.inputs.discrete:
        return replace(design, noisy=True)
    return design


def concluded(history: History, failure: str, fit: ReducedFit | None = None) -> AnalysisRecord:
    """The result of `History.concluded`, with the answers to any aims."""
    return with_aims(history, history.concluded(failure, fit))
