"""When a progress bar appears, and what it shows."""

import io
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
from runs import BUDGET, INPUTS, Recorded, ridge

import gas
from gas._model.execution import progress as _progress

X = gas.Model(ridge, INPUTS).sample(6, rng=0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, *, delay, func=ridge, **options):
    monkeypatch.setattr(_progress, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream)
    gas.Model(func, INPUTS, **options)(X)
    return stream.getvalue()


@pytest.mark.parametrize(
    "stream, delay, progress, expected",
    [
        (Terminal, 0, None, True),
        (Terminal, 1e6, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 1e6, True, True),
    ],
)
def test_a_bar_appears_when_asked_for_or_after_a_while_on_a_terminal(
    monkeypatch, stream, delay, progress, expected
):
    text = shown(monkeypatch, stream(), delay=delay, progress=progress)
    assert "6/6" in text if expected else not text


def test_a_notebook_gets_a_bar(monkeypatch):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert "6/6" in shown(monkeypatch, io.StringIO(), delay=0)


def test_a_costly_per_point_model_moves_the_bar_at_each_run(monkeypatch):
    def costly(x):
        time.sleep(0.12)
        return 1.0

    text = shown(monkeypatch, Terminal(), delay=0, func=costly, vectorized=False)
    assert all(f"{runs}/6 [" in text for runs in range(1, 7))
    assert "<00:0" in text  # the time left


def test_the_bar_appears_while_workers_are_still_on_their_first_runs(monkeypatch):
    drawn = threading.Event()

    class Signalling(Terminal):
        def write(self, text):
            drawn.set()
            return super().write(text)

    def waits(x):
        assert drawn.wait(60)
        return ridge(x)

    with ThreadPoolExecutor(2) as pool:
        assert "0/6" in shown(monkeypatch, Signalling(), delay=0, func=waits, executor=pool)


def test_a_resumed_bar_starts_from_the_runs_in_the_checkpoint(tmp_path, capsys):
    options = {"budget": BUDGET, "rng": 0, "predictor": False, "checkpoint": tmp_path / "runs"}
    model = gas.Model(Recorded(error=KeyboardInterrupt, at=21), INPUTS, vectorized=False)
    with pytest.raises(KeyboardInterrupt):
        gas.analyze(model, **options)
    runs = gas.analyze(gas.Model(ridge, INPUTS, progress=True), **options).evaluations
    first, *_, last = capsys.readouterr().err.strip().split("\r")
    assert f" 20/{BUDGET}" in first and f"{runs}/{runs}" in last


@pytest.mark.parametrize("progress", [True, False])
def test_the_fits_of_the_predictor_are_counted_if_a_bar_is_wanted(capsys, progress):
    gas.analyze(gas.Model(ridge, INPUTS, progress=progress), budget=60, rng=0)
    assert ("fitting: " in capsys.readouterr().err) == progress


@pytest.mark.slow
def test_tqdm_is_imported_only_for_a_bar_and_leaves_the_process_as_it_was():
    script = """
import multiprocessing, sys, threading, gas
gas.Model(lambda x: x[:, 0], 2)([[0, 1]])
assert "tqdm" not in sys.modules and "distributed" not in sys.modules
gas.Model(lambda x: x[:, 0], 2, progress=True)([[0, 1]])
assert "tqdm" in sys.modules and threading.active_count() == 1
assert multiprocessing.get_start_method(allow_none=True) is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)
