"""Fitting the hyperparameters of a Gaussian process by maximum posterior density.

The loss is minus the log marginal likelihood (Rasmussen and Williams 2006, equations 5.8 and 5.9),
with the overall variance profiled out, plus weak normal priors. It is minimised by
Levenberg-Marquardt steps on the average information matrix (Gilmour, Thompson and Cullis 1995).
That takes a few times fewer factorisations than a quasi-Newton method.

The p parameters come in four groups, in this order: the q log inverse lengths, the q warps, the
entries of the r directions, and the logarithms of the nugget and of the ridge variance.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gas._base.algebra.serial import inverse_cholesky, precision, product
from gas._fitting.ensemble.gaussian_process import Covariance

# The prior standard deviation of each group. The log inverse lengths are centred on their mean. The
# priors keep parameters that the runs do not determine from drifting.
_PRIOR_DEVIATIONS = (2.5, 0.2, 1.0, 10.0)
_UNWARPED_DEVIATIONS = (2.5, 0.01, 1.0, 10.0)  # which hold the warps near 0
_STEP_UNITS = (1.0, 0.2, 0.2, 2.0)  # for each group; a direction's is relative to its norm (tuned)
_LONGEST_STEP = 1.5  # in those units
_MIN_DAMPING = 0.05
_MAX_DAMPING = 1e12
_TRIALS = 4  # failed steps in a row that end the fit
_SLIGHT_GAIN = 1e-3  # in the loss per run; twice in a row, it changes the errors by under 0.5%


class Likelihood:
    """The loss of a `covariance` for values `y` (n,) at coordinates `u` (q, n).

    `loss` is infinite if the covariance matrix K is numerically singular. Unless the process may be
    `warped`, the prior allows only slight warps.
    """

    def __init__(
        self, covariance: Covariance, u: np.ndarray, y: np.ndarray, warped: bool = True
    ) -> None:
        self.covariance = covariance
        self.u = u
        self.y = y
        self.warped = warped
        self.features = covariance.features(u)
        factor, self.slopes = covariance.factor(self.features)
        self.loss = np.inf
        if factor is not None:
            self.inverse_factor = factor
            self.whitened = np.einsum("mn,n->m", factor, y)
            self.variance = np.mean(self.whitened**2) + 1e-200  # the likeliest overall variance
            offsets, precisions = self._prior
            self.loss = len(y) * np.log(self.variance) / 2 - np.log(np.diag(factor)).sum()
            self.loss += (precisions * offsets**2).sum() / 2

    @cached_property
    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's offset from its prior mean, and its prior precision; both (p,)."""
        logs = np.log(self.covariance.inverse_lengths)
        directions = self.covariance.directions
        offsets = [logs - logs.mean(), self.covariance.warps, directions.T.ravel(), np.zeros(2)]
        by_group = _PRIOR_DEVIATIONS if self.warped else _UNWARPED_DEVIATIONS
        deviations = np.repeat(by_group, [len(group) for group in offsets])
        return np.concatenate(offsets), deviations**-2.0

    @cached_property
    def alpha(self) -> np.ndarray:
        """The weights α = K⁻¹y (n,)."""
        return np.einsum("mn,m->n", self.inverse_factor, self.whitened)

    def _by_warped(self, by_feature: np.ndarray) -> np.ndarray:
        """Turn derivatives (q + r, n) in the features into those in the warped coordinates."""
        q = len(self.u)
        covariance = self.covariance
        direct = covariance.inverse_lengths[:, None] * by_feature[:q]
        return direct + product(covariance.directions, by_feature[q:])

    def _effects(self, slopes: np.ndarray, f: np.ndarray, df: np.ndarray) -> np.ndarray:
        """(∂K/∂θ) α (parameters, n), for parameters θ that each change one feature `f` by `df`.

        ∂K_ij/∂θ = 2 slopes_ij (f_i − f_j)(df_i − df_j). Expanding the brackets leaves four sums
        over j, which one matrix product gives, so that no (n, n) matrix is formed per parameter.
        """
        n = len(slopes)
        f_df = f * df
        parts = [np.ones(n), f_df, f] if df is f else [np.ones(n), f_df, f, df]
        rows = [part.reshape(-1, n) for part in parts]
        stacked = product(np.vstack(rows) * self.alpha, slopes)
        split = np.split(stacked, np.cumsum([len(part) for part in rows[:-1]]))
        sums = [total.reshape(part.shape) for total, part in zip(split, parts, strict=True)]
        return 2 * (f_df * sums[0] - f * sums[-1] - df * sums[2] + sums[1]).reshape(-1, n)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (p,) of the loss, and the average information matrix (p, p)."""
        covariance = self.covariance
        alpha = self.alpha
        q, n = self.u.shape
        g, g_by_warp = covariance.warped(self.u)
        scaled = self.features[:q]
        w = self.features[q:]
        # The derivative of the loss in a parameter θ is half the sum of `misfit` times ∂K/∂θ.
        misfit = precision(self.inverse_factor)
        misfit -= np.outer(alpha, alpha / self.variance)
        by_feature = np.empty_like(self.features)
        for (rows, _), slopes in zip(covariance.terms, self.slopes, strict=True):
            weighted = misfit * slopes
            f = self.features[rows]
            by_feature[rows] = 2 * (f * weighted.sum(axis=0) - product(f, weighted))

        # A warp changes the distances through its coordinate and through the directions.
        via_scaled = covariance.inverse_lengths[:, None] * scaled
        via_w = product(covariance.directions, w)
        slopes = self.slopes[0]
        w_slopes = self.slopes[-1]
        if covariance.ridge_variance:
            of_warps = self._effects(slopes, via_scaled, g_by_warp)
            of_warps += self._effects(w_slopes, via_w, g_by_warp)
            ridge_term = replace(covariance, ridge_variance=0.0).between(w, w)[0] - 1
            ridge_term *= covariance.ridge_variance
            by_ridge = np.einsum("mn,mn->", misfit, ridge_term)
            of_ridge = np.einsum("mn,n->m", ridge_term, alpha)
        else:
            of_warps = self._effects(slopes, via_scaled + via_w, g_by_warp)
            by_ridge = 0.0
            of_ridge = np.zeros(n)
        gradient = [
            (by_feature[:q] * scaled).sum(axis=1),
            (self._by_warped(by_feature) * g_by_warp).sum(axis=1),
            product(by_feature[q:], g.T).ravel(),
            np.array([covariance.nugget * np.trace(misfit), by_ridge]) / 2,
        ]

        # The average information is half the Gram matrix of the whitened (∂K/∂θ) α.
        of_lengths = self._effects(slopes, scaled, scaled)
        of_directions = self._effects(w_slopes, w[:, None], g)
        effects = [of_lengths, of_warps, of_directions, covariance.nugget * alpha, of_ridge]
        whitened = product(self.inverse_factor, np.vstack(effects).T).T / np.sqrt(self.variance)
        # Project out the effect of the overall variance, which is refitted after each step.
        unit = self.whitened / np.sqrt(n * self.variance)
        whitened -= np.outer(np.einsum("pn,n->p", whitened, unit), unit)
        offsets, precisions = self._prior
        information = product(whitened, whitened.T) / 2 + np.diag(precisions)
        return np.concatenate(gradient) + precisions * offsets, information

    def mean_gradients(self) -> np.ndarray:
        """The gradient (q, n) of the posterior mean at each run, in the warped coordinates."""
        by_feature = np.empty_like(self.features)
        for (rows, _), slopes in zip(self.covariance.terms, self.slopes, strict=True):
            f = self.features[rows]
            sums = product(np.vstack([self.alpha, f * self.alpha]), slopes)
            by_feature[rows] = 2 * (f * sums[0] - sums[1:])
        return self._by_warped(by_feature)

    def moved(self, step: np.ndarray) -> "Likelihood":
        """The likelihood after adding `step` (p,) to the parameters."""
        old = self.covariance
        q, r = old.directions.shape
        lengths, warps, directions, (nugget, ridge) = np.split(step, [q, 2 * q, (2 + r) * q])
        new = Covariance(
            old.family,
            old.inverse_lengths * np.exp(lengths),
            old.warps + warps,
            old.directions + directions.reshape(r, q).T,
            old.nugget * np.exp(nugget),
            old.ridge_variance * np.exp(ridge),
        )
        return Likelihood(new, self.u, self.y, self.warped)

    def stepped(self, damping: float) -> tuple["Likelihood", float]:
        """Raise the damping until a step lowers the loss. If none does, return this likelihood."""
        gradient, information = self.derivatives()
        q, r = self.covariance.directions.shape
        trials = 0
        units = np.repeat(_STEP_UNITS, [q, q, q * r, 2])
        units[2 * q : -2] *= np.repeat(np.linalg.norm(self.covariance.directions, axis=0) + 1e-9, q)
        while trials < _TRIALS and damping < _MAX_DAMPING:
            damped = information + np.diag(damping / units**2 + 1e-12 * np.diag(information))
            if (factor := inverse_cholesky(damped)) is not None:
                step = -np.einsum("mn,m->n", factor, np.einsum("mn,n->m", factor, gradient))
                if np.abs(step / units).max() <= _LONGEST_STEP:
                    if (trial := self.moved(step)).loss < self.loss:
                        return trial, damping
                    trials = trials + 1
                    damping = 3 * damping
            damping *= 3
        return self, damping

    def optimised(self, steps: int) -> "Likelihood":
        """Take up to `steps` steps, and stop early if one fails or two in a row gain little."""
        best = self
        damping = 1.0
        slight = 0
        for _ in range(steps):
            trial, damping = best.stepped(damping)
            slight = slight + 1 if best.loss - trial.loss < _SLIGHT_GAIN * len(self.y) else 0
            if trial is best or slight == 2:
                return trial
            best = trial
            damping = max(damping / 4, _MIN_DAMPING)
        return best
