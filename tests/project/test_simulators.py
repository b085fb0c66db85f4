"""The examples that drive outside simulators."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import gas

SCRIPT = Path(__file__).parents[2] / "examples" / "ignition.py"


@pytest.mark.slow
def test_the_ignition_study_runs_from_its_inputs_to_its_report(tmp_path, require):
    require(find_spec("cantera"), "needs Cantera, which `make test-slow` installs")
    command = [sys.executable, "-X", "utf8", SCRIPT, "--budget", "100"]
    printed = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
    assert re.search(r"drivers +temperature", printed)
    assert "chain branching" in (tmp_path / "ignition.html").read_text("utf-8")
    assert gas.Study(tmp_path / "ignition.study").result().predictor.unexplained < 0.1


@pytest.mark.slow
def test_aimed_runs_decide_whether_the_frame_is_safe(tmp_path, require):
    require(spec := find_spec("openseespylinux"), "needs OpenSeesPy, as from `make test-slow`")
    # The wheel has the BLAS library that it needs, but does not tell the loader where.
    environment = os.environ | {"LD_LIBRARY_PATH": str(Path(spec.origin).with_name("lib"))}
    command = [sys.executable, "-X", "utf8", SCRIPT.with_name("frame.py")]
    printed = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8", env=environment)
    assert "The chance of too much sway is under 0.001." in printed
    assert re.search(r"typical beyond it +wind 3", printed)


@pytest.mark.slow
def test_the_lynx_and_hare_have_their_published_posterior(tmp_path):
    command = [sys.executable, "-X", "utf8", SCRIPT.with_name("lynx_and_hare.py")]
    printed = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
    assert float(re.search(r"within (\S+) standard", printed)[1]) < 0.25
    least, most = map(float, re.search(r"are (\S+) to (\S+) times", printed).groups())
    assert 0.8 < least <= most < 1.25


@pytest.mark.slow
def test_the_pond_is_as_safe_as_its_check_says(tmp_path, require):
    require(find_spec("swmm"), "needs SWMM, which `make test-slow` installs")
    command = [sys.executable, "-X", "utf8", SCRIPT.with_name("pond.py"), "--brute-force", "2000"]
    printed = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
    assert re.search(r"passes +yes", printed) and "orifice = 0.375" in printed
    checked, counted = np.array(re.findall(r"0\.0\d+ +\(95%: (\S+) to (\S+)\)", printed), float)
    assert counted[0] < checked[0] < checked[1] < counted[1]
