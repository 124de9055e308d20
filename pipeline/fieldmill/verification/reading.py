"""Reading every stored object of an array once, in blocks of bounded size."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from fieldmill.planning.layout import split
from fieldmill.storage import StoragePath
from fieldmill_engine.numerics.arrays import Array, Box, shape_of

_BLOCK_BYTES = 2**24
_FEWEST_OBJECTS = 64
_READERS = 4


@dataclass(frozen=True)
class Block:
    """All or part of one object: a chunk, or a shard of several."""

    array: str
    key: str
    whole: Box
    region: Box
    values: Array | None
    fault: str | None = None
    """What is wrong with the object, where there are no values."""

    def damaged(self, fault: str) -> "Block":
        return replace(self, values=None, fault=fault)


@dataclass(frozen=True)
class Piece:
    """What one task reads: a run of whole objects along the first axis, on one tile of the rest."""

    array: str
    rows: range | None
    """None if the array has no axes."""
    tile: Box

    @property
    def values(self) -> int:
        return len(self.rows or [0]) * math.prod(shape_of(self.tile))


def pieces(name: str, array: zarr.Array[Any], wanted: int) -> Iterator[list[Piece]]:
    """Those of each tile: about `wanted` in all, unless they would be very small."""
    if not array.ndim:
        yield [Piece(name, None, ())]
        return
    (outer, *across), steps = array.shards or array.chunks, _steps(array)
    cuts = map(_cuts, map(range, array.shape[1:]), across, steps[1:])
    tiles = list(itertools.product(*cuts))
    most = max(array.nbytes // _BLOCK_BYTES, array.shape[0] // outer // _FEWEST_OBJECTS)
    count = max(min(wanted, most) // max(len(tiles), 1), 1)
    length = max(-(-array.shape[0] // (count * outer)), 1) * outer
    for tile in tiles if array.shape[0] else ():
        yield [Piece(name, rows, tile) for rows in split(range(array.shape[0]), length)]


def blocks(
    place: StoragePath, piece: Piece, array: zarr.Array[Any], finite: bool
) -> Iterator[Block]:
    """If the values should be `finite`, an object that holds any other is damaged."""
    pending: deque[Future[Block]] = deque()
    ahead = _READERS if math.prod(array.chunks) * array.dtype.itemsize <= _BLOCK_BYTES else 0
    with ThreadPoolExecutor(_READERS, thread_name_prefix="fieldmill-verify") as readers:
        for region in _regions(array, piece):
            pending.append(readers.submit(_read, place, piece.array, array, region, finite))
            if len(pending) > ahead:
                yield pending.popleft().result()
        yield from (each.result() for each in pending)


def _regions(array: zarr.Array[Any], piece: Piece) -> Iterable[Box]:
    if piece.rows is None:
        return [()]
    cuts = _cuts(piece.rows, (array.shards or array.chunks)[0], _steps(array)[0])
    return ((rows, *piece.tile) for rows in cuts)


def _steps(array: zarr.Array[Any]) -> list[int]:
    steps = list(array.shards or array.chunks)
    for axis in range(array.ndim):  # A large shard is read some of its chunks at a time.
        excess = math.ceil(math.prod(steps) * array.dtype.itemsize / _BLOCK_BYTES)
        steps[axis] = max(steps[axis] // array.chunks[axis] // excess, 1) * array.chunks[axis]
    return steps


def _cuts(span: range, outer: int, step: int) -> Sequence[slice]:
    return [slice(p.start, p.stop) for whole in split(span, outer) for p in split(whole, step)]


def _read(
    place: StoragePath, name: str, array: zarr.Array[Any], region: Box, finite: bool
) -> Block:
    outer = array.shards or array.chunks
    index = tuple(part.start // n for part, n in zip(region, outer, strict=True))
    sizes = zip(index, outer, array.shape, strict=True)
    whole = tuple(slice(i * n, min((i + 1) * n, size)) for i, n, size in sizes)
    key = f"{name}/{array.metadata.encode_chunk_key(index)}"
    block = Block(name, key, whole, region, None)
    try:
        values = np.asarray(array[region])
    except MemoryError:
        raise
    except OSError:  # A store that cannot be reached is not a damaged one.
        if (place / key).read() != b"":  # S3 refuses any range of an empty object.
            raise
        return block.damaged("is empty")
    except Exception:  # Each codec has its own errors for bytes that it cannot decode.
        return block.damaged("fails its checksum")
    # Zarr reads an absent object as the fill value, which some statistics may rightly hold.
    filled = values == array.fill_value if values.dtype.kind in "iu" else ~np.isfinite(values)
    if filled.any():
        if not (place / key).exists():
            return block.damaged("is missing")
        if finite:
            return block.damaged("holds values that are not finite")
    return replace(block, values=values)
