"""The programs in the manuals of earlier releases still run. They are kept as they were."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

PROGRAMS = sorted((Path(__file__).parents[1] / "data").glob("manual-*/*.txt"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_program_runs(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "program.py"
    script.write_bytes(program.read_bytes())
    if program.stem == "parallel":  # workers need a real main module
        subprocess.run([sys.executable, "-X", "utf8", script], check=True)
    else:
        runpy.run_path(script, run_name="__main__")
        pyplot.close("all")
