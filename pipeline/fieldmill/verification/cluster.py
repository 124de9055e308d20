"""Checking a store on a cluster's workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from distributed import Client

from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.errors import ConfigError, RunError, StoreError
from fieldmill.execution import preflight, session
from fieldmill.execution.cluster_tasks import OnCluster
from fieldmill.execution.tasks import Tasks
from fieldmill.storage import StoragePath
from fieldmill.store.state import ROOT


@contextmanager
def workers(
    place: StoragePath,
    table: ClusterSpec,
    client: Client | None,
    progress: bool,
    start: session.Start | None = None,
) -> Iterator[Tasks]:
    with (
        session.joined(table, client, progress, start) as pool,
        session.failures_explained("Check it again.", (ConfigError, StoreError), "the check"),
    ):
        needs = preflight.check(pool, None, 0)
        yield OnCluster(pool, "verify", partial(needs.guard, partial(_seeing, place)))


def _seeing(place: StoragePath, task: Callable[..., Any], *arguments: Any) -> Any:
    """To a worker that does not see the store, every chunk would be missing."""
    if not (place / ROOT).exists():
        raise RunError(
            f"a worker does not see the store at {place}. Put it on a file system that every "
            "worker shares, or in an object store"
        )
    return task(*arguments)
