"""The realizations that go into a file: what is known of them beforehand, and their values."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Self

import numpy as np

from fieldmill.config.grid_spec import WORLD
from fieldmill.errors import ConfigError
from fieldmill.estimation.labels import Coordinates, Label
from fieldmill.files.meshes import Mesh
from fieldmill_engine.domains import sphere
from fieldmill_engine.domains.base import Turn
from fieldmill_engine.domains.irregular import even_step
from fieldmill_engine.domains.points import POINT
from fieldmill_engine.numerics.arrays import Array, Shape

SPACE = ("x", "y", "z")
_OF_A_PART = ("units", "coordinates", "grid_mapping")

Values = dict[str, Array]
"""By field, on (realization, time, z, y, x) or (realization, time, point), less absent axes."""


@dataclass(frozen=True)
class Ensemble:
    """Every coordinate of a grid ascends: x to the east, y to the north and z upward."""

    fields: Mapping[str, Label]
    numbers: Sequence[int]
    """Of the realizations, in the order in which they are written."""
    sizes: Mapping[str, int]
    """Of one realization."""
    coordinates: Coordinates
    grid: Mapping[str, Any]
    """As a store records that table."""
    attrs: Mapping[str, Any]
    read: Callable[[Sequence[str], Sequence[int]], Values]
    """Gives some fields of some realizations that lie in one `step`."""
    step: int
    """Each so many realizations are best read together."""
    mesh: Mesh | None = None
    selected: frozenset[str] = frozenset()
    """The dimensions of size 1 whose place is told by the file's name."""

    @property
    def shape(self) -> Shape:
        return tuple(self.sizes.values())

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(next(iter(self.fields.values())).dtype)

    @property
    def scattered(self) -> bool:
        return POINT in self.sizes

    @property
    def turn(self) -> Turn:
        origin = self.grid.get("origin", {})
        return Turn(self.grid.get("rotation", 0.0), origin.get("x", 0.0), origin.get("y", 0.0))

    def name(self, axis: str) -> str:
        """Of its coordinate. On a sphere, formats take longitude for x and latitude for y."""
        return sphere.NAMES.get(axis, axis) if "radius" in self.grid else axis

    def columns(self, *axes: str) -> list[str]:
        """The coordinates that place a value in the world, among these axes."""
        turned = WORLD if self.turn.degrees else {}
        return [n for axis in axes if (n := turned.get(axis, self.name(axis))) in self.coordinates]

    def size(self, axis: str) -> int:
        return self.sizes.get(self.name(axis), 1)

    def row(self, axis: str) -> Array:
        """A grid's coordinates. An axis that it lacks is one cell at 0."""
        name = self.name(axis)
        return self.coordinates[name][1] if name in self.sizes else np.zeros(1)

    def step_of(self, axis: str) -> float | None:
        """None if the axis is uneven."""
        row = self.row(axis)
        found = self.grid.get("spacing", {}).get(self.name(axis))
        return found or (even_step(row) if len(row) > 1 else 1.0)

    def axis(self, axis: str) -> tuple[int, float, float]:
        """The size, first coordinate and spacing of one that is even."""
        return self.size(axis), float(self.row(axis)[0]), float(self.step_of(axis) or math.nan)

    def positions(self, names: Sequence[str], start: int, stop: int) -> list[Array]:
        """These coordinates of some points, counted in array order."""
        index = dict(
            zip(self.sizes, np.unravel_index(np.arange(start, stop), self.shape), strict=True)
        )
        found = (self.coordinates[name] for name in names)
        return [values[*(index[dim] for dim in label.dims)] for label, values in found]

    def blocks(self) -> Iterator[tuple[list[int], Values]]:
        """A few realizations at a time, with their numbers. The next are read meanwhile."""
        groups = (list(each) for _, each in groupby(self.numbers, lambda n: n // self.step))
        numbers, names = next(groups), list(self.fields)
        values = self.read(names, numbers)
        with ThreadPoolExecutor(1, thread_name_prefix="fieldmill-read") as reader:
            for following in groups:
                coming = reader.submit(self.read, names, following)
                yield numbers, values
                numbers, values = following, coming.result()
        yield numbers, values

    def realizations(self) -> Iterator[tuple[int, Values]]:
        """One at a time, without the dimension `realization`."""
        for numbers, values in self.blocks():
            for index, number in enumerate(numbers):
                yield number, {name: block[index] for name, block in values.items()}

    def each(self) -> Iterator[Self]:
        """Each realization as an ensemble of its own, in memory."""

        def held(values: Values) -> Callable[[Sequence[str], Sequence[int]], Values]:
            return lambda names, _: {name: values[name][None] for name in names}

        for number, values in self.realizations():
            yield replace(self, numbers=[number], read=held(values))

    def only(self, field: str) -> Self:
        return replace(self, fields={field: self.fields[field]})

    def at(self, dim: str, index: int) -> Self:
        """One instant or layer of a grid."""
        if dim not in self.sizes:
            return self
        label, row = self.coordinates[dim]
        where = (slice(None),) * (1 + list(self.sizes).index(dim)) + (slice(index, index + 1),)
        return replace(
            self,
            sizes={**self.sizes, dim: 1},
            coordinates=self.coordinates | {dim: (label, row[index : index + 1])},
            read=lambda *asked: {name: each[where] for name, each in self.read(*asked).items()},
            selected=self.selected | {dim},
        )

    def in_real_parts(self) -> Self:
        """A complex field f becomes f_real and f_imag."""
        if self.dtype.kind != "c":
            return self
        parts = {
            f"{name}_{part}": (name, part) for name in self.fields for part in ("real", "imag")
        }
        dtype = np.finfo(self.dtype).dtype.name

        def read(names: Sequence[str], numbers: Sequence[int]) -> Values:
            whole = self.read(list(dict.fromkeys(parts[name][0] for name in names)), numbers)
            return {name: getattr(whole[parts[name][0]], parts[name][1]) for name in names}

        def label(whole: Label) -> Label:
            """The certificate is of the complex values, so it is left behind."""
            kept = {key: each for key, each in whole.attrs.items() if key in _OF_A_PART}
            return Label(whole.dims, kept, dtype)

        fields = {name: label(self.fields[whole]) for name, (whole, _) in parts.items()}
        return replace(self, fields=fields, read=read)

    def require_grid(self, *axes: str) -> None:
        """Refuse scattered points, and a grid that lacks one of `axes` or has none in space."""
        if self.scattered:
            raise ConfigError("needs a grid, and these are scattered points. Use .vtu, .csv or .nc")
        if not (self.sizes.keys() >= {*map(self.name, axes)} and self.sizes.keys() - {"time"}):
            needed = " and ".join(axes) or "x, y or z"
            raise ConfigError(
                f"needs {needed}, and the grid has {', '.join(self.sizes)}. Use .nc, .csv or .npy"
            )

    def require_even(self, *axes: str, upright: bool = False) -> None:
        for axis in (axis for axis in axes if not self.step_of(axis)):
            raise ConfigError(f"needs even steps, and {self.name(axis)} has none. Use .nc or .vtu")
        if upright and self.turn.degrees:
            raise ConfigError("has no way to state grid.rotation. Use .tif, .nc or .vti")
