"""The predictor beside a Gaussian process and a sparse chaos, from as many runs.

The models' values at fresh points and the peers' errors are kept in `.benchmarks/`, as they take
most of the time and do not depend on `gas`. Delete that folder to take them again.
"""

import functools
import warnings
from pathlib import Path

import joblib
import numpy as np
import peers
from problems import table
from suite import HELD_BACK, MODELS, WIDE

import gas
from gas._base.records import unwrap

kept = joblib.Memory(Path(__file__).parents[1] / ".benchmarks", verbose=0).cache
SEEDS = {300: range(3), 1000: range(1)}  # the sparse chaos takes minutes at 1,000 runs
FLOOR = 1e-8
SLOW = ("Ignition", "Rod", "Solar cell")  # too slow for a reference mean


@functools.cache
def model_named(name: str) -> gas.Model:
    return (MODELS | HELD_BACK | WIDE)[name]()


@kept
def fresh(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Sobol' points in the user's units, and the model's values there."""
    model = model_named(name)
    n = 2**12 if name == "Ignition" else 2**14
    x = model.from_standard(peers.sobol_points(model, n, 12345))
    return x, model(x)


def error(name: str, predicted: np.ndarray) -> float:
    y = fresh(name)[1]
    return float(np.mean((predicted - y) ** 2) / y.var())


@kept
def peer_errors(name: str, budget: int, seed: int) -> list[float]:
    """The errors of the process and of the sparse chaos."""
    model = model_named(name)
    z, new = peers.sobol_points(model, budget, seed), model.to_standard(fresh(name)[0])
    y = model(model.from_standard(z))
    return [error(name, fit(z, y, model.space)(new)) for fit in (peers.process, peers.sparse_chaos)]


def analyzed(name: str, budget: int, seed: int, predictor: bool = True) -> gas.Analysis:
    with warnings.catch_warnings(action="ignore", category=gas.AnalysisWarning):
        return gas.analyze(model_named(name), budget=budget, rng=seed, predictor=predictor)


def each(func, names) -> list:
    return joblib.Parallel(-1)(joblib.delayed(func)(name) for name in names)


def _trials(name: str, budget: int) -> np.ndarray:
    """For each seed: the peers' errors, ours, our estimate of it, and our intervals' coverage."""
    (x, y), rows = fresh(name), []
    for seed in SEEDS[budget]:
        predictor = analyzed(name, budget, seed).predictor
        low, high = predictor.interval(x[:4096])
        held = np.mean((low <= y[:4096]) & (y[:4096] <= high))
        ours = error(name, predictor(x))
        rows.append([*peer_errors(name, budget, seed), ours, predictor.unexplained, held])
    return np.array(rows)


def _summary(trials: list[np.ndarray]) -> list[str]:
    errors = np.maximum([np.median(one[:, :3], axis=0) for one in trials], FLOOR)
    ratios = errors[:, 2] / errors[:, :2].min(axis=1)
    _, _, ours, estimates, held = np.vstack(trials).T
    off, held = np.exp(np.abs(np.log(estimates / ours)))[ours > 1e-6], held[ours > FLOOR]
    return [
        f"{np.median(ratios):.2f}",
        f"{np.sum(ratios > 1)}, {np.sum(ratios > 2)} of {len(ratios)}",
        f"{np.mean(off < 3):.0%}, {np.mean(off < 1.5):.0%}",
        f"{held.mean():.1%}",
        f"{np.mean((held >= 0.9) & (held <= 0.99)):.0%}",
    ]


def prediction() -> None:
    names = [*MODELS, *HELD_BACK]
    found = {budget: each(functools.partial(_trials, budget=budget), names) for budget in SEEDS}
    heading = ["models", "runs", "over the better peer", "behind, over twice"]
    heading += ["`unexplained` within 3×, 1.5×", "intervals hold", "fits that hold 90 to 99%"]
    parts = {"all": slice(None), "held back": slice(len(MODELS), None)}
    rows = (
        [label, f"{budget:,}", *_summary(trials[part])]
        for label, part in parts.items()
        for budget, trials in found.items()
    )
    table(heading, rows)
    who = [f"{budget:,}: {one}" for budget in SEEDS for one in ("process", "sparse", "ours")]
    errors = np.hstack([[np.median(one[:, :3], axis=0) for one in found[n]] for n in SEEDS])
    rows = (
        [name, str(model_named(name).n_inputs), *(f"{value:.1e}" for value in values)]
        for name, values in zip(names, errors, strict=True)
    )
    table(["model", "inputs", *who], rows)


@kept
def _sobol_mean(name: str) -> tuple[float, float]:
    """The mean, and the root mean squared error of one Sobol' sequence of 256 points."""
    model = model_named(name)

    def mean(n: int, seed: int) -> float:
        return model(model.from_standard(peers.sobol_points(model, n, seed))).mean()

    truth = np.mean([mean(2**17, seed) for seed in range(100, 108)])
    return truth, np.sqrt(np.mean([(mean(256, seed) - truth) ** 2 for seed in range(40)]))


def _mean_trials(name: str) -> list[float]:
    truth, sobol = _sobol_mean(name)
    first = 10 * [*MODELS, *HELD_BACK].index(name)  # one seed is equally lucky for like models
    means = [analyzed(name, 256, first + seed).mean for seed in range(8)]
    values, low, high = np.array([(one.value, *one.interval()) for one in means]).T
    return [
        np.sqrt(np.mean((values - truth) ** 2)) / sobol,
        np.mean((low <= truth) & (truth <= high)),
    ]


def small_means() -> None:
    ratios, held = np.array(each(_mean_trials, [n for n in MODELS | HELD_BACK if n not in SLOW])).T
    cells = [
        f"{np.median(ratios):.2f}",
        f"{np.sum(ratios > 1)} of {len(ratios)}",
        f"{held.mean():.1%}",
    ]
    table(["median error over Sobol'", "models behind", "intervals hold"], [cells])


def _surrogate_ratio(name: str, budget: int) -> float:
    model, x, errors = model_named(name), fresh(name)[0], []
    for seed in range(3):
        z = peers.sobol_points(model, budget, seed)
        with warnings.catch_warnings(action="ignore", category=gas.AnalysisWarning):
            marginals = model.n_inputs if model.space == "normal" else [(0, 1)] * model.n_inputs
            y = model(model.from_standard(z))
            theirs = gas.analyze_samples(z, y, marginals, rng=seed, predictor=False).surrogate
        ours = analyzed(name, budget, seed, predictor=False).surrogate
        errors.append([error(name, ours(x)), error(name, theirs(model.to_standard(x)))])
    ours, theirs = np.maximum(np.median(errors, axis=0), FLOOR)
    return ours / theirs


def surrogates() -> None:
    def row(budget: int) -> list[str]:
        names = [name for name in MODELS | HELD_BACK if name not in SLOW]
        ratios = np.array(each(functools.partial(_surrogate_ratio, budget=budget), names))
        counts = f"{np.sum(ratios < 0.5)}, {np.sum(ratios > 2)} of {len(ratios)}"
        return [f"{budget:,}", f"{np.median(ratios):.2f}", counts]

    table(
        ["runs", "median error over `analyze_samples`'", "under half, over twice"], map(row, SEEDS)
    )


def _beside_a_table(name: str, runs_per_input: int, seed: int) -> list[list[float]]:
    """The errors of the predictor and the surrogate, from `analyze` and from a table."""
    model, x = model_named(name), fresh(name)[0]
    budget, inputs = runs_per_input * model.n_inputs, unwrap(model).inputs
    points = model.from_standard(peers.sobol_points(model, budget, seed))
    with warnings.catch_warnings(action="ignore", category=gas.AnalysisWarning):
        marginals = dict(zip(inputs.names, inputs.marginals, strict=True))
        theirs = gas.analyze_samples(points, model(points), marginals, rng=seed)
    both = analyzed(name, budget, seed), theirs
    return [[error(name, fit(x)) for fit in (r.predictor, r.surrogate)] for r in both]


def few_runs() -> None:
    def ratios(name: str, runs_per_input: int) -> list[float]:
        errors = np.maximum(
            each(functools.partial(_beside_a_table, name, runs_per_input), range(9)), FLOOR
        )
        ours, theirs = np.median(errors, axis=0)
        return [*ours / theirs, (errors[..., 0] / errors[..., 1]).max()]

    names = [name for name in MODELS | HELD_BACK | WIDE if model_named(name).n_inputs >= 20]
    found = [ratios(name, 3) + ratios(name, 6) for name in names]
    rows = zip([*names, "median"], [*found, np.median(found, axis=0)], strict=True)
    columns = ("predictor", "surrogate", "predictor over surrogate, at worst")
    heading = [f"{n}·d: {column}" for n in (3, 6) for column in columns]
    table(["model", *heading], ([name, *(f"{v:.2g}" for v in row)] for name, row in rows))
