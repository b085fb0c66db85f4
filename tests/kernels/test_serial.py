"""The products and Cholesky factors that run on one thread agree with NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gas._base.algebra.serial import inverse_cholesky, precision, product

SIZES = st.sampled_from([0, 1, 3, 4, 15, 16, 17, 70, 300])


@given(SIZES, SIZES, SIZES, st.sampled_from("CF"), st.sampled_from("CF"))
def test_a_product_is_numpy_s(m, k, n, first, second):
    rng = np.random.default_rng(0)
    a = np.array(rng.normal(size=(m, k)), order=first)
    b = np.array(rng.normal(size=(k, 2 * n)), order=second)
    assert_allclose(product(a, b), a @ b, atol=1e-12)
    assert_allclose(product(a, b[:, ::2]), a @ b[:, ::2], atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 16, 17, 64, 65, 200])
def test_the_inverse_cholesky_factor_is_numpy_s(n):
    root = np.random.default_rng(n).normal(size=(n, n))
    matrix = root @ root.T + np.eye(n)
    white = inverse_cholesky(matrix.copy())
    assert_allclose(white, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)
    assert_allclose(precision(white), np.linalg.inv(matrix), atol=1e-12)
    matrix[-1, -1] = -1
    assert inverse_cholesky(matrix) is None
