"""A study whose bytes have changed on disk never gives other numbers, and loses few runs."""

import contextlib
import shutil
import sqlite3
import warnings
from pathlib import Path

import numpy as np
import pytest
from runs import INPUTS, Recorded, assert_same, finish, ridge

import gas
from gas._storage import checksums

DISCRETE = INPUTS | {"c": [2.0, 3.0]}


def finished_study(path, inputs=INPUTS):
    return finish(gas.Study(path, inputs, budget=60, rng=0, predictor=False))


def flip(path, table, column, row, byte):
    """Change one bit in a blob, as a failing disk would."""
    with (
        contextlib.closing(sqlite3.connect(path)) as db,
        db,
        db.blobopen(table, column, row) as blob,
    ):
        blob[byte] ^= 8


@pytest.mark.parametrize("column", ["y", "ids"])
def test_a_damaged_result_is_named_and_only_that_run_is_made_again(tmp_path, column):
    expected = finished_study(path := tmp_path / "runs")
    flip(path, "results", column, 1, 8 * 2 + (6 if column == "y" else 0))
    damaged = path.read_bytes()
    with pytest.raises(ValueError, match=r"1 outstanding \(damaged results for id 2\)"):
        gas.Study(path).result()
    assert path.read_bytes() == damaged
    model = Recorded()
    with pytest.warns(gas.AnalysisWarning, match="damaged results for id 2"):
        result = gas.analyze(model, INPUTS, budget=60, checkpoint=path, predictor=False)
    assert list(model.points) == [tuple(expected.runs.x[2])]
    assert_same(result, expected)
    assert_same(gas.Study(path, predictor=False).result(), expected)


def test_a_damaged_result_of_the_open_round_is_asked_for_again(tmp_path):
    study = gas.Study(path := tmp_path / "runs", INPUTS, budget=60, rng=0)
    ids, x = study.ask()
    study.tell(ids[:3], ridge(x[:3]))
    flip(path, "results", "y", 1, 9)
    with pytest.warns(gas.AnalysisWarning, match="damaged results for id 1"):
        assert gas.Study(path).ask()[0].tolist() == [1, *ids[3:]]


@pytest.mark.parametrize("inputs", [INPUTS, DISCRETE])
def test_damaged_points_are_generated_again(tmp_path, inputs):
    expected = finished_study(path := tmp_path / "runs", inputs)
    flip(path, "points", "x", 0, 6)
    np.testing.assert_array_equal(gas.Study(path, predictor=False).result().runs.x, expected.runs.x)


def test_a_damaged_analysis_is_computed_again(tmp_path):
    expected = finished_study(path := tmp_path / "runs")
    flip(path, "analysis", "archive", 1, 90)
    with pytest.warns(gas.AnalysisWarning, match="computed again"):
        assert_same(gas.Study(path, predictor=False).result(), expected)


def test_an_old_study_gains_checksums_with_its_first_change(tmp_path):
    source = Path(__file__).parents[1] / "data" / "v2" / "box-sample.study"
    study = gas.Study(path := shutil.copyfile(source, tmp_path / "old"))
    study.tell(study.ask()[0][0], 1.0)
    flip(path, "results", "y", 1, 5)
    assert "damaged results for id 0" in repr(gas.Study(path))


def test_the_checksums_are_those_that_the_manual_defines():
    assert checksums._checksum("study", ("1234", 56789)) == (0xCBF43926).to_bytes(4, "little")
    ids, y = np.array([7], "<i8"), np.array([1.5, -2.0], "<f8")
    words = [2**64 - 1 - 7, *map(int, y.view("<u8"))]
    total = sum((2 * j + 1) * (word ^ word >> 32) for j, word in enumerate(words)) % 2**64
    stored = checksums._checksum("results", (1, ids.tobytes(), y.tobytes()))
    assert stored == total.to_bytes(8, "little")


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [1, 9])
def test_a_bit_flipped_anywhere_is_an_error_or_does_no_harm(tmp_path, rounds):
    expected = finished_study(tmp_path / "whole")
    study = gas.Study(path := tmp_path / "runs", INPUTS, budget=60, rng=0, predictor=False)
    for _ in range(rounds):
        ids, x = study.ask()
        study.tell(ids, ridge(x))
    whole, rng, refused = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0), 0
    places = rng.choice(np.flatnonzero(whole), 150, replace=False)
    for at in places:
        changed = whole.copy()
        changed[at] ^= 1 << rng.integers(8)
        path.write_bytes(changed)
        try:
            with warnings.catch_warnings(action="ignore", category=gas.AnalysisWarning):
                result = finish(gas.Study(path, predictor=False))
        except ValueError:
            refused += 1
            continue
        assert_same(result, expected)
        np.testing.assert_array_equal(result.runs.x, expected.runs.x)
        np.testing.assert_array_equal(result.runs.y, expected.runs.y)
    assert 0 < refused < len(places)
