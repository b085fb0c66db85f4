"""``--aim``, ``--minimum`` and ``--maximum``."""

import pytest
from cli_support import cli_fixture, write  # noqa: F401

import gas

RUN = "run model.py:f --inputs two.csv --seed 0"


@pytest.fixture(autouse=True)
def files(cli):
    write("two.csv", "a,normal,0,1\nb,normal,0,1\n")
    write("model.py", "def f(x):\n    return x[:, 0] + x[:, 1]\n")


@pytest.mark.slow
def test_run_aims_and_extend_aims_again(cli):
    (aim,) = cli(f"{RUN} --budget 60 --checkpoint s.study --aim --above 5 --json").json()["aims"]
    assert aim["kind"] == "probability" and aim["above"] == 5 and len(aim["drivers"]) == 2
    assert aim["interval"][0] < 2.0348e-4 < aim["interval"][1] < 2.2e-4
    cli("extend s.study --budget 90 --aim --minimum").ok()
    fields = cli(f"{RUN} --budget 90 --checkpoint s.study --minimum --maximum --json").json()
    assert [aim["kind"] for aim in fields["aims"]] == ["minimum", "probability"]
    assert fields["outputs"][0]["minimum"]["x"] == pytest.approx([-3.0902] * 2, abs=1e-4)
    assert any("no run was aimed at the maximum" in text for text in fields["warnings"])
    assert cli("report s.study --above 5 --minimum").ok().out.count("P(output > 5)") == 1


def test_ask_stores_the_aim(cli):
    cli(
        "ask s.study --inputs two.csv --outputs p,q --budget 80 "
        "--aim --quantile 0.999 --aim-output q"
    ).ok()
    gas.Study("s.study", aim=gas.aim.quantile(0.999, output="q"))
    cli("ask s.study --aim --above q=3").refused("99.9% quantile of q", "gas extend")


def test_a_larger_budget_with_a_new_aim_is_told_to_extend_with_that_aim(cli):
    cli(f"{RUN} --budget 30 --checkpoint s.study --no-predictor").ok()
    cli(f"{RUN} --budget 90 --checkpoint s.study --aim --above 5").refused("--budget N --aim")


@pytest.mark.parametrize(
    "command, words",
    [
        (f"{RUN} --budget 100 --aim", "exactly one of"),
        (f"{RUN} --budget 100 --aim --above 1 --minimum", "exactly one of"),
        (f"{RUN} --budget 40 --aim --minimum", "too small for an aim"),
        ("ask s.study --inputs two.csv --budget 100 --above 1", "together with --aim"),
    ],
)
def test_a_bad_aim_is_refused(cli, command, words):
    cli(command).refused(words)
