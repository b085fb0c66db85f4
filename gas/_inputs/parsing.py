"""Checking the `inputs`, `space` and `correlation` that a user gives, and building `Inputs`."""

import numbers
from collections.abc import Iterable, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np

from gas._base.checks import MAX_INPUTS, one_of, real_array, unique_names, whole_number
from gas._inputs import salib
from gas._inputs.inputs import Inputs
from gas._inputs.labels import by_name
from gas._inputs.marginals import Marginal, parse_marginal

_STANDARD_NORMAL = Marginal("norm", (), 0.0, 1.0, -np.inf, np.inf)


def _parse_correlation(matrix: Any, names: tuple[str, ...]) -> np.ndarray | None:
    """Check a correlation `matrix` and put it in the order of `names`. The identity gives None."""
    if matrix is None:
        return None
    d = len(names)
    if isinstance(matrix, Mapping):
        matrix = _from_pairs(matrix, names)
    elif hasattr(matrix, "columns"):
        matrix = by_name(matrix, names, "correlation")[_row_order(matrix, names)]
    matrix = real_array("correlation", matrix)
    if matrix.shape != (d, d):
        raise ValueError(f"correlation must have shape ({d}, {d}); got {matrix.shape}")
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=0, atol=1e-10)):
        raise ValueError("correlation must be finite and symmetric")
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-10):
        raise ValueError("correlation must have ones on its diagonal; is it a covariance matrix?")
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    if not (smallest := np.linalg.eigvalsh(matrix)[0]) > 1e-12:
        raise ValueError(
            f"correlation must be positive definite, but its smallest eigenvalue is {smallest:.3g}"
        )
    return None if np.array_equal(matrix, np.eye(d)) else matrix


def _from_pairs(pairs: Mapping[Any, Any], names: tuple[str, ...]) -> np.ndarray:
    """The correlation matrix (d, d) in which every two inputs of a key have that key's value."""
    position = {name: i for i, name in enumerate(names)}
    matrix = np.full((len(names),) * 2, np.nan)
    for group, value in pairs.items():
        if not isinstance(group, tuple) or len(set(group)) < max(len(group), 2):
            raise ValueError(
                f"a correlation's key must be a tuple of two or more different names; got {group!r}"
            )
        if unknown := [name for name in group if name not in position]:
            raise ValueError(f"correlation names {unknown[0]!r}, which is no input")
        if not (isinstance(value, numbers.Real) and abs(float(value)) < 1):
            raise ValueError(f"the correlation of {group!r} must be in (-1, 1); got {value!r}")
        block = np.ix_(*[[position[name] for name in group]] * 2)
        np.fill_diagonal(matrix, np.nan)
        if (np.abs(matrix[block] - float(value)) > 0).any():
            raise ValueError(f"correlation gives two values to a pair among {group!r}")
        matrix[block] = value
    np.fill_diagonal(matrix, 1.0)
    return np.nan_to_num(matrix, copy=False)


def _row_order(frame: Any, names: tuple[str, ...]) -> list[int]:
    """Give the row of each name in a correlation `frame`. Unlabelled rows follow the columns."""
    rows = [str(label) for label in getattr(frame, "index", ())]
    if not set(names) <= set(rows):
        rows = [str(label) for label in frame.columns]
        if len(frame) != len(rows):
            raise ValueError("the rows of correlation must be labelled with the input names")
    return [rows.index(name) for name in names]


def parse_inputs(inputs: Any, space: str = "auto", correlation: Any = None) -> Inputs:
    """Read the `inputs`, `space` and `correlation` of a model."""
    one_of("space", space, ("auto", "normal", "uniform"))
    if salib.is_problem(inputs):
        inputs = salib.from_problem(inputs)
    groups = inputs.groups if isinstance(inputs, salib.GroupedInputs) else None
    if isinstance(inputs, numbers.Real):
        inputs = [_STANDARD_NORMAL] * whole_number("inputs", inputs, 1, MAX_INPUTS)
    if isinstance(inputs, str | set | frozenset) or not isinstance(inputs, Iterable):
        raise TypeError(
            "inputs must be a count, or a sequence or mapping of (low, high) pairs and SciPy "
            f"distributions; got {inputs!r}"
        )
    if hasattr(inputs, "columns"):
        raise TypeError(
            "inputs is a table, which could be read by rows or by columns; pass a mapping from "
            "each name to its (low, high) pair or distribution"
        )
    # A pandas series is no Mapping, but an index of strings names the inputs all the same.
    labelled = hasattr(inputs, "items") and all(isinstance(key, str) for key, _ in inputs.items())
    if not (labelled or isinstance(inputs, Mapping)):
        if not isinstance(inputs, Sized):  # a generator, which may be slow or endless
            inputs = islice(inputs, MAX_INPUTS + 1)
        inputs = {f"x{i}": spec for i, spec in enumerate(inputs, 1)}
    whole_number("the number of inputs", len(inputs), 1, MAX_INPUTS)
    labels, specs = zip(*inputs.items(), strict=True)
    names = unique_names("inputs", labels)
    parsed: dict[int, Marginal] = {}  # a distribution that inputs share is tabulated only once
    for name, spec in zip(names, specs, strict=True):
        if id(spec) not in parsed:
            parsed[id(spec)] = parse_marginal(name, spec)
    marginals = tuple(parsed[id(spec)] for spec in specs)

    correlation = _parse_correlation(correlation, names)
    fixed = np.array([marginal.low == marginal.high for marginal in marginals])
    if fixed.all():
        raise ValueError(
            "every input is a fixed number, so nothing is uncertain; for a range, give a pair "
            "inside the list, as in [(0, 1)]"
        )
    if correlation is not None and np.count_nonzero(correlation[fixed]) > fixed.sum():
        raise ValueError("correlation must be 0 between a fixed input and any other")
    for j, marginal in enumerate(() if correlation is None else marginals):
        if len(marginal.words or ()) > 2 and np.count_nonzero(correlation[j]) > 1:
            raise ValueError(
                f"the words of '{names[j]}' have no order, so it cannot be correlated; let the "
                "model derive the other input from it"
            )
    pairs = zip(names, marginals, strict=True)
    nonuniform = [name for name, m in pairs if m.family not in ("uniform", "discrete")]
    needs_normal = bool(nonuniform) or correlation is not None
    if space == "uniform" and needs_normal:
        cause = f"input '{nonuniform[0]}' is not uniform" if nonuniform else "these are correlated"
        raise ValueError(
            f"space='uniform' needs independent uniform inputs, and {cause}; use space='normal'"
        )
    if space == "auto":
        # A discrete input with unequal probabilities, such as a Poisson count, has tails. Its
        # value is closer to linear in a normal score than in a uniform one.
        shares = [
            marginal.levels.shares
            for marginal in marginals
            if marginal.levels and not marginal.words
        ]
        has_tails = any(len(p) > 2 and np.ptp(p) > 1e-12 for p in shares)
        space = "normal" if needs_normal or has_tails else "uniform"
    return Inputs(names, marginals, space, correlation, groups)
