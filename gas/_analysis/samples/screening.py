"""Finding the rows of a table that are incomplete, out of range or repeated."""

from dataclasses import dataclass, field

import numpy as np

from gas._analysis.samples.columns import columns_are
from gas._base.errors import Diagnostic
from gas._base.regions import region
from gas._base.text import in_row, percent, quoted, row_list
from gas._base.values import spread
from gas._model.inputs.inputs import Inputs

LEAST_POINTS = 8
MAX_PATTERNS = 16  # of missing rows among the outputs: each takes a fit of its own
_REMOTE = 6  # times as far from the median as every value that is not remote


@dataclass
class Notes:
    """The diagnostics of a table so far, and the line (n,) of each row if it came from a file."""

    lines: np.ndarray | None = None
    found: list[Diagnostic] = field(default_factory=list)

    def add(self, code: str, message: str) -> None:
        self.found.append(Diagnostic(code, message))


def complete_rows(x: np.ndarray, y: np.ndarray, names: tuple[str, ...], notes: Notes) -> np.ndarray:
    """The positions of the rows with finite inputs `x` (n, d), and a finite value in `y` (n, k)."""
    bad, d = ~np.isfinite(np.hstack([x, y])), x.shape[1]
    if not bad.any():
        return np.arange(len(x))
    usable = ~bad[:, :d].any(axis=1) & ~bad[:, d:].all(axis=1)
    gaps, counts = bad[usable, d:], bad.sum(axis=0)
    done = "were left out"
    if len(gap_patterns(gaps)) > MAX_PATTERNS:
        usable = ~bad.any(axis=1)
        done += f" for all outputs, as these lack rows in over {MAX_PATTERNS} different ways"
    elif gaps.any():
        done += " where they lack one, and used for the other outputs"
    worst = [names[j] for j in np.argsort(-counts, kind="stable") if counts[j]]
    problem = (
        f"{bad.any(axis=1).sum():,} of {len(bad):,} rows have missing or infinite values "
        f"(in {quoted(worst)})"
    )
    if (~bad[usable, d:]).sum(axis=0).min() < LEAST_POINTS:
        raise ValueError(f"{problem}, which leaves too few; fill in or remove '{worst[0]}'")
    bias, known = "if runs failed for a reason, results are biased", ~bad[:, :d].any(axis=1)
    if (failed := bad[known, d:].any(axis=1)).any():
        where = region(x[known], failed, names[:d])
        bias = f"outputs are missing in {percent(failed.mean())}, {where}, and their answers hold "
        bias += "only for the rest"
    notes.add("incomplete_rows", f"{problem} and {done}; {bias}")
    return np.flatnonzero(usable)


def gap_patterns(gaps: np.ndarray) -> list[np.ndarray]:
    """The sets of outputs that lack the same rows, from `gaps` (n, k)."""
    if not gaps.any():
        return [np.arange(gaps.shape[1])]
    pattern = np.unique(gaps[gaps.any(axis=1)], axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(pattern == one) for one in range(pattern.max() + 1)]


def supported_rows(law: Inputs, x: np.ndarray, rows: np.ndarray, notes: Notes) -> np.ndarray:
    """Those of `rows` at which `x` (n, d) lies within the support, or outside it by rounding."""
    low, high = law.support
    slack = np.where(np.isfinite(high - low), 1e-9 * (high - low), 0.0)
    bad = (x[rows] < low - slack) | (x[rows] > high + slack)
    for j, levels in law.discrete.items():
        bad[:, j] = ~levels.holds(x[rows, j])
    if not bad.any():
        return rows
    inside, (row, j) = rows[~bad.any(axis=1)], np.argwhere(bad)[0].tolist()
    span = f"its range is [{low[j]:.10g}, {high[j]:.10g}]"
    problem = (
        f"{len(rows) - len(inside):,} of {len(rows):,} rows lie outside the declared inputs ("
        f"{in_row(rows[row], notes.lines)}, '{law.names[j]}' is {x[rows[row], j]:.10g}, and "
        f"{f'it is {law.discrete[j]}' if j in law.discrete else span})"
    )
    if len(inside) < LEAST_POINTS:
        raise ValueError(f"{problem}; check the units and ranges, or leave out inputs")
    notes.add("rows_outside_inputs", f"{problem} and were left out")
    return inside


def remote_rows(x: np.ndarray, rows: np.ndarray, names: list[str], notes: Notes) -> np.ndarray:
    """Which (n,) of `rows` have a value in `x` (n, d) that a wide gap parts from its column."""
    distances = np.abs(x - np.median(x, axis=0))
    top = -np.sort(-distances, axis=0)[: len(x) // 20 + 1]
    gaps = (top[:-1] > _REMOTE * top[1:]) & (np.median(distances, axis=0) > 0)
    far = distances >= np.where(gaps, top[:-1], np.inf).min(axis=0, initial=np.inf)
    remote = far.any(axis=1)
    if not remote.any() or remote.mean() > 0.2:
        return np.zeros_like(remote)
    notes.add(
        "remote_rows",
        f"{columns_are(names, far.any(axis=0))} far out in {row_list(rows[remote], notes.lines)}"
        "; such outliers were left out of the fit and of unexplained, so check them",
    )
    return remote


def distinct_points(z: np.ndarray) -> np.ndarray:
    """Number the rows (n,) of `z` (n, d), alike where they differ by no more than rounding."""
    from scipy import sparse, spatial

    points, first, number = np.unique(z, axis=0, return_index=True, return_inverse=True)
    n, d = points.shape
    if n > 2:
        offsets = points - np.median(points, axis=0)
        typical = np.median(np.abs(offsets), axis=0)
        offsets /= np.where(typical > 1e-3 * spread(points), typical, spread(points))
        # Neighbours are sought in a few mixtures of the columns, where a tree is fast.
        mixed = (
            offsets if d <= 3 else offsets @ np.sin(np.outer(np.arange(1, d + 1), [1, 2.3, 4.1]))
        )
        nearest = spatial.KDTree(mixed).query(mixed, k=min(n, 6))[1].T
        gaps = np.array([np.abs(offsets - offsets[others]).max(axis=1) for others in nearest])
        close = gaps < 1e-3 * n ** (-2 / d)
        pairs = np.nonzero(close)[1], nearest[close]
        links = sparse.coo_array((np.ones(close.sum()), pairs), (n, n))
        cluster = sparse.csgraph.connected_components(links, directed=False)[1]
        earliest = np.full(cluster.max() + 1, len(z))
        np.minimum.at(earliest, cluster, first)
        first = earliest[cluster]
    return np.unique(first[number.ravel()], return_inverse=True)[1]
