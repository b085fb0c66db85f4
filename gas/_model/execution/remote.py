"""What goes to a worker, and what comes back."""

import contextlib
import os
import pickle
import time
import traceback
from typing import Any

import numpy as np

from gas._model.execution.calls import Caller, Outcome


class Task:
    """Some points (n, d) to run in calls of `step` rows, for about `seconds` at most.

    It is no dataclass, since Dask would take one apart.
    """

    __name__ = "gas"  # what Dask's dashboard shows

    def __init__(self, caller: Caller, x: np.ndarray, step: int, seconds: float) -> None:
        self.caller, self.x, self.step, self.seconds = caller, x, step, seconds
        # An executor that merges equal calls must still repeat those of a stochastic model.
        self.nonce = os.urandom(16)

    def __call__(self) -> "Reply":
        began = time.perf_counter()
        outcome = self.caller.run(self.x, self.step, self.seconds)
        return Reply(outcome, time.perf_counter() - began)


class Reply:
    """A task's outcome and how long it took. It pickles even if the model's exception does not."""

    def __init__(self, outcome: Outcome, seconds: float) -> None:
        self.outcome, self.seconds = outcome, seconds

    def __getstate__(self) -> dict[str, Any]:
        errors = {name: _packed(getattr(self.outcome, name)) for name in ("error", "stopped")}
        return vars(self.outcome) | errors | {"seconds": self.seconds}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.seconds = state.pop("seconds")
        state |= {name: _unpacked(*state[name]) for name in ("error", "stopped") if state[name]}
        self.outcome = Outcome(**state)


class WorkerError(Exception):
    """Stands in for an exception that could not be brought back from a worker."""

    def __repr__(self) -> str:
        return str(self)


def _packed(error: BaseException | None) -> tuple[bytes, str, str] | None:
    if error is None:
        return None
    pickled = b""
    with contextlib.suppress(Exception):
        pickled = pickle.dumps(error)
    return pickled, repr(error), "".join(traceback.format_exception(error))


def _unpacked(pickled: bytes, text: str, trace: str) -> BaseException:
    error: BaseException = WorkerError(text)
    with contextlib.suppress(Exception):
        # A class with its own __init__ may fail to unpickle, or come back with another message.
        if repr(copy := pickle.loads(pickled)) == text:
            error = copy
    error.add_note(f"On the worker:\n{trace.rstrip()}")
    return error
