"""Where the data of a fit lies, on a plane or a sphere: its lags, and a grid that covers it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fieldmill.analysis.samples import Samples
from fieldmill.errors import ConfigError
from fieldmill.estimation.request import Sampling
from fieldmill.files import names
from fieldmill_engine.domains.sphere import EARTH, NAMES, cartesian
from fieldmill_engine.numerics.arrays import Array

_POINTS_ALONG = {1: 1024, 2: 128, 3: 48, 4: 24}  # The longest side of a grid around samples.
_LEVELS = 12  # On a sphere, where each is costly.
_GEOGRAPHIC = {
    "x": {"lon", "long", "lng", "longitude", "degrees_east", "degree_east", "degrees_e"},
    "y": {"lat", "latitude", "degrees_north", "degree_north", "degrees_n"},
}


@dataclass(frozen=True)
class Geometry:
    domain: Sampling
    axes: Mapping[str, str]
    """Which of x, y, z and time each of the data's axes is, in array order."""

    curved: ClassVar[bool] = False

    @cached_property
    def points(self) -> Array:
        """A row for each of the `axes`, and a column for each place."""
        domain = self.domain
        if domain.instants == 1 and domain.space[0] not in domain.sizes:
            return np.array([domain.positions[name] for name in self.axes])
        if not set(self.axes) <= set(domain.space):  # Time is one of them.
            mesh = np.meshgrid(*(domain.positions[name] for name in self.axes), indexing="ij")
            return np.array([row.ravel() for row in mesh])
        return domain.places()[[domain.space.index(name) for name in self.axes]]

    @cached_property
    def extents(self) -> dict[str, float]:
        """By the axes along which a model has a length."""
        return {axis: float(np.ptp(self.domain.positions[n])) for n, axis in self.axes.items()}

    @property
    def chart(self) -> Array:
        """Coordinates in which places that are near each other are near."""
        return self.points

    @property
    def sloping(self) -> list[str]:
        """The data's axes along which a trend may slope."""
        return list(self.axes)

    def lags(self, first: Array, second: Array) -> Array:
        """Between the places with these indices, with a row for each of the `extents`."""
        return self.points[:, first] - self.points[:, second]

    def in_lengths(self, lengths: Mapping[str, float]) -> Array:
        """The places, in units of a model's lengths."""
        return self.points / [[lengths[axis]] for axis in self.axes.values()]

    def name_of(self, name: str) -> str:
        """The config's name for one of the data's axes."""
        return self.axes[name]

    def farthest(self, name: str) -> float:
        return float(np.abs(self.domain.positions[name]).max())

    def worded(self, field: dict[str, Any]) -> dict[str, Any]:
        """A field that was fitted on the axes of the `extents`, as its grid takes it."""
        return field

    @cached_property
    def grid(self) -> dict[str, Any]:
        """The data's own grid, or one that covers its points."""
        return self._covering({name: self.domain.positions[name] for name in self.axes})

    def _covering(self, positions: Mapping[str, Array]) -> dict[str, Any]:
        domain, axes, grid = self.domain, self.axes, dict[str, Any]()
        spans = {name: float(np.ptp(positions[name])) for name in axes}
        for name, axis in reversed([*axes.items()]):
            step, size = domain.steps.get(name), domain.sizes.get(name)
            if step is None:
                alike = [spans[n] for n in axes if n == name or {axis, axes[n]} == {"x", "y"}]
                count = _LEVELS if self.curved and axis == "z" else _POINTS_ALONG[len(axes)]
                step = significant(max(alike) / (count - 1), 3)
                size = math.floor(spans[name] / step + 1e-6) + 2
            values = {
                "shape": size,
                "spacing": significant(step, 12),
                "origin": float(positions[name].min()),
                "units": None if self.curved and axis != "z" else domain.units[name],
            }
            for key, value in values.items():
                if value is not None:
                    grid.setdefault(key, {})[self.name_of(name)] = value
        return grid


@dataclass(frozen=True)
class Sphere(Geometry):
    """The last two axes are latitude and longitude. A model's x is the chord."""

    radius: float

    curved = True

    @cached_property
    def extents(self) -> dict[str, float]:
        levels = {"z": float(np.ptp(self.points[0]))} if len(self.axes) > 2 else {}
        across = float(np.linalg.norm(np.ptp(self._vectors, axis=1)))
        return levels | {"x": min(across, 2 * self.radius)}

    @cached_property
    def chart(self) -> Array:
        """A region as it looks from above, and a larger part of the sphere in space."""
        vectors, centre = self._vectors, self._vectors.mean(axis=1)
        if (centre @ vectors > 0.3 * self.radius * np.linalg.norm(centre)).all():
            vectors = np.linalg.svd(centre[None])[2][1:] @ vectors
        return np.vstack([self.points[:-2], vectors[np.ptp(vectors, axis=1) > 0]])

    @property
    def sloping(self) -> list[str]:
        """A slope in longitude would break at some meridian."""
        return list(self.axes)[:-1]

    def lags(self, first: Array, second: Array) -> Array:
        chord = np.linalg.norm(self._vectors[:, first] - self._vectors[:, second], axis=0)
        chord = np.where(chord > 1e-12 * self.radius, chord, 0)
        return np.concatenate([super().lags(first, second)[:-2], chord[None]])

    def in_lengths(self, lengths: Mapping[str, float]) -> Array:
        return np.vstack([self.points[:-2] / lengths.get("z", 1), self._vectors / lengths["x"]])

    def name_of(self, name: str) -> str:
        return NAMES.get(self.axes[name], self.axes[name])

    def worded(self, field: dict[str, Any]) -> dict[str, Any]:
        for part in field.get("components", [field]):
            across, levels = part["length"]["x"], part["length"].get("z")
            part["length"] = {"lon": across, "lat": across, "z": levels} if levels else across
            part.pop("dip", None)
        return field

    @cached_property
    def grid(self) -> dict[str, Any]:
        positions = {name: self.domain.positions[name] for name in self.axes}
        *_, lat, lon = positions
        if lon not in self.domain.steps:
            positions[lon] = _without_widest_gap(positions[lon])
        grid = self._covering(positions)
        shape, spacing, origin = grid["shape"], grid["spacing"], grid["origin"]
        if lon not in self.domain.steps and shape["lon"] * spacing["lon"] > 340:
            shape["lon"], spacing["lon"] = 120, 3.0
        if (
            lat not in self.domain.steps
            and origin["lat"] + (shape["lat"] - 1) * spacing["lat"] > 90
        ):
            spacing["lat"] = (90 - 1e-9 - origin["lat"]) / (shape["lat"] - 1)
        return grid | {"radius": self.radius}

    @cached_property
    def _vectors(self) -> Array:
        return self.radius * cartesian(*self.points[-2:])


class Flat(NamedTuple):
    """Why a fit is not for the sphere, if it is not, and how to mend that."""

    cause: str = ""
    strict: bool = True
    """Whether that holds even where the sphere is asked for."""


def of(
    found: Samples,
    axes: Mapping[str, str],
    titles: Mapping[str, str],
    sphere: bool | None,
    radius: float | None,
    flat: Flat,
) -> tuple[Geometry, list[str]]:
    """With notes. `titles` are a table's names for its columns, by axis."""
    plane, named = Geometry(found.domain, axes), {axis: name for name, axis in axes.items()}
    if radius is not None and (sphere is False or not 0 < radius < math.inf):
        raise ConfigError(f"radius = {radius}: must be above 0, and needs the sphere. Remove it.")
    if sphere or radius:
        if not {"x", "y"} <= named.keys():
            raise ConfigError("the sphere needs data that varies in latitude and in longitude.")
        if flat.cause and flat.strict:
            raise ConfigError(f"this cannot be fitted on the sphere: {flat.cause}.")
    elif sphere is False or not all(
        axis in named
        and _is_geographic(axis, titles.get(axis, named[axis]), found.domain.units[named[axis]])
        for axis in "xy"
    ):
        return plane, []
    elif flat.cause:
        return plane, [f"This was not fitted on the sphere: {flat.cause}."]
    if (most := plane.farthest(named["y"])) > 90:
        raise ConfigError(
            f"a latitude of {most:g} is beyond 90°. The columns of latitude and longitude may be "
            "swapped. If they are not degrees, pass sphere=False (--plane)."
        )
    radius = float(radius or found.domain.radius or EARTH)
    note = f"Lengths are chords of a sphere of radius {radius:g}. --plane fits in degrees instead."
    return Sphere(found.domain, axes, radius), [note]


def _is_geographic(axis: str, name: str, units: str | None) -> bool:
    words = [*names.words_of(name), (units or "").lower()]
    return not _GEOGRAPHIC[axis].isdisjoint(words)


def _without_widest_gap(longitudes: Array) -> Array:
    """Turned by whole turns so that they span the least, as across the date line."""
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if np.ptp(longitudes) <= 360 - gaps.max() + 1e-9:
        return longitudes
    start = ordered[(gaps.argmax() + 1) % len(ordered)]
    turned = np.where(longitudes % 360 < start, longitudes % 360 + 360, longitudes % 360)
    return turned - 360 * (start > 180)


def significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
