"""With a few runs for each input, the sample comes first and decides whether a sweep is run."""

import numpy as np
import pytest
from scipy import stats

import gas

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
THETA = np.arange(1.0, 21) / np.linalg.norm(np.arange(1.0, 21))


def trend(x):
    return 3 * x[:, 0] + 4 * x[:, 1] + 0.3 * x[:, 2] ** 2


def wave(x):
    return np.sin(2 * np.ascontiguousarray(x) @ THETA)


def test_a_trend_gets_no_sweep_and_the_surrogate_gives_b_and_gamma():
    result = gas.analyze(trend, 20, budget=100, rng=0, dim=1, predictor=False)
    found = result.subspace
    assert (found.evaluations, result.evaluations) == (0, 100)
    assert len(np.unique(result.runs.x, axis=0)) == 100
    assert found.gammas[0] == pytest.approx(25, rel=0.05)
    assert found.gammas[1:].sum() == pytest.approx(25 * result.surrogate.unexplained, rel=0.3)
    assert found.activity_scores()[:2] == pytest.approx([9, 16], rel=0.1)
    low, high = found.bootstrap(rng=0).eigenvalue_intervals[0]
    assert low < found.eigenvalues[0] < high and high > 1.001 * low
    assert "from the surrogate" in repr(found)


@pytest.mark.slow
def test_a_model_without_a_trend_gets_its_sweep_and_learns_from_it():
    found = [gas.analyze(wave, 20, budget=80, rng=s, predictor=False).subspace for s in range(8)]
    assert sum(each.evaluations == 21 for each in found) >= 6
    # One base point finds the direction for about 60% of seeds, so this fails in 1 of 100 trials.
    assert sum(abs(each.basis[:, 0] @ THETA) > 0.98 for each in found) >= 2


def test_the_rounds_of_the_sample_are_one_sobol_sequence():
    x = gas.analyze(trend, [(0, 1)] * 20, budget=128, rng=0, predictor=False).runs.x
    assert (np.sort(np.floor(128 * x), axis=0) == np.arange(128)[:, None]).all()


@pytest.mark.parametrize("func", [trend, wave])
@pytest.mark.slow
def test_a_checkpoint_gives_the_same_result_and_grows(func, tmp_path):
    options = {"rng": 0, "predictor": False}
    plain = gas.analyze(func, 20, budget=80, **options)
    kept = gas.analyze(func, 20, budget=80, checkpoint=tmp_path / "a.study", **options)
    assert kept.mean.value == plain.mean.value and (kept.runs.x == plain.runs.x).all()
    for budget in (81, 110, 400):
        gas.Study(tmp_path / "a.study").extend(budget)
        grown = gas.analyze(func, 20, budget=budget, checkpoint=tmp_path / "a.study", **options)
        assert len(np.unique(grown.runs.x, axis=0)) == budget
    assert grown.subspace.evaluations >= 42 and grown.surrogate.unexplained < 0.1


@pytest.mark.slow
def test_a_study_without_a_sweep_can_be_aimed_later(tmp_path):
    gas.analyze(trend, 20, budget=70, rng=0, checkpoint=tmp_path / "a.study")
    gas.Study(tmp_path / "a.study").extend(140, aim=gas.aim.probability(above=16))
    result = gas.analyze(trend, 20, budget=140, checkpoint=tmp_path / "a.study")
    z = np.random.default_rng(0).standard_normal(10**6)
    exact = stats.norm.sf((16 - 0.3 * z**2) / 5).mean()
    assert result.probability(above=16).value == pytest.approx(exact, rel=0.1)


def test_a_model_that_fails_everywhere_costs_a_third_of_the_budget():
    counts = []

    def broken(x):
        counts.append(len(x))
        return np.full(len(x), np.nan)

    with pytest.raises(gas.ModelError, match="failed at all 96 points"):
        gas.analyze(gas.Model(broken, 60, on_failure="drop"), budget=300, rng=0)
    assert sum(counts) == 96


@pytest.mark.slow
def test_a_sweep_that_fails_after_a_first_sample_does_not_stop_the_study():
    seen = []

    def interrupted(x):
        first = sum(seen)
        seen.append(len(x))
        return np.full(len(x), np.nan) if 48 <= first < 69 else wave(x)  # the sweep's runs

    result = gas.analyze(gas.Model(interrupted, 20, on_failure="drop"), budget=120, rng=0)
    assert result.subspace.evaluations >= 21
    assert "dropped_runs" in [each.code for each in result.diagnostics]
    assert abs(result.mean.value) < 4 * result.mean.standard_error


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [2, 300])
def test_every_kind_of_input_and_output_works_without_a_sweep(outputs, tmp_path):
    inputs = [stats.norm()] * 17 + [stats.binom(1, 0.02), stats.randint(1, 4), 2.0]
    t, noise = np.linspace(1, 2, outputs), np.random.default_rng(0)

    def func(x):
        y = np.outer(x[:, 0] + x[:, 17], t) + x[:, 18:19] + 0.05 * noise.normal(size=(len(x), 1))
        return np.where(x[:, 5:6] > 1.8, np.nan, y)

    model = gas.Model(
        func, inputs, outputs=outputs, correlation={("x1", "x2"): 0.5}, on_failure="drop"
    )
    result = gas.analyze(model, budget=100, rng=0)
    assert result.subspace.evaluations == 0 and result.runs.x[:, 17].any()
    assert (np.abs(result.mean.value - 2 - 0.02 * t) < 3 * result.mean.standard_error).all()
    result.save(tmp_path / "a.gas")
    loaded = gas.load(tmp_path / "a.gas").subspace
    assert (loaded.eigenvalues == result.subspace.eigenvalues).all() and loaded.eigenvalues[0] > 0


@pytest.mark.slow
def test_the_mean_of_a_kink_holds_although_its_direction_is_fitted_from_few_runs():
    theta = np.random.default_rng(0).standard_normal(50)
    theta /= np.linalg.norm(theta)
    exact = stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(0.5)
    intervals = [
        gas.analyze(
            lambda x: np.maximum(x @ theta - 0.5, 0), 50, budget=200, rng=seed
        ).mean.interval()
        for seed in range(12)
    ]
    assert sum(low < exact < high for low, high in intervals) >= 10
