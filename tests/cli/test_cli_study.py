"""``gas ask``, ``tell``, ``report`` and ``predict``."""

from pathlib import Path

import numpy as np
import pytest
from cli_support import cli_fixture, parsed, square, square_analysis, write, write_rows  # noqa: F401

import gas

START = "ask s.study --inputs inputs.csv --budget 200 --seed 3"


def started(cli, more=""):
    """Start a study, and return the ids and the points of its first round."""
    rows = parsed(cli(f"{START} {more}").ok().out)[1]
    return rows[:, 0], rows[:, 1:]


def outstanding(cli):
    return parsed(cli("ask s.study").ok().out)[1][:, 0].tolist()


def finish(cli, header, func, start=START):
    """Run a study to its end, telling each round backwards and in two files."""
    while (ran := cli(start)).code == 0:
        rows = parsed(ran.out)[1][::-1]
        for path, part in (("r1.csv", rows[::2]), ("r2.csv", rows[1::2])):
            write_rows(path, header, part[:, 0], func(part[:, 1:]))
        cli("tell s.study r1.csv r2.csv").ok()
    assert ran.code == 3 and "finished" in ran.err, ran.err
    assert len(parsed(ran.out)[1]) == 0


def test_a_study_gives_what_the_library_gives(cli):
    finish(cli, "id,f", square)
    expected = square_analysis()
    assert cli("report s.study --save a.gas").ok().out == f"{expected}\n"
    write("new.csv", "note;C;ID;b;a\nfirst;0,5;7;2;0,25\nsecond;0;9;1,5;1\n")
    x = np.array([[0.25, 2, 0.5], [1, 1.5, 0]])
    for source in ("s.study", "a.gas"):
        header, rows = parsed(cli(f"predict {source} new.csv").ok().out)
        assert header == ["id", "a", "b", "c", "predicted"]
        np.testing.assert_allclose(rows, np.c_[[7, 9], x, expected.predictor(x)], rtol=1e-12)


def test_the_predictor_can_be_skipped_and_fitted_later(cli):
    while (ran := cli(START)).code == 0:
        rows = parsed(ran.out)[1]
        write_rows("r.csv", "id,f", rows[:, 0], square(rows[:, 1:]))
        cli("tell s.study r.csv --no-predictor").ok()
    size = Path("s.study").stat().st_size
    assert "by the predictor" not in cli("report s.study --no-predictor").ok().out
    assert "leave out --no-predictor" in cli("report s.study --no-predictor --above 1").err
    assert cli("report s.study").ok().out == f"{square_analysis()}\n"
    assert Path("s.study").stat().st_size > size


def test_an_extension_is_followed_by_advice_that_works(cli):
    finish(cli, "id,f", square)
    assert "give a larger total" in cli("extend s.study --budget 200").ok().err
    assert "gas ask" in cli("extend s.study --budget 203").ok().err
    assert outstanding(cli) == [200, 201, 202]


def test_several_outputs_are_matched_by_name(cli):
    def results(x):
        return np.c_[10 * x[:, 1], np.ones(len(x)), x[:, 0]]

    finish(cli, "id,Drag,seconds,lift", results, f"{START} --outputs lift,drag")
    fields = cli("report s.study --json").json()
    assert fields["dim"] == 2
    assert [output["name"] for output in fields["outputs"]] == ["lift", "drag"]
    assert [output["mean"] for output in fields["outputs"]] == pytest.approx([0.5, 20], rel=0.05)
    write("new.csv", "a,b,c\n0.25,2.5,0\n")
    assert cli("predict s.study new.csv --to p.csv").ok().out == ""
    header, rows = parsed(Path("p.csv").read_text())
    assert header[3:] == ["predicted_lift", "predicted_drag"]
    np.testing.assert_allclose(rows[0, 3:], [0.25, 25], rtol=1e-6)


def test_formulas_stay_text_and_an_input_may_be_named_id(cli):
    write("inputs.csv", "=A1,uniform,0,1\nID,uniform,1,3\npredicted,uniform,0,1\n")
    cli(f"{START} --to points.csv").ok()
    assert parsed(Path("points.csv").read_text())[0] == ["run_id", "'=A1", "ID", "predicted"]
    finish(cli, "run_id,'=A1,ID,y", lambda x: np.c_[x[:, :2], square(x)])
    assert cli("report s.study --json").json()["inputs"] == ["=A1", "ID", "predicted"]
    header, _ = parsed(cli("predict s.study points.csv").ok().out)
    assert header == ["run_id", "'=A1", "ID", "predicted", "_predicted"]


@pytest.mark.parametrize(
    "name",
    ["81 ℃, 5 µm", "two\nlines", "a\tb", "\x1b[32mk\x1b[0m", "gro\u0308ße", "#1", "12", 'a "b"'],
)
def test_any_name_survives_ask_and_tell(cli, name):
    gas.Study("s.study", {name: (0, 1), "b": (1, 3)}, budget=200, rng=0)
    cli("ask s.study --to points.csv").ok()
    text = Path("points.csv").read_text(encoding="utf-8")
    header, rows = parsed(text)
    assert header == ["id", name, "b"]
    header = text[: text.index(",b\n")] + ",b,y"
    write_rows("r.csv", header, rows[:, 0], 1 - rows[:, 1], rows[:, 2], square(rows[:, 1:]))
    cli("tell s.study r.csv").refused("was asked at")
    write_rows("r.csv", header, rows, square(rows[:, 1:]))
    assert "from the column 'y'" in cli("tell s.study r.csv").ok().err


def test_asking_again_gives_the_same_points_without_the_settings(cli):
    first = cli(f"{START} --outputs u,v").ok().out
    assert cli("ask s.study").ok().out == first
    assert cli("ask s.study --inputs inputs.csv").ok().out == first
    cli("ask s.study --budget 300").refused("--budget 200, not --budget 300")
    cli("ask s.study --dim 2").refused("an unset --dim, not --dim 2")
    cli("ask s.study --outputs u,w").refused("--outputs u,v, not --outputs u,w")
    write("other.csv", "a,0,1\nb,1,3\nc,-1,2\n")
    cli("ask s.study --inputs other.csv").refused("other inputs", "'c'")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("ask s.study", "--inputs FILE --budget N"),
        ("ask s.study --inputs inputs.csv", "--inputs FILE --budget N"),
        ("ask s.study --inputs inputs.csv --budget 5", "too small"),
        (f"{START} --to s.study", "overwrite the study"),
        (f"{START} --to inputs.csv", "overwrite the inputs file"),
        (f"{START} --to no/p.csv", "folder does not exist"),
        (f"{START} --outputs b", "name of an input"),
        ("ask inputs.csv", "not a study"),
        ("tell s.study inputs.csv", "no study at s.study"),
        ("report s.study", "no such file"),
        ("report inputs.csv", "give a study, or a file from --save"),
        ("report .", "folder"),
    ],
)
def test_a_mistake_starts_no_study(cli, command, words):
    cli(command).refused(words)
    assert [path.name for path in Path().iterdir()] == ["inputs.csv"]


def test_results_typed_into_the_file_of_points_are_not_overwritten(cli):
    cli(f"{START} --to points.csv").ok()
    cli("ask s.study --to points.csv").ok()
    write("points.csv", typed := "id,a,b,c,y\n0,0.5,2,0,17\n")
    cli("ask s.study --to points.csv").refused("other columns")
    assert Path("points.csv").read_text() == typed


def test_an_unfinished_study_says_how_far_it_is(cli):
    ids, _ = started(cli)
    cli("report s.study").refused("not finished", f"{len(ids)} outstanding", "gas ask")


def test_an_empty_cell_is_a_run_to_come_and_nan_a_failure(cli):
    ids, _ = started(cli)
    write("r.csv", "id,y\n0,1.5\n1,\n2,NaN\n")
    cli("tell s.study r.csv").refused("id 2", "tell them with --on-failure drop")
    assert outstanding(cli) == ids[1:].tolist()
    ran = cli("tell s.study r.csv --on-failure drop").ok()
    assert "1 failed" in ran.err and "skipped 1 row" in ran.err
    assert outstanding(cli) == [1, *ids[3:]]


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("id,y\n1,1\n9999,2\n", "", "r.csv, line 3: unknown id 9999"),
        ("id,y\n1,1\n-1,2\n", "", "line 3: unknown id -1"),
        ("id,y\n1,1\n0,6\n", "", "different value"),
        ("id,y\n1,1\n2,crashed\n", "", "line 3"),
        ("id,y\n1,\n", "", "no row has a result"),
        ("y\n1\n", "", "no column 'id'"),
        ("id,a\n1,0.5\n", "", "add one for the results"),
        ("id,a\n1,0.5\n", "--output a", "not results"),
        ("id,y,seconds\n1,1,30\n", "", "--output NAME"),
        ("id,y,seconds\n1,NaN,30\n", "", "--output NAME"),
        ("id;y\n1;1,234\n", "", "--decimal"),
    ],
)
def test_a_faulty_file_records_nothing(cli, text, flags, words):
    ids, _ = started(cli)
    write("good.csv", "id,y\n0,5\n")
    write("r.csv", text)
    cli(f"tell s.study r.csv good.csv {flags}").refused(words)
    assert outstanding(cli) == ids.tolist()


def test_flags_resolve_an_ambiguous_file(cli):
    write("inputs.csv", "a,0,1\nb,0,1\n")
    started(cli)
    Path("r.csv").write_bytes("id;čas;síla;host\n0;30;1,234;n1\n".encode("cp1250"))
    ran = cli("tell s.study r.csv --output síla --decimal , --encoding cp1250").ok()
    assert "warning" not in ran.err
    write("r.csv", "id,y,host\n0,2,n1\n")
    cli("tell s.study r.csv").refused("has 1.234")


def test_outputs_must_be_filled_in_together(cli):
    started(cli, "--outputs u,v")
    write("r.csv", "id,u,v\n0,1,2\n1,1,\n")
    cli("tell s.study r.csv").refused("line 3", "'v' is empty")
    cli("tell s.study r.csv --output u").refused("leave out --output")


@pytest.mark.parametrize("style", ["%.17g", "%.15g", "%.4f", "%.3E", "single", "truncated"])
def test_rounded_inputs_pass_and_misaligned_ones_do_not(cli, style):
    ids, x = started(cli)
    if style == "single":
        x, style = x.astype(np.float32), "%.17g"
    elif style == "truncated":
        x, style = np.trunc(x * 1e4) / 1e4, "%.4f"
    # Neighbouring points of a sweep differ in few coordinates, so this is the hardest case.
    swapped = ids.copy()
    swapped[-2:] = ids[:-3:-1]
    write_rows("r.csv", "id,a,b,c,y", swapped, x, square(x), style=style)
    cli("tell s.study r.csv").refused("r.csv, line", "was asked at", "Nothing was recorded")
    assert outstanding(cli) == ids.tolist()
    write_rows("r.csv", "id,a,b,c,y", ids, x, square(x), style=style)
    assert "warning" not in cli("tell s.study r.csv").ok().err
    assert outstanding(cli)[0] == len(ids)


def test_coarse_rounding_is_warned_of(cli):
    ids, x = started(cli)
    write_rows("r.csv", "id,a,y", ids, x[:, 0], square(x), style="%.1f")
    assert "warning: r.csv: column 'a' is rounded" in cli("tell s.study r.csv").ok().err


def test_an_old_file_can_be_told_again_but_not_to_another_study(cli):
    ids, x = started(cli)
    write_rows("r.csv", "id,a,b,c,y", ids, x, square(x))
    for _ in range(2):
        cli("tell s.study r.csv").ok()
    cli("ask t.study --inputs inputs.csv --budget 200 --seed 4").ok()
    cli("tell t.study r.csv").refused("belongs to this study")


def test_predict_names_the_line_of_a_bad_point_and_keeps_its_files(cli):
    square_analysis().save("a.gas")
    write("new.csv", "# designs\nid,a,b,c\nA,0.5,2,0\nB,7,2,0\n")
    ran = cli("predict a.gas new.csv").ok()
    assert parsed(ran.out)[0] == ["a", "b", "c", "predicted"]
    assert ran.err.startswith("gas: warning: new.csv:") and "on line 4, 'a' is 7" in ran.err
    cli("predict a.gas new.csv --to new.csv").refused("overwrite the file of points")
    cli("predict a.gas new.csv --to a.gas").refused("overwrite the study or analysis")
    write("new.csv", "a,b,c\n0.5,,0\n")
    cli("predict a.gas new.csv").refused("line 2", "'b' is empty")
    write("new.csv", "a,b\n0.5,2\n")
    cli("predict a.gas new.csv").refused("no column 'c'")


def test_a_truncated_file_gets_one_line(cli):
    started(cli)
    square_analysis().save("a.gas")
    for path in map(Path, ("s.study", "a.gas")):
        path.write_bytes(path.read_bytes()[:-700])
        cli(f"report {path}").refused("truncated")


@pytest.mark.parametrize(("style", "lost"), [("%.17g", 14), ("%.6e", 2), ("%.6e", 5)])
def test_a_results_file_that_was_cut_inside_its_last_number_is_refused(cli, style, lost):
    ids, x = started(cli)
    write_rows("r.csv", "id,f", ids, square(x), style=style)
    whole = Path("r.csv").read_text()
    write("r.csv", whole[:-lost])
    cli("tell s.study r.csv").refused(f"line {len(ids) + 1}", "cut short")
    assert outstanding(cli) == ids.tolist()
    write("r.csv", whole.rstrip())
    cli("tell s.study r.csv").ok()


def test_typed_results_need_no_last_line_end(cli):
    started(cli)
    write("r.csv", "id,f\n0,12.125\n1,13.375\n2,9")
    cli("tell s.study r.csv").ok()
