"""Calling the user's function on one batch of points, and checking what it returns.

The same code runs in the caller's process and on workers, so it does not decide what a failed run
means. It records failures in an `Outcome`, and the `Evaluator` later raises or drops them. When a
vectorized function raises, the batch is bisected to find the points that fail and keep the rest.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from gas._base.checks import real_array
from gas._base.curves import FEW_OUTPUTS
from gas._base.errors import Message, ModelError, Option
from gas._base.text import plural
from gas._inputs.labels import outputs_by_name
from gas._runs.markers import Stated, is_stated

# A failure that will be raised does not stop a batch younger than this, so that the error for a
# cheap model can say how many of the points fail.
_COUNT_FAILURES_SECONDS = 1.0

_PER_POINT = Option("vectorized", False)
_ADD_PER_POINT = Option("vectorized", False, python="vectorized=False to Model")
PER_POINT_HINT = Message(" If it takes one point at a time, add ", _ADD_PER_POINT, ".")
BATCH_HINT = Message(" If it takes a batch of points (n, d), leave out ", _PER_POINT, ".")

# Returns a new copy of a batch's points (n, d) each time, since the model may overwrite them.
MakePoints = Callable[[], np.ndarray]
# Among results, this marks a point that was not run, or whose failure is raised and not dropped.
NO_RESULT = np.inf


class LostRun(Exception):
    """A run timed out or ended its process. The message completes the sentence "It ..."."""


class RunNotMade(OSError):
    """gas could not prepare or read a run, as on a full disk. That is no failure of the model.

    It stops the analysis whatever `on_failure` says, and the run stays outstanding.
    """


@dataclasses.dataclass
class Outcome:
    """The result of running one batch of n points."""

    values: np.ndarray  # (n, k), not finite where a run failed
    tried: int  # only this many leading rows were run
    error: Exception | None = None  # the first exception that the function raised
    error_row: int | None = None  # the row that raised `error`, if a single row does
    # What ended the batch early but is not a failed run, such as Ctrl-C. The evaluator raises it
    # after saving the values.
    interruption: BaseException | None = None
    row_major: bool = False  # whether the function turned out to need row-major arrays

    def results(self, drop_failures: bool) -> np.ndarray:
        """Return the values (n, k), with NaN for a dropped run and `NO_RESULT` for other gaps."""
        if (finite := np.isfinite(self.values)).all():
            return self.values
        gap = np.nan if drop_failures else NO_RESULT
        results = np.where(finite.all(axis=1, keepdims=True), self.values, gap)
        results[self.tried :] = NO_RESULT
        return results


def concatenate(outcomes: Sequence[Outcome]) -> Outcome:
    """Join the rows that were run in several batches into one outcome."""
    whole = Outcome(np.concatenate([part.values[: part.tried] for part in outcomes]), 0)
    for part in outcomes:
        if whole.error_row is None and part.error is not None:
            whole.error = part.error
            whole.error_row = None if part.error_row is None else whole.tried + part.error_row
        whole.interruption = whole.interruption or part.interruption
        whole.row_major |= part.row_major
        whole.tried += part.tried
    return whole


def compilation_error(error: Exception) -> ModelError:
    problem = "Numba could not compile the model for one point, a float64 array (d,), as "
    return ModelError(Message(problem, _PER_POINT, f" requires: {error}"))


@dataclasses.dataclass(frozen=True)
class Caller:
    """The user's function with its calling convention. It pickles if the function does."""

    func: Callable[..., Any]
    vectorized: bool
    outputs: tuple[str, ...] | None
    drop_failures: bool  # whether failed runs are dropped rather than raised
    row_major: bool = False  # batches are otherwise column-major, which is faster for x[:, j]
    role: str = "model"  # what messages call the function: "model" or "gradient"
    failure_values: Stated = None

    @property
    def width(self) -> int:
        """The number of outputs, k."""
        return len(self.outputs) if self.outputs else 1

    def with_row_major(self) -> "Caller":
        return dataclasses.replace(self, row_major=True)

    def run(self, x: np.ndarray, call_size: int, seconds: float) -> Outcome:
        """Run the points `x` (n, d), starting no new call of the function after `seconds`.

        A vectorized function gets `call_size` points in each call. Every exception is returned in
        the outcome instead of being raised, so that finished runs are never lost.
        """
        if not self.vectorized:
            return self._run_point_by_point(np.array(x, order="C"), seconds)
        caller = self
        parts = []
        deadline = time.monotonic() + seconds
        try:
            for start in range(0, len(x), call_size):
                batch = x[start : start + call_size]
                part = caller.run_batch(functools.partial(np.array, batch, order="F"))
                part.values = part.values.copy()  # the function may reuse its result array
                parts.append(part)
                if part.row_major:
                    caller = self.with_row_major()
                succeeded = part.error is None and np.isfinite(part.values).all()
                go_on = (succeeded or self.drop_failures) and not part.interruption
                if not go_on or time.monotonic() > deadline:
                    break
        except BaseException as interruption:
            parts.append(Outcome(np.empty((0, self.width)), 0, interruption=interruption))
        return concatenate(parts)

    def _as_floats(self, result: Any) -> np.ndarray:
        """Convert a result to a float64 array, with NaN in place of a stated failure marker."""
        values = self._as_array(result)
        if self.failure_values:
            return np.where(is_stated(values, self.failure_values), np.nan, values)
        return values

    def _padded(self, curve: Any) -> Any:
        """Continue a `curve` that ends early with NaN, which makes it a failed run."""
        is_flat = isinstance(curve, list | np.ndarray) and all(map(np.isscalar, curve[:1]))
        if is_flat and self.width > FEW_OUTPUTS and 1 < len(curve) < self.width:
            return np.append(curve, np.full(self.width - len(curve), np.nan))
        return curve

    def _as_array(self, result: Any) -> np.ndarray:
        """Convert a result to a float64 array, with labelled outputs in their declared order."""
        if type(result) is np.ndarray and result.dtype == np.float64:
            return result
        if result is None:
            raise ModelError(f"the {self.role} returned None; is a return statement missing?")
        try:
            if self.vectorized and type(result) is list:
                result = [*map(self._padded, result)]
            if self.outputs:
                result = outputs_by_name(result, self.outputs, f"the {self.role}'s result")
            return real_array(f"the {self.role}'s result", result)
        except ValueError as error:
            raise ModelError(str(error)) from error

    def point_values(self, result: Any, point: np.ndarray) -> np.ndarray:
        """Convert the result of a per-point function at a `point` (d,) to values (k,)."""
        values = self._as_floats(result)
        if values.size != self.width:
            values = self._padded(values.ravel())
        if values.size != self.width:
            problem = (
                f" the model must return {plural(self.width, 'number')} for one point, but it "
                f"returned shape {np.shape(result)}."
            )
            advice = Message(" For several outputs, declare them with ", Option("outputs"), ".")
            error = ModelError(
                Message("with ", _PER_POINT, problem, "" if self.outputs else advice)
            )
            error.point = np.array(point)
            raise error
        return values.ravel()

    def _run_point_by_point(self, x: np.ndarray, seconds: float) -> Outcome:
        """Call a per-point function on each row of a row-major `x` (n, d), for up to `seconds`."""
        outcome = Outcome(np.full((len(x), self.width), np.nan), 0)
        # Attribute lookups in the loop would slow a cheap model, so these are local variables.
        func = self.func
        clock = time.monotonic
        values = outcome.values
        column = values[:, 0]
        one_output = self.outputs is None and not self.failure_values
        row = 0
        began = clock()
        deadline = began + seconds
        try:
            for point in x:
                try:
                    result = func(point)
                except RunNotMade:
                    raise
                except Exception as error:
                    if isinstance(error, NumbaError) and is_jitted(func):
                        raise compilation_error(error) from error
                    if outcome.error is None:
                        outcome.error, outcome.error_row = error, row
                    failed = True
                else:
                    if one_output and isinstance(result, float):
                        column[row] = result
                        failed = not math.isfinite(result)
                    else:
                        values[row] = self.point_values(result, point)
                        failed = not np.isfinite(values[row]).all()
                row += 1
                if failed and not self.drop_failures:
                    deadline = began + _COUNT_FAILURES_SECONDS
                if clock() > deadline:
                    break
        except BaseException as interruption:
            outcome.interruption = interruption
        outcome.tried = row
        return outcome

    def _call(self, x: np.ndarray) -> np.ndarray | Exception:
        """Call a vectorized function on `x` (n, d). Return its values (n, k), or its exception."""
        n = len(x)
        try:
            result = self.func(np.ascontiguousarray(x) if self.row_major else x)
        except Exception as error:
            return error
        values = self._as_floats(result)
        if values.shape == (n, self.width) or (values.shape == (n,) and self.width == 1):
            return values.reshape(n, self.width)
        expected = f"({n}, {self.width})" if self.outputs else f"({n},)"
        hint = PER_POINT_HINT
        if values.ndim == 2 and len(values) == n:
            hint = Message(" Declare its outputs with ", Option("outputs"), ".")
            hint = Message() if self.outputs else hint
        problem = (
            f"the {self.role} was given {n:,} points as an array {x.shape} and must return shape "
            f"{expected}, but it returned {values.shape}."
        )
        raise ModelError(Message(problem, hint if self.role == "model" else ""))

    def _non_square(self, start: int, stop: int, d: int) -> list[slice]:
        """Split a range of rows so that neither a batch nor its result is a square array.

        In a square array, the shape would not reveal a function that confuses the two axes.
        """
        if stop - start > 1 and stop - start in (d, self.width):
            return [*self._non_square(start, stop - 1, d), slice(stop - 1, stop)]
        return [slice(start, stop)]

    def run_batch(self, make_points: MakePoints) -> Outcome:
        """Run a vectorized function on one batch. The values may be the function's own array."""
        x = make_points()
        n, d = x.shape
        pending = self._non_square(0, n, d)[::-1]  # a stack, with the earliest rows on top
        result = self._call(x if len(pending) == 1 else x[pending[-1]].copy("F"))
        if len(pending) == 1 and isinstance(result, np.ndarray):
            return Outcome(result, n)
        # Compiled code may refuse a column-major array before it runs any point.
        complaint = str(result) if isinstance(result, Exception) and not self.row_major else ""
        if "contiguous" in complaint.lower() or "No matching definition" in complaint:
            return dataclasses.replace(self.with_row_major().run_batch(make_points), row_major=True)

        # Run the remaining rows, and bisect every range that raises, down to single points.
        x = make_points()
        outcome = Outcome(np.full((n, self.width), np.nan), 0)
        deadline = math.inf if self.drop_failures else time.monotonic() + _COUNT_FAILURES_SECONDS
        while True:
            rows = pending.pop()
            if isinstance(result, np.ndarray):
                outcome.values[rows] = result
            elif rows.stop - rows.start > 1:
                outcome.error = outcome.error or result
                middle = (rows.start + rows.stop) // 2
                pending += reversed(self._non_square(middle, rows.stop, d))
                pending += reversed(self._non_square(rows.start, middle, d))
            elif outcome.error_row is None:
                outcome.error, outcome.error_row = result, rows.start
            outcome.tried = pending[-1].start if pending else n
            if not pending or (outcome.error_row is not None and time.monotonic() > deadline):
                return outcome
            try:
                result = self._call(x[pending[-1]].copy("F"))
            except BaseException as interruption:
                outcome.interruption = interruption
                return outcome
