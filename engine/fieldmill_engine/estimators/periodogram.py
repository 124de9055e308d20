"""The power spectrum, averaged over realizations."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import fft

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import Array, half_shape, negated
from fieldmill_engine.numerics.fourier.instructions import start_of
from fieldmill_engine.numerics.fourier.lines import modes_of
from fieldmill_engine.numerics.jit import kernel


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
        self.add(self.transform(batch))

    def transform(self, batch: Array) -> Array:
        return modes_of(self._centred(batch), 1)

    def _centred(self, values: Array) -> Array:
        values = values - self.mean if self.mean else values
        return values + 0j if self.grid.complex and not np.iscomplexobj(values) else values

    def add(self, modes: Array) -> None:
        """Take in realizations as `transform` gives them."""
        power = self.power.reshape(-1, self.power.shape[-1])
        _add_power(power, modes.reshape(len(modes), *power.shape).view(modes.real.dtype))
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
def _add_power(power: Any, parts: Any) -> None:
    """The rows of the parts may lie apart, but have no gaps."""
    for block in parts:
        for index in range(len(block)):
            row, total = start_of(block[index]), power[index]
            for j in range(len(total)):
                total[j] += np.float64(row[2 * j]) ** 2 + np.float64(row[2 * j + 1]) ** 2
