"""The planner's rules, each on its own."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gas._inputs.parsing import parse_inputs
from gas._planning import planner
from gas._planning.history import History
from gas._planning.steps import next_design
from gas._subspace.rotation import FrameEstimate

STALLED = FrameEstimate(np.eye(3), np.ones(3), 1, np.ones(3), 0.01, 1.0, 0.1, 1.0, passes=2)


def plan(d, budget):
    return planner.checked_plan(planner.Plan(parse_inputs(d), None, budget, None, 0))


@pytest.mark.parametrize(
    "change, worth",
    [
        ({}, False),
        ({"passes": 1}, True),
        ({"rotation_z_score": 4.0}, True),
        ({"inactive_share": 0.01, "passes": 3}, True),
        ({"inactive_share": 0.09, "passes": 3}, False),
        ({"rotation_z_score": 9.0, "passes": 50}, False),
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


@given(st.integers(1, 50), st.integers(0, 10**7))
def test_a_survey_has_a_base_point_and_leaves_most_of_the_budget(d, spare):
    budget = 10 * (d + 1) + 20 + spare
    assert 1 <= planner.base_points(plan(d, budget), planner.SURVEY) <= budget / (d + 1) / 4


@settings(max_examples=12)
@given(st.integers(1, 12), st.integers(0, 400), st.booleans())
def test_the_rounds_come_in_order_and_fill_the_budget(d, spare, noisy):
    history, noise = History(plan(d, 2 * d + 20 + spare)), np.random.default_rng(spare)
    while (design := next_design(history)) is not None:
        x = np.concatenate(list(design.points(history.plan.inputs)))
        y = np.abs(x.sum(axis=1)) + noisy * noise.normal(size=len(x))
        history.rounds.append((design, y[:, None]))
    roles = [design.role for design, _ in history.rounds]
    last = ["gamma"] if history.plan.budget >= 10 * (d + 1) else []
    if d + 1 <= 0.15 * history.plan.budget:
        assert [role for role in roles if role != "refinement"] == ["survey", "sample", *last]
    else:
        assert roles[0] == "sample" and roles.count("sample") >= len(roles) - 1
    assert sum(len(y) for _, y in history.rounds) == history.plan.budget


@pytest.mark.parametrize(
    "before, after, shown", [(0.1, 0.1, False), (0.1, 0.03, True), (5e-4, 0.5, True)]
)
def test_a_ridge_shows_in_an_inactive_share_that_falls_or_was_tiny(before, after, shown):
    estimates = (dataclasses.replace(STALLED, inactive_share=share) for share in (before, after))
    assert planner.shows_ridge(*estimates) == shown
