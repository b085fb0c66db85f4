"""Files that an earlier release wrote must keep their meaning."""

import contextlib
import dataclasses
import io
import json
import re
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from data.regenerate import CURVED, OPTIONS, curved_model, pinned
from runs import finish

import gas
from gas._storage.names import RECORDS
from gas._storage.study_store import StudyStore

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "expected-v1.json").read_text())


@pytest.fixture
def copy(tmp_path):
    return lambda name: Path(shutil.copyfile(DATA / name, tmp_path / name))


def assert_pinned(result, name):
    for key, value in pinned(result).items():
        np.testing.assert_allclose(value, EXPECTED[name][key], rtol=1e-9, atol=1e-12, err_msg=key)


def test_a_version_1_analysis_gives_what_it_gave_when_saved():
    result = gas.load(DATA / "analysis-v1.gas")
    assert_pinned(result, "analysis")
    assert "mean of square" in str(result)
    assert result.subspace.bootstrap(10, rng=0).eigenvalue_intervals.shape == (3, 2)


def test_a_finished_version_1_study_gives_its_result_and_is_not_written_to(copy):
    path = copy("finished-v1.study")
    with pytest.warns(gas.AnalysisWarning, match="dropped"):
        assert_pinned(gas.Study(path).result(), "finished")
    assert path.read_bytes() == (DATA / path.name).read_bytes()


def test_a_half_done_version_1_study_asks_for_the_same_runs_and_can_be_finished(copy):
    study = gas.Study(copy("half-done-v1.study"), CURVED, rng=1, **OPTIONS)
    ids, x = study.ask()
    assert {"ids": ids.tolist(), "x": x.tolist()} == EXPECTED["half-done"]
    result = finish(study, curved_model)
    assert (np.abs(result.mean.value - [1.0, 1.4]) < 5 * result.mean.standard_error).all()
    np.testing.assert_allclose(result.surrogate(x), curved_model(x), atol=1e-6)


@pytest.mark.parametrize("name", ["half-done-v1.study", "finished-v1.study"])
def test_stored_rounds_still_generate_their_stored_points(copy, name):
    store = StudyStore(copy(name))
    stored = store.all_points()
    drawn = [x for design, _ in store.rounds for x in design.points(store.plan.inputs)]
    np.testing.assert_allclose(
        np.concatenate(drawn),
        stored,
        rtol=1e-9,
        atol=1e-12,
        err_msg="A design now draws other points than it did, so users' studies can no longer be "
        "finished or read. Restore the old points, or bring in a new format version.",
    )


def test_the_files_can_be_read_without_gas(copy):
    with np.load(DATA / "analysis-v1.gas", allow_pickle=False) as members:
        assert json.loads(members["header.json"])["version"] == 1
        eigenvalues = members["subspace.survey.eigenvalues"]
    assert eigenvalues.tolist() == EXPECTED["analysis"]["eigenvalues"]

    with contextlib.closing(sqlite3.connect(copy("half-done-v1.study"))) as db:
        assert db.execute("PRAGMA application_id").fetchone() == (0x47415373,)
        blocks = db.execute("SELECT x FROM points ORDER BY first_id").fetchall()
        ids, y = db.execute("SELECT ids, y FROM results ORDER BY entry DESC").fetchone()
        (frame,) = db.execute("SELECT npy FROM arrays WHERE name = 'frame'").fetchone()
    x = np.frombuffer(b"".join(block for (block,) in blocks), "<f8").reshape(-1, 3)
    values = curved_model(x[np.frombuffer(ids, "<i8")])
    np.testing.assert_allclose(np.frombuffer(y, "<f8").reshape(-1, 2), values, atol=1e-12)
    assert np.load(io.BytesIO(frame)).shape == (3, 3)


@pytest.mark.parametrize("name", RECORDS)
def test_every_stored_key_is_documented(name):
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")
    (row,) = (line for line in page.splitlines() if line.startswith(f"| `{name}` |"))
    assert set(RECORDS[name].fields) <= set(re.findall(r"`(\w+)`", row))


@pytest.mark.parametrize("name", RECORDS)
def test_every_field_of_a_stored_class_has_a_stored_name(name):
    kind, stored = RECORDS[name]
    assert {field.name for field in dataclasses.fields(kind) if field.init} - {"change"} == set(
        stored.values()
    )
