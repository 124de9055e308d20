"""What every domain answers: its dimensions, its coordinates and its lags."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape

AXES = ("time", "z", "y", "x")
"""Every axis, in the order that arrays hold them."""

WAVENUMBER_NAMES = {"time": "omega", "z": "kz", "y": "ky", "x": "kx"}

Window = tuple[slice, ...]
"""A block of a domain, by a slice for each dimension. Those left out at the end are whole."""


@dataclass(frozen=True)
class Domain(ABC):
    """Where a field's values lie. A position has `axes`, and an array of values has `shape`."""

    axes: tuple[str, ...]
    shape: Shape
    spacing: tuple[float, ...]
    """On each axis, the shortest lag that is resolved. Lags are counted in these steps."""
    periodic: tuple[bool, ...]
    complex: bool = False
    """Whether the values are complex, so that modes have no Hermitian partners."""

    regular: ClassVar[bool] = False
    """Whether the axes are the dimensions, evenly spaced, so that there is a Nyquist wavenumber."""

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dims(self) -> dict[str, str]:
        """The dimension along which each axis's coordinate runs."""
        return {axis: axis for axis in self.axes}

    @property
    def shortest_lags(self) -> tuple[float, ...]:
        """How near two values lie to each other, along each axis."""
        return self.spacing

    @property
    @abstractmethod
    def bounds(self) -> Array:
        """A row for each axis, with its least and greatest coordinate."""

    @abstractmethod
    def coordinates(self, window: Window = ()) -> dict[str, Array]:
        """For each axis, shaped to broadcast over the window."""

    def places(self, nodes: Array) -> Array:
        """The coordinates of some values, by their flat indices: a row for each axis."""
        rows = self.coordinates().values()
        index = np.unravel_index(nodes, self.shape)
        return np.array([np.broadcast_to(row, self.shape)[index] for row in rows])

    def lags(self, first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        """From the `second` places to the `first`, as a model's `covariance_at` takes them."""
        return [(a - b) / step for a, b, step in zip(first, second, self.spacing, strict=True)]

    def embedded(self, places: Array) -> Array:
        """Cartesian coordinates, a row each, in which near places can be looked for."""
        return places

    def resample(self, values: Array, places: Mapping[str, Array]) -> Array:
        """Interpolate linearly. `places` are `coordinates`, as fractional indices into `values`."""
        from scipy import ndimage

        if not places:
            return values
        return ndimage.map_coordinates(values, [*places.values()], order=1, mode="nearest")
