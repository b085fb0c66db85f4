"""Timing helpers. Every figure is a ratio of times taken in this one run."""

import statistics
import time

import pytest

_FIGURES = pytest.StashKey[list]()


@pytest.fixture
def seconds():
    """The median time of a function, once it is warm."""

    def measure(func, rounds=15):
        func()
        times = []
        for _ in range(rounds):
            began = time.perf_counter()
            func()
            times.append(time.perf_counter() - began)
        return statistics.median(times)

    return measure


@pytest.fixture
def timed(benchmark):
    """The same, recorded by pytest-benchmark."""

    def measure(func, rounds=15):
        benchmark.pedantic(func, rounds=rounds, warmup_rounds=2)
        return benchmark.stats.stats.median

    return measure


@pytest.fixture
def paired(benchmark):
    """The median times of two functions that take turns, so that drift affects both alike."""

    def measure(func, other, rounds):
        times = []

        def turn():
            began = time.perf_counter()
            other()
            times.append(time.perf_counter() - began)

        benchmark.pedantic(func, setup=turn, rounds=rounds, warmup_rounds=2)
        return benchmark.stats.stats.median, statistics.median(times[2:])

    return measure


@pytest.fixture
def report(request):
    """Add a line to the table that is printed at the end."""
    return lambda *row: request.config.stash.setdefault(_FIGURES, []).append(row)


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("ratios")
    for label, text in config.stash.get(_FIGURES, []):
        terminalreporter.write_line(f"{label:<34}{text}")
