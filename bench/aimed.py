"""Aimed runs beside active Kriging, Bayesian optimisation and COBYQA, with as many runs."""

import functools
import time
import warnings

import limit_states
import numpy as np
import peers
from limit_states import HELD_BACK, PUBLIC, RIDGES, TAILS, chance_below, in_scores, model_of
from prediction import each, kept, model_named
from problems import table
from scipy import optimize, special, stats
from scipy.cluster import vq
from suite import _rotated

import gas
from gas._answers import rare

REFERENCE_ERROR = 0.01  # allowed to the reference probabilities
LEVEL, SEARCH_RUNS, BATCHES = 1e-4, 150, 9
TOLERANCE, TOLERANCE_SEEDS = 0.1, (4, 5)
PEER_BUDGETS = (20, 30, 45, 65, 100, 150, 300)
DOUBTS = ("aim_unsettled", "limit_not_reached")


def _budget(model: gas.Model) -> int:
    return max(200, 4 * model.n_inputs)


@kept
def active_kriging(name: str, seed: int, budget: int | None = None) -> float:
    """Moustapha, Marelli and Sudret's recommended steps (arXiv:2106.01713), with no trend.

    Its last sum is by our importance sampler, which has less noise than subset simulation.
    """
    model, limit = model_of(name), limit_states.limit_and_chance(name)[0]
    d, budget = model.n_inputs, budget or _budget(model)
    u = special.ndtri(stats.qmc.LatinHypercube(d, rng=seed).random(max(budget // 4, 2 * d)))
    y = in_scores(model, u) - limit
    for left in range(BATCHES, -1, -1):
        predict, seen = peers.process(u[y < 1e29], y[y < 1e29], "normal", 1e-7), []

        def margin(new: np.ndarray, predict=predict, seen=seen) -> np.ndarray:
            seen.append(new.copy())
            return predict(new)

        population = rare.subset_simulation(margin, d, seed + left)[0]
        if not left:
            points, weights = rare.Mixture.around(population).draw(2**18, seed)
            return float(weights[predict(points) < 0].sum())
        mean, deviation = predict(points := np.vstack(seen)[::4], return_std=True)
        size = (budget - len(u)) // left
        if size < 1:
            continue
        sureness = np.abs(mean) / (deviation + 1e-300)
        points, sureness = (part[np.argsort(sureness)[: 50 * size]] for part in (points, sureness))
        labels = vq.kmeans2(points, size, minit="++", rng=seed)[1]
        new = points[np.unique(labels, return_index=True)[1]]  # the least sure of each cluster
        u, y = np.vstack([u, new]), np.append(y, in_scores(model, new) - limit)


def _probability(name: str, seed: int = 1) -> list[float]:
    model, (limit, truth) = model_of(name), limit_states.limit_and_chance(name)
    with warnings.catch_warnings(action="ignore"):
        began, aim = time.perf_counter(), gas.aim.probability(below=limit)
        result = gas.analyze(model, budget=_budget(model), rng=seed, aim=aim)
        answer, seconds = result.probability(below=limit), time.perf_counter() - began
        ratios = np.array([answer.value, *answer.interval(), active_kriging(name, seed)]) / truth
    return [*ratios, any(note.code in DOUBTS for note in result.diagnostics), seconds]


def _quantile(name: str, seed: int = 2) -> list[float]:
    model = model_of(name)
    with warnings.catch_warnings(action="ignore"):
        result = gas.analyze(model, budget=_budget(model), rng=seed, aim=gas.aim.quantile(LEVEL))
        answer = result.quantile(LEVEL)
    ends = (answer.value, *answer.interval())
    ratios = [chance_below(name, end) / LEVEL if np.isfinite(end) else max(end, 0) for end in ends]
    return [*ratios, np.nan, any(note.code in DOUBTS for note in result.diagnostics), np.nan]


def _summary(label: str, found: np.ndarray) -> list[str]:
    value, low, high, peer, warned, _ = found.T
    errors, theirs = np.abs(value - 1), np.abs(peer - 1)
    held = (low <= 1 + REFERENCE_ERROR) & (high >= 1 - REFERENCE_ERROR)
    cells = [f"{np.median(errors):.1%}", f"{np.mean(errors < 0.1):.0%}"]
    cells += (
        ["", ""]
        if np.isnan(peer).all()
        else [f"{np.median(theirs):.1%}", f"{np.mean(theirs < 0.1):.0%}"]
    )
    widths = np.divide(high, low, out=np.full(len(low), np.inf), where=(low > 0) & (low < np.inf))
    cells += [f"{held.mean():.0%}", f"{np.median(widths):.2f}"]
    return [f"{label} ({len(found)})", *cells, str(np.sum((errors > 0.5) & (warned == 0)))]


def rare_events() -> None:
    groups = {
        "public": [*PUBLIC],
        "our models": [*TAILS],
        "held back": [*HELD_BACK],
        "ridges": [*RIDGES],
    }
    names = [name for group in groups.values() for name in group]
    found = np.array(each(_probability, names))
    rows = [_summary("all", found)]
    rows += [_summary(label, found[np.isin(names, group)]) for label, group in groups.items()]
    rows.append(_summary("quantile of 10⁻⁴", np.array(each(_quantile, names[::2]))))
    heading = ["problems", "median error", "within 10%", "peer: median error", "within 10%"]
    table([*heading, "intervals hold", "upper over lower", "silent misses by 50%"], rows)
    rows = [
        [
            name,
            str(model_of(name).n_inputs),
            *(f"{ratio:.3g}" for ratio in row[:4]),
            f"{row[5]:.0f}",
        ]
        for name, row in zip(names, found, strict=True)
    ]
    table(["problem", "inputs", "ours over the truth", "from", "to", "peer", "seconds"], rows)


def _to_tolerance(name: str) -> list[list[float]]:
    """For each seed: our runs, our value and its ends over the truth, and whether we warned."""
    model, (limit, truth) = model_of(name), limit_states.limit_and_chance(name)
    aim = gas.aim.probability(below=limit, tolerance=TOLERANCE)
    rows = []
    for seed in TOLERANCE_SEEDS:
        with warnings.catch_warnings(action="ignore"):
            result = gas.analyze(model, budget=PEER_BUDGETS[-1], rng=seed, aim=aim)
            answer = result.probability(below=limit)
        warned = any(note.code in DOUBTS for note in result.diagnostics)
        ratios = np.array([answer.value, *answer.interval()]) / truth
        rows.append([result.evaluations, *ratios, warned])
    return rows


def _peer_runs(name: str, error: float) -> float:
    """The least budget at which active Kriging has this `error`, found with hindsight."""
    truth = limit_states.limit_and_chance(name)[1]
    with warnings.catch_warnings(action="ignore"):
        for budget in PEER_BUDGETS:
            can_start = budget > 2 * model_of(name).n_inputs + BATCHES
            if can_start and abs(active_kriging(name, 1, budget) / truth - 1) <= error:
                return budget
    return np.inf


def tolerance() -> None:
    names = [name for name in (*PUBLIC, *TAILS, *HELD_BACK) if model_of(name).n_inputs <= 20]
    runs, value, low, high, warned = np.concatenate(each(_to_tolerance, names)).T
    errors = np.abs(value - 1)
    held = (low <= 1 + REFERENCE_ERROR) & (high >= 1 - REFERENCE_ERROR)
    cells = [f"{np.median(runs):.0f}", f"{np.median(errors):.1%}", f"{errors.max():.0%}"]
    cells += [f"{held.mean():.0%}", str(np.sum((errors > 0.5) & (warned == 0)))]
    heading = ["median runs", "median error", "worst", "intervals hold", "silent misses by 50%"]
    table(heading, [cells])
    peer = each(functools.partial(_peer_runs, error=TOLERANCE), names)
    cells = [f"{np.median(peer):.0f}", f"{np.sum(np.isinf(peer))} of {len(peer)}"]
    table(["peer: median runs to be within the tolerance", "never"], [cells])


def _hartmann(x: np.ndarray) -> np.ndarray:
    """Four wells in six inputs, of the kind that Hartmann (1973) proposed."""
    rng = np.random.default_rng(0)
    centres, sharpness = rng.uniform(0.1, 0.9, (4, 6)), rng.uniform(0.5, 12, (4, 6))
    return -np.exp(-(sharpness * (x[:, None] - centres) ** 2).sum(axis=2)) @ [1, 1.2, 3, 3.2]


SMOOTH = (
    "Piston",
    "Wing weight",
    "OTL circuit",
    "Friedman",
    "Ishigami",
    "Ebola",
    "Filter",
    "Welch",
    "Dette",
    "Wells",
)
OTHERS = {
    "Wells": lambda: gas.Model(_hartmann, [(0, 1)] * 6),
    "Valley": lambda: _rotated(30, lambda w, x: (w[0] - 2) ** 2 + np.sin(w[1]), box=True),
    "Ripples": lambda: _rotated(40, lambda w, x: np.sin(2 * w[0]) + 0.2 * w[0], box=True),
    "Slope": lambda: _rotated(60, lambda w, x: np.exp(0.2 * w[0]) * (1 + 0.02 * w[1]), box=True),
}
RIDGE_LIKE = ("Valley", "Ripples", "Slope", "Wave", "Bowl")


def _in_unit_box(name: str):
    """The model, and the same as a function of the box (n, d) that a search covers."""
    model = OTHERS[name]() if name in OTHERS else model_named(name)
    reach = -special.ndtri(0.001)
    return model, lambda v: model(
        model.from_standard(v if model.space == "uniform" else reach * (2 * v - 1))
    )


def _polished(func, starts: np.ndarray) -> np.ndarray:
    """The best of L-BFGS-B's minima in the unit box, with differences taken in one call."""

    def with_gradient(v: np.ndarray):
        steps = np.where(v < 0.5, 1e-6, -1e-6)
        values = func(np.vstack([v, v + np.diag(steps)]))
        return values[0], (values[1:] - values[0]) / steps

    box = [(0, 1)] * starts.shape[1]
    found = [optimize.minimize(with_gradient, v, jac=True, bounds=box) for v in starts]
    return min(found, key=lambda one: one.fun).x


@kept
def _peer_gaps(name: str, seed: int) -> tuple[float, float, list[float]]:
    """The true minimum, the mean's distance from it, and the best values of the two peers."""
    (model, func), rng = _in_unit_box(name), np.random.default_rng(seed)
    d = model.n_inputs
    least = func(_polished(func, rng.random((200, d)))[None])[0]
    y = func(v := stats.qmc.LatinHypercube(d, rng=seed).random(SEARCH_RUNS // 3))
    for _ in range(10):  # batches of lower confidence bounds, from 0 to 3 deviations
        predict, new = peers.process(v, y, "uniform"), []
        for width in np.linspace(0, 3, SEARCH_RUNS // 15):

            def bound(points: np.ndarray, width=width, predict=predict) -> np.ndarray:
                mean, deviation = predict(points, return_std=True)
                return mean - width * deviation

            trials = rng.random((500, d))
            new.append(_polished(bound, np.array([v[y.argmin()], trials[bound(trials).argmin()]])))
        v, y = np.vstack([v, new]), np.append(y, func(np.array(new)))
    options = {"maxfev": SEARCH_RUNS, "initial_tr_radius": 0.3}
    start, box = rng.uniform(0.3, 0.7, d), [(0, 1)] * d
    local = optimize.minimize(
        lambda v: func(v[None])[0], start, method="COBYQA", bounds=box, options=options
    )
    return least, model(model.sample(4096, rng=0)).mean() - least, [y.min(), local.fun]


def _gaps(name: str, seed: int = 1) -> list[float]:
    with warnings.catch_warnings(action="ignore"):
        least, scale, theirs = _peer_gaps(name, seed)
        model, aim = _in_unit_box(name)[0], gas.aim.minimum()
        ours = gas.analyze(model, budget=SEARCH_RUNS, rng=seed, aim=aim, predictor=False).minimum()
    least = min(least, ours.value, *theirs)
    return [(value - least) / scale for value in (ours.value, *theirs)]


def extremes() -> None:
    names = [*SMOOTH, *RIDGE_LIKE]
    rows = (
        [name, str(_in_unit_box(name)[0].n_inputs), *(f"{gap:.4f}" for gap in gaps)]
        for name, gaps in zip(names, each(_gaps, names), strict=True)
    )
    table(["model", "inputs", "ours", "Bayesian optimisation", "COBYQA"], rows)
