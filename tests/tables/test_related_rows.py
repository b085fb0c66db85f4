"""Rows of a table that are not independent draws."""

import numpy as np
import pytest
from known import Recorder
from scipy.stats import qmc

import gas
from gas._runs.tables.dataset import read_dataset

SEEDS = range(4)
REPLICATE = np.tile(np.arange(1, 6), 40)

pytestmark = pytest.mark.filterwarnings("ignore:no low-dimensional subspace")


def rough(x):
    return np.sin(7 * x[:, 0] + 5 * x[:, 1]) + np.cos(9 * x[:, 2] * x[:, 3]) + x[:, 4] * x[:, 5]


def repeated(rng, d=6):
    """Forty points, each five times in a row."""
    return np.repeat(rng.random((40, d)), 5, axis=0)


def replicates(rng):
    return np.c_[repeated(rng), REPLICATE]


def jittered(rng, x, size):
    return x + size * rng.normal(size=x.shape)


def saltelli(rng, count=30, d=6):
    a, b = rng.random((2, count, 1, d))
    return np.concatenate([a, np.where(np.eye(d), b, a), b], axis=1).reshape(-1, d)


def drifting(rng):
    walk = rng.random(6) + np.cumsum(0.06 * rng.normal(size=(200, 6)), axis=0)
    return np.abs((walk + 1) % 2 - 1)


def morris(rng, count, d):
    starts = rng.integers(4, size=(count, 1, d))
    moved = np.arange(d + 1)[:, None] > rng.random((count, 1, d)).argsort(axis=2)
    return ((starts + 2 * moved) % 4 / 3).reshape(-1, d)


def sweeps(rng, inputs):
    recorder = Recorder(rough)
    gas.global_active_subspace(gas.Model(recorder, inputs), m1=16, rng=rng)
    return recorder.points


def grid(*levels):
    return np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in levels)), -1).reshape(
        -1, len(levels)
    )


def count_groups(design, seed):
    """The number of groups found in the table that `design` draws, or None if none is reported."""
    x = design(np.random.default_rng(seed))
    table = read_dataset(x, np.arange(200 if isinstance(x, dict) else len(x)), None, None)
    noted = any(diagnostic.code == "related_rows" for diagnostic in table.notes.diagnostics)
    return table.group_of_point.max() + 1 if noted else None


@pytest.mark.parametrize(
    ("design", "count"),
    [
        (replicates, 40),
        (lambda rng: rng.permutation(np.c_[repeated(rng), rng.integers(10**6, size=200)]), 40),
        (lambda rng: rng.permutation(np.c_[repeated(rng), rng.random((200, 3))]), 40),
        (lambda rng: {"a": repeated(rng)[:, 0], "Replicate": REPLICATE}, 40),
        (lambda rng: jittered(rng, repeated(rng), 0.005), 40),
        (lambda rng: jittered(rng, np.repeat(rng.random((20, 6)), 30, axis=0), 1e-3), 20),
        (lambda rng: np.c_[jittered(rng, repeated(rng, 2), 1e-4), REPLICATE > 2], 40),
        (lambda rng: saltelli(rng, 50, 3), 50),
        (lambda rng: rng.permutation(saltelli(rng, 30, 8)), 30),
        (lambda rng: morris(rng, 12, 20), 12),
        (lambda rng: sweeps(rng, 10), 32),
    ],
)
def test_each_design_falls_into_its_groups(design, count):
    # A few links arise by chance, and a few are missed.
    counts = [count_groups(design, seed) for seed in range(9)]
    assert all(count / 2 <= found <= 2 * count for found in counts)
    assert np.median(counts) == pytest.approx(count, rel=0.2)


def test_sweeps_in_a_box_fall_into_their_groups_though_a_few_are_split():
    counts = [count_groups(lambda rng: sweeps(rng, [(0, 1)] * 6), seed) for seed in range(9)]
    assert 32 <= np.median(counts) <= 1.3 * 32


@pytest.mark.parametrize(
    "design",
    [
        lambda rng: rng.random((300, 3)),
        lambda rng: rng.random((1500, 3)).round(2),
        lambda rng: rng.integers(4, size=(300, 6)),
        lambda rng: np.c_[rng.random(300), rng.integers(3, size=(300, 4))],
        lambda rng: np.maximum(rng.normal(size=(300, 6)), 0),
        lambda rng: np.c_[rng.random((300, 3)), rng.random((300, 2)) > 0.5],
        lambda rng: grid(4, 4, 4, 4),
        lambda rng: qmc.Sobol(3, scramble=False).random(1024),
        lambda rng: qmc.Halton(3, scramble=False).random(500),
    ],
)
def test_independent_rows_grids_and_sequences_are_left_alone(design):
    assert [count_groups(design, seed) for seed in SEEDS] == [None] * len(SEEDS)


@pytest.mark.parametrize(
    "design",
    [
        lambda rng: morris(rng, 3, 20),
        lambda rng: np.where(np.eye(6).repeat(10, 0), rng.random((60, 6)), 0.5),
    ],
)
def test_variations_of_too_few_points_get_a_warning(design):
    for seed in SEEDS:
        x = design(np.random.default_rng(seed))
        notes = read_dataset(x, x.sum(axis=1), None, None).notes
        assert any("none can be held out" in diagnostic.message for diagnostic in notes.diagnostics)


def error_ratios(design, seed):
    """The stated error over the error at new points, for the surrogate and the predictor."""
    rng = np.random.default_rng(seed)
    x = design(rng)
    with pytest.warns(gas.AnalysisWarning, match="groups of related runs"):
        result = gas.analyze_samples(x, rough(x), rng=seed)
    new = np.c_[rng.random((4000, 6)), rng.integers(1, 6, 4000)][:, : x.shape[1]]
    y = rough(new)
    fits = result.surrogate, result.predictor
    return [fit.unexplained * y.var() / np.mean((fit(new) - y) ** 2) for fit in fits]


@pytest.mark.slow
@pytest.mark.parametrize("design", [replicates, saltelli])
def test_unexplained_is_the_error_at_new_points(design):
    surrogate, predictor = np.median([error_ratios(design, seed) for seed in range(3)], axis=0)
    # With so few groups, a fold learns much less than the final fit, which raises the ratios.
    assert 1 / 3 < surrogate < 10
    assert 1 / 3 < predictor < 10  # it is under 0.01 if replicates are not grouped


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*groups of related runs", "ignore:.*changes quickly")
def test_noise_that_a_saltelli_block_shares_is_not_called_explained():
    errors = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        result = gas.analyze_samples(saltelli(rng), rng.normal(size=30).repeat(8), dim=1, rng=seed)
        errors.append([result.surrogate.unexplained, result.predictor.unexplained])
    standard_error = np.sqrt(2 / (30 * len(SEEDS)))  # of a mean of squared normal variables
    assert (np.mean(errors, axis=0) > 1 - 3 * standard_error).all()


@pytest.mark.slow
def test_rows_that_drift_are_held_out_in_stretches():
    x = drifting(np.random.default_rng(0))
    with pytest.warns(gas.AnalysisWarning, match="form 10 groups"):
        result = gas.analyze_samples(x, rough(x), rng=0)
    assert result.mean.standard_error > 2 * rough(x).std() / len(x) ** 0.5


def test_the_error_of_the_mean_is_that_of_the_groups():
    x = replicates(np.random.default_rng(0))
    y = rough(x)
    with pytest.warns(gas.AnalysisWarning, match="differ only in 'x7'"):
        mean = gas.analyze_samples(x, y, dim=1, rng=0, predictor=False).mean
    assert mean.standard_error == pytest.approx(y[::5].std(ddof=1) / 40**0.5)
