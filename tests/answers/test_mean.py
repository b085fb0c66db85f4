"""The corrected mean, which planned runs and tables share."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from gas._fitting.mean import corrected_mean, replicate_means


def test_replicates_of_equal_weight_are_the_means_of_their_groups():
    values = np.random.default_rng(0).normal(size=(12, 2))
    groups = np.tile([5, 1, 3], 4)
    expected = [values[groups == group].mean(axis=0) for group in (1, 3, 5)]
    assert_allclose(replicate_means(values, np.ones(12), groups), expected)


def test_replicates_of_any_weight_average_to_the_weighted_mean():
    rng = np.random.default_rng(0)
    values, weights = 1e9 + rng.normal(size=(40, 1)), rng.exponential(size=40)
    replicates = replicate_means(values, weights, rng.integers(6, size=40))
    assert_allclose(replicates.mean() - 1e9, np.average(values[:, 0] - 1e9, weights=weights), 1e-5)


def test_the_interval_holds_with_a_biased_fit_and_few_noisy_sums():
    rng, trials, none = np.random.default_rng(0), 1000, np.zeros(1)
    held = 0
    for _ in range(trials):
        sums, residuals = rng.normal(3, 0.3, (4, 1)), rng.normal(-2, 1, (60, 1))
        mean = corrected_mean(sums, residuals, np.ones(60), np.arange(60), none, none)
        low, high = mean.interval()
        held += bool(low[0] <= 1 <= high[0])
    assert stats.binom(trials, 0.95).ppf(0.001) <= held < trials
