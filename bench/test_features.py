"""Every aim beside a plain analysis of its model: small, and ten times larger each way."""

import contextlib
import io
import time
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import stats

import gas
from gas._cli import main

# The runs, the inputs and the outputs.
SIZES = {
    "small": (200, 10, 1),
    "runs": (2000, 10, 1),
    "inputs": (800, 200, 1),
    "curve": (200, 10, 100),
    "outputs": (200, 10, 1000),
}
LIMIT = 6.0


def model_of(d: int, k: int) -> gas.Model:
    """Two sizes to choose, a cost, a stress, and with k over 1 a curve."""
    weights = np.random.default_rng(d).random(d - 2) ** 3
    weights /= np.linalg.norm(weights)
    t = np.linspace(0, 1, k if k > 1 else 0)

    def func(x):
        a, b, z = x[:, 0], x[:, 1], x[:, 2:]
        load = z @ weights
        stress = (3 + load + 0.15 * z[:, 0] * z[:, 1] + 0.3 * np.sin(z[:, 2])) * 2 / (a + b**0.5)
        curve = np.exp(0.2 * load[:, None] - a[:, None] * t) * np.cos(3 * b[:, None] * t)
        return np.c_[a + b, stress, curve]

    inputs = {"a": (1, 2), "b": (1, 2)} | {f"z{i}": stats.norm() for i in range(d - 2)}
    return gas.Model(func, inputs, outputs=["cost", "stress", *(f"u_{i}" for i in range(len(t)))])


def aim_of(kind: str, model: gas.Model):
    observed = model(model.sample(1, rng=1))[0]
    measured = {"u_*": observed[2:]} if len(observed) > 2 else {"cost": observed[0], "stress": 2.0}
    return {
        "plain": None,
        "probability": gas.aim.probability(above=LIMIT, output="stress"),
        "tolerance": gas.aim.probability(above=LIMIT, output="stress", tolerance=0.1),
        "quantile": gas.aim.quantile(0.9999, output="stress"),
        "maximum": gas.aim.maximum(output="stress"),
        "posterior": gas.aim.posterior(measured, noise=0.05),
        "design": gas.aim.design(["a", "b"], minimize="cost", above={"stress": 4.5}, risk=1e-3),
    }[kind]


def analyzed(kind: str, size: str) -> gas.Analysis:
    runs, d, k = SIZES[size]
    model = model_of(d, k)
    with warnings.catch_warnings(action="ignore"):
        return gas.analyze(model, budget=runs, aim=aim_of(kind, model), rng=0)


@pytest.fixture(scope="module")
def plain_seconds():
    for kind in ("probability", "posterior"):  # loads the kernels
        analyzed(kind, "small")
    found = {}

    def seconds(size: str) -> float:
        if size not in found:
            began = time.perf_counter()
            analyzed("plain", size)
            found[size] = time.perf_counter() - began
        return found[size]

    return seconds


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    "kind", ["probability", "tolerance", "quantile", "maximum", "posterior", "design"]
)
def test_an_aim_and_its_report(kind, size, plain_seconds, benchmark, report, tmp_path):
    plain = plain_seconds(size)
    result = benchmark.pedantic(analyzed, (kind, size), rounds=1)
    ours = benchmark.stats.stats.median
    result.save(tmp_path / "a.gas")
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        main(["report", str(tmp_path / "a.gas"), "--html", str(tmp_path / "a.html")])
    page = time.perf_counter() - began
    text = f"{ours / plain:5.1f} times a plain analysis ({ours:.1f} s); its report {page:.1f} s"
    report(f"{kind}, {size}", text)


@pytest.mark.parametrize("size", ["small", "runs", "outputs"])
@pytest.mark.parametrize("kind", ["probability", "posterior", "design"])
def test_memory(kind, size, report):
    peaks = []
    for each in (kind, "plain"):
        tracemalloc.start()
        analyzed(each, size)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    text = f"{peaks[0] / peaks[1]:5.1f} times a plain analysis's memory ({peaks[0] / 1e6:.0f} MB)"
    report(f"{kind}, {size}", text)
