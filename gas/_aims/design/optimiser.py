"""The cheapest design on the guides, for a given risk.

The risk is summed over one importance sample for all designs, and is expressed as a reliability
index β = −Φ⁻¹(risk). A point counts as Φ(−margin / width), where a limit's *width* is its noise
and a little smoothing. So β is smooth, and keeps its slope far from the allowed value.

Differential evolution (Storn and Price 1997) finds the right basin and the right choices, and
SLSQP then sharpens the continuous variables. The sample is moved to where the new design fails,
and the search is repeated until the design stays put.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gas._aims.design.guides import Guides, LimitGuide
from gas._aims.design.space import DesignSpace
from gas._answers import rare
from gas._base.sampling import draw_points, substream, widened_weights
from gas._inputs.points import Points

_COST_POINTS = 256  # cases of the uncertain inputs, over which a mean cost is summed
_FEW_COST_POINTS = 4  # the same, if the cost is certain
_CERTAIN = 0.01  # a cost is certain if the cases move it by under this share of its spread
_COST_DESIGNS = 8  # random designs, at which that is tested
_COST_WIDENING = 1.0  # the cases are 1 + this / √d times as wide as the d uncertain inputs (tuned)
_COARSE = 192  # points of the importance sample for differential evolution
_FINE = 768  # points of that for SLSQP
_PRECISE = 4096  # points of that which corrects the β of either
_POPULATION = (256, 1024)  # the least and the most points of a subset simulation
_POPULATION_PER_INPUT = 12
# A margin's *slope* is its change for each unit of β.
_SLOPE_STEP = 0.6  # the step in β over which it is measured
_SLOPE_POINTS = 2048  # the points on which it is measured
_WIDTH_POINTS = 64  # those of them nearest to the limit, which give its noise
_SMOOTHING = 0.15  # a limit's width is at least this share of its slope
_LEAST_WIDTH = 2e-4  # and at least this, in standard deviations of the runs
# A *wall* is a limit that no uncertain input moves. It would put a sharp kink in the joint β, so it
# is a constraint of its own.
_WALL_WIDTH = 3e-3  # the largest error of a fit that counts as a wall
_WALL_INDEX = 2.0  # a wall's β must exceed the allowed one by this, so that it adds no risk
_SAFE_INDEX = 1e3
_PASSES = 3
_SETTLED = 0.15  # a change of β, on moving the sample, that calls for no further pass
_MEMBERS = (16, 3)  # of the evolution: a base number, and more for each variable (tuned)
_GENERATIONS = (8, 5)  # a base number, and more for each variable that is a choice (tuned)
_CROSSOVER = 0.8
_STEP = 1e-4  # of a difference quotient, in the positions
_SLSQP_STEPS = 25
_SLACK = 2e-3  # by which β may fall short
_ON_BOUND = 1e-6


def reliability_index(risk: float) -> float:
    return -float(special.ndtri(risk))


def _indices(scores: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """β (...) from the points' margins over their widths (..., n), summed on the rarer side."""
    failing = special.logsumexp(special.log_ndtr(-scores) + log_weights, axis=-1)
    indices = -special.ndtri_exp(np.minimum(failing, -1e-9))
    if (is_likely := indices < 0).any():
        safe = special.logsumexp(special.log_ndtr(scores[is_likely]) + log_weights, axis=-1)
        indices[is_likely] = special.ndtri_exp(np.minimum(safe, np.log(0.5)))
    return indices


class Sample(NamedTuple):
    """Cases of the uncertain inputs with their weights, and each limit's width (limits,)."""

    cases: Points
    log_weights: np.ndarray
    widths: np.ndarray
    is_wall: np.ndarray  # (limits,)


class Tails(NamedTuple):
    """Where each limit is nearest to being passed, at one design."""

    populations: list[np.ndarray]  # of scores (n, uncertain inputs)
    mixture: rare.Mixture
    noises: np.ndarray  # (limits,): the guides' deviations there
    slopes: np.ndarray  # (limits,): the change of each margin for one unit of β

    @property
    def is_wall(self) -> np.ndarray:
        errors = np.maximum(self.noises, _LEAST_WIDTH)
        return (errors < _WALL_WIDTH) & (self.slopes < errors / 10)

    def sample(self, space: DesignSpace, size: int, seed: int, smoothing: float) -> Sample:
        u, weights = self.mixture.draw(size, seed)
        widths = np.maximum(np.hypot(self.noises, smoothing * self.slopes), _LEAST_WIDTH)
        log_weights = np.log(weights / max(weights.sum(), 1.0) + 1e-300)
        return Sample(space.cases(u), log_weights, widths, self.is_wall)


class Optimiser:
    """Searches a `space` on some `guides`. Designs are positions (p,), or (m, p)."""

    def __init__(self, space: DesignSpace, guides: Guides, seed: int) -> None:
        self.space = space
        self.guides = guides
        self.seed = seed
        self._rng = np.random.default_rng(seed)
        # A rare penalty can be much of a mean cost, so its cases reach into the tails.
        width = 1 + _COST_WIDENING / space.scores**0.5
        self.cost_scores = width * draw_points(_COST_POINTS, space.scores, seed, normal=True)
        weights = widened_weights(self.cost_scores, width)
        self.cost_weights = weights / weights.sum()
        self._cost_cases = space.cases(self.cost_scores)
        some = space.crossed(self._rng.random((_COST_DESIGNS, space.size)), self._cost_cases)
        ranges = np.ptp(guides.cost(some).reshape(_COST_DESIGNS, -1), axis=1)
        self.is_cost_certain = bool(ranges.max() <= _CERTAIN * guides.cost.spread)

    def costs(self, v: np.ndarray) -> np.ndarray:
        """The mean costs (m,)."""
        rows = slice(_FEW_COST_POINTS if self.is_cost_certain else None)
        values = self.guides.cost(self.space.crossed(v, self._cost_cases.part(rows)))
        return np.average(values.reshape(len(v), -1), axis=1, weights=self.cost_weights[rows])

    def indices(self, v: np.ndarray, sample: Sample) -> np.ndarray:
        """β (1 + limits, m) of passing any limit but the walls, and then of passing each."""
        if not self.guides.limits:
            return np.full((1, len(v)), _SAFE_INDEX)
        points = self.space.crossed(v, sample.cases)
        margins = np.array([guide(points).reshape(len(v), -1) for guide in self.guides.limits])
        scores = margins / sample.widths[:, None, None]
        scores[sample.is_wall] -= _WALL_INDEX
        least = scores[~sample.is_wall].min(axis=0, initial=_SAFE_INDEX)
        return _indices(np.vstack([least[None], scores]), sample.log_weights)

    def _margins(self, guide: LimitGuide, design: np.ndarray, u: np.ndarray) -> np.ndarray:
        return guide(self.space.paired(design[None], self.space.cases(u)))

    def tails(self, design: np.ndarray, risk: float) -> Tails:
        """For each limit, the cases with the least margins that have this `risk` together."""
        space = self.space
        size = int(np.clip(_POPULATION_PER_INPUT * space.scores, *_POPULATION))
        populations = []
        for i, guide in enumerate(self.guides.limits):
            margins = functools.partial(self._margins, guide, design)
            seed = substream(self.seed, "tail", i)
            populations.append(rare.subset_simulation(margins, space.scores, seed, risk, size)[0])
        usual = [self._rng.standard_normal((size, space.scores))]
        mixture = rare.Mixture.around(*(populations or usual))

        u, weights = mixture.draw(_SLOPE_POINTS, self.seed)
        points = space.paired(design[None], space.cases(u))
        indices = reliability_index(risk) + _SLOPE_STEP * np.array([1, 0, -1])
        noises = []
        slopes = []
        for guide in self.guides.limits:
            values = guide(points)
            quantiles = rare.weighted_quantile(values, weights, special.ndtr(-indices))
            slopes.append(np.diff(quantiles).min() / _SLOPE_STEP)  # the gentler side of any kink
            nearest = np.argsort(np.abs(values - quantiles[1]), kind="stable")[:_WIDTH_POINTS]
            noises.append(np.median(guide.with_deviation(points.part(nearest))[1]))
        return Tails(populations, mixture, np.array(noises), np.array(slopes))

    def _precise_indices(self, design: np.ndarray, tails: Tails) -> np.ndarray:
        sample = tails.sample(self.space, _PRECISE, self.seed, _SMOOTHING / 10)
        return self.indices(design[None], sample)[:, 0]

    def index(self, design: np.ndarray, tails: Tails) -> float:
        """β of one design, with next to no smoothing."""
        return float(self._precise_indices(design, tails)[0])

    def risks(self, design: np.ndarray, tails: Tails) -> np.ndarray:
        """The chance (limits,) that each limit is passed. An active wall has the allowed one."""
        return special.ndtr(-self._precise_indices(design, tails)[1:])

    def _evolved(self, design: np.ndarray, sample: Sample, needed: float) -> np.ndarray:
        """The best member of a population that begins with a `design`. Safety ranks first."""
        p = self.space.size
        rng = self._rng
        count = _MEMBERS[0] + _MEMBERS[1] * p

        def shortfalls(v: np.ndarray) -> np.ndarray:
            return np.maximum(needed - self.indices(v, sample).min(axis=0), 0.0)

        # Of many random starts, the safest and cheapest are kept.
        v = np.vstack([design, draw_points(3 * count, p, int(rng.integers(2**62)), normal=False)])
        costs = self.costs(v)
        lacks = shortfalls(v)
        kept = np.lexsort([costs, lacks])[:count]
        v, costs, lacks = (part[kept] for part in (v, costs, lacks))
        choices = np.count_nonzero(self.space.steps)
        for _ in range(_GENERATIONS[0] + _GENERATIONS[1] * choices):
            leaders = np.lexsort([costs, lacks])[rng.integers(count // 4, size=count)]
            differences = v[leaders] - v + v[rng.permutation(count)] - v[rng.permutation(count)]
            trials = np.clip(v + rng.uniform(0.4, 1.0, (count, 1)) * differences, 0.0, 1.0)
            trials = np.where(rng.random(v.shape) < _CROSSOVER, trials, v)
            # Choices would soon all be alike, so some move on by one.
            moves = rng.integers(-1, 2, v.shape) * (rng.random(v.shape) < 1 / p)
            trials = np.clip(trials + moves * self.space.steps, 0.0, 1.0)
            new_costs = self.costs(trials)
            is_cheaper = new_costs < costs
            new = np.full(count, np.inf)
            if (can_win := is_cheaper | (lacks > 0)).any():
                new[can_win] = shortfalls(trials[can_win])
            wins = (new < lacks) | ((new == lacks) & is_cheaper)
            v[wins] = trials[wins]
            costs[wins] = new_costs[wins]
            lacks[wins] = new[wins]
        return v[np.lexsort([costs, lacks])[0]]

    def _sharpened(
        self, design: np.ndarray, sample: Sample, needed: float, reach: float
    ) -> np.ndarray:
        """The best design that SLSQP visits. It moves each continuous position by up to `reach`."""
        free = np.flatnonzero(self.space.is_continuous)
        if not len(free):
            return design
        unit = self.guides.cost.spread or 1.0
        seen = []

        def whole(part: np.ndarray) -> np.ndarray:
            v = np.tile(design, (len(part), 1))
            v[:, free] = np.clip(part, 0.0, 1.0)
            return v

        def values(v: np.ndarray) -> np.ndarray:
            return np.vstack([self.costs(v) / unit, self.indices(v, sample) - needed])

        @functools.cache
        def at(*part: float) -> np.ndarray:
            v = whole(np.array([part]))
            found = values(v)[:, 0]
            seen.append((max(-found[1:].min() - _SLACK, 0.0), found[0], v[0]))
            return found

        @functools.cache
        def slopes(*part: float) -> np.ndarray:
            steps = np.where(np.array(part) < 0.5, _STEP, -_STEP)
            return (values(whole(part + np.diag(steps))) - at(*part)[:, None]) / steps

        safe = {"type": "ineq", "fun": lambda s: at(*s)[1:], "jac": lambda s: slopes(*s)[1:]}
        optimize.minimize(
            lambda s: at(*s)[0],
            design[free],
            jac=lambda s: slopes(*s)[0].copy(),
            bounds=np.clip(design[free, None] + [-reach, reach], 0.0, 1.0),
            constraints=safe,
            method="SLSQP",
            options={"maxiter": _SLSQP_STEPS, "ftol": 1e-5},
        )
        best = min(seen, key=lambda one: one[:2])[2]
        return np.where(np.minimum(best, 1 - best) < _ON_BOUND, best.round(), best)

    def _corrected(
        self, design: np.ndarray, risk: float, tails: Tails, size: int
    ) -> tuple[Sample, float]:
        """A sample of this `size`, and the β that it gives near a `design` with this `risk`."""
        sample = tails.sample(self.space, size, self.seed, _SMOOTHING)
        needed = reliability_index(risk)
        if abs((index := self.index(design, tails)) - needed) < 1:
            needed += self.indices(design[None], sample)[0, 0] - index
        return sample, needed

    def improved(self, design: np.ndarray, risk: float, tails: Tails, reach: float) -> np.ndarray:
        """A better design for this `risk`, whose continuous positions keep within a `reach`."""
        if reach >= 1 or not self.space.is_continuous.all():
            evolved = self._evolved(design, *self._corrected(design, risk, tails, _COARSE))
            changes = np.ptp(self.space.values(np.array([design, evolved])), axis=0)
            design = evolved if reach >= 1 or changes[~self.space.is_continuous].any() else design
        return self._sharpened(design, *self._corrected(design, risk, tails, _FINE), reach)

    def cheapest(self, design: np.ndarray, risk: float) -> tuple[np.ndarray, Tails]:
        """The cheapest design with this `risk`, or else the safest, and its tails."""
        tails = self.tails(design, risk)
        searched = tails
        for _ in range(_PASSES):
            design = self.improved(design, risk, searched, reach=1.0)
            tails = self.tails(design, risk)
            if abs(self.index(design, tails) - self.index(design, searched)) < _SETTLED:
                break
            both = rare.Mixture.around(*searched.populations, *tails.populations)
            searched = tails._replace(
                populations=searched.populations + tails.populations, mixture=both
            )
        return design, tails
