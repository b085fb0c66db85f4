"""The manual's code runs, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import gas

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHOWING = [ROOT / "README.md", ROOT / "docs/tutorial.md"]  # what their code prints


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run(page, folder):
    script = folder / "page.py"
    script.write_text("\n".join(blocks(page, "python")), "utf-8")
    command = [sys.executable, "-X", "utf8", script]
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in SHOWING],
    ids=lambda page: page.stem,
)
def test_the_code_on_a_page_runs(page, tmp_path):
    run(page, tmp_path)


@pytest.mark.parametrize("page", SHOWING, ids=lambda page: page.stem)
def test_a_page_shows_what_its_code_prints_and_draws(page, tmp_path):
    # Errors and their bars can move with another processor's rounding. The answers hardly do.
    answer = re.compile(r"^ *(mean|std|5% to 95%|load|height|P\(.*?\))  +([\d.]+)", re.M)
    shown, printed = "".join(blocks(page, "text")), run(page, tmp_path)
    assert re.findall(r"^ *\S+", shown, re.M)[:6] == re.findall(r"^ *\S+", printed, re.M)[:6]
    for (label, value), found in zip(answer.findall(shown), answer.findall(printed), strict=True):
        assert (found[0], float(found[1])) == (label, pytest.approx(float(value), rel=0.15))
    if page == PAGES[0]:  # its model is fitted exactly, so every word and number is checked
        number = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")
        assert number.sub("#", printed).split() == number.sub("#", shown).split()
        values = [[float(v.replace(",", "")) for v in number.findall(t)] for t in (shown, printed)]
        assert values[1] == pytest.approx(values[0], rel=0.2)
    (picture,) = tmp_path.glob("*.png")
    assert f"figures/{picture.name})" in page.read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = PAGES[0].read_text("utf-8"), (ROOT / "docs/api.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == ["index.md"]
    assert [name for name in gas.__all__ if f":: {name}" not in reference] == []


def test_public_submodules_are_reached_from_the_package_alone():
    code = "import gas; gas.examples.ebola; gas.plots.spectrum; assert not hasattr(gas, 'other')"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {gas.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
