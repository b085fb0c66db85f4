"""A what-if uses the estimator of the plain answers, so it agrees with them wherever it should."""

import functools

import numpy as np
import pytest
from scipy import stats

import gas

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")


def holds(answer, truth):
    low, high = answer.interval()
    return np.all((low <= truth) & (truth <= high))


def index(x):
    return x[:, :3].sum(axis=1) / 3**0.5


def kinked(x):
    return np.abs(x[:, 0]) + np.sin(2 * x[:, 1]) * x[:, 2]


def failing(x):
    return np.where(x[:, 0] > 0.7, np.nan, 5 * x[:, 0] + x[:, 1])


def noisy(x):
    return index(x) + 0.3 * np.random.default_rng(len(x)).standard_normal(len(x))


def curve(x):
    return np.sin(np.outer(x[:, 0], np.linspace(0.1, 1, 20))) + x[:, 1:2]


def study(model, **options):
    return lambda: gas.analyze(model, budget=120, rng=0, **options)


def table(x, inputs):
    return lambda: gas.analyze_samples(x, kinked(x), inputs, rng=0)


CORRELATION = np.eye(4) + 0.4 * (np.eye(4, k=1) + np.eye(4, k=-1))
MIXED = {"x1": stats.norm(), "x2": stats.randint(0, 3), "x3": 0.5, "x4": (0, 1)}
ROWS = np.random.default_rng(0).random((100, 4))
ANALYSES = {  # x4 is unused in each
    "kinked": study(gas.Model(kinked, 4)),
    "floor": study(gas.Model(lambda x: np.maximum(index(x) - 0.5, 0), 4)),
    "count": study(gas.Model(lambda x: np.round(2 * index(x)), 4)),
    "failing": study(gas.Model(failing, [(0, 1)] * 4, on_failure="drop")),
    "noisy": study(gas.Model(noisy, 4, noisy=True)),
    "correlated": study(gas.Model(kinked, 4, correlation=CORRELATION)),
    "discrete and fixed": study(gas.Model(kinked, MIXED)),
    "curve": study(gas.Model(curve, 4, outputs=20)),
    "table": table(ROWS, [(0, 1)] * 4),
    "other rows": table(ROWS**2, [(0, 1)] * 4),
    "aimed at a limit": study(gas.Model(kinked, 4), aim=gas.aim.probability(above=4.5)),
    "aimed at a quantile": study(gas.Model(kinked, 4), aim=gas.aim.quantile(0.999)),
}


analysis = functools.cache(lambda name: ANALYSES[name]())
QUICK = ("floor", "failing", "discrete and fixed")


@pytest.fixture(
    params=[pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in ANALYSES]
)
def result(request):
    return analysis(request.param)


def answers(source, limits):
    """Every kind of answer, in the bulk and in the tails."""
    low, middle, high = limits
    return [
        source.mean,
        source.std(),
        source.quantile([0.3, 0.985, 0.999]),
        source.probability(above=middle),
        source.probability(above=high),
        source.probability(above=low, below=middle),
        source.probability(above=4.5),
    ]


def limits_of(result):
    return np.nanquantile(result.runs.y, [0.3, 0.8, 0.98])


def test_no_change_gives_exactly_the_plain_answers(result):
    limits = limits_of(result)
    for same, plain in zip(answers(result.given({}), limits), answers(result, limits), strict=True):
        np.testing.assert_array_equal(same.value, plain.value)
        np.testing.assert_array_equal(same.interval(), plain.interval())
    np.testing.assert_array_equal(
        result.given({}).sobol_indices().total, result.sobol_indices().total
    )


def test_fixing_an_unused_input_changes_next_to_nothing(result):
    limits = limits_of(result)
    fixed = answers(result.given({"x4": 0.5}), limits)
    for same, plain in zip(fixed, answers(result, limits), strict=True):
        low, high = plain.interval()
        slack = 0.01 * np.abs(plain.value) + 1e-3
        assert np.all((low - slack <= same.value) & (same.value <= high + slack))


def test_ties_keep_their_share_after_a_change():
    floor = analysis("floor").given({"x1": -1})
    assert holds(floor.probability(above=0), stats.norm.sf((0.5 + 3**-0.5) * 1.5**0.5))
    assert floor.quantile(0.5).value == 0
    count = analysis("count").given({"x1": 1})
    assert holds(count.probability(above=2), stats.norm.sf((1.25 - 3**-0.5) * 1.5**0.5))
    assert count.quantile(0.5).value == 1


def test_a_change_answers_for_the_runs_that_would_succeed():
    result = analysis("failing")
    assert holds(result.given({"x1": (0.4, 1)}).mean, 5 * 0.55 + 0.5)
    assert result.given({"x1": (0.4, 1)}).mean.standard_error < 0.15
    assert result.given({"x1": (0, 0.5)}).mean.value == pytest.approx(1.75, abs=0.01)
    with pytest.warns(gas.AnalysisWarning, match="nearest to the changed inputs have failed"):
        result.given({"x1": 0.9})


@pytest.mark.parametrize("x1", [1.1, 1.4, 30.0])
def test_a_model_may_change_its_regime_beyond_the_range(x1):
    def yielding(x):
        return 1 + x[:, 0] + x[:, 1] + 10 * np.maximum(x[:, 0] - 1, 0)

    result = gas.analyze(yielding, [(0, 1)] * 3, budget=80, rng=0)
    with pytest.warns(gas.AnalysisWarning, match="the interval is wide"):
        given = result.given({"x1": x1})
    truth = 1.5 + x1 + 10 * (x1 - 1)
    low, high = result.predictor.interval([x1, 0.5, 0.5])
    assert holds(given.mean, truth) and holds(given.quantile(0.5), truth) and low < truth < high
    assert given.probability(above=truth).interval()[1] >= 0.5
    assert given.mean.interval()[0] >= 0 and given.quantile(0.5).interval()[0] >= 0


@pytest.mark.parametrize("seed", range(2))
def test_rows_of_another_distribution_give_intervals_that_hold(seed, tmp_path):
    def func(x):
        return np.exp(2 * x[:, 0]) + np.sin(5 * x[:, 1]) * x[:, 2] + 3 * (x[:, 0] - 0.7).clip(0)

    x = np.random.default_rng(seed).beta(2, 5, (120, 3))
    gas.analyze_samples(x, func(x), [(0, 1)] * 3, rng=seed).save(tmp_path / "a.gas")
    result = gas.load(tmp_path / "a.gas")
    y = func(np.random.default_rng(9).random((10**6, 3)))
    assert holds(result.mean, y.mean()) and holds(result.std(), y.std())
    assert holds(result.quantile(0.9), np.quantile(y, 0.9))
    assert holds(result.probability(above=6), np.mean(y > 6))


@pytest.mark.slow
def test_an_aimed_quantile_keeps_its_check():
    result = analysis("aimed at a quantile")
    changes = {"x1": stats.norm(0, 0.9)}
    answer = result.given(changes).quantile(0.999)
    x = np.random.default_rng(0).standard_normal((4 * 10**6, 3)) * [0.9, 1, 1]
    assert holds(answer, np.quantile(kinked(x), 0.999)) and np.ptp(answer.interval()) < 1


@pytest.mark.slow
def test_joint_points_are_answered_for():
    result = analysis("kinked")
    x = np.random.default_rng(1).standard_normal((3000, 1)) * [0.5, 0.7, -0.6, 1] + 0.2
    given, y = result.given(x), kinked(x)
    assert holds(given.mean, y.mean()) and given.mean.standard_error < 0.1
    assert holds(given.std(), y.std()) and holds(given.probability(above=0.2), np.mean(y > 0.2))
    assert "3,000 given points" in str(given)
    assert holds(result.given(x[:1]).mean, y[0])
    with pytest.raises(ValueError, match="need a distribution for each input"):
        given.sobol_indices()

    frame = pytest.importorskip("pandas").DataFrame(x, columns=["x1", "x2", "x3", "x4"])
    assert result.given(frame[["x4", "x3", "x2", "x1"]]).mean.value == given.mean.value


@pytest.mark.parametrize(
    "points, error, message",
    [
        (np.zeros((5, 3)), ValueError, r"shape \(n, 2\)"),
        (np.zeros((0, 2)), ValueError, "no rows"),
        ([[0.5, np.nan]], ValueError, "must be finite"),
        ([[0.5, 0.5]], ValueError, "say nothing of other values"),
        ([(0, 1), (0, 1)], TypeError, "mapping"),
    ],
)
def test_bad_points_are_refused(points, error, message):
    result = gas.analyze(lambda x: x.sum(axis=1), [(0, 1), [False, True]], budget=30, rng=0)
    with pytest.raises(error, match=message):
        result.given(points)


@pytest.mark.slow
def test_the_heading_says_that_correlated_inputs_are_set():
    assert "set, not observed" in str(analysis("correlated").given({"x1": 0.5}))


def test_fixing_a_correlated_input_leaves_the_others_their_whole_effect():
    model = gas.Model(lambda x: x @ [1, 1, 0.5], 3, correlation={("x1", "x2"): 0.8})
    indices = gas.analyze(model, budget=80, rng=0).given({"x1": 0}).sobol_indices()
    np.testing.assert_allclose([indices.first, indices.total], [[0, 0.8, 0.2]] * 2, atol=0.01)


def test_an_output_that_stays_on_its_floor_may_never_leave_it():
    given = analysis("floor").given({"x1": -1.5, "x2": (-2, -1), "x3": (-1, 0)})
    assert given.probability(above=0).interval()[0] == 0
    assert given.mean.interval()[0] == 0 <= given.mean.value


def test_an_absurd_value_is_refused():
    with pytest.raises(ValueError, match="check units"):
        analysis("floor").given({"x1": 1e100})
