"""The realizations that go into a file: what is known of them beforehand, and their values."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Self

import numpy as np

from fieldmill.errors import ConfigError
from fieldmill.estimation.labels import Coordinates, Label
from fieldmill_engine.domains.points import POINT
from fieldmill_engine.numerics.arrays import Array, Shape

SPACE = ("x", "y", "z")
_OF_A_PART = ("units", "coordinates")

Values = dict[str, Array]
"""By field, on (realization, time, z, y, x) less the absent axes, or on (realization, point)."""


@dataclass(frozen=True)
class Ensemble:
    """Every coordinate of a grid ascends: x to the east, y to the north and z upward."""

    fields: Mapping[str, Label]
    numbers: Sequence[int]
    """Of the realizations, in the order in which they are written."""
    sizes: Mapping[str, int]
    """Of one realization."""
    coordinates: Coordinates
    spacing: Mapping[str, float]
    attrs: Mapping[str, Any]
    read: Callable[[Sequence[str], Sequence[int]], Values]
    """Gives some fields of some realizations that lie in one `step`."""
    step: int
    """Each so many realizations are best read together."""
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

    def axis(self, name: str) -> tuple[int, float, float]:
        """A grid's size, first coordinate and spacing. An axis that it lacks is one cell at 0."""
        if name not in self.sizes:
            return 1, 0.0, 1.0
        return self.sizes[name], float(self.coordinates[name][1][0]), float(self.spacing[name])

    def positions(self, axes: Sequence[str], start: int, stop: int) -> list[Array]:
        """The coordinates of these points, counted in array order."""
        index = dict(
            zip(self.sizes, np.unravel_index(np.arange(start, stop), self.shape), strict=True)
        )
        return [
            self.coordinates[axis][1][index[self.coordinates[axis][0].dims[0]]]
            if axis in self.coordinates
            else np.zeros(stop - start)
            for axis in axes
        ]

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
        if not (self.sizes.keys() >= set(axes) and self.sizes.keys() & set(SPACE)):
            needed = " and ".join(axes) or "x, y or z"
            raise ConfigError(
                f"needs {needed}, and the grid has {', '.join(self.sizes)}. Use .nc, .csv or .npy"
            )
