"""Workbooks as programs write them: formulas that were never calculated, and hidden rows."""

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from cli_support import cli_fixture  # noqa: F401

import gas
from gas._cli.tables.inputs import read_inputs
from gas._cli.tables.table import read_table


def with_openpyxl(path, rows, other=()):
    book = openpyxl.Workbook()
    for sheet, content in ((book.active, rows), (book.create_sheet("Other"), other)):
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


def with_xlsxwriter(path, rows, other=()):
    with xlsxwriter.Workbook(path) as book:
        for name, content in (("Sheet", rows), ("Other", other)):
            sheet = book.add_worksheet(name)
            for i, row in enumerate(content):
                sheet.write_row(i, 0, row)
    return path


@pytest.fixture(params=[with_openpyxl, with_xlsxwriter])
def book(request, tmp_path):
    return lambda *sheets: request.param(tmp_path / "book.xlsx", *sheets)


def test_tell_records_no_uncalculated_formula(cli, book):
    study = gas.Study("s.study", {"a": (0, 1), "b": (1, 3)}, budget=100, rng=0)
    ids, x = study.ask()
    rows = [
        [int(i), *point, f"=B{n}+C{n}"] for n, (i, point) in enumerate(zip(ids, x, strict=True), 2)
    ]
    path = book([["id", "a", "b", "y"], *rows])
    cli(f"tell s.study {path}").refused("line 2", "'y'", "never calculated")
    np.testing.assert_array_equal(study.ask()[0], ids)


def test_a_formula_is_found_at_the_end_of_a_long_sheet(book):
    table = read_table(book([["a", "y"], *([i, i / 7] for i in range(6000)), [1, "=A2"]]))
    with pytest.raises(ValueError, match="line 6002: column 'y' holds a formula that was never"):
        table.numbers("y", allow_missing=True)


def test_formulas_in_other_columns_and_sheets_do_no_harm(book):
    path = book([["a", "twice", "y"], [1, "=2*A2", 0], [2, "=2*A3", 0]], [["=1+1"]])
    assert read_table(path, ["a", "y"]).matrix(["a", "y"]).tolist() == [[1, 0], [2, 0]]


def test_a_calculated_formula_may_be_zero(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["a", 0, 2])
        sheet.write(0, 1, "y")
        for row, value in ((1, 0), (2, 4)):
            sheet.write_formula(row, 1, f"=2*A{row + 1}", None, value)
    assert read_table(tmp_path / "book.xlsx").numbers("y").tolist() == [0, 4]


def test_an_inputs_file_refuses_an_uncalculated_parameter_only(book):
    header = ["name", "low", "high", "notes"]
    assert read_inputs(book([header, ["a", 1, 2, "=1+1"]])) == {"a": (1, 2)}
    with pytest.raises(ValueError, match=r"line 2: input 'a'.*never calculated"):
        read_inputs(book([header, ["a", "=-1", 2]]))


def test_numeric_headings_and_cells_keep_their_spelling(book):
    path = book([["a", 0.5, 1.234, 2], [1, 1.234, 0.5, 3], [2, 2.345, 1.5, 4]])
    table = read_table(path, ["a", "0.5"], decimal=",")
    assert table.names == ("a", "0.5", "1.234", "2")
    assert table.matrix(["0.5", "1.234"]).tolist() == [[1.234, 0.5], [2.345, 1.5]]


def test_hidden_rows_are_read_with_a_warning(tmp_path):
    book = openpyxl.load_workbook(with_openpyxl(tmp_path / "b.xlsx", [["y"], [1], [2], [3]]))
    book.active.row_dimensions[3].hidden = book.active.row_dimensions[9].hidden = True
    book.save(tmp_path / "b.xlsx")
    with pytest.warns(UserWarning, match=r"1 hidden row \(3\)"):
        assert read_table(tmp_path / "b.xlsx").numbers("y").tolist() == [1, 2, 3]


def test_a_wrong_name_for_the_only_sheet_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["y"]), book.active.append([1])
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(ValueError, match="no sheet is named 'Runs'"):
        read_table(tmp_path / "b.xlsx", sheet="Runs")
