import functools

import numpy as np
import pytest
from known import EBOLA_INPUTS, EBOLA_MEAN, Recorder, reproduction_number, sine
from ridges import CONTINUOUS, SPACES, fresh_error, paper_basis, ridge
from scipy import stats

import gas

# The predictor changes no direction, and has tests of its own.
analyze = functools.partial(gas.analyze, predictor=False)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_ridge_is_found_a_hundred_times_better_than_by_the_paper(name, space):
    model, truth = ridge(name, space, d=15)
    found = analyze(model, budget=50_000, rng=0).subspace
    assert found.dim == truth.shape[1]
    assert sine(found.basis, truth) < sine(paper_basis(model, 50_000, found.dim), truth) / 100


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    "name, sigma", [("jump", 0), ("stairs", 0), ("jump and slope", 0), ("wave", 0.1), ("kink", 0.1)]
)
def test_jumps_and_noise_leave_a_third_of_the_paper_s_error(name, sigma, space):
    model, truth = ridge(name, space, sigma=sigma)
    found = analyze(model, budget=50_000, rng=0).subspace
    assert found.dim == truth.shape[1]
    assert sine(found.basis, truth) < sine(paper_basis(model, 50_000, found.dim), truth) / 3


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    "name, d, sigma, budget",
    [("square", 30, 1, 20_000), ("kink", 8, 0, 300), ("exp", 200, 0, 3000)],
)
def test_heavy_noise_or_few_runs_beat_the_paper_on_a_third(name, d, sigma, budget, space):
    model, truth = ridge(name, space, d, sigma)
    found = analyze(model, budget=budget, dim=1, rng=0).subspace
    assert sine(found.basis, truth) < sine(paper_basis(model, budget // 3, 1), truth)


def test_a_thousand_inputs_work_on_the_default_budget():
    model, truth = ridge("square", d=1000)
    result = analyze(model, rng=0)
    assert result.subspace.dim == 1
    assert sine(result.subspace.basis, truth) < 1e-4
    assert abs(result.mean.value - 1) < 5 * result.mean.standard_error


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_ebola_leaves_no_more_unexplained_than_the_paper_s_subspace(ebola, dim):
    theirs = gas.global_active_subspace(ebola, m1=1111, gamma_m1=0, dim=dim, rng=0)
    ours = analyze(ebola, dim=dim, rng=0).subspace
    fits = [gas.fit_surrogate(ebola, s, n=8192, degree=5, rng=0) for s in (ours, theirs)]
    assert fresh_error(fits[0], ebola) <= fresh_error(fits[1], ebola)


@pytest.mark.slow
def test_the_heston_price_has_a_mean_squared_error_below_the_target(heston):
    prices = np.array([analyze(heston, rng=seed).mean.value for seed in range(20)])
    assert np.mean((prices - 5.68666) ** 2) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, truth",
    [
        (gas.Model(reproduction_number, EBOLA_INPUTS), EBOLA_MEAN),
        (ridge("exp", d=4)[0], np.exp(0.5)),
        # Every replicate can miss the sliver between this jump and the edge of its Sobol' cell.
        (gas.Model(lambda x: x[:, 0] > 0.3, 4), stats.norm.sf(0.3)),
    ],
    ids=["Ebola", "skewed", "aligned jump"],
)
def test_the_interval_for_the_mean_covers_the_truth(model, truth):
    seeds = 100
    ends = np.array(
        [analyze(model, budget=1000, dim=1, rng=seed).mean.interval() for seed in range(seeds)]
    )
    covered = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
    assert covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds)
    # Nor is it too wide: Student's factor for six replicates is 2.6.
    assert np.ptp(ends, axis=1).mean() / 2 < 4 * np.sqrt(np.mean((ends.mean(axis=1) - truth) ** 2))


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name, sigma", [("jump", 0), ("kink", 0), ("product", 0.5)])
def test_unexplained_is_the_error_on_fresh_points(name, sigma, space):
    model, _ = ridge(name, space, sigma=sigma)
    surrogate = analyze(model, budget=5000, rng=0).surrogate
    assert surrogate.unexplained == pytest.approx(fresh_error(surrogate, model), rel=0.3)


@pytest.mark.parametrize("space", SPACES)
def test_the_surrogate_s_moments_are_those_of_its_predictions(space):
    model, _ = ridge("jump", space)
    surrogate = analyze(model, budget=3000, rng=0).surrogate
    y = surrogate(model.sample(200_000, rng=0))
    assert surrogate.mean == pytest.approx(y.mean(), abs=4.5 * y.std() / len(y) ** 0.5)
    squares = (y - y.mean()) ** 2
    assert surrogate.variance == pytest.approx(y.var(), abs=4.5 * squares.std() / len(y) ** 0.5)


def test_a_high_degree_surrogate_grows_only_linearly_far_from_its_data():
    model, truth = ridge("kink")
    surrogate = analyze(model, rng=0).surrogate
    assert surrogate.pce.degree > 8
    assert surrogate(np.outer([-6, 6], truth)) == pytest.approx([0, 5.5], abs=2)


def test_a_direction_that_gains_little_is_left_out_and_the_summary_says_what_it_buys():
    result = analyze(ridge("faint second")[0], rng=0)
    assert result.subspace.dim == 1
    gain = str(result).split("adding w2")[1].split("explain")[1].split("%")[0]
    assert float(gain) / 100 == pytest.approx(2 * 0.02**2, rel=0.2)


def test_the_summary_names_the_inputs_the_mean_and_the_runs(ebola):
    text = str(analyze(ebola, rng=0))
    assert all(word in text for word in ("3 active", "psi", "1.433", "±", "10,000", "misses"))


@pytest.mark.parametrize("d", [3, 10, 40])
def test_a_sum_of_squares_is_said_to_have_no_subspace_and_keeps_its_mean(d):
    with pytest.warns(gas.AnalysisWarning, match="no low-dimensional subspace"):
        result = analyze(lambda x: (x**2).sum(axis=1), d, budget=3000, rng=0)
    assert abs(result.mean.value - d) < 5 * result.mean.standard_error
    assert "no low-dimensional subspace" in str(result)


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_not_mistaken_for_structure(seed):
    noise = np.random.default_rng(seed)
    with pytest.warns(gas.AnalysisWarning, match="no low-dimensional subspace"):
        result = analyze(lambda x: 5 + noise.standard_normal(len(x)), 20, budget=2000, rng=seed)
    assert result.subspace.dim == 1
    assert result.surrogate.unexplained == pytest.approx(1, abs=0.1)
    assert abs(result.mean.value - 5) < 5 * result.mean.standard_error


@pytest.mark.parametrize("inputs", [3, [(0, 1)] * 3])
def test_a_constant_gets_a_warning_zero_eigenvalues_and_a_surrogate_that_returns_it(inputs):
    with pytest.warns(gas.AnalysisWarning, match="constant"):
        result = analyze(lambda x: np.full(len(x), 192.53), inputs, budget=500, rng=0)
    assert not result.subspace.eigenvalues.any()
    assert (result.mean.value, result.mean.standard_error) == (192.53, 0)
    assert result.surrogate([[0.1, 0.5, 0.9]]) == pytest.approx([192.53], rel=1e-15)


@pytest.mark.parametrize("scale, offset", [(1e-20, 0), (1e20, 0), (1, 1e9)])
def test_the_units_of_the_output_do_not_matter(scale, offset):
    result = analyze(lambda x: offset + scale * np.exp(x[:, 1] / 2), 4, budget=1000, rng=0)
    assert pytest.approx(np.array([[0, 1, 0, 0]]), abs=1e-5) == result.subspace.basis.T
    assert (result.mean.value - offset) / scale == pytest.approx(np.exp(1 / 8), abs=0.01)


def test_runs_are_not_spent_on_turning_a_frame_that_is_right():
    line, wave = (analyze(ridge(name)[0], rng=0) for name in ("line", "wave"))
    assert line.subspace.evaluations < 0.12 * line.evaluations < wave.subspace.evaluations


@pytest.mark.parametrize("d", [1, 2, 8])
@pytest.mark.parametrize("box", [False, True])
def test_every_run_is_counted_new_and_inside_the_support(d, box):
    func = Recorder(lambda x: np.sqrt(x[:, 0]))
    result = analyze(func, [(0, 1) if box else stats.expon()] * d, budget=700, rng=0)
    assert len(np.unique(func.points, axis=0)) == len(func.points) == result.evaluations <= 700
    assert func.points.min() >= 0


def test_the_three_forms_of_a_model_give_the_same_analysis(ebola):
    forms = (gas.Model(reproduction_number, EBOLA_INPUTS, vectorized=v) for v in (True, False))
    first, *others = (analyze(model, budget=2000, rng=0) for model in (ebola, *forms))
    for other in others:
        assert other.subspace.basis == pytest.approx(first.subspace.basis, abs=1e-7)
        assert other.mean.value == pytest.approx(first.mean.value, rel=1e-12)


def test_a_large_dimension_can_be_asked_for():
    result = analyze(lambda x: (x**2).sum(axis=1), 14, budget=3000, dim=12, rng=0)
    assert result.subspace.dim == 12
    assert result.surrogate.unexplained == pytest.approx(2 / 14, rel=0.3)


@pytest.mark.parametrize(
    "options", [{"dim": 0}, {"dim": 4}, {"dim": "gap"}, {"budget": 10**9}, {"budget": 99.5}]
)
def test_bad_arguments_are_refused_before_any_run(options):
    func = Recorder(lambda x: x[:, 0])
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        analyze(func, 3, **options)
    assert not func.batches


def test_a_rare_event_that_the_last_sweep_misses_gets_no_gammas_of_zero():
    results = [
        analyze(lambda x: x[:, 0] + x[:, 1] > 3, 5, budget=3000, rng=seed) for seed in range(4)
    ]
    assert any(result.subspace.gammas is None for result in results)
    for found in (result.subspace for result in results):
        assert found.gammas is None or found.gammas.any()
        assert sine(found.basis, np.array([1, 1, 0, 0, 0])) < 0.2


def test_a_heavy_tail_counts_in_the_surrogate_s_variance():
    surrogate = analyze(lambda x: np.exp(2 * x[:, 0]), 3, budget=20_000, rng=0).surrogate
    assert surrogate.variance == pytest.approx(np.exp(8) - np.exp(4), rel=0.05)


def test_a_faint_direction_that_is_left_out_is_still_the_next_one_in_the_frame():
    model, truth = ridge("faint second")
    found = analyze(model, rng=0).subspace
    assert found.dim == 1
    assert sine(found.with_dim(2).basis, truth) < 1e-6


def test_a_wave_too_fast_for_polynomials_is_blamed_on_the_surrogate_and_not_the_subspace():
    with pytest.warns(gas.AnalysisWarning, match="directions are sound"):
        result = analyze(lambda x: np.sin(8 * x[:, 0] + 6 * x[:, 1]), 4, rng=0)
    assert sine(result.subspace.basis, np.array([8, 6, 0, 0])) < 1e-6


@pytest.mark.parametrize("space", SPACES)
def test_a_ridge_among_idle_inputs_is_not_mistaken_for_the_span_of_the_busy_ones(space):
    truth = np.array([1.0, 2, -2, 0, 0, 0, 0, 0, 0, 0]) / 3
    model = gas.Model(lambda x: np.abs(x @ truth), 10 if space == "normal" else [(-1, 1)] * 10)
    assert sine(analyze(model, rng=0).subspace.basis, truth) < 1e-6
    start = gas.global_active_subspace(model, dim=1, rng=0)
    assert sine(gas.refine(model, start, rng=0).basis, truth) < 1e-6


def diagonal(x):
    return x.sum(axis=1) / x.shape[1] ** 0.5


@pytest.mark.slow
def test_an_exact_output_does_not_let_a_rough_one_be_overfitted():
    model = gas.Model(lambda x: np.c_[diagonal(x) > 1, np.sin(4 * diagonal(x))], 6, outputs=2)
    x = model.sample(100_000, rng=0)
    for seed in range(8):
        surrogate = analyze(model, budget=3000, rng=seed).surrogate
        fresh = np.mean((surrogate(x) - model(x)) ** 2, axis=0) / model(x).var(axis=0)
        assert surrogate.unexplained[0] == pytest.approx(fresh[0], rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        gas.Model(lambda x: diagonal(x) > 2.5, 9),
        gas.Model(lambda x: np.maximum(x.sum(axis=1) - 6, 0), [(0, 1)] * 9),
    ],
    ids=["normal", "uniform"],
)
@pytest.mark.filterwarnings("ignore::gas.AnalysisWarning")
def test_a_few_runs_that_vary_are_not_interpolated_by_a_swinging_polynomial(model):
    # A constant would leave all of the variance. Interpolating the few runs leaves many times that.
    surrogates = [analyze(model, budget=500, rng=seed).surrogate for seed in range(10)]
    assert max(fresh_error(surrogate, model) for surrogate in surrogates) < 1.5


def test_an_event_that_only_a_sweep_met_is_called_rare_and_not_constant():
    calls = []

    def once(x):
        calls.append(len(x))
        return (np.arange(len(x)) == 0) & (len(calls) == 2)

    with pytest.warns(gas.AnalysisWarning, match="none of the .* rare an event"):
        result = analyze(once, 5, budget=1000, rng=0)
    assert result.mean.interval()[1] > 1e-3


@pytest.mark.parametrize("d, rate", [(5, 0.2), (100, 0.05)])
@pytest.mark.parametrize("seed", range(3))
def test_dropped_runs_that_blank_an_axis_of_a_small_sweep_do_not_end_the_analysis(d, rate, seed):
    luck = np.random.default_rng(seed)
    model = gas.Model(
        lambda x: np.where(luck.random(len(x)) < rate, np.nan, diagonal(x) ** 2),
        d,
        on_failure="drop",
    )
    with pytest.warns(gas.AnalysisWarning, match="dropped"):
        result = analyze(model, budget=40 * (d + 1), rng=seed)
    assert sine(result.subspace.basis, np.ones(d)) < 1e-3


def test_a_huge_value_in_the_sample_is_an_error_and_not_a_mean():
    model = gas.Model(lambda x: np.where(x[:, 0] > 3.5, 1e300, x[:, 0]), 3, failure_values=[])
    with pytest.raises(gas.ModelError, match="too large"):
        analyze(model, budget=3000, rng=0)
