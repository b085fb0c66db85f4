"""The forms of a model, what it may return, and the points that it is given."""

import gc
import pickle
import re
import threading
import tracemalloc
import weakref

import numba
import numpy as np
import pytest
from known import Recorder, along, inputs_in
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gas


def bumpy(x):
    return np.exp(0.5 * x[0] - 0.3 * x[1]) + 0.4 * x[1] * x[2]


@numba.njit
def compiled_bumpy(x):
    value = np.exp(0.5 * x[0] - 0.3 * x[1]) + 0.4 * x[1] * x[2]
    if x[2] > 105:
        raise ValueError("too hot")
    if x[2] < -105:
        return np.nan
    x[:] = 0.0
    return value


def numbers_of(model, **options):
    subspace = gas.global_active_subspace(model, m1=300, m2=2, dim=2, rng=0, **options)
    surrogate = gas.fit_surrogate(model, subspace, n=200, n1=2, rng=0)
    gradients = gas.active_subspace(model, m1=300, h=1e-3, rng=0)
    parts = (subspace.eigenvalues, subspace.gammas, subspace.basis, subspace.b_matrix)
    return np.concatenate([*parts, surrogate.pce.coefficients, gradients.eigenvalues], axis=None)


@pytest.mark.parametrize(
    ("inputs", "correlation", "design"),
    [
        (3, None, "shifted-sobol"),
        (3, 0.5 + 0.5 * np.eye(3), "independent"),
        ([(0, 1), (-1, 2), (1, 3)], None, "shifted-sobol"),
        ([stats.beta(2, 3), stats.norm(), (1, 3)], None, "independent"),
        ([stats.beta(2, 3), stats.norm(), (1, 3)], 0.5 + 0.5 * np.eye(3), "shifted-sobol"),
    ],
)
def test_compiled_numpy_and_per_point_forms_give_one_result(inputs, correlation, design):
    def run(func, vectorized):
        model = gas.Model(func, inputs, vectorized=vectorized, correlation=correlation)
        return numbers_of(model, design=design)

    batch = run(lambda x: bumpy(x.T), True)
    assert_allclose(run(bumpy, False), batch, rtol=1e-8, atol=1e-10)
    assert_allclose(run(compiled_bumpy, False), batch, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_compiled_model_of_many_inputs_gives_the_numpy_result():
    def run(func, vectorized):
        model = gas.Model(func, 140, vectorized=vectorized)
        subspace = gas.global_active_subspace(model, m1=300, rng=0)
        return np.append(subspace.eigenvalues, subspace.gammas[:3])

    assert_allclose(run(compiled_bumpy, False), run(lambda x: bumpy(x.T), True), atol=1e-10)


def overwrites(x):
    y = x[:, 1].copy()
    x[:] = np.nan
    return y


def reuses_its_buffer(x, buffer=np.empty(100_000)):  # noqa: B008
    buffer[: len(x)] = x[:, 1]
    return buffer[: len(x)]


@pytest.mark.parametrize(
    "func",
    [
        overwrites,
        reuses_its_buffer,
        lambda x: x[:, 1],
        lambda x: x[:, 1:2],
        lambda x: x[:, 1].tolist(),
        lambda x: np.broadcast_to(x[:, 1], len(x)),
    ],
)
def test_a_model_may_overwrite_or_share_its_arrays(func):
    expected = numbers_of(gas.Model(lambda x: x[:, 1].copy(), 3))
    assert_array_equal(numbers_of(gas.Model(func, 3)), expected)
    x = np.ones((4, 3))
    gas.Model(func, 3)(x)[:] = 5
    assert (x == 1).all()


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("kind", [bool, np.uint8, int, np.float32])
def test_bools_ints_and_float32_are_read_as_their_values(kind, vectorized):
    def run(dtype):
        model = gas.Model(lambda x: (x.sum(axis=-1) > 0).astype(dtype), 3, vectorized=vectorized)
        return gas.global_active_subspace(model, m1=64, rng=0).b_matrix

    assert_array_equal(run(kind), run(float))


@pytest.mark.parametrize(
    ("func", "cause"),
    [
        (lambda x: None, "None"),
        (lambda x: x[:, 0] + 1j, "real numbers"),
        (lambda x: ["a"] * len(x), "real numbers"),
        (lambda x: x[:, :2], "outputs="),
        (lambda x: x[1:, 0], "must return shape"),
        (lambda x: 1e200 * x[:, 0], "too large"),
        (lambda x: 1e-200 * x[:, 0], "too small"),
        (lambda x: np.ma.masked_less(x[:, 0], 0), "failed at"),
    ],
)
def test_a_result_that_cannot_be_used_is_a_model_error(func, cause):
    with pytest.raises(gas.ModelError, match=cause):
        gas.global_active_subspace(gas.Model(func, 3), rng=0)


@pytest.mark.parametrize("m1", [1, 2, 3, 4, 64])
@pytest.mark.parametrize(
    "func", [bumpy, np.sum, lambda x: x[0], lambda x: x @ x, lambda x: float(x[0])]
)
def test_a_per_point_function_passed_as_a_batch_one_is_caught(func, m1):
    with pytest.raises(gas.ModelError, match="vectorized"):
        gas.global_active_subspace(gas.Model(func, 3), m1=m1, rng=0)


def raises(x):
    if (x[..., 1] > 0.75).any():
        raise ZeroDivisionError("no flow")
    return x[..., 0]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    "func",
    [
        raises,
        lambda x: np.where(x[..., 1] > 0.75, np.nan, x[..., 0]),
        lambda x: np.where(x[..., 1] > 0.75, -np.inf, x[..., 0]),
    ],
)
def test_failures_are_counted_and_one_is_shown_by_input_name(func, vectorized):
    model = gas.Model(func, {"k": (0, 1), "load": (0, 1)}, vectorized=vectorized)
    with pytest.raises(gas.ModelError, match="16 of 64") as caught:
        gas.global_active_subspace(model, m1=64, rng=0)
    assert float(re.search(r"k=\S+ load=([\d.]+)", str(caught.value))[1]) > 0.75
    assert isinstance(caught.value.__cause__, ZeroDivisionError) == (func is raises)


@pytest.mark.parametrize("m1", [16, 512])
@pytest.mark.parametrize(("side", "cause"), [(1, "too hot"), (-1, "nan")])
def test_a_failure_inside_a_compiled_model_reaches_the_caller(side, cause, m1):
    # The base points are safe, so only the steps of the sweep fail.
    inputs = [(0, 1), (0, 1), sorted([side * 100, side * 110])]
    base = np.random.default_rng(0).random((m1, 3))
    base[:, 2] = side * (100 + 4 * base[:, 2])
    model = gas.Model(compiled_bumpy, inputs, vectorized=False)
    with pytest.raises(gas.ModelError, match=rf"x3=-?10[5-9].*{cause}"):
        gas.global_active_subspace(model, base_points=base)


def test_a_model_that_numba_cannot_compile_is_a_model_error():
    with pytest.raises(gas.ModelError, match="could not compile"):
        gas.Model(numba.njit(lambda x: x[:, 0]), 3, vectorized=False)(np.zeros(3))


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_python_model_is_called_from_the_callers_thread_only(vectorized):
    threads = set()

    def func(x):
        threads.add(threading.get_ident())
        return x[..., 0]

    gas.global_active_subspace(gas.Model(func, 3, vectorized=vectorized), m1=4096, rng=0)
    assert threads == {threading.get_ident()}


CALLS = {
    "shifted": lambda m, s: gas.global_active_subspace(m, m1=70, m2=7, gamma_m2=4, rng=0),
    "independent": lambda m, s: gas.global_active_subspace(m, m2=2, design="independent", rng=0),
    "base points": lambda m, s: gas.global_active_subspace(
        m, base_points=m.sample(20, rng=0), m2=3, gamma_m2=5
    ),
    "gradient": lambda m, s: gas.active_subspace(m, m1=100, h=0.3, rng=0),
    "surrogate": lambda m, s: gas.fit_surrogate(m, s, n=200, n1=3, rng=0),
    "full surrogate": lambda m, s: gas.fit_surrogate(m, s.with_dim(3), n=200, n1=3, rng=0),
    "mean": lambda m, s: gas.estimate_mean(m, s, n=256, n1=2, repeats=3, rng=0),
    "analyze": lambda m, s: gas.analyze(m, budget=777, rng=0, predictor=False),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("weights", [[1, 0, 0], [1, 0.5, -2]])
@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_every_run_is_counted_new_and_inside_the_support(space, weights, call):
    bounds = np.array([[0.1, 0.3], [-0.7, 0.1], [1 / 3, 0.9]])
    func = Recorder(lambda x: np.exp(x @ weights))
    model = gas.Model(func, bounds, space=space)
    subspace = gas.global_active_subspace(model, m1=32, rng=0)
    func.batches.clear()
    result, x = call(model, subspace), func.points
    assert result.evaluations == len(x) == len(np.unique(x, axis=0))
    assert ((bounds[:, 0] <= x) & (x <= bounds[:, 1])).all()


def test_steps_given_one_seed_share_no_points():
    func = Recorder(lambda x: x[:, 0])
    model = gas.Model(func, 2)
    subspace = gas.global_active_subspace(model, rng=0)
    for step in (gas.fit_surrogate, gas.estimate_mean):
        step(model, subspace, rng=0)
    assert len(np.unique(func.points, axis=0)) == len(func.points)


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
@pytest.mark.parametrize("d", [1, 2, 9])
@pytest.mark.parametrize("extra", [0, 1, 13, 250, 3001])
def test_analyze_never_exceeds_its_budget(d, extra):
    func, budget = Recorder(lambda x: np.sin(x.sum(axis=1))), 4 * d + 52 + extra
    result = gas.analyze(func, d, budget=budget, rng=0, predictor=False)
    assert result.evaluations == len(func.points) <= budget


def test_a_budget_too_small_is_refused_with_the_numbers_before_any_run():
    func = Recorder(lambda x: x[:, 0])
    with pytest.raises(ValueError, match=r"budget of 100 .*50 inputs need at least \d+"):
        gas.analyze(func, 50, budget=100)
    assert not func.batches


def test_memory_does_not_grow_with_the_points_evaluated():
    def peak(gamma_m2):
        tracemalloc.start()
        gas.global_active_subspace(model, m1=8, gamma_m1=8192, gamma_m2=gamma_m2, rng=0)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    model = gas.Model(lambda x: x[:, 0] ** 2, 8)
    peak(1)
    assert peak(128) < peak(8) + 2**22  # the extra values alone would take 2²⁶ bytes


@pytest.mark.parametrize(
    "call",
    [*CALLS.values(), lambda m, s: gas.analyze(m, budget=100, rng=0)],
    ids=[*CALLS, "predictor"],
)
def test_results_pickle_and_keep_no_reference_to_the_function(call):
    def func(x):
        return np.exp(0.1 * x[:, 0]) + x[:, 1]

    histogram = stats.rv_histogram(([1, 2], [0, 1, 2]))
    model, alive = gas.Model(func, [histogram, stats.gamma(2), (0, 1)]), weakref.ref(func)
    result = call(model, gas.global_active_subspace(model, m1=32, rng=0))
    del func, model
    gc.collect()
    assert alive() is None
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_results_cannot_be_changed(space):
    subspace = along([1, 2], inputs_in(space, 2))
    with pytest.raises(AttributeError):
        subspace.dim = 2
    for array in (subspace.eigenvalues, subspace.basis, subspace.b_matrix):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize(
    "option",
    [
        {"vectorized": "no"},
        {"space": "box"},
        {"on_failure": "skip"},
        {"outputs": 0},
        {"outputs": ["a", "a"]},
        {"outputs": {"a", "b"}},
    ],
)
def test_a_bad_option_of_a_model_is_refused_by_name(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        gas.Model(bumpy, 3, **option)
