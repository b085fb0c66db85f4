"""The wheel: what it ships, and that it works away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path
from site import getsitepackages

import pytest

ROOT = Path(__file__).parents[2]


def _run(*command, **options):
    done = subprocess.run(command, capture_output=True, encoding="utf-8", **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _setuptools_builds_wheels():
    versions = [package.version for package in metadata.distributions(name="setuptools")]
    return any(tuple(map(int, version.split(".")[:2])) >= (70, 1) for version in versions)


@pytest.mark.slow
def test_the_wheel_ships_everything_and_runs_the_demo(tmp_path, require):
    require((ROOT / ".git").exists(), "needs Git's list of tracked files")
    source, site = tmp_path / "source", tmp_path / "site"
    listed = _run("git", "ls-files", "-z", cwd=ROOT).split("\0")
    tracked = [name for name in listed if (ROOT / name).is_file()]
    for name in tracked:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    offline = ["--no-isolation"] if _setuptools_builds_wheels() else []
    _run(sys.executable, "-m", "build", "--wheel", *offline, "-o", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert shipped == {name for name in tracked if name.startswith("gas/")}
    assert {"gas/py.typed", "gas/_kernels/__init__.py", "gas/_cli/__init__.py"} <= shipped

    install = ["install", "--no-index", "--no-deps", "--target", site, wheel]
    _run(sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", *install)
    # The dependencies are this environment's, but -S skips the hook of its editable install,
    # which would supply any module that the wheel lacks. Both runs share the compiled kernels.
    path = os.pathsep.join([str(site), *getsitepackages()])
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path, "PYTHONUTF8": "1"}}
    summary = _run(sys.executable, "-S", site / "bin" / "gas", "demo", **away)
    assert "Liberia" in summary and "psi" in summary
    assert _run(sys.executable, "-S", "-m", "gas", "demo", **away) == summary
