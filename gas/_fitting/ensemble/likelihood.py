"""Fitting a process's hyperparameters by maximum posterior density.

The steps are Levenberg and Marquardt's, on the average information matrix (Gilmour, Thompson and
Cullis 1995). That takes a few times fewer factorisations than a quasi-Newton method.
"""

import dataclasses
from functools import cached_property

import numpy as np

from gas._base.algebra.linear import inverse_cholesky, precision, product
from gas._fitting.ensemble.gaussian_process import Covariance

# Weak priors, as deviations: of a log length about their mean, a warp, a direction's entry, and a
# log variance. They keep parameters that the runs do not determine from drifting.
_PRIOR_DEVIATIONS = (2.5, 0.2, 1.0, 10.0)
# The unit of a step in each of those; a direction's is relative to its length (tuned).
_STEP_UNITS, _LONGEST_STEP = (1.0, 0.2, 0.2, 2.0), 1.5
_LEAST_DAMPING, _MOST_DAMPING, _TRIALS = 0.05, 1e12, 4
_SLIGHT_GAIN = 1e-3  # for each run: twice in a row, this moves the errors by under 0.5%


class Likelihood:
    """Minus the log posterior density of `covariance`, for values `y` (n,) at `u` (q, n).

    The parameters are, in order: the log scales, the warps, the directions one by one, the log
    nugget and the log ridge variance. `loss` is infinite if the covariance has no factor.
    """

    def __init__(self, covariance: Covariance, u: np.ndarray, y: np.ndarray) -> None:
        self.covariance, self.u, self.y = covariance, u, y
        self.features = covariance.features(u)
        white, self.slopes = covariance.factor(self.features)
        self.loss = np.inf
        if white is not None:
            self.white, self.whitened = white, np.einsum("mn,n->m", white, y)
            self.variance = np.mean(self.whitened**2) + 1e-200  # the likeliest overall one
            offsets, precisions = self._prior
            self.loss = len(y) * np.log(self.variance) / 2 - np.log(np.diag(self.white)).sum()
            self.loss += (precisions * offsets**2).sum() / 2

    @cached_property
    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's offset from its prior mean, and its prior precision."""
        kind = self.covariance
        logs, (q, r) = np.log(kind.scales), kind.directions.shape
        offsets = [logs - logs.mean(), kind.warps, kind.directions.T.ravel(), np.zeros(2)]
        deviations = np.repeat(_PRIOR_DEVIATIONS, [q, q, q * r, 2])
        return np.concatenate(offsets), deviations**-2.0

    @cached_property
    def dual(self) -> np.ndarray:
        return np.einsum("mn,m->n", self.white, self.whitened)

    def _effects(self, slopes: np.ndarray, feature: np.ndarray, change: np.ndarray) -> np.ndarray:
        """dK·α (parameters, n), where each parameter moves one `feature` by a `change`."""
        n, both = len(slopes), feature * change
        parts = [np.ones(n), both, feature, *[change] * (change is not feature)]
        rows = [part.reshape(-1, n) for part in parts]
        stacked = product(np.vstack(rows) * self.dual, slopes)
        pulled = np.split(stacked, np.cumsum([len(one) for one in rows[:-1]]))
        whole, of_both, *others = (a.reshape(b.shape) for a, b in zip(pulled, parts, strict=True))
        total = both * whole - feature * others[-1] - change * others[0]
        return 2 * (total + of_both).reshape(-1, n)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The loss's gradient (p,) and the information (p, p)."""
        kind, dual, n = self.covariance, self.dual, len(self.y)
        (g, by_warp), q = kind.warped(self.u), len(self.u)
        own, w = self.features[:q], self.features[q:]
        misfit = precision(self.white)
        misfit -= np.outer(dual, dual / self.variance)
        by_feature = np.empty_like(self.features)
        for (rows, _), slopes in zip(kind.terms, self.slopes, strict=True):
            pull, part = misfit * slopes, self.features[rows]
            by_feature[rows] = 2 * (part * pull.sum(axis=0) - product(part, pull))
        by_input = kind.scales[:, None] * by_feature[:q] + product(kind.directions, by_feature[q:])
        first, last = self.slopes[0], self.slopes[-1]
        through = kind.scales[:, None] * own, product(kind.directions, w)
        if first is last:
            of_warps = self._effects(first, through[0] + through[1], by_warp)
            ridge, of_ridge = 0.0, np.zeros(n)
        else:
            of_warps = self._effects(first, through[0], by_warp)
            of_warps += self._effects(last, through[1], by_warp)
            alone = dataclasses.replace(kind, scales=kind.scales[:0], ridge_variance=0.0)
            term = (alone.between(w, w)[0] - 1) * kind.ridge_variance
            ridge, of_ridge = np.einsum("mn,mn->", misfit, term), np.einsum("mn,n->m", term, dual)
        gradient = [
            (by_feature[:q] * own).sum(axis=1),
            (by_input * by_warp).sum(axis=1),
            product(by_feature[q:], g.T).ravel(),
            np.array([kind.nugget * np.trace(misfit), ridge]) / 2,
        ]
        effects = [self._effects(first, own, own), of_warps, self._effects(last, w[:, None], g)]
        white = product(self.white, np.vstack([*effects, kind.nugget * dual, of_ridge]).T).T
        white = white / np.sqrt(self.variance)
        unit = self.whitened / np.sqrt(n * self.variance)  # the overall variance is refitted too
        white -= np.outer(np.einsum("pn,n->p", white, unit), unit)
        offsets, precisions = self._prior
        information = product(white, white.T) / 2 + np.diag(precisions)
        return np.concatenate(gradient) + precisions * offsets, information

    def slopes_at_runs(self) -> np.ndarray:
        """The gradient (q, n) of the posterior mean at the runs, by the warped coordinates."""
        kind, q, by_feature = self.covariance, len(self.u), np.empty_like(self.features)
        for (rows, _), slopes in zip(kind.terms, self.slopes, strict=True):
            part = self.features[rows]
            pulled = product(np.vstack([self.dual, part * self.dual]), slopes)
            by_feature[rows] = 2 * (part * pulled[0] - pulled[1:])
        return kind.scales[:, None] * by_feature[:q] + product(kind.directions, by_feature[q:])

    def moved(self, step: np.ndarray) -> "Likelihood":
        """The fit after a `step` (p,) in the parameters."""
        kind = self.covariance
        q, r = kind.directions.shape
        scales, warps, directions, (nugget, ridge) = np.split(step, [q, 2 * q, (2 + r) * q])
        moved = Covariance(
            kind.smoothness,
            kind.scales * np.exp(scales),
            kind.warps + warps,
            kind.directions + directions.reshape(r, q).T,
            kind.nugget * np.exp(nugget),
            kind.ridge_variance * np.exp(ridge),
        )
        return Likelihood(moved, self.u, self.y)

    def stepped(self, damping: float) -> tuple["Likelihood", float]:
        """A better fit if a few trials find one, else this one; and the damping that did it."""
        gradient, information = self.derivatives()
        (q, r), trials = self.covariance.directions.shape, 0
        units = np.repeat(_STEP_UNITS, [q, q, q * r, 2])
        units[2 * q : -2] *= np.repeat(np.linalg.norm(self.covariance.directions, axis=0) + 1e-9, q)
        while trials < _TRIALS and damping < _MOST_DAMPING:
            white = inverse_cholesky(
                information + np.diag(damping / units**2 + 1e-12 * np.diag(information))
            )
            if white is not None:
                step = -np.einsum("mn,m->n", white, np.einsum("mn,n->m", white, gradient))
                if np.abs(step / units).max() <= _LONGEST_STEP:
                    if (trial := self.moved(step)).loss < self.loss:
                        return trial, damping
                    trials, damping = trials + 1, 3 * damping
            damping *= 3
        return self, damping

    def improved(self, steps: int) -> "Likelihood":
        """Take up to `steps` steps, and stop once they gain little."""
        best, damping, idle = self, 1.0, 0
        for _ in range(steps):
            trial, damping = best.stepped(damping)
            idle = idle + 1 if best.loss - trial.loss < _SLIGHT_GAIN * len(self.y) else 0
            if trial is best or idle == 2:
                return trial
            best, damping = trial, max(damping / 4, _LEAST_DAMPING)
        return best
