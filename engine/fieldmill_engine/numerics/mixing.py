"""A lower triangular matrix for each mode, applied to the noise of several fields."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.buffers import aligned
from fieldmill_engine.numerics.jit import kernel

_TILE = 256


class Mixing:
    """The `factor` holds its entries row by row. Its diagonal is real.

    The modes have this `shape`, which may be longer than the entries' on the last axis.
    """

    def __init__(
        self, factor: Mapping[tuple[int, int], Array], shape: Shape, real: np.dtype[Any]
    ) -> None:
        self._complex = any(np.iscomplexobj(each) for (j, k), each in factor.items() if j > k)
        planes = [
            part
            for (j, k), each in factor.items()
            for part in ([each.real, each.imag] if self._complex and j > k else [each.real])
        ]
        # A tile's entries lie together, so that memory is read in one run.
        size, tiles = math.prod(shape), -(-math.prod(shape) // _TILE)
        self._tiles = aligned((tiles, len(planes), _TILE), real)
        flat = np.zeros(tiles * _TILE, real)
        for n, plane in enumerate(planes):
            flat[:size].reshape(shape)[..., : plane.shape[-1]] = plane
            self._tiles[:, n] = flat.reshape(tiles, _TILE)

    def apply(self, modes: Array) -> None:
        """In place, to contiguous modes by field and realization."""
        parts = modes.reshape(*modes.shape[:2], -1).view(self._tiles.dtype)
        _mix(parts, self._tiles, self._complex)


@kernel
def _mix(modes: Any, tiles: Any, imaginary: bool) -> None:
    """Going upward needs no copy of the noise.

    The sums have arrays of their own. A loop that reads one row of an array and writes another
    would fail the compiler's test for overlap, and fall back on its slow form.
    """
    xs, ys = np.empty(_TILE, modes.dtype), np.empty(_TILE, modes.dtype)
    for index in range(modes.shape[1]):
        for tile in range(len(tiles)):  # Numba would not know an iterator's items to be contiguous.
            planes = tiles[tile]
            start, plane = 2 * _TILE * tile, len(planes)
            count = min(_TILE, (modes.shape[2] - start) // 2)
            for j in range(len(modes) - 1, -1, -1):
                out, own = modes[j, index, start:], planes[plane - 1]
                for m in range(count):
                    xs[m], ys[m] = out[2 * m] * own[m], out[2 * m + 1] * own[m]
                plane -= 1 + j * (1 + imaginary)
                for k in range(j):
                    z, a = modes[k, index, start:], planes[plane + k * (1 + imaginary)]
                    if imaginary:
                        b = planes[plane + 2 * k + 1]
                        for m in range(count):
                            xs[m] = xs[m] + a[m] * z[2 * m] - b[m] * z[2 * m + 1]
                            ys[m] = ys[m] + a[m] * z[2 * m + 1] + b[m] * z[2 * m]
                    else:
                        for m in range(count):
                            xs[m] += a[m] * z[2 * m]
                            ys[m] += a[m] * z[2 * m + 1]
                for m in range(count):
                    out[2 * m], out[2 * m + 1] = xs[m], ys[m]
