"""How often the intervals of `given` hold, and what a new study gains from the earlier runs."""

import warnings

import numpy as np
import peers
from answers import NAMES
from prediction import analyzed, each, model_named
from problems import table
from scipy import stats

import gas
from gas._base.records import unwrap

KINDS = ("fixed", "narrowed", "widened", "shifted by 1", "shifted by 2")
# These have a value beyond their inputs' ranges, which most of the public models refuse.
STUDIED = ("Ebola", "Filter", "Damped oscillator", "Sulfur", "Maximum", "Kink + product")


def _changed(name: str, j: int, kind: str) -> tuple[dict, gas.Model]:
    """A change of input j, in standard deviations, and the model under it."""
    model = model_named(name)
    x, inputs = model.sample(4096, rng=0)[:, j], unwrap(model).inputs
    sigma, shift = {"fixed": (0, 1), "narrowed": (0.4, 0.5), "widened": (1.5, 0)}.get(kind) or (
        1,
        int(kind[-1]),
    )
    if inputs.marginals[j].family == "uniform":
        new = tuple(x.mean() + x.std() * (shift + sigma * 3**0.5 * side) for side in (-1, 1))
    elif x.min() > 0:
        new = stats.lognorm(
            sigma * np.log(x).std(), scale=np.exp(np.log(x).mean() + shift * np.log(x).std())
        )
    else:
        new = stats.norm(x.mean() + shift * x.std(), sigma * x.std())
    change = {inputs.names[j]: new if sigma else float(np.quantile(x, 0.84))}
    marginals = dict(zip(inputs.names, inputs.marginals, strict=True)) | change
    caller = unwrap(model).caller
    return change, gas.Model(caller.func, marginals, vectorized=caller.vectorized)


def _trials(name: str) -> np.ndarray:
    """For each kind: whether four answers' intervals hold, and the mean's width over the std."""
    rows = np.full((len(KINDS), 5), np.nan)
    with warnings.catch_warnings(action="ignore"):
        result = analyzed(name, 300, 0)
        j = int(result.sobol_indices().total.argmax())
        for row, kind in zip(rows, KINDS, strict=True):
            change, model = _changed(name, j, kind)
            try:
                y = model(model.from_standard(peers.sobol_points(model, 2**17, 5)))
            except (gas.ModelError, ValueError):  # the model has no value there
                continue
            given, limit = result.given(change), np.quantile(y, 0.9)
            found = given.mean, given.std(), given.quantile(0.9), given.probability(above=limit)
            truths, slack = (
                (y.mean(), y.std(), limit, np.mean(y > limit)),
                1e-3 * np.array([*[y.std()] * 3, 1]),
            )
            low, high = np.transpose([answer.interval() for answer in found])
            row[:] = (
                *((low - slack <= truths) & (truths <= high + slack)),
                (high - low)[0] / y.std(),
            )
    return rows


def _study_errors(name: str) -> list[float]:
    """The error after a shift by 2: from 200 fresh runs, and from 100 with 300 earlier ones."""
    with warnings.catch_warnings(action="ignore"):
        result = analyzed(name, 300, 0)
        model = _changed(name, int(result.sobol_indices().total.argmax()), "shifted by 2")[1]
        y = model(x := model.sample(4096, rng=1))
        studies = ({"budget": 200}, {"budget": 100, "runs": result.runs})
        fits = (
            [gas.analyze(model, rng=seed, **study).predictor for seed in range(3)]
            for study in studies
        )
        return [np.median([np.mean((fit(x) - y) ** 2) for fit in some]) / y.var() for some in fits]


def what_if() -> None:
    found = np.array(each(_trials, NAMES))
    rows = (
        [
            f"{kind} ({np.isfinite(part[:, 0]).sum()})",
            *(f"{share:.0%}" for share in np.nanmean(part[:, :4], axis=0)),
            f"{np.nanmedian(part[:, 4]):.2g}",
        ]
        for kind, part in zip(KINDS, found.swapaxes(0, 1), strict=True)
    )
    table(
        ["the leading input is", "mean", "std", "90% quantile", "probability", "median width"], rows
    )
    rows = (
        [name, *(f"{e:.1e}" for e in pair)]
        for name, pair in zip(STUDIED, each(_study_errors, STUDIED), strict=True)
    )
    table(["model", "200 fresh runs", "100 runs and the earlier ones"], rows)
