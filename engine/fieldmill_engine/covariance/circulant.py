"""The eigenvalues of a covariance that is embedded in a circulant matrix: its DFT on a lattice.

On an open axis of period M, lags j and j − M fall on one lattice point. The `seam` says how they
are joined. `blend` keeps the grid's lags exact and fades from one to the other across the padding,
which suits rough and heavy-tailed models. `sum` adds them, which suits smooth models.

The eigenvalues of a field's `own` covariance are the real part of what is returned.
"""

import math
from typing import Literal

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.folding import Symmetry
from fieldmill_engine.covariance.target import Entry
from fieldmill_engine.numerics.arrays import Array, Box, Shape, block_shape, boxes, whole

Seam = Literal["blend", "sum"]

_BLOCK_POINTS = 2**20  # Few enough blocks to cost nothing, and their temporaries are reused.


def eigenvalues(entry: Entry, lattice: Shape, seam: Seam | None, own: bool) -> Array:
    shape = folding.held_shape(entry.grid, lattice, entry.mirrored)
    held = np.empty(shape, float if entry.mirrored else complex)
    for rows in boxes(whole(shape[:-1]), block_shape(shape[:-1], _BLOCK_POINTS // shape[-1])):
        held[rows] = along_rows(entry, lattice, seam, own, rows)
    return along_columns(entry, lattice, own, held)


def along_rows(
    entry: Entry, lattice: Shape, seam: Seam | None, own: bool, rows: Box, fast: bool = False
) -> Array:
    grid, symmetry = entry.grid, Symmetry(own, entry.mirrored)
    windows = [
        folding.nearest(m) if wraps else np.ones(m) if seam == "sum" else _blend(m, n)
        for m, n, wraps in zip(lattice, grid.shape, grid.periodic, strict=True)
    ]
    box = (*rows, slice(0, lattice[-1] // 2 + 1 if entry.mirrored else lattice[-1]))
    values = folding.fold(entry.covariance, grid, lattice, windows, symmetry, box)
    if entry.mirrored:
        return folding.cosine(values.real, lattice, [grid.ndim - 1], fast)
    return (fft.fft if grid.complex else fft.rfft)(values)


def along_columns(
    entry: Entry, lattice: Shape, own: bool, values: Array, fast: bool = False
) -> Array:
    """From columns of what `along_rows` gave, which it may overwrite."""
    if entry.mirrored:
        values = folding.cosine(values, lattice, range(len(lattice) - 1), fast)
    else:
        values = fft.fftn(values, axes=range(len(lattice) - 1), overwrite_x=True)
    values *= (2 if own and not entry.mirrored else 1) / math.prod(lattice)
    return values


def _blend(size: int, points: int) -> Array:
    """A window that is 1 on the grid's lags, and whose two ends add up to 1 between them."""
    gap = size - 2 * (points - 1)
    if gap <= 1:
        return folding.nearest(size)
    return np.r_[np.ones(points), np.cos(np.arange(1, gap) * (math.pi / 2 / gap)) ** 2]
