"""Where the batches of a long computation run: in this thread, in several, or on a cluster."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from compartml.errors import InputError
from compartml.explore.cluster import Cluster

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")


class PendingCall(Protocol):
    def result(self) -> Any:
        """Waits until the call has returned."""


@dataclass(frozen=True)
class Pool:
    """`submit` hands a call to threads or a cluster, which have up to `ahead` calls waiting."""

    submit: Callable[..., PendingCall] | None = None
    ahead: int = 0

    def map(self, function: Callable[..., T], calls: Iterable[tuple[object, ...]]) -> Iterator[T]:
        """The result for each tuple of arguments, in order."""
        pending: deque[PendingCall] = deque()
        for arguments in calls:
            if self.submit is None:
                yield function(*arguments)
                continue
            pending.append(self.submit(function, *arguments))
            if len(pending) > self.ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


THIS_THREAD = Pool()


def require_threads(threads: int) -> None:
    if not isinstance(threads, int) or threads < 1:
        raise InputError(f"threads cannot be {threads}", "give a whole number from 1 up")


@dataclass(frozen=True)
class Workers:
    """A cluster if there is a client, and otherwise threads."""

    threads: int = 1
    client: Client | Cluster | None = None

    @contextlib.contextmanager
    def started(self) -> Iterator[Pool]:
        require_threads(self.threads)
        if self.client is not None:
            cluster = self.client if isinstance(self.client, Cluster) else Cluster(self.client)
            yield Pool(cluster.submit, 2 * max(cluster.cores(), 1))
        elif self.threads == 1:
            yield THIS_THREAD
        else:
            with ThreadPoolExecutor(self.threads) as threads:
                yield Pool(threads.submit, self.threads)
