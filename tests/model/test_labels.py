"""Labelled values are matched by name, and compiled models get what they expect."""

import collections
import functools

import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gas
from gas._model.execution.evaluation import Evaluator
from gas._model.execution.layout import needs_row_major

Forces = collections.namedtuple("Forces", "drag lift")
NAMES = ["lift", "drag"]
X = np.random.default_rng(0).normal(size=(30, 2))
RECORDS = {
    "named tuple": lambda x: Forces(x[1], x[0]),
    "series": lambda x: pd.Series({"drag": x[1], "lift": x[0]}),
    "data array": lambda x: xr.DataArray(x[::-1], coords={"force": NAMES[::-1]}),
}
BATCHES = {f"list of {name}": lambda x, f=func: [*map(f, x)] for name, func in RECORDS.items()}
BATCHES |= {
    "named tuple": lambda x: Forces(x[:, 1], x[:, 0]),
    "data array": lambda x: xr.DataArray(x[:, ::-1], {"force": NAMES[::-1]}, ("run", "force")),
    "transposed": lambda x: xr.DataArray(x.T[::-1], {"force": NAMES[::-1]}, ("force", "run")),
    "struct": lambda x: pl.DataFrame({"drag": x[:, 1], "lift": x[:, 0]}).to_struct(),
}


@pytest.mark.parametrize("kind", RECORDS)
def test_the_outputs_of_one_point_are_matched_by_name(kind):
    assert_allclose(gas.Model(RECORDS[kind], 2, outputs=NAMES, vectorized=False)(X), X)


@pytest.mark.parametrize("kind", BATCHES)
def test_a_batch_is_matched_by_name_as_outputs_and_as_points(kind):
    assert_allclose(gas.Model(BATCHES[kind], 2, outputs=NAMES)(X), X)
    inputs, points = dict.fromkeys(NAMES, (-9, 9)), BATCHES[kind](X)
    assert_allclose(gas.Model(lambda x: x[:, 0], inputs)(points), X[:, 0])
    with pytest.warns(gas.AnalysisWarning):  # the rows are not uniform
        assert_allclose(gas.analyze_samples(points, X[:, 0], inputs, predictor=False).runs.x, X)


@pytest.mark.parametrize("kind", RECORDS)
def test_other_labels_match_by_position_unless_a_name_is_misplaced(kind):
    def model(outputs):
        return gas.Model(RECORDS[kind], 2, outputs=outputs, vectorized=False)

    for outputs in (2, ["drag", "moment"]):
        assert_allclose(model(outputs)(X), X[:, ::-1])
    with pytest.raises(gas.ModelError, match="only some of"):
        model(["moment", "drag"])(X)


def test_a_study_matches_a_named_tuple_by_name(tmp_path):
    study = gas.Study(tmp_path / "a.study", 2, outputs=NAMES, budget=40, rng=0)
    while not study.done:
        ids, x = study.ask()
        study.tell(ids, [Forces(drag=row[0] + 5, lift=row[0]) for row in x])
    assert_allclose(study.result().mean.value, [0, 5], atol=0.01)


def weighted(x, out):
    out[0] = x[0] + 2 * x[1]


@pytest.mark.parametrize("target", ["cpu", "parallel"])
def test_a_gufunc_gets_contiguous_rows_however_it_is_wrapped(target):
    func = numba.guvectorize("void(f8[::1], f8[::1])", "(d)->()", target=target)(weighted)

    class Solver:
        def __init__(self):
            self.kernel = func

        def __call__(self, x):
            return self.kernel(x)

    for model in (func, lambda x: func(x), functools.partial(func), Solver(), Solver().__call__):
        assert_allclose(gas.Model(model, 2)(X), X @ [1, 2])


def test_a_gradient_that_is_a_gufunc_gets_contiguous_rows_too():
    @numba.guvectorize("void(f8[::1], f8[::1])", "(d)->(d)")
    def gradient(x, out):
        for i in range(len(x)):
            out[i] = (i + 1) * x[i]

    model = gas.Model(lambda x: x**2 @ np.arange(1, 9) / 2, 8)
    ours, plain = (
        gas.active_subspace(model, gradient=one, m1=64, rng=0).eigenvalues
        for one in (gradient, lambda x: x * np.arange(1, 9))
    )
    assert_allclose(ours, plain)


def test_built_in_numpy_gufuncs_leave_a_batch_column_major():
    assert not needs_row_major(lambda x: np.matmul(x, np.linalg.solve(np.eye(2), [1, 2])))


def test_a_recompiled_model_runs_its_new_code():
    scope = {"FACTOR": 1.0}
    func = numba.njit(eval("lambda x: FACTOR * x[0]", scope))
    model = gas.Model(func, 2, vectorized=False)
    assert_allclose(model(X), X[:, 0])
    first = Evaluator(model._simulator, 1)
    assert first.address(line=False) == Evaluator(model._simulator, 1).address(line=False)
    assert first.threads
    scope["FACTOR"] = 3.0
    func.recompile()
    assert_allclose(model(X), 3 * X[:, 0])


def test_looking_for_a_gufunc_runs_no_code_of_a_proxy():
    class Proxy:
        def __getattribute__(self, name):
            raise RuntimeError(name)

    proxy = Proxy()
    assert not needs_row_major(lambda x: proxy.solve(x))
