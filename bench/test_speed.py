"""The library's time against the model's alone, plain NumPy's and other libraries'."""

import functools
import warnings
from time import perf_counter

import numba
import numpy as np
import pytest
from scipy import stats
from workloads import M2, kink_point, workloads

import gas
import gas.examples

WORKLOADS = workloads()


@pytest.mark.parametrize("name", WORKLOADS)
def test_against_the_model_alone(name, paired, seconds, report):
    work = WORKLOADS[name]
    ours, floor = paired(work.ours, work.floor(), 101)
    report(
        name,
        f"{ours / floor:5.2f} times the model alone ({floor / work.runs * 1e9:.1f} ns a call); "
        f"plain NumPy {seconds(work.plain_numpy, 3) / floor:.0f} times",
    )
    assert work.plain_numpy()[0][0] == pytest.approx(work.ours().eigenvalues[0], rel=0.1)


def test_two_threads_against_one(paired, report):
    if numba.config.NUMBA_NUM_THREADS < 2:
        pytest.skip("needs two cores")
    model, before = gas.examples.heston(), numba.get_num_threads()

    def run(threads):
        numba.set_num_threads(threads)
        gas.global_active_subspace(model, m1=1000, m2=M2, rng=0)

    try:
        two, one = paired(lambda: run(2), lambda: run(1), 21)
        report("Heston, 2 threads", f"{one / two:5.2f} times as fast as 1")
    finally:
        numba.set_num_threads(before)


@pytest.mark.parametrize(
    "law",
    [stats.lognorm(0.5), stats.truncnorm(-1, 2), stats.triang(0.3)],
    ids=lambda d: d.dist.name,
)
def test_marginals_against_scipy(law, timed, seconds, report):
    model, m1 = gas.Model(kink_point, [law] * 10, vectorized=False), 10_000
    ours = timed(lambda: gas.global_active_subspace(model, m1=m1, m2=M2, rng=0))
    # A step for B changes one input, and a step for Γ all ten. SciPy gets blocks that fit in cache.
    quantiles, block = m1 * 10 * (2 + M2 + M2 * 10), np.random.default_rng(0).random(65_536)
    scipy = seconds(lambda: law.ppf(block)) * quantiles / len(block)
    report(f"kink 10, {law.dist.name}", f"{ours / scipy:5.2f} times SciPy's ppf alone")


def test_a_slow_quantile_function(seconds, report):
    law, shapes = stats.exponnorm(1.5), iter([1.51, 1.52])

    def run():  # a new shape each time, so that its table is built
        model = gas.Model(kink_point, [stats.exponnorm(next(shapes))] * 10, vectorized=False)
        gas.global_active_subspace(model, m1=10_000, m2=M2, rng=0)

    ours, each = seconds(run, 1), seconds(lambda: law.ppf(np.linspace(0.01, 0.99, 100)), 1) / 100
    report("kink 10, exponnorm", f"as long as {ours / each:,.0f} of its quantiles ({ours:.1f} s)")


def _chaospy(w, y, new):
    import chaospy

    basis = chaospy.generate_expansion(4, chaospy.Iid(chaospy.Normal(), 10), normed=True)
    fitted = chaospy.fit_regression(basis, w.T, y)
    return lambda: fitted(*new.T)


def _openturns(w, y, new):
    import openturns as ot

    basis = ot.OrthogonalProductPolynomialFactory([ot.HermiteFactory()] * 10)
    terms = ot.FixedStrategy(basis, 1001)
    fit = ot.FunctionalChaosAlgorithm(
        w, y[:, None], ot.Normal(10), terms, ot.LeastSquaresStrategy()
    )
    fit.run()
    fitted = fit.getResult().getMetaModel()
    return lambda: np.array(fitted(new))[:, 0]


@pytest.mark.parametrize("rival", [_chaospy, _openturns], ids=["chaospy", "OpenTURNS"])
@pytest.mark.filterwarnings("ignore")
def test_chaos_against_other_libraries(rival, timed, report, request):
    generator = np.random.default_rng(0)
    w, new = generator.standard_normal((10_000, 10)), generator.standard_normal((10**6, 10))
    y = np.exp(w.mean(axis=1))
    ours = timed(lambda: gas.PolynomialChaos.fit(w, y, degree=4)(new), 3)

    # They predict a twentieth of the points, and that time is scaled up.
    began = perf_counter()
    predict = rival(w, y, new[:50_000])
    fitted = perf_counter()
    values = predict()
    theirs = fitted - began + 20 * (perf_counter() - fitted)
    assert values == pytest.approx(gas.PolynomialChaos.fit(w, y, degree=4)(new[:50_000]), abs=1e-6)
    report(
        f"chaos against {request.node.callspec.id}",
        f"{theirs / ours:5.0f} times as fast ({ours:.2f} s; their fit {fitted - began:.1f} s)",
    )


def test_analyze_against_one_fit(timed, seconds, report):
    model = gas.examples.ebola()
    x = model.sample(10_000, rng=0)
    w, y = gas.analyze(model, dim=3, rng=0, predictor=False).subspace.transform(x), model(x)
    bounds = np.column_stack([w.min(axis=0), w.max(axis=0)])
    fit = seconds(lambda: gas.PolynomialChaos.fit(w, y, degree=6, family="legendre", bounds=bounds))
    ours = timed(lambda: gas.analyze(model, budget=10_000, rng=0, predictor=False))
    report("analyze on Ebola", f"{ours / fit:5.1f} times one degree-6 fit ({ours * 1e3:.0f} ms)")


def test_the_default_call_on_ebola(seconds, report):
    model = gas.examples.ebola()
    str(gas.analyze(model, rng=0))
    plain = seconds(lambda: gas.analyze(model, rng=0, predictor=False))
    results = []
    whole = seconds(lambda: results.append(gas.analyze(model, rng=0)), 3)
    printing = seconds(lambda: str(results.pop()), 3)
    report("the default call on Ebola", f"{whole / plain:5.1f} times no predictor ({whole:.1f} s)")
    report("printing its result", f"{printing / plain:5.1f} times that call ({printing:.2f} s)")


@pytest.mark.parametrize("d, budget", [(10, 300), (10, 1000), (100, 1000), (100, 100_000)])
def test_fitting_the_predictor(d, budget, seconds, report):
    weights = 1 / np.arange(1, d + 1)
    model = gas.Model(lambda z: np.abs(z @ weights) + np.sin(z[:, 0] * z[:, 1]), d)
    with warnings.catch_warnings(action="ignore"):
        whole, plain = (
            seconds(functools.partial(gas.analyze, model, budget=budget, rng=0, predictor=fit), 1)
            for fit in (True, False)
        )
    report(
        f"predictor, d = {d}, {budget:,} runs", f"{whole / plain:5.0f} times none ({whole:.1f} s)"
    )


def test_ten_times_the_runs(timed, seconds, report):
    model = gas.Model(kink_point, 10, vectorized=False)
    large = timed(lambda: gas.global_active_subspace(model, m1=10**6, m2=M2, rng=0), 5)
    small = seconds(lambda: gas.global_active_subspace(model, m1=10**5, m2=M2, rng=0))
    report("m1 from 100,000 to 1,000,000", f"{large / small:5.1f} times as long")
