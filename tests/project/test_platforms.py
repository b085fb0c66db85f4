"""A full disk, and the ways of Windows and macOS as their manuals describe them, all mocked."""

import errno
import importlib.util
import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from numba.core import caching

import gas
from gas._base import files
from gas._cli.output.paths import check_writable
from gas._kernels import jit

READ, INPUTS = {"y": r"y = (\S+)"}, {"a": (0, 1)}
ECHO = [sys.executable, "-c", "print('y = {{a}}')"]


def double(x):
    x *= 2.0


@pytest.mark.parametrize("step", ["save", "load"])
def test_a_kernel_runs_though_its_cache_cannot_be_used(step, monkeypatch):
    attempts = []

    def fail(*arguments):
        attempts.append(arguments)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "load", lambda *arguments: None)
    monkeypatch.setattr(caching.IndexDataCacheFile, step, fail)
    jit.kernel(allocates=True)(double)(x := np.ones(2))
    assert x.tolist() == [2, 2] and attempts


def test_windows_keeps_no_cache_in_a_package_that_denies_writing(monkeypatch):
    def places():
        spec = importlib.util.spec_from_file_location("jit", jit.__file__)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return [place.__name__ for place in module._CachePlaces._locator_classes]

    monkeypatch.setattr(sys, "platform", "win32")
    assert any("InTree" in name for name in places())
    monkeypatch.setattr(Path, "touch", denied([]))
    assert not any("InTree" in name for name in places())


def denied(attempts):
    def deny(*arguments, **options):
        attempts.append(arguments)
        raise PermissionError(errno.EACCES, "Access is denied")

    return deny


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    model = gas.Model(gas.Program(ECHO, read=READ, folder=tmp_path), INPUTS)
    attempts = []
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied(attempts))
        patch.setattr(os, "mkdir", denied(attempts))
        with pytest.raises(ValueError, match="cannot be written"):
            check_writable("--save", str(tmp_path / "result.gas"))
        with pytest.raises((gas.ModelError, OSError), match="Access is denied"):
            model([[0.5]])
    assert len(attempts) == 2


@pytest.mark.skipif(not shutil.which("sh"), reason="needs a POSIX shell")
@pytest.mark.parametrize("command", ["sh solve", "./solve"])
def test_an_executable_is_started_by_its_absolute_path(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solve").write_text("#!/bin/sh\necho y = {{a}}\n")
    Path("solve").chmod(0o755)
    popen = subprocess.Popen

    def as_on_windows(words, **options):
        if not os.path.isabs(words[0]):
            raise FileNotFoundError(words[0])
        return popen(words, **options)

    monkeypatch.setattr(subprocess, "Popen", as_on_windows)
    assert gas.Model(gas.Program(command, templates=["solve"], read=READ), INPUTS)([[0.5]]) == 0.5


def test_read_only_files_are_filled_in_and_deleted(tmp_path, monkeypatch):
    unlink = os.unlink

    def as_on_windows(path, *, dir_fd=None):
        if not os.stat(path, dir_fd=dir_fd).st_mode & stat.S_IWUSR:
            raise PermissionError(errno.EACCES, "Access is denied")
        unlink(path, dir_fd=dir_fd)

    (case := tmp_path / "case").mkdir()
    (case / "mesh").touch(0o444)
    (deck := case / "solve.py").write_text(
        "import os; os.close(os.open('locked', os.O_CREAT, 0o444)); print('y = {{a}}')"
    )
    deck.chmod(0o444)
    monkeypatch.setattr(os, "unlink", as_on_windows)
    places = {"templates": [deck], "files": [case], "folder": tmp_path / "runs"}
    program = gas.Program([sys.executable, "case/solve.py"], read=READ, **places)
    assert gas.Model(program, INPUTS)([[0.5]]) == 0.5
    assert not list((tmp_path / "runs").iterdir())
    assert stat.S_IMODE(deck.stat().st_mode) == 0o444


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\server\share\my runs.study", "file:////server/share/my%20runs.study"),
        (r"C:\runs\50%?#.study", "file:///C:/runs/50%25%3F%23.study"),
    ],
)
def test_a_windows_path_gives_a_uri_with_no_host(path, uri):
    assert files.sqlite_uri(PureWindowsPath(path)) == uri


def test_sqlite_opens_a_path_that_starts_like_a_network_share(tmp_path):
    study = gas.Study(f"/{tmp_path}/50% of #1?.study", 2, budget=50, rng=0)
    assert len(study.ask()[0]) and (tmp_path / "50% of #1?.study").exists()


@pytest.mark.parametrize("exists", [False, True])
def test_a_study_starts_though_sqlite_writes_a_byte_to_an_empty_file(exists, tmp_path, monkeypatch):
    path, connect = tmp_path / "runs.study", sqlite3.connect

    def as_on_a_fat_drive(*arguments, **options):
        db = connect(*arguments, **options)
        if not path.stat().st_size:
            path.write_bytes(b"S")
        return db

    if exists:
        path.touch()
    monkeypatch.setattr(sqlite3, "connect", as_on_a_fat_drive)
    assert len(gas.Study(path, 2, budget=50, rng=0).ask()[0])
