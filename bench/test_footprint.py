"""Peak memory and start-up time, each in a process of its own."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

# The kernel's high-water mark starts afresh at exec, where getrusage inherits the parent's.
PEAK = """
import gas
from workloads import kink_batch, kink_point
model = gas.Model(kink_point if {compiled} else kink_batch({d}), {d}, vectorized=not {compiled})
gas.global_active_subspace(model, m1={m1}, m2={m2}, rng=0)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=Path(__file__).parent,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("d, m1, m2", [(1000, 1024, 1), (1000, 1024, 10), (10, 10**6, 10)])
def test_peak_memory(d, m1, m2, report):
    compiled, numpy = (
        int(python("-c", PEAK.format(d=d, m1=m1, m2=m2, compiled=form))) * 1024 / 1e6
        for form in (True, False)
    )
    report(
        f"d = {d}, m1 = {m1}, m2 = {m2}", f"peak {compiled:.0f} MB compiled, {numpy:.0f} MB NumPy"
    )


def test_compiling_the_first_example(tmp_path, report):
    def seconds(code, cache):
        began = time.perf_counter()
        python("-X", "utf8", "-c", code, NUMBA_CACHE_DIR=str(tmp_path / str(cache)))
        return time.perf_counter() - began

    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    example = f"import os; os.chdir({str(tmp_path)!r})\n" + readme.split("```python")[1]
    codes = [example.split("```")[0]] * 2 + ["import numba, scipy.stats"]
    first, second, imports = np.median([[seconds(c, i) for c in codes] for i in range(3)], axis=0)
    text = (
        f"{(first - second) / imports:5.1f} times the imports ({first:.1f} s, then {second:.1f} s)"
    )
    report("compiling the README's example", text)


def test_the_demo(tmp_path, report):
    def seconds(cache, *arguments):
        began = time.perf_counter()
        python(*arguments, NUMBA_CACHE_DIR=str(tmp_path / str(cache)))
        return time.perf_counter() - began

    commands = [("-m", "gas", "demo")] * 2 + [("-c", "import numba, scipy.stats")]
    cold, warm, imports = np.median([[seconds(i, *c) for c in commands] for i in range(3)], axis=0)
    for label, taken in (("gas demo, empty cache", cold), ("gas demo", warm)):
        report(label, f"{taken / imports:5.1f} times the imports ({taken:.1f} s)")
