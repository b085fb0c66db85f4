"""Calibrating from the command line, to a table of measurements in any of its layouts."""

import numpy as np
import pytest
from cli_support import cli_fixture, write  # noqa: F401
from numpy.testing import assert_array_equal

from gas._cli.tables.observations import read_observations

OUTPUTS = ("flow_1h", "flow_2h", "flow_4h", "peak")
MODEL = """
import numpy as np

def f(x):
    return np.c_[x[:, :1] * [1, 2, 4] + x[:, 2:], x[:, 1] + x[:, 0]]
"""
RUN = f"run m.py:f --inputs inputs.csv --outputs {','.join(OUTPUTS)} --budget 60 --seed 0"


@pytest.mark.parametrize(
    "text",
    [
        "flow_1h,flow_2h,flow_4h\n0.5,,2.25\n",
        "name,value\nflow_4h,2.25\nFlow_1h,0.5\n",
        "hour;flow (m3/s)\n4;2,25\n1;0,5\n",
        "id,time,flow\n1,4h,2.25\n2,1h,0.5\n",
        "hour,variable,value\n4,flow,2.25\n1,Flow,0.5\n",
        "variable,time,reading\nflow,4,2.25\nflow_1h,,0.5\n",
        "flow1h (m3/s),flow_4h\n0.5,2.25\n",
        "date,flow\n2020-01-01,0.5\n2020-01-02,NA\n2020-01-03,2.25\n",
    ],
)
def test_each_layout_gives_the_same_measurements(tmp_path, text):
    write(tmp_path / "m.csv", text)
    observed, noise = read_observations(tmp_path / "m.csv", OUTPUTS)
    assert [*observed] == ["flow_*h"] and noise == {}
    assert_array_equal(observed["flow_*h"], [[0.5, np.nan, 2.25]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,value\nflow_1h,1\nflow_3h,2\n", "line 3"),
        ("hour,variable,value\n1,flow,1\n3,flow,2\n", "line 3"),
        ("hour,flow\n1,0.5\n3,2\n", "do not match"),
        ("hour,flow\n0,0.5\n1,2\n2,3\n", "do not match"),
        ("minute,flow\n240,0.5\n120,2\n60,3\n", "do not match"),
        ("flow_1h,peak,sd\n1,2,0.1\n", "whose noise"),
        ("depth,level\n1,0.5\n", "name any of"),
        ("name,value,sd\npeak,1,0.1\npeak,2,0.2\n", "two noises"),
        ("name,value\nflow_1h,1\n", "noise"),
    ],
)
def test_a_bad_table_is_refused_before_any_run(cli, text, words):
    write("m.py", "def f(x):\n    raise SystemExit\n")
    write("seen.csv", text)
    cli(f"{RUN} --observed seen.csv").refused(words)


def test_a_run_is_aimed_at_the_measurements_and_forecasts(cli):
    write("m.py", MODEL)
    write("seen.csv", "name,value,sd\nflow_1h,0.7,0.01\nflow_2h,1.2,\nflow_4h,2.2,\n")
    flags = "--observed seen.csv --noise 0.02 --above peak=3 --json"
    found = cli(f"{RUN} {flags} --save a.gas").json()
    posterior = found["posterior"]
    assert found["aims"][0]["kind"] == "posterior" and posterior["undetermined"] == ["b"]
    assert posterior["inputs"]["a"]["median"] == pytest.approx(0.5, abs=0.003)
    assert posterior["forecasts"][3]["probabilities"][0]["value"] == pytest.approx(0.25, abs=0.03)
    assert cli(f"report a.gas {flags}").json()["posterior"] == posterior
    wider = cli("report a.gas --observed seen.csv --noise 0.5 --select peak").ok().out
    assert "Given the measurements" in wider


def test_a_series_may_have_repeats_a_noise_and_a_value_filled_down(tmp_path):
    rows = [f"{rep},{hour},{rep + hour},0.1,7" for rep in (1, 2) for hour in (1, 2, 4)]
    write(tmp_path / "m.csv", "\n".join(["rep,hour,flow,flow_sd,peak", *rows]))
    observed, noise = read_observations(tmp_path / "m.csv", OUTPUTS)
    assert_array_equal(observed["flow_*h"], [[2, 3, 5], [3, 4, 6]])
    assert_array_equal(observed["peak"], [[7], [np.nan]])
    assert noise == dict.fromkeys(OUTPUTS[:3], 0.1)
