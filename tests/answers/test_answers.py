"""Sobol' indices, the deviation, quantiles and probabilities, against closed forms."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gas
from gas._answers.pick_freeze import PickFreezeSample
from gas._base.records import unwrap
from gas._fitting.predictor import evaluate_predictor
from gas._inputs.points import points_of

pytestmark = pytest.mark.filterwarnings("ignore:no low-dimensional subspace")
SLOPES = np.array([1.0, 2.0, 2.0])


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


@functools.cache
def linear():
    """Two normal outputs, of deviation 3 and 1, and a constant one."""
    func = lambda x: np.c_[x @ SLOPES, 5 + x[:, 0], 0 * x[:, 0] + 7]  # noqa: E731
    model = gas.Model(func, dict.fromkeys("abc", stats.norm()), outputs=["u", "v", "w"])
    with pytest.warns(gas.AnalysisWarning, match="constant"):
        return gas.analyze(model, budget=200, rng=0)


def holds(answer, truth, level=0.95):
    low, high = answer.interval(level)
    return (low <= truth) & (truth <= high)


def test_ishigami_from_300_runs():
    indices = gas.analyze(ishigami, [(-np.pi, np.pi)] * 3, budget=300, rng=0).sobol_indices()
    assert_allclose(indices.first, [0.3139, 0.4424, 0], atol=0.005)
    assert_allclose(indices.total, [0.5576, 0.4424, 0.2437], atol=0.005)
    assert [line.split()[0] for line in str(indices).splitlines()[2:]] == ["x1", "x2", "x3"]


def test_every_answer_has_a_last_axis_for_the_outputs_and_survives_saving(tmp_path):
    linear().save(tmp_path / "a.gas")
    result, z = gas.load(tmp_path / "a.gas"), stats.norm.ppf([[0.1], [0.95]])
    indices = result.sobol_indices()
    assert_array_equal(indices.total, linear().sobol_indices().total)
    assert_allclose(indices.total.T, [SLOPES**2 / 9, [1, 0, 0], [0, 0, 0]], atol=2e-3)
    assert indices.total_interval.shape == (3, 2, 3)
    assert_allclose(result.std().value, [3, 1, 0], rtol=1e-3)
    assert_allclose(result.quantile([0.1, 0.95]).value, [0, 5, 7] + z * [3, 1, 0], atol=5e-3)
    with pytest.warns(gas.AnalysisWarning, match=r"P\(w > 7\)"):
        chance = result.probability(above={"w": 7, "v": 6, "u": 3})
    assert_allclose(pickle.loads(pickle.dumps(chance)).value, [0.15866, 0.15866, 0], atol=1e-3)


def test_groups_come_first_and_a_salib_problem_brings_its_own():
    indices = linear().sobol_indices(groups={"ends": ["a", "c"]}, level=0.5)
    assert indices.names == ("ends", "b")
    assert_allclose(indices.first[:, 0], [5 / 9, 4 / 9], atol=2e-3)
    problem = {"names": [*"abc"], "bounds": [[0, 1]] * 3, "groups": ["g", "h", "g"]}
    result = gas.analyze(lambda x: x @ SLOPES, problem, budget=60, rng=0)
    assert result.sobol_indices().names == ("g", "h")
    assert result.sobol_indices(groups={}).names == ("a", "b", "c")


def test_correlated_inputs_have_the_indices_of_conditional_variances():
    model = gas.Model(
        lambda x: x[:, 0] + x[:, 1], 3, correlation=[[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]]
    )
    indices = gas.analyze(model, budget=60, rng=0).sobol_indices()
    assert_allclose([indices.first, indices.total], [[0.5, 0.5, 0.32], [0.18, 0.5, 0]], atol=2e-3)


def test_swapping_coordinates_is_predicting_at_the_swapped_points():
    result = gas.analyze(
        lambda x: np.abs(x.sum(axis=1) - 2), [stats.gamma(2), (0, 1), (0, 1)], budget=90, rng=0
    )
    predictor, inputs = unwrap(result.predictor), unwrap(result.subspace).inputs
    a, b = np.random.default_rng(0).normal(size=(2, 50, 3))
    groups = [np.array([1]), np.array([0, 2])]
    ((found, _),) = PickFreezeSample(predictor, a, b, 0).values(groups)
    for group, values in zip(groups, found, strict=True):
        z = np.where(np.isin(np.arange(3), group), b, a)
        assert_allclose(values, evaluate_predictor(predictor, points_of(inputs, z)), atol=1e-6)


@pytest.mark.slow
def test_intervals_hold_for_a_noisy_table():
    """A third of the variance is noise, which no input explains."""
    held, deviation = [], 3**0.5
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(150, 2))
        result = gas.analyze_samples(x, x.sum(axis=1) + rng.normal(size=150), 2, rng=0)
        low, high = result.sobol_indices().total_interval.T
        held += [*((low < 1 / 3) & (high > 1 / 3)), holds(result.std(), deviation)]
        held.append(holds(result.quantile(0.9), 1.2816 * deviation))
        held.append(holds(result.probability(below=-1.2816 * deviation), 0.1))
    assert np.mean(held) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(held))


def step(w):
    return 1.0 * (w > 0.5)


def payoff(w):
    return np.maximum(w - 0.5, 0)


def with_a_point_mass(func, seed):
    return gas.analyze(lambda x: func(0.6 * x[:, 0] + 0.8 * x[:, 1]), 3, budget=150, rng=seed)


@pytest.mark.parametrize("func", [step, payoff])
def test_a_value_that_many_runs_share_is_not_blurred(func):
    result = with_a_point_mass(func, 0)
    assert np.ptp(result.probability(above=[0, 1e-9]).value) < 1e-3
    assert result.quantile(0.3).value == 0
    with pytest.warns(gas.AnalysisWarning, match="too near 0"):
        assert result.probability(below=0).value == 0


@pytest.mark.slow
def test_the_interval_for_the_probability_of_a_point_mass_holds():
    results = (with_a_point_mass(func, seed) for func in (step, payoff) for seed in range(4))
    assert sum(holds(r.probability(above=0), stats.norm.sf(0.5)) for r in results) >= 7


def test_a_rare_event_is_never_a_confident_zero():
    result = gas.analyze(lambda x: x.sum(axis=1), [(0, 1)] * 2, budget=100, rng=0)
    with pytest.warns(gas.AnalysisWarning, match="too near 0 or 1"):
        never, always = result.probability(above=3), result.probability(below=3)
    # No event in 100 runs allows a probability of about 2 in 100, by Jeffreys' bound.
    assert never.value == 0 and never.interval()[1] > 1.9 / 100
    assert always.value == pytest.approx(1) and always.interval()[0] < 1 - 1.9 / 100
    with pytest.warns(gas.AnalysisWarning, match="beyond what the runs"):
        assert result.quantile(0.9999).interval()[1] == np.inf
    assert result.probability(above=0.5, below=1.5).value == pytest.approx(0.75, abs=1e-3)


def test_after_failures_the_answers_are_those_of_the_runs_that_succeed():
    model = gas.Model(
        lambda x: np.where(x[:, 0] > 0.6, np.nan, x[:, 0]), [(0, 1)] * 2, on_failure="drop"
    )
    with pytest.warns(gas.AnalysisWarning, match="failed"):
        result = gas.analyze(model, budget=400, rng=0)
        found = result.std(), result.quantile(0.5), result.probability(above=0.45)
    for answer, truth in zip(found, (0.6 / 12**0.5, 0.3, 0.25), strict=True):
        assert holds(answer, truth) and answer.value == pytest.approx(truth, rel=0.1)


def test_without_a_distribution_the_answers_are_those_of_the_rows():
    x = np.random.default_rng(0).normal(size=(190, 2))[np.r_[:190, :10]]
    with pytest.warns(gas.AnalysisWarning, match="duplicate"):
        result = gas.analyze_samples(x, y := x.sum(axis=1), rng=0)
    assert result.std().value == pytest.approx(y.std(ddof=1), rel=1e-3)
    assert result.probability(above=1).value == pytest.approx((y > 1).mean())
    assert result.quantile(0.503).value == pytest.approx(np.sort(y)[100], abs=1e-4)
    with pytest.raises(ValueError, match="need the distributions"):
        result.sobol_indices()


def test_a_result_without_a_predictor_says_how_to_get_one():
    result = gas.analyze(lambda x: x[:, 0], 2, budget=60, rng=0, predictor=False)
    with pytest.raises(ValueError, match=r"analyze_samples\(result\.runs"):
        result.std()
    assert "mean" in str(result) and "std" not in str(result)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda r: r.quantile(95), "between 0 and 1"),
        (lambda r: r.quantile([]), "ask for 1 to"),
        (lambda r: r.probability(), "give a limit"),
        (lambda r: r.probability(above=np.nan), "must be a number"),
        (lambda r: r.probability(above=[1, 2]), "each of the 3 outputs"),
        (lambda r: r.probability(above={"z": 1}), "must name outputs"),
        (lambda r: r.probability(above=2, below=1), "above must be the smaller"),
        (lambda r: r.std().interval(95), "level must lie"),
        (lambda r: r.sobol_indices(level=0), "level must lie"),
        (lambda r: r.sobol_indices(groups={"g": ["z"]}), "'z', which is no input"),
        (lambda r: r.sobol_indices(groups={"g": []}), "is empty"),
        (lambda r: r.sobol_indices(groups={"a": ["b"]}), "named 'a'"),
        (lambda r: r.sobol_indices(groups=["a"]), "must map"),
    ],
)
def test_a_bad_question_is_refused_with_the_cause(ask, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ask(linear())
