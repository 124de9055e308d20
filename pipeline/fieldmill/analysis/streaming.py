"""One pass over xarray data, as a Dask tree reduction of Partials."""

import functools
import itertools
import math
import uuid
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import numpy as np
import xarray as xr
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import flatten
from dask.delayed import Delayed

from fieldmill import machine
from fieldmill.analysis.samples import Samples
from fieldmill.errors import ConfigError, StoreError
from fieldmill.estimation import partial, sizes
from fieldmill.estimation.partial import Partial
from fieldmill.estimation.request import Request
from fieldmill.planning.layout import split
from fieldmill.wording import format_bytes
from fieldmill_engine.numerics.arrays import Array

if TYPE_CHECKING:
    from distributed import Client

_BATCH_BYTES = 4 * 2**20  # For one update, so that its temporaries stay small.
_MOST_READ_BYTES = 256 * 2**20
_HELD_BYTES = 128 * 2**20  # Of Dask's chunks, which all wait in memory for their task.
_STREAMED_BYTES = 512 * 2**20  # Read piece by piece: enough to dwarf the cost of a merge.

_Result = TypeVar("_Result")
Start = Callable[[Mapping[str, complex]], Partial]


@dataclass(frozen=True)
class Execution:
    client: "Client | None" = None
    threads: int | None = None
    advance: Callable[[int], None] | None = None
    """Told of each number of realizations done, when they are done in this process."""

    def __post_init__(self) -> None:
        if self.client is not None:
            from fieldmill.execution import cluster  # Slow to import.

            cluster.require_client(self.client)

    def local_threads(self) -> int | None:
        """None if the work goes to a cluster, whose scheduler is a client's method."""
        if hasattr(get_scheduler(scheduler=self.client), "__self__"):
            return None
        return self.threads or dask.config.get("num_workers", None) or machine.available_cores()


@dataclass(frozen=True)
class _Reader:
    """Turns a piece of a variable into realizations in the domain's order and direction."""

    name: str
    order: tuple[int, ...]
    flips: tuple[int, ...]
    single: bool

    def __call__(self, piece: Array | xr.Variable) -> Array:
        try:
            values = np.asarray(piece)
        except ConfigError:  # A mark of no data that the user has not explained.
            raise
        except (ValueError, RuntimeError) as error:  # As Zarr and HDF5 report damage.
            raise StoreError(f"{self.name!r} cannot be read: {error}. Repair the source.") from None
        values = values.transpose(self.order)
        values = np.flip(values[None] if self.single else values, self.flips)
        kept = {"f4": "f4", "c8": "c8"}.get(values.dtype.str[1:])
        return np.ascontiguousarray(values, kept or ("c16" if values.dtype.kind == "c" else "f8"))


def reduce(
    samples: Samples,
    request: Request,
    start: Start,
    finish: Callable[[Partial], _Result],
    execution: Execution,
) -> _Result:
    """`finish` of the merged Partials. `start` makes an empty one from a guess of each mean."""
    variables = {str(name): array.variable for name, array in samples.data.items()}
    points = math.prod(samples.domain.shape)
    row_bytes = points * sum(max(each.dtype.itemsize, 4) for each in variables.values())
    batch = max(_BATCH_BYTES // row_bytes, 1)
    step = _read_length(samples, batch, row_bytes)
    chunked = any(each.chunks for each in variables.values())
    wanted = max((_HELD_BYTES if chunked else _STREAMED_BYTES) // row_bytes, 1 if chunked else 32)
    # Quantiles follow the shape of the tree beyond rounding, so for them it ignores the threads.
    if not (chunked or request.wants("quantiles")) and (threads := execution.local_threads()):
        wanted = max(wanted, -(-samples.count // (4 * threads)))  # More only deepen the tree.
    reads = max(min(wanted, samples.count // 8) // step, 1)
    reads += request.paired and reads * step % 2  # So that no task parts a pair.

    readers = [_reader(samples, name) for name in variables]
    pieces, graph = _pieces(list(variables.values()), samples.dim, step)
    token, serial = uuid.uuid4().hex, itertools.count()

    def task(name: str, function: Callable[..., Any], *inputs: Any) -> tuple[str, int]:
        """The graph is written out, since `delayed` would copy it for each chunk that it takes."""
        key = (f"{name}-{token}", next(serial))
        graph[key] = (function, *inputs)
        return key

    unknown = any(variable.mean is None for variable in request.variables.values())
    guesses = task("guess", functools.partial(_guess, readers), pieces[0]) if unknown else None
    estimate = functools.partial(_estimate, readers, start, batch)
    level = [
        task("estimate", estimate, guesses, pieces[a : a + reads])
        for a in range(0, len(pieces), reads)
    ]
    counts = dict(zip(level, map(len, split(range(samples.count), reads * step)), strict=True))
    while len(level) > 1:
        pairs, odd = zip(level[::2], level[1::2], strict=False), level[len(level) // 2 * 2 :]
        level = [task("merge", partial.merge, *pair) for pair in pairs] + odd
    root = Delayed(task("finish", finish, level[0]), graph)

    need = 3 * sizes.state_bytes(request)
    need += max(sizes.update_bytes(request, batch, reads * step), sizes.result_bytes(request))
    need += 2 * row_bytes * step * (reads if chunked else 1)
    return _compute(root, counts, need, execution)


def _compute(root: Delayed, counts: Mapping[Any, int], need: int, execution: Execution) -> Any:
    threads = execution.local_threads()
    if threads is None:
        return root.compute(scheduler=execution.client)
    room = machine.available_memory()
    if need > room:
        raise ConfigError(
            f"these statistics need {format_bytes(need)} of memory, and "
            f"{format_bytes(room)} is available. Select a smaller region, compute less, "
            "or use a cluster."
        )
    advance = execution.advance

    def done(key: Any, *_: Any) -> None:
        if advance and key in counts:
            advance(counts[key])

    with Callback(posttask=done) if advance else nullcontext():
        return root.compute(num_workers=min(threads, room // need))


def _read_length(samples: Samples, batch: int, row_bytes: int) -> int:
    """Realizations to read at once: whole chunks of the source, if memory allows."""
    if samples.dim is None:
        return 1
    first = samples.first
    stored = first.encoding.get("preferred_chunks", {}).get(samples.dim, 1)
    chunk = max(first.chunksizes[samples.dim]) if first.chunks else stored
    return int(min(max(batch // chunk, 1) * chunk, max(_MOST_READ_BYTES // row_bytes, 1)))


def _reader(samples: Samples, name: str) -> _Reader:
    dims = list(samples.domain.sizes)
    order = samples.data[name].get_axis_num([*filter(None, [samples.dim]), *dims])
    flips = tuple(1 + dims.index(dim) for dim in samples.descending)
    return _Reader(name, order, flips, samples.dim is None)


def _pieces(
    variables: list[xr.Variable], dim: str | None, step: int
) -> tuple[list[list[Any]], dict[Any, Any]]:
    """For each `step` realizations, a piece of each variable; and the graph that makes them.

    A piece is the key of a Dask chunk, or else a slice that is read when its task comes to it.
    """
    chunked = {
        j: each.chunk({name: step if name == dim else -1 for name in each.dims}).data
        for j, each in enumerate(variables)
        if each.chunks
    }
    # Together, so that variables which share work still do.
    arrays = dict(zip(chunked, dask.optimize(*chunked.values()), strict=True))
    columns: list[list[Any]] = []
    graph: dict[Any, Any] = {}
    for j, each in enumerate(variables):
        if j in arrays:
            columns.append(list(flatten(arrays[j].__dask_keys__())))
            graph.update(arrays[j].__dask_graph__())
        elif dim is None:
            columns.append([_Hidden(each)])
        else:
            starts = range(0, each.sizes[dim], step)
            columns.append([_Hidden(each.isel({dim: slice(a, a + step)})) for a in starts])
    return [list(row) for row in zip(*columns, strict=True)], graph


class _Hidden:
    """A variable that Dask does not look into, and that keeps no copy of what it reads."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self._variable[...].values)


def _guess(readers: list[_Reader], pieces: list[Any]) -> dict[str, complex]:
    found = {}
    for read, piece in zip(readers, pieces, strict=True):
        values = read(piece)
        known = values[np.isfinite(values)]
        mean = known.sum(dtype=np.result_type(known, float)) / max(known.size, 1)
        found[read.name] = mean.astype(values.dtype).item()
    return found


def _estimate(
    readers: list[_Reader],
    start: Start,
    batch: int,
    guesses: Mapping[str, complex] | None,
    pieces: list[list[Any]],
) -> Partial:
    state = start(guesses or {})
    for each in pieces:
        values = {read.name: read(piece) for read, piece in zip(readers, each, strict=True)}
        for first in range(0, len(values[readers[0].name]), batch):
            state.update({name: rows[first : first + batch] for name, rows in values.items()})
    state.flush()
    return state
