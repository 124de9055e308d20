"""Ensembles as xarray Datasets: made on demand, or opened from a store."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from fieldmill import machine, storage
from fieldmill.building import covariances, facies, simulations
from fieldmill.config import loading
from fieldmill.config.record import contents, fingerprint
from fieldmill.errors import ConfigError, StoreError
from fieldmill.estimation import labels
from fieldmill.planning import planner
from fieldmill.planning.job import Job
from fieldmill.store import state
from fieldmill_engine.numerics.arrays import Array

_INLINE_BYTES = 2**15


class _Unmade:
    """An array that is made where it is sliced. Cross-correlated fields lie along its second axis.

    Dask hands a selection down to such an array, so one realization costs no whole chunk.
    """

    def __init__(self, job: Job, names: covariances.Group) -> None:
        self._job, self._names = job, names
        stacked = [len(names)] if len(names) > 1 else []
        self.shape = (job.spec.ensemble.size, *stacked, *job.spec.grid.shape.values())
        self.dtype, self.ndim = np.dtype(job.spec.output.dtype), len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        first, rest = key[0], key[1:]
        if isinstance(first, slice):
            numbers = np.arange(*first.indices(self.shape[0]))
        else:
            numbers = np.asarray(first)
        if not numbers.size:
            return np.empty((0, *self.shape[1:]), self.dtype)[:, *rest]
        low, high = int(numbers.min()), int(numbers.max())
        realizer = simulations.cached_realizers(self._job.spec, self._job.recipes)[self._names]
        made = [*realizer.realize(range(low, high + 1)).values()]
        block = np.stack(made, axis=1) if len(made) > 1 else made[0]
        rows = slice(None, None, first.step) if isinstance(first, slice) else numbers - low
        return block[rows, *rest]


def generate(spec: loading.Source) -> xr.Dataset:
    """A lazy Dataset with no store behind it. Its values are those that `run` would store.

    Only the realizations that are selected get made; of cross-correlated fields, their chunks. Each
    `compute` costs Dask a millisecond or two, so `Plan.realize` is faster in a loop.
    """
    loaded = loading.load(spec)
    with loading.naming(spec):
        job = planner.schedule_of(loaded).job
    size = job.spec.ensemble.size
    # xarray holds the coordinate in memory, and Dask a few objects for each chunk.
    if 16 * size + 1000 * size // job.chunks["realization"] > machine.available_memory():
        raise ConfigError(f"ensemble.size = {size}: too many to index in memory. Reduce it.")
    arrays: dict[str, da.Array] = {}
    for names in facies.together(job.spec):
        unmade = _Unmade(job, names)
        chunks = (job.chunks["realization"], *unmade.shape[1:])
        made = da.from_array(
            unmade,
            chunks,
            name=f"realize-{tokenize(fingerprint(job.spec), job.records, names, size, chunks)}",
            meta=np.empty((0,) * len(chunks), job.spec.output.dtype),
            # As a task of its own, a job with large inputs goes to each worker once.
            inline_array=_input_bytes(job) <= _INLINE_BYTES,
        )
        arrays |= {name: made[:, n] if len(names) > 1 else made for n, name in enumerate(names)}
    return labelled(job, arrays, range(size))


def labelled(job: Job, arrays: Mapping[str, Any], numbers: range) -> xr.Dataset:
    """The fields of some realizations, as they would be opened from a store."""
    variables = {
        name: (label.dims, arrays[name], label.attrs)
        for name, label in labels.field_labels(job.spec, job.records).items()
    }
    coordinates = labels.grid_coordinates(job.spec) | labels.drawn_coordinates(job.spec, numbers)
    coordinates["realization"] = (labels.REALIZATION, np.arange(numbers.start, numbers.stop))
    coords = {name: (label.dims, v, label.attrs) for name, (label, v) in coordinates.items()}
    dated = xr.decode_cf(xr.Dataset(coords=coords), decode_timedelta=False)
    dataset = xr.Dataset(variables, dated.coords, labels.ensemble_attrs(job.spec))
    for variable in dataset.data_vars.values():
        variable.attrs.pop("coordinates", None)  # As xarray does on reading a store.
    return dataset


def open(store: storage.Location, *, group: str | None = None) -> xr.Dataset:
    """Open a complete store lazily: its fields, or with `group="stats"` their statistics.

    Raises `StoreError` if the store is missing or incomplete.
    """
    if group not in (None, "stats"):
        raise StoreError(f'a store has no group {group!r}. Its only group is "stats".')
    found = state.existing(store)
    require_whole(found)
    if group and group not in found.nodes:
        raise StoreError(f"{found.place} has no statistics. Ask for some in [statistics], and run.")
    dataset: xr.Dataset = xr.open_zarr(
        found.place.zarr(), group=group, decode_timedelta=False, zarr_format=3
    )
    return dataset


def require_whole(found: state.State) -> None:
    if not found.is_whole():
        raise StoreError(
            f"{found.place} is incomplete: {found.realizations_done():,} of {found.layout.size:,} "
            "realizations are there, or other files are missing. Finish it with `run`."
        )


def _input_bytes(job: Job) -> int:
    points, inputs = job.spec.grid.points, contents(job.spec).values()
    return sum(each.nbytes for one in inputs for each in one.values()) + (
        points.values.nbytes if points else 0
    )
