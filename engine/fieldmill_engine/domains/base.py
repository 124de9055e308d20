"""What every domain answers: its dimensions, its coordinates and its lags."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from fieldmill_engine.domains import sphere
from fieldmill_engine.numerics.arrays import Array, Shape, norm

AXES = ("time", "z", "y", "x")
"""Every axis, in the order that arrays hold them."""

WAVENUMBER_NAMES = {"time": "omega", "z": "kz", "y": "ky", "x": "kx"}

Window = tuple[slice | Array, ...]
"""A part of a domain, by a slice for each dimension or by indices as `np.ix_` gives them.

Dimensions left out at the end are whole.
"""


@dataclass(frozen=True)
class Turn:
    """Of a grid's axes, in degrees from +x toward +y, about a point that both frames share."""

    degrees: float
    x: float
    y: float

    def to_world(self, places: Mapping[str, Array]) -> dict[str, Array]:
        return self._turned(places, self.degrees)

    def to_grid(self, places: Mapping[str, Array]) -> dict[str, Array]:
        return self._turned(places, -self.degrees)

    def affine(self, x: float, y: float, dx: float, dy: float) -> tuple[float, ...]:
        """In GDAL's order, for cells of these sizes whose first has its centre at x and y."""
        corner = self.to_world({"x": np.array(x - dx / 2), "y": np.array(y - dy / 2)})
        rows = zip("xy", turned(dx, 0, self.degrees), turned(0, dy, self.degrees), strict=True)
        return tuple(float(each) for axis, *steps in rows for each in (corner[axis], *steps))

    def _turned(self, places: Mapping[str, Array], degrees: float) -> dict[str, Array]:
        if not degrees:
            return dict(places)
        x, y = turned(places["x"] - self.x, places["y"] - self.y, degrees)
        return {**places, "x": self.x + x, "y": self.y + y}


def turned(x: Array | float, y: Array | float, degrees: float) -> tuple[Array, Array]:
    cos, sin = special.cosdg(degrees), special.sindg(degrees)
    return cos * x - sin * y, sin * x + cos * y


def in_turned_frame(vector: Mapping[str, float] | None, degrees: float) -> dict[str, float] | None:
    if vector is None:
        return None
    x, y = turned(vector["x"], vector["y"], -degrees)
    return {**vector, "x": float(x), "y": float(y)}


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
    turn: Turn | None = field(default=None, kw_only=True)
    """Coordinates and lags are in the domain's own frame, which this relates to the world's."""
    radius: float | None = field(default=None, kw_only=True)
    """On a sphere, y and x are latitude and longitude, and the lag along x is the chord."""

    regular: ClassVar[bool] = False
    """Whether the axes are the dimensions, evenly spaced, so that there is a Nyquist wavenumber."""

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> dict[str, str]:
        """Of each axis's coordinate."""
        return {axis: sphere.NAMES.get(axis, axis) if self.radius else axis for axis in self.axes}

    @property
    def dims(self) -> dict[str, str]:
        """The dimension along which each axis's coordinate runs."""
        return self.names

    @property
    def steps(self) -> dict[str, float]:
        """Of the coordinates along which the domain repeats: a shift there changes no lag."""
        return dict(zip(self.axes, self.spacing, strict=True))

    def dimension(self, axis: str) -> int:
        return min(self.axes.index(axis), len(self.shape) - 1)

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

    def in_world(self, places: Mapping[str, Array]) -> Mapping[str, Array]:
        return self.turn.to_world(places) if self.turn else places

    def places(self, nodes: Array) -> Array:
        """The coordinates of some values, by their flat indices: a row for each axis."""
        rows = self.coordinates().values()
        index = np.unravel_index(nodes, self.shape)
        return np.array([np.broadcast_to(row, self.shape)[index] for row in rows])

    def lags(self, first: Sequence[Array] | Array, second: Sequence[Array] | Array) -> list[Array]:
        """From the `second` places to the `first`, as a model's `covariance_at` takes them."""
        flat = self.ndim - 2 * bool(self.radius)
        found = [(first[a] - second[a]) / self.spacing[a] for a in range(flat)]
        if not self.radius:
            return found
        chord = sphere.chord(first[-2], first[-1], second[-2], second[-1])
        return [*found, np.zeros(()), chord * (self.radius / self.spacing[-1])]

    def embedded(self, places: Array) -> Array:
        """Cartesian coordinates, a row each, in which near places can be looked for."""
        if not self.radius:
            return places
        return np.concatenate([places[:-2], self.radius * sphere.cartesian(*places[-2:])])

    def lags_across(self, offsets: Sequence[Array]) -> list[Array]:
        """As `lags`, from differences of `embedded` coordinates."""
        if self.radius:
            offsets = [*offsets[:-3], np.zeros(()), norm(offsets[-3:])]
        return [part / step for part, step in zip(offsets, self.spacing, strict=True)]

    def resample(self, values: Array, places: Mapping[str, Array]) -> Array:
        """Interpolate linearly. `places` are `coordinates`, as fractional indices into `values`."""
        from scipy import ndimage

        if not places:
            return values
        indices = np.broadcast_arrays(*places.values())
        return ndimage.map_coordinates(values, indices, order=1, mode="nearest")


def indices(shape: Shape, window: Window = ()) -> list[Array]:
    """Those that a window takes along each dimension."""
    parts = zip((*window, *[slice(None)] * len(shape)), shape, strict=False)
    return [np.arange(*p.indices(n)) if isinstance(p, slice) else p.ravel() for p, n in parts]
