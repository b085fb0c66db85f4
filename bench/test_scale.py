"""Thousands of inputs, and fitting and predicting beside scikit-learn."""

import json
import sys
import time
import warnings

import numpy as np
import pytest
from test_footprint import python

import gas

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

START = """
import json, os, time, warnings
import numpy as np
import gas
warnings.simplefilter("ignore")
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
def ridge(d, budget, **options):
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(d, 2)))[0]
    model = lambda z: np.sin((w := z @ axes)[:, 0]) + w[:, 1] ** 2 / 2
    return gas.analyze(model, d, budget=budget, rng=0, **options)
"""
WIDE = """
ridge(600, 15_000, predictor=False)
began = time.perf_counter()
ridge({d}, {budget}, predictor={predictor}, checkpoint={path!r})
seconds, generator, block = time.perf_counter() - began, np.random.default_rng(0), np.empty(2**16)
began = time.perf_counter()
for _ in range({d} * {budget} // len(block)):
    generator.standard_normal(out=block)
print(json.dumps([seconds, time.perf_counter() - began, peak()]))
"""
LONG = """
def model(k):
    def wave(z):
        first = np.exp(0.3 * z[:, :1] - t) * np.sin((6 + 0.5 * z[:, 1:2]) * t + 0.2 * z[:, 2:3])
        return first + 0.05 * z[:, 3:].sum(axis=1)[:, None] * t
    t = np.linspace(0, 1, k)
    return gas.Model(wave, 10, outputs=k)
gas.analyze(model(300), budget=300, rng=0)
began = time.perf_counter()
gas.analyze(long := model(100_000), budget=300, rng=0)
seconds, most, began = time.perf_counter() - began, peak(), time.perf_counter()
long(long.sample(300, rng=0))
print(json.dumps([seconds, time.perf_counter() - began, most]))
"""
MANY = """
predictor = ridge(20, 300).predictor
x = np.random.default_rng(0).normal(size=(10**7, 20))
before = peak()
predictor(x)
print(peak() - before)
"""


def wide(d, budget, path=None, predictor=False):
    code = WIDE.format(d=d, budget=budget, path=path, predictor=predictor)
    return json.loads(python("-c", START + code))


@pytest.mark.parametrize(
    "d, budget, predictor",
    [(3000, 150_000, False), (10_000, 40_052, False), (10_000, 40_052, True)],
)
def test_thousands_of_inputs(d, budget, predictor, report):
    ours, floor, peak = wide(d, budget, predictor=predictor)
    text = f"{ours / floor:5.1f} times drawing the normals ({ours:.1f} s, {peak / 1e9:.1f} GB)"
    report(f"{d:,} inputs, {budget:,} runs", text + ", with the predictor" * predictor)


def test_what_byte_products_gain(seconds, report):
    from gas._fitting.ridge.products import Products

    rng = np.random.default_rng(0)
    products, directions = Products(rng.standard_normal((5000, 10_000))), rng.normal(size=(5000, 2))

    def iteration(one):
        return lambda: one.weighted_sums(one.along(directions))

    iteration(products.rough)()
    rough = seconds(iteration(products.rough), 9)
    report("byte products", f"{seconds(iteration(products), 9) / rough:.1f} times as fast as BLAS")


def test_what_one_thread_algebra_gains(seconds, report, monkeypatch):
    from scipy.linalg import lapack

    from gas._base.algebra import serial

    def inverse_cholesky(matrix):
        upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        return None if failed else lapack.dtrtri(upper, overwrite_c=True)[0].T

    def fit():
        with warnings.catch_warnings(action="ignore"):
            gas.analyze(model, budget=1000, rng=0)

    weights = 1 / np.arange(1, 21)
    model = gas.Model(lambda z: np.abs(z @ weights) + np.sin(z[:, 0] * z[:, 1]), 20)
    ours = seconds(fit, 3)
    by_blas = {
        serial.product: np.matmul,
        serial.inverse_cholesky: inverse_cholesky,
        serial.precision: lambda white: white.T @ white,
    }
    for module in [module for name, module in sys.modules.items() if name.startswith("gas.")]:
        for kernel, replacement in by_blas.items():
            if vars(module).get(kernel.__name__) is kernel:
                monkeypatch.setattr(module, kernel.__name__, replacement)
    report("one-thread algebra", f"a fit is {seconds(fit, 3) / ours:.1f} times as fast as on BLAS")


def test_ten_times_the_runs_times_inputs(tmp_path, report):
    sizes = []
    for d in (1000, 3162):
        seconds, _, peak = wide(d, 10 * d, str(path := tmp_path / f"{d}.study"))
        sizes.append([seconds, peak, path.stat().st_size])
        path.unlink()
    ratios = "time {:.1f}, peak memory {:.1f}, study file {:.1f}".format(*np.divide(*sizes[::-1]))
    report("ten times the runs × inputs", ratios)


def test_memory_while_predicting(report):
    report("predicting 10⁷ points", f"{int(python('-c', START + MANY)) / 1e6:.0f} MB beyond them")


@pytest.mark.parametrize("shape", ["smooth", "kinked"])
def test_against_a_plain_process(shape, seconds, report):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    weights = 1 / np.arange(1, 21)
    profile = {"smooth": np.cos, "kinked": np.abs}[shape]
    model = gas.Model(lambda z: profile(z @ weights) + np.sin(z[:, 0] * z[:, 1]), 20)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.full(20, 20**0.5), nu=2.5)
    process = GaussianProcessRegressor(kernel + kernels.WhiteKernel(1e-3), normalize_y=True)
    with warnings.catch_warnings(action="ignore"):
        result = gas.analyze(model, budget=1000, rng=0)
        ours = seconds(lambda: gas.analyze(model, budget=1000, rng=0), 3)
        x, began = model.sample(1000, rng=0), time.perf_counter()
        process.fit(x, model(x))
    report(f"fitting, {shape}", f"{ours / (time.perf_counter() - began):5.2f} ({ours:.1f} s)")
    x = model.sample(50_000, rng=1)
    ours, theirs = (seconds(lambda f=f: f(x), 9) for f in (result.predictor, process.predict))
    report(f"predicting, {shape}", f"{ours / theirs:5.2f} ({ours:.2f} s)")


@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_one_point_against_a_plain_process(seconds, report):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def decay(x):
        return (
            x[:, :1] * np.exp(-x[:, 1:2] * times) * np.cos(3 * x[:, 2:3] * times) + x[:, 3:] * times
        )

    times, inputs = np.linspace(0, 1, 51), [(1, 2), (1, 3), (0.6, 1.5), (-0.2, 0.2)]
    one, curve = gas.Model(lambda x: decay(x)[:, 25], inputs), gas.Model(decay, inputs, outputs=51)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(4), nu=2.5) + kernels.WhiteKernel()
    x = one.sample(300, rng=0)
    plain = (
        GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(x, one(x)).predict
    )
    predictors = [gas.analyze(model, budget=300, rng=0).predictor for model in (one, curve)]
    theirs, ours, of_curve = (
        seconds(lambda f=f: [f(x[i : i + 1]) for i in range(len(x))], 9) / len(x)
        for f in (plain, *predictors)
    )
    report("one point", f"{ours / theirs:5.2f} times scikit-learn's ({ours * 1e6:.0f} µs)")
    report(
        "one point of a curve", f"{of_curve / ours:5.2f} times a scalar's ({of_curve * 1e6:.0f} µs)"
    )


def test_a_hundred_thousand_outputs(report):
    ours, floor, peak = json.loads(python("-c", START + LONG))
    report(
        "100,000 outputs",
        f"{ours / floor:5.1f} times the model ({ours:.1f} s, {peak / 1e9:.1f} GB)",
    )
