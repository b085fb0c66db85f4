"""Monitoring a Dask cluster, and shielding its workers from a model that crashes.

Dask blames a worker's death on every task on that worker, and gives up on a worker that keeps
dying. So when failed runs are to be dropped and a worker has died, later tasks run in child
processes of the workers. A crash there identifies its point and leaves the worker alive.
"""

import sys
import threading
import time
from typing import Any

from gas._base.errors import ModelError
from gas._model.execution.calls import LostRun
from gas._model.execution.remote import Reply, Task

_CHECK_SECONDS = 1.0  # between requests to the scheduler
_NO_WORKER_SECONDS = 20.0  # how long a cluster may be empty; enough to restart a dead worker
_IDLE_SECONDS = 5.0  # a child process exits after this long without work
_children = threading.local()  # on a worker: each thread's child process


def client_of(executor: Any) -> Any:
    """Return the Dask client that `executor` is or belongs to, or None for other executors."""
    distributed = sys.modules.get("distributed")
    client = getattr(executor, "_client", executor)
    return client if distributed and isinstance(client, distributed.Client) else None


def killed_worker(error: BaseException) -> bool:
    """Whether Dask gave up on a task because the workers that ran it kept dying."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, distributed.KilledWorker)


def _scheduler_info(client: Any) -> dict[str, Any]:
    try:
        return client.scheduler_info(n_workers=-1)
    except TypeError:  # before 2025 it took no limit, and had none
        return client.scheduler_info()


class Shielded:
    """A task that runs in a child process if any worker is known to have died.

    Dask may retry the task on a restarted worker before the client hears of the death. The task
    detects that case itself: the worker's address differs from its entry in `addresses`, which
    maps names to first addresses. If `addresses` is None, the task always uses a child process.
    """

    __name__ = Task.__name__

    def __init__(self, task: Task, addresses: dict[Any, str] | None) -> None:
        self.task = task
        self.addresses = addresses

    def __call__(self) -> Reply:
        import distributed

        worker = distributed.get_worker()
        name = worker.name
        address = worker.address
        if self.addresses is not None and self.addresses.get(name, address) == address:
            return self.task()
        if not hasattr(_children, "worker"):
            from gas._model.execution.workers import Worker

            _children.worker = Worker(_IDLE_SECONDS)
        _children.worker.prepare()
        try:
            return _children.worker.run(self.task, None)
        except LostRun as lost:
            raise LostRun(f"{lost}, which on a worker itself is Dask's KilledWorker") from None


class Cluster:
    """The size and health of the cluster behind a client."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads = 0
        self._next_check = 0.0
        self._empty_since: float | None = None
        self._addresses: dict[Any, str] = {}  # the first address of each worker, by name
        self.lost_workers = False

    def shielded(self, task: Task) -> Shielded:
        return Shielded(task, None if self.lost_workers else dict(self._addresses))

    def threads(self) -> int:
        """Return how many tasks the cluster can run at once, and notice workers that have died.

        Raises `ModelError` if the cluster is closed, unreachable or without workers for too long.
        """
        client = self._client
        now = time.monotonic()
        if client.status in ("closing", "closed"):
            raise ModelError(
                "the Dask client is closed, or has lost its scheduler; pass a running one"
            )
        if now < self._next_check:
            return self._threads
        try:
            threads = client.nthreads()
            if not threads.keys() <= set(self._addresses.values()) and not self.lost_workers:
                for address, worker in _scheduler_info(client)["workers"].items():
                    self._addresses.setdefault(worker["name"], address)
        except Exception as error:
            raise ModelError(
                f"the Dask scheduler does not answer ({error!r}); pass a client of a running one"
            ) from error
        self._threads = sum(threads.values())
        self._next_check = now + _CHECK_SECONDS
        # An adaptive cluster retires workers on purpose, and may take any time to start new ones.
        adaptive = getattr(getattr(client.cluster, "_adaptive", None), "periodic_callback", None)
        self.lost_workers |= not (adaptive or set(self._addresses.values()) <= threads.keys())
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
