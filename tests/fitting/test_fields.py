"""Curves and fields: many outputs, fitted by their principal components."""

import functools
import re

import numpy as np
import pytest
from cli_support import cli_fixture, write_rows  # noqa: F401
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from runs import finish
from scipy import stats

import gas

T = np.linspace(0, 1, 1200)
INPUTS = {"a": (0, 1), "g": 2.0, "b": (0, 1), "idle": (0, 1)}


def curve(x, t=T):
    """a drives its start and b its end. It is fixed at t = 0."""
    return x[:, 1:2] * t * ((1 - t) * x[:, :1] + t * x[:, 2:3] ** 2)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """An analysis of the curve that has been saved and loaded."""
    path = tmp_path_factory.mktemp("curve") / "a.gas"
    gas.analyze(gas.Model(curve, INPUTS, outputs=len(T)), budget=100, rng=0).save(path)
    return gas.load(path)


@pytest.mark.slow
def test_a_curve_is_predicted_and_summarised_as_a_whole(result):
    x = gas.Model(curve, INPUTS).sample(50, rng=0)
    assert_allclose(result.predictor(x), curve(x), atol=1e-6)
    assert_allclose(result.surrogate(x), curve(x), atol=1e-6)
    assert_allclose(result.mean.value, 2 * T * ((1 - T) / 2 + T / 3), atol=1e-4)
    parts = 4 * T**2 * np.array([(1 - T) ** 2 / 12, T**2 * 4 / 45])
    assert_allclose(result.surrogate.variance, parts.sum(axis=0), rtol=0.01)
    indices = result.sobol_indices()
    assert_allclose(indices.total[[0, 2], 1:], parts[:, 1:] / parts[:, 1:].sum(axis=0), atol=0.01)
    assert_allclose(indices.overall.total[[0, 2]], parts.sum(axis=1) / parts.sum(), atol=0.005)
    assert "1,200, from y1 to y1200" in str(result) and len(str(result).splitlines()) < 15
    assert all(len(str(part)) < 1000 for part in (indices, result.mean, result.surrogate))


def test_a_curve_is_drawn_as_a_curve(result):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    band, importance = result.plot().axes[:2]
    plt.close("all")
    assert_allclose(band.lines[-1].get_ydata(), result.mean.value)
    assert importance.lines[0].get_label().strip() == "b"
    assert importance.lines[0].get_ydata()[-1] > 0.99


@pytest.mark.filterwarnings("ignore:no low-dimensional")
def test_an_output_in_other_units_keeps_its_accuracy():
    def func(x):
        return np.c_[1e6 * curve(x, T[::12]), 1e-6 * np.sin(3 * x[:, 3])]

    model = gas.Model(func, INPUTS, outputs=[*(f"T{i}" for i in range(100)), "drag"])
    x, predictor = model.sample(50, rng=0), gas.analyze(model, budget=100, rng=0).predictor
    assert_allclose(predictor(x)[:, -1], func(x)[:, -1], atol=1e-9)


@pytest.mark.filterwarnings("ignore:no low-dimensional subspace")
def test_errors_include_what_the_components_leave_out():
    rng = np.random.default_rng(0)
    x = rng.random((560, 4))
    y = curve(x, T[3::4]) + 0.05 * rng.normal(size=(560, 300))
    result = gas.analyze_samples(x[:60], y[:60], rng=0)
    for fit in (result.predictor, result.surrogate):
        stated = fit.unexplained * y[:60].var(axis=0)
        assert stated.mean() == pytest.approx(np.mean((fit(x[60:]) - y[60:]) ** 2), rel=0.2)
    low, high = result.predictor.interval(x[60:])
    assert 0.9 < np.mean((low < y[60:]) & (y[60:] < high)) < 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no low-dimensional subspace")
def test_a_curve_goes_through_a_study_and_the_command_line(cli):
    short = functools.partial(curve, t=T[::15])
    cli("ask s --inputs inputs.csv --budget 60 --outputs 80 --seed 0").ok()
    result = finish(gas.Study("s"), short)
    write_rows(
        "runs.csv", ",".join(["a", "b", "c", *gas.Study("s").outputs]), result.runs.x, result.runs.y
    )
    for command in ("report s", "fit runs.csv --output 'y*' --inputs inputs.csv"):
        fields = cli(f"{command} --json").json()
        assert len(fields["outputs"]) == 80 and fields["sobol"]["names"] == ["a", "b", "c"]
        t = T[::15][-1]
        assert fields["outputs"][-1]["mean"] == pytest.approx(t * (1 - t / 3), abs=1e-3)


def test_sizes_past_the_limits_are_refused_before_any_run():
    model = gas.Model(pytest.fail, 2, outputs=100_000)
    with pytest.raises(ValueError, match="at most 1,000; got 1,001"):
        gas.analyze(model, budget=1001)
    with pytest.raises(ValueError, match=r"use gas\.analyze"):
        gas.global_active_subspace(model)


def test_the_band_and_the_summary_of_a_curve_are_those_of_its_distribution():
    start, t = stats.lognorm(0.3), T[::30]
    model = gas.Model(lambda x: x[:, :1] * np.exp(-x[:, 1:] * t), [start, (1, 3)], outputs=len(t))
    result = gas.analyze(model, budget=100, rng=0)
    ax = gas.plots.curve(result, ax=Figure().subplots())
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(start.ppf(0.95), rel=0.01)
    largest = re.search(r"std .* to (\S+) at y1\n", str(result))[1]
    assert float(largest) == pytest.approx(start.std(), rel=0.01)
