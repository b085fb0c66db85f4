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
        self.caller, self.x, self.call_size, self.seconds = caller, x, call_size, seconds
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


def _pack(error: BaseException | None) -> tuple[bytes, str, str] | None:
    """Return the pickle of an exception (empty if it has none), its repr and its traceback."""
    if error is None:
        return None
    pickled = b""
    with contextlib.suppress(Exception):
        pickled = pickle.dumps(error)
    return pickled, repr(error), "".join(traceback.format_exception(error))


def _unpack(pickled: bytes, text: str, trace: str) -> BaseException:
    """Rebuild a packed exception, or a `WorkerError` in its place, with its traceback as a note."""
    error: BaseException = WorkerError(text)
    with contextlib.suppress(Exception):
        # A class that overrides __init__ may fail to unpickle, or come back with another message.
        if repr(copy := pickle.loads(pickled)) == text:
            error = copy
    error.add_note(f"On the worker:\n{trace.rstrip()}")
    return error
