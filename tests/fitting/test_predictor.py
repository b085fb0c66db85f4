"""The predictor's accuracy, its error estimates, and its place in a result."""

import dataclasses
import pickle

import numpy as np
import pytest
from known import EBOLA_INPUTS, EBOLA_MEAN, Recorder, reproduction_number, sine
from runs import assert_same, finish
from scipy import stats

import gas
from gas._base import threads
from gas._base.records import unwrap
from gas._fitting.ensemble import stacking
from gas._fitting.ensemble.members import Member

pytestmark = pytest.mark.filterwarnings("ignore:no low-dimensional:gas.AnalysisWarning")
THETA = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 1)))[0][:, 0]


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def friedman(x):
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]


def kink(z):
    return np.abs(z @ THETA) + 0.1 * z[:, 0] * z[:, 1]


EBOLA = gas.Model(reproduction_number, EBOLA_INPUTS)
PROBE = EBOLA.sample(5, rng=0)


def fresh_error(predictor, model):
    y = model(x := model.sample(20_000, rng=1))
    return np.mean((predictor(x) - y) ** 2, axis=0) / y.var(axis=0)


def coverage(predictor, model, level=0.95):
    y = model(x := model.sample(4000, rng=2))
    low, high = predictor.interval(x, level)
    return np.mean((low <= y) & (y <= high), axis=0)


@pytest.fixture(scope="module")
def result():
    return gas.analyze(EBOLA, budget=300, rng=0)


# The bounds are the errors of the better of a Gaussian process and a sparse chaos, or 1e-8.
@pytest.mark.parametrize(
    "model, peer",
    [
        (gas.Model(ishigami, [(-np.pi, np.pi)] * 3), 3e-8),
        (gas.Model(friedman, [(0, 1)] * 10), 3.9e-8),
        pytest.param(gas.Model(kink, 30), 0.11, marks=pytest.mark.slow),
    ],
    ids=["Ishigami", "Friedman", "kink"],
)
def test_three_hundred_runs_leave_a_third_of_the_better_peer_s_error(model, peer):
    assert fresh_error(gas.analyze(model, budget=300, rng=0).predictor, model) < peer / 3


def test_ebola_leaves_a_third_of_the_better_peer_s_error(result):
    assert fresh_error(result.predictor, EBOLA) < 1.3e-3 / 3


@pytest.mark.slow
def test_the_heston_option_is_predicted_far_better_than_by_a_process(heston):
    assert fresh_error(gas.analyze(heston, budget=300, rng=0).predictor, heston) < 0.021 / 3


def noisy():
    noise = np.random.default_rng(0)
    return gas.Model(lambda x: friedman(x) + noise.normal(size=len(x)), [(0, 1)] * 6)


def jump():
    return gas.Model(lambda z: (z.sum(axis=1) > 0.5) + z[:, 0] / 3, 6)


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: EBOLA, noisy, jump], ids=["Ebola", "noisy", "jump"])
def test_the_stated_error_and_the_intervals_hold(make):
    model = make()
    fits = [gas.analyze(model, budget=200, rng=seed).predictor for seed in range(3)]
    assert 1 / 3 < np.median([fit.unexplained / fresh_error(fit, model) for fit in fits]) < 3
    # A quantile from 3 × 160 runs has a standard error of 1% at 95%, and 2.3% at 50%.
    assert 0.9 <= np.mean([coverage(fit, model) for fit in fits]) <= 0.99
    assert 0.4 <= np.mean([coverage(fit, model, 0.5) for fit in fits]) <= 0.7


def test_the_intervals_of_one_fit_hold(result):
    # A 95% quantile of about 240 runs has a standard error of 1.4%.
    assert 0.95 - 3 * 0.014 < coverage(result.predictor, EBOLA) < 0.999


def test_an_interval_is_narrow_at_a_run_and_wide_in_a_corner(result):
    corner = np.array(list(EBOLA_INPUTS.values())).T
    points = result.runs.x[100:120], EBOLA.sample(200, rng=1), corner
    at_run, typical, far = (np.median(np.ptp(result.predictor.interval(x), axis=0)) for x in points)
    assert at_run < typical / 2 < far / 4
    widths = [np.ptp(result.predictor.interval(PROBE, p), axis=0) for p in (0.5, 0.999, 0.99999)]
    assert (np.diff(widths, axis=0) > 0).all()


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.95"])
def test_a_level_outside_zero_to_one_is_refused(result, level):
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        result.predictor.interval(PROBE, level)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_output_that_spans_decades_keeps_its_sign(sign):
    model = gas.Model(lambda z: sign * (1e-3 + (z[:, 0] * z[:, 1]) ** 2 + np.exp(2 * z[:, 2])), 3)
    predictor, x = gas.analyze(model, budget=150, rng=0).predictor, 1.5 * model.sample(5000, rng=0)
    assert (sign * np.array([predictor(x), *predictor.interval(x)]) > 0).all()


def test_an_exact_fit_may_go_negative_where_no_run_did():
    model = gas.Model(lambda x: x[:, 0] * x[:, 1] + x[:, 2] ** 2 - 0.004, [(0, 1)] * 3)
    result = gas.analyze(model, budget=70, rng=0)
    assert result.runs.y.min() > 0
    assert result.predictor([0, 0, 0]) == pytest.approx([-0.004])


def test_a_payoff_is_not_predicted_below_zero():
    model = gas.Model(lambda z: np.maximum(z[:, 0] + z[:, 1] * z[:, 2], 0), 3)
    assert gas.analyze(model, budget=150, rng=0).predictor(model.sample(5000, rng=0)).min() == 0


def test_a_power_law_of_mixed_inputs_is_exact():
    inputs = [stats.loguniform(0.1, 10), stats.lognorm(0.5), (1, 2), stats.gamma(5)]
    model = gas.Model(lambda x: x[:, 0] ** 0.5 * x[:, 1] / x[:, 2] ** 3 * x[:, 3], inputs)
    assert fresh_error(gas.analyze(model, budget=150, rng=0).predictor, model) < 1e-12


def test_a_polynomial_of_high_degree_does_not_explode_in_a_tail():
    model = gas.Model(lambda x: x[:, 0] * (1 + x[:, 1]) ** 0.5, [stats.lognorm(1), stats.expon()])
    for seed in range(3):
        assert fresh_error(gas.analyze(model, budget=100, rng=seed).predictor, model) < 1e-2


@pytest.mark.slow
def test_the_mean_beats_one_sobol_sequence_and_its_interval_holds():
    means = [gas.analyze(EBOLA, budget=256, rng=seed).mean for seed in range(8)]
    points = (stats.qmc.Sobol(8, rng=seed).random(256) for seed in range(20))
    plain = [EBOLA(EBOLA.from_standard(u)).mean() for u in points]
    assert np.std([mean.value - EBOLA_MEAN for mean in means]) < np.std(plain)
    assert sum(low <= EBOLA_MEAN <= high for low, high in (m.interval() for m in means)) >= 6


@pytest.mark.slow
def test_the_mean_holds_when_the_predictor_is_poor():
    model = gas.Model(
        lambda x: np.sin(40 * x.sum(axis=1) ** 2) + np.cos(99 * x[:, 0]), [(-1, 1)] * 4
    )
    truth, scores = model(model.sample(10**6, rng=0)).mean(), []
    for seed in range(12):
        result = gas.analyze(model, budget=100, rng=seed)
        assert result.predictor.unexplained > 0.3
        scores.append(abs(result.mean.value - truth) / np.ptp(result.mean.interval()) * 2)
    assert sum(score < 1 for score in scores) >= 10 and max(scores) > 0.2


@pytest.mark.slow
def test_without_the_predictor_all_else_is_the_same(result):
    plain = gas.analyze(EBOLA, budget=300, rng=0, predictor=False)
    assert plain.predictor is None and "predictor" not in str(plain)
    np.testing.assert_array_equal(plain.runs.x, result.runs.x)
    np.testing.assert_array_equal(plain.surrogate(PROBE), result.surrogate(PROBE))
    assert result.mean.standard_error < plain.mean.standard_error / 3
    assert "unexplained" in str(result)


@pytest.mark.parametrize("value", [None, 0, "no"])
def test_a_predictor_flag_that_is_not_a_bool_is_refused_before_any_run(value):
    with pytest.raises(TypeError, match="predictor must be True or False"):
        gas.analyze(func := Recorder(np.sum), 3, predictor=value)
    assert not func.batches


def test_saving_and_pickling_keep_every_prediction(result, tmp_path):
    result.save(tmp_path / "saved")
    for other in (gas.load(tmp_path / "saved"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(other.predictor(PROBE), result.predictor(PROBE))
        np.testing.assert_array_equal(
            other.predictor.interval(PROBE), result.predictor.interval(PROBE)
        )


@pytest.mark.slow
def test_a_study_on_one_thread_gives_the_same_predictor(tmp_path, monkeypatch):
    result = gas.analyze(EBOLA, budget=100, rng=0)
    monkeypatch.setattr(threads, "spare_threads", lambda: 3)
    study = finish(gas.Study(tmp_path / "a", EBOLA_INPUTS, budget=100, rng=0), reproduction_number)
    monkeypatch.setattr(threads, "spare_threads", lambda: 1)
    gas.analyze(EBOLA, budget=100, rng=0, checkpoint=tmp_path / "b", predictor=False)
    for other in (study, gas.Study(tmp_path / "b").result()):
        assert_same(other, result, PROBE)
        np.testing.assert_array_equal(other.predictor(PROBE), result.predictor(PROBE))
    again = gas.analyze(EBOLA, budget=100, checkpoint=tmp_path / "a", predictor=False)
    assert again.predictor is None


def test_the_predictor_s_subspace_is_the_paper_s_and_costs_no_run(result):
    ours, paper = result.predictor.subspace, gas.global_active_subspace(EBOLA, m1=4096, rng=1)
    assert ours.evaluations == 0 and ours is result.predictor.subspace
    assert ours.eigenvalues[:3] == pytest.approx(paper.eigenvalues[:3], rel=0.05)
    assert sine(ours.eigenvectors[:, :2], paper.eigenvectors[:, :2]) < 0.03


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
@pytest.mark.parametrize("count", [3, 30])
def test_several_outputs_with_dropped_runs_each_keep_their_accuracy(count):
    def curve(x):
        y = np.exp(np.outer(x[:, 0] * x[:, 1], np.linspace(0, 1, count))) * np.geomspace(
            1, 1e9, count
        )
        return y + np.outer(x[:, 2], np.arange(count) > 0)

    def failing(x):
        return np.where(x.sum(axis=1, keepdims=True) * 1e4 % 1 < 0.1, np.nan, curve(x))

    model = gas.Model(failing, [(0, 1)] * 4, outputs=count, on_failure="drop")
    predictor, x = gas.analyze(model, budget=150, rng=0).predictor, model.sample(500, rng=0)
    assert predictor.unexplained.shape == (count,) and predictor.unexplained[0] == 0
    assert predictor.interval(x)[0].shape == (500, count)
    np.testing.assert_allclose(predictor(x), curve(x), rtol=5e-3)


@pytest.mark.parametrize("d", [1, 2, 29, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:only 18 of the 320 runs")
def test_the_least_budget_is_two_sweeps_and_a_small_sample(d):
    func = Recorder(lambda x: x.sum(axis=1) + 0.1 * x[:, 0] ** 2)
    with pytest.raises(ValueError, match=f"at least {2 * d + 20}"):
        gas.analyze(func, d, budget=2 * d + 19)
    result = gas.analyze(func, d, budget=2 * d + 20, rng=0)
    assert len(func.points) == 2 * d + 20 and result.subspace.gammas.shape == (d,)
    assert fresh_error(result.predictor, gas.Model(func, d)) < 0.05


@pytest.mark.parametrize("inputs", [10, [(0, 1)] * 10 + [2.0]], ids=["normal", "with a fixed one"])
def test_a_survey_of_one_base_point_has_bootstrap_bounds(inputs, tmp_path):
    options = {"budget": 100, "rng": 0, "predictor": False}
    result = gas.analyze(lambda x: np.exp(x[:, :10].mean(axis=1)), inputs, **options)
    assert result.subspace.b_matrix.shape[1] == 1
    low, high = result.subspace.bootstrap(rng=0).eigenvalue_intervals[0]
    assert 0 < low < high < np.inf
    assert low * (1 - 1e-9) <= result.subspace.eigenvalues[0] <= high * (1 + 1e-9)
    result.save(tmp_path / "a.gas")
    assert gas.load(tmp_path / "a.gas").subspace.bootstrap(rng=0).eigenvalue_intervals[0, 1] == high


def test_a_model_that_is_not_a_ridge_spends_little_on_sweeps(result):
    assert result.subspace.evaluations <= 0.21 * result.evaluations


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [pytest.param(None, marks=pytest.mark.slow), EBOLA_INPUTS])
def test_a_table_gets_a_predictor_and_with_inputs_a_sharper_mean(inputs):
    x = EBOLA.sample(250, rng=3)
    result = gas.analyze_samples(x, EBOLA(x), inputs, rng=0)
    error = fresh_error(result.predictor, EBOLA)
    assert error < fresh_error(result.surrogate, EBOLA) / 5
    assert 0.2 < result.predictor.unexplained / error < 5
    assert abs(result.mean.value - EBOLA_MEAN) < 4 * result.mean.standard_error
    assert (result.mean.standard_error < 1e-3) == (inputs is not None)


def test_replicated_rows_leave_their_noise_in_the_error_and_the_intervals():
    model = noisy()
    x = np.repeat(model.sample(100, rng=0), 4, axis=0)
    with pytest.warns(gas.AnalysisWarning, match="duplicate"):
        predictor = gas.analyze_samples(x, model(x), rng=0).predictor
    assert predictor.unexplained == pytest.approx(fresh_error(predictor, model), rel=0.5)
    assert coverage(predictor, model) > 0.88


def test_fitting_shows_progress_when_asked(capsys):
    gas.analyze(gas.Model(ishigami, [(0, 3)] * 3, progress=True), budget=60, rng=0)
    assert "fitting" in capsys.readouterr().err


def test_the_summary_says_why_a_useful_direction_is_left_out():
    text = str(gas.analyze(EBOLA, budget=1000, dim=1, rng=0, predictor=False))
    assert "more, but dim=1 was asked for" in text


@pytest.mark.parametrize("d, budget", [(1, 100), pytest.param(5, 300, marks=pytest.mark.slow)])
def test_a_wave_stays_bounded_beyond_the_runs_and_its_error_bars_hold(d, budget):
    model = gas.Model(lambda x: np.sin(3 * x.sum(axis=1) / d**0.5), d)
    y = model(x := model.sample(50_000, rng=0))
    results = [gas.analyze(model, budget=budget, rng=seed) for seed in range(6 if d > 1 else 3)]
    assert max(np.mean((r.predictor(x) - y) ** 2) for r in results) < 0.01 * y.var()
    assert min(coverage(r.predictor, model) for r in results) > 0.85
    # Student's t with 5 degrees of freedom passes 3 in 3% of cases, so one miss is allowed.
    assert sum(abs(r.mean.value) > 3 * r.mean.standard_error for r in results) <= 1


@pytest.mark.slow
def test_the_mean_holds_with_more_inputs_than_the_members_use(monkeypatch):
    monkeypatch.setattr(stacking, "MAX_INPUTS", 12)
    slopes = np.linspace(0.27, 0, 20)
    results = [gas.analyze(lambda x: np.exp(x @ slopes), 20, budget=150, rng=i) for i in range(8)]
    intervals = [result.mean.interval() for result in results]
    assert sum(low < np.exp(slopes @ slopes / 2) < high for low, high in intervals) >= 7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
@pytest.mark.parametrize("seed", range(3))
def test_noise_in_a_wide_table_is_not_called_explained(seed):
    rng = np.random.default_rng(seed)
    result = gas.analyze_samples(rng.random((30, 50)), rng.normal(size=30), rng=0)
    assert result.predictor.unexplained > 0.6


def test_a_point_in_the_wrong_units_warns_but_a_long_tail_does_not():
    inputs = [stats.norm(), stats.expon(), stats.norm()]
    predictor = gas.analyze(lambda x: x[:, 0] + x[:, 1], inputs, budget=50, rng=0).predictor
    assert predictor(np.zeros((0, 3))).shape == (0,)
    assert predictor([[0.0, 15.0, 0.0]]) == pytest.approx(15, rel=0.05)
    for far in ([1000.0, 1.0, 0.0], [0.0, 1.0, 1000.0]):  # even in an input without effect
        with pytest.warns(gas.AnalysisWarning, match="check its units"):
            predictor(far)


def test_each_member_is_clipped_at_a_payoff_s_zero_before_the_members_are_averaged():
    # Members that dip below the payoff's zero must not offset the others, or the mean is biased.
    payoff = gas.Model(lambda x: np.maximum(np.exp(0.3 * x).mean(axis=1) - 1, 0), 6)
    (stack,) = unwrap(gas.analyze(payoff, budget=80, rng=0).predictor).ensembles
    members = [Member(np.asarray, lambda u, t=t: np.array([[t]]), np.asarray) for t in (-1.0, 1.0)]
    mixed = dataclasses.replace(stack, members=members, weights=np.full((2, 1), 0.5))
    assert mixed(None).item() == 0.5


@pytest.mark.slow
def test_a_table_s_mean_holds_when_a_process_reverts_to_its_prior_beyond_the_rows():
    payoff = gas.Model(lambda x: np.maximum(np.exp(0.3 * x).mean(axis=1) - 1, 0), 6)
    truth, passed = payoff(payoff.sample(2**20, rng=0)).mean(), 0
    for seed in range(12):
        x = np.random.default_rng(seed).normal(size=(100, 6))
        result = gas.analyze_samples(x, payoff(x), 6, rng=seed)
        mean_holds = abs(result.mean.value - truth) < 3 * result.mean.standard_error
        error_holds = result.predictor.unexplained > fresh_error(result.predictor, payoff) / 10
        passed += mean_holds and error_holds
    assert passed >= 11


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the rows do not follow")  # Sobol' points in 80 inputs
def test_directions_that_only_the_whole_table_reveals_are_not_diluted():
    axes = np.linalg.qr(np.random.default_rng(80).standard_normal((80, 2)))[0]
    model = gas.Model(lambda z: np.exp(0.4 * z @ axes[:, 0]) + 0.2 * (z @ axes[:, 1]) ** 2, 80)
    for seed in range(2):
        z = stats.norm.ppf(stats.qmc.Sobol(80, rng=seed).random(256)[:240] + 2.0**-31)
        result = gas.analyze_samples(z, model(z), 80, rng=seed)
        assert fresh_error(result.predictor, model) < 2 * fresh_error(result.surrogate, model)


@pytest.mark.filterwarnings("ignore:the output has a heavy tail")
def test_a_converged_polynomial_is_followed_where_its_function_grows_fast():
    z = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(64))
    predictor = gas.analyze_samples(z, np.exp(2 * z[:, 0]) - 3, 2, rng=0).predictor
    assert predictor([[4.0, 0.0]])[0] == pytest.approx(
        np.exp(8) - 3, rel=0.15
    )  # a tangent gives half


@pytest.mark.slow
def test_few_runs_for_many_inputs_also_get_a_process_without_warps(monkeypatch):
    found, candidates = [], stacking.Fitter.candidates

    def recorded(*args):
        chosen, process = candidates(*args)
        found.extend(getattr(each.member.function, "covariance", None) for each in chosen)
        return chosen, process

    monkeypatch.setattr(stacking.Fitter, "candidates", recorded)
    k = np.arange(1, 26)
    gas.analyze(
        lambda x: np.exp(x @ (0.5 / k)) + np.sin(x @ k**-2.0), [(-1, 1)] * 25, budget=90, rng=0
    )
    plain, _ = filter(None, found)
    assert np.abs(plain.warps).max() < 0.03
