"""Aimed runs: their answers against known values, and how they go with every other feature."""

import pickle
import shutil
import warnings

import numpy as np
import pytest
from data.write_v1 import FOLDER, STUDIES
from runs import Recorded, finish
from scipy import special, stats

import gas
from gas._aims.cloud import priority_sample
from gas._aims.ties import _rounding_offset
from gas._answers import rare

AIM, TRUTH = gas.aim.probability(above=5), special.ndtr(-5 / 2**0.5)


def total(x):
    return x[..., 0] + x[..., 1]


def holds(answer, truth):
    low, high = answer.interval()
    return low <= truth <= high


def codes(result):
    return {note.code for note in result.diagnostics}


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore", category=gas.AnalysisWarning):
        return gas.analyze(*args, **{"budget": 70, "rng": 0} | options)


@pytest.fixture(scope="module")
def aimed():
    return gas.analyze(total, 3, budget=70, rng=0, aim=AIM)


def test_an_aimed_probability_is_sharp_and_leads_the_summary(aimed):
    answer = aimed.probability(above=5)
    assert holds(answer, TRUTH) and answer.interval()[1] < 1.06 * answer.interval()[0]
    assert aimed.evaluations == len(np.unique(aimed.runs.x, axis=0)) == 70
    assert str(aimed).splitlines()[1].split()[0] == "P(output" and "x1 = 2.6" in str(answer)
    along = stats.norm.pdf(5 / 2**0.5) / TRUTH / 2**0.5
    np.testing.assert_allclose(answer.drivers, [along, along, 0], atol=0.03)
    assert abs(aimed.mean.value) < 1e-3 and aimed.sobol_indices().total[0] == pytest.approx(
        0.5, abs=0.01
    )


@pytest.mark.filterwarnings("ignore:.*(runs can check|runs to check)")
def test_answers_near_the_aim_use_its_runs_and_stay_consistent(aimed):
    limits = np.linspace(1, 8, 141)
    answer = aimed.probability(above=limits)
    low, high = answer.interval()
    assert (np.diff([low, answer.value, high]) <= 1e-15).all()
    assert holds(near := aimed.probability(above=5.3), stats.norm.sf(5.3 / 2**0.5))
    assert near.interval()[1] < 1.3 * near.interval()[0]
    assert aimed.quantile(1 - TRUTH).value == pytest.approx(5, abs=0.01)


def test_an_aimed_result_is_saved_and_drawn(aimed, tmp_path):
    aimed.save(tmp_path / "a.gas")
    assert str(gas.load(tmp_path / "a.gas")) == str(pickle.loads(pickle.dumps(aimed))) == str(aimed)
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    runs, rounds = aimed.plot().axes[:2]
    plt.close("all")
    assert runs.lines[0].get_ydata()[0] == 5 and len(runs.collections[0].get_offsets()) == 70
    assert rounds.lines[0].get_ydata() == pytest.approx(TRUTH, rel=0.2)


@pytest.mark.slow
def test_a_study_that_is_reopened_each_round_asks_for_the_same_points(aimed, tmp_path):
    gas.Study(path := tmp_path / "s", 3, budget=70, rng=0, aim=AIM)
    while len((asked := gas.Study(path).ask())[0]):
        gas.Study(path).tell(asked[0], total(asked[1]))
    result = gas.Study(path, aim=AIM).result()
    np.testing.assert_array_equal(result.runs.x, aimed.runs.x)
    assert result.probability(above=5).interval() == aimed.probability(above=5).interval()
    with pytest.raises(ValueError, match=r"made with the aim P\(output > 5\).*extend"):
        gas.Study(path, aim=gas.aim.minimum())

    gas.Study(path).extend(100, aim=gas.aim.minimum())
    both = finish(gas.Study(path), total)
    assert both.minimum().value == pytest.approx(-2 * special.ndtri(0.999))
    assert holds(both.probability(above=5), TRUTH) and both.evaluations <= 100


def test_an_unaimed_answer_says_how_to_aim():
    result = gas.analyze(total, 3, budget=70, rng=0)
    with pytest.warns(gas.AnalysisWarning, match=r"gas\.aim\.probability"):
        drivers = result.probability(above=[0, 7]).drivers
    np.testing.assert_allclose(drivers[0], [np.pi**-0.5, 3.63], atol=0.1)
    with pytest.warns(gas.AnalysisWarning, match=r"no run was aimed.*gas\.aim\.maximum"):
        assert result.maximum().value == result.runs.y.max()
    assert result.std().drivers is None


@pytest.mark.filterwarnings("ignore:.*(runs can check|runs to check)")
def test_the_typical_inputs_are_shown_only_for_the_aimed_limit(aimed):
    assert "typical beyond it" in str(aimed.probability(above=5))
    assert "typical beyond it" not in str(aimed.probability(above=4.8))


def test_a_given_run_outside_the_searched_range_is_no_extreme():
    far = np.array([[6.0, 6.0]])
    result = quietly(total, 2, aim=gas.aim.maximum(), runs=(far, total(far)), predictor=False)
    assert result.maximum().value == pytest.approx(2 * 3.0902, abs=1e-3)


def test_an_extreme_is_a_real_run_within_the_searched_ranges():
    inputs = {"a": stats.lognorm(0.5), "fixed": 2.0, "n": stats.randint(0, 9), "u": (0, 1)}
    model = Recorded(lambda x: x[:, 0] - (x[:, 2] - 3.3) ** 2 - (x[:, 3] - 0.4) ** 2)
    result = quietly(model, inputs, aim=gas.aim.maximum(), predictor=False)
    best = result.maximum()
    np.testing.assert_allclose(best.x, [inputs["a"].ppf(0.999), 2, 3, 0.4], atol=0.01)
    assert best.value == result.runs.y.max() and max(model.points.values()) == 1
    assert "0.1% and 99.9%" in str(best) and "0.1% and 99.9%" in str(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no low-dimensional")
def test_given_runs_cost_nothing_and_are_not_run_again(tmp_path):
    def func(x):
        return np.sin(2 * x[:, 0]) * x[:, 1] + np.abs(x[:, 2])

    first, model = quietly(func, [(0, 2)] * 3), Recorded(func)
    second = quietly(model, [(0, 2)] * 3, budget=40, runs=first.runs)
    assert second.evaluations == model.points.total() == 40 and len(second.runs.y) == 110
    assert model.points.keys().isdisjoint(map(tuple, first.runs.x.tolist()))
    assert (
        second.predictor.unexplained < quietly(func, [(0, 2)] * 3, budget=40).predictor.unexplained
    )
    study = gas.Study(tmp_path / "s", [(0, 2)] * 3, budget=40, rng=0, runs=first.runs)
    assert "0 runs done" in repr(study) and finish(study, func).mean.value == second.mean.value


@pytest.mark.slow
def test_given_runs_are_no_sample_of_the_inputs():
    x = np.random.default_rng(0).normal(3, 0.3, (200, 3))
    result = quietly(lambda x: np.abs(total(x)), 3, runs=(x, np.abs(total(x))))
    assert result.mean.value == pytest.approx(2 / np.pi**0.5, abs=0.1)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"aim": "minimum"}, TypeError, "aim must come from gas.aim"),
        ({"aim": gas.aim.minimum}, TypeError, "aim must come from gas.aim"),
        ({"aim": gas.aim.minimum()}, ValueError, "must name its output; the outputs are 'p', 'q'"),
        ({"aim": gas.aim.minimum(output="r")}, ValueError, "'r', which is no output"),
        ({"aim": gas.aim.minimum(output=1), "budget": 50}, ValueError, "at least 58"),
        (
            {"aim": gas.aim.quantile(0.9, output=1), "predictor": False},
            ValueError,
            "needs the pred",
        ),
        ({"runs": np.ones((5, 3))}, TypeError, r"or \(x, y\)"),
        ({"runs": (np.ones((5, 3)), np.ones(5))}, ValueError, r"shape \(5, 2\)"),
        ({"runs": (np.full((5, 3), 200), np.ones((5, 2)))}, ValueError, "outside the support"),
    ],
)
@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_bad_aim_or_bad_runs_are_refused_before_any_run(
    options, error, message, checkpoint, tmp_path
):
    model = gas.Model(func := Recorded(lambda x: x[:, :2]), [(0, 1)] * 3, outputs=["p", "q"])
    with pytest.raises(error, match=message):
        gas.analyze(model, checkpoint=tmp_path / "s" if checkpoint else None, **options)
    assert not func.points and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "make",
    [
        gas.aim.probability,
        lambda: gas.aim.probability(above=[1, 2]),
        lambda: gas.aim.probability(above=np.nan),
        lambda: gas.aim.probability(above=2, below=1),
        lambda: gas.aim.quantile(99),
    ],
)
def test_an_aim_is_one_sound_question(make):
    with pytest.raises((TypeError, ValueError), match=r"limit|must"):
        make()


@pytest.mark.parametrize("d", [2, 40])
def test_the_sampler_finds_both_parts_of_a_rare_event(d):
    population = rare.subset_simulation(lambda u: 4.5 - np.abs(u[:, 0]), d, 0)[0]
    u, weights = rare.Mixture.around(population).draw(2**16, 0)
    assert weights[np.abs(u[:, 0]) > 4.5].sum() == pytest.approx(2 * special.ndtr(-4.5), rel=0.04)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("limit, crossing", [(10.1, 10.105), (10.102, 10.105), (10.099, 10.095)])
def test_a_limit_is_moved_midway_between_two_rounded_values(limit, crossing, kind):
    y = np.random.default_rng(0).normal(10.1, 0.05, 60)
    assert _rounding_offset(y, limit) == 0
    offset = _rounding_offset(y.round(2).astype(kind).astype(float), limit)
    assert limit - offset == pytest.approx(crossing, abs=1e-5)


def test_apriority_sample_gives_unbiased_sums():
    sizes = np.geomspace(1, 300, 50)
    draws = [priority_sample(np.log(sizes), 10, seed) for seed in range(3000)]
    assert all(len(set(rows)) == 10 for rows, _ in draws)
    sums = [(np.sqrt(sizes[rows]) / chances).sum() for rows, chances in draws]
    assert np.mean(sums) == pytest.approx(np.sqrt(sizes).sum(), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "func, limits, truth",
    [
        (lambda z: np.minimum(3 * 3**0.5 - z.sum(axis=1), 3 - z[:, 2]), {"below": 0}, 2.5756e-3),
        (lambda z: 12.5 - np.abs(z[:, 0] * z[:, 1]), {"below": 0}, 8.035e-7),
        (lambda z: np.maximum(total(z) - 3 * 2**0.5, 0), {"above": 0}, special.ndtr(-3)),
        (lambda z: 1.0 * (total(z) > 2.5 * 2**0.5), {"above": 0}, special.ndtr(-2.5)),
        (lambda z: np.round(total(z) / 8**0.5, 1), {"below": -1.4}, special.ndtr(-2.9)),
        (total, {"above": -5, "below": 5}, 1 - 2 * TRUTH),
        (total, {"below": 5}, 1 - TRUTH),
    ],
    ids=[
        "two ways to fail",
        "four parts",
        "a plateau at the limit",
        "a flag",
        "rounded",
        "a window",
        "nearly always",
    ],
)
def test_hard_probabilities_are_within_a_tenth(func, limits, truth):
    answer = quietly(func, 3, budget=200, aim=gas.aim.probability(**limits)).probability(**limits)
    assert abs(answer.value - truth) < 0.1 * min(truth, 1 - truth) and holds(answer, truth)


@pytest.mark.slow
def test_a_far_quantile_of_one_of_several_outputs_with_mixed_inputs_on_workers():
    inputs = {"a": stats.norm(), "fixed": 2.0, "b": stats.norm(), "s": stats.bernoulli(0.01)}
    correlation = np.eye(4)
    correlation[0, 2] = correlation[2, 0] = 0.5
    options = {"correlation": correlation, "outputs": ["p", "q"], "workers": 2}
    model = gas.Model(lambda x: np.c_[x[:, 0], x[:, 0] + x[:, 2] + 3 * x[:, 3]], inputs, **options)
    result = quietly(model, budget=100, aim=gas.aim.quantile(0.9999, output="q"))
    with pytest.warns(gas.AnalysisWarning, match="quantile of p: beyond"):
        limit = result.quantile(0.9999).value[1]
    chance = stats.norm.sf(np.array([limit, limit - 3]) / 3**0.5) @ [0.99, 0.01]
    assert chance == pytest.approx(1e-4, rel=0.03) and "s = 1" in str(result)


@pytest.mark.slow
def test_noise_counts_in_an_aimed_probability():
    noise = np.random.default_rng(0)
    model = gas.Model(lambda x: total(x) + 0.5 * noise.normal(size=len(x)), 3, noisy=True)
    with warnings.catch_warnings(action="ignore"):
        answer = quietly(model, budget=200, aim=AIM).probability(above=5)
    assert holds(answer, stats.norm.sf(5 / 1.5)) and answer.interval()[1] < 5 * answer.value


@pytest.mark.slow
def test_runs_that_fail_beyond_the_limit_give_the_probability_both_ways():
    model = gas.Model(lambda x: np.where(total(x) > 5.3, np.nan, total(x)), 3, on_failure="drop")
    result = quietly(model, budget=120, aim=AIM)
    with pytest.warns(gas.AnalysisWarning) as caught:
        answer = result.probability(above=5)
    assert holds(answer, TRUTH) and holds(answer, TRUTH - stats.norm.sf(5.3 / 2**0.5))
    assert any("if a failed run counts as one too" in str(one.message) for one in caught)


@pytest.mark.slow
@pytest.mark.parametrize("inputs, limit", [([(0, 1)] * 3, 2.5), (3, 9.5)])
def test_a_limit_out_of_reach_gets_a_plain_answer(inputs, limit):
    result = quietly(total, inputs, aim=gas.aim.probability(above=limit))
    with pytest.warns(gas.AnalysisWarning, match="under 1e-09, and may be 0"):
        assert result.probability(above=limit).interval() == pytest.approx((0, 1e-9), abs=1e-15)
    assert "limit_not_reached" in codes(result)


@pytest.mark.slow
def test_a_finished_study_of_version_1_can_be_aimed(tmp_path):
    study = gas.Study(shutil.copyfile(FOLDER / "curved-finished.study", tmp_path / "s"))
    earlier, func = study.result().runs, STUDIES["curved"][0]
    limit = 1.1 * earlier.y[:, 0].max()
    study.extend(len(earlier.y) + 60, aim=gas.aim.probability(above=limit, output=0))
    result = finish(study, func)
    np.testing.assert_array_equal(result.runs.x[: len(earlier.x)], earlier.x)
    model = gas.Model(func, STUDIES["curved"][1], **STUDIES["curved"][2])
    counted = np.mean(model(model.sample(2_000_000, rng=0))[:, 0] > limit)
    with warnings.catch_warnings(action="ignore"):
        assert result.probability(above=limit).value[0] == pytest.approx(counted, rel=0.25)
