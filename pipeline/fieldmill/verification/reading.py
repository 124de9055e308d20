"""Reading every stored object of an array once, in blocks of bounded size."""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from fieldmill.storage import StoragePath
from fieldmill_engine.numerics.arrays import Array, Box

_BLOCK_BYTES = 2**24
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


def blocks(place: StoragePath, name: str, array: zarr.Array[Any], finite: bool) -> Iterator[Block]:
    """The first axis changes fastest, so all realizations of a tile come before the next tile.

    If the values should be `finite`, an object that holds any other is damaged.
    """
    pending: deque[Future[Block]] = deque()
    ahead = _READERS if math.prod(array.chunks) * array.dtype.itemsize <= _BLOCK_BYTES else 0
    with ThreadPoolExecutor(_READERS, thread_name_prefix="fieldmill-verify") as readers:
        for region in _regions(array):
            pending.append(readers.submit(_read, place, name, array, region, finite))
            if len(pending) > ahead:
                yield pending.popleft().result()
        yield from (each.result() for each in pending)


def _regions(array: zarr.Array[Any]) -> Iterator[Box]:
    outer = array.shards or array.chunks
    steps = list(outer)
    for axis in range(array.ndim):  # A large shard is read some of its chunks at a time.
        excess = math.ceil(math.prod(steps) * array.dtype.itemsize / _BLOCK_BYTES)
        steps[axis] = max(steps[axis] // array.chunks[axis] // excess, 1) * array.chunks[axis]
    cuts = [_cuts(*each) for each in zip(array.shape, outer, steps, strict=True)]
    for tile in itertools.product(*cuts[1:]):
        yield from ((rows, *tile) for rows in cuts[0]) if cuts else [()]


def _cuts(size: int, outer: int, step: int) -> Sequence[slice]:
    ends = ((a, min(a + outer, size)) for a in range(0, size, outer))
    return [slice(a, min(a + step, stop)) for start, stop in ends for a in range(start, stop, step)]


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
