"""A cluster of processes on this machine, on loopback."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec

import dask
import psutil
from distributed import Client, LocalCluster, utils

from fieldmill import machine
from fieldmill.errors import ConfigError
from fieldmill.execution import launch
from fieldmill.planning.planner import smaller
from fieldmill.planning.schedules.base import Schedule
from fieldmill.wording import format_bytes

_LOOPBACK = "127.0.0.1"
# Workers are sized from the plan's projection. Dask would pause one that is merely near its limit,
# which could stall the run for good. It still ends one that reaches the limit.
NO_PAUSE = {f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")}
# The watchdog does this, by cluster.timeout.
_NO_TIME_TO_LIVE = {"distributed.scheduler.worker-ttl": None}
# An idle worker would wait a second for a task that is queued behind another's.
_PROMPT_STEALING = {"distributed.scheduler.work-stealing-interval": "100ms"}
# These feed a dashboard that is not served, from cores that the workers need.
_NO_PROFILING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}


def size_local(plan: Schedule, workers: int | None) -> int:
    """How many workers to start: as asked, or as many as the cores, memory and tasks allow."""
    memory = machine.available_memory()
    fit = memory // plan.memory_bytes
    if fit < (workers or 1):
        raise ConfigError(
            f"{workers or 1} worker(s) of {format_bytes(plan.memory_bytes)} each do not fit in the "
            f"{format_bytes(memory)} of memory available. "
            + (
                f"Use --workers {fit} or fewer."
                if fit
                else f"Free some. {smaller(plan.job, memory)}"
            )
        )
    return workers or min(machine.available_cores(), fit, plan.tasks)


@contextmanager
def local(workers: int, memory: int | None = None) -> Iterator[Client]:
    """Single-threaded worker processes, reachable from this machine only."""
    with ExitStack() as stack:
        scratch = tempfile.TemporaryDirectory(prefix="fieldmill-", ignore_cleanup_errors=True)
        for context in (
            scratch,
            _main_not_imported(),
            _worker_settings(),
            _lost_messages_ignored(),
        ):
            stack.enter_context(context)
        with launch.interrupts_not_inherited():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                scheduler_port=0,
                # Without an address, the HTTP server would listen on every interface.
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=memory or 0,
                local_directory=scratch.name,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            stack.callback(_kill_workers, cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def _main_not_imported() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, which no task needs.

    multiprocessing leaves alone a main module whose spec is named `__main__`. This lasts as long as
    the cluster, because a worker that dies is spawned anew.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _worker_settings() -> Iterator[None]:
    """Dask passes variables to its workers through `os.environ`, and would leave them there."""
    key = "distributed.nanny.pre-spawn-environ"
    variables = dask.config.get(key) | launch.WORKER_ENVIRONMENT
    unchanged = {name: os.environ.get(name) for name in [*variables, "PYTHONHASHSEED"]}
    if launch.METHOD in os.environ:
        # Dask would import pandas here, for the sake of a fork server that is running already.
        vars(utils)["_forkserver_preload_set"] = True
    settings = {key: variables} | NO_PAUSE | _NO_PROFILING | _NO_TIME_TO_LIVE | _PROMPT_STEALING
    with launch.environment(unchanged), dask.config.set(settings):
        yield


@contextmanager
def _lost_messages_ignored() -> Iterator[None]:
    """Dask logs a traceback for a message to a killed worker, after `silence_logs` has ended."""
    logger = logging.getLogger("distributed.batched")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _kill_workers(cluster: LocalCluster) -> None:
    """They hold nothing of value, and a polite stop would wait for their tasks."""
    for nanny in cluster.workers.values():
        nanny.close_gracefully()  # So that it starts no other.
        with suppress(psutil.Error):
            if pid := nanny.pid:
                psutil.Process(pid).kill()
