"""How cheap and how safe designs are, beside SORA. Both are judged on the model itself."""

import functools
import itertools
import time
import warnings

import numpy as np
from design_problems import PROBLEMS, Problem
from prediction import each, kept
from problems import table
from scipy import optimize, special

import gas
from gas._answers import rare
from gas._base.records import unwrap
from gas._base.sampling import draw_points

SEEDS = range(10, 14)
STARTS = 12


class Truth:
    """The costs and risks of a problem's designs, by many runs of its model."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.inputs = problem.inputs
        self.p = len(problem.variables)
        self.d = self.inputs.d - self.p
        self.low, self.high = self.inputs.support[:, : self.p]
        self.levels = {j: m.values for j, m in self.inputs.discrete.items() if j < self.p}
        self.usual = self.cases(draw_points(2**12, self.d, 0, normal=True))
        self.runs = 0

    def cases(self, u: np.ndarray) -> np.ndarray:
        return rare.normal_points(self.inputs, np.pad(u, [(0, 0), (self.p, 0)])).x.T

    def values(self, design: np.ndarray, cases: np.ndarray) -> np.ndarray:
        """The outputs. A failed run has margins of −1."""
        x = cases.copy()
        x[:, : self.p] = design
        self.runs += len(x)
        return np.nan_to_num(np.column_stack(self.problem.func(*x.T)), nan=-1.0)

    def cost(self, design: np.ndarray) -> float:
        return self.values(design, self.usual)[:, 0].mean()

    def sample(self, design: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """An importance sample for the limits at a design."""

        def margins(i: int, u: np.ndarray) -> np.ndarray:
            return self.values(design, self.cases(u))[:, i]

        limits = range(1, len(self.problem.model.outputs))
        parts = (functools.partial(margins, i) for i in limits)
        tails = [rare.subset_simulation(one, self.d, 0, self.problem.risk)[0] for one in parts]
        u, weights = rare.Mixture.around(*tails).draw(size, 1)
        return self.cases(u), weights

    def risk(self, design: np.ndarray) -> float:
        cases, weights = self.sample(design, 2**18)
        return weights[self.values(design, cases)[:, 1:].min(axis=1) < 0].sum()

    def choices(self) -> list[np.ndarray]:
        """The bounds (2, p) of the variables, for each combination of choices."""
        found = []
        for values in itertools.product(*self.levels.values()):
            found.append(np.array([self.low, self.high]))
            found[-1][:, [*self.levels]] = values
        return found

    def minimised(self, start, bounds, constraints, cost, step=1e-3) -> np.ndarray:
        """SLSQP in the unit box."""
        span = bounds[1] - bounds[0]
        unit = abs(cost(start)) + 1e-9
        found = optimize.minimize(
            lambda v: cost(bounds[0] + v * span) / unit,
            (start - bounds[0]) / np.where(span, span, 1),
            bounds=[(0, 1)] * self.p,
            constraints={"type": "ineq", "fun": lambda v: constraints(bounds[0] + v * span)},
            method="SLSQP",
            options={"eps": step, "maxiter": 30, "ftol": 1e-5},
        )
        return bounds[0] + found.x * span

    def _improved(self, design: np.ndarray, bounds: np.ndarray, size: int) -> np.ndarray:
        cases, weights = self.sample(design, size)
        units = self.values(design, cases)[:, 1:].std(axis=0) + 1e-9
        levels = self.problem.risk * np.geomspace(0.95, 1 / 0.95, 21)

        def quantile(s: np.ndarray) -> float:
            worst = (self.values(s, cases)[:, 1:] / units).min(axis=1)
            return rare.weighted_quantile(worst, weights, levels).mean()

        return self.minimised(design, bounds, quantile, self.cost)

    def least_cost(self) -> float:
        """By SLSQP on a quantile of the worst margin, from several starts."""
        found = []
        for bounds in self.choices():
            starts = draw_points(2 if self.levels else STARTS, self.p, 0, normal=False)
            for design in bounds[0] + starts * (bounds[1] - bounds[0]):
                for _ in range(3):
                    design = self._improved(design, bounds, 2**11)
                cases, weights = self.sample(design, 2**13)
                risk = weights[self.values(design, cases)[:, 1:].min(axis=1) < 0].sum()
                found.append((risk > 1.5 * self.problem.risk, self.cost(design), design, bounds))
        for *_, design, bounds in sorted(found, key=lambda one: one[:2]):
            for attempt in range(6):
                design = self._improved(design, bounds, 2**16)
                if attempt > 1 and self.risk(design) < 1.03 * self.problem.risk:
                    return self.cost(design)
        raise ValueError("no start led to a safe design")


@functools.cache
def truth_of(name: str) -> Truth:
    return Truth(PROBLEMS[name]())


@kept
def least_cost(name: str) -> float:
    return truth_of(name).least_cost()


def sora(truth: Truth) -> tuple[np.ndarray, int]:
    """Du and Chen (2004): inverse FORM and SLSQP in turn. The limits share the risk equally."""
    count = len(truth.problem.model.outputs) - 1
    beta = -special.ndtri(truth.problem.risk / count)
    run = functools.cache(lambda s, u: truth.values(np.array(s), truth.cases(np.array([u])))[0])
    centre = np.zeros(truth.d)

    def at(s, u):
        return run(tuple(s), tuple(u))

    design = (truth.low + truth.high) / 2
    worst = [centre] * count
    for _ in range(6):
        last = design
        design = truth.minimised(
            design,
            np.array([truth.low, truth.high]),
            lambda s: np.array([at(s, u)[1 + i] for i, u in enumerate(worst)]),
            lambda s: at(s, centre)[0],
            1e-5,
        )
        if worst[0].any() and np.abs((design - last) / (truth.high - truth.low)).max() < 2e-3:
            break
        for i, _ in itertools.product(range(count), range(2)):
            here = at(design, worst[i])[1 + i]
            rises = (
                np.array([at(design, u)[1 + i] for u in worst[i] + 1e-3 * np.eye(truth.d)]) - here
            )
            worst[i] = -beta * rises / (np.linalg.norm(rises) + 1e-300)
    return design, run.cache_info().currsize


def trial(name: str, seed: int) -> tuple[bool, float, float, float]:
    """Whether our design passes, its excess cost, its true risk over the allowed, and the time."""
    problem = PROBLEMS[name]()
    truth = truth_of(name)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = gas.analyze(problem.model, budget=problem.budget, aim=problem.aim, rng=seed)
        design = result.design()
    seconds = time.perf_counter() - start
    x = unwrap(design).finding.x
    return (
        design.passes,
        truth.cost(x) / least_cost(name) - 1,
        truth.risk(x) / problem.risk,
        seconds,
    )


def design_row(name: str) -> list[str]:
    truth = truth_of(name)
    passes, excesses, risks, seconds = zip(*(trial(name, seed) for seed in SEEDS), strict=True)
    cells = [
        name,
        f"{truth.p} + {truth.problem.model.n_inputs - truth.p}",
        f"{least_cost(name):.4g}",
    ]
    cells.append(
        ", ".join(f"{e:+.1%}{'*' * (not p)}" for e, p in zip(excesses, passes, strict=True))
    )
    cells += [f"{min(risks):.2f} to {max(risks):.2f}", f"{np.median(seconds):.0f}"]
    if truth.levels or truth.problem.model.n_inputs < truth.inputs.d:  # SORA needs gradients
        return [*cells, "", "", ""]
    x, runs = sora(truth)
    excess = truth.cost(x) / least_cost(name) - 1
    return [*cells, f"{excess:+.1%}", f"{truth.risk(x) / truth.problem.risk:.2f}", str(runs)]


def designs() -> None:
    ours = ["inputs", "least cost", "our excess cost", "risk over allowed", "seconds"]
    peer = ["SORA's excess cost", "its risk", "its runs"]
    table(["problem", *ours, *peer], each(design_row, PROBLEMS))
