"""Projections of the memory that a worker needs. Arithmetic only.

The figures count the arrays that the engine and its libraries hold at once. Where a peak depends on
the libraries' insides they are measured, and `benchmarks/memory.py` checks them all.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fieldmill.config.record import contents
from fieldmill.config.spec import Spec
from fieldmill.config.value_spec import EMPIRICAL, LOGNORMAL
from fieldmill.estimation import ensemble
from fieldmill.realizing import fields
from fieldmill.realizing.fields import Group
from fieldmill_engine.domains.grid import as_grid
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.weights import PEAK_BYTES_PER_POINT, Recipe
from fieldmill_engine.numerics import nufft, threads
from fieldmill_engine.numerics.arrays import Shape, half_shape
from fieldmill_engine.numerics.memory_budget import MemoryBudget

if TYPE_CHECKING:
    from fieldmill.planning.layout import Layout

_MIB = 2**20

PROCESS_BYTES = 280 * _MIB
"""An interpreter with the usual libraries loaded, while Numba compiles the kernels."""

_MOST_RETAINED = 128 * _MIB  # Of freed arrays, which the allocator keeps for the next.
_BLOCKS_BYTES = 4 * _MIB  # For each field: the buffers of the transform's blocks.
_SAMPLER_BYTES = 48 * _MIB  # The tables that waves are drawn from, as they are made.
_ROW_BYTES = 32  # The counters of a row of modes and of its partner.


@dataclass(frozen=True)
class Footprint:
    """The bytes that it takes to make some fields, their values apart."""

    kept: int = 0
    """For as long as the process has the ensemble: above all, the amplitudes."""
    preparing: int = 0
    """More, while those are computed."""
    working: int = 0
    """More, while a realization is made."""


def together(parts: Iterable[Footprint]) -> Footprint:
    """They are prepared in turn, and work in turn."""
    kept, preparing, working = zip(*(vars(each).values() for each in parts), strict=True)
    return Footprint(sum(kept), max(preparing), max(working))


def worker_bytes(spec: Spec, made: Footprint, layout: "Layout") -> int:
    """The peak of one single-threaded worker."""
    # A partial result waits at each level of the tree, and a merge makes one more.
    partial = ensemble.partial_bytes(spec)
    waiting = partial * ((layout.tasks - 1).bit_length() + 1)
    # The values being made, and those on their way to the store.
    steps = min(-(-min(layout.per_task, layout.size) // layout.step), 2)
    values = steps * len(spec.fields) * layout.in_flight_bytes
    # Pairs are copied out of their draws.
    working = made.working + layout.paired * len(spec.fields) * layout.in_flight_bytes // 2
    updating, finishing = ensemble.scratch_bytes(spec, layout.batch)
    filling = values + max(layout.reading_bytes, layout.writing_bytes + max(working, updating))
    busiest = max(made.preparing, filling + partial // 2, partial * 3 // 2, finishing)
    return process_bytes(spec, made.kept + waiting + busiest)


def realization_bytes(spec: Spec, made: Footprint) -> int:
    """What a process needs more to make one realization."""
    values = math.prod(spec.grid.shape.values()) * np.dtype(spec.output.dtype).itemsize
    return made.kept + max(made.preparing, made.working + len(spec.fields) * values)


def process_bytes(spec: Spec, arrays: int) -> int:
    """The resident size of a worker whose arrays take so many bytes at their peak."""
    return _idle_bytes(spec) + arrays + min(arrays // 2, _MOST_RETAINED)


def room_within(spec: Spec, limit: int) -> int:
    """The inverse of `process_bytes`."""
    free = limit - _idle_bytes(spec)
    return max(free * 2 // 3, free - _MOST_RETAINED)


def _idle_bytes(spec: Spec) -> int:
    """With the libraries and kernels of some features, and the copies of the inputs in tasks."""
    every, window = spec.fields.values(), spec.statistics and spec.statistics.window
    from_scipy = any(f.marginal and f.marginal.name not in (LOGNORMAL, EMPIRICAL) for f in every)
    loaded = 40 * bool(from_scipy or window) + 30 * any(f.observations for f in every)
    loaded += 60 * ("://" in (spec.output.store or ""))
    inputs = sum(each.nbytes for arrays in contents(spec).values() for each in arrays.values())
    inputs += spec.grid.points.values.nbytes if spec.grid.points else 0
    return PROCESS_BYTES + loaded * _MIB + 8 * inputs


def footprint(
    spec: Spec,
    names: Group,
    recipe: Recipe,
    mirrored: bool = False,
    tables: MemoryBudget | None = None,
    kriging: MemoryBudget | None = None,
) -> Footprint:
    """Of one group. The ledgers hold what the models' tables and the kriging system claimed."""
    dtype = np.dtype(spec.output.dtype)
    if recipe.waves:
        made = _waves(spec, recipe.waves, dtype)
    elif recipe.form == "stations":  # A real matrix at each frequency.
        size, places = recipe.lattice[0], math.prod(recipe.lattice[1:])
        series = size * places * dtype.itemsize
        made = Footprint(series * (places // 2 + 2), 48 * (places + size) * places, 8 * series)
    elif recipe.form == "evolving":  # Complex modes, their turns and their running values.
        modes = math.prod(recipe.lattice)
        made = Footprint(32 * modes, 40 * modes, (24 + 6 * dtype.itemsize) * modes)
    else:
        made = _lattice(spec, names, recipe, mirrored)
    tables, kriging = tables or MemoryBudget(), kriging or MemoryBudget()
    preparing = max(made.preparing, kriging.peak + made.preparing // 3 * bool(kriging.peak))
    preparing = max(tables.peak - made.kept, tables.kept + preparing - kriging.kept)
    stages = (_stages(spec, name) for name in names)
    return together([Footprint(made.kept + kriging.kept, preparing, made.working), *stages])


def _lattice(spec: Spec, names: Group, recipe: Recipe, mirrored: bool) -> Footprint:
    grid, lattice, count = as_grid(fields.domain_of(spec)), recipe.lattice, len(names)
    itemsize, modes = np.dtype(spec.output.dtype).itemsize, math.prod(grid.mode_shape(lattice))
    mode_bytes, pairs = itemsize * (1 if grid.complex else 2), count * (count + 1) // 2
    # One real field has real amplitudes. The modes wait, cropped, between the two passes.
    amplitudes = int(modes * mode_bytes * (pairs if count > 1 or grid.complex else 0.5))
    buffers = count * mode_bytes * modes * grid.shape[0] // lattice[0]
    blocks = 2 * buffers // min(grid.shape[0], threads.LEAST_ITEMS)  # Two planes for each thread.
    blocks += count * min(_BLOCKS_BYTES, 4 * buffers)
    lines = _line_bytes(lattice, itemsize) + _ROW_BYTES * math.prod(lattice[:-1])

    held = math.prod(weights.held_shape(grid, lattice, mirrored))
    odd = any(m % 2 for m in lattice)
    passes = held * ((48 if odd else 16) if mirrored else 24)
    if count > 1:  # The factor, and the columns that it is eliminated from.
        passes = held * (8 * count**2 + 56)
    if recipe.weights == "integrated":
        passes += (16 if count > 1 else 8) * math.prod(lattice)
    if any(spec.fields[name].marginal for name in names):  # Squares, summed to scale the factor.
        passes += 12 * modes
    # The amplitudes are filled in only once the factor is all that is left of the passes.
    preparing = max(passes - amplitudes, 8 * count**2 * held) - buffers
    preparing += (64 if count > 1 else 32) * min(held, 2**20)  # A model on a block of rows.
    return Footprint(amplitudes + buffers + lines, preparing, blocks)


def _line_bytes(lattice: Shape, itemsize: int) -> int:
    """The tables and scratch of the transforms along each axis, which count where one is long."""
    return sum(m * (36 + 5 * itemsize) * (3 if _needs_chirp(m) else 1) for m in lattice)


def _needs_chirp(size: int) -> bool:
    """Whether its largest prime factor is above its root, so that SciPy pads it to convolve."""
    rest = size
    for factor in range(2, min(math.isqrt(size), 10**4) + 1):
        while rest % factor == 0:
            rest //= factor
    return rest > 1


def _waves(spec: Spec, count: int, dtype: np.dtype[np.generic]) -> Footprint:
    points, ndim = math.prod(spec.grid.shape.values()), fields.domain_of(spec).ndim
    each = 40 + 24 * ndim  # Coordinates and complex sums.
    cells = min(count * points // 36, 2**22) * bool(spec.grid.points)  # If a transform is cheaper.
    fine = cells * (24 if ndim == 1 else 8)
    if nufft.available() and not spec.grid.points:
        each = 32
        cells = math.prod([*spec.grid.shape.values()][-3:])
        fine = int(16 * cells * nufft.upsampling(nufft.accuracy_for(dtype)) ** min(ndim, 3))
    return Footprint(0, _SAMPLER_BYTES, each * points + fine + 320 * count)


def _stages(spec: Spec, name: str) -> Footprint:
    """Of what follows the crop."""
    field, shape = spec.fields[name], spec.grid.shape
    law = 40 * _MIB * bool(field.marginal)  # The quadrature of a correlation map.
    if not (trend := field.trend):
        return Footprint(preparing=law)
    axes = {*trend.slopes, *(trend.file.arrays if trend.file else ())}
    size = 8 * math.prod(n for axis, n in shape.items() if axis in axes or spec.grid.points)
    return Footprint(size, law, size * (3 if trend.file else 1))


def certificate_bytes(lattices: Sequence[tuple[int, Shape]], dtype: str) -> int:
    """A bound for certifying groups of so many fields in turn, whatever their symmetry."""
    kind, peaks = np.dtype(dtype), []
    for count, lattice in lattices:
        points = 2 * math.prod(half_shape(lattice)) * (2 if kind.kind == "c" else 1)
        each = PEAK_BYTES_PER_POINT + (4 * count * (count + 1) + 24 if count > 1 else 0)
        peaks.append(each * points + _line_bytes(lattice, 8))
    return max(peaks)
