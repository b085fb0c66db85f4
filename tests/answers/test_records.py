"""The public results are read-only, and each wraps an internal record."""

import copy
import pickle

import numpy as np
import pytest

import gas
from gas._base.records import unwrap

POINTS = np.random.default_rng(0).normal(size=(5, 3))


@pytest.fixture(scope="module")
def result():
    return gas.analyze(lambda x: x[:, 0] + 2 * x[:, 1], 3, budget=60, rng=0)


def test_a_result_and_its_surrogate_share_one_subspace(result, tmp_path):
    result.save(tmp_path / "result.gas")
    copies = pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)
    for same in (result, gas.load(tmp_path / "result.gas"), *copies):
        assert same.surrogate.subspace is same.subspace
        assert unwrap(same).subspace is unwrap(same.subspace)
        np.testing.assert_array_equal(same.predictor(POINTS), result.predictor(POINTS))


def test_changing_the_dimension_does_not_build_all_eigenvectors(result):
    wider = result.subspace.with_dim(2)
    assert "eigenvectors" not in vars(unwrap(wider.with_dim(3)))
    assert "eigenvectors" not in vars(unwrap(wider))
    assert wider.eigenvectors is vars(unwrap(wider))["eigenvectors"]  # where they are once built


def test_results_are_read_only(result):
    parts = [result, result.subspace, result.surrogate, result.predictor, result.std()]
    for part, name in zip(parts, ["mean", "dim", "pce", "unexplained", "value"], strict=True):
        with pytest.raises(AttributeError, match="read-only"):
            setattr(part, name, None)
        with pytest.raises(AttributeError, match="read-only"):
            delattr(part, name)
