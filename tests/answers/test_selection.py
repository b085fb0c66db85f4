"""A curve beside scalars: fitting, showing and selecting them apart."""

import re
from pathlib import Path

import numpy as np
import pytest
from cli_support import cli_fixture  # noqa: F401

import gas
from gas._base.curves import output_groups

TIMES = np.arange(0, 1200, 60)
OUTPUTS = [*(f"V_{t}s" for t in TIMES), "capacity", "cells"]


def cell(x):
    """A voltage that is smooth at first and has a sharp knee later."""
    charge = 1 - TIMES / 1100 / x[:, :1]
    volts = 3 + charge * x[:, 1:2] - x[:, 2:] ** 2 / 5 - 2 * np.maximum(0.2 - charge, 0)
    return np.c_[volts, x[:, 0] * x[:, 2], 0 * x[:, 0] + 4]


MODEL = gas.Model(cell, [(0.8, 1.2)] * 3, outputs=OUTPUTS)


@pytest.fixture(scope="module")
def result():
    with pytest.warns(gas.AnalysisWarning, match="all 3 directions matter"):
        return gas.analyze(MODEL, budget=100, rng=0)


def test_curves_are_found_by_their_names():
    names = ("mass", *(f"{q}_{t / 2}" for t in range(20) for q in "TV"), "p1", "p2")
    assert [group[:3].tolist() for group in output_groups(names)] == [
        [0, 41, 42],
        [1, 3, 5],
        [2, 4, 6],
    ]
    assert len(output_groups(tuple(f"T_{i}_{j}" for i in range(20) for j in range(20)))) == 1


def test_quiet_points_and_scalars_do_not_suffer_from_the_knee(result):
    y = MODEL(x := MODEL.sample(2000, rng=1))
    errors = np.mean((result.predictor(x) - y)[:, :-1] ** 2, axis=0) / y[:, :-1].var(axis=0)
    assert errors[:5].max() < 1e-3 * errors[15:19].max() and errors[-1] < 1e-12


@pytest.mark.slow
def test_the_summary_and_the_plots_keep_them_apart(result, tmp_path):
    text = str(result)
    assert (
        "mean of capacity" in text and "20, from V_0s to V_1140s" in text and "V_60s " not in text
    )
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    np.testing.assert_array_equal(gas.plots.curve(result).lines[-1].get_xdata(), TIMES)
    plt.close("all")


@pytest.mark.slow
def test_a_report_leads_with_its_title_and_answers(result, tmp_path):
    part = result.select("capacity")
    answers = [part.probability(below=0.8), part.given({"x1": 1.1})]
    part.report(tmp_path / "r.html", title="Cell <A>", answers=answers)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert re.search(r"<h1>Cell &lt;A&gt;</h1>.{0,300}P\(output &lt; 0.8\)", page, re.S)
    assert page.index("Given that x1") < page.index("Answers from") < page.index("active direction")
    with pytest.raises(TypeError, match="answers must hold"):
        part.report(tmp_path / "r.html", answers=[0.5])


@pytest.mark.parametrize(
    "wanted, positions",
    [("capacity", 20), ("V_60s", 1), ("cells", 21), ("V_1??s", [2, 3]), (["cells", 0], [21, 0])],
)
def test_a_selection_gives_the_same_numbers(result, wanted, positions, tmp_path):
    result.select(wanted).save(tmp_path / "a.gas")
    part, x = gas.load(tmp_path / "a.gas"), MODEL.sample(5, rng=0)
    for ask in (
        lambda r: r.predictor(x),
        lambda r: r.predictor.interval(x)[0],
        lambda r: r.surrogate(x),
        lambda r: r.mean.interval()[1],
        lambda r: r.runs.y,
    ):
        np.testing.assert_allclose(ask(part), ask(result)[..., positions], rtol=1e-9, strict=True)
    np.testing.assert_allclose(part.std().value, result.std().value[positions], rtol=0.01)


def test_limits_may_name_some_outputs(result):
    answer = result.probability(below={"capacity": 1, "V_0s": 3.8})
    assert answer.value.shape == (2,) and str(answer).startswith("P(V_0s < 3.8)")
    with pytest.raises(ValueError, match="'I_\\*' matches none"):
        result.select("I_*")


@pytest.mark.slow
def test_the_command_line_selects_and_titles(result, cli):
    result.save("a.gas")
    fields = cli("report a.gas --select cap* --below 0.9 --json --html r.html --title Cell").json()
    assert [output["name"] for output in fields["outputs"]] == ["capacity"]
    assert "<h1>Cell</h1>" in Path("r.html").read_text("utf-8")


def test_a_curve_that_ends_early_gets_brief_advice():
    model = gas.Model(
        lambda x: np.where(cell(x) < 2.9, np.nan, cell(x)), [(0.8, 1.2)] * 3, outputs=OUTPUTS
    )
    with pytest.raises(gas.ModelError, match="continue a curve that ends early") as caught:
        model([[0.8, 1, 1]])
    assert len(str(caught.value)) < 300 and "drop" not in str(caught.value)
    assert "1 of 1" not in str(caught.value) and caught.value.point.tolist() == [0.8, 1, 1]
