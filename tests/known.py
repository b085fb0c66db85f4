"""Models whose answers are known, and small tools that the core's tests share."""

import numpy as np

import gas

THETA = np.arange(1.0, 11.0)
BILINEAR_C = np.outer(THETA, THETA) + 25 / 3 * np.diag([1.0, 1, 0, 0, 0, 0, 0, 0, 1, 1])

EBOLA_MEAN = 1.43316
EBOLA_INPUTS = {
    "beta1": (0.1, 0.4),
    "beta2": (0.1, 0.4),
    "beta3": (0.05, 0.2),
    "rho1": (0.41, 1.0),
    "gamma1": (0.0276, 0.1702),
    "gamma2": (0.081, 0.21),
    "omega": (0.25, 0.5),
    "psi": (0.0833, 0.7),
}


def bilinear():
    """A model on a box whose C is BILINEAR_C, for gradients and for every design."""
    return gas.Model(
        lambda x: x @ THETA + 10 * (x[:, 0] * x[:, 1] - x[:, 8] * x[:, 9]), [(-0.5, 0.5)] * 10
    )


def reproduction_number(x):
    """Ebola's R0 for one point or for many."""
    beta1, beta2, beta3, rho1, gamma1, gamma2, omega, psi = x.T
    return (beta1 + beta2 * rho1 * gamma1 / omega + beta3 / gamma2 * psi) / (gamma1 + psi)


def inputs_in(space, d):
    return d if space == "normal" else [(0, 1)] * d


def along(weights, inputs):
    """The subspace of a linear model: one direction, exactly that of `weights`."""
    model = gas.Model(lambda x: x @ np.asarray(weights, float), inputs)
    return gas.global_active_subspace(model, m1=4, gamma_m1=0, dim=1, rng=0)


def matrix_of(subspace):
    return (subspace.eigenvectors * subspace.eigenvalues) @ subspace.eigenvectors.T


def sine(first, second):
    """The sine of the largest angle between the spans of two sets of columns."""
    first, second = (np.linalg.qr(np.reshape(a, (len(a), -1)))[0] for a in (first, second))
    return np.linalg.norm(second - first @ (first.T @ second), 2)


def assert_mean(samples, truth, slack=0.0):
    """The mean over the first axis lies within 4.5 standard errors, plus `slack`, of the truth."""
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    miss = np.abs(samples.mean(axis=0) - truth)
    assert (miss <= 4.5 * error + slack + 1e-12).all(), (samples.mean(axis=0), error)


class Recorder:
    """A batch function that remembers every point it is given."""

    def __init__(self, func):
        self.func, self.batches = func, []

    def __call__(self, x):
        self.batches.append(x.copy())
        return self.func(x)

    @property
    def points(self):
        return np.vstack(self.batches)
