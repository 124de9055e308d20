"""The groups and arrays of a store, as Zarr documents and the values that need no synthesis."""

import json
import warnings
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.errors import ZarrUserWarning
from zarr.storage import MemoryStore

from fieldmill.config.record import contents
from fieldmill.config.spec import Spec
from fieldmill.estimation import ensemble, labels
from fieldmill.estimation.labels import Label
from fieldmill.planning import layout
from fieldmill.planning.job import Job
from fieldmill_engine.numerics.arrays import Array, Shape

Documents = dict[str, dict[str, Any]]
"""The zarr.json of each group and array, by its path. The root's path is empty."""

_FIXED_CHUNK = 2**20


def documents(job: Job) -> Documents:
    """With consolidated metadata, and no attributes on the root."""
    spec, cut, written = job.spec, job.layout, dict[str, Any]()
    root = zarr.create_group(MemoryStore(written), zarr_format=3)
    field_labels = labels.field_labels(spec, job.records)
    for name in layout.stored_fields(spec):
        _create(root, name, field_labels[name], cut.shape, cut.chunks, cut.shards, cut.compression)
    _create(root, "realization", labels.REALIZATION, (cut.size,), (min(cut.size, _FIXED_CHUNK),))
    if ensemble.arrays(spec):
        root.create_group("stats", attributes={"count": cut.size})
    for name, label, shape, chunks in cut.statistics(spec):
        _create(root, f"stats/{name}", label, shape, chunks)
    for name, (label, values) in fixed(spec).items():
        rows = max(_FIXED_CHUNK * len(values) // max(values.size, 1), 1) if values.ndim else 1
        chunks = tuple(max(n if axis else min(n, rows), 1) for axis, n in enumerate(values.shape))
        _create(root, name, label, values.shape, chunks)

    # Zarr warns the writer of consolidated metadata, and xarray the reader who finds none.
    with warnings.catch_warnings(action="ignore", category=ZarrUserWarning):
        for group in ("stats", None) if ensemble.arrays(spec) else (None,):
            zarr.consolidate_metadata(root.store, path=group)
    made = {key.rpartition("/")[0]: json.loads(text.to_bytes()) for key, text in written.items()}
    for document in made.values():  # Zarr gathers them in whichever order they come.
        if nodes := (document.get("consolidated_metadata") or {}).get("metadata"):
            document["consolidated_metadata"]["metadata"] = dict(sorted(nodes.items()))
    return made


def fixed(spec: Spec) -> labels.Coordinates:
    """The coordinates but `realization`, and the arrays of the inputs, by their path."""
    found = labels.grid_coordinates(spec) | labels.drawn_coordinates(
        spec, range(spec.ensemble.size)
    )
    if ensemble.arrays(spec):
        found |= {f"stats/{name}": each for name, each in ensemble.coordinates(spec).items()}
    inputs: dict[str, Mapping[str, Array]] = contents(spec)
    if points := spec.grid.points:
        inputs[points.digest] = dict(zip(points.names, points.values, strict=True))
    for digest, arrays in inputs.items():
        for name, values in arrays.items():
            key, values = quote(name, safe=""), np.asarray(values)
            dims = tuple(f"{key}_{axis}" for axis in range(values.ndim))
            found[f"inputs/{digest}/{key}"] = (Label(dims, {}, values.dtype.name), values)
    return found


def _create(
    root: zarr.Group,
    name: str,
    label: Label,
    shape: Shape,
    chunks: Shape,
    shards: Shape | None = None,
    compression: str = "none",
) -> None:
    dtype = np.dtype(label.dtype)
    compressors: dict[str, list[Any]] = {
        "none": [],
        "zstd": [ZstdCodec(level=1)],
        "blosc": [BloscCodec(typesize=dtype.itemsize, cname="zstd", clevel=1, shuffle="shuffle")],
    }
    root.create_array(
        name,
        shape=shape,
        chunks=chunks,
        shards=shards,
        dtype=dtype,
        fill_value={"i": -1, "f": np.nan, "c": complex(np.nan, np.nan)}[dtype.kind],
        compressors=[*compressors[compression], Crc32cCodec()],
        dimension_names=label.dims,
        attributes=label.attrs,
    )
