"""Finding the rows of a table that are incomplete, out of range, outlying or repeated.

`dataset.read_dataset` applies these checks in that order. A check that sets rows aside records
the reason in `Notes`, from which the result takes its warnings.
"""

from dataclasses import dataclass, field

import numpy as np

from gas._base.errors import Diagnostic
from gas._base.regions import Columns, region
from gas._base.text import in_row, percent, quoted, row_list
from gas._base.values import spread
from gas._inputs.inputs import Inputs
from gas._runs.markers import Stated, found_marker, marked_values, marker_finding
from gas._runs.tables.columns import columns_are

MIN_POINTS = 8  # the fewest distinct points that are fitted
_MAX_PATTERNS = 16  # patterns of missing rows among the outputs; each costs a separate fit
_REMOTE_RATIO = 6  # a remote value is this many times as far from the median as ordinary values
# So many values may be remote even in a short table, if they are so many times as far out.
_FEW_REMOTE = 3
_UNIT_RATIO = 20


@dataclass
class Notes:
    """The diagnostics of a table so far, and the line (n,) of each row if it came from a file."""

    lines: np.ndarray | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def add(self, code: str, message: str) -> None:
        self.diagnostics.append(Diagnostic(code, message))


def complete_rows(x: np.ndarray, y: np.ndarray, columns: Columns, notes: Notes) -> np.ndarray:
    """The positions of the rows with finite inputs `x` (n, d) and some finite output in `y` (n, k).

    The `columns` are the inputs and then the outputs.
    """
    names = columns.names
    missing = ~np.isfinite(np.hstack([x, y]))
    d = x.shape[1]
    if not missing.any():
        return np.arange(len(x))
    has_inputs = ~missing[:, :d].any(axis=1)
    missing_y = missing[:, d:]
    usable = has_inputs & ~missing_y.all(axis=1)
    action = "were left out"
    if len(missing_patterns(missing_y[usable])) > _MAX_PATTERNS:
        usable = ~missing.any(axis=1)
        action += f" for all outputs, as these lack rows in over {_MAX_PATTERNS} different ways"
    elif missing_y[usable].any():
        action += " where they lack one, and used for the other outputs"
    counts = missing.sum(axis=0)
    worst = [names[j] for j in np.argsort(-counts, kind="stable") if counts[j]]
    problem = (
        f"{missing.any(axis=1).sum():,} of {len(x):,} rows have missing or infinite values "
        f"(in {quoted(worst)})"
    )
    if (~missing_y[usable]).sum(axis=0).min() < MIN_POINTS:
        raise ValueError(f"{problem}, which leaves too few; fill in or remove '{worst[0]}'")
    bias = "if runs failed for a reason, results are biased"
    if (failed := missing_y[has_inputs].any(axis=1)).any():
        where = f"{percent(failed.mean())}, {region(x[has_inputs], failed, columns)}"
        bias = f"outputs are missing in {where}, and their answers hold only for the rest"
    notes.add("incomplete_rows", f"{problem} and {action}; {bias}")
    return np.flatnonzero(usable)


def without_markers(
    values: np.ndarray, names: tuple[str, ...] | None, stated: Stated, notes: Notes
) -> np.ndarray:
    """Put NaN in place of any failure markers among the `values` (n, columns)."""
    if (marked := marked_values(values, stated)) is None:
        return values
    if stated is None:
        notes.diagnostics.append(found_marker(marker_finding(values, marked, names)))
    return np.where(marked, np.nan, values)


def missing_patterns(missing: np.ndarray) -> list[np.ndarray]:
    """Split the k outputs into sets that lack the same rows, given the mask `missing` (n, k)."""
    pattern = np.unique(missing[missing.any(axis=1)], axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(pattern == number) for number in range(pattern.max() + 1)]


def supported_rows(inputs: Inputs, x: np.ndarray, rows: np.ndarray, notes: Notes) -> np.ndarray:
    """Keep the `rows` at which `x` (n, d) lies in the support of `inputs`, up to rounding."""
    low, high = inputs.support
    slack = np.where(np.isfinite(high - low), 1e-9 * (high - low), 0.0)
    outside = (x[rows] < low - slack) | (x[rows] > high + slack)
    for j, levels in inputs.discrete.items():
        outside[:, j] = ~levels.is_level(x[rows, j])
    if not outside.any():
        return rows
    kept = rows[~outside.any(axis=1)]
    i, j = np.argwhere(outside)[0].tolist()
    span = f"its range is [{low[j]:.10g}, {high[j]:.10g}]"
    allowed = f"it is {inputs.discrete[j]}" if j in inputs.discrete else span
    problem = (
        f"{len(rows) - len(kept):,} of {len(rows):,} rows lie outside the declared inputs ("
        f"{in_row(rows[i], notes.lines)}, '{inputs.names[j]}' is {x[rows[i], j]:.10g}, and "
        f"{allowed})"
    )
    if len(kept) < MIN_POINTS:
        raise ValueError(f"{problem}; check the units and ranges, or leave out inputs")
    notes.add("rows_outside_inputs", f"{problem} and were left out")
    return kept


def _beyond_gap(x: np.ndarray, few_ratio: float) -> np.ndarray:
    """A mask (n, d) of the values that lie far from their column's median, beyond a wide gap.

    They may be 5% of a column. In a short table they may be more, if the gap is `few_ratio` wide.
    """
    distances = np.abs(x - np.median(x, axis=0))
    usual = len(x) // 20
    count = max(usual, min(len(x) // 5, len(x) - MIN_POINTS, _FEW_REMOTE))
    ratios = np.where(np.arange(count) < usual, _REMOTE_RATIO, few_ratio)[:, None]
    largest = -np.sort(-distances, axis=0)[: count + 1]
    past_gap = (largest[:-1] > ratios * largest[1:]) & (np.median(distances, axis=0) > 0)
    return distances >= np.where(past_gap, largest[:-1], np.inf).min(axis=0, initial=np.inf)


def remote_rows(x: np.ndarray, rows: np.ndarray, names: list[str], notes: Notes) -> np.ndarray:
    """A mask (n,) of the rows of `x` (n, d) with an outlying input. `rows` are their positions.

    If over a fifth of the rows have such a value, none is called an outlier.
    """
    # A value in a larger unit lies near 0, which shows only on a logarithmic scale.
    logs = np.log(np.where((x > 0).all(axis=0), x, 1.0))
    tiny = _beyond_gap(logs, _REMOTE_RATIO) & (logs < np.median(logs, axis=0) - np.log(_UNIT_RATIO))
    far = _beyond_gap(x, _UNIT_RATIO) | tiny
    remote = far.any(axis=1)
    if not remote.any() or remote.mean() > 0.2:
        return np.zeros_like(remote)
    notes.add(
        "remote_rows",
        f"{columns_are(names, far.any(axis=0))} far out in {row_list(rows[remote], notes.lines)}"
        "; such outliers were left out of the fit and of unexplained, so check them",
    )
    return remote


def first_members(groups: np.ndarray) -> np.ndarray:
    """The position of the first member of each group, given each member's group number (n,)."""
    return np.unique(groups, return_index=True)[1]


def merge_groups(groups: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Renumber `groups` (n,) from 0, so that each pair of members in `links` (2, m) is in one."""
    from scipy import sparse

    count = groups.max() + 1
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(groups[links])), (count, count))
    return sparse.csgraph.connected_components(graph, directed=False)[1][groups]


def distinct_points(z: np.ndarray) -> np.ndarray:
    """Number the rows of `z` (n, d) in order. Rows that are equal up to rounding share a number."""
    from scipy import spatial

    points, first_row, number = np.unique(z, axis=0, return_index=True, return_inverse=True)
    number = number.ravel()
    n, d = points.shape
    if n > 2:
        scaled = points - np.median(points, axis=0)
        deviation = np.median(np.abs(scaled), axis=0)
        scaled /= np.where(deviation > 1e-3 * spread(points), deviation, spread(points))
        # A k-d tree is fast only in a few dimensions, so search in a fixed projection to three.
        projection = np.sin(np.outer(np.arange(1, d + 1), [1, 2.3, 4.1]))
        projected = scaled if d <= 3 else scaled @ projection
        nearest = spatial.KDTree(projected).query(projected, k=min(n, 6))[1].T
        distances = np.array([np.abs(scaled - scaled[others]).max(axis=1) for others in nearest])
        # The closest two of n random points are about n^(-2/d) apart. Duplicates are much closer.
        close = distances < 1e-3 * n ** (-2 / d)
        pairs = np.array([np.nonzero(close)[1], nearest[close]])
        number = merge_groups(number, first_row[pairs])
    return np.unique(first_members(number)[number], return_inverse=True)[1]
