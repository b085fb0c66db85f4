"""The paper's error analysis, where it can be computed."""

import numpy as np
import pytest
from known import BILINEAR_C, Recorder, along, assert_mean, bilinear, inputs_in, matrix_of, sine
from numpy.testing import assert_allclose

import gas


@pytest.mark.parametrize("n1", [1, 2, 8])
@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_the_error_of_the_conditional_mean_follows_one_plus_one_over_n1(space, n1):
    # By symmetry x1 − x2 has conditional mean 0 given the sum, so all its variance is left out.
    func, inputs, n = Recorder(lambda x: x[:, 0] - x[:, 1]), inputs_in(space, 4), 8000
    subspace = along(np.ones(4), inputs)
    gas.fit_surrogate(gas.Model(func, inputs), subspace, n=n, n1=n1, sampler="random", rng=0)
    inner = func.points.reshape(n1, n, 4)
    assert_allclose(inner.sum(axis=2), [inner[0].sum(axis=1)] * n1, atol=1e-12)
    average = (inner[..., 0] - inner[..., 1]).mean(axis=0)
    fresh = subspace.inverse_transform(subspace.transform(inner[0]), rng=1)
    left_out = 2 if space == "normal" else 1 / 6
    assert_mean((average - func.func(fresh)) ** 2 / left_out, 1 + 1 / n1)


def errors(m1, sampler):
    """Squared errors (seeds, 2) of the matrix and of the leading direction."""
    leading = np.linalg.eigh(BILINEAR_C)[1][:, -1]
    options = {"m1": m1, "gamma_m1": 0, "dim": 1, "design": "independent", "sampler": sampler}
    found = [gas.global_active_subspace(bilinear(), rng=seed, **options) for seed in range(80)]
    pairs = [(np.linalg.norm(matrix_of(s) - BILINEAR_C, 2), sine(s.basis, leading)) for s in found]
    return np.square(pairs)


def test_the_matrix_and_the_subspace_converge_as_one_over_root_m1():
    assert_mean(64 * errors(64, "random") - 4096 * errors(4096, "random"), 0.0)


def test_sobol_base_points_beat_random_ones():
    assert (errors(1024, "sobol").mean(axis=0) < errors(1024, "random").mean(axis=0) / 10).all()


def test_the_subspace_error_is_within_four_matrix_errors_over_the_gap():
    second, first = np.linalg.eigvalsh(BILINEAR_C)[-2:]
    matrix, subspace = np.sqrt(errors(256, "random")).T
    assert (matrix <= (first - second) / 5).all()
    assert (subspace <= 4 * matrix / (first - second)).all()
