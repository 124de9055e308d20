"""The Dask cluster of a run: processes on this machine, Slurm jobs, or an existing scheduler."""

from fieldmill.execution.cluster.choice import choose, sized, started
from fieldmill.execution.cluster.existing import connect, require_client
from fieldmill.execution.cluster.processes import local, size_local
from fieldmill.execution.cluster.worker_pool import WorkerPool, thread_memory, worker_memory

__all__ = [
    "WorkerPool",
    "choose",
    "connect",
    "local",
    "require_client",
    "size_local",
    "sized",
    "started",
    "thread_memory",
    "worker_memory",
]
