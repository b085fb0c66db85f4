"""Calling the user's function on one batch, and reading what it returns."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from gas._base.checks import real_array
from gas._base.errors import Message, ModelError, Option
from gas._base.text import plural
from gas._model.inputs.labels import outputs_by_name

# After a failure that ends the call, failures are counted for this long, in seconds.
_PATIENCE = 1.0

_PER_POINT = Option("vectorized", False)
PER_POINT_HINT = Message(
    " If it takes one point at a time, add ",
    Option("vectorized", False, python="vectorized=False to Model"),
    ".",
)
BATCH_HINT = Message(" If it takes a batch of points (n, d), leave out ", _PER_POINT, ".")


class LostRun(Exception):
    """A run hung or ended its process. The message finishes the sentence "It ..."."""


@dataclass
class Outcome:
    """The values (n, k) of a batch, NaN where a run failed.

    Only the first `tried` rows were run. `error` is the first exception, and `row` the point
    that raised it, if a single point could be found that does. `stopped` is what cut the batch
    short without being a failed run, such as Ctrl-C; it is to be raised once the values are safe.
    `row_major` says that the function turned out to need such arrays.
    """

    values: np.ndarray
    tried: int
    error: Exception | None = None
    row: int | None = None
    stopped: BaseException | None = None
    row_major: bool = False


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """The rows that were run in several batches, as one."""
    whole = Outcome(np.concatenate([part.values[: part.tried] for part in outcomes]), 0)
    for part in outcomes:
        if whole.row is None and part.error is not None:
            whole.error = part.error
            whole.row = None if part.row is None else whole.tried + part.row
        whole.stopped = whole.stopped or part.stopped
        whole.row_major |= part.row_major
        whole.tried += part.tried
    return whole


def not_compiled(error: Exception) -> ModelError:
    problem = "Numba could not compile the model for one point, a float64 array (d,), as "
    return ModelError(Message(problem, _PER_POINT, f" requires: {error}"))


@dataclass(frozen=True)
class Caller:
    """The user's function with its calling convention. It pickles if the function does."""

    func: Callable[..., Any]
    vectorized: bool
    outputs: tuple[str, ...] | None
    keep_going: bool
    row_major: bool = False
    role: str = "model"

    @property
    def width(self) -> int:
        return len(self.outputs) if self.outputs else 1

    def __call__(self, make: Callable[[], np.ndarray]) -> Outcome:
        """Run the points (n, d) from `make`, which gives a copy that the function may spoil."""
        return self._batch(make) if self.vectorized else self._point_by_point(make(), math.inf)

    def with_rows(self) -> "Caller":
        """The same function, given row-major arrays."""
        return dataclasses.replace(self, row_major=True)

    def run(self, x: np.ndarray, step: int, seconds: float) -> Outcome:
        """Run `x` (n, d), `step` rows to a vectorized call, and begin no call after `seconds`.

        It raises nothing, so that the runs which finished are never lost.
        """
        if not self.vectorized:
            return self._point_by_point(np.array(x, order="C"), seconds)
        caller, parts, deadline = self, [], time.monotonic() + seconds
        try:
            for start in range(0, len(x), step):
                part = caller(functools.partial(np.array, x[start : start + step], order="F"))
                part.values = part.values.copy()  # the function may reuse its array
                parts.append(part)
                if part.row_major:
                    caller = self.with_rows()
                sound = self.keep_going or (part.error is None and np.isfinite(part.values).all())
                if part.stopped or not sound or time.monotonic() > deadline:
                    break
        except BaseException as stop:
            parts.append(Outcome(np.empty((0, self.width)), 0, stopped=stop))
        return joined(parts)

    def _numbers(self, result: Any) -> np.ndarray:
        if type(result) is np.ndarray and result.dtype == np.float64:
            return result
        if result is None:
            raise ModelError(f"the {self.role} returned None; is a return statement missing?")
        try:
            if self.outputs:
                result = outputs_by_name(result, self.outputs, f"the {self.role}'s result")
            return real_array(f"the {self.role}'s result", result)
        except ValueError as error:
            raise ModelError(str(error)) from error

    def one_value(self, result: Any) -> np.ndarray:
        """Read what a per-point function returned, as (k,)."""
        values = self._numbers(result)
        if values.size != self.width:
            problem = (
                f" the model must return {plural(self.width, 'number')} for one point, but it "
                f"returned shape {values.shape}. For several outputs, declare them with "
            )
            raise ModelError(Message("with ", _PER_POINT, problem, Option("outputs"), "."))
        return values.ravel()

    def _point_by_point(self, x: np.ndarray, seconds: float) -> Outcome:
        outcome = Outcome(np.full((len(x), self.width), np.nan), 0)
        func, clock, values, row = self.func, time.monotonic, outcome.values, 0
        column, single, began = values[:, 0], self.outputs is None, clock()
        deadline = began + seconds
        try:
            for point in np.ascontiguousarray(x):
                try:
                    result = func(point)
                except Exception as error:
                    if isinstance(error, NumbaError) and is_jitted(func):
                        raise not_compiled(error) from error
                    if outcome.error is None:
                        outcome.error, outcome.row = error, row
                    failed = True
                else:
                    if single and isinstance(result, float):
                        column[row], failed = result, not math.isfinite(result)
                    else:
                        values[row] = self.one_value(result)
                        failed = not np.isfinite(values[row]).all()
                row += 1
                if failed and not self.keep_going:
                    deadline = began + _PATIENCE
                if clock() > deadline:
                    break
        except BaseException as stop:
            outcome.stopped = stop
        outcome.tried = row
        return outcome

    def _call(self, x: np.ndarray) -> np.ndarray | Exception:
        n = len(x)
        try:
            result = self.func(np.ascontiguousarray(x) if self.row_major else x)
        except Exception as error:
            return error
        values = self._numbers(result)
        if values.shape == (n, self.width) or (values.shape == (n,) and self.width == 1):
            return values.reshape(n, self.width)
        expected = f"({n}, {self.width})" if self.outputs else f"({n},)"
        several = values.ndim == 2 and len(values) == n
        declare = Message(" Declare its outputs with ", Option("outputs"), ".")
        hint = declare if several else PER_POINT_HINT
        problem = (
            f"the {self.role} was given {n:,} points as an array {x.shape} and must return shape "
            f"{expected}, but it returned {values.shape}."
        )
        raise ModelError(Message(problem, hint if self.role == "model" else ""))

    def _pieces(self, start: int, stop: int, d: int) -> list[slice]:
        """Cut rows so that no batch is square, which would hide a transposed result."""
        if stop - start > 1 and stop - start in (d, self.width):
            return [*self._pieces(start, stop - 1, d), slice(stop - 1, stop)]
        return [slice(start, stop)]

    def _batch(self, make: Callable[[], np.ndarray]) -> Outcome:
        x = make()
        n, d = x.shape
        pieces = self._pieces(0, n, d)
        first = self._call(x[pieces[0]] if len(pieces) == 1 else x[pieces[0]].copy("F"))
        if len(pieces) == 1 and isinstance(first, np.ndarray):
            return Outcome(first, n)
        # Compiled code may refuse a column-major array before it runs any point.
        said = str(first) if isinstance(first, Exception) and not self.row_major else ""
        if "contiguous" in said.lower() or "No matching definition" in said:
            return dataclasses.replace(self.with_rows()(make), row_major=True)

        # An exception spoils its whole batch, so halve the batch to find the points behind it.
        x, outcome = make(), Outcome(np.full((n, self.width), np.nan), n)
        deadline, waiting, result = time.monotonic() + _PATIENCE, pieces[::-1], first
        while True:
            rows = waiting.pop()
            if isinstance(result, np.ndarray):
                outcome.values[rows] = result
            elif rows.stop - rows.start > 1:
                outcome.error = outcome.error or result
                middle = (rows.start + rows.stop) // 2
                waiting += reversed(self._pieces(middle, rows.stop, d))
                waiting += reversed(self._pieces(rows.start, middle, d))
            elif outcome.row is None:
                outcome.error, outcome.row = result, rows.start
            if not waiting:
                return outcome
            if outcome.row is not None and not self.keep_going and time.monotonic() > deadline:
                outcome.tried = waiting[-1].start
                return outcome
            try:
                result = self._call(x[waiting[-1]].copy("F"))
            except BaseException as stop:
                outcome.tried, outcome.stopped = waiting[-1].start, stop
                return outcome
