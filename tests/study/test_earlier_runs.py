"""Earlier runs, given by ``runs=``, and the record of runs that a result keeps."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import gas

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")

INPUTS = {"a": (0, 1), "b": (0, 1), "c": (0, 1), "e": (0, 1)}


def wavy(x):
    return np.sin(6 * x[:, 0] + 2 * x[:, 3]) * np.cos(5 * x[:, 1]) + np.sin(7 * x[:, 2]) * x[:, 3]


def scattered(func, inputs, n=400):
    x = gas.Model(func, inputs).sample(n, rng=5)
    return x, func(x)


def error(result, model):
    x = model.sample(2000, rng=9)
    return np.mean((result.predictor(x) - model(x)) ** 2) / model(x).var()


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"e": 0.4},
        {"a": stats.truncnorm(-2, 2, 0.5, 0.1), "b": (0.2, 0.7), "c": (0.1, 0.8)},
        {"e": stats.rv_discrete(values=([0.2, 0.7], [0.5, 0.5]))},
    ],
    ids=["fixed", "narrowed", "levels"],
)
def test_runs_outside_the_new_inputs_train_the_predictor(change):
    model = gas.Model(wavy, INPUTS | change)
    x, y = scattered(wavy, INPUTS)
    alone = gas.analyze(model, budget=40, rng=0)
    helped = gas.analyze(model, budget=40, rng=0, runs=(x, y))
    assert error(helped, model) < error(alone, model) / 10
    assert 1 / 10 < helped.predictor.unexplained / error(helped, model) < 10
    low, high = helped.mean.interval(0.999)
    u = stats.qmc.Sobol(4, rng=1).random_base2(18)
    points = model.from_standard(u if model.space == "uniform" else stats.norm.ppf(u))
    assert low < model(points).mean() < high
    assert_array_equal(helped.runs.x[: len(x)], x)
    assert helped.evaluations == 40 and "outside" in helped.runs.roles


def test_outside_runs_that_would_spoil_the_fit_are_not_used():
    def func(x):
        return np.where(x[:, 3] == 0.5, np.exp(x[:, 0] * x[:, 1]), 9 * wavy(5 * x))

    model = gas.Model(func, INPUTS | {"e": 0.5})
    assert error(gas.analyze(model, budget=60, rng=0, runs=scattered(func, INPUTS)), model) < 1e-4


@pytest.mark.slow
def test_a_checkpoint_keeps_outside_runs_and_a_saved_predictor_repeats(tmp_path):
    model = gas.Model(wavy, INPUTS | {"e": 0.4})
    runs = scattered(wavy, INPUTS, 150)
    options = {"budget": 40, "rng": 0, "checkpoint": tmp_path / "s"}
    plain = gas.analyze(model, budget=40, rng=0, runs=runs)
    gas.analyze(model, runs=runs, **options)
    stored = gas.Study(tmp_path / "s").result()
    stored.save(tmp_path / "a")
    loaded = gas.load(tmp_path / "a")
    x = model.sample(40, rng=1)
    assert_array_equal(loaded.predictor(x), plain.predictor(x))
    assert np.allclose(loaded.predictor(x[:2]), plain.predictor(x)[:2])
    assert_array_equal(loaded.runs.roles, plain.runs.roles)
    with pytest.raises(ValueError, match=r"other earlier runs \(150 of them\)"):
        gas.analyze(model, runs=(runs[0], runs[1] + 1), **options)
    with pytest.raises(ValueError, match="other earlier runs"):
        gas.analyze(model, runs=(runs[0] / 2, runs[1]), **options)


def test_an_outside_run_is_never_taken_for_a_run_at_the_fixed_value():
    inputs = {"n": stats.randint(0, 4), "m": stats.randint(0, 4), "e": 2.0}
    x = np.array([(n, m, 1.0) for n in range(4) for m in range(4)])
    result = gas.analyze(lambda x: x.sum(1), inputs, budget=40, rng=0, runs=(x, x.sum(1)))
    assert_array_equal(result.runs.y, result.runs.x.sum(axis=1))
    assert result.maximum().value == 8 and result.minimum().x[2] == 2


def test_a_run_at_a_level_that_was_removed_is_no_extreme():
    x = np.c_[np.random.default_rng(0).random(30), np.arange(30) % 3]
    levels = stats.rv_discrete(values=([0, 2], [0.5, 0.5]))

    def func(x):
        return x[:, 0] + 10 * (x[:, 1] == 1)

    assert (
        gas.analyze(func, [(0, 1), levels], budget=30, rng=0, runs=(x, func(x))).maximum().value < 1
    )


def test_runs_just_beyond_a_narrowed_box_cannot_spoil_an_exact_fit():
    def func(x):
        return x[:, 0] + x[:, 2] ** 2 + 20 * np.maximum(x[:, 0] - 0.6, 0) * np.sin(9 * x[:, 1])

    model = gas.Model(func, INPUTS | {"a": (0, 0.6)})
    assert (
        error(gas.analyze(model, budget=50, rng=1, runs=scattered(func, INPUTS, 100)), model)
        < 1e-12
    )


@pytest.mark.slow
def test_an_aim_learns_from_outside_runs():
    model = gas.Model(wavy, INPUTS | {"e": 0.4})
    aim = gas.aim.probability(above=1.3)
    result = gas.analyze(model, budget=70, rng=0, aim=aim, runs=scattered(wavy, INPUTS, 200))
    truth = np.mean(model(model.sample(2**20, rng=1)) > 1.3)
    assert result.probability(above=1.3).value == pytest.approx(truth, rel=0.05)


def test_the_runs_of_a_result_are_matched_by_name():
    def first(x):
        return np.c_[x[:, 0] + 10 * x[:, 1], x[:, 0]]

    earlier = gas.analyze(
        gas.Model(first, {"a": (0, 1), "b": (0, 1)}, outputs=["s", "t"]), budget=30, rng=0
    )
    model = gas.Model(
        lambda x: first(x[:, ::-1])[:, ::-1], {"b": (0, 1), "a": (0, 1)}, outputs=["t", "s"]
    )
    runs = gas.analyze(model, budget=30, rng=0, runs=earlier.runs).runs
    assert runs.names == ("b", "a") and runs.outputs == ("t", "s")
    assert_array_equal(runs.y, model(runs.x))
    other = gas.Model(first, {"a": (0, 1), "c": (0, 1)}, outputs=["s", "t"])
    with pytest.raises(ValueError, match="have the input 'b', which this model lacks"):
        gas.analyze(other, budget=30, runs=earlier.runs)


def test_the_weights_of_the_runs_make_them_a_sample_of_the_inputs():
    runs = gas.analyze(lambda x: x[:, 0] ** 2, 4, budget=3000, rng=0, predictor=False).runs
    assert_array_equal(runs.weights > 0, runs.roles == "sample")
    assert np.average(runs.y, weights=runs.weights) == pytest.approx(1, abs=0.01)
    assert runs.y.mean() > 1.3  # as the sample is drawn too wide
    steps = np.flatnonzero((runs.roles == "survey") & (runs.bases >= 0))
    assert ((runs.x[steps] != runs.x[runs.bases[steps]]).sum(axis=1) == 1).all()


@pytest.mark.parametrize("change", [lambda y: 1000 * y, lambda y: y / 1000, lambda y: y + 273])
@pytest.mark.parametrize("count", [4, 100])
def test_earlier_runs_in_other_units_stop_the_analysis_and_the_new_runs_are_kept(change, count):
    def func(x):
        return 10 + x[:, 0] * x[:, 1] + x[:, 2]

    x, y = scattered(func, INPUTS, count)
    options = {"budget": 200, "rng": 0, "aim": gas.aim.maximum()}
    with pytest.raises(gas.ModelError, match=r"new runs contradict .* units") as caught:
        gas.analyze(func, INPUTS, runs=(x, change(y)), **options)
    runs = caught.value.runs
    assert 0 < len(runs.x) <= (15 if count > 8 else 45)
    assert_array_equal(runs.y, func(runs.x))


@pytest.mark.slow
def test_a_study_refuses_contradicted_runs_too(tmp_path):
    x, y = scattered(wavy, INPUTS, 100)
    study = gas.Study(tmp_path / "s", INPUTS, budget=100, rng=0, runs=(x, 25.4 * y + 300))
    with pytest.raises(ValueError, match="contradict") as caught:
        while not study.done:
            ids, points = study.ask()
            study.tell(ids, wavy(points))
    assert_array_equal(caught.value.runs.y, wavy(caught.value.runs.x))


@pytest.mark.parametrize("noise", [0, 3])
def test_runs_at_a_peak_that_the_sample_misses_are_no_contradiction(noise):
    rng = np.random.default_rng(0)

    def func(x):
        peak = 50 * np.exp(-200 * ((x - 0.3) ** 2).sum(axis=1))
        return x[:, 0] + peak + noise * rng.normal(size=len(x))

    x = np.vstack([0.3 + 0.02 * rng.normal(size=(80, 4)), rng.random((20, 4))])
    result = gas.analyze(func, INPUTS, budget=40, rng=0, runs=(x, func(x)), predictor=False)
    assert result.maximum().value > 40


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("before", [0.5, (0, 1)])
def test_runs_that_never_reached_a_kink_are_no_contradiction(before, seed):
    def func(x):
        return 20 * np.maximum(0, x[:, 0] - 1) + x[:, 1]

    runs = gas.analyze(func, {"a": before, "b": (0, 1)}, budget=40, rng=seed, predictor=False).runs
    result = gas.analyze(func, {"a": (0, 3), "b": (0, 1)}, budget=40, rng=9, runs=runs)
    assert result.mean.value == pytest.approx(40 / 3 + 0.5, rel=0.03)
