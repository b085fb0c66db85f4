"""How `analyze` spends its budget: the next points as a function of the runs so far.

1. A survey along the inputs' axes gives B and a first frame. If its few base points all
   fail, it is taken again.
2. Refinements sweep in that frame while they sharpen it, and are cheap or show a true ridge.
3. Most of the budget is a sample, for the mean and the fits.
4. A last sweep gives Γ along the final frame.

If the budget is raised after a sample, steps 2 to 4 are taken again.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

from typing import Any, NamedTuple

import numpy as np

from gas._base.checks import whole_number
from gas._base.curves import COMPONENTS, MANY_OUTPUTS
from gas._base.errors import Message, ModelError, Option
from gas._base.sampling import substream
from gas._fitting.ensemble.stacking import MAX_INPUTS
from gas._model.inputs.inputs import Inputs
from gas._model.model import MAX_VALUES
from gas._study.planning.designs import Design, SampleDesign, SweepDesign
from gas._study.planning.history import History, Plan
from gas._subspace.quotients import MAX_KEPT
from gas._subspace.rotation import FrameEstimate


class Allowance(NamedTuple):
    """A sweep's `share` of the budget, or thrice that for the `wanted` few base points."""

    share: float
    wanted: int
    most: int


DEFAULT_BUDGET = 10_000
SURVEY, REFINEMENT = Allowance(0.07, 2, 4096), Allowance(0.022, 8, 512)  # tuned
GAMMA = Allowance(0.02, 1, 1024)  # Γ is only reported, so it gets least
_WIDE_SURVEY_POINTS = 4  # with many inputs, if a third of the budget pays for them (tuned)
_UNPROVEN_SHARE = 0.135  # of the budget, for sweeps that have shown no ridge yet: two passes
_SHOWN_RIDGE_SHARE = 1e-3  # an inactive share that no roughly ridged test model reached
_LEAST_REPLICATES = 6  # Student's factor is 2.6 with these, and rises steeply with fewer
_LEAST_SAMPLE, _RUNS_PER_DIRECTION = 18, 6  # 6 replicates; 3 runs a term, twice over
_SAMPLE_SHARE, _SCARCE_SAMPLE_SHARE = 0.5, 0.3  # of the budget, which sweeps must leave (tuned)
_SCARCE = 16  # runs for each input: fewer cannot fit a frame, so sweeps must find it (tuned)
_WIDTHS = (1.35, 1.25)  # of the leading normal axes, which tames the tails of the mean (tuned)
_UNLUCKY_POINTS = 8  # base points, which all fail in 1 of 256 studies where half the runs do
_OUTAGE_RUNS = 20  # if so many fail and none succeeds, the cause is hardly the point
_MAX_PASSES = 8  # each gains a digit or two on a ridge, so these reach rounding
_NEAR_RIDGE_SHARE = 0.02  # an inactive share that earns a third pass (tuned)
_SIGNIFICANT_ROTATION = 1.8  # standard errors: a one-sided test at about 4%
_USEFUL_FALL = 0.4  # of the inactive share in a pass; noise alone leaves it near 1 (tuned)


def _least_sample(dim: int | None) -> int:
    return max(_LEAST_SAMPLE, _RUNS_PER_DIRECTION * (dim or 0))


def checked_plan(inputs: Inputs, outputs: Any, budget: Any, dim: Any, seed: int) -> Plan:
    budget, k = whole_number("budget", budget, 1, MAX_VALUES), len(outputs or "y")
    if budget * k > MAX_VALUES:
        raise ValueError(
            f"runs times outputs may be at most {MAX_VALUES:,}, so with {k:,} outputs the budget "
            f"must be at most {MAX_VALUES // k:,}; got {budget:,}"
        )
    d = inputs.varying.d
    dim = None if dim is None else whole_number("dim", dim, 1, d)
    if budget < (least := 2 * (d + 1) + _least_sample(dim)):
        asked = Message(" with ", Option("dim", dim)) if _least_sample(dim) > _LEAST_SAMPLE else ""
        problem = f"a budget of {budget:,} runs is too small: {d:,} inputs"
        need = f" need at least {least:,}, and {max(10 * (d + 1), 300):,} or more is advisable"
        raise ValueError(Message(problem, asked, need))
    return Plan(inputs, outputs, budget, dim, seed)


def base_points(plan: Plan, allowance: Allowance) -> int:
    cost, width = plan.inputs.d + 1, len(plan.outputs or "y")
    width = width if width <= MANY_OUTPUTS else COMPONENTS
    affordable = allowance.share * plan.budget / cost
    count = max(int(affordable), min(allowance.wanted, int(3 * affordable)))
    return max(min(count, allowance.most, MAX_KEPT // (cost * width)), 1)


def worth_refining(before: FrameEstimate, after: FrameEstimate) -> bool:
    """Whether one more sweep would sharpen the frame more than the sample could."""
    if after.finished or after.passes >= _MAX_PASSES:
        return False
    if np.isnan(after.rotation_z_score):  # a rare event was missed, or the model is constant
        return after.passes < 3 or not np.isnan(before.rotation_z_score)
    # Noise, jumps and weak directions all leave an inactive share that no rotation reduces.
    least = 3 if after.inactive_share < _NEAR_RIDGE_SHARE else 2
    still_rotating = after.rotation_z_score > _SIGNIFICANT_ROTATION
    still_improving = after.inactive_share < _USEFUL_FALL * before.inactive_share
    return after.passes < least or after.exact or still_rotating or still_improving


def shows_ridge(before: FrameEstimate, after: FrameEstimate) -> bool:
    """Whether the inactive share behaves as it does only for a true ridge."""
    falling = after.inactive_share < _USEFUL_FALL * before.inactive_share
    return after.exact or falling or before.inactive_share < _SHOWN_RIDGE_SHARE


def _sample(plan: Plan, size: int, seed: int, swept: FrameEstimate) -> SampleDesign:
    # Sobol' points are best in powers of two, and fewer, longer replicates are more accurate.
    length, space = 1 << ((size // _LEAST_REPLICATES).bit_length() - 1), plan.inputs.standard
    widths, wide = np.ones(plan.inputs.d), _WIDTHS[: 0 if space.bounded else swept.active]
    widths[: len(wide)] = wide
    return SampleDesign(size, seed, space.sampling_axes(swept.frame, swept.power), length, widths)


def _another_survey(history: History, seed: int) -> SweepDesign:
    """Every step is measured from a base point, so a survey in which those all failed is void."""
    plan, size = history.plan, history.rounds[-1][0].size
    tried, cost = sum(design.size for design, _ in history.rounds), plan.inputs.d + 1
    problem = f"the model failed at all {tried:,} base points, from which the other runs step"
    none_ran = all(np.isnan(values).all() for _, values in history.rounds)
    if tried >= _UNLUCKY_POINTS or (none_ran and tried * cost >= _OUTAGE_RUNS):
        raise ModelError(f"{problem}; mend it, narrow the inputs, or start anew with another seed")
    needed = history.spent() + (size + base_points(plan, GAMMA)) * cost + _least_sample(plan.dim)
    if needed > plan.budget:
        raise ModelError(f"{problem}; trying another needs a budget of {needed:,} or more")
    return SweepDesign("survey", size, seed)


def next_design(history: History) -> Design | None:
    """The round after `history`, or None when the analysis is complete."""
    plan, rounds = history.plan, history.rounds
    cost, seed = plan.inputs.d + 1, substream(plan.seed, "round", len(rounds))
    wide = plan.inputs.d > MAX_INPUTS  # only sweeps then find the directions
    if not rounds:
        least = min(plan.budget // (3 * cost), _WIDE_SURVEY_POINTS) if wide else 1
        return SweepDesign("survey", max(base_points(plan, SURVEY), least), seed)
    role, spare = rounds[-1][0].role, plan.budget - history.spent()
    left, sampled = spare - base_points(plan, GAMMA) * cost, history.sampled()
    if role == "survey" and np.isnan(rounds[-1][1][: rounds[-1][0].size]).all():
        return _another_survey(history, seed)
    if role in ("sample", "gamma") and left < _least_sample(plan.dim):
        if role == "gamma":
            return None
        return SweepDesign("gamma", spare // cost, seed, history.selection.frame)
    size, (*before, swept) = base_points(plan, REFINEMENT), history.frame_estimates()
    share = _SAMPLE_SHARE if plan.budget > _SCARCE * plan.inputs.d else _SCARCE_SAMPLE_SHARE
    affordable = left - size * cost >= max(share * plan.budget - sampled, _least_sample(plan.dim))
    cheap = wide or max(swept.passes + 1, 2) * size * cost <= _UNPROVEN_SHARE * plan.budget
    if before:
        worth = worth_refining(before[0], swept) and (cheap or shows_ridge(before[0], swept))
    if affordable and (worth if before else cheap):
        return SweepDesign("refinement", size, seed, swept.frame, swept.shrink)
    return _sample(plan, left, seed, swept)
