"""The chance that any of several limits is passed, and its aim."""

import pickle

import numpy as np
import pytest
from cli_support import cli_fixture  # noqa: F401
from scipy import stats

import gas

OUTPUTS = ["stress", "reserve", "spill"]


def checks(x):
    """Three independent outputs, of which the last is often 0."""
    return np.column_stack([1e6 * np.exp(x[:, 0] / 4), 5 - x[:, 1], np.maximum(x[:, 2] - 1, 0)])


def union(*scores):
    return 1 - np.prod(stats.norm.cdf(scores))


def holds(answer, truth):
    low, high = answer.interval()
    return low <= truth <= high


MODEL = gas.Model(checks, 4, outputs=OUTPUTS)
COMMON = {"above": {"stress": 1e6 * np.exp(1.5 / 4)}, "below": {"reserve": 4}, "any": True}
RARE = {"above": {"stress": 1e6 * np.exp(3.8 / 4)}, "below": {"reserve": 1.5}, "any": True}


@pytest.fixture(scope="module")
def result():
    return gas.analyze(MODEL, budget=120, rng=0, dim=3)


def test_one_chance_covers_all_the_limits(result):
    answer = result.probability(**COMMON)
    assert answer.value == pytest.approx(union(1.5, 1), rel=0.01) and holds(answer, union(1.5, 1))
    assert "P(stress > 1454991.415 or reserve < 4)" in str(answer)
    assert answer.drivers.shape == (4,) and answer.drivers[1] > answer.drivers[0] > 0.3


def test_a_value_on_a_limit_does_not_pass_it(result):
    answer = result.probability(above={"spill": 0}, below={"reserve": 4}, any=True)
    assert holds(answer, union(1, 1)) and np.ptp(answer.interval()) < 0.15


def test_two_limits_of_one_output_ask_for_the_outside():
    result = gas.analyze(lambda x: x[:, 0], 2, budget=60, rng=0)
    assert result.probability(above=1, below=-1, any=True).value == pytest.approx(0.3173, abs=0.003)
    assert result.probability(above=1, any=True).value == result.probability(above=1).value


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
@pytest.mark.parametrize("spill", [0, 0.5, 1.5, 3])
def test_any_limit_is_never_less_likely_than_one(result, spill):
    limits = {"stress": 3e6, "spill": spill}
    for source in (result, result.given({"x3": stats.norm(0.5)})):
        either, each = source.probability(above=limits, any=True), source.probability(above=limits)
        assert either.value >= each.value.max()
        assert (np.array(either.interval()) >= np.max(each.interval(), axis=1)).all()


@pytest.mark.slow
def test_a_what_if_answers_it_too(result):
    plain, same = result.probability(**COMMON), result.given({}).probability(**COMMON)
    assert (same.value, same.interval()) == (plain.value, plain.interval())
    changed = result.given({"x2": stats.norm(-1)}).probability(**COMMON)
    assert changed.value == pytest.approx(union(1.5, 2), rel=0.02) and " was " in str(changed)
    assert pickle.loads(pickle.dumps(changed)).interval(0.9) == changed.interval(0.9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_a_table_without_inputs_counts_its_rows():
    y = checks(x := np.random.default_rng(0).standard_normal((80, 4)))
    result = gas.analyze_samples(x, dict(zip(OUTPUTS, y.T, strict=True)), rng=0)
    passed = (y[:, 0] > COMMON["above"]["stress"]) | (y[:, 1] < 4)
    assert result.probability(**COMMON).value == pytest.approx(passed.mean())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_a_curve_may_pass_a_limit_anywhere():
    def curve(x):
        return x[:, :1] + x[:, 1:2] * np.linspace(-1, 1, 40)

    result = gas.analyze(gas.Model(curve, 3, outputs=40), budget=80, rng=0)
    assert holds(result.probability(above=1, any=True), 1 - stats.norm.cdf(2**-0.5) ** 2)


@pytest.mark.parametrize(
    "ask, error, message",
    [
        (lambda r: r.probability(any=True), TypeError, "give a limit"),
        (lambda r: r.probability(above={"strain": 1}, any=True), ValueError, "must name outputs"),
        (lambda r: r.probability(above=np.ones((2, 3)), any=True), ValueError, "one for each"),
        (lambda r: r.probability(above=1, any="yes"), TypeError, "any"),
        (lambda r: gas.aim.probability(above={"stress": 1}), TypeError, "unless any=True"),
        (lambda r: gas.aim.probability(above={"a": [1, 2]}, any=True), TypeError, "one number"),
        (lambda r: gas.aim.probability(above={"a": 1}, output="a", any=True), ValueError, "itself"),
    ],
)
def test_a_bad_question_is_refused(result, ask, error, message):
    with pytest.raises(error, match=message):
        ask(result)


@pytest.mark.parametrize(
    "outputs, limits, message",
    [(OUTPUTS, {"strain": 1}, "which is no output"), (17, 1, "at most 16 limits")],
)
def test_a_bad_aim_is_refused_before_any_run(outputs, limits, message):
    model = gas.Model(lambda x: pytest.fail("the model was run"), 4, outputs=outputs)
    with pytest.raises(ValueError, match=message):
        gas.analyze(model, budget=200, aim=gas.aim.probability(above=limits, any=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no low-dimensional subspace")
def test_its_aim_settles_a_rare_chance(cli):
    pytest.importorskip("matplotlib")
    aim = gas.aim.probability(**RARE)
    result = gas.analyze(MODEL, budget=120, rng=0, dim=3, aim=aim, checkpoint="a.study")
    answer = result.probability(**RARE)
    assert holds(answer, union(3.8, 3.5)) and answer.interval()[1] < 1.3 * answer.interval()[0]
    assert "typical beyond it" in str(answer) and "or reserve < 1.5)" in str(result)
    with pytest.warns(gas.AnalysisWarning, match="too near 0 or 1"):
        assert result.probability(below=RARE["below"]).interval()[1] <= answer.interval()[1]
    assert holds(result.given({"x2": stats.norm(-0.2)}).probability(**RARE), union(3.8, 3.7))
    assert result.select(["reserve", "stress"]).probability(**RARE).value == answer.value

    result.save("a.gas")
    result.report("a.html", answers=[answer])
    assert gas.load("a.gas").probability(**RARE).interval() == answer.interval()
    (fields,) = cli("report a.study --json").json()["aims"]
    assert fields["limits"][1] == {"output": "reserve", "below": 1.5}
    assert fields["value"] == answer.value
