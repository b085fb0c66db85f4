"""How `analyze` spends its budget: the next round of points, given the rounds so far.

A *sweep* runs the model at a few base points, and at one step from each along every axis of a
frame. It costs d + 1 runs for each base point, and gives the paper's difference quotients. The
rounds come in this order:

0. If the budget exceeds the number of points of the discrete inputs, the **repeat** runs one point
   twice. If the two values differ, the model is noisy, and later repeats are run too.
1. The **survey** is a sweep along the inputs' own axes. It gives the paper's B and a first frame.
   If its few base points all fail, it is taken again.
2. **Refinements** are sweeps along the current frame, each of which rotates it towards the active
   subspace (`gas._subspace.rotation`). They go on while they improve the frame, and either cost
   little or show that the model is a true ridge function.
3. The **sample** takes most of the budget. It is a few independent Sobol' sequences, from which
   come the mean, the fits and their errors. It includes the rare levels of discrete inputs.
4. The **gamma** sweep measures the paper's Γ along the final frame, if it costs little.

With few runs for each input, a sweep takes a large part of the budget, and teaches a fit less than
as many scattered runs do. A part of the sample then comes first. If it shows a linear trend, the
ridge search can start from that, and the survey's runs go to the sample too. Only otherwise is the
survey run, and the rest of the sample follows its frame.

If the budget is raised after a sample, steps 2 to 4 are taken again. A rise that is too small for
those only adds to the sample, and the frame stays that of the last gamma sweep.

With an aim, these rounds get a fifth of the budget, and `aimed_rounds` plans the rest.

A number marked "tuned" has no derivation: it was set on the ridges of ``make accuracy``.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gas._aims.aim import Aim
from gas._base.checks import MAX_VALUES, whole_number
from gas._base.curves import COMPONENTS, MANY_OUTPUTS
from gas._base.errors import Message, ModelError, Option
from gas._fitting.ensemble.stacking import MAX_INPUTS
from gas._inputs.rare_levels import forced_rows
from gas._planning.designs import PointDesign, RoundDesign, SampleDesign, SweepDesign
from gas._planning.history import History, Plan
from gas._planning.rounds import fewest_fitted
from gas._subspace.quotients import MAX_KEPT
from gas._subspace.rotation import FrameEstimate


class Allowance(NamedTuple):
    """How many base points one kind of sweep gets."""

    share: float  # of the budget
    wanted: int  # get this many, if they cost at most three times that share
    most: int


DEFAULT_BUDGET = 10_000
# These two are tuned.
SURVEY = Allowance(0.07, 2, 4096)
REFINEMENT = Allowance(0.022, 8, 512)
GAMMA = Allowance(0.02, 1, 1024)  # Γ is only reported, so it gets least
# If the sweep for Γ would cost more than this share of the budget, it is run on the surrogate in
# place of the model (tuned).
_GAMMA_SHARE = 0.1
# If the survey would cost more than this share of the budget, a part of the sample is run first, to
# decide whether the survey is needed (tuned).
_SURVEY_SHARE = 0.15
# It is needed if a linear fit to that part leaves more than this share of the variance (tuned).
_NO_TREND = 0.6
# That part has this many runs more than the fit's d + 1 terms, which is enough to estimate the
# share to within about 30%.
_TREND_RUNS = 24
_WIDE_SURVEY_POINTS = 4  # with many inputs, if a third of the budget pays for them (tuned)
_UNLUCKY_POINTS = 8  # base points, which all fail in 1 of 256 studies where half the runs do
_FURTHER_REPEATS = 3  # with the first, four tosses of a coin all agree in 1 of 16 studies
_OUTAGE_RUNS = 20  # if so many runs fail and none succeeds, the model fails everywhere

# Refinement. The *inactive share* is the part of the squared quotients along the inactive axes.
_UNPROVEN_SHARE = 0.135  # of the budget, for refinements that have shown no ridge yet: two passes
_SHOWN_RIDGE_SHARE = 1e-3  # an inactive share that, among the test models, only true ridges reached
_NEAR_RIDGE_SHARE = 0.02  # an inactive share that earns a third pass (tuned)
_USEFUL_FALL = 0.4  # of the inactive share in a pass; noise alone leaves it near 1 (tuned)
_SIGNIFICANT_ROTATION = 1.8  # standard errors: a one-sided test at about 4%
_MAX_PASSES = 8  # each gains a digit or two on a ridge, so these reach rounding

# The sample.
_LEAST_REPLICATES = 6  # Student's factor is 2.6 with these, and rises steeply with fewer
_LEAST_SAMPLE = 18  # three points for each replicate
_RUNS_PER_DIRECTION = 6  # three for each linear term, and as many again in case runs fail
_SAMPLE_SHARE = 0.5  # of the budget, which the sweeps must leave for the sample (tuned)
# With under so many runs per input, sweeps must find the frame, so they may leave less (tuned).
_SCARCE_RUNS = 16
_SCARCE_SAMPLE_SHARE = 0.3
_WIDTHS = (1.35, 1.25)  # the leading normal axes are drawn this much wider, for the tails (tuned)

# With an aim.
MAX_AIMED_INPUTS = 500  # beyond this, each round takes minutes
# An aim gets between so many runs and so many. The rest of a larger budget describes the model.
LEAST_AIMED_RUNS = 30
_MOST_AIMED_RUNS = 1000
_DESCRIBING_SHARE = 0.2  # of the budget (tuned)
_AIMED_SAMPLE = 6  # runs beyond the least sample, which give its replicates four points each


def _least_sample(dim: int | None) -> int:
    """The smallest sample that gives a mean with an error, and a fit in `dim` directions."""
    return max(_LEAST_SAMPLE, _RUNS_PER_DIRECTION * (dim or 0))


def _short_start(plan: Plan) -> int:
    size = plan.aim.short_start(plan.inputs.varying.d) if plan.aim else 0
    return size and max(size, _RUNS_PER_DIRECTION * (plan.dim or 0))


def _least_budget(d: int, dim: int | None) -> int:
    return 2 * (d + 1) + _least_sample(dim)


def _gamma_runs(history: History) -> int:
    """The runs to set aside for the last sweep: none, if the sample needs them more.

    A study that has already run this sweep always gets runs for another, because its Γ is valid
    only for the directions that were swept.
    """
    runs = base_points(history.plan, GAMMA) * (history.plan.inputs.d + 1)
    is_cheap = runs <= _GAMMA_SHARE * history.plan.budget
    return runs if is_cheap or history.with_role("gamma") else 0


def _aimed_runs(plan: Plan, kept: int, unspent: int) -> int:
    """The part of the budget for aims.

    Before the user's last change the budget was `kept` runs, of which an aim left so many
    `unspent`.
    """
    d = plan.inputs.varying.d
    added = plan.budget - kept
    if d > MAX_AIMED_INPUTS:
        raise ValueError(f"an aim allows at most {MAX_AIMED_INPUTS:,} inputs that vary; got {d:,}")
    least = 0 if kept else _short_start(plan) or d + 1 + _least_sample(plan.dim) + _AIMED_SAMPLE
    if added + unspent < least + LEAST_AIMED_RUNS:
        needed = kept - unspent + least + LEAST_AIMED_RUNS
        raise ValueError(
            f"a budget of {plan.budget:,} runs is too small for an aim: it needs at least "
            f"{needed:,}, and {kept - unspent + max(200, 4 * d):,} is advisable"
        )
    if _short_start(plan):
        return plan.aimed_runs + added - least
    describing = least and max(least, round(_DESCRIBING_SHARE * added))
    return plan.aimed_runs + min(added - describing, max(_MOST_AIMED_RUNS, 4 * d))


def checked_plan(plan: Plan, previous: Plan | None = None, unspent: int = 0) -> Plan:
    """Check the user's `budget`, `dim` and `aim`, before any run is made.

    The `previous` plan is that of a study whose budget is being raised, and which may have
    finished with some of it `unspent`.
    """
    inputs, outputs, budget, dim = plan[:4]
    budget = whole_number("budget", budget, 1, MAX_VALUES)
    k = len(outputs or "y")
    if budget * k > MAX_VALUES:
        raise ValueError(
            f"runs times outputs may be at most {MAX_VALUES:,}, so with {k:,} outputs the budget "
            f"must be at most {MAX_VALUES // k:,}; got {budget:,}"
        )
    d = inputs.varying.d
    dim = None if dim is None else whole_number("dim", dim, 1, d)
    if budget < (least := _least_budget(d, dim)) and plan.aim is None:
        asked = Message(" with ", Option("dim", dim)) if _least_sample(dim) > _LEAST_SAMPLE else ""
        problem = f"a budget of {budget:,} runs is too small: {d:,} inputs"
        need = f" need at least {least:,}, and {max(10 * (d + 1), 300):,} or more is advisable"
        raise ValueError(Message(problem, asked, need))
    plan = plan._replace(budget=budget, dim=dim, aim=checked_aim(plan.aim, outputs))
    if plan.aim:
        plan.aim.check_study(inputs, budget)
    if plan.aim and previous and previous.aim:
        previous.aim.check_next(plan.aim)
    kept = 0 if previous is None else previous.budget
    # A small rise for the same aim would only replace its check by a smaller one.
    is_small = previous and previous.aim == plan.aim and budget - kept < LEAST_AIMED_RUNS
    if plan.aim is None or (is_small and not _short_start(plan)):
        return plan
    unspent = LEAST_AIMED_RUNS if is_small else unspent
    return plan._replace(aimed_runs=_aimed_runs(plan, kept, unspent))


def checked_aim(aim: Any, outputs: tuple[str, ...] | None) -> Aim | None:
    if aim is not None and not isinstance(aim, Aim):
        raise TypeError(f"aim must come from gas.aim, such as gas.aim.minimum(); got {aim!r}")
    return aim and aim.checked(outputs)


def base_points(plan: Plan, allowance: Allowance) -> int:
    """The number of base points for a sweep with this `allowance`: at least one."""
    cost = plan.inputs.d + 1
    width = len(plan.outputs or "y")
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


def _sample(plan: Plan, size: int, seed: int, swept: FrameEstimate | None) -> SampleDesign:
    """A sample of `size` points, whose best Sobol' coordinates follow any `swept` frame."""
    # Sobol' points are best in powers of two, and fewer, longer replicates are more accurate.
    length = 1 << ((size // _LEAST_REPLICATES).bit_length() - 1)
    space = plan.inputs.standard
    forced = forced_rows(plan.inputs, size // length * length)
    widths = np.ones(plan.inputs.d)
    if swept is None:
        axes = space.sampling_axes(np.eye(plan.inputs.d), widths)
        return SampleDesign(size, seed, axes, length, widths, forced, end=size)
    # The runs for an extreme should stay within the ranges that are searched.
    is_plain = space.bounded or forced is not None or (plan.aim and not plan.aim.wants_wide_sample)
    wide = _WIDTHS[: 0 if is_plain else swept.active]
    widths[: len(wide)] = wide
    axes = space.sampling_axes(swept.frame, swept.power)
    return SampleDesign(size, seed, axes, length, widths, forced)


def _more_sample(history: History, size: int, seed: int) -> SampleDesign | None:
    """Continue the last sample with `size` more points, or give None if `size` is not positive."""
    last = history.last_sample
    if size <= 0:
        return None
    if last.end is None:
        return replace(last, size=size, seed=seed, forced=None)
    return replace(last, size=size, forced=None, end=last.end + size)


def _replacements(history: History, seed: int) -> SampleDesign | None:
    """More sample points, from an aim's runs, if so many have failed that no fit can be made."""
    samples = history.with_role("sample")
    ran = sum(int(np.isfinite(values[:, 0]).sum()) for _, values in samples)
    lacking = fewest_fitted(history.plan.dim) - ran
    if not history.plan.aim or not ran or lacking <= 0:
        return None
    expected = math.ceil(lacking * history.sampled() / ran)
    left = history.budget - history.spent(aimed=True)
    return _more_sample(history, min(expected, history.sampled(), left), seed)


def _noise_test(history: History, seed: int) -> PointDesign | None:
    """Points to run twice, if the budget would otherwise go unspent on an assumption of no noise.

    One point is enough, unless it fails or gives whole numbers, which can agree by chance.
    """
    plan = history.plan
    inputs = history.plan.inputs
    done = history.repeated
    if plan.noisy is not None or history.noisy or len(done) > 1:
        return None
    count = _FURTHER_REPEATS if len(done) else 1
    # The chance that two random points are the same is the inverse of the effective number.
    same = np.prod([(levels.shares**2).sum() for levels in inputs.discrete.values()])
    affordable = history.spent() + 2 * count + _least_budget(inputs.d, plan.dim) <= plan.budget
    is_settled = history.noisy is False and (done % 1 > 0).any()
    has_few_points = len(inputs.discrete) == inputs.d and same * plan.budget >= 1
    is_needed = bool(plan.aim and plan.aim.needs_noise_test(inputs))
    if not (is_needed or (has_few_points and affordable)) or is_settled:
        return None
    x = inputs.to_user(inputs.standard.draw(count, inputs.d, seed))
    return PointDesign("repeat", np.repeat(x, 2, axis=0), noisy=True)


def _another_survey(history: History, seed: int) -> SweepDesign:
    """Replace a survey whose base points all failed, since every step is measured from one."""
    plan = history.plan
    sizes = [design.size for design, _ in history.with_role("survey")]
    size = sizes[-1]
    tried = sum(sizes)
    cost = plan.inputs.d + 1
    problem = f"the model failed at all {tried:,} base points, from which the other runs step"
    none_ran = all(np.isnan(values).all() for _, values in history.rounds)
    if tried >= _UNLUCKY_POINTS or (none_ran and tried * cost >= _OUTAGE_RUNS):
        raise ModelError(f"{problem}; mend it, narrow the inputs, or start anew with another seed")
    needed = history.spent() + size * cost + _gamma_runs(history) + _least_sample(plan.dim)
    if (needed := needed + LEAST_AIMED_RUNS * bool(plan.aim)) > history.budget:
        raise ModelError(f"{problem}; trying another needs a budget of {needed:,} or more")
    return SweepDesign("survey", size, seed)


def _refinement(history: History, left: int, seed: int) -> SweepDesign | None:
    """The next refinement, if it is worth a part of the runs that are `left`."""
    plan = history.plan
    (*before, now) = history.frame_estimates()
    size = base_points(plan, REFINEMENT)
    runs = size * (plan.inputs.d + 1)
    share = _SAMPLE_SHARE if plan.budget > _SCARCE_RUNS * plan.inputs.d else _SCARCE_SAMPLE_SHARE
    reserved = max(share * plan.budget - history.sampled(), _least_sample(plan.dim))
    affordable = left - runs >= reserved
    # One pass proves nothing, so the first is only begun if two are cheap.
    cheap = max(now.passes + 1, 2) * runs <= _UNPROVEN_SHARE * plan.budget
    worthwhile = cheap or _needs_sweeps(plan)
    if before:
        worthwhile = worth_refining(before[0], now) and (worthwhile or shows_ridge(before[0], now))
    if affordable and worthwhile:
        return SweepDesign("refinement", size, seed, now.frame, now.shrink)
    return None


def _needs_sweeps(plan: Plan) -> bool:
    """Whether there are so many inputs that the predictor relies on the sweeps' directions."""
    return plan.inputs.d > MAX_INPUTS


def _survey_is_costly(plan: Plan) -> bool:
    return plan.inputs.d + 1 > _SURVEY_SHARE * plan.budget and not _needs_sweeps(plan)


def _round_before_survey(history: History, seed: int) -> RoundDesign | None:
    """The next round of a study that begins with its sample, and has had no survey so far."""
    plan = history.plan
    samples = history.with_role("sample")
    cost = plan.inputs.d + 1
    unspent = plan.budget - history.spent()
    if not samples:  # a short first part, so that a survey can still guide most of the sample
        design = _sample(plan, unspent - cost, seed, None)
        size = -(-(cost + _TREND_RUNS) // design.replicate_length) * design.replicate_length
        return replace(design, size=size, forced=None, end=size) if size < design.size else design
    if all(np.isnan(values).all() for _, values in samples):
        raise ModelError(f"the model failed at all {history.sampled():,} points; mend it first")
    can_survey = unspent >= cost and history.rounds[-1][0].role != "survey"
    if can_survey and (not _survey_is_costly(plan) or history.unexplained_by_trend() > _NO_TREND):
        return SweepDesign("survey", min(base_points(plan, SURVEY), unspent // cost), seed)
    if unspent <= cost:
        return _more_sample(history, unspent, seed)
    # Leave the runs for a survey, in case the larger sample shows no trend after all.
    size = unspent - cost
    last = history.last_sample
    forced = forced_rows(plan.inputs, size // last.replicate_length * last.replicate_length)
    return replace(last, size=size, forced=forced, end=history.sampled() + size)


def describing_round(history: History, seed: int) -> RoundDesign | None:
    """The next round that describes the model, if the budget has room for one."""
    if first := _noise_test(history, seed) or _replacements(history, seed):
        return first
    plan = history.plan
    runs_per_point = history.plan.inputs.d + 1
    rounds = [design for design, _ in history.rounds if not isinstance(design, PointDesign)]
    if not rounds and (size := _short_start(plan)):
        return _sample(plan, size, seed, None)
    # Any other study with an aim begins with a survey, as its sample alone is too small to find the
    # directions.
    if not rounds and (plan.aim or not _survey_is_costly(plan)):
        size = base_points(plan, SURVEY)
        if _needs_sweeps(plan) and not plan.aim:
            size = max(size, min(plan.budget // (3 * runs_per_point), _WIDE_SURVEY_POINTS))
        return SweepDesign("survey", size, seed)
    if not history.is_surveyed:
        began_with_survey = bool(rounds) and rounds[0].role == "survey"
        return (_another_survey if began_with_survey else _round_before_survey)(history, seed)
    unspent = plan.budget - history.spent()
    left = unspent - _gamma_runs(history)
    if left < _least_sample(plan.dim) and history.sampled():
        needs_gamma = rounds[-1].role == "sample" and unspent >= runs_per_point and left < unspent
        if needs_gamma and left <= 0:
            return SweepDesign("gamma", unspent // runs_per_point, seed, history.selection().frame)
        return _more_sample(history, left if needs_gamma else unspent, seed)
    size = max(left, _least_sample(plan.dim)) if plan.aim else left  # a failed survey costs runs
    return _refinement(history, left, seed) or _sample(
        plan, size, seed, history.frame_estimates()[-1]
    )
