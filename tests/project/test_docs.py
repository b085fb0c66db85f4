"""The manual's code runs and prints what the pages show, and its links lead somewhere."""

import re
import runpy
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest
from matplotlib import pyplot

import gas

ROOT = Path(__file__).parents[2]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"  # these show their output
PARALLEL = ROOT / "docs/parallel.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]

NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
# A number that is not part of a name, with the standard error and interval that may follow it.
FIGURE = re.compile(
    rf"(?<![\w.])(?P<value>{NUMBER})(?: ± (?P<error>{NUMBER}))?"
    rf"(?: +\((?:95%: )?(?P<low>{NUMBER}) to (?P<high>{NUMBER})\))?"
)
# Another processor's rounding can change a fit slightly, and estimates of errors the most.
TOLERANCE, ERROR_TOLERANCE = 0.01, 0.25


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def write_script(page, folder):
    script = folder / "page.py"
    script.write_text("\n".join(blocks(page, "python")), "utf-8")
    return script


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A function that runs a page's code in `tmp_path`, in this process, and returns its output."""

    def run_page(page):
        runpy.run_path(write_script(page, tmp_path), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run_page
    pyplot.close("all")


def figures_agree(shown, printed, is_error):
    """Whether two matches of `FIGURE` agree. `is_error` says that the value estimates an error.

    A value with an interval must lie in the interval shown. Any other value must agree to
    `TOLERANCE`, and errors and the widths of intervals to `ERROR_TOLERANCE`. A fraction may also
    be off by one in its last digit.
    """
    old, new = (
        {key: float(text.replace(",", "")) for key, text in figure.groupdict().items() if text}
        for figure in (shown, printed)
    )
    if old.keys() != new.keys():
        return False
    exponent = Decimal(shown["value"].replace(",", "")).as_tuple().exponent
    is_count = exponent == 0 and not shown.string.startswith("%", shown.end())
    last_digit = 0.0 if is_count else 1.001 * 10.0**exponent
    if "low" not in old:
        tolerance = ERROR_TOLERANCE if is_error else TOLERANCE
        return new["value"] == pytest.approx(old["value"], rel=tolerance, abs=last_digit)
    width = pytest.approx(old["high"] - old["low"], rel=ERROR_TOLERANCE, abs=last_digit)
    return (
        old["low"] <= new["value"] <= old["high"]
        and new["low"] <= old["value"] <= new["high"]
        and new["high"] - new["low"] == width
        and new.get("error", 0) == pytest.approx(old.get("error", 0), rel=ERROR_TOLERANCE)
    )


def lines_agree(shown, printed):
    """Whether two lines have the same words, and figures that agree."""
    if FIGURE.sub("#", shown).split() != FIGURE.sub("#", printed).split():
        return False
    is_error = shown.lstrip().startswith(("unexplained", "adding"))
    pairs = zip(FIGURE.finditer(shown), FIGURE.finditer(printed), strict=True)
    return all(figures_agree(old, new, is_error) for old, new in pairs)


@pytest.mark.parametrize(
    ("shown", "close", "wrong"),
    [
        (
            "3.22 ± 0.01  (95%: 3.2 to 3.24)",
            "3.23 ± 0.011  (95%: 3.21 to 3.25)",
            "3.25 ± 0.01  (95%: 3.23 to 3.27)",
        ),
        (
            "3.22 ± 0.01  (95%: 3.2 to 3.24)",
            "3.22 ± 0.009  (95%: 3.2 to 3.24)",
            "3.22 ± 0.02  (95%: 3.2 to 3.24)",
        ),
        ("a  0.680 (0.660 to 0.700)", "a  0.690 (0.668 to 0.712)", "a  0.680 (0.640 to 0.720)"),
        ("load 68%, bolts 4.3%", "load 69%, bolts 4.2%", "load 70%, bolts 4.3%"),
        ("w1  +0.84 load", "w1  +0.85 load", "w1  +0.84 gap"),
        ("Hermite, degree 3", "Hermite, degree 3", "Hermite, degree 4"),
        ("unexplained  0.69%", "unexplained  0.8%", "unexplained  1.4%"),
    ],
)
def test_the_comparison_allows_small_changes_only(shown, close, wrong):
    assert lines_agree(shown, close)
    assert not lines_agree(shown, wrong)


@pytest.mark.parametrize(
    "page", [README, pytest.param(TUTORIAL, marks=pytest.mark.slow)], ids=lambda page: page.stem
)
def test_a_page_shows_what_its_code_prints_and_draws(page, run, tmp_path):
    shown, printed = "".join(blocks(page, "text")), run(page)
    advice = f"{page.name} is out of date. Its code prints:\n{printed}"
    assert shown.count("\n") == printed.count("\n"), advice
    lines = zip(shown.splitlines(), printed.splitlines(), strict=True)
    assert [old for old, new in lines if not lines_agree(old, new)] == [], advice
    (picture,) = tmp_path.glob("*.png")
    assert f"figures/{picture.name})" in page.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no low-dimensional subspace")  # as for Ishigami's function
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in (README, TUTORIAL, PARALLEL)],
    ids=lambda page: page.stem,
)
def test_the_code_on_a_page_runs(page, run):
    run(page)


@pytest.mark.slow
def test_the_code_that_starts_workers_runs_as_a_script(tmp_path):
    # How a function reaches a worker depends on the main module, so this needs a real one.
    command = [sys.executable, "-X", "utf8", write_script(PARALLEL, tmp_path)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = README.read_text("utf-8"), (ROOT / "docs/api.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == ["index.md"]
    listed = re.findall(r":: (?:gas\.)?(\w+)", reference)
    assert [name for name in gas.__all__ if name not in listed] == []


def test_public_submodules_are_reached_from_the_package_alone():
    code = "import gas; gas.examples.ebola; gas.plots.spectrum; assert not hasattr(gas, 'other')"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {gas.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
