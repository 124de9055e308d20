"""Ensembles as xarray Datasets: made on demand, or opened from a store."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from fieldmill import machine, storage
from fieldmill.building import covariances, simulations
from fieldmill.config import loading
from fieldmill.config.record import contents, fingerprint
from fieldmill.errors import ConfigError, StoreError
from fieldmill.estimation import labels
from fieldmill.planning import planner
from fieldmill.planning.job import Job
from fieldmill.store import state
from fieldmill_engine.numerics.arrays import Array

_INLINE_BYTES = 2**15


class _Carried:
    """Keeps Dask from taking a job apart."""

    def __init__(self, job: Job) -> None:
        self.job = job


def generate(spec: loading.Source) -> xr.Dataset:
    """A lazy Dataset with no store behind it. Its values are those that `run` would store."""
    loaded = loading.load(spec)
    with loading.naming(spec):
        job = planner.schedule_of(loaded).job
    size, shape = job.spec.ensemble.size, job.spec.grid.shape.values()
    # xarray holds the coordinate in memory, and Dask a few objects for each chunk.
    if 16 * size + 1000 * size // job.chunks["realization"] > machine.available_memory():
        raise ConfigError(f"ensemble.size = {size}: too many to index in memory. Reduce it.")
    numbers = da.arange(size, chunks=job.chunks["realization"])
    arrays: dict[str, da.Array] = {}
    carried: Any = _Carried(job)
    if _input_bytes(job) > _INLINE_BYTES:  # As a task of its own, it goes to each worker once.
        key = f"inputs-{tokenize(fingerprint(job.spec), job.records)}"
        carried = dask.delayed(carried, name=key, traverse=False)
    for names in covariances.groups(job.spec):
        stacked = da.map_blocks(
            partial(_block, names),
            numbers,
            carried,
            name=f"realize-{tokenize(fingerprint(job.spec), names, numbers.name)}",
            new_axis=range(1, len(shape) + 2),
            chunks=(*numbers.chunks, len(names), *shape),
            meta=np.empty((0,) * (len(shape) + 2), job.spec.output.dtype),
        )
        arrays |= {name: stacked[:, index] for index, name in enumerate(names)}
    return labelled(job, arrays, range(size))


def labelled(job: Job, arrays: Mapping[str, Any], numbers: range) -> xr.Dataset:
    """The fields of some realizations, as they would be opened from a store."""
    variables = {
        name: (label.dims, arrays[name], label.attrs)
        for name, label in labels.field_labels(job.spec, job.records).items()
    }
    coordinates = labels.grid_coordinates(job.spec)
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


def _block(names: covariances.Group, numbers: Array, carried: "_Carried") -> Array:
    job = carried.job
    realizer = simulations.cached_realizers(job.spec, job.recipes)[names]
    made = realizer.realize(range(int(numbers[0]), int(numbers[-1]) + 1))
    return np.stack([*made.values()], axis=1) if len(names) > 1 else made[names[0]][:, None]
