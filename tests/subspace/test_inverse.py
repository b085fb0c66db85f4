"""Drawing inputs that have given active coordinates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import along, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gas

SETTINGS = {
    "box": {"inputs": [(0, 1), (-1, 2), (1, 3), (5, 6)]},
    "normal": {"inputs": 4},
    "copula": {
        "inputs": [stats.beta(2, 3), stats.gamma(3), (1, 3), stats.norm(5, 1)],
        "correlation": 0.3 + 0.7 * np.eye(4),
    },
}


@given(st.sampled_from(list(SETTINGS)), st.integers(1, 4), st.integers(0, 1000))
def test_drawn_inputs_have_the_coordinates_and_lie_in_the_support(setting, dim, seed):
    model = gas.Model(lambda x: np.sin(x).prod(axis=1), **SETTINGS[setting])
    subspace = gas.global_active_subspace(model, m1=16, dim=dim, rng=seed)
    w = subspace.transform(model.sample(5, rng=seed))
    x = subspace.inverse_transform(w, n=3, rng=seed)
    assert_allclose(subspace.transform(x), w.repeat(3, axis=0), atol=1e-8)
    assert_array_equal(subspace.inverse_transform(w, n=3, rng=seed), x)


def test_normal_draws_follow_the_conditional_distribution():
    x = along([3, 4, 0], 3).inverse_transform([2.0], n=20_000, rng=0) - [1.2, 1.6, 0]
    assert_mean(x, 0.0)
    assert_mean(x[:, :, None] * x[:, None], np.eye(3) - np.outer([0.6, 0.8, 0], [0.6, 0.8, 0]))


@pytest.mark.parametrize("d", [2, 5, 60])
def test_box_draws_fill_the_slice_however_many_inputs_are_inactive(d):
    subspace = along(np.arange(d) >= d - 2, [(0, 1)] * d)
    x = subspace.inverse_transform([0.6 / np.sqrt(2)], n=1000, rng=0)
    x[:, -2:] /= 0.6
    assert stats.kstest(x, "uniform").pvalue.min() > 1e-5


def test_a_corner_of_the_box_can_be_reached():
    x = along([1, -2], [(0, 1), (3, 4)]).inverse_transform([2 / np.sqrt(5)], rng=0)
    assert_allclose(x, [[0, 4]], atol=1e-8)


def test_coordinates_that_no_input_has_are_refused():
    subspace = along([1, 1], [(0, 1)] * 2)
    with pytest.raises(ValueError, match=r"no inputs.*\[1\.5\].*row 1"):
        subspace.inverse_transform([0.5, 1.5])
    with pytest.raises(ValueError, match="no inputs"):  # though each is possible alone
        subspace.with_dim(2).inverse_transform([[1.3, 0.6]])
    with pytest.raises(ValueError, match="standard deviations"):
        along([1, 0], [stats.expon()] * 2).inverse_transform([30.0])
