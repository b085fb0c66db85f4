"""How the files in `v1/` were written, by release 0.1.0, with what they gave then.

They stand for files on users' disks. A test that fails on them calls for a fix or a migration,
never for writing them again, so this script refuses any other format version.
"""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
from data.regenerate import BOX, CURVED, OPTIONS, PROBE, box_model, curved_model

import gas

FOLDER = Path(__file__).parent / "v1"
BUDGET = 400
ROUNDS = ("survey", "turn", "sample", "gamma")


def kink(x):
    return np.abs(x[:, 0] - x[:, 1] + 0.5 * x[:, 2])


STUDIES = {
    "curved": (curved_model, CURVED, OPTIONS),
    "box": (box_model, BOX, {"on_failure": "drop"}),
    "kink": (kink, 3, {"dim": 1}),
}


def recorded(result):
    surrogate, subspace = result.surrogate, result.subspace
    numbers = {
        "predictions": surrogate(PROBE),
        "surrogate": [surrogate.mean, surrogate.variance, surrogate.unexplained],
        "coefficients": surrogate.pce.coefficients,
        "mean": [result.mean.value, result.mean.standard_error, *result.mean.interval()],
        "eigenvalues": subspace.eigenvalues,
        "eigenvectors": subspace.eigenvectors,
        "gammas": [] if subspace.gammas is None else subspace.gammas,
        "activity_scores": subspace.activity_scores(),
        "counts": [subspace.dim, result.evaluations, subspace.evaluations, surrogate.evaluations],
    }
    return {name: np.asarray(value).tolist() for name, value in numbers.items()}


def analyses():
    x = 1 + 0.3 * np.random.default_rng(0).normal(size=(120, 3))
    w = x @ [1, -1, 0.5]
    untidy = np.where(np.arange(120) == 7, np.nan, np.exp(w))
    inside = gas.Model(box_model, BOX).sample(120, rng=0)
    yield "curved", gas.analyze(gas.Model(curved_model, CURVED, **OPTIONS), budget=BUDGET, rng=2)
    yield "kink", gas.analyze(kink, 3, budget=1000, rng=2)
    yield "dropped", gas.analyze(gas.Model(box_model, BOX, on_failure="drop"), budget=BUDGET, rng=2)
    yield "sphere", gas.analyze(lambda x: (x**2).sum(axis=1), 3, budget=BUDGET, rng=2)
    yield "samples", gas.analyze_samples(x[[*range(120), 0]], untidy[[*range(120), 0]], rng=2)
    yield (
        "declared",
        gas.analyze_samples(inside, {"p": kink(inside), "q": inside[:, 0]}, BOX, rng=2),
    )
    slopes = 2 * w[:, None] * [1, -1, 0.5]
    yield "gradients", gas.analyze_samples(x, w**2, gradients=slopes, rng=2)


def paper_steps(model):
    """Seeded figures that every later release must repeat."""
    found = gas.global_active_subspace(model, m1=64, m2=2, dim=2, rng=3)
    surrogate = gas.fit_surrogate(model, found, n=64, n1=2, rng=3)
    numbers = {
        "eigenvalues": found.eigenvalues,
        "gammas": found.gammas,
        "gradient": gas.active_subspace(model, m1=64, h=1e-3, rng=3).eigenvalues,
        "refined": gas.refine(model, found.with_dim(1), m1=16, passes=2, rng=3).basis,
        "inverse": found.inverse_transform(found.transform(PROBE), rng=3),
        "predictions": surrogate(PROBE),
        "surrogate": [surrogate.mean, surrogate.variance, surrogate.unexplained],
        "replicates": gas.estimate_mean(model, found, n=64, repeats=3, rng=3).replicates,
    }
    return {name: np.asarray(value).tolist() for name, value in numbers.items()}


def paper_models():
    def func(x):
        return kink(x) + x[:, 1] * x[:, 2] ** 2

    return {"box": gas.Model(func, BOX), "curved": gas.Model(func, CURVED)}


def stopped_study(path, name, role):
    """Stop halfway through the first round of this role, or run to the end."""
    func, inputs, options = STUDIES[name]
    study = gas.Study(path, inputs, budget=BUDGET, rng=2, **options)
    while not study.done:
        ids, x = study.ask()
        if study._store.rounds[-1][0].role == role:
            study.tell(ids[::2], func(x[::2]))
            return dict(zip(("ids", "x"), (part.tolist() for part in study.ask()), strict=True))
        study.tell(ids, func(x))
    return recorded(result := study.result()) | {"summary": str(result)}


def write_wave():
    """A finished study of more outputs than later releases sweep one by one."""
    t = np.linspace(0.2, 3, 70)
    model = gas.Model(lambda x: np.sin(t * (x[:, :1] + x[:, 1:] / 3)), [(0, 1)] * 2, outputs=70)
    found = gas.analyze(model, budget=60, rng=3, checkpoint=FOLDER / "wave.study").subspace
    numbers = {key: getattr(found, key).tolist() for key in ("eigenvalues", "gammas")}
    (FOLDER / "wave.json").write_text(json.dumps(numbers) + "\n")


def main():
    FOLDER.mkdir()
    expected = {f"paper-{name}": paper_steps(model) for name, model in paper_models().items()}
    for name, result in analyses():
        result.save(FOLDER / f"{name}.gas")
        with zipfile.ZipFile(FOLDER / f"{name}.gas") as archive:
            assert json.loads(archive.read("header.json"))["version"] == 1
        expected[f"{name}.gas"] = recorded(result) | {"summary": str(result)}
    for name in STUDIES:
        for role in ("finished",) if name == "kink" else (*ROUNDS, "finished"):
            file = f"{name}-{role}.study"
            expected[file] = stopped_study(FOLDER / file, name, role)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
    write_wave()


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=gas.AnalysisWarning):
        main()
