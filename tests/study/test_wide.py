"""Hundreds to thousands of inputs, whose frames are a few reflections."""

import sqlite3
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from runs import assert_same
from scipy import stats

import gas
from gas._base.algebra.reflections import Reflections, first_columns
from gas._base.sampling import sobol_shifts
from gas._fitting.ridge.products import _ByteProducts
from gas._inputs.parsing import parse_inputs
from gas._subspace.rotation import _pooled
from gas._subspace.sweep import Layout, ReflectedLayout, Sweep

D = 300
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(D, 2)))[0]


def ridge(z):
    # A matrix product would round differently with the size of the batch.
    first, second = (np.cumsum(z[:, :D] * axis, axis=1)[:, -1] for axis in AXES.T)
    return np.sin(first) + second**2 / 2


def columns(d, r, seed):
    rng = np.random.default_rng(seed)
    return np.linalg.qr(rng.normal(size=(d, r)) * (rng.random((d, 1)) < 0.6) + np.eye(d, r))[0]


@given(st.integers(0, 6), st.integers(0, 99))
def test_reflections_complete_a_frame_and_rounding_does_not_move_it(r, seed):
    leading = columns(9, r, seed)
    frame, along = Reflections(leading), np.random.default_rng(seed).normal(size=(9, 4))
    whole = frame.columns(np.arange(9))
    assert_allclose(whole.T @ whole, np.eye(9), atol=1e-13)
    assert_allclose(whole[:, :r], leading, atol=1e-13)
    assert_allclose(frame.turned(along), whole @ along, atol=1e-13)
    assert_allclose(frame.coordinates(whole @ along), along, atol=1e-13)
    assert_allclose(first_columns(leading - 1e-16, 9), whole, atol=1e-12)


def test_the_completion_is_that_which_stored_studies_stand_for():
    whole = first_columns(np.array([[1], [4], [-8]]) / 9, 3)
    assert_allclose(whole * 153, [[17, 152, -4], [68, -4, 137], [-136, 17, 68]], atol=1e-12)


@pytest.mark.parametrize(
    "inputs",
    [
        parse_inputs([(1, 2)] * 70),
        parse_inputs([stats.gamma(2), stats.poisson(3), (0, 1)], correlation=np.eye(3) * 0.7 + 0.3),
    ],
    ids=["box", "curved"],
)
def test_a_short_frame_sweeps_as_its_completion_does(inputs):
    d, leading = inputs.d, columns(inputs.d, 2, 0)
    base, rest = inputs.standard.draw(3, d, 0), (sobol_shifts(d, 1), np.linspace(0.1, 1, d))
    short = ReflectedLayout(Sweep(base, leading, *rest), inputs)
    whole = Layout(Sweep(base, first_columns(leading, d), *rest), inputs)
    assert_allclose(short.steps(), whole.steps(), atol=1e-12)
    points = [
        np.vstack([make() for _, make in one.batches(0, one.steps(), 7)]) for one in (short, whole)
    ]
    assert_allclose(*points, atol=1e-11)


def test_pooling_in_a_short_frame_finds_the_leading_eigenpairs():
    q = np.random.default_rng(0).normal(size=(40, 3))
    diagonal = (q**2).sum(axis=1) + np.r_[9.0, 5, 2, 1, [0.1] * 36]
    (power, axes), (all_power, all_axes) = _pooled(q, diagonal, 4), _pooled(q, diagonal, 40)
    assert_allclose([*power[:4], power.sum()], [*all_power[:4], all_power.sum()])
    assert_allclose(np.abs(axes.T @ all_axes[:, :4]), np.eye(4), atol=1e-10)


@pytest.mark.slow
def test_byte_products_are_right_to_two_percent():
    rng = np.random.default_rng(0)
    z, directions, values = (rng.normal(size=shape) for shape in [(51, 1500), (51, 3), (3, 1500)])
    pairs = (
        (_ByteProducts(z).along(directions), directions.T @ z),
        (_ByteProducts(z).weighted_sums(values), z @ values.T),
    )
    for rough, exact in pairs:
        assert np.linalg.norm(rough - exact) < 0.02 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_wide_study_is_exact_and_holds_no_square_matrix(tmp_path):
    inputs, options = [stats.norm()] * D + [2.0], {"budget": 15_000, "rng": 0, "predictor": False}
    result = gas.analyze(ridge, inputs, checkpoint=tmp_path / "s", **options)
    assert_same(result, gas.analyze(ridge, inputs, **options), result.runs.x[:3])
    with sqlite3.connect(tmp_path / "s") as db:
        assert db.execute("SELECT max(length(npy)) FROM arrays").fetchone()[0] < D * D
    result.save(tmp_path / "a")
    found = gas.load(tmp_path / "a").subspace
    assert_allclose(np.linalg.svdvals(found.basis[:D].T @ AXES), 1, atol=1e-12)
    frame = found.eigenvectors
    assert_allclose(frame.T @ frame, np.eye(D + 1), atol=1e-12)
    assert frame[D, D] == 1 and (frame.max(axis=0) >= -frame.min(axis=0)).all()
    assert_array_equal(found.with_dim(40).basis, frame[:, :40])
    assert found.gammas[2:].max() < 1e-12
    assert_allclose(found.activity_scores(D), (found.b_matrix**2).sum(axis=1), atol=1e-12)
    resampled = found.bootstrap(rng=0)
    assert resampled.subspace_distances[-1] == 1
    low, high = resampled.eigenvalue_intervals[0]
    assert low < found.eigenvalues[0] < high


def test_failed_runs_in_a_wide_box_leave_the_direction():
    def model(x):
        return np.where(x[:, 7] > 0.97, np.nan, x @ AXES[:, 0])

    with pytest.warns(gas.AnalysisWarning, match="failed"):
        result = gas.analyze(gas.Model(model, [(0, 1)] * D, on_failure="drop"), budget=3000, rng=0)
    assert abs(result.subspace.basis[:, 0] @ AXES[:, 0]) > 1 - 1e-9


@pytest.mark.slow
def test_predicting_takes_no_copy_of_all_the_points():
    result = gas.analyze(lambda z: z[:, 0] + z[:, 1], 50, budget=200, rng=0)
    x = np.zeros((500_000, 50))
    x[-1, 0] = 2
    for predict in (result.predictor, result.surrogate):
        tracemalloc.start()
        y, peak = predict(x), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < x.nbytes / 2 and y[-1] == pytest.approx(2)


@pytest.mark.slow
def test_the_least_budget_keeps_the_sweep_s_direction_and_warns_of_its_small_sample(monkeypatch):
    monkeypatch.setattr("gas._planning.planner._GAMMA_SHARE", 1)  # as release 0.2 planned
    w = np.random.default_rng(0).permutation(1 / np.arange(1, 401))
    with pytest.warns(gas.AnalysisWarning, match="only 18 of the 820 runs are a sample"):
        result = gas.analyze(lambda x: x @ w, [stats.lognorm(0.3)] * 400, budget=820, rng=0)
    assert result.subspace.basis[:, 0] @ w > 0.9 * np.linalg.norm(w)
