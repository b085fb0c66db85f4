"""The planner's and the selection's rules, each on its own."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gas._base.algebra.frames import extended, nearest_frame
from gas._fitting.ridge import degree, selection
from gas._fitting.ridge.ridge import Ridge, TrainingSet, continued
from gas._model.inputs.inputs import parse_inputs
from gas._study.planning import planner
from gas._study.planning.history import History
from gas._subspace.rotation import FrameEstimate

STALLED = FrameEstimate(np.eye(3), np.ones(3), 1, np.ones(3), 0.01, 1.0, 0.1, 1.0, passes=2)


def plan(d, budget):
    return planner.checked_plan(parse_inputs(d), None, budget, None, 0)


@pytest.mark.parametrize(
    "change, worth",
    [
        ({}, False),
        ({"passes": 1}, True),
        ({"rotation_z_score": 1.9}, True),
        ({"rotation_z_score": 1.7}, False),
        ({"inactive_share": 0.039, "passes": 3}, True),
        ({"inactive_share": 0.041, "passes": 3}, False),
        ({"rotation_z_score": 9.0, "passes": 8}, False),
        ({"rotation_z_score": 9.0, "inactive_share": 0.0, "irreducible": True}, False),
        ({"rotation_z_score": np.nan}, True),
    ],
)
def test_refinement_goes_on_only_while_it_rotates_or_improves(change, worth):
    assert planner.worth_refining(STALLED, dataclasses.replace(STALLED, **change)) == worth


def test_a_near_ridge_gets_a_third_pass_and_no_fourth():
    near = dataclasses.replace(STALLED, inactive_share=0.01)
    assert planner.worth_refining(near, near)
    assert not planner.worth_refining(near, dataclasses.replace(near, passes=3))


@pytest.mark.parametrize("budget, points", [(100, 2), (1000, 7), (10_000, 70), (10**7, 4096)])
def test_a_survey_takes_its_share_within_its_bounds(budget, points):
    assert planner.base_points(plan(9, budget), planner.SURVEY) == points


@given(st.integers(1, 12), st.integers(0, 400), st.booleans())
def test_the_rounds_come_in_order_and_fill_the_budget(d, spare, noisy):
    history, noise = History(plan(d, 2 * d + 20 + spare)), np.random.default_rng(spare)
    while (design := planner.next_design(history)) is not None:
        x = np.concatenate(list(design.points(history.plan.inputs)))
        y = np.abs(x.sum(axis=1)) + noisy * noise.normal(size=len(x))
        history.rounds.append((design, y[:, None]))
    roles = [design.role for design, _ in history.rounds]
    assert [role for role in roles if role != "refinement"] == ["survey", "sample", "gamma"]
    assert sum(len(y) for _, y in history.rounds) == history.plan.budget


@pytest.mark.parametrize(
    "before, after, shown", [(0.1, 0.1, False), (0.1, 0.03, True), (5e-4, 0.5, True)]
)
def test_a_ridge_shows_in_an_inactive_share_that_falls_or_was_tiny(before, after, shown):
    estimates = (dataclasses.replace(STALLED, inactive_share=share) for share in (before, after))
    assert planner.shows_ridge(*estimates) == shown


def held(n=400):
    y = np.random.default_rng(0).normal(size=(1, n))
    return TrainingSet(y, y, np.ones(n), "hermite")


@pytest.mark.parametrize(
    "errors, dim",
    [
        ([0.1, 0.089], 2),
        ([0.1, 0.091], 1),
        ([0.1, 0.095, 0.079], 3),
        ([0.1, 0.095, 0.081], 1),
        ([3.0, 1.0], 1),
        ([0.008, 0.003], 2),
        ([0.008, 0.004], 1),
        ([0.0019, 0.0], 1),
    ],
)
def test_each_direction_must_explain_a_percent_or_over_half_of_the_rest(errors, dim):
    assert selection.chosen_dimension(held(), [np.full((1, 400), e) for e in errors]) == dim


def test_a_gain_from_one_run_is_chance_unless_it_is_huge():
    before, after = np.full((2, 1, 400), 0.1)
    before[0, 0] += 400 * 0.05
    assert not selection.gains(held(), before, after, selection.WORTHWHILE)
    before[0, 0] += 400 * 0.25
    assert selection.gains(held(), before, after, selection.WORTHWHILE)


def test_directions_are_fitted_only_with_runs_to_spare():
    assert selection.can_fit_directions(158, 101, 1)
    assert not selection.can_fit_directions(157, 101, 1)


@given(st.integers(1, 8), st.integers(10, 5000))
def test_the_top_degree_leaves_runs_to_spare(dim, n):
    top = degree.top_degree(dim, n, 250)
    assert top == 1 or 1.6 * math.comb(dim + top, dim) <= n


def test_the_lowest_degree_that_fits_is_chosen():
    z = held().z
    runs = TrainingSet(z, z**4, np.ones(400), "hermite")
    assert degree.best_degree(Ridge(runs, np.ones((1, 1)), 8))[1] == 4


def test_a_polynomial_gives_way_to_its_tangent():
    points = np.array([[1.0, 2.0, -5.0]])
    values = continued(lambda w: w**2, points, np.abs(points[0]) / 2)
    assert values[0] == pytest.approx([1, 4, 4 + 4 * 3], rel=1e-4)


@given(st.integers(2, 7), st.integers(0, 99))
def test_extended_frames_are_orthonormal_and_keep_their_start(d, seed):
    candidates = np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d)))[0]
    start = candidates[:, :1]
    for frame in (extended(start, candidates[:, :2], d, 0.5), nearest_frame(start, np.eye(d))):
        assert frame.T @ frame == pytest.approx(np.eye(d), abs=1e-12)
        assert abs(frame[:, 0] @ start[:, 0]) == pytest.approx(1)
