"""What every command that works on a cluster does first, and says when it fails."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from distributed import Client

from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.errors import ConfigError, LeaseLost, RunError, StoreError, cause
from fieldmill.execution import cluster
from fieldmill.execution.cluster import WorkerPool
from fieldmill.progress import log
from fieldmill.storage import StoragePath
from fieldmill.storage.base import Stray

Start = Callable[[ClusterSpec], AbstractContextManager[Client]]


@contextmanager
def joined(
    table: ClusterSpec, client: Client | None, progress: bool, start: Start | None = None
) -> Iterator[WorkerPool]:
    """The workers of the client, or else of the table's cluster, once there is one.

    `start` stands in for `cluster.started`, so that a cluster can outlast the work.
    """
    with ExitStack() as stack:
        if client is None:
            waited_for = table.scheduler or "Slurm to start a worker"
            log(f"Waiting for {waited_for}", progress and not table.is_local)
            client = stack.enter_context((start or cluster.started)(table))
        with failures_explained("Nothing was written.", but=ConfigError):
            pool = WorkerPool(client, table.patience)
            log("Waiting for a worker", progress and not pool.workers())
            pool.wait_for_worker()
        yield pool


@contextmanager
def claimed(place: StoragePath, stray: Stray | None) -> Iterator[StoragePath]:
    """The place with its lease. A run that wrote nothing leaves no empty folder."""
    lineage = (place.local, *place.local.parents) if place.local else ()
    with ExitStack() as stack:
        for folder in reversed([folder for folder in lineage if not folder.exists()]):
            stack.callback(_remove_if_empty, folder)
        try:
            fenced = stack.enter_context(place.lock(stray))
        except OSError as error:
            why = error.strerror
            raise StoreError(f"cannot create {place}: {why}. Choose another store.") from None
        yield fenced


@contextmanager
def failures_explained(
    outcome: str, but: type[Exception] | tuple[type[Exception], ...] = (), what: str = "the run"
) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, (LeaseLost, but)):
            raise
        raise RunError(f"{what} failed: {cause(error)}. {outcome}") from error


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
