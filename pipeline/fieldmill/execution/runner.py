"""`run`: check everything, set up the store, fill it on a cluster, and mark it complete."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from distributed import Client

from fieldmill import machine, storage
from fieldmill.building import simulations
from fieldmill.config import loading
from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.config.spec import Spec
from fieldmill.errors import (
    RESUME,
    ConfigError,
    LeaseLost,
    RunError,
    StoreError,
    cause,
)
from fieldmill.execution import cluster, preflight
from fieldmill.execution.cluster import WorkerPool
from fieldmill.execution.workers import ClusterWorkers
from fieldmill.planning import planner
from fieldmill.planning.schedules.base import Schedule
from fieldmill.progress import log
from fieldmill.storage import StoragePath
from fieldmill.store import pointer, state, writing
from fieldmill.store.state import State
from fieldmill.wording import counted, format_bytes

if TYPE_CHECKING:
    import xarray as xr

_OTHER_STORE = "Choose another store, or replace this one with --overwrite (overwrite=True)."


def run(
    spec: loading.Source,
    store: storage.Location | None = None,
    *,
    client: Client | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> "xr.Dataset":
    """Build, resume or extend a store, and return it opened.

    Args:
        spec: A config's path, a dict or a Spec.
        store: A path or URL. By default `output.store`, or else NAME.zarr beside NAME.toml.
        client: An existing Dask client. Without one, the config's `[cluster]` is used, which by
            default is a local cluster that is started and stopped.
        workers: In place of `cluster.workers`. By default, as many as cores and memory allow.
        overwrite: Replace a fieldmill store that is already there. Nothing else is ever replaced.
        progress: Show progress on stderr.
    """
    from fieldmill.store import datasets  # The command line does without xarray.

    cluster.require_client(client)
    loaded = loading.load(spec)
    place = destination(spec, loaded, store)
    with loading.naming(spec):
        build(loaded, place, client=client, workers=workers, overwrite=overwrite, progress=progress)
    return datasets.open(place)


def destination(source: loading.Source, spec: Spec, given: storage.Location | None) -> StoragePath:
    file = loading.file_of(source)
    for location in (given, spec.output.store, file and file.with_suffix(".zarr")):
        if location is not None:
            place = storage.resolve(location)
            pointer.require_unmanaged(place)
            return place
    raise ConfigError("output.store: missing. Add this key, or pass `store`.")


def build(
    spec: Spec,
    place: StoragePath,
    *,
    client: Client | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    start: Callable[[ClusterSpec], AbstractContextManager[Client]] | None = None,
    resume: str = RESUME,
) -> bool:
    """Bring the store at `place` to the spec. Returns whether there was anything to do.

    `start` stands in for `cluster.started`, so that a cluster can outlast the build. `resume`
    ends the message of a failure.
    """
    table = cluster.choose(spec.cluster, scheduler, workers, given_client=client is not None)
    found = state.inspect(place)
    earlier = None if found is None or found.discarded or overwrite else found
    if earlier:
        earlier.require_match(spec, _OTHER_STORE)
        if earlier.fulfils(spec):
            return False
    # What a plan needs depends on where it is stored.
    spec = spec.model_copy(update={"output": spec.output.model_copy(update={"store": str(place)})})
    recorded = (earlier.attrs["certificates"], earlier.layout) if earlier else ()
    schedule = planner.schedule_of(spec, *recorded)
    simulations.require_library(spec)
    writing.require_legal_names(place, schedule.job)
    _require_disk(schedule, place, found)

    # Left to choose its own workers on this machine, a run uses every core.
    cores = machine.available_cores() if not client and table.is_local and not table.workers else 1
    if client is None:
        table = cluster.sized(table, schedule)

    with ExitStack() as stack:
        place = stack.enter_context(_claimed(place, found)).patient(table.patience)
        guard = None
        is_own = client is None and table.is_local
        if client is None:
            waited_for = table.scheduler or "Slurm to start a worker"
            log(f"Waiting for {waited_for}", progress and not is_own)
            client = stack.enter_context((start or cluster.started)(table))
        pool = WorkerPool(client, table.patience)
        if not is_own:
            with _failures_explained("Nothing was written.", but=ConfigError):
                log("Waiting for a worker", progress and not pool.workers())
                pool.wait_for_worker()
                if limit := cluster.worker_memory(client):
                    schedule = planner.fitted(schedule.job, min(limit, table.memory or limit))
                    _require_disk(schedule, place, found)
                guard = preflight.check(client, place, schedule.memory_bytes).guard
        with _failures_explained(resume):
            job, size = schedule.job, spec.ensemble.size
            document = writing.prepare(place, job, found, overwrite=earlier is None)
            verb = "Extending" if earlier and size > earlier.layout.size else "Resuming"
            title = (
                f"{verb if earlier else 'Building'} {place} on {counted(pool.workers(), 'worker')}"
            )
            scratch = place / writing.SCRATCH
            runners = ClusterWorkers(pool, job.layout, scratch, guard, cores, title, progress)
            schedule.fill(runners, partial(writing.open_arrays, place, job), earlier is not None)
            writing.finish(place, document)
    return True


def _require_disk(schedule: Schedule, place: StoragePath, found: State | None) -> None:
    if place.local is None:
        return
    room = machine.free_disk(place.local) + (found.census.size if found else 0)
    spec, layout = schedule.job.spec, schedule.job.layout
    if (need := layout.store_bytes(spec) + schedule.scratch_bytes) > room:
        raise ConfigError(
            f"ensemble.size = {spec.ensemble.size}: the store needs "
            f"{format_bytes(need)}, and the disk at {place} has room for "
            f"{format_bytes(room)}. Reduce ensemble.size or grid.shape, or choose another store."
        )


@contextmanager
def _claimed(place: StoragePath, found: State | None) -> Iterator[StoragePath]:
    """Lock the store, and make sure that it is still as it was `found`."""
    lineage = (place.local, *place.local.parents) if place.local else ()
    created = [folder for folder in lineage if not folder.exists()]
    with ExitStack() as stack:
        for folder in reversed(created):  # A run that wrote nothing leaves no empty folder.
            stack.callback(_remove_if_empty, folder)
        try:
            fenced = stack.enter_context(place.lock(writing.is_stray))
        except OSError as error:
            cause = error.strerror
            raise StoreError(f"cannot create {place}: {cause}. Choose another store.") from None
        if state.inspect(place) != found:
            raise StoreError(f"another run changed {place} just now. Run the command again.")
        yield fenced


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _failures_explained(outcome: str, but: type[Exception] | tuple[()] = ()) -> Iterator[None]:
    try:
        yield
    except LeaseLost:
        raise
    except but:
        raise
    except Exception as error:
        raise RunError(f"the run failed: {cause(error)}. {outcome}") from error
