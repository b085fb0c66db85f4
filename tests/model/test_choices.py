"""Inputs that are a list of words or of numbers."""

import numpy as np
import pandas as pd
import pytest
from cli_support import cli_fixture, write  # noqa: F401
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gas

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")

STRENGTHS = {"steel": 3.0, "alu": 1.2, "wood": 2.4, "glass": 0.5, "brass": 2.8, "none": 0.9}
WORDS = list(STRENGTHS)


def beam(words):
    strengths = np.array([STRENGTHS[word] for word in words])

    def func(x):
        return np.sin(2 * x[:, 0] + strengths[x[:, 1].astype(int)]) + x[:, 2] / 8

    return gas.Model(func, {"load": (0, 1), "alloy": words, "bars": [8, 12, 16]})


def error(result, model):
    x = model.sample(2000, rng=1)
    return np.mean((result.predictor(x) - model(x)) ** 2) / model(x).var()


@pytest.fixture(scope="module")
def result():
    return gas.analyze(beam(WORDS), budget=150, rng=0)


def test_a_function_gets_a_word_s_position_and_a_number_itself():
    x = beam(WORDS).sample(600, rng=0)
    assert_array_equal(np.unique(x[:, 1]), range(6))
    assert_array_equal(np.unique(x[:, 2]), [8, 12, 16])
    weighted = gas.Model(np.sum, [{"a": 0.9, "b": 0.1}, {16: 0.25, 8: 0.75}]).sample(4000, rng=0)
    assert weighted.mean(axis=0) == pytest.approx([0.1, 10], rel=0.15)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (["a", "b", "a"], "'a' twice"),
        (["0.1", "0.4"], "is text"),
        (["a", 1, 2], "all words or all numbers"),
        (["a", "b\n"], "one line"),
        ([f"w{i}" for i in range(65)], "limit is 64"),
        ({"a": 0.5, "b": 0.2}, "sum to 1"),
        ((0, 1, 4), "triangle"),
        (np.random.default_rng(0).gamma(3, size=30), "rv_histogram"),
        ([3, 5, 5, 7], "rv_histogram"),
    ],
)
def test_a_list_that_is_no_set_of_choices_is_refused_with_a_way_out(spec, message):
    with pytest.raises(ValueError, match=f"input 'k': .*{message}"):
        gas.Model(np.sum, {"k": spec})


def test_words_cannot_be_correlated():
    with pytest.raises(ValueError, match="'k' have no order"):
        gas.Model(np.sum, {"k": WORDS, "a": (0, 1)}, correlation={("k", "a"): 0.5})


@pytest.mark.parametrize("order", [sorted(WORDS, key=STRENGTHS.get), WORDS, WORDS[::-1]])
def test_the_order_of_the_words_does_not_decide_the_accuracy(order):
    assert error(gas.analyze(beam(order), budget=150, rng=0), beam(order)) < 1e-5


def test_points_and_what_ifs_take_words(result):
    expected = beam(WORDS)([[0.5, 2, 12]])
    frame = pd.DataFrame({"bars": [12], "alloy": ["Wood"], "load": [0.5]})
    for x in (frame, frame.to_dict("list"), [[0.5, "wood", 12]], [0.5, "wood", 12]):
        assert_allclose(result.predictor(x), expected, rtol=1e-2)
    given = result.given({"alloy": "wood", "bars": 12})
    assert given.mean.value == pytest.approx((np.cos(2.4) - np.cos(4.4)) / 2 + 1.5, abs=0.01)
    assert "alloy is fixed at wood" in str(given)
    assert "one of alu (0.5), wood (0.5)" in str(result.given({"alloy": ["wood", "alu"]}))
    with pytest.raises(ValueError, match="'alloy' cannot be 'oak': it is one of 'steel'"):
        result.given({"alloy": "oak"})
    with pytest.raises(ValueError, match="'alloy' cannot be 'oak'"):
        result.predictor([[0.5, "oak", 12]])


def test_printouts_plots_and_files_keep_the_words(result, tmp_path):
    assert "alloy = " + WORDS[int(result.maximum().x[1])] in str(result.maximum())
    axes = {ax.get_xlabel(): ax for ax in gas.plots.effects(result)}
    plt.close(axes["alloy"].figure)
    assert [label.get_text() for label in axes["alloy"].get_xticklabels()] == WORDS
    result.save(tmp_path / "a")
    assert str(gas.load(tmp_path / "a").given({"alloy": "alu"})) == str(
        result.given({"alloy": "alu"})
    )


def test_earlier_runs_are_matched_by_their_words(result):
    model = beam(["wood", "none", "steel"])
    with pytest.warns(gas.AnalysisWarning, match="no longer a choice"):
        runs = gas.analyze(model, budget=30, rng=0, runs=result.runs, predictor=False).runs
    assert len(runs.x) > 80
    assert_allclose(runs.y, model(runs.x))


@pytest.mark.slow
def test_aims_find_the_word_that_matters():
    found = gas.analyze(beam(WORDS), budget=70, rng=0, aim=gas.aim.minimum(), predictor=False)
    assert found.minimum().value == pytest.approx(0, abs=1e-3)
    inputs = {"load": stats.norm(), "alloy": ["steel", "glass", "alu"]}
    aim = gas.aim.probability(above=5)
    result = gas.analyze(lambda x: x[:, 0] + 2 * (x[:, 1] == 1), inputs, budget=90, rng=0, aim=aim)
    answer = result.probability(above=5)
    assert answer.value == pytest.approx(stats.norm.sf([3, 5, 5]).mean(), rel=0.03)
    assert "alloy = glass" in str(answer)


def test_failures_are_placed_by_the_word():
    model = gas.Model(
        lambda x: np.where(x[:, 1] == 2, np.nan, x[:, 0]), [(0, 1), WORDS], on_failure="drop"
    )
    assert "where x2 = wood" in str(gas.analyze(model, budget=150, rng=0, predictor=False))


@pytest.mark.slow
def test_a_table_s_column_of_words_is_an_input_and_a_label_is_not():
    model = beam(WORDS)
    x = model.sample(200, rng=0)
    frame = pd.DataFrame(
        {"load": x[:, 0], "alloy": np.array(WORDS)[x[:, 1].astype(int)], "bars": x[:, 2]}
    )
    labelled = frame.assign(name=[f"run {i}" for i in range(200)])
    result = gas.analyze_samples(labelled, model(x), rng=0)
    assert result.runs.names == ("load", "alloy", "bars") and result.predictor.unexplained < 1e-4
    assert_allclose(result.predictor(frame[:5]), model(x[:5]), atol=0.01)
    declared = {"load": (0, 1), "alloy": WORDS, "bars": [8, 12, 16]}
    assert_array_equal(gas.analyze_samples(frame, model(x), declared, predictor=False).runs.x, x)


def test_a_deck_gets_the_word():
    command = ["sh", "-c", 'echo "y = ${#1}$2"', "sh", "{{alloy}}", "{{alloy:d}}"]
    model = gas.Model(gas.Program(command, read={"y": r"y = (\d+)"}), {"alloy": ["a", "$b c;"]})
    assert model([["$b c;"], ["a"]]).ravel().tolist() == [51, 10]


@pytest.mark.slow
def test_the_command_line_asks_tells_and_answers_in_words(cli):
    write("inputs.csv", "load,uniform,0,1\nalloy,choice,steel,none,=cast iron\n")
    strengths = {"steel": 3, "none": 1, "'=cast iron": 2}
    ask = "ask s.study --inputs inputs.csv --budget 60 --seed 0 --to points.csv"
    told = []
    while cli(ask).code == 0:
        points = pd.read_csv("points.csv", keep_default_na=False)
        points["y"] = points.load * points.alloy.map(strengths)
        points.assign(alloy="steel").to_csv("wrong.csv", index=False)
        cli("tell s.study wrong.csv").refused("was asked at alloy = ")
        points.to_csv("results.csv", index=False)
        cli("tell s.study results.csv").ok()
        told.append(points)
    pd.concat(told).to_csv("results.csv", index=False)
    fields = cli("report s.study --json --maximum --given alloy=none").json()
    assert fields["outputs"][0]["maximum"]["x"][1] == "steel"
    assert fields["given"][0]["mean"]["value"] == pytest.approx(0.5)
    write("new.csv", "alloy,load\nSteel,0.5\n")
    assert cli("predict s.study new.csv").ok().out.splitlines()[1].startswith("0.5,steel,1.")
    for declared in ("", "--inputs inputs.csv"):
        fitted = cli(f"fit results.csv --output y --json {declared}").json()
        assert fitted["inputs"] == ["load", "alloy"]
        assert fitted["outputs"][0]["predictor_unexplained"] < 1e-6
