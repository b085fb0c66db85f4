"""Evaluating a sweep block by block, and what is kept of it."""

import math
import time
from dataclasses import dataclass

import numba
import numpy as np

from gas._base.algebra.linear import gram, product
from gas._base.errors import ModelError
from gas._base.values import spread, varies
from gas._kernels.jit import BY_LINE
from gas._kernels.sweep import quotients as kernels
from gas._kernels.sweep.points import LINE
from gas._model.execution.evaluation import Evaluator
from gas._model.inputs.spaces import Space
from gas._subspace.sweep import Layout

MAX_KEPT = 2**22  # entries of B: 32 MB
_KERNEL_GRAM = 128  # BLAS is faster beyond this many axes, but its idle threads slow Numba's
_FUSED_BASE_POINTS = 256
_LAUNCH_NUMBERS = 2**21
_LAUNCH_SECONDS = 0.25
_FIRST_LAUNCH = 4 * numba.config.NUMBA_NUM_THREADS  # blocks; the grouping changes no result


@dataclass(frozen=True, eq=False)
class Quotients:
    """What a sweep found, for k outputs, A axes and m2 repeats."""

    f0: np.ndarray  # (m1, k): the values at the base points
    # (k,): each output's weight: 1 if it is alone, else 1 / its deviation, and 0 if it is constant
    scales: np.ndarray
    sums: np.ndarray  # (k, SUMS, A, m2): over the base points, as in `kernels.divide`, unscaled
    counts: np.ndarray  # (A, m2): the terms in each sum, which are m1 unless runs failed
    matrix: np.ndarray | None  # (A, A): Ĉ in the sweep's frame, summed over the scaled outputs
    # The unscaled quotients, NaN where a run failed: each (G, k, A·m2, n), for G times n points.
    blocks: list[np.ndarray] | None

    def gammas(self, space: Space) -> np.ndarray:
        """Γ (A,): the mean squared quotient, or in the box ΣΔf² / Σt²."""
        sums = self.sums.sum(axis=3)
        if space.bounded:
            ratios = sums[:, kernels.DIFFERENCES] / np.maximum(sums[:, kernels.STEPS], 1e-300)
            return product(self.scales**2, ratios)
        total = product(self.scales**2, sums[:, kernels.QUOTIENTS])
        return total / np.maximum(self.counts.sum(axis=1), 1)

    def columns(self) -> np.ndarray | None:
        """The scaled quotients (A, m1, m2·k), grouped by base point."""
        if self.blocks is None:
            return None
        (k, _, count, m2), m1 = self.sums.shape, len(self.f0)
        out, start = np.empty((count, m1, m2, k)), 0
        for block in self.blocks:
            groups, n = len(block), block.shape[3]
            moved = block.reshape(groups, k, count, m2, n).transpose(2, 0, 4, 3, 1)
            out[:, start : start + groups * n] = moved.reshape(count, groups * n, m2, k)
            start += groups * n
        out *= self.scales
        return out.reshape(count, m1, m2 * k)


def unsquarable(how: str) -> ModelError:
    """The error for values that are too "small" or too "large"."""
    return ModelError(
        f"some of the model's values are too {how} for their differences to be squared; rescale "
        "the output or take its logarithm, and mark a failed run with NaN"
    )


class _Tally:
    """Running totals over blocks of base points. With `gaps`, a value may be NaN."""

    def __init__(
        self, layout: Layout, f0: np.ndarray, matrix: bool, keep: bool, gaps: bool = True
    ) -> None:
        if np.isnan(f0).all():
            raise ModelError(f"the model failed at all {len(f0):,} base points")
        self.layout, self.f0, self.gaps = layout, f0, gaps
        self.base_values = np.array(f0.T, order="C")
        self.count, self.m2 = layout.sweep.shifts.shape
        k, lines = f0.shape[1], self.count * self.m2
        self.scales = np.ones(1) if k == 1 else np.zeros(k)
        if k > 1:
            np.divide(1.0, spread(f0), out=self.scales, where=varies(f0))
        self.sums = np.zeros((k, kernels.SUMS, lines))
        self.counts = np.zeros(lines)
        self.product = np.zeros((self.count, self.count)) if matrix else None
        self.pairs: np.ndarray | float = 0.0
        keep = keep and f0.size * lines <= MAX_KEPT
        self.blocks: list[np.ndarray] | None = [] if keep else None
        self._unused = np.empty(f0.size * lines if keep else 0)

    def room(self, *shape: int) -> np.ndarray:
        """Memory for the next quotients. B is one allocation, which costs far fewer page faults."""
        if self.blocks is None:
            return np.empty(shape)
        taken, self._unused = np.split(self._unused, [math.prod(shape)])
        return taken.reshape(shape)

    def add(self, start: int, t: np.ndarray, y: np.ndarray) -> None:
        """Add one block's values `y` (k, lines, n), which become its quotients."""
        f0 = self.base_values[:, start : start + t.shape[1]]
        failed = None
        if self.gaps and (np.isnan(y[0].min()) or np.isnan(f0[0].min())):
            failed = np.isnan(y[0]) | np.isnan(f0[0])
            y[:] = np.where(failed, 0.0, y - f0[:, None])
            f0 = np.zeros_like(f0)
        sums = np.empty(self.sums.shape[1:])
        for output, values in enumerate(y):
            if not self.scales[output]:
                self._scale_rare(output, values, f0[output])
            kernels.divide(values, f0[output], t, self.layout.rule.box, sums)
            if failed is not None:
                sums[kernels.STEPS] = (t * t * ~failed).sum(axis=1)
            self.sums[output] += sums
            if self.product is not None:
                q = values.reshape(self.count, -1)
                self.add_product(q if len(y) == 1 else q * self.scales[output])
        if failed is None:
            self.note(y[None])
            return
        # Each pair of axes is averaged over the columns in which both runs succeeded.
        good = (~failed).reshape(self.count, -1).astype(float)
        self.counts += (~failed).sum(axis=1)
        if self.product is not None:
            self.pairs = self.pairs + gram(good)
        if self.blocks is not None:
            y[:, failed] = np.nan
            self.blocks.append(y[None])

    def _scale_rare(self, output: int, y: np.ndarray, f0: np.ndarray) -> None:
        """Scale an output that was the same at all base points by the first changes it shows."""
        level = np.nanmax(np.abs(self.base_values[output]))
        change = np.abs(y - f0).max()
        if change > 8 * np.finfo(float).eps * level:
            self.scales[output] = 1 / (change * np.sqrt(np.mean(((y - f0) / change) ** 2) / 2))

    def add_product(self, q: np.ndarray) -> None:
        assert self.product is not None
        with np.errstate(over="ignore", invalid="ignore"):
            if self.count > _KERNEL_GRAM:
                self.product += gram(q)
            elif self.f0.size * len(self.counts) <= BY_LINE[0]:  # not worth compiling for
                self.product += np.einsum("an,bn->ab", q, q)
            else:
                part = np.empty_like(self.product)
                kernels.gram(q, part)
                self.product += part

    def note(self, q: np.ndarray) -> None:
        """Count, and perhaps keep, complete blocks `q` (G, k, lines, n)."""
        self.counts += len(q) * q.shape[3]
        self.pairs += len(q) * q.shape[3] * self.m2
        if self.blocks is not None:
            self.blocks.append(q)

    def result(self, *, partial: bool = False) -> Quotients:
        """What was found. If it may be `partial`, an axis with no difference counts as flat."""
        counts = self.counts.reshape(self.count, self.m2)
        if not (partial or counts.sum(axis=1).all()):
            raise ModelError(
                "so many runs failed that one direction has no difference left; use more base "
                "points, or narrow the inputs to where the model works"
            )
        tiny = (np.nanmax(np.abs(self.f0), axis=0) < 1e-140) & varies(self.f0)
        if tiny.any() or not np.isfinite(self.sums).all():
            raise unsquarable("small" if tiny.any() else "large")
        # Changes within the rounding of the values are no changes.
        change = np.sqrt(
            (self.sums[:, kernels.DIFFERENCES] / np.maximum(self.counts, 1)).max(axis=1)
        )
        self.scales[change <= 4 * np.finfo(float).eps * np.nanmax(np.abs(self.f0), axis=0)] = 0.0
        matrix = None
        if self.product is not None:
            matrix = self.product / np.maximum(self.pairs, 1) * self.scales.any()
        sums = self.sums.reshape(len(self.sums), kernels.SUMS, self.count, self.m2)
        return Quotients(self.f0, self.scales, sums, counts, matrix, self.blocks)


def _block_size(layout: Layout) -> int:
    """Base points in a block: enough to vectorise over, few enough to stay in cache."""
    lines = layout.sweep.shifts.size
    size = 128 if lines <= 256 else 64 if lines <= 2**14 else max(2**20 // lines, 1)
    return min(size, 1 << max((len(layout.x) // 12).bit_length() - 1, 4))


def _next_blocks(left: int, size: int) -> tuple[int, int]:
    """The size and count of the next blocks: pairs, and small ones last, so no thread idles."""
    for n in (size, max(size // 4, 1)):
        if left >= 2 * n:
            return n, left // (2 * n) * 2
    return left, 1


def _fused(tally: _Tally, evaluator: Evaluator) -> None:
    """Run a compiled model inside the kernel, in launches short enough to be interrupted."""
    layout, m1, lines = tally.layout, len(tally.f0), len(tally.counts)
    address = evaluator.address(line=layout.paths.kind == LINE)
    launch = kernels.FusedSweep(address, layout.rule, layout.paths, tally.base_values[0])
    size = _block_size(layout)
    side = tally.count if tally.product is not None and tally.count <= _KERNEL_GRAM else 0
    needed = lines if tally.blocks is not None or (tally.product is not None and not side) else 0
    most = max(_LAUNCH_NUMBERS // (needed * size + side**2 + kernels.SUMS * lines), 2) // 2 * 2
    start, groups = 0, _FIRST_LAUNCH
    while start < m1:
        n, available = _next_blocks(m1 - start, size)
        count = min(groups, most, available)
        q, sums = tally.room(count, needed, n), np.empty((count, kernels.SUMS, lines))
        products, began = np.empty((count, side, side)), time.perf_counter()
        failures = launch(start, q, sums, products, threads=evaluator.threads and count > 1)
        pace = _LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-6)
        groups = max(int(count * pace) // _FIRST_LAUNCH, 1) * _FIRST_LAUNCH
        evaluator.count(count * lines * n)
        if failed := int(failures[:, 0].sum()):
            group = int(failures[:, 0].argmax())
            at, line, j = start + group * n, int(failures[group, 1]), int(failures[group, 2])
            x = layout.points(layout.paths, at, layout.steps(at, at + n), line, line + 1)[j]
            evaluator.fail(failed, count * lines * n, x, failures[group, 3:], None)
        kernels.add_in_order(sums, tally.sums[0])
        if side:
            kernels.add_in_order(products, tally.product)
        elif tally.product is not None:
            for block in q:
                tally.add_product(block.reshape(tally.count, -1))
        tally.note(q[:, None])
        start += count * n


def run_sweep(
    layout: Layout, evaluator: Evaluator, *, matrix: bool, f0: np.ndarray | None = None
) -> Quotients:
    """Evaluate a sweep in bounded memory. `f0` (m1, k) are base values that are already known."""
    m1, caller = len(layout.x), evaluator.caller
    f0 = evaluator.at(layout.x) if f0 is None else f0
    tally = _Tally(layout, f0, matrix, matrix, caller.keep_going)
    simple = caller.width == 1 and not caller.keep_going and not layout.inputs.discrete
    if evaluator.compiled and simple and m1 >= _FUSED_BASE_POINTS:
        _fused(tally, evaluator)
        return tally.result()
    size = max(_block_size(layout), 64 if layout.sweep.shifts.size <= 2**14 else 1)
    size = max(size, evaluator.rows // layout.sweep.shifts.size // 32 * 32)
    for start in range(0, m1, size):
        t = layout.steps(start, min(start + size, m1))
        y = tally.room(caller.width, *t.shape)
        evaluator.stream(layout.batches(start, t, evaluator.cached_rows), y.reshape(len(y), -1))
        tally.add(start, t, y)
    return tally.result()


def sweep_values(layout: Layout, evaluator: Evaluator) -> np.ndarray:
    """Run the model at the points of `layout`, giving (runs, k), without holding them all."""
    f0, t = evaluator.at(layout.x), layout.steps()
    evaluator.stream(layout.batches(0, t, evaluator.rows), y := np.empty((f0.shape[1], t.size)))
    return np.concatenate([f0, y.T])


def tally_values(
    layout: Layout, values: np.ndarray, scales: np.ndarray | None = None, matrix: bool = False
) -> Quotients:
    """Sum up a sweep from the `values` (runs, k) at its points.

    `scales` (k,) are those of an earlier sweep, to weigh the outputs alike. An axis whose runs
    were all dropped counts as flat: these sweeps are small, and later ones make up for it.
    """
    m1, t = len(layout.x), layout.steps()
    tally = _Tally(layout, values[:m1], matrix, keep=True)
    if scales is not None:
        tally.scales = np.where(scales > 0, scales, tally.scales)
    tally.add(0, t, np.array(values[m1:].T, order="C").reshape(-1, *t.shape))
    return tally.result(partial=True)


def measured_gammas(
    layout: Layout, values: np.ndarray, scales: np.ndarray | None
) -> np.ndarray | None:
    """Γ (A,) from the `values` of a sweep, or None if dropped runs left an axis unmeasured."""
    if np.isnan(values[: len(layout.x)]).all():
        return None
    found = tally_values(layout, values, scales)
    return found.gammas(layout.inputs.standard) if found.counts.all() else None


def gradient_quotients(slopes: np.ndarray, scales: np.ndarray) -> Quotients:
    """Stand-in quotients from standard gradients (n, k, d). Rows with a NaN are left out."""
    q = np.array(slopes[~np.isnan(slopes).any(axis=(1, 2))].transpose(1, 2, 0), order="C")
    k, d, n = q.shape
    if not n:
        raise ModelError("the gradient failed at every point")
    b = np.hstack(list(q * scales[:, None, None]))
    blocks = [q[None]] if q.size <= MAX_KEPT else None
    sums, counts = np.zeros((k, kernels.SUMS, d, 1)), np.full((d, 1), float(n))
    return Quotients(np.zeros((n, k)), scales * q.any(), sums, counts, gram(b) / n, blocks)
