"""Where the realizations come from: a store, or a config whose fields are never stored."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from fieldmill import storage
from fieldmill.building import simulations
from fieldmill.config import loading
from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.config.record import fingerprint
from fieldmill.errors import ConfigError, RunError, StoreError
from fieldmill.planning import memory, planner
from fieldmill.planning.job import Job
from fieldmill.planning.layout import Layout, split
from fieldmill.storage import StoragePath
from fieldmill.store import datasets, state

Source = loading.Source | storage.Location

_BLOCK_BYTES = 2**22
_CONFIGS = (".toml", ".json", ".yaml", ".yml")


@dataclass(frozen=True)
class Ensemble(ABC):
    layout: Layout
    fingerprint: str
    memory_bytes: int
    """Of a worker, before the function's own."""
    cluster: ClusterSpec | None

    def realizations(self, span: range) -> Iterator[xr.Dataset]:
        for rows in split(span, self._block_length()):
            block = self._block(rows)
            yield from (block.isel(realization=index) for index in range(len(rows)))

    def _block_length(self) -> int:
        return max(_BLOCK_BYTES // (self.layout.points * self.layout.itemsize), 1)

    @abstractmethod
    def _block(self, rows: range) -> xr.Dataset: ...


@dataclass(frozen=True)
class Made(Ensemble):
    job: Job

    def _block(self, rows: range) -> xr.Dataset:
        values: dict[str, Any] = {}
        for realizer in simulations.cached_realizers(self.job.spec, self.job.recipes).values():
            values |= realizer.realize(rows)
        return datasets.labelled(self.job, values, rows)


@dataclass(frozen=True)
class Stored(Ensemble):
    place: StoragePath

    def _block_length(self) -> int:
        return max(super()._block_length(), self.layout.chunks[0])

    def _block(self, rows: range) -> xr.Dataset:
        if not (self.place / state.ROOT).exists():
            raise RunError(
                f"a worker does not see the store at {self.place}. Put it on a file system that "
                "every worker shares, or in an object store"
            )
        advice = "Mend it with `verify --repair`"
        try:
            block = self._opened.isel(realization=slice(rows.start, rows.stop)).load()
        except ValueError as error:
            raise RunError(f"{self.place} is damaged ({error}). {advice}") from None
        after = state.inspect(self.place)
        if not after or after.attrs.get("fingerprint") != self.fingerprint:
            raise RunError(f"another run has replaced {self.place}")
        if any(np.isnan(block[name].values.real.min()) for name in after.stored_fields):
            raise RunError(f"{self.place} has lost chunks. {advice}")
        return block

    @cached_property
    def _opened(self) -> xr.Dataset:
        options: Any = {"chunks": None, "decode_timedelta": False, "zarr_format": 3}
        dataset: xr.Dataset = xr.open_zarr(self.place.zarr(), **options)
        for name in dataset.coords:
            dataset.variables[name].load()
        return dataset


def of(source: Source, settings: Sequence[str] = ()) -> Ensemble:
    if isinstance(source, StoragePath) or (
        isinstance(source, str | os.PathLike) and not _names_a_config(storage.resolve(source))
    ):
        if settings:
            raise ConfigError("--set changes a config, and the source is a store. Leave it out.")
        return _stored(source)
    spec = loading.read(source, settings) if settings else loading.load(source)
    with loading.naming(source):
        job = planner.schedule_of(spec).job
        job.require_memory(or_slabs=False)
    need = memory.process_bytes(spec, memory.realization_bytes(spec, job.footprint))
    return Made(job.layout, fingerprint(spec), need, spec.cluster, job)


def _names_a_config(place: StoragePath) -> bool:
    path = place.local
    return bool(path and not path.is_dir() and (path.is_file() or path.suffix.lower() in _CONFIGS))


def _stored(source: storage.Location) -> Stored:
    found = state.existing(source)
    datasets.require_whole(found)
    if not found.stored_fields:
        raise StoreError(f"{found.place} holds no realizations. Give its config as the source.")
    cut = found.layout
    block = len(found.stored_fields) * cut.chunks[0] * math.prod(cut.shape[1:]) * cut.itemsize
    need = memory.PROCESS_BYTES + 2 * block
    return Stored(cut, found.attrs["fingerprint"], need, None, found.place)
