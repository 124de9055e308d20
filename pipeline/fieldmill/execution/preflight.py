"""Checks of a cluster that the run did not start here: its software, memory and view of the store.

The workers that are there are checked before anything is written, and later ones by each task.
"""

import asyncio
import hashlib
import sys
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from distributed import get_worker

import fieldmill
import fieldmill_engine
from fieldmill.errors import ConfigError, RunError, reason
from fieldmill.execution import cluster
from fieldmill.execution.cluster.worker_pool import WorkerPool, require_python
from fieldmill.storage import StoragePath
from fieldmill.storage.base import LEASE
from fieldmill.wording import format_bytes

T = TypeVar("T")

_NUMERICAL = ("numpy", "scipy", "numba")
_CACHE_SECONDS = 2  # A network file system may not show a new file at once.


@dataclass(frozen=True)
class Needs:
    """What a run needs of each worker."""

    release: str
    memory: int
    place: StoragePath | None
    """Where it writes, with the lease, by which a worker knows that it sees this run's store."""

    def unmet(self, worker: Any) -> str | None:
        if release() != self.release:
            return _other_release(release(), self.release)
        room = cluster.thread_memory(worker.memory_manager.memory_limit, worker.state.nthreads)
        if room is not None and room < self.memory:
            return (
                f"has {format_bytes(room)} of memory for a task, and the plan needs "
                f"{format_bytes(self.memory)}. Start workers with more memory or fewer threads"
            )
        deadline = time.monotonic() + _CACHE_SECONDS
        while self.place and self.place.lease and not self.place.lease.is_held():
            if time.monotonic() > deadline:
                return (
                    f"does not see this run's store at {self.place}. Put the store on a file "
                    "system that every worker shares, or in an object store"
                )
            time.sleep(0.2)
        return None

    def guard(self, task: Callable[..., T], *arguments: Any) -> T:
        worker = get_worker()
        if problem := self.unmet(worker):
            raise RunError(f"the worker {worker.address} {problem}")
        return task(*arguments)


def check(pool: WorkerPool, place: StoragePath | None, memory: int) -> Needs:
    """Raises `ConfigError` if a worker is unfit."""
    needs = Needs(release(), memory, place)
    _require_python(pool)
    _require_release(pool)
    for address, problem in _ask(pool, _examine, needs).items():
        if problem:
            raise ConfigError(f"the worker {address} {problem}.")
    return needs


@cache
def release() -> str:
    """The version, and a digest of the source: installs from two commits share a version."""
    digest = hashlib.sha256()
    for package in (fieldmill, fieldmill_engine):
        files = Path(package.__path__[0]).rglob("*.py")
        for text in sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in files):
            digest.update(text)
    return f"{fieldmill.__version__} (source {digest.hexdigest()[:8]})"


def libraries() -> dict[str, str]:
    return {name: version(name) for name in _NUMERICAL}


def _require_python(pool: WorkerPool) -> None:
    scheduler: Any = pool.client.scheduler
    answers = pool.wait(lambda: scheduler.broadcast(msg={"op": "versions"}, on_error="ignore"))
    for address, versions in answers.items():
        require_python(f"the worker {address}", versions)


def _require_release(pool: WorkerPool) -> None:
    def installed() -> tuple[str, dict[str, str]]:
        """Nested, so that it is sent whole, and runs where fieldmill is missing."""
        try:
            from fieldmill.execution.preflight import libraries, release
        except ImportError as error:
            return f"missing or broken ({error})", {}
        return release(), libraries()

    async def aside() -> tuple[str, dict[str, str]]:
        return await asyncio.to_thread(installed)  # The imports would hold up the heartbeats.

    workers = {f"the worker {name}": each for name, each in _ask(pool, aside).items()}
    # The scheduler unpickles tasks too.
    for who, (found, _) in (
        workers | {"the scheduler": pool.client.run_on_scheduler(aside)}
    ).items():
        if found != release():
            raise ConfigError(f"{who} {_other_release(found, release())}.")
    ours = libraries().items()
    if others := {" ".join(each) for _, found in workers.values() for each in found.items() - ours}:
        print(
            f"warning: some workers run {', '.join(sorted(others))}, unlike this process. "
            "Results may differ in their rounding.",
            file=sys.stderr,
        )


def _other_release(found: str, wanted: str) -> str:
    return f"has fieldmill {found}, and the run {wanted}. Install the same everywhere, and restart"


async def _examine(needs: Needs, dask_worker: Any) -> str | None:
    def examine() -> str | None:
        try:
            if problem := needs.unmet(dask_worker):
                return problem
            if needs.place:
                (trial := needs.place / f"{LEASE}.{uuid.uuid4().hex}").write(b"")
                trial.delete()
        except OSError as error:
            return f"cannot use the store: {reason(error)}. Check its permissions and credentials"
        return None

    return await asyncio.to_thread(examine)  # The worker's loop must go on with its heartbeats.


def _ask(pool: WorkerPool, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Each worker's answer, less those of workers that have just left."""
    answers = pool.wait(lambda: pool.client.run(function, *arguments, on_error="return"))
    for address, answer in answers.items():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise ConfigError(f"the worker {address} cannot run fieldmill: {answer!r}.")
    return {address: each for address, each in answers.items() if not isinstance(each, Exception)}
