"""Going on past failed runs with ``on_failure="drop"``."""

import numba
import numpy as np
import pytest
from runs import INPUTS, MEAN, PROBE, Inline, Recorded, assert_same, fails, flaky, ridge, with_gaps

import gas

DIRECTION = np.array([1, 1, 0]) / np.sqrt(2)  # of a + b/2, with b twice as wide


@numba.njit
def compiled(x):
    if (x[0] + x[1] + x[2]) * 1e4 % 1 < 0.05:
        raise RuntimeError("no convergence")
    w = x[0] + 0.5 * x[1]
    return w * w + 2.5


def dropping(func, **options):
    return gas.Model(func, INPUTS, on_failure="drop", **options)


def analyzed(model, predictor=False, **options):
    with pytest.warns(gas.AnalysisWarning, match="may be biased. One failed at a=") as caught:
        result = gas.analyze(model, budget=1000, rng=0, predictor=predictor, **options)
    assert len(caught) == 1
    return result, str(caught[0].message)


def test_analyze_goes_on_past_failures_and_counts_them():
    func = Recorded(with_gaps)
    result, message = analyzed(dropping(func), predictor=True)
    count = (
        f"{fails(np.array(list(func.points))).sum()} of {result.evaluations:,} model runs failed"
    )
    assert count in message and count in str(result)
    assert abs(result.mean.value - MEAN) < 5 * result.mean.standard_error
    np.testing.assert_allclose(result.surrogate(PROBE), ridge(PROBE), atol=1e-6)


@pytest.mark.parametrize(
    "func, options",
    [
        (flaky, {}),
        (flaky, {"vectorized": False}),
        (flaky, {"executor": Inline(), "batch_size": 16}),
        (compiled, {"vectorized": False}),
    ],
)
def test_exceptions_drop_the_same_runs_as_nans_however_the_model_is_run(func, options):
    result, message = analyzed(dropping(func, **options))
    assert "no convergence" in message
    assert_same(result, analyzed(dropping(with_gaps))[0])


def test_a_compiled_model_drops_the_same_runs_with_a_checkpoint(tmp_path):
    result, _ = analyzed(dropping(compiled, vectorized=False), checkpoint=tmp_path / "runs")
    assert_same(result, analyzed(dropping(with_gaps))[0])


@pytest.mark.parametrize("func, options", [(flaky, {}), (compiled, {"vectorized": False})])
def test_each_step_goes_on_past_failures(func, options):
    model = dropping(func, **options)

    def warned(step, *arguments, **options):
        with pytest.warns(gas.AnalysisWarning, match="failed and were dropped"):
            return step(model, *arguments, rng=0, **options)

    subspace = warned(gas.global_active_subspace, m1=256)
    assert subspace.dim == 1 and np.isnan(subspace.b_matrix).any()
    assert warned(gas.active_subspace, m1=256).basis[:, 0] @ DIRECTION > 0.999
    refined = warned(gas.refine, subspace, m1=64)
    np.testing.assert_allclose(refined.basis[:, 0], DIRECTION, atol=1e-3)
    assert warned(gas.fit_surrogate, refined, n=128).unexplained < 1e-4
    assert warned(gas.estimate_mean, refined, n=128).value == pytest.approx(MEAN, abs=1e-3)


def test_when_every_run_is_dropped_the_error_says_why_they_failed():
    def unlicensed(x):
        raise OSError("no licence")

    with pytest.raises(gas.ModelError, match=r"failed at all .*no licence"):
        gas.analyze(dropping(unlicensed), budget=1000, rng=0)


def test_a_batch_function_passed_as_a_per_point_one_gets_a_hint():
    with pytest.raises(gas.ModelError, match="leave out vectorized=False"):
        gas.Model(lambda x: x[:, 0], INPUTS, vectorized=False)(PROBE)


def test_the_warning_says_how_much_fails_and_where_and_the_mean_is_that_of_the_rest():
    def func(x):
        return np.where(x[:, 1] > 0.7, np.nan, x[:, 0] + x[:, 1])

    model = gas.Model(func, {"a": (0, 1), "b": (0, 1)}, on_failure="drop")
    warning = r"about (29|3[01])% .* where b > 0\.(7|69).* the rest"
    within_three_errors = 0
    for seed in range(8):
        with pytest.warns(gas.AnalysisWarning, match=warning):
            mean = gas.analyze(model, budget=400, rng=seed, predictor=seed == 0).mean
        assert 3 * mean.standard_error < 0.02
        within_three_errors += abs(mean.value - 0.85) < 3 * mean.standard_error
    assert within_three_errors >= 7
    x = model.sample(200, rng=0)
    with pytest.warns(gas.AnalysisWarning, match=r"missing in \d+%, where x2 > 0\.7"):
        gas.analyze_samples(x, func(x), rng=0, predictor=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*failed and were dropped")
def test_a_failure_at_the_only_base_point_costs_one_more_survey(tmp_path):
    first = gas.Study(tmp_path / "probe", [(0, 1)] * 9, budget=90, rng=0).ask()[1][0]
    model = gas.Model(
        lambda x: np.where((x == first).all(axis=1), np.nan, x.sum(axis=1)),
        [(0, 1)] * 9,
        on_failure="drop",
    )
    result = gas.analyze(model, budget=90, rng=0, checkpoint=tmp_path / "a")
    assert result.evaluations <= 90 and result.mean.value == pytest.approx(4.5, abs=0.05)
    np.testing.assert_allclose(
        result.runs.x, gas.analyze(model, budget=90, rng=0, predictor=False).runs.x
    )
    np.testing.assert_allclose(result.subspace.basis, 1 / 3)
    assert gas.analyze(model, budget=38, rng=0).evaluations == 38  # two surveys and 18 points
    options = {"aim": gas.aim.maximum(), "rng": 0, "checkpoint": tmp_path / "b"}
    with pytest.raises(gas.ModelError, match="needs a budget of 68"):
        gas.analyze(model, budget=64, **options)
    gas.Study(tmp_path / "b").extend(68)
    assert gas.analyze(model, budget=68, **options).evaluations > 38


@pytest.mark.filterwarnings("ignore:.*failed and were dropped")
@pytest.mark.slow
def test_intervals_allow_for_failures_that_miss_a_tail_by_chance():
    def func(x):
        return np.where(x[:, 2] < -1.28, np.nan, x[:, 0] + x[:, 1])

    covered = []
    for seed in range(20):
        result = gas.analyze(gas.Model(func, 3, on_failure="drop"), budget=200, rng=seed)
        answers = (result.probability(above=8**0.5), 0.02275), (result.std(), 2**0.5)
        covered.append([a.interval()[0] < truth < a.interval()[1] for a, truth in answers])
    assert (np.sum(covered, axis=0) >= 18).all()
