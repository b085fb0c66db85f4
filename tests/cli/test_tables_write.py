"""Written tables are safe to open in a spreadsheet, and are read back exactly."""

import csv
import errno
import io
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gas._cli.tables.table import read_table
from gas._cli.tables.writer import save_csv, write_csv

PROPERTY = settings(derandomize=True, deadline=None, max_examples=60, database=None)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
NAME = st.text("ab1 =+-@'\"#%!,;|\t./θ", min_size=1, max_size=6).map(str.strip).filter(bool)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def written(names, columns):
    stream = io.StringIO()
    write_csv(stream, names, columns)
    return stream.getvalue()


def test_ordinary_tables_are_plain_csv():
    assert written(["id", "k"], [[1, 2], [0.1, 1e-300]]) == "id,k\n1,0.1\n2,1e-300\n"


def test_names_that_look_like_formulas_stay_text_and_come_back(path):
    names = ["=A1", "+x", "-x", "@x", "'=A1", "a-b"]
    save_csv(path, names, np.eye(6))
    header = next(csv.reader(path.read_text().splitlines()))
    assert header == ["'=A1", "'+x", "'-x", "'@x", "''=A1", "a-b"]
    assert read_table(path).names == tuple(names)


def test_only_a_file_with_non_ascii_names_gets_a_byte_order_mark(path):
    save_csv(path, ["θ"], [[1]])
    assert path.read_bytes() == "\ufeffθ\n1\n".encode()
    save_csv(path, ["t"], [[1]])
    assert path.read_bytes() == b"t\n1\n"


def test_a_long_table_comes_back_whole(path):
    x = np.random.default_rng(0).normal(size=(5000, 2))
    save_csv(path, ["a", "b"], x.T)
    np.testing.assert_array_equal(read_table(path).matrix(["a", "b"]), x)


@PROPERTY
@given(st.lists(st.tuples(st.integers(-(2**62), 2**62), FLOATS), min_size=1, max_size=5))
def test_numbers_come_back_bit_for_bit(path, rows):
    ids, y = map(np.array, zip(*rows, strict=True))
    save_csv(path, ["id", "y"], [ids, y])
    table = read_table(path)
    assert table.integers("id").tolist() == ids.tolist()
    assert table.numbers("y").tobytes() == y.tobytes()


@PROPERTY
@given(st.lists(NAME, min_size=1, max_size=4, unique=True))
def test_any_names_come_back(path, names):
    save_csv(path, names, [[index + 0.5] for index in range(len(names))])
    table = read_table(path, names)
    assert table.names == tuple(names)
    assert table.matrix(names).tolist() == [[index + 0.5 for index in range(len(names))]]


@PROPERTY
@given(
    st.lists(st.tuples(FLOATS, FLOATS), min_size=1, max_size=4),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32-le"]),
)
def test_saving_in_another_dialect_changes_no_number(path, rows, marks, newline, encoding):
    text = written(["x", "y"], np.array([*rows, (0.5, 0.5)]).T)
    path.write_bytes(
        text.translate(str.maketrans(",.", marks)).replace("\n", newline).encode(encoding)
    )
    assert read_table(path).matrix(["x", "y"])[:-1].tolist() == list(map(list, rows))


def test_a_failed_write_leaves_the_old_file_and_no_temporary_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    target = tmp_path / "points.csv"
    target.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*points\.csv"):
        save_csv(target, ["x"], [[1.0]])
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("names", "columns", "message"),
    [
        (["a"], [[1], [2]], "1 names and 2 columns"),
        (["a", "a"], [[1], [2]], "used twice"),
        ([" "], [[1]], "empty"),
        (["a", "b"], [[1], [2, 3]], "of one length"),
        (["a"], [[1j]], "real numbers"),
    ],
)
def test_bad_columns_are_refused(names, columns, message):
    with pytest.raises(ValueError, match=message):
        written(names, columns)
