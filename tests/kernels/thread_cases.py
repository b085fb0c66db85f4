"""Computations large enough for BLAS to use its threads. As a script, prints their digests.

Each case yields arrays. The models and the data avoid BLAS, so that only the package is on trial.
"""

import hashlib
import sys

import numpy as np
from scipy import stats

import gas
import gas.examples
from gas._base.algebra import frames, linear
from gas._base.curves import compressed
from gas._fitting.ensemble.blocks import BlockInverse
from gas._fitting.ensemble.stacking import simplex_weights


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def ridge(d, outputs=1):
    weights, phases = normal(d, 2) / d**0.5, np.linspace(0, 3, outputs)

    def model(x):
        w = np.einsum("nd,dr->nr", x, weights)
        return (np.sin(w[:, :1] + phases) + w[:, 1:] ** 2 / 2).squeeze(axis=(1,) * (outputs == 1))

    return model


def parts(subspace):
    return subspace.eigenvalues, subspace.eigenvectors, subspace.gammas


def algebra():
    yield linear.product(normal(101, 1001), normal(1001, 103))
    yield linear.product(normal(701, 703), normal(703))
    yield linear.product(normal(10_001), normal(10_001))
    for n in (25, 81, 101, 201):
        yield from linear.eigh(normal(n, n))
    for shape in ((419, 25), (9999, 5), (49, 49), (17, 3001), (20_001, 8), (301, 131)):
        yield linear.orthonormal(normal(*shape))
        yield from linear.thin_svd(normal(*shape))
    yield frames.complete(normal(255, 131))
    yield frames.nearest_frame(linear.orthonormal(normal(701, 2)), np.eye(701))


def fields():
    for shape in ((301, 81), (101, 20_001), (403, 301)):
        yield from compressed(normal(*shape))


def sweeps():
    for d in (81, 131):
        model = gas.Model(ridge(d), d)
        subspace = gas.global_active_subspace(model, m1=150, dim=2, rng=0)
        yield from parts(subspace)
        yield from parts(gas.refine(model, subspace, m1=101, passes=2, rng=0))
        yield subspace.bootstrap(2, rng=0).subspace_distances
        yield subspace.transform(normal(10_001, d))


def compiled():
    yield from parts(gas.global_active_subspace(gas.examples.ebola(), m1=10_000, m2=2, rng=0))


def many_inputs():
    model = gas.Model(ridge(701), [stats.uniform()] * 701)
    yield from parts(gas.global_active_subspace(model, m1=51, gamma_m1=4, rng=0))


def many_outputs():
    model = gas.Model(ridge(9, 999), 9, outputs=[f"y{i}" for i in range(999)])
    subspace = gas.global_active_subspace(model, m1=16, dim=2, rng=0)
    yield from parts(subspace)
    yield from parts(gas.refine(model, subspace, m1=16, passes=1, rng=0))


def fits():
    yield simplex_weights(normal(5, 36_001))
    yield BlockInverse(normal(403, 301), np.zeros(301)).diagonal()
    for stretch in (1.0, 0.1):  # the second is ill conditioned
        pce = gas.PolynomialChaos.fit(stretch * normal(3001, 4), normal(3001, 3), degree=5)
        yield from (pce.coefficients, pce.loo_error)


def regression():
    model = gas.Model(ridge(701), [(0, 1)] * 701)
    subspace = gas.global_active_subspace(model, m1=8, dim=3, rng=0)
    yield gas.fit_surrogate(model, subspace, n=1001, rng=0).pce.coefficients


def field_predictor():
    model = gas.Model(ridge(3, 2001), 3, outputs=2001)
    result = gas.analyze(model, budget=61, rng=0)
    yield from (result.mean.value, result.surrogate.variance, result.predictor.unexplained)
    yield from result.predictor.interval(normal(101, 3))
    yield result.sobol_indices().overall.total


def answers(result):
    yield from (result.subspace.eigenvalues, result.subspace.eigenvectors)
    yield np.array([result.mean.value, result.surrogate.variance])


def correlated_inputs():
    correlation = 0.5 ** np.abs(np.subtract.outer(np.arange(121), np.arange(121)))
    model = gas.Model(ridge(121), 121, correlation=correlation)
    yield (x := model.sample(301, rng=0))
    yield model.to_standard(x)
    result = gas.analyze(model, budget=301, rng=0)
    yield from answers(result)
    yield from result.predictor.interval(x)
    yield result.subspace.inverse_transform(normal(5001, result.subspace.dim), rng=0)


def wide_box():
    model = gas.Model(ridge(301), [(-1, 1)] * 301)
    result = gas.analyze(model, budget=1501, predictor=False, rng=0)
    yield from answers(result)
    yield result.subspace.inverse_transform(
        result.subspace.transform(model.sample(9, rng=0)), rng=0
    )


def wide_table():
    x = normal(201, 101)
    result = gas.analyze_samples(x, ridge(101)(x), rng=0)
    yield from answers(result)
    yield from result.predictor.interval(x)


if __name__ == "__main__":
    for case in sys.argv[1:]:
        for number, array in enumerate(globals()[case]()):
            print(case, number, hashlib.sha256(array.tobytes()).hexdigest())
