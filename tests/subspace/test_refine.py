"""Refining a subspace by further sweeps along its directions."""

import numpy as np
import pytest
from known import Recorder, sine
from ridges import CONTINUOUS, SPACES, ridge

import gas


def refined(model, truth, seed=0, **options):
    start = gas.global_active_subspace(model, dim=truth.shape[1], rng=seed)
    return start, gas.refine(model, start, rng=seed, **options)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", CONTINUOUS)
def test_refinement_removes_the_bias_of_the_plain_sweep(name, space):
    successes = 0
    for seed in range(8):
        model, truth = ridge(name, space, seed=seed)
        start, better = refined(model, truth, seed)
        successes += sine(start.basis, truth) > 0.02 and sine(better.basis, truth) < 1e-5
        assert better.eigenvectors.T @ better.eigenvectors == pytest.approx(np.eye(10), abs=1e-12)
    assert successes >= 7


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name, sigma", [("jump", 0.0), ("square", 0.1)])
def test_refinement_gains_threefold_with_jumps_or_noise(name, sigma, space):
    gains = []
    for seed in range(5):
        model, truth = ridge(name, space, sigma=sigma, seed=seed)
        start, better = refined(model, truth, seed, m1=1024)
        gains.append(sine(start.basis, truth) / sine(better.basis, truth))
    assert np.median(gains) > 3


def test_small_noisy_passes_are_averaged_and_do_not_spoil_a_good_start():
    successes = 0
    for seed in range(8):
        model, truth = ridge("line", "uniform", d=30, sigma=0.3, seed=seed)
        start, better = refined(model, truth, seed, m1=32)
        successes += sine(better.basis, truth) < 1.5 * sine(start.basis, truth)
    assert successes >= 7


def test_a_refined_subspace_keeps_the_figures_of_its_plain_sweep():
    model, truth = ridge("kink")
    start, better = refined(model, truth)
    assert (better.method, better.dim) == ("refined", 1)
    assert np.array_equal(better.eigenvalues, start.eigenvalues)
    assert np.array_equal(better.b_matrix, start.b_matrix)
    assert np.array_equal(better.activity_scores(), start.activity_scores())
    assert better.gammas[1:].max() < 1e-15 < start.gammas[1:].max()


def test_passes_stop_once_the_frame_no_longer_turns():
    model, truth = ridge("line")
    start, better = refined(model, truth, passes=50)
    assert better.evaluations - start.evaluations == 2 * 256 * 11


def test_one_seed_for_every_step_never_repeats_a_point_or_leaves_the_box():
    func = Recorder(lambda x: np.abs(x.sum(axis=1) - 2))
    model = gas.Model(func, [(0, 1)] * 4)
    once = gas.refine(model, gas.global_active_subspace(model, m1=256, rng=0), rng=0)
    twice = gas.refine(model, once, rng=0)
    assert len(np.unique(func.points, axis=0)) == len(func.points) == twice.evaluations
    assert func.points.min() >= 0 and func.points.max() <= 1


def test_a_gradient_subspace_can_be_refined():
    model, truth = ridge("exp")
    start = gas.active_subspace(model, h=0.5, rng=0)
    assert sine(start.basis, truth) > 0.01
    assert sine(gas.refine(model, start, rng=0).basis, truth) < 1e-6


@pytest.mark.parametrize("options", [{"m1": 0}, {"passes": 0}, {"m1": 10**9}, {"rng": -1}])
def test_bad_arguments_are_refused_before_any_run(options):
    start = gas.global_active_subspace(gas.Model(lambda x: x[:, 0], 3), m1=8, rng=0)
    func = Recorder(lambda x: x[:, 0])
    with pytest.raises(ValueError, match=next(iter(options))):
        gas.refine(gas.Model(func, 3), start, **options)
    assert not func.batches


@pytest.mark.parametrize(
    "link", [lambda w: np.maximum(w - 1.1, 0), lambda w: np.exp(10 * w)], ids=["kink", "exp"]
)
def test_a_steep_rise_into_the_corner_of_a_square_does_not_make_the_frame_oscillate(link):
    truth = np.array([[0.6], [0.8]])
    model = gas.Model(lambda x: link(x @ truth), [(0, 1)] * 2)
    assert max(sine(refined(model, truth, seed)[1].basis, truth) for seed in range(8)) < 1e-3


@pytest.mark.slow
def test_a_weak_direction_beside_a_strong_one_survives_noise():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0]
    model, truth = gas.examples.quadratic(rotation=rotation), rotation[:, :2]
    pairs = [refined(model, truth, seed, m1=1024) for seed in range(8)]
    errors = np.array([[sine(subspace.basis, truth) for subspace in pair] for pair in pairs])
    assert ((errors[:, 0] > 0.5) & (errors[:, 1] < 0.05)).sum() >= 7, errors
