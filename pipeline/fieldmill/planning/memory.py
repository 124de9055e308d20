"""Projections of the memory that a worker needs. Arithmetic only.

Methods and steps count their own arrays. `benchmarks/memory.py` checks the total.
"""

import math

import numpy as np

from fieldmill.building import simulations
from fieldmill.config.record import contents
from fieldmill.config.spec import Spec
from fieldmill.estimation import ensemble
from fieldmill.planning.layout import Layout
from fieldmill_engine.numerics.memory_budget import MIB, Footprint

PROCESS_BYTES = 280 * MIB
"""An interpreter with the usual libraries loaded, while Numba compiles the kernels."""

_MOST_RETAINED = 128 * MIB  # Of freed arrays, which the allocator keeps for the next.


def worker_bytes(spec: Spec, made: Footprint, layout: Layout) -> int:
    """The peak of one single-threaded worker."""
    # A partial result waits at each level of the tree, and a merge makes one more.
    partial = ensemble.partial_bytes(spec)
    waiting = partial * ((layout.tasks - 1).bit_length() + 1)
    # The values being made, and those on their way to the store.
    steps = min(-(-min(layout.per_task, layout.size) // layout.step), 1 + layout.writes_ahead)
    values = steps * len(spec.fields) * layout.in_flight_bytes
    # Pairs are copied out of their draws.
    working = made.working + layout.paired * len(spec.fields) * layout.in_flight_bytes // 2
    updating, finishing = ensemble.scratch_bytes(spec, layout.batch, layout.per_task)
    writing = layout.writes_ahead * layout.writing_bytes
    filling = values + max(layout.reading_bytes, writing + max(working, updating))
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
    steps = (step for name in spec.fields for step in simulations.chain(spec, name).steps)
    loaded = {library: size for step in steps for library, size in step.libraries.items()}
    if spec.statistics and spec.statistics.window:
        loaded["scipy.stats"] = 40 * MIB
    loaded["object store"] = 60 * MIB * ("://" in (spec.output.store or ""))
    inputs = sum(each.nbytes for arrays in contents(spec).values() for each in arrays.values())
    inputs += spec.grid.points.values.nbytes if spec.grid.points else 0
    return PROCESS_BYTES + sum(loaded.values()) + 8 * inputs
