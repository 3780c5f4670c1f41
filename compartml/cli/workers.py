"""The flags --threads, --scheduler and --wait, which ensemble, sweep and sensitivity share."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from compartml.cli import common
from compartml.errors import ComputationError, InputError

if TYPE_CHECKING:
    from compartml.explore.cluster import Cluster

# A scheduler that is running answers well within this time.
_SECONDS_TO_CONNECT = 10
# The default of --wait: enough for workers that were started along with the command to join.
_SECONDS_TO_WAIT_FOR_WORKERS = 20

worker_options = common.options(
    click.option("--threads", type=int, default=1, show_default=True, help="Batches run at once."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster."),
    click.option(
        "--wait",
        metavar="SECONDS",
        type=click.FloatRange(min=0),
        default=_SECONDS_TO_WAIT_FOR_WORKERS,
        show_default=True,
        help="How long to wait while the scheduler has no workers.",
    ),
)


@contextlib.contextmanager
def connected(address: str | None, wait: float) -> Iterator[Cluster | None]:
    if address is None:
        yield None
        return
    common.note_unused("with --scheduler", "threads")
    try:
        from distributed import Client
    except ImportError:
        hint = 'install it: pip install "compartml[cluster]"'
        raise InputError("--scheduler needs dask.distributed", hint) from None
    from compartml.explore.cluster import Cluster

    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError):
        hint = "give the address that `dask scheduler` prints, such as tcp://host:8786"
        raise ComputationError(f"no scheduler answers at {address}", hint) from None
    # dask would log tracebacks for a lost connection, which the command reports in a sentence.
    logging.disable()
    try:
        with client:
            yield Cluster(client, patience=wait)
    finally:
        logging.disable(logging.NOTSET)
