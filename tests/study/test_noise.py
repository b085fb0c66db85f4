"""Noisy models: declared, or found out by running a point twice."""

import re

import numpy as np
import pytest
from cli_support import cli_fixture, write  # noqa: F401
from runs import Recorded, finish
from scipy import stats

import gas

LEVELS = [stats.randint(1, 5), [False, True], [False, True]]


def noisy_sum(draw):
    return lambda x: x[:, 0] + 0.5 * x[:, 1] + draw(size=len(x))


@pytest.mark.parametrize("noisy", [None, True])
def test_noise_on_few_levels_gets_the_whole_budget(noisy, tmp_path):
    def func():
        return noisy_sum(np.random.default_rng(0).normal)

    result = gas.analyze(gas.Model(func(), LEVELS, noisy=noisy), budget=300, rng=0)
    low, high = result.mean.interval()
    assert result.evaluations == len(result.runs.y) == 300 and low < 2.75 < high < low + 0.5
    assert result.sobol_indices().total[0] == pytest.approx(1.25 / 2.3125, abs=0.08)
    study = gas.Study(tmp_path / "s", LEVELS, budget=300, rng=0, noisy=noisy)
    assert finish(study, func()).mean.value == result.mean.value


@pytest.mark.filterwarnings("ignore:no low-dimensional")
def test_noise_in_whole_numbers_is_found():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        model = gas.Model(lambda x, rng=rng: rng.poisson(x[:, 0]), LEVELS)
        assert gas.analyze(model, budget=100, rng=seed, predictor=False).evaluations == 100


def test_one_repeat_shows_that_a_model_has_no_noise():
    model = Recorded(lambda x: np.sqrt(x[:, 0] + 0.3) + x[:, 1])
    result = gas.analyze(model, LEVELS, budget=300, rng=0, predictor=False)
    assert result.evaluations == model.points.total() == 17


def test_no_point_is_repeated_while_there_are_new_ones():
    model = Recorded(lambda x: x.sum(axis=1))
    gas.analyze(model, [stats.randint(0, 9)] * 4, budget=100, rng=0, predictor=False)
    assert max(model.points.values()) == 1


@pytest.mark.filterwarnings("ignore:no low-dimensional")
@pytest.mark.parametrize("noisy, text", [(None, r"x1 [\d.]+% to \d+%"), (True, r"x1 1?\d(\.\d)?%")])
def test_drivers_are_a_range_unless_the_noise_is_declared(noisy, text):
    rng = np.random.default_rng(0)
    model = gas.Model(
        lambda x: (1 + 3 * x[:, 0]) * rng.exponential(size=len(x)), [(0, 1)] * 3, noisy=noisy
    )
    assert re.search(text, str(gas.analyze(model, budget=300, rng=0)))


def test_the_command_line_keeps_the_setting_of_a_study(cli):
    write("levels.csv", "a,int,1,4\nb,int,0,1\n")
    points = cli("ask s.study --inputs levels.csv --budget 200 --seed 0 --noisy").ok().out
    assert len({line.split(",", 1)[1] for line in points.splitlines()}) < len(points.splitlines())
    cli("ask s.study --no-noisy").refused("--noisy, not --no-noisy")


def test_noisy_must_be_true_false_or_none():
    with pytest.raises(TypeError, match="noisy must be"):
        gas.Model(np.sum, 2, noisy="yes")
