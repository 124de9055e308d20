"""Workers as Slurm jobs, through dask-jobqueue, with the scheduler in this process."""

import asyncio
import contextlib
import logging
import math
import re
import shlex
import shutil
import signal
import subprocess
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from distributed import Adaptive, Client, Security

from fieldmill.config.cluster_spec import ClusterSpec, SlurmSpec
from fieldmill.errors import ConfigError, RunError
from fieldmill.execution import launch
from fieldmill.execution.cluster import existing, processes

_QUEUE_SECONDS = 5  # Between looks at the queue, which the whole site shares.
_IDLE_SECONDS = 20  # Before a job that is not needed is given back.
_LIFETIME_SHARE = 0.9
_STAGGER_SHARE = 0.05
# Some time after losing a worker, Dask cancels the job of that name, by then its successor.
_NO_LATE_CANCEL = {"distributed.deploy.lost-worker-timeout": "365d"}


@contextlib.contextmanager
def jobs(table: ClusterSpec) -> Iterator[Client]:
    """Yields once the first worker has joined. Every job is cancelled afterwards."""
    assert table.slurm and table.workers  # noqa: PT018
    cores, logs = table.slurm.cores, Path(table.slurm.logs)
    least, most = (math.ceil(n / cores) for n in (table.workers.min, table.workers.max))
    with (
        dask.config.set(_NO_LATE_CANCEL),
        _cluster(table, table.slurm) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        _require_accepted(cluster.job_script())
        cluster.scale(jobs=max(least, 1))
        _await_first_worker(cluster, table.patience, logs)
        cluster.adapt(
            Adaptive=_Replacing,
            minimum=least * cores,
            maximum=most * cores,
            target_duration="1ms",  # A worker for each task that is ready.
            interval="1s",
            wait_count=_IDLE_SECONDS,
        )
        yield client


class _Replacing(Adaptive):
    """Forgets jobs that have ended, for whatever reason, so that others are submitted."""

    _looked = 0.0

    async def target(self) -> int:
        cluster: Any = self.cluster
        if time.monotonic() - self._looked > _QUEUE_SECONDS:
            self._looked = time.monotonic()
            submitted = {name: job.job_id for name, job in cluster.workers.items()}
            queued = await asyncio.to_thread(_queued, cluster.job_name)
            if queued is not None:
                await cluster.scale_down([n for n, job in submitted.items() if job not in queued])
        cores = max(len(cluster.new_spec.get("group", ())), 1)
        return math.ceil(await super().target() / cores) * cores


def _cluster(table: ClusterSpec, slurm: SlurmSpec) -> Any:
    assert table.memory
    if not shutil.which("sbatch"):
        raise ConfigError(
            "cluster.slurm: there is no sbatch here. Run on a node of the cluster, or remove "
            "this table."
        )
    lifetime = slurm.lifetime or _LIFETIME_SHARE * slurm.walltime_seconds
    stagger = min(_STAGGER_SHARE * lifetime, (slurm.walltime_seconds - lifetime) / 2)
    settings = {
        f"DASK_{key.upper().replace('.', '__')}": v for key, v in processes.NO_PAUSE.items()
    }
    exports = [f"export {name}={v}" for name, v in (launch.WORKER_ENVIRONMENT | settings).items()]
    listening: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    try:
        return _cluster_class()(
            job_name=f"fieldmill-{uuid.uuid4().hex[:8]}",
            queue=_quoted(slurm.queue),
            account=_quoted(slurm.account),
            walltime=slurm.walltime,
            cores=slurm.cores,
            processes=slurm.cores,
            memory=slurm.cores * table.memory,
            job_mem=f"{math.ceil(slurm.cores * table.memory / 2**20)}M",
            job_extra_directives=slurm.directives,
            job_script_prologue=[*exports, *slurm.prologue],
            worker_extra_args=[
                *("--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{stagger:.0f}s"),
                *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
            ],
            interface=slurm.interface,
            scheduler_options=listening,
            # Whoever reaches a scheduler can run code on it, and a cluster's network is shared.
            security=existing.security(table.tls) if table.tls else Security.temporary(),
            shared_temp_directory=_made(slurm.logs),
            log_directory=slurm.logs,
            silence_logs=logging.CRITICAL,
        )
    except ImportError as error:
        raise ConfigError(f"cluster.slurm: {error}. pip install 'fieldmill[slurm]'.") from None
    except (OSError, RuntimeError, ValueError) as error:
        cause = str(error).removeprefix("Cluster failed to start: ").rstrip(".")
        raise ConfigError(f"cluster.slurm: {cause}.") from None


def _quoted(text: str | None) -> str | None:
    """As one argument of an #SBATCH line, where a backslash escapes even within quotes."""
    if text is None or shlex.quote(text) == text:
        return text
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'


def _made(folder: str) -> str:
    if shlex.quote(folder) != folder:  # dask-jobqueue quotes nothing in its scripts.
        raise ValueError(f"set logs to a path without spaces or quotes, unlike {folder}")
    Path(folder).mkdir(parents=True, exist_ok=True)
    return folder


def _cluster_class() -> Any:
    """On import, dask-jobqueue would make Ctrl-C exit with 0, or fail outside the main thread."""
    install, signal.signal = signal.signal, lambda *_: None
    try:
        from dask_jobqueue import SLURMCluster
    finally:
        signal.signal = install
    return SLURMCluster


def _require_accepted(script: str) -> None:
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if trial.returncode:
        said = " ".join(trial.stderr.split()).rstrip(".")
        raise ConfigError(f"cluster.slurm: Slurm refuses the job: {said}. Change this table.")


def _await_first_worker(cluster: Any, patience: float, logs: Path) -> None:
    started = looked = time.monotonic()
    while not cluster.scheduler.workers:
        time.sleep(0.1)
        if time.monotonic() - started > patience:
            raise RunError(
                f"no Slurm job has started a worker in {patience:g} s. See `squeue`, or wait "
                "longer with cluster.timeout."
            )
        if time.monotonic() - looked > _QUEUE_SECONDS:
            looked = time.monotonic()
            if cluster.workers and _queued(cluster.job_name) == set():
                raise RunError(f"the Slurm jobs ended before any worker joined. See {logs}.")


def _queued(job_name: str) -> set[str] | None:
    """The ids of jobs that wait or run. Hidden partitions count. None if Slurm is silent."""
    command = ["squeue", "--all", "--noheader", "--format=%i", f"--name={job_name}"]
    with contextlib.suppress(subprocess.SubprocessError):
        return set(
            subprocess.check_output(
                command, stderr=subprocess.DEVNULL, timeout=60, text=True
            ).split()
        )
    return None
