"""Polynomial ridge approximation with penalties that the runs themselves set.

The loss is the squared error plus Σⱼ λⱼ mean (∂f/∂zⱼ)² plus Σₚ α(degree of p) cₚ². At degree 1
that is ridge regression with a penalty for each input. Both penalties are read as Gaussian priors
and estimated by empirical Bayes, so they vanish for exact data and grow with the noise.
"""

import copy
import dataclasses
from dataclasses import dataclass

import numpy as np

from gas._fitting.polynomial.extrapolation import (
    extrapolation_factor,
)
from gas._fitting.ridge.fit import Fit, derivatives
from gas._fitting.ridge.ridge import Ridge, TrainingSet

# The range of a penalty for each run. The lower end keeps collinear columns solvable.
_LEAST, _MOST = 1e-12, 100.0
_PRIOR_SCALES = 16
_PRIOR_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Penalty:
    """λ for each input (d,), α for each degree from 0, and each output's weight (k, 1)."""

    inputs: np.ndarray
    degrees: np.ndarray
    outputs: np.ndarray


class _Augmented(Ridge):
    """A fit's linearisation, with further runs whose squared residuals are its penalty."""

    def __init__(self, fit: "Penalised", whitening: np.ndarray) -> None:
        vars(self).update(vars(fit))
        (d, dim), k = fit.directions.shape, len(fit.runs.y)
        values, vectors = np.linalg.eigh(fit.product)
        root, size = vectors * np.sqrt(np.maximum(values, 0.0)), np.sqrt(fit.penalty.inputs)
        slopes, residuals = np.zeros((dim, k, dim * d)), np.zeros((k, dim * d))
        slopes[:, 0] = np.repeat(root, d, axis=1)
        residuals[0] = -((fit.directions @ root).T * size).ravel()
        z = np.hstack([whitening @ fit.runs.z, np.tile(whitening * size, dim)])
        self._slopes = np.concatenate([fit.slopes(), slopes], axis=2)
        self.residuals = np.hstack([fit.residuals, residuals])
        self.psi = np.pad(fit.psi, ((0, 0), (0, dim * d)))
        self.root = np.ones(z.shape[1])
        self.runs = TrainingSet(z, self.residuals, self.root, fit.runs.family)
        self.directions = np.linalg.qr(np.linalg.solve(whitening.T, fit.directions))[0]

    def slopes(self) -> np.ndarray:
        return self._slopes


def _kept_shares(squares: np.ndarray, noise: np.ndarray, dim: int) -> np.ndarray:
    """The share (d,) of each input's estimated weights that is signal.

    `squares` are the sums of `dim` squared estimates, each with variance `noise`. The prior is a
    mixture of normals fitted to all inputs, so it suits a few large weights or many alike.
    """
    smallest = 0.01 * noise.min()
    scales = np.geomspace(smallest, max((squares / dim - noise).max(), smallest) * 2, _PRIOR_SCALES)
    total = noise[:, None] + scales
    fitness = -0.5 * (dim * np.log(total) + squares[:, None] / total)
    likelihood = np.exp(fitness - fitness.max(axis=1, keepdims=True))
    prior = np.ones(_PRIOR_SCALES)
    for _ in range(_PRIOR_ROUNDS):
        prior = prior * ((1 / (likelihood @ prior)) @ likelihood) + 1 / _PRIOR_SCALES
    return (likelihood * scales / total) @ prior / (likelihood @ prior)


class Penalised(Ridge):
    """The penalised Legendre fit to unweighted runs, whose Σ z zᵀ is `scatter` (d, d).

    `product` (dim, dim) is the mean of ∇g ∇gᵀ. The coefficients and residuals are those of the
    outputs times their weights. Move it with `settled`: `Ridge.improved` drops the penalties.
    """

    def __init__(
        self,
        runs: TrainingSet,
        scatter: np.ndarray,
        directions: np.ndarray,
        degree: int,
        penalty: Penalty,
    ) -> None:
        super().__init__(runs, directions, degree)
        self.scatter, self.gram = scatter, self.factor @ self.factor.T
        self.orders = self.basis.exponents.sum(axis=1)
        self.derivatives = derivatives(self.dim, degree) / self.half[:, :, None]
        self.penalise(penalty)

    def penalise(self, penalty: Penalty) -> None:
        self.penalty, n, u = penalty, len(self.runs), self.directions
        self.alphas = penalty.degrees[np.minimum(self.orders, len(penalty.degrees) - 1)]
        mixed = np.tensordot(u.T * penalty.inputs @ u / n, self.derivatives, 1)
        matrix = (self.derivatives @ self.gram @ mixed.mT).sum(axis=0) + np.diag(self.alphas)
        total = self.gram + matrix
        self.factor = np.linalg.cholesky(total + np.diag(1e-13 * np.diag(total)))
        y = self.runs.y * penalty.outputs
        self.coefficients = c = self.solve(y)
        self.residuals = y - c.T @ self.psi
        self.loss = float((self.residuals**2).sum() + (c * (matrix @ c)).sum())
        self._rises = self.derivatives.mT @ c
        self.product = np.einsum("apk,bpk->ab", self.gram @ self._rises, self._rises) / n

    def slopes(self) -> np.ndarray:
        """The polynomial's gradient (dim, k, n) at the runs."""
        return self._rises.mT @ self.psi

    def along(self, directions: np.ndarray, degree: int) -> "Penalised":
        """The fit with the same penalties along other orthonormal `directions` (d, dim)."""
        return Penalised(self.runs, self.scatter, directions, degree, self.penalty)

    def _freedom(self) -> tuple[np.ndarray, np.ndarray]:
        """(Σ z zᵀ + Λ)⁻¹ (d, d), and the share (d,) of each input's weight that the runs set."""
        inverse = np.linalg.inv(self.scatter + np.diag(self.penalty.inputs))
        return inverse, np.maximum(1 - self.penalty.inputs * np.diag(inverse), 1e-6)

    def _input_penalties(self, inverse: np.ndarray, kept: np.ndarray, noise: float) -> np.ndarray:
        """New λ (d,), from what each input's weights would be without their own penalty."""
        values, vectors = np.linalg.eigh(self.product)
        if not values[-1] > 1e-30:
            return self.penalty.inputs
        root = np.sqrt(np.maximum(values, 1e-12 * values[-1]))
        pull = self.runs.z @ np.einsum("akn,kn->na", self.slopes(), self.residuals)
        weights = inverse @ (
            self.scatter @ self.directions @ (vectors * root) + pull @ (vectors / root)
        )
        variance = np.diag(inverse) / kept
        share = _kept_shares((weights**2).sum(axis=1) / kept**2, noise * variance, self.dim)
        return (1 - share) / (share * variance)

    def adapted(self, moving: bool) -> tuple["Penalised", float]:
        """Refit with re-estimated penalties. Also gives this fit's generalised CV error."""
        (k, n), old = self.runs.y.shape, self.penalty
        covariance = np.linalg.inv(self.factor)
        covariance = covariance.T @ covariance
        used, inputs = float((covariance * self.gram).sum()), old.inputs
        if moving:
            inverse, kept = self._freedom()
            used += self.dim * max(kept.sum() - self.dim, 0.0) / k
        spare = max(n - used, 0.1 * n)
        errors = (self.residuals**2).sum(axis=1, keepdims=True) / spare + 1e-28
        # Near interpolation the residuals vanish whatever the noise, but the whole loss does not.
        noise = float(errors.mean()) if used < n / 2 else self.loss / (k * n) + 1e-28
        if moving:
            inputs = np.clip(self._input_penalties(inverse, kept, noise), _LEAST * n, _MOST * n)
        determined = np.bincount(self.orders, 1 - self.alphas * np.diag(covariance))
        sizes = np.bincount(self.orders, (self.coefficients**2).mean(axis=1))
        degrees = np.minimum(noise * np.maximum(determined, 1e-3) / (sizes + 1e-200), _MOST * n)
        degrees[:2] = 0.0, 0.0 if moving else degrees[1]
        # A noisy output must not blur the directions of a precise one.
        errors /= old.outputs**2
        outputs = np.sqrt(errors.max() / (errors + 1e-6 * errors.max()))
        fit = copy.copy(self)
        fit.penalise(Penalty(inputs, degrees, outputs))
        return fit, float(np.exp(np.log(errors).mean())) * n / spare

    def step(self) -> np.ndarray:
        """The Gauss-Newton change (d, dim) of the directions."""
        # Conjugate gradients converge fast in whitened coordinates, however the columns correlate.
        total = (self.scatter + np.diag(self.penalty.inputs)) / len(self.runs)
        whitening = np.linalg.inv(np.linalg.cholesky(total))
        return whitening.T @ _Augmented(self, whitening).step()

    def settled(self, steps: int, moving: bool = True) -> tuple["Penalised", float]:
        """Alternate new penalties with steps until little changes. Gives the fit and its error."""
        moving = moving and self.dim < len(self.directions)
        fit, error = self.adapted(moving)
        for _ in range(steps):
            if moving:
                change = fit.step()
                for length in (1.0, 0.3, 0.1):
                    trial = fit.along(
                        np.linalg.qr(fit.directions + length * change)[0], self.degree
                    )
                    if trial.loss < fit.loss:
                        fit = trial
                        break
            before, (fit, error) = error, fit.adapted(moving)
            if abs(error - before) < 0.004 * before or error < 1e-20:
                break
        return fit, error

    def _tempered(self) -> np.ndarray:
        """The coefficients (P, k), with the nonlinear part shrunk for the directions' error.

        Noise alone lets each free direction explain about 2·d noise variances. The factor is the
        one that is best for an eigenvalue of a symmetric matrix seen through such noise.
        """
        (k, n), low = self.runs.y.shape, slice(self.dim + 1)
        free = (self.dim - 1) * max(self._freedom()[1].sum() - self.dim, 0.0) / k
        noise = (self.residuals**2).sum(axis=1) / max(n - len(self.gram) - 2 * free, 0.1 * n)
        bent = self.coefficients.copy()
        bent[low] -= np.linalg.lstsq(self.gram[low, low], self.gram[low] @ bent)[0]
        explained = (bent * (self.gram @ bent)).sum(axis=0) + 1e-200
        kept = np.sqrt(np.maximum(1 - 2 * free * noise / explained, 0.0))
        if k > 1:  # α is shared, so an output with no curvature is not yet rid of the others' terms
            kept *= np.maximum(1 - (len(self.gram) - self.dim - 1) * noise / explained, 0.0)
        return self.coefficients - (1 - kept) * bent

    def fit(self, moving: bool, tame: bool) -> Fit:
        """This fit as plain data, for the outputs without their weights.

        A `tame` one turns to its tangent short of the farthest runs, where its slope is surer.
        """
        weights, frame = self.penalty.outputs, self.directions
        coefficients = (self._tempered() if moving else self.coefficients) / weights.T
        fit = Fit(
            frame, self.centre, self.half, self.degree, coefficients, frame, self.half, np.inf
        )
        if moving:
            frame = frame @ np.linalg.eigh(fit.gradient_product(self.runs.z))[1][:, ::-1]
        width = np.sqrt(((frame.T @ self.runs.z) ** 2).mean(axis=1, keepdims=True)) + 1e-6
        fit = dataclasses.replace(fit, frame=frame, width=width)
        radii, n = np.sort(fit.radii(self.runs.z)), len(self.runs)
        error = float(((self.residuals / weights) ** 2).mean(axis=1).max())
        edge = radii[-1 - tame * min(2 * self.degree + self.dim, n // 8)]
        return dataclasses.replace(
            fit, trust_radius=max(edge, 1e-3) * extrapolation_factor(self.degree, error)
        )


def first_fit(runs: TrainingSet, directions: np.ndarray, degree: int, strength: float) -> Penalised:
    """A fit along `directions` (d, dim) with a mild start for α, and `strength` for every λ."""
    inputs = np.full(len(directions), max(strength, _LEAST * len(runs)))
    penalty = Penalty(inputs, np.array([0.0, 0.0, 0.01]), np.ones((len(runs.y), 1)))
    return Penalised(runs, runs.z @ runs.z.T, directions, degree, penalty)


def relaxed(fit: Penalised, directions: np.ndarray, degree: int) -> Penalised:
    """Start a fit along new `directions`, giving back a say to what `fit` had switched off."""
    old = fit.penalty
    inputs = np.minimum(old.inputs, 0.1 * len(fit.runs))
    penalty = dataclasses.replace(old, inputs=inputs, degrees=np.minimum(old.degrees, 0.01))
    return Penalised(fit.runs, fit.scatter, directions, degree, penalty)
