"""`analyze` reports the best B and Γ that its runs allow."""

import numpy as np
import pytest

import gas
from gas._planning import fitted_sweeps

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")


def misplaced(found, truth):
    shares = [one.activity_scores(1) / one.activity_scores(1).sum() for one in (found, truth)]
    return np.abs(shares[0] - shares[1]).sum() / 2


@pytest.mark.parametrize("space", ["uniform", "normal"])
def test_the_paper_s_quantities_are_far_better_than_a_small_sweep_gives(space):
    def func(x):
        return np.exp(x[:, 0] * x[:, 1]) + np.sin(2 * x[:, 2]) + 0.3 * x[:, 3] * x[:, 5]

    model = gas.Model(func, [(0, 1)] * 4 + [0.5, (0, 1)], space=space)
    truth = gas.global_active_subspace(model, m1=2**14, rng=9)
    paper = [gas.global_active_subspace(model, m1=25, gamma_m1=0, rng=seed) for seed in range(5)]
    result = gas.analyze(model, budget=150, rng=0)
    found = result.subspace
    assert found is result.surrogate.subspace
    assert misplaced(found, truth) < np.median([misplaced(one, truth) for one in paper]) / 10
    np.testing.assert_allclose(found.eigenvalues[:2], truth.eigenvalues[:2], rtol=0.01)
    np.testing.assert_allclose(found.gammas[0], truth.gammas[0], rtol=0.05)
    singular = np.linalg.svdvals(found.b_matrix)
    np.testing.assert_allclose(singular[:3] ** 2, found.eigenvalues[:3])


def test_the_bootstrap_allows_for_what_the_predictor_misses(tmp_path):
    model = gas.Model(lambda x: np.floor(x[:, 0] + x[:, 1]) + np.abs(x[:, 2]), 5)
    truth = gas.global_active_subspace(model, m1=2**15, gamma_m1=0, rng=9).eigenvalues[:3]
    gas.analyze(model, budget=150, rng=0).save(tmp_path / "a.gas")
    low, high = gas.load(tmp_path / "a.gas").subspace.bootstrap(rng=0).eigenvalue_intervals[:3].T
    assert ((low <= truth) & (truth <= high)).all() and high[0] < 1.6 * low[0]


@pytest.mark.slow
def test_real_sweeps_count_where_they_know_better():
    rng = np.random.default_rng(0)
    model = gas.Model(lambda x: x[:, 0] + 2 * rng.standard_normal(len(x)), 3, noisy=True)
    found = gas.analyze(model, budget=2000, rng=0).subspace
    assert found.b_matrix.shape[1] * 4 < found.evaluations
    assert not fitted_sweeps.fit_knows_better(0.0, fitted=4096, real=2048)
