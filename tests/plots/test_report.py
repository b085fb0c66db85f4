"""The summary as text, HTML and JSON."""

import functools
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from cli_support import cli_fixture  # noqa: F401

import gas
from gas._base.records import unwrap

NAMES = ["<b>", "$x & y$"]


def func(x):
    return np.where(x[:, 0] > 0.95, np.nan, x[:, 0] + 2 * x[:, 1])


@functools.cache
def result():
    model = gas.Model(func, dict.fromkeys(NAMES, (0, 1)), outputs=["<i>"], on_failure="drop")
    with pytest.warns(gas.AnalysisWarning, match="dropped"):
        return gas.analyze(model, budget=150, rng=41)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_summary_leads_with_the_answers():
    labels = [line.split()[0] for line in str(result()).splitlines()]
    assert labels[:8] == ["Answers", "mean", "std", "5%", "drivers", "unexplained", "1", "w1"]


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    result().report(path := tmp_path / "page.html")
    page = Page(html := path.read_text("utf-8"))
    assert not page.tags & {"b", "i", "script", "link"} and "://" not in html
    assert len(page.links) == 7 and all(link.startswith("data:image/png") for link in page.links)
    for words in (*NAMES, "std of <i>", "were dropped", "uniform from 0 to 1", "rng=41"):
        assert words in page.text
    assert f"gas {gas.__version__}" in page.text


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_notebooks_get_tables_in_which_names_stay_text():
    for shown in (result(), result().sobol_indices(), result().std()):
        page = Page(shown._repr_html_())
        assert "table" in page.tags and "<i>" in page.text and not page.tags & {"b", "i"}


def test_a_page_needs_no_matplotlib_and_replaces_no_other_kind_of_file(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result().report(tmp_path / "page")
    assert "Pictures are left out" in (tmp_path / "page").read_text("utf-8")
    result().save(tmp_path / "a.gas")
    with pytest.raises(FileExistsError, match="no HTML page"):
        result().report(tmp_path / "a.gas")


def test_the_stated_seed_repeats_an_unseeded_analysis():
    first = gas.analyze(lambda x: x[:, 0], 2, budget=40, predictor=False)
    again = gas.analyze(lambda x: x[:, 0], 2, budget=40, predictor=False, rng=unwrap(first).rng)
    np.testing.assert_array_equal(first.runs.x, again.runs.x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_the_command_line_gives_the_same_answers(cli):
    result().save("a.gas")
    flags = "report a.gas --quantile 0.5,90% --above '<i>=2' --below -1e-3"
    (fields,) = cli(f"{flags} --json --html a.html").json()["outputs"]
    assert fields["std"]["value"] == result().std().value[0]
    assert fields["sobol"]["total"] == result().sobol_indices().total[:, 0].tolist()
    assert [q["value"] for q in fields["quantiles"]] == [*result().quantile([0.5, 0.9]).value]
    above, below = fields["probabilities"]
    assert above["value"] == result().probability(above=2).value[0] and below["interval"][1] > 0.01
    for text in (cli(flags).ok().out, Page(Path("a.html").read_text("utf-8")).text):
        assert "90% quantile" in text and "P(<i> > 2)" in text and "too near 0" in text
    assert "no output" in cli("report a.gas --above y=1").err
    cli("report a.gas --quantile 95").refused("between 0 and 1", code=2)
