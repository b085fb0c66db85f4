"""The thread-independent linear algebra agrees with NumPy's, and results ignore thread counts."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gas._base import values
from gas._base.algebra import linear

SPECTRA = {
    "spread": lambda n: np.linspace(1, 0.1, n),
    "graded": lambda n: np.logspace(0, -30, n),
    "rank 2": lambda n: 1.0 * (np.arange(n) < 2),
    "equal": np.ones,
    "zero": np.zeros,
}


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def assert_orthonormal(columns):
    assert_allclose(columns.T @ columns, np.eye(columns.shape[1]), atol=1e-11)


@pytest.mark.parametrize("first", "CF")
@pytest.mark.parametrize("second", "CF")
def test_an_entry_of_a_product_depends_only_on_its_row_and_column(first, second):
    a, b = normal(13, 600), normal(600, 37)
    whole = linear.product(a, b)
    assert_allclose(whole, a @ b, atol=1e-12)
    part = linear.product(np.array(a[5:8], order=first), np.array(b[:, 30:], order=second))
    assert_array_equal(part, whole[5:8, 30:])


def test_a_product_takes_vectors():
    a, u, v = normal(5, 7), normal(5), normal(7)
    for left, right in ((a, v), (u, a), (v, v)):
        assert_allclose(linear.product(left, right), left @ right, atol=1e-14)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 5), (7, 0), (200, 300)])
def test_a_gram_matrix_is_the_product_with_the_transpose(shape, order):
    rows = np.array(normal(*shape), order=order)
    assert_array_equal(linear.gram(rows), linear.product(rows, rows.T))


@pytest.mark.parametrize("shape", [(9, 3), (40, 3), (11_000, 2), (60, 40), (30, 50), (11_000, 0)])
def test_orthonormal_columns_are_numpy_s(shape):
    columns = normal(*shape)
    assert_allclose(linear.orthonormal(columns), np.linalg.qr(columns)[0], atol=1e-12)
    if len(columns) < 100:
        expected = np.linalg.qr(columns, "complete")[0]
        assert_allclose(linear.orthonormal(columns, complete=True), expected, atol=1e-12)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("n", [5, 40, 150])
def test_eigenpairs_rebuild_the_matrix_from_its_lower_triangle(n, spectrum):
    frame, expected = np.linalg.qr(normal(n, n))[0], SPECTRA[spectrum](n)[::-1]
    matrix = frame * expected @ frame.T
    values, vectors = linear.eigh(np.tril(matrix))
    assert_allclose(values, expected, atol=1e-13)
    assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-12)
    assert_orthonormal(vectors)
    assert_array_equal(linear.eigh(matrix, 3)[1], vectors[:, -3:])


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("shape", [(9, 4), (3000, 12), (40, 90), (100, 70)])
def test_singular_triples_rebuild_the_matrix(shape, spectrum):
    expected = SPECTRA[spectrum](min(shape))
    left, right = (np.linalg.qr(normal(side, min(shape)))[0] for side in shape)
    matrix = left * expected @ right.T
    u, singular, vt = linear.thin_svd(matrix)
    assert_allclose(singular, expected, atol=1e-13)
    assert_allclose(u * singular @ vt, matrix, atol=1e-12)
    assert_orthonormal(u)
    assert_orthonormal(vt.T)


def digests(threads, *cases):
    """Run the named functions of thread_cases.py in a new process, and hash what each returns."""
    names = "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"
    command = [sys.executable, str(Path(__file__).with_name("thread_cases.py")), *cases]
    environment = os.environ | dict.fromkeys(names, str(threads))
    lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    assert len(lines) >= len(cases)
    return lines


def test_factorisations_have_the_same_bits_on_one_and_two_threads():
    cases = "algebra", "fields", "fits"
    assert digests(1, *cases) == digests(2, *cases)


@pytest.mark.slow
def test_subspaces_have_the_same_bits_on_one_and_two_threads():
    cases = "sweeps", "compiled", "many_inputs", "many_outputs", "regression"
    assert digests(1, *cases) == digests(2, *cases)


@pytest.mark.slow
def test_the_predictor_of_a_field_has_the_same_bits_on_one_and_two_threads():
    assert digests(1, "field_predictor") == digests(2, "field_predictor")


@pytest.mark.slow
def test_analyses_of_many_inputs_have_the_same_bits_on_one_and_two_threads():
    cases = "correlated_inputs", "wide_box", "wide_table"
    assert digests(1, *cases) == digests(2, *cases)


def test_statistics_of_very_many_outputs_do_not_depend_on_the_blocks():
    rng = np.random.default_rng(0)
    y, weights, widths = rng.standard_normal((600, 700)), rng.random(600), []

    @values.in_blocks
    def extremes(one, other, weights):
        widths.append(one.shape[1])
        return np.array([(weights[:, None] * one).min(axis=0), other.max(axis=0)])

    expected = [(weights[:, None] * y).min(axis=0), (2 * y).max(axis=0)]
    np.testing.assert_array_equal(extremes(y, 2 * y, weights), expected)
    assert sorted(widths) == [188, 256, 256]
    np.testing.assert_allclose(values.spread(y), y.std(axis=0))
