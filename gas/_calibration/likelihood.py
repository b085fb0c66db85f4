"""The likelihood of the measurements, with an emulator in place of the model.

Residuals are in units of the noise of each output's mean measurement. An unknown noise is a
multiple of a first guess, and is sampled with the inputs. So is the correlation of a curve's
errors, which are a first-order autoregression. The emulator's own error is added to the noise, so
the posterior is wide wherever the runs say little.

A *particle* is a vector of independent standard normal scores: those of the d inputs, then one for
each unknown noise, then one for each curve's correlation.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from gas._calibration.measurements import Block, Measurements
from gas._kernels.likelihood import add_log_likelihoods

# The correlations of neighbouring errors that are allowed for, which are equally likely.
CORRELATIONS = np.array([0.0, 0.3, 0.5, 0.65, 0.77, 0.85, 0.9, 0.94, 0.97])
# The logarithm of an unknown noise is this multiple of its score. The sampler so starts near the
# first guess: from a wide start, it would first explain everything as noise and then collapse.
_NOISE_UNIT = 0.4
_NOISE_SCORES = 15.0  # within which the noise has Jeffreys' prior
_LEAST_NOISE = 1e-4  # of the runs' spread; the sampler would not find a narrower posterior
_MOST_COMPONENTS = 40  # of one block
_NEGLIGIBLE = 1e-3  # a component's variance, over that of the noise


class Residuals:
    """The map from the model's values to residuals, with units that suit the runs `y` (n, m)."""

    def __init__(self, measurements: Measurements, y: np.ndarray) -> None:
        self.measurements = measurements
        self._means = measurements.means
        self._counts = measurements.counts
        self.units = measurements.deviations.copy()  # of one measurement
        squares = self._counts * (measurements.transformed(y) - self._means) ** 2
        squares += measurements.scatter
        for number in range(len(measurements.noise_names)):
            own = measurements.noises == number
            by_run = squares[:, own].sum(axis=1) / self._counts[own].sum()
            self.units[own] = np.sqrt(max(by_run.min(), 1e-14 * np.median(by_run), 1e-300))
        offsets = measurements.transformed(y) - np.median(measurements.transformed(y), axis=0)
        self.units = np.maximum(self.units, _LEAST_NOISE * np.median(np.abs(offsets), axis=0))

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """The residuals (n, m) of values `y` (n, m)."""
        return (self.measurements.transformed(y) - self._means) * self._counts**0.5 / self.units

    def values(self, residuals: np.ndarray) -> np.ndarray:
        """The values that have these `residuals`."""
        values = self._means + residuals * self.units / self._counts**0.5
        return np.exp(values) if self.measurements.relative else values

    def misfits(self, residuals: np.ndarray) -> np.ndarray:
        """Minus the log likelihood (n,) with independent errors, and each noise at its best."""
        measurements = self.measurements
        squares = residuals**2 + measurements.scatter / self.units**2
        total = squares[:, measurements.noises < 0].sum(axis=1)
        for number in range(len(measurements.noise_names)):
            own = measurements.noises == number
            total += self._counts[own].sum() * np.log(squares[:, own].sum(axis=1) + 1e-300)
        return total / 2


class Components(NamedTuple):
    """The principal components of one block's residuals, which are ``level + scores @ axes``."""

    block: Block
    level: np.ndarray  # (m,)
    axes: np.ndarray  # (r, m)
    lost: float  # the variance that they leave out, for each further dimension

    @classmethod
    def of(cls, block: Block, residuals: np.ndarray, weights: np.ndarray) -> "Components":
        own = residuals[:, block.rows]
        level = np.average(own, axis=0, weights=weights)
        offsets = (own - level) * np.sqrt(weights / weights.sum())[:, None]
        _, sizes, axes = np.linalg.svd(offsets, full_matrices=False)
        r = int(np.clip((sizes**2 > _NEGLIGIBLE).sum(), 1, _MOST_COMPONENTS))
        return cls(block, level, axes[:r], (sizes[r:] ** 2).sum() / max(len(level) - r, 1))

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        return (residuals[:, self.block.rows] - self.level) @ self.axes.T


def _decorrelated(
    values: np.ndarray, steps: np.ndarray, correlation: float
) -> tuple[np.ndarray, float]:
    """Make errors `values` (c, m) along a curve independent. Also give their log determinant."""
    kept = correlation**steps
    innovations = np.sqrt(1 - kept**2)
    later = (values[:, 1:] - kept * values[:, :-1]) / innovations
    return np.hstack([values[:, :1], later]), 2 * float(np.log(innovations).sum())


class BlockLikelihood:
    """The likelihood of one block, as a function of its components' predicted scores.

    At a relative variance v, the errors of those have the covariance v FᵀF, for F = `error_factor`.
    """

    def __init__(
        self, components: Components, error_factor: np.ndarray, residuals: Residuals
    ) -> None:
        block = components.block
        measurements = residuals.measurements
        r, m = components.axes.shape
        # Repeated measurements add residuals that no input changes.
        scatter = (measurements.scatter / residuals.units**2)[block.rows].sum()
        count = measurements.counts[block.rows].sum() - r
        further = components.lost * (m - r) / max(count, 1)
        maps = []
        errors = []
        constants = []
        for correlation in CORRELATIONS[: 1 if block.steps is None else None]:
            rows = np.vstack([components.axes, components.level])
            determinant = 0.0
            if block.steps is not None:
                rows, determinant = _decorrelated(rows, block.steps, correlation)
            # In this basis of the components' span, the emulator's errors are independent too.
            span = np.linalg.qr(rows[:r].T).Q
            spanned = error_factor @ (rows[:r] @ span)
            variances, rotation = np.linalg.eigh(spanned.T @ spanned)
            basis = span @ rotation
            outside = rows[r] - basis @ (rows[r] @ basis)
            maps.append((rows @ basis).T)
            errors.append(np.maximum(variances, 0.0))
            constants.append([outside @ outside + scatter, count, further, determinant])
        self._tables = tuple(np.ascontiguousarray(table) for table in (maps, errors, constants))

    def add_to(
        self,
        out: np.ndarray,
        scores: np.ndarray,
        variances: np.ndarray,
        noises: np.ndarray,
        choices: np.ndarray,
    ) -> None:
        """Add the log likelihoods of n particles to `out`, as `add_log_likelihoods` does."""
        components = np.ones((len(scores), scores.shape[1] + 1))
        components[:, :-1] = scores
        add_log_likelihoods(components, variances, noises**2, choices, *self._tables, out)


def noise_factors(scores: np.ndarray) -> np.ndarray:
    """An unknown noise over its first guess, at these `scores`."""
    return np.exp(_NOISE_UNIT * scores.clip(-_NOISE_SCORES, _NOISE_SCORES))


def to_jeffreys_prior(scores: np.ndarray) -> np.ndarray:
    """What the log likelihood (n,) must gain to make the prior of the `scores` (n, noises) flat."""
    return np.minimum(scores**2, _NOISE_SCORES**2).sum(axis=1) / 2


def correlation_choices(scores: np.ndarray) -> np.ndarray:
    """The position in `CORRELATIONS` at each of these `scores`."""
    edges = np.arange(1, len(CORRELATIONS)) / len(CORRELATIONS)
    return np.searchsorted(special.ndtri(edges), scores)
