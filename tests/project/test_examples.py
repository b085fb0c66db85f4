"""The paper's four models, and all four rows of its two tables."""

import numpy as np
import pytest
from known import EBOLA_INPUTS, assert_mean, reproduction_number, sine
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gas
from gas import examples


def assert_within_prediction_interval(replicates, printed):
    """A row that the paper prints to three decimals could be one more of the `replicates`."""
    replicates = np.array(replicates)
    n, mean = len(replicates), replicates.mean(axis=0)
    sd = replicates.std(axis=0, ddof=1) * np.sqrt(1 + 1 / n)
    assert (np.abs(mean - printed) <= stats.t.isf(1e-4, n - 1) * sd + 1e-3).all(), (mean, sd)


def shares(values):
    return values / values.sum()


@pytest.mark.slow
def test_the_gas_row_of_the_heston_table_is_reproduced(heston):
    options = {"m1": 2000, "gamma_m1": 250, "gamma_m2": 10, "sampler": "random"}
    subspaces = [gas.global_active_subspace(heston, rng=seed, **options) for seed in range(10)]
    printed = [0.981, 0.003, 0.003, 0.003, 0.002, 0.002, 0.002, 0.002, 0.001, 0.001]
    assert_mean([shares(subspace.gammas) for subspace in subspaces], printed, slack=1e-3)
    assert {subspace.dim for subspace in subspaces} == {1}


@pytest.mark.slow
def test_the_gradient_row_of_the_heston_table_is_reproduced(heston):
    subspaces = [gas.active_subspace(heston, m1=10_000, h=1e-3, rng=seed) for seed in range(10)]
    printed = [0.556, 0.056, 0.054, 0.051, 0.050, 0.049, 0.047, 0.047, 0.045, 0.045]
    assert_within_prediction_interval(
        [shares(subspace.eigenvalues) for subspace in subspaces], printed
    )


def ebola_row(subspace):
    return np.append(shares(subspace.eigenvalues), -subspace.eigenvectors[:, 0])


def test_the_gas_rows_of_the_ebola_table_are_reproduced(ebola):
    options = {"m1": 1000, "m2": 10, "gamma_m1": 0, "sampler": "random"}
    replicates = [
        ebola_row(gas.global_active_subspace(ebola, rng=seed, **options)) for seed in range(30)
    ]
    printed = [0.797, 0.132, 0.040, 0.019, 0.008, 0.003, 0.001, 0.0]
    printed += [0.464, 0.077, 0.490, 0.055, -0.251, -0.389, -0.046, -0.565]
    assert_within_prediction_interval(replicates, printed)


def test_the_gradient_rows_of_the_ebola_table_are_reproduced(ebola):
    # The paper drew 10,000 random points: resampling that many of 65,536 gives its sampling error.
    b = gas.active_subspace(ebola, m1=2**16, h=1e-3, rng=0).b_matrix
    replicates, rng = [], np.random.default_rng(0)
    for _ in range(30):
        left, singular, _ = np.linalg.svd(rng.choice(b, 10_000, axis=1), full_matrices=False)
        replicates.append(np.append(shares(singular**2), left[:, 0] * np.sign(left[0, 0])))
    printed = [0.769, 0.198, 0.018, 0.010, 0.004, 0.0, 0.0, 0.0]
    printed += [0.385, 0.062, 0.340, 0.043, -0.252, -0.298, -0.038, -0.759]
    assert_within_prediction_interval(replicates, printed)


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"m2": 1}, [0.824, 0.097, 0.047]),
        ({"m2": 10}, [0.797, 0.133, 0.040]),
        ({"design": "independent"}, [0.790, 0.142, 0.038]),
    ],
)
def test_each_design_converges_to_its_known_eigenvalues(ebola, options, limit):
    subspaces = [
        gas.global_active_subspace(ebola, m1=2**14, gamma_m1=0, rng=seed, **options)
        for seed in range(12)
    ]
    assert_mean([shares(subspace.eigenvalues)[:3] for subspace in subspaces], limit, slack=1e-3)


@pytest.mark.slow
def test_the_heston_price_is_found_more_closely_than_by_the_papers_estimator(heston):
    subspace = gas.global_active_subspace(heston, rng=0)
    estimate = gas.estimate_mean(heston, subspace, n=2048, repeats=16, rng=0)
    assert_mean(estimate.replicates, 5.68666, slack=2e-4)
    # This is the squared error of the paper's estimator, which has five times as many points.
    assert estimate.replicates.var(ddof=1) < 1.3e-4


def test_heston_noise_is_fixed_by_the_point_and_fresh_at_any_other(heston):
    z = np.full((2000, 10), 0.5)
    assert len(set(heston(z))) == 1
    z[:, 9] += 1e-13 * np.arange(2000)
    noise = stats.zscore(heston(z))
    assert_mean(noise[1:] * noise[:-1], 0.0)


def test_heston_without_volatility_of_variance_is_an_euler_price_path():
    model = examples.heston(d=5, sigma=0, strike=95, maturity=2)
    z = model.sample(50, rng=0)
    prices = 100 * np.cumprod(1 + 0.03 * 0.4 + np.sqrt(0.04 * 0.4) * z, axis=1)
    assert_allclose(model(z), np.exp(-0.06) * np.maximum(prices.mean(axis=1) - 95, 0))


def test_the_quadratic_is_the_authors_function_plus_normal_noise():
    q = stats.ortho_group.rvs(10, random_state=0)
    model = examples.quadratic(sigma=0.3, rotation=q)
    z = model.sample(5000, rng=0)
    roots = np.sqrt(10 ** np.array([2, -1, -1.5, -2, -2.5, -3, -3.5, -4, -4.5, -5]))
    assert stats.kstest((model(z) - (z @ q) ** 2 @ roots) / 0.3, "norm").pvalue > 1e-4


@pytest.mark.filterwarnings("ignore:.*constant over every step")  # if no step crosses the jump
def test_the_direction_of_a_jump_is_found_where_gradients_fail():
    theta = np.random.default_rng(3).normal(size=10)
    model = examples.ridge(theta=theta)
    z = model.sample(100, rng=0)
    assert_array_equal(model(z), z @ theta > 0)
    for seed in range(8):
        subspace = gas.global_active_subspace(model, m1=10_000, rng=seed)
        gradients = gas.active_subspace(model, m1=10_000, h=1e-3, dim=1, rng=seed)
        assert subspace.dim == 1
        assert sine(subspace.basis, theta) < sine(gradients.basis, theta) / 3


def test_sierra_leone_differs_from_liberia_in_two_inputs():
    model = examples.ebola(country="Sierra Leone")
    bounds = EBOLA_INPUTS | {"gamma1": (0.0275, 0.1569), "gamma2": (0.1236, 0.384)}
    corners = model.from_standard([[0] * 8, [1] * 8])
    assert model.names == tuple(bounds)
    assert_allclose(corners.T, list(bounds.values()))
    assert_allclose(model(corners), reproduction_number(corners))


@pytest.mark.parametrize(
    ("example", "option"),
    [
        (examples.quadratic, {"sigma": -1}),
        (examples.quadratic, {"rotation": np.ones((10, 10))}),
        (examples.heston, {"rho": 1.5}),
        (examples.heston, {"paths": 0}),
        (examples.ridge, {"theta": [0, 0]}),
        (examples.ridge, {"theta": [1, 2], "d": 3}),
        (examples.ebola, {"country": "Guinea"}),
    ],
)
def test_a_bad_parameter_is_refused_by_name(example, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        example(**option)
