"""How close a posterior is to its reference, beside an ensemble smoother, Laplace and PyVBMC.

The distance is the largest gap between two distribution functions, over the inputs and one
forecast. The smoother and Laplace's method are told the noise, and all peers get their forecasts
from the model itself, free of charge.
"""

import contextlib
import functools
import io
import time
import warnings

import numpy as np
from inverse_problems import HELD_BACK, TUNING, Problem, reactor, runoff, smooth_field
from problems import table
from scipy import optimize, stats

import gas
from gas._answers.rare import normal_points
from gas._base.records import unwrap
from gas._calibration.sampler import Effort, enlarged, tempered_stages

PROBLEMS = TUNING | HELD_BACK
SEEDS = range(3)
DRAWS = 6000
SMOOTHER_ROUNDS = 4
MOST_VBMC_INPUTS = 20


def at_scores(problem: Problem, u: np.ndarray) -> np.ndarray:
    """The inputs (n, d) that have these independent normal scores."""
    return np.ascontiguousarray(normal_points(unwrap(problem.model).inputs, u).x.T)


def outputs(problem: Problem, u: np.ndarray) -> np.ndarray:
    return unwrap(problem.model).caller.func(at_scores(problem, u))


def with_forecast(problem: Problem, u: np.ndarray) -> np.ndarray:
    return np.c_[at_scores(problem, u), outputs(problem, u)[:, -1]]


@functools.cache
def reference(name: str) -> np.ndarray:
    """8,000 draws, from millions of runs of the model itself."""
    problem = PROBLEMS[name]()

    def log_likelihood(u):
        return problem.log_likelihood(outputs(problem, u))

    last = tempered_stages(log_likelihood, problem.model.n_inputs, 4000, Effort(0.1, 200), 0)[-1]
    return with_forecast(problem, enlarged(log_likelihood, last, 2, Effort(0.03, 300), 1).particles)


def distance(sample: np.ndarray, name: str) -> float:
    pairs = zip(sample.T, reference(name).T, strict=True)
    return max(stats.ks_2samp(*pair, method="asymp").statistic for pair in pairs)


def scaled_residuals(problem: Problem, name: str):
    """The function from scores (n, d) to residuals (n, m) in units of the noise."""
    exact = problem.residuals(unwrap(problem.model).caller.func(reference(name)[:200, :-1].copy()))
    noises = [problem.noise or np.sqrt(np.mean(own**2)) for own in exact]

    def residuals(u):
        parts = problem.residuals(outputs(problem, u))
        return np.hstack([own / noise for own, noise in zip(parts, noises, strict=True)])

    return residuals


def smoother(problem: Problem, name: str, seed: int) -> np.ndarray:
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013)."""
    rng = np.random.default_rng(seed)
    residuals = scaled_residuals(problem, name)
    u = rng.standard_normal((problem.budget // SMOOTHER_ROUNDS, problem.model.n_inputs))
    for _ in range(SMOOTHER_ROUNDS):
        r = residuals(u)
        offsets = r - r.mean(axis=0)
        covariance = offsets.T @ offsets / (len(u) - 1) + SMOOTHER_ROUNDS * np.eye(r.shape[1])
        gain = np.linalg.solve(covariance, offsets.T @ (u - u.mean(axis=0)) / (len(u) - 1))
        u = u - (r + SMOOTHER_ROUNDS**0.5 * rng.standard_normal(r.shape)) @ gain
    return with_forecast(problem, u)


def laplace(problem: Problem, name: str, seed: int) -> np.ndarray:
    """Least squares within the budget, and then a normal distribution of the scores."""
    rng = np.random.default_rng(seed)
    residuals = scaled_residuals(problem, name)
    d = problem.model.n_inputs
    found = optimize.least_squares(
        lambda u: np.append(residuals(u[None])[0], u),
        0.3 * rng.standard_normal(d),
        max_nfev=problem.budget // (d + 1),
    )
    covariance = np.linalg.inv(found.jac.T @ found.jac)
    return with_forecast(problem, rng.multivariate_normal(found.x, covariance, DRAWS))


def vbmc(problem: Problem, name: str, seed: int) -> np.ndarray:
    from pyvbmc import VBMC

    def log_density(u):
        return float(
            problem.log_likelihood(outputs(problem, np.atleast_2d(u)))[0] - (u**2).sum() / 2
        )

    np.random.seed(seed)  # noqa: NPY002 - PyVBMC draws from the global generator
    ones = np.ones((1, problem.model.n_inputs))
    options = {"max_fun_evals": problem.budget, "display": "off"}
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        found, _ = VBMC(
            log_density, 0 * ones, -np.inf * ones, np.inf * ones, -ones, ones, options
        ).optimize()
    return with_forecast(problem, found.sample(DRAWS)[0])


def ours(problem: Problem, seed: int) -> tuple[np.ndarray, bool]:
    """The draws with our own forecast, and whether they came with a warning."""
    posterior = unwrap(
        gas.analyze(problem.model, budget=problem.budget, rng=seed, aim=problem.aim).posterior()
    )
    forecast = posterior.forecasts.draws.values[-1]
    return np.c_[posterior.x[: len(forecast)], forecast], bool(posterior.finding.doubts)


def timed(method, *arguments):
    start = time.perf_counter()
    return method(*arguments), time.perf_counter() - start


def calibration_row(name: str) -> list[str]:
    problem = PROBLEMS[name]()
    d = problem.model.n_inputs
    trials, seconds = zip(*(timed(ours, problem, seed) for seed in SEEDS), strict=True)
    marked = [f"{distance(x, name):.3f}{'*' * warned}" for x, warned in trials]
    cells = [name, str(d), ", ".join(marked), f"{np.median(seconds):.0f}"]
    for peer in (smoother, laplace):
        cells.append(f"{np.median([distance(peer(problem, name, s), name) for s in SEEDS]):.3f}")
    if d > MOST_VBMC_INPUTS:
        return [*cells, "", ""]
    sample, spent = timed(vbmc, problem, name, 0)
    return [*cells, f"{distance(sample, name):.3f}", f"{spent:.0f}"]


def calibration() -> None:
    heading = ["problem", "inputs", "ours (*: warned)", "s", "smoother", "Laplace", "PyVBMC", "s"]
    table(heading, map(calibration_row, PROBLEMS))


def correlated_errors(trials: int = 8) -> None:
    """How often 95% intervals hold the true inputs, with errors correlated by 0.85."""

    def row(name: str, make) -> list[str]:
        held = []
        for seed in range(trials):
            problem = make(correlation=0.85, seed=100 + seed)
            low, high = np.quantile(ours(problem, seed)[0][:, :-1], [0.025, 0.975], axis=0)
            held.append((low <= problem.truth) & (problem.truth <= high))
        return [name, f"{np.mean(held):.0%}"]

    makers = {"Smooth field": smooth_field, "Runoff": runoff, "Reactor": reactor}
    table(["problem", "intervals hold"], (row(*item) for item in makers.items()))
