"""The DFT of a real array that is even along each axis, from its corner to its corner."""

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.fourier.lines import Lines

_BLOCK_BYTES = 2**17


def along_rows(values: Array, size: int) -> Array:
    """On the last axis. It may overwrite the values."""
    rows, lines = np.ascontiguousarray(values, float).reshape(-1, values.shape[-1]), Lines()
    for start in range(0, len(rows), step := max(_BLOCK_BYTES // rows[0].nbytes, 4)):
        part = rows[start : start + step]
        lines.inverse(part.astype(complex), part, 1, (size,))
    return rows.reshape(values.shape)


def along_columns(values: Array, lattice: Shape) -> Array:
    """On the others, whose sizes the kernel `takes`. It may overwrite the values.

    Two neighbours on the last axis go as one complex number, and each is rounded by the other. So
    blocks of columns have the bits of the whole if they start on an even one.
    """
    width, pairs, lines = values.shape[-1], np.ascontiguousarray(values, float), Lines()
    if width % 2:
        pairs = np.concatenate([pairs, np.zeros_like(pairs[..., :1])], -1)
    for axis, size in enumerate(lattice[:-1]):
        lines.even(pairs.view(complex), axis, size)
    return pairs[..., :width]
