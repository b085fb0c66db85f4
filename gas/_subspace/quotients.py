"""Running a sweep, and summing its difference quotients into the paper's Ĉ and Γ.

The model is run on one block of base points at a time, and a `_Tally` adds each block to running
totals, so memory stays bounded. The quotients themselves, which make up B, are kept only if they
are few enough. A compiled model is called from inside the kernel that does all of this for a block.

With several outputs, each output is divided by its standard deviation, and their Ĉ are added.
"""

import math
import time
from dataclasses import dataclass

import numba
import numpy as np

from gas._base.algebra.linear import gram
from gas._base.errors import ModelError
from gas._base.values import spread, varies
from gas._inputs.spaces import Space
from gas._kernels.sweep import quotients as kernels
from gas._kernels.sweep.points import LINE
from gas._model.execution.evaluation import Evaluator
from gas._subspace.sweep import Layout

MAX_KEPT = 2**22  # entries of B: 32 MB
_MAX_KERNEL_GRAM = 128  # axes, beyond which BLAS is faster than the sweep's kernel
_MIN_FUSED_BASE_POINTS = 256  # fewer do not repay compiling the fused kernel
# A launch is one call of the fused kernel, on several blocks. The grouping changes no result.
_LAUNCH_NUMBERS = 2**21  # the memory that a launch may fill
_LAUNCH_SECONDS = 0.25  # Ctrl-C and the progress bar wait this long
_FIRST_LAUNCH = 4 * numba.config.NUMBA_NUM_THREADS  # blocks
SMALLEST_VALUE = 1e-140  # of an output whose differences can still be squared


@dataclass(frozen=True, eq=False)
class Quotients:
    """The result of a sweep, for k outputs, A axes and m2 steps along each axis."""

    f0: np.ndarray  # (m1, k): the values at the base points
    # (k,): each output's weight: 1 / its standard deviation, 1 for a single output, 0 if constant
    scales: np.ndarray
    sums: np.ndarray  # (k, SUMS, A, m2): over the base points, as in `kernels.divide`, unscaled
    counts: np.ndarray  # (A, m2): the terms in each sum, which are m1 unless runs failed
    matrix: np.ndarray | None  # (A, A): Ĉ in the sweep's frame, summed over the scaled outputs
    # The unscaled quotients, NaN where a run failed: each (G, k, A·m2, n), for G blocks of n base
    # points. None if there were too many to keep.
    blocks: list[np.ndarray] | None

    def gammas(self, space: Space) -> np.ndarray:
        """Return the paper's Γ̂ (A,): the mean squared quotient along each axis.

        In the box, steps near a corner are short and magnify noise, so Γ̂ is ΣΔf² / Σt² there.
        """
        sums = self.sums.sum(axis=3)
        if space.bounded:
            ratios = sums[:, kernels.DIFFERENCES] / np.maximum(sums[:, kernels.STEPS], 1e-300)
            return self.scales**2 @ ratios
        total = self.scales**2 @ sums[:, kernels.QUOTIENTS]
        return total / np.maximum(self.counts.sum(axis=1), 1)

    def columns(self) -> np.ndarray | None:
        """Return the scaled quotients (A, m1, m2·k), grouped by base point, if they were kept."""
        if self.blocks is None:
            return None
        k, _, count, m2 = self.sums.shape
        m1 = len(self.f0)
        out = np.empty((count, m1, m2, k))
        start = 0
        for block in self.blocks:
            groups = len(block)
            n = block.shape[3]
            moved = block.reshape(groups, k, count, m2, n).transpose(2, 0, 4, 3, 1)
            out[:, start : start + groups * n] = moved.reshape(count, groups * n, m2, k)
            start += groups * n
        out *= self.scales
        return out.reshape(count, m1, m2 * k)


def squaring_error(how: str) -> ModelError:
    """Return the error for values that are too "small" or too "large" to square."""
    return ModelError(
        f"some of the model's values are too {how} for their differences to be squared; rescale "
        "the output or take its logarithm, and mark a failed run with NaN"
    )


class _Tally:
    """Running totals over blocks of base points, which end as `Quotients`.

    `matrix` asks for Ĉ, and `keep` for the quotients. If runs `may_fail`, a value may be NaN.
    """

    def __init__(
        self, layout: Layout, f0: np.ndarray, matrix: bool, keep: bool, may_fail: bool = True
    ) -> None:
        if np.isnan(f0).all():
            raise ModelError(f"the model failed at all {len(f0):,} base points")
        self.layout = layout
        self.f0 = f0
        self.may_fail = may_fail
        self.base_values = np.array(f0.T, order="C")
        self.n_axes, self.m2 = layout.sweep.shifts.shape
        k = f0.shape[1]
        lines = self.n_axes * self.m2
        self.scales = np.ones(1) if k == 1 else np.zeros(k)
        if k > 1:
            np.divide(1.0, spread(f0), out=self.scales, where=varies(f0))
        self.sums = np.zeros((k, kernels.SUMS, lines))
        self.counts = np.zeros(lines)
        self.gram = np.zeros((self.n_axes, self.n_axes)) if matrix else None
        self.pairs: np.ndarray | float = 0.0  # the number of terms in each entry of `gram`
        keep = keep and f0.size * lines <= MAX_KEPT
        self.blocks: list[np.ndarray] | None = [] if keep else None
        self._unused = np.empty(f0.size * lines if keep else 0)

    def allocate(self, *shape: int) -> np.ndarray:
        """Return memory for the next quotients. Allocating B at once saves many page faults."""
        if self.blocks is None:
            return np.empty(shape)
        taken, self._unused = np.split(self._unused, [math.prod(shape)])
        return taken.reshape(shape)

    def add(self, start: int, t: np.ndarray, y: np.ndarray) -> None:
        """Add the block of n base points that begins at `start`, with the steps `t` (lines, n).

        The model's values `y` (k, lines, n) are overwritten by their quotients.
        """
        f0 = self.base_values[:, start : start + t.shape[1]]
        failed = None
        if self.may_fail and (np.isnan(y[0].min()) or np.isnan(f0[0].min())):
            failed = np.isnan(y[0]) | np.isnan(f0[0])
            y[:] = np.where(failed, 0.0, y - f0[:, None])  # a failed run adds zero to each sum
            f0 = np.zeros_like(f0)
        sums = np.empty(self.sums.shape[1:])
        for output, values in enumerate(y):
            if not self.scales[output]:
                self._scale_by_changes(output, values, f0[output])
            kernels.divide(values, f0[output], t, self.layout.rule.box, sums)
            if failed is not None:
                sums[kernels.STEPS] = (t * t * ~failed).sum(axis=1)
            self.sums[output] += sums
            if self.gram is not None:
                q = values.reshape(self.n_axes, -1)
                self.add_gram(q if len(y) == 1 else q * self.scales[output])
        if failed is None:
            self.count_complete(y[None])
            return
        # Each pair of axes is averaged over the columns in which both runs succeeded.
        good = (~failed).reshape(self.n_axes, -1).astype(float)
        self.counts += (~failed).sum(axis=1)
        if self.gram is not None:
            self.pairs = self.pairs + gram(good)
        if self.blocks is not None:
            y[:, failed] = np.nan
            self.blocks.append(y[None])

    def _scale_by_changes(self, output: int, y: np.ndarray, f0: np.ndarray) -> None:
        """Set the scale of an output that was constant at the base points, if `y` differs."""
        level = np.nanmax(np.abs(self.base_values[output]))
        change = np.abs(y - f0).max()
        if change > 8 * np.finfo(float).eps * level:
            # Half the mean squared difference estimates the variance.
            self.scales[output] = 1 / (change * np.sqrt(np.mean(((y - f0) / change) ** 2) / 2))

    def add_gram(self, q: np.ndarray) -> None:
        """Add q qᵀ to the sum behind Ĉ, for scaled quotients `q` (A, columns)."""
        assert self.gram is not None
        with np.errstate(over="ignore", invalid="ignore"):
            self.gram += gram(q)

    def count_complete(self, q: np.ndarray) -> None:
        """Count, and perhaps keep, blocks `q` (G, k, lines, n) in which no run failed."""
        self.counts += len(q) * q.shape[3]
        self.pairs += len(q) * q.shape[3] * self.m2
        if self.blocks is not None:
            self.blocks.append(q)

    def result(self, *, partial: bool = False) -> Quotients:
        """Return the totals. An axis with no successful run is an error, or flat if `partial`."""
        counts = self.counts.reshape(self.n_axes, self.m2)
        if not (partial or counts.sum(axis=1).all()):
            raise ModelError(
                "so many runs failed that one direction has no difference left; use more base "
                "points, or narrow the inputs to where the model works"
            )
        magnitude = np.nanmax(np.abs(self.f0), axis=0)
        tiny = (magnitude < SMALLEST_VALUE) & varies(self.f0)
        if tiny.any() or not np.isfinite(self.sums).all():
            raise squaring_error("small" if tiny.any() else "large")
        # An output that changes only by the rounding of its values is constant.
        mean_squares = self.sums[:, kernels.DIFFERENCES] / np.maximum(self.counts, 1)
        self.scales[np.sqrt(mean_squares.max(axis=1)) <= 4 * np.finfo(float).eps * magnitude] = 0.0
        matrix = None
        if self.gram is not None:
            matrix = self.gram / np.maximum(self.pairs, 1) * self.scales.any()
        sums = self.sums.reshape(len(self.sums), kernels.SUMS, self.n_axes, self.m2)
        return Quotients(self.f0, self.scales, sums, counts, matrix, self.blocks)


def _block_size(layout: Layout) -> int:
    """Choose the base points in a block: enough to vectorise over, few enough to stay in cache.

    A small sweep gets smaller blocks, down to 16 points, so that threads have 12 or more to share.
    """
    lines = layout.sweep.shifts.size
    size = 128 if lines <= 256 else 64 if lines <= 2**14 else max(2**20 // lines, 1)
    return min(size, 1 << max((len(layout.x) // 12).bit_length() - 1, 4))


def _next_blocks(left: int, size: int) -> tuple[int, int]:
    """Return the size and number of the next blocks, when `left` base points remain.

    Blocks come in pairs, and get smaller at the end, so that two threads finish together.
    """
    for n in (size, max(size // 4, 1)):
        if left >= 2 * n:
            return n, left // (2 * n) * 2
    return left, 1


def _run_fused(tally: _Tally, evaluator: Evaluator) -> None:
    """Run a compiled model inside the kernel, in launches short enough to be interrupted."""
    layout = tally.layout
    m1 = len(tally.f0)
    lines = len(tally.counts)
    address = evaluator.address(line=layout.paths.kind == LINE)
    launch = kernels.FusedSweep(address, layout.rule, layout.paths, tally.base_values[0])
    size = _block_size(layout)
    # The kernel returns each block's q qᵀ if that is small, and its quotients only if needed.
    gram_in_kernel = tally.gram is not None and tally.n_axes <= _MAX_KERNEL_GRAM
    gram_outside = tally.gram is not None and not gram_in_kernel
    gram_rows = tally.n_axes if gram_in_kernel else 0
    kept_lines = lines if tally.blocks is not None or gram_outside else 0
    block_numbers = kept_lines * size + gram_rows**2 + kernels.SUMS * lines
    most = max(_LAUNCH_NUMBERS // block_numbers, 2) // 2 * 2
    start = 0
    wanted = _FIRST_LAUNCH
    while start < m1:
        n, available = _next_blocks(m1 - start, size)
        count = min(wanted, most, available)
        q = tally.allocate(count, kept_lines, n)
        sums = np.empty((count, kernels.SUMS, lines))
        grams = np.empty((count, gram_rows, gram_rows))
        began = time.perf_counter()
        failures = launch(start, q, sums, grams, threads=evaluator.threads and count > 1)
        growth = _LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-6)
        wanted = max(int(count * growth) // _FIRST_LAUNCH, 1) * _FIRST_LAUNCH
        evaluator.count(count * lines * n)
        if failed := int(failures[:, 0].sum()):  # rebuild one failed point, for the message
            worst = int(failures[:, 0].argmax())
            at = start + worst * n
            line = int(failures[worst, 1])
            j = int(failures[worst, 2])
            x = layout.points(layout.paths, at, layout.steps(at, at + n), line, line + 1)[j]
            evaluator.fail(failed, count * lines * n, x, failures[worst, 3:], None)
        kernels.add_in_order(sums, tally.sums[0])
        if gram_in_kernel:
            kernels.add_in_order(grams, tally.gram)
        elif gram_outside:
            for block in q:
                tally.add_gram(block.reshape(tally.n_axes, -1))
        tally.count_complete(q[:, None])
        start += count * n


def run_sweep(
    layout: Layout, evaluator: Evaluator, *, matrix: bool, f0: np.ndarray | None = None
) -> Quotients:
    """Run a sweep in bounded memory. `matrix` asks for Ĉ and, if it is small enough, B.

    Pass the values `f0` (m1, k) at the base points if they are known already.
    """
    m1 = len(layout.x)
    caller = evaluator.caller
    f0 = evaluator.at(layout.x) if f0 is None else f0
    tally = _Tally(layout, f0, matrix, matrix, caller.drop_failures)
    fusable = caller.width == 1 and not caller.drop_failures and not layout.inputs.discrete
    if evaluator.compiled and fusable and m1 >= _MIN_FUSED_BASE_POINTS:
        _run_fused(tally, evaluator)
        return tally.result()
    # Python calls the model here, so a block is at least as large as the evaluator's batch.
    lines = layout.sweep.shifts.size
    size = max(_block_size(layout), 64 if lines <= 2**14 else 1, evaluator.rows // lines // 32 * 32)
    for start in range(0, m1, size):
        t = layout.steps(start, min(start + size, m1))
        y = tally.allocate(caller.width, *t.shape)
        evaluator.stream(layout.batches(start, t, evaluator.rows), y.reshape(len(y), -1))
        tally.add(start, t, y)
    return tally.result()


def sweep_values(layout: Layout, evaluator: Evaluator, out: np.ndarray | None = None) -> np.ndarray:
    """Return the model's values (runs, k) at the points of `layout`, which are built in batches.

    They are written to `out`, if it is given, as the runs finish.
    """
    m1 = len(layout.x)
    out = np.empty((layout.sweep.runs, evaluator.caller.width)) if out is None else out
    evaluator.fill(layout.x, out[:m1])
    evaluator.stream(layout.batches(0, layout.steps(), evaluator.rows), out[m1:].T)
    return out


def tally_values(
    layout: Layout, values: np.ndarray, scales: np.ndarray | None = None, matrix: bool = False
) -> Quotients:
    """Sum up a sweep from the `values` (runs, k) at its points.

    Pass the `scales` (k,) of an earlier sweep to give the outputs the same weights. An axis whose
    runs all failed counts as flat, because these sweeps are small and later ones measure it again.
    """
    m1 = len(layout.x)
    t = layout.steps()
    tally = _Tally(layout, values[:m1], matrix, keep=True)
    if scales is not None:
        tally.scales = np.where(scales > 0, scales, tally.scales)
    tally.add(0, t, np.array(values[m1:].T, order="C").reshape(-1, *t.shape))
    return tally.result(partial=True)


def measured_gammas(
    layout: Layout, values: np.ndarray, scales: np.ndarray | None
) -> np.ndarray | None:
    """Return Γ (A,) from the `values` of a sweep, or None if every run along an axis failed."""
    if np.isnan(values[: len(layout.x)]).all():
        return None
    quotients = tally_values(layout, values, scales)
    return quotients.gammas(layout.inputs.standard) if quotients.counts.all() else None


def gradient_quotients(slopes: np.ndarray, scales: np.ndarray) -> Quotients:
    """Treat gradients (n, k, d) in standard coordinates as quotients, without rows with a NaN."""
    q = np.array(slopes[~np.isnan(slopes).any(axis=(1, 2))].transpose(1, 2, 0), order="C")
    k, d, n = q.shape
    if not n:
        raise ModelError("the gradient failed at every point")
    b = np.hstack(list(q * scales[:, None, None]))
    blocks = [q[None]] if q.size <= MAX_KEPT else None
    sums = np.zeros((k, kernels.SUMS, d, 1))
    counts = np.full((d, 1), float(n))
    return Quotients(np.zeros((n, k)), scales * q.any(), sums, counts, gram(b) / n, blocks)
