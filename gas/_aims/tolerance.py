"""The rounds of a probability that is to be known to a tolerance, from as few runs as will do.

Small batches learn until the guide's forecast is fairly sure, and has
settled. A few wide runs then look for other ways into the event, and a small check follows. If
its interval is too wide, learning goes on, and the next check is larger. Each check has new runs,
and only the last one counts.

Every number here was tuned on the rare events of ``make accuracy``.
"""

import math

from gas._aims.aim import RunsSoFar
from gas._answers.tail import Forecast

_SAMPLE_RUNS = 10  # the least size of the one sample that describes the model
_SPARE_RUNS = 4  # by which that sample outnumbers the inputs, at least
_WIDE_RUNS = 6
_LEAST_BATCH = 3
_BATCH_SHARE = 0.09  # of the runs so far
_LEAST_CHECK = 8
_CHECK_SHARE = 0.16  # of the runs so far
_DISCRETE_GROWTH = 4  # of each further check, if all inputs are discrete
_MOST_RUNS = 1000  # as for any aim; more would hardly help the guide
# A first check waits for two conditions, each a multiple of the tolerance. Every check that fails
# makes both stricter.
_RANGE = 6.0  # the largest half-width of the forecast's plausible range
_MOVE = 4.0  # the largest change of the forecast since the round before


def first_sample(d: int) -> int:
    return max(_SAMPLE_RUNS, d + _SPARE_RUNS)


def _checks(runs: RunsSoFar) -> int:
    return sum(one.role == "check" for one in runs.aimed)


def looks_settled(runs: RunsSoFar, forecast: Forecast, tolerance: float) -> bool:
    """Whether the guide that gave this new `forecast` is ready to be checked."""
    if not runs.forecasts:
        return False
    allowed = tolerance * forecast.value / (1 + _checks(runs))
    is_sure = (forecast.high - forecast.low) / 2 < _RANGE * allowed
    return is_sure and abs(forecast.value - runs.forecasts[-1].value) < _MOVE * allowed


def rounds_to_tolerance(runs: RunsSoFar, left: int) -> list[tuple[str, int]]:
    """The `Aim.next_rounds`, while no check has met the tolerance."""
    left = min(left, max(_MOST_RUNS, 4 * runs.inputs.d) - sum(len(one.x) for one in runs.aimed))
    if left < _LEAST_CHECK and runs.aimed and runs.aimed[-1].role == "check":
        return []
    done = first_sample(runs.inputs.d) + sum(len(one.x) for one in runs.aimed)
    batch = max(math.ceil(_BATCH_SHARE * done), _LEAST_BATCH)
    check = max(round(_CHECK_SHARE * done), _LEAST_CHECK)
    is_last = left < check + _LEAST_BATCH + _LEAST_CHECK
    if len(runs.inputs.discrete) == runs.inputs.d:  # a point that recurs is not run again
        check = min(check * _DISCRETE_GROWTH ** _checks(runs), left)
        is_last = left < _DISCRETE_GROWTH * check
    wide = 0 if runs.has_wide_sample else min(_WIDE_RUNS, left - check)
    aimed = min(batch, left - check - wide)
    return [("aimed", aimed), ("wide", wide), ("check", left if is_last else check)]
