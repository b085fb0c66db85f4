"""The paper's own quantities from `analyze`, beside those of Algorithm 1 with as many runs."""

import warnings

import numpy as np
from answers import NAMES
from prediction import analyzed, each, model_named
from problems import table

import gas

SEEDS = range(2)
TRUE_POINTS = 2**15  # base points of the sweep that stands for the truth
LEADING = 3  # eigenvalues whose intervals are checked


def misplaced(subspace: gas.Subspace, truth: gas.Subspace) -> float:
    """The share of the first direction's activity scores that is on the wrong inputs."""
    found, true = (one.activity_scores(1) for one in (subspace, truth))
    return np.abs(found / found.sum() - true / true.sum()).sum() / 2


def _trials(name: str) -> list[list[float]]:
    """For each seed: the errors of ours and of Algorithm 1, and whether our intervals hold."""
    model, rows = model_named(name), []
    runs = max(150, 4 * model.n_inputs)
    with warnings.catch_warnings(action="ignore"):
        truth = gas.global_active_subspace(model, m1=TRUE_POINTS, gamma_m1=0, rng=99)
        true = truth.eigenvalues[:LEADING]
        for seed in SEEDS:
            m1 = runs // (model.n_inputs + 1)
            paper = gas.global_active_subspace(model, m1=m1, gamma_m1=0, rng=seed)
            ours = analyzed(name, runs, seed).subspace
            low, high = ours.bootstrap(rng=0).eigenvalue_intervals[:LEADING].T
            slack = 1e-9 * true[0]
            rows.append(
                [
                    *(misplaced(one, truth) for one in (ours, paper)),
                    *(abs(one.eigenvalues[0] / true[0] - 1) for one in (ours, paper)),
                    np.mean((low - slack <= true) & (true <= high + slack)),
                    (high[0] - low[0]) / true[0],
                ]
            )
    return rows


def activity() -> None:
    found = np.array(each(_trials, NAMES))
    errors = np.maximum(np.median(found[..., :4], axis=1), 1e-9)
    rows = [
        [what, *(f"{np.median(e):.2%}" for e in (ours, paper)), f"{np.median(ours / paper):.2f}"]
        for what, ours, paper in (
            ("misplaced activity", *errors.T[:2]),
            ("error of λ₁", *errors.T[2:]),
        )
    ]
    table(["median over the models", "ours", "Algorithm 1", "ratio"], rows)
    holding, width = found[..., 4].mean(), np.median(found[..., 5])
    table(["intervals hold", "width over λ₁"], [[f"{holding:.0%}", f"{width:.1%}"]])
