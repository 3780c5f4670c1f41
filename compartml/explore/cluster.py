"""Hands batches of work to a dask.distributed cluster, and says what went wrong with it."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from compartml.errors import CompartmlError, ComputationError, WaitWarning

if TYPE_CHECKING:
    from distributed import Client, Future

# While a result is awaited, the scheduler is asked this often whether it has a worker.
_SECONDS_BETWEEN_CHECKS = 2.0


class Cluster:
    """`patience` is how many seconds to wait while the scheduler has no worker."""

    def __init__(self, client: Client, patience: float = math.inf) -> None:
        self._client, self._patience, self._has_warned = client, patience, False

    def cores(self) -> int:
        with self._explained():
            return sum(self._client.nthreads().values())

    def submit(self, function: Callable[..., object], *arguments: object) -> Pending:
        with self._explained():
            return Pending(self, self._client.submit(function, *arguments, pure=False))

    def result(self, future: Future) -> Any:
        last_had_workers = time.monotonic()
        with self._explained():
            while True:
                with contextlib.suppress(TimeoutError):
                    return future.result(_SECONDS_BETWEEN_CHECKS)
                if self.cores():
                    last_had_workers = time.monotonic()
                else:
                    self._lacks_workers(time.monotonic() - last_had_workers)

    def _lacks_workers(self, seconds: float) -> None:
        cause = "the scheduler has no workers"
        if seconds >= self._patience:
            hint = "start one with `dask worker ADDRESS`, or allow more time with --wait SECONDS"
            raise ComputationError(cause, hint)
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"{cause}; waiting for one to join", WaitWarning, stacklevel=2)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except CompartmlError:
            raise
        except KilledWorker:
            hint = "give the workers more memory, or choose fewer outputs or a larger step"
            raise ComputationError("each worker that took a batch of runs died", hint) from None
        except ImportError as error:
            hint = "install the same version of compartml on the scheduler and on every worker"
            raise ComputationError(f"the cluster cannot run the model: {error}", hint) from None
        except (Exception, asyncio.CancelledError) as error:
            lost = OSError | asyncio.CancelledError | concurrent.futures.CancelledError
            if self._client.status == "running" and not isinstance(error, lost):
                raise
            hint = "check that it is running and can be reached, and start the runs again"
            raise ComputationError("the scheduler was lost before the runs ended", hint) from None


@dataclass(frozen=True)
class Pending:
    """A batch on the cluster. Like a future of a thread pool, it has a `result`."""

    cluster: Cluster
    future: Future

    def result(self) -> Any:
        return self.cluster.result(self.future)
