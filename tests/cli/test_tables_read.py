"""The table reader takes files as people save them, and refuses what it could misread."""

import io
import re
import warnings
import zipfile

import numpy as np
import pytest

from gas._cli.tables.table import read_table

NAMES = ["id", "x", "y"]
VALUES = [[1, 0.25, -1500], [2, 3.5, 0.125]]
PLAIN = "id,x,y\n1,0.25,-1500\n2,3.5,0.125\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *args, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, *args, **options)

    return read


LAYOUTS = {
    "plain": PLAIN,
    "mixed line ends": "id,x,y\r\n1,0.25,-1500\r2,3.5,0.125",
    "doubled carriage returns": PLAIN.replace("\n", "\r\r\n") + "\x1a",
    "semicolons and decimal commas": "id;x;y\n1;0,25;-1500\n2;3,5;0,125\n",
    "tabs and decimal commas": "id\tx\ty\n1\t0,25\t-1500\n2\t3,5\t0,125\n",
    "spaces and decimal commas": "id x y\n1 0,25 -1500\n2 3,5 0,125\n",
    "quoted decimal commas": 'id,x,y\n1,"0,25",-1500\n2,"3,5","0,125"\n',
    "aligned": "  id      x       y\n   1   0.25   -1500\n   2    3.5   0.125\n",
    "aligned by tabs": "id\tx\t\ty\n1\t0.25\t-1500\n2\t3.5\t\t0.125\n",
    "aligned with a spaced name": "id  x  case no  y\n1  0.25  7 -1500\n2  3.5  8  0.125\n",
    "padded commas": "id,\tx, y\n1,\t0.25 , -1500\n2,\t3.5 , 0.125\n",
    "commas in names and numbers": "id;x;y;a, m;b, kg\n1;0,25;-1500;0,5;1,5\n2;3,5;0,125;0,5;2,5\n",
    "settings above semicolons": "Solver, 5\n" * 5 + PLAIN.replace(",", ";"),
    "another code page in a note": b"id,x,y,note\n1,0.25,-1500,f\x81r\n2,3.5,0.125,ok\n",
    "sep line": "sep=:\n" + PLAIN.replace(",", ":"),
    "all quoted": '"id","x","y"\n"1","0.25","-1500"\n"2" , "3.5","0.125"\n',
    "single and curly quotes": "'id' “x” 'y' 'a b'\n1 0.25 -1500 0\n2 3.5 0.125 0\n",
    "letter case": PLAIN.upper(),
    "comments": "# made by me, today\nid,x,y\n% a, b\n1,0.25,-1500 # slow\n#9,9,9\n2,3.5,0.125\n",
    "savetxt": "# my runs\n# id x y\n1.0e+00 2.5e-01 -1.5e+03\n2.0e+00 3.5e+00 1.25e-01\n",
    "savetxt with commas": "# " + PLAIN,
    "old header in a comment": "# y,x,id\n" + PLAIN,
    "blank rows": "\n\nid,x,y\n,,\n1,0.25,-1500\n  \n2,3.5,0.125\n,,\n",
    "title": 'Wing study, 12" chord\n' + PLAIN,
    "title with an open quote": '"Wing study\n' + PLAIN,
    "padded title and settings": "Wing study,,\nseed,42,\n,,\n" + PLAIN,
    "title as wide as the table": "Results for y\n\n" + PLAIN.replace(",", " "),
    "units": PLAIN.replace("y\n", "y\n-,[m],(kg/s)\n"),
    "dashes for units": PLAIN.replace("y\n", "y\n-,-,-\n"),
    "reordered with text": 'y,note,id,x\n-1500,"a, ""b""\nc",1,0.25\n0.125,run 12 34,2,3.5\n',
    "tabs with spaced text": "id\tx\ty\tn\n1\t0.25\t-1500\tok\n2\t3.5\t0.125\trun 123456\n",
    "trailing delimiters": PLAIN.replace("\n", ",\n"),
    "trailing delimiters in rows": "id,x,y\n1,0.25,-1500,\n2,3.5,0.125,,\n",
    "note beside the table": "id,x,y,\n1,0.25,-1500,check\n2,3.5,0.125,\n",
    "pandas index": ",id,x,y\n0,1,0.25,-1500\n1,2,3.5,0.125\n",
    "typography": "id,x\xa0,y\n1,\xa00.25,\u22121\u202f500\n2,\uff13\uff0e\uff15,0.125\n",
    "joined files": "\ufeffid,x,y\n1,0.25,-1500\n\ufeffid,x,y\n2,3.5,0.125\n",
    "markdown": "```\n| id | x | y |\n|---|-|--:|\n| 1 | 0.25 | -1500 |\n| 2 | 3.5 | 0.125 |\n```",
}


@pytest.mark.parametrize("expected", [NAMES, ["y"], []], ids=["all", "one", "none"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_table(read, layout, expected):
    table = read(LAYOUTS[layout], expected)
    assert table.matrix(NAMES).tolist() == VALUES
    assert table.integers("id").tolist() == [1, 2]


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_recognised_with_or_without_a_byte_order_mark(read, encoding, mark):
    assert read(f"{mark}θ,長さ\n1,2\n".encode(encoding)).names == ("θ", "長さ")


@pytest.mark.parametrize(
    ("name", "page"),
    [("Länge", "cp1252"), ("délka ř", "cp1250"), ("сила", "cp1251"), ("表", "cp932")],
)
def test_the_caller_states_the_code_page_of_a_file_that_is_not_unicode(read, name, page):
    data = f"{name};y\n1;2\n".encode(page)
    with warnings.catch_warnings(action="error"):
        assert read(data, encoding=page).names == (name, "y")
        for unicode in ("utf-8", "utf-16"):
            assert read(f"{name};y\n1;2\n".encode(unicode), encoding=page).names == (name, "y")


@pytest.mark.parametrize(
    "header", ["σ_y\tσ_y2\ty", "Δp\tθ\t長さ", "a\tµ\tT °C", "\x1b[32ma\x1b[0m\tb\tcd"]
)
def test_valid_utf_8_is_never_taken_for_another_encoding(read, header):
    assert read(f"{header}\n-0.1\t0.12358\t-2\n").names == tuple(header.split("\t"))


def test_an_assumed_code_page_warns_only_if_a_name_depends_on_it(read):
    with pytest.warns(UserWarning, match="Windows-1252.*'Länge'"):
        assert read("Länge,y\n1,2\n".encode("cp1252")).names == ("Länge", "y")
    with warnings.catch_warnings(action="error"):
        assert read(b"y,note\n1,caf\xe9\n").text("note") == ["café"]
        assert read("Länge,y\n1,2\n".encode("cp1252"), ["Länge"]).names == ("Länge", "y")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.0D+03", "2.5d-1", "1.0-100", "-.5+101", "+3."], [1e3, 0.25, 1e-100, -0.5e101, 3]),
        (["1,234", "0,5", "1,5E-3"], [1.234, 0.5, 0.0015]),
        (["1,234", "1,234.5", "1,234,567"], [1234, 1234.5, 1234567]),
        (["1.234", "1.234,5", "0,5"], [1234, 1234.5, 0.5]),
        (["1.234", "987"], [1.234, 987]),
        (["1 234,5", "1'234.5", "0.5", "0,25"], [1234.5, 1234.5, 0.5, 0.25]),
    ],
)
def test_numbers_are_read_in_the_convention_that_the_column_shows(read, cells, values):
    assert read("n;y\n" + "".join(f"1;{cell}\n" for cell in cells)).numbers("y").tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ("x;y\n0,5;1,234\n", {}, 1.234),
        ('x,y\n0.5,"1,234"\n', {}, 1234),
        ("x;y\n1;1,234\n", {"decimal": ","}, 1.234),
        ("x;y\n1;1,234\n", {"decimal": "."}, 1234),
        ("x;y\n1;1.234\n", {"decimal": ","}, 1234),
        ("y\n1,5\n", {}, 1.5),
        ("x y\n1 234\n", {}, 234),
    ],
)
def test_the_rest_of_the_file_or_the_caller_resolves_an_ambiguous_number(
    read, content, options, value
):
    assert read(content, **options).numbers("y").tolist() == [value]


@pytest.mark.parametrize(
    "marker", ["", "NaN", "-nan(ind)", "NA", "#N/A", "#DIV/0!", "-inf", "1.#INF", "*****", "####"]
)
def test_missing_values_are_nan_on_request_and_errors_otherwise(read, marker):
    table = read(f"y,id\n1.5,1\n\n{marker},2\n")
    np.testing.assert_array_equal(table.numbers("y", allow_missing=True), [1.5, np.nan])
    with pytest.raises(ValueError, match=r"runs\.csv, line 4: column 'y'"):
        table.numbers("y")


@pytest.mark.parametrize("cell", ["failed", "1.2.3", "1_000", "5%", "3 kg", "(2)", "1-2", "0x10"])
def test_garbage_is_never_taken_for_a_missing_value(read, cell):
    with pytest.raises(ValueError, match=f"line 2: in column 'y', '{re.escape(cell)}' is not a"):
        read(f"id,y\n1,{cell}\n2,3\n").numbers("y", allow_missing=True)


def test_ids_are_exact_beyond_the_precision_of_floats(read):
    table = read("id\n9007199254740993\n9007199254740995.0\n-7\n1.2e1\n")
    assert table.integers("id").tolist() == [2**53 + 1, 2**53 + 3, -7, 12]


@pytest.mark.parametrize("cell", ["1.5", "", "NaN", "inf", "1e19", "1e999999999", "9" * 5000])
def test_an_id_must_be_a_whole_number(read, cell):
    with pytest.raises(ValueError, match="line 3: column 'id' needs a whole number"):
        read(f"id,y\n1,2\n{cell},3\n").integers("id")


def test_rows_keep_their_line_numbers(read):
    table = read('Title\r\nid,note\r\n1,"two\r\nlines"\r\n\r\n# skip\r\n2,b\r\n')
    assert len(table) == 2
    assert table.lines.tolist() == [3, 7]
    assert str(table.error(1, "unknown id")).endswith("runs.csv, line 7: unknown id")


def test_numeric_names_skip_indices_and_text_but_not_a_column_with_a_typo(read):
    table = read(",Unnamed: 0,case,x,y,empty\n0,0,a,1,NA,\n1,1,b,2x,NA,\n2,2,3,3,1,\n")
    assert table.names == ("case", "x", "y", "empty")
    assert table.numeric_names == ("x", "y")


def test_an_exact_name_wins_over_one_in_another_case(read):
    table = read("t,T,Lift  Force\n1,2,3\n")
    assert table.matrix(["T", "t", "lift force"]).tolist() == [[2, 1, 3]]
    assert table.heading("lift force") == "Lift  Force"


def test_one_column_never_matches_two_names(read):
    assert "t" not in read("T,y\n1,2\n", ["t", "T"])
    with pytest.raises(ValueError, match="'t' and 'T' both match"):
        read("T,y\n1,2\n").matrix(["t", "T"])


def test_expected_names_find_a_header_that_would_otherwise_be_ambiguous(read):
    assert read("0,1,y\n5,6,7\n", ["y"]).names == ("0", "1", "y")
    assert read("Wing study\nx y\n1 2\n", ["y"]).names == ("x", "y")
    assert read("author,me\nseed,42\nx,y\n1,2\n", ["y"]).names == ("x", "y")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("x,y\n", "line 1: the header has no rows"),
        ("1,2\n3,4\n", "line 1: no header"),
        ("1,failed\n3,4\n", "line 1: no header"),
        ("Wing study\nx y\n1 2\n", "line 1: either this or line 2"),
        ("1,2\nx,y\n3,4\n", "line 1: a row of numbers stands above the header"),
        ("x,y\n1,2\n3\n4,5\n", "line 3: the row has 1 cell but the header on line 1 has 2"),
        ("x,y\n1,2,5\n3,4,5\n", "line 2: the row has 3 cells.*decimal commas"),
        ("x,y,\n1,2,5\n", "line 2: the row has 3 cells"),
        ("x,y,z\n1,2\n3,4\n", "line 2: the row has 2 cells"),
        ("x y z\n1 2 3\n4   6\n", "line 3: the row has 2 cells"),
        ("x,,y\n1,2,3\n", "line 1: column 2 holds numbers but has no name"),
        ('x,y\n1,2\n3,"4\n5,6\n', "line 3: a quote is not closed"),
        ("x;y\n1;1,234\n", "line 2: .*'1,234' could be 1.234 or 1234"),
        ("x;y\n0.5;1,234\n", "line 2: .*'1,234' could be"),
        ("x;y\n0,5;1.234\n", "line 2: .*'1.234' could be"),
        ("y,y\n1,2\n", "line 1: the columns 'y' and 'y' both match"),
        ("Y,ｙ\n1,2\n", "line 1: the columns 'Y' and 'ｙ' both match"),
        ("x,z\n1,2\n", "line 1: no column 'y' among 'x', 'z'"),
        (b"x,y\n1,2\n3,\0\0\0", "the file holds binary data"),
        (np.random.default_rng(0).bytes(500), "binary data"),
        (PLAIN.encode("utf-16")[:-1], "binary data or is damaged"),
    ],
)
def test_what_could_be_misread_is_refused_with_the_line_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"runs\.csv.*{message}"):
        read(content).numbers("y")


def test_a_damaged_workbook_is_reported_as_an_excel_file(read):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as workbook:
        workbook.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match=r"Excel.*save the table as CSV"):
        read(buffer.getvalue())


def test_a_bad_decimal_mark_is_refused(read):
    with pytest.raises(ValueError, match="decimal must"):
        read(PLAIN, decimal=";")


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("source.MAX_BYTES", "larger than"),
        ("source.MAX_LINES", "more than 2 lines"),
        ("rows.MAX_LINE_LENGTH", "over 2 characters"),
        ("rows.MAX_COLUMNS", "over 2 columns"),
        ("table.MAX_CELLS", "over 2 cells"),
    ],
)
def test_each_size_limit_is_enforced(read, monkeypatch, limit, message):
    monkeypatch.setattr(f"gas._cli.tables.{limit}", 2)
    with pytest.raises(ValueError, match=message):
        read(PLAIN)
