"""`Study`: asking and telling, reopening, and refusing foreign or damaged files."""

import contextlib
import pickle
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from runs import BUDGET, INPUTS, assert_same, finish, ridge, with_gaps

import gas
from gas._base import files
from gas._base.files import is_study
from gas._study import campaign as _campaign


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.study"


@pytest.fixture
def study(path):
    return gas.Study(path, INPUTS, budget=BUDGET, rng=0)


@pytest.fixture(scope="module")
def expected():
    return gas.analyze(ridge, INPUTS, budget=BUDGET, rng=0)


def execute(path, sql):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute(sql)


def test_results_told_in_any_order_and_in_parts_give_the_result_of_analyze(study, path, expected):
    rng, asked = np.random.default_rng(0), []
    while not study.done:
        ids, x = study.ask()
        part = rng.permutation(len(ids))[: max(len(ids) // 2, 10)]
        gas.Study(path).tell(ids[part], ridge(x[part]))
        asked += ids[part].tolist()
    assert sorted(asked) == list(range(expected.evaluations))
    assert_same(study.result(), expected)
    assert [array.shape for array in study.ask()] == [(0,), (0, 3)]


def test_a_round_may_span_many_blocks_of_the_file(path, expected, monkeypatch):
    monkeypatch.setattr(_campaign, "_BLOCK_NUMBERS", 1)
    study = gas.Study(path, INPUTS, budget=BUDGET, rng=0)
    while not study.done:
        ids, x = gas.Study(path).ask()
        gas.Study(path).tell(ids[-40:], ridge(x[-40:]))
    assert_same(study.result(), expected)


def test_ask_repeats_what_is_outstanding_and_the_repr_counts_it(study):
    ids, x = study.ask()
    study.tell(ids[1], ridge(x[1]))
    study.ask()[1][:] = 0
    np.testing.assert_array_equal(study.ask()[0], np.delete(ids, 1))
    np.testing.assert_array_equal(study.ask()[1], np.delete(x, 1, axis=0))
    assert f"1 run done, {len(ids) - 1} outstanding, budget 300" in repr(study)
    assert (study.names, study.outputs) == (("a", "b", "c"), None)
    with pytest.raises(ValueError, match=f"not finished.* {len(ids) - 1} outstanding"):
        study.result()


@pytest.mark.parametrize(
    "ids, y, message",
    [
        ([1, 9999], [1, 1], "unknown id 9999"),
        ([1, -1], [1, 1], "unknown id -1"),
        ([1, 2.5], [1, 1], "unknown id 2.5"),
        ([1, np.nan], [1, 1], "unknown id nan"),
        ([1, 0], [1, 6], "id 0 has 5.0, and was now told 6.0"),
        ([1, 0], [1, np.nan], "id 0 has 5.0, and was now told nan"),
        ([1, 2, 1], [1, 1, 3], "id 1 has 1.0, and was now told 3.0"),
        ([1, 2], [1], r"shape \(2,\)"),
        ([1, 2], 1, r"shape \(2,\)"),
        ([1, 2], [1j, 1], "real numbers"),
        ([[1, 2]], [1, 1], r"ids must have shape"),
    ],
)
def test_a_mistake_in_tell_changes_nothing(study, path, ids, y, message):
    study.tell(0, 5.0)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        study.tell(ids, y)
    assert path.read_bytes() == before and study.ask()[0][0] == 1


def test_a_mask_is_not_taken_for_ids(study):
    with pytest.raises(TypeError, match="mask"):
        study.tell([True, False], [1, 2])


def test_telling_the_same_values_again_changes_nothing(study, path):
    ids, x = study.ask()
    study.tell(np.tile(ids, 2), np.tile(ridge(x), 2))
    before = path.read_bytes()
    study.tell(ids, ridge(x)[:, None])
    study.tell([], [])
    assert path.read_bytes() == before


def test_a_failure_under_raise_stays_outstanding_and_the_rest_is_kept(study, expected):
    ids, x = study.ask()
    y = ridge(x)
    y[[2, 5]] = np.nan, np.inf
    with pytest.raises(gas.ModelError, match=rf"2 of .*ids 2, 5.*a={float(x[2, 0])!r}.*'drop'"):
        study.tell(ids, y)
    assert study.ask()[0].tolist() == [2, 5]
    assert_same(finish(study), expected)


def test_reopening_with_drop_gets_past_a_failure_for_that_object_only(study, path):
    pickle.loads(pickle.dumps(gas.Study(path, on_failure="drop"))).tell(0, np.nan)
    assert "1 run done (1 dropped)" in repr(study)
    with pytest.raises(gas.ModelError):
        gas.Study(path).tell(1, np.nan)
    study.tell(0, np.nan)
    with pytest.raises(ValueError, match="id 0 has nan"):
        study.tell(0, 1.0)


def test_a_study_remembers_drop_and_warns_as_analyze_does(path):
    gas.Study(path, INPUTS, budget=BUDGET, rng=0, on_failure="drop")
    with pytest.warns(gas.AnalysisWarning, match="may be biased. One failed at a="):
        result = finish(gas.Study(path), with_gaps)
    with pytest.warns(gas.AnalysisWarning):
        model = gas.Model(with_gaps, INPUTS, on_failure="drop")
        assert_same(result, gas.analyze(model, budget=BUDGET, rng=0))


def test_dropped_runs_that_block_the_planner_are_asked_for_again(path, expected):
    study = gas.Study(path, INPUTS, budget=BUDGET, rng=0, on_failure="drop")
    ids, x = study.ask()
    with pytest.raises(gas.ModelError, match="outstanding again"):
        study.tell(ids, np.full(len(ids), np.nan))
    np.testing.assert_array_equal(gas.Study(path).ask()[1], x)
    assert_same(finish(study), expected)


def test_dropped_runs_that_leave_no_mean_are_asked_for_again(path):
    study = gas.Study(path, INPUTS, budget=1000, rng=0, on_failure="drop")
    while not study.done:
        ids, x = study.ask()
        y = ridge(x)
        if len(ids) > 400:  # the sample, of which less than two replicates are left
            y[30:], lost = np.nan, ids[30:]
        study.tell(ids, y)
    with pytest.raises(gas.ModelError, match="outstanding again"):
        study.result()
    np.testing.assert_array_equal(study.ask()[0], lost)
    assert finish(study).subspace.dim == 1


def test_several_outputs_are_told_as_rows_or_by_name(path):
    study = gas.Study(path, INPUTS, budget=BUDGET, rng=0, outputs=["p", "q"], on_failure="drop")
    study.tell(0, [1, 2])
    study.tell([0, 1], {"q": [2, 4], "p": [1, 3]})
    study.tell([1, 2], [[3, 4], [5, np.nan]])
    assert gas.Study(path).outputs == ("p", "q") and "3 runs done (1 dropped)" in repr(study)
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        study.tell([3, 4], [1, 2, 3, 4])


def test_threads_may_share_a_study(study, path, expected):
    def work(share):
        mine = study if share else gas.Study(path)
        while len((asked := mine.ask())[0]):
            ids, x = (array[-30:] if share % 2 else array[:30] for array in asked)
            mine.tell(ids, ridge(x))

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert_same(study.result(), expected)


@pytest.mark.parametrize(
    "given, error, message",
    [
        ({"budget": 301}, ValueError, "budget=300, not budget=301"),
        ({"dim": 1}, ValueError, "dim=None, not dim=1"),
        ({"rng": 5}, ValueError, "another seed"),
        ({"space": "normal"}, ValueError, "normal space"),
        ({"outputs": 2}, ValueError, "outputs=None"),
        ({"inputs": 3}, ValueError, "other inputs"),
        ({"on_failure": "skip"}, ValueError, "on_failure must be"),
        ({"seed": 0}, TypeError, "seed"),
    ],
)
def test_what_is_given_on_reopening_must_match(study, path, given, error, message):
    with pytest.raises(error, match=message):
        gas.Study(path, **given)


def test_the_options_of_a_model_serve_a_study_too(study, path):
    again = gas.Study(path, INPUTS, vectorized=False, batch_size=4, progress=False, space="auto")
    np.testing.assert_array_equal(again.ask()[1], study.ask()[1])


def test_a_missing_file_is_not_created_by_mistake(path):
    with pytest.raises(FileNotFoundError, match="give its inputs"):
        gas.Study(path)
    with pytest.raises(ValueError, match="bounds"):
        gas.Study(path, [(1, 0)])
    assert not is_study(path) and not path.exists()


def test_an_empty_file_becomes_a_study_only_with_inputs(path):
    path.touch()
    with pytest.raises(ValueError, match="empty"):
        gas.Study(path)
    assert path.read_bytes() == b""
    assert "budget 10,000" in repr(gas.Study(path, INPUTS)) and is_study(path)


@pytest.mark.parametrize("kind", ["byte", "table", "database", "analysis"])
def test_a_foreign_file_is_refused_and_left_alone(path, expected, kind):
    if kind == "database":
        execute(path, "CREATE TABLE study (name, value)")
    elif kind == "analysis":
        expected.save(path)
    else:
        path.write_text("\n" if kind == "byte" else "id,y\n0,1.5\n" * 500)
    before = path.read_bytes()
    for inputs in (None, INPUTS):
        with pytest.raises(ValueError, match="not a study"):
            gas.Study(path, inputs)
    assert not is_study(path)
    assert path.read_bytes() == before and len(list(path.parent.iterdir())) == 1


@pytest.mark.parametrize("size", [10, 60, 100, 4096, 10_000, -4096, -1])
def test_a_truncated_file_is_refused_and_left_alone(study, path, size):
    path.write_bytes(cut := path.read_bytes()[:size])
    for inputs in (None, INPUTS):
        with pytest.raises(ValueError, match=r"truncated|only the first bytes"):
            gas.Study(path, inputs)
    assert path.read_bytes() == cut


@pytest.mark.parametrize(
    "sql, message",
    [
        ("PRAGMA user_version = 5", r"version 5.*upgrade"),
        ("DROP TABLE results", "damaged"),
        ("UPDATE study SET value = x'00' WHERE name = 'inputs'", "damaged"),
        ("UPDATE points SET count = 1000", "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_a_clear_error(study, path, sql, message):
    execute(path, sql)
    with pytest.raises(ValueError, match=message):
        gas.Study(path).ask()


@pytest.mark.parametrize(
    "sql",
    ["UPDATE rounds SET seed = '18446744073709551615'", "UPDATE arrays SET name = 'x' || name"],
)
def test_rounds_that_this_version_would_read_differently_are_not_analysed(study, path, sql):
    ids, x = study.ask()
    study.tell(ids, ridge(x))
    execute(path, sql)
    execute(path, "PRAGMA user_version = 2")  # which has no checksums to notice the edit
    with pytest.raises(ValueError, match="version that began it"):
        finish(gas.Study(path))


def test_an_open_study_notices_that_its_file_was_swapped(study, path):
    backup = path.read_bytes()
    study.tell(0, 1.0)
    path.write_bytes(backup)
    assert study.ask()[0][0] == 0
    path.unlink()
    gas.Study(path, INPUTS, budget=BUDGET, rng=1)
    with pytest.raises(ValueError, match="replaced by another study"):
        study.tell(0, 1.0)


def test_a_lock_that_is_never_released_is_an_error(study, path, monkeypatch):
    monkeypatch.setattr(files, "LOCK_SECONDS", 0.01)
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("BEGIN EXCLUSIVE")
        with pytest.raises(TimeoutError, match="locked"):
            study.tell(0, 1.0)


def test_a_series_that_holds_the_ids_in_another_order_is_refused(study):
    pd = pytest.importorskip("pandas")
    ids, x = study.ask()
    y = pd.Series(ridge(x), index=ids)[::-1]
    with pytest.raises(ValueError, match="another order"):
        study.tell(ids, y)
    study.tell(ids[::-1], pd.Series(y.to_numpy()))  # the default index labels nothing
    study.tell(ids, y.loc[ids])


@pytest.mark.parametrize(
    ("stated", "message"),
    [([], r"1 run gave a value too large.* id 5 "), (None, r"marks a failed run.*\(id 5\)")],
)
def test_a_value_too_large_to_square_does_not_end_the_study(study, path, expected, stated, message):
    study = gas.Study(path, failure_values=stated, predictor=expected.predictor is not None)
    ids, x = study.ask()
    with pytest.raises(gas.ModelError, match=message):
        study.tell(ids, np.where(ids == 5, np.finfo(float).max, ridge(x)))
    assert study.ask()[0].tolist() == [5]
    assert_same(finish(study), expected)


def test_a_study_that_another_program_switched_to_a_write_ahead_log_goes_on(path):
    study = gas.Study(path, 3, budget=400, rng=0)
    with contextlib.closing(sqlite3.connect(path)) as other:
        assert other.execute("PRAGMA journal_mode = WAL").fetchone() == ("wal",)
        other.execute("SELECT * FROM study").fetchall()  # an open reader keeps the log alive
        result = finish(study, lambda x: x.sum(axis=1) + 1)
        assert (
            gas.Study(path).result().mean.value == result.mean.value == pytest.approx(1, abs=1e-3)
        )
