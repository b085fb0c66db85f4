"""A solver is given the right numbers, and its own are read right or else the run fails."""

import re
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gas._cli.tables.inputs import read_inputs
from gas._inputs.marginals import parse_marginal
from gas._model.execution.calls import RunNotMade
from gas._model.program import logs
from gas._model.program.templates import Numeral, filled
from gas._model.program.values import NoValue

FLOATS = st.floats(-1e300, 1e300, allow_subnormal=False)


def written(spec, value, placeholder="{{a}}"):
    return filled(placeholder, {"a": Numeral.of(float(value), parse_marginal("a", spec))})


@given(FLOATS)
def test_a_default_number_fits_in_20_characters_with_a_point(value):
    text = written(stats.norm(), value)
    assert len(text) <= 20 and "." in text
    assert float(text) == pytest.approx(value, rel=1e-12, abs=0)


@given(st.floats(1e-200, 1e-3), st.sampled_from([-1, 1]))
def test_shortening_never_leaves_the_support(size, sign):
    low, high = sorted([sign * size / 3, sign * size])
    assert all(low <= float(written((low, high), end)) <= high for end in (low, high))


@pytest.mark.parametrize(
    ("spec", "placeholder", "text"),
    [
        (24.0, "{{a}}", "24.0"),
        (24.0, "{{a:6}}", "  24.0"),
        (24.0, "{{a:<6}}", "24.0  "),
        (24.0, "{{a:3d}}", " 24"),
        (24, "{{a:6}}", "    24"),
        ((0, 24), "{{a}}", "24.0"),
        (stats.randint(1, 30), "{{a}}", "24"),
        (stats.rv_discrete(values=([12, 24], [0.5, 0.5])), "{{a}}", "24"),
        (stats.rv_discrete(values=([12.0, 24.0], [0.5, 0.5])), "{{a}}", "24.0"),
    ],
)
def test_only_an_input_declared_as_integers_is_written_as_one(spec, placeholder, text):
    assert written(spec, 24, placeholder) == text


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ("fixed,24.0", "24.0"),
        ("fixed,24", "24"),
        ("fixed,24.0,int", "24"),
        ("choice,12.0,24.0", "24.0"),
        ("choice,12,24", "24"),
        ("weighted,12,0.5,24,0.5", "24"),
        ("integer,1.0,30.0", "24"),
    ],
)
def test_the_inputs_file_declares_integers_by_their_spelling_or_type(tmp_path, row, text):
    (tmp_path / "inputs.csv").write_text(f"a,{row}\n")
    assert written(read_inputs(tmp_path / "inputs.csv")["a"], 24) == text


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log"

    def read(pattern, text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return logs.last_value(path, re.compile(pattern, re.MULTILINE))

    return read


@pytest.mark.parametrize(
    ("pattern", "text", "value"),
    [
        (r"y = (\S+)", "y = 1.5D+03", 1500),
        (r"y = (\S+)", "y = -1.d-2,", -0.01),
        (r"y = (\S+)", "y = 0.25-100", 0.25e-100),
        (r"y = ([\d.]+)", "y = 5e-05", 5e-05),
        (r"y = ([-+.\dE]+)", "y = 3.1D-03", 3.1e-03),
        (r"y = ([\d.e]+)", "y = 3.1e-03 m", 3.1e-03),
        (r"y = (\d+)", "y = 12.75", 12.75),
        (r"y = (\d+\.\d\d)", "y = 1.23456E+02", 123.456),
        (r"y = ([\d.]+)", "y = 0.25-100", 0.25e-100),
        (r"y.*(\d+\.\d+)", "y = -123.5", -123.5),
        (r"y.*(\d+)", "y = 1.5e-07", 1.5e-07),
        (r"y\D*([\d.]+)", "y = −4.5", -4.5),
        (r"loss = -(\S+)", "loss = -4.5", 4.5),
        (r"Total\.+(\S+)", "Total......25.3", 25.3),
        (r"y = ([\d.]+)", "y = 2.5mm", 2.5),
        (r"^(\d+),", "12,5", 12),
        (r"^(.{10})", "1.0000E+00-2.0000E+00", 1),
        (r"^.{10}(.{11})", "1.0000E+00-2.0000E+00", -2),
        (r"y = ([\d.]+)", "y = NaN\ny = 2.0\nx = NaN\ny = written to a file\n", 2),
        (r"^\s*([\d.]+)$", "1.5\n*** all done ***\n" + "*" * 70 + "\n", 1.5),
        (r"node 5 u (\S+)", "node 5 u 1.5\nnode 6 u NaN\nnode 7 u -2e-3\n", 1.5),
        (r"(\d+\.\d+)", "2.5\nexit code: 0\n", 2.5),
        (r"band ([\d.]+)-", "band 10.5-200 Hz", 10.5),
        (r"^\s+(\d\.\d{4}E[-+]\d\d)", "  1.2345E+022.3456E+03", 123.45),
        (r"([\d.]+E\S+)$", " 1.0E+00 -2.0E+00", -2),
        (r"^([\d.]+)$", "12.5\n**********\n", 12.5),
        (r"lift\D*([\d.]+)", "lift = 12.5\nlift converged\n*** END ***\n", 12.5),
        (r"(\d+\.\d+)", "y = 12.5\nconverged to 1e-6\n", 12.5),
        (r"final,([^,]+)", "final,0,1.25", 0),
        (r"^ *\d+ +([\d.]+)$", " 1 2.5\nother table\n 0.5 7.5\n", 2.5),
        (r"^y = (\S+)$", "y = 1\ry = 2\r\n", 2),
    ],
)
def test_the_whole_of_the_last_number_is_read(read, pattern, text, value):
    assert read(pattern, text) == value


@given(FLOATS, st.sampled_from(["{!r}", "{:.6E}", "{:g}"]), st.integers(0, 3))
def test_a_loose_pattern_gives_the_last_iterate_or_fails_the_run(read, value, style, which):
    pattern = [r"y = ([\d.]+)", r"y = (-?\d+\.\d+)", r"y\D+(\d+)", r"y = ([-+.\dE]+) N"][which]
    try:
        got = read(pattern, f"y = 7.25 N\ny = {style.format(value)} N\n")
    except NoValue:
        return
    assert got == float(style.format(value))


@pytest.mark.parametrize(
    "last", ["NaN", "-nan(ind)", "  Infinity", "-inf", "********", "1.#INF", "-1.#IND", "-3.5"]
)
@pytest.mark.parametrize(
    ("pattern", "line"),
    [
        (r"lift = ([\d.E+]+)", "lift = {}"),
        (r"(?i)LIFT\s*=\s*(\d+\.\d+E\S+) N", "lift = {} N"),
        (r"^ *\d+ +[\d.E+]+ +([\d.E+]+)$", " 12 {0} {0}"),
        (r"forces\n\s*([\d.E+]+)", "forces\n  {}"),
    ],
)
def test_an_earlier_iterate_is_never_taken_for_the_last(read, pattern, line, last):
    lines = [line.format("7.0E+05"), *["working"] * 5000, line.format(last), "done"]
    assert read(pattern, "\n".join(lines[:-2])) == 7e5
    with pytest.raises(NoValue):
        read(pattern, "\n".join(lines))


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        (r"y = ([\d.]+)", "y = 1,5"),
        (r"y = (\S+)", "y = 1_0"),
        (r"([\d.]+) Hz", "10.5-20.5 Hz"),
        (r"Total : \([-\d.e]+ ([-\d.e]+)", "Total : (1.5 2.5 0.1)\nTotal : (nan nan nan)"),
        (r"Cl = [\d.]+ Cd = (\S+)", "Cl = 0.5 Cd = 1.0E-01\nCl = NaN Cd = NaN"),
        (r"T = ([\d.]+)", "T = 0.5\n" + "step\n" * 9000 + "T = NaN\n" + "step\n" * 9000),
        (r"stress = ([\d.]+)", "*** stress = 1.5 ***\n*** stress = NaN ***"),
        (r"a =\s+(\S+)", "a = 1.000\na =10.000"),
        (r"Cd = ([\d.]+e[-+]\d+)", "Cd = 5e-05\nCd = 0.0002"),
        (r"lift\D*([\d.]+)", "lift = NaN\niteration 5"),
        (r"^( *[\d.]+)$", "    12.5\n********"),
        (r"y = (\S+)", "y = 1e999"),
        (r"y =(.{4})", "y =12345678"),
        (r"y = (\d+\.\d+)", "y = 2.5\ny = 0\n"),
    ],
    ids=lambda text: text[:30],
)
def test_what_could_be_read_in_two_ways_fails_the_run(read, pattern, text):
    with pytest.raises(NoValue):
        read(pattern, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("lines", [0, 20_000])
def test_a_log_may_have_any_usual_encoding(read, encoding, lines):
    text = "1.5 begins\r\n" + "T in °C\r\n" * lines + "T °C = 2.5\r\n"
    assert read(r"°C = (\S+)$", text, encoding) == 2.5
    assert read(r"\A(\S+)", text, encoding) == 1.5


@pytest.mark.parametrize("pattern", [r"(?s)freq = (\S+).*", r"\A\s*freq = (\S+)"])
def test_a_pattern_means_the_same_in_a_log_of_several_megabytes(read, pattern):
    assert read(pattern, "freq = 1\n" + "freq = 2\n" * 400_000) == 1


@pytest.fixture
def small_pieces(monkeypatch):
    for name, size in {"MAX_WHOLE_BYTES": 100, "_PIECE": 50, "_MARGIN": 60}.items():
        monkeypatch.setattr(logs, name, size)


@pytest.mark.parametrize(
    "pattern",
    [r"y =\s*(\S+)", r"\A(\S+)", r"(\d+)\s+\d+\s+\d+$", r"^([\d.]+)\Z"],
)
@pytest.mark.parametrize("count", range(40, 70, 3))
def test_a_search_in_pieces_finds_what_a_whole_search_does(read, small_pieces, pattern, count):
    text = "".join(f"{i}\n" if i != 17 else "y =\n" for i in range(count)) + "99"
    assert read(pattern, text) == float(re.findall(pattern, text, re.MULTILINE)[-1])


@pytest.mark.parametrize("pattern", [r"(?s)y = (\S+).*", r"y[^=]*= (\S+)", r"(?:.*\n)*y = (\S+)"])
def test_a_far_reaching_pattern_is_refused_for_a_log_that_is_too_long(read, small_pieces, pattern):
    assert read(pattern, "y = 1\n") == 1
    with pytest.raises(RunNotMade, match="any number of lines"):
        read(pattern, "y = 1\n" * 100)


def test_a_long_log_is_searched_in_little_memory(tmp_path):
    with open(path := tmp_path / "log", "w") as log:
        log.writelines(["y = 2.5\n", *["." * 999 + "\n"] * 60_000])
    tracemalloc.start()
    try:
        assert logs.last_value(path, re.compile(r"y = (\S+)")) == 2.5
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()
