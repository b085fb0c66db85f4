"""The manual's code runs, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import gas

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    # The walk-through of an external program has a test of its own.
    [page for page in PAGES[1:] if blocks(page, "python") and page.stem != "external-program"],
    ids=lambda page: page.stem,
)
def test_the_code_on_a_page_runs(page, tmp_path):
    run(page, tmp_path)


def test_the_readme_shows_what_its_example_prints(tmp_path):
    number = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")
    shown, printed = blocks(PAGES[0], "text")[0], run(PAGES[0], tmp_path)
    assert number.sub("#", printed).split() == number.sub("#", shown).split()
    values = [[float(v.replace(",", "")) for v in number.findall(t)] for t in (shown, printed)]
    assert values[1] == pytest.approx(values[0], rel=0.2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = PAGES[0].read_text("utf-8"), (ROOT / "docs/api.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in gas.__all__ if name not in reference] == []


def test_public_submodules_are_reached_from_the_package_alone():
    code = "import gas; gas.examples.ebola; gas.plots.spectrum; assert not hasattr(gas, 'other')"
    subprocess.run([sys.executable, "-c", code], check=True)
