"""The power spectrum, averaged over realizations."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import fft

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import Array, half_shape, negated
from fieldmill_engine.numerics.buffers import aligned
from fieldmill_engine.numerics.fourier.lines import Lines, modes_of
from fieldmill_engine.numerics.jit import kernel

_CACHED_MODES = 2**16


@dataclass
class Periodogram:
    """The sum of |DFT|² of the values less `mean`, on the half spectrum if they are real."""

    grid: Grid
    mean: float
    count: int
    power: Array

    @classmethod
    def empty(cls, grid: Grid, mean: float) -> Self:
        return cls(grid, mean, 0, np.zeros(grid.shape if grid.complex else half_shape(grid.shape)))

    def update(self, batch: Array) -> None:
        """Take in realizations stacked along the first axis."""
        if self.grid.ndim == 1 or self.power.size < _CACHED_MODES:
            self.add(self.transform(batch))
            return
        # The first axis goes last, a block at a time, whose power is taken while it is cached.
        lines, size, power = Lines(), len(self.power), self.power.reshape(len(self.power), -1)
        step = max(_CACHED_MODES // size // 8 * 8, 8)
        for values in batch:
            rest = modes_of(self._centred(values), 1).reshape(power.shape)
            block = aligned((size * step,), rest.dtype)
            for start in range(0, power.shape[1], step):
                part = rest[:, start : start + step]
                modes = lines.forward(part, block[: part.size].reshape(part.shape), 0, (size,))
                _add_power(power, start, modes.view(modes.real.dtype)[None])
        self.count += len(batch)

    def transform(self, batch: Array) -> Array:
        return modes_of(self._centred(batch), 1)

    def _centred(self, values: Array) -> Array:
        values = values - self.mean if self.mean else values
        return values + 0j if self.grid.complex and not np.iscomplexobj(values) else values

    def add(self, modes: Array) -> None:
        """Take in realizations as `transform` gives them."""
        parts = np.ascontiguousarray(modes).reshape(len(modes), 1, self.power.size)
        _add_power(self.power.reshape(1, -1), 0, parts.view(modes.real.dtype))
        self.count += len(modes)

    def merge(self, other: Self) -> Self:
        """The periodogram of both samples together. Neither is changed."""
        return replace(self, count=self.count + other.count, power=self.power + other.power)

    def result(self) -> dict[str, Array]:
        """The two-sided density on `grid.wavenumbers()`. Its sum times Δκ is the mean square."""
        shape = self.grid.shape
        full = np.zeros(shape)
        kept = self.power.shape[-1]
        full[..., :kept] = self.power
        full[..., kept:] = negated(full)[..., kept:]
        full /= self.count * self.grid.size**2 * math.prod(self.grid.wavenumber_steps(shape))
        return {"spectrum": fft.fftshift(full)}


@kernel
def _add_power(power: Any, start: int, parts: Any) -> None:
    """From each block of `parts`, to the columns from `start` on."""
    for block in parts:
        for index in range(len(block)):
            row, total = block[index], power[index, start:]
            for j in range(len(row) // 2):
                total[j] += np.float64(row[2 * j]) ** 2 + np.float64(row[2 * j + 1]) ** 2
