"""SALib problems mean here what they mean in SALib."""

import math

import numpy as np
import pytest
from scipy import stats

from gas._inputs.salib import from_problem, is_problem


def marginal_of(dist, bounds):
    return from_problem({"names": ["x"], "bounds": [bounds], "dists": [dist]})["x"]


@pytest.mark.parametrize("extra", [{}, {"dists": None}, {"num_vars": 2, "groups": ["g", "h"]}])
def test_inputs_without_dists_are_uniform_and_keep_their_order(extra):
    inputs = from_problem({"names": ["b", "a"], "bounds": [[0, 1], [-2, 5]], **extra})
    assert list(inputs.items()) == [("b", (0.0, 1.0)), ("a", (-2.0, 5.0))]


def test_arrays_serve_as_lists():
    problem = {"names": np.array(["a"]), "bounds": np.array([[1, 3]]), "dists": np.array(["unif"])}
    assert is_problem(problem)
    assert from_problem(problem) == {"a": (1.0, 3.0)}


@pytest.mark.parametrize(
    ("dist", "bounds", "x", "probability"),
    [
        ("norm", [3, 2], 5, 0.8413447460685429),
        ("lognorm", [1, 0.5], math.exp(1.5), 0.8413447460685429),
        ("logunif", [1, 1000], 10, 1 / 3),
        ("truncnorm", [3, math.inf, 3, 2], 5, 0.6826894921370859),
        ("triang", [1, 5, 0.25], 2, 0.25),
        ("triang", [4, 0.25], 1, 0.25),
        ("weibull", [2, 3], 6, 1 - math.exp(-4)),
        ("weibull", [2, 3, 10], 16, 1 - math.exp(-4)),
    ],
)
def test_bounds_have_salibs_meaning(dist, bounds, x, probability):
    assert marginal_of(dist, bounds).cdf(x) == pytest.approx(probability)


@pytest.mark.parametrize(
    ("dist", "bounds", "message"),
    [
        ("unif", [2, 1], "low must be below high"),
        ("unif", [0, math.inf], "high must be a finite"),
        ("unif", [0, 1, 2], r"takes the numbers \(low, high\)"),
        ("unif", [0, "one"], "takes the numbers"),
        ("norm", [0, 0], "sd must be above 0"),
        ("norm", [math.nan, 1], "mean must be a finite"),
        ("logunif", [0, 1], "low must be above 0"),
        ("lognorm", [2e5, 1e4], "not of X"),
        ("triang", [1, 5, 3], "fraction of the width"),
        ("weibull", [-1, 1], "shape must be above 0"),
        ("gauss", [0, 1], "use one of unif"),
    ],
)
def test_bad_bounds_name_the_input_and_the_cause(dist, bounds, message):
    with pytest.raises(ValueError, match=f"input 'x'.*{message}"):
        marginal_of(dist, bounds)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"bounds": [[0, 1]]}, "needs 'names'"),
        ({"names": ["a", "b"], "bounds": [[0, 1]]}, "2 names but 1 entries in 'bounds'"),
        ({"names": ["a"], "bounds": [[0, 1]], "dists": "unif"}, "give 'dists' as a list"),
        ({"names": ["a", "a"], "bounds": [[0, 1], [0, 1]]}, "'a' twice"),
    ],
)
def test_a_malformed_problem_is_recognised_and_refused(problem, message):
    assert is_problem(problem)
    with pytest.raises(ValueError, match=message):
        from_problem(problem)


@pytest.mark.parametrize(
    "inputs",
    [
        3,
        [(0, 1), (0, 1)],
        {"k": (0, 1)},
        {"names": (0, 1), "bounds": [2, 3], "num_vars": (1, 2)},
        {"names": stats.norm(), "bounds": np.array([0.0, 1.0])},
    ],
)
def test_ordinary_inputs_are_not_taken_for_a_salib_problem_whatever_their_names(inputs):
    assert not is_problem(inputs)


def test_too_many_inputs_are_refused_before_any_is_built():
    names = [f"x{i}" for i in range(10_001)]
    with pytest.raises(ValueError, match="at most 10,000"):
        from_problem({"names": names, "bounds": ["no bounds"] * len(names)})
