"""Running a model for one public call: batching, counting, and what to do about failed runs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from gas._calls import PER_POINT_HINT, Caller, Outcome
from gas._checks import whole_number
from gas._errors import ModelError, warn
from gas._inputs import Inputs
from gas._kernels.callers import line_caller, swap_caller
from gas._kernels.points import call_on_points

BLOCK_NUMBERS = 2**16  # in one block of points, so that it stays in the L2 cache


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """Where and how a model is run."""

    executor: Any
    batch_size: int | None
    progress: bool | None

    @classmethod
    def checked(cls, executor: Any, batch_size: Any, progress: Any) -> Self:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask Client; got {executor!r}"
            )
        if progress is not None and not isinstance(progress, bool):
            raise TypeError(f"progress must be True, False or None; got {progress!r}")
        if batch_size is not None:
            batch_size = whole_number("batch_size", batch_size)
        return cls(executor, batch_size, progress)


class Evaluator:
    """Runs a model up to `total` times. Leaving its ``with`` block reports dropped runs."""

    def __init__(self, caller: Caller, inputs: Inputs, options: RunOptions, total: int) -> None:
        self.caller, self.inputs, self.options, self.total = caller, inputs, options, total
        self.runs = self.failures = 0
        self._first_failure = ""
        func: Any = caller.func
        self.compiled = (
            not caller.vectorized
            and options.executor is None
            and is_jitted(func)
            and not func.targetoptions.get("forceobj")
        )
        # A parallel model has the threads to itself.
        self.threads = self.compiled and not func.targetoptions.get("parallel")
        self.rows = options.batch_size or max(BLOCK_NUMBERS // inputs.d, 16)
        self._callers: dict[bool, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *details: Any) -> None:
        if kind is None and self.failures:
            warn(
                f"{self.failures:,} of {self.runs:,} model runs failed and were dropped, so the "
                f"result may be biased. One failed {self._first_failure}"
            )

    def address(self, *, line: bool) -> int:
        """Compile the loop around a compiled model, and return where it is."""
        if line not in self._callers:
            func, d = self.caller.func, self.inputs.d
            try:
                self._callers[line] = (
                    line_caller(func, d, self.inputs.box)
                    if line
                    else swap_caller(func, d, self.caller.width)
                )
            except (NumbaError, TypeError) as error:
                raise ModelError(
                    "Numba could not compile the model for one point, a float64 array (d,), as "
                    f"vectorized=False requires: {error}"
                ) from error
        return self._callers[line].address

    def count(self, runs: int) -> None:
        """Note runs that have finished."""
        self.runs += runs

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values (n, k) at points `x` (n, d) in the user's units; NaN for dropped runs."""
        values = np.empty((len(x), self.caller.width))
        for start in range(0, len(x), self.rows):
            rows = slice(start, start + self.rows)
            values[rows] = self.batch(functools.partial(np.array, x[rows], order="F"))
        return values

    def batch(self, make: Callable[[], np.ndarray]) -> np.ndarray:
        """The values (n, k) of one batch. They may change when the model is next called."""
        outcome = self._compiled(make()) if self.compiled else self.caller(make)
        if outcome.error is not None and self._wants_row_major(outcome.error):
            self.caller = dataclasses.replace(self.caller, row_major=True)
            outcome = self.caller(make)
        return self.accept(outcome, make)

    def _wants_row_major(self, error: Exception) -> bool:
        """Whether compiled code refused a column-major array before it ran any point."""
        refused = "contiguous" in str(error).lower() or "No matching definition" in str(error)
        return refused and self.caller.vectorized and not self.caller.row_major

    def _compiled(self, x: np.ndarray) -> Outcome:
        values = np.empty((len(x), self.caller.width))
        size = min(max(len(x) // 64, 1), 256)
        threads = self.threads and len(x) > 1
        call_on_points(self.address(line=False), x.T, size, values, threads=threads)
        return Outcome(values, len(x))

    def accept(self, outcome: Outcome, make: Callable[[], np.ndarray]) -> np.ndarray:
        """Count a finished batch, and raise or mark its failures."""
        values = outcome.values
        self.count(outcome.tried)
        if outcome.error is None and np.isfinite(values).all():
            return values
        failed = ~np.isfinite(values).all(axis=1)
        count = int(failed[: outcome.tried].sum())
        if count:
            row = int(failed.argmax()) if outcome.row is None else outcome.row
            error = None if outcome.row is None else outcome.error
            self.fail(count, outcome.tried, make()[row], values[row], error)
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
        where = f"at {self.inputs.describe(x)}, where it {cause}."
        if not self.caller.keep_going:
            suspect = error is not None and self.caller.vectorized and count == among == self.runs
            raise ModelError(
                f"the {self.caller.role} failed at {count:,} of {among:,} points, for example "
                f"{where} "
                + (PER_POINT_HINT if suspect else "To go on past failures, use on_failure='drop'.")
            ) from error
        self.failures += count
        self._first_failure = self._first_failure or where
