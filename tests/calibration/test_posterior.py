"""Posteriors against exact ones, and together with the other features."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import gas

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")

# The data see a + b and c, and nothing of d. The last output is only forecast.
SLOPES = np.array([[1, 1, 0, 0], [1, 1, 1, 0], [0, 0, 2, 0], [1, 0, 1, 0.5]])
NAMES = ["p", "q", "r", "later"]
INPUTS = dict.fromkeys("abcd", stats.norm())
OBSERVED = {"p": [1.0, 1.1], "q": 0.5, "r": -1.0}
NOISE = 0.1
SEEN = SLOPES[[0, 0, 1, 2]]
COVARIANCE = np.linalg.inv(np.eye(4) + SEEN.T @ SEEN / NOISE**2)
MEAN = COVARIANCE @ SEEN.T @ [1.0, 1.1, 0.5, -1.0] / NOISE**2
AIM = gas.aim.posterior(OBSERVED, noise=NOISE)


def linear(x):
    return x @ SLOPES.T


MODEL = gas.Model(linear, INPUTS, outputs=NAMES)


def codes(result):
    return [diagnostic.code for diagnostic in result.diagnostics]


def distance_from_exact(posterior):
    scores = (posterior.sample(6000, rng=0) - MEAN) / np.diag(COVARIANCE) ** 0.5
    return max(stats.kstest(column, "norm").statistic for column in scores.T)


@pytest.fixture(scope="module")
def result():
    return gas.analyze(MODEL, budget=60, aim=AIM, rng=0)


def test_a_linear_model_has_its_exact_posterior(result):
    posterior = result.posterior()
    assert distance_from_exact(posterior) < 0.035
    assert result.evaluations == 60 and "aim_unsettled" not in codes(result)
    assert posterior.noise == dict.fromkeys(OBSERVED, NOISE)
    assert_allclose(linear(posterior.best)[:3], [1.04, 0.53, -1.0], atol=0.03)


def test_forecasts_have_their_exact_distribution(result):
    posterior = result.posterior()
    exact = stats.norm(SLOPES[3] @ MEAN, (SLOPES[3] @ COVARIANCE @ SLOPES[3]) ** 0.5)
    assert posterior.mean.value[3] == pytest.approx(exact.mean(), abs=0.04)
    assert posterior.std().value[3] == pytest.approx(exact.std(), rel=0.04)
    assert posterior.quantile(0.9).value[3] == pytest.approx(exact.ppf(0.9), abs=0.07)
    low, high = posterior.probability(above={"later": 1.0}).interval(0.999)
    assert low[0] < exact.sf(1.0) < high[0] < low[0] + 0.06
    either = posterior.probability(above={"later": 1.0, "p": MEAN[:2].sum()}, any=True)
    assert either.value == pytest.approx(1 - exact.cdf(1.0) / 2, abs=0.03)


def test_the_printout_and_the_subspace_say_what_the_data_cannot_see(result):
    posterior = result.posterior()
    rows = [line.split() for line in repr(posterior).splitlines() if "undetermined" in line]
    assert rows[0][1] == "d" and {rows[1][2], rows[1][4]} == {"a", "b"}
    assert posterior.subspace.dim == 2
    assert_allclose([[1, -1, 0, 0], [0, 0, 0, 1]] @ posterior.subspace.basis, 0, atol=0.02)


@pytest.mark.slow
def test_a_posterior_is_saved_pickled_drawn_and_reported(result, tmp_path):
    result.save(tmp_path / "a.gas")
    expected = result.posterior().sample(50, rng=0)
    for copy in (gas.load(tmp_path / "a.gas"), pickle.loads(pickle.dumps(result))):
        assert_array_equal(copy.posterior().sample(50, rng=0), expected)
        assert repr(copy) == repr(result)
    titles = [ax.get_title("left") + ax.get_title() for ax in result.posterior().plot().axes]
    pyplot.close("all")
    assert any("-0.99" in title or "-1.00" in title for title in titles)
    result.report(tmp_path / "a.html")
    assert "undetermined" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.slow
def test_a_study_gives_the_same_draws_and_can_be_extended(result, tmp_path):
    gas.Study(tmp_path / "s", INPUTS, outputs=NAMES, budget=60, aim=AIM, rng=0)

    def finished():
        study = gas.Study(tmp_path / "s")
        while not study.done:
            ids, points = study.ask()
            study.tell(ids, linear(points))
        return study.result()

    assert_allclose(finished().posterior().sample(9, rng=0), result.posterior().sample(9, rng=0))
    gas.Study(tmp_path / "s").extend(100)
    longer = finished()
    assert longer.evaluations == 100 and distance_from_exact(longer.posterior()) < 0.035


def test_a_table_gives_a_posterior_for_any_measurements():
    x = MODEL.sample(40, rng=0)
    table = gas.analyze_samples(x, dict(zip(NAMES, linear(x).T, strict=True)), INPUTS, rng=0)
    assert distance_from_exact(table.posterior(OBSERVED, noise=NOISE)) < 0.035
    with pytest.raises(TypeError, match="give the measurements"):
        table.posterior()
    with pytest.warns(gas.AnalysisWarning, match=r"no inputs fit .* 'q' by"):
        table.posterior({"p": [1.0] * 9, "q": 2.5, "r": [-1.0] * 9}, noise=NOISE)


def test_runs_that_cannot_settle_it_give_a_wide_posterior_and_say_to_aim():
    def wavy(x):
        return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]) + x[:, 2]

    plain = gas.analyze(wavy, [(0, 1)] * 3, budget=30, rng=0)
    with pytest.warns(gas.AnalysisWarning, match="aim runs at it"):
        posterior = plain.posterior(0.7, noise=0.01)
    assert wavy(posterior.sample(1000, rng=0)).std() > 0.05


@pytest.mark.slow
def test_words_fixed_and_correlated_inputs_and_failed_runs():
    def func(x):
        alloy, _, a, b = x.T
        y = np.c_[np.array([1.0, 3.0, 2.0])[alloy.astype(int)] + a / 10, a]
        return np.where(b[:, None] > 1.2, np.nan, y)

    inputs = {"alloy": ["steel", "alu", "wood"], "g": 9.8, "a": stats.norm(), "b": stats.norm()}
    options = {"correlation": {("a", "b"): 0.8}, "on_failure": "drop", "outputs": ["u", "v"]}
    aim = gas.aim.posterior([3.1, 1.0], noise=0.05)
    result = gas.analyze(gas.Model(func, inputs, **options), budget=120, aim=aim, rng=0)
    alloy, g, a, b = result.posterior().sample(4000, rng=0).T
    assert set(alloy) == {1} and set(g) == {9.8} and "alu 100%" in repr(result)
    assert a.mean() == pytest.approx(1.0, abs=0.02)
    assert (b > 1.3).mean() < 0.03 and b.mean() == pytest.approx(0.54, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.85])
def test_an_unknown_relative_noise_and_its_correlation_are_found(correlation):
    t = np.linspace(0, 1, 80)
    factor = np.linalg.cholesky(linalg.toeplitz(correlation ** np.arange(80)))
    observed = np.exp(1 + 0.1 * factor @ np.random.default_rng(5).normal(size=80))
    names = [f"y{i}" for i in range(80)]
    model = gas.Model(
        lambda x: np.exp(x[:, :1] + 0 * t + x[:, 1:] * t), [(0, 2), (-1, 1)], outputs=names
    )
    result = gas.analyze(model, budget=60, aim=gas.aim.posterior(observed, relative=True), rng=0)
    posterior = result.posterior()
    middle = posterior.sample(4000, rng=0) @ [1, 0.5]
    assert 0.07 < posterior.noise < 0.14 and abs(middle.mean() - 1) < 3 * middle.std()
    assert (middle.std() > 0.025) == ("correlated by" in repr(posterior)) == (correlation > 0)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ({"pp": 1.0}, {"noise": 1}, "'pp' matches none"),
        ([1.0, 2.0], {"noise": 1}, r"shape \(4,\)"),
        ({"p": 1.0}, {"noise": 0}, "above 0"),
        ({"p": 1.0, "q": 1.0}, {"noise": {"p": 1}}, "for 'q'"),
        ({"p": 1.0}, {}, "cannot show how large the noise is"),
        ({"p": [0.2, 0.2, 0.2]}, {}, "cannot show how large the noise is"),
        ({"p": -1.0}, {"noise": 1, "relative": True}, "above 0"),
        ({"p": np.inf}, {"noise": 1}, "finite"),
        ({"p": np.nan}, {"noise": 1}, "must measure"),
        ({"p": 1.0, "[pq]": [1, 2]}, {"noise": 1}, "twice"),
    ],
)
def test_bad_measurements_are_refused_before_any_run(observed, options, message):
    model = gas.Model(lambda x: pytest.fail("the model was run"), INPUTS, outputs=NAMES)
    with pytest.raises(ValueError, match=message):
        gas.analyze(model, budget=100, aim=gas.aim.posterior(observed, **options))


def test_labels_under_a_pattern_are_matched_by_name(result):
    labelled = {"[pqr]": pd.DataFrame({"r": [-1.0, np.nan], "p": [1.0, 1.1], "q": [0.5, np.nan]})}
    assert distance_from_exact(result.posterior(labelled, noise=[NOISE] * 3)) < 0.035


def bent(x):
    return np.c_[x[:, 0] + x[:, 1], x[:, 0] - x[:, 1] ** 2]


def calibrated(func, observed, noise, budget=80):
    model = gas.Model(func, [(0, 1)] * 2, outputs=["p", "q"], on_failure="drop")
    return gas.analyze(model, budget=budget, aim=gas.aim.posterior(observed, noise=noise), rng=0)


@pytest.mark.slow
def test_exact_measurements_give_their_inputs():
    draws = calibrated(bent, [1.0, 0.44], 1e-9).posterior().sample(100, rng=0)
    assert_allclose(draws - [0.6, 0.4], 0, atol=1e-3)


@pytest.mark.slow
def test_failures_that_come_and_go_do_not_hide_the_answer():
    rng = np.random.default_rng(1)

    def func(x):
        fails = rng.random(len(x)) < np.where(x[:, 0] > 0.6, 0.6, 0.02)
        return np.where(fails[:, None], np.nan, bent(x))

    draws = calibrated(func, [1.2, 0.64], 0.05).posterior().sample(1000, rng=0)
    assert np.median(draws[:, 0]) == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
def test_a_best_fit_among_failed_runs_is_reported():
    result = calibrated(lambda x: np.where(x[:, :1] > 0.6, np.nan, bent(x)), [1.2, 0.64], 0.05)
    assert "where runs fail" in repr(result.posterior())


def test_few_levels_are_weighed_exactly():
    aim = gas.aim.posterior(2.0, noise=1.5)
    result = gas.analyze(lambda x: x[:, 0] ** 2, {"n": [0, 1, 2]}, budget=60, aim=aim, rng=0)
    chances = stats.norm.pdf([0, 1, 4], 2.0, 1.5)
    shares = np.bincount(result.posterior().sample(6000, rng=0)[:, 0].astype(int)) / 6000
    assert_allclose(shares, chances / chances.sum(), atol=0.025)
    assert "prior 0 to 2" in repr(result)


@pytest.mark.slow
def test_outputs_that_a_table_has_in_different_rows_are_forecast():
    x = MODEL.sample(80, rng=0)
    y = pd.DataFrame(np.c_[linear(x), x[:, 2]], columns=[*NAMES, "other"])
    y.iloc[::2, 3] = y.iloc[1::2, 4] = np.nan
    posterior = gas.analyze_samples(x, y, INPUTS, rng=0).posterior(OBSERVED, noise=NOISE)
    assert_allclose(posterior.mean.value[3:], [SLOPES[3] @ MEAN, MEAN[2]], atol=0.04)


@pytest.mark.slow
def test_the_first_sample_goes_on_until_enough_runs_succeed():
    def mostly_failing(x):
        return np.where(x[:, 3:] > 0.8, linear(x), np.nan)

    model = gas.Model(mostly_failing, INPUTS, outputs=NAMES, on_failure="drop")
    result = gas.analyze(model, budget=150, aim=AIM, rng=0)
    draws = result.posterior().sample(2000, rng=0)
    assert result.evaluations == 150 and draws[:, 3].min() > 0.5
    assert_allclose(draws[:, :3].mean(axis=0), MEAN[:3], atol=0.1)
