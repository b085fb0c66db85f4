"""One Gaussian process for many outputs, accurate at the runs that matter most.

A sampler asks for a million predictions with their variances, which the predictor's separate
members are too slow for. Here all outputs share one covariance: a linear trend, plus a stationary
term in a learnt metric. That metric is a power of the mean outer product of the fit's own
gradients, so it is long in the active directions and short in the rest. Fit and metric are updated
in turn (Radhakrishnan and others 2024). Every choice is judged by weighted leave-one-out errors.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gas._base.algebra.linear import squared_distances
from gas._base.algebra.serial import inverse_cholesky
from gas._kernels.fitting.covariance import (
    MATERN_52,
    SQUARED_EXPONENTIAL,
    add_covariances,
    correlations,
)

_TREND_VARIANCE = 3.0  # of the constant, and of the linear trend, over that of the stationary term
_NUGGETS = (1e-11, 1e-8, 1e-5, 1e-3, 1e-1, 1e1)
_ROUGH_NUGGET = 0.1  # of a run whose values are only roughly right
_FIRST_LENGTHS = (0.5, 1.0, 2.0, 4.0)  # in units of the runs' spread in all coordinates together
_LENGTH_STEP = 1.6
_MOST_LENGTH_STEPS = 4
_METRIC_UPDATES = 3
_METRIC_POWERS = (0.25, 0.5)  # of the gradients' outer product, in the features
_METRIC_FLOOR = 1e-5  # of its largest eigenvalue, so that no direction is lost for good
_SLOPE_RUNS = 100  # at which gradients are taken
_SLOPE_OUTPUTS = 12
_LEAST_GAIN = 0.01  # in the mean logarithm of the squared errors


@dataclass(frozen=True, eq=False)
class Emulator:
    """The process of outputs `y` (n, k) at coordinates `u` (n, q), for given hyperparameters."""

    u: np.ndarray
    y: np.ndarray
    weights: np.ndarray  # (n,), which sum to 1: how much each run's error matters
    is_rough: np.ndarray  # (n,): whether a run's values are only roughly right
    tolerance: float  # a squared error, summed over the outputs, that is too small to matter
    metric: np.ndarray  # (q, q): the features are ``u @ metric``
    family: int = MATERN_52
    nugget: float = _NUGGETS[1]
    nuggets: tuple[float, ...] = _NUGGETS  # that may be chosen

    @classmethod
    def fitted(
        cls,
        u: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        is_rough: np.ndarray,
        tolerance: float,
        interpolates: bool,
    ) -> "Emulator":
        q = u.shape[1]
        start = cls(u, y, weights / weights.sum(), is_rough, tolerance, np.eye(q) / q**0.5)
        start = replace(start, nuggets=_NUGGETS[:2]) if interpolates else start
        best = _best(replace(start, metric=start.metric / length) for length in _FIRST_LENGTHS)
        best = best.with_best_smoothness()
        for _ in range(_METRIC_UPDATES):
            updated = _best(best.with_new_metrics()).with_best_length()
            if updated.loss > best.loss - _LEAST_GAIN:
                break
            best = updated
        return best.with_best_smoothness()

    def _trend(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _TREND_VARIANCE * (1 + a @ b.T / a.shape[1])

    def covariances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The prior covariances (m, n) of the coordinates `a` (m, q) and `b` (n, q)."""
        total = squared_distances(a @ self.metric, b @ self.metric)
        correlations(total.ravel(), self.family)
        total += self._trend(a, b)
        return total

    @functools.cached_property
    def _inverse_factor(self) -> np.ndarray:
        """L⁻¹ for the runs' covariance L Lᵀ. Raises `LinAlgError` if that is singular."""
        matrix = self.covariances(self.u, self.u)
        matrix[np.diag_indices_from(matrix)] += self.nugget + _ROUGH_NUGGET * self.is_rough
        # SciPy's LAPACK has threads of its own, which would compete with those of NumPy's products.
        if (factor := inverse_cholesky(matrix)) is None:
            raise np.linalg.LinAlgError("the runs' covariance is singular")
        return factor

    @functools.cached_property
    def _level(self) -> np.ndarray:
        return self.y.mean(axis=0)

    @functools.cached_property
    def _alpha(self) -> np.ndarray:
        return self._inverse_factor.T @ (self._inverse_factor @ (self.y - self._level))

    @functools.cached_property
    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's residuals (n, k) and relative variance (n,), were it left out of the fit."""
        variances = 1 / (self._inverse_factor**2).sum(axis=0)
        return self._alpha * variances[:, None], variances

    @functools.cached_property
    def loss(self) -> float:
        """The weighted mean logarithm of the runs' squared errors, which no few runs decide."""
        with contextlib.suppress(np.linalg.LinAlgError):
            squares = (self.left_out[0] ** 2).sum(axis=1)
            return float(self.weights @ np.log(squares + self.tolerance))
        return np.inf

    @functools.cached_property
    def error_factor(self) -> np.ndarray:
        """F (n, k), such that the errors at a relative variance v have the covariance v FᵀF."""
        residuals, variances = self.left_out
        return residuals * np.sqrt(self.weights / variances)[:, None]

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictions (m, k) at `u` (m, q), and their relative variances (m,)."""
        between = self.covariances(u, self.u)
        means = self._level + between @ self._alpha
        white = self._inverse_factor @ between.T
        prior = 1 + _TREND_VARIANCE * (1 + (u**2).mean(axis=1))
        return means, np.maximum(prior - np.einsum("nm,nm->m", white, white), 0.0) + self.nugget

    def least_sure(self, u: np.ndarray, planned: np.ndarray, count: int) -> np.ndarray:
        """Choose `count` rows of `u` (m, q) in turn, each where the variance is then greatest.

        The `planned` rows count as run already. This is a pivoted Cholesky factorisation.
        """
        white = self._inverse_factor @ self.covariances(self.u, u)
        left = self.covariances(u, u) - white.T @ white
        chosen = list(planned)
        for turn in range(len(planned) + count):
            if turn == len(chosen):
                variances = np.diag(left).copy()
                variances[chosen] = -np.inf
                chosen.append(int(variances.argmax()))
            column = left[chosen[turn]].copy()
            left -= np.outer(column, column / (max(column[chosen[turn]], 0.0) + self.nugget))
        return np.array(chosen, int)

    def with_best_length(self) -> "Emulator":
        best = self
        for factor in (_LENGTH_STEP, 1 / _LENGTH_STEP):
            for _ in range(_MOST_LENGTH_STEPS):
                if (trial := replace(best, metric=best.metric * factor)).loss >= best.loss:
                    break
                best = trial
            if best is not self:
                break
        return best

    def with_best_smoothness(self) -> "Emulator":
        """The best nugget, and then the best family, each with its best length."""
        best = _best(replace(self, nugget=nugget) for nugget in self.nuggets).with_best_length()
        other = SQUARED_EXPONENTIAL if best.family == MATERN_52 else MATERN_52
        return _best([best, replace(best, family=other).with_best_length()])

    def _gradients(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradients (m, r, q) of the outputs' leading mixtures, and their weights (m,)."""
        rows = np.argsort(-self.weights, kind="stable")[: 2 * _SLOPE_RUNS : 2]
        spread = (self.y - self._level) * self.weights[:, None] ** 0.5
        alpha = self._alpha @ np.linalg.svd(spread, full_matrices=False).Vh[:_SLOPE_OUTPUTS].T
        features = self.u @ self.metric
        slopes = squared_distances(features[rows], features)
        add_covariances(slopes.ravel(), self.family, 1.0, np.zeros(slopes.size))
        pulls = slopes[:, None] * alpha.T  # (m, r, n)
        by_feature = 2 * (
            pulls.sum(axis=2, keepdims=True) * features[rows, None] - pulls @ features
        )
        trend = _TREND_VARIANCE / self.u.shape[1] * alpha.T @ self.u
        return by_feature @ self.metric.T + trend, self.weights[rows] / self.weights[rows].sum()

    def with_new_metrics(self) -> Iterator["Emulator"]:
        """Fits whose metric follows the gradients, or only the way that those change."""
        gradients, weights = self._gradients()
        offsets = self.u - self.weights @ self.u
        size = self.weights @ ((offsets @ self.metric) ** 2).sum(axis=1)
        for level in (0.0, np.tensordot(weights, gradients, 1)):
            stacked = np.concatenate((gradients - level) * weights[:, None, None] ** 0.5)
            values, axes = np.linalg.eigh(stacked.T @ stacked)
            for power in _METRIC_POWERS:
                metric = axes * (values / (values[-1] + 1e-300) + _METRIC_FLOOR) ** power
                new_size = self.weights @ ((offsets @ metric) ** 2).sum(axis=1)
                yield replace(self, metric=metric * np.sqrt(size / (new_size + 1e-300)))


def _best(fits: Iterator[Emulator] | list[Emulator]) -> Emulator:
    return min(fits, key=lambda fit: fit.loss)
