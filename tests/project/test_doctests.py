"""Every example in a docstring prints what it shows. The modules are found by searching."""

import doctest
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROMPT = ">>> "
SOURCES = [path for path in sorted(ROOT.glob("gas/**/*.py")) if PROMPT in path.read_text("utf-8")]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_the_search_finds_examples():
    assert SOURCES


@pytest.mark.parametrize("path", SOURCES, ids=module_name)
def test_docstring_examples_print_what_they_show(path, tmp_path, monkeypatch):
    module = importlib.import_module(module_name(path))
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(module)
    assert failed == 0
    # doctest silently passes over some docstrings, such as those of nested functions.
    assert attempted == path.read_text("utf-8").count(PROMPT)
