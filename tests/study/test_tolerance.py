"""An aimed probability that stops once it is known well enough."""

import numpy as np
import pytest
from scipy import special

import gas

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")

LIMIT = np.exp(3.5 / 3)
TRUTH = special.ndtr(-3.5)


def smooth(x):
    return np.exp(x @ [0.6, 0.8, 0.0] / 3)


def aim(tolerance):
    return gas.aim.probability(above=LIMIT, tolerance=tolerance)


def finished(study):
    while len((asked := study.ask())[0]):
        study.tell(asked[0], smooth(asked[1]))
    return study.result()


def test_it_stops_far_below_the_ceiling_and_the_interval_holds():
    result = gas.analyze(smooth, 3, aim=aim(0.1), rng=0)
    answer = result.probability(above=LIMIT)
    low, high = answer.interval()
    assert result.evaluations < 45 and result.runs.roles[-1] == "check"
    assert low < TRUTH < high < low + 0.2 * answer.value


@pytest.mark.slow
def test_a_study_goes_on_within_its_ceiling_only_if_more_is_asked(tmp_path):
    study = gas.Study(tmp_path / "a.study", 3, budget=90, aim=aim(0.2), rng=0)
    runs = finished(study).evaluations
    study.extend(100)
    assert finished(study).evaluations == runs < 45
    with pytest.raises(ValueError, match="extend"):
        gas.Study(tmp_path / "a.study", 3, budget=100, aim=aim(0.05))
    study.extend(100, aim=gas.aim.probability(above=LIMIT))
    result = finished(study)
    assert result.evaluations == 100 and str(result).count("P(output") == 1


@pytest.mark.slow
def test_a_ceiling_that_comes_first_is_warned_of():
    rng = np.random.default_rng(0)
    model = gas.Model(lambda x: smooth(x) + rng.normal(0, 0.2, len(x)), 3, noisy=True)
    result = gas.analyze(model, budget=60, aim=aim(0.02), rng=0)
    assert 50 < result.evaluations <= 60
    assert "aim_unsettled" in [note.code for note in result.diagnostics]


@pytest.mark.slow
def test_a_second_way_to_fail_is_found_before_it_stops():
    def two_ways(x):
        return np.maximum(x[:, 0] - 3.5, 4 * (-x[:, 1] - 3.2))

    result = gas.analyze(two_ways, 2, aim=gas.aim.probability(above=0, tolerance=0.1), rng=0)
    truth = special.ndtr([-3.5, -3.2]).sum()
    assert result.probability(above=0).value == pytest.approx(truth, rel=0.15)


@pytest.mark.slow
def test_it_serves_several_limits_and_is_stored(tmp_path):
    limits = {"a": 3.0, "b": 3.0}
    either = gas.aim.probability(above=limits, any=True, tolerance=0.1)
    result = gas.analyze(gas.Model(lambda x: x, 2, outputs=[*limits]), aim=either, rng=0)
    result.save(tmp_path / "a.gas")
    answer = gas.load(tmp_path / "a.gas").probability(above=limits, any=True)
    assert result.evaluations < 45 and repr(either).endswith("tolerance=0.1)")
    assert answer.value == pytest.approx(2 * special.ndtr(-3), rel=0.05)


@pytest.mark.parametrize("tolerance", [0, 10, "10%"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises((TypeError, ValueError), match="tolerance"):
        aim(tolerance)


def test_earlier_runs_do_not_make_it_spend_more():
    x = np.random.default_rng(0).normal(size=(100, 3))
    assert gas.analyze(smooth, 3, aim=aim(0.1), rng=0, runs=(x, smooth(x))).evaluations < 35


@pytest.mark.slow
def test_an_output_that_only_aimed_runs_move_is_no_constant():
    def spill(x):
        return np.maximum(x.sum(axis=1) - 3.5, 0)

    result = gas.analyze(spill, 2, aim=gas.aim.probability(above=1, tolerance=0.1), rng=0)
    assert not result.runs.y[:10].any() and result.std().interval()[1] > 0.05
