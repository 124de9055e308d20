"""The Dask cluster of a run: processes on this machine, Slurm jobs, or an existing scheduler."""

from fieldmill.cluster.choice import choose, sized, started
from fieldmill.cluster.crew import Crew, thread_memory, worker_memory
from fieldmill.cluster.existing import connect, require_client
from fieldmill.cluster.processes import local, size_local

__all__ = [
    "Crew",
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
