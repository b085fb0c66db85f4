"""What the tests of the command line share."""

import csv
import functools
import io
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import gas
from gas._cli import main

GAS = [sys.executable, "-m", "gas"]
INPUTS = {"a": (0, 1), "b": (1, 3), "c": (-1, 1)}
INPUTS_FILE = "name,distribution,p1,p2\na,uniform,0,1\nb,uniform,1,3\nc,uniform,-1,1\n"


def square(x):
    return (x[:, 0] + 2 * x[:, 1]) ** 2


@functools.cache
def square_analysis():
    """What the library gives for `square`, with a budget of 200 and the seed 3."""
    return gas.analyze(square, INPUTS, budget=200, rng=3)


class Ran(NamedTuple):
    """The exit code, standard output and standard error of a command."""

    code: int
    out: str
    err: str

    def ok(self):
        assert self.code == 0, self.err
        return self

    def json(self):
        return json.loads(self.ok().out, parse_constant=pytest.fail)

    def refused(self, *words, code=1):
        """Require one line of error that holds all the `words`, and no result."""
        assert (self.code, self.out) == (code, "")
        assert self.err.startswith("gas: error: ") and self.err.count("\n") == 1, self.err
        assert all(word in self.err for word in words), self.err


@pytest.fixture(name="cli")
def cli_fixture(tmp_path, monkeypatch, capsys):
    """Run commands in this process, in a fresh folder that holds inputs.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    write("inputs.csv", INPUTS_FILE)

    def cli(command):
        return Ran(main(shlex.split(command)), *capsys.readouterr())

    yield cli
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def spawned(command, **variables):
    """Run a command in a new process, with these extra environment variables."""
    done = subprocess.run(
        GAS + shlex.split(command), capture_output=True, env=os.environ | variables, timeout=600
    )
    return Ran(done.returncode, done.stdout.decode(), done.stderr.decode())


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


def write_rows(path, header, *columns, style="%.17g"):
    options = {"delimiter": ",", "header": header, "comments": "", "encoding": "utf-8"}
    np.savetxt(path, np.column_stack(columns), fmt=style, **options)


def parsed(text):
    """The header and the numbers of some CSV, read independently of the package's reader."""
    header, *rows = csv.reader(io.StringIO(text.removeprefix("\ufeff")))
    return header, np.array(rows, dtype=float).reshape(-1, len(header))
