"""The example that drives an outside simulator."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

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
