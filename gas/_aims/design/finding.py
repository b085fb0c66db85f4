"""What the runs show at a design: its risk, and what a result keeps of the search."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gas._aims.aim import AimedRound, RunsSoFar
from gas._aims.any_limit import AnyLimit
from gas._aims.design.optimiser import Optimiser
from gas._answers.any_limit import Limits, excesses
from gas._answers.tail import Tail
from gas._inputs.points import user_points

_CONTRADICTION = 0.005  # the final sample overrules a check if it would be so unlikely otherwise
# Failures are put down to chance if the guide expects none at so many, among this nearest share of
# the runs, and at most of those that failed.
_STRAYS = 2
_NEAR = 0.7
_UNEXPECTED = -0.5  # a held-out value of the guide of failures
_OTHER_RISKS = ((1 / 3, 1 / 10, 1 / 100), (3.0, 10.0))  # over the design's: safer, and cheaper
_REACH = 0.5  # of each range
_HIGHEST_RISK = 0.4
_LOWEST_RISK = 1e-10


@dataclass(frozen=True, eq=False)
class DesignFinding:
    """A design, and what is known of it."""

    x: np.ndarray  # (p,), in the user's units
    failed: tuple[int, int]  # the runs that failed: in all, and at the design
    tail: Tail | None  # the last check, in which a failed run counts as passing a limit
    # Of so many runs, so many failed or passed a limit. None unless they overrule any check.
    counted: tuple[int, int] | None
    chances: np.ndarray | None  # (n,): of the final runs, if those are all cases that can occur
    exact_risk: float | None  # which then follows from them
    risks: np.ndarray  # (limits,): each limit's own, by the guides; then perhaps that of a failure
    # Whether no uncertain input moves each limit. Its entry in `risks` then only says how near it
    # is.
    is_wall: np.ndarray
    prices: np.ndarray  # (m, 2): risks, ascending, and the least cost for each, by the guides

    def interval(self, level: float) -> tuple[float, float]:
        """The interval of the risk. For a plain count of runs, it is Clopper and Pearson's."""
        if self.counted is None:
            return self.tail.interval(level) if self.tail else (self.risk, self.risk)
        n, k = self.counted
        low = special.betaincinv(k, n - k + 1, (1 - level) / 2) if k else 0.0
        high = special.betaincinv(k + 1, n - k, (1 + level) / 2) if k < n else 1.0
        return float(low), float(high)

    @property
    def risk(self) -> float:
        if self.counted is None:
            return self.tail.value if self.tail else self.exact_risk or 0.0
        return self.counted[1] / self.counted[0]


def worst_excesses(limits: Limits, y: np.ndarray) -> np.ndarray:
    """How far (n,) the values `y` (n, k) pass a limit. A failed run passes them all."""
    worst = excesses(limits, y.T).max(axis=0) if limits else np.full(len(y), -np.inf)
    return np.where(np.isnan(y).any(axis=1), np.inf, worst)


def checked_tail(limits: Limits, checks: list[AimedRound], runs: RunsSoFar) -> Tail:
    """The risk by the last of some `checks`, each of which followed one that failed."""
    last = checks[-1]
    assert last.forecast is not None
    is_reached = bool((worst_excesses(limits, np.concatenate(runs.values)) > 0).any())
    forecast = last.forecast
    rounds = np.array([[last.runs_before, forecast.value, forecast.low, forecast.high]])
    y = np.minimum(worst_excesses(limits, last.values), 1.0)
    return Tail.checked(AnyLimit(limits), forecast, y, rounds, is_reached, 0.0, len(y), len(checks))


def _stray_failures(optimiser: Optimiser, runs: RunsSoFar, design: np.ndarray) -> tuple[int, int]:
    """The runs near a `design`, and how many of them failed by chance, within all limits."""
    *limits, failures = optimiser.guides.limits
    x = runs.scattered.x
    distances = optimiser.space.distances(x, design)
    is_near = distances <= np.quantile(distances, _NEAR)
    failed = is_near & ~runs.scattered.ran
    is_stray = failed & (failures.guide.held_out < _UNEXPECTED)
    for guide in limits:
        is_stray &= guide(user_points(optimiser.space.inputs, x)) > 0
    strays = int(is_stray.sum())
    return int(is_near.sum()), strays * (strays >= max(_STRAYS, failed.sum() / 2))


def _counted(
    optimiser: Optimiser, runs: RunsSoFar, design: np.ndarray, final: np.ndarray, tail: Tail | None
) -> tuple[int, int] | None:
    """The count that overrules a check, given the worst excesses (n,) of the `final` sample."""
    events = int((final > 0).sum())
    if tail is None:
        return len(final), events
    high = tail.interval(0.95)[1]
    if events and special.bdtrc(events - 1, len(final), high) < _CONTRADICTION:
        return len(final), events
    if not runs.scattered.ran.all():
        near, strays = _stray_failures(optimiser, runs, design)
        if strays > near * high:
            return near, strays
    return None


def _prices(optimiser: Optimiser, design: np.ndarray, risk: float) -> np.ndarray:
    """The risks and costs (m, 2) of a `design` with this `risk`, and of the best ones near it."""
    own_tails = optimiser.tails(design, risk)
    found = [(design, optimiser.index(design, own_tails))]
    for factors in _OTHER_RISKS:
        other = design
        for aimed in np.clip(risk * np.array(factors), _LOWEST_RISK, _HIGHEST_RISK).tolist():
            tails = optimiser.tails(other, aimed)
            other = optimiser.improved(other, aimed, tails, _REACH)
            found.append((other, optimiser.index(other, tails)))
    designs, indices = map(np.array, zip(*found, strict=True))
    distinct = np.unique(optimiser.space.values(designs), axis=0, return_index=True)[1]
    prices = np.column_stack([special.ndtr(-indices), optimiser.costs(designs)])[distinct]
    prices = prices[prices[:, 0] > _LOWEST_RISK / 10]
    return prices[np.argsort(prices[:, 0], kind="stable")]


def find(
    optimiser: Optimiser,
    runs: RunsSoFar,
    rounds: list[AimedRound],
    limits: Limits,
    allowed: float,
) -> DesignFinding:
    """Conclude some `rounds`, of which the last is the final sample."""
    space = optimiser.space
    final = rounds[-1]
    design = space.positions(final.x[:1])[0]
    checks = [one for one in rounds if one.role == "check"]
    tail = checked_tail(limits, checks, runs) if checks else None
    worst = worst_excesses(limits, final.values)
    cases = space.combinations if runs.noisy is False else None
    counted = None if cases else _counted(optimiser, runs, design, worst, tail)
    tails = optimiser.tails(design, allowed)
    risks = optimiser.risks(design, tails)
    is_wall = tails.is_wall
    is_there = (runs.scattered.x == final.x[0])[:, space.columns].all(axis=1)
    failed = ~runs.scattered.ran
    if failed.any():  # the guide of failures knows nothing of those that come by chance
        counted_risk = counted[1] / counted[0] if counted else 0.0
        risks[-1] = max(risks[-1], counted_risk - risks[:-1].sum())
        is_wall[-1] = False
    failed_in_all = int(np.isnan(np.concatenate(runs.values)[:, 0]).sum())
    prices = np.zeros((0, 2))
    if tail:
        prices = _prices(optimiser, design, min(max(tail.value, allowed / 100), _HIGHEST_RISK))
    return DesignFinding(
        x=final.x[0, space.columns],
        failed=(failed_in_all, int(failed[is_there].sum())),
        tail=tail,
        counted=counted,
        chances=cases[1] if cases else None,
        exact_risk=float(cases[1] @ (worst > 0)) if cases else None,
        risks=risks,
        is_wall=is_wall,
        prices=prices,
    )
