"""Watching a Dask cluster, and keeping a model that crashes from killing its workers.

Dask counts a worker's death against every task on it, and gives up a worker that keeps dying. So
once one has died, the model is run in a child process of each worker, where a crash is its own.
"""

import sys
import threading
import time
from typing import Any

from gas._base.errors import ModelError
from gas._model.execution.calls import LostRun
from gas._model.execution.remote import Reply, Task
from gas._model.execution.workers import Worker

_CHECK_SECONDS = 1.0
_NO_WORKER_SECONDS = 20.0  # long enough for a nanny to restart one
_IDLE_SECONDS = 5.0  # after which a child process ends
_children = threading.local()  # on a worker: each thread's child process


def client_of(executor: Any) -> Any:
    """The Dask client that `executor` is, or that it came from; else None."""
    distributed = sys.modules.get("distributed")
    client = getattr(executor, "_client", executor)
    return client if distributed and isinstance(client, distributed.Client) else None


def killed_its_worker(error: BaseException) -> bool:
    """Whether Dask gave up on a task because the workers that ran it kept dying."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, distributed.KilledWorker)


def _information(client: Any) -> dict[str, Any]:
    try:
        return client.scheduler_info(n_workers=-1)
    except TypeError:  # before 2025 it took no limit, and had none
        return client.scheduler_info()


class Shielded:
    """A task that runs in a child process if its worker replaces one of those `known`, by name.

    With no `known` workers, it always does.
    """

    __name__ = Task.__name__

    def __init__(self, task: Task, known: dict[Any, str] | None) -> None:
        self.task, self.known = task, known

    def __call__(self) -> Reply:
        import distributed

        worker = distributed.get_worker()
        if self.known is not None and self.known.get(worker.name, worker.address) == worker.address:
            return self.task()
        if not hasattr(_children, "worker"):
            _children.worker = Worker(_IDLE_SECONDS)
        _children.worker.prepare()
        try:
            return _children.worker.run(self.task, None)
        except LostRun as lost:
            raise LostRun(f"{lost}, which on a worker itself is Dask's KilledWorker") from None


class Cluster:
    """The size and health of the cluster behind a client."""

    def __init__(self, client: Any) -> None:
        self._client, self._threads = client, 0
        self._checked = -_CHECK_SECONDS
        self._empty_since: float | None = None
        self._known: dict[Any, str] = {}  # the first address of each worker, by name
        self.has_lost_workers = False

    def shielded(self, task: Task) -> Shielded:
        return Shielded(task, None if self.has_lost_workers else dict(self._known))

    def threads(self) -> int:
        """How many tasks it can run at once. Raises `ModelError` if it will never run one."""
        client, now = self._client, time.monotonic()
        if client.status in ("closing", "closed"):
            raise ModelError(
                "the Dask client is closed, or has lost its scheduler; pass a running one"
            )
        if now < self._checked + _CHECK_SECONDS:
            return self._threads
        try:
            threads = client.nthreads()
            if not threads.keys() <= set(self._known.values()) and not self.has_lost_workers:
                workers = _information(client)["workers"]
                self._known = {one["name"]: at for at, one in workers.items()} | self._known
        except Exception as error:
            raise ModelError(
                f"the Dask scheduler does not answer ({error!r}); pass a client of a running one"
            ) from error
        self._threads, self._checked = sum(threads.values()), now
        # An adaptive cluster starts workers because tasks wait, however long its queue takes.
        adaptive = getattr(getattr(client.cluster, "_adaptive", None), "periodic_callback", None)
        self.has_lost_workers |= not (adaptive or set(self._known.values()) <= threads.keys())
        if self._threads or adaptive:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = now
        elif now > self._empty_since + _NO_WORKER_SECONDS:
            raise ModelError(
                f"the Dask cluster has had no workers for {_NO_WORKER_SECONDS:g} seconds. Start "
                "some or, if they are still queued, call client.wait_for_workers(1) first"
            )
        return self._threads
