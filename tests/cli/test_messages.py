"""Messages name an option as a keyword in Python, and as a flag on the command line."""

import pickle
import re
from pathlib import Path

import pytest

import gas
from gas._base.errors import Diagnostic, Message, Option
from gas._cli.output import console


@pytest.mark.parametrize(
    ("option", "keyword", "flag"),
    [
        (Option("vectorized", False), "vectorized=False", "--per-point"),
        (Option("on_failure", "drop"), "on_failure='drop'", "--on-failure drop"),
        (Option("outputs"), "outputs=", "--outputs"),
        (Option("outputs", ("a", "b")), "outputs=('a', 'b')", "--outputs a,b"),
        (Option("dim", None), "dim=None", "an unset --dim"),
        (Option("load", python="gas.load"), "gas.load", "gas report"),
    ],
)
def test_an_option_survives_pickling_and_embedding(option, keyword, flag):
    inner = pickle.loads(pickle.dumps(gas.ModelError(Message("use ", option))))
    outer = ValueError(Message("runs.csv: ", inner, "."))
    assert str(outer) == f"runs.csv: use {keyword}."
    assert console.describe(outer) == f"runs.csv: use {flag}."


def test_the_users_own_text_is_not_rewritten():
    def model(x):
        raise RuntimeError("solver failed with rng=3 and vectorized=False")

    with pytest.raises(gas.ModelError) as caught:
        gas.Model(model, 1)([[0.0]])
    text = console.describe(caught.value)
    assert "solver failed with rng=3 and vectorized=False" in text
    assert "--on-failure drop" in text


def test_the_command_line_can_spell_every_option():
    sources = "".join(path.read_text("utf-8") for path in Path(gas.__file__).parent.rglob("*.py"))
    names = set(re.findall(r'\b(?:Option|_other)\(\s*"(\w+)"', sources))
    assert names == set(console._SPELLINGS)


@pytest.mark.parametrize("code", ["dependent_columns", "related_rows"])
def test_a_stored_diagnostic_gets_advice_on_flags_by_its_code(code):
    with pytest.warns(gas.AnalysisWarning, match="any wording.*--exclude"):
        console.warn_of([Diagnostic(code, "any wording")])
