"""Running a model for one public call: batching, counting, and what to do about failed runs."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from gas._base.errors import Diagnostic, Message, ModelError, Option, warn
from gas._kernels.sweep.callers import line_caller, starts_threads, swap_caller
from gas._kernels.sweep.points import all_finite, call_on_points
from gas._model.execution import progress
from gas._model.execution.calls import (
    BATCH_HINT,
    PER_POINT_HINT,
    Caller,
    LostRun,
    Outcome,
    joined,
    not_compiled,
)
from gas._model.execution.executors import Dispatcher, Finished
from gas._model.execution.repeats import Repeats
from gas._model.execution.workers import WorkerPool
from gas._model.inputs.inputs import Inputs

# A block of points should stay in the last-level cache, yet be worth a trip through Python.
BLOCK_NUMBERS = 2**18
_FEWEST_ROWS = 512  # fewer make the columns of a block too short
_LEAST_CACHE = 2**17  # numbers: smaller blocks lose more to Python than they gain
# Workers idle at the end of each block, so an executor's blocks are larger.
_SHARED_POINTS, _SHARED_NUMBERS = 2**15, 2**22
_SLICE = 0.1  # seconds of a per-point model's runs between updates of the bar and the checkpoint
_WRITES = 50  # by default a checkpoint is written at least this often in a budget

# Takes the rows (n,) and values (n, k) of finished runs; NaN marks a dropped one.
Keep = Callable[[np.ndarray, np.ndarray], None]


@functools.cache
def _cache_numbers() -> int:
    """How many numbers a core's second cache holds, where Linux tells."""
    try:
        kilobytes = Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text()
        return max(int(kilobytes.strip().removesuffix("K")) * 128, _LEAST_CACHE)
    except (OSError, ValueError):
        return 2 * BLOCK_NUMBERS


def dropped_runs(dropped: int, runs: int, failure: str, where: str = "") -> Diagnostic:
    """`failure` says where and how one of them failed, and `where` what is known of them all."""
    example = f". One failed {failure}"
    text = (
        f"{dropped:,} of {runs:,} model runs failed and were dropped{f': {where}' * bool(where)}. "
        "The answers hold only for the rest, and as answers for all inputs they may be biased"
    )
    return Diagnostic("dropped_runs", text + example, example)


@dataclasses.dataclass(frozen=True)
class Simulator:
    """The inside of a `Model`: a function, its inputs, and where and how it is run."""

    caller: Caller
    inputs: Inputs
    executor: Any
    batch_size: int | None
    progress: bool | None
    workers: int | None = None  # processes of our own, in place of an executor
    timeout: float | None = None

    @property
    def is_remote(self) -> bool:
        return self.executor is not None or self.workers is not None

    def varying(self) -> "Simulator":
        """The same model as a function of the inputs that are not fixed."""
        if self.inputs.varying is self.inputs:
            return self
        caller = dataclasses.replace(self.caller, func=_WithFixed(self.caller.func, self.inputs))
        return dataclasses.replace(self, caller=caller, inputs=self.inputs.varying)


class _WithFixed:
    def __init__(self, func: Callable[..., Any], inputs: Inputs) -> None:
        self.func, self.inputs = func, inputs

    def __call__(self, x: np.ndarray) -> Any:
        return self.func(self.inputs.widened(x))


class Evaluator:
    """Runs a model up to `total` times. Leaving its ``with`` block reports dropped runs.

    A point that comes again is answered from memory, unless the caller wants `repeats`.
    """

    def __init__(self, simulator: Simulator, total: int, repeats: bool = False) -> None:
        caller, inputs = simulator.caller, simulator.inputs
        self.caller, self.inputs, self.simulator, self.total = caller, inputs, simulator, total
        self.runs = self.failures = 0
        self.earlier = 0  # runs of the total that a checkpoint already holds
        self.first_failure = ""
        func: Any = caller.func
        self.compiled = (
            not caller.vectorized
            and not simulator.is_remote
            and is_jitted(func)
            and not func.targetoptions.get("forceobj")
        )
        # Points for a sweep to prepare at a time. With a batch size or executor, `at` cuts them up.
        self.rows = max(BLOCK_NUMBERS // inputs.d, 16)
        self._most = simulator.batch_size or self.rows
        self._dispatcher = self._pool = None
        if simulator.is_remote:
            self.rows = max(self.rows, min(_SHARED_POINTS, _SHARED_NUMBERS // inputs.d))
            executor, size = simulator.executor, simulator.batch_size
            if simulator.workers is not None:
                executor = self._pool = WorkerPool(caller, simulator.workers, simulator.timeout)
                size = size or (1 if simulator.timeout else None)  # so that each run has its time
            self._dispatcher = Dispatcher(executor, caller, size)
        # A cheap NumPy model is fastest on points that are still in its core's own cache.
        local = caller.vectorized and not simulator.is_remote and simulator.batch_size is None
        fitting = max(_cache_numbers() // 2 // inputs.d, _FEWEST_ROWS)
        self.cached_rows = min(self.rows, fitting) if local else self.rows
        self._sliced = not (caller.vectorized or self.compiled)
        self._seen = Repeats() if inputs.discrete and not repeats else None
        self._known = np.empty((0, caller.width))
        self._launch = 0  # points for a checkpointed compiled model to run next
        self._callers: dict[bool, Any] = {}
        self._bar: progress.Progress | None = None
        self._began = time.monotonic()
        self._bar_due = self._began + progress.DELAY if simulator.progress is None else math.inf

    def __enter__(self) -> Self:
        if self.simulator.progress:
            self._bar, self._bar_due = progress.Progress(self.total, self.earlier, self._began), 0
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        if self._pool is not None:
            self._pool.close(gently=kind is None)
        if self._bar is not None:
            self._bar.close(complete=kind is None)
        if not self.failures:
            return
        if kind is None:
            warn(dropped_runs(self.failures, self.runs, self.first_failure).message)
        elif kind is ModelError:  # too few runs may be left, and the error does not know why
            stop = "" if str(error).endswith(".") else "."
            error.args = (Message(error, f"{stop} One dropped run failed {self.first_failure}"),)

    @property
    def threads(self) -> bool:
        """Whether the loops that `address` compiled may run in parallel.

        A parallel model has the threads to itself: nested regions can abort the process.
        """
        return not any(map(starts_threads, self._callers.values()))

    def address(self, *, line: bool) -> int:
        """Compile the loop around a compiled model, and return where it is."""
        if line not in self._callers:
            func, d = self.caller.func, self.inputs.d
            try:
                self._callers[line] = (
                    line_caller(func, d, self.inputs.standard.bounded)
                    if line
                    else swap_caller(func, d, self.caller.width)
                )
            except (NumbaError, TypeError) as error:
                raise not_compiled(error) from error
        return self._callers[line].address

    def count(self, runs: int) -> None:
        """Note runs that have finished."""
        self.runs += runs
        if time.monotonic() >= self._bar_due:
            self._show_progress()

    def _show_progress(self) -> None:
        if self._bar is None and progress.is_watched():
            self._bar = progress.Progress(self.total, self.earlier, self._began)
        if self._bar is None:
            self._bar_due = math.inf
        else:
            self._bar.show(self.runs)

    def at(self, x: np.ndarray, keep: Keep | None = None) -> np.ndarray:
        """The values (n, k) at points `x` (n, d) in the user's units; NaN for dropped runs.

        `keep` is given the runs as they finish, and before any error is raised.
        """
        if self._seen is None or keep is not None:  # a study asks for each point once
            return self._run(x, keep)
        before, (numbers, new) = self._seen.count, self._seen.add(x)
        if self._seen.count > len(self._known):
            self._known = np.pad(self._known, ((0, self._seen.count), (0, 0)))
        self._known[before : self._seen.count] = self._run(x[new], None)
        return self._known[numbers]

    def _run(self, x: np.ndarray, keep: Keep | None) -> np.ndarray:
        values, most = np.empty((len(x), self.caller.width)), self._most
        if keep is None and self._dispatcher is None and not self._sliced:
            for start in range(0, len(x), most):
                rows = slice(start, start + most)
                values[rows] = self._whole(functools.partial(np.array, x[rows], order="F"))
            return values

        if keep is not None and self.simulator.batch_size is None:
            most = min(most, -(-self.total // _WRITES))
        deliver = functools.partial(self._deliver, x, values, keep)
        if self._dispatcher is not None:
            # Ctrl-C also stops the programs that workers run, so late failures are not kept.
            salvage = None if keep is None else lambda late: late and _merged(late, keep, False)
            self._dispatcher.run(x, most, deliver, salvage)
            return values
        start = 0
        while start < len(x):
            outcome = self._slice(x[start : start + most])
            deliver([(start, outcome)])
            start += outcome.tried
        return values

    def _slice(self, x: np.ndarray) -> Outcome:
        """Run the points `x` (n, d) here: one call's worth, or as many as a moment allows."""
        if not self.compiled:
            return self.caller.run(x, len(x), _SLICE)
        x, began = x[: max(self._launch, numba.config.NUMBA_NUM_THREADS)], time.monotonic()
        outcome = self._compiled(np.array(x, order="F"))
        self._launch = int(len(x) * min(_SLICE / max(time.monotonic() - began, 1e-9), 8))
        return outcome

    def _deliver(
        self, x: np.ndarray, values: np.ndarray, keep: Keep | None, finished: Finished
    ) -> None:
        if not finished:
            self.count(0)
            return
        rows, outcome = _merged(finished, keep, self.caller.keep_going)
        values[rows] = self.accept(outcome, lambda: x[rows], self.runs + outcome.tried)

    def _whole(self, make: Callable[[], np.ndarray]) -> np.ndarray:
        """The values (n, k) of one batch. They may change when the model is next called."""
        return self.accept(self._compiled(make()) if self.compiled else self.caller(make), make)

    def stream(
        self, batches: Iterable[tuple[slice, Callable[[], np.ndarray]]], out: np.ndarray
    ) -> None:
        """Run batches in turn, each into its own columns of `out` (k, n)."""
        cut = self._sliced or self._dispatcher is not None or self.simulator.batch_size is not None
        cut = cut or self._seen is not None
        if cut or len(out) > 1 or not self.caller.vectorized:
            for part, make in batches:
                out[:, part] = (self.at(make()) if cut else self._whole(make)).T
        else:  # a cheap NumPy model notices every microsecond here
            for part, make in batches:
                outcome, values = self.caller(make), out[0, part]
                values[:] = outcome.values[:, 0]
                if outcome.error is None and not outcome.row_major and all_finite(values):
                    self.count(len(values))
                else:
                    values[:] = self.accept(outcome, make)[:, 0]
                del outcome  # it may be a view of the points, whose memory is to be reused

    def _compiled(self, x: np.ndarray) -> Outcome:
        values = np.empty((len(x), self.caller.width))
        size = min(max(len(x) // 64, 1), 256)
        address = self.address(line=False)
        call_on_points(address, x.T, size, values, threads=self.threads and len(x) > 1)
        return Outcome(values, len(x))

    def accept(
        self, outcome: Outcome, make: Callable[[], np.ndarray], among: int = 0
    ) -> np.ndarray:
        """Count a finished batch, and raise or mark its failures, as `among` so many runs."""
        values = outcome.values
        self.count(outcome.tried)
        if outcome.stopped is not None:
            raise outcome.stopped
        if outcome.row_major:
            self.caller = self.caller.with_rows()
        if outcome.error is None and np.isfinite(values).all():
            return values
        failed = ~np.isfinite(values).all(axis=1)
        count = int(failed[: outcome.tried].sum())
        if count:
            row = int(failed.argmax()) if outcome.row is None else outcome.row
            error = None if outcome.row is None else outcome.error
            self.fail(count, among or outcome.tried, make()[row], values[row], error)
        elif not self.caller.keep_going:
            raise ModelError(
                f"the model raised {outcome.error!r} on a batch of {len(values):,} points, though "
                f"on none of them in smaller batches. The batch began at "
                f"{self.inputs.describe(make()[0])}"
            ) from outcome.error
        return np.where(failed[:, None], np.nan, values)

    def fail(
        self, count: int, among: int, x: np.ndarray, value: np.ndarray, error: Exception | None
    ) -> None:
        """Deal with `count` failures among some runs, of which one was at `x` (d,)."""
        if self.compiled and not self.failures:
            # An exception cannot leave a kernel, so ask again in Python what went wrong.
            try:
                result = self.caller.func(x.copy())
            except Exception as raised:
                error = raised
            else:
                again = self.caller.one_value(result)
                value = value if np.isfinite(again).all() else again
        cause = f"raised {error!r}" if error else f"returned {value.squeeze().tolist()}"
        if lost := isinstance(error, LostRun):
            cause = str(error)
        where = f"at {self.inputs.describe(x)}, where it {cause}."
        if not self.caller.keep_going:
            hint = ""
            if error and not lost and count == among == self.runs and self.caller.role == "model":
                hint = PER_POINT_HINT if self.caller.vectorized else BATCH_HINT
            problem = f"the {self.caller.role} failed at {count:,} of {among:,} points"
            advice = Message(" To go on past failures, use ", Option("on_failure", "drop"), ".")
            raise ModelError(Message(f"{problem}, for example {where}", hint, advice)) from error
        self.failures += count
        self.first_failure = self.first_failure or where


def _merged(finished: Finished, keep: Keep | None, failures: bool) -> tuple[np.ndarray, Outcome]:
    """The rows (n,) that were run and their outcome, after giving them to `keep`."""
    rows = np.concatenate([np.arange(start, start + part.tried) for start, part in finished])
    outcome = joined([part for _, part in finished])
    sound = np.isfinite(outcome.values).all(axis=1)
    if keep is not None and (kept := sound | failures).any():
        keep(rows[kept], np.where(sound[:, None], outcome.values, np.nan)[kept])
    return rows, outcome
