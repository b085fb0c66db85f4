"""Rows of a table that are not independent draws."""

import numpy as np
import pytest
from known import Recorder
from scipy.stats import qmc

import gas
from gas._analysis.samples.dataset import read_dataset

RNG = np.random.default_rng(0)
BASE = RNG.random((40, 6))
REPEATED = np.repeat(BASE, 5, axis=0)
REPLICATE = np.tile(np.arange(1, 6), 40)

pytestmark = pytest.mark.filterwarnings("ignore:no low-dimensional subspace")


def rough(x):
    return np.sin(7 * x[:, 0] + 5 * x[:, 1]) + np.cos(9 * x[:, 2] * x[:, 3]) + x[:, 4] * x[:, 5]


def saltelli(count, d, rng=RNG):
    a, b = rng.random((2, count, 1, d))
    return np.concatenate([a, np.where(np.eye(d), b, a), b], axis=1).reshape(-1, d)


def morris(count, d):
    starts = RNG.integers(4, size=(count, 1, d))
    moved = np.arange(d + 1)[:, None] > RNG.random((count, 1, d)).argsort(axis=2)
    return ((starts + 2 * moved) % 4 / 3).reshape(-1, d)


def sweeps(inputs):
    gas.global_active_subspace(gas.Model(recorder := Recorder(rough), inputs), m1=16, rng=0)
    return recorder.points


def grid(*levels):
    return np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in levels)), -1).reshape(
        -1, len(levels)
    )


def groups_in(x):
    table = read_dataset(x, np.arange(200 if isinstance(x, dict) else len(x)), None, None)
    noted = any(found.code == "related_rows" for found in table.notes.found)
    return table.group.max() + 1 if noted else None


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: np.c_[REPEATED, REPLICATE], 40),
        (lambda: RNG.permutation(np.c_[REPEATED, RNG.integers(10**6, size=200)]), 40),
        (lambda: RNG.permutation(np.c_[REPEATED, RNG.random((200, 3))]), 40),
        (lambda: {"a": REPEATED[:, 0], "Replicate": REPLICATE}, 40),
        (lambda: REPEATED + 0.005 * RNG.normal(size=(200, 6)), 40),
        (lambda: np.repeat(BASE[:20], 30, axis=0) + 1e-3 * RNG.normal(size=(600, 6)), 20),
        (lambda: np.c_[REPEATED[:, :2] + 1e-4 * RNG.normal(size=(200, 2)), REPLICATE > 2], 40),
        (lambda: saltelli(50, 3), 50),
        (lambda: RNG.permutation(saltelli(30, 8)), 30),
        (lambda: morris(12, 20), 12),
        (lambda: sweeps(10), 32),
        (lambda: sweeps([(0, 1)] * 6), 32),
    ],
)
def test_each_design_falls_into_its_groups(make, count):
    assert groups_in(make()) == pytest.approx(count, rel=0.2)


@pytest.mark.parametrize(
    "x",
    [
        RNG.random((300, 3)),
        RNG.random((1500, 3)).round(2),
        RNG.integers(4, size=(300, 6)),
        np.c_[RNG.random(300), RNG.integers(3, size=(300, 4))],
        np.maximum(RNG.normal(size=(300, 6)), 0),
        np.c_[RNG.random((300, 3)), RNG.random((300, 2)) > 0.5],
        grid(4, 4, 4, 4),
        qmc.Sobol(3, scramble=False).random(1024),
        qmc.Halton(3, scramble=False).random(500),
    ],
)
def test_independent_rows_grids_and_sequences_are_left_alone(x):
    assert groups_in(x) is None


@pytest.mark.parametrize(
    "x", [morris(3, 20), np.where(np.eye(6).repeat(10, 0), RNG.random((60, 6)), 0.5)]
)
def test_variations_of_too_few_points_get_a_warning(x):
    with pytest.warns(gas.AnalysisWarning, match="none can be held out|only 4 values") as caught:
        gas.analyze_samples(x, x.sum(axis=1), rng=0, predictor=False)
    assert "held out" in str(caught[0].message)


@pytest.mark.parametrize("x", [np.c_[REPEATED, REPLICATE], saltelli(30, 6)])
def test_unexplained_is_the_error_at_new_points(x):
    with pytest.warns(gas.AnalysisWarning, match="groups of related runs"):
        result = gas.analyze_samples(x, rough(x), rng=0)
    new = np.c_[RNG.random((4000, 6)), RNG.integers(1, 6, 4000)][:, : x.shape[1]]
    for fit in (result.surrogate, result.predictor):
        true = np.mean((fit(new) - rough(new)) ** 2) / rough(new).var()
        assert 1 / 3 < fit.unexplained / true < 10  # a fold of so few groups learns much less


def test_the_error_of_the_mean_is_that_of_the_groups():
    y = rough(REPEATED)
    with pytest.warns(gas.AnalysisWarning, match="differ only in 'x7'"):
        mean = gas.analyze_samples(np.c_[REPEATED, REPLICATE], y, rng=0, predictor=False).mean
    assert mean.standard_error == pytest.approx(y[::5].std(ddof=1) / 40**0.5)
