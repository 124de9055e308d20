"""The arrays that a lattice's weights and transforms hold at once.

Where a peak depends on the libraries' insides it is measured. `benchmarks/memory.py` checks them.
"""

import math

from fieldmill_engine.covariance import folding
from fieldmill_engine.domains.grid import as_grid
from fieldmill_engine.methods.base import Outline, Recipe
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Shape, half_shape
from fieldmill_engine.numerics.memory_budget import MIB, Footprint

_BLOCKS_BYTES = 4 * MIB  # For each field: the buffers of the transform's blocks.
_ROW_BYTES = 32  # The counters of a row of modes and of its partner.


def footprint(outline: Outline, recipe: Recipe, more: int = 0) -> Footprint:
    """`more` is what a method takes beside the lattice of its weights."""
    grid, lattice, count = as_grid(outline.domain), recipe.lattice, outline.fields
    mirrored = outline.mirrored
    itemsize, modes = outline.dtype.itemsize, math.prod(grid.mode_shape(lattice))
    mode_bytes, pairs = itemsize * (1 if grid.complex else 2), count * (count + 1) // 2
    # The modes wait, cropped, between the two passes.
    real = count == 1 or mirrored or outline.by_blocks
    amplitudes = modes * mode_bytes * (pairs if real else count**2) // 2
    buffers = count * mode_bytes * modes * grid.shape[0] // lattice[0]
    blocks = 2 * buffers // min(grid.shape[0], threads.LEAST_ITEMS)  # Two planes for each thread.
    blocks += count * min(_BLOCKS_BYTES, 4 * buffers)
    lines = _line_bytes(lattice, itemsize) + _ROW_BYTES * math.prod(lattice[:-1])

    if outline.by_blocks:
        return Footprint(amplitudes + buffers + lines, _BLOCKS_BYTES * pairs, blocks)

    held = math.prod(folding.held_shape(grid, lattice, mirrored))
    factor = held * pairs * (8 if real else 16)
    odd = any(m % 2 for m in lattice)
    passes = held * ((48 if odd else 16) if mirrored else 24)
    if count > 1:  # The matrices, as they turn complex, and the weights of one entry.
        passes = max(passes, 24 * held) + factor * (2 if real else 3) // 2
    passes += more
    if outline.standardized:  # Squares, summed to scale the factor.
        passes += 12 * modes
    # The amplitudes are filled in only once the factor is all that is left of the passes.
    preparing = max(passes - amplitudes, factor) - buffers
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


def certificate_bytes(count: int, lattice: Shape, complex: bool, laws: bool = False) -> int:
    """A bound for certifying so many fields, whatever their symmetry."""
    points = 2 * math.prod(half_shape(lattice)) * (2 if complex else 1)
    each = max(32 + (4 * count * (count + 1) + 24) * (count > 1), (32 + 8 * count**2) * laws)
    return each * points + _line_bytes(lattice, 8)
