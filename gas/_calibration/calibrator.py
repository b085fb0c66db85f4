"""The posterior that some runs allow, and the further runs that would sharpen it."""

import numpy as np

from gas._answers.moved_runs import FailedRegion, nearer_than_others
from gas._answers.rare import normal_points
from gas._base.errors import ModelError
from gas._base.sampling import draw_points, substream
from gas._calibration.emulator import Emulator
from gas._calibration.likelihood import (
    CORRELATIONS,
    BlockLikelihood,
    Components,
    Residuals,
    correlation_choices,
    noise_factors,
    to_jeffreys_prior,
)
from gas._calibration.measurements import Measurements
from gas._calibration.runs import UsableRuns, tamed
from gas._calibration.sampler import Effort, Stage, checked_stages, enlarged, tempered_stages
from gas._fitting.ensemble.coordinates import Coordinates, choose_forms
from gas._inputs.changes import normal_scores
from gas._inputs.inputs import Inputs
from gas._inputs.points import Points, user_points
from gas._kernels.marginals import MAX_SCORE

_FEWEST_RUNS = 2
# The best-fitting runs are used: so many for each input, but a number in this range.
_RUNS_PER_INPUT = 15
_MOST_RUNS = (500, 1200)
_TOLERANCE = 0.01  # a squared error of the emulator, over the noise, that does not matter
_FORM_POINTS = 1024  # from which each input's form is chosen
_BEST_PER_INPUT = 3  # runs, whose region is searched again if the sampler misses it
_PARTICLES = 500
_THOROUGH_PARTICLES = 1500
_PARTICLES_PER_SCORE = 20
# The sampler's efforts: to choose runs, for the stages of the result, and for its last (tuned).
_QUICK = Effort(memory=0.6, most_steps=12)
_THOROUGH = Effort(memory=0.3, most_steps=60)
_FINAL = Effort(memory=0.1, most_steps=60)
_FINAL_PARTICLES = 6000
# In the search, a point loses this much log likelihood for each failed run that is nearer than any
# success, and is impossible beyond so many. A few failures must not keep the search away for good.
_NEAR_FAILURE = 1.0
_FORGIVEN_FAILURES = 5
_IMPOSSIBLE = 1e9
# The emulator stays unsure among the worst runs, which it follows only roughly. So a point loses
# this much for each that is nearer than any other run, if its misfit is so far above the best.
_NEAR_HOPELESS = 2.0
_HOPELESS = 25.0
# Errors count as correlated if that raises the log likelihood by so much, which chance does for 1
# curve in 1,000. An unknown noise is tried at these multiples of its value without correlation.
_CORRELATED_GAIN = 5.0
_NOISE_RATIOS = np.geomspace(0.7, 3.0, 12)
_CANDIDATES = 200  # from each stage, among which runs are chosen
_HOPED_NOISE_SCORE = -3.0  # which makes it 0.3 of the best run's misfit (tuned)
_WIDER_POWER = 0.3  # of the likelihood, for the runs that go where the emulator is least sure


def prior_coordinates(inputs: Inputs, points: Points) -> Coordinates:
    """Coordinates of all the `inputs` in their natural forms, standardised under the prior."""
    typical = normal_points(inputs, draw_points(_FORM_POINTS, inputs.d, 0, normal=True))
    forms, _ = choose_forms(typical.x, points.x)
    word_counts = np.array([len(marginal.words or ()) for marginal in inputs.marginals])
    return Coordinates.of(typical, np.arange(inputs.d), forms, np.zeros((inputs.d, 0)), word_counts)


def best_first(y: np.ndarray, measurements: Measurements, d: int) -> np.ndarray:
    """The positions of the best runs `y` (n, k) of d inputs that have the measured outputs."""
    y = y[:, measurements.outputs]
    ran = np.flatnonzero(~np.isnan(y).any(axis=1))
    if len(ran) < _FEWEST_RUNS:
        raise ModelError(f"only {len(ran)} runs gave the measured outputs, too few to calibrate")
    residuals = Residuals(measurements, y[ran])
    most = np.clip(_RUNS_PER_INPUT * d, *_MOST_RUNS)
    return ran[np.argsort(residuals.misfits(residuals(y[ran])), kind="stable")[:most]]


class Calibrator:
    """The likelihood of the `measurements`, from the `runs` at the positions `rows`."""

    def __init__(self, runs: UsableRuns, measurements: Measurements) -> None:
        self.inputs = inputs = runs.inputs
        self.measurements = measurements
        self.rows = best_first(runs.y, measurements, inputs.d)
        y = runs.y[:, measurements.outputs]
        points = user_points(inputs, runs.x)
        self._failures = FailedRegion(points.scores, ~np.isnan(y).all(axis=1))
        self._forgiven = _FORGIVEN_FAILURES
        self._is_correlated = bool(measurements.correlated)
        self.residuals = Residuals(measurements, y[self.rows])
        residuals, weights, is_far = tamed(self.residuals(y[self.rows]), runs.are_exact)
        misfits = self.residuals.misfits(self.residuals(y[self.rows]))
        self._is_hopeless = is_far & (misfits > misfits[0] + _HOPELESS)
        blocks = measurements.blocks()
        self._components = [Components.of(block, residuals, weights) for block in blocks]
        scores = [components.scores(residuals) for components in self._components]
        self._ends = np.cumsum([own.shape[1] for own in scores])[:-1]
        self.coordinates = prior_coordinates(inputs, points)
        u = self.coordinates(points.part(self.rows)).T
        self._best_z = points.z.T[self.rows[: _BEST_PER_INPUT * (inputs.d + 1)]]
        self.emulator = Emulator.fitted(
            u, np.hstack(scores), weights, is_far, _TOLERANCE, runs.are_exact
        )
        factors = np.split(self.emulator.error_factor, self._ends, axis=1)
        pairs = zip(self._components, factors, strict=True)
        self._likelihoods = [BlockLikelihood(*pair, self.residuals) for pair in pairs]
        self.curves = [block for block in blocks if block.steps is not None]
        self._noise_columns = slice(inputs.d, self.size - len(self.curves))

    @property
    def size(self) -> int:
        """The number of scores in a particle."""
        return self.inputs.d + len(self.measurements.noise_names) + len(self.curves)

    def points(self, particles: np.ndarray) -> Points:
        return normal_points(self.inputs, particles[:, : self.inputs.d])

    def noise_factors(self, particles: np.ndarray) -> np.ndarray:
        """Each unknown noise over its first guess (n, noises)."""
        return noise_factors(particles[:, self._noise_columns])

    def correlation_choices(self, particles: np.ndarray) -> np.ndarray:
        """Each curve's choice of correlation (n, curves)."""
        scores = particles[:, self.size - len(self.curves) :]
        return correlation_choices(scores) * self._is_correlated

    def predicted(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The scores (n, r) of all components at some `points`, and their relative variances."""
        return self.emulator(self.coordinates(points).T)

    def as_residuals(self, scores: np.ndarray) -> np.ndarray:
        """The residuals (n, m) that have the components' `scores` (n, r)."""
        residuals = np.empty((len(scores), len(self.measurements.names)))
        for one, own in zip(self._components, np.split(scores, self._ends, axis=1), strict=True):
            residuals[:, one.block.rows] = one.level + own @ one.axes
        return residuals

    def log_likelihoods_of(
        self, particles: np.ndarray, scores: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """The log likelihoods (n,) of `particles`, were their components' `scores` these."""
        n = len(particles)
        noises = np.hstack([self.noise_factors(particles), np.ones((n, 1))])  # the last is known
        choices = iter(self.correlation_choices(particles).T)
        out = np.zeros(n)
        parts = np.split(scores, self._ends, axis=1)
        for one, likelihood, own in zip(self._components, self._likelihoods, parts, strict=True):
            choice = np.zeros(n, np.int64) if one.block.steps is None else next(choices).copy()
            likelihood.add_to(out, own, variances, noises[:, one.block.noise], choice)
        return out

    def log_likelihoods(self, particles: np.ndarray) -> np.ndarray:
        points = self.points(particles)
        u = self.coordinates(points).T
        logs = self.log_likelihoods_of(particles, *self.emulator(u))
        logs -= _NEAR_HOPELESS * nearer_than_others(u, self.emulator.u, self._is_hopeless)
        logs += to_jeffreys_prior(particles[:, self._noise_columns])
        failures = self._failures.nearest_failures(points.scores)
        return logs - np.where(failures > self._forgiven, _IMPOSSIBLE, _NEAR_FAILURE * failures)

    def failing_share(self, seed: int) -> float:
        """The share of the posterior that would lie where runs fail, if those were plausible."""
        if not self._failures.is_known:
            return 0.0

        def unhindered(particles: np.ndarray) -> np.ndarray:
            logs = self.log_likelihoods_of(particles, *self.predicted(self.points(particles)))
            return logs + to_jeffreys_prior(particles[:, self._noise_columns])

        last = tempered_stages(unhindered, self.size, self._count(_QUICK), _QUICK, seed)[-1]
        return 1 - self._failures.succeeds(self.points(last.particles).scores).mean()

    def _best_region(self) -> tuple[np.ndarray, np.ndarray]:
        """The best run as a particle (p,), and the widths (p,) of the region of the next best."""
        scores = normal_scores(self.inputs, self._best_z).clip(-MAX_SCORE, MAX_SCORE)
        widths = np.sqrt(((scores - scores[0]) ** 2).mean(axis=0)).clip(1e-9, 1.0)
        widths[list(self.inputs.discrete)] = 1.0
        others = (0, self.size - self.inputs.d)
        return np.pad(scores[0], others), np.pad(widths, others, constant_values=1.0)

    def _count(self, effort: Effort) -> int:
        least = _PARTICLES if effort is _QUICK else _THOROUGH_PARTICLES
        return max(least, _PARTICLES_PER_SCORE * self.size)

    def _shows_correlation(self, particles: np.ndarray) -> bool:
        """A likelihood ratio test for correlated errors, at typical `particles` without them."""
        scores, variances = self.predicted(self.points(particles))
        n = len(particles)
        noises = self.noise_factors(particles)
        parts = np.split(scores, self._ends, axis=1)
        gains = np.zeros(n)
        for one, likelihood, own in zip(self._components, self._likelihoods, parts, strict=True):
            if one.block.steps is None:
                continue
            tried = (
                np.outer(_NOISE_RATIOS, noises[:, one.block.noise])
                if one.block.noise >= 0
                else np.ones((1, n))
            )
            logs = np.zeros((len(CORRELATIONS), len(tried), n))
            for choice, row in np.ndindex(logs.shape[:2]):
                likelihood.add_to(logs[choice, row], own, variances, tried[row], np.full(n, choice))
            gains += logs.max(axis=(0, 1)) - logs[0].max(axis=0)
        return bool(np.median(gains) > _CORRELATED_GAIN + (len(self.curves) - 1) / 2)

    def _stages(self, seed: int, effort: Effort = _QUICK, tests: bool = True) -> list[Stage]:
        """The sampler's stages. If it `tests` for correlated errors and finds them, it repeats."""
        count = self._count(effort)
        stages = checked_stages(self.log_likelihoods, *self._best_region(), count, effort, seed)
        typical = stages[-1].particles[:_CANDIDATES]
        if tests and not self._is_correlated and self._shows_correlation(typical):
            self._is_correlated = True
            return self._stages(seed, effort)
        return stages

    def posterior(self, seed: int) -> Stage:
        """A large sample, in which a point whose nearest run failed is impossible."""
        self._forgiven = 0
        last = self._stages(seed, _THOROUGH)[-1]
        copies = -(-_FINAL_PARTICLES // len(last.particles))
        return enlarged(self.log_likelihoods, last, copies, _FINAL, substream(seed, "final"))

    def draws(self, size: int, seed: int) -> np.ndarray:
        """Up to `size` points (n, d) from the posterior."""
        return self.points(np.unique(self._stages(seed)[-1].particles[:size], axis=0)).x.T

    def _hopeful(self, stages: list[Stage], seed: int) -> np.ndarray:
        """Particles beyond the posterior of these `stages`, at which the model might fit better.

        With a known noise, those of the early stages will do. An unknown noise explains away any
        misfit, so these are drawn as if it were much smaller.
        """
        if not self.measurements.noise_names:
            early = stages[1 : max(len(stages) * 2 // 3, 2)]
            return np.vstack([stage.particles for stage in early])

        def with_small_noise(particles: np.ndarray) -> np.ndarray:
            particles = particles.copy()
            particles[:, self._noise_columns] = _HOPED_NOISE_SCORE
            return self.log_likelihoods(particles)

        count = len(stages[0].particles)
        return tempered_stages(with_small_noise, self.size, count, _QUICK, seed)[-1].particles

    def next_points(self, size: int, exploring: float, seed: int) -> np.ndarray:
        """Points (size, d) to run, of which this share are `exploring` beyond the posterior.

        Half of the others are drawn from the posterior. The rest are where the emulator is least
        sure, within a slightly wider one. Errors are not tested for correlation while the search
        explores, since the residuals of a false mode are smooth too.
        """
        stages = self._stages(seed, tests=not exploring)
        explored = round(exploring * size)
        wider = next(stage for stage in stages if stage.power >= _WIDER_POWER)
        most = max(_CANDIDATES, size)
        near = self.points(np.vstack([stages[-1].particles[:most], wider.particles[:most]]))
        drawn = np.arange((size - explored) // 2)
        added = size - explored - len(drawn)
        x = near.x.T[self.emulator.least_sure(self.coordinates(near).T, drawn, added)]
        if not explored:
            return x
        far = np.random.default_rng(seed).permutation(self._hopeful(stages, seed))[:explored]
        return np.vstack([x, self.points(far).x.T])
