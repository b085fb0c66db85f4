"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), for a standard normal prior.

The likelihood is raised to a power that grows from 0 to 1. At each stage:

    weight each particle by its likelihood to the power's increase;
    draw the particles again by those weights;
    move each by a few Metropolis steps.

The steps alternate between two proposals. One leaves a normal mixture of the particles unchanged,
so it is quick in many dimensions (Cotter and others 2013), and jumps between modes and along curved
valleys. The other adds the difference of two particles (ter Braak 2006).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gas._kernels.likelihood import metropolis

LogLikelihood = Callable[[np.ndarray], np.ndarray]  # from particles (n, p) to values (n,)

_EFFECTIVE_SHARE = 0.5  # of the particles, that each stage's weights leave
_MOST_STAGES = 60
_LOST_MODE = 10.0  # by which a known log likelihood must exceed those of all particles
_ACCEPTED = 0.3  # the share of the steps that their length is adapted to accept
_MOST_CLUSTERS = 12
_PER_DIMENSION = 10  # the least mean number of particles in a cluster, for each dimension
_EM_STEPS = 3
_SHARED_COVARIANCE = 0.05  # of the clusters' mean covariance, that is added to each
_SWITCHING = 0.5  # the share of the steps that may go to another cluster
_STEPS_PER_FIT = 12
_JUMP_SHARE = 0.1  # of the differences, that are added in full
_DIFFERENCE_SPREAD = 1.0  # of the logarithm of their other lengths


class Stage(NamedTuple):
    """`particles` (n, p) that follow the prior times the likelihood to this `power`."""

    power: float
    particles: np.ndarray
    log_likelihoods: np.ndarray


class Effort(NamedTuple):
    """Particles move until no score's correlation with its start is over `memory`, or so long."""

    memory: float
    most_steps: int


def _standardized(particles: np.ndarray) -> np.ndarray:
    return (particles - particles.mean(axis=0)) / (particles.std(axis=0) + 1e-300)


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


class _Mixture:
    """Normal distributions fitted to clusters of `particles` (n, p), by hard EM steps."""

    def __init__(self, particles: np.ndarray) -> None:
        n, p = particles.shape
        self._fit(particles, np.zeros(n, int))
        count = int(np.clip(n // (_PER_DIMENSION * p), 1, _MOST_CLUSTERS))
        if count > 1:
            white = self._whitened(particles)[0]
            squares = (white[:count] ** 2).sum(axis=1) - 2 * white @ white[:count].T
            self._fit(particles, squares.argmin(axis=1))
            for _ in range(_EM_STEPS):
                self._fit(particles, self._logs(self._whitened(particles)).argmax(axis=0))

    def _fit(self, particles: np.ndarray, labels: np.ndarray) -> None:
        p = particles.shape[1]
        counts = np.bincount(labels)
        kept = np.flatnonzero((counts > 2 * p) | (counts == counts.max()))
        clusters = [particles[labels == label] for label in kept]
        self._shares = counts[kept] / counts[kept].sum()
        self._centres = np.array([cluster.mean(axis=0, keepdims=True) for cluster in clusters])
        covariances = np.array([np.atleast_2d(np.cov(cluster.T)) for cluster in clusters])
        whole = np.tensordot(self._shares, covariances, 1)
        variances, axes = np.linalg.eigh(covariances + _SHARED_COVARIANCE * whole)
        deviations = np.sqrt(np.maximum(variances, 1e-24))[:, None]
        self._roots = (axes * deviations) @ axes.transpose(0, 2, 1)
        self._inverse_roots = (axes / deviations) @ axes.transpose(0, 2, 1)
        self._log_heights = np.log(self._shares)[:, None] - np.log(deviations).sum(axis=2)

    def _whitened(self, particles: np.ndarray) -> np.ndarray:
        """The `particles` (n, p) in the standard coordinates (clusters, n, p) of each cluster."""
        return particles @ self._inverse_roots - self._centres @ self._inverse_roots

    def _logs(self, white: np.ndarray) -> np.ndarray:
        return self._log_heights - np.einsum("cnp,cnp->cn", white, white) / 2

    def step(
        self, particles: np.ndarray, length: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Proposals, and the logarithm of their density over that of the way back."""
        n = len(particles)
        white = self._whitened(particles)
        logs = self._logs(white)
        clusters = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        new = (1 - length**2) ** 0.5 * white[clusters, np.arange(n)]
        new += length * rng.standard_normal(new.shape)
        others = rng.choice(len(self._shares), n, p=self._shares)
        clusters = np.where(rng.random(n) < _SWITCHING, others, clusters)
        proposed = (self._centres + new @ self._roots)[clusters, np.arange(n)]
        new_logs = self._logs(self._whitened(proposed))
        return proposed, np.logaddexp.reduce(new_logs) - np.logaddexp.reduce(logs)


class _Mover:
    """Metropolis steps, whose lengths adapt from one stage to the next."""

    def __init__(self, log_likelihood: LogLikelihood, p: int, rng: np.random.Generator) -> None:
        self._log_likelihood = log_likelihood
        self._rng = rng
        self._lengths = np.array([0.7, p**-0.5])  # of the two proposals
        self._mixtures: list[_Mixture] = []

    def _mixture_step(self, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each half of the particles takes the mixture of the other, which keeps the step valid."""
        pairs = zip(self._mixtures[::-1], np.array_split(particles, 2), strict=True)
        parts = [mixture.step(half, self._lengths[0], self._rng) for mixture, half in pairs]
        proposed, ratios = map(np.concatenate, zip(*parts, strict=True))
        return proposed, ratios

    def _difference_step(self, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n = len(particles)
        rng = self._rng
        lengths = self._lengths[1] * np.exp(_DIFFERENCE_SPREAD * rng.standard_normal(n))
        lengths[rng.random(n) < _JUMP_SHARE] = 1.0
        differences = particles[rng.permutation(n)] - particles[rng.permutation(n)]
        return particles + lengths[:, None] * differences, np.zeros(n)

    def move(self, stage: Stage, effort: Effort) -> None:
        power, particles, logs = stage
        start = _standardized(particles)
        for step in range(effort.most_steps):
            if (
                step % 3 == 0
                and (start * _standardized(particles)).mean(axis=0).max() < effort.memory
            ):
                break
            if step % _STEPS_PER_FIT == 0:
                self._mixtures = [*map(_Mixture, np.array_split(particles, 2))]
            kind = int(step % 3 == 2)
            proposed, ratios = (self._mixture_step, self._difference_step)[kind](particles)
            thresholds = ratios - self._rng.exponential(size=len(ratios))
            new_logs = self._log_likelihood(proposed)
            accepted = metropolis(particles, logs, proposed, new_logs, thresholds, power)
            factor = np.exp(1.5 * (accepted / len(logs) - _ACCEPTED))
            self._lengths[kind] = min(self._lengths[kind] * factor, 1.0)


def tempered_stages(
    log_likelihood: LogLikelihood, p: int, count: int, effort: Effort, seed: int
) -> list[Stage]:
    """All stages of `count` particles in p dimensions, each moved with this `effort`."""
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
        mover.move(stages[-1], effort)
    return stages


def _log_mass(stage: Stage) -> float:
    """Roughly that of a last `stage`: its mean log density, plus the entropy of a normal fit."""
    heights = stage.log_likelihoods - (stage.particles**2).sum(axis=1) / 2
    return heights.mean() + np.linalg.slogdet(np.atleast_2d(np.cov(stage.particles.T)))[1] / 2


def checked_stages(
    log_likelihood: LogLikelihood,
    good: np.ndarray,
    widths: np.ndarray,
    count: int,
    effort: Effort,
    seed: int,
) -> list[Stage]:
    """`tempered_stages`, checked against a particle (p,) that is known to be `good`.

    Tempering can lose a very narrow mode. If that particle is far better than all others, it starts
    again within these `widths` (p,) of it, and the posterior that has the more mass is kept.
    """
    stages = tempered_stages(log_likelihood, len(good), count, effort, seed)
    if log_likelihood(good[None])[0] < stages[-1].log_likelihoods.max() + _LOST_MODE:
        return stages

    def nearby(offsets: np.ndarray) -> np.ndarray:
        particles = good + widths * offsets
        return log_likelihood(particles) + (offsets**2 - particles**2).sum(axis=1) / 2

    again = []
    for power, offsets, _ in tempered_stages(nearby, len(good), count, effort, seed):
        particles = good + widths * offsets
        again.append(Stage(power, particles, log_likelihood(particles)))
    return max(stages, again, key=lambda each: _log_mass(each[-1]))


def enlarged(
    log_likelihood: LogLikelihood, stage: Stage, copies: int, effort: Effort, seed: int
) -> Stage:
    """So many `copies` of a `stage`'s particles, moved apart with this `effort`."""
    particles = np.tile(stage.particles, (copies, 1))
    larger = Stage(stage.power, particles, np.tile(stage.log_likelihoods, copies))
    _Mover(log_likelihood, particles.shape[1], np.random.default_rng(seed)).move(larger, effort)
    return larger
