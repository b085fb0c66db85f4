"""Models and helpers that the tests of executors, checkpoints and files share."""

import threading
import time
from collections import Counter
from concurrent.futures import Executor, Future

import numpy as np
import psutil

INPUTS = {"a": (0.0, 1.0), "b": (-1.0, 1.0), "c": (2.0, 3.0)}
BUDGET = 300
MEAN = 1 / 3 + 1 / 12 + 2.5
PROBE = np.array([[0.1, -0.5, 2.2], [0.5, 0.0, 2.5], [0.9, 0.7, 2.9]])


def ridge(x):
    """Take one point or a batch. The rounding does not depend on the batch."""
    w = x[..., 0] + 0.5 * x[..., 1]
    return w * w + 2.5


def fails(x):
    """Whether a point is one of the scattered 5% at which `flaky` fails."""
    return (x[..., 0] + x[..., 1] + x[..., 2]) * 1e4 % 1 < 0.05


def flaky(x):
    if fails(x).any():
        raise RuntimeError("no convergence")
    return ridge(x)


def with_gaps(x):
    """Return NaN where `flaky` raises."""
    return np.where(fails(x), np.nan, ridge(x))


class Recorded:
    """A model that counts the points it is given, and raises `error` in call number `at`."""

    def __init__(self, func=ridge, error=None, at=None):
        self.func, self.error, self.at = func, error, at
        self.calls, self.sizes, self.points = 0, [], Counter()
        self.lock = threading.Lock()

    def __call__(self, x):
        with self.lock:
            self.calls += 1
            if self.calls == self.at:
                raise self.error
            self.sizes.append(len(np.atleast_2d(x)))
            self.points.update(map(tuple, np.atleast_2d(x).tolist()))
        return self.func(x)


class Inline(Executor):
    """Runs each task inside `submit`, so that a test knows the order of events."""

    def submit(self, task):
        future = Future()
        future.set_result(task())
        return future


def finish(study, func=ridge):
    """Run `func` at every point that the study asks for, and return the result."""
    while not study.done:
        ids, x = study.ask()
        study.tell(ids, func(x))
    return study.result()


def assert_same(actual, expected, probe=PROBE):
    """Check that two analyses agree to the last bit, predicting at the points `probe`."""
    np.testing.assert_array_equal(actual.subspace.eigenvectors, expected.subspace.eigenvectors)
    np.testing.assert_array_equal(actual.subspace.eigenvalues, expected.subspace.eigenvalues)
    np.testing.assert_array_equal(actual.subspace.gammas, expected.subspace.gammas)
    np.testing.assert_array_equal(actual.mean.replicates, expected.mean.replicates)
    np.testing.assert_array_equal(actual.surrogate(probe), expected.surrogate(probe))
    assert str(actual) == str(expected)


def gone(pid):
    """Whether a process ends within ten seconds."""
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline:
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False
