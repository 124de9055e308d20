"""The sum of waves for a real field, in half the products on its last axis."""

from typing import Any

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Box
from fieldmill_engine.numerics.jit import kernel
from fieldmill_engine.numerics.wave_sums import Waves, WaveSum, block_length


class RealWaveSum(WaveSum):
    """About the middle of a block of places, cosines are even and sines odd. So each is summed on
    one side alone. It adds to a contiguous field of either precision, with one rounding.
    """

    def __init__(self, waves: Waves, box: Box, gain: float = 1.0) -> None:
        super().__init__(waves, box, np.dtype(complex))
        q, part = waves.nodes[-1], box[-1]
        self._size = block_length(part.stop - part.start)
        middle = (self._size - 1) / 2
        self._middles = self._phases(np.arange(part.start, part.stop, self._size) + middle, q)
        angles = np.outer(q, np.arange(self._size // 2, self._size) - middle)
        self._tables[-1] = gain * np.stack([np.cos(angles), np.sin(angles)])

    def _add_last(self, values: Array, out: Array) -> None:
        if not out.flags.c_contiguous:
            raise ValueError("the field has gaps")
        rows = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
        parts = np.empty((2, len(rows) * len(self._middles), rows.shape[1]))
        _centre(rows, self._middles, parts)
        _unfold(parts @ self._tables[-1], self._size, out.reshape(len(rows), -1))


@kernel
def _centre(rows: Any, middles: Any, parts: Any) -> None:
    for row in range(len(rows)):
        for block in range(len(middles)):
            at = row * len(middles) + block
            for node in range(rows.shape[1]):
                value = rows[row, node] * middles[block, node]
                parts[0, at, node], parts[1, at, node] = value.real, value.imag


@kernel
def _unfold(sums: Any, size: int, out: Any) -> None:
    """Add even − odd after the middle of each block, and even + odd before it."""
    blocks, half, last = sums.shape[1] // len(out), size // 2, np.uint64(sums.shape[2] - 1)
    for at in range(sums.shape[1]):
        even, odd, start = sums[0, at], sums[1, at], at % blocks * size
        before = out[at // blocks, start : start + half]
        after = out[at // blocks, start + half : start + size]
        for j in range(len(before)):
            before[j] += even[last - np.uint64(j)] + odd[last - np.uint64(j)]
        for j in range(len(after)):
            after[j] += even[j] - odd[j]
