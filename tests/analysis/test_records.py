"""The public results behave as frozen dataclasses, though each wraps an internal record."""

import copy
import dataclasses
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


def test_a_replaced_field_takes_effect_and_leaves_the_original_alone(result, tmp_path):
    subspace = result.subspace
    assert dataclasses.replace(subspace, dim=2).transform(POINTS).shape == (5, 2)
    assert subspace.transform(POINTS).shape == (5, 1)
    flipped = dataclasses.replace(subspace, eigenvectors=-subspace.eigenvectors)
    surrogate = dataclasses.replace(result.surrogate, subspace=flipped)
    dataclasses.replace(result, surrogate=surrogate).save(tmp_path / "flipped.gas")
    loaded = gas.load(tmp_path / "flipped.gas")
    np.testing.assert_allclose(loaded.surrogate(POINTS), result.surrogate(-POINTS))
    with pytest.raises(ValueError, match="needs a predictor"):
        dataclasses.replace(result, predictor=None).std()


def test_replacing_one_field_keeps_the_caches_of_the_others(result):
    assert unwrap(dataclasses.replace(result, runs=None)).predictor is unwrap(result).predictor


def test_changing_the_dimension_does_not_build_all_eigenvectors(result):
    wider = result.subspace.with_dim(2)
    assert "eigenvectors" not in vars(unwrap(wider.with_dim(3)))
    assert "eigenvectors" not in vars(unwrap(wider))
    assert wider.eigenvectors is vars(unwrap(wider))["eigenvectors"]  # where they are once built


def test_results_are_frozen(result):
    for part in (result, result.subspace, result.surrogate, result.predictor, result.std()):
        for field in dataclasses.fields(part):
            with pytest.raises(dataclasses.FrozenInstanceError):
                setattr(part, field.name, None)


def test_a_subspace_lists_its_eigenvectors_as_a_field():
    subspace = gas.global_active_subspace(gas.Model(lambda x: x[:, 0] ** 2, 3), m1=16, rng=0)
    np.testing.assert_array_equal(
        dataclasses.asdict(subspace)["eigenvectors"], subspace.eigenvectors
    )
