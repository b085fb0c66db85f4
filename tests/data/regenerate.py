"""Write the version-1 files that tests/test_formats.py opens, and what they should contain.

The files stand for those on users' disks. Once a format is released, a test that fails on them
calls for a fix or a new format version, not for running this again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import gas

HERE = Path(__file__).parent
BUDGET = 400
PROBE = [[0.5, 0.9, 0.8], [1.0, 1.1, 1.0], [1.5, 1.3, 1.2]]
BOX = {"a": (0, 2), "b": (0.5, 1.5), "c": (0.5, 1.5)}
# One marginal of each kind that files store: normal, by family, and as a table.
CURVED = {"a": stats.norm(1, 0.5), "b": stats.lognorm(0.2), "c": stats.exp(stats.Normal() * 0.1)}
OPTIONS = {"outputs": ["sum", "square"], "correlation": [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]}


def curved_model(x):
    """Two outputs of one linear function of the normal scores, which is N(1, 0.4)."""
    w = x[:, 0] + np.log(x[:, 1]) + np.log(x[:, 2])
    return np.column_stack([w, w**2])


def box_model(x):
    return np.where(x[:, 2] > 1.48, np.nan, (x[:, 0] - x[:, 1]) ** 2)


def pinned(result):
    return {
        "predictions": result.surrogate(PROBE).tolist(),
        "mean": np.asarray(result.mean.value).tolist(),
        "standard_error": np.asarray(result.mean.standard_error).tolist(),
        "eigenvalues": result.subspace.eigenvalues.tolist(),
        "basis": result.subspace.basis.tolist(),
        "evaluations": result.evaluations,
    }


def new_study(name, inputs, **options):
    (HERE / name).unlink(missing_ok=True)
    return gas.Study(HERE / name, inputs, budget=BUDGET, rng=1, **options)


def main():
    result = gas.analyze(gas.Model(curved_model, CURVED, **OPTIONS), budget=BUDGET, rng=1)
    result.save(HERE / "analysis-v1.gas")
    expected = {"analysis": pinned(result)}

    study = new_study("half-done-v1.study", CURVED, **OPTIONS)
    while (asked := study.ask())[0][-1] < BUDGET / 2:
        study.tell(asked[0], curved_model(asked[1]))
    told = np.arange(len(asked[0])) % 8 > 0
    study.tell(asked[0][told], curved_model(asked[1][told]))
    ids, x = study.ask()
    expected["half-done"] = {"ids": ids.tolist(), "x": x.tolist()}

    study = new_study("finished-v1.study", BOX, on_failure="drop")
    while not study.done:
        ids, x = study.ask()
        study.tell(ids, box_model(x))
    with warnings.catch_warnings(action="ignore", category=gas.AnalysisWarning):
        expected["finished"] = pinned(study.result())
    (HERE / "expected-v1.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
