"""Where an extreme is searched for, and a rare event of an input that is mostly 0."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import gas
from gas._aims.search_region import SearchRegion
from gas._inputs.parsing import parse_inputs

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")

QUICK = {"budget": 70, "rng": 0, "predictor": False}


def test_a_log_uniform_input_is_searched_through_all_its_decades():
    inputs = [stats.loguniform(1e-7, 1), (0, 1)]
    result = gas.analyze(
        lambda x: (np.log10(x[:, 0]) + 5.5) ** 2 + x[:, 1], inputs, aim=gas.aim.minimum(), **QUICK
    )
    assert result.minimum().value < 1e-4


@pytest.mark.parametrize(("sign", "expected"), [(1, 2 * 3.09), (-1, 2 * 3.09 * 0.1)])
def test_correlated_inputs_are_searched_where_they_can_be_together(sign, expected):
    model = gas.Model(lambda x: x[:, 0] + sign * x[:, 1], 2, correlation=[[1, 0.99], [0.99, 1]])
    found = gas.analyze(model, aim=gas.aim.maximum(), **QUICK).maximum()
    assert found.value == pytest.approx(expected, rel=0.06) and "plausibly" in str(found)


@settings(max_examples=15, deadline=None)
@given(st.floats(-0.99, 0.99), st.integers(0, 100))
def test_nearly_every_position_is_a_point_of_the_region(rho, seed):
    marginals = [stats.lognorm(0.5), (2, 3), stats.beta(2, 5), [1, 2, 3]]
    region = SearchRegion(parse_inputs(marginals, correlation={("x1", "x2"): rho}))
    x = region.points(np.random.default_rng(seed).random((200, 4))).x.T
    assert region.holds(x).mean() > 0.95


class Load(stats.rv_continuous):
    """0 with probability 0.9, and otherwise exponential with mean 4."""

    def _cdf(self, x):
        return 1 - 0.1 * np.exp(-x / 4)

    def _ppf(self, q):
        return self._isf(1 - q)

    def _isf(self, q):
        return -4 * np.log(np.clip(q / 0.1, 1e-300, 1))


@pytest.mark.slow
def test_a_load_that_is_mostly_zero_gets_a_tight_interval():
    inputs = [stats.norm(30, 3), Load(a=0)]
    aim = gas.aim.probability(below=0)
    result = gas.analyze(lambda x: x[:, 0] - x[:, 1], inputs, budget=100, aim=aim, rng=0)
    low, high = result.probability(below=0).interval()
    assert low < 0.1 * np.exp(-30 / 4 + 0.5 * 0.75**2) < high < 1.04 * low
    assert (result.runs.x[:, 1] == 0).any()
