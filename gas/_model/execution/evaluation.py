"""Running a model during one public call: batching, counting runs, and handling failures.

An `Evaluator` runs points in one of three ways:

- A Python function is called in this process, through its `Caller`.
- A per-point function that Numba has compiled is called inside a parallel kernel.
- With an executor or workers, a `Dispatcher` sends the points away in tasks.

Each way produces an `Outcome`. The evaluator counts its runs, and either raises its failures as a
`ModelError` or replaces them by NaN and warns at the end.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterable
from typing import Any, Self

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from gas._base.curves import FEW_OUTPUTS, is_curve
from gas._base.errors import Diagnostic, Message, ModelError, Option, add_sentence, warn
from gas._inputs.inputs import Inputs
from gas._kernels.sweep.callers import line_caller, starts_threads, swap_caller
from gas._kernels.sweep.points import all_finite, call_on_points
from gas._model.execution import calls
from gas._model.execution.calls import NO_RESULT, Caller, LostRun, MakePoints, Outcome
from gas._model.execution.executors import Dispatcher, Finished
from gas._model.execution.progress import Progress
from gas._model.execution.repeats import Repeats
from gas._runs.markers import marked_values, marker_finding

# The coordinates in a block of points: few enough for the last-level cache, and enough to outweigh
# Python's overhead for each block.
BLOCK_NUMBERS = 2**18
# The most points and coordinates in a remote block. It is larger, since workers idle at its end.
_REMOTE_POINTS = 2**15
_REMOTE_NUMBERS = 2**22
_SLICE_SECONDS = 0.1  # a per-point model runs this long between updates of the bar and checkpoint
_MIN_WRITES = 50  # without a batch size, a checkpoint is written at least this often in a budget

# Saves finished runs, given their rows (n,) and values (n, k). NaN marks a dropped run.
SaveRuns = Callable[[np.ndarray, np.ndarray], None]


def dropped_runs(dropped: int, runs: int, failure: str, where: str = "") -> Diagnostic:
    """Return the warning about dropped runs.

    `failure` says where and how one run failed, and `where` describes the region of all failures.
    """
    region = f": {where}" if where else ""
    example = f". One failed {failure}"
    text = (
        f"{dropped:,} of {runs:,} model runs failed and were dropped{region}. "
        "The answers hold only for the rest, and as answers for all inputs they may be biased"
    )
    return Diagnostic("dropped_runs", text + example, example)


def marker_error(finding: str, inputs: Inputs, point: np.ndarray) -> ModelError:
    """The error for failure markers that were found, one of them at this `point` (d,)."""
    error = ModelError(
        Message(
            f"{finding}, such as at {inputs.describe(point)}. That marks a failed run. To go on "
            "past failures, use ",
            Option("on_failure", "drop"),
            ". If it is a real value, use ",
            Option("failure_values", "none", python="Model(..., failure_values=[])"),
        )
    )
    error.point = np.array(point)
    return error


@dataclasses.dataclass(frozen=True)
class Simulator:
    """The internal record of a `Model`: a function, its inputs, and where and how to run it."""

    caller: Caller
    inputs: Inputs
    executor: Any
    batch_size: int | None
    progress: bool | None
    workers: int | None = None  # the number of processes that gas starts, in place of an executor
    timeout: float | None = None
    noisy: bool | None = None  # whether two runs at one point can differ; None if unknown

    @property
    def is_remote(self) -> bool:
        return self.executor is not None or self.workers is not None

    def varying(self) -> "Simulator":
        """Return the same model as a function of only the inputs that are not fixed."""
        if self.inputs.varying is self.inputs:
            return self
        func = functools.partial(_call_with_fixed_inputs, self.caller.func, self.inputs)
        caller = dataclasses.replace(self.caller, func=func)
        return dataclasses.replace(self, caller=caller, inputs=self.inputs.varying)


def _call_with_fixed_inputs(func: Callable[..., Any], inputs: Inputs, x: np.ndarray) -> Any:
    return func(inputs.with_fixed(x))


class Evaluator:
    """A context manager that runs a model up to `total` times, and warns of dropped runs on exit.

    With discrete inputs, a repeated point gets its earlier value, unless the model is `noisy`.
    `earlier_runs` counts the part of the total that a checkpoint already holds.
    With `salvage`, an error waits for the remote runs under way, as the caller will keep them.

    Attributes
    ----------
    runs, failures : int
        The runs made so far, and how many of them were dropped.
    first_failure : str
        Where and how the first dropped run failed.
    run_repeats : bool
        Set it to have every point run, even one that was run before.
    compiled : bool
        Whether the kernels can call the model directly, by `address`.
    rows : int
        How many points to prepare in one block.
    """

    def __init__(
        self,
        simulator: Simulator,
        total: int,
        earlier_runs: int = 0,
        salvage: bool = False,
    ) -> None:
        self.simulator = simulator
        self.total = total
        self.inputs = simulator.inputs
        self.caller = caller = simulator.caller
        self.runs = self.failures = 0
        self.first_failure = ""
        self._salvage = salvage
        self.run_repeats = False
        func: Any = caller.func
        self.compiled = (
            not caller.vectorized
            and not simulator.is_remote
            and is_jitted(func)
            and not func.targetoptions.get("forceobj")
            and not caller.failure_values
        )
        d = self.inputs.d
        self.rows = max(BLOCK_NUMBERS // d, 16)
        self._max_batch = simulator.batch_size or self.rows
        self._dispatcher = self._pool = None
        if simulator.is_remote:
            self.rows = max(self.rows, min(_REMOTE_POINTS, _REMOTE_NUMBERS // d))
            executor = simulator.executor
            batch_size = simulator.batch_size
            if simulator.workers is not None:
                from gas._model.execution.workers import WorkerPool

                executor = self._pool = WorkerPool(caller, simulator.workers, simulator.timeout)
            if simulator.timeout:  # one point in each call, so that each run is timed separately
                batch_size = batch_size or 1
            self._dispatcher = Dispatcher(executor, caller, batch_size, bundle=self._pool is None)
        # Whether a batch is a single call in this process, of the model or of a kernel.
        self._direct = self.compiled or (caller.vectorized and not simulator.is_remote)
        self._repeats = Repeats() if self.inputs.discrete and not simulator.noisy else None
        self._known_values = np.empty((0, caller.width))  # by the numbers of `_repeats`
        self._slice_points = 0  # how many points a compiled model can run in the next slice
        self._loops: dict[bool, Any] = {}  # by the `line` argument of `address`
        self._progress = Progress(
            simulator.progress, desc="model runs", unit="run", total=total, initial=earlier_runs
        )

    def __enter__(self) -> Self:
        self._progress.__enter__()
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        if self._pool is not None:
            self._pool.close(gently=kind is None)
        self._progress.__exit__(kind)
        if self.failures and kind is None:
            warn(dropped_runs(self.failures, self.runs, self.first_failure).message)
        elif self.failures and kind is ModelError:
            # The error may be that too few runs are left, so add the reason why runs were dropped.
            add_sentence(error, f"One dropped run failed {self.first_failure}")

    @property
    def threads(self) -> bool:
        """Whether the loops that `address` compiled may run in parallel.

        They may not if the model is itself parallel: nested parallel regions can abort the process.
        """
        return not any(map(starts_threads, self._loops.values()))

    def address(self, *, line: bool) -> int:
        """Compile a loop over points around a compiled model, and return the loop's address.

        The loop steps along a direction if `line`, and otherwise replaces one input at a time.
        """
        if line not in self._loops:
            func = self.caller.func
            d = self.inputs.d
            try:
                if line:
                    self._loops[line] = line_caller(func, d, self.inputs.standard.bounded)
                else:
                    self._loops[line] = swap_caller(func, d, self.caller.width)
            except (NumbaError, TypeError) as error:
                raise calls.compilation_error(error) from error
        return self._loops[line].address

    def count(self, runs: int) -> None:
        self.runs += runs
        self._progress.tick(runs)

    def without_markers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Raise or drop any failure markers that the values `y` (n, k) at `x` (n, d) show."""
        if (marked := marked_values(y, self.caller.failure_values)) is None:
            return y
        rows = np.asarray(marked.any(axis=1))
        row = rows.argmax()
        if not self.caller.drop_failures:
            raise marker_error(marker_finding(y, marked, self.caller.outputs), self.inputs, x[row])
        where = f"at {self.inputs.describe(x[row])}, where it {self._returned(y[row])}."
        self.failures += int(rows.sum())
        self.first_failure = self.first_failure or where
        return np.where(rows[:, None], np.nan, y)

    def remember(self, x: np.ndarray, y: np.ndarray) -> None:
        """Take the values `y` (n, k) at `x` (n, d) as known. It must be called before any run."""
        if self._repeats is not None:
            self._repeats.add(x, all_new=True)
            self._known_values = y.copy()

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return the values (n, k) at points `x` (n, d) in the user's units; NaN if dropped."""
        self.fill(x, values := np.empty((len(x), self.caller.width)))
        return values

    def fill(self, x: np.ndarray, out: np.ndarray, save: SaveRuns | None = None) -> None:
        """Write the values at points `x` (n, d) to `out` (n, k), and `save` them, as runs finish.

        If `out` was full of `NO_RESULT`, it shows after any exception which runs had finished.
        """
        if self._repeats is None or save is not None:  # a study has already removed the repeats
            return self._run(x, out, save)
        known = self._repeats.count
        numbers, new_rows = self._repeats.add(x, self.run_repeats)
        if self._repeats.count > len(self._known_values):  # at least doubles the storage
            added = (0, self._repeats.count), (0, 0)
            self._known_values = np.pad(self._known_values, added, constant_values=NO_RESULT)
        try:
            self._run(x[new_rows], self._known_values[known : self._repeats.count], None)
        finally:
            out[:] = self._known_values[numbers]

    def _run(self, x: np.ndarray, out: np.ndarray, save: SaveRuns | None) -> None:
        """Split `x` (n, d) into batches, run every point, and write the values to `out` (n, k)."""
        max_batch = self._max_batch
        if save is None and self._direct:
            for start in range(0, len(x), max_batch):
                rows = slice(start, start + max_batch)
                self._run_direct(functools.partial(np.array, x[rows], order="F"), out[rows])
            return

        def deliver(finished: Finished) -> None:
            if not finished:
                return self.count(0)  # keeps the bar's clock running
            rows, outcome = _merge_and_keep(finished, out, save, self.caller.drop_failures)
            self._accept(outcome, lambda: x[rows], self.runs + outcome.tried)

        if save is not None and self.simulator.batch_size is None:
            max_batch = min(max_batch, -(-self.total // _MIN_WRITES))
        if self._dispatcher is not None:
            # Ctrl-C also stops the programs that workers run, so failures after it are not kept.
            salvage = functools.partial(_merge_and_keep, out=out, save=save, drop_failures=False)
            return self._dispatcher.run(x, max_batch, deliver, salvage if self._salvage else None)
        start = 0
        while start < len(x):
            outcome = self._run_slice(x[start : start + max_batch])
            deliver([(start, outcome)])
            start += outcome.tried

    def _run_slice(self, x: np.ndarray) -> Outcome:
        """Run the leading points of `x` (n, d) in this process, for about `_SLICE_SECONDS`.

        A vectorized model gets all of the points in one call, however long that takes.
        """
        if not self.compiled:
            return self.caller.run(x, len(x), _SLICE_SECONDS)
        # A kernel cannot watch the clock, so size each slice by the speed of the previous one.
        x = x[: max(self._slice_points, numba.config.NUMBA_NUM_THREADS)]
        began = time.monotonic()
        outcome = self._run_compiled(np.array(x, order="F"))
        growth = min(_SLICE_SECONDS / max(time.monotonic() - began, 1e-9), 8)
        self._slice_points = int(len(x) * growth)
        return outcome

    def _run_direct(self, make_points: MakePoints, out: np.ndarray) -> None:
        """Run one batch in one call, and write its values to `out` (n, k)."""
        if self.compiled:
            outcome = self._run_compiled(make_points())
        else:
            outcome = self.caller.run_batch(make_points)
        out[:] = outcome.results(self.caller.drop_failures)
        self._accept(outcome, make_points)

    def _run_compiled(self, x: np.ndarray) -> Outcome:
        """Run a compiled model on column-major points `x` (n, d), in parallel blocks."""
        values = np.full((len(x), self.caller.width), np.nan)
        block_size = min(max(len(x) // 64, 1), 256)
        address = self.address(line=False)
        try:
            call_on_points(address, x.T, block_size, values, threads=self.threads and len(x) > 1)
        except BaseException as interruption:  # Ctrl-C is only noticed once the kernel has ended
            tried = np.flatnonzero(np.isfinite(values[:, 0])).max(initial=-1) + 1
            return Outcome(values, int(tried), interruption=interruption)
        return Outcome(values, len(x))

    def stream(self, batches: Iterable[tuple[slice, MakePoints]], out: np.ndarray) -> None:
        """Run each batch in turn, and write its values to its slice of columns of `out` (k, n).

        Unlike `fill`, this avoids copying the points wherever a batch can be passed on whole.
        """
        whole = self._direct and self.simulator.batch_size is None and self._repeats is None
        for columns, make_points in batches:
            if not whole:
                self.fill(make_points(), out[:, columns].T)
            elif self.compiled or len(out) > 1:
                self._run_direct(make_points, out[:, columns].T)
            else:  # `_run_direct` with a faster check, as microseconds count for a cheap model
                outcome = self.caller.run_batch(make_points)
                values = out[0, columns]
                values[:] = outcome.values[:, 0]
                if outcome.error is None and not outcome.row_major and all_finite(values):
                    self.count(len(values))
                else:
                    values[:] = outcome.results(self.caller.drop_failures)[:, 0]
                    self._accept(outcome, make_points)
                del outcome  # it may be a view of the points, whose memory is to be reused

    def _accept(self, outcome: Outcome, make_points: MakePoints, among: int = 0) -> None:
        """Count a finished batch, and raise or drop its failures.

        An error counts the failures `among` this many runs, by default those of the batch.
        """
        values = outcome.values
        self.count(outcome.tried)
        if isinstance(error := outcome.interruption, ModelError) and error.point is not None:
            add_sentence(error, f"That was at {self.inputs.describe(error.point)}.")
        if outcome.interruption is not None:
            raise outcome.interruption
        if outcome.row_major:
            self.caller = self.caller.with_row_major()
        if outcome.error is None and np.isfinite(values).all():
            return
        failed = ~np.isfinite(values).all(axis=1)
        if count := int(failed[: outcome.tried].sum()):
            row = int(failed.argmax()) if outcome.error_row is None else outcome.error_row
            error = None if outcome.error_row is None else outcome.error
            self.fail(count, among or outcome.tried, make_points()[row], values[row], error)
        elif not self.caller.drop_failures:
            raise ModelError(
                f"the model raised {outcome.error!r} on a batch of {len(values):,} points, though "
                f"on none of them in smaller batches. The batch began at "
                f"{self.inputs.describe(make_points()[0])}"
            ) from outcome.error

    def _returned(self, value: np.ndarray) -> str:
        """Say what a failed run returned. Of a curve, name only the outputs that it lacks."""
        outputs = self.caller.outputs
        missing = np.flatnonzero(~np.isfinite(value))
        if not outputs or len(outputs) <= FEW_OUTPUTS or not len(missing):
            marker = " (or one of the failure values)" if self.caller.failure_values else ""
            return f"returned {value.squeeze().tolist()}{marker}"
        text = f"returned no number for {len(missing):,} outputs, from '{outputs[missing[0]]}' on"
        advice = (
            ". A run needs every output: continue a curve that ends early with its last value, and "
            "return where it ended as one more output"
        )
        return text + advice * (len(missing) < len(outputs))

    def fail(
        self, count: int, among: int, x: np.ndarray, value: np.ndarray, error: Exception | None
    ) -> None:
        """Raise `ModelError` for `count` failures `among` some runs, or count them as dropped.

        The example is the run at `x` (d,), which raised `error` or else returned `value` (k,).
        """
        if self.compiled and not self.failures:
            # A kernel turns an exception into NaN, so repeat the call in Python to find the cause.
            try:
                result = self.caller.func(x.copy())
            except Exception as raised:
                error = raised
            else:
                repeated = self.caller.point_values(result, x)
                value = value if np.isfinite(repeated).all() else repeated
        cause = f"raised {error!r}" if error else self._returned(value)
        if lost := isinstance(error, LostRun):
            cause = str(error)
        where = f"at {self.inputs.describe(x)}, where it {cause}."
        if not self.caller.drop_failures:
            hint = ""
            # If every run so far has failed, the calling convention is the likely mistake.
            if error and not lost and count == among == self.runs and self.caller.role == "model":
                hint = calls.PER_POINT_HINT if self.caller.vectorized else calls.BATCH_HINT
            share = f"at {count:,} of {among:,} points, for example " if among > 1 else ""
            advice = Message(" To go on past failures, use ", Option("on_failure", "drop"), ".")
            problem = f"the {self.caller.role} failed {share}{where}"
            ends_early = is_curve(self.caller.outputs) and not error and np.isfinite(value).any()
            failure = ModelError(Message(problem, hint, "" if ends_early else advice))
            failure.point = np.array(x)
            raise failure from error
        self.failures += count
        self.first_failure = self.first_failure or where


def _merge_and_keep(
    finished: Finished, out: np.ndarray, save: SaveRuns | None, drop_failures: bool
) -> tuple[np.ndarray, Outcome]:
    """Join batches, write their runs to `out` and `save` them. Return the rows (n,) and outcome."""
    rows = np.concatenate([np.arange(start, start + part.tried) for start, part in finished])
    outcome = calls.concatenate([part for _, part in finished])
    results = outcome.results(drop_failures)
    kept = results[:, 0] != NO_RESULT
    out[rows[kept]] = results[kept]
    if save is not None and kept.any():
        save(rows[kept], results[kept])
    return rows, outcome
