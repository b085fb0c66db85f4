"""The inner loops of the posterior's sampler, each over all of its particles."""

import math

import numpy as np

from gas._kernels.jit import REORDER, kernel


@kernel(REORDER)
def add_log_likelihoods(
    components: np.ndarray,
    variances: np.ndarray,
    noises: np.ndarray,
    choices: np.ndarray,
    maps: np.ndarray,
    errors: np.ndarray,
    constants: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out` (n,) the log likelihood of one block of measurements, for n particles.

    Each particle has predicted `components` (n, r + 1), of which the last is 1; the emulator's
    relative `variances` (n,); the variance `noises` (n,) of the noise; and one of c `choices` (n,)
    of the errors' correlation. For each choice, `maps` (c, r, r + 1) give r independent residuals,
    in which the emulator has the variances `errors` (c, r). Its `constants` (c, 4) are the sum of
    the squares of all other residuals, their number, their further variance, and a log determinant.
    """
    for i in range(len(out)):
        choice = choices[i]
        squares, count, further, total = constants[choice]
        total += squares / (noises[i] + further) + count * math.log(noises[i] + further)
        for a in range(maps.shape[1]):
            residual = 0.0
            for b in range(maps.shape[2]):
                residual += maps[choice, a, b] * components[i, b]
            variance = noises[i] + variances[i] * errors[choice, a]
            total += residual * residual / variance + math.log(variance)
        out[i] -= 0.5 * total


@kernel()
def metropolis(
    particles: np.ndarray,
    likelihoods: np.ndarray,
    proposed: np.ndarray,
    proposed_likelihoods: np.ndarray,
    thresholds: np.ndarray,
    power: float,
) -> int:
    """Move `particles` (n, p) to those `proposed` that are accepted, and count them.

    The target is a standard normal prior times the likelihood to this `power`. `likelihoods` (n,)
    are logarithms. A move is accepted if the logarithm of the target gains over its threshold.
    """
    accepted = 0
    for i in range(len(particles)):
        gain = power * (proposed_likelihoods[i] - likelihoods[i])
        for j in range(particles.shape[1]):
            gain += 0.5 * (particles[i, j] ** 2 - proposed[i, j] ** 2)
        if gain > thresholds[i]:
            accepted += 1
            likelihoods[i] = proposed_likelihoods[i]
            for j in range(particles.shape[1]):
                particles[i, j] = proposed[i, j]
    return accepted
