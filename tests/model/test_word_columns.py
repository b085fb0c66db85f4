"""Columns of words, as people's tables have them."""

import numpy as np
import pandas as pd
import pytest

import gas
from gas._cli.tables.table import read_table

pytestmark = pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")

INPUTS = {"corner": ["min", "typ", "max"], "u": (0, 1)}


def table(words, effects):
    u = np.random.default_rng(0).random(15 * len(words))
    return pd.DataFrame({"corner": np.repeat(words, 15), "u": u}), np.repeat(effects, 15) + u


def test_a_recurring_word_is_no_summary_label(tmp_path):
    table(["min", "typ", "max"], [0, 3, 30])[0].to_csv(tmp_path / "runs.csv", index=False)
    assert len(read_table(tmp_path / "runs.csv")) == 45


@pytest.mark.parametrize("words", [["min", "typ"], ["min", "max"]])
def test_a_word_without_rows_makes_the_interval_wide(words):
    low, high = gas.analyze_samples(*table(words, [0, 3]), INPUTS, rng=0).mean.interval()
    assert high - low > 1


def test_grades_that_are_mostly_numbers_are_words():
    result = gas.analyze_samples(*table(["304", "316", "316L"], [5, 0, 9]), rng=0)
    assert result.predictor({"corner": "316L", "u": 0.5}) == pytest.approx(9.5, abs=0.01)


def test_named_tuples_and_missing_cells_may_stand_beside_words():
    x, y = table(["min", "typ", "max"], [0, 3, 30])
    x.loc[3, "corner"] = "N/A"
    result = gas.analyze_samples(x, y, INPUTS, rng=0)
    rows = list(x[["u", "corner"]].itertuples(index=False))
    assert result.predictor(rows[-1]) == pytest.approx(y[-1], abs=0.01)
    assert result.predictor(rows[-20:]) == pytest.approx(y[-20:], abs=0.01)
