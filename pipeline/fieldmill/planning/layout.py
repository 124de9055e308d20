"""How an ensemble is cut into chunks and tasks, and what that costs. Arithmetic only.

Nothing here depends on the workers, so neither do the stored bytes.
"""

import math
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.estimation import ensemble
from fieldmill.estimation.labels import Label
from fieldmill_engine.domains.base import WAVENUMBER_NAMES
from fieldmill_engine.numerics.arrays import Shape, block_counts

_CHUNK_BYTES = 4 * 2**20
_LARGEST_CHUNK_BYTES = 16 * 2**20
_MOST_PER_CHUNK = 1024
_BLOSC_BYTES = 2**31 - 2**10
_INDEX_ENTRY_BYTES = 16
_READ_AT_ONCE = 10
_AXIS_OF = {name: axis for axis, name in WAVENUMBER_NAMES.items()}


@dataclass(frozen=True)
class Layout:
    """`shape`, `chunks` and `shards` start with the realization axis."""

    shape: Shape
    chunks: Shape
    itemsize: int
    shards: Shape | None = None
    compression: str = "none"
    paired: bool = False
    """Whether realizations 2j and 2j + 1 must stay together."""

    @property
    def size(self) -> int:
        return self.shape[0]

    @property
    def points(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def object_shape(self) -> Shape:
        """Of what is stored as one file."""
        return self.shards or self.chunks

    @property
    def object_counts(self) -> Shape:
        return block_counts(self.shape, self.object_shape)

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.itemsize

    @property
    def step(self) -> int:
        """Realizations that a task makes at a time: whole objects, and whole pairs."""
        return math.lcm(self.object_shape[0], 2 if self.paired else 1)

    @property
    def batch(self) -> int:
        """Realizations that the estimators take at a time, however long the objects are."""
        fit = min(max(_CHUNK_BYTES // (self.points * self.itemsize), 1), self.step)
        return fit + fit % 2 * self.paired

    @property
    def per_task(self) -> int:
        """Realizations in a task: whole chunks, and enough to dwarf merging their statistics.

        That is a few seconds of work. Shorter tasks deepen the tree, and so raise the peak memory.
        A small ensemble is cut finer, so that it still spreads over several workers. A huge one
        has tasks up to four times as long, so that one scheduler can feed more workers.
        """
        usual = max(32, 2**27 // self.points)
        wanted = min(max(usual, min(2**29 // self.points, self.size // 2**14)), self.size // 16)
        return max(wanted // self.step, 1) * self.step

    @property
    def tasks(self) -> int:
        return -(-self.size // self.per_task)

    def spans(self) -> Iterator[range]:
        return split(range(self.size), self.per_task)

    def statistics(self, spec: Spec) -> Iterator[tuple[str, Label, Shape, Shape]]:
        """The name, label, shape and chunks of each statistic. Maps are cut as the fields are."""
        sizes = {dim: values.size for dim, (_, values) in ensemble.coordinates(spec).items()}
        cuts = dict(zip(spec.grid.shape, self.object_shape[1:], strict=True))
        for name, label in ensemble.arrays(spec).items():
            shape = tuple(sizes[dim] for dim in label.dims)
            axes = enumerate((_AXIS_OF.get(dim, dim) for dim in label.dims), start=1)
            wanted = {0: 1} | {index: cuts[axis] for index, axis in axes if axis in cuts}
            itemsize = np.dtype(label.dtype).itemsize
            yield name, label, shape, choose((1, *shape), itemsize, wanted).chunks[1:]

    def store_bytes(self, spec: Spec) -> int:
        """Before any compression. A chunk at an edge is as large as any other."""
        field = _chunked_bytes(self.shape, self.chunks, self.itemsize)
        if self.shards:
            index = _INDEX_ENTRY_BYTES * math.prod(block_counts(self.shards, self.chunks)) + 4
            field += math.prod(self.object_counts) * index
        statistics = sum(
            _chunked_bytes(shape, chunks, np.dtype(label.dtype).itemsize)
            for _, label, shape, chunks in self.statistics(spec)
        )
        coordinates = 8 * (self.size + 3 * sum(self.shape[1:]))
        return len(stored_fields(spec)) * field + statistics + coordinates

    @property
    def in_flight_bytes(self) -> int:
        """What a task holds of one field's values at a time."""
        return self.step * self.points * self.itemsize

    @property
    def writes_ahead(self) -> int:
        """Steps that may be on their way to the store. A second hides the wait for a small one."""
        return 2 if self.in_flight_bytes <= 2 * _CHUNK_BYTES else 1

    @property
    def writing_bytes(self) -> int:
        """The copies made to write an object. Plain values need one at most, to gather them."""
        edges = any(n % c for n, c in zip(self.shape, self.object_shape, strict=True))
        coded = edges or self.shards or self.compression != "none"
        size = math.prod(self.object_shape) * self.itemsize
        return 5 * size // 2 if coded else size * (self.object_shape[1:] != self.shape[1:])

    @property
    def reading_bytes(self) -> int:
        """The copies that Zarr makes of the objects that it reads at once, when a run resumes."""
        size = math.prod(self.object_shape) * self.itemsize
        return min(2 * _READ_AT_ONCE * size, 2 * self.in_flight_bytes)


def stored_fields(spec: Spec) -> list[str]:
    return list(spec.fields) if ensemble.stores_fields(spec) else []


def split(span: range, step: int) -> Iterator[range]:
    return (range(start, min(start + step, span.stop)) for start in span[::step])


def of(spec: Spec, stored: Layout | None = None) -> Layout:
    """A store is always continued with its own chunks, shards and compression."""
    shape, dims = (spec.ensemble.size, *spec.grid.shape.values()), ["realization", *spec.grid.shape]
    paired, output = bool(spec.ensemble.antithetic), spec.output
    if stored:
        return replace(stored, shape=shape, paired=paired)
    chunks = {dims.index(dim): length for dim, length in output.chunks.items()}
    made = choose(shape, np.dtype(output.dtype).itemsize, chunks)
    if output.shards:
        made = _sharded(made, chunks, {dims.index(dim): n for dim, n in output.shards.items()})
    if output.compression == "blosc" and made.chunk_bytes > _BLOSC_BYTES:
        raise ConfigError(
            "output.compression = 'blosc': takes chunks below 2 GiB. Reduce output.chunks."
        )
    return replace(made, compression=output.compression or "none", paired=paired)


def choose(shape: Shape, itemsize: int, wanted: Mapping[int, int]) -> Layout:
    """Choose the chunk length on each axis that `wanted` does not give by position.

    The ensemble's size plays no part, so an extended store equals one that was built at once.
    """
    chunks = [1, *(min(wanted.get(axis, n), n) for axis, n in enumerate(shape) if axis)]
    realization_bytes = math.prod(shape[1:]) * itemsize
    chunks[0] = wanted.get(0, min(max(_CHUNK_BYTES // realization_bytes, 1), _MOST_PER_CHUNK))
    for axis in range(1, len(shape)):
        if axis not in wanted:
            pieces = -(-math.prod(chunks) * itemsize // _LARGEST_CHUNK_BYTES)
            chunks[axis] = -(-shape[axis] // pieces)
    return Layout(shape, tuple(chunks), itemsize)


def _sharded(plain: Layout, fixed: Container[int], wanted: Mapping[int, int]) -> Layout:
    """Unless told otherwise, a shard is one chunk long and covers the grid.

    A chunk length that is not `fixed` shrinks until it divides the shard's.
    """
    chunks, shards = list(plain.chunks), []
    for axis, (n, chunk) in enumerate(zip(plain.shape, plain.chunks, strict=True)):
        shard = wanted.get(axis, n if axis else chunk)
        if axis and shard >= n:
            shard = -(-n // chunk) * chunk
        elif axis not in fixed:
            chunks[axis] = next(c for c in range(min(chunk, shard), 0, -1) if shard % c == 0)
        shards.append(shard)
    return replace(plain, chunks=tuple(chunks), shards=tuple(shards))


def _chunked_bytes(shape: Shape, chunks: Shape, itemsize: int) -> int:
    return math.prod(block_counts(shape, chunks)) * (math.prod(chunks) * itemsize + 4)
