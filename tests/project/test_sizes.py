"""Many inputs and many outputs, at which linear algebra takes other paths than for a few.

These also run on the newest and the oldest dependencies, by `make test-newest` and `test-oldest`.
"""

import numpy as np
import pytest

import gas


@pytest.mark.parametrize("d", [129, pytest.param(1000, marks=pytest.mark.slow)])
def test_the_paper_s_steps_find_the_ridge_and_the_mean_among_many_inputs(d):
    weights = np.random.default_rng(0).normal(size=d)
    weights /= np.linalg.norm(weights)
    model = gas.Model(lambda z: 3 + z @ weights, d)
    subspace = gas.global_active_subspace(model, m1=d + 20, m2=1, gamma_m1=4, dim=1, rng=0)
    assert abs(subspace.basis[:, 0] @ weights) == pytest.approx(1)
    assert subspace.eigenvalues[0] == pytest.approx(1)
    assert gas.estimate_mean(model, subspace, n=200, rng=0).value == pytest.approx(3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no low-dimensional subspace")
@pytest.mark.parametrize("k", [200, 1000])
def test_a_long_curve_is_predicted(k):
    times = np.linspace(0, 1, k)

    def decay(x):
        return x[:, :1] * np.exp(-x[:, 1:2] * times) * np.cos(3 * x[:, 2:] * times)

    model = gas.Model(decay, [(1, 2), (1, 3), (0.6, 1.5)], outputs=k)
    result = gas.analyze(model, budget=300, rng=0)
    x = model.sample(100, rng=1)
    np.testing.assert_allclose(result.predictor(x), decay(x), atol=0.01)
