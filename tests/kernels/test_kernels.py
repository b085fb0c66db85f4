"""Each kernel against a slow, obvious version."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import assert_mean, inputs_in
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from gas._base.sampling import column_seeds, draw_points, sobol_shifts
from gas._fitting.polynomial.basis import total_degree
from gas._inputs.parsing import parse_inputs
from gas._kernels import normal
from gas._kernels.fitting import covariance
from gas._kernels.sweep import quotients
from gas._kernels.walk import hit_and_run
from gas._subspace.sweep import Layout, Sweep


def applied(kernel, values):
    values = np.array(values, dtype=float)
    out = np.empty_like(values)
    kernel(values, out)
    return out


def test_phi_matches_scipy_in_the_centre_and_both_tails():
    z = np.concatenate([np.linspace(-9, 9, 100_001), [-np.inf, np.inf, np.nan]])
    assert_allclose(applied(normal.ndtr, z), special.ndtr(z), rtol=1e-13)
    far = np.linspace(-37, -9, 1001)  # here rounding z alone changes Φ by z²·eps
    assert_allclose(applied(normal.ndtr, far), special.ndtr(far), rtol=5e-13)


def test_inverse_phi_matches_scipy_in_the_centre_and_both_tails():
    small = np.logspace(-300, -1, 20_001)
    p = np.concatenate([np.linspace(0, 1, 100_001), small, 1 - small, [-0.1, 1.1, np.nan]])
    assert_allclose(applied(normal.ndtri, p), special.ndtri(p), rtol=1e-13)


@given(st.floats(-30, 3))
def test_inverse_phi_undoes_phi(z):
    assert applied(normal.ndtri, applied(normal.ndtr, [z]))[0] == pytest.approx(z, abs=1e-12)


def fullest_box(points, bits):
    """The most points in any dyadic box of area 2^−bits."""
    cells = (
        np.floor(points[:, 0] * 2**k) * 2 ** (bits - k) + np.floor(points[:, 1] * 2 ** (bits - k))
        for k in range(bits + 1)
    )
    return max(np.bincount(cell.astype(int)).max() for cell in cells)


@pytest.mark.parametrize("seed", range(3))
def test_scrambled_points_are_as_good_a_net_as_scipys_sobol_points(seed):
    ours = draw_points(1024, 12, seed, normal=False)
    plain = stats.qmc.Sobol(12, scramble=False).random(1024)
    assert_array_equal(np.sort(np.floor(ours * 1024), axis=0).T, [np.arange(1024)] * 12)
    assert fullest_box(ours[:, :2], 10) == 1
    for pair in ([0, 5], [2, 3], [7, 11], [9, 10]):
        assert fullest_box(ours[:, pair], 10) == fullest_box(plain[:, pair], 10)


def test_random_points_are_independent_and_not_stratified():
    points = draw_points(2**14, 3, 0, normal=False, sampler="random")
    assert fullest_box(points[:1024, :2], 10) > 1
    assert stats.kstest(points.ravel(), "uniform").pvalue > 1e-4
    centred = points - 0.5
    assert_mean(centred * np.roll(centred, 1, axis=1), 0.0)
    assert_mean(centred[1:] * centred[:-1], 0.0)


def test_each_scrambled_point_is_uniform_over_seeds():
    points = np.array([draw_points(8, 2, seed, normal=False) for seed in range(1000)])
    assert stats.kstest(points.reshape(1000, -1), "uniform").pvalue.min() > 1e-4
    assert_mean((points - 0.5).prod(axis=2), 0.0)


@given(st.integers(0, 3000), st.integers(0, 3000), st.sampled_from(["sobol", "random"]))
def test_any_range_of_points_is_that_part_of_the_whole(first, second, sampler):
    part = slice(min(first, second), max(first, second))
    whole = draw_points(3000, 3, 5, normal=False, sampler=sampler)
    assert_array_equal(
        draw_points(3000, 3, 5, normal=False, sampler=sampler, part=part), whole[part]
    )


def test_normal_points_are_the_quantiles_of_uniform_points_inside_the_box():
    uniform = draw_points(5000, 20, 0, normal=False)
    assert uniform.min() > 0 and uniform.max() < 1
    assert_allclose(draw_points(5000, 20, 0, normal=True), special.ndtri(uniform), rtol=1e-13)


def test_shifts_are_sobol_points_without_the_origin():
    assert_array_equal(sobol_shifts(2, 3), [[0.5, 0.75, 0.25], [0.5, 0.25, 0.75]])
    assert_array_equal(sobol_shifts(3, 1), [[0.5]] * 3)


def slow_step(z, axis, shift, box):
    if not box:
        return special.ndtri((special.ndtr(z @ axis) + shift) % 1) - z @ axis
    ends = [sorted([-a / u, (1 - a) / u]) for a, u in zip(z, axis, strict=True) if u]
    back, ahead = max(end[0] for end in ends), min(end[1] for end in ends)
    return back + (-back / (ahead - back) + shift) % 1 * (ahead - back)


def some_sweep(d, box, rotated, **options):
    frame = stats.ortho_group.rvs(d, random_state=1) if rotated else None
    base = draw_points(21, d, 3, normal=not box)
    return Sweep(base, frame, sobol_shifts(d, 3), **options), frame if rotated else np.eye(d)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_steps_shift_the_quantile_along_each_line(space, rotated):
    box, shrink = space == "uniform", np.linspace(0.25, 1, 7)
    sweep, frame = some_sweep(7, box, rotated, shrink=shrink)
    layout = Layout(sweep, parse_inputs(inputs_in(space, 7)))
    expected = [
        [shrink[a] * slow_step(z, frame[:, a], shift, box) for z in sweep.base]
        for a in range(7)
        for shift in sweep.shifts[a]
    ]
    assert_allclose(layout.steps(), expected, rtol=1e-10)
    assert_allclose(layout.steps(5, 14), np.array(expected)[:, 5:14], rtol=1e-10)


def test_a_base_point_at_the_median_takes_a_finite_step():
    layout = Layout(Sweep(np.zeros((1, 2)), None, sobol_shifts(2, 1)), parse_inputs(2))
    assert (np.abs(layout.steps()) < 8).all() and layout.steps().all()


def test_a_fixed_step_turns_back_at_the_upper_face():
    sweep = Sweep(np.array([[0.2], [0.95]]), None, np.zeros((1, 1)), h=0.1)
    assert_array_equal(Layout(sweep, parse_inputs([(0, 1)])).steps(), [[0.1, -0.1]])


@pytest.mark.parametrize("sampler", ["sobol", "random"])
@pytest.mark.parametrize("space", ["normal", "uniform"])
def test_independent_steps_land_on_draws_that_ignore_the_base_point(space, sampler):
    base = draw_points(4096, 2, 0, normal=space == "normal", sampler=sampler)
    sweep = Sweep(base, None, sobol_shifts(2, 2), targets=(1, sampler))
    targets = Layout(sweep, parse_inputs(inputs_in(space, 2))).steps().T + base.repeat(2, axis=1)
    u = np.hstack([base, targets])
    u = special.ndtr(u) if space == "normal" else u
    assert stats.kstest(u, "uniform").pvalue.min() > 1e-4
    assert_mean((u[:, :2, None] - 0.5) * (u[:, None, 2:] - 0.5), 0.0)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(
    "marginals",
    [
        [stats.norm(1, 2), stats.norm(0, 0.1), stats.norm(-5, 1)],
        [stats.uniform(1, 2), stats.uniform(0, 0.1), stats.uniform(-5, 1)],
        [stats.lognorm(0.5), stats.norm(1, 2), stats.beta(2, 3)],
    ],
    ids=["normal", "uniform", "mixed"],
)
def test_points_are_the_stepped_base_points_in_the_users_units(marginals, correlated, rotated):
    correlation = 0.6 * np.eye(3) + 0.4 if correlated else np.eye(3)
    inputs = parse_inputs(marginals, correlation=correlation)
    sweep, frame = some_sweep(3, inputs.standard.bounded, rotated)
    layout = Layout(sweep, inputs)
    moved = [sweep.base + np.outer(t, frame[:, i // 3]) for i, t in enumerate(layout.steps())]
    z, (values, vectors) = np.vstack([sweep.base, *moved]), np.linalg.eigh(correlation)
    u = z if inputs.standard.bounded else special.ndtr(z @ vectors * np.sqrt(values) @ vectors.T)
    expected = np.column_stack(
        [dist.ppf(column) for dist, column in zip(marginals, u.T, strict=True)]
    )
    t = layout.steps()
    assert_allclose(
        np.concatenate([layout.x, layout.points(layout.paths, 0, t, 0, len(t))]),
        expected,
        rtol=1e-9,
        atol=1e-11,
    )


def test_divide_gives_the_quotients_and_their_sums():
    rng = np.random.default_rng(0)
    y, f0, t = rng.normal(size=(5, 37)), rng.normal(size=37), rng.normal(0, 0.1, (5, 37))
    q, sums = y.copy(), np.empty((quotients.SUMS, 5))
    quotients.divide(q, f0, t, False, sums)
    assert_allclose(q, (y - f0) / t, rtol=1e-14)
    rows = [quotients.QUOTIENTS, quotients.DIFFERENCES, quotients.STEPS]
    assert_allclose(sums[rows], (np.array([q, y - f0, t]) ** 2).sum(axis=2), rtol=1e-13)


@pytest.mark.parametrize("box", [True, False])
def test_two_percent_of_independent_steps_count_as_short(box):
    rng = np.random.default_rng(0)
    v, z = (rng.random if box else rng.standard_normal)((2, 50, 4000))
    sums = np.empty((quotients.SUMS, 50))
    quotients.divide(v - z, np.zeros(4000), v - z, box, sums)  # every quotient is 1
    assert_mean(sums[quotients.SHORT] / 4000, 0.02)


@given(st.integers(1, 19), st.integers(1, 70))
def test_gram_is_the_matrix_product_at_every_size(rows, n):
    q, out = np.random.default_rng(n).normal(size=(rows, n)), np.full((rows, rows), np.nan)
    quotients.gram(q, out)
    assert_allclose(out, q @ q.T, atol=1e-12)
    assert_array_equal(out, out.T)


def slow_terms(family, exponents, w):
    def one(p, x):
        if family == "hermite":
            return special.eval_hermitenorm(p, x) / math.sqrt(math.factorial(p))
        return special.eval_legendre(p, x) * math.sqrt(2 * p + 1)

    return np.array([math.prod(map(one, powers, w)) for powers in exponents])


@pytest.mark.parametrize("family", ["hermite", "legendre"])
@pytest.mark.parametrize(("dim", "degree"), [(1, 0), (1, 30), (2, 1), (3, 5), (6, 2)])
def test_basis_and_series_match_scipys_polynomials(family, dim, degree):
    rng, basis = np.random.default_rng(0), total_degree(family, dim, degree)
    w = rng.uniform(-1, 1, (dim, 601))
    expected = slow_terms(family, basis.exponents, w)
    assert len(np.unique(basis.exponents, axis=0)) == math.comb(dim + degree, dim)
    assert_allclose(basis.matrix(w), expected, atol=1e-11)
    coefficients = rng.normal(size=(len(expected), 2))
    assert_allclose(basis.series(coefficients, w), coefficients.T @ expected, atol=1e-10)


@pytest.mark.slow
def test_hit_and_run_reaches_the_distribution_that_rejection_sampling_gives():
    axis, rng = np.array([1.0, 2.0, -1.0, 0.5]) / 2.5, np.random.default_rng(0)
    start = np.array([0.3, 0.2, 0.6, 0.5])
    z = np.tile(start, (4000, 1))
    hit_and_run(axis[:, None].copy(), 200, column_seeds(0, len(z)), z, threads=False)
    assert_allclose(z @ axis, start @ axis, atol=1e-13)
    free = rng.random((20_000, 3))
    slow = np.column_stack([(start @ axis - free @ axis[1:]) / axis[0], free])
    slow = slow[(slow[:, 0] > 0) & (slow[:, 0] < 1)]
    assert stats.ks_2samp(z, slow).pvalue.min() > 1e-4


def test_correlations_are_the_squared_exponential_and_matern():
    r = np.linspace(0, 12, 101)
    matern = (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)
    for kind, expected in (
        (covariance.SQUARED_EXPONENTIAL, np.exp(-(r**2) / 2)),
        (covariance.MATERN_52, matern),
    ):
        covariance.correlations(squares := r**2, kind)
        assert_allclose(squares, expected, rtol=1e-12)
