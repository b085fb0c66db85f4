"""How accurate `analyze` is, beside the paper's estimator, gradients and plain Sobol' points.

Prints the tables of docs/benchmarks.md, and many more. Name sections to run only those.
"""

import functools
import sys
import warnings

import numpy as np
from activity import activity
from aimed import extremes, rare_events, tolerance
from answers import answers
from blind_spots import blind_spots
from calibration import calibration, correlated_errors
from design import designs
from fields import fields
from prediction import few_runs, prediction, small_means, surrogates
from problems import JUMPS, SMOOTH, fresh_error, otl_circuit, ridge, sine, table
from scipy import stats
from studies import growth, levels
from what_if import what_if

import gas
import gas.examples

SPACES = ("normal", "uniform")
SEEDS = range(5)
HESTON_PRICE, EBOLA_MEAN = 5.68666, 1.43316

reduce = functools.partial(gas.analyze, predictor=False)  # which changes no direction


def paper(model: gas.Model, runs: int, seed: int, dim: int = 1) -> gas.Subspace:
    m1 = runs // (model.n_inputs + 1)
    return gas.global_active_subspace(model, m1=m1, gamma_m1=0, dim=dim, rng=seed)


def subspace_row(name: str, sigma: float, budget: int, share: float, d: int | None) -> list[str]:
    """Median errors of ours, the paper's on a `share` of the budget, and gradients, by space."""
    row = [name + (f", σ = {sigma:g}" if sigma else "") + (f", {d} inputs" if d else "")]
    for space in SPACES:
        errors = []
        for seed in SEEDS:
            model, truth = ridge(name, d or 10 + 10 * seed // 4, space, sigma, seed)
            m1, h = (
                int(budget * share) // (model.n_inputs + 1),
                0.1 if sigma or name in JUMPS else 1e-6,
            )
            found = (
                reduce(model, budget=budget, rng=seed).subspace,
                paper(model, int(budget * share), seed),
                gas.active_subspace(model, m1=m1, h=h, rng=seed),
            )
            errors.append([sine(subspace.eigenvectors, truth) for subspace in found])
        row += [f"{error:.1e}" for error in np.median(errors, axis=0)]
    return row


def subspaces() -> None:
    columns = [f"{space}: {who}" for space in SPACES for who in ("ours", "paper", "gradient")]
    noisy = ["w₁", "w₁²", "sin(3w₁)", "max(w₁ − ½, 0)", "sin(w₁) + w₂²/2"]
    cases = [(name, 0.0) for name in SMOOTH | JUMPS] + [(name, 0.1) for name in noisy]
    table(["50,000 runs", *columns], (subspace_row(*case, 50_000, 1, None) for case in cases))
    hard = [(name, 1.0, 50_000, 30) for name in noisy[:2]] + [("w₁²", 1.0, 1000, 10)]
    hard += [(name, 0.0, 300, 8) for name in (*noisy[1:], "1{w₁ > 0}")]
    hard += [(name, 0.0, 10_000, 1000) for name in ("w₁²", "max(w₁ − ½, 0)")]
    table(
        ["f", "budget", *columns],
        (
            [(row := subspace_row(name, sigma, budget, 1 / 3, d))[0], f"{budget:,}", *row[1:]]
            for name, sigma, budget, d in hard
        ),
    )


def no_ridge() -> None:
    def row(name: str, model: gas.Model, dim: int) -> list[str]:
        errors = []
        for seed in SEEDS:
            ours = reduce(model, dim=dim, rng=seed).surrogate
            others = paper(model, 10_000, seed, dim), gas.active_subspace(model, dim=dim, rng=seed)
            fits = [gas.fit_surrogate(model, s, n=8192, degree=5, rng=seed) for s in others]
            errors.append([fresh_error(fit, model) for fit in (ours, *fits)])
        return [name, str(dim), *(f"{error:.3%}" for error in np.median(errors, axis=0))]

    models = {"Ebola": gas.examples.ebola(), "OTL circuit": otl_circuit()}
    rows = (row(name, model, dim) for name, model in models.items() for dim in (1, 2, 3))
    table(["model", "dim", "ours", "paper", "gradient"], rows)


def means() -> None:
    def mean(model: gas.Model, seed: int, predictor: bool) -> tuple[float, ...]:
        found = gas.analyze(model, rng=seed, predictor=predictor).mean
        return found.value, *found.interval()

    def row(name: str, model: gas.Model, truth: float) -> list[str]:
        cells = []
        for predictor, seeds in ((True, 20), (False, 400)):
            estimates = [mean(model, seed, predictor) for seed in range(seeds)]
            values, low, high = np.array(estimates).T
            held = np.mean((low <= truth) & (truth <= high))
            cells += [f"{np.mean((values - truth) ** 2):.1e}", f"{held:.0%}"]
        found = paper(model, 10_000, 0)
        theirs = gas.estimate_mean(model, found, n=10_000, repeats=100, sampler="random", rng=0)
        plain = []
        for seed in range(100):
            u = stats.qmc.Sobol(model.n_inputs, rng=seed).random_base2(13) + 2.0**-31
            z = u if model.space == "uniform" else stats.norm.ppf(u)
            plain.append(model(model.from_standard(z)).mean())
        squares = [np.mean((np.array(v) - truth) ** 2) for v in (theirs.replicates, plain)]
        return [name, *cells, *(f"{square:.1e}" for square in squares)]

    cases = [
        ("Heston", gas.examples.heston(), HESTON_PRICE),
        ("Ebola", gas.examples.ebola(), ebola_mean()),
        ("exp(w₁), normal", ridge("exp(w₁)", 10, "normal", 0, 0)[0], np.exp(0.5)),
        ("1{w₁ > 0}, normal", ridge("1{w₁ > 0}", 10, "normal", 0, 0)[0], 0.5),
        ("w₁², uniform", ridge("w₁²", 10, "uniform", 0, 0)[0], 1.0),
        ("w₁², σ = 1, uniform", ridge("w₁²", 10, "uniform", 1, 0)[0], 1.0),
    ]
    heading = ["model", "ours", "held", "no predictor", "held", "paper", "plain Sobol'"]
    table(heading, (row(*case) for case in cases))


def ebola_mean() -> float:
    """E[R₀] to more digits than the intervals resolve."""
    model = gas.examples.ebola()
    mean = model(model.from_standard(stats.qmc.Sobol(8, rng=0).random_base2(23))).mean()
    assert abs(mean - EBOLA_MEAN) < 1e-5
    return float(mean)


def honesty() -> None:
    def row(name: str, model: gas.Model) -> list[str]:
        cells = [name]
        for budget in (1000, 10_000):
            fits = [reduce(model, budget=budget, rng=seed).surrogate for seed in range(20)]
            fresh = np.array([fresh_error(fit, model) for fit in fits])
            ratios = [fit.unexplained for fit in fits] / fresh
            cells += [f"{np.median(fresh):.1e}", f"{np.median(ratios):.2f}"]
            cells.append(f"{np.sum(np.abs(ratios - 1) <= 0.3)}")
        return cells

    models = {
        "Ebola": gas.examples.ebola(),
        "OTL circuit": otl_circuit(),
        "Heston": gas.examples.heston(),
        "1{w₁ > 0}, normal": ridge("1{w₁ > 0}", 10, "normal", 0, 0)[0],
        "max(w₁ − ½, 0), uniform": ridge("max(w₁ − ½, 0)", 10, "uniform", 0, 0)[0],
        "w₁², σ = 1, normal": ridge("w₁²", 10, "normal", 1, 0)[0],
        "exp(w₁), normal": ridge("exp(w₁)", 10, "normal", 0, 0)[0],
    }
    columns = ["error", "ratio", "within 30%"]
    heading = [
        "model",
        *(f"{runs}: {column}" for runs in ("1,000", "10,000") for column in columns),
    ]
    table(heading, (row(*item) for item in models.items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", gas.AnalysisWarning)
    sections = {
        run.__name__: run
        for run in (
            subspaces,
            no_ridge,
            means,
            honesty,
            prediction,
            small_means,
            surrogates,
            few_runs,
            answers,
            blind_spots,
            rare_events,
            tolerance,
            extremes,
            what_if,
            calibration,
            correlated_errors,
            designs,
            activity,
            fields,
            growth,
            levels,
        )
    }
    for section in sys.argv[1:] or sections:
        sections[section]()
