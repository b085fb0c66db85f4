"""The task that is sent to a worker, and the reply that comes back.

Both may be pickled. An exception from the model travels as a pickle together with its text and
traceback, so that it can be reported even if it cannot be rebuilt.
"""

import contextlib
import dataclasses
import os
import pickle
import time
import traceback
from typing import Any

import numpy as np

from gas._model.execution.calls import Caller, Outcome


class Task:
    """A call of `Caller.run` with these arguments, to be made on a worker.

    This is not a dataclass, because Dask would take a dataclass apart into its fields.
    """

    __name__ = "gas"  # what Dask's dashboard shows

    def __init__(self, caller: Caller, x: np.ndarray, call_size: int, seconds: float) -> None:
        self.caller = caller
        self.x = x
        self.call_size = call_size
        self.seconds = seconds
        # Makes every task unique: an executor must not merge equal calls of a stochastic model.
        self.nonce = os.urandom(16)

    def __call__(self) -> "Reply":
        began = time.perf_counter()
        outcome = self.caller.run(self.x, self.call_size, self.seconds)
        return Reply(**vars(outcome), seconds=time.perf_counter() - began)


@dataclasses.dataclass
class Reply(Outcome):
    """A task's outcome and duration. It pickles even if the model's exception does not."""

    seconds: float = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {name: _pack(getattr(self, name)) for name in ("error", "interruption")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        errors = {name: _unpack(*state[name]) for name in ("error", "interruption") if state[name]}
        vars(self).update(state | errors)


class WorkerError(Exception):
    """Replaces an exception that could not be brought back from a worker, and has its repr."""

    def __repr__(self) -> str:
        return str(self)


def _pack(error: BaseException | None) -> tuple[list[bytes], str, str] | None:
    """Return pickles of an exception and of its parts, if it has any, its repr and traceback."""
    if error is None:
        return None
    import cloudpickle

    pickles = []
    # cloudpickle comes last, because loading a class that it sent overwrites the class's methods.
    for dumps in (pickle.dumps, cloudpickle.dumps):
        for form in (error, (type(error), error.args, vars(error))):
            with contextlib.suppress(Exception):
                pickles.append(dumps(form))
    return pickles, repr(error), "".join(traceback.format_exception(error))


def _from_parts(kind: type[BaseException], args: Any, attributes: dict[str, Any]) -> BaseException:
    """Rebuild an exception without its ``__init__``, which may not take the exception's `args`."""
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def _unpack(pickles: list[bytes], text: str, trace: str) -> BaseException:
    """Rebuild a packed exception, or a `WorkerError` in its place, with its traceback as a note."""
    error: BaseException = WorkerError(text)
    for pickled in pickles:
        with contextlib.suppress(Exception):
            form = pickle.loads(pickled)
            if repr(copy := _from_parts(*form) if isinstance(form, tuple) else form) == text:
                error = copy
                break
    error.add_note(f"On the worker:\n{trace.rstrip()}")
    return error
