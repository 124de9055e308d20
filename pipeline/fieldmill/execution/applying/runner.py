"""`apply`: find what is missing, call the function on a cluster, and gather the results."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from distributed import Client

from fieldmill import machine, storage
from fieldmill.config.cluster_spec import ClusterSpec, WorkerRange
from fieldmill.errors import Caution, ConfigError, StoreError
from fieldmill.execution import cluster, preflight, session
from fieldmill.execution.applying import calls, ensembles, identity, results, table
from fieldmill.execution.applying.dispatch import Dispatch
from fieldmill.execution.applying.ensembles import Ensemble
from fieldmill.execution.applying.parts import ERROR, Part
from fieldmill.execution.applying.results import Results
from fieldmill.execution.cluster import WorkerPool, sharing
from fieldmill.execution.cluster_tasks import OnCluster
from fieldmill.progress import reporting
from fieldmill.storage import StoragePath
from fieldmill.store import pointer
from fieldmill.wording import counted
from fieldmill_engine.numerics.arrays import Array

RESUME = "Finished results are kept: run the same command to resume."

Function = Callable[[xr.Dataset], Any]


def apply(
    source: ensembles.Source,
    function: Function,
    *,
    store: storage.Location | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """Call a function on each realization, on a cluster, and return its results.

    A call that raises, or kills its worker, stops no other. Its results are NaN, the coordinate
    `call_error` says why, and there is a warning.

    Args:
        source: A store's path or URL, or a config, whose fields are then never stored.
        function: Takes one realization as a Dataset. Returns a number, which is named `result`,
            xarray data, or a dict of those.
        store: Where to keep the results. The function is then called only for the realizations
            that have none there.
        client: An existing Dask client. Without one, a cluster is started as for `run`.
    """
    cluster.require_client(client)
    found, _ = run(ensembles.of(source), function, store, client, progress=False)
    if failed := failures(found):
        warnings.warn(failed, Caution, stacklevel=2)
    return found


def failures(found: xr.Dataset) -> str | None:
    errors = found[ERROR].values
    if not (numbers := np.flatnonzero(errors != "")).size:
        return None
    return (
        f"the function failed for {len(numbers):,} of {counted(len(errors), 'realization')}, as "
        f"`{ERROR}` records. The first is {numbers[0]}: {errors[numbers[0]]}"
    )


def run(
    ensemble: Ensemble,
    function: Function,
    store: storage.Location | None,
    client: Client | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> tuple[xr.Dataset, int]:
    """The results, and for how many realizations the function was called."""
    _require_sendable(function)
    size = ensemble.layout.size
    chosen = cluster.choose(ensemble.cluster, scheduler, workers, given_client=client is not None)
    about = {"fingerprint": ensemble.fingerprint, "function": identity.name_of(function)}
    wanted = about | {"code": identity.code_of(function), "size": size}
    kept, done = None, np.zeros(size, bool)
    if store is not None:
        kept = Results.at(_destination(store, ensemble))
        kept.require_match(wanted)
        done = kept.gathered(size)
        if done.all() and kept.attrs["status"] == "complete":
            return kept.open(), 0

    with ExitStack() as stack:
        parts: list[Part] = []
        if kept:
            place = stack.enter_context(session.claimed(kept.place, results.is_stray))
            if Results.at(place) != kept:
                raise StoreError(f"another run changed {place} just now. Run the command again.")
            kept = replace(kept, place=place.patient(chosen.patience))
            parts = kept.journal.parts() if kept.document else []
        for part in parts:
            done[part.span.start : part.span.stop] = True
        missing = int((~done).sum())
        pool = stack.enter_context(
            session.joined(_sized(chosen, ensemble, missing), client, progress)
        )
        guard = None
        if client or not chosen.is_local:
            with session.failures_explained("Nothing was written.", but=ConfigError):
                guard = preflight.check(
                    pool, kept.place if kept else None, ensemble.memory_bytes
                ).guard
        advice = RESUME if kept else "With a store, finished results would have been kept."
        with session.failures_explained(advice, but=StoreError):
            kept = kept and kept.begin(wanted)
            task = partial(calls.call, ensemble, function, kept.journal if kept else None)
            title = f"Applying {about['function']} on {counted(pool.workers(), 'worker')}"
            with reporting(title, missing, progress) as advance:
                errors = _call_all(
                    pool, partial(guard, task) if guard else task, done, parts, advance
                )
            if kept:
                return kept.finish(parts, errors, OnCluster(pool, "gather", guard)).open(), missing
    return table.in_memory(size, parts, errors).assign_attrs(about), missing


def _call_all(
    pool: WorkerPool,
    task: Callable[[range], calls.Report],
    done: Array,
    parts: list[Part],
    advance: Callable[[int], None],
) -> dict[int, str]:
    """Adds to `parts`, and returns the errors."""
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).tolist()
    spans, errors = list(map(range, edges[::2], edges[1::2])), dict[int, str]()
    with (
        sharing.shared(pool.client, task) as call,
        closing(Dispatch(pool, call, spans).reports()) as reports,
    ):
        for report in reports:
            parts += report.parts
            errors |= report.errors
            advance(len(report.called))
    return errors


def _require_sendable(function: object) -> None:
    if not callable(function):
        raise ConfigError(f"function = {function!r}: must be a function that takes a Dataset.")
    try:
        cloudpickle.dumps(function)
    except Exception as error:
        raise ConfigError(
            f"the function cannot be sent to the workers: {error}. Open files and connections "
            "inside it."
        ) from None


def _destination(store: storage.Location, ensemble: Ensemble) -> StoragePath:
    place = storage.resolve(store)
    pointer.require_unmanaged(place)
    if isinstance(ensemble, ensembles.Stored) and f"{place}/".startswith(f"{ensemble.place}/"):
        raise StoreError(f"{place} is within the source. Keep the results in a store of their own.")
    return place


def _sized(chosen: ClusterSpec, ensemble: Ensemble, calls: int) -> ClusterSpec:
    if not chosen.is_local or chosen.workers:
        return chosen
    fit = machine.available_memory() // ensemble.memory_bytes
    count = max(min(machine.available_cores(), fit, calls), 1)
    return chosen.model_copy(update={"workers": WorkerRange(min=count, max=count)})
