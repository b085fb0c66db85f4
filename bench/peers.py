"""What a user would fit instead, to as many scrambled Sobol' points in standard coordinates."""

import warnings
from collections.abc import Callable

import numpy as np
import openturns as ot
from scipy import linalg, spatial, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import gas

Fitted = Callable[[np.ndarray], np.ndarray]
_MOST_TERMS = 1500
# The default factorises anew at each step, which takes minutes at 1,000 runs.
ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")


def sobol_points(model: gas.Model, n: int, seed: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # n need not be a power of two
        u = stats.qmc.Sobol(model.n_inputs, rng=seed).random(n) + 2.0**-31
    return u if model.space == "uniform" else stats.norm.ppf(u)


class _Process(GaussianProcessRegressor):
    """scikit-learn's process, with the same gradient found without an (n, n, d) array."""

    def log_marginal_likelihood(self, theta=None, eval_gradient=False, clone_kernel=True):
        if not eval_gradient:
            return super().log_marginal_likelihood(theta, False, clone_kernel)
        variance, *lengths, noise = np.exp(theta)
        u, y = self.X_train_ / lengths, self.y_train_
        square = spatial.distance.squareform(spatial.distance.pdist(u, "sqeuclidean"))
        if isinstance(self.kernel.k1.k2, kernels.Matern):
            r = np.sqrt(5 * square)
            decay = variance * np.exp(-r)
            k, slope = (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay
        else:
            k = slope = variance * np.exp(-square / 2)
        factor, failed = linalg.lapack.dpotrf(k + (noise + self.alpha) * np.eye(len(y)), lower=1)
        if failed:
            return -np.inf, np.zeros_like(theta)
        alpha, inverse = linalg.cho_solve((factor, True), y), linalg.lapack.dpotri(factor, 1)[0]
        pull = np.outer(alpha, alpha) - inverse - np.tril(inverse, -1).T
        m = pull * slope
        by_length = m.sum(axis=1) @ u**2 - (u * (m @ u)).sum(axis=0)
        gradient = np.array([(pull * k).sum() / 2, *by_length, noise * np.trace(pull) / 2])
        value = -y @ alpha / 2 - np.log(np.diag(factor)).sum() - len(y) * np.log(2 * np.pi) / 2
        return value, gradient


def process(z: np.ndarray, y: np.ndarray, space: str, least_noise: float = 1e-10) -> Fitted:
    """The likelier of a Matérn 5/2 and a squared exponential process, with a length per input."""
    d, fits = z.shape[1], []
    lengths = np.full(d, z.std() * d**0.5), (1e-2, 1e4)
    for shape in (kernels.Matern(*lengths, nu=2.5), kernels.RBF(*lengths)):
        noise = kernels.WhiteKernel(1e-3, (least_noise, 1))
        kernel = kernels.ConstantKernel(1, (1e-3, 1e5)) * shape + noise
        with warnings.catch_warnings(action="ignore"):  # of lengths that end at a bound
            fits.append(_Process(kernel, normalize_y=True).fit(z, y))
    return max(fits, key=lambda fit: fit.log_marginal_likelihood_value_).predict


def sparse_chaos(z: np.ndarray, y: np.ndarray, space: str) -> Fitted:
    """OpenTURNS' LARS by corrected leave-one-out error, on a total-degree or hyperbolic basis."""
    d, fits = z.shape[1], []
    marginal = ot.Uniform(0, 1) if space == "uniform" else ot.Normal()
    family = ot.LegendreFactory() if space == "uniform" else ot.HermiteFactory()
    for order in (ot.LinearEnumerateFunction(d), ot.HyperbolicAnisotropicEnumerateFunction(d, 0.6)):
        basis = ot.OrthogonalProductPolynomialFactory([family] * d, order)
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        strategy = ot.FixedStrategy(basis, _MOST_TERMS), ot.LeastSquaresStrategy(selection)
        fit = ot.FunctionalChaosAlgorithm(
            z, y[:, None], ot.JointDistribution([marginal] * d), *strategy
        )
        fit.run()
        fits.append(fit.getResult())
    best = min(fits, key=lambda fit: min(fit.getErrorHistory())).getMetaModel()
    return lambda new: np.array(best(new))[:, 0]
