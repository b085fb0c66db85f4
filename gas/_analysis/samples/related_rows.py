"""Finding the rows of a table that are not independent draws, and must be held out together.

Replicates with a label, Morris and Saltelli designs and sweeps all leave links between their rows.
Each kind of link is followed unless it would join most of the table, as it does in a grid.
"""

import re
from collections.abc import Iterator

import numpy as np

from gas._analysis.samples.dependence import rounding_variance
from gas._analysis.samples.screening import Notes
from gas._base.text import quoted
from gas._base.values import spread

LEAST_GROUPS = 5  # one for each fold
_LARGEST_SHARE = 1 / 3  # of the rows, in one group
_FEW_RELATIVES = 0.15  # of the rows: so few can flatter an error by no more than this
_SURPRISE = 3.0  # chance then links any two rows in one table of e³
_ORDERS = 6  # of the columns, by which rows are sorted to bring those that agree together
_MOST_COMPARED = 5000  # rows, whose distances are all taken
_NEIGHBOURS, _STEP_NEIGHBOURS = 128, 24  # of a row, among which a cluster or a step is sought
_LEAST_GAP = (
    2.5  # between a cluster's radius and the next row: chance gives it to 1 in 6 in a plane
)
_PARALLEL = 1e-9  # between unit vectors
_OVER_CHANCE = 4.0  # times the links that independent columns would give
_SMOOTH = 0.25  # distinct values for each row: a column with fewer makes clusters too
_FEW_LEVELS = 5
_EVEN = 0.1  # a column's least gap over its mean gap, which is about 1/n for random values
_LABEL = re.compile(
    r"(.*[ _.])?(seed|rep|replica(te|tion)?|repeat|repetition|trial)([ _.].*)?", re.I
)

Links = tuple[np.ndarray, np.ndarray]


def _equal(keys: np.ndarray, tolerance: float = 0.0) -> Links:
    """Link the positions at which `keys` (n,) agree."""
    order = np.argsort(keys, kind="stable")
    same = np.diff(keys[order]) <= tolerance
    return order[:-1][same], order[1:][same]


def _all(parts: list[Links]) -> Links:
    first, second = zip(*parts, strict=True)
    return np.concatenate(first), np.concatenate(second)


def _hashes(codes: np.ndarray) -> np.ndarray:
    """Numbers (n, d) whose sum over some columns tells apart the rows that differ there."""
    table = np.random.default_rng(0).integers(2**64, size=codes.shape, dtype=np.uint64)
    return np.take_along_axis(table, codes, axis=0)


def _single_steps(hashes: np.ndarray, chances: np.ndarray) -> Links:
    """Link rows that differ in one column, unless its chance (d,) for two rows explains them."""
    n, totals = len(hashes), hashes.sum(axis=1)
    parts: list[Links] = [(np.zeros(0, int), np.zeros(0, int))]
    for column, chance in zip(hashes.T, chances, strict=True):
        counts = np.unique(totals - column, return_counts=True)[1]
        if (counts * (counts - 1)).sum() > _OVER_CHANCE * chance * n**2:
            parts.append(_equal(totals - column))
    return _all(parts)


def _coincidences(codes: np.ndarray, rarity: np.ndarray) -> Links:
    """Link rows that share more values than chance allows. `rarity` is minus their log shares."""
    (n, d), rng, parts = codes.shape, np.random.default_rng(0), []
    for _ in range(_ORDERS):
        order = np.lexsort(codes.T[rng.permutation(d)[:12]])
        first, second = order[:-1], order[1:]
        surprise = (rarity[first] * (codes[first] == codes[second])).sum(axis=1)
        sure = surprise > 2 * np.log(n) + _SURPRISE
        parts.append((first[sure], second[sure]))
    return _all(parts)


def _neighbours(z: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The nearest rows (n, m) to each row of `z` (n, d), and how far they are."""
    count, squares = min(most, len(z) // LEAST_GROUPS), (z**2).sum(axis=1)
    nearest = np.vstack([
        np.argpartition(squares - 2 * part @ z.T, count, axis=1)[:, : count + 1]
        for part in np.array_split(z, len(z) // 512 + 1)
    ])  # fmt: skip
    distances = np.transpose([np.linalg.norm(z - z[others], axis=1) for others in nearest.T])
    order = np.argsort(distances, axis=1)[:, 1:]
    return np.take_along_axis(nearest, order, 1), np.take_along_axis(distances, order, 1)


def _clusters(nearest: np.ndarray, distances: np.ndarray, d: int) -> Links:
    """Link each row to the neighbours that a wide gap parts from all others."""
    gaps = distances[:, 1:] > max(_LEAST_GAP, 100 ** (1 / d)) * distances[:, :-1]
    rows, rank = np.nonzero(np.logical_or.accumulate(gaps[:, ::-1], axis=1)[:, ::-1])
    return rows, nearest[rows, rank]


def _parallel_steps(z: np.ndarray, nearest: np.ndarray, distances: np.ndarray) -> Links:
    """Link neighbours whose difference recurs in direction, as in a sweep along a turned frame."""
    first, second = np.repeat(np.arange(len(z)), nearest.shape[1]), nearest.ravel()
    pairs = np.minimum(first, second) * len(z) + np.maximum(first, second)
    once = np.unique(pairs, return_index=True)[1]
    first, second, lengths = first[once], second[once], distances.ravel()[once]
    seen = z @ np.random.default_rng(0).normal(size=(z.shape[1], 3))
    marks = np.abs(seen[first] - seen[second]) / lengths[:, None]
    one, other = _equal(marks[:, 0], _PARALLEL)
    alike = np.abs(marks[one] - marks[other]).max(axis=1) < _PARALLEL
    alike &= np.abs(lengths[one] - lengths[other]) > _PARALLEL  # or it is two points shifted alike
    steps = np.concatenate([one[alike], other[alike]])
    return first[steps], second[steps]


def _is_lattice(z: np.ndarray) -> bool:
    """Whether most columns of `z` (n, d) are evenly spaced, which makes differences recur."""
    gaps = np.diff(np.sort(z, axis=0), axis=0)
    least = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    return bool(np.median(least * (gaps > 0).sum(axis=0) / np.ptp(z, axis=0)) > _EVEN)


def _links(
    x: np.ndarray, z: np.ndarray, codes: np.ndarray, rarity: np.ndarray, labels: np.ndarray
) -> Iterator[Links]:
    """Each kind of link in turn, the surest first. `labels` (d,) are the columns so named."""
    (n, d), hashes = z.shape, _hashes(codes)
    if labels.any() and not labels.all():
        yield _equal(hashes[:, ~labels].sum(axis=1))
    if np.log(codes.max(axis=0) + 1).sum() < np.log(2 * n) or d == 1:  # a grid is all single steps
        return
    ties = np.log(np.exp(-rarity).mean(axis=0))
    chances = np.exp(ties.sum() - ties)
    steps = np.flatnonzero((codes[1:] != codes[:-1]).sum(axis=1) == 1)
    if len(steps) > _OVER_CHANCE * chances.sum() * n:
        yield steps, steps + 1
    if codes.max(axis=0).min() < n - 1:
        yield _single_steps(hashes, chances)
        yield _coincidences(codes, rarity)
    if not 2 * LEAST_GROUPS <= n <= _MOST_COMPARED:
        return
    unit = (z - z.mean(axis=0)) / spread(z)
    smooth = unit[:, (codes.max(axis=0) > _SMOOTH * n) & ~labels]
    if smooth.size and len(np.unique(smooth, axis=0)) == n:
        yield _clusters(*_neighbours(smooth, _NEIGHBOURS), smooth.shape[1])
    rounded = np.median(np.sqrt(rounding_variance(x)) / spread(x)) > _PARALLEL
    if d > 2 and not (rounded or _is_lattice(unit)):
        yield _parallel_steps(unit, *_neighbours(unit, _STEP_NEIGHBOURS))


def _joined(groups: np.ndarray, links: Links) -> np.ndarray:
    from scipy import sparse

    ends, count = (groups[links[0]], groups[links[1]]), groups.max() + 1
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), (count, count))
    return sparse.csgraph.connected_components(graph, directed=False)[1][groups]


def _can_be_folded(groups: np.ndarray) -> bool:
    sizes = np.bincount(groups)
    return len(sizes) >= LEAST_GROUPS and sizes.max() <= _LARGEST_SHARE * len(groups)


def _coded(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value (n, d) as its rank in its column, and as minus the log of its share there."""
    codes, rarity = np.empty(z.shape, int), np.empty(z.shape)
    for j, column in enumerate(z.T):
        _, codes[:, j], counts = np.unique(column, return_inverse=True, return_counts=True)
        rarity[:, j] = np.log(len(z) / counts)[codes[:, j]]
    return codes, rarity


def note_few_levels(x: np.ndarray, notes: Notes) -> None:
    """Note if most columns of `x` (n, d) are fractions on a few levels, as in a Morris design."""
    levels = (np.diff(np.sort(x, axis=0), axis=0) > 0).sum(axis=0) + 1
    coarse = (levels > 2) & (levels <= _FEW_LEVELS) & (x % 1 != 0).any(axis=0)
    if coarse.mean() > 0.5 and len(x) > 4 * _FEW_LEVELS:
        notes.add(
            "few_levels",
            f"most inputs take only {levels[coarse].max()} values or fewer, so unexplained holds "
            "at those values, and the error between them may be much larger",
        )


def related_groups(x: np.ndarray, z: np.ndarray, names: list[str], notes: Notes) -> np.ndarray:
    """Number the distinct points `x` (n, d), or standard ones `z`, from 0: related alike."""
    n, (codes, rarity) = len(x), _coded(x)
    groups = alone = np.arange(n)
    # Varying one input at a time leaves all others at their commonest values.
    usual = rarity.min(axis=0)
    tangled = usual.max() < 1 and np.median((rarity > usual).sum(axis=1)) <= 1
    labels = np.array([bool(_LABEL.fullmatch(name)) for name in names])
    for links in () if tangled else _links(x, z, codes, rarity, labels):
        if _can_be_folded(joined := _joined(groups, links)):
            groups = joined
        else:
            tangled = True
    if groups.max() + 1 > (1 - _FEW_RELATIVES) * n:
        # With so many values in each column, chance does not join rows.
        if tangled and np.log(codes.max(axis=0) + 1).sum() > 2 * np.log(n) + _SURPRISE:
            notes.add(
                "related_rows",
                "most rows are variations of the same few points, so none can be held out "
                "fairly: unexplained and all errors may be far too small for new points",
            )
        return alone
    # Saltelli's second base point shares one value with each of the first one's steps.
    joined = _joined(groups, _all([_equal(column) for column in codes.T]))
    if _can_be_folded(joined) and joined.max() > groups.max() // 4:
        groups = joined
    first = np.unique(groups, return_index=True)[1][groups]
    columns = np.flatnonzero((codes != codes[first]).any(axis=0))
    differing, whole = [names[j] for j in columns], bool((x[:, columns] % 1 == 0).all())
    advice = f". They differ only in {quoted(differing)}; leave out a column that only labels runs"
    notes.add(
        "related_rows",
        f"the {n:,} distinct rows form {groups.max() + 1:,} groups of related runs, so each group "
        "is held out whole and counts once in the errors"
        + advice
        * (len(differing) < len(names) and whole),
    )
    return groups
