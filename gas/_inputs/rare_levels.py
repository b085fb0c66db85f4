"""The rare levels of discrete inputs: choosing runs for them, weighting those, and warning.

A sample can miss a level that has a chance of 1%, although that level may decide the mean. So a few
of its rows are moved to each such level. The sample is then a mixture, and is weighted by the
balance heuristic of Veach and Guibas (1995), under which no weight is much above 1.
"""

from collections.abc import Iterable

import numpy as np

from gas._base.errors import Diagnostic
from gas._base.text import listed
from gas._inputs.inputs import Inputs

# An input with more levels than this is treated as a continuous one: neighbouring levels are taken
# to act alike. An input with more than `FEW_LEVELS` may have a long tail, which is cut off.
MANY_LEVELS = 16
FEW_LEVELS = 4
# A level is run if it has at least the first chance, and is warned of if it has the second.
_TAIL_SHARE = 1e-6
_COUNT_TAIL = 1e-3
_EXPECTED_RUNS = 4  # a level is rare if a sample expects fewer; one for each fold of a fit
_FORCED_SHARE = 0.25  # the most of a sample that is moved


def _separate_levels(inputs: Inputs, most: int) -> list[tuple[int, np.ndarray]]:
    """Each varying input that has at most `most` levels, with the numbers of those levels."""
    found = []
    for j, levels in inputs.discrete.items():
        numbers = np.flatnonzero(
            (levels.shares >= _TAIL_SHARE) | (len(levels.shares) <= FEW_LEVELS)
        )
        if len(numbers) > 1 and (len(numbers) <= most or levels.words):
            found.append((j, numbers))
    return found


def forced_rows(inputs: Inputs, n: int) -> np.ndarray | None:
    """Choose rows (c, 3) of a sample of n to move: each row, an input and its level's number.

    An input's rare levels share `_EXPECTED_RUNS` rows, and get at least one each. If those are too
    many, first runs go before second ones, and likelier levels before rarer ones.
    """
    wanted = []
    for j, numbers in _separate_levels(inputs, MANY_LEVELS):
        shares = inputs.discrete[j].shares
        # Equally likely levels are left to the sample, which spreads evenly over them.
        rare = numbers[shares[numbers] < min(_EXPECTED_RUNS / n, shares.max() / 2)].tolist()
        for turn in range(max(_EXPECTED_RUNS // max(len(rare), 1), 1)):
            wanted += [(turn, -shares[level], j, level) for level in rare]
    if not (chosen := [entry[2:] for entry in sorted(wanted)[: int(_FORCED_SHARE * n)]]):
        return None
    return np.column_stack([np.arange(len(chosen)) * n // len(chosen), chosen])


def force_levels(
    inputs: Inputs, z: np.ndarray, rows: np.ndarray, columns: np.ndarray, numbers: np.ndarray
) -> None:
    """Move `rows` of the standard points `z` (n, d) so that input `columns` has level `numbers`.

    Inputs that are correlated with it move too, so that they follow their conditional distribution.
    """
    space = inputs.standard
    root = inputs.correlation_root
    for j in np.unique(columns).tolist():
        at = rows[columns == j]
        mine = numbers[columns == j]
        new = inputs.discrete[j].scores_at(0.5, space.bounded)[mine]
        if root is None:
            z[at, j] = new
        else:
            old = inputs.scores(z[at])[j]
            new = inputs.discrete[j].scores_within(mine, 0.0, 1.0, space.cdf(old))
            z[at] += np.outer(new - old, root[j])


def mixture_weights(inputs: Inputs, x: np.ndarray, forced: np.ndarray, n: int) -> np.ndarray:
    """The weights (m,) of points `x` (m, d) among n, with (input, level) `forced` (c, 2)."""
    density = np.full(len(x), 1 - len(forced) / n)  # relative to that of the inputs
    for j in np.unique(forced[:, 0]).tolist():
        levels = inputs.discrete[j]
        counts = np.bincount(forced[forced[:, 0] == j, 1], minlength=len(levels.shares))
        density += (counts / (n * levels.shares))[levels.nearest(x[:, j])]
    return 1 / density


def unrun_levels(
    inputs: Inputs, chunks: Iterable[np.ndarray], ran: np.ndarray, most: int = MANY_LEVELS
) -> list[Diagnostic]:
    """Warn of levels that no point in `chunks` (n, d) has where it `ran` (all n,).

    Only inputs with at most `most` levels count.
    """
    unseen = dict(_separate_levels(inputs, most))
    missed = []
    for x in chunks:
        for j, numbers in unseen.items():
            unseen[j] = np.setdiff1d(numbers, inputs.discrete[j].nearest(x[ran[: len(x)], j]))
        ran = ran[len(x) :]
        if not any(map(len, unseen.values())):
            break
    for j, numbers in unseen.items():
        levels = inputs.discrete[j]
        if levels.has_long_tail:  # the far end of a count is like the tail of a continuous input
            numbers = numbers[levels.shares[numbers] > _COUNT_TAIL]
        for level in numbers.tolist():
            value = levels.text(levels.values[level])
            share = levels.shares[level]
            missed.append((-share, f"{inputs.names[j]} = {value} (chance {share:.2g})"))
    text = (
        f"no run succeeded at {listed([name for _, name in sorted(missed)], 4)}. The answers "
        "assume that nothing unusual happens there; more runs would show it"
    )
    return [Diagnostic("unrun_levels", text)] if missed else []
