"""Computations large enough to use threads. Each yields arrays, whose digests a script prints."""

import hashlib
import sys

import numpy as np
from scipy import stats

import gas
import gas.examples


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
