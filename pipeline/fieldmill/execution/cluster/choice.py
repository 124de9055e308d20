"""Which cluster to use: the command's arguments decide, then the config, then the environment."""

import os
from contextlib import AbstractContextManager

from distributed import Client

from fieldmill import machine
from fieldmill.config.cluster_spec import ClusterSpec, WorkerRange
from fieldmill.errors import ConfigError
from fieldmill.execution.cluster import existing, processes, slurm
from fieldmill.planning.schedules.base import Schedule

_OPERATOR_VARIABLE = "DASK_SCHEDULER_ADDRESS"
"""The Dask operator gives it to the runner of a DaskJob."""


def choose(
    given: ClusterSpec | None,
    scheduler: str | None,
    workers: int | None,
    given_client: bool = False,
) -> ClusterSpec:
    """The `[cluster]` table, as the arguments and the environment amend it."""
    table = given or ClusterSpec()
    if workers is not None:
        if given_client or scheduler is not None or table.scheduler:
            raise ConfigError("`workers` sizes a new cluster. Leave it out with an existing one.")
        if not isinstance(workers, int) or workers < 1:
            raise ConfigError(f"workers = {workers!r}: must be a whole number, at least 1.")
        return _with_workers(table, workers)
    if scheduler is not None:
        existing.require_address(scheduler, "--scheduler")
        return table.model_copy(update={"scheduler": scheduler, "slurm": None})
    if table.is_local and (address := os.environ.get(_OPERATOR_VARIABLE)):
        existing.require_address(address, _OPERATOR_VARIABLE)
        return table.model_copy(update={"scheduler": address})
    return table


def sized(table: ClusterSpec, plan: Schedule) -> ClusterSpec:
    """Count the workers of a local cluster."""
    if not table.is_local:
        return table
    asked = table.workers.max if table.workers else None
    return _with_workers(table, processes.size_local(plan, asked))


def started(table: ClusterSpec) -> AbstractContextManager[Client]:
    """A client of the cluster, which is stopped afterwards unless it was already running."""
    if table.scheduler:
        # The operator starts a job's runner and its scheduler together.
        patient = table.timeout or table.scheduler == os.environ.get(_OPERATOR_VARIABLE)
        wait = table.patience if patient else existing.WAIT_SECONDS
        return existing.connect(table.scheduler, table.tls, wait)
    if table.slurm:
        return slurm.jobs(table)
    count = table.workers.max if table.workers else machine.available_cores()
    return processes.local(count, table.memory)


def _with_workers(table: ClusterSpec, count: int) -> ClusterSpec:
    return table.model_copy(update={"workers": WorkerRange(min=count, max=count)})
