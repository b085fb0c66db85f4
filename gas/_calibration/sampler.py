"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), for a standard normal prior.

The likelihood is raised to a power that grows from 0 to 1. At each stage:

    weight each particle by its likelihood to the power's increase;
    draw the particles again by those weights;
    move each by a few Metropolis steps.

The steps alternate between two proposals. One leaves the particles' own normal approximation
unchanged, and so is quick in many dimensions (Cotter and others 2013). The other adds the
difference of two particles, and so follows curved valleys and jumps between modes (ter Braak 2006).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gas._kernels.likelihood import metropolis

LogLikelihood = Callable[[np.ndarray], np.ndarray]  # from particles (n, p) to values (n,)

_EFFECTIVE_SHARE = 0.5  # of the particles, that each stage's weights leave
_MOST_STAGES = 60
_ACCEPTED = 0.3  # the share of the steps that their length is adapted to accept
_JUMP_SHARE = 0.1  # of the differences, that are added in full
_DIFFERENCE_SPREAD = 1.0  # of the logarithm of their other lengths


class Stage(NamedTuple):
    """`particles` (n, p) that follow the prior times the likelihood to this `power`."""

    power: float
    particles: np.ndarray
    log_likelihoods: np.ndarray


def _next_increase(log_likelihoods: np.ndarray, most: float) -> float:
    """The increase of the power, up to `most`, whose weights leave the `_EFFECTIVE_SHARE`."""
    logs = log_likelihoods - log_likelihoods.max()

    def surplus(log_increase: float) -> float:
        weights = np.exp(np.exp(log_increase) * logs)
        return float(weights.mean() ** 2 / (weights**2).mean() - _EFFECTIVE_SHARE)

    highest = np.log(most)
    if surplus(highest) >= 0:
        return most
    lowest = -np.log(-logs.min()) - 3  # at which all weights are within 5% of each other
    return float(np.exp(optimize.brentq(surplus, lowest, highest, xtol=0.01)))


class _Mover:
    """Metropolis steps, whose lengths adapt from one stage to the next."""

    def __init__(self, log_likelihood: LogLikelihood, p: int, rng: np.random.Generator) -> None:
        self._log_likelihood = log_likelihood
        self._rng = rng
        self._lengths = np.array([0.7, p**-0.5])  # of the two proposals

    def _normal_step(self, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Proposals, and the logarithm of their density over that of the way back.

        Each half of the particles takes the approximation of the other, which keeps the step valid.
        """
        proposed = np.empty_like(particles)
        ratios = np.empty(len(particles))
        length = self._lengths[0]
        half = len(particles) // 2
        for own, others in ((slice(half), particles[half:]), (slice(half, None), particles[:half])):
            centre = others.mean(axis=0)
            variances, axes = np.linalg.eigh((others - centre).T @ (others - centre) / len(others))
            deviations = np.sqrt(np.maximum(variances, 1e-24))
            old = (particles[own] - centre) @ (axes / deviations)
            new = (1 - length**2) ** 0.5 * old + length * self._rng.standard_normal(old.shape)
            proposed[own] = centre + new @ (axes * deviations).T
            ratios[own] = ((old**2).sum(axis=1) - (new**2).sum(axis=1)) / 2
        return proposed, ratios

    def _difference_step(self, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n = len(particles)
        rng = self._rng
        lengths = self._lengths[1] * np.exp(_DIFFERENCE_SPREAD * rng.standard_normal(n))
        lengths[rng.random(n) < _JUMP_SHARE] = 1.0
        differences = particles[rng.permutation(n)] - particles[rng.permutation(n)]
        return particles + lengths[:, None] * differences, np.zeros(n)

    def move(self, stage: Stage, steps: int) -> None:
        power, particles, logs = stage
        for step in range(steps):
            kind = step % 2
            proposed, ratios = (self._normal_step, self._difference_step)[kind](particles)
            thresholds = ratios - self._rng.exponential(size=len(ratios))
            new_logs = self._log_likelihood(proposed)
            accepted = metropolis(particles, logs, proposed, new_logs, thresholds, power)
            factor = np.exp(1.5 * (accepted / len(logs) - _ACCEPTED))
            self._lengths[kind] = min(self._lengths[kind] * factor, 1.0)


def tempered_stages(
    log_likelihood: LogLikelihood, p: int, count: int, steps: int, seed: int
) -> list[Stage]:
    """All stages of `count` particles in p dimensions, each moved by so many `steps`."""
    rng = np.random.default_rng(seed)
    mover = _Mover(log_likelihood, p, rng)
    particles = rng.standard_normal((count, p))
    stages = [Stage(0.0, particles, log_likelihood(particles))]
    while (last := stages[-1]).power < 1:
        left = 1 - last.power
        is_last = len(stages) == _MOST_STAGES
        increase = left if is_last else _next_increase(last.log_likelihoods, left)
        totals = np.cumsum(np.exp(increase * (last.log_likelihoods - last.log_likelihoods.max())))
        drawn = np.searchsorted(totals, (np.arange(count) + rng.random()) / count * totals[-1])
        drawn = rng.permutation(drawn)
        power = 1.0 if increase == left else last.power + increase
        stages.append(Stage(power, last.particles[drawn], last.log_likelihoods[drawn]))
        mover.move(stages[-1], steps)
    return stages


def enlarged(
    log_likelihood: LogLikelihood, stage: Stage, copies: int, steps: int, seed: int
) -> Stage:
    """So many `copies` of a `stage`'s particles, moved apart by further `steps`."""
    particles = np.tile(stage.particles, (copies, 1))
    larger = Stage(stage.power, particles, np.tile(stage.log_likelihoods, copies))
    _Mover(log_likelihood, particles.shape[1], np.random.default_rng(seed)).move(larger, steps)
    return larger
