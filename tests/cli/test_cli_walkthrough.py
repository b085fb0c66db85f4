"""The page on external programs, run as written."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from cli_support import GAS, parsed, write

PAGE = Path(__file__).parents[2] / "docs" / "external-program.md"


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("sh") and shutil.which("awk")), reason="needs sh and awk")
def test_the_walk_through(tmp_path):
    script = ["set -e", f'gas() {{ {shlex.join(GAS)} "$@"; }}']
    blocks = re.findall(r"(.*?)```(\w+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    for before, language, block in blocks:
        if language == "sh":
            script.append(block)
        elif language != "python":
            write(tmp_path / re.search(r"Save\s+this\s+as\s+`(.+?)`", before)[1], block)
    done = subprocess.run(
        ["sh", "-c", "\n".join(script)],
        cwd=tmp_path,
        env=os.environ | {"LC_ALL": "C"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    assert re.search(r"w1 +\S+ height", done.stdout)
    after, before = re.search(r"P\(deflection > 0.006\) +(\S+) .* was (\S+)", done.stdout).groups()
    # A million random points give these probabilities.
    assert [float(before), float(after)] == pytest.approx([1.76e-3, 5.1e-4], rel=0.15)

    fields = json.loads((tmp_path / "beam.json").read_text())
    (output,) = fields["outputs"]
    # The inputs are independent, so the exact mean is the product of each factor's mean.
    factors = [
        4 * 1000,
        (2.1**4 - 1.9**4) / 4 / 0.2,
        np.exp(-26 + 0.05**2 / 2),
        np.log(0.055 / 0.045) / 0.01,
        (0.09**-2 - 0.11**-2) / 2 / 0.02,
    ]
    assert abs(output["mean"] - np.prod(factors)) < 6 * output["standard_error"]
    assert output["unexplained"] < 0.05

    header, rows = parsed((tmp_path / "predictions.csv").read_text())
    assert header[-1] == "predicted_deflection"
    load, length, modulus, width, height, predicted = rows.T
    exact = 4 * load * length**3 / (modulus * width * height**3)
    np.testing.assert_allclose(predicted, exact, rtol=0.1)
