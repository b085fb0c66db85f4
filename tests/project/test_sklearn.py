"""The scikit-learn transformer."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils import estimator_checks

import gas
from gas._study.tables.conclusion import analyze_dataset
from gas.sklearn import ActiveSubspaceTransformer

X = pd.DataFrame(np.random.default_rng(0).normal(3, 2, size=(120, 4)), columns=list("abcd"))
Y = (X.a - X.b) * X.c


@pytest.fixture(scope="module")
def analyze_once():
    """`analyze_dataset` with a cache, because the estimator checks fit the same data many times."""
    results = {}

    def analyze(dataset, dim, seed, predict):
        key = pickle.dumps((dataset.z, dataset.y, dataset.inputs.names, dim, seed, predict))
        if key not in results:
            results[key] = analyze_dataset(dataset, dim, seed, predict)
        return results[key]

    return analyze


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")  # the checks fit noise
@estimator_checks.parametrize_with_checks([ActiveSubspaceTransformer(1, random_state=0)])
def test_estimator_checks(estimator, check, analyze_once, monkeypatch):
    if "idempotent" not in repr(check):  # that check is about fitting again, so it gets no cache
        monkeypatch.setattr("gas.sklearn.analyze_dataset", analyze_once)
    check(estimator)


def test_a_pipeline_predicts_from_named_active_coordinates():
    pipeline = make_pipeline(
        ActiveSubspaceTransformer(random_state=0), PolynomialFeatures(2), LinearRegression()
    ).set_output(transform="pandas")
    assert pipeline.fit(X[:90], Y[:90]).score(X[90:], Y[90:]) == pytest.approx(1)
    w = pipeline[0].transform(X[90:])
    assert list(w.columns) == ["activesubspacetransformer0", "activesubspacetransformer1"]
    assert w.index.equals(X.index[90:])
    np.testing.assert_allclose(w, pipeline[0].analysis_.subspace.transform(X[90:]))
    with pytest.raises(ValueError, match="same order"):
        pipeline.predict(X[list("dcba")])


def test_a_counting_feature_is_kept_and_a_constant_one_is_named():
    x = np.c_[np.arange(120), np.ones(120), X.a]
    with pytest.warns(gas.AnalysisWarning, match="'x2' is constant"):
        fitted = ActiveSubspaceTransformer(random_state=np.random.RandomState(0)).fit(x, x[:, 0])
    np.testing.assert_allclose(fitted.components_, [[1, 0, 0]], atol=1e-9)


def test_too_many_components_are_refused():
    with pytest.raises(ValueError, match="n_components must be at most n_features=4"):
        ActiveSubspaceTransformer(5).fit(X, Y)


@pytest.mark.slow
def test_gas_imports_without_scikit_learn_or_pandas_and_the_error_names_the_extra():
    code = (
        "import sys; sys.modules['sklearn'] = sys.modules['pandas'] = None\n"
        "import gas; print('imported'); import gas.sklearn"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "imported\n"
    assert "global-active-subspace[sklearn]" in run.stderr.splitlines()[-1]
