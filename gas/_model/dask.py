"""Watching a Dask cluster, whose tasks would wait for ever once it has no workers."""

import sys
import time
from typing import Any

from gas._base.errors import ModelError

_CHECK_SECONDS = 1.0
_NO_WORKER_SECONDS = 20.0  # long enough for a nanny to restart one


def client_of(executor: Any) -> Any:
    """The Dask client that `executor` is, or that it came from; else None."""
    distributed = sys.modules.get("distributed")
    client = getattr(executor, "_client", executor)
    return client if distributed and isinstance(client, distributed.Client) else None


def killed_its_worker(error: BaseException) -> bool:
    """Whether Dask gave up on a task because the workers that ran it kept dying."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, distributed.KilledWorker)


class Cluster:
    """The size and health of the cluster behind a client."""

    def __init__(self, client: Any) -> None:
        self._client, self._threads = client, 0
        self._checked = -_CHECK_SECONDS
        self._empty_since: float | None = None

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
            self._threads, self._checked = sum(client.nthreads().values()), now
        except Exception as error:
            raise ModelError(
                f"the Dask scheduler does not answer ({error!r}); pass a client of a running one"
            ) from error
        # An adaptive cluster starts workers because tasks wait, however long its queue takes.
        adaptive = getattr(getattr(client.cluster, "_adaptive", None), "periodic_callback", None)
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
