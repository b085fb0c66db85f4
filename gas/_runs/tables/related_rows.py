"""Grouping the rows of a table that are not independent draws, so that folds keep them together.

Cross-validation underestimates the error if a held-out row has a close relative among the training
rows. Relatives come from replicates, Morris trajectories, Saltelli blocks, sweeps (steps from a
base point, one direction at a time) and rows that drift.

Each detector below returns *links*, an array (2, m) of pairs of rows that are too alike for
chance. The groups are the connected components of the links. A detector is ignored if its links
would join so much of the table that no folds could be formed.

Exact agreement is tested on `ranks` (n, d), the position of each value among the distinct values of
its column. A value's `surprisal` is minus the log of the share of the rows that have that value.
"""

import re
from collections.abc import Iterator
from itertools import compress

import numpy as np

from gas._base.text import quoted
from gas._base.values import spread
from gas._runs.tables.collinearity import relative_rounding
from gas._runs.tables.screening import Notes, first_members, merge_groups

MIN_GROUPS = 5  # one for each fold
_MAX_GROUP_SHARE = 1 / 3  # of all rows
_NEGLIGIBLE_RELATIVES = 0.15  # a share of the rows, which can lower an error by no more than that
_SURPRISAL_MARGIN = 3.0  # chance then links some pair of rows in one table out of e³
_CHANCE_FACTOR = 4.0  # links must be this many times as common as with independent columns
_MAX_DISTANCE_ROWS = 5000  # the detectors that take all pairwise distances skip longer tables
_CLUSTER_GAP = 2.5  # a ratio of successive neighbours' distances; 1 in 6 by chance in a plane
_PARALLEL_TOLERANCE = 1e-9  # between unit vectors
_RIGHT_ANGLE = 1e-4  # the largest cosine that counts as 0, which allows for six digits in a file
_MAX_BASE_POINTS = 64
_DRIFT = 0.6  # the mean square of a step between rows, which a lag-one correlation of 0.7 gives
_STRETCHES = 10
_FEW_LEVELS = 5
_REPLICATE_LABEL = re.compile(
    r"(.*[ _.])?(seed|rep|replica(te|tion)?|repeat|repetition|trial)([ _.].*)?", re.I
)


def _equal_keys(keys: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """Link the positions at which `keys` (n,) agree."""
    order = np.argsort(keys, kind="stable")
    return np.array([order[:-1], order[1:]])[:, np.diff(keys[order]) <= tolerance]


def _single_steps(hashes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Link rows that differ in only one column, if there are more such pairs than chance gives.

    `chances[j]` is the probability that two independent rows agree in all columns but j.
    """
    totals = hashes.sum(axis=1)
    links = [np.zeros((2, 0), int)]
    for column, chance in zip(hashes.T, chances, strict=True):
        counts = np.unique(totals - column, return_counts=True)[1]
        if (counts * (counts - 1)).sum() > _CHANCE_FACTOR * chance * len(hashes) ** 2:
            links.append(_equal_keys(totals - column))
    return np.hstack(links)


def _coincidences(ranks: np.ndarray, surprisal: np.ndarray) -> np.ndarray:
    """Link rows that share values too rare for any of the n² pairs to share them by chance.

    Only adjacent rows are compared, after each of a few sorts by randomly chosen columns.
    """
    n, d = ranks.shape
    rng = np.random.default_rng(0)
    links = []
    for _ in range(6):
        order = np.lexsort(ranks.T[rng.permutation(d)[:12]])
        first, second = pairs = np.array([order[:-1], order[1:]])
        shared = (surprisal[first] * (ranks[first] == ranks[second])).sum(axis=1)
        links.append(pairs[:, shared > 2 * np.log(n) + _SURPRISAL_MARGIN])
    return np.hstack(links)


def _neighbours(z: np.ndarray, max_count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nearest other rows (n, m) to each row of `z` (n, d), in order, and their distances."""
    count = min(max_count, len(z) // MIN_GROUPS)
    squares = (z**2).sum(axis=1)
    blocks = np.array_split(z, len(z) // 512 + 1)
    remoteness = (squares - (2 * block) @ z.T for block in blocks)  # orders as distance does
    nearest = np.vstack([np.argpartition(part, count)[:, : count + 1] for part in remoteness])
    distances = np.transpose([np.linalg.norm(z - z[others], axis=1) for others in nearest.T])
    order = np.argsort(distances, axis=1)[:, 1:]
    return np.take_along_axis(nearest, order, 1), np.take_along_axis(distances, order, 1)


def _clusters(z: np.ndarray) -> np.ndarray:
    """Link each row of `z` (n, d) to the neighbours that lie before a jump in distance."""
    nearest, distances = _neighbours(z, max_count=128)
    # Among random points, the second neighbour is g times as far as the first with chance g^(-d).
    jumps = distances[:, 1:] > max(_CLUSTER_GAP, 100 ** (1 / z.shape[1])) * distances[:, :-1]
    rows, before_jump = np.nonzero(np.logical_or.accumulate(jumps[:, ::-1], axis=1)[:, ::-1])
    return np.array([rows, nearest[rows, before_jump]])


def _parallel_steps(z: np.ndarray) -> np.ndarray:
    """Link neighbours in `z` (n, d) whose difference is parallel to that of another pair.

    This finds sweeps along rotated axes, whose steps change every column.
    """
    nearest, distances = _neighbours(z, max_count=24)
    pairs = np.array([np.repeat(np.arange(len(z)), nearest.shape[1]), nearest.ravel()])
    distinct = first_members(pairs.min(axis=0) * len(z) + pairs.max(axis=0))
    pairs = pairs[:, distinct]
    lengths = distances.ravel()[distinct]
    # Three random projections of a unit step identify its direction.
    projected = z @ np.random.default_rng(0).normal(size=(z.shape[1], 3))
    directions = np.abs(projected[pairs[0]] - projected[pairs[1]]) / lengths[:, None]
    first, second = candidates = _equal_keys(directions[:, 0], _PARALLEL_TOLERANCE)
    parallel = np.abs(directions[first] - directions[second]).max(axis=1) < _PARALLEL_TOLERANCE
    # Equal lengths suggest a shifted copy of two points instead.
    parallel &= np.abs(lengths[first] - lengths[second]) > _PARALLEL_TOLERANCE
    return pairs[:, candidates[:, parallel].ravel()]


def orthogonal_steps(z: np.ndarray) -> np.ndarray:
    """Link rows of `z` (n, d) to a row above from which they step along orthogonal directions.

    This finds a sweep along rotated axes even if it has one base point. With m base points, the
    steps from each of them lie m rows apart.
    """
    n, d = z.shape
    links = [np.zeros((2, 0), int)]
    for m in range(1, min(_MAX_BASE_POINTS, (n - 1) // d) + 1):
        bases = np.arange(n - m * d)
        for a, b in ((1, 2), (1, 3), (2, 3), (1, d)):
            first = z[bases + a * m] - z[bases]
            second = z[bases + b * m] - z[bases]
            squares = (first**2).sum(axis=1) * (second**2).sum(axis=1)
            bases = bases[(first * second).sum(axis=1) ** 2 < _RIGHT_ANGLE**2 * squares]
        steps = bases[:, None] + m * np.arange(1, d + 1)
        links.append(np.array([np.repeat(bases, d), steps.ravel()]))
    return np.hstack(links)


def _stretches(z: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Link `groups` (n,) into stretches if each lies near the last, as an optimiser's runs do."""
    firsts = np.sort(first_members(groups))
    n = len(firsts)
    steps = np.diff(z[firsts], axis=0) / spread(z)
    moves = (steps**2).sum(axis=0) / n  # 2 for independent rows
    is_drifting = n > 2 * _STRETCHES and np.quantile(moves, 0.75, method="higher") < _DRIFT
    linked = np.flatnonzero((np.diff(np.arange(n) * _STRETCHES // n) == 0) & is_drifting)
    return firsts[np.array([linked, linked + 1])]


def _is_lattice(z: np.ndarray) -> bool:
    """Whether most columns of `z` (n, d) are evenly spaced, which makes differences recur."""
    gaps = np.diff(np.sort(z, axis=0), axis=0)
    smallest = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    # The smallest gap over the mean gap is 1 on a lattice, and about 1/n for random values.
    return bool(np.median(smallest * (gaps > 0).sum(axis=0) / np.ptp(z, axis=0)) > 0.1)


def _links(
    x: np.ndarray, z: np.ndarray, ranks: np.ndarray, surprisal: np.ndarray, names: list[str]
) -> Iterator[np.ndarray]:
    """Yield the links of each detector that suits the table, the most reliable first."""
    n, d = z.shape
    levels = ranks.max(axis=0) + 1
    # A random integer stands for each value. Rows agree in some columns if their sums there agree.
    random_integers = np.random.default_rng(0).integers(2**64, size=(n, d), dtype=np.uint64)
    hashes = np.take_along_axis(random_integers, ranks, axis=0)
    is_label = np.array([bool(_REPLICATE_LABEL.fullmatch(name)) for name in names])
    if is_label.any() and not is_label.all():
        yield _equal_keys(hashes[:, ~is_label].sum(axis=1))
    if np.log(levels).sum() < np.log(2 * n) or d == 1:  # in a grid, single steps link every row
        return
    log_tie_chances = np.log(np.exp(-surprisal).mean(axis=0))
    chances = np.exp(log_tie_chances.sum() - log_tie_chances)
    steps = np.flatnonzero((ranks[1:] != ranks[:-1]).sum(axis=1) == 1)  # between successive rows
    if len(steps) > _CHANCE_FACTOR * chances.sum() * n:
        yield np.array([steps, steps + 1])
    if levels.min() < n:
        yield _single_steps(hashes, chances)
        yield _coincidences(ranks, surprisal)
    if not 2 * MIN_GROUPS <= n <= _MAX_DISTANCE_ROWS:
        return
    if d > 2 and np.median(levels) > n / 4:
        yield orthogonal_steps(z)
    scaled = (z - z.mean(axis=0)) / spread(z)
    # A column with few levels would form clusters even among independent rows.
    continuous = scaled[:, (levels - 1 > n / 4) & ~is_label]
    if continuous.size and len(np.unique(continuous, axis=0)) == n:
        yield _clusters(continuous)
    if d > 2 and not (np.median(relative_rounding(x)) > _PARALLEL_TOLERANCE or _is_lattice(scaled)):
        yield _parallel_steps(scaled)


def _can_be_folded(groups: np.ndarray) -> bool:
    """Whether the `groups` (n,) are numerous and small enough for cross-validation."""
    sizes = np.bincount(groups)
    return len(sizes) >= MIN_GROUPS and sizes.max() <= _MAX_GROUP_SHARE * len(groups)


def note_few_levels(x: np.ndarray, notes: Notes) -> None:
    """Note if most columns of `x` (n, d) take a few fractional values, as in a Morris design."""
    levels = (np.diff(np.sort(x, axis=0), axis=0) > 0).sum(axis=0) + 1
    coarse = (levels > 2) & (levels <= _FEW_LEVELS) & (x % 1 != 0).any(axis=0)
    if coarse.mean() > 0.5 and len(x) > 4 * _FEW_LEVELS:
        notes.add(
            "few_levels",
            f"most inputs take only {levels[coarse].max()} values or fewer, so unexplained holds "
            "at those values, and the error between them may be much larger",
        )


def related_groups(x: np.ndarray, z: np.ndarray, names: list[str], notes: Notes) -> np.ndarray:
    """Give each distinct point a group number (n,), from 0, which related points share.

    `x` (n, d) are the points in the user's units, and `z` (n, d) the same in the standard space.
    """
    n = len(x)
    ranks = np.empty(x.shape, int)
    surprisal = np.empty(x.shape)
    for j, column in enumerate(x.T):
        _, ranks[:, j], counts = np.unique(column, return_inverse=True, return_counts=True)
        surprisal[:, j] = np.log(n / counts)[ranks[:, j]]
    # Steps from a single base point leave all inputs but one at their most common values.
    of_mode = surprisal.min(axis=0)
    inseparable = of_mode.max() < 1 and np.median((surprisal > of_mode).sum(axis=1)) <= 1
    groups = np.arange(n)
    for links in () if inseparable else _links(x, z, ranks, surprisal, names):
        if _can_be_folded(merged := merge_groups(groups, links)):
            groups = merged
        else:
            inseparable = True
    is_grid = np.log(ranks.max(axis=0) + 1).sum() < np.log(2 * n) or x.shape[1] == 1
    merged = merge_groups(groups, _stretches(z, groups))
    if not (is_grid or inseparable) and _can_be_folded(merged):
        groups = merged
    if groups.max() + 1 > (1 - _NEGLIGIBLE_RELATIVES) * n:
        # Warn only if the columns have too many levels for chance to have linked the rows.
        if inseparable and np.log(ranks.max(axis=0) + 1).sum() > 2 * np.log(n) + _SURPRISAL_MARGIN:
            notes.add(
                "related_rows",
                "most rows are variations of the same few points, so none can be held out "
                "fairly: unexplained holds only near them, and intervals are wide elsewhere",
            )
        return np.arange(n)
    # In a Saltelli block, the second base point shares one value with each step from the first.
    merged = merge_groups(groups, np.hstack([_equal_keys(column) for column in ranks.T]))
    if _can_be_folded(merged) and merged.max() > groups.max() // 4:
        groups = merged
    message = (
        f"the {n:,} distinct rows form {groups.max() + 1:,} groups of related runs, so each group "
        "is held out whole, and the errors rest on the number of groups"
    )
    differs = (ranks != ranks[first_members(groups)[groups]]).any(axis=0)  # within some group
    if not differs.all() and (x[:, differs] % 1 == 0).all():
        labels = quoted(list(compress(names, differs)))
        message += f". They differ only in {labels}; leave out a column that only labels runs"
    notes.add("related_rows", message)
    return groups
