"""How often 95% intervals hold where the runs are blind, for each kind of blind spot.

A trial gives the share of its intervals that hold, and whether any warning came with them.
"""

import warnings

import numpy as np
from prediction import each
from problems import table
from scipy import special, stats

import gas

SEEDS = range(12)


def _holds(ends, truth) -> float:
    return float(np.mean((ends[0] <= truth) & (truth <= ends[1])))


def outside_a_table(seed: int) -> float:
    rng = np.random.default_rng(seed)
    x = np.vstack([rng.random((80, 2)), rng.uniform([1.25, 0], [3, 1], (200, 2))])
    y = np.sin(3 * x[:, 0]) + x[:, 1]
    return _holds(gas.analyze_samples(x[:80], y[:80], rng=seed).predictor.interval(x[80:]), y[80:])


def between_the_levels_of_a_grid(seed: int) -> float:
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 6 + seed % 3)] * 2), axis=-1).reshape(-1, 2)
    x, n = np.vstack([grid, np.random.default_rng(seed).random((1000, 2))]), len(grid)
    y = 2 * np.exp(-60 * (x[:, 0] - 0.3 - 0.1 * (seed // 3)) ** 2) + x[:, 1]
    return _holds(gas.analyze_samples(x[:n], y[:n], rng=seed).predictor.interval(x[n:]), y[n:])


def the_worst_corner_of_a_wide_box(seed: int) -> float:
    """A pressure that falls with the square of 60 demands, at the corner where all are highest."""
    shares = np.random.default_rng(seed).dirichlet(np.ones(60), 3).T
    model = gas.Model(
        lambda x: np.min(40 - 14 * (x @ shares) ** [2, 2.5, 3], axis=1), [(0.5, 1.5)] * 60
    )
    corner = np.full((1, 60), 1.5)
    return _holds(
        gas.analyze(model, budget=300, rng=seed).predictor.interval(corner), model(corner)
    )


def a_rare_level(seed: int) -> float:
    inputs = [stats.norm(), stats.norm(), stats.bernoulli(0.01)]
    result = gas.analyze(lambda x: x @ [1, 1, 30], inputs, budget=100, rng=seed)
    total = result.sobol_indices().total_interval[2]
    return (_holds(result.mean.interval(), 0.3) + _holds(total, 8.91 / 10.91)) / 2


def points_that_no_front_reached(seed: int) -> float:
    places = np.linspace(0, 8, 120)
    model = gas.Model(lambda x: 1.0 * (places < 3 + x[:, :1]), 2, outputs=len(places))
    result, p = gas.analyze(model, budget=80, rng=seed), stats.norm.sf(places - 3)
    still = np.ptp(result.runs.y, axis=0) == 0
    return _holds(np.array(result.std().interval())[:, still], np.sqrt(p * (1 - p))[still])


def a_correlated_switch(seed: int) -> float:
    inputs, first = [stats.bernoulli(0.5), stats.norm()], 0.81 * 2 / np.pi
    model = gas.Model(lambda x: x[:, 1], inputs, correlation=[[1, 0.9], [0.9, 1]])
    found = gas.analyze(model, budget=100, rng=seed).sobol_indices()
    return (_holds(found.first_interval[0], first) + _holds(found.total_interval[1], 1 - first)) / 2


def noise_on_a_few_levels(seed: int) -> float:
    noise, inputs = np.random.default_rng(seed), [stats.randint(1, 5), *[[False, True]] * 2]
    model = gas.Model(lambda x: x @ [1, 0.5, 0] + noise.normal(size=len(x)), inputs)
    return _holds(gas.analyze(model, budget=300, rng=seed).mean.interval(), 2.75)


def a_kinked_tail(seed: int) -> float:
    model = gas.Model(lambda z: np.minimum(3 * 3**0.5 - z.sum(axis=1), 3 - z[:, 2]), 3)
    result = gas.analyze(model, budget=200, rng=100 + seed)
    return _holds(result.probability(below=0).interval(), 2.5756e-3)


def a_logistic_output(seed: int) -> float:
    model = gas.Model(lambda x: special.expit(3 * x[:, 0] + 2 * np.abs(x[:, 1]) * x[:, 2]), 4)
    predictor, x = gas.analyze(model, budget=150, rng=seed).predictor, model.sample(2000, rng=99)
    return _holds(predictor.interval(x), model(x))


def a_heavy_tail(seed: int) -> float:
    model = gas.Model(lambda x: x[:, 0] ** -0.4 + x[:, 1] * x[:, 2], [(0, 1)] * 4)
    result = gas.analyze(model, budget=200, rng=seed)
    deviation = (5 - 25 / 9 + 7 / 144) ** 0.5
    holds = (
        _holds(result.mean.interval(), 5 / 3 + 1 / 4),
        _holds(result.std().interval(), deviation),
    )
    return float(np.mean(holds))


def three_runs_for_each_input(seed: int) -> float:
    directions = np.linalg.qr(np.random.default_rng(seed).normal(size=(30, 2)))[0]
    model = gas.Model(lambda x: (x @ directions).max(axis=1), 30)
    x = model.sample(2000, rng=99)
    return _holds(gas.analyze(model, budget=90, rng=seed).predictor.interval(x), model(x))


def fewer_rows_than_inputs(seed: int) -> float:
    x = np.random.default_rng(seed).random((2020, 30))
    y = np.sin(3 * x[:, 0] + 2 * x[:, 1]) + np.cos(3 * x[:, 2] * x[:, 3])
    return _holds(gas.analyze_samples(x[:20], y[:20], rng=seed).predictor.interval(x[20:]), y[20:])


KINDS = (
    outside_a_table,
    between_the_levels_of_a_grid,
    the_worst_corner_of_a_wide_box,
    a_rare_level,
    points_that_no_front_reached,
    a_correlated_switch,
    noise_on_a_few_levels,
    a_kinked_tail,
    a_logistic_output,
    a_heavy_tail,
    three_runs_for_each_input,
    fewer_rows_than_inputs,
)


def _row(kind) -> list[str]:
    trials = []
    for seed in SEEDS:
        with warnings.catch_warnings(record=True, action="always") as caught:
            trials.append((kind(seed), bool(caught)))
    return [kind.__name__.replace("_", " "), *(f"{share:.0%}" for share in np.mean(trials, axis=0))]


def blind_spots() -> None:
    table(["kind", "intervals hold", "trials with a warning"], each(_row, KINDS))
