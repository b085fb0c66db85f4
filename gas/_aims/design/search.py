"""The runs that learn near the best design so far, and those that check it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gas._aims.cloud import Cloud, priority_sample
from gas._aims.design.optimiser import Optimiser, Tails
from gas._answers import rare
from gas._answers.any_limit import ANY_PASSED
from gas._answers.tail import Forecast, upper_end, whole_error
from gas._base.sampling import draw_points, substream

_CLOUD_POINTS = 2048
_REPLICATES = 8  # clouds that are summed for the forecast of a check
# Runs near the design are moved off it by this share of each range: first, and last (tuned).
_RADII = (0.12, 0.015)
_EXPLORING = (0.4, 0.1)  # the share of a round that tries other designs: first, and last (tuned)
_USUAL = 0.2  # the share that is for the cost, if the uncertain inputs move the cost
_CANDIDATES = 256  # designs, among which those are chosen
_CRITICAL = 4  # cases of each limit, at which a candidate is judged
_APART = 0.15  # the distance within which an exploring run serves other candidates too
_REACH = 0.06  # of each range, by which one adjustment of a final design may move it (tuned)
_ADJUSTMENTS = 4
_CLOSE = 0.985  # the share of the allowed risk that the end of an interval is aimed at


class _Plan(NamedTuple):
    """A check that could be run."""

    design: np.ndarray
    ratio: float  # of the likely end of its interval to the allowed risk
    cost: float
    cloud: Cloud
    expected: np.ndarray  # (n,): the chance that each point of the cloud passes a limit
    forecast: Forecast


class DesignSearch:
    """The next runs for a design with an allowed `risk`, from a `start` (p,).

    The model `is_exact` if it is known to have no noise. If the design `is_final`, it keeps near
    the start, where the runs are.
    """

    def __init__(
        self, optimiser: Optimiser, start: np.ndarray, risk: float, is_exact: bool, is_final: bool
    ) -> None:
        self.optimiser = optimiser
        self.space = optimiser.space
        self.guides = optimiser.guides
        self.seed = optimiser.seed
        self.risk = risk
        self.is_exact = is_exact
        self._rng = np.random.default_rng(self.seed)
        if is_final:
            self.design = optimiser.improved(start, risk, optimiser.tails(start, risk), _REACH)
            self.tails = optimiser.tails(self.design, risk)
        else:
            self.design, self.tails = optimiser.cheapest(start, risk)

    def _points(self, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.space.paired(v, self.space.cases(u)).x.T

    def _usual_scores(self, size: int) -> np.ndarray:
        return draw_points(size, self.space.scores, substream(self.seed, "usual"), normal=True)

    def _scores_for_cost(self, size: int) -> np.ndarray:
        """Cases (size, ·) that lean towards where the cost is unusual, and its fit unsure."""
        u = self.optimiser.cost_scores
        points = self.space.paired(self.design[None], self.space.cases(u))
        values, deviations = self.guides.cost.with_deviation(points)
        sizes = deviations + np.abs(values - np.median(values)) + 1e-300
        logs = np.log(self.optimiser.cost_weights) / 2 + np.log(sizes)
        rows = priority_sample(logs, min(size, len(u) - 1), self.seed)[0]
        return u[np.resize(rows, size)]

    def _explorers(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Other designs (count, p) that may be cheaper and safe, and each one's worst case.

        They are ranked by the expected gain times the chance of being safe (Schonlau and others
        1998). Half of the candidates lie anywhere, and half at various distances from the design.
        """
        space = self.space
        rng = self._rng
        v = rng.random((_CANDIDATES, space.size))
        v[::2] = self.design + (2 * v[::2] - 1) * rng.uniform(0.05, 0.5, (_CANDIDATES // 2, 1))
        v = space.positions(self._points(v.clip(0, 1), np.zeros((len(v), space.scores))))
        usual = self._usual_scores(len(v))
        deviations = self.guides.cost.with_deviation(space.paired(v, space.cases(usual)))[1]
        deviations += 1e-9 * self.guides.cost.spread + 1e-100
        costs = self.optimiser.costs(np.vstack([self.design, v]))
        gains = np.clip((costs[0] - costs[1:]) / deviations, -30, 1e9)
        expected = gains * special.ndtr(gains) + np.exp(-(gains**2) / 2) / (2 * np.pi) ** 0.5
        logs = np.log(deviations * expected + 1e-300)
        if self.optimiser.index(self.design, self.tails) < -special.ndtri(2 * self.risk):
            logs[:] = 0.0  # nothing is safe so far, so the cost does not matter
        worst = usual
        if populations := self.tails.populations:
            u = np.vstack([population[:_CRITICAL] for population in populations])
            points = space.crossed(v, space.cases(u))
            both = np.array([guide.with_deviation(points) for guide in self.guides.limits])
            scores = (both[:, 0] / (both[:, 1] + 1e-100)).min(axis=0).reshape(len(v), -1)
            logs += special.log_ndtr(scores.min(axis=1).clip(-1e3))
            worst = u[scores.argmin(axis=1)]
        chosen = []
        for _ in range(count):
            chosen.append(int(logs.argmax()))
            is_near = np.sqrt(((v - v[chosen[-1]]) ** 2).mean(axis=1)) < _APART
            logs = np.where(is_near, logs - 1e6, logs)
        return v[chosen], worst[chosen]

    def learn(self, size: int, progress: float) -> np.ndarray:
        """Points (size, d), of which the first is at the design. `progress` runs from 0 to 1."""
        space = self.space
        explored = min(round(size * np.interp(progress, [0, 1], _EXPLORING)), size - 1)
        u = self._scores_for_cost(size - explored)
        if self.guides.limits and len(space.uncertain):
            usual = round(_USUAL * len(u)) * (not self.optimiser.is_cost_certain)
            doubtful = self.cloud(self.design, self.tails).resolved(1.0)
            near_limits = doubtful.to_learn(len(u) - usual, self.seed)
            u[: len(near_limits)] = near_limits
        radius = _RADII[0] * (_RADII[1] / _RADII[0]) ** progress
        moves = self._rng.standard_normal((len(u), space.size))
        moves *= np.where(space.is_continuous, radius, np.maximum(radius, space.steps / 2))
        moves[0] = 0.0
        v, worst = self._explorers(explored)
        return self._points(np.vstack([self.design + moves, v]).clip(0, 1), np.vstack([u, worst]))

    def cloud(self, design: np.ndarray, tails: Tails, replicate: int = 0) -> Cloud:
        """Cases at a `design`, each with the limit that it is likeliest to pass."""
        u, weights = tails.mixture.draw(_CLOUD_POINTS, substream(self.seed, "cloud", replicate))
        points = self.space.paired(design[None], self.space.cases(u))
        found = np.array([guide.with_deviation(points) for guide in self.guides.limits])
        likeliest = (found[:, 0] / (found[:, 1] + 1e-100)).argmin(axis=0)
        return Cloud(u, weights, *found[likeliest, :, np.arange(len(u))].T)

    def _planned(self, design: np.ndarray, tails: Tails, size: int, room: float) -> _Plan:
        """What a check of `size` runs at a `design` would rest on, and how it is likely to end."""
        clouds = [self.cloud(design, tails, i) for i in range(_REPLICATES)]
        noise = self._rng.standard_normal(len(clouds[0].u)) * (not self.is_exact)
        margins = np.array([one.margins + one.deviations * noise for one in clouds])
        weights = np.array([one.weights for one in clouds])
        cloud = Cloud(*map(np.concatenate, zip(*clouds, strict=True)))
        cloud = cloud._replace(weights=cloud.weights / _REPLICATES)
        expected = cloud.margins < 0 if self.is_exact else cloud.chances
        sums = (weights * expected.reshape(weights.shape)).sum(axis=1)
        forecast = replace(
            cloud.forecast(ANY_PASSED, margins, weights),
            value=float(sums.mean()),
            error=float(sums.std(ddof=1) / _REPLICATES**0.5),
        )
        cloud = cloud.resolved(1.0)
        error = whole_error(forecast, forecast.value, room * cloud.checking_error(expected, size))
        ratio = upper_end(forecast.value, error) / self.risk + 1e-9
        cost = self.optimiser.costs(design[None])[0]
        return _Plan(design, ratio, cost, cloud, expected, forecast)

    def _between(self, plans: list[_Plan]) -> np.ndarray | None:
        """The design that should just pass, if it lies between two that have the same choices."""
        unsafe = [plan for plan in plans if plan.ratio > 1]
        safe = [plan for plan in plans if plan.ratio <= 1]
        if not (safe and unsafe):
            return None
        pair = max(safe, key=lambda plan: plan.ratio), min(unsafe, key=lambda plan: plan.ratio)
        designs = np.array([plan.design for plan in pair])
        if np.ptp(self.space.values(designs), axis=0)[~self.space.is_continuous].any():
            return None
        share = np.interp(np.log(_CLOSE), np.log([plan.ratio for plan in pair]), [0, 1])
        return designs[0] + share * (designs[1] - designs[0])

    def _best_plan(self, size: int, room: float) -> _Plan:
        """That of the cheapest design that is likely to pass, or else of the safest."""
        tails = self.tails
        aimed = self.risk
        plans = [self._planned(self.design, tails, size, room)]
        for _ in range(_ADJUSTMENTS):
            last = plans[-1]
            if 2 * _CLOSE - 1 < last.ratio <= 1:
                break
            if (design := self._between(plans)) is None:
                aimed = float(np.clip(aimed * _CLOSE / last.ratio, 1e-4 * self.risk, self.risk))
                design = self.optimiser.improved(last.design, aimed, tails, _REACH)
                tails = self.optimiser.tails(design, aimed)
            if np.ptp(self.space.values(np.array([design, last.design])), axis=0).any():
                plans.append(self._planned(design, tails, size, room))
            elif last.ratio <= 1:
                break
        return min(plans, key=lambda plan: (max(plan.ratio, 1.0), plan.cost))

    def check(self, size: int, room: float) -> tuple[np.ndarray, Forecast]:
        """Random points (size, d) at a design that leaves room for their interval.

        That should end below the allowed risk if its error is `room` times what the guides expect.
        """
        design, _, _, cloud, expected, forecast = self._best_plan(size, room)
        inside = cloud.weights * expected
        scores = self.space.padded(cloud.u)
        drivers = rare.mean_scores(self.space.inputs, scores, inside)
        drivers[self.space.columns] = 0.0
        typical = rare.typical_values(self.space.inputs, scores, inside)
        forecast = replace(forecast, drivers=drivers, typical=typical)
        u, forecast = cloud.to_check(forecast, expected, size, self.seed, False)
        return self._points(design[None], u), forecast
