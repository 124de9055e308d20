"""A store or a config as an `Ensemble`."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fieldmill import storage
from fieldmill.building import facies
from fieldmill.config import loading
from fieldmill.config.record import recorded
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError, StoreError
from fieldmill.estimation import labels
from fieldmill.estimation.labels import Label
from fieldmill.exporting.ensemble import Ensemble, Values
from fieldmill.files.meshes import Mesh
from fieldmill.planning import planner
from fieldmill.planning.layout import Layout
from fieldmill.storage import StoragePath
from fieldmill.storage.arrays import StoredArray
from fieldmill.store import state
from fieldmill_engine.numerics.arrays import Array

Source = loading.Source | StoragePath

_CONFIGS = (".toml", ".yaml", ".yml", ".json")
_MOST_BYTES = 128 * 2**20  # Of one field at a time, where a chunk spans many realizations.


def is_config(source: Source) -> bool:
    if isinstance(source, Spec | Mapping) and not hasattr(source, "data_vars"):  # No Dataset.
        return True
    if not isinstance(source, str | os.PathLike | StoragePath):
        raise ConfigError(
            f"the source is a {type(source).__name__}. Give a store's path or URL, or a config."
        )
    place = storage.resolve(source)
    named_so = place.name.lower().endswith(_CONFIGS)
    if place.local and place.local.is_file() and not named_so:
        raise ConfigError(
            f"{place} is neither a store nor a config. Give a folder that `run` wrote, or a file "
            f"that ends in {', '.join(_CONFIGS)}."
        )
    return bool(place.local and named_so and not place.local.is_dir())


def of_config(spec: Spec) -> Ensemble:
    """The values are those that `run` would store."""
    job = planner.schedule_of(spec).job
    realizers = job.realizers

    def read(names: Sequence[str], numbers: Sequence[int]) -> Values:
        span, made = range(min(numbers), max(numbers) + 1), Values()
        for group in dict.fromkeys(facies.together_with(spec, name) for name in names):
            made |= realizers[group].realize(span)
        return {name: _picked(made[name], numbers) for name in names}

    return Ensemble(
        labels.field_labels(spec, job.records),
        range(spec.ensemble.size),
        spec.grid.shape,
        labels.grid_coordinates(spec) | labels.drawn_coordinates(spec, range(spec.ensemble.size)),
        recorded(spec)["grid"],
        labels.ensemble_attrs(spec),
        read,
        _step(job.layout),
        Mesh.unpacked(points.mesh.arrays) if (points := spec.grid.points) and points.mesh else None,
    )


def of_store(found: state.State) -> Ensemble:
    if not found.stored_fields:
        raise StoreError(f"{found.place} holds statistics and no fields. Export its config.")
    if not found.is_whole():
        raise StoreError(
            f"{found.place} is incomplete: {found.realizations_done():,} of {found.layout.size:,} "
            "realizations are there, or other files are missing. Finish it with `run`, or export "
            "its config."
        )
    arrays = {name: found.stored(name) for name in found.stored_fields}

    def read(names: Sequence[str], numbers: Sequence[int]) -> Values:
        span = slice(min(numbers), max(numbers) + 1)
        return {name: _picked(_intact(arrays[name], span), numbers) for name in names}

    fields = {name: _label(array) for name, array in arrays.items()}
    dims = next(iter(fields.values())).dims[1:]
    names = [*dims, *next(iter(fields.values())).attrs.get("coordinates", "").split()]
    axes = {name: found.stored(name) for name in names if name in found.arrays}
    return Ensemble(
        fields,
        range(found.layout.size),
        dict(zip(dims, found.layout.shape[1:], strict=True)),
        {name: (_label(array), _intact(array, ...)) for name, array in axes.items()},
        found.attrs["config"]["grid"],
        {"config": json.dumps(found.attrs["config"]), "fingerprint": found.attrs["fingerprint"]},
        read,
        _step(found.layout),
        _mesh(found),
    )


def _mesh(found: state.State) -> Mesh | None:
    if not (given := found.attrs["config"]["grid"].get("points", {}).get("mesh")):
        return None
    if not (arrays := found.inputs(given["digest"])):
        raise StoreError(f"{found.place} has lost a part of its mesh. Export its config.")
    return Mesh.unpacked(arrays)


def chosen(whole: Ensemble, realizations: Iterable[int] | slice | None) -> Ensemble:
    if realizations is None:
        return whole
    size, given = len(whole.numbers), realizations
    if isinstance(given, slice):
        given = whole.numbers[given]
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise ConfigError(
            f"realizations = {realizations!r}: must list their numbers, as in [3] or range(3)."
        )
    numbers: dict[int, None] = {}
    for number in given:
        if isinstance(number, bool) or not isinstance(number, int | np.integer):
            raise ConfigError(f"realizations: {number!r} is not a whole number. List numbers.")
        if not 0 <= number < size:
            raise ConfigError(
                f"realizations: there is no number {number}. Choose from 0 to {size - 1}, or raise "
                "ensemble.size."
            )
        if number in numbers:
            raise ConfigError(f"realizations: {number} is given twice. List it once.")
        numbers[int(number)] = None
    if not numbers:
        raise ConfigError("realizations: none is selected. List some, or leave it out for all.")
    return replace(whole, numbers=list(numbers))


def named_files(config: Any, folder: Path) -> Iterator[Path]:
    """The files that a config's tables may name as inputs."""
    if isinstance(config, Mapping | list):
        for each in config.values() if isinstance(config, Mapping) else config:
            yield from named_files(each, folder)
    elif isinstance(config, str) and "\0" not in config:
        yield folder / os.path.expanduser(config)  # noqa: PTH111  (Path's raises for "~name".)


def _step(layout: Layout) -> int:
    return min(layout.chunks[0], max(_MOST_BYTES // (layout.points * layout.itemsize), 1))


def _picked(span: Array, numbers: Sequence[int]) -> Array:
    index = np.subtract(numbers, min(numbers))
    return span if np.array_equal(index, np.arange(len(span))) else span[index]


def _label(array: StoredArray) -> Label:
    node = array.metadata
    return Label(
        tuple(node.get("dimension_names", ())), dict(node["attributes"]), node["data_type"]
    )


def _intact(array: StoredArray, rows: Any) -> Array:
    fix = "Mend it with `fieldmill verify --repair`"
    try:
        values = array[rows]
    except ValueError:
        raise StoreError(f"{array.store / array.name} has a damaged chunk. {fix}.") from None
    except OSError as error:
        raise StoreError(f"{array.store} cannot be read: {error.strerror or error}.") from None
    if np.isnan(values.real.min()):
        raise StoreError(f"{array.store / array.name} has lost values. {fix}.")
    return values
