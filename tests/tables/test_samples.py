"""The accuracy and honesty of `analyze_samples`."""

import functools

import numpy as np
import pytest
from known import sine as subspace_distance
from scipy import stats

import gas

# The predictor changes no direction, and has tests of its own.
analyze_samples = functools.partial(gas.analyze_samples, predictor=False)

quiet = pytest.mark.filterwarnings("ignore:no low-dimensional subspace")


def ridge_table(link, n, d, noise, seed=0, draw=None):
    """Rows to fit, 4,000 fresh ones, and the two true directions."""
    rng = np.random.default_rng(seed)
    directions = np.linalg.qr(rng.normal(size=(d, 2)))[0]
    x = draw(rng, (n + 4000, d)) if draw else rng.normal(size=(n + 4000, d))
    y = link(*(x @ directions).T) + noise * rng.normal(size=len(x))
    return (x[:n], y[:n]), (x[n:], y[n:]), directions


def squared_errors(train, test):
    """The result, and its and a least-squares plane's errors relative to the variance."""
    result = analyze_samples(*train, rng=0)
    slopes = np.linalg.lstsq(np.c_[train[0], np.ones(len(train[0]))], train[1])[0]
    predictions = result.surrogate(test[0]), test[0] @ slopes[:-1] + slopes[-1]
    return result, *((values - test[1]) ** 2 / test[1].var() for values in predictions)


def mostly_linear(a, b):
    return a + 0.12 * b**2 + 0.1 * a * b + 0.03 * a**3


def cubic(a, b):
    return a + 0.5 * b**2 + 0.3 * a * b + 0.1 * a**3


def correlated(rng, shape):
    return np.cumsum(rng.normal(size=shape), axis=1) / np.sqrt(np.arange(1, shape[1] + 1))


def test_an_exact_ridge_is_recovered_with_its_mean_and_gradient_matrix():
    (x, y), (fresh, values), directions = ridge_table(lambda a, b: 3 * a + b**2, 150, 6, 0.0)
    result = analyze_samples(x, y, 6, rng=0)
    subspace, surrogate = result.subspace, result.surrogate
    assert (subspace.method, subspace.dim, surrogate.pce.degree) == ("samples", 2, 2)
    assert subspace_distance(subspace.basis, directions) < 1e-8
    np.testing.assert_allclose(surrogate(fresh), values, atol=1e-7)
    np.testing.assert_allclose([result.mean.value, surrogate.mean, surrogate.variance], [1, 1, 11])
    gradients = 3 * directions[:, 0] + 2 * np.outer(x @ directions[:, 1], directions[:, 1])
    matrix = subspace.eigenvectors * subspace.eigenvalues @ subspace.eigenvectors.T
    np.testing.assert_allclose(matrix, gradients.T @ gradients / len(x), atol=1e-7)


@pytest.mark.parametrize(
    ("link", "n", "d", "noise", "draw"),
    [
        (mostly_linear, 1400, 18, 0.12, lambda rng, shape: rng.uniform(-1.73, 1.73, shape)),
        (cubic, 240, 50, 0.2, None),
        (cubic, 400, 10, 0.1, correlated),
        (lambda a, b: a * b, 300, 12, 0.1, None),
    ],
    ids=["mostly linear", "240 rows of 50", "correlated", "no trend"],
)
def test_it_halves_the_linear_error_and_reports_its_own(link, n, d, noise, draw):
    train, test, _ = ridge_table(link, n, d, noise, draw=draw)
    result, ours, linear = squared_errors(train, test)
    assert result.subspace.dim == 2
    assert ours.mean() < linear.mean() / 2
    reported = result.surrogate.unexplained * train[1].var() / test[1].var()
    assert abs(reported - ours.mean()) < 4 * ours.std() / np.sqrt(n)


@quiet
@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_noise_in_a_small_table_is_not_fitted(slope):
    train, test, _ = ridge_table(lambda a, b: slope * a, 120, 25, 1.0)
    result, ours, linear = squared_errors(train, test)
    assert result.surrogate.pce.degree == 1
    assert ours.mean() < linear.mean()
    assert result.surrogate.unexplained > ours.mean() - 3 * ours.std() / np.sqrt(120)


@pytest.mark.filterwarnings("ignore:a point lies:gas.AnalysisWarning")
def test_skewed_columns_do_not_make_the_polynomial_swing():
    train, test, _ = ridge_table(
        lambda a, b: np.abs(a) + b, 300, 10, 0.2, draw=lambda rng, s: rng.lognormal(size=s) - 1.65
    )
    _, ours, linear = squared_errors(train, test)
    assert ours.mean() < linear.mean()


def test_fewer_rows_than_columns_still_find_a_sparse_trend():
    x = np.random.default_rng(0).normal(size=(1030, 40))
    y = 2 * x[:, 3] - x[:, 7]
    with pytest.warns(gas.AnalysisWarning, match="30 distinct rows cannot determine"):
        result = analyze_samples(x[:30], y[:30], dim=1, rng=0)
    least_norm = x[30:] @ np.linalg.lstsq(x[:30], y[:30])[0]
    assert np.var(result.surrogate(x[30:]) - y[30:]) < np.var(least_norm - y[30:]) / 2


def test_without_inputs_means_are_taken_over_the_rows():
    x = np.random.default_rng(0).beta(1, 3, size=(80, 2)) * [1, 1000]
    y = (x[:, 0] + x[:, 1] / 1000) ** 2
    result = analyze_samples(x, y, rng=0)
    np.testing.assert_allclose([result.mean.value, result.surrogate.mean], y.mean())
    np.testing.assert_allclose(result.surrogate.variance, y.var())
    np.testing.assert_allclose(result.mean.standard_error, stats.sem(y))
    np.testing.assert_allclose(
        result.mean.interval(), stats.ttest_1samp(y, 0).confidence_interval()
    )
    standardised = (x - x.mean(axis=0)) / x.std(axis=0)
    np.testing.assert_allclose(result.subspace.transform(x), standardised @ result.subspace.basis)


@pytest.mark.slow
def test_with_inputs_the_mean_beats_the_average_and_its_error_is_calibrated():
    exact, scores, repeats = (np.e - 1) ** 2 + 0.1 * (1 - np.cos(9)) / 9, [], 20
    for seed in range(repeats):
        x = np.random.default_rng(seed).uniform(size=(80, 3))
        y = np.exp(x[:, 0] + x[:, 1]) + 0.1 * np.sin(9 * x[:, 2])
        mean = analyze_samples(x, y, [(0, 1)] * 3, dim=1, rng=seed).mean
        assert mean.standard_error < stats.sem(y) / 5
        scores.append((mean.value - exact) / mean.standard_error)
    low, high = stats.chi2(repeats).interval(0.999)
    assert low < np.sum(np.square(scores)) < high


def test_rows_that_follow_another_distribution_are_named_and_the_mean_is_the_declared_one():
    x = np.random.default_rng(0).beta(3, 1, size=(120, 2))
    y = np.exp(x.sum(axis=1)) + 0.05 * np.sin(20 * x[:, 0])
    with pytest.warns(gas.AnalysisWarning, match="do not follow the declared inputs .'x1'"):
        mean = analyze_samples(x, y, [(0, 1)] * 2, rng=0).mean
    exact = (np.e - 1) ** 2 + 0.05 * (1 - np.cos(20)) / 20
    assert abs(mean.value - exact) < 3 * mean.standard_error < abs(y.mean() - exact) / 3


def test_given_gradients_set_the_eigenpairs_in_standard_coordinates():
    x = np.random.default_rng(0).uniform([0, 0, 0], [1, 10, 2], size=(30, 3))
    w = x[:, 0] + x[:, 1] / 10
    gradients = np.c_[2 * w, w / 5, 0 * w]
    result = analyze_samples(x, w**2, [(0, 1), (0, 10), (0, 2)], gradients=gradients, rng=0)
    np.testing.assert_allclose(result.subspace.basis, [[0.5**0.5], [0.5**0.5], [0]], atol=1e-12)
    np.testing.assert_allclose(result.subspace.eigenvalues, [8 * np.mean(w**2), 0, 0], atol=1e-12)
    np.testing.assert_allclose(result.mean.value, 7 / 6)
    assert result.subspace.bootstrap(rng=0).subspace_distances[0] < 1e-6


@pytest.mark.parametrize(
    ("factors", "words"), [([3, 3, 3], "3 times the slopes"), ([1, -1, 0], "worse than a linear")]
)
def test_gradients_that_disagree_with_the_values_are_named(factors, words):
    x = np.random.default_rng(0).normal(size=(60, 3))
    with pytest.warns(gas.AnalysisWarning, match=words):
        result = analyze_samples(x, x.sum(axis=1), gradients=0 * x + factors, dim=1, rng=0)
    np.testing.assert_allclose(result.surrogate(x), x.sum(axis=1), atol=1e-8)


def test_outputs_share_a_subspace_whatever_their_units_and_noise():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 4))
    y = {
        "lift": 1e6 * x[:, 0],
        "drag": x[:, 1] ** 2 + 0.1 * rng.normal(size=150),
        "c": 7 + 0 * x[:, 0],
    }
    with pytest.warns(gas.AnalysisWarning, match="output 'c' is constant"):
        result = analyze_samples(x, y, rng=0)
    assert result.subspace.dim == 2
    lift, drag, constant = result.surrogate.unexplained
    assert lift < 1e-6
    assert drag == pytest.approx(0.01 / y["drag"].var(), rel=4 * np.sqrt(2 / 150))
    assert (constant, result.mean.value[2], *result.surrogate(x[0])[:, 2]) == (0, 7, 7)


@pytest.mark.parametrize("dim", [1, 3])
def test_a_given_dim_is_kept_even_if_fewer_directions_would_do(dim):
    x = np.random.default_rng(0).normal(size=(40, 4))
    result = analyze_samples(x, x[:, 1], dim=dim, rng=0)
    assert result.subspace.transform(x).shape == (40, dim)
    np.testing.assert_allclose(result.surrogate(x), x[:, 1], atol=1e-8)


def test_the_same_rng_gives_the_same_result_and_another_deals_other_folds():
    (x, y), _, _ = ridge_table(cubic, 60, 3, 0.2)
    first, again, other = (analyze_samples(x, y, rng=rng).surrogate for rng in (1, 1, 2))
    np.testing.assert_array_equal(first(x), again(x))
    assert first.unexplained == again.unexplained != other.unexplained


@pytest.mark.filterwarnings("ignore:a point lies:gas.AnalysisWarning")
def test_a_result_can_be_saved_and_plotted(tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    (x, y), (fresh, _), _ = ridge_table(cubic, 80, 3, 0.1)
    result = analyze_samples(x, y, rng=0)
    result.save(tmp_path / "fit.gas")
    loaded = gas.load(tmp_path / "fit.gas")
    assert str(loaded) == str(result)
    np.testing.assert_array_equal(loaded.surrogate(3 * fresh), result.surrogate(3 * fresh))
    figure = loaded.plot()
    assert len(figure.axes) >= 3
    pyplot.close(figure)


def test_every_input_that_departs_from_its_distribution_is_named():
    x = np.random.default_rng(0).uniform(size=(100, 3)) * [0.5, 0.5, 1]
    with pytest.warns(gas.AnalysisWarning, match="'x1', 'x2' are distributed otherwise"):
        analyze_samples(x, x.sum(axis=1), [(0, 1)] * 3, rng=0)


def wave_and_square(x):
    return np.sin(x[:, 0]) + x[:, -1] ** 2


@pytest.mark.parametrize("n, d, dim", [(60, 12, 12), (100, 8, 6)])
@pytest.mark.slow
def test_directions_that_are_asked_for_and_only_overfit_do_no_harm(n, d, dim):
    x = np.random.default_rng(0).normal(size=(n + 4000, d))
    y = wave_and_square(x)
    surrogate = analyze_samples(x[:n], y[:n], dim=dim, rng=0).surrogate
    error = np.mean((surrogate(x[n:]) - y[n:]) ** 2) / y.var()
    assert surrogate.subspace.dim == dim and error < 0.03


def test_true_gradients_are_not_doubted_for_many_directions_or_a_missing_copy():
    x = np.random.default_rng(0).normal(size=(30, 12))
    gradients = 0 * x
    gradients[:, 0], gradients[:, -1] = np.cos(x[:, 0]), 2 * x[:, -1]
    x, gradients = np.vstack([x, x]), np.vstack([gradients, np.nan * gradients])
    with pytest.warns(gas.AnalysisWarning):
        result = analyze_samples(x, wave_and_square(x), gradients=gradients, dim=10, rng=0)
    assert {found.code for found in result.diagnostics} == {
        "duplicate_rows",
        "incomplete_gradients",
    }


@pytest.mark.slow
@quiet
def test_a_noisy_second_output_does_not_hide_an_outlier_in_the_first():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(60, 3))
        y = np.c_[np.sin(x[:, 0]), x[:, 1]] + rng.normal(size=(60, 2)) * [0.01, 0.3]
        y[5, 0] = 40
        with pytest.warns(gas.AnalysisWarning, match=r"outliers in 1 row \(5,"):
            analyze_samples(x, y, rng=seed)


@pytest.mark.parametrize("k", [3, 65])
def test_each_output_adds_to_the_eigenvalues_however_many_they_are(k):
    x = np.random.default_rng(0).normal(size=(40, 3))
    y = np.outer(x[:, 0], np.arange(1, k + 1))
    assert analyze_samples(x, y, rng=0).subspace.eigenvalues[0] == pytest.approx(k)
