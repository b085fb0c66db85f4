"""Designs against exact optima, and together with the other features."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import gas

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")

OUTPUTS = ["cost", "excess", "other"]
INPUTS = {"a": (1, 5), "b": (0.5, 2), "load": stats.norm(3, 0.4), "flaw": stats.norm(0, 0.3)}
RISK = 0.001
AIM = gas.aim.design(["a", "b"], minimize="cost", above={"excess": 0}, risk=RISK)
NEEDED = 3 - 0.5 * special.ndtri(RISK)  # of a + b. The cheaper b is at its upper bound.


def bar(x):
    a, b, load, flaw = x.T
    return np.c_[2 * a + b, load + flaw - a - b, a * load]


def risk_of(x):
    return special.ndtr((3 - x["a"] - x["b"]) / 0.5)


def designed(func=bar, inputs=INPUTS, aim=AIM, budget=70, outputs=OUTPUTS, **options):
    model = gas.Model(func, inputs, outputs=outputs, **options)
    return gas.analyze(model, budget=budget, aim=aim, rng=0)


@pytest.fixture(scope="module")
def result():
    return designed()


def test_the_design_is_the_exact_optimum_and_its_interval_holds(result):
    design = result.design()
    assert design.passes and design.x["b"] == 2.0
    assert NEEDED - 2 < design.x["a"] < NEEDED - 1.98
    assert design.cost.interval() == (2 * design.x["a"] + 2,) * 2
    low, high = design.probability.interval()
    assert low < risk_of(design.x) < high <= RISK
    assert_allclose(design.probability.drivers, [0, 0, 2.7, 2.0], atol=0.1)


def test_the_check_is_run_at_the_design_and_within_the_budget(result):
    runs = result.runs
    there = runs.x[np.isin(runs.roles, ["check", "final"])]
    assert len(there) >= 20 and (there[:, :2] == [*result.design().x.values()]).all()
    assert result.evaluations == len(np.unique(runs.x, axis=0)) == 70
    assert (runs.x[:, :2] >= [1, 0.5]).all() and (runs.x[:, :2] <= [5, 2]).all()


def test_the_rest_of_the_result_describes_the_model_at_the_design(result):
    a = result.design().x["a"]
    assert_allclose(result.mean.value, [2 * a + 2, 1 - a, 3 * a], atol=2e-3)
    assert_allclose(result.std().value, [0, 0.5, 0.4 * a], atol=2e-3)
    assert_allclose(result.sobol_indices().total[:, 1], [0, 0, 0.64, 0.36], atol=0.01)
    assert not result.subspace.basis[:2].any()
    answer = result.probability(above={"excess": 0})
    assert answer.value == pytest.approx(result.design().probability.value)
    assert_allclose(result.predictor([[4, 1, 3, 0]]), bar(np.array([[4, 1, 3, 0]])), atol=1e-3)


def test_a_what_if_starts_from_the_design(result):
    x = result.design().x
    assert result.given({"load": 4}).mean.value[1] == pytest.approx(2 - x["a"], abs=1e-3)
    smaller = result.given({"b": 1.8})
    assert "b is fixed at 1.8" in str(smaller) and "a is" not in str(smaller)
    risk = smaller.probability(above={"excess": 0}, any=True).value
    assert risk == pytest.approx(risk_of(x | {"b": 1.8}), rel=0.05)
    assert result.given({"a": (1, 5)}).mean.value[0] == pytest.approx(8, abs=0.01)


def test_it_leads_the_printout_and_the_report_and_is_stored(result, tmp_path):
    text = str(result)
    assert text.splitlines()[1].split()[:3] == ["design", "a", "="]
    assert (
        "b at its highest" in text
        and "excess > 0 (100% of the risk)" in text
        and "load = 4" in text
    )
    result.report(tmp_path / "page.html")
    assert 'alt="the price of safety"' in (tmp_path / "page.html").read_text("utf-8")
    figure = result.plot()
    risks, costs = figure.axes[0].lines[0].get_data()
    pyplot.close(figure)
    assert len(risks) > 3
    assert_allclose(costs, 2 * (1 - 0.5 * special.ndtri(risks)) + 2, atol=0.03)
    result.save(tmp_path / "a.gas")
    for other in (gas.load(tmp_path / "a.gas"), pickle.loads(pickle.dumps(result))):
        assert str(other) == text
    assert result.select("other").mean.value == result.mean.value[2]


@pytest.mark.slow
def test_a_study_that_is_reopened_gives_the_same_design_and_can_go_on(result, tmp_path):
    path = tmp_path / "a.study"

    def finished():
        while len((asked := gas.Study(path).ask())[0]):
            gas.Study(path).tell(asked[0], bar(asked[1]))
        return gas.Study(path).result()

    gas.Study(path, INPUTS, outputs=OUTPUTS, budget=70, aim=AIM, rng=0)
    assert_array_equal(finished().runs.x, result.runs.x)
    assert str(gas.Study(path).result()) == str(result)
    safer = gas.aim.design(["a", "b"], minimize="cost", above={"excess": 0}, risk=1e-5)
    gas.Study(path).extend(105, aim=safer)
    assert 0.8e-5 < risk_of(finished().design().x) < 1e-5


@pytest.mark.slow
def test_choices_words_fixed_discrete_and_correlated_inputs():
    def func(x):
        alloy, bars, scale, load, flaw, crates = x.T
        strength, price = np.array([[1.0, 1.0], [1.6, 1.3], [0.7, 0.9]])[alloy.astype(int)].T
        return np.c_[price * bars, scale * strength * bars - load - flaw - crates]

    inputs = {"alloy": ["mild", "high", "light"], "bars": [2, 4, 6, 8, 12], "scale": 1.0}
    inputs |= {"load": stats.norm(3, 0.4), "flaw": stats.norm(0, 0.3), "crates": [0, 1, 2]}
    aim = gas.aim.design(["alloy", "bars"], minimize="cost", below={"margin": 0}, risk=0.01)
    options = {"outputs": ["cost", "margin"], "correlation": {("load", "flaw"): 0.5}}
    result = designed(func, inputs, aim, 90, **options)
    design = result.design()
    assert design.x == {"alloy": "high", "bars": 4} and design.passes
    truth = special.ndtr((np.arange(3, 6) - 6.4) / 0.37**0.5).mean()
    assert design.probability.value == pytest.approx(truth, rel=0.15)
    assert result.given({"alloy": "mild"}).mean.value[0] == pytest.approx(4, abs=0.05)


@pytest.mark.slow
def test_if_nothing_is_safe_enough_the_safest_design_is_given():
    result = designed(inputs=INPUTS | {"a": (1, 2)})
    with pytest.warns(gas.AnalysisWarning, match="safest"):
        design = result.design()
    assert design.x == {"a": 2, "b": 2} and not design.passes
    assert design.probability.value == pytest.approx(special.ndtr(-2), rel=0.05)


def test_with_no_limits_it_is_the_least_mean():
    def func(x):
        return (x[:, 0] - 1) ** 2 + x[:, 0] * x[:, 1] ** 2

    aim = gas.aim.design("a", minimize=0)
    design = designed(func, {"a": (-2, 3), "e": stats.norm()}, aim, 60, None).design()
    assert design.x["a"] == pytest.approx(0.5, abs=0.05)
    assert design.cost.value == pytest.approx(0.75, abs=0.01)
    assert design.passes and design.probability is None


@pytest.mark.slow
def test_with_nothing_uncertain_one_run_decides():
    def func(x):
        return np.c_[x.sum(axis=1), x.prod(axis=1)]

    aim = gas.aim.design(["a", "b"], minimize="cost", below={"area": 4}, risk=0.01)
    result = designed(func, {"a": (1, 5), "b": (1, 5)}, aim, 60, ["cost", "area"])
    design = result.design()
    assert design.passes and 4 <= design.cost.value < 4.02 and "passes" in str(result)
    assert len(np.unique(result.runs.x, axis=0)) >= result.evaluations - 1


@pytest.mark.slow
def test_a_few_discrete_cases_give_the_exact_risk():
    def func(x):
        return np.c_[x[:, 0] + x[:, 1], x[:, 2] / x[:, 0] + 4 / x[:, 1]]

    inputs = {"a": [1, 2, 3, 4], "b": [2, 4, 6, 8], "load": {1: 0.9, 2: 0.095, 3: 0.005}}
    aim = gas.aim.design(["a", "b"], minimize="cost", above={"use": 1.02}, risk=0.01)
    result = designed(func, inputs, aim, 100, ["cost", "use"])
    design = result.design()
    assert design.x == {"a": 4, "b": 8} and design.passes
    assert design.probability.interval() == pytest.approx((0.005, 0.005))
    assert result.mean.value[1] == pytest.approx(1.105 / 4 + 0.5)


@pytest.mark.slow
def test_a_spill_that_is_mostly_zero_is_designed_for_and_is_no_constant():
    def spilling(x):
        return np.maximum(bar(x), [-np.inf, 0, -np.inf])

    result = designed(spilling, budget=120)
    design = result.design()
    assert design.passes and 0.7 * RISK < risk_of(design.x) < RISK
    low, high = np.array(result.std().interval())[:, 1]
    assert low < 0.006 < high  # that of a normal variable's excess over its 99.9% quantile


def test_only_another_design_may_follow_a_design(tmp_path):
    study = gas.Study(tmp_path / "a.study", INPUTS, outputs=OUTPUTS, budget=70, aim=AIM)
    with pytest.raises(ValueError, match="new analysis"):
        study.extend(200, aim=gas.aim.maximum(output="other"))


@pytest.mark.slow
def test_noise_counts_in_the_risk():
    rng = np.random.default_rng(1)

    def noisy(x):
        return bar(x) + rng.normal(0, 0.2, (len(x), 1)) * [0, 1, 0]

    design = designed(noisy, budget=120).design()
    truth = special.ndtr((3 - sum(design.x.values())) / 0.29**0.5)
    assert design.passes and RISK / 10 < truth < RISK


@pytest.mark.slow
def test_a_failed_run_counts_as_a_failed_design():
    def failing(x):
        return np.where(x[:, 2:3] > x[:, :1] + 0.8, np.nan, bar(x))

    aim = gas.aim.design(["a", "b"], minimize="cost", above={"excess": 0}, risk=0.01)
    design = designed(failing, aim=aim, budget=140, on_failure="drop").design()
    assert design.passes and 0.001 < special.ndtr((2.2 - design.x["a"]) / 0.4) < 0.01


@pytest.mark.slow
def test_runs_that_fail_by_chance_keep_a_design_from_passing():
    def flaky(x):
        return np.where(np.sin(1e5 * x[:, 2:3]) > 0.97, np.nan, bar(x))

    result = designed(flaky, budget=120, on_failure="drop")
    with pytest.warns(gas.AnalysisWarning, match="design: "):
        design = result.design()
    assert not design.passes and design.probability.interval()[1] > 0.03


@pytest.mark.slow
def test_a_failed_check_is_followed_by_a_safer_design():
    calls = []

    def worsening(x):  # from the first check on
        calls.append(len(x) > 12 and sum(calls) + len(calls) > 6)
        return bar(x) + 0.05 * any(calls) * np.array([0, 1, 0])

    result = designed(worsening, budget=140)
    first, second = np.split(result.runs.x[result.runs.roles == "check", 0], 2)
    assert not np.ptp(first) and first[0] < second[0] == result.design().x["a"]


@pytest.mark.slow
def test_a_limit_that_nothing_uncertain_moves_is_met_closely():
    def func(x):
        a, b, load, flaw = x.T
        return np.c_[2 * a + b, load + flaw - a - b, b / a]

    aim = gas.aim.design(["a", "b"], minimize="cost", above={"excess": 0, "other": 0.5}, risk=RISK)
    design = designed(func, aim=aim, budget=90).design()
    assert "excess > 0 (100% of the risk), other > 0.5\n" in str(design)
    least = optimize.linprog([2, 1], [[-1, -1], [-0.5, 1]], [-NEEDED, 0]).fun
    assert design.passes and least < design.cost.value < 1.01 * least


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"variables": ["a", "load"]}, "has a distribution"),
        ({"variables": ["a", "c"]}, "is no input"),
        ({"variables": ["a", "a"]}, "each once"),
        ({"variables": {"a": (1, 2)}}, "names of inputs"),
        ({"minimize": "mass"}, "no output"),
        ({"above": {"stress": 0}}, "no output"),
        ({"above": 0.0}, "name its own"),
        ({"below": {"excess": 5}}, "every value"),
        ({"risk": None}, "need a risk"),
        ({"above": None}, "needs limits"),
        ({"risk": 5}, "between"),
    ],
)
def test_a_bad_question_is_refused_before_any_run(changes, words):
    arguments = {"variables": ["a"], "minimize": "cost", "above": {"excess": 0}, "risk": RISK}
    with pytest.raises((TypeError, ValueError), match=words):
        designed(lambda x: pytest.fail("it ran"), aim=gas.aim.design(**arguments | changes))
