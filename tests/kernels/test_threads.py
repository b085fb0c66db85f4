"""Results have the same bits for any number of Numba's threads."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gas._base import values


def digests(threads, *cases):
    """Run the named functions of thread_cases.py in a new process, and hash what each returns."""
    command = [sys.executable, str(Path(__file__).with_name("thread_cases.py")), *cases]
    environment = os.environ | {"NUMBA_NUM_THREADS": str(threads)}
    lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    assert len(lines) >= len(cases)
    return lines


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
