"""`run`: check everything, set up the store, fill it on a cluster, and mark it complete."""

from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

from distributed import Client

from fieldmill import machine, storage
from fieldmill.building import simulations
from fieldmill.config import loading
from fieldmill.config.spec import Spec
from fieldmill.errors import RESUME, ConfigError, StoreError
from fieldmill.execution import cluster, preflight, session
from fieldmill.execution.workers import ClusterWorkers
from fieldmill.planning import planner, stored_recipes
from fieldmill.planning.schedules.base import Schedule
from fieldmill.storage import StoragePath
from fieldmill.store import opening, pointer, state, writing
from fieldmill.store.state import State
from fieldmill.store.sums import Sums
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
    start: session.Start | None = None,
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
            stored_recipes.remind(spec, earlier.attrs["certificates"])
            return False
    # What a plan needs depends on where it is stored.
    spec = spec.model_copy(update={"output": spec.output.model_copy(update={"store": str(place)})})
    records, layout = (earlier.attrs["certificates"], earlier.layout) if earlier else (None, None)
    schedule = planner.schedule_of(spec, records, layout, progress)
    simulations.require_library(spec)
    writing.require_legal_names(place, schedule.job)
    _require_disk(schedule, place, found)

    # Left to choose its own workers on this machine, a run uses every core.
    cores = machine.available_cores() if not client and table.is_local and not table.workers else 1
    if client is None:
        table = cluster.sized(table, schedule)

    with ExitStack() as stack:
        place = stack.enter_context(session.claimed(place, opening.is_stray))
        if state.inspect(place) != found:
            raise StoreError(f"another run changed {place} just now. Run the command again.")
        place, guard = place.patient(table.patience), None
        pool = stack.enter_context(session.joined(table, client, progress, start))
        if client or not table.is_local:
            with session.failures_explained("Nothing was written.", but=ConfigError):
                if limit := cluster.worker_memory(pool.client):
                    schedule = planner.fitted(schedule.job, min(limit, table.memory or limit))
                    _require_disk(schedule, place, found)
                guard = preflight.check(pool, place, schedule.memory_bytes).guard
        with session.failures_explained(resume):
            job, size = schedule.job, spec.ensemble.size
            document = writing.prepare(place, job, found, overwrite=earlier is None)
            verb = "Extending" if earlier and size > earlier.layout.size else "Resuming"
            title = (
                f"{verb if earlier else 'Building'} {place} on {counted(pool.workers(), 'worker')}"
            )
            sums, scratch = Sums.of(place, job), place / writing.SCRATCH
            runners = ClusterWorkers(pool, sums, earlier, scratch, guard, cores, title, progress)
            arrays = partial(opening.open_arrays, place, job)
            schedule.fill(runners, arrays, earlier.reusable if earlier else 0)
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
