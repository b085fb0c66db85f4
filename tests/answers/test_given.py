"""What-if answers, and the effects plot that is made of them."""

import warnings

import numpy as np
import pytest
from cli_support import cli_fixture, write  # noqa: F401
from scipy import stats

import gas

INPUTS = {
    "load": stats.norm(10, 1),
    "strength": stats.norm(16, 1),
    "gap": (0, 1),
    "s": [False, True],
}


def margin(x):
    return x[:, 1] - x[:, 0] + 0.2 * x[:, 2] ** 2 * x[:, 3]


def holds(answer, truth):
    low, high = answer.interval()
    return np.all((low <= truth) & (truth <= high))


@pytest.fixture(scope="module")
def result():
    return gas.analyze(margin, INPUTS, budget=120, rng=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"strength": stats.norm(17, 0.5)},
        {"gap": 0.9, "s": 1},
        {"load": (9, 10), "gap": (0.2, 0.4)},
        {},
    ],
    ids=["shifted", "fixed", "narrowed", "unchanged"],
)
def test_the_answers_are_those_of_the_changed_model(result, changes):
    model, given = gas.Model(margin, INPUTS | changes), result.given(changes)
    y = model(model.sample(10**6, rng=0))
    found = [given.mean, given.std(), given.quantile(0.99), given.probability(below=5.5)]
    truths = [y.mean(), y.std(), np.quantile(y, 0.99), np.mean(y < 5.5)]
    np.testing.assert_allclose([answer.value for answer in found], truths, rtol=0.02)
    assert " was " in str(found[1]) and str(given).count(" was ") == 4


def test_a_change_does_not_settle_what_the_runs_cannot_check(result):
    given = result.given({"gap": (0, 0.9)})
    for ask in (lambda r: r.probability(below=0.5), lambda r: r.quantile(1e-5)):
        with pytest.warns(gas.AnalysisWarning, match="runs (to|can) check"):
            low, high = ask(result).interval()
        with pytest.warns(gas.AnalysisWarning, match="before and after the change"):
            ends = ask(given).interval()
        assert ends[0] <= low and ends[1] >= high


def test_a_negligible_chance_is_only_bounded(result):
    with pytest.warns(gas.AnalysisWarning, match="the interval is wide"):
        answer = result.given({"strength": 17, "load": stats.norm(9, 0.45)}).probability(below=5)
    assert answer.interval()[0] == 0 and answer.value < 1e-9 <= answer.interval()[1] < 1e-6


def test_a_fixed_input_has_no_index(result):
    indices = result.given({"strength": 15, "load": stats.norm(10, 0.05)}).sobol_indices()
    assert indices.total[1] == 0 and indices.total[2] > 0.2


def test_fixing_an_input_does_not_move_a_correlated_one():
    model = gas.Model(lambda x: x[:, 0] + x[:, 1], 2, correlation=[[1, 0.8], [0.8, 1]])
    given = gas.analyze(model, budget=80, rng=0).given({"x1": 1.0})
    assert (given.mean.value, given.std().value) == pytest.approx((1, 1), abs=0.01)


def test_intervals_widen_away_from_the_runs_and_then_advise_a_study():
    def func(x):
        return np.tanh(x[:, 0]) + 0.5 * np.abs(x[:, 1])

    with warnings.catch_warnings(action="ignore"):
        result = gas.analyze(func, 2, budget=80, rng=0)
    errors = [result.given({"x1": stats.norm(shift)}).mean.standard_error for shift in (0, 2)]
    with pytest.warns(gas.AnalysisWarning, match="runs=result.runs"):
        far = result.given({"x1": stats.norm(7)})
    assert errors[0] < errors[1] < far.mean.standard_error and holds(
        far.mean, 1 + 0.5 * (2 / np.pi) ** 0.5
    )


def test_a_new_study_can_use_the_runs_of_a_wider_box():
    first = gas.analyze(lambda x: x.sum(axis=1), [(0, 1)] * 2, budget=40, rng=0)
    second = gas.analyze(
        lambda x: x.sum(axis=1), [(0.6, 1), (0, 1)], budget=30, rng=0, runs=first.runs
    )
    with warnings.catch_warnings(action="ignore"):
        assert second.runs.x[:, 0].min() < 0.6 <= second.minimum().x[0]


@pytest.mark.slow
def test_a_rare_probability_after_a_change_uses_the_aimed_runs():
    def func(x):
        return x[:, 1] - x[:, 0] - 0.3 * np.maximum(x[:, 0] - 12, 0) ** 2

    inputs = {name: INPUTS[name] for name in ("load", "strength")}
    result = gas.analyze(func, inputs, budget=120, rng=0, aim=gas.aim.probability(below=0.5))
    given = result.given({"strength": stats.norm(16.5, 1)})
    load = np.linspace(4, 18, 4001)
    chances = stats.norm(16.5).cdf(0.5 + load + 0.3 * np.maximum(load - 12, 0) ** 2)
    answer = given.probability(below=0.5)
    assert holds(answer, np.trapezoid(chances * inputs["load"].pdf(load), load))
    assert answer.interval()[1] < 2 * answer.interval()[0] and "P(output < 0.5)" in str(given)


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"lode": 1}, ValueError, "'lode' is no input"),
        ({"s": 2}, ValueError, "say nothing of other values"),
        ({"gap": (1, 0)}, ValueError, "gap"),
        ([1, 2], TypeError, "mapping"),
    ],
)
def test_a_bad_change_is_refused(result, changes, error, message):
    with pytest.raises(error, match=message):
        result.given(changes)


def test_effects_are_drawn_in_the_user_s_units(result):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    axes = {ax.get_xlabel(): ax for ax in gas.plots.effects(result)}
    plt.close("all")
    x, y = axes["load"].lines[0].get_data()
    assert axes.keys() == {"load", "strength"} and x[0] < 8 and len(axes["load"].collections) == 1
    np.testing.assert_allclose(y, 16 - x + 0.1 / 3, atol=0.02)


@pytest.mark.slow
def test_the_command_line_asks_what_if(result, cli):
    result.save("a.gas")
    write("new.csv", "strength,normal,17,1\n")
    flags = "--given new.csv --given gap=0.5 --given load=uniform,9,10 --below 6"
    (output,) = cli(f"report a.gas {flags} --json --effects e.png").json()["given"]
    assert output["mean"]["value"] == pytest.approx(7.525, abs=0.01)
    assert output["probabilities"][0]["value"] == pytest.approx(0.071, abs=0.004)
    assert "gap is fixed at 0.5" in cli(f"report a.gas {flags}").ok().out
    cli("report a.gas --given gap=normal,1").refused("--given gap")
